"""Turn a Python function into a pytree whose leaves are the arrays that it closes over."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.sharding import AbstractMesh, use_abstract_mesh
from jax.typing import ArrayLike

from jaxreg._compat import jaxprs
from jaxreg._compat.cache import Lendable, Loan
from jaxreg._compat.fingerprint import fingerprint
from jaxreg._compat.varying import vary, varying_axes
from jaxreg._core.arrays import to_device
from jaxreg._core.pytree import pytree, static


@dataclasses.dataclass(frozen=True)
class _Numbers(Lendable):
    """The Python numbers that a function closes over, or that are written in it."""

    values: tuple[np.generic, ...]

    def lend(self, call: contextlib.ExitStack) -> tuple[np.generic, ...]:
        return self.values


class Program:
    """A traced function without its arrays and numbers. Two are equal if they compute the same.

    Attributes:
        jaxpr: takes the numbers, the arrays and the arguments, and so keeps no tracer alive.
    """

    def __init__(
        self,
        closed: core.ClosedJaxpr,
        numbers: dict[tuple[int, int], np.generic],
        example_args: object,
        result: object,
    ) -> None:
        jaxpr, first, last = jaxprs.opened(closed), len(numbers), len(numbers) + len(closed.consts)

        def evaluate(*flat: Array) -> list[Array]:
            given = jaxprs.with_numbers(jaxpr, dict(zip(numbers, flat[:first], strict=True)))
            return jax.core.eval_jaxpr(given, flat[first:last], *flat[last:])

        types = [*map(jax.typeof, [*numbers.values(), *closed.consts]), *closed.in_avals]
        self.jaxpr = jax.make_jaxpr(evaluate)(*types)
        self.dtypes = [kind.dtype for kind in types]
        self.in_tree: Any = jax.tree.structure(example_args)
        self.out_tree: Any = jax.tree.structure(result)
        blank = jaxprs.with_numbers(jaxpr, dict.fromkeys(numbers, 0))
        self._key = fingerprint(blank), tuple(numbers), self.in_tree, self.out_tree
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __deepcopy__(self, memo: object) -> Self:
        return self  # nothing changes it, and a jaxpr cannot be copied

    def __repr__(self) -> str:
        return "<traced function>"


@pytree
class Hoisted:
    """A function of fixed argument shapes. It computes in the dtypes that it was traced with.

    Attributes:
        constants: the arrays that it closes over, which are its only leaves.
        numbers: its Python numbers, unless it has none.
    """

    constants: tuple[Array, ...]
    numbers: Loan | None
    program: Program = static()

    def __call__(self, *args: Any) -> Any:
        held: Any = self.numbers
        numbers = () if held is None else held.arrays if held.is_lent else held.value.values
        values = [*numbers, *self.constants, *self.program.in_tree.flatten_up_to(args)]
        values = [_cast(v, dtype) for v, dtype in zip(values, self.program.dtypes, strict=True)]
        return self.program.out_tree.unflatten(jaxprs.run(self.program.jaxpr, *values))


def hoist(fn: Callable[..., Any], *example_args: Any) -> Hoisted:
    """`fn` as a callable pytree, to pass through `jit` and differentiate in its closure.

    Args:
        fn: a function of pytrees of arrays.
        example_args: arrays or `ShapeDtypeStruct`s. The result accepts only these shapes.
    """
    # Without a mesh, since the result runs under other kinds of axis than the caller's. But values
    # that vary over the devices of a `shard_map` exist only on its mesh.
    mesh = jax.sharding.get_abstract_mesh()
    if not varying_axes(vary(0.0, frozenset(mesh.manual_axes))):
        mesh = AbstractMesh((), ())
    with jax.default_matmul_precision("highest"), use_abstract_mesh(mesh):
        # The lambda defeats JAX's cache, which would return stale values of a rebound variable.
        closed, result = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*example_args)
        try:
            numbers = jaxprs.free_numbers(jaxprs.opened(closed))
            program = Program(closed, numbers, example_args, result)
        except jaxprs.CHANGED:
            numbers, program = {}, Program(closed, {}, example_args, result)
    constants = tuple(c if isinstance(c, jax.Array) else to_device(c) for c in closed.consts)
    return Hoisted(constants, Loan(_Numbers(tuple(numbers.values()))) if numbers else None, program)


def _cast(value: Any, dtype: np.dtype) -> ArrayLike:
    if getattr(value, "dtype", None) == dtype:
        return value
    if jnp.iscomplexobj(value) and not jnp.issubdtype(dtype, jnp.complexfloating):
        value = value.real
    return jnp.asarray(value, dtype)
