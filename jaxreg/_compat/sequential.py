"""Batches that a CPU takes one problem at a time, and an accelerator all at once.

Up to jaxlib 0.11.0, a CPU thread that is given a batch of matrices shares them out to its own
pool, and waits. With as many such calls at once as there are cores, the program hangs for good. So
on those versions a batch becomes a loop. All but `in_turn` can go with Python 3.11, whose last JAX
is 0.10.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxreg._compat.settings import standard

T = TypeVar("T")

BATCHES_CAN_HANG = jax.__version_info__ < (0, 11, 1)


def over_batch(fn: Callable[..., Any], again: Callable[..., Any], batched: Any, args: Any) -> Any:
    """vmap(fn) on an accelerator, and a loop over `again` on a CPU, as a batching rule's result."""
    leaves, structure = jax.tree.flatten(args)
    flags = jax.tree.leaves(batched)

    def on_rows(fn: Callable[..., Any], rows: list[Array | None]) -> Any:
        pairs = zip(leaves, rows, strict=True)
        return fn(*jax.tree.unflatten(structure, [v if row is None else row for v, row in pairs]))

    rows = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
    result = lax.platform_dependent(
        cpu=lambda: lax.map(functools.partial(on_rows, again), rows),
        default=lambda: jax.vmap(functools.partial(on_rows, fn))(rows),
    )
    return result, jax.tree.map(lambda _: True, result)


def in_turn(fn: Callable[..., T], *args: Any) -> T:
    """fn(*args) for constants, where `vmap` on a CPU runs the problems one after another.

    In lockstep, every problem would take as many steps as the slowest, and both sides of each
    branch. A CPU factorizes a batch of matrices one by one anyway; an accelerator does not.
    """
    fn = standard(jax.jit(fn))  # the rule for `vmap` may run after `solve` has returned
    looped = custom_vmap(fn)
    looped.def_vmap(lambda size, batched, *args: over_batch(fn, looped, batched, args))
    return looped(*args)


def with_safe_rule(fn: Callable[..., T], rule: Callable[..., Any]) -> Callable[..., T]:
    """`fn`, with this rule for `vmap` on the versions whose own can hang."""
    if not BATCHES_CAN_HANG:
        return fn
    safe = custom_vmap(fn)
    safe.def_vmap(standard(rule))
    return safe


def one_by_one(fn: Callable[..., T], *args: Array) -> T:
    """fn(*args), which a CPU runs for one matrix at a time."""
    again = functools.partial(one_by_one, fn)
    return with_safe_rule(fn, lambda size, batched, *args: over_batch(fn, again, batched, args))(
        *args
    )
