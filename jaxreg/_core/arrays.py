"""Turn whatever a user calls an array into a floating-point JAX array."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._compat.settings import standard
from jaxreg._core.pytree import is_traced

_ALIGNMENT = 64
# The marks of an object that NumPy reads as a whole. The last is that of a memoryview.
_PROTOCOLS = "__array__", "__array_interface__", "__array_struct__", "c_contiguous"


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
    if not isinstance(value, jax.Array):
        # NumPy converts, since JAX in 32-bit mode would wrap large integers around.
        return to_device(value, dtype)
    with jax.ensure_compile_time_eval():
        return value.astype(dtype)


def to_device(value: object, dtype: DTypeLike | None = None) -> Array:
    """A concrete copy of a host array. Unlike `jnp.asarray`, this compiles nothing."""
    array = np.asarray(value)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype if dtype is None else dtype))
    # A CPU adopts aligned memory and copies any other. The user's own may be written to later.
    memory = np.empty(array.size * dtype.itemsize + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    copy[...] = array
    with jax.ensure_compile_time_eval():
        return jax.device_put(copy)


@standard
def result_type(*values: Any) -> np.dtype:
    """`jnp.result_type`, also where the user has made promotion strict."""
    return jnp.result_type(*values)


def inexact_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype in which numbers of this `dtype` are computed with."""
    dtype = np.dtype(dtype)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        wanted: type = np.complex64 if dtype.itemsize <= 8 else np.complex128
    elif jnp.issubdtype(dtype, jnp.floating):
        wanted = np.float32 if dtype.itemsize <= 4 else np.float64
    else:
        wanted = np.float64
    return np.dtype(jax.dtypes.canonicalize_dtype(wanted))


def is_scipy_sparse(value: object) -> bool:
    """Asked of the class, since a table has an attribute for each of its columns."""
    return hasattr(type(value), "tocsr")


def is_jax_sparse(value: object) -> bool:
    """Likewise."""
    return hasattr(type(value), "nse")


def _from_host(value: Any, name: str) -> np.ndarray | Array:
    """A NumPy array, or a JAX array if `value` is a list that holds tracers."""
    if value is None:
        raise TypeError(f"{name} must be an array of numbers, but is None.")
    if is_scipy_sparse(value) or is_jax_sparse(value):
        dense = "toarray" if hasattr(value, "toarray") else "todense"
        raise TypeError(f"{name} must be a dense array, but is sparse. Pass {name}.{dense}().")
    nested = isinstance(value, list | tuple)
    for part in value if nested else [value]:
        if np.ma.is_masked(part):
            raise ValueError(
                f"{name} has masked entries, which would be read as data. Fill them with "
                f"{name}.filled(...), or remove those entries and the matching rows or columns."
            )
        # NumPy would fetch such an object's entries one by one, which can take minutes.
        if hasattr(part, "shape") and not any(hasattr(part, way) for way in _PROTOCOLS):
            raise _not_numbers(name, part, nested)
    try:
        if nested and is_traced(value):
            return standard(jnp.asarray)(value)
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        if not nested:
            raise _not_numbers(name, value, nested) from error
        raise ValueError(
            f"{name} is not a rectangular array of numbers: it may be ragged. Give every row the "
            f"same length. ({error})"
        ) from None
    if array.dtype != object:
        return array
    # Tables with mixed or nullable columns arrive as objects, and so do huge integers.
    for entry in array.flat:
        if not isinstance(entry, numbers.Number | np.bool_):
            raise _not_numbers(name, entry, entry is not value)
    is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in array.flat)
    return array.astype(complex if is_complex else float)


def _not_numbers(name: str, found: object, is_entry: bool) -> TypeError:
    kind = type(found).__name__
    missing = kind in ("NoneType", "NAType", "NaTType")
    remedy = "Fill or drop missing values." if missing else "Convert it to a NumPy or JAX array."
    return TypeError(
        f"{name} must be an array of real or complex numbers, but "
        f"{'holds' if is_entry else 'is'} a {kind}. {remedy}"
    )
