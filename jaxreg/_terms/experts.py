"""A field of experts (Roth and Black 2009), with filters from `training/field_of_experts.py`."""

import functools
import importlib.resources
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.arrays import as_array
from jaxreg._core.linalg import real_dtype, sqrt
from jaxreg._core.pytree import pytree, updated
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.filter_bank import FilterBank
from jaxreg._operators.operands import is_complex
from jaxreg._terms.base import Penalty


@functools.cache
def _trained() -> np.ndarray:
    """A row for each expert: its log weight, and then its filter."""
    text = importlib.resources.files(__package__).joinpath("experts.txt").read_text("utf-8")
    return np.loadtxt(text.splitlines(), np.float32)


@jax.custom_jvp
def _expert(t: Array) -> Array:
    """4 ((1 + t²)^¼ − 1), without the cancellation. A logarithm gains little more, and traps x."""
    square = jnp.sqrt(1 + t * t)
    return 4 * t * t / ((jnp.sqrt(square) + 1) * (square + 1))


@_expert.defjvp
def _expert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (t,), square = primals, jnp.sqrt(1 + primals[0] ** 2)
    return _expert(t), 2 * t / (square * jnp.sqrt(square)) * tangents[0]


@pytree
class _BoundFieldOfExperts(Penalty):
    filters: Array
    log_weights: Array
    contrast: Any = 1.0

    L = None
    _smooth = True
    _has_prox = _is_convex = False

    def _with_contrast(self, contrast: Any) -> Self:
        return updated(self, {"contrast": contrast()})

    def _operator(self, shape: Shape) -> Operator:
        balanced = self.filters - jnp.mean(self.filters, (1, 2), keepdims=True)
        return FilterBank(balanced, shape, "reflect")

    def _sum(self, z: Array) -> Array:
        return jnp.sum(jnp.exp(self.log_weights)[:, None, None] * _expert(z / self.contrast))

    def _value(self, z: Array) -> Array:
        return self._sum(z) * self.contrast * self.contrast

    def _root(self, z: Array) -> Array:
        return sqrt(self._sum(z)) * self.contrast


@pytree
class FieldOfExperts(Penalty):
    """R(x) = s² Σ w_c ψ(k_c ∗ x / s), a prior for grey photographs that was learned.

    The sum is over pixels and filters, and ψ(t) = 4 ((1 + t²)^¼ − 1).
    Each filter k_c is taken without its mean, and s is the
    contrast that the data show, so the result follows the units and the offset of the image. It is
    not convex. It is a pytree, whose two arrays can be trained further.

    Args:
        filters: of shape (count, height, width). The default was trained for deblurring.
        log_weights: log w, one for each filter. With filters of your own, zeros by default.

    Example:
        >>> import jaxreg
        >>> jaxreg.penalties.FieldOfExperts().filters.shape
        (8, 5, 5)
    """

    filters: Any = None
    log_weights: Any = None

    L = None

    def __post_init__(self) -> None:
        if self.filters is None:
            table = _trained().copy()
            side, weights = round((table.shape[1] - 1) ** 0.5), table[:, 0]
            vars(self)["filters"] = table[:, 1:].reshape(-1, side, side)
        else:
            vars(self)["filters"] = as_array(self.filters, "filters")
            weights = np.zeros(self.filters.shape[:1], np.float32)
        if self.log_weights is None:
            vars(self)["log_weights"] = weights

    def _root(self, z: Array) -> Array:
        raise NotImplementedError("It has a value only once the data have given it a contrast.")

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Any:
        if len(shape) != 2 or is_complex(dtype):
            raise ValueError(
                f"penalties.FieldOfExperts is for a real image, but x is {np.dtype(dtype)} of "
                f"shape {shape}. Pass colours as columns of b, or as channel_axis to deconvolve. "
                "If A is a matrix, A @ operators.identity(shape) gives x a shape."
            )
        filters, logs = (as_array(v, k).astype(real_dtype(dtype)) for k, v in vars(self).items())
        if filters.ndim != 3 or logs.shape != filters.shape[:1]:
            raise ValueError(
                f"filters has shape {filters.shape} and log_weights {logs.shape}. Pass (count, "
                "height, width) and (count,)."
            )
        return _BoundFieldOfExperts(filters, logs)
