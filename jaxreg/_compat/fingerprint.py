"""A key that two jaxprs share only if they compute the same values and the same derivatives.

JAX tells functions apart by identity. With this key, a lambda that is written anew for each call
of `solve` compiles once. It can go when jaxprs compare by value.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxreg._compat.jaxprs import CHANGED, derivative_jaxpr, differentiable, opened

# The parameters that hold a custom derivative. They are new Python objects in every trace.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# Past this many derivatives of one function, tracing them would cost more than compiling again.
_MOST_DERIVATIVES = 32


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    """The key of `jaxpr`, with those of its custom derivatives."""
    calls: list[core.JaxprEqn] = []
    try:
        return _jaxpr_key(jaxpr, calls), tuple(map(_rule_key, calls))
    except CHANGED:
        return object()  # equal to no other, so each trace compiles


def _rule_key(call: core.JaxprEqn) -> Hashable:
    """The traced derivatives of a custom call, of the custom calls in those, and so on.

    A rule usually calls its own function. The walk ends at a rule that it has met before: one
    written at the same place, which traces to the same program.
    """
    pending = [call]
    keys: list[Hashable] = []
    try:
        while pending and len(keys) < _MOST_DERIVATIVES:
            current = pending.pop()
            inner: list[core.JaxprEqn] = []
            rules: list[Any] = [current.params.get(name) for name in sorted(_RULES)]
            places = tuple(
                rule.debug_info.func_src_info for rule in rules if hasattr(rule, "debug_info")
            )
            key = places, _key(_derivatives(current), inner)
            if key not in keys:
                pending.extend(inner)
            keys.append(key)
    except Exception:  # A rule may refuse to be traced, which matters only to who differentiates.
        return _Same(call)
    return _Same(call) if pending else tuple(keys)


def _derivatives(call: core.JaxprEqn) -> list[core.ClosedJaxpr]:
    """The rule as a jaxpr, for each set of moving arguments that it can tell apart."""
    floats = differentiable(call)
    sizes = range(1, len(floats) + 1) if call.params["symbolic_zeros"] else [len(floats)]
    if len(sizes) > 4:
        raise NotImplementedError("The rule has too many cases to trace.")
    cases = (moving for size in sizes for moving in itertools.combinations(floats, size))
    return [derivative_jaxpr(call, moving) for moving in cases]


def _jaxpr_key(jaxpr: core.Jaxpr, calls: list[core.JaxprEqn] | None) -> Hashable:
    """Everything that determines what a jaxpr computes, with its variables numbered in order.

    Equations with a custom derivative are added to `calls`. If that is None, their rules
    count by identity.
    """
    numbers: dict[core.Var, int] = {}

    def atoms(variables: Sequence[core.Var | core.Literal]) -> Hashable:
        return tuple(
            (v.aval, _array_key(v.val))
            if isinstance(v, core.Literal)
            else (v.aval, numbers.setdefault(v, len(numbers)))
            for v in variables
        )

    def parameters(equation: core.JaxprEqn) -> Hashable:
        params = equation.params
        if calls is not None and _RULES & params.keys():
            calls.append(equation)
            params = {name: value for name, value in params.items() if name not in _RULES}
        # JAX caches the trace of a jitted function, so the rules in it are the same objects.
        return _key(sorted(params.items()), None if equation.primitive.name == "jit" else calls)

    inputs = atoms(jaxpr.constvars), atoms(jaxpr.invars)
    equations = tuple(
        (e.primitive, atoms(e.invars), atoms(e.outvars), parameters(e)) for e in jaxpr.eqns
    )
    return inputs, equations, atoms(jaxpr.outvars)


def _array_key(value: Any, copied: bool = False) -> Hashable:
    """Small arrays compare by value. Large ones compare by identity, which at worst recompiles.

    A NumPy array that is `copied` by every trace, as in a derivative rule, has no identity.
    """
    if copied and not isinstance(value, jax.Array):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    opaque = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.extended)
    if opaque or isinstance(value, jax.core.Tracer) or np.size(value) > 4096:
        return _Same(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _key(value: object, calls: list[core.JaxprEqn] | None) -> Hashable:
    """The key of a primitive's parameter."""
    if isinstance(value, core.ClosedJaxpr):
        return _jaxpr_key(opened(value), calls), tuple(
            _array_key(c, calls is not None) for c in value.consts
        )
    if isinstance(value, core.Jaxpr):
        return _jaxpr_key(value, calls)
    if isinstance(value, tuple | list):
        return tuple(_key(item, calls) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _array_key(value)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value
