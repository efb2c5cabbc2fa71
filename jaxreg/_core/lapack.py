"""JAX's dense factorizations, in a form that is safe under `vmap`. Use no others.

Up to jaxlib 0.11.0, a CPU thread that is given a batch of matrices shares them out to its own
pool, and waits. With as many such calls at once as there are cores, the program hangs for good. So
on those versions a batch becomes a loop. Reverse mode cannot pass through that switch, which is why
the derivatives are stated here, and why `svd`, `qr` and `eigh` are for constants only.
"""

# ruff: noqa: TID251

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxreg._compat.jaxprs import alike
from jaxreg._compat.platforms import factorized
from jaxreg._compat.settings import standard
from jaxreg._core.linalg import adjoint, matmul

Result = TypeVar("Result")

BATCHES_CAN_HANG = jax.__version_info__ < (0, 11, 1)


def _over_batch(fn: Callable[..., Any], again: Callable[..., Any], batched: Any, args: Any) -> Any:
    """vmap(fn) on an accelerator, and a loop over `again` on a CPU, as a batching rule's result."""
    leaves, structure = jax.tree.flatten(args)
    flags = jax.tree.leaves(batched)

    def on_rows(fn: Callable[..., Any], rows: list[Array | None]) -> Any:
        pairs = zip(leaves, rows, strict=True)
        return fn(*jax.tree.unflatten(structure, [v if row is None else row for v, row in pairs]))

    rows = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
    result = lax.platform_dependent(
        cpu=lambda: lax.map(functools.partial(on_rows, again), rows),
        default=lambda: jax.vmap(functools.partial(on_rows, fn))(rows),
    )
    return result, jax.tree.map(lambda _: True, result)


def in_turn(fn: Callable[..., Result], *args: Any) -> Result:
    """fn(*args) for constants, where `vmap` on a CPU runs the problems one after another.

    In lockstep, every problem would take as many steps as the slowest, and both sides of each
    branch. A CPU factorizes a batch of matrices one by one anyway; an accelerator does not.
    """
    fn = standard(jax.jit(fn))  # the rule for `vmap` may run after `solve` has returned
    looped = custom_vmap(fn)
    looped.def_vmap(lambda size, batched, *args: _over_batch(fn, looped, batched, args))
    return looped(*args)


def _with_rule(fn: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    if not BATCHES_CAN_HANG:
        return fn
    safe = custom_vmap(fn)
    safe.def_vmap(standard(rule))
    return safe


def _singly(fn: Callable[..., Any], *args: Array) -> Any:
    """fn(*args), which a CPU runs for one matrix at a time."""
    again = functools.partial(_singly, fn)
    return _with_rule(fn, lambda size, batched, *args: _over_batch(fn, again, batched, args))(*args)


def _svd(A: Array, **options: Any) -> Any:
    """Our floor for rounding error is that of a reduction to bidiagonal form. CUDA's default up to
    order 1,024 is Jacobi's method, which stops at a tolerance of its own."""

    def fn(A: Array, on_cuda: bool) -> Any:
        algorithm = lax.linalg.SvdAlgorithm.QR if on_cuda else None
        return jax.tree.leaves(lax.linalg.svd(A, algorithm=algorithm, **options))

    return _singly(functools.partial(factorized, fn), A)


def svd(A: Array, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    """(U, σ, Vᴴ)."""
    return _svd(A, full_matrices=full_matrices)


def singular_values(A: Array) -> Array:
    """σ, falling."""
    return _svd(A, full_matrices=False, compute_uv=False)[0]


def qr(A: Array, mode: str = "reduced") -> tuple[Array, Array]:
    """(Q, R)."""
    return _singly(lambda A: tuple(jnp.linalg.qr(A, mode=mode)), A)


def qr_triangle(A: Array) -> Array:
    """R alone."""
    return _singly(lambda A: jnp.linalg.qr(A, mode="r"), A)


def pivoted_qr(A: Array) -> tuple[Array, Array, Array]:
    """(Q, R, pivots), on a CPU only."""
    Q, R, pivots = _singly(lambda A: jax.scipy.linalg.qr(A, mode="economic", pivoting=True), A)
    return Q, R, pivots.astype(jnp.int32)


def eigh(A: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a Hermitian matrix, and its eigenvectors."""

    def fn(A: Array, on_cuda: bool) -> Any:  # not Jacobi's method, as for the SVD
        implementation = lax.linalg.EighImplementation.QR if on_cuda else None
        return lax.linalg.eigh(A, implementation=implementation)[::-1]

    return _singly(functools.partial(factorized, fn), A)


def _substitute(T: Array, B: Array, lower: bool, transpose: bool) -> Array:
    """A batch that shares T becomes more columns of B."""
    again = functools.partial(_substitute, lower=lower, transpose=transpose)

    def fn(T: Array, B: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(T, B, trans=int(transpose), lower=lower)

    def rule(size: int, batched: list[bool], T: Array, B: Array) -> Any:
        if batched[0]:
            return _over_batch(fn, again, batched, (T, B))
        columns = jnp.moveaxis(B, 0, 1)
        X = again(T, columns.reshape(len(T), -1))
        return jnp.moveaxis(X.reshape(columns.shape), 1, 0), True

    return _with_rule(fn, rule)(T, B)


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
    return _singly(lambda A: lax.linalg.cholesky(A, symmetrize_input=False), A)


@jax.custom_jvp
def cholesky(A: Array) -> Array:
    """The lower factor of the Hermitian part of A, or NaN if that is not positive definite."""
    return cholesky_of_lower((A + adjoint(A)) / 2)


@cholesky.defjvp
@standard
def _cholesky_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    C, change = cholesky(*primals), (tangents[0] + adjoint(tangents[0])) / 2
    S = solve_triangular(C, adjoint(solve_triangular(C, change, lower=True)), lower=True)
    return C, matmul(C, jnp.tril(S) - jnp.diag(jnp.diagonal(S)) / 2)


@jax.custom_jvp
def invert(A: Array) -> Array:
    """A⁻¹."""
    return _singly(jnp.linalg.inv, A)


@invert.defjvp
@standard
def _invert_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    X = invert(*primals)
    return X, -matmul(X, matmul(tangents[0], X))


@jax.custom_jvp
def pinv(A: Array, rtol: Any) -> Array:
    """A⁺, without the singular values below rtol σ₁. Differentiable at constant rank."""
    U, sigma, Vh = svd(A)
    kept = sigma > rtol * sigma[:1]
    return matmul(
        adjoint(Vh), adjoint(U) / jnp.where(kept, sigma, jnp.inf).astype(A.dtype)[:, None]
    )


@pinv.defjvp
@standard
def _pinv_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Golub and Pereyra (1973), with no square matrix of the larger dimension."""
    A, change, X = primals[0], tangents[0], pinv(*primals)
    wide = A.shape[0] < A.shape[1]
    A, change, P = (adjoint(M) if wide else M for M in (A, change, X))
    left = matmul(matmul(P, adjoint(P)), adjoint(change))
    right = matmul(adjoint(change), adjoint(P))
    square = right - matmul(matmul(P, A), right) - matmul(P, change) - matmul(left, A)
    slope = left + matmul(square, P)
    return X, adjoint(slope) if wide else slope
