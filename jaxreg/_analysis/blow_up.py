"""Whether a solution is mostly amplified noise, judged without the truth.

It is if a far smaller solution on the same path explains the data nearly as well. The constants
come from Tikhonov's solutions of the classic problems and of blurred spikes, boxes and white
signals, under white and correlated noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import divide, eps

_UNEXPLAINED = 0.1
"""The share of what a solution explains of ‖b‖² that a rival may leave out."""

_LARGER = 1.5
"""Over a rival that fits as well. The excess is then larger than the rival itself."""

_LARGER_WITHIN_BOUNDS = 4.5
"""Bounds can resolve narrow peaks, which have a larger norm than a broad one of the same area."""

_BETTER = 256
"""A closer fit excuses growth by its fourth root, but only up to here: interpolation is no feat."""


_ALIKE, _FAR_LARGER = 1.2, 20
"""Where b is mostly noise, all misfits are within the first factor, and it takes the second."""


class Sizes(NamedTuple):
    """Of some solutions: ‖x‖, and the whitened ‖A x‖ and ‖A x − b‖ over ‖b‖. NaN if unknown."""

    norms: Array
    fits: Array
    misfits: Array


def blow_ups(judged: Sizes, rivals: Sizes, bounded: bool = False) -> Array:
    """For each solution, how many times larger it is than the data call for, or 0 if it is not."""
    norm, _, misfit = (values[:, None] for values in judged)
    norms, fits, misfits = (jnp.append(*pair)[None] for pair in zip(judged, rivals, strict=True))
    ratios = divide(norm * fits, norms)  # a rival gains nothing by merely shrinking
    explains = misfits**2 - misfit**2 <= _UNEXPLAINED * (1 - misfit**2)
    excuse = jnp.clip(misfits / jnp.maximum(misfit, eps(norm.dtype)), 1, _BETTER) ** 0.25
    larger = _LARGER_WITHIN_BOUNDS if bounded else _LARGER
    allowed = jnp.where(explains, larger * excuse, _FAR_LARGER)
    beaten = (explains | (misfits <= _ALIKE * misfit)) & (ratios > allowed)
    best = jnp.argmax(jnp.where(beaten, ratios / allowed, 0), axis=1, keepdims=True)
    return jnp.take_along_axis(jnp.where(beaten, ratios, 0), best, axis=1)[:, 0]
