"""The evidence, or marginal likelihood, of a model of the noise in a dense problem.

The signal is U z, where U is the left basis of the unweighted problem and zᵢ has the variance
s² ρ² γᵢ^q. So the signal's prior does not change with the noise's model. If W whitens that noise to
the variance s², then W b has the covariance s² C, with C = I + W U diag(ρ² γ^q) UᴴWᴴ. At the best s

    −2 log evidence = m log(bᴴWᴴ C⁻¹ W b / m) + log det C − 2 log det W + constant.

Each W costs a QR factorization W U = Q R. Taking R for diagonal picks ρ and q, and the evidence
there is exact. The parameters of W are charged as in Schwarz's BIC.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.lapack import qr, qr_triangle
from jaxreg._core.linalg import abs2, eps, magnitude, matmul, mean
from jaxreg._noise.model import LEAST_NOISE, Noise
from jaxreg._noise.whitening import SerialWhitening
from jaxreg._rules.models import signal_models

_MOST_NOISE = 0.3
"""The share of the data's energy beyond which "noise" is more likely to be signal."""


def _signals(dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """log ρ, q and −2 log prior of each of `Auto`'s models of the signal.

    `Auto` weighs the root of the likelihood, so against the whole of it a prior counts twice.
    """
    log_ratio, exponent, _, log_prior = signal_models(dtype)
    return log_ratio, exponent, -4 * log_prior


class ModalData(NamedTuple):
    """The data, and the modes in order of falling γ, after those that are `free` of the penalty.

    Attributes:
        variances: for each model of the signal, that of each mode over the noise's.
        offset: a part of the signal that has been subtracted from b.
    """

    U: Array
    gamma: Array
    free: Array
    variances: Array
    b: Array
    offset: Array
    seen: Array

    @classmethod
    def of(cls, U: Array, gamma: Array, free: Array, *rest: Array) -> "ModalData":
        order = jnp.argsort(jnp.where(free, -2, -gamma))
        gamma = jnp.where(free, 0, gamma)[order]
        log_ratio, exponent, _ = _signals(gamma.dtype)
        log_gamma = jnp.log(jnp.where(gamma > 0, gamma, 1))
        variances = jnp.exp(2 * log_ratio[:, None] + exponent[:, None] * log_gamma)
        return cls(U[:, order], gamma, free[order], jnp.where(gamma > 0, variances, 0), *rest)

    def first(self, count: int) -> "ModalData":
        """With only so many modes."""
        names = "U", "gamma", "free", "variances"
        return self._replace(**{name: getattr(self, name)[..., :count] for name in names})

    def each_column(self, fn: Callable[[Array], Array], M: Array) -> Array:
        return jax.vmap(lambda column: fn(column.reshape(self.b.shape)).ravel(), 1, 1)(M)

    def dof(self, rest: Array) -> Array:
        """Of the penalized modes, from one minus their filter factors."""
        return jnp.sum(jnp.where(self.free, 0, 1 - rest))


class Hypothesis(NamedTuple):
    """An outlier is a Gaussian of its own size. `outlier_cost` holds −2 log of that density."""

    noise: Noise
    outlier_cost: Array


class WhitenedFit(NamedTuple):
    """The whitened data as Q β + outside, and each model of the signal, with R taken for diagonal.

    Attributes:
        unit: the magnitude of the data that are kept. `b`, β and the rest are in this unit.
        rest: for each model, one minus its filter factors.
        complexity: for each model, its log determinant and −2 log prior.
        rows: the number of data, less that of the free modes.
    """

    W: SerialWhitening
    Q: Array
    R: Array
    unit: Array
    b: Array
    beta: Array
    outside: Array
    rest: Array
    complexity: Array
    rows: Array

    @classmethod
    def of(cls, data: ModalData, noise: Noise) -> "WhitenedFit":
        W, real, (m, k) = noise.whitening(), data.gamma.dtype, data.U.shape
        Q, R = qr(data.each_column(W.apply, data.U))
        b = jnp.where(noise.kept, data.b, 0)
        unit = magnitude(b)
        y = W.apply(b / unit).ravel()
        beta = matmul(y, Q.conj())
        outside = y - matmul(Q, beta) if m > k else jnp.zeros_like(y)
        odds = data.variances * abs2(jnp.diagonal(R))
        rest = jnp.where(data.free, 0, 1 / (1 + odds))
        complexity = jnp.sum(jnp.log1p(odds), axis=1) + _signals(real)[2]
        rows = jnp.sum(noise.kept, dtype=real) - jnp.sum(data.free, dtype=real)
        return cls(W, Q, R, unit, b / unit, beta, outside, rest, complexity, jnp.maximum(rows, 1))

    @property
    def misfits(self) -> Array:
        misfits = matmul(self.rest, abs2(self.beta)) + jnp.sum(abs2(self.outside))
        return jnp.maximum(misfits, eps(misfits.dtype) ** 2)


class Score(NamedTuple):
    """`cost` is −2 log evidence plus the BIC terms. `variance` is s², in `unit`²."""

    cost: Array
    variance: Array
    unit: Array
    dof: Array


def _exact(fit: WhitenedFit, prior: Array, free: Array) -> tuple[Array, Array]:
    """The misfit and the log determinant, by a ridge regression with columns of moderate size."""
    k, ridge = len(prior), jnp.where(free, 0, lax.rsqrt(1 + prior))
    top = jnp.hstack([fit.R * jnp.where(free, 1, jnp.sqrt(prior) * ridge), fit.beta[:, None]])
    bottom = ridge[:, None] * jnp.eye(k, k + 1, dtype=top.dtype)
    pivots = abs2(jnp.diagonal(qr_triangle(jnp.vstack([top, bottom]))))
    misfit = jnp.maximum(pivots[k] + jnp.sum(abs2(fit.outside)), eps(prior.dtype) ** 2)
    return misfit, jnp.sum(jnp.log(pivots[:k] * (1 + prior)))


def score(data: ModalData, hypothesis: Hypothesis) -> Score:
    """The cost is infinite for a departure from white noise that the data cannot vouch for."""
    noise, fit = hypothesis.noise, WhitenedFit.of(data, hypothesis.noise)
    outliers, real = data.seen & ~noise.kept, fit.rows.dtype
    rough = fit.rows * jnp.log(fit.misfits) + fit.complexity
    best = jnp.argmin(rough)
    misfit, log_determinant = _exact(fit, data.variances[best], data.free)
    variance, dof = misfit / fit.rows, data.dof(fit.rest[best])
    cost = (
        fit.rows * (jnp.log(variance) + 2 * jnp.log(fit.unit / magnitude(data.b)) + 1)
        + (log_determinant - 2 * fit.W.log_determinant())
        + jnp.sum(jnp.where(outliers, hypothesis.outlier_cost, 0))
        + (jnp.asarray(_signals(real)[2])[best] - 2 * jax.nn.logsumexp((rough[best] - rough) / 2))
    )

    # About the BIC term of a parameter. An outlier has two, its place and its size, and costs
    # more where the fit is so flexible that a kink in the signal looks like one.
    each = jnp.log(fit.rows) + 1
    parameters = jnp.sum(noise.partial != 0, dtype=real) + jnp.where(noise.power > 0, 2, 0)
    bic_terms = each * parameters + (2 * each - 1 + 20 * dof / fit.rows) * jnp.sum(
        outliers, dtype=real
    )
    cost = (2 if jnp.iscomplexobj(fit.b) else 1) * cost + bic_terms

    modest = variance < _MOST_NOISE * mean(abs2(fit.b), noise.kept)
    allowed = (bic_terms == 0) | (modest & (dof < (1 - LEAST_NOISE) * fit.rows))
    return Score(jnp.where(allowed & jnp.isfinite(cost), cost, jnp.inf), variance, fit.unit, dof)
