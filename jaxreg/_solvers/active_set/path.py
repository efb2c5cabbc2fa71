"""Tikhonov's solutions within bounds as a function of λ, however the box is stored."""

from abc import ABC, abstractmethod
from dataclasses import field, fields, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat.sequential import in_turn
from jaxreg._core.autodiff import attach, change
from jaxreg._core.linalg import magnitude, norm
from jaxreg._core.pytree import pytree, static
from jaxreg._core.solution import Solution
from jaxreg._problem.path import Choice, Path
from jaxreg._problem.problem import Problem
from jaxreg._solvers.active_set.box import Box, BoxSolution
from jaxreg._solvers.spectral.filters import Tikhonov
from jaxreg._solvers.spectral.path import SpectralPath
from jaxreg._spectral.basis import Basis
from jaxreg._spectral.spectrum import Health, Scales, Wrt

Fields = tuple[Array, Array, Array, Array]
"""x, the residual norm, the penalty norm and the degrees of freedom."""


def offsets(problem: Problem) -> tuple[Array, ...]:
    """`Problem.room`, flat."""
    return tuple(end.ravel() for end in problem.room)


def size_of(problem: Problem, gain: Array) -> Array:
    """The unit of b, for an A of size `gain`. Bounds that exclude zero can set it."""
    least = gain * jnp.clip(0, *offsets(problem))
    return magnitude(jnp.append(least, jnp.sum(jnp.abs(problem.b))))


def scales_of(plain: SpectralPath) -> Scales:
    """Those of the path without bounds, apart from its spectrum."""
    return Scales(**{each.name: getattr(plain.spectrum, each.name) for each in fields(Scales)})


class BoundedSolution(NamedTuple):
    """A solution. A rule adds its choice without the bounds, and where any search began.

    `dof` is there if it was needed on the way.
    """

    point: BoxSolution
    first: Choice | None = None
    pilot: BoxSolution | None = None
    start: Array | None = None
    dof: Array | None = None


@pytree
class BoundedPath(Path, ABC):
    """The box holds A / gain and b / size, reduced to at most n rows. It has no derivative.

    Attributes:
        basis: that of the problem without bounds, whose scales are `limits`.
        outside: the squared residual that the reduction removed, in the units of the box.
        gentle: if A has a null space, a p that is small and yet decides x along it.
        lowest: the least p that the box can be solved for.
        rounded: `lowest` is set by the dtype, so that a smaller p may have another solution.
        highest: the p that stands for infinity.
        known: the solution at the only p that will be asked for, if it has been found.
    """

    problem: Problem
    basis: Basis
    limits: Scales
    health: Health
    box: Box
    outside: Array
    gain: Array
    size: Array
    gentle: Array
    lowest: Array
    rounded: Array
    highest: Array
    known: BoundedSolution | None = field(default=None, kw_only=True)
    wrt: Wrt = static(default=Wrt.NOTHING, kw_only=True)

    @property
    def scales(self) -> Scales:
        return self.limits

    @property
    def units(self) -> Array:
        """The factor that takes the box's squared norms to those of the spectrum."""
        return (self.size / self.limits.size) ** 2

    def summed(self) -> SpectralPath:
        """The path without the bounds."""
        return Tikhonov()._path(self.basis, self.problem, self.wrt)

    def knowing(self, found: BoundedSolution) -> "BoundedPath":
        return replace(self, known=found)

    def health_at(self, p: Array) -> Health:
        assert self.known is not None
        health = self.summed().health_at(self.limited(p))
        return health._replace(unsettled=~self.known.point.converged)

    def limited(self, p: Array) -> Array:
        """p, within the range that the box can be solved for."""
        return jnp.where(p < self.lowest, self.lowest, jnp.where(p < self.highest, p, self.highest))

    def locate(self, p: Array) -> BoxSolution:
        """Solve at p."""
        box, p = lax.stop_gradient((self.box, self.limited(p)))
        return in_turn(type(box).solve, box, p, box.guess(p))

    def influence(self, p: Array, point: BoxSolution) -> Array:
        """The degrees of freedom of a solution."""
        return in_turn(type(self.box).influence, self.box, self.limited(p), point.side)

    def fields(self, p: Array, found: BoundedSolution) -> Fields:
        """The values at a solution."""
        box, L, point, z = self.box, self.problem.model.penalty, found.point, found.point.z
        if L is None:
            z = jnp.where(p == jnp.inf, jnp.clip(0, box.lower, box.upper), z)
        residual = jnp.sqrt(box.misfit(z) + self.outside) * self.size
        z = z * (self.size / self.gain)
        penalty = norm(z if L is None else L.apply(z.reshape(L.in_shape)))
        dof = self.influence(p, point) if found.dof is None else found.dof
        return self.problem.snapped(self.problem.restore(z), point.side), residual, penalty, dof

    def on_face(self, point: BoxSolution) -> Array:
        """z, with the derivatives of the bounds that it is at."""
        lower, upper = offsets(self.problem)
        held = jnp.where(point.side < 0, lower, jnp.where(point.side > 0, upper, 0))
        return point.z + change(held) / (self.size / self.gain)

    @abstractmethod
    def fields_on_face(self, p: Array, point: BoxSolution) -> Fields:
        """`fields`, with derivatives for as long as the face stays the same.

        The objective is quadratic, so one Newton step from the constant solution is exact.
        """

    def solution(self, p: Array) -> Solution:
        found = self.known or BoundedSolution(self.locate(p))
        point = found.point
        if self.wrt is Wrt.NOTHING:
            values = lax.stop_gradient(self).fields(lax.stop_gradient(p), found)
            values = attach(values, type(self).fields_on_face, self, p, point)
        else:
            values = self.fields_on_face(p, point)
        return Solution(values[0], self.in_user_units(p), *values[1:], point.steps, jnp.int32(0))

    def step(self, p: Array) -> Array:
        x, x0 = self.solution(p).x, self.problem.x0
        return x if x0 is None else x - x0
