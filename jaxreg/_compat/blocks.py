"""Under `vmap`, take a large batch through a computation a block at a time.

XLA runs each operation on the whole batch before the next. On a CPU the arrays in between then
leave the cache, and are so large that every call has to ask the system for their pages again.
This can go when XLA tiles a chain of operations by itself. If a jaxpr cannot be read, the batch
runs at once.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core

from jaxreg._compat import loops
from jaxreg._compat.jaxprs import CHANGED, bind, interpret, opened
from jaxreg._compat.settings import standard
from jaxreg._core.pytree import is_traced

T = TypeVar("T")

BLOCK = 1024
"""Problems in a block, if they share matrices. Fewer would make the products inefficient."""

_FEWEST_BLOCKS = 4
"""A smaller batch would gain too little for the second that the loop takes to compile."""

_LONGEST_SUM = 512
_INNER = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Own:
    """A value that differs between the problems, and so is not known until a block is."""


def _is_sum(call: core.JaxprEqn) -> bool:
    """Whether this adds up a real vector, as `sums.total` or `jnp.sum`."""
    inner = call.params.get("call_jaxpr")
    if inner is not None:
        adds = opened(inner).debug_info.func_name == "total"
    else:
        adds = call.primitive.name == "reduce_sum" and call.params["axes"] == (0,)
    terms: Any = call.invars[0].aval
    return adds and terms.ndim == 1 and terms.dtype.kind == "f"


def _on_block(call: core.JaxprEqn, operands: list[Array]) -> list[Array]:
    # While its terms are in the cache, a sum is quickest as a product: only that is vectorized.
    if _is_sum(call) and operands[0].size <= _LONGEST_SUM:
        return [jnp.matmul(operands[0], jnp.ones_like(operands[0]), precision="highest")]
    return bind(call, operands)


def _hoisted(
    closed: core.ClosedJaxpr, args: Sequence[Array | _Own]
) -> tuple[Callable[..., list[Array]], list[Array | _Own]]:
    """Run all that a jaxpr computes from shared arguments, which XLA would repeat for each block.

    Returns the rest, as a function from the `_Own` arguments to such results, and all results.
    """
    postponed = []

    def step(call: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        if not any(isinstance(operand, _Own) for operand in operands):
            return bind(call, operands)
        if call.primitive.name in _INNER and not _is_sum(call):
            return interpret(call.params[_INNER[call.primitive.name]], operands, step)
        results = [_Own() for _ in call.outvars]
        postponed.append((call, operands, results))
        return results

    outputs = interpret(closed, args, step)

    def rest(*own: Array) -> list[Array]:
        values = dict(zip((a for a in args if isinstance(a, _Own)), own, strict=True))
        for call, operands, results in postponed:
            known = [values[v] if isinstance(v, _Own) else v for v in operands]
            values.update(zip(results, _on_block(call, known), strict=True))
        return [values[v] for v in outputs if isinstance(v, _Own)]

    return rest, outputs


def _shards(size: int, args: Sequence[Array]) -> int:
    """Into how many equal parts the batch may have been spread over devices."""
    meshes = [mesh for arg in args if not (mesh := jax.typeof(arg).sharding.mesh).empty]
    if not meshes:
        return math.gcd(size, jax.device_count())
    spread = (n for axis, n in meshes[0].shape.items() if axis not in meshes[0].manual_axes)
    return math.gcd(size, math.prod(spread))


def _looped(
    fn: Callable[..., list[Array]], size: int, count: int, args: Sequence[Array]
) -> list[Array]:
    """vmap(fn), in `count` blocks. Each takes as much from every shard, so no data move."""
    shards = _shards(size, args)
    length = math.ceil(size / shards / count)
    args = [arg.reshape(shards, -1, *arg.shape[1:]) for arg in args]

    @jax.jit  # so that asking for its shapes does not trace it again
    def block(*parts: Array) -> list[Array]:
        results = jax.vmap(fn)(*(part.reshape(-1, *part.shape[2:]) for part in parts))
        return [result.reshape(shards, length, *result.shape[1:]) for result in results]

    def parts(start: Array | int) -> list[Array]:
        return [lax.dynamic_slice_in_dim(arg, start, length, 1) for arg in args]

    def step(index: Array, whole: list[Array]) -> list[Array]:
        start = jnp.minimum(index * length, size // shards - length)  # the last one may overlap
        pairs = zip(whole, block(*parts(start)), strict=True)
        return [lax.dynamic_update_slice_in_dim(old, new, start, 1) for old, new in pairs]

    shapes = jax.eval_shape(block, *parts(0))
    blank = [jnp.zeros((shards, size // shards, *s.shape[2:]), s.dtype) for s in shapes]
    return [v.reshape(size, *v.shape[2:]) for v in loops.fori_loop(0, count, step, blank)]


@standard
def _batched(
    fn: jax.stages.Wrapped, block: int, size: Any, batched: list[bool], *args: Array
) -> tuple[list[Array], list[bool]]:
    def at_once() -> list[Array]:
        return jax.vmap(fn, [0 if own else None for own in batched])(*args)

    def by_blocks() -> list[Array]:
        pairs = list(zip(args, batched, strict=True))
        closed = fn.trace(*(arg[0] if own else arg for arg, own in pairs)).jaxpr
        rest, outputs = _hoisted(closed, [_Own() if own else arg for arg, own in pairs])
        found = iter(
            _looped(rest, size, math.ceil(size / block), [arg for arg, own in pairs if own])
        )
        return [next(found) if isinstance(v, _Own) else lax.broadcast(v, (size,)) for v in outputs]

    results = None
    if isinstance(size, int) and size >= _FEWEST_BLOCKS * block:
        with contextlib.suppress(*CHANGED):  # an error with another cause will come again below
            results = lax.platform_dependent(cpu=by_blocks, default=at_once)
    results = at_once() if results is None else results
    return results, [True] * len(results)


def in_blocks(fn: Callable[..., T], *args: Any, block: int = BLOCK) -> T:
    """fn(*args), without a derivative. `fn` must close over no tracer."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(args))
    traced = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
    if not traced:
        return fn(*args)
    layouts = []

    @jax.jit
    def flat(*values: Array) -> list[Array]:
        given = dict(zip(traced, values, strict=True))
        filled = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
        results, layout = jax.tree.flatten(fn(*jax.tree.unflatten(structure, filled)))
        layouts.append(layout)
        return results

    blocked = custom_vmap(flat)
    blocked.def_vmap(functools.partial(_batched, flat, block))
    results = blocked(*(leaves[i] for i in traced))
    return jax.tree.unflatten(layouts[0], results)
