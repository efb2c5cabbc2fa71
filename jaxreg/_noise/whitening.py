"""The operator that whitens noise which is serially correlated, uneven, and missing in places.

Along each axis the noise is autoregressive of order 2. With partial autocorrelations κ₁ and κ₂, the
Durbin–Levinson recursion gives its prediction errors, which are white:

    (eᵢ − κ₁ (1 − κ₂) eᵢ₋₁ − κ₂ eᵢ₋₂) / √((1 − κ₁²) (1 − κ₂²)).
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.linalg import divide, matmul
from jaxreg._core.pytree import pytree
from jaxreg._operators.base import Shape
from jaxreg._operators.matrices import Square


def predictors(partial: Array) -> Array:
    """The taps that whiten an AR(2) process of unit variance, from its partial autocorrelations.

    Row j is for a point that has j points before it, or more for the last row.
    """
    first, second = partial
    one, zero = jnp.ones_like(first), jnp.zeros_like(first)
    taps = jnp.array([[one, zero, zero], [one, -first, zero], [one, first * (second - 1), -second]])
    unexplained = jnp.stack([one, 1 - first**2, (1 - first**2) * (1 - second**2)])
    return taps * lax.rsqrt(unexplained)[:, None]


def gains(partial: Array, frequencies: np.ndarray) -> Array:
    """The squared modulus of that filter at frequencies in radians: one over the spectrum."""
    angles = np.arange(3)[:, None] * frequencies
    sinusoids = np.stack([np.cos(angles), np.sin(angles)]).astype(partial.dtype)
    return jnp.sum(matmul(predictors(partial)[2], sinusoids) ** 2, axis=0)


@pytree
class SerialWhitening(Square):
    """W = (an autoregressive filter along each axis) · diag(weights).

    The filters step over the points of weight zero, as if they were not there.

    Attributes:
        weights: shaped like the data.
        taps: (axes, *shape, 3), for each point and the two before it.
        previous: (axes, *shape), where along the axis the point before it is.
    """

    weights: Array
    taps: Array
    previous: Array

    @classmethod
    def of(cls, weights: Array, partial: Array) -> "SerialWhitening":
        """From the partial autocorrelations at lags 1 and 2, of shape (axes, 2)."""
        kept, taps, previous = weights > 0, [], []
        for axis in range(weights.ndim):
            position = lax.broadcasted_iota(jnp.int32, weights.shape, axis)
            latest = lax.cummax(jnp.where(kept, position, -1), axis)
            before = jnp.where(position > 0, jnp.roll(latest, 1, axis), -1)
            index = jnp.maximum(before, 0)
            has_one, has_two = before >= 0, _along(before, index, axis) >= 0
            rows = predictors(partial[axis])
            chosen = jnp.where(has_two[..., None], rows[2], rows[1])
            chosen = jnp.where(has_one[..., None], chosen, rows[0])
            taps.append(jnp.where(kept[..., None], chosen, 0))
            previous.append(index)
        return cls(weights, jnp.stack(taps), jnp.stack(previous))

    @property
    def in_shape(self) -> Shape:
        return self.weights.shape

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    def apply(self, x: Array) -> Array:
        y = jnp.where(self.weights > 0, x, 0) * self.weights
        for axis in range(y.ndim):
            taps, last = self.taps[axis], _along(y, self.previous[axis], axis)
            second_last = _along(last, self.previous[axis], axis)
            y = taps[..., 0] * y + taps[..., 1] * last + taps[..., 2] * second_last
        return y

    def log_determinant(self) -> Array:
        """log det W over the points that are kept. W is triangular."""
        diagonal = self.weights * jnp.prod(self.taps[..., 0], axis=0)
        return jnp.sum(jnp.log(jnp.where(self.weights > 0, diagonal, 1)))

    def precisions(self) -> Array:
        """The diagonal of WᵀW: for each point, one over its variance given all the others."""
        squared = replace(self, weights=self.weights**2, taps=self.taps**2)
        return squared.adjoint(jnp.ones_like(self.weights))


def _along(values: Array, index: Array, axis: int) -> Array:
    return jnp.take_along_axis(values, index, axis, mode="promise_in_bounds")


@pytree
class Colouring(Square):
    """The inverse of a whitening, on the points that it keeps: it makes such noise from white."""

    whitening: SerialWhitening

    @property
    def in_shape(self) -> Shape:
        return self.whitening.in_shape

    @property
    def dtype(self) -> np.dtype:
        return self.whitening.dtype

    def apply(self, x: Array) -> Array:
        def step(before: tuple[Array, Array], point: tuple[Array, Array]) -> tuple:
            (last, second_last), (shock, taps) = before, point
            value = divide(shock - taps[..., 1] * last - taps[..., 2] * second_last, taps[..., 0])
            kept = taps[..., 0] > 0
            return (jnp.where(kept, value, last), jnp.where(kept, last, second_last)), value

        for axis in reversed(range(x.ndim)):
            lines = jnp.moveaxis(x, axis, 0), jnp.moveaxis(self.whitening.taps[axis], axis, 0)
            start = (jnp.zeros_like(lines[0][0]),) * 2
            x = jnp.moveaxis(loops.scan(step, start, lines)[1], 0, axis)
        return divide(x, self.whitening.weights)
