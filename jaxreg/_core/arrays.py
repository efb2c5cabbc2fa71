"""Turn whatever a user calls an array into a floating-point JAX array."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.pytree import is_traced


def as_array(value: Any, name: str) -> Array:
    """`value` as a real or complex array of at least single precision.

    Integers and booleans take the default float. Concrete input stays concrete inside a trace, so
    that its values can still be checked. Finiteness is not checked here.
    """
    if not isinstance(value, jax.Array):
        value = _from_host(value, name)
    if value.size == 0:
        raise ValueError(f"{name} is empty, with shape {value.shape}. Pass at least one entry.")
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise TypeError(f"{name} must hold real or complex numbers, but has dtype {value.dtype}.")
    dtype = inexact_dtype(value.dtype)
    if isinstance(value, jax.Array) and value.dtype == dtype:
        return value
    with jax.ensure_compile_time_eval():
        if isinstance(value, jax.Array):
            return value.astype(dtype)
        # NumPy converts first, since JAX in 32-bit mode would wrap large integers around.
        return jnp.asarray(np.asarray(value, dtype))


def inexact_dtype(dtype: Any) -> np.dtype:
    """The dtype in which numbers of this `dtype` are computed with."""
    dtype = np.dtype(dtype)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        wanted: Any = np.complex64 if dtype.itemsize <= 8 else np.complex128
    elif jnp.issubdtype(dtype, jnp.floating):
        wanted = np.float32 if dtype.itemsize <= 4 else np.float64
    else:
        wanted = np.float64
    return np.dtype(jax.dtypes.canonicalize_dtype(wanted))


def _from_host(value: Any, name: str) -> Any:
    """A NumPy array, or a JAX array if `value` is a list that holds tracers."""
    if value is None:
        raise TypeError(f"{name} must be an array of numbers, but is None.")
    if hasattr(value, "tocsr"):
        raise TypeError(f"{name} must be a dense array, but is sparse. Pass {name}.toarray().")
    nested = isinstance(value, list | tuple)
    if any(np.ma.is_masked(part) for part in (value if nested else [value])):
        raise ValueError(
            f"{name} has masked entries, which would be read as data. Fill them with "
            f"{name}.filled(...), or remove those entries and the matching rows or columns."
        )
    try:
        if nested and is_traced(value):
            return jnp.asarray(value)
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is not a rectangular array of numbers: it may be ragged. Give every row the "
            f"same length. ({error})"
        ) from None
    if array.dtype != object:
        return array
    # Tables with mixed or nullable columns arrive as objects, and so do huge integers.
    for entry in array.flat:
        if not isinstance(entry, numbers.Number | np.bool_):
            raise TypeError(
                f"{name} must be an array of real or complex numbers, but holds a "
                f"{type(entry).__name__}. Convert it to numbers, and fill or drop missing values."
            )
    is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in array.flat)
    return array.astype(complex if is_complex else float)
