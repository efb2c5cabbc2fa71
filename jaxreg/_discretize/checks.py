"""Checks on what describes an integral equation: sizes, intervals, grids and function values."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.arrays import as_array
from jaxreg._core.linalg import real_dtype
from jaxreg._core.pytree import is_traced


def grid_dtype(*given: Any) -> Any:
    """The float type of the arrays among `given`. Python numbers and lists adapt to it."""
    parts = [x for g in given for x in (g if isinstance(g, tuple | list) else [g])]
    typed = [x for x in parts if hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.floating)]
    return jnp.promote_types(jnp.result_type(float, *typed), jnp.float32)


def as_interval(value: Any, name: str, dtype: DTypeLike, *, half_line: bool = False) -> Array:
    """`value` as the array [lower, upper]."""
    ends = None if value is None else as_array(value, name)
    if ends is None or ends.shape != (2,) or jnp.iscomplexobj(ends):
        raise ValueError(f"`{name}` must be two real numbers (lower, upper); got {value!r}.")
    if not is_traced(ends):
        lower, upper = np.asarray(ends)
        if half_line and not -np.inf < lower < upper == np.inf:
            raise ValueError(f"rule='laguerre' needs `{name}` = (lower, inf); got {value!r}.")
        if not half_line and not -np.inf < lower < upper < np.inf:
            raise ValueError(
                f"`{name}` must be finite with lower < upper; got {value!r}. For (lower, inf), "
                "use quadrature with rule='laguerre'."
            )
    return ends.astype(dtype)


def as_points(value: Any, name: str, dtype: DTypeLike) -> Array:
    """`value` as a vector of finite real numbers."""
    points = as_array(value, name)
    if points.ndim != 1 or not points.size or jnp.iscomplexobj(points):
        raise ValueError(
            f"`{name}` must be a non-empty real vector; got {points.dtype} of shape {points.shape}."
        )
    if not is_traced(points) and not np.isfinite(points).all():
        raise ValueError(f"`{name}` holds NaN or infinity. Remove those entries.")
    return points.astype(dtype)


def sample(function: Callable[..., Any], name: str, **points: Array) -> Array:
    """`function` on broadcast points, with their full shape and precision, checked if concrete."""
    call = f"{name}({', '.join(points)})"
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, {call}; got {type(function).__name__}.")
    shapes = [p.shape for p in points.values()]
    shape = np.broadcast_shapes(*shapes)
    values = as_array(function(*points.values()), call)
    fits = values.ndim == len(shape) and all(
        size in (1, full) for size, full in zip(values.shape, shape, strict=True)
    )
    if values.ndim and not fits:
        raise ValueError(
            f"`{call}` returned shape {values.shape} for arguments of shapes {shapes}; expected "
            f"{shape}. Write it elementwise, or wrap it in jnp.vectorize."
        )
    dtype = real_dtype(jnp.result_type(*points.values()))
    if jnp.iscomplexobj(values):
        dtype = jnp.promote_types(dtype, jnp.complex64)
    values = jnp.broadcast_to(values.astype(dtype), shape)
    if not is_traced((values, points)) and not np.isfinite(values).all():
        index = tuple(np.argwhere(~np.isfinite(values))[0])
        where = ", ".join(f"{k} = {np.broadcast_to(p, shape)[index]:g}" for k, p in points.items())
        raise ValueError(
            f"`{call}` is {values[index]} at {where}, and must be finite. Fill in a removable "
            "singularity with jnp.where or jnp.sinc, or choose points that avoid it."
        )
    return values
