"""Where to solve: around the rule's choice, made again after each solve until it stays put."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.linalg import eps, magnitude, norm, zeros_like_result
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Needs, Rule
from jaxreg._solvers.base import Budget
from jaxreg._solvers.cg.normal import Normal
from jaxreg._solvers.cg.sketch import Sketch, loosened, model_of, sides_of
from jaxreg._solvers.cg.space import Space
from jaxreg._solvers.spectral.path import SpectralPath
from jaxreg._spectral.spectrum import Measure, Wrt

_WANTED = np.array([-1, -2, 0, 1, 2.2]), np.array([0.6, 0.6, 0.1, 0.6, 0.8])
"""Where solutions should lie, in octaves from the choice, and how near will do."""

_STRIDE = 2
"""The most octaves by which one solve goes beyond the others, so that it starts well."""

_MOST_SOLVES = 64

_DEVIATION = 0.03
"""The standard deviation to aim for in the count of modes, as a share of it."""


class _Progress(NamedTuple):
    """A round of solves with one set of probes.

    Attributes:
        next: log₂ p for the next solve.
        choice: log₂ p as the rule last chose it.
        count: this round's count of modes, in the form of `Sketch.earlier`.
        enough: with the earlier ones, that is precise enough.
    """

    sketch: Sketch
    solves: Array
    next: Array
    choice: Array
    count: Any
    enough: Array


def _next(
    sketch: Sketch, centres: Array, deeper: Array | bool, tolerance: Array
) -> tuple[Array, Array]:
    """The first wanted p that has no solution near it, and whether there is none."""
    offsets, margins = (jnp.asarray(values, centres.dtype) for values in _WANTED)
    margins = jnp.where(offsets == 0, jnp.minimum(margins, 3 * tolerance**0.5), margins)
    wanted = (centres[:, None] + offsets).ravel()
    gaps = jnp.min(jnp.abs(wanted[:, None] - sketch.octaves), axis=1)
    missing = gaps > jnp.tile(margins, len(centres))
    low, high = map(jnp.log2, sketch.ends)
    octave = jnp.clip(wanted[jnp.argmax(missing)], low - _STRIDE, high + _STRIDE)
    # A few solutions near the top cannot tell signal from noise.
    shallow = (low > sketch.octaves[0] - 5.5) | deeper
    return jnp.where(shallow, low - _STRIDE, octave), ~jnp.any(missing) & ~shallow


def _above_the_noise(path: SpectralPath, p: Array) -> Array:
    """Whether the residual at p exceeds what `sigma` allows, and has not levelled off."""
    spectrum, both = path.spectrum, p * jnp.array([1, 2], p.dtype)
    modes = spectrum.rows - spectrum.nullity - path.trace(lambda f, g: f * (1 + g), both)
    here, above = path.residual(both) / jnp.maximum(modes, 1)
    return (jnp.sqrt(here / 2) * spectrum.size > 1) & (here < 0.85 * above)


def _is_precise(path: SpectralPath, p: Array, probes: Array) -> Array:
    """A probe's variance is at most 2 Σ f² over the modes that the data's space has missed."""
    own = path.basis.trace(lambda modes: path.filter(modes, p) ** 2)
    missed = path.dof_of_square(p) - own
    variance, dof = (
        2 * jnp.minimum(missed, path.slack(p)) / probes,
        path.spectrum.rows - path.slack(p),
    )
    return variance <= jnp.maximum(_DEVIATION * dof, 0.4) ** 2


def _solved(
    sketch: Sketch, normal: Normal, problem: Problem, budget: Budget, index: Array, octave: Array
) -> Sketch:
    """The sketch with one more solution in each space."""
    at, sides = normal.at(2**octave), sides_of(problem, len(sketch.spaces.data) - 1, sketch.seed)
    spaces, steps, reach, met = jax.vmap(Space.extended, (0, None, 0, 0, None, None, None))(
        sketch.spaces, at, sketch.bases, sides, sketch.used, sketch.known, loosened(budget)
    )
    sketch = sketch._replace(
        spaces=spaces,
        octaves=sketch.octaves.at[index].set(octave),
        weights=sketch.weights.at[sketch.used].set(at.p),
        used=sketch.used + jnp.any(steps > 0),
        reach=jnp.maximum(sketch.reach, jnp.max(jnp.where(met, reach, 0))),
        steps=jnp.maximum(sketch.steps, steps[0]),
        failed=~jnp.all(met),
    )
    return sketch._replace(bases=_bases(spaces, normal, 8 * sketch.ends[1]))


_bases = jax.vmap(Space.basis, (0, None, None))


def _blank(normal: Normal, problem: Problem, capacity: int, probes: int, rounds: int) -> Sketch:
    sides = jnp.zeros((probes + 1, *problem.b.shape), problem.b.dtype)
    spaces = jax.vmap(Space.empty, (None, 0, None))(normal, sides, capacity)
    bases, real = zeros_like_result(_bases, spaces, normal, normal.p), normal.p.dtype
    bases = replace(bases, modes=replace(bases.modes, scale=jnp.ones(probes + 1, real)))
    nodes, none = jnp.zeros((rounds, (probes + 2) * capacity), real), jnp.zeros(rounds, real)
    far, zero, no = jnp.full(_MOST_SOLVES, jnp.inf, real), jnp.int32(0), jnp.bool_(False)
    numbers = far, jnp.ones(capacity, real), zero, jnp.asarray(10, real), zero, no, no
    return Sketch(spaces, bases, *numbers, (Measure(nodes, nodes, none), none), zero, zero)


def search(
    normal: Normal, problem: Problem, rule: Rule, given: Array | None, budget: Budget
) -> Sketch:
    """The sketch around the rule's choice, or around a `given` λ at which to evaluate the rule."""
    needs, rows = rule._needs(problem.model.sigma is not None), max(problem.model.forward.shape)
    probes = min(max(2**15 // rows, 1), 16) if needs != Needs.SUMS else 0
    capacity, rounds = 16 if rows > 2**17 else 24, 4 if probes > 4 else 8
    ends = np.log2(eps(normal.p.dtype)), np.log2(normal.highest) - 3
    blank = _blank(normal, problem, capacity, probes, rounds - 1)

    def advance(state: _Progress) -> _Progress:
        sketch = _solved(state.sketch, normal, problem, budget, state.solves, state.next)
        path, count = model_of(sketch, normal, problem, budget, Wrt.NOTHING)
        centres, scale = [] if given is None else [given], path.spectrum.scale
        if given is None or Needs.TRACES in needs:
            centres.insert(0, rule._choose(path).param * scale)
        octaves = jnp.clip(jnp.log2(jnp.stack(centres) / normal.unit), *map(float, ends))
        enough, deeper = jnp.bool_(True), jnp.bool_(False)
        if Needs.TRACES in needs:
            p = 2 ** octaves[0] * normal.unit / scale
            enough = _is_precise(path, p, probes * (sketch.rounds + 1))
            if path.spectrum.whitened:
                deeper = _above_the_noise(path, sketch.ends[0] * normal.unit / scale)
        following, settled = _next(sketch, octaves, deeper, budget.tolerance)
        sketch = sketch._replace(settled=settled)
        return _Progress(sketch, state.solves + 1, following, octaves[0], count, enough)

    def in_round(state: _Progress) -> Array:
        room = (state.sketch.used < capacity) & (state.solves < _MOST_SOLVES)
        return ~state.sketch.settled & ~state.sketch.failed & room

    def one_round(state: _Progress) -> _Progress:
        """After one that settled, new probes refine the count. A full one starts again lower."""
        last = state.sketch
        earlier = last.earlier
        if probes:
            earlier = jax.tree.map(
                lambda old, new: old.at[last.rounds].set(new * last.settled), earlier, state.count
            )
        sketch = blank._replace(
            earlier=earlier, rounds=last.rounds + last.settled, seed=last.seed + 1
        )
        start = jnp.where(last.used < capacity, top, jnp.minimum(state.choice + 8, top))
        return loops.while_loop(
            in_round, advance, state._replace(sketch=sketch, solves=jnp.int32(0), next=start)
        )

    def go_on(state: _Progress) -> Array:
        done = state.sketch.failed | (state.sketch.settled & state.enough)
        return ~done & (state.sketch.seed < rounds)

    # The γ of Aᴴb is among the largest that matter.
    v = normal.back(problem.b * (1 / magnitude(problem.b)))
    fit, rough = (
        jnp.where(size > 0, size, 1) for size in (norm(normal.fit(v)), norm(normal.rough(v)))
    )
    top = jnp.clip(jnp.log2(fit / rough) + 1, *map(float, ends))
    count = jax.tree.map(lambda rounds: rounds[0], blank.earlier) if probes else None
    start = _Progress(blank, jnp.int32(0), top, top, count, jnp.bool_(False))
    return loops.while_loop(go_on, one_round, start).sketch
