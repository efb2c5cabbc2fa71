"""The λ at which the bounded solution's residual meets a target."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import divide, eps
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status
from jaxreg._methods.active_set.box import Box, Point, guess_side, in_turn, solve_box
from jaxreg._methods.active_set.path import BoundedPath
from jaxreg._problem.path import Choice, first_status

_MOST_SOLVES = 100


@pytree
class Target:
    """A squared residual to reach, from ‖e‖² as known or as estimated without the bounds.

    A pilot solution gives a second estimate, m / (m − dof) times its squared residual.

    Attributes:
        energy: ‖e‖², in the units of the box.
        margin: the factor on it.
        dof: that of the pilot without bounds.
        rows: m.
    """

    energy: Array
    margin: Array
    dof: Array
    rows: Array

    def __call__(self, residual: Array, side: Array) -> Array:
        return self.margin * self.energy

    def _second_estimate(self, residual: Array, side: Array) -> Array:
        dof = jnp.minimum(self.dof, jnp.sum(side == 0, dtype=residual.dtype))
        return residual * self.rows / jnp.maximum(self.rows - dof, 1)


@pytree
class Attainable(Target):
    """The larger estimate, which the pilot's residual does not exceed."""

    def __call__(self, residual: Array, side: Array) -> Array:
        return self.margin * jnp.maximum(self.energy, self._second_estimate(residual, side))


@pytree
class Corrected(Target):
    """The pilot's residual, moving to the second estimate as that outgrows `margin` × the first.

    The problem without bounds has then fitted, as signal, structure that no x within them explains.
    """

    def __call__(self, residual: Array, side: Array) -> Array:
        second = self._second_estimate(residual, side)
        share = divide(jnp.maximum(second - self.margin * self.energy, 0), second)
        return residual + share * (second - residual)


class _Search(NamedTuple):
    """The root lies between `low` and `high`, in log p. An end is infinite until it is found."""

    p: Array
    next: Array
    low: Array
    high: Array
    point: Point
    pilot: Point
    goal: Array
    solves: Array
    status: Array


def _search(
    box: Box, outside: Array, target: Target, start: Array, side: Array, ends: tuple[Array, Array]
) -> _Search:
    """Newton's method in log p with a bracket. Each solve starts from the face of the last."""
    tiny = eps(start.dtype)

    def step(state: _Search) -> _Search:
        p, first = state.next, state.solves == 0
        point = solve_box(box, p, state.point.side)
        point = point._replace(steps=point.steps + state.point.steps)
        residual, t = box.misfit(point.z) + outside, jnp.log(p)
        pilot = Point(*(jnp.where(first, *pair) for pair in zip(point, state.pilot, strict=True)))
        goal = jnp.where(first, target(residual, point.side), state.goal)
        excess = residual - goal
        low, high = jnp.where(excess <= 0, t, state.low), jnp.where(excess > 0, t, state.high)

        # The residual levels off at both ends, where Newton's step would be far too long.
        stride = 1.5 + state.solves.astype(t.dtype)
        newton = jnp.log1p(excess / goal) * residual / point.slope
        move = jnp.where(jnp.abs(newton) < stride, -newton, jnp.where(excess > 0, -stride, stride))
        inside = (t + move > low) & (t + move < high)
        guess = jnp.clip(jnp.exp(jnp.where(inside, t + move, (low + high) / 2)), *ends)
        met = (jnp.abs(excess) <= 4 * tiny * goal) | (jnp.abs(move) < tiny**0.7)
        status = first_status(
            (~point.converged, Status.NOT_CONVERGED),
            (met | (high - low < tiny**0.7), Status.OK),
            ((excess > 0) & (p <= ends[0]), Status.NOISE_TOO_SMALL),
            ((excess < 0) & (p >= ends[1]), Status.NOISE_TOO_LARGE),
            (state.solves + 1 >= _MOST_SOLVES, Status.NOT_CONVERGED),
            (True, jnp.int32(-1)),
        )
        return _Search(p, guess, low, high, point, pilot, goal, state.solves + 1, status)

    zero, far = jnp.int32(0), jnp.full_like(start, jnp.inf)
    point = Point(box.held(side), side, start, zero, jnp.bool_(False))
    state = _Search(start, start, -far, far, point, point, start, zero, zero - 1)
    return lax.while_loop(lambda state: state.status < 0, step, state)


def meet(
    path: BoundedPath, target: Target, start: Array, highest: Array
) -> tuple[Choice, Point, Point]:
    """The choice, its solution, and the pilot solution at `start`."""

    ends = path.spectrum.floor, highest
    found = in_turn(
        _search, path.box, path.outside, target, start, guess_side(path.box, start), ends
    )
    return Choice(found.p, found.status, found.status == Status.OK), found.point, found.pilot
