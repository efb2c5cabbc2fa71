"""Maximum entropy."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.arrays import as_array
from jaxreg._core.checks import require
from jaxreg._core.linalg import real_dtype, sqrt
from jaxreg._core.pytree import pytree, updated
from jaxreg._operators.base import Shape
from jaxreg._operators.operands import is_complex
from jaxreg._terms.base import Penalty


def divergence(p: Array, q: Array) -> Array:
    """p log(p / q) − p + q, entry by entry, for p ≥ 0 and q > 0."""
    some = p > 0
    excess = jnp.where(some, (q - p) / jnp.where(some, p, 1), 0)
    near = jnp.abs(excess) < 0.5
    logs = jnp.log(jnp.where(near, 1, q)) - jnp.log(jnp.where(near, 1, p))
    small = jnp.where(near, excess, 0)
    return jnp.where(some & near, p * (small - jnp.log1p(small)), q - p - p * logs)


def _log_omega(s: Array) -> Array:
    """The u with exp(u) + u = s: the log of Wright's function. Newton's method falls to it."""
    u = jnp.where(s > 1, jnp.log(jnp.where(s > 1, s, 1)), s)
    for _ in range(6):
        w = jnp.exp(u)
        u -= (w + u - s) / (w + 1)
    return u


@pytree
class Entropy(Penalty):
    """R(x) = Σ xᵢ log(xᵢ / priorᵢ) − xᵢ + priorᵢ, which keeps x positive and favours peaks.

    Args:
        prior: the x to expect without data: a positive number, or an array like x.

    Example:
        >>> import jaxreg
        >>> x = jaxreg.solve([[1.0]], [-1.0], 2.0, penalty=jaxreg.penalties.Entropy(1.0)).x
        >>> print(*(f"{v:.2f}" for v in x))
        0.48
    """

    prior: Any
    L = None
    _smooth = _separable = _walled = True

    def __post_init__(self) -> None:
        if self.prior is None:
            raise TypeError("prior is None. Give penalties.Entropy the x to expect without data.")
        require(self.prior, "prior", lambda prior: prior > 0, "positive")

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Self:
        if is_complex(dtype):
            raise TypeError("Entropy needs a positive x, but the problem is complex. Use L1 or TV.")
        prior = as_array(self.prior, "prior").astype(real_dtype(dtype))
        if prior.shape not in ((), shape, (math.prod(shape),)):
            raise ValueError(
                f"prior has shape {prior.shape}, but x has shape {shape}. Pass that, or a scalar."
            )
        return updated(self, {"prior": prior.reshape(shape) if prior.ndim else prior})

    def _require_shiftable(self, keyword: str) -> None:
        raise ValueError(
            f"{keyword} was given with penalties.Entropy, which compares x itself with its "
            f"`prior`. Drop {keyword}."
        )

    def _rearranged(self, move: Callable[[Array], Array]) -> Self:
        return updated(self, {"prior": move(self.prior)}) if np.ndim(self.prior) else self

    def _root(self, z: Array) -> Array:
        return sqrt(jnp.sum(divergence(jnp.maximum(z, 0), self.prior)))

    def _log_ratio(self, v: Array, t: Array) -> Array:
        """log(z / prior) at the proximal point z."""
        shift = jnp.log(self.prior) - jnp.log(t)
        log = _log_omega(v / t + shift) - shift
        # Near the prior that difference has no digits left. A Newton step on z + t log = v has.
        near = jnp.clip(log, -1, 1)
        excess = self.prior * jnp.expm1(near) + t * near - (v - self.prior)
        return jnp.where(near == log, near - excess / (self.prior * jnp.exp(near) + t), log)

    def _prox(self, v: Array, t: Array) -> Array:
        log = self._log_ratio(v, t)
        return jnp.where(v > 2 * t * jnp.abs(log), v - t * log, self.prior * jnp.exp(log))

    def _moreau(self, v: Array, t: Array) -> Array:
        return t * self._log_ratio(v, t)

    def _curvature(self, typical_entry: Array, like: Array) -> Array:
        return 0.5 / typical_entry
