"""Tikhonov's solutions within bounds as a function of λ, and their derivatives on a face."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import attach, change
from jaxreg._core.lapack import invert, qr_triangle
from jaxreg._core.linalg import eps, magnitude, matmul, norm
from jaxreg._core.pytree import pytree, static
from jaxreg._core.solution import Solution
from jaxreg._methods.active_set.box import (
    Box,
    Point,
    guess_side,
    in_turn,
    influence,
    inverse_factor,
    solve_box,
)
from jaxreg._methods.spectral.filters import Tikhonov
from jaxreg._methods.spectral.path import SpectralPath
from jaxreg._problem.objective import System
from jaxreg._problem.path import Path
from jaxreg._spectral.basis import Basis
from jaxreg._spectral.spectrum import Health, Scales, Wrt

Fields = tuple[Array, Array, Array, Array]
"""x, the residual norm, the penalty norm and the degrees of freedom."""


def _offsets(system: System) -> tuple[Array, ...]:
    """The bounds on the step x − x0, flat."""
    assert system.bounds is not None
    return tuple((end if system.x0 is None else end - system.x0).ravel() for end in system.bounds)


class Found(NamedTuple):
    """A solution. A rule adds its choice without the bounds, and where any search began."""

    point: Point
    first: Any = None
    pilot: Point | None = None
    start: Array | None = None


@pytree
class BoundedPath(Path):
    """The box holds A / gain and b / size, reduced to at most n rows. It has no derivative.

    Attributes:
        basis: that of the problem without bounds, whose scales are `limits`.
        outside: the squared residual that the reduction removed, in the units of the box.
        ridge: the weight of ‖z‖ in the penalty, which is zero unless the pair is singular.
        gentle: if A has a null space, a p that is small and yet decides x along it.
        highest: the p that stands for infinity.
        known: the solution at the only p that will be asked for, if it has been found.
    """

    system: System
    basis: Basis
    limits: Scales
    health: Health
    box: Box
    outside: Array
    gain: Array
    size: Array
    ridge: Array
    gentle: Array
    highest: Array
    known: Point | None = None
    wrt: Wrt = static(default=Wrt.NOTHING)

    @classmethod
    def of(cls, plain: SpectralPath) -> "BoundedPath":
        """From the path without bounds."""
        system, spectrum, basis = plain.system, plain.spectrum, plain.basis
        model, seen, tiny = system.model, basis.modes.c > 0, eps(spectrum.size.dtype)
        A = jnp.nan_to_num(model.A.to_dense(model.dtype))
        R = jax.vmap(lambda column: basis.analyze(column.reshape(system.b.shape)), 1, 1)(A)
        R = R * seen[:, None]
        gain, ridge, S = spectrum.scale, jnp.zeros_like(spectrum.scale), None
        if model.penalty is not None:
            gain = jnp.where(jnp.any(seen), norm(R), 1)
            L = jnp.nan_to_num(model.penalty.to_dense(model.dtype)) * (spectrum.scale / gain)
            ridge = jnp.where(plain.health.singular, tiny**0.25 * magnitude(L), 0)
            identity = jnp.eye(A.shape[1], dtype=A.dtype)
            S = qr_triangle(jnp.vstack([L, ridge * identity]))

        (lower, upper), b, beta = _offsets(system), system.b, plain.beta
        size = magnitude(jnp.append(gain * jnp.clip(0, lower, upper), jnp.sum(jnp.abs(b))))
        rest = basis.outside(b, beta)
        outside = jnp.sum(jnp.where(seen, 0, beta / size) ** 2)
        outside += 0 if rest is None else jnp.sum((rest / size) ** 2)
        box = Box.of(R / gain, S, beta * seen / size, lower * (gain / size), upper * (gain / size))

        # Rounding in p S would swamp the data that decide x in the null space of S.
        highest = jnp.where(spectrum.nullity > 0, tiny ** (-1 / 3), tiny**-1.5).astype(A.dtype)
        ambiguous = (jnp.sum(seen) < A.shape[1]) & ~plain.health.limited
        gentle = jnp.where(ambiguous, tiny**0.25 * spectrum.smallest, 0)
        limits = Scales(**{field.name: getattr(spectrum, field.name) for field in fields(Scales)})
        return cls(
            system, basis, limits, plain.health, box, outside, gain, size, ridge, gentle, highest
        )

    @property
    def scales(self) -> Scales:
        return self.limits

    @property
    def units(self) -> Array:
        """The factor that takes the box's squared norms to those of the spectrum."""
        return (self.size / self.limits.size) ** 2

    def unbounded(self) -> SpectralPath:
        """The path without the bounds."""
        return Tikhonov()._path(self.basis, self.system, self.wrt)

    def knowing(self, found: Found) -> "BoundedPath":
        return replace(self, known=found.point)

    def health_at(self, p: Array) -> Health:
        assert self.known is not None
        return self.unbounded().health_at(self.limited(p))._replace(unsettled=~self.known.converged)

    def limited(self, p: Array) -> Array:
        """p, within the range that the box can be solved for."""
        return jnp.where(p < self.highest, p, self.highest)

    def locate(self, p: Array) -> Point:
        """Solve at p."""
        box, p = lax.stop_gradient((self.box, self.limited(p)))
        return in_turn(solve_box, box, p, guess_side(box, p))

    def _x(self, z: Array, side: Array) -> Array:
        """Variables at a bound equal it exactly, and rounding puts none outside."""
        assert self.system.bounds is not None
        x, (lower, upper) = self.system.restore(z), self.system.bounds
        side = side.reshape(x.shape)
        x = jnp.where((side < 0) | (x < lower), lower, x)
        return jnp.where((side > 0) | (x > upper), upper, x)

    def fields(self, p: Array, point: Point) -> Fields:
        """The values at a solution."""
        box, L, z = self.box, self.system.model.penalty, point.z
        if L is None:
            z = jnp.where(p == jnp.inf, jnp.clip(0, box.lower, box.upper), z)
        residual = jnp.sqrt(box.misfit(z) + self.outside) * self.size
        z = z * (self.size / self.gain)
        penalty = norm(z if L is None else L.apply(z.reshape(L.in_shape)))
        dof = in_turn(influence, box, self.limited(p), point.side)
        return self._x(z, point.side), residual, penalty, dof

    def fields_on_face(self, p: Array, point: Point) -> Fields:
        """The same, with derivatives of every order for as long as the face stays the same.

        The objective is quadratic, so one Newton step from the constant solution is exact. It is
        taken in coordinates W in which the Hessian has the value I.
        """
        model, p, free = self.system.model, self.limited(p), point.side == 0
        W = inverse_factor(*lax.stop_gradient((self.box, p)), point.side)
        identity = jnp.eye(free.size, dtype=W.dtype)
        A, L = model.A.to_dense(W.dtype) / self.gain, identity
        if model.penalty is not None:
            L = model.penalty.to_dense(W.dtype) * (self.limits.scale / self.gain)
        S = p * (L if model.penalty is None else jnp.vstack([L, self.ridge * identity]))
        b, unit = self.system.b.ravel() / self.size, self.size / self.gain

        lower, upper = _offsets(self.system)
        held = jnp.where(point.side < 0, lower, jnp.where(point.side > 0, upper, 0))
        z = point.z + change(held) / unit
        gradient = matmul(matmul(A, z) - b, A) + matmul(matmul(S, z), S)
        SW = matmul(S, W)
        damping = matmul(SW.T, SW)
        hessian = identity + matmul(W.T, matmul(change(matmul(A.T, A)), W)) + change(damping)
        inverse = invert(hessian)
        z -= matmul(W, matmul(inverse, matmul(change(gradient), W)))

        dof = jnp.sum(free, dtype=W.dtype) - jnp.sum(inverse * damping)
        penalty = norm(matmul(L, z)) * (self.size / self.limits.scale)
        return self.system.restore(z * unit), norm(matmul(A, z) - b) * self.size, penalty, dof

    def squared_norms(self, p: Array) -> tuple[Array, Array]:
        """Those of the known solution, with their derivatives, in the units of the spectrum."""
        assert self.known is not None
        _, residual, penalty, _ = self.fields_on_face(p, self.known)
        size, scale = self.limits.size, self.limits.scale
        return (residual / size) ** 2, (penalty * (scale / size)) ** 2

    def solution(self, p: Array) -> Solution:
        point = self.known or self.locate(p)
        if self.wrt is Wrt.NOTHING:
            values = lax.stop_gradient(self).fields(lax.stop_gradient(p), point)
            values = attach(values, BoundedPath.fields_on_face, self, p, point)
        else:
            values = self.fields_on_face(p, point)
        return Solution(values[0], self.in_user_units(p), *values[1:], point.steps, jnp.int32(0))

    def step(self, p: Array) -> Array:
        x, x0 = self.solution(p).x, self.system.x0
        return x if x0 is None else x - x0
