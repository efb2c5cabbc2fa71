"""The filter of a Krylov method, from its Ritz values."""

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.lapack import singular_values
from jaxreg._core.linalg import divide, eps
from jaxreg._linalg.bidiagonal import Bidiagonalization


def ritz_values(run: Bidiagonalization, steps: Array) -> Array:
    """The singular values of the bidiagonal matrix after `steps` steps, padded with zeros."""
    used = jnp.arange(len(run.alpha)) < jnp.minimum(steps, run.breakdown)
    B = jnp.where(used, jnp.nan_to_num(run.B), 0)
    return jnp.where(used, singular_values(B), 0)


def ritz_filter(gamma: Array, theta: Array, lam: Array | float) -> tuple[Array, Array]:
    """The filter of conjugate gradients on AᴴA + λ², and an estimate of its rounding error.

        f = γ² / (γ² + λ²) · (1 − Πⱼ (1 − tⱼ)),    tⱼ = (γ² + λ²) / (θⱼ² + λ²)

    All are in units of γ₁, so that each γ and θ is uncertain by about eps. The product is summed in
    logarithms, where it neither overflows nor loses the digits of a tiny f.
    """
    unit = eps(gamma.dtype)
    shifted = jnp.hypot(gamma, jnp.minimum(lam, 1 / unit))

    def include(state: tuple[Array, ...], theta: Array) -> tuple[tuple[Array, ...], None]:
        log_product, negative, log_bound, doubt = state
        inverse = jnp.where(theta > 0, 1 / jnp.hypot(theta, jnp.minimum(lam, 1 / unit)), 0)
        t = (shifted * inverse) ** 2
        rounding = 4 * unit * inverse * (t + shifted * inverse)
        size = jnp.abs(1 - t) + rounding
        log_product += jnp.log1p(jnp.where(t > 1, t - 2, -t))
        return (
            log_product,
            negative ^ (t > 1),
            log_bound + jnp.log(size),
            doubt + rounding / size,
        ), None

    zero = jnp.zeros_like(shifted)
    start: tuple[Array, ...] = zero, zero > 0, zero, zero
    log_product, negative, log_bound, doubt = loops.scan(include, start, theta)[0]
    damping = divide(gamma, shifted) ** 2
    f = jnp.where(negative, 1 + jnp.exp(log_product), -jnp.expm1(log_product))
    error = jnp.exp(log_bound) * jnp.minimum(doubt, 1)
    return damping * f, damping * error
