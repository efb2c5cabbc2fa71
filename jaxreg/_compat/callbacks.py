"""Calling Python from a compiled program, on a thread that has none of the caller's settings.

JAX puts a callback's arguments on a CPU device first. So it needs that back end, and under
`with jax.enable_x64(True)` it cuts them to 32 bits. Sending their bytes avoids the second, and can
go when JAX carries the setting over.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@functools.cache
def can_call_back() -> bool:
    """Whether there is a CPU back end, which JAX_PLATFORMS=cuda removes."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


@dataclasses.dataclass(frozen=True)
class _OnWords:
    """`fn`, on arrays whose last axis holds the 32-bit words of a vector, and then a label.

    Two are equal if their functions are, so that JAX finds the program that it compiled before.
    """

    fn: Callable[[np.ndarray, int], np.ndarray]
    dtype: np.dtype
    size: int

    def __call__(self, message: Array) -> np.ndarray:
        words = np.asarray(message)  # an operation of JAX's inside a callback can deadlock
        vectors = np.ascontiguousarray(words[..., :-1]).view(self.dtype)
        images = np.empty((*vectors.shape[:-1], self.size), self.dtype)
        for i in np.ndindex(vectors.shape[:-1]):
            images[i] = np.ravel(self.fn(vectors[i], int(words[i][-1])))
        return images.view(np.uint32)


def call_back(
    fn: Callable[[np.ndarray, int], np.ndarray], size: int, x: Array, label: Array | int
) -> Array:
    """fn(x, label) in NumPy, from a vector to one of this size and the same dtype.

    Under `vmap` it gets the vectors one at a time. The label travels with the vector, since each
    argument costs a transfer.
    """
    is_complex, words = jnp.iscomplexobj(x), x.dtype.itemsize // 4
    parts = jnp.stack([x.real, x.imag], -1) if is_complex else x
    sent = lax.bitcast_convert_type(parts, jnp.uint32)
    like = jax.ShapeDtypeStruct((size * words,), jnp.uint32)
    message = jnp.append(sent.ravel(), jnp.uint32(label))
    back = jax.pure_callback(_OnWords(fn, x.dtype, size), like, message, vmap_method="expand_dims")
    parts = lax.bitcast_convert_type(back.reshape(size, *sent.shape[1:]), parts.dtype)
    return lax.complex(parts[:, 0], parts[:, 1]) if is_complex else parts
