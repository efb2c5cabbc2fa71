"""The pointwise variance of a sum of modes with independent coefficients, on each exact route.

If x = Σ aᵢ xᵢ, then var x(j) = Σ var(aᵢ) |xᵢ(j)|². A fast transform sums that without the modes.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.linalg import abs2, magnitude, matmul, norm
from jaxreg._noise.whitening import Colouring, gains
from jaxreg._operators.base import Operator
from jaxreg._operators.kinds import Product
from jaxreg._problem.model import Model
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


def _squared_fourier_modes(basis: FourierBasis, weights: Array) -> Array:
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
        return jnp.sqrt(jnp.maximum(_squared_fourier_modes(basis, weights), 0)).ravel() / basis.gain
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


def leftover(model: Model) -> Operator:
    """Maps white noise to the learned noise, as the solve weighs it. That is not quite white."""
    learned, whitening = model.learned, model.whitening
    assert whitening is not None
    return Product(whitening.weights, Colouring(learned.found.whitening(learned.deviation)))


def learned_deviations(model: Model, basis: Basis, factors: Array) -> Array:
    """The deviations of Σᵢ factorᵢ βᵢ xᵢ under the learned noise, flat."""
    learned, shape = model.learned, model.forward.out_shape
    if isinstance(basis, DenseBasis):
        unit, colour = magnitude(basis.X), leftover(model)
        mixing = jax.vmap(lambda u: colour.adjoint(u.reshape(shape)).ravel(), 1)(basis.U)
        rows = matmul(basis.X / unit * factors[None], mixing.conj())
        return jax.vmap(norm)(rows) * unit

    # The spread follows the blurred signal, so it changes little within a pixel's reach.
    assert isinstance(basis, FourierBasis)
    period = 1 if basis.boundary == "periodic" else 2
    ratios = [
        gains(assumed, frequencies) / gains(found, frequencies)
        for found, assumed, n in zip(
            learned.found.partial, learned.assumed.partial, shape, strict=True
        )
        for frequencies in [2 * np.pi * np.arange(n) / (period * n)]
    ]
    variances = functools.reduce(jnp.multiply, jnp.ix_(*ratios)).ravel()
    spread = learned.found.spread.ravel() * learned.deviation / learned.assumed_deviation
    return spread * deviations(basis, factors**2 * variances)
