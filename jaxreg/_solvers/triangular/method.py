"""Tikhonov's minimizer at one λ, for a fraction of the cost of an SVD."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat.jaxprs import alike
from jaxreg._core.autodiff import change, implicit
from jaxreg._core.linalg import adjoint, magnitude, norm
from jaxreg._core.pytree import pytree, static
from jaxreg._core.solution import Status
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice, Path
from jaxreg._problem.problem import Problem
from jaxreg._solvers.base import Method, Offers
from jaxreg._solvers.triangular.factor import (
    Factor,
    Fit,
    Stack,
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


def _stack(model: Model, lam: Array) -> Stack:
    A, L = model.A.to_dense(model.dtype), model.penalty
    dense = None if L is None else L.to_dense(model.dtype)
    return Stack(adjoint(A) if _is_dual(model) else A, dense, lam)


class Factored(NamedTuple):
    """The first stage, which depends on λ."""

    stack: Stack
    factor: Factor

    @classmethod
    def of(cls, model: Model, lam: Array) -> "Factored":
        stack = _stack(*lax.stop_gradient((model, jnp.abs(lam))))
        return cls(stack, factor(stack, _is_dual(model)))


def _solved(stack: Stack, T: Array, data: Any, force: Any) -> Fit:
    """`refined`, at a scale at which nothing overflows."""
    size = magnitude(force if data is None else data)
    fit = refined(stack, T, *(None if v is None else v * (1 / size) for v in (data, force)))
    return Fit(*(v * size for v in fit))


def _sides(problem: Problem) -> tuple[Array | None, Array | None]:
    """The `data` and the `force` of `refined`."""
    return (None, problem.b.ravel()) if _is_dual(problem.model) else (problem.b.ravel(), None)


def _moved(z: Array, stack: Stack, known: Fit, data: Array | None) -> Fit:
    """`known`, with the derivatives that z, the matrices and the data give it."""
    top, bottom = stack.apply(z)
    return Fit(
        z,
        known.residual + change(-top if data is None else data - top),
        known.rough + change(bottom),
    )


def _slope(z: Array, stack: Stack, T: Array, known: Fit, data: Any, force: Any) -> Array:
    _, residual, rough = _moved(z, stack, known, data)
    return stack.back(-residual, rough) - (0 if force is None else force)


def _inverse(z: Array, rhs: Array, stack: Stack, T: Array, *_: Any) -> Array:
    stack, T, rhs = alike((stack, T, rhs))

    def solve(_: Any, v: Array) -> Array:
        return refined(lax.stop_gradient(stack), T, None, v).z

    def multiply(v: Array) -> Array:
        return stack.back(*stack.apply(v))

    return lax.custom_linear_solve(multiply, rhs, solve, lambda _, v: solve(_, v.conj()).conj())


@pytree
class TriangularPath(Path):
    """The one solution at the λ of the factor. p is λ itself."""

    problem: Problem
    stack: Stack
    T: Array
    fit: Fit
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
        stack = self.stack._replace(lam=self.stack.lam + change(p))
        data, force = _sides(self.problem)
        z = implicit(self.fit.z, _slope, stack, self.T, self.fit, data, force, invert=_inverse)
        fit = _moved(z, stack, self.fit, data)
        if data is not None:  # small norms have derivatives that cancel, unless refined as well
            descent = change(stack.back(fit.residual, -fit.rough))
            fit = improved(stack, self.T, fit, descent)._replace(z=z)
        return Path.solution(replace(self, stack=stack, fit=fit), p)

    def step(self, p: Array) -> Array:
        return -self.fit.residual if _is_dual(self.problem.model) else self.fit.z

    def norms(self, p: Array, step: Array) -> tuple[Array, Array]:
        if _is_dual(self.problem.model):
            return self.stack.lam**2 * norm(self.fit.z), norm(step)
        return norm(self.fit.residual), norm(self.fit.rough)

    def dof(self, p: Array) -> Array:
        return influence_trace(self.stack, self.T, self.wrt is not Wrt.NOTHING)


@pytree
class Triangular(Method):
    """For a task whose `factors` are `Factored` at its λ, and accurate."""

    def _offers(self, model: Model) -> Offers:
        return Offers.LINEAR | Offers.MINIMIZER

    def _prepare(self, factors: Factored, problem: Problem, param: Any, rule: Any) -> Any:
        return factors, _solved(factors.stack, factors.factor.T, *_sides(problem))

    def _path(self, prepared: tuple[Factored, Fit], problem: Problem, wrt: Wrt) -> Path:
        (stack, (T, _)), fit = prepared
        stack = _stack(problem.model, stack.lam) if wrt is Wrt.OPERATORS else stack
        return TriangularPath(problem, stack, T, fit, wrt)

    def _follow(self, path: Any, param: Any, choice: Choice) -> Array:
        return jnp.abs(param)
