"""Newton's method within a bracket: for a cheap function, and for one that needs a solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.autodiff import with_slope
from jaxreg._core.linalg import eps
from jaxreg._core.solution import Status, first_status

_MOST_SOLVES = 100


class _Bracket(NamedTuple):
    """A zero at which a function rises lies between `low` and `high`, which may be infinite."""

    u: Array
    low: Array
    high: Array

    def narrowed(self, value: Array, slope: Array, stride: Any = jnp.inf) -> "_Bracket":
        """Newton's step, or a bisection if it would leave the bracket; at most `stride` long."""
        u, low, high = self
        # At the root the sign of the value is rounding error, and the compiler may round it
        # differently for each use. So the next point must not rely on the updated bracket.
        move, room = -value / jnp.where(slope > 0, slope, 1), jnp.where(value < 0, high, low) - u
        inside = (slope > 0) & (jnp.abs(move) <= jnp.abs(room))
        move = jnp.clip(
            jnp.where(value == 0, 0, jnp.where(inside, move, room / 2)), -stride, stride
        )
        return _Bracket(u + move, jnp.where(value < 0, u, low), jnp.where(value > 0, u, high))


def newton(fn: Callable[[Array], Array], u: Array, low: Array, high: Array, steps: int) -> Array:
    """A zero at which `fn` rises, after a fixed number of steps."""

    def step(_: Array, bracket: _Bracket) -> _Bracket:
        return bracket.narrowed(*with_slope(fn, bracket.u))

    return loops.fori_loop(0, steps, step, _Bracket(u, low, high), unroll=steps == 1).u


class Root(NamedTuple):
    """Where a warm-started search ended, with the state of its last solve."""

    p: Array
    state: Any
    status: Array


def warm_root(
    solve: Callable[[Array, Any], tuple[Any, Array, Array, Array]],
    state: Any,
    start: Array,
    ends: tuple[Array, Array],
) -> Root:
    """The p between `ends` at which a quantity that rises with p meets its goal.

    solve(p, state) starts from the state of the last solve. It returns the new one, whether it
    converged, log(quantity / goal), and the slope of that in log p.
    """
    tiny = eps(start.dtype)

    def step(loop: tuple[Root, Array, _Bracket, Array]) -> tuple[Root, Array, _Bracket, Array]:
        root, p, bracket, solves = loop
        state, converged, excess, slope = solve(p, root.state)
        # The quantity levels off at both ends, where Newton's step would be far too long.
        bracket = bracket._replace(u=jnp.log(p)).narrowed(excess, slope, 1.5 + solves)
        met = (jnp.abs(excess) <= 4 * tiny) | (jnp.abs(bracket.u - jnp.log(p)) < tiny**0.7)
        status = first_status(
            (~converged, Status.NOT_CONVERGED),
            (met, Status.OK),
            ((excess > 0) & (p <= ends[0]), Status.NOISE_TOO_SMALL),
            ((excess < 0) & (p >= ends[1]), Status.NOISE_TOO_LARGE),
            (solves + 1 >= _MOST_SOLVES, Status.NOT_CONVERGED),
            (True, jnp.int32(-1)),
        )
        return Root(p, state, status), jnp.clip(jnp.exp(bracket.u), *ends), bracket, solves + 1

    far = jnp.full_like(start, jnp.inf)
    loop = Root(start, state, jnp.int32(-1)), start, _Bracket(start, -far, far), 0 * start
    return loops.while_loop(lambda loop: loop[0].status < 0, step, loop)[0]
