"""Least squares for the augmented matrix [B; λ L], by semi-normal equations and refinement.

With a triangular T for which TᴴT ≈ (BᴴB + λ² LᴴL)⁻¹, a step is (Björck 1987)

    z ← z + TᴴT (Bᴴ(data − B z) − λ² LᴴL z).

With the condition number κ, it shrinks the error by eps κ² if the factor is Cholesky's, and by
eps κ if it comes from QR. Within the limits here, the result is as accurate as that of an SVD.

Cholesky's factor serves up to κ = 9·10⁵ in float64 and 290 in float32, and QR up to 7·10⁷ and
2,900. The SVD takes the rest. It also takes columns whose norms differ over a thousandfold, entries
near the ends of the dtype's range, and a λ L over eps^(−¼) times the size of B.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.batches import anywhere
from jaxreg._compat.blocks import in_blocks
from jaxreg._compat.sums import total
from jaxreg._compat.varying import alike
from jaxreg._core.lapack import cholesky_of_lower, invert, invert_triangular, qr_triangle
from jaxreg._core.linalg import abs2, adjoint, eps, matmul, tolerance
from jaxreg._spectral.basis import GAP

_IN_CACHE = 2**18
"""Entries of the matrices that are factorized at once."""

_PASSES = 3
"""The first solve, and two steps of refinement."""


def times_adjoint(M: Array, v: Array) -> Array:
    """Mᴴ v."""
    return matmul(v.conj(), M).conj()


class Augmented(NamedTuple):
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


class LeastSquaresFit(NamedTuple):
    """z, with data − B z and L z."""

    z: Array
    residual: Array
    Lz: Array


def _gram(M: Array) -> Array:
    # XLA would fold the transposition into the product, which a CPU then runs at half the speed.
    return matmul(lax.optimization_barrier(adjoint(M)), M)


def _inverted(system: Augmented, C: Array, largest: Array) -> tuple[Array, Array]:
    """T from a lower factor, and a bound on κ, which is NaN if the factorization has failed."""
    T = invert_triangular(C, lower=True)
    inverse = total(abs2(T))
    if system.L is None:
        inverse /= jnp.maximum(inverse * system.lam**2, 1)
    return T, jnp.sqrt(largest * inverse)


def _by_cholesky(system: Augmented, dual: bool) -> tuple[Array, Array, Array]:
    """`_inverted`, and a bound on ‖[B; λ L]‖² that is infinite if only the SVD will do."""
    B, L, lam = system
    top, bottom = _gram(B), lam * system.lower if L is None else _gram(system.lower)
    largest, info = jnp.sqrt(total(abs2(top + bottom))), jnp.finfo(B.dtype)
    columns = jnp.sum(abs2(B), axis=1) if dual else jnp.diagonal(top).real

    # The SVD takes any scale, and has a status for columns of very different sizes.
    ordinary = (largest > info.tiny**0.25) & (largest < info.max**0.25)
    ordinary &= jnp.all((GAP**2 * columns > jnp.max(columns)) | (columns == 0))
    if L is not None:  # beyond this, L z is lost in the rounding of z
        ordinary &= jnp.trace(bottom).real * eps(B.dtype) ** 0.5 < jnp.sum(columns)
    largest = jnp.where(ordinary, largest, jnp.inf)
    return *_inverted(system, cholesky_of_lower(top + bottom), largest), largest


def _by_qr(system: Augmented, largest: Array) -> tuple[Array, Array]:
    return _inverted(system, adjoint(qr_triangle(jnp.vstack([system.B, system.lower]))), largest)


def factor(system: Augmented, dual: bool) -> Factor:
    """The cheaper factor that is accurate for all problems of a batch. B is Aᴴ if `dual`."""
    B, L, lam = system = alike(system)
    block, unit = max(_IN_CACHE // B.size, 1), eps(B.dtype)
    limit = min(unit**-0.5, 0.01 / tolerance(B.dtype, B.shape[1]))
    T, condition, largest = in_blocks(partial(_by_cholesky, dual=dual), system, block=block)
    first = Factor(T, condition < unit**-0.4 / 2)

    def by_qr() -> Factor:
        T, condition = in_blocks(_by_qr, system, largest, block=block)
        return Factor(T, condition < limit)

    # QR is tried only if it could serve the whole batch. Otherwise the SVD runs anyway.
    hopeful = (condition < 2 * limit) | (L is None and largest < (limit * lam) ** 2)
    return loops.cond(anywhere(~first.accurate) & ~anywhere(~hopeful), by_qr, lambda: first)


def improved(system: Augmented, T: Array, fit: LeastSquaresFit, descent: Array) -> LeastSquaresFit:
    """One step. The residual and L z move with z, since they would cancel if computed from it."""
    move = times_adjoint(T, matmul(T, descent))
    top, bottom = system.apply(move)
    return LeastSquaresFit(fit.z + move, fit.residual - top, fit.Lz + bottom)


def refined(
    system: Augmented, T: Array, data: Array | None, linear: Array | None
) -> LeastSquaresFit:
    """The z that minimizes ‖B z − data‖² + λ² ‖L z‖² − 2 Re forceᴴ z. One of the two is None."""

    def step(_: Array, fit: LeastSquaresFit) -> LeastSquaresFit:
        descent = system.back(fit.residual, -fit.Lz) + (0 if linear is None else linear)
        return improved(system, T, fit, descent)

    (m, n), dtype = system.B.shape, jnp.result_type(T, linear if data is None else data)
    z, top, bottom = (jnp.zeros(k, dtype) for k in (n, m, n if system.L is None else len(system.L)))
    return loops.fori_loop(
        0, _PASSES, step, LeastSquaresFit(z, top if data is None else data, bottom)
    )


def influence_trace(system: Augmented, T: Array, differentiable: bool) -> Array:
    """The trace of B (Bᴴ B + λ² Lᴴ L)⁻¹ Bᴴ. T need only make the columns nearly orthonormal."""
    X = adjoint(T)
    top = _gram(matmul(system.B, X))
    both = top + system.lam**2 * _gram(X if system.L is None else matmul(system.L, X))
    if differentiable:
        return jnp.sum((invert(both) * top.conj()).real)
    # `both` is nearly I, so three terms of Neumann's series invert it.
    error = jnp.eye(len(T), dtype=T.dtype) - both
    return jnp.trace(top).real + jnp.sum(((error + matmul(error, error)) * top.conj()).real)
