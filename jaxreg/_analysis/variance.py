"""The pointwise variance of a sum of modes with independent coefficients, on each exact route."""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import abs2, magnitude, matmul
from jaxreg._spectral.basis import Basis
from jaxreg._spectral.dense import DenseBasis, GeneralBasis
from jaxreg._spectral.fourier import FourierBasis
from jaxreg._spectral.kronecker import KroneckerBasis, along_factors


def _squared_cosines(weights: Array, axis: int) -> Array:
    """Σₖ weightₖ φₖ(j)² for the DCT-II, by 2 cos² θ = 1 + cos 2θ."""
    weights = jnp.moveaxis(weights, axis, -1)
    n, weights = weights.shape[-1], weights.at[..., 0].multiply(0.5)
    doubled = jnp.fft.fft(weights, 2 * n).real[..., 1::2]
    return jnp.moveaxis((weights.sum(-1, keepdims=True) + doubled) / n, -1, axis)


def _squared_waves(basis: FourierBasis, weights: Array) -> Array:
    weights = weights.reshape(basis.phase.shape)
    if basis.boundary == "reflect":
        for axis in range(weights.ndim):
            weights = _squared_cosines(weights, axis)
        return weights
    if not basis.is_real:
        return jnp.full_like(weights, jnp.mean(weights))
    doubled = jnp.ix_(*(2 * jnp.arange(n) % n for n in weights.shape))  # (cos + sin)² = 1 + sin 2θ
    return jnp.mean(weights) - jnp.fft.fftn(weights).imag[doubled] / weights.size


def deviations(basis: Basis, weights: Array, unseen: Array | None = None) -> Array:
    """√(Σᵢ weightᵢ |xᵢ|²), flat. `unseen` is the weight of the directions that a wide A lacks."""
    if isinstance(basis, FourierBasis):
        return jnp.sqrt(jnp.maximum(_squared_waves(basis, weights), 0)).ravel() / basis.gain
    assert isinstance(basis, DenseBasis | KroneckerBasis)
    if isinstance(basis, GeneralBasis):
        X = basis.X
        if unseen is not None:
            X = jnp.hstack([X, basis.rest])
            weights = jnp.append(weights, jnp.full(basis.rest.shape[1], unseen))
        unit = magnitude(X)
        return jnp.sqrt(matmul(abs2(X / unit), weights)) * unit

    factors = basis.factors if isinstance(basis, KroneckerBasis) else [basis]
    squares = [abs2(factor.X * factor.modes.scale) for factor in factors]
    variance = along_factors(squares, weights)
    if unseen is not None and variance.size > weights.size:
        variance += unseen * jnp.maximum(1 - along_factors(squares, jnp.ones_like(weights)), 0)
    return jnp.sqrt(variance) / basis.modes.scale
