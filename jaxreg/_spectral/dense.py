"""The bases of a dense matrix: its SVD, or its generalized SVD with a penalty."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.lapack import svd
from jaxreg._core.linalg import abs2, adjoint, all_finite, divide, matmul, norm, sqrt
from jaxreg._core.pytree import pytree
from jaxreg._operators.base import Operator
from jaxreg._spectral.basis import Basis, Modes, resolution, tolerance
from jaxreg._spectral.gsvd import pencil
from jaxreg._spectral.moving_svd import moving_svd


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

    def moving(self, A: Operator, L: Operator | None) -> "DenseBasis":
        modes = self.modes
        M = _finite_part(A.to_dense(self.U.dtype)) * (1 / modes.scale)
        U, c, N, V = moving_svd(M, self.U, modes.c, self.X * modes.scale, modes.floor)
        return DenseBasis(modes.at(c), U, V * (1 / modes.scale), N)


@pytree
class GeneralBasis(DenseBasis):
    """The GSVD, scaled so that [A; scale L] [X, rest] has orthonormal columns.

    `rest` holds the n − k directions that a wide A cannot see. Only derivatives use them.
    """

    rest: Array

    def lengths(self) -> Array:
        sines = sqrt(jnp.where(self.modes.free, 0, self.modes.s2))
        return divide(jax.vmap(norm, 1)(self.X), sines)

    def moving(self, A: Operator, L: Operator | None) -> "GeneralBasis":
        assert L is not None
        modes, dtype = self.modes, self.U.dtype
        X = jnp.hstack([self.X, self.rest])
        (n, k), m = self.X.shape, self.U.shape[0]
        identity = jnp.eye(n, dtype=dtype)

        # G = [A; scale L] X moves by `change`, and Z makes its columns orthonormal again, to second
        # order. Its upper block then has the cosines as its singular values.
        parts = [
            matmul(_finite_part(A.to_dense(dtype)), X),
            matmul(_finite_part(L.to_dense(dtype)), X * modes.scale),
        ]
        change = jnp.vstack([part - lax.stop_gradient(part) for part in parts])
        top = jnp.pad(self.U * modes.c, ((0, 0), (0, n - k)))
        G = jnp.vstack(
            [
                top,
                lax.stop_gradient(parts[1])
                * jnp.pad(~modes.free, (0, n - k), constant_values=True),
            ]
        )
        T = matmul(adjoint(G), change)
        beside = change - matmul(G, T)
        Z = identity - T + matmul(T, T) - matmul(adjoint(beside), beside) / 2

        M = matmul(top + change[:m], Z)
        U, c, N, V = moving_svd(M, self.U, modes.c, identity[:, :k], modes.floor)
        return replace(self, modes=modes.at(c), U=U, X=matmul(X, matmul(Z, V)), N=N)


def _finite_part(M: Array) -> Array:
    """LAPACK may not return on NaN. The modes record that there was one."""
    return jnp.where(jnp.isfinite(M), M, 0)


def svd_basis(A: Array) -> DenseBasis:
    """The constant basis of A."""
    U, sigma, Vh = svd(_finite_part(A))
    modes = Modes.standard(sigma, tolerance(A.dtype, min(A.shape)), all_finite(A))
    return DenseBasis(modes, U, adjoint(Vh) / modes.scale, None)


def gsvd_basis(A: Array, L: Array, null: float = 0) -> GeneralBasis:
    """The constant basis of the pair (A, L). Modes whose sine is below `null` count as free."""
    pair = pencil(_finite_part(A), _finite_part(L))
    X, c, s = matmul(pair.inverse, pair.W), pair.c, pair.s
    n, k = X.shape[0], pair.U.shape[1]

    limit = tolerance(A.dtype, n)
    error = limit * jnp.linalg.norm(X, axis=0)  # of c and of s
    rank = jnp.sum(pair.alive, dtype=jnp.int32)
    free = (c > s) & ((s <= jnp.maximum(error, null)) | (jnp.arange(n) < rank - L.shape[0]))
    c, s = jnp.where(free, 1, c), jnp.where(free, 0, s)
    top, floor, resolved = resolution(divide(c, s)[:k], divide(error, s)[:k], free[:k], limit)

    length = jnp.hypot(c, top * s)
    X = X / (pair.a * length)
    modes = Modes(
        c=(c / length)[:k],
        s2=((top * s / length) ** 2)[:k],
        free=free[:k],
        resolved=resolved,
        scale=top * (pair.a / pair.l),
        floor=floor,
        deficiency=n - rank,
        finite=all_finite((A, L)),
        tied=True,
    )
    return GeneralBasis(modes.cleaned(), pair.U, X[:, :k], None, X[:, k:])
