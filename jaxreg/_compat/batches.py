"""Conditions that a whole batch shares, so that a `cond` on them stays one under `vmap`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


@custom_vmap
def anywhere(holds: Array) -> Array:
    """Whether a condition holds for this problem, or for any other under the same `vmap`."""
    return holds


anywhere.def_vmap(lambda size, batched, holds: (anywhere(jnp.any(holds)), False))


def outnumber(shared: Any, groups: Sequence[Any], most: Sequence[float]) -> Array:
    """Whether `vmap` gives one value of the pytree `shared` more than most[i] of groups[i].

    It is a constant to the compiler, which drops the branch that it rules out.
    """

    @custom_vmap
    def check(shared: Any, groups: Any) -> Array:
        return jnp.bool_(any(room < 1 for room in most))

    @check.def_vmap
    def _(size: Any, batched: Any, *args: Any) -> tuple[Array, bool]:
        own, *varies = (any(jax.tree.leaves(part)) for part in (batched[0], *batched[1]))
        size = size if isinstance(size, int) else float("inf")
        left = [n / max(size, 1) if v and not own else n for n, v in zip(most, varies, strict=True)]
        # The values are never read, so anything of one problem's shape will do.
        one = jax.tree.map(lambda v, b: v.sum(0, v.dtype) if b else v, list(args), list(batched))
        return outnumber(one[0], one[1], left), False

    return check(*lax.stop_gradient((shared, list(groups))))
