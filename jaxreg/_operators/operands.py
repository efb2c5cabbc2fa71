"""What operators are given: shapes, scalar factors, and arrays that are real or complex."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.arrays import as_array, result_type
from jaxreg._core.checks import as_count
from jaxreg._core.labels import is_labelled
from jaxreg._operators.structure import Shape, Structure

WEAKEST = np.dtype(np.float32)
"""The dtype of an operator that holds no numbers: it promotes nothing that it meets."""


def is_operator_like(value: object) -> bool:
    """Whether `value` is a linear map, as opposed to an array that one could be applied to."""
    foreign = any(hasattr(value, name) for name in ("tocsr", "nse", "in_structure", "matvec"))
    return (foreign and not is_labelled(value)) or isinstance(value, Structure)


def natural_dtype(A: Structure) -> np.dtype:
    """The operator's dtype, or the default precision if none of its numbers has one."""
    types = map(jax.typeof, jax.tree.leaves(A))
    typed = any(jnp.issubdtype(t.dtype, jnp.inexact) and not t.weak_type for t in types)
    return A.dtype if typed else result_type(A.dtype, result_type(float))


def is_complex(dtype: DTypeLike) -> bool:
    """Whether `dtype` is complex."""
    return jnp.issubdtype(dtype, jnp.complexfloating)


def by_parts(fn: Callable[[Array], Array], x: Array, dtype: DTypeLike) -> Array:
    """`fn(x)` for a linear map of this `dtype`. A real map is only ever handed real arrays."""
    if is_complex(x.dtype) and not is_complex(dtype):
        return jax.lax.complex(fn(x.real), fn(x.imag))
    return fn(x)


def derived_adjoint(
    fn: Callable[[Array], Array], y: Array, in_shape: Shape, dtype: DTypeLike
) -> Array:
    """Aᴴ y for the linear map `fn`, by reverse differentiation."""
    image, transpose = jax.vjp(fn, jnp.zeros_like(y, dtype, in_shape))
    return transpose(y.conj().astype(image.dtype))[0].conj()


def as_shape(value: Any, name: str) -> Shape:
    """An integer or a sequence of them, as a tuple of positive sizes."""
    if not isinstance(value, tuple | list) and np.ndim(value) == 0:
        return (as_count(value, name),)
    if len(value) == 0:
        raise ValueError(f"{name} is empty. Pass at least one size, such as (n,).")
    return tuple(as_count(size, f"each size in {name}") for size in value)


def as_scalar(value: Any) -> Array:
    """A scalar factor. Python numbers stay weakly typed, so that they promote nothing."""
    if isinstance(value, Structure):
        raise TypeError("An operator can be scaled only by a scalar. Compose operators with @.")
    with jax.ensure_compile_time_eval():
        if type(value) in (bool, int, float, complex):
            scale = jax.device_put(value * 1.0)
        elif isinstance(value, jax.Array) and jax.typeof(value).weak_type:
            scale = value * 1.0
        else:
            scale = as_array(value, "the factor of an operator")
    if scale.ndim:
        raise ValueError(
            f"An operator can be scaled only by a scalar, but the factor has shape {scale.shape}. "
            "Apply an operator with @, and weight its entries with operators.diagonal."
        )
    return scale


def common_shape(a: Shape, b: Shape) -> Shape | None:
    """The shape that two operators agree on, if any. A flat vector fits any shape of its size."""
    if a == b or b == (np.prod(a),):
        return a
    return b if a == (np.prod(b),) else None
