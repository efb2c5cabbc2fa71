"""What the code of one problem can know of its batch, which `vmap` hides from it.

A `cond` on a condition that the whole batch shares stays one, where `vmap` would run both branches.
The size of a batch tells whether a factorization pays. These can go if JAX gives the axis of every
`vmap` a name.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

_SYMBOLIC = 2**24


@custom_vmap
def anywhere(holds: Array) -> Array:
    """Whether a condition holds for this problem, or for any other under the same `vmap`."""
    return holds


anywhere.def_vmap(lambda size, batched, holds: (anywhere(jnp.any(holds)), False))


def outnumber(shared: object, groups: Sequence[object], most: Sequence[float]) -> Array:
    """Whether `vmap` gives one value of the pytree `shared` more than most[i] of groups[i].

    It is a constant to the compiler, which drops the branch that it rules out.
    """

    @custom_vmap
    def check(shared: object, groups: object) -> Array:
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


def in_sight(tree: object) -> int:
    """The size of the batch that any enclosing `vmap` is seen to make of a pytree.

    A `jit` between the `vmap` and the call hides it, and so would a JAX whose tracers had other
    attributes. Then this is 1, so let it choose only among routes that give the same answer. A
    symbolic size counts as very large.
    """

    def size(leaf: Any) -> int:
        whole = leaf
        while isinstance(whole, jax.core.Tracer):
            inner = getattr(whole, "val" if hasattr(whole, "batch_dim") else "primal", None)
            if inner is None:
                break
            whole = inner
        ratio = np.size(whole) // max(np.size(leaf), 1)
        return ratio if isinstance(ratio, int) else _SYMBOLIC

    return max(map(size, jax.tree.leaves(tree)), default=1)
