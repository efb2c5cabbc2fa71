"""A penalty and a misfit of the user's own, which need only have derivatives."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._core.closure import Hoisted, hoist
from jaxreg._core.linalg import magnitude, mean, real_dtype, signs, sqrt, voided
from jaxreg._core.pytree import pytree, static, updated
from jaxreg._operators.base import Shape
from jaxreg._terms.base import Penalty, typical
from jaxreg._terms.likelihoods import Likelihood

_ROUNDING = 1e-4
"""A value counts as zero if it is negative by less than this share of a typical one."""


def _require_function(fn: object, user: str, example: str) -> None:
    if not callable(fn):
        raise TypeError(f"{user} takes a function, such as {example}, but was given {fn!r}.")


def _scalar_function(fn: Callable[..., Any], user: str, *examples: Any) -> Hoisted:
    """`fn`, with the arrays that it closes over as leaves."""
    try:
        hoisted = hoist(fn, *examples)
    except TypeError as error:
        given = "x" if len(examples) == 1 else "the fit and the data"
        raise TypeError(
            f"The function of {user} must take {given}, of shape {examples[0].shape}, and be "
            f"written with jax.numpy. ({str(error).partition(chr(10))[0]})"
        ) from error
    result = jax.eval_shape(hoisted, *examples)
    is_array = isinstance(result, jax.ShapeDtypeStruct)
    if not is_array or result.shape or not jnp.issubdtype(result.dtype, jnp.floating):
        found = f"{result.dtype} of shape {result.shape}" if is_array else repr(result)
        raise ValueError(
            f"The function of {user} must return a real scalar, but returns {found}. Reduce it "
            "to one float, as jnp.sum(jnp.abs(...) ** 2) does."
        )
    return hoisted


def _root_of(value: Array, nearby: Array) -> Array:
    """NaN for a value that is negative beyond rounding, which gives the solve its status."""
    return voided(sqrt(value), ~(value < -_ROUNDING * jnp.abs(lax.stop_gradient(nearby))))


@pytree
class _BoundSmooth(Penalty):
    fn: Hoisted

    L = None
    _smooth = True
    _has_prox = _is_convex = False

    def _value(self, z: Array) -> Array:
        return self.fn(z).astype(real_dtype(z.dtype))

    def _root(self, z: Array) -> Array:
        return _root_of(self._value(z), self._value(z * (1 + 0.1 * signs(z))))

    def _valid(self) -> Array:
        return jnp.bool_(True)  # it may close over an infinity by right, and a NaN will show

    @property
    def _numbers(self) -> Any:
        return None

    def _curvature(self, typical_entry: Array, like: Array) -> Array:
        """By a second difference, around zero or else around a constant where fn has a value."""
        detail = 0.1 * typical_entry

        def around(level: Array) -> Array:
            steps = jnp.array([-1, 0, 1], detail.dtype) * detail
            values = lax.map(lambda step: self._value(level + step * signs(like)), steps)
            return (
                jnp.abs(values[0] - 2 * values[1] + values[2]) / detail / detail / (2 * like.size)
            )

        c = lax.map(around, jnp.array([0, 1], detail.dtype) * typical_entry)
        usable = jnp.isfinite(c) & (c > 0)
        return jnp.where(jnp.any(usable), c[jnp.argmax(usable)], 1 / typical_entry)


@pytree
class Smooth(Penalty):
    """R(x) = fn(x), for any function that has two derivatives almost everywhere and is never
    negative, such as a network.

    Gradients reach the arrays that it closes over. If it is not convex, the solution is a local
    minimum, from `start` or else from the data spread back over x.

    Args:
        fn: maps x to a real scalar, using `jax.numpy`. Its gradient must be continuous: for a
            kink, use `Custom`. It may be NaN in places, but not at the start.

    Example:
        >>> import jax.numpy as jnp, jaxreg
        >>> quartic = jaxreg.penalties.Smooth(lambda x: jnp.sum(x**4))
        >>> print(f"{jaxreg.solve([[1.0]], [3.0], 1.0, penalty=quartic).x[0]:.2f}")
        1.00
    """

    fn: Callable[[Array], Array] = static()

    L = None

    def __post_init__(self) -> None:
        _require_function(self.fn, "penalties.Smooth", "lambda x: jnp.sum(x**4)")

    def _root(self, z: Array) -> Array:
        return sqrt(self.fn(z))

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Any:
        x = jax.ShapeDtypeStruct(shape, dtype)
        return _BoundSmooth(_scalar_function(self.fn, "penalties.Smooth", x))


@pytree
class _BoundCustom(Likelihood):
    """Rules need the size of each datum's noise, and take it from the curvature at a perfect fit.

    Attributes:
        offset: what is added to the fit.
        seen: the data that count, or None for all.
    """

    misfit: Hoisted
    offset: Any = 0
    seen: Any = None

    _exported = "likelihoods._BoundCustom"
    _of_residual = _has_prox = _is_convex = False

    def _valid(self, b: Array) -> Array:
        return jnp.bool_(True)

    @property
    def _numbers(self) -> Any:
        return None

    def _around(self, offset: Array | int, seen: Array | None, nonnegative: Array) -> Self:
        return updated(self, {"offset": offset, "seen": seen})

    def _shifted(self, offset: Array) -> Self:
        return updated(self, {"offset": self.offset + offset})

    def _expected(self, u: Array) -> Array:
        return u + self.offset

    def _of_mean(self, fit: Array, b: Array) -> Array:
        if self.seen is not None:  # a hidden datum is an ordinary one that is fitted exactly
            usual = lax.stop_gradient(mean(jnp.abs(b), self.seen))
            fit, b = jnp.where(self.seen, fit, usual), jnp.where(self.seen, b, usual)
        return self.misfit(fit, b).astype(real_dtype(b.dtype))

    def _value(self, u: Array, b: Array) -> Array:
        return self._of_mean(self._expected(u), b)

    def _root(self, u: Array, b: Array) -> Array:
        return _root_of(self._value(u, b), self._of_mean(b * (1 + 0.1 * signs(b)), b))

    def _precisions(self, b: Array) -> Array:
        """One over each variance, if the misfit is a sum over the data."""
        fit = b + 1e-4 * magnitude(b) * (b == 0)  # a logarithm may have no value at zero
        slopes = jax.grad(lambda fit: self._of_mean(fit, b))
        halves = jax.jvp(slopes, (fit,), (jnp.ones_like(b),))[1].real / 2
        usable = jnp.isfinite(halves) & (halves > 0)
        return jnp.where(usable, halves, typical(jnp.where(usable, halves, 0)))

    def _curvature(self, b: Array) -> Array:
        return typical(self._precisions(b))

    def _scores(self, u: Array, b: Array) -> Array:
        return -jax.grad(self._value)(u, b).conj() / 2 * lax.rsqrt(self._precisions(b))

    def _deviations(self, b: Array, level: Array | float) -> Array:
        return lax.rsqrt(self._precisions(b))

    def _response(self, u: Array, moved: Array, b: Array, level: Array) -> Array:
        return (moved - u) * jnp.sqrt(self._precisions(b))

    def _errors(self, key: Array, b: Array, size: int) -> Array:
        return super()._errors(key, b, size) * self._deviations(b, 1.0)


@pytree
class Custom(Likelihood):
    """misfit(A x, b), for any function that has two derivatives almost everywhere.

    It should be a sum over the data on the scale of χ²: −2 log likelihood, less its value at a
    perfect fit. Gradients reach the arrays that it closes over.

    Args:
        misfit: maps the fit and the data to a real scalar, using `jax.numpy`. Both are whitened if
            `sigma` is given, and agree wherever `mask` hides a datum.

    Example:
        >>> import jax.numpy as jnp, jaxreg
        >>> cauchy = jaxreg.likelihoods.Custom(lambda fit, b: jnp.sum(jnp.log1p((fit - b) ** 2)))
        >>> x = jaxreg.solve([[1]] * 4, [1, 1, 1, 9], 0.0, likelihood=cauchy).x
        >>> print(f"{x[0]:.2f}")
        1.04
    """

    misfit: Callable[[Array, Array], Array] = static()

    _exported = "likelihoods.Custom"

    def __post_init__(self) -> None:
        _require_function(self.misfit, "likelihoods.Custom", "lambda u, b: jnp.sum((u - b) ** 4)")

    def _root(self, u: Array, b: Array) -> Array:
        return sqrt(self.misfit(u, b))

    def _bind(self, shape: Shape, dtype: np.dtype) -> Any:
        b = jax.ShapeDtypeStruct(shape, dtype)
        return _BoundCustom(_scalar_function(self.misfit, "likelihoods.Custom", b, b))
