"""Over which devices a value varies, inside `jax.shard_map`.

There a value's type names those mesh axes, and loops, linear solves and stored jaxprs refuse
operands whose axes differ. These functions let a solve run there without `check_vma=False`. They
can go when JAX widens such operands itself.
"""

from collections.abc import Hashable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")
Axes = frozenset[Hashable]


def varying_axes(tree: object) -> Axes:
    """The axes over which any leaf varies. Leaves may be values or their types."""

    def axes(leaf: Any) -> Axes:
        kind = leaf if hasattr(leaf, "to_tangent_aval") else jax.typeof(leaf)
        # If JAX renames this, only shard_map is affected, and it names its own remedy.
        return getattr(getattr(kind, "manual_axis_type", None), "varying", frozenset())

    return frozenset().union(*map(axes, jax.tree.leaves(tree)))


def vary(tree: T, axes: Axes) -> T:
    """`tree`, with every leaf typed as varying over `axes`."""

    def widen(leaf: jax.Array) -> jax.Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(widen, tree) if axes else tree


def alike(tree: T) -> T:
    """`tree`, with every leaf varying wherever one does.

    Reverse mode sums a gradient over the axes on which its argument does not vary.
    """
    return vary(tree, varying_axes(tree)) if jax.sharding.get_abstract_mesh().manual_axes else tree
