"""Measures of how far a residual is from white noise.

`Auto` takes them of the data in their flat order, so that it does not matter how an operator shapes
those. The flat autocorrelation of an image is that over its axes, but for how the rows wrap.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import abs2, divide, norm


def autocorrelation(residual: Array) -> Array:
    """The sum of the squared autocorrelations at every circular lag but zero: 1 for white noise."""
    power = abs2(jnp.fft.fftn(residual))  # the transform of r ⋆ r, so Parseval gives its norm
    return jnp.mean((power * divide(1, jnp.mean(power)) - 1) ** 2)


def roughness(residual: Array, order: int = 1) -> Array:
    """The norm that white noise would have, for the residual's differences of this order."""
    differences = residual.ravel()
    for _ in range(order):
        differences -= jnp.roll(differences, 1)
    return norm(differences) / math.comb(2 * order, order) ** 0.5
