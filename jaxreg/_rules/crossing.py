"""The λ at which a sum over a path meets a goal."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import eps, total
from jaxreg._problem.path import SummedPath
from jaxreg._search.grid import Grid, interpolant
from jaxreg._search.root import newton


def crossing(
    path: SummedPath, quantity: Callable[[SummedPath, Array], Array], goal: Array, polish: int = 1
) -> tuple[Array, Array]:
    """The λ at which `quantity` meets the goal, or else the floor, and the quantity at the floor.

    It must rise with λ, and for Tikhonov's filter be linear in ν = 1 / λ² as ν → 0. A table gives
    the first guess, and `polish` steps of Newton's method in ν the rest.
    """
    floor = path.spectrum.floor
    # Beyond its grid, that line holds to rounding. Other filters fade more slowly.
    high = jnp.full_like(floor, 1e3 if path.tikhonov else eps(floor.dtype) ** -0.75)
    grid = Grid.spanning(floor, high, density=path.spectrum.breadth * (0.7 if path.tikhonov else 1))
    table = quantity(path.coarse(), grid.points)
    below = total((grid.inner(table) <= goal).astype(floor.dtype)).astype(jnp.int32)
    index, zero = jnp.maximum(below - 1, 0), jnp.zeros_like(floor)
    u = zero + 0.5
    if path.analytic:
        curve = interpolant(table, index)
        # The bracket is wider than the cell, since Newton overshoots a root at its edge.
        u = newton(lambda u: curve(u) - goal, u, zero - 0.5, zero + 1.5, 4)
    start = grid.at(index.astype(floor.dtype) + u)

    def shortfall(nu: Array) -> Array:  # with ν in units of its starting value
        return goal - quantity(path, start / jnp.sqrt(nu))

    low = jnp.where(below == grid.size, eps(floor.dtype) ** 2, jnp.exp(-2 * grid.spacing))
    steps = polish if path.analytic else 30
    nu = newton(shortfall, zero + 1, low, jnp.exp(2 * grid.spacing), steps)
    return jnp.where(below == 0, floor, start / jnp.sqrt(nu)), grid.inner(table)[0]
