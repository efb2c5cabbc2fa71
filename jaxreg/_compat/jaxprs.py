"""Read the custom derivatives in a jaxpr, and run one on values that vary over devices.

Inside `jax.shard_map` a value's type names the mesh axes over which it varies. A jaxpr holds the
types that it was traced with, and its operations refuse operands whose axes differ.
"""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

T = TypeVar("T")
Axes = frozenset[Any]


def varying_axes(tree: Any) -> Axes:
    """The axes over which any leaf varies. Leaves may be values or their types."""
    types = (v if hasattr(v, "to_tangent_aval") else jax.typeof(v) for v in jax.tree.leaves(tree))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def vary(tree: T, axes: Axes) -> T:
    """`tree`, with every leaf typed as varying over `axes`."""

    def widen(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(widen, tree) if axes else tree


def alike(tree: T) -> T:
    """`tree`, with every leaf varying wherever one does.

    Reverse mode sums a gradient over the axes on which its argument does not vary.
    """
    return vary(tree, varying_axes(tree)) if jax.sharding.get_abstract_mesh().manual_axes else tree


def evaluate(closed: Any, *args: Any) -> list[Any]:
    """Run a closed jaxpr, whatever axes its arguments vary over."""
    if list(map(varying_axes, args)) == list(map(varying_axes, closed.in_avals)):
        return core.jaxpr_as_fun(closed)(*args)
    return _all_varying(closed, varying_axes(args), *args)


def _all_varying(closed: Any, axes: Axes, *args: Any) -> list[Any]:
    """Run it with every value varying over `axes`, so that all operands agree."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], vary([*consts, *args], axes), strict=True))

    def read(variables: Any) -> list[Any]:
        return vary([v.val if isinstance(v, core.Literal) else values[v] for v in variables], axes)

    for call in jaxpr.eqns:
        values.update(zip(call.outvars, _step(call, axes, read(call.invars)), strict=True))
    return read(jaxpr.outvars)


def _step(call: Any, axes: Axes, args: list[Any]) -> list[Any]:
    name = call.primitive.name
    if name == "pvary":
        return args
    if name in ("jit", "checkpoint", "remat2"):
        return _all_varying(call.params["jaxpr"], axes, *args)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return _with_rule(call, axes)(*args)
    if name in ("scan", "while", "cond", "custom_linear_solve"):
        params = {key: _retyped(value, axes) for key, value in call.params.items()}
        return _bind(call.replace(params=params), args)
    return _bind(call, args)


def _bind(call: Any, args: Sequence[Any]) -> list[Any]:
    result = call.primitive.bind(*args, **call.primitive.get_bind_params(call.params))
    return result if call.primitive.multiple_results else [result]


def _retyped(param: Any, axes: Axes) -> Any:
    """A parameter of a control-flow operation, with the jaxprs in it traced again."""
    if isinstance(param, core.ClosedJaxpr):
        zeros = [_like(aval) for aval in param.in_avals]
        return jax.make_jaxpr(functools.partial(_all_varying, param, axes))(*vary(zeros, axes))
    if isinstance(param, tuple):
        items = [_retyped(item, axes) for item in param]
        return type(param)(*items) if hasattr(param, "_fields") else tuple(items)
    return param


def _like(aval: Any) -> Any:
    """Zeros of this type. Only a Python number gives a weak one."""
    if aval.weak_type:
        return lax.full(aval.shape, aval.dtype.type(0).item())
    return jnp.zeros(aval.shape, aval.dtype)


def _with_rule(call: Any, axes: Axes) -> Any:
    """A custom call whose function and whose rule both run by `_all_varying`."""
    moving = differentiable(call)
    results = [i for i, v in enumerate(call.outvars) if _is_float(v.aval)]

    def value(*args: Any) -> list[Any]:
        return _all_varying(call.params["call_jaxpr"], axes, *args)

    def derivative(args: Any, directions: Any, given: list[int]) -> list[Any]:
        rule = derivative_jaxpr(call, moving)
        return _all_varying(rule, axes, *args, *(directions[i] for i in given))[len(results) :]

    def forward(args: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        found, ys = dict(zip(results, derivative(args, tangents, moving), strict=True)), fn(*args)
        return ys, [found.get(i, np.zeros(y.shape, jax.dtypes.float0)) for i, y in enumerate(ys)]

    def backward(args: Any, cotangents: Any) -> tuple[Any, ...]:
        found = dict(zip(moving, derivative(args, cotangents, results), strict=True))
        return tuple(found.get(i) for i in range(len(args)))

    fn: Any = jax.custom_vjp(value) if "bwd" in call.params else jax.custom_jvp(value)
    if "bwd" in call.params:
        fn.defvjp(lambda *args: (fn(*args), args), backward)
    else:
        fn.defjvp(forward)
    return fn


def differentiable(call: Any) -> list[int]:
    """The positions of the arguments that the rule of a custom call differentiates in."""
    own = range(call.params["num_consts"], len(call.invars))
    return [i for i in own if _is_float(call.invars[i].aval)]


def derivative_jaxpr(call: Any, moving: Sequence[int]) -> Any:
    """The rule of a custom call, as a jaxpr.

    It maps the arguments and the tangents of those `moving` to the float results and their
    tangents. For a `custom_vjp` it takes the results' cotangents, and gives those of `moving`.
    """

    def derivative(args: list[Any], directions: list[Any]) -> Any:
        def fn(moved: list[Any]) -> list[Any]:
            changed = dict(zip(moving, moved, strict=True))
            results = _bind(call, [changed.get(i, arg) for i, arg in enumerate(args)])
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
