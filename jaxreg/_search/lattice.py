"""The minimum of a criterion that costs a solve, over the logarithms of one λ or several.

The search visits points of a lattice, each from the state of the best so far, and halves its stride
when no neighbour is better. The answer is the vertex of the quadratic through the last neighbours.
So it is an explicit function of a few values, and smooth even where the criterion has many kinks.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.lapack import cholesky_of_lower, invert
from jaxreg._core.linalg import divide, matmul
from jaxreg._core.pytree import select

STRIDE = float(np.log(2))
"""The first stride, in log λ."""


_UNREST = 1.5

_LEAPS = (3, 5)
"""With several λ, the search also tries each one this many strides higher."""

_CRAWL = 4
"""After this many moves at one stride, as along a valley between two λ, it doubles again."""

_EARLY_PATIENCE = 3
"""Near the start, or the plateau of large λ, the first modes may not pay for themselves."""


def stencil(d: int) -> np.ndarray:
    """The centre, a step down and up each axis, and the trades of one λ for another."""
    axes = np.eye(d, dtype=np.int32)
    steps = [*axes, *(a - b for a, b in itertools.combinations(axes, 2))]
    return np.array([0 * axes[0]] + [sign * step for step in steps for sign in (-1, 1)])


def vertex(values: Array, d: int) -> Array:
    """The offset of the minimum from the centre, for the values on the `stencil`."""
    centre, down, up = values[0], values[1::2], values[2::2]
    slope, bends = (up - down)[:d] / 2, up + down - 2 * centre
    offset = -divide(slope, jnp.maximum(bends[:d], 0))
    if d == 1:
        return jnp.clip(offset, -1, 1)
    H = jnp.diag(bends[:d])
    for k, (i, j) in enumerate(itertools.combinations(range(d), 2)):
        both = (bends[i] + bends[j] - bends[d + k]) / 2
        H = H.at[i, j].set(both).at[j, i].set(both)
    fixed = lax.stop_gradient(H)
    convex = jnp.all(jnp.diagonal(cholesky_of_lower(fixed)) ** 2 > 1e-3 * jnp.diagonal(fixed))
    joint = -matmul(invert(jnp.where(convex, H, jnp.eye(d, dtype=H.dtype))), slope)
    return jnp.clip(jnp.where(convex, joint, offset), -2, 2)


class Effort(NamedTuple):
    """How a criterion is searched: see `lowest`.

    Attributes:
        together: several λ keep their proportion, since the rule has no say in it.
        slack: for `admm`, if the rule reads only the fit.
        guarded: the search stops short of a solution that blows up.
        negative: only a value below zero marks a choice. Elsewhere, a smaller λ is better.
    """

    halvings: int = 1
    patience: int = 1
    together: bool = False
    slack: int = 1
    guarded: bool = False
    negative: bool = False


class Visit(NamedTuple):
    """What a solve found.

    Attributes:
        dead: the penalties leave nothing, so that larger λ all give this solution.
        failed: the solve did not converge. That ends the search only beside its best point.
        unrest: how far the solution has moved from that of the best point, for its size.
        amplified: the move is large, and yet barely changes the fit.
    """

    state: Any
    value: Array
    dead: Array
    failed: Array
    unrest: Any = 0.0
    amplified: Any = False


class Lowest(NamedTuple):
    """Where a search ended.

    Attributes:
        centre: the best point, in log λ.
        values: on the stencil around it, whose arms are `spacing` long. Zero unless `interior`.
        state: that of the last solve, which is at the vertex.
        guarded: the solution began to blow up, and `centre` is where it moved least.
    """

    centre: Array
    values: Array
    state: Any
    interior: Array
    guarded: Array
    failed: Array


class _Best(NamedTuple):
    state: Any
    value: Array
    dead: Array
    failed: Array


class _Search(NamedTuple):
    points: Array
    values: Array
    visits: Array
    centre: Array
    stride: Array
    best: _Best
    plateau: Array
    calmest: tuple[Array, Array]
    guarded: Array
    over: Array
    moves: Array


def spacing(halvings: int) -> float:
    """The last stride, in log λ."""
    return STRIDE / 2**halvings


def lowest(
    visit: Callable[[Array, Any, Array], Visit],
    state: Any,
    d: int,
    reach: int,
    halvings: int,
    patience: int,
    dtype: Any,
) -> Lowest:
    """Search from the origin, for at most `reach` strides each way.

    visit(t, state, last) solves at log λ = t. `last` marks the one solve that is kept. At the
    first stride the search looks `patience` steps past its best point, to cross small hills. It
    does not follow the criterion down into an amplified move of `_UNREST` times the calmest.
    """
    arms, widest = stencil(d), 2**halvings
    ray = [sign * k for k in range(1, patience + 1) for sign in (-1, 1)]
    extra = [-k for k in range(patience + 1, _EARLY_PATIENCE + 1)]
    # On the way down together, one penalty may have been given up where it would have served.
    leaps = np.kron(_LEAPS[: 2 * (d > 1)], np.eye(d)).T
    offsets = np.concatenate([arms[:1], np.outer(ray + extra, np.ones(d)), leaps, arms[1:]])
    offsets, index = offsets.astype(np.int32), np.arange(len(offsets))
    far = (index > 2) & (index <= len(ray + extra) + len(leaps))
    farther = (index > len(ray)) & (index <= len(ray + extra))
    downwards, huge = np.all(offsets < 0, 1), jnp.finfo(dtype).max
    room = (2 * reach + 4 * halvings + 2 * patience + _EARLY_PATIENCE) * (
        len(arms) // 2 + d * (d > 1)
    )

    def lookup(search: _Search, points: Array) -> tuple[Array, Array]:
        same = jnp.all(points[:, None] == search.points[None], -1)
        same &= (jnp.arange(room) < search.visits)[None]
        return jnp.any(same, 1), jnp.sum(jnp.where(same, search.values[None], 0), 1)

    def wanted(search: _Search, stride: Array) -> Array:
        points = search.centre[None] + stride * offsets
        inside = jnp.all(jnp.abs(points) <= reach * widest, 1)
        early = jnp.min(search.centre) >= search.plateau - widest
        return inside & ~lookup(search, points)[0] & ~(far & (stride < widest) | farther & ~early)

    def summary(search: _Search) -> tuple[Array, Array, Array]:
        known, values = lookup(search, search.centre[None] + arms)
        failed = (jnp.any(values == jnp.inf) & ~search.guarded) | search.best.failed
        values = jnp.where(known & (values < huge), values - values[0], 0)
        # With several penalties, one may rightly be switched off or be all but infinite.
        edge = jnp.abs(search.centre) >= reach * widest
        interior = ~search.best.dead & ~failed & ~jnp.all(edge) & (search.best.value < huge)
        interior &= ~search.guarded
        return jnp.where(interior, values, 0), interior, failed

    def step(search: _Search) -> _Search:
        stride = search.stride
        stride = jnp.where(jnp.any(wanted(search, stride)), stride, jnp.maximum(stride // 2, 1))
        candidates, best = wanted(search, stride), search.best
        stuck = best.dead & ~jnp.any(candidates & downwards)
        last = ~jnp.any(candidates) | best.failed | stuck | search.guarded | (search.visits >= room)
        point = search.centre + stride * jnp.asarray(offsets)[jnp.argmax(candidates)]
        t = jnp.where(last, search.centre + vertex(summary(search)[0], d), point).astype(dtype)
        new = visit(t * spacing(halvings), best.state, last)
        value = jnp.where(new.failed, jnp.inf, jnp.nan_to_num(new.value, nan=huge))
        # On the plateau at large λ, the differences are only the solver's errors.
        better = jnp.where(best.dead & new.dead, jnp.all(point < search.centre), value < best.value)
        better = ((better & ~new.failed) | (search.visits == 0)) & ~last
        strides = jnp.maximum(jnp.max(search.centre - point), 1) / widest
        descends = better & jnp.all(point < search.centre) & ~best.dead
        unrest = jnp.where(descends, new.unrest / strides, jnp.inf).astype(dtype)
        blows = descends & new.amplified & (unrest > _UNREST * search.calmest[0])
        calm = select(
            unrest < search.calmest[0], (unrest, (point + search.centre) // 2), search.calmest
        )
        better &= ~blows
        kept = select(better | last, new.state, best.state)
        least, dead = jnp.where(better, value, best.value), jnp.where(better, new.dead, best.dead)
        moves = jnp.where(stride == search.stride, search.moves, 0) + better
        crawls = (moves >= _CRAWL) & (stride < widest)
        return _Search(
            search.points.at[search.visits].set(point),
            search.values.at[search.visits].set(value),
            search.visits + ~last,
            jnp.where(blows, calm[1], jnp.where(better, point, search.centre)),
            jnp.where(crawls, 2 * stride, stride),
            _Best(kept, least, dead, best.failed | (better & new.failed) | (search.visits >= room)),
            jnp.where(new.dead, jnp.minimum(search.plateau, jnp.min(point)), search.plateau),
            calm,
            search.guarded | blows,
            last,
            jnp.where(crawls, 0, moves),
        )

    no, zero = jnp.bool_(False), jnp.int32(0)
    table = jnp.zeros((room, d), jnp.int32), jnp.zeros(room, dtype)
    best, origin = _Best(state, jnp.full((), jnp.inf, dtype), no, no), jnp.zeros(d, jnp.int32)
    start = _Search(
        *table, zero, origin, zero + widest, best, zero, (best.value, origin), no, no, zero
    )
    end = loops.while_loop(lambda search: ~search.over, step, start)
    values, interior, failed = summary(end)
    centre = end.centre.astype(dtype) * spacing(halvings)
    return Lowest(centre, values, end.best.state, interior, end.guarded, failed)
