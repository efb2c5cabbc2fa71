"""White noise of an exact relative size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array
from jaxreg._core.linalg import norm, real_dtype
from jaxreg._core.pytree import is_traced


@standard
def add_noise(key: Array, b: ArrayLike, level: ArrayLike) -> Array:
    """b + e, where e is white Gaussian noise scaled so that ‖e‖ = level·‖b‖.

    The norms run over all entries, so an image is one signal. For many draws, `vmap` over keys.

    Args:
        key: A JAX random key.
        b: Noise-free data of any shape. Complex data get complex noise, and the dtype is kept.
        level: The relative size of the noise: 0.01 is 1%.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxreg import problems
        >>> b = jnp.array([3.0, 4.0])
        >>> noisy = problems.add_noise(jax.random.key(0), b, 0.1)
        >>> round(float(jnp.linalg.norm(noisy - b)), 4)
        0.5
    """
    b, level = as_array(b, "b"), as_array(level, "level")
    if level.ndim or jnp.iscomplexobj(level):
        raise ValueError(
            f"`level` must be one real number; got {level.dtype} of shape {level.shape}. "
            "Use jax.vmap for several levels."
        )
    if not is_traced(level) and not 0 <= float(level) < np.inf:
        raise ValueError(f"`level` must be finite and at least 0 (0.01 is 1%); got {level}.")
    if not is_traced(b) and not np.isfinite(b).all():
        raise ValueError("`b` holds NaN or infinity, so it has no norm. Remove those entries.")
    return _add_noise(key, b, level)


@jax.jit
def _add_noise(key: Array, b: Array, level: Array) -> Array:
    noise = jax.random.normal(key, b.shape, b.dtype)
    return b + level.astype(real_dtype(b.dtype)) * norm(b) * (noise / norm(noise))
