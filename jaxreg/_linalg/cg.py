"""Preconditioned conjugate gradients, for every route."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._compat.platforms import inner_loop
from jaxreg._core.linalg import divide, dot

Linear = Callable[[Array], Array]


class Iterate(NamedTuple):
    """A state of conjugate gradients for H x = g, from x = 0.

    Attributes:
        rho: rᴴ M⁻¹ r. With θ the least eigenvalue of M⁻¹H, the error has ‖e‖²_H ≤ rho / θ.
        energy: ‖x‖²_H.
        reach: Σ 1/θⱼ over the Ritz values so far, which is above 1/θ once they have found θ.
        length: ‖direction‖²_M / rho, from which `reach` follows.
        first: rho at the start.
    """

    x: Array
    r: Array
    direction: Array
    rho: Array
    energy: Array
    reach: Array
    length: Array
    steps: Array
    first: Array


def conjugate_gradients(
    bend: Callable[[Array], tuple[Array, Array]],
    inverse: Linear,
    g: Array,
    done: Callable[[Iterate], Array],
    budget: Any,
) -> tuple[Iterate, Array]:
    """The first iterate that is `done`, or the last of the budget, and whether it is done.

    bend(d) gives H d and dᴴH d, and `inverse` applies M⁻¹.
    """

    def step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        x, r, direction, rho, energy, reach, length, steps, first = state[0]
        pushed, curvature = bend(direction)
        alpha = divide(rho, curvature)
        r -= alpha * pushed
        z = inverse(r)
        following = dot(r, z)
        beta = divide(following, rho)
        reach = jnp.where(alpha == 0, jnp.inf, reach + alpha * length)  # H is singular
        sums = energy + alpha * rho, reach, 1 + beta * length, steps + 1, first
        new = Iterate(x + alpha * direction, r, z + beta * direction, following, *sums)
        return new, done(new) | (following == 0)

    def go_on(state: tuple[Iterate, Array]) -> Array:
        return ~state[1] & (state[0].steps < budget) & jnp.isfinite(state[0].rho + state[0].reach)

    z = inverse(g)
    rho = dot(g, z)
    zero = jnp.zeros_like(rho)
    start = Iterate(jnp.zeros_like(g), g, z, rho, zero, zero, zero + 1, jnp.int32(0), rho)
    return inner_loop(go_on, step, (start, done(start) | (rho == 0)))


def descend(H: Linear, inverse: Linear, g: Array, share: Any, most: int) -> Iterate:
    """A rough solution of H x = g, whose residual has fallen to `share`."""

    def bend(d: Array) -> tuple[Array, Array]:
        pushed = H(d)
        return pushed, jnp.maximum(dot(d, pushed), 0)

    return conjugate_gradients(bend, inverse, g, lambda it: it.rho <= share**2 * it.first, most)[0]
