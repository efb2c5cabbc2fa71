"""Weights W with WᴴW = Σ⁻¹, for each way to describe noise of covariance Σ.

W b has white noise, so ‖W (A x − b)‖² is χ². A full covariance Σ = C Cᴴ has W = C⁻¹.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.autodiff import change
from jaxreg._core.lapack import cholesky, cholesky_of_lower, cholesky_solve, eigh, solve_triangular
from jaxreg._core.linalg import adjoint, divide, matmul, norm, voided
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.kinds import Diagonal, Identity, Product, Scaled
from jaxreg._operators.matrices import Square


class Whitening(NamedTuple):
    """Weights W with WᴴW = Σ⁺, which are zero on the data that are not seen.

    Attributes:
        nullity: the dimension of the null space of a covariance.
        limited: its eigenvalues fade into rounding error, so the smallest weights are uncertain.
    """

    weights: Operator
    nullity: Array | int = 0
    limited: Array | bool = False


@pytree
class _InverseFactor(Square):
    """C⁻¹ (I − N Nᴴ), for a lower Cholesky factor C and a null space N, if there may be one."""

    factor: Array
    null: Array | None
    in_shape: Shape = static()

    @property
    def dtype(self) -> np.dtype:
        return self.factor.dtype

    def apply(self, x: Array) -> Array:
        y = x.ravel()
        if self.null is not None:
            y -= matmul(self.null, matmul(y, self.null.conj()))
        return solve_triangular(self.factor, y, lower=True).reshape(x.shape)


def correlation(sigma: Any, precision: float, xp: ModuleType = jnp) -> tuple[Any, Any, Any]:
    """A covariance as deviations and correlations, and the rounding error of their eigenvalues."""
    variances = xp.abs(xp.diagonal(sigma))
    deviations = xp.sqrt(xp.where(variances > 0, variances, 1))
    C = sigma / deviations / deviations[:, None]
    return deviations, C, 4 * precision * xp.maximum(xp.abs(C).sum(1).max(), len(C) ** 0.5)


def _of_singular(sigma: Array, deviations: Array, C: Array, rounding: Array) -> tuple[Array, ...]:
    """Filling in the null space gives a generalized inverse, and projecting it out gives Σ⁺."""
    values, Q = eigh(jnp.nan_to_num(C))
    null, identity = values <= rounding, jnp.eye(len(C), dtype=C.dtype)
    fades = jnp.any(null) & (jnp.min(jnp.where(null, jnp.inf, values)) < 30 * rounding)
    filled = Q * null * deviations[:, None] * jnp.where(fades, 2 * rounding, 1) ** 0.5
    factor = cholesky(sigma + matmul(filled, adjoint(filled)))

    null &= ~fades
    N = Q * null / deviations[:, None]
    N *= divide(1, jnp.linalg.norm(N / norm(1 / deviations), axis=0) * norm(1 / deviations))
    for _ in range(2):  # each pass gives the null space one more order of its derivative in Σ
        N -= cholesky_solve(lax.stop_gradient(factor), change(matmul(sigma, N)))
    gram = cholesky(matmul(adjoint(N), N) + identity * ~null)
    N = adjoint(solve_triangular(gram, adjoint(N), lower=True))
    factor = voided(factor, (values[0] >= -rounding) & ~jnp.all(null))
    return factor, N, jnp.sum(null, dtype=jnp.int32), fades


def _of_covariance(sigma: Array, shape: Shape, precision: float | None) -> Whitening:
    if precision is None:
        return Whitening(_InverseFactor(cholesky(sigma), None, shape))
    deviations, C, rounding = correlation(lax.stop_gradient(sigma), precision)
    regular = jnp.isfinite(cholesky_of_lower(C - rounding * jnp.eye(len(C), dtype=C.dtype))[-1, -1])
    factor, null, nullity, fades = loops.cond(
        regular,
        lambda: (cholesky(sigma), jnp.zeros_like(sigma), jnp.int32(0), jnp.bool_(False)),
        lambda: _of_singular(sigma, deviations, C, rounding),
    )
    return Whitening(_InverseFactor(factor, null, shape), nullity, fades)


def whitening(sigma: Any, seen: Array | None, shape: Shape, precision: float | None) -> Whitening:
    """For no `sigma`, one deviation, an array of them, a covariance, or the weights themselves.

    `precision` is the eps of a covariance as it was given, or None if it is known to be regular.
    """
    if isinstance(sigma, Operator):
        whole = Whitening(sigma)
    elif sigma is not None and sigma.ndim and sigma.shape != shape:
        if seen is not None:
            both = seen.ravel() & seen.ravel()[:, None]
            sigma = jnp.where(both, sigma, jnp.eye(len(sigma), dtype=sigma.dtype))
        whole = _of_covariance(sigma, shape, precision)
    elif seen is None and sigma.ndim == 0:
        return Whitening(Scaled(1 / sigma, Identity(shape)))
    else:
        seen = jnp.ones(shape, bool) if seen is None else seen
        weights = np.float32(1) if sigma is None else 1 / jnp.where(seen, sigma, 1)
        return Whitening(Diagonal(jnp.where(seen, weights, 0)))
    if seen is None:
        return whole
    keep = Diagonal(seen.astype(np.float32))
    return whole._replace(weights=Product(keep, Product(whole.weights, keep)))
