"""Frozen dataclasses that JAX can trace: numbers are leaves, everything else is static."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxreg._core.export import register_for_export

T = TypeVar("T")

BY_NAME: dict[str, type] = {}
"""Every pytree class, by the name under which pickles and exports find it wherever it has moved.

That is its own name, or `_exported` if another class has taken that.
"""


def static(**field_options: Any) -> Any:
    """Mark a field as hashable structure rather than data. Changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **field_options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it with JAX.

    JAX rebuilds pytrees around placeholders (`None`, axis numbers), so rebuilding bypasses
    `__init__`. A `__post_init__` may therefore validate what the user passed.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    data = [f.name for f in fields if not f.metadata.get("static")]
    meta = [f.name for f in fields if f.metadata.get("static")]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in data], tuple(getattr(node, name) for name in meta)

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(data + meta, (*children, *structure), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    name = vars(cls).get("_exported", cls.__name__)
    register_for_export(cls, name, data, meta)
    BY_NAME[name] = cls
    return cls


def updated(node: T, changes: dict[str, Any]) -> T:
    """`dataclasses.replace`, for values that are not the user's and must skip validation."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node) | changes)
    return copy


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be checked here."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: ArrayLike, a: T, b: T) -> T:
    """The pytree a if `condition` holds, and otherwise b."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
