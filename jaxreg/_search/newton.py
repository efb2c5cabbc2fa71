"""Newton's method for one unknown, safeguarded by bisection.

    u ← u − f(u) / f′(u)  if that stays within the bracket, and otherwise halfway to its far end.

Every search over λ ends with it, and so do the solvers' line searches.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.autodiff import with_slope


class Bracket(NamedTuple):
    """A zero at which a function rises lies between `low` and `high`, which may be infinite."""

    u: Array
    low: Array
    high: Array

    def narrowed(self, value: Array, slope: Array, stride: Array | float = jnp.inf) -> "Bracket":
        """Newton's step, or a bisection if it would leave the bracket; at most `stride` long."""
        u, low, high = self
        # At the root the sign of the value is rounding error, and the compiler may round it
        # differently for each use. So the next point must not rely on the updated bracket.
        move, room = -value / jnp.where(slope > 0, slope, 1), jnp.where(value < 0, high, low) - u
        inside = (slope > 0) & (jnp.abs(move) <= jnp.abs(room))
        move = jnp.clip(
            jnp.where(value == 0, 0, jnp.where(inside, move, room / 2)), -stride, stride
        )
        return Bracket(u + move, jnp.where(value < 0, u, low), jnp.where(value > 0, u, high))


def newton(fn: Callable[[Array], Array], u: Array, low: Array, high: Array, steps: int) -> Array:
    """A zero at which `fn` rises, after a fixed number of steps."""

    def step(_: Array, bracket: Bracket) -> Bracket:
        return bracket.narrowed(*with_slope(fn, bracket.u))

    return loops.fori_loop(0, steps, step, Bracket(u, low, high), unroll=steps == 1).u
