"""Preconditioned conjugate gradients for H x = g (Hestenes and Stiefel 1952), for every route.

From x = 0, r = g and d = M⁻¹g, and with ρ = rᴴ M⁻¹ r, a step is

    α = ρ / dᴴH d,    x ← x + α d,    r ← r − α H d,    d ← M⁻¹r + (ρ_new / ρ) d.

For a least-squares problem, H = BᴴB and g = Bᴴy. Its form CGLS updates y − B x and takes r from
that, which loses fewer digits (Björck 1996, §7.4). The caller says when to stop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxreg._compat.platforms import inner_loop
from jaxreg._core.linalg import divide, dot

Linear = Callable[[Array], Array]
Residual = Any
"""An array like x. In CGLS it is like y, which may be a tuple of arrays."""


class Iterate(NamedTuple):
    """The state after some steps. θⱼ are the Ritz values of M⁻¹H, and θ is its least eigenvalue.

    Attributes:
        r: g − H x, or y − B x in CGLS.
        rho: rᴴ M⁻¹ r. The error has ‖e‖²_H ≤ rho / θ.
        energy: ‖x‖²_H, which is also how far the objective has fallen.
        inverse_trace: Σ 1/θⱼ, which is above 1/θ once the Ritz values have found θ.
        direction_norm: ‖direction‖²_M / rho, from which `inverse_trace` follows.
        initial_rho: rho at the start.
        progress: in CGLS, a running mean of the share of ‖y − B x‖² that a step removes.
    """

    x: Array
    r: Residual
    direction: Array
    rho: Array
    energy: Array
    inverse_trace: Array
    direction_norm: Array
    steps: Array
    initial_rho: Array
    progress: Any


def _dot(a: Residual, b: Residual) -> Array:
    return jax.tree.reduce(jnp.add, jax.tree.map(dot, a, b))


def conjugate_gradients(
    product: Callable[[Array], tuple[Residual, Array]],
    precondition: Linear,
    g: Residual,
    done: Callable[[Iterate], Array],
    max_steps: ArrayLike,
    adjoint: Callable[[Residual], Array] | None = None,
) -> tuple[Iterate, Array]:
    """The first iterate that is `done`, or else the last, and whether it is done.

    Args:
        product: gives H d and dᴴH d. The second is best formed as a sum of squares.
        precondition: applies M⁻¹.
        adjoint: applies Bᴴ, and selects CGLS. Then `g` is y, and `product` gives B d and ‖B d‖².
    """

    def preconditioned(r: Residual) -> tuple[Array, Array]:
        r = r if adjoint is None else adjoint(r)
        z = precondition(r)
        return z, dot(r, z)

    def step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        it = state[0]
        image, curvature = product(it.direction)
        slope, progress = it.rho, it.progress
        if adjoint is not None:
            # Equal to ρ but for rounding, through which CGLS would diverge once it has converged.
            slope = _dot(it.r, image)
            progress += (divide(slope * divide(slope, curvature), _dot(it.r, it.r)) - progress) / 4
        alpha = divide(slope, curvature)
        r = jax.tree.map(lambda r, image: r - alpha * image, it.r, image)
        z, rho = preconditioned(r)
        beta = divide(rho, it.rho)
        singular = alpha == 0
        new = it._replace(
            x=it.x + alpha * it.direction,
            r=r,
            direction=z + beta * it.direction,
            rho=rho,
            energy=it.energy + alpha * slope,
            inverse_trace=jnp.where(
                singular, jnp.inf, it.inverse_trace + alpha * it.direction_norm
            ),
            direction_norm=1 + beta * it.direction_norm,
            steps=it.steps + 1,
            progress=progress,
        )
        return new, done(new) | (rho == 0)

    def go_on(state: tuple[Iterate, Array]) -> Array:
        it, finished = state
        return ~finished & (it.steps < max_steps) & jnp.isfinite(it.rho + it.inverse_trace)

    z, rho = preconditioned(g)
    zero, steps = jnp.zeros_like(rho), jnp.int32(0)
    # The running mean starts high, since the first steps from a good guess may gain little.
    progress = None if adjoint is None else zero + 0.1
    start = Iterate(jnp.zeros_like(z), g, z, rho, zero, zero, zero + 1, steps, rho, progress)
    return inner_loop(go_on, step, (start, done(start) | (rho == 0)))


def descend(H: Linear, inverse: Linear, g: Array, share: ArrayLike, most: ArrayLike) -> Iterate:
    """A rough solution of H x = g, whose residual has fallen to `share`, in at `most` steps."""

    def product(d: Array) -> tuple[Array, Array]:
        image = H(d)
        return image, jnp.maximum(dot(d, image), 0)

    def done(it: Iterate) -> Array:
        return it.rho <= share**2 * it.initial_rho

    return conjugate_gradients(product, inverse, g, done, most)[0]
