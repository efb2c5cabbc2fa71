"""Minimization of a loss over a pytree, in one compiled loop."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxreg._compat.cache import jit
from jaxreg._compat.settings import standard
from jaxreg._compat.varying import vary, varying_axes
from jaxreg._core.arrays import as_array
from jaxreg._core.closure import Hoisted, hoist
from jaxreg._core.lapack import pinv
from jaxreg._core.linalg import all_finite, eps, matmul, norm
from jaxreg._core.pytree import is_traced, pytree, select
from jaxreg._core.solution import RegularizationWarning, Status
from jaxreg._core.types import ArrayInput
from jaxreg._tuning.descent import Point, lbfgs, optax_method

# One short step may be an accident of a narrow valley.
_CALM_STEPS = 3

_REMEDIES = {
    Status.NOT_CONVERGED: (
        "tune stopped after {steps} steps without reaching a minimum, and returns the best point "
        "seen. If `steps` ran out, raise it or `tolerance`. Otherwise the loss is undefined just "
        "beyond that point or its gradient is wrong; tune the logarithm of a positive parameter."
    ),
    Status.NOT_FINITE: (
        "tune met a NaN or infinite loss or gradient at step {steps}, and returns the best point "
        "before it. Start where both are finite, lower the learning rate, or tune the logarithm "
        "of a positive parameter."
    ),
}


@pytree
class Tuned:
    """The result of `tune`.

    Attributes:
        params: The point of least loss seen, with the structure and dtypes of `init`.
        loss: The loss there.
        history: `(steps + 1,)` for the `steps` allowed: the loss at the start and after each
            step. The last value repeats after stopping.
        status: `OK`, `NOT_CONVERGED` or `NOT_FINITE`.
        steps: The number of steps taken.
    """

    params: Any
    loss: Array
    history: Array
    status: Array
    steps: Array


def tune(
    loss: Callable[..., Any],
    init: Any,
    *,
    optimizer: Any = None,
    steps: int = 500,
    tolerance: float | None = None,
    args: tuple[Any, ...] = (),
) -> Tuned:
    """Find a local minimum of `loss(params, *args)`, starting from `init`.

    The loop stops when, three steps running, both the step Δp and the secant estimate of the way
    left, ‖g‖ ‖Δp‖ / ‖Δg‖ for the gradient g, are below `tolerance` · ‖p‖, or when the loss is level
    to rounding. The scale of the loss plays no part in that. Parameters should be of like size:
    tune the logarithm of a positive one such as λ.

    Every call traces `loss` afresh, so it sees the present values of what it closes over. The loop
    is compiled again only if the computation, `steps` or the `optimizer` object has changed: new
    arrays reuse it, and so does a new lambda. A closed-over scalar is part of the computation, so
    pass one that changes through `args`.

    Where the status is `OK`, `params` and `loss` carry the derivative of the minimum in `args` and
    in whatever `loss` closes over. Taking it forms the Hessian in the parameters.

    Args:
        loss: A differentiable function that returns a real scalar.
        init: A pytree of real or complex numbers and arrays.
        optimizer: Any optax optimizer; it sees the loss unscaled. The default is L-BFGS with a line
            search, which needs no learning rate and backs away from a NaN or infinite loss. For
            `optax.lookahead` pass plain parameters: they are its fast ones.
        steps: The most steps to take.
        tolerance: The relative accuracy sought. Default: 1e-6 in float64, 1.2e-4 in float32.
        args: Further arguments of `loss`, such as data. New values do not recompile.

    Example:
        >>> from jaxreg import tune
        >>> tuned = tune(lambda p: 1e-12 * ((p["a"] - 3) ** 2 + 1), {"a": 0.0})
        >>> round(float(tuned.params["a"]), 3), int(tuned.status)
        (3.0, 0)
    """
    _check_settings(loss, optimizer, steps, tolerance, args)
    if type(init).__name__ == "LookaheadParams":
        raise TypeError(
            "`init` must be plain parameters: tune keeps the slow ones. Pass init.fast."
        )
    init = jax.tree.map(lambda leaf: as_array(leaf, "init"), init)
    if not sum(leaf.size for leaf in jax.tree.leaves(init)):
        raise ValueError(f"`init` must hold at least one number to tune; got {init!r}.")
    if not is_traced(init) and not all(np.isfinite(x).all() for x in jax.tree.leaves(init)):
        raise ValueError("`init` holds NaN or infinity. Start from a finite point.")

    value_fn, start = _traced(loss, init, args)
    tuned = _tune(value_fn, *jax.tree.flatten(start), tolerance, optimizer, int(steps))
    if not is_traced(tuned) and (status := Status(int(tuned.status))) != Status.OK:
        message = f"{status.name}: " + _REMEDIES[status].format(steps=int(tuned.steps))
        warnings.warn(message, RegularizationWarning, stacklevel=2)
    return tuned


def _traced(loss: Any, init: Any, args: tuple[Any, ...]) -> tuple[Partial, Any]:
    """The loss as a pytree whose leaves are all of its data, and the start that it takes.

    Leaving the tracing to `jit` would reuse the data of an earlier call with the same function.
    """
    data, structure = jax.tree.flatten((loss if isinstance(loss, Partial) else Partial(loss), args))

    def checked(data: list[Any], params: ArrayInput) -> Array:
        loss, args = jax.tree.unflatten(structure, data)
        value = jnp.asarray(loss(params, *args))
        if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(
                f"`loss` must return a real floating-point scalar; got {value.dtype} of shape "
                f"{value.shape}. Reduce it, for example with jnp.sum(jnp.abs(r) ** 2)."
            )
        return value.astype(value.dtype)

    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), init)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # A loss that differs between devices has its own minimum on each. JAX would sum the
        # gradients of parameters that they share.
        axes = varying_axes(jax.make_jaxpr(checked)(data, init).out_avals)
        like = init = vary(jax.tree.map(lambda x: x.astype(x.dtype), init), axes)
    return Partial(Hoisted.__call__, hoist(checked, data, like), data), init


def _check_settings(loss: Any, optimizer: Any, steps: Any, tolerance: Any, args: Any) -> None:
    if not callable(loss):
        raise TypeError(f"`loss` must be a function of the parameters; got {type(loss).__name__}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an optax optimizer such as optax.adam(0.1); got {optimizer!r}."
        )
    if not isinstance(steps, Integral) or int(steps) < 1:
        raise ValueError(f"`steps` must be a positive integer (static under jit); got {steps!r}.")
    if tolerance is not None and (
        np.ndim(tolerance) or not (is_traced(tolerance) or 0 <= tolerance < 1)
    ):
        raise ValueError(f"`tolerance` must be one number in [0, 1); got {tolerance!r}.")
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple, as in args=(data,); got {type(args).__name__}.")


class _Loop(NamedTuple):
    point: Point
    best: Point
    state: Any
    history: Array
    step: Array
    reach: Array  # ‖Δp‖ / ‖Δg‖ over the last step that moved: the inverse of the curvature
    calm: Array  # how many steps running have passed the stopping test
    halted: Array
    status: Array


@jit(2, 4, 5)
@standard
def _tune(
    value_fn: Partial,
    start: list[Array],
    structure: Any,
    tolerance: ArrayInput,
    optimizer: Any,
    steps: int,
) -> Tuned:
    """The start comes flat, or else the Python numbers of an operator in it would be tuned too."""
    init = jax.tree.unflatten(structure, [x.astype(x.dtype) for x in start])  # drops weak types
    tuned = _minimize(*lax.stop_gradient((value_fn, init, tolerance)), optimizer, steps)
    params, value = _minimum(value_fn, tuned.params, tuned.loss)
    return dataclasses.replace(tuned, params=params, loss=value)


@jax.custom_jvp
def _minimum(value_fn: Any, params: ArrayInput, value: Array) -> tuple[Any, Array]:
    """A minimum already found, given its derivative in what `value_fn` closes over."""
    return params, value


@_minimum.defjvp
@standard
def _minimum_jvp(primals: Any, tangents: Any) -> Any:
    value_fn, params, _ = primals
    params, value = _minimum(*primals)
    p, unflatten = _flatten(params), functools.partial(_unflatten, params)

    def flat_loss(p: Array, value_fn: Any) -> Array:
        return value_fn(unflatten(p))

    # The gradient stays zero, so H dp + dg = 0; and the loss is stationary in p.
    at_p = functools.partial(jax.value_and_grad(flat_loss), p)
    _, (d_value, d_grad) = jax.jvp(at_p, (value_fn,), tangents[:1])
    H = jax.hessian(flat_loss)(p, value_fn)
    inverse = pinv(H, 10 * len(H) * eps(H.dtype))
    return (params, value), (unflatten(-matmul(inverse, d_grad)), d_value)


def _minimize(value_fn: Any, init: Any, tolerance: Any, optimizer: Any, steps: int) -> Tuned:
    axes = varying_axes(init)
    start, unflatten = _flatten(init), functools.partial(_unflatten, init)

    @jax.jit  # so that the loss is differentiated once, though it is called in two places
    def evaluate(p: Array) -> Point:
        return Point(p, *jax.value_and_grad(lambda p: value_fn(unflatten(p)))(p))

    first = evaluate(start)
    rounding = max(eps(leaf.dtype) for leaf in jax.tree.leaves((init, first.value)))
    if tolerance is None:
        tolerance = max(1e-6, min(1000 * rounding, 1e-2))
    if optimizer is None:
        state, advance = lbfgs(evaluate, first, rounding)
    else:
        state, advance = optax_method(optimizer, evaluate, value_fn, unflatten, _flatten, first)

    def iterate(loop: _Loop) -> _Loop:
        point, state, stuck, at_minimum = advance(loop.point, loop.state)
        finite = all_finite(point)
        best = select(finite & (point.value <= loop.best.value), point, loop.best)

        # The distance travelled sets a floor, for a minimum at zero.
        size = jnp.maximum(norm(point.p), 1e-3 * norm(point.p - start))
        move, slope = norm(point.p - loop.point.p), norm(point.grad)
        reach = jnp.where(move > 0, move / norm(point.grad - loop.point.grad), loop.reach)
        near = jnp.maximum(move, slope * reach) <= tolerance * size
        level = (size > 0) & (slope * size <= rounding * jnp.abs(point.value))
        calm = jnp.where(near | level, loop.calm + 1, 0)
        settled = (calm >= _CALM_STEPS) | (slope == 0) | at_minimum

        # An optimizer that climbs can settle away from the best point, which is then no minimum.
        descent = first.value - best.value + jnp.abs(best.value)
        as_low = point.value - best.value <= jnp.maximum(rounding**0.5, tolerance) * descent
        converged = settled & (as_low | (norm(point.p - best.p) <= 2 * tolerance * size))
        history = loop.history.at[loop.step + 1].set(point.value)
        halted = settled | stuck | ~finite
        status = _status(finite, converged)
        loop = _Loop(point, best, state, history, loop.step + 1, reach, calm, halted, status)
        return vary(loop, axes)

    status = _status(all_finite(first), jnp.all(first.grad == 0))
    history, zero = jnp.full(steps + 1, first.value), jnp.int32(0)
    reach, halted = jnp.array(jnp.inf, start.dtype), status != Status.NOT_CONVERGED
    loop = _Loop(first, first, state, history, zero, reach, zero, halted, status)
    loop = lax.while_loop(
        lambda loop: ~loop.halted & (loop.step < steps), iterate, vary(loop, axes)
    )
    history = jnp.where(jnp.arange(steps + 1) <= loop.step, loop.history, loop.point.value)
    return Tuned(unflatten(loop.best.p), loop.best.value, history, loop.status, loop.step)


def _status(finite: Array, converged: Array) -> Array:
    status = jnp.where(converged, int(Status.OK), int(Status.NOT_CONVERGED))
    return jnp.where(finite, status, int(Status.NOT_FINITE)).astype(jnp.int32)


def _flatten(tree: Any) -> Array:
    """All leaves in one real vector; a complex leaf gives its real, then its imaginary parts."""
    leaves = jax.tree.leaves(tree)
    parts = [jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x for x in leaves]
    return jnp.concatenate([part.ravel() for part in parts])


def _unflatten(like: Any, vector: Array) -> Any:
    leaves = jax.tree.leaves(like)
    sizes = [x.size * (2 if jnp.iscomplexobj(x) else 1) for x in leaves]
    parts = jnp.split(vector, np.cumsum(sizes)[:-1])

    def restore(x: Array, part: Array) -> Array:
        part = lax.complex(part[: x.size], part[x.size :]) if jnp.iscomplexobj(x) else part
        return part.reshape(x.shape).astype(x.dtype)

    return jax.tree.unflatten(jax.tree.structure(like), map(restore, leaves, parts))
