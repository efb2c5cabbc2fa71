"""The search on a projection: choose λ on a small problem, enlarge that, and choose again.

    repeat:  Vₖ₊₁ ⊃ Vₖ,   λₖ₊₁ = the rule's choice for min ‖A Vₖ₊₁ y − b‖² + λ² ‖L Vₖ₊₁ y‖²

This is the hybrid scheme of O'Leary and Simmons (1981). The small problem has a spectrum, so each
choice is a `table` search. A solver supplies the larger space. This module says how to enlarge it
and when to stop: `next_size` and `has_settled` for a Krylov space, and `next_shift` for a rational
one, which is spanned by the solutions at several λ, its shifts.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.linalg import norm
from jaxreg._problem.path import SummedPath

P = TypeVar("P")
"""A projection."""
N = TypeVar("N")
"""What a review notes for the next step, such as where to solve."""

_OFFSETS = np.array([-1, -2, 0, 1, 2.2])
_MARGINS = np.array([0.6, 0.6, 0.1, 0.6, 0.8])
"""Where shifts should lie, in octaves from the choice and in order, and how near will do."""

_STRIDE = 2
"""The most octaves by which one shift goes beyond the others, so that its solve starts well."""

_DEPTH = 5.5
"""The shifts reach this many octaves below the first. Fewer cannot tell signal from noise."""

_DEVIATION, _LEAST_DEVIATION = 0.03, 0.4
"""The standard deviation to aim for in the degrees of freedom: as a share, and at the least."""


class Refinement(NamedTuple, Generic[P, N]):
    """A projection, and what its last review made of it."""

    projection: P
    notes: N
    settled: Array


def refine(
    enlarge: Callable[[P, N], P],
    review: Callable[[P, N], tuple[N, Array]],
    has_room: Callable[[P], Array],
    projection: P,
    notes: N,
) -> Refinement[P, N]:
    """Enlarge the projection until its review says that it has settled, or it has no more room."""

    def step(last: Refinement[P, N]) -> Refinement[P, N]:
        larger = enlarge(last.projection, last.notes)
        return Refinement(larger, *review(larger, last.notes))

    start = Refinement(projection, notes, jnp.bool_(False))
    return loops.while_loop(lambda last: ~last.settled & has_room(last.projection), step, start)


def next_size(steps: Array) -> Array:
    """A quarter more, so that all reviews together cost a fixed multiple of the last."""
    return steps + jnp.maximum(2, steps // 4)


def has_settled(y: Array, before: Array, tolerance: Array) -> Array:
    """Whether the last enlargement has left the solution at the rule's choice where it was."""
    return norm(y - before) <= tolerance * norm(y)


def next_shift(
    shifts: Array, centres: Array, tolerance: Array, deeper: Array | bool = False
) -> tuple[Array, Array]:
    """The first wanted shift that has none near it, and whether there is no such. All are log₂ λ.

    Args:
        shifts: those so far, in order, and then infinity.
        centres: where the projection has to be accurate.
        tolerance: the relative error that the solution there may have.
        deeper: the lowest shift is known to be too high.
    """
    offsets, margins = (jnp.asarray(values, centres.dtype) for values in (_OFFSETS, _MARGINS))
    # The solution between shifts errs by about the square of its distance from the nearest.
    margins = jnp.where(offsets == 0, jnp.minimum(margins, 3 * tolerance**0.5), margins)
    wanted = (centres[:, None] + offsets[None]).ravel()
    gaps = jnp.min(jnp.abs(wanted[:, None] - shifts[None]), axis=1)
    missing = gaps > jnp.tile(margins, len(centres))
    low, high = shift_range(shifts)
    shift = jnp.clip(wanted[jnp.argmax(missing)], low - _STRIDE, high + _STRIDE)
    shallow = (low > shifts[0] - _DEPTH) | deeper
    return jnp.where(shallow, low - _STRIDE, shift), ~jnp.any(missing) & ~shallow


def shift_range(shifts: Array) -> tuple[Array, Array]:
    """The least and the greatest of the shifts so far."""
    return jnp.min(shifts), jnp.max(jnp.where(shifts < jnp.inf, shifts, -jnp.inf))


def is_above_the_noise(path: SummedPath, p: Array) -> Array:
    """Whether the residual at p exceeds what `sigma` allows, and has not levelled off."""
    spectrum, both = path.spectrum, p * jnp.array([1, 2], p.dtype)
    # tr (I − H)², which the misfit of unit noise would be
    expected = spectrum.rows - spectrum.nullity - path.trace(lambda f, g: f * (1 + g), both)
    here, above = path.misfit(both) / jnp.maximum(expected, 1)
    return (jnp.sqrt(here / 2) * spectrum.size > 1) & (here < 0.85 * above)


def has_enough_probes(path: SummedPath, p: Array, captured: Array, probes: Array) -> Array:
    """Whether the degrees of freedom at p are precise enough.

    A probe's variance is at most 2 Σ f² (Hutchinson 1989), here over the modes that the projection
    has missed. `captured` is Σ f² over the others.
    """
    residual_dof = path.residual_dof(p)
    variance = 2 * jnp.minimum(path.dof_of_square(p) - captured, residual_dof) / probes
    dof = path.spectrum.rows - residual_dof
    return variance <= jnp.maximum(_DEVIATION * dof, _LEAST_DEVIATION) ** 2
