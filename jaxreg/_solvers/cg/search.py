"""Conjugate gradients, as the search on a projection uses them: one solve for each shift.

The spaces have a fixed capacity, so the work goes in rounds. A round that has settled is followed
by one with new probes, if the count of modes needs them. One that has filled up starts again lower.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.settings import traced_once
from jaxreg._core.linalg import eps, magnitude, norm, zeros_like_result
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Needs, Rule
from jaxreg._search.refine import has_enough_probes, is_above_the_noise, next_shift, refine
from jaxreg._solvers.base import Budget
from jaxreg._solvers.cg.normal import Normal
from jaxreg._solvers.cg.rational import Count, RationalProjection, loosened, sides_of, small_problem
from jaxreg._solvers.cg.solver import solve_loosely
from jaxreg._solvers.cg.space import Space
from jaxreg._spectral.spectrum import Measure, Wrt

_MOST_SOLVES = 64


class _Review(NamedTuple):
    """What the rule has made of a projection.

    Attributes:
        shift: log₂ p for the next solve.
        choice: log₂ p as the rule chose it.
        modes: this round's count of modes, if there are probes.
        precise: with the earlier ones, that is precise enough.
    """

    shift: Array
    choice: Array
    modes: Count | None
    precise: Array


_Round = tuple[RationalProjection, _Review]

_bases = traced_once(jax.vmap(Space.basis, (0, None, None)))


def _enlarged(
    last: RationalProjection, normal: Normal, problem: Problem, budget: Budget, shift: Array
) -> RationalProjection:
    """With one more solution in each space."""
    at, sides = normal.at(2**shift), sides_of(problem, len(last.spaces.data) - 1, last.seed)
    budget, inverse = loosened(budget), at.inverse(last.known.variant)
    y, residuals, energies = jax.vmap(Space.best, (0, None, 0, 0, None))(
        last.spaces, at, last.bases, sides, budget
    )

    def solve(start: tuple[Array, Array]) -> tuple[Array, Array, Array, Array]:
        it, met = solve_loosely(at, last.known, budget, *start, inverse)
        return it.x, it.steps, it.inverse_trace, met

    # A large problem has one probe, and gains nothing by solving for it in step with the data.
    starts = residuals, energies
    rest, steps, reach, met = lax.map(solve, starts) if len(sides) <= 2 else jax.vmap(solve)(starts)
    spaces = jax.vmap(Space.extended, (0, None, 0, None, 0, 0))(
        last.spaces, at, sides, last.used, y, rest
    )
    larger = last._replace(
        spaces=spaces,
        shifts=last.shifts.at[last.solves].set(shift),
        solves=last.solves + 1,
        weights=last.weights.at[last.used].set(at.p),
        used=last.used + jnp.any(steps > 0),  # a solution that was in the span takes no slot
        reach=jnp.maximum(last.reach, jnp.max(jnp.where(met, reach, 0))),
        steps=jnp.maximum(last.steps, steps[0]),
        failed=~jnp.all(met),
    )
    return larger._replace(bases=_bases(spaces, normal, 8 * larger.ends[1]))


def _blank(
    normal: Normal, problem: Problem, capacity: int, probes: int, rounds: int
) -> RationalProjection:
    sides = jnp.zeros((probes + 1, *problem.b.shape), problem.b.dtype)
    spaces = jax.vmap(Space.empty, (None, 0, None))(normal, sides, capacity)
    bases, real = zeros_like_result(_bases, spaces, normal, normal.p), normal.p.dtype
    nodes, none = jnp.zeros((rounds, (probes + 2) * capacity), real), jnp.zeros(rounds, real)
    zero, no = jnp.int32(0), jnp.bool_(False)
    return RationalProjection(
        spaces=spaces,
        bases=replace(bases, modes=replace(bases.modes, scale=jnp.ones(probes + 1, real))),
        shifts=jnp.full(_MOST_SOLVES, jnp.inf, real),
        solves=zero,
        weights=jnp.ones(capacity, real),
        used=zero,
        reach=jnp.asarray(10, real),
        steps=zero,
        failed=no,
        settled=no,
        earlier=(Measure(nodes, nodes, none), none),
        rounds=zero,
        seed=zero,
    )


def _first_shift(normal: Normal, b: Array) -> Array:
    """Twice the γ of Aᴴb, which is among the largest that matter."""
    v = normal.back(b * (1 / magnitude(b)))
    fit, rough = (
        jnp.where(size > 0, size, 1) for size in (norm(normal.fit(v)), norm(normal.penalized(v)))
    )
    return jnp.log2(fit / rough) + 1


def project(
    normal: Normal, problem: Problem, rule: Rule, given: Array | None, budget: Budget
) -> RationalProjection:
    """The projection around the rule's choice, or around a `given` λ at which to evaluate it."""
    counts, rows = rule._counts_modes(problem.knows_noise), max(problem.model.forward.shape)
    # A long probe averages over more entries, so fewer will do. A `Solution` has a `dof` too.
    probes = min(max(2**15 // rows, 1), 16) if counts or Needs.SOLUTIONS in rule._reads else 0
    capacity, rounds = 16 if rows > 2**15 else 24, 4 if probes > 4 else 8
    ends = float(np.log2(eps(normal.p.dtype))), float(np.log2(normal.highest) - 3)
    blank = _blank(normal, problem, capacity, probes, rounds - 1)
    top = jnp.clip(_first_shift(normal, problem.b), *ends)

    def enlarge(projection: RationalProjection, last: _Review) -> RationalProjection:
        return _enlarged(projection, normal, problem, budget, last.shift)

    def review(projection: RationalProjection, _: _Review) -> tuple[_Review, Array]:
        path, count = small_problem(projection, normal, problem, budget, Wrt.NOTHING)
        lams, scale = [] if given is None else [given], path.spectrum.scale
        if given is None or counts:
            lams.insert(0, rule._choose(path).param * scale)
        centres = jnp.clip(jnp.log2(jnp.stack(lams) / normal.unit), *ends)
        precise, deeper = jnp.bool_(True), jnp.bool_(False)
        if counts:
            p = 2 ** centres[0] * normal.unit / scale
            captured = path.basis.trace(lambda modes: path.filter(modes, p) ** 2)
            precise = has_enough_probes(path, p, captured, probes * (projection.rounds + 1))
            if path.spectrum.whitened:
                deeper = is_above_the_noise(path, projection.ends[0] * normal.unit / scale)
        shift, settled = next_shift(projection.shifts, centres, budget.tolerance, deeper)
        return _Review(shift, centres[0], count, precise), settled

    def has_room(projection: RationalProjection) -> Array:
        room = (projection.used < capacity) & (projection.solves < _MOST_SOLVES)
        return room & ~projection.failed

    def one_round(state: _Round) -> _Round:
        last, notes = state
        earlier = last.earlier
        if probes:
            earlier = jax.tree.map(
                lambda old, new: old.at[last.rounds].set(new * last.settled), earlier, notes.modes
            )
        # Cleared in place: XLA would hold the blank spaces beside these, or any constant zeros.
        spaces = jax.tree.map(lambda old: jnp.where(last.seed < 0, old, 0), last.spaces)
        fresh = blank._replace(
            spaces=spaces, earlier=earlier, rounds=last.rounds + last.settled, seed=last.seed + 1
        )
        start = jnp.where(last.used < capacity, top, jnp.minimum(notes.choice + 8, top))
        found = refine(enlarge, review, has_room, fresh, notes._replace(shift=start))
        return found.projection._replace(settled=found.settled), found.notes

    def go_on(state: _Round) -> Array:
        last, notes = state
        return ~(last.failed | (last.settled & notes.precise)) & (last.seed < rounds)

    count = jax.tree.map(lambda rounds: rounds[0], blank.earlier) if probes else None
    start = blank, _Review(top, top, count, jnp.bool_(False))
    return loops.while_loop(go_on, one_round, start)[0]
