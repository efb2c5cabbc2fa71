"""Turn a Python function into a pytree whose leaves are the arrays that it closes over."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, use_abstract_mesh

from jaxreg._compat.fingerprint import fingerprint
from jaxreg._compat.jaxprs import evaluate, vary, varying_axes
from jaxreg._core.arrays import to_device
from jaxreg._core.pytree import pytree, static


class Program:
    """A traced function without its constants. Two are equal if they compute the same thing."""

    def __init__(self, closed: Any, example_args: Any, result: Any) -> None:
        jaxpr = closed.jaxpr
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        # A jaxpr that takes the constants as arguments, and so keeps no tracer alive.
        self.run = jax.make_jaxpr(
            lambda *flat: jax.core.eval_jaxpr(
                jaxpr, flat[: len(jaxpr.constvars)], *flat[len(jaxpr.constvars) :]
            )
        )(*(variable.aval for variable in inputs))
        self.dtypes = [variable.aval.dtype for variable in inputs]
        self.in_tree: Any = jax.tree.structure(example_args)
        self.out_tree: Any = jax.tree.structure(result)
        self._key = (fingerprint(jaxpr), self.in_tree, self.out_tree)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __repr__(self) -> str:
        return "<traced function>"


@pytree
class Hoisted:
    """A function of fixed argument shapes. It computes in the dtypes that it was traced with."""

    constants: tuple[Array, ...]
    program: Program = static()

    def __call__(self, *args: Any) -> Any:
        values = [*self.constants, *self.program.in_tree.flatten_up_to(args)]
        values = [_cast(v, dtype) for v, dtype in zip(values, self.program.dtypes, strict=True)]
        return self.program.out_tree.unflatten(evaluate(self.program.run, *values))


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
        program = Program(closed, example_args, result)
    constants = tuple(c if isinstance(c, jax.Array) else to_device(c) for c in closed.consts)
    return Hoisted(constants, program)


def _cast(value: Any, dtype: Any) -> Any:
    if getattr(value, "dtype", None) == dtype:
        return value
    if jnp.iscomplexobj(value) and not jnp.issubdtype(dtype, jnp.complexfloating):
        value = value.real
    return jnp.asarray(value, dtype)
