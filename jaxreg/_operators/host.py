"""Products that run in NumPy, called back from a compiled program."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg._compat.fingerprint import Same
from jaxreg._operators.base import Shape


@dataclasses.dataclass(frozen=True)
class _Callback:
    """Equal for the same operator, so that JAX finds the program that it compiled before."""

    operator: Same
    method: str
    ndim: int
    result: Shape

    def __call__(self, x: Any) -> np.ndarray:
        x, operator = np.asarray(x), self.operator.value
        batch = x.shape[: x.ndim - self.ndim]
        # A copy at the operator's precision, since compiled code may insist on it, or write to it.
        vectors = x.astype(np.promote_types(getattr(operator, "dtype", None) or x.dtype, x.dtype))
        product = getattr(operator, self.method)
        images = np.empty((*batch, *self.result), x.dtype)
        for i in np.ndindex(batch):
            images[i] = np.reshape(product(vectors[i].ravel()), self.result)
        return images


def on_host(operator: Any, method: str, result: Shape, x: Array) -> Array:
    """`operator.method(x)` for flat NumPy vectors. Under `vmap` it gets them one at a time."""
    callback = _Callback(Same(operator), method, x.ndim, result)
    like = jax.ShapeDtypeStruct(result, x.dtype)
    return jax.pure_callback(callback, like, x, vmap_method="expand_dims")
