"""Checks of the plain numbers that rules, methods and `solve` take."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxreg._core.pytree import is_traced


def is_real_number(dtype: DTypeLike) -> bool:
    """Integers and floats, those that NumPy itself does not know included."""
    return jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.floating)


def require(value: object, name: str, holds: Callable[[np.ndarray], Any], wanted: str) -> None:
    """Raise unless `value` is None, traced, or finite and such that it `holds`."""
    if value is None or is_traced(value):
        return
    array = np.asarray(value)
    if not is_real_number(array.dtype):
        raise TypeError(f"{name} must be a real number, but is {value!r}.")
    if not np.all(np.isfinite(array) & holds(array)):
        raise ValueError(f"{name} must be finite and {wanted}, but is {value}.")


def per_problem(value: Any, name: str, dtype: DTypeLike, columns: int | None) -> Any:
    """One real number, or one for each column of b, as an array of `dtype`."""
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, but is complex.")
    if array.shape not in ((), (columns,)):
        wanted = "one number" + (f", or {columns} for the columns of b" if columns else "")
        raise ValueError(
            f"{name} has shape {array.shape}, but must be {wanted}. Use jax.vmap to sweep it."
        )
    if isinstance(array, jax.Array):
        return jnp.asarray(array, dtype)
    with np.errstate(over="ignore"):  # λ = 1e300 is infinite in float32, and rightly so
        return array.astype(dtype)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """`value` as a Python integer of at least `least`."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None:
        raise TypeError(
            f"{name} must be an integer known before tracing, but is {value!r}. Pass a Python "
            "integer, which is static under jit."
        )
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but is {count}.")
    return count
