"""Learning the noise in a series: a greedy search for the model with the most evidence.

Each round scores the neighbours of the best model so far: one step in each partial autocorrelation,
and the outliers and the law of the deviation that its leave-one-out residuals suggest. It moves to
the best of them, or else halves the step.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxreg._compat import loops
from jaxreg._compat.batches import anywhere
from jaxreg._compat.settings import standard, traced_once
from jaxreg._core.lapack import solve_triangular
from jaxreg._core.linalg import abs2, divide, eps, magnitude, matmul, zeros_like_result
from jaxreg._core.pytree import select
from jaxreg._noise.evidence import Hypothesis, ModalData, Score, WhitenedFit, score
from jaxreg._noise.model import (
    TEMPERINGS,
    Learned,
    Noise,
    nearby_maximum,
    outlier_threshold,
    standardized,
    with_likeliest_law,
)

_ROUNDS = 32

_FEW_MODES = 40
"""Smooth kernels leave fewer than this above rounding error."""
_TICK = 1 / 12
"""The grid of the partial autocorrelations, on Fisher's scale."""
_MOST_TICKS = 28

Trials = tuple[Hypothesis, Array]
"""Hypotheses along a first axis, and which of them are worth a score."""


def _leave_one_out(data: ModalData, fit: WhitenedFit, own: Array) -> tuple[Array, Array, Array]:
    """A model of the signal, and each datum's leave-one-out error, with its precision.

    With P the precision matrix of b, these are (P b)ᵢ / Pᵢᵢ and Pᵢᵢ. `own` is the noise's Pᵢᵢ.
    """
    shape, own, rounding = own.shape, own.ravel(), 16 * eps(own.dtype)
    Z = data.each_column(fit.W.adjoint, jnp.hstack([fit.Q, fit.outside[:, None]]))
    Pb = matmul(fit.rest * fit.beta, Z[:, :-1].T) + Z[:, -1]
    squares = abs2(Z[:, :-1])
    diagonal = matmul(fit.rest, squares.T)
    if len(own) > len(fit.beta):
        diagonal += jnp.maximum(own - jnp.sum(squares, axis=1), rounding * own)
    diagonal = jnp.where(own > 0, jnp.maximum(diagonal, 1e-3 * rounding**2), 1)

    # An outlier can make a rough signal look likely, so judge each model without its worst datum.
    misfits = fit.misfits
    without = jnp.maximum(misfits - jnp.max(abs2(Pb) / diagonal, axis=1), rounding * misfits)
    best = jnp.argmin(fit.rows * jnp.log(without) + fit.complexity)
    return best, (Pb[best] / diagonal[best]).reshape(shape), diagonal[best].reshape(shape)


def _predicted(data: ModalData, fit: WhitenedFit, rest: Array) -> Array:
    """The signal, also where no datum is kept: back substitution that filters each mode."""
    gain = divide(1 - rest, jnp.diagonal(fit.R))
    T = gain[:, None] * jnp.triu(fit.R, 1) + jnp.eye(len(gain), dtype=gain.dtype)
    return matmul(data.U, solve_triangular(T, gain * fit.beta)).reshape(data.b.shape)


@traced_once
def _suggested(data: ModalData, hypothesis: Hypothesis) -> Trials:
    """More outliers, fewer outliers and another law for the deviation, from the residuals."""
    noise, fit = hypothesis.noise, WhitenedFit.of(data, hypothesis.noise)
    kept, out, own = noise.kept, data.seen & ~noise.kept, fit.W.precisions()
    best, errors, precisions = _leave_one_out(data, fit, own)
    variance, threshold = fit.misfits[best] / fit.rows, outlier_threshold(fit.rows)

    # A run of outliers is a feature of the signal, unless most of the data are plainly noise.
    runs = data.dof(fit.rest[best]) < 0.4 * fit.rows
    eligible = kept & (runs | (nearby_maximum(out.astype(own.dtype)) == 0))
    squares = standardized(abs2(errors) * precisions, kept, jnp.iscomplexobj(errors))
    worst, far = eligible & (squares == jnp.max(squares)), eligible & (squares > threshold)
    peaks = far & (squares == nearby_maximum(squares))
    sizes = jnp.maximum(jnp.abs(errors), eps(own.dtype)) * (fit.unit / magnitude(data.b))
    outlier_cost = jnp.where(kept, 2 * jnp.log(sizes) + 1, hypothesis.outlier_cost)

    # What stood out under an earlier model may be ordinary under this one.
    fitted = _predicted(data, fit, fit.rest[best])
    left = abs2((data.b / fit.unit - fitted) / noise.spread)
    near = out & (left < threshold * variance)
    nearest = near & (left == jnp.min(jnp.where(out, left, jnp.inf)))

    own = variance / jnp.where(kept, own, 1)
    others = jnp.where(kept, jnp.maximum(variance / precisions - own, 0), 0)
    signal = abs2(jnp.where(kept, fit.b - errors, fitted) + data.offset / fit.unit) + others
    uneven = with_likeliest_law(noise, signal, abs2(errors), own, others)
    even = noise._replace(spread=jnp.ones_like(own), power=jnp.zeros_like(variance))

    trials = [
        (noise._replace(kept=kept & ~worst), jnp.any(worst)),
        (noise._replace(kept=kept & ~peaks), jnp.any(peaks & ~worst)),
        (noise._replace(kept=kept & ~far), runs & jnp.any(far & ~peaks)),
        (noise._replace(kept=kept | nearest), jnp.any(nearest)),
        (noise._replace(kept=kept | near), jnp.any(near & ~nearest)),
        (uneven, jnp.any(kept & (uneven.spread != noise.spread))),
        (even, noise.power > 0),
    ]
    noises, new = jax.tree.map(lambda *leaves: jnp.stack(leaves), *trials)
    return jax.vmap(lambda noise: Hypothesis(noise, outlier_cost))(noises), new


def _neighbours(hypothesis: Hypothesis, stride: Array) -> Trials:
    """Each partial autocorrelation `stride` ticks up and down."""
    now = hypothesis.noise.partial
    moves = np.eye(2, dtype=now.dtype)[:, None]

    def moved(move: Array) -> Trials:
        ticks = jnp.round(jnp.arctanh(now) / _TICK) + stride * move
        in_order = (ticks[:, :1] != 0) | (ticks[:, 1:] == 0)
        noise = hypothesis.noise._replace(partial=jnp.tanh(_TICK * ticks))
        return hypothesis._replace(noise=noise), jnp.all(in_order & (jnp.abs(ticks) <= _MOST_TICKS))

    return jax.vmap(moved)(jnp.concatenate([moves, -moves]))


def _cheapest(hypotheses: Hypothesis, scores: Score) -> tuple[Hypothesis, Score]:
    best = jnp.argmin(scores.cost)
    return jax.tree.map(lambda leaf: leaf[best], (hypotheses, scores))


def _tempered(data: ModalData, noise: Noise, found: Score) -> Learned:
    """Predict what Tikhonov's filter would leave of the data, if it kept as many modes."""
    rows = jnp.sum(noise.kept, dtype=found.dof.dtype)
    shares = jnp.asarray(TEMPERINGS, rows.dtype)

    def modes(share: Array) -> tuple[Array, Array, Array]:
        fit = WhitenedFit.of(data, noise.tempered(share))
        return (
            abs2(jnp.diagonal(fit.R) * data.gamma),
            abs2(fit.beta),
            jnp.sum(abs2(fit.outside)),
        )

    def predicted() -> tuple[Array, Array]:
        strengths, powers, outside = lax.map(modes, shares)
        last = jnp.maximum(jnp.round(found.dof).astype(jnp.int32), 1)
        cutoff = jnp.sort(strengths, axis=1)[:, -last, None] + jnp.finfo(rows.dtype).tiny
        rest = jnp.where(data.free, 0, cutoff / (cutoff + strengths))
        floors = jnp.sum(jnp.where(rest[0] > 0.9, powers, 0), axis=1) + outside
        variances = found.variance * jnp.where(floors[0] > 0, divide(floors, floors[0]), 1)
        return variances, divide(matmul(rest**2, powers[-1]) + outside[-1], rows * found.variance)

    plain = jnp.full_like(shares, found.variance), jnp.zeros_like(shares)
    variances, misfits = loops.cond(noise.is_plain, lambda: plain, predicted)
    residual_dof = rows - jnp.sum(data.free, dtype=rows.dtype) - found.dof
    return Learned.of(noise, data.seen, found.unit, variances, misfits, residual_dof >= 1)


@sequential_vmap  # most draws need one round of a few hypotheses, and in lockstep all would wait
@standard
def _search(data: ModalData, start: tuple[Hypothesis, Score]) -> Learned:
    nothing = zeros_like_result(_suggested, data, start[0])

    def step(state: tuple) -> tuple:
        (hypothesis, held), stride, rounds, moved = state
        # A hypothesis that has stayed would only suggest again what it has beaten.
        suggested = loops.cond(moved, lambda: _suggested(data, hypothesis), lambda: nothing)
        parts = suggested, _neighbours(hypothesis, stride)
        trials = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        skipped = held._replace(cost=jnp.full_like(held.cost, jnp.inf))

        def scored(trial: Trials) -> Score:
            return loops.cond(trial[1], lambda: score(data, trial[0]), lambda: skipped)

        rival = _cheapest(trials[0], lax.map(scored, trials))
        better = rival[1].cost < held.cost - 0.25
        finer = jnp.where(jnp.any(hypothesis.noise.partial != 0), stride / 2, 0)
        best = select(better, rival, (hypothesis, held))
        return best, jnp.where(better, stride, finer), rounds + 1, better

    state = start, jnp.asarray(4, data.gamma.dtype), 0, jnp.bool_(True)
    (hypothesis, found), *_ = loops.while_loop(
        lambda s: (s[1] >= 1) & (s[2] < _ROUNDS), step, state
    )
    return _tempered(data, hypothesis.noise, found)


def by_evidence(data: ModalData) -> Learned:
    """A hypothesis costs by the square of the modes, and those that A does not pass can go."""
    if len(data.gamma) < 2 * _FEW_MODES:
        return _from_scratch(data)
    many = anywhere(jnp.any((data.free | (data.gamma > 0))[_FEW_MODES:]))
    return loops.cond(
        many, lambda: _from_scratch(data), lambda: _from_scratch(data.first(_FEW_MODES))
    )


def _from_scratch(data: ModalData) -> Learned:
    """The first hypotheses do not depend on b, so a batch shares their factorizations."""
    real = data.gamma.dtype
    partials = jnp.asarray(np.tanh(_TICK * np.array([[[n, 0]] for n in (0, 8, 16, 24)])), real)
    white = Noise.white(data.seen, real)
    first = jax.vmap(lambda p: Hypothesis(white._replace(partial=p), 0 * white.spread))(partials)
    return _search(data, _cheapest(first, lax.map(partial(score, data), first)))
