"""Least squares for the stacked matrix [B; λ L], by an inverse triangular factor and refinement.

With the condition number κ, a step of refinement shrinks the error by eps κ² if the factor is
Cholesky's, and by eps κ if it comes from QR. Within the limits here, the result is as accurate as
that of an SVD.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.batches import anywhere
from jaxreg._compat.blocks import in_blocks
from jaxreg._compat.jaxprs import alike
from jaxreg._core.lapack import cholesky_of_lower, invert, invert_triangular, qr_triangle
from jaxreg._core.linalg import abs2, adjoint, eps, matmul, tolerance, total
from jaxreg._spectral.basis import GAP

_IN_CACHE = 2**18
"""Entries of the matrices that are factorized at once."""

_PASSES = 3
"""The first solve, and two steps of refinement."""


def times_adjoint(M: Array, v: Array) -> Array:
    """Mᴴ v."""
    return matmul(v.conj(), M).conj()


class Stack(NamedTuple):
    """[B; λ L], where None is the identity."""

    B: Array
    L: Array | None
    lam: Array

    def apply(self, z: Array) -> tuple[Array, Array]:
        """B z and L z."""
        return matmul(self.B, z), z if self.L is None else matmul(self.L, z)

    def back(self, top: Array, bottom: Array) -> Array:
        """Bᴴ top + λ² Lᴴ bottom."""
        bottom = bottom if self.L is None else times_adjoint(self.L, bottom)
        return times_adjoint(self.B, top) + self.lam**2 * bottom

    @property
    def lower(self) -> Array:
        """λ L."""
        return self.lam * (
            jnp.eye(self.B.shape[1], dtype=self.B.dtype) if self.L is None else self.L
        )


class Factor(NamedTuple):
    """T, for which Tᴴ T is nearly the inverse of Bᴴ B + λ² Lᴴ L.

    Attributes:
        accurate: refinement converges, and the SVD would have nothing to report.
    """

    T: Array
    accurate: Array


class Fit(NamedTuple):
    """z, with data − B z and L z."""

    z: Array
    residual: Array
    rough: Array


def _gram(M: Array) -> Array:
    # XLA would fold the transposition into the product, which a CPU then runs at half the speed.
    return matmul(lax.optimization_barrier(adjoint(M)), M)


def _inverted(stack: Stack, C: Array, largest: Array) -> tuple[Array, Array]:
    """T from a lower factor, and a bound on κ, which is NaN if the factorization has failed."""
    T = invert_triangular(C, lower=True)
    inverse = total(abs2(T))
    if stack.L is None:
        inverse /= jnp.maximum(inverse * stack.lam**2, 1)
    return T, jnp.sqrt(largest * inverse)


def _by_cholesky(stack: Stack, dual: bool) -> tuple[Array, Array, Array]:
    """`_inverted`, and a bound on ‖[B; λ L]‖² that is infinite if only the SVD will do."""
    B, L, lam = stack
    top, bottom = _gram(B), lam * stack.lower if L is None else _gram(stack.lower)
    largest, info = jnp.sqrt(total(abs2(top + bottom))), jnp.finfo(B.dtype)
    columns = jnp.sum(abs2(B), axis=1) if dual else jnp.diagonal(top).real

    # The SVD takes any scale, and has a status for columns of very different sizes.
    ordinary = (largest > info.tiny**0.25) & (largest < info.max**0.25)
    ordinary &= jnp.all((GAP**2 * columns > jnp.max(columns)) | (columns == 0))
    if L is not None:  # beyond this, L z is lost in the rounding of z
        ordinary &= jnp.trace(bottom).real * eps(B.dtype) ** 0.5 < jnp.sum(columns)
    largest = jnp.where(ordinary, largest, jnp.inf)
    return *_inverted(stack, cholesky_of_lower(top + bottom), largest), largest


def _by_qr(stack: Stack, largest: Array) -> tuple[Array, Array]:
    return _inverted(stack, adjoint(qr_triangle(jnp.vstack([stack.B, stack.lower]))), largest)


def factor(stack: Stack, dual: bool) -> Factor:
    """The cheaper factor that is accurate for all problems of a batch. B is Aᴴ if `dual`."""
    B, L, lam = stack = alike(stack)
    block, unit = max(_IN_CACHE // B.size, 1), eps(B.dtype)
    limit = min(unit**-0.5, 0.01 / tolerance(B.dtype, B.shape[1]))
    T, condition, largest = in_blocks(partial(_by_cholesky, dual=dual), stack, block=block)
    first = Factor(T, condition < unit**-0.4 / 2)

    def by_qr() -> Factor:
        T, condition = in_blocks(_by_qr, stack, largest, block=block)
        return Factor(T, condition < limit)

    hopeful = (condition < 2 * limit) | (L is None and largest < (limit * lam) ** 2)
    return loops.cond(anywhere(~first.accurate) & ~anywhere(~hopeful), by_qr, lambda: first)


def improved(stack: Stack, T: Array, fit: Fit, descent: Array) -> Fit:
    """One step. The residual and L z move with z, since they would cancel if computed from it."""
    move = times_adjoint(T, matmul(T, descent))
    top, bottom = stack.apply(move)
    return Fit(fit.z + move, fit.residual - top, fit.rough + bottom)


def refined(stack: Stack, T: Array, data: Array | None, force: Array | None) -> Fit:
    """The z that minimizes ‖B z − data‖² + λ² ‖L z‖² − 2 Re forceᴴ z. One of the two is None."""

    def step(_: Array, fit: Fit) -> Fit:
        descent = stack.back(fit.residual, -fit.rough) + (0 if force is None else force)
        return improved(stack, T, fit, descent)

    (m, n), dtype = stack.B.shape, jnp.result_type(T, force if data is None else data)
    z, top, bottom = (jnp.zeros(k, dtype) for k in (n, m, n if stack.L is None else len(stack.L)))
    return loops.fori_loop(0, _PASSES, step, Fit(z, top if data is None else data, bottom))


def influence_trace(stack: Stack, T: Array, differentiable: bool) -> Array:
    """The trace of B (Bᴴ B + λ² Lᴴ L)⁻¹ Bᴴ. T need only make the columns nearly orthonormal."""
    X = adjoint(T)
    top = _gram(matmul(stack.B, X))
    both = top + stack.lam**2 * _gram(X if stack.L is None else matmul(stack.L, X))
    if differentiable:
        return jnp.sum((invert(both) * top.conj()).real)
    defect = jnp.eye(len(T), dtype=T.dtype) - both
    return jnp.trace(top).real + jnp.sum(((defect + matmul(defect, defect)) * top.conj()).real)
