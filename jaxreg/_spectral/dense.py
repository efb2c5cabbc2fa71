"""The bases of a dense matrix: its SVD, or its generalized SVD with a penalty."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import change
from jaxreg._core.lapack import svd
from jaxreg._core.linalg import (
    abs2,
    adjoint,
    all_finite,
    divide,
    eps,
    magnitude,
    matmul,
    norm,
    tolerance,
)
from jaxreg._core.pytree import pytree
from jaxreg._operators.base import Operator
from jaxreg._spectral.basis import GAP, Basis, Modes, finite_part, resolution
from jaxreg._spectral.gsvd import pencil
from jaxreg._spectral.svd_derivative import differentiable_svd


@pytree
class DenseBasis(Basis):
    """The thin SVD: U is (m, k) and X = V / scale is (n, k), with k = min(m, n)."""

    modes: Modes
    U: Array
    X: Array
    N: Array | None

    def analyze(self, b: Array) -> Array:
        return matmul(b.ravel(), self.U.conj())

    def outside(self, b: Array, beta: Array) -> Array | None:
        m, k = self.U.shape
        return b.ravel() - matmul(beta, self.U.T) if m > k else None

    def synthesize(self, coefficients: Array) -> Array:
        return matmul(coefficients, self.X.T)

    def couple(self, v: Array) -> Array | None:
        return None if self.N is None else matmul(v, self.N.T)

    def coupling_squares(self) -> Array | None:
        return None if self.N is None else jnp.sum(abs2(self.N), axis=0)

    def differentiable(self, A: Operator, L: Operator | None) -> "DenseBasis":
        modes = self.modes
        M = finite_part(A.to_dense(self.U.dtype)) * (1 / modes.scale)
        U, c, N, V = differentiable_svd(M, self.U, modes.c, self.X * modes.scale, modes.floor)
        return DenseBasis(modes.at(c), U, V * (1 / modes.scale), N)


@pytree
class GeneralBasis(DenseBasis):
    """The GSVD, scaled so that [A; scale L] [X, rest] has orthonormal columns.

    `rest` holds the n − k directions that a wide A cannot see. Only derivatives use them.
    """

    rest: Array

    def lengths(self) -> Array:
        return divide(jax.vmap(norm, 1)(self.X), self.modes.sines)

    def differentiable(self, A: Operator, L: Operator | None) -> "GeneralBasis":
        assert L is not None
        modes, dtype = self.modes, self.U.dtype
        X = jnp.hstack([self.X, self.rest])
        (n, k), m = self.X.shape, self.U.shape[0]
        identity = jnp.eye(n, dtype=dtype)

        # G = [A; scale L] X moves by dG, and Z makes its columns orthonormal again, to second
        # order. Its upper block then has the cosines as its singular values.
        AX = matmul(finite_part(A.to_dense(dtype)), X)
        LX = matmul(finite_part(L.to_dense(dtype)), X * modes.scale)
        dG = jnp.vstack([change(AX), change(LX)])
        top = jnp.pad(self.U * modes.c, ((0, 0), (0, n - k)))
        penalized = jnp.pad(~modes.free, (0, n - k), constant_values=True)
        G = jnp.vstack([top, lax.stop_gradient(LX) * penalized])
        T = matmul(adjoint(G), dG)
        outside = dG - matmul(G, T)
        Z = identity - T + matmul(T, T) - matmul(adjoint(outside), outside) / 2

        M = matmul(top + dG[:m], Z)
        U, c, N, V = differentiable_svd(M, self.U, modes.c, identity[:, :k], modes.floor)
        return replace(self, modes=modes.at(c), U=U, X=matmul(X, matmul(Z, V)), N=N)


def column_norms(M: Array) -> Array:
    """In units of the largest entry. A column of zeros has no size of its own, and gets 1."""
    norms = jnp.sqrt(jnp.sum(abs2(M * (1 / magnitude(M))), axis=0))
    return jnp.where(jnp.any(M != 0, axis=0), jnp.maximum(norms, eps(M.dtype) ** 2), 1)


def present_modes(A: Array, spare: Array | None) -> Array | bool:
    """`Modes.present`, for modes in falling order. `spare` is as for `svd_basis`."""
    if spare is None:
        return True
    return jnp.arange(min(A.shape)) < jnp.sum(jnp.any(A != 0, axis=1)) - spare


def is_uneven(X: Array, columns: Array, unresolved: Array) -> Array:
    """`Modes.uneven`. Rounding error in A xᵢ is relative to the columns that xᵢ lies on."""
    own, most = matmul(columns**2, abs2(X)), jnp.max(columns) ** 2 * jnp.sum(abs2(X), axis=0)
    return jnp.any(unresolved & (GAP**2 * own < most))


def svd_basis(A: Array, spare: Array | None = None, given: bool = False) -> DenseBasis:
    """The constant basis of A.

    Args:
        spare: if given, rows of zeros are no part of A, and this many others depend on the rest.
        given: A is the user's own, so that each column is accurate relative to its own size.
    """
    finite, A, floor = all_finite(A), finite_part(A), tolerance(A.dtype, min(A.shape))
    U, sigma, Vh = svd(A)
    present = present_modes(A, spare)
    uneven = given and is_uneven(Vh.T, column_norms(A), present & (sigma <= floor * sigma[0]))
    modes = Modes.standard(sigma, floor, finite, present=present, uneven=uneven)
    return DenseBasis(modes, U, adjoint(Vh) / modes.scale, None)


def gsvd_basis(
    A: Array,
    L: Array,
    spare: Array | None = None,
    given: bool = False,
    null: float = 0,
    infinite: Array | float = jnp.inf,
    equilibrate: bool = False,
) -> GeneralBasis:
    """The constant basis of the pair (A, L).

    Args:
        spare, given: as for `svd_basis`.
        null: modes whose sine is below this count as free.
        infinite: and so do those whose γ is above this.
        equilibrate: resolve the small columns of A rather than its large ones, and keep all modes.
    """
    finite, A, L = all_finite((A, L)), finite_part(A), finite_part(L)
    columns, present = column_norms(A), present_modes(A, spare)
    pair = pencil(A, L, jnp.min(columns) / jnp.max(columns) if equilibrate else None)
    X, c, s = matmul(pair.inverse, pair.W), pair.c, pair.s
    n, k = X.shape[0], pair.U.shape[1]

    # A mode is free if its sine is rounding error, or if L has too few rows to penalize it.
    limit = tolerance(A.dtype, n)
    error = limit * jnp.linalg.norm(X, axis=0)  # of c and of s
    rank = jnp.sum(pair.alive, dtype=jnp.int32)
    surely_free = jnp.arange(n) < rank - L.shape[0]
    doubtful = (c > s) & (s <= 5 * error) & ~surely_free
    free = (c > s) & ((s <= jnp.maximum(error, null)) | surely_free)
    free |= (s < c * (pair.a / pair.l / infinite)) & (jnp.arange(n) < k)
    c, s = jnp.where(free, 1, c), jnp.where(free, 0, s)
    gamma, excluded = divide(c, s)[:k], free[:k] | jnp.logical_not(present)
    top, floor, resolved = resolution(gamma, divide(error, s)[:k], excluded, limit)

    uneven = is_uneven(X[:, :k], columns, ~resolved & ~excluded)
    uneven |= (rank < n) & (GAP * jnp.min(columns) < jnp.max(columns))
    # Undo the balancing, with γ in units of the largest and c² + s² = 1 again.
    length = jnp.hypot(c, top * s)
    X = X / (pair.a * length * pair.columns[:, None])
    modes = Modes(
        c=(c / length)[:k],
        s2=((top * s / length) ** 2)[:k],
        free=free[:k],
        resolved=resolved,
        scale=top * (pair.a / pair.l),
        floor=floor,
        deficiency=n - rank,
        finite=finite,
        present=present,
        # Scaling was the last resort: a mode that it has not resolved may be in the data even so.
        uneven=(rank < n) | jnp.any(~resolved & ~excluded) if equilibrate else given and uneven,
        ceiling=jnp.min(jnp.where(doubtful, 0.1 / (top * jnp.where(doubtful, error, 1)), jnp.inf)),
        tied=True,
    )
    return GeneralBasis(modes.cleaned(), pair.U, X[:, :k], None, X[:, k:])
