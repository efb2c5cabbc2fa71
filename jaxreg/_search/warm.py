"""The warm-started search, for a function of λ that costs a solve.

`minimize` is a compass search (Kolda, Lewis and Torczon 2003) over t = log λ, for one λ or several.
It visits the neighbours of its best point on a lattice, each from the solution there, and halves
its stride when none is better. The answer is the vertex of the parabola through the last three,

    t = t₀ − h (f₊ − f₋) / 2 (f₊ − 2 f₀ + f₋),

so it is an explicit function of a few values, and smooth even where the criterion has many kinks.

`root` is Newton's method in log λ, or the secant method where the solver knows no slope.

Each has one call of the solver, in one loop, so that the solver is compiled once.
"""

import itertools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.lapack import cholesky_of_lower, invert
from jaxreg._core.linalg import divide, eps, matmul
from jaxreg._core.pytree import select
from jaxreg._core.solution import Status, first_status
from jaxreg._search.guard import Move, Watch
from jaxreg._search.newton import Bracket

S = TypeVar("S")
"""Whatever a solver needs to start from an earlier solution."""

STRIDE = float(np.log(2))
"""The first stride, in log λ."""

_LEAPS = (3, 5)
"""With several λ, the search also tries each one this many strides higher."""

_CRAWL = 4
"""After this many moves at one stride, as along a valley between two λ, it doubles again."""

_EARLY_PATIENCE = 3
"""Near the start, or the plateau of large λ, the first modes may not pay for themselves."""

_APPROACH, _MOST_SKIPPED = 2, 4
"""The strides above a hint from which the search starts. One that would skip more is ignored."""

_MOST_SOLVES = 100
_RUNNING = -1
"""In place of a `Status`, while `root` has none."""


def reach(dtype: np.dtype) -> int:
    """The strides from a typical λ down to where λ² is lost in rounding."""
    return round(-np.log(eps(dtype)) / 2 / STRIDE) + 3


def spacing(halvings: int) -> float:
    """The last stride, in log λ."""
    return STRIDE / 2**halvings


def stencil(d: int) -> np.ndarray:
    """The centre, a step down and up each axis, and the trades of one λ for another."""
    axes = np.eye(d, dtype=np.int32)
    steps = [*axes, *(a - b for a, b in itertools.combinations(axes, 2))]
    return np.array([0 * axes[0]] + [sign * step for step in steps for sign in (-1, 1)])


def vertex(values: Array, d: int) -> Array:
    """The offset of the minimum from the centre, for the values on the `stencil`."""
    centre, down, up = values[0], values[1::2], values[2::2]
    slope, second = (up - down)[:d] / 2, up + down - 2 * centre
    offset = -divide(slope, jnp.maximum(second[:d], 0))
    if d == 1:
        return jnp.clip(offset, -1, 1)
    H = jnp.diag(second[:d])
    for k, (i, j) in enumerate(itertools.combinations(range(d), 2)):
        mixed = (second[i] + second[j] - second[d + k]) / 2
        H = H.at[i, j].set(mixed).at[j, i].set(mixed)
    # Where the Hessian is not safely positive, each axis takes its own vertex.
    fixed = lax.stop_gradient(H)
    convex = jnp.all(jnp.diagonal(cholesky_of_lower(fixed)) ** 2 > 1e-3 * jnp.diagonal(fixed))
    joint = -matmul(invert(jnp.where(convex, H, jnp.eye(d, dtype=H.dtype))), slope)
    return jnp.clip(jnp.where(convex, joint, offset), -2, 2)


class Visit(NamedTuple, Generic[S]):
    """What one solve of `minimize` found.

    Attributes:
        above_max: λ is above λ_max: the penalties are zero, and larger λ give the same solution.
        failed: the solve did not converge. That ends the search only beside its best point.
        move: from the solution that it started from, if the guard is to watch.
    """

    state: S
    value: Array
    above_max: Array
    failed: Array
    move: Move | None = None


class LatticeMinimum(NamedTuple):
    """Where `minimize` ended.

    Attributes:
        centre: the best point, in log λ.
        values: on the stencil around it, less that at the centre. Zero unless `interior`.
        guarded: the guard ended the descent, and `centre` is where the solution moved least.
        grew: it did so because the solution began to blow up.
    """

    centre: Array
    values: Array
    interior: Array
    guarded: Array
    grew: Array
    failed: Array


class _Walk(NamedTuple, Generic[S]):
    """The state of `minimize`. Points and strides are integers, in units of the last stride.

    Attributes:
        points: those of the first `visits` solves, with their `values`.
        best: the visit at `centre`.
        plateau: the lowest point known to be above λ_max, or the origin.
        moves: how often the centre has moved at this stride.
    """

    points: Array
    values: Array
    visits: Array
    centre: Array
    stride: Array
    best: Visit[S]
    plateau: Array
    watch: Watch
    moves: Array
    over: Array

    def lookup(self, points: Array) -> tuple[Array, Array]:
        """Whether each of these has been visited, and the value there."""
        same = jnp.all(points[:, None] == self.points[None], -1)
        same &= (jnp.arange(len(self.values)) < self.visits)[None]
        return jnp.any(same, 1), jnp.sum(jnp.where(same, self.values[None], 0), 1)


def _poll(d: int, patience: int, jagged: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The offsets to try from the centre, in order; which of them only at the first stride; and
    which only near the start."""
    arms = stencil(d)
    ray = [sign * k for k in range(1, patience + 1) for sign in (-1, 1)]
    early = [-k for k in range(patience + 1, _EARLY_PATIENCE + 1)]
    # On the way down together, one penalty may have been given up where it would have served.
    leaps = np.kron(_LEAPS[: 2 * (d > 1)], np.eye(d)).T
    offsets = np.concatenate([arms[:1], np.outer(ray + early, np.ones(d)), leaps, arms[1:]])
    index = np.arange(len(offsets))
    coarse_only = (index > (len(ray) if jagged else 2)) & (index <= len(ray + early) + len(leaps))
    early_only = (index > len(ray)) & (index <= len(ray + early))
    return offsets.astype(np.int32), coarse_only, early_only


def minimize(
    visit: Callable[[Array, S, Array], Visit[S]],
    state: S,
    d: int,
    halvings: int,
    patience: int,
    dtype: np.dtype,
    jagged: bool = False,
    hint: Array | None = None,
) -> tuple[LatticeMinimum, S]:
    """The minimum over d logarithms, from the origin and within `reach`, and the solution there.

    visit(t, state, last) solves at log λ = t. `last` marks the one solve that is kept. At the
    first stride the search looks `patience` steps past its best point, to cross small hills,
    and if the function is `jagged`, at the finer strides too. With the `hint` of an earlier
    minimum it skips the first strides, but still comes down to that, on the same lattice.
    """
    arms, widest, huge = stencil(d), 2**halvings, jnp.finfo(dtype).max
    offsets, coarse_only, early_only = _poll(d, patience, jagged)
    edge, downwards = reach(dtype) * widest, np.all(offsets < 0, 1)
    room = (
        2 * reach(dtype)
        + 4 * halvings * (patience if jagged else 1)
        + 2 * patience
        + _EARLY_PATIENCE
    )
    room *= len(arms) // 2 + d * (d > 1)

    def unvisited(walk: _Walk[S], stride: Array) -> Array:
        points = walk.centre[None] + stride * offsets
        early = jnp.min(walk.centre) >= walk.plateau - widest
        skipped = coarse_only & (stride < widest) | early_only & ~early
        return jnp.all(jnp.abs(points) <= edge, 1) & ~walk.lookup(points)[0] & ~skipped

    def result(walk: _Walk[S]) -> LatticeMinimum:
        (known, values), best = walk.lookup(walk.centre[None] + arms), walk.best
        guarded = walk.watch.tripped
        failed = (jnp.any(values == jnp.inf) & ~guarded) | best.failed
        values = jnp.where(known & (values < huge), values - values[0], 0)
        # With several penalties, one may rightly be switched off or be all but infinite.
        at_edge = jnp.all(jnp.abs(walk.centre) >= edge)
        interior = ~best.above_max & ~failed & ~at_edge & (best.value < huge) & ~guarded
        centre = walk.centre.astype(dtype) * spacing(halvings)
        values = jnp.where(interior, values, 0)
        return LatticeMinimum(centre, values, interior, guarded, walk.watch.grew, failed)

    def step(walk: _Walk[S]) -> _Walk[S]:
        centre, stride, best, watch = walk.centre, walk.stride, walk.best, walk.watch
        stride = jnp.where(jnp.any(unvisited(walk, stride)), stride, jnp.maximum(stride // 2, 1))
        candidates, full = unvisited(walk, stride), walk.visits >= room
        stuck = best.above_max & ~jnp.any(candidates & downwards)
        last = ~jnp.any(candidates) | best.failed | stuck | watch.tripped | full
        point = centre + stride * jnp.asarray(offsets)[jnp.argmax(candidates)]
        t = jnp.where(last, centre + vertex(result(walk).values, d), point).astype(dtype)
        new = visit(t * spacing(halvings), best.state, last)

        value = jnp.where(new.failed, jnp.inf, jnp.nan_to_num(new.value, nan=huge))
        # Above λ_max the differences are only the solver's errors, so lower counts as better.
        lower = jnp.all(point < centre)
        better = jnp.where(best.above_max & new.above_max, lower, value < best.value)
        better = ((better & ~new.failed) | (walk.visits == 0)) & ~last
        if new.move is not None:
            strides = jnp.maximum(jnp.max(centre - point), 1) / widest
            down = lower & (stride == widest) & ~(best.above_max | new.failed | last)
            watch = watch.after(new.move, down, better, strides, (point + centre) // 2)
            better &= ~watch.tripped
            centre = jnp.where(watch.tripped, watch.calmest, centre)

        best = Visit(
            select(better | last, new.state, best.state),
            jnp.where(better, value, best.value),
            jnp.where(better, new.above_max, best.above_max),
            best.failed | (better & new.failed) | full,
        )
        moves = jnp.where(stride == walk.stride, walk.moves, 0) + better
        crawls = (moves >= _CRAWL) & (stride < widest)
        plateau = jnp.minimum(walk.plateau, jnp.min(point))
        return _Walk(
            points=walk.points.at[walk.visits].set(point),
            values=walk.values.at[walk.visits].set(value),
            visits=walk.visits + ~last,
            centre=jnp.where(better, point, centre),
            stride=jnp.where(crawls, 2 * stride, stride),
            best=best,
            plateau=jnp.where(new.above_max, plateau, walk.plateau),
            watch=watch,
            moves=jnp.where(crawls, 0, moves),
            over=last,
        )

    no, zero, origin = jnp.bool_(False), jnp.int32(0), jnp.zeros(d, jnp.int32)
    if hint is not None:
        skipped = jnp.round(-jnp.max(hint) / STRIDE) - _APPROACH
        origin -= widest * jnp.where((skipped > 0) & (skipped <= _MOST_SKIPPED), skipped, 0).astype(
            jnp.int32
        )
    infinity = jnp.full((), jnp.inf, dtype)
    start = _Walk(
        points=jnp.zeros((room, d), jnp.int32),
        values=jnp.zeros(room, dtype),
        visits=zero,
        centre=origin,
        stride=zero + widest,
        best=Visit(state, infinity, no, no),
        plateau=zero,
        watch=Watch(infinity, origin, no, no),
        moves=zero,
        over=no,
    )
    end = loops.while_loop(lambda walk: ~walk.over, step, start)
    return result(end), end.best.state


class Excess(NamedTuple, Generic[S]):
    """What one solve of `root` found.

    Attributes:
        value: a logarithm that rises with λ through zero, such as log(misfit / goal).
        slope: its derivative in log λ, if the solver knows it.
    """

    state: S
    converged: Array
    value: Array
    slope: Array | None = None


class Root(NamedTuple, Generic[S]):
    """Where `root` ended, with the state of its last solve."""

    p: Array
    state: S
    status: Array


class _Chase(NamedTuple, Generic[S]):
    """The state of `root`: the last solve and its excess, and the p to solve for next."""

    last: Root[S]
    excess: Array
    p: Array
    bracket: Bracket
    solves: Array


def root(
    solve: Callable[[Array, S], Excess[S]],
    state: S,
    start: Array,
    ends: tuple[Array, Array],
    misses: tuple[Status, Status],
    tolerance: Array | float = 0.0,
) -> Root[S]:
    """The p between `ends` at which solve(p, last state) has an excess within `tolerance` of zero.

    `misses` are the statuses for a root below the range, and for one above it.
    """
    tiny = eps(start.dtype)

    def step(chase: _Chase[S]) -> _Chase[S]:
        last, before, p, bracket, solves = chase
        state, converged, exact, slope = solve(p, last.state)
        if slope is None:
            slope = jnp.where(solves > 0, divide(exact - before, jnp.log(p / last.p)), 1)
        excess = jnp.where(jnp.abs(exact) <= tolerance, 0, exact)
        # The quantity levels off at both ends, where Newton's step would be far too long.
        bracket = bracket._replace(u=jnp.log(p)).narrowed(excess, slope, 1.5 + solves)
        met = (jnp.abs(excess) <= 4 * tiny) | (jnp.abs(bracket.u - jnp.log(p)) < tiny**0.7)
        status = first_status(
            (~converged, Status.NOT_CONVERGED),
            (met, Status.OK),
            ((excess > 0) & (p <= ends[0]), misses[0]),
            ((excess < 0) & (p >= ends[1]), misses[1]),
            (solves + 1 >= _MOST_SOLVES, Status.NOT_CONVERGED),
            (True, jnp.int32(_RUNNING)),
        )
        following = jnp.clip(jnp.exp(bracket.u), *ends)
        return _Chase(Root(p, state, status), exact, following, bracket, solves + 1)

    far, zero = jnp.full_like(start, jnp.inf), jnp.zeros_like(start)
    first = Root(start, state, jnp.int32(_RUNNING))
    chase = _Chase(first, zero, start, Bracket(start, -far, far), zero)
    return loops.while_loop(lambda chase: chase.last.status == _RUNNING, step, chase).last
