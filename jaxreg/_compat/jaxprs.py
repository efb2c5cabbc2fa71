"""Reading and running jaxprs, whose layout JAX does not promise to keep.

They let a user's function become a pytree, which needs only `opened` and `run`. What reads their
equations saves time and nothing else, and falls back if it meets `CHANGED`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxreg._compat.varying import Axes, vary, varying_axes

CHANGED = AttributeError, KeyError, TypeError
"""What reading an equation raises if JAX has renamed or dropped a part of it."""


def opened(closed: core.ClosedJaxpr | core.Jaxpr) -> core.Jaxpr:
    """The jaxpr itself. Later JAX has one class for both, and will drop the attribute."""
    return getattr(closed, "jaxpr", closed)  # type: ignore[arg-type]


def bind(call: core.JaxprEqn, args: Sequence[Any]) -> list[Array]:
    """The results of one equation."""
    result = call.primitive.bind(*args, **call.primitive.get_bind_params(call.params))
    return result if call.primitive.multiple_results else [result]


def interpret(
    closed: core.ClosedJaxpr | core.Jaxpr,
    args: Sequence[Any],
    step: Callable[[core.JaxprEqn, list[Any]], list[Any]],
) -> list[Any]:
    """The results of a jaxpr, where `step` gives those of each equation from its operands."""
    jaxpr, consts = opened(closed), getattr(closed, "consts", [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]

    for call in jaxpr.eqns:
        values.update(zip(call.outvars, step(call, read(call.invars)), strict=True))
    return read(jaxpr.outvars)


def free_numbers(jaxpr: core.Jaxpr) -> dict[tuple[int, int], np.generic]:
    """The real and complex literals that might as well be arguments, by equation and operand.

    The compiler makes use of a zero, an infinity, and an exponent such as 2 or ½, so those stay.
    """

    def is_free(call: core.JaxprEqn, place: int, operand: Any) -> bool:
        if (
            not isinstance(operand, core.Literal)
            or np.ndim(operand.val)
            or not _is_float(operand.aval)
        ):
            return False
        value = complex(operand.val)
        simple_power = call.primitive.name == "pow" and place == 1 and 2 * value.real % 1 == 0
        return value != 0 and bool(np.isfinite(value)) and not simple_power

    return {
        (i, j): operand.aval.dtype.type(operand.val)  # type: ignore[union-attr, attr-defined]
        for i, call in enumerate(jaxpr.eqns)
        for j, operand in enumerate(call.invars)
        if is_free(call, j, operand)
    }


def with_numbers(jaxpr: core.Jaxpr, numbers: dict[tuple[int, int], Any]) -> core.Jaxpr:
    """The jaxpr, with other values for the literals in these places. They may be traced."""
    if not numbers:
        return jaxpr
    calls = list(jaxpr.eqns)
    for (i, j), value in numbers.items():
        operands = list(calls[i].invars)
        operands[j] = core.Literal(value, operands[j].aval)
        calls[i] = calls[i].replace(invars=operands)
    return jaxpr.replace(eqns=calls)


def run(closed: core.ClosedJaxpr, *args: Any) -> list[Array]:
    """Run a jaxpr, whatever axes of a `shard_map` its arguments vary over."""
    if list(map(varying_axes, args)) == list(map(varying_axes, closed.in_avals)):
        return jax.core.eval_jaxpr(opened(closed), closed.consts, *args)
    return _all_varying(closed, varying_axes(args), *args)


def _all_varying(closed: core.ClosedJaxpr | core.Jaxpr, axes: Axes, *args: Any) -> list[Array]:
    """A jaxpr holds the types that it was traced with. If all values vary, its operands agree."""
    return vary(interpret(closed, args, lambda call, xs: _step(call, axes, vary(xs, axes))), axes)


def _step(call: core.JaxprEqn, axes: Axes, args: list[Array]) -> list[Array]:
    name = call.primitive.name
    if name == "pvary":
        return args
    if name in ("jit", "checkpoint", "remat2"):
        return _all_varying(call.params["jaxpr"], axes, *args)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return _with_rule(call, axes)(*args)
    if name in ("scan", "while", "cond", "custom_linear_solve"):
        params = {key: _retyped(value, axes) for key, value in call.params.items()}
        return bind(call.replace(params=params), args)
    return bind(call, args)


def _retyped(param: Any, axes: Axes) -> Any:
    """A parameter of a control-flow operation, with the jaxprs in it traced again."""
    if isinstance(param, core.ClosedJaxpr):
        zeros = [_like(aval) for aval in param.in_avals]
        return jax.make_jaxpr(functools.partial(_all_varying, param, axes))(*vary(zeros, axes))
    if isinstance(param, tuple):
        items = [_retyped(item, axes) for item in param]
        return type(param)(*items) if hasattr(param, "_fields") else tuple(items)
    return param


def _like(aval: jax.core.ShapedArray) -> Array:
    """Zeros of this type. Only a Python number gives a weak one."""
    if aval.weak_type:
        return lax.full(aval.shape, aval.dtype.type(0).item())
    return jnp.zeros(aval.shape, aval.dtype)


def _with_rule(call: core.JaxprEqn, axes: Axes) -> Callable[..., list[Array]]:
    """A custom call whose function and whose rule both run by `_all_varying`."""
    moving = differentiable(call)
    results = [i for i, v in enumerate(call.outvars) if _is_float(v.aval)]

    def value(*args: Array) -> list[Array]:
        return _all_varying(call.params["call_jaxpr"], axes, *args)

    def derivative(
        args: Sequence[Array], directions: Sequence[Array], given: list[int]
    ) -> list[Array]:
        rule = derivative_jaxpr(call, moving)
        return _all_varying(rule, axes, *args, *(directions[i] for i in given))[len(results) :]

    def forward(args: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Any]]:
        found, ys = dict(zip(results, derivative(args, tangents, moving), strict=True)), fn(*args)
        return ys, [found.get(i, np.zeros(y.shape, jax.dtypes.float0)) for i, y in enumerate(ys)]

    def backward(args: Sequence[Array], cotangents: Sequence[Array]) -> tuple[Array | None, ...]:
        found = dict(zip(moving, derivative(args, cotangents, results), strict=True))
        return tuple(found.get(i) for i in range(len(args)))

    fn: Any = jax.custom_vjp(value) if "bwd" in call.params else jax.custom_jvp(value)
    if "bwd" in call.params:
        fn.defvjp(lambda *args: (fn(*args), args), backward)
    else:
        fn.defjvp(forward)
    return fn


def differentiable(call: core.JaxprEqn) -> list[int]:
    """The positions of the arguments that the rule of a custom call differentiates in."""
    own = range(call.params["num_consts"], len(call.invars))
    return [i for i in own if _is_float(call.invars[i].aval)]


def derivative_jaxpr(call: core.JaxprEqn, moving: Sequence[int]) -> core.ClosedJaxpr:
    """The rule of a custom call, as a jaxpr.

    It maps the arguments and the tangents of those `moving` to the float results and their
    tangents. For a `custom_vjp` it takes the results' cotangents, and gives those of `moving`.
    """

    def derivative(args: list[Array], directions: list[Array]) -> Any:
        def fn(moved: list[Array]) -> list[Array]:
            changed = dict(zip(moving, moved, strict=True))
            results = bind(call, [changed.get(i, arg) for i, arg in enumerate(args)])
            return list(filter(_is_float, results))

        at = [args[i] for i in moving]
        if "bwd" not in call.params:
            return jax.jvp(fn, (at,), (directions,))
        results, pull_back = jax.vjp(fn, at)
        return results, pull_back(directions)

    avals = [v.aval for v in call.invars]
    results = [v.aval for v in call.outvars if _is_float(v.aval)]
    directions = results if "bwd" in call.params else [avals[i] for i in moving]
    return jax.make_jaxpr(derivative)(avals, directions)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)
