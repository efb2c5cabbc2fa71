"""Misfits, as functions of the fit u = A x and the data b. All are on the scale of χ²."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.arrays import as_array
from jaxreg._core.checks import require
from jaxreg._core.linalg import abs2, divide, eps, magnitude, median, norm, real_dtype, sqrt
from jaxreg._core.pytree import pytree, updated
from jaxreg._operators.base import Shape, is_complex
from jaxreg._terms.base import as_threshold, clipped, huber_push, huber_root
from jaxreg._terms.entropy import divergence

EFFICIENT = 1.345
"""The δ, in deviations, at which Huber's estimate is 95% efficient for Gaussian noise."""


class Likelihood:
    """How the misfit is measured. Pass one to `solve` as `likelihood`."""

    _calibrated: ClassVar[bool] = False
    """It knows the size of the noise by itself."""

    _robust: ClassVar[bool] = False
    """It expects outliers, so that no noise level says what the misfit should be."""

    def _bind(self, shape: Shape, dtype: Any) -> Self:
        """The likelihood, checked for data of this shape and dtype."""
        return self

    def _root(self, u: Array, b: Array) -> Array:
        """The root of the misfit."""
        raise NotImplementedError

    def _tempered(self, u: Array, b: Array) -> Array:
        """That root as a rule should see it: no few data make up most of it."""
        return self._root(u, b)

    def _push(self, v: Array, t: Array, b: Array) -> Array:
        """v less the u that minimizes ½ ‖u − v‖² + t · misfit."""
        raise NotImplementedError

    def _scores(self, u: Array, b: Array) -> Array:
        """Residuals that are all of one size if the model is right."""
        return b - u

    def _outliers(self, u: Array, b: Array) -> Array | int:
        """How many data have no say in the fit beyond their sign."""
        return 0

    def _curvature(self, b: Array) -> Array | float:
        """The c for which c ‖u − b‖² is like the misfit."""
        return 1.0

    def _deviations(self, b: Array) -> Array | float:
        """Of each datum, in the units of the scores."""
        return 1.0

    def _response(self, u: Array, moved: Array, b: Array) -> Array:
        """The change of the fit from u to `moved`, in the units of the scores."""
        return moved - u


@pytree
class LeastSquares(Likelihood):
    """‖u − b‖²."""

    def _root(self, u: Array, b: Array) -> Array:
        return norm(b - u)

    def _push(self, v: Array, t: Array, b: Array) -> Array:
        return (v - b) * (2 * t / (1 + 2 * t))


@pytree
class Huber(Likelihood):
    """Σ h(rᵢ) over the residuals, where h(r) is |r|² up to δ, and 2δ|r| − δ² beyond.

    An outlier then pulls no harder than a residual of δ.

    Args:
        delta: δ, for residuals that are whitened if `sigma` is given. The default is 1.345
            deviations: 1.345 itself with `sigma`, and otherwise from the median residual.

    Example:
        >>> import jaxreg
        >>> robust = jaxreg.likelihoods.Huber(0.3)
        >>> x = jaxreg.solve([[1]] * 4, [1, 1, 1, 99], 0.0, likelihood=robust).x
        >>> print(*(f"{v:.2f}" for v in x))
        1.10
    """

    delta: Any = None
    _robust = True
    _exported = "likelihoods.Huber"

    def __post_init__(self) -> None:
        require(self.delta, "delta", lambda delta: delta > 0, "positive")

    def _bind(self, shape: Shape, dtype: Any) -> Self:
        given = self.delta is not None
        return updated(self, {"delta": as_threshold(self.delta, dtype)}) if given else self

    def _root(self, u: Array, b: Array) -> Array:
        return huber_root(b - u, self.delta)

    def _tempered(self, u: Array, b: Array) -> Array:
        """Beyond 3δ and six medians, a residual levels off at twice that size."""
        r = jnp.abs(b - u)
        usual = median(r, (r > 0) | jnp.all(r == 0))  # masked data give zeros
        far = jnp.maximum(3 * self.delta, 6 * usual)
        return huber_root(jnp.minimum(r, far) + far * (1 - far / jnp.maximum(r, far)), self.delta)

    def _push(self, v: Array, t: Array, b: Array) -> Array:
        return huber_push(v - b, t, self.delta)

    def _scores(self, u: Array, b: Array) -> Array:
        return clipped(b - u, self.delta)

    def _outliers(self, u: Array, b: Array) -> Array:
        # A count that fades in, so that a criterion stays continuous.
        return jnp.sum(jnp.clip(2 * sqrt(abs2((b - u) / self.delta)) - 1.5, 0, 1))


@pytree
class Poisson(Likelihood):
    """The deviance of counts b: 2 Σ μᵢ − bᵢ + bᵢ log(bᵢ / μᵢ), for the mean μ = A x + background.

    x is non-negative unless `bounds` are given. Pass the counts themselves, not a multiple of them.

    Args:
        background: the mean count without x: a number, or an array like b.

    Example:
        >>> import jaxreg
        >>> counts = jaxreg.likelihoods.Poisson(background=1)
        >>> x = jaxreg.solve([[1], [1]], [3, 7], 0.0, likelihood=counts).x
        >>> print(*(f"{v:.2f}" for v in x))
        4.00
    """

    background: Any = 0
    _calibrated = True

    def __post_init__(self) -> None:
        if self.background is None:
            raise TypeError("background is None. Pass a mean count, or leave it out for none.")
        require(self.background, "background", lambda mean: mean >= 0, "at least zero")

    def _bind(self, shape: Shape, dtype: Any) -> Self:
        if is_complex(dtype):
            raise TypeError("Poisson counts are real, but the problem is complex. Drop likelihood.")
        mean = as_array(self.background, "background").astype(real_dtype(dtype))
        if mean.shape not in ((), shape, (math.prod(shape),)):
            raise ValueError(
                f"background has shape {mean.shape}, but A gives {shape}. Pass that, or a scalar."
            )
        return updated(self, {"background": mean.reshape(shape) if mean.ndim else mean})

    def _mean(self, u: Array, b: Array) -> Array:
        """μ. Where there are counts, rounding must not take it to zero."""
        return jnp.maximum(u + self.background, jnp.where(b > 0, eps(b.dtype) * magnitude(b), 0))

    def _root(self, u: Array, b: Array) -> Array:
        return sqrt(2 * jnp.sum(divergence(b, self._mean(u, b))))

    def _push(self, v: Array, t: Array, b: Array) -> Array:
        half = (v + self.background) / 2 - t
        root = sqrt(half**2 + 2 * t * b)
        ample = half > 0  # then the push is 2 t (1 − b / μ), for the mean μ = half + root
        scarce = v + self.background - divide(2 * t * b, jnp.where(ample, 0, root - half))
        return jnp.where(ample, 2 * t * (1 - b / jnp.where(ample, half + root, 1)), scarce)

    def _scores(self, u: Array, b: Array) -> Array:
        mean = self._mean(u, b)
        return divide(b - mean, sqrt(jnp.maximum(mean, b / 100)))

    def _curvature(self, b: Array) -> Array:
        return jnp.where(jnp.any(b > 0), divide(jnp.sum(b), jnp.sum(b * b)), np.float32(1))

    def _deviations(self, b: Array) -> Array:
        return jnp.minimum(sqrt(b), b)  # which keeps a perturbed count positive

    def _response(self, u: Array, moved: Array, b: Array) -> Array:
        before, after = self._mean(u, b), self._mean(moved, b)
        return 2 * jnp.maximum(sqrt(b), b > 0) * divide(after - before, after + before)


@pytree
class Counts(Poisson):
    """`Poisson` in one problem.

    Attributes:
        assured: the rows whose mean the bounds keep from being negative. Where there is no count,
            the misfit then does not insist on that too, since two constraints for one leave no
            derivative.
    """

    assured: Any = False

    def _push(self, v: Array, t: Array, b: Array) -> Array:
        empty = self.assured & (b == 0) & (v + self.background <= 2 * t)
        return jnp.where(empty, 2 * t, super()._push(v, t, b))
