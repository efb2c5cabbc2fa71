"""A derivative of the SVD that exists at repeated, tiny and zero singular values.

The usual one divides by σᵢ − σⱼ to keep Σ diagonal. This one does not rotate nearly equal modes
into each other, and lets Σ = diag(σ) + N pick up a Hermitian coupling N between them. A function
of the matrix, such as a filtered solve, is then V w(Σ) Uᴴ b, and w(Σ) needs only derivatives of w
(the Daleckii–Krein formula at coincident points).

Split P = Uᴴ dM V into its Hermitian part E and its skew part O. Then dσᵢ = Eᵢᵢ, and

    Uᴴ dU = S + K,    Vᴴ dV = S − K,    Sᵢⱼ = Eᵢⱼ / (σⱼ − σᵢ),    Kᵢⱼ = Oᵢⱼ / (σⱼ + σᵢ),

except that a nearly equal pair has Sᵢⱼ = 0 and dNᵢⱼ = Eᵢⱼ.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._compat.lost_rule import ruled
from jaxreg._compat.settings import standard
from jaxreg._compat.varying import alike
from jaxreg._core.linalg import adjoint, eps, matmul


class CoupledSVD(NamedTuple):
    """M = U (diag(sigma) + N) Vᴴ."""

    U: Array
    sigma: Array
    N: Array
    V: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _floor(order: int, floor: Array, M: Array) -> Array:
    return floor / 16 * (1 if order < 2 else eps(floor.dtype) ** -0.42)


@_floor.defjvp
def _floor_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    if order == 2:
        raise NotImplementedError(
            "jaxreg differentiates a solve at most twice in A, L or sigma. "
            "Take finite differences of the second derivative for a third."
        )
    return _floor(order + 1, *primals), jnp.zeros_like(primals[0])


def derivative_floor(floor: Array, M: Array) -> Array:
    """The value to which smaller singular values of M are raised while it is differentiated.

    The singular vectors' derivatives of order j grow as σ⁻ʲ, and cancel in the result. Raising σ
    to the rounding level loses nothing at first order. At second order, the cancellation and the
    change to M balance near eps^0.58. Each differentiation in M evaluates this function again,
    through its rule, so the value always suits the highest order that is asked for.
    """
    return jax.lax.stop_gradient(_floor(0, floor, M))


@jax.custom_jvp
def _factors(M: Array, U: Array, sigma: Array, V: Array, low: Array) -> CoupledSVD:
    N = (0 * sigma[:, None] * sigma).astype(U.dtype)  # batched like its tangent under vmap
    return ruled(CoupledSVD(U, sigma, N, V), M)


@_factors.defjvp
@standard
def _factors_jvp(primals: tuple, tangents: tuple) -> tuple[CoupledSVD, CoupledSVD]:
    U, sigma, N, V = factors = _factors(*primals)
    low, dM = primals[-1], tangents[0]
    dMV = matmul(dM, V)
    P = matmul(adjoint(U), dMV)
    even, odd = (P + adjoint(P)) / 2, (P - adjoint(P)) / 2

    gap, total = sigma - sigma[:, None], sigma + sigma[:, None]
    near = jnp.abs(gap) <= min(eps(sigma.dtype) ** (1 / 3), 2e-4) * total + low
    inverse_gap = jnp.where(near, 0, 1 / jnp.where(near, 1, gap))

    # U and V turn together by `shared` and apart by `opposed`. The products with N are zero, and
    # matter to the second derivative only.
    twist = matmul(even * inverse_gap, N)
    even -= twist + adjoint(twist)
    shared = even * inverse_gap
    twist = matmul(odd / total, N)
    opposed = (odd - twist + adjoint(twist)) / total
    dU, dV = matmul(U, shared + opposed), matmul(V, shared - opposed)

    if U.shape[0] != V.shape[0]:  # the longer vectors also move out of their own span
        inverse = jnp.diag(1 / sigma) - N / sigma / sigma[:, None]
        if U.shape[0] > V.shape[0]:
            dU += matmul(dMV - matmul(U, P), inverse)
        else:
            dV += matmul(matmul(adjoint(dM), U) - matmul(V, adjoint(P)), inverse)

    dN = jnp.where(near & ~jnp.eye(sigma.size, dtype=bool), even, 0)
    return factors, CoupledSVD(dU, jnp.diagonal(even).real, dN, dV)


def differentiable_svd(M: Array, U: Array, sigma: Array, V: Array, floor: Array) -> CoupledSVD:
    """Give the thin SVD (U, sigma, V) of M, with sigma ≤ 1, its first two derivatives in M."""
    low = derivative_floor(floor, M)
    return _factors(*alike((M, U, jnp.maximum(sigma, low), V, low)))
