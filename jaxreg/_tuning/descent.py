"""The steps that `tune` takes: its default L-BFGS, or a user's optax optimizer.

A method is a state and a function `advance(point, state)`. That returns the next point and state,
whether the method can go no further, and whether that is because it stands at a minimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat.varying import vary, varying_axes
from jaxreg._core.linalg import all_finite, magnitude, matmul, norm
from jaxreg._core.pytree import select

_MAX_TRIALS = 50


class Point(NamedTuple):
    """The parameters as one real vector, with the loss and its gradient there."""

    p: Array
    value: Array
    grad: Array


Evaluate = Callable[[Array], Point]
Method = tuple[Any, Callable[[Point, Any], tuple[Point, Any, Any, Any]]]


def optax_method(
    optimizer: Any,
    evaluate: Evaluate,
    value_fn: Callable[[Any], Array],
    unflatten: Callable[[Array], Any],
    flatten: Callable[[Any], Array],
    first: Point,
) -> Method:
    """Steps of any optax optimizer, which sees the parameters as the user's own pytree."""
    import optax

    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    optimizer = optax.with_extra_args_support(optimizer)

    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    def advance(point: Point, carried: Any) -> tuple[Point, Any, Any, Any]:
        (state, slow), params, ascent = carried, unflatten(point.p), unflatten(point.grad)
        # Line searches take JAX's gradient, which is the conjugate of the direction of ascent.
        grad = jax.tree.map(jnp.conj, ascent)
        params = params if slow is None else optax.LookaheadParams(params, slow)
        updates, state = optimizer.update(
            ascent, state, params, value=point.value, grad=grad, value_fn=value_fn
        )
        params = optax.apply_updates(params, updates)
        params, slow = (params, None) if slow is None else params
        return evaluate(flatten(params)), (state, slow), False, False

    start = unflatten(first.p)
    state = optimizer.init(start)
    # Lookahead steps a second, slow copy of the parameters beside those that the loss sees.
    looks_ahead = any(map(is_lookahead, jax.tree.leaves(state, is_lookahead)))
    return (state, start if looks_ahead else None), advance


def lbfgs(evaluate: Evaluate, first: Point, rounding: float) -> Method:
    """L-BFGS whose steps do not depend on the units of the loss or of the parameters.

    When a line search fails, the memory is dropped and steepest descent gets one try.
    """
    import optax

    # A long memory pays on ill-conditioned losses, and is cheap while the parameters are few.
    count = first.p.size
    inverse_hessian = optax.scale_by_lbfgs(memory_size=max(10, min(5 * count, 100, 10**6 // count)))
    empty = inverse_hessian.init(first.p)

    def advance(point: Point, state: Any) -> tuple[Point, Any, Any, Any]:
        memory, scale, fresh = state
        # The memory multiplies gradients together, which would underflow for a tiny loss.
        scale = jnp.where(fresh, magnitude(point.grad), scale)
        memory = select(fresh, empty, memory)
        ascent, memory = inverse_hessian.update(point.grad / scale, memory, point.p)
        # With no curvature known, try a quarter of the size of the parameters.
        ascent = jnp.where(fresh, point.grad / scale * magnitude(point.p) / 4, ascent)
        search = _line_search(evaluate, point, -ascent, rounding)
        stuck = fresh & ~search.found
        return search.point, (memory, scale, ~search.found), stuck, stuck & search.turned

    return (empty, magnitude(first.grad), jnp.array(True)), advance


class _Search(NamedTuple):
    point: Point  # the last trial that was low enough
    low: Array
    high: Array
    trials: Array
    found: Array
    turned: Array  # whether the slope was uphill at some trial, so that a minimum lies between


def _line_search(evaluate: Evaluate, start: Point, direction: Array, rounding: float) -> _Search:
    """Bracket a step that meets the weak Wolfe conditions; a non-finite trial is too long a step.

    Unlike optax's zoom search it holds one copy of the loss, which may contain a whole solve, and
    has no branches for vmap to run on both sides.
    """
    start_slope = matmul(start.grad, direction)
    # Steps closer than this give the same parameters after rounding.
    resolution = rounding * norm(start.p) / norm(direction)

    def searching(search: _Search) -> Array:
        open_bracket = search.high - search.low > resolution
        return ~search.found & open_bracket & (search.trials < _MAX_TRIALS) & (start_slope < 0)

    def attempt(search: _Search) -> _Search:
        low, high = search.low, search.high
        step = jnp.where(jnp.isinf(high), jnp.maximum(1, 4 * low), (low + high) / 2)
        trial = evaluate(start.p + step * direction)
        slope, rise = matmul(trial.grad, direction), trial.value - start.value
        # Where rounding hides the decrease, the slope still tells (Hager and Zhang).
        hidden = (rise <= 16 * rounding * jnp.abs(start.value)) & (slope <= -0.8 * start_slope)
        finite = all_finite(trial)
        lower = finite & ((rise <= 1e-4 * step * start_slope) | hidden)
        return _Search(
            point=select(lower, trial, search.point),
            low=jnp.where(lower, step, low),
            high=jnp.where(lower, high, step),
            trials=search.trials + 1,
            found=lower & (slope >= 0.9 * start_slope),
            turned=search.turned | (finite & (slope >= 0)),
        )

    zero, no = jnp.zeros((), start.p.dtype), jnp.array(False)
    search = _Search(start, zero, zero + jnp.inf, jnp.int32(0), no, no)
    return lax.while_loop(searching, attempt, vary(search, varying_axes(start)))
