"""`jax.jit` for a process that runs for days: it keeps a bounded number of programs, and does not
compile again for a new Python number or host object.

JAX keeps thousands of programs for each function. Ours take from 100 memory maps and 8 MB to 2,000
maps each, and Linux ends a process at 65,530. A program is freed with the `jit` that made it, so
each signature gets a `jit` of its own here, and only the latest are kept. This can go when JAX
limits its caches by size.
"""

import abc
import contextlib
import dataclasses
import functools
import gc
import itertools
import pathlib
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax

from jaxreg._core.pytree import is_traced, pytree, static

T = TypeVar("T")

MOST_PROGRAMS = 128
"""For all of the library's functions together."""

FEWEST_PROGRAMS = 8
"""These stay even if memory maps are short, so that the few of one loop never evict each other."""

Program = Callable[[Sequence[Any], list[Any]], Any]
"""A compiled function of a list of arguments. It is also given their leaves, to save it a walk."""


@dataclasses.dataclass
class _Entry:
    program: Program
    used: int


_entries: dict[Hashable, _Entry] = {}
_clock = itertools.count()
_lock = threading.Lock()


def is_staging() -> bool:
    """Whether operations go into an enclosing program, rather than run."""
    return is_traced(jax.lax.stop_gradient(0.0))


def at_once() -> contextlib.AbstractContextManager[None]:
    """Within this, a compiled function of concrete values runs, even inside a trace.

    The second choice also runs each operation on constants in its body, and keeps a program for it.
    """
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()


class Lendable(abc.ABC):
    """A hashable Python value for which arrays can stand in during a call."""

    outlives_call = True
    """The arrays stay valid afterwards, as they must for a derivative that is evaluated later."""

    @abc.abstractmethod
    def lend(self, call: contextlib.ExitStack) -> Any:
        """The pytree of arrays. `call` closes when they are no longer in use."""


@pytree
class Loan:
    """A Python value in a pytree, which is structure to the user and an argument to our programs.

    As a leaf it would be trained, cast and stored along with the user's arrays. As structure, each
    new value would need a program of its own, which would keep it alive.

    Attributes:
        value: the value, or while it is lent, its place among those of the call.
        arrays: what stands in for it while it is lent.
    """

    value: Lendable | int = static()
    arrays: Any = None

    @property
    def is_lent(self) -> bool:
        """Whether to read `arrays` rather than `value`."""
        return isinstance(self.value, int)


def _is_loan(node: object) -> bool:
    return isinstance(node, Loan)


def _signature(leaf: Any) -> object:
    if isinstance(leaf, Loan):
        return jax.tree.structure(leaf)
    kind = getattr(leaf, "aval", leaf)  # which is quicker to ask than the array
    return getattr(kind, "shape", ()), getattr(kind, "dtype", type(leaf))


def _maps_are_short() -> bool:
    """Whether the process has used two thirds of its memory maps, where Linux limits them."""
    try:
        used = pathlib.Path("/proc/self/maps").read_bytes().count(b"\n")
        return 3 * used > 2 * int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return False


def _kept(owner: "Kept", signature: tuple[object, ...]) -> Program:
    """The program for this signature. A new one displaces those used least recently."""
    if entry := _entries.get((owner, signature)):
        entry.used = next(_clock)
        return entry.program
    with _lock:
        short = len(_entries) > FEWEST_PROGRAMS and _maps_are_short()
        room = max(len(_entries) // 2, FEWEST_PROGRAMS) if short else MOST_PROGRAMS
        entry = _entries.setdefault((owner, signature), _Entry(owner.build(False), next(_clock)))
        for key, _ in sorted(_entries.items(), key=lambda item: item[1].used)[:-room]:
            del _entries[key]
    if short:
        gc.collect()  # or a program in a cycle of references would keep its maps for a while
    return entry.program


class Kept:
    """A compiled function, built anew for each signature that is not among the latest.

    Args:
        build: makes a `Program`, around a `jax.jit` of a Python function that is new each time.
            It is told whether that will be staged into another program.
        static: the positions of the arguments that are hashable. The others are pytrees.
    """

    def __init__(self, build: Callable[[bool], Program], static: Sequence[int]) -> None:
        self.build, self._static = build, static
        self._staged = build(True)  # compiles nothing: the enclosing program is its owner's to keep

    def __call__(self, *args: Any) -> Any:
        if is_staging():
            return self._staged(args, jax.tree.leaves(args))
        fixed = {i: args[i] for i in self._static}
        others = [None if i in fixed else arg for i, arg in enumerate(args)]
        leaves, structure = jax.tree.flatten(others, is_leaf=_is_loan)
        if Loan not in map(type, leaves):
            return _kept(self, (*fixed.values(), structure, *map(_signature, leaves)))(args, leaves)

        lent: dict[Lendable | int, Loan] = {}
        # With `jax.disable_jit`, an enclosing call may have lent some already.
        taken = [leaf.value for leaf in leaves if _is_loan(leaf) and leaf.is_lent]
        places = itertools.count(max(taken, default=-1) + 1)
        transformed = is_traced(leaves)

        def lend(leaf: Any) -> Any:
            if not _is_loan(leaf) or leaf.is_lent or (transformed and not leaf.value.outlives_call):
                return leaf
            lent[place := next(places)] = leaf
            return Loan(place, leaf.value.lend(call))

        def take_back(leaf: Any) -> Any:
            return lent.get(leaf.value, leaf) if _is_loan(leaf) else leaf

        with contextlib.ExitStack() as call:
            leaves = list(map(lend, leaves))
            program = _kept(self, (*fixed.values(), structure, *map(_signature, leaves)))
            others = jax.tree.unflatten(structure, leaves)
            result = program([fixed.get(i, arg) for i, arg in enumerate(others)], leaves)
            if not all(loan.value.outlives_call for loan in lent.values()):  # type: ignore[union-attr]
                jax.block_until_ready(result)
        return jax.tree.map(take_back, result, is_leaf=_is_loan)


def jit(*static: int, **options: Any) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator like `jax.jit`, given the positions of the static arguments.

    Use it where a user's call can lead to compiling. The function takes no keywords.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        def build(staged: bool) -> Program:
            anew = functools.wraps(fn)(lambda *args: fn(*args))
            jitted = jax.jit(anew, static_argnums=static, **options)
            return lambda args, leaves: jitted(*args)

        return Kept(build, static)

    return decorate
