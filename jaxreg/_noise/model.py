"""A model of the noise, and what residuals suggest for its outliers and its deviation.

Every estimate lies on a fixed grid. So it is constant near almost all data, and the derivative of
a solve at constant weights is the derivative of the whole.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._compat import loops
from jaxreg._core.linalg import divide, mean, median
from jaxreg._noise.whitening import SerialWhitening

LEAST_NOISE = 0.15
"""Unless this share of the data is left to the noise, what looks like noise may be signal."""

TEMPERINGS = (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)
"""Shares of the correlation, on Fisher's scale. A solve undoes one of those after the first."""

_LAWS = [(power, floor) for power in (0.5, 1.0) for floor in (1.0, 0.4, 0.15, 0.05)]
"""The candidates for `with_likeliest_law`."""


class Noise(NamedTuple):
    """Noise up to a factor: a stationary process, times a spread that follows the signal.

    Attributes:
        partial: (axes, 2), the partial autocorrelations at lags 1 and 2 along each axis.
        spread: shaped like the data, with a mean square near 1.
        power: the spread grows like this power of the signal.
        kept: the data that are seen and are no outliers.
    """

    partial: Array
    spread: Array
    power: Array
    kept: Array

    @classmethod
    def white(cls, seen: Array, dtype: DTypeLike) -> "Noise":
        zeros = jnp.zeros((seen.ndim, 2), dtype)
        return cls(zeros, jnp.ones(seen.shape, dtype), jnp.zeros((), dtype), seen)

    @property
    def is_plain(self) -> Array:
        """White, but for the outliers."""
        return jnp.all(self.partial == 0) & (self.power == 0)

    def whitening(self, deviation: Array | float = 1) -> SerialWhitening:
        weights = jnp.where(self.kept, 1 / (deviation * self.spread), 0)
        return SerialWhitening.of(weights, self.partial)

    def tempered(self, share: Array) -> "Noise":
        """With a share of the correlation and, unless that is all, two thirds of the growth."""
        spread = jnp.where(share < 1, self.spread ** (2 / 3), self.spread)
        return self._replace(partial=jnp.tanh(share * jnp.arctanh(self.partial)), spread=spread)


class Learned(NamedTuple):
    """The noise that was found, and the noise that a solve should assume.

    Whitening takes weight off the smooth part of correlated data, and off the large part of uneven
    data. That is where the signal is, which the penalty then shrinks. So a solve undoes only most
    of either, and less of the correlation if its misfit would far exceed the noise.

    Attributes:
        deviation: the factor on the spread of `found`.
        assumed_deviation: that of `assumed`, which gives the residuals unit variance.
        outliers: the data that were seen, but are not kept.
        visible: the data show a noise floor. If not, the deviations are only small numbers.
    """

    found: Noise
    deviation: Array
    assumed: Noise
    assumed_deviation: Array
    outliers: Array
    visible: Array

    @classmethod
    def of(
        cls,
        noise: Noise,
        seen: Array,
        unit: Array,
        variances: Array,
        misfits: Array,
        visible: Array,
    ) -> "Learned":
        """From each tempering's noise variance, and its unfiltered misfit in noise energies."""
        index = 1 + jnp.argmax(misfits[1:] <= 3 * jnp.clip(1, misfits[-1], 10 * misfits[-1]))
        deviations = unit * jnp.sqrt(jnp.maximum(variances, jnp.finfo(unit.dtype).eps ** 2))
        deviations = rounded(deviations, 64)
        assumed = noise.tempered(jnp.asarray(TEMPERINGS, unit.dtype)[index])
        return cls(noise, deviations[0], assumed, deviations[index], seen & ~noise.kept, visible)

    def evened(self) -> "Learned":
        """For a solve that gives all data the same weight."""
        kept, spread = self.found.kept, self.found.spread
        growth = divide(mean(spread**2, kept), mean((spread / self.assumed.spread) ** 2, kept))
        return self._replace(
            assumed=self.assumed._replace(spread=jnp.ones_like(spread)),
            assumed_deviation=self.assumed_deviation * jnp.sqrt(growth),
        )


def rounded(values: Array, per_octave: int) -> Array:
    """Positive numbers, on a geometric grid."""
    return jnp.exp2(jnp.round(per_octave * jnp.log2(values)) / per_octave)


def standardized(squares: Array, kept: Array, is_complex: bool) -> Array:
    """Squares of Gaussian values over their variance, which is taken from their median."""
    # The median of |z|² for a standard Gaussian z, complex or real.
    variance = median(squares, kept) / (math.log(2) if is_complex else 0.455)
    return squares / jnp.maximum(variance, jnp.finfo(squares.dtype).tiny)


def outlier_threshold(number: Array) -> Array:
    """A square that is well beyond the largest of this many standard Gaussian values."""
    return (jnp.sqrt(2 * jnp.log(jnp.maximum(number, 100))) + 1) ** 2


def nearby_maximum(values: Array) -> Array:
    """The largest among each value and its neighbours."""
    ones = np.ones(values.ndim, int)
    lowest = np.asarray(-np.inf, values.dtype)
    return lax.reduce_window(values, lowest, lax.max, tuple(3 * ones), tuple(ones), "SAME")


def with_likeliest_law(
    noise: Noise,
    signal: Array,
    squares: Array,
    own: Array | float = 1.0,
    others: Array | float = 0.0,
) -> Noise:
    """The noise with the variance floor² + (signal²)^power that best explains some residuals.

    Their `squares` have the variances `others + own`, where `own` is in proportion to the noise's.
    """
    kept, tiny = noise.kept, jnp.finfo(signal.dtype).tiny
    signal = signal / jnp.maximum(mean(signal, kept), tiny)

    def spread(law: Array) -> Array:
        variance = law[1] ** 2 + signal ** law[0]
        return rounded(jnp.sqrt(variance / jnp.maximum(mean(variance, kept), tiny)), 4)

    def misfit(law: Array) -> Array:
        """−2 log likelihood for each datum, at the best factor on this law."""

        def rescaled(_: Array, own: Array) -> Array:
            share = own / (others + own + tiny)
            return own * divide(
                mean(share * squares / (others + own + tiny), kept), mean(share, kept)
            )

        total = others + loops.fori_loop(0, 4, rescaled, own * (spread(law) / noise.spread) ** 2)
        return mean(jnp.log(total + tiny) + squares / (total + tiny), kept)

    laws = jnp.asarray(_LAWS, signal.dtype)
    law = laws[jnp.argmin(lax.map(misfit, laws))]
    return noise._replace(spread=spread(law), power=law[0])
