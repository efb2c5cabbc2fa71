"""Misfits, as functions of the fit u = A x and the data b. All are on the scale of χ²."""

import abc
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.arrays import as_array
from jaxreg._core.checks import require
from jaxreg._core.linalg import (
    abs2,
    all_finite,
    divide,
    eps,
    magnitude,
    median,
    norm,
    real_dtype,
    sqrt,
)
from jaxreg._core.pytree import is_traced, pytree, updated
from jaxreg._core.sharding import to_host
from jaxreg._operators.base import Shape
from jaxreg._operators.operands import is_complex
from jaxreg._terms.base import as_threshold, clipped, huber_moreau, huber_root
from jaxreg._terms.entropy import divergence

EFFICIENT = 1.345
"""The δ, in deviations, at which Huber's estimate is 95% efficient for Gaussian noise."""


_MANY = 1e4
"""From here a count is as good as normal, and JAX's float32 sampler begins to round."""


class Likelihood(abc.ABC):
    """How the misfit is measured. Pass one to `solve` as `likelihood`."""

    _is_squares: ClassVar[bool] = False
    """It is ‖u − b‖², which a linear solve handles."""

    _of_residual: ClassVar[bool] = True
    """It depends on b − u alone. If not, it defines `_around`."""

    _calibrated: ClassVar[bool] = False
    """It knows the size of the noise by itself."""

    _robust: ClassVar[bool] = False
    """It expects outliers, so that no noise level says what the misfit should be."""

    _walled: ClassVar[bool] = False
    """It is infinite for some u, and the minimizer may lie at the edge."""

    _has_prox: ClassVar[bool] = True
    """If not, it is smooth, and defines `_value` in place of `_moreau`."""

    _is_convex: ClassVar[bool] = True

    _default_bounds: ClassVar[tuple[float | None, float | None] | None] = None

    @abc.abstractmethod
    def _root(self, u: Array, b: Array) -> Array:
        """The root of the misfit."""

    def _value(self, u: Array, b: Array) -> Array:
        """The misfit itself."""
        return self._root(u, b) ** 2

    def _moreau(self, v: Array, t: Array, b: Array) -> Array:
        """v less the u that minimizes ½ ‖u − v‖² + t · misfit."""
        raise NotImplementedError

    # Its input.

    def _bind(self, shape: Shape, dtype: np.dtype) -> Self:
        """The likelihood, checked for data of this shape and dtype."""
        return self

    def _require_data(self, b: Array, seen: Array | None) -> None:  # noqa: B027
        """Raise if concrete data, which may have columns, are impossible where they count."""

    def _require_reachable(self, b: Array, seen: Array | None, blank: Array) -> None:  # noqa: B027
        """Likewise, for data in the `blank` rows, where A is zero."""

    @property
    def _numbers(self) -> Self:
        """The likelihood, with those of its arrays that have to be finite."""
        return self

    def _valid(self, b: Array) -> Array:
        """The same for traced values, which cannot raise."""
        return all_finite(self)

    def _around(self, offset: Array | int, seen: Array | None, nonnegative: Array) -> "Likelihood":
        """As a function of u − offset. `nonnegative` marks the rows where bounds keep u ≥ 0."""
        raise NotImplementedError

    def _shifted(self, offset: Array) -> "Likelihood":
        """The result of `_around`, moved further."""
        raise NotImplementedError

    @property
    def _lacks_scale(self) -> bool:
        """Whether it has a threshold that is still to be learned from the residuals."""
        return False

    def _scaled(self, deviation: Array) -> Self:
        """With that threshold, for noise of this deviation."""
        return self

    # What rules and analyses read. The defaults are those of Gaussian noise.

    def _winsorized(self, b: Array) -> Array:
        """b, with any outliers clipped."""
        return b

    def _expected(self, u: Array) -> Array:
        """The mean of b."""
        return u

    def _errors(self, key: Array, b: Array, size: int) -> Array:
        """Fresh noise for b along a first axis, of unit deviation unless it is `_calibrated`."""
        return jax.random.normal(key, (size, *b.shape), b.dtype)

    def _tempered(self, u: Array, b: Array) -> Array:
        """That root as a rule should see it: no few data make up most of it."""
        return self._root(u, b)

    def _scores(self, u: Array, b: Array) -> Array:
        """Residuals that are all of one size if the model is right."""
        return b - u

    def _outliers(self, u: Array, b: Array) -> Array | int:
        """How many data have no say in the fit beyond their sign."""
        return 0

    def _empty(self, u: Array, b: Array) -> Array | int:
        """How many data have no noise, since nothing is expected there."""
        return 0

    def _curvature(self, b: Array) -> Array | float:
        """The c for which c ‖u − b‖² is like the misfit."""
        return 1.0

    def _deviations(self, b: Array, level: Array | float) -> Array | float:
        """Of each datum, in the units of the scores, whose own deviation is `level`."""
        return 1.0

    def _response(self, u: Array, moved: Array, b: Array, level: Array) -> Array:
        """The change of the fit from u to `moved`, in the units of the scores."""
        return moved - u


@pytree
class LeastSquares(Likelihood):
    """‖u − b‖²."""

    _is_squares = True

    def _root(self, u: Array, b: Array) -> Array:
        return norm(b - u)

    def _moreau(self, v: Array, t: Array, b: Array) -> Array:
        return (v - b) * (2 * t / (1 + 2 * t))


@pytree
class Huber(Likelihood):
    """Σ h(rᵢ) over the residuals, where h(r) is |r|² up to δ, and 2δ|r| − δ² beyond.

    An outlier then pulls no harder than a residual of δ. Rules see a misfit in which far outliers
    level off, so their size does not move λ. `Discrepancy` and `UPRE` estimate the level of that
    misfit even with `sigma`. A δ from the median is iterated until it settles, and differentiated.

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

    def _bind(self, shape: Shape, dtype: np.dtype) -> Self:
        given = self.delta is not None
        return updated(self, {"delta": as_threshold(self.delta, dtype)}) if given else self

    @property
    def _lacks_scale(self) -> bool:
        return self.delta is None

    def _scaled(self, deviation: Array) -> Self:
        return updated(self, {"delta": EFFICIENT * deviation})

    def _winsorized(self, b: Array) -> Array:
        sizes = jnp.abs(jnp.nan_to_num(b))
        logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
        most = 30 * jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(sizes > 0), 1))
        return jnp.nan_to_num(b) * (most / jnp.maximum(sizes, most))

    def _root(self, u: Array, b: Array) -> Array:
        return huber_root(b - u, self.delta)

    def _tempered(self, u: Array, b: Array) -> Array:
        """Beyond 3δ and six medians, a residual levels off at twice that size."""
        r = jnp.abs(b - u)
        usual = median(r, (r > 0) | jnp.all(r == 0))  # masked data give zeros
        far = jnp.maximum(3 * self.delta, 6 * usual)
        return huber_root(jnp.minimum(r, far) + far * (1 - far / jnp.maximum(r, far)), self.delta)

    def _moreau(self, v: Array, t: Array, b: Array) -> Array:
        return huber_moreau(v - b, t, self.delta)

    def _scores(self, u: Array, b: Array) -> Array:
        return clipped(b - u, self.delta)

    def _outliers(self, u: Array, b: Array) -> Array:
        # A count that fades in, so that a criterion stays continuous.
        return jnp.sum(jnp.clip(2 * sqrt(abs2((b - u) / self.delta)) - 1.5, 0, 1))


@pytree
class Poisson(Likelihood):
    """The deviance of counts b: 2 Σ μᵢ − bᵢ + bᵢ log(bᵢ / μᵢ), for the mean μ = A x + background.

    x is non-negative unless `bounds` are given. b may be a multiple of the counts, as a camera
    gives, unless the rule is `Discrepancy` or `UPRE`.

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
    _of_residual = False
    _calibrated = True
    _walled = True  # at μ = 0, where there is no count
    _default_bounds = 0, None

    def __post_init__(self) -> None:
        if self.background is None:
            raise TypeError("background is None. Pass a mean count, or leave it out for none.")
        require(self.background, "background", lambda mean: mean >= 0, "at least zero")

    def _bind(self, shape: Shape, dtype: np.dtype) -> Self:
        if is_complex(dtype):
            raise TypeError("Poisson counts are real, but the problem is complex. Drop likelihood.")
        mean = as_array(self.background, "background").astype(real_dtype(dtype))
        if mean.shape not in ((), shape, (math.prod(shape),)):
            raise ValueError(
                f"background has shape {mean.shape}, but A gives {shape}. Pass that, or a scalar."
            )
        return updated(self, {"background": mean.reshape(shape) if mean.ndim else mean})

    def _require_data(self, b: Array, seen: Array | None) -> None:
        if is_traced((b, seen)):
            return
        values, shown = to_host(b), True if seen is None else to_host(seen)
        shown = np.reshape(shown, np.shape(shown) + (1,) * (values.ndim - np.ndim(shown)))
        if count := np.count_nonzero((values < 0) & shown):
            raise ValueError(
                f"b is negative in {count} of {values.size} entries, but likelihoods.Poisson needs "
                "counts. Pass them raw, with what you subtracted as Poisson(background=...)."
            )

    def _require_reachable(self, b: Array, seen: Array | None, blank: Array) -> None:
        m, dark = blank.size, to_host(blank & (self.background == 0)).reshape(-1, 1)
        shown = True if seen is None else to_host(seen).reshape(m, -1)
        rows = np.flatnonzero((dark & shown & (to_host(b).reshape(m, -1) > 0)).any(1))
        if rows.size:
            raise ValueError(
                f"b has counts in {rows.size} rows where A is zero, first in row {rows[0]}, so "
                "that the deviance is infinite. Give Poisson a background, or mask those rows."
            )

    def _valid(self, b: Array) -> Array:
        return super()._valid(b) & jnp.all(b >= 0)

    def _around(self, offset: Array | int, seen: Array | None, nonnegative: Array) -> "Counts":
        mean = self.background + offset
        mean = mean if seen is None else jnp.where(seen, mean, 0)
        return updated(Counts(), {"background": mean, "assured": nonnegative})

    def _expected(self, u: Array) -> Array:
        return u + self.background

    def _errors(self, key: Array, b: Array, size: int) -> Array:
        normal = super()._errors(key, b, size)
        counts = jax.random.poisson(key, jnp.minimum(b, _MANY), normal.shape).astype(b.dtype)
        return jnp.where(b < _MANY, counts - b, jnp.sqrt(b) * normal)

    def _mean(self, u: Array, b: Array) -> Array:
        """μ. Where there are counts, rounding must not take it to zero."""
        return jnp.maximum(u + self.background, jnp.where(b > 0, eps(b.dtype) * magnitude(b), 0))

    def _root(self, u: Array, b: Array) -> Array:
        return sqrt(2 * jnp.sum(divergence(b, self._mean(u, b))))

    def _moreau(self, v: Array, t: Array, b: Array) -> Array:
        half = (v + self.background) / 2 - t
        root = sqrt(half**2 + 2 * t * b)
        ample = half > 0  # then the result is 2 t (1 − b / μ), for the mean μ = half + root
        scarce = v + self.background - divide(2 * t * b, jnp.where(ample, 0, root - half))
        return jnp.where(ample, 2 * t * (1 - b / jnp.where(ample, half + root, 1)), scarce)

    def _scores(self, u: Array, b: Array) -> Array:
        mean = self._mean(u, b)
        return divide(b - mean, sqrt(jnp.maximum(mean, b / 100)))

    def _empty(self, u: Array, b: Array) -> Array:
        # A count that fades in, below a hundredth of the mean.
        expected = jnp.clip(divide(100 * self._mean(u, b), jnp.mean(b)), 0, 1)
        return jnp.sum(jnp.where(b > 0, 0, 1 - expected))

    def _curvature(self, b: Array) -> Array:
        return jnp.where(jnp.any(b > 0), divide(jnp.sum(b), jnp.sum(b * b)), np.float32(1))

    def _deviations(self, b: Array, level: Array | float) -> Array:
        return jnp.minimum(sqrt(b), b / level)  # which keeps a perturbed count positive

    def _response(self, u: Array, moved: Array, b: Array, level: Array) -> Array:
        before, after = self._mean(u, b), self._mean(moved, b)
        return 2 * jnp.maximum(sqrt(b), level * (b > 0)) * divide(after - before, after + before)


@pytree
class Counts(Poisson):
    """`Poisson` in one problem.

    Attributes:
        assured: the rows whose mean the bounds keep from being negative. Where there is no count,
            the misfit then does not insist on that too, since two constraints for one leave no
            derivative.
    """

    assured: Any = False

    def _shifted(self, offset: Array) -> "Counts":
        return updated(self, {"background": self.background + offset})

    def _moreau(self, v: Array, t: Array, b: Array) -> Array:
        empty = self.assured & (b == 0) & (v + self.background <= 2 * t)
        return jnp.where(empty, 2 * t, super()._moreau(v, t, b))
