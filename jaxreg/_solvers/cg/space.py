"""The span of the solutions at several λ, in which a problem is small and dense.

    span { (AᴴA + λⱼ² LᴴL)⁻¹ Aᴴb :  j = 1, …, k }

It is a rational Krylov space (Ruhe 1984): projecting on it interpolates the solution between those
λ, and gives the sums of a spectrum to twice as many digits. L shapes it as much as A does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.settings import traced_once
from jaxreg._core.autodiff import change
from jaxreg._core.linalg import abs2, adjoint, divide, eps, matmul, norm
from jaxreg._linalg.krylov_basis import combine, row, zeros
from jaxreg._solvers.base import Budget
from jaxreg._solvers.cg.normal import Normal
from jaxreg._solvers.cg.solver import Calibration, minimizer
from jaxreg._spectral.basis import Basis
from jaxreg._spectral.dense import DenseBasis, gsvd_basis, svd_basis


def _split(Q: Array, count: Array, w: Array, passes: int) -> tuple[Array, Array]:
    """The coefficients of w in Q, and the rest of it. Only the first `count` vectors are read."""

    def subtract(trip: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        (coefficients, w), at = last, trip % count
        q = row(Q, at)  # one at a time, since XLA would copy a block of them for a matrix product
        part = jnp.sum(q.conj() * w)
        return coefficients.at[at].add(part), w - part * q

    return loops.fori_loop(jnp.int32(0), passes * count, subtract, (jnp.zeros(len(Q), w.dtype), w))


@traced_once
def _appended(Q: Array, index: Array, w: Array) -> tuple[Array, Array]:
    """Q with the direction of w beside it at `index`, and the coefficients of w in that."""
    # Gram–Schmidt twice, since once loses orthogonality where w nearly lies in the span.
    coefficients, rest = _split(Q, index + 1, w, passes=2)
    length = jnp.where(norm(rest) > 4 * eps(w.dtype) * norm(w), norm(rest), 0)
    Q = lax.dynamic_update_index_in_dim(Q, rest * divide(1, length), index, 0)
    return Q, coefficients.at[index].set(length)


class Space(NamedTuple):
    """Orthonormal V, U and W along their first axes, with A V = U B and L V = W R.

    All is in the units of `Normal`. A slot that added nothing holds zeros.

    Attributes:
        C: row j holds the coefficients in V of the j-th solution.
        data: Uᴴb, and then the norm of the rest of b.
    """

    V: Array
    U: Array
    W: Array | None
    B: Array
    R: Array
    C: Array
    data: Array

    @classmethod
    def empty(cls, normal: Normal, b: Array, capacity: int) -> "Space":
        x = jnp.zeros(normal.shape, b.dtype)
        W = None if normal.L is None else zeros(capacity, normal.penalized(x))
        B, data = jnp.zeros((capacity, capacity), b.dtype), jnp.zeros(capacity + 1, b.dtype)
        return cls(zeros(capacity, x), zeros(capacity, b), W, B, B, B, data)

    def basis(self, normal: Normal, highest: Array) -> DenseBasis:
        """That of the small problem, in the user's units. A γ above p = `highest` is infinite."""
        B, (a, l, _) = jnp.pad(self.B, ((0, 1), (0, 0))), normal.factors
        if self.W is None:
            return svd_basis(B * a)
        unused = jnp.diag(jnp.diagonal(self.C) == 0) * jnp.max(
            jnp.abs(self.R), initial=eps(a.dtype)
        )
        return gsvd_basis(B * a, (self.R + unused) * l, infinite=highest * normal.unit)

    def best(
        self, normal: Normal, basis: Basis, b: Array, budget: Budget
    ) -> tuple[Array, Array, Array]:
        """The coefficients of the best solution at normal.p, its residual in the normal equations,
        and the energy against which a solve for the rest should measure its error."""
        modes = basis.modes
        weight = (normal.p * normal.unit / modes.scale) ** 2 * modes.s2
        y = basis.synthesize(divide(modes.c, modes.c**2 + weight) * basis.analyze(self.data))
        y *= normal.factors.a
        residual, misfit, rough = normal.residual(combine(self.V, y), b)
        # A rule weighs the residual against the penalty, and so needs the digits of the smaller.
        floor = (16 * eps(b.dtype) / budget.tolerance) ** 2 * jnp.sum(abs2(b))
        return y, residual, jnp.minimum(misfit, normal.p**2 * rough) + floor

    def extended(self, normal: Normal, b: Array, index: Array, y: Array, rest: Array) -> "Space":
        """With the solution V y + rest."""
        V, coefficients = _appended(self.V, index, rest)
        v = lax.dynamic_index_in_dim(V, index, keepdims=False)
        U, column = _appended(self.U, index, normal.fit(v))
        W, R = self.W, self.R
        if W is not None:
            W, penalized = _appended(W, index, normal.penalized(v))
            R = R.at[:, index].set(penalized)
        beta, outside = _split(U, index + 1, b, passes=1)
        data = jnp.append(beta, norm(outside))
        C = self.C.at[index].set(y.at[index].set(0) + coefficients)
        return Space(V, U, W, self.B.at[:, index].set(column), R, C, data)

    def with_derivative(
        self, normal: Normal, b: Array, weights: Array, known: Calibration, budget: Budget
    ) -> Array:
        """V with its derivative. The j-th solution, for p = weights[j], has that of a minimizer."""

        def step(V: Array, j: Array) -> tuple[Array, None]:
            length, base = self.C[j, j], combine(V, self.C[j] * (jnp.arange(len(V)) < j))
            moved = minimizer(
                length * self.V[j], base, normal.at(weights[j]), b, known, budget, loose=True
            )
            return lax.dynamic_update_index_in_dim(V, moved * divide(1, length), j, 0), None

        V = loops.scan(step, self.V, jnp.arange(len(self.V)))[0]
        if self.W is not None:
            return V
        # With no L, the penalty is that of the coefficients only while V stays orthonormal.
        flat = V.reshape(len(V), -1)
        T = change(matmul(flat, adjoint(flat)))
        return V + matmul(3 / 8 * matmul(T, T) - T / 2, flat).reshape(V.shape)
