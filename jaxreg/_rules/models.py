"""An average over Gaussian models of the spectrum, which tells the signal from the noise.

A model gives βᵢ the variance s² (1 + ρ² γᵢ^q): ρ is the signal-to-noise ratio at the top of the
spectrum, q the rate at which the signal decays, and s² is profiled out. The constants were tuned
on the classic problems and on half of the broad set in `benchmarks/rule_problems.py`.

The 240 models are weighed by their evidence, which locates the cut-off: the γ at which the signal
sinks into the noise. `Auto` takes the parameter whose solution is nearest to one with a sharp
cut-off there. With more unknowns than data, a model that fits b exactly counts for up to 100 times
less. If the last coefficients confirm a given `sigma` but the models find far more noise, they have
taken weak signal for it, and are weighed again with the variance 1.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat.sums import fused_reduce, total
from jaxreg._core.linalg import eps, matmul, sqrt
from jaxreg._search.guard import residual_variance
from jaxreg._spectral.spectrum import Spectrum, shares

_EXPONENTS = (1.0, 2.7, 4.6, 2.0, 3.2, 5.5, 2.3, 3.8)
"""Neighbouring ρ take very different q, which covers the plane better than a product grid."""

_NEGLIGIBLE = 1e-2
"""A model that weighs less than this share of the likeliest one counts for nothing."""

_PLAUSIBLE = 2.5
"""The largest variance of whitened noise that still agrees with `sigma`."""

_FEWEST_SPARE, _EXCESS = 8, 20
"""So many data fall so far short of their variance by chance once in 17,000 times."""


@functools.cache
def signal_models(dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """log ρ, q, the knee and the prior of each model whose noise the dtype can resolve."""
    u = np.linspace(0, 1, 240)
    log_ratio, exponent = 14 * u + 22 * u**8, np.resize(_EXPONENTS, u.size)
    # Where a square problem leaves it open, the prior takes the data for signal.
    log_prior = -0.75 * np.log(np.exp(-log_ratio) + 1e-3) - 2.5 * (exponent < 2)
    log_knee = np.where(exponent < 2, -1.5 * log_ratio, np.log(0.2) - 2 * log_ratio / exponent)
    kept = log_ratio < -np.log(eps(dtype))
    return tuple(
        values[kept].astype(dtype) for values in (log_ratio, exponent, log_knee, log_prior)
    )


class Average(NamedTuple):
    """What the models say on average, in the units of the spectrum.

    Attributes:
        cutoff: the γ at which the signal sinks below the noise.
        variance: s², the noise variance of one datum.
        doubt: the posterior deviation of log s.
        tikhonov: the reference filter is Tikhonov's own, rather than a sharper one.
    """

    cutoff: Array
    variance: Array
    doubt: Array
    tikhonov: Array | None = None

    @property
    def floorless(self) -> Array:
        """Whether the data show no noise floor."""
        return self.doubt >= 0.5

    def odds(self, gamma: Array) -> Array:
        """The odds of the reference filter, (γ / cutoff)⁴."""
        odds = jnp.minimum(gamma * (1 / self.cutoff), 1 / eps(gamma.dtype)) ** 2
        return odds * (odds if self.tikhonov is None else jnp.where(self.tikhonov, 1, odds))


def _sparse_softmax(scores: Array) -> Array:
    """A softmax that is smooth, but exactly zero for unlikely models.

    The most extreme ones respond to singular values at rounding level. However little they weighed,
    they would swamp the derivative in A.
    """
    weights = jnp.exp(scores - fused_reduce(lax.stop_gradient(scores), lax.max, -np.inf))
    weights = lax.optimization_barrier(weights)  # or XLA takes every exponential twice
    least = _NEGLIGIBLE * total(weights**8) ** (1 / 8)
    weights *= (1 - least / jnp.maximum(weights, least)) ** 3
    return weights * (1 / total(weights))


def average_models(
    spectrum: Spectrum, wide: Array | None = None, trusted: Array | None = None
) -> Average:
    """Weigh the models by their evidence, and average their parameters.

    Averaging their filters instead would let a little belief in pure noise shrink a clean solution.

    `wide` is 1 if there are more unknowns than data, and otherwise 0. No λ recovers x then, so an
    exact fit has little to gain, and a model that leaves no datum to the noise counts for less.
    `trusted` is 1 to take the whitened noise's variance as 1, rather than profile it out.
    """
    log_ratio, exponent, log_knee, log_prior = signal_models(spectrum.size.dtype)
    power, count, error_count = map(
        spectrum.relative, (spectrum.power, spectrum.count, spectrum.error_count)
    )
    rows = jnp.maximum(spectrum.rows - spectrum.nullity, 1)

    def signal(gamma: Array) -> Array:
        log_gamma = jnp.log(jnp.where(gamma > 0, gamma, 1))
        # Below its knee every model bends to q = 2, so that it is smooth at γ = 0.
        bent = jnp.logaddexp(2 * log_gamma, 2 * log_knee[:, None])
        log_odds = 2 * (log_ratio[:, None] + log_gamma) + (exponent[:, None] / 2 - 1) * bent
        return jnp.where(gamma > 0, jnp.exp(jnp.minimum(log_odds, 80)), 0)

    def amplified(gamma: Array) -> Array:
        resolved = jnp.maximum(gamma, lax.stop_gradient(spectrum.floor / spectrum.top))
        return (shares(signal(gamma))[0] / resolved) ** 2

    misfit = power.remainder(
        power.sum(lambda gamma: shares(signal(gamma))[1]),
        lambda: power.sum(lambda gamma: shares(signal(gamma))[0]),
    )
    tiny = jnp.finfo(misfit.dtype).tiny ** 0.9
    log_misfit = jnp.log(jnp.maximum(misfit, tiny))
    log_determinant = count.sum(lambda gamma: jnp.log1p(signal(gamma)))
    log_gain = jnp.log(jnp.maximum(error_count.sum(amplified), tiny))

    deviance = rows * log_misfit
    if trusted is not None:
        unit = jnp.where(trusted > 0, spectrum.size, 1)
        deviance = jnp.where(trusted > 0, misfit * unit * unit, deviance)
    if wide is not None:
        residual_dof = rows - count.sum(lambda gamma: shares(signal(gamma))[0])
        log_prior = log_prior + wide * jnp.log(jnp.clip(residual_dof, _NEGLIGIBLE, 1))

    # The square root of the likelihood, which the grid samples better than the likelihood itself,
    # and a penalty on the models that would amplify the noise most if they were wrong.
    weights = _sparse_softmax(log_prior - (deviance + log_determinant + log_gain) / 4)
    mean_ratio, mean_exponent = matmul(weights, np.stack([log_ratio, exponent], axis=1))
    mean_misfit = total(weights * log_misfit)
    return Average(
        cutoff=spectrum.top * jnp.exp(-2 * mean_ratio / mean_exponent),
        variance=jnp.exp(mean_misfit) / rows,
        doubt=sqrt(total(weights * (log_misfit - mean_misfit) ** 2)) / 2,
    )


def confirms_sigma(spectrum: Spectrum, average: Average) -> Array:
    """Whether whitened data show the noise floor that `sigma` implies, and the models missed it.

    Where the signal does not fall steadily with γ, they can take a low stretch of it for the noise.
    """
    spectrum, average = lax.stop_gradient((spectrum, average))
    variance, residual_dof = residual_variance(spectrum)
    bounds = jnp.where(residual_dof > 1, variance * (1 + 3 * jnp.sqrt(2 / residual_dof)), jnp.inf)
    least, estimate = (v * spectrum.size * spectrum.size for v in (bounds.min(), average.variance))
    return (least < _PLAUSIBLE) & (estimate > 2 * jnp.maximum(least, 1))


def leaves_signal(spectrum: Spectrum, average: Average, unknowns: int) -> Array:
    """Whether the data outside the range of A show far less noise than the models have found.

    That is so if x does not meet the Picard condition, as for features in different units.
    """
    spare, noise = spectrum.rows - unknowns, average.variance
    power = spectrum.power  # a projected problem holds its residual as a mode without strength
    outside = power.outside + total(jnp.where(power.nodes <= spectrum.floor, power.mass, 0))
    resolved = spectrum.rows * noise > eps(noise.dtype) ** 0.5 * power.whole
    return resolved & (spare >= _FEWEST_SPARE) & (noise * spare > _EXCESS * outside)
