"""The leading modes of an operator, by randomized subspace iteration, and a measure of the rest.

U spans the leading part of (A Aᴴ)² Ω for a random Ω (Halko, Martinsson and Tropp 2011, §4.5).

The basis is exact for U Uᴴ A. With the dropped part E = A − U Uᴴ A, its solution x misses the
normal equations of A by Eᴴ b − Eᴴ E x, and a few random products with E estimate both terms.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._compat.lost_rule import ruled
from jaxreg._compat.settings import standard
from jaxreg._compat.sums import total
from jaxreg._core.autodiff import has_tangent, sparse_jvp
from jaxreg._core.lapack import qr, svd
from jaxreg._core.linalg import abs2, adjoint, all_finite, matmul, scatter, sqrt, tolerance
from jaxreg._core.pytree import pytree
from jaxreg._operators.base import Operator
from jaxreg._spectral.basis import GAP, Modes, finite_part
from jaxreg._spectral.dense import DenseBasis, column_norms, is_uneven
from jaxreg._spectral.svd_derivative import differentiable_svd

_PROBES = 16
"""They understate a norm threefold about once in a million times."""

_ALLOWED = 1e-3
"""The relative change of x above which the dropped modes matter."""


def _times(A: Operator, M: Array) -> Array:
    return jax.vmap(lambda v: A.apply(v.reshape(A.in_shape)).ravel(), 1, 1)(M)


def _adjoint_times(A: Operator, M: Array) -> Array:
    # As rows, so that a CPU need not read a large matrix transposed.
    rows = lax.optimization_barrier(M.T)
    return jax.vmap(lambda u: A.adjoint(u.reshape(A.out_shape)).ravel())(rows).T


def _orthogonal_part(Q: Array, M: Array) -> Array:
    """The part of M that is orthogonal to the orthonormal columns Q."""
    return M - matmul(Q, matmul(adjoint(Q), M))


@jax.custom_jvp
def _constant_one(A: Operator) -> Array:
    return jnp.float32(1)


@_constant_one.defjvp
def _refuse(*_: Any) -> Any:
    raise NotImplementedError(
        "A decomposition with a rank has only first derivatives in A and sigma. For a second, "
        "drop rank, or take finite differences of the first."
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _product_change(product: Callable[[Operator, Array], Array], A: Operator, M: Array) -> Array:
    """Zero, with the first derivative of product(A, M) in A. Only that derivative touches A."""
    zero = jnp.broadcast_to(0 * M.ravel()[0], jax.eval_shape(product, A, M).shape)
    return ruled(zero, (A, M))


@functools.partial(_product_change.defjvp, symbolic_zeros=True)
@standard
def _product_change_jvp(product: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (A, M), zero = primals, _product_change(product, *primals)
    if any(map(has_tangent, jax.tree.leaves(tangents[0]))):
        return zero, _constant_one(A) * sparse_jvp(lambda A: product(A, M), (A,), tangents[:1])
    moved = tangents[1].ravel()[0] if has_tangent(tangents[1]) else 0 * zero
    return zero, jnp.broadcast_to((_constant_one(A) - 1) * moved, zero.shape)


@pytree
class TruncatedBasis(DenseBasis):
    """The first k modes of the SVD. The other attributes are in units of the scale.

    Attributes:
        probes: E times random columns, so that ‖probesᴴ b‖ estimates ‖Eᴴ b‖.
        following_value: the singular value after the last that is kept.
        last_sketched: the smallest that the iteration followed, or 0 if it left out none.
        partial: modes above rounding error were dropped.
        A: the operator, while it may be differentiated.
    """

    probes: Array
    following_value: Array
    last_sketched: Array
    partial: Array
    A: Operator | None = None

    def differentiable(self, A: Operator, L: Operator | None) -> "TruncatedBasis":
        modes, U, V = self.modes, self.U, self.X * self.modes.scale
        M = U * modes.c + _product_change(_times, A, V) * (1 / modes.scale)
        identity = jnp.eye(modes.c.size, dtype=U.dtype)
        moved, c, N, turn = differentiable_svd(M, U, modes.c, identity, modes.floor)
        V += _orthogonal_part(V, _product_change(_adjoint_times, A, U) * (1 / modes.scale)) / c
        return replace(self, modes=modes.at(c), U=moved, X=matmul(V, turn) / modes.scale, N=N, A=A)

    def lifted(self, b: Array, beta: Array) -> Array:
        """Zero, with the derivative of Eᴴ b beside the kept modes, in the units of x.

        A change of A gives the dropped modes singular values, and so a share in x.
        """
        assert self.A is not None
        scale, rest = self.modes.scale, self.outside(b, beta)
        assert rest is not None
        seen = _product_change(_adjoint_times, self.A, rest[:, None] / scale)[:, 0] / scale
        V = self.X * scale
        return seen - matmul(matmul(seen, V.conj()), V.T)

    def matters(self, b: Array, gain: Array, length: Array) -> Array:
        """Whether the dropped modes could move an x of this length. `gain` is their f / γ²."""
        data, operator = (
            sqrt(total(abs2(matmul(b.ravel(), self.probes.conj())))),
            total(abs2(self.probes)),
        )
        return self.partial & (gain * (data + operator * length) > _ALLOWED * length)

    def unconverged(self, gamma: Array) -> Array:
        """Whether the vectors of modes down to γ are too inexact to cut off between."""
        return self.partial & (self.last_sketched**4 > _ALLOWED * gamma**4)


def _random(rows: int, columns: int, seed: int, dtype: DTypeLike) -> Array:
    """With a variance of 1."""
    index = lax.iota(jnp.uint32, rows * columns).reshape(rows, columns)
    return (3**0.5 * scatter(index, seed, jnp.finfo(dtype).dtype)).astype(dtype)


def truncated_basis(A: Operator, rank: int, dtype: DTypeLike, rows: Array | None) -> TruncatedBasis:
    """The constant basis of the first `rank` < min(m, n) modes, from five block products.

    `rows` is the number of independent rows that are not zero, or None for all.
    """
    A, (m, n) = lax.stop_gradient(A), A.shape
    width, floor = min(rank + 10 + rank // 10, m, n), tolerance(jnp.dtype(dtype), min(m, n))

    def orthonormal(M: Array) -> Array:
        return qr(finite_part(M))[0]

    Z = _adjoint_times(A, _random(m, width, 1, dtype))
    Y = _times(A, jnp.hstack([orthonormal(Z), _random(n, _PROBES, 2, dtype) / _PROBES**0.5]))
    Q = orthonormal(_times(A, orthonormal(_adjoint_times(A, orthonormal(Y[:, :width])))))
    B, finite = _adjoint_times(A, Q), all_finite((Z, Y))
    V, sigma, Wh = svd(jnp.where(finite, B, 0))
    U, V = matmul(Q, adjoint(Wh[:rank])), V[:, :rank]

    present = jnp.bool_(True) if rows is None else jnp.arange(rank + 1) < rows
    present = jnp.broadcast_to(present, (rank + 1,))
    uneven = is_uneven(V, column_norms(Z.T), present[:-1] & (sigma[:rank] <= floor * sigma[0]))
    modes = Modes.standard(sigma[:rank], floor, finite, present=present[:-1], uneven=uneven)
    probes, sigma = jnp.where(finite, Y[:, width:], 0) / modes.scale, sigma / modes.scale
    # If the spectrum fades into rounding error just here, the kept modes do not show it.
    fades = jnp.all(modes.resolved) & (modes.smallest < GAP * floor)
    return TruncatedBasis(
        modes,
        U,
        V / modes.scale,
        None,
        probes=_orthogonal_part(U, probes),
        following_value=sigma[rank],
        last_sketched=sigma[-1] * (width < min(m, n)),
        partial=present[-1] & ((sigma[rank] > floor) | fades),
    )
