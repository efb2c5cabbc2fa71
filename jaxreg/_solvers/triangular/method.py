"""Tikhonov's minimizer at one λ, for a fraction of the cost of an SVD."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat.varying import alike
from jaxreg._core.autodiff import change, implicit
from jaxreg._core.linalg import adjoint, magnitude, norm
from jaxreg._core.pytree import pytree, static
from jaxreg._core.solution import Status
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice, Path
from jaxreg._problem.problem import Problem
from jaxreg._solvers.base import Method, Offers
from jaxreg._solvers.triangular.factor import (
    Augmented,
    Factor,
    LeastSquaresFit,
    factor,
    improved,
    influence_trace,
    refined,
)
from jaxreg._spectral.spectrum import Health, Wrt


def _is_dual(model: Model) -> bool:
    """Whether to solve the smaller system (A Aᴴ + λ²) z = b, and take x = Aᴴ z."""
    m, n = model.forward.shape
    return m < n and model.outline[1] is None


def _augmented(model: Model, lam: Array) -> Augmented:
    A, L = model.A.to_dense(model.dtype), model.penalty
    dense = None if L is None else L.to_dense(model.dtype)
    return Augmented(adjoint(A) if _is_dual(model) else A, dense, lam)


class Factored(NamedTuple):
    """The first stage, which depends on λ."""

    system: Augmented
    factor: Factor

    @classmethod
    def of(cls, model: Model, lam: Array) -> "Factored":
        system = _augmented(*lax.stop_gradient((model, jnp.abs(lam))))
        return cls(system, factor(system, _is_dual(model)))


def _solved(
    system: Augmented, T: Array, data: Array | None, linear: Array | None
) -> LeastSquaresFit:
    """`refined`, at a scale at which nothing overflows."""
    size = magnitude(next(v for v in (data, linear) if v is not None))
    fit = refined(system, T, *(None if v is None else v * (1 / size) for v in (data, linear)))
    return LeastSquaresFit(*(v * size for v in fit))


def _sides(problem: Problem) -> tuple[Array | None, Array | None]:
    """The arguments `data` and `linear` of `refined`."""
    return (None, problem.b.ravel()) if _is_dual(problem.model) else (problem.b.ravel(), None)


def _differentiable(
    z: Array, system: Augmented, known: LeastSquaresFit, data: Array | None
) -> LeastSquaresFit:
    """`known`, with the derivatives that z, the matrices and the data give it."""
    top, bottom = system.apply(z)
    return LeastSquaresFit(
        z,
        known.residual + change(-top if data is None else data - top),
        known.Lz + change(bottom),
    )


def _optimality(
    z: Array,
    system: Augmented,
    T: Array,
    known: LeastSquaresFit,
    data: Array | None,
    linear: Array | None,
) -> Array:
    _, residual, Lz = _differentiable(z, system, known, data)
    return system.back(-residual, Lz) - (0 if linear is None else linear)


def _inverse(z: Array, rhs: Array, system: Augmented, T: Array, *_: Any) -> Array:
    system, T, rhs = alike((system, T, rhs))

    def solve(_: Any, v: Array) -> Array:
        return refined(lax.stop_gradient(system), T, None, v).z

    def multiply(v: Array) -> Array:
        return system.back(*system.apply(v))

    return lax.custom_linear_solve(multiply, rhs, solve, lambda _, v: solve(_, v.conj()).conj())


@pytree
class TriangularPath(Path):
    """The one solution at the λ of the factor. p is λ itself."""

    problem: Problem
    system: Augmented
    T: Array
    fit: LeastSquaresFit
    wrt: Wrt = static()

    @property
    def health(self) -> Health:  # type: ignore[override]
        return Health(jnp.bool_(True), *[jnp.bool_(False)] * 3)

    def in_user_units(self, p: Array) -> Array:
        return p

    def fixed(self, param: Array) -> Choice:
        return Choice(jnp.abs(param), jnp.int32(Status.OK), jnp.bool_(False))

    def solution(self, p: Array) -> Any:
        if self.wrt is Wrt.NOTHING:
            return super().solution(p)
        system = self.system._replace(lam=self.system.lam + change(p))
        data, linear = _sides(self.problem)
        z = implicit(
            self.fit.z, _optimality, system, self.T, self.fit, data, linear, invert=_inverse
        )
        fit = _differentiable(z, system, self.fit, data)
        if data is not None:  # small norms have derivatives that cancel, unless refined as well
            descent = change(system.back(fit.residual, -fit.Lz))
            fit = improved(system, self.T, fit, descent)._replace(z=z)
        return Path.solution(replace(self, system=system, fit=fit), p)

    def step(self, p: Array) -> Array:
        return -self.fit.residual if _is_dual(self.problem.model) else self.fit.z

    def norms(self, p: Array, step: Array) -> tuple[Array, Array]:
        if _is_dual(self.problem.model):
            return self.system.lam**2 * norm(self.fit.z), norm(step)
        return norm(self.fit.residual), norm(self.fit.Lz)

    def dof(self, p: Array) -> Array:
        return influence_trace(self.system, self.T, self.wrt is not Wrt.NOTHING)


@pytree
class Triangular(Method):
    """For a task whose `factors` are `Factored` at its λ, and accurate."""

    def _offers(self, model: Model) -> Offers:
        return Offers.LINEAR | Offers.MINIMIZER

    def _prepare(self, factors: Factored, problem: Problem, param: Any, rule: Any) -> Any:
        return factors, _solved(factors.system, factors.factor.T, *_sides(problem))

    def _path(self, prepared: tuple[Factored, LeastSquaresFit], problem: Problem, wrt: Wrt) -> Path:
        (system, (T, _)), fit = prepared
        system = _augmented(problem.model, system.lam) if wrt is Wrt.OPERATORS else system
        return TriangularPath(problem, system, T, fit, wrt)

    def _differentiate(self, path: Any, param: Any, choice: Choice) -> Array:
        return jnp.abs(param)
