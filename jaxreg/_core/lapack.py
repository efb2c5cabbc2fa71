"""JAX's dense factorizations, in a form that is safe under `vmap`. Use no others.

Reverse mode cannot pass through `one_by_one`, which is why the derivatives are stated here, and why
`svd`, `qr` and `eigh` are for constants only.
"""

# ruff: noqa: TID251

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax
from jax.typing import ArrayLike

from jaxreg._compat.platforms import factorized
from jaxreg._compat.sequential import one_by_one, over_batch, with_safe_rule
from jaxreg._compat.settings import standard
from jaxreg._compat.varying import alike
from jaxreg._core.linalg import adjoint, matmul

_BATCHED_ORDER = 32
"""Up to this order cuSOLVER's Jacobi methods take a whole batch in one kernel."""


def _by_jacobi(A: Array) -> bool:
    """Whether CUDA gets Jacobi's method, which is JAX's default there up to order 1,024.

    It stops at a tolerance of its own, and our floor for rounding error is that of a reduction to
    bidiagonal form. But CUDA reduces one matrix at a time, so a batch of small ones does get it.
    """
    small = all(isinstance(n, int) and n <= _BATCHED_ORDER for n in A.shape[-2:])
    return small and any(n != 1 for n in A.shape[:-2])


def _svd(A: Array, **options: Any) -> Any:
    def fn(A: Array, on_cuda: bool) -> Sequence[Array]:
        algorithms = lax.linalg.SvdAlgorithm
        chosen = algorithms.JACOBI if _by_jacobi(A) else algorithms.QR
        return jax.tree.leaves(lax.linalg.svd(A, algorithm=chosen if on_cuda else None, **options))

    return one_by_one(functools.partial(factorized, fn), A)


def svd(A: Array, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    """(U, σ, Vᴴ)."""
    return _svd(A, full_matrices=full_matrices)


def singular_values(A: Array) -> Array:
    """σ, falling."""
    return _svd(A, full_matrices=False, compute_uv=False)[0]


def qr(A: Array, mode: str = "reduced") -> tuple[Array, Array]:
    """(Q, R)."""
    Q, R = one_by_one(lambda A: tuple(jnp.linalg.qr(A, mode=mode)), A)
    return Q, R


def qr_triangle(A: Array) -> Array:
    """R alone."""
    return one_by_one(lambda A: jnp.linalg.qr(A, mode="r"), A)


def pivoted_qr(A: Array) -> tuple[Array, Array, Array]:
    """(Q, R, pivots), on a CPU only."""
    Q, R, pivots = one_by_one(lambda A: jax.scipy.linalg.qr(A, mode="economic", pivoting=True), A)
    return Q, R, pivots.astype(jnp.int32)


def eigh(A: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a Hermitian matrix, and its eigenvectors."""

    def fn(A: Array, on_cuda: bool) -> Sequence[Array]:
        methods = lax.linalg.EighImplementation
        chosen = methods.JACOBI if _by_jacobi(A) else methods.QR
        return lax.linalg.eigh(A, implementation=chosen if on_cuda else None)[::-1]

    values, vectors = one_by_one(functools.partial(factorized, fn), A)
    return values, vectors


def _substitute(T: Array, B: Array, lower: bool, transpose: bool) -> Array:
    """A batch that shares T becomes more columns of B."""
    again = functools.partial(_substitute, lower=lower, transpose=transpose)

    def fn(T: Array, B: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(T, B, trans=int(transpose), lower=lower)

    def rule(size: int, batched: list[bool], T: Array, B: Array) -> tuple[Array, bool]:
        if batched[0]:
            return over_batch(fn, again, batched, (T, B))
        columns = jnp.moveaxis(B, 0, 1)
        X = again(T, columns.reshape(len(T), -1))
        return jnp.moveaxis(X.reshape(columns.shape), 1, 0), True

    return with_safe_rule(fn, rule)(T, B)


def solve_triangular(T: Array, B: Array, lower: bool = False, transpose: bool = False) -> Array:
    """T⁻¹ B or T⁻ᵀ B, for a vector or a matrix B. The other triangle of T is ignored."""
    dtype = jnp.result_type(T, B)
    T, B = alike((T.astype(dtype), B.astype(dtype)))

    def multiply(X: Array) -> Array:
        triangle = jnp.tril(T) if lower else jnp.triu(T)
        return matmul(triangle.T if transpose else triangle, X)

    return lax.custom_linear_solve(
        multiply,
        B,
        lambda _, B: _substitute(T, B, lower, transpose),
        lambda _, B: _substitute(T, B, lower, not transpose),
    )


def invert_triangular(T: Array, lower: bool = False) -> Array:
    """T⁻¹."""
    return solve_triangular(T, jnp.eye(len(T), dtype=T.dtype), lower)


def cholesky_solve(C: Array, B: Array) -> Array:
    """(C Cᴴ)⁻¹ B, for a lower factor C."""
    half = solve_triangular(C, B, lower=True)
    return solve_triangular(C.conj(), half, lower=True, transpose=True)


def cholesky_of_lower(A: Array) -> Array:
    """The lower factor of a constant Hermitian matrix, of which only that triangle is read."""
    return one_by_one(lambda A: lax.linalg.cholesky(A, symmetrize_input=False), A)


@jax.custom_jvp
def cholesky(A: Array) -> Array:
    """The lower factor of the Hermitian part of A, or NaN if that is not positive definite."""
    return cholesky_of_lower((A + adjoint(A)) / 2)


@cholesky.defjvp
@standard
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    C, change = cholesky(*primals), (tangents[0] + adjoint(tangents[0])) / 2
    S = solve_triangular(C, adjoint(solve_triangular(C, change, lower=True)), lower=True)
    return C, matmul(C, jnp.tril(S) - jnp.diag(jnp.diagonal(S)) / 2)


@jax.custom_jvp
def invert(A: Array) -> Array:
    """A⁻¹."""
    return one_by_one(jnp.linalg.inv, A)


@invert.defjvp
@standard
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    X = invert(*primals)
    return X, -matmul(X, matmul(tangents[0], X))


@jax.custom_jvp
def pinv(A: Array, rtol: ArrayLike) -> Array:
    """A⁺, without the singular values below rtol σ₁. Differentiable at constant rank."""
    U, sigma, Vh = svd(A)
    kept = sigma > rtol * sigma[:1]
    return matmul(
        adjoint(Vh), adjoint(U) / jnp.where(kept, sigma, jnp.inf).astype(A.dtype)[:, None]
    )


@pinv.defjvp
@standard
def _pinv_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Golub and Pereyra (1973), with no square matrix of the larger dimension."""
    A, change, X = primals[0], tangents[0], pinv(*primals)
    wide = A.shape[0] < A.shape[1]
    A, change, P = (adjoint(M) if wide else M for M in (A, change, X))
    left = matmul(matmul(P, adjoint(P)), adjoint(change))
    right = matmul(adjoint(change), adjoint(P))
    square = right - matmul(matmul(P, A), right) - matmul(P, change) - matmul(left, A)
    slope = left + matmul(square, P)
    return X, adjoint(slope) if wide else slope
