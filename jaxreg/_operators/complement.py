"""Projecting a few given directions out of an array."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._core.lapack import pinv, svd
from jaxreg._core.linalg import adjoint, divide, matmul, norm, tolerance
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Shape
from jaxreg._operators.matrices import Square


def orthonormalizer(M: Array, scale: Array | float) -> Array:
    """A constant T that makes the columns of M T orthonormal, or zero where M is rounding error.

    `scale` is the size that M would have without cancellation, if that exceeds its own.
    """
    _, sigma, Vh = svd(lax.stop_gradient(jnp.nan_to_num(M)))
    least = tolerance(M.dtype, M.shape[0]) * jnp.maximum(lax.stop_gradient(scale), sigma[0])
    return adjoint(Vh) * divide(1, jnp.where(sigma > least, sigma, 0))


@pytree
class Complement(Square):
    """I − Q Q⁺, which projects the span of some columns out of an array."""

    Q: Array
    inverse: Array
    in_shape: Shape = static()

    _has_even_columns = True  # a few directions change them little

    @classmethod
    def of(cls, W: Array, shape: Shape) -> "Complement":
        """For the (n, r) columns W, of any scale and rank. Differentiable at constant rank."""
        W = W * divide(1, lax.stop_gradient(jax.vmap(norm, 1)(W)))
        return cls.spanned_by(matmul(W, orthonormalizer(W, 1)), shape)

    @classmethod
    def spanned_by(cls, Q: Array, shape: Shape) -> "Complement":
        """For columns that are orthonormal or zero in value, though not in their derivative."""
        return cls(Q, pinv(jnp.nan_to_num(Q), 1e-3), shape)

    @property
    def rank(self) -> Array:
        return jnp.sum(jnp.any(self.Q != 0, axis=0), dtype=jnp.int32)

    @property
    def dtype(self) -> np.dtype:
        return self.Q.dtype

    def apply(self, x: Array) -> Array:
        rest = x - matmul(self.Q, matmul(self.inverse, x.ravel())).reshape(x.shape)
        spans_all = self.rank >= x.size  # then rounding is all there is
        return jnp.where(spans_all, 0, rest) if self.Q.shape[1] >= x.size else rest

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        return weights
