"""Learning the noise of a large problem, from products with A and L alone.

Each round solves min ‖W (b − A x)‖² + λ² ‖L x‖² for the data and for a probe z of white noise. The
probe's residual shows what the solve takes out of any noise, frequency by frequency. In sum it
leaves the share s = zᴴ(I − H) z / zᴴz, where H is the influence matrix. For m data, MacKay's (1992)
fixed point for the likeliest λ is then

    λ² = (‖W (b − A x)‖² / s m) / (‖L x‖² / (1 − s) m).

W is refitted to the residuals: its correlation by Whittle's likelihood, and each parameter only if
it gains more than its BIC term.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._compat import loops
from jaxreg._compat.platforms import segment_sum
from jaxreg._compat.varying import alike
from jaxreg._core.linalg import abs2, divide, eps, magnitude, matmul, mean, norm, scattered
from jaxreg._core.pytree import select
from jaxreg._linalg.cg import conjugate_gradients
from jaxreg._noise.model import (
    LEAST_NOISE,
    TEMPERINGS,
    Learned,
    Noise,
    nearby_maximum,
    outlier_threshold,
    standardized,
    with_likeliest_law,
)
from jaxreg._noise.whitening import SerialWhitening, gains
from jaxreg._operators.base import Operator
from jaxreg._operators.kinds import Identity, Scaled

_ROUNDS = 12
_STEPS = 100
_BINS = 256
_UNDER = 3
"""The pilot's λ² is this much below the likeliest, to keep the signal out of the residuals."""
_OVER = 30
"""The λ² with the least error can be this much above the likeliest."""

_PARTIALS = np.tanh(np.mgrid[-30:47, -28:14:2].reshape(2, -1).T / 20)
"""The candidates for the partial autocorrelations at lags 1 and 2."""


def _energy(v: Array) -> Array:
    return jnp.sum(abs2(v))


def _penalized(L: Operator, x: Array) -> Array:
    return L.apply(x.reshape(L.in_shape))


def _tikhonov(
    A: Operator, L: Operator, W: Operator, lam2: Array, y: Array, x: Array
) -> tuple[Array, Array]:
    """Minimize ‖y − W A x‖² + λ² ‖L x‖² by CGLS, from x. Returns x and y − W A x."""
    lam = jnp.sqrt(lam2)

    def product(d: Array) -> tuple[tuple[Array, Array], Array]:
        top, bottom = W.apply(A.apply(d)), lam * _penalized(L, d)
        return (top, bottom), _energy(top) + _energy(bottom)

    def adjoint(r: tuple[Array, Array]) -> Array:
        return A.adjoint(W.adjoint(r[0])) + lam * L.adjoint(r[1]).reshape(x.shape)

    r = y - W.apply(A.apply(x))
    useful = _energy(r) < _energy(y)  # not if x followed a gross outlier that is now left out
    x = jnp.where(useful, x, 0)
    start = jnp.where(useful, r, y), -lam * _penalized(L, x)
    it, _ = conjugate_gradients(
        product, lambda r: r, start, lambda it: it.progress <= 1e-5, _STEPS, adjoint
    )
    return x + it.x, it.r[0]


def _probe(b: Array) -> Array:
    """Noise with the same power at every frequency."""
    coefficients = jnp.fft.fftn(scattered(b.real, 3))
    return jnp.fft.ifftn(divide(coefficients, jnp.abs(coefficients)), norm="ortho").real.astype(
        b.dtype
    )


def _likeliest_partial(r: Array, probe: Array, left: Array, partial: Array, axis: int) -> Array:
    """Whittle's estimate along one axis, from the residual r that `partial` has whitened.

    If the solve leaves a share t of a frequency, the residual has the power t where the signal is
    as strong as λ supposes, and t² where there is none. A correlation must show under both.
    """
    coefficients = jnp.fft.fft(jnp.moveaxis(jnp.stack([r, probe, left]), axis + 1, -1))
    size, real = r.shape[axis], partial.dtype
    powers = (coefficients.conj() * coefficients[np.array([0, 2, 2])]).real.reshape(
        3, -1, size
    ).sum(1) / size
    bins = np.rint(2 * _BINS * np.abs(np.fft.fftfreq(size))).astype(np.int32)
    powers = segment_sum(powers.T, bins, _BINS + 1).T
    frequencies, candidates = np.linspace(0, np.pi, _BINS + 1), jnp.asarray(_PARTIALS, real)
    # The periodogram with the whitening undone, and t and t² in each bin.
    spectrum, shares = powers[0] / gains(partial, frequencies), powers[1:]

    table = jax.vmap(gains, (0, None))(candidates, frequencies)
    counts = jnp.maximum(jnp.sum(shares, axis=1, keepdims=True), 1)
    misfits = jnp.log(jnp.maximum(divide(matmul(table, spectrum), jnp.sum(spectrum)), eps(real)))
    costs = jnp.max(misfits[None] - matmul(shares / counts, jnp.log(table).T), axis=0)
    bic_terms = np.count_nonzero(_PARTIALS, axis=1).astype(real) * _bic_term(counts[1, 0])
    return candidates[jnp.argmin(costs + bic_terms)]


def _bic_term(number: Array) -> Array:
    """What a parameter must gain for each datum: its BIC term, and enough to matter."""
    return (jnp.log(number) + 1) / number + 0.01


class _Round(NamedTuple):
    """The noise and λ² for the next solve, and what the last one gave, in `unit`s of b.

    Attributes:
        x: the solutions for the data and for the probe.
        residual_dof: the degrees of freedom that were left to the noise.
        prior: the variance of an entry of L x.
    """

    noise: Noise
    lam2: Array
    x: Array
    unit: Array
    residual_dof: Array
    prior: Array
    settled: Array
    number: Array


def _refitted(
    noise: Noise,
    W: SerialWhitening,
    seen: Array,
    fitted: Array,
    residuals: Array,
    probe: Array,
    left: Array,
    share: Array,
) -> Noise:
    """The noise that the residuals of a solve suggest. A `share` of the probe is `left`."""
    kept, is_complex = noise.kept, jnp.iscomplexobj(residuals)
    rows, r = jnp.sum(kept, dtype=share.dtype), W.apply(residuals)
    threshold = outlier_threshold(rows)

    # A datum stands out against its neighbours, or if it is already left out, against the fit.
    squares = standardized(divide(abs2(W.adjoint(r)), W.precisions()), kept, is_complex)
    stays_out = (
        share**2 * standardized(abs2(residuals / noise.spread), kept, is_complex) > threshold / 2
    )
    far = jnp.where(kept, (squares > threshold) & (squares == nearby_maximum(squares)), stays_out)

    usual, squares = kept & ~far, jnp.where(kept & ~far, squares, 0) * noise.spread**2
    uneven = with_likeliest_law(noise._replace(kept=usual), abs2(fitted), squares, noise.spread**2)
    ratio = divide(mean(squares, usual), mean(squares / uneven.spread**2, usual))
    gain = jnp.log(jnp.maximum(ratio, eps(ratio.dtype))) - 2 * mean(jnp.log(uneven.spread), usual)
    grows = gain > 2 * _bic_term(jnp.maximum(share * rows, 1))

    partials = [
        _likeliest_partial(r, probe, left, noise.partial[axis], axis)
        if size > 2
        else noise.partial[axis]
        for axis, size in enumerate(r.shape)
    ]
    spread, power = jnp.where(grows, uneven.spread, 1), jnp.where(grows, uneven.power, 0)
    return Noise(jnp.stack(partials), spread, power, seen & ~far)


def _normalized(A: Operator, dtype: DTypeLike) -> Operator:
    """A over an estimate of its norm, from one step of the power method."""
    A = A.prepared()
    y = A.apply(scattered(jnp.zeros(A.in_shape, dtype), 5))
    size = norm(A.adjoint(y / jnp.maximum(norm(y), jnp.finfo(dtype).tiny)))
    return Scaled(divide(1, size), A)


def by_residuals(
    A: Operator, L: Operator | None, b: Array, offset: Array, seen: Array
) -> tuple[Learned, Array]:
    """The noise in b + offset, of which only b is to be fitted, and the predicted data."""
    real, probe, white = b.real.dtype, _probe(b), Noise.white(seen, b.real.dtype)
    A, L = _normalized(A, b.dtype), _normalized(L or Identity(A.in_shape), b.dtype)
    A, L, b = alike((A, L, b))

    def step(last: _Round) -> _Round:
        noise, W, kept = last.noise, last.noise.whitening(), last.noise.kept
        unit, rows = magnitude(jnp.where(kept, b, 0)), jnp.maximum(jnp.sum(kept, dtype=real), 2)
        z = jnp.where(kept, probe, 0)
        x, (_, left) = jax.vmap(lambda y, x: _tikhonov(A, L, W, last.lam2, y, x))(
            jnp.stack([W.apply(b / unit), z]), jnp.where(unit == last.unit, last.x, 0)
        )
        share = jnp.clip(divide(jnp.sum(z * left).real, _energy(z)), 1e-3, 1 - 1 / rows)
        fitted = A.apply(x[0])
        residuals = b / unit - fitted

        # The first residuals, at a guessed λ, are mostly signal.
        found = _refitted(noise, W, seen, fitted + offset / unit, residuals, z, left, share)
        credible = (last.number > 0) & (share > LEAST_NOISE)
        found = select(credible, found, white)

        # MacKay's fixed point for the likeliest λ: the ratio of the two variances.
        variance = _energy(found.whitening().apply(residuals)) / (share * rows)
        prior = _energy(_penalized(L, x[0])) / ((1 - share) * rows)
        lam2 = jnp.clip(divide(variance, _UNDER * prior), last.lam2 / 1e3, 100)
        lam2 = jnp.maximum(lam2, eps(real) ** 2)
        settled = (
            (last.number > 1)
            & (jnp.abs(jnp.log(lam2 / last.lam2)) < 0.3)
            & (jnp.max(jnp.abs(found.partial - noise.partial)) < 0.06)
            & (mean(jnp.abs(jnp.log(found.spread / noise.spread)), seen) < 0.05)
            & (jnp.sum(found.kept != kept) <= jnp.sum(seen & ~kept) // 50)
        )
        return _Round(found, lam2, x, unit, share * rows, prior, settled, last.number + 1)

    one, x = jnp.ones((), real), jnp.zeros((2, *A.in_shape), b.dtype)
    start = _Round(white, one / 1e3, x, one, one, one, jnp.bool_(False), jnp.int32(0))
    last = loops.while_loop(lambda s: ~s.settled & (s.number < _ROUNDS), step, start)

    noise, data = last.noise, jnp.where(last.noise.kept, b / last.unit, 0)
    residuals, rows = data - A.apply(last.x[0]), jnp.sum(noise.kept, dtype=real)

    def tempered(share: Array) -> tuple[Array, Array]:
        W = noise.tempered(share).whitening()
        variance = _energy(W.apply(residuals)) / last.residual_dof

        def misfit() -> Array:
            x, _ = _tikhonov(
                A, L, W, _OVER * divide(variance, last.prior), W.apply(data), last.x[0]
            )
            return mean(abs2((data - A.apply(x)) / noise.spread), noise.kept)

        return variance, loops.cond(
            jnp.any(noise.partial != 0) & (share < 1), misfit, lambda: 0 * variance
        )

    variances, misfits = lax.map(tempered, jnp.asarray(TEMPERINGS, real))
    visible = last.residual_dof > 0.02 * rows
    learned = Learned.of(noise, seen, last.unit, variances, divide(misfits, variances[0]), visible)

    # A missing datum shares the correlated part of its neighbours' noise.
    W, known = noise._replace(kept=seen).whitening(), jnp.where(noise.kept, residuals, 0)
    shared = known - divide(W.adjoint(W.apply(known)), W.precisions())
    predicted, grid = (data - residuals + shared) * last.unit + offset, learned.deviation / 8
    return learned, jnp.round(predicted / grid) * grid
