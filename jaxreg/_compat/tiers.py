"""Run a program on concrete values at once, and compile only those parts of it that run for long.

Compiling an operation takes as long as running it in NumPy a few hundred times, and a solver spends
nearly all of its time in one or two short loops. So Python follows the loops and branches, and
NumPy runs the stretches between them. Each stretch, each loop and the whole program keep an account
of the time that this has lost, and are compiled once that exceeds what compiling takes. A fallback
thus costs nothing until it is needed, and Ctrl-C stops a search between two solves.

The losses are estimated from shapes and never timed, so a script gives the same bits in each run.
This can go when XLA compiles in tiers by itself.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxreg._compat.flat import Operation, Slot, called, flattened
from jaxreg._compat.jaxprs import CHANGED, bind, opened
from jaxreg._compat.on_numpy import flushed, rule_for

Options = dict[str, int | bool]
Values = Sequence[Any]
"""NumPy's arrays or JAX's."""

# Seconds on a small CPU, from the benchmarks' photographs, scans and dense problems.
_TO_COMPILE, _TO_OPTIMIZE, _TO_START = 4e-4, 1.5e-3, 2e-2
"""For each operation without the optimizer and with it, and for any program at all."""
_PER_OPERATION, _PER_ENTRY, _PER_CALL = 3e-6, 5e-10, 8e-5
"""Lost in one operation of NumPy's and on each of its entries, and in calling compiled code."""
_UNFUSED = 0.7
"""The share of NumPy's loss that remains in a stretch that is compiled by itself. It can neither
fuse with its neighbours nor reuse their memory, as it would if its whole loop were compiled."""

_WEIGHTS = {"gather": 20, "scatter": 40, "scatter-add": 40} | dict.fromkeys(
    ("broadcast_in_dim", "dynamic_slice", "fft", "reshape", "slice", "squeeze", "transpose"), 0
)
"""How an entry counts, where NumPy is slow, makes only a view, or is as quick as XLA."""

_AS_SLICES = {"gather": "dynamic_slice", "scatter": "dynamic_update_slice"}
"""What these amount to if they have only one window."""

_IN_LIBRARIES = "cholesky", "dot_general", "eigh", "lu", "qr", "svd", "triangular_solve"
"""These have nothing for the optimizer to do."""

_MOST_ENTRIES = 2**23
"""XLA may never store a larger array, so NumPy must not."""

_TRIPS = 5
"""What a loop is assumed to have ahead of it."""


def _on_host(value: Any) -> Any:
    return np.asarray(value) if isinstance(value.dtype, np.dtype) else value  # but for random keys


class _Compiler:
    """What the parts of one program share.

    Attributes:
        lost: the seconds so far that only compiling a whole loop would have saved.
    """

    def __init__(self, quick: Options, optimizes: bool) -> None:
        self.lost, self._quick, self._optimizes = 0.0, quick, optimizes
        self._sizes: dict[int, int] = {}
        self._parts: dict[Any, Callable[..., Values]] = {}

    def size(self, closed: Any) -> int:
        """The number of operations in a jaxpr."""
        if id(jaxpr := opened(closed)) not in self._sizes:
            self._sizes[id(jaxpr)] = sum(map(self.size_of, jaxpr.eqns))
        return self._sizes[id(jaxpr)]

    def size_of(self, call: core.JaxprEqn) -> int:
        if inner := called(call):
            return self.size(inner[0])
        return sum(map(self.size, core.jaxprs_in_params(call.params))) or 1

    def price(self, size: int) -> float:
        quick = not self._optimizes or jax.config.values.get("jax_disable_most_optimizations")
        return _TO_START + size * (_TO_COMPILE if quick else _TO_OPTIMIZE)

    def lazily(
        self, fn: Callable[..., Values], avals: Iterable[Any], hot: bool = True
    ) -> Callable[..., Values]:
        """`fn`, compiled on its first call. Unless it is `hot`, it is not optimized."""
        options: Any = None if hot and self._optimizes else self._quick
        types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        program = functools.cache(lambda: jax.jit(fn).lower(*types).compile(options))

        def run(*operands: Any) -> Values:
            self.lost += _PER_CALL
            return program()(*operands)

        return run

    def whole(self, call: core.JaxprEqn) -> Callable[..., Values]:
        """One equation, by XLA."""
        hot, avals = call.primitive.name not in _IN_LIBRARIES, (v.aval for v in call.invars)
        return self.lazily(lambda *operands: bind(call, operands), avals, hot)

    def part(self, call: core.JaxprEqn) -> Callable[..., Values]:
        """An equation that NumPy cannot run. All that are alike share one account and program."""
        key = call.primitive, *call.params.values(), *(v.aval for v in call.invars)
        if key not in self._parts:
            try:
                self._parts[key] = _CONTROL[call.primitive.name](call, self)
            except CHANGED:  # which a name that is no control flow raises too
                self._parts[key] = self.whole(call)
        return self._parts[key]


class _Stretch:
    """Operations without control flow. Its account is for the time that their entries take."""

    def __init__(
        self, operations: list[Operation], outputs: list[Slot], compiler: _Compiler
    ) -> None:
        made = {slot for operation in operations for slot in operation.results}
        types = {
            slot: variable.aval
            for call, operands, _ in operations
            for slot, variable in zip(operands, call.invars, strict=True)
            if slot not in made
        }
        self.inputs, self.outputs, self._compiler = list(types), outputs, compiler
        self._operations, self._compiled = operations, compiler.lazily(self._traced, types.values())
        self._rules = [_rule(operation.call) for operation in operations]
        self._unread = _unread_after([(op.operands, op.results) for op in operations], outputs)
        visits = [
            _visits(call)
            for (call, _, _), rule in zip(operations, self._rules, strict=True)
            if rule is not None
        ]
        self.size, self.loss = len(operations), _PER_ENTRY * sum(w * n for w, n in visits)
        self.credit = compiler.price(self.size) * all(n <= _MOST_ENTRIES for w, n in visits if w)

    def _traced(self, *args: Any) -> Values:
        values = dict(zip(self.inputs, args, strict=True))
        for call, operands, results in self._operations:
            values.update(zip(results, bind(call, [values[i] for i in operands]), strict=True))
        return [values[i] for i in self.outputs]

    def __call__(self, *args: Any) -> Values:
        self.credit -= self.loss
        if self.credit < 0:
            self._compiler.lost += _UNFUSED * self.loss
            return self._compiled(*args)
        self._compiler.lost += _PER_OPERATION * self.size
        values = dict(zip(self.inputs, map(_on_host, args), strict=True))
        steps = zip(self._operations, self._rules, self._unread, strict=True)
        with np.errstate(all="ignore", under="raise"):
            for (call, slots, results), rule, unread in steps:
                operands = [values[i] for i in slots]
                if rule is None:
                    with np.errstate(under="ignore"):  # it may call the user's NumPy code
                        found = self._compiler.part(call)(*operands)
                    values.update(zip(results, map(_on_host, found), strict=True))
                elif call.primitive.multiple_results:
                    values.update(zip(results, rule(*operands), strict=True))
                else:
                    try:
                        values[results[0]] = rule(*operands)
                    except FloatingPointError:
                        values[results[0]] = flushed(rule, operands)
                for i in unread:
                    del values[i]
        return [values[i] for i in self.outputs]


def _rule(call: core.JaxprEqn) -> Callable[..., Any] | None:
    try:
        return rule_for(call)
    except CHANGED:
        return None


def _visits(call: core.JaxprEqn) -> tuple[int, int]:
    """How much each entry of an operation counts, and the entries that it visits."""
    avals: list[Any] = [v.aval for v in (*call.invars, *call.outvars)]
    name, sizes = call.primitive.name, [aval.size for aval in avals]
    if name in _AS_SLICES and avals[1].ndim == 1:
        name = _AS_SLICES[name]
    if name.startswith("scatter"):
        return _WEIGHTS.get(name, 1), sizes[2] + sizes[0] // 40
    return _WEIGHTS.get(name, 1), sizes[-1] if name == "gather" else max(sizes)


def _unread_after(
    steps: Sequence[tuple[Sequence[Slot], Sequence[Slot]]], outputs: Iterable[Slot]
) -> list[list[Slot]]:
    """For steps that read and fill these slots, the ones that can be freed after each."""
    last = {slot: i for i, (read, filled) in enumerate(steps) for slot in (*read, *filled)}
    for slot in outputs:
        last.pop(slot, None)
    unread: list[list[Slot]] = [[] for _ in steps]
    for slot, i in last.items():
        unread[i].append(slot)
    return unread


class _Block:
    """A jaxpr, as stretches, loops and branches in turn."""

    def __init__(self, closed: Any, compiler: _Compiler) -> None:
        self._values, operations, self._outputs = flattened(closed)
        self.steps: list[tuple[Callable[..., Values], Sequence[Slot], Sequence[Slot]]] = []
        read = set(self._outputs)
        for controls, run in itertools.groupby(reversed(operations), _is_control):
            group = list(run)[::-1]
            if controls:
                self.steps[:0] = [(compiler.part(call), ins, outs) for call, ins, outs in group]
            else:
                stretch = _Stretch(
                    group, [i for op in group for i in op.results if i in read], compiler
                )
                self.steps.insert(0, (stretch, stretch.inputs, stretch.outputs))
            read.update(slot for operation in group for slot in operation.operands)
        self._unread = _unread_after([step[1:] for step in self.steps], self._outputs)

    def __call__(self, *args: Any) -> Values:
        values = [*args, *self._values[len(args) :]]
        for (run, operands, results), unread in zip(self.steps, self._unread, strict=True):
            for i, value in zip(results, run(*[values[i] for i in operands]), strict=True):
                values[i] = value
            for i in unread:
                values[i] = None
        return [values[i] for i in self._outputs]


def _is_control(operation: Operation) -> bool:
    return operation.call.primitive.name in _CONTROL


class _Repeated:
    """A body that runs many times. Its account is for the time lost by running it in parts."""

    def __init__(self, body: Any, compiler: _Compiler) -> None:
        self._jaxpr, self._compiler = body, compiler
        self._price = self._credit = compiler.price(compiler.size(body))
        self._is_compiled = False

    @functools.cached_property
    def _body(self) -> _Block:
        return _Block(self._jaxpr, self._compiler)

    def _is_due(self, trips: int) -> bool:
        """Whether to compile, with so many ahead. If it is one stretch, that loses its time too."""
        if self._is_compiled:
            return True
        stretches = [run for run, *_ in self._body.steps if isinstance(run, _Stretch)]
        ahead = trips * _PER_OPERATION * sum(run.size for run in stretches)
        alone = len(self._body.steps) == 1 and any(s.credit < trips * s.loss for s in stretches)
        if alone or ahead > self._credit:
            self._is_compiled = True
            self._compiler.lost -= self._price - self._credit  # no reason for what encloses it
        return self._is_compiled

    def _trip(self, *args: Any) -> Values:
        before, results = self._compiler.lost, self._body(*args)
        self._credit -= self._compiler.lost - before
        return results


class _While(_Repeated):
    def __init__(self, call: core.JaxprEqn, compiler: _Compiler) -> None:
        super().__init__(call.params["body_jaxpr"], compiler)
        self._whole = compiler.whole(call)
        self._goes_on = _Block(call.params["cond_jaxpr"], compiler)
        self._own, self._first = call.params["cond_nconsts"], len(call.invars) - len(call.outvars)

    def __call__(self, *operands: Any) -> Values:
        fixed, state = operands[: self._first], operands[self._first :]
        while (goes := np.asarray(self._goes_on(*fixed[: self._own], *state)[0])).any():
            if self._is_due(_TRIPS):
                return self._whole(*fixed, *state)
            new = self._trip(*fixed[self._own :], *state)
            state = tuple(new if goes.all() else map(functools.partial(_held, goes), new, state))
        return state


def _held(goes: np.ndarray, new: Any, old: Any) -> np.ndarray:
    """Under `vmap`, the problems that have finished stay as they are."""
    return np.where(goes.reshape(goes.shape + (1,) * (new.ndim - goes.ndim)), new, old)


class _Scan(_Repeated):
    def __init__(self, call: core.JaxprEqn, compiler: _Compiler) -> None:
        super().__init__(call.params["jaxpr"], compiler)
        self._whole = compiler.whole(call)
        if "ft_in" in call.params:  # newer JAX
            self._fixed, self._carried, _ = map(len, call.params["ft_in"].unpack())
        else:
            self._fixed, self._carried = call.params["num_consts"], call.params["num_carry"]
        self._order = range(call.params["length"])[:: -1 if call.params["reverse"] else 1]
        self._stacked: list[Any] = [v.aval for v in call.outvars[self._carried :]]
        self._is_compiled = not all(isinstance(aval.dtype, np.dtype) for aval in self._stacked)

    def __call__(self, *operands: Any) -> Values:
        if self._is_due(len(self._order)):
            return self._whole(*operands)
        first, last = self._fixed, self._fixed + self._carried
        state, rows = operands[first:last], list(map(_on_host, operands[last:]))
        stacks = [np.empty(aval.shape, aval.dtype) for aval in self._stacked]
        for i in self._order:
            results = self._trip(*operands[:first], *state, *(row[i] for row in rows))
            state = tuple(results[: self._carried])
            for stack, value in zip(stacks, results[self._carried :], strict=True):
                stack[i] = value
        return *state, *stacks


def _cond(call: core.JaxprEqn, compiler: _Compiler) -> Callable[..., Values]:
    branches = call.params["branches"]
    branch = functools.cache(lambda i: _Block(branches[i], compiler))
    return lambda index, *operands: branch(int(index))(*operands)


_CONTROL: dict[str, Callable[[core.JaxprEqn, _Compiler], Callable[..., Values]]] = {
    "while": _While,
    "scan": _Scan,
    "cond": _cond,
}


class Tiered(_Repeated):
    """A jaxpr, as a function of concrete arrays on the CPU.

    Args:
        quick: the options with which the compiler does not optimize.
        optimizes: the arrays are large enough for that to be of use.
    """

    def __init__(self, closed: core.ClosedJaxpr, quick: Options, optimizes: bool) -> None:
        super().__init__(closed, _Compiler(quick, optimizes))
        self._dtypes: list[Any] = [aval.dtype for aval in closed.in_avals]  # type: ignore[attr-defined]

    @property
    def is_due(self) -> bool:
        """Whether the program has run often enough to be compiled whole."""
        return self._is_due(1)

    def __call__(self, *args: Any) -> list[jax.Array]:
        with jax.transfer_guard("allow"):  # all is in one memory
            given = zip(args, self._dtypes, strict=True)
            results = self._trip(
                *(v if isinstance(v, jax.Array) else np.asarray(v, t) for v, t in given)
            )
            # A copy, since a view may be of an array that the user will change.
            return [v if isinstance(v, jax.Array) else jax.device_put(np.array(v)) for v in results]
