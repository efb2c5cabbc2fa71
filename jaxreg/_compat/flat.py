"""A jaxpr as one list of operations, without calls, repeats or unread results.

XLA does the same to what it compiles, and the library's formulas count on that. This can go with
`tiers`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from jaxreg._compat.jaxprs import interpret, opened

_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
"""The primitives that only call a jaxpr, and the parameter that holds it."""

_IDENTITIES = "stop_gradient", "copy", "optimization_barrier"


class Slot(int):
    """The place of a value in the list of a run's values."""


class Operation(NamedTuple):
    """An equation, and the slots that it reads and fills."""

    call: core.JaxprEqn
    operands: tuple[Slot, ...]
    results: tuple[Slot, ...]


class Flat(NamedTuple):
    """The first slots take the arguments. `values` has the constants, and None in the others."""

    values: list[Any]
    operations: list[Operation]
    outputs: list[Slot]


def called(call: core.JaxprEqn) -> tuple[Any, Sequence[int]] | None:
    """The jaxpr that this merely calls on a CPU, and which of the operands that takes."""
    name, params, every = call.primitive.name, call.params, range(len(call.invars))
    if name in _CALLS:
        return params[_CALLS[name]], every
    if name == "custom_linear_solve":
        *before, own, after = params["const_lengths"]
        last = sum(before) + own
        return params["jaxprs"].solve, [*every[sum(before) : last], *every[last + after :]]
    if (platforms := params.get("branches_platforms")) is None:
        return None
    index = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return params["branches"][index], every[1:]


def flattened(closed: core.ClosedJaxpr | core.Jaxpr) -> Flat:
    """Loops and branches stay single operations."""
    values: list[Any] = []
    operations: list[Operation] = []
    known: dict[Any, Any] = {}

    def new(value: Any = None) -> Slot:
        values.append(value)
        return Slot(len(values) - 1)

    def slot(value: Any, variable: Any) -> Slot:
        if isinstance(value, Slot):
            return value
        if np.ndim(value) or not isinstance(variable.aval.dtype, np.dtype):
            key: Any = id(value)
        else:
            value = np.asarray(value, variable.aval.dtype)[()]
            key = value.dtype, value.tobytes()
        return known[key] if key in known else known.setdefault(key, new(value))

    def record(call: core.JaxprEqn, given: list[Any]) -> list[Any]:
        if inner := called(call):
            return interpret(inner[0], [given[i] for i in inner[1]], record)
        if call.primitive.name in _IDENTITIES:
            return given
        operands = tuple(map(slot, given, call.invars))
        key = object() if call.effects else (call.primitive, operands, *call.params.values())
        if (results := known.get(key)) is None:
            results = known[key] = tuple(new() for _ in call.outvars)
            operations.append(Operation(call, operands, results))
        return list(results)

    jaxpr = opened(closed)
    outputs = list(
        map(slot, interpret(closed, [new() for _ in jaxpr.invars], record), jaxpr.outvars)
    )
    needed, kept = set(outputs), []
    for operation in reversed(operations):
        if operation.call.effects or not needed.isdisjoint(operation.results):
            needed.update(operation.operands)
            kept.append(operation)
    return Flat(values, kept[::-1], outputs)
