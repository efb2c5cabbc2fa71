"""Serializing the functions of `jax.export` that take or return the library's pytrees."""

import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def _encoded(value: object, field: str) -> object:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.number):
        return value.item()
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    if type(value) is tuple:
        return [_encoded(entry, field) for entry in value]
    raise TypeError(
        f"{field} holds a function or another Python object, which cannot be serialized. Let the "
        "exported function close over this argument instead of taking or returning it."
    )


def _decoded(value: Any) -> Any:
    if isinstance(value, dict):
        return np.dtype(value["dtype"])
    return tuple(map(_decoded, value)) if isinstance(value, list) else value


def register_for_export(cls: type, name: str, data: Sequence[str], meta: Sequence[str]) -> None:
    """Register a pytree as `jaxreg.<name>`. JAX raises if that is taken."""
    fields = [*data, *meta]

    def serialize(structure: tuple[Any, ...]) -> bytes:
        values = [_encoded(v, f"{cls.__name__}.{k}") for k, v in zip(meta, structure, strict=True)]
        return json.dumps([fields, values]).encode()

    def deserialize(stored: bytes) -> tuple[Any, ...]:
        stored_fields, values = json.loads(stored)
        if stored_fields != fields:  # leaves go by position, and would land in the wrong fields
            raise ValueError(
                f"This function was exported by a version of jaxreg whose {cls.__name__} has the "
                f"fields {stored_fields}, not {fields}. Export it again."
            )
        return _decoded(values)

    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxreg.{name}",
        serialize_auxdata=serialize,
        deserialize_auxdata=deserialize,
    )
