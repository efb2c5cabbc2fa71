"""A problem in normal form: the noise whitened, the prior subtracted, the subspace unpenalized."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.lapack import cholesky, pinv, solve_triangular, svd
from jaxreg._core.linalg import adjoint, divide, matmul, norm
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.kinds import Dense, Diagonal, Identity, Product, Scaled
from jaxreg._spectral.basis import Basis, tolerance
from jaxreg._spectral.factorize import factorize, needed_entries, require_affordable


def orthonormalizer(M: Array, scale: Array | float) -> Array:
    """A constant T that makes the columns of M T orthonormal, or zero where M is rounding error.

    `scale` is the size that M would have without cancellation, if that exceeds its own.
    """
    _, sigma, Vh = svd(lax.stop_gradient(jnp.nan_to_num(M)))
    least = tolerance(M.dtype, M.shape[0]) * jnp.maximum(lax.stop_gradient(scale), sigma[0])
    return adjoint(Vh) * divide(1, jnp.where(sigma > least, sigma, 0))


@pytree
class Complement(Operator):
    """I − Q Q⁺, which projects the span of some columns out of an array."""

    Q: Array
    inverse: Array
    in_shape: Shape = static()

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
    def out_shape(self) -> Shape:
        return self.in_shape

    @property
    def dtype(self) -> np.dtype:
        return self.Q.dtype

    def apply(self, x: Array) -> Array:
        rest = x - matmul(self.Q, matmul(self.inverse, x.ravel())).reshape(x.shape)
        spans_all = self.rank >= x.size  # then rounding is all there is
        return jnp.where(spans_all, 0, rest) if self.Q.shape[1] >= x.size else rest

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


@pytree
class Whitening(Operator):
    """C⁻¹, for the lower Cholesky factor C of a covariance."""

    factor: Array
    in_shape: Shape = static()

    @property
    def out_shape(self) -> Shape:
        return self.in_shape

    @property
    def dtype(self) -> np.dtype:
        return self.factor.dtype

    def apply(self, x: Array) -> Array:
        return solve_triangular(self.factor, x.ravel(), lower=True).reshape(x.shape)


def whitening(sigma: Array, shape: Shape) -> Operator:
    """Σ^(-1/2), for one deviation, an array of them of this shape, or a covariance matrix."""
    if sigma.ndim == 0:
        return Scaled(1 / sigma, Identity(shape))
    if sigma.shape == shape:
        return Diagonal(1 / sigma)
    return Whitening(cholesky(sigma), shape)


def _whitened(A: Operator, weights: Operator) -> Operator:
    """The product, in a form that keeps A on its route."""
    if isinstance(A, Dense):
        return Dense(weights @ A.matrix)
    return Scaled(weights.scale, A) if isinstance(weights, Scaled) else Product(weights, A)


@pytree
class Model:
    """The part of a problem that does not depend on the data.

    Attributes:
        forward: A, as the user gave it.
        basis: a decomposition of (A, penalty), once one is made.
        live: some of this may be differentiated, so derivatives cannot take the basis as constant.
    """

    forward: Operator
    L: Operator | None
    sigma: Array | None
    unpenalized: Array | None
    basis: Basis | None
    dtype: Any = static()
    live: bool = static()
    max_dense: int = static()

    @property
    def weights(self) -> Operator | None:
        if self.sigma is None:
            return None
        return whitening(jnp.where(jnp.isfinite(self.sigma), self.sigma, 1), self.forward.out_shape)

    @property
    def A(self) -> Operator:
        """The whitened operator."""
        weights = self.weights
        return self.forward if weights is None else _whitened(self.forward, weights)

    @property
    def penalty(self) -> Operator | None:
        """L, after projecting out the unpenalized subspace. None is the identity."""
        if self.unpenalized is None:
            return self.L
        projector = Complement.of(self.unpenalized, self.forward.in_shape)
        return projector if self.L is None else Product(self.L, projector)

    @property
    def affordable(self) -> bool:
        """Whether there is a decomposition, or one may be made."""
        return self.basis is not None or needed_entries(self.A, self.penalty) <= self.max_dense

    def factorized(self, user: str) -> "Model":
        """This model with its basis. `user` is who needs it, for the refusal if it is too large."""
        if self.basis is not None:
            return self
        A, L = self.A, self.penalty
        require_affordable(needed_entries(A, L), A, self.max_dense, user)
        return replace(self, basis=factorize(A, L, self.dtype))

    def diagonalized(self, moving: bool) -> Basis:
        """The basis, with the derivatives of the operators if they are wanted and can exist."""
        assert self.basis is not None
        basis = lax.stop_gradient(self.basis)
        return basis.moving(self.A, self.penalty) if moving and self.live else basis

    def system(self, b: Array, x0: Array | None) -> "System":
        """The problem for the step x − x0.

        NaN is kept out of the products, where it would spoil the derivatives that a batch shares.
        """
        if x0 is not None:
            finite = jnp.isfinite(x0)
            b = b - self.forward.apply(jnp.where(finite, x0, 0))
            b = jnp.where(jnp.all(finite), b, jnp.nan)
        weights = self.weights
        if weights is not None:
            finite = jnp.isfinite(b)
            b = jnp.where(finite, weights.apply(jnp.where(finite, b, 0)), jnp.nan)
        return System(self, b, x0)


@pytree
class System:
    """min ‖A z − b‖² + λ² ‖penalty z‖², with the solution x = x0 + z."""

    model: Model
    b: Array
    x0: Array | None

    def restore(self, z: Array) -> Array:
        """x, from the step z."""
        z = z.reshape(self.model.forward.in_shape)
        return z if self.x0 is None else self.x0 + z

    def misfit(self, z: Array) -> Array:
        """b − A z."""
        return self.b - self.model.A.apply(z.reshape(self.model.forward.in_shape))

    def norms(self, z: Array) -> tuple[Array, Array]:
        """The residual norm and the penalty norm, from the operators themselves."""
        L = self.model.penalty
        return norm(self.misfit(z)), norm(z if L is None else L.apply(z.reshape(L.in_shape)))
