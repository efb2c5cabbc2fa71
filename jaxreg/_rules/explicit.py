"""Rules that look at whole solutions or residuals, and so cost one solve for each candidate."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.arrays import as_array
from jaxreg._core.closure import hoist
from jaxreg._core.linalg import abs2, divide, eps, magnitude, norm, sqrt
from jaxreg._core.pytree import pytree, static, updated
from jaxreg._core.solution import Solution
from jaxreg._operators.structure import rms_column_norm
from jaxreg._problem.residuals import autocorrelation
from jaxreg._problem.statistics import Statistics
from jaxreg._rules.base import Effort, MinimizingRule, Needs, Rule


class _OnSolutions(MinimizingRule):
    _reads = Needs.SOLUTIONS


@pytree
class Oracle(_OnSolutions):
    """Minimizes the true error ‖x − x_true‖: the yardstick for other rules in a simulation.

    Args:
        x_true: the exact solution, shaped like x.
    """

    x_true: Any

    def _bind(self, example: Solution, columns: int | None) -> tuple[Self, Any]:
        example = replace(example, x=jax.eval_shape(self._known_part, example.x))
        x_true, shape = as_array(self.x_true, "x_true"), example.x.shape
        per_column = columns is not None and x_true.shape in (
            (*shape, columns),
            (example.x.size, columns),
        )
        if not per_column and x_true.shape not in (shape, (example.x.size,)):
            raise ValueError(
                f"x_true has shape {x_true.shape}, but the solution has shape {shape}. Reshape it."
            )
        x_true = x_true.reshape((*shape, columns) if per_column else shape)
        dtype = example.x.dtype
        dtype = jnp.result_type(dtype, jnp.complex64) if jnp.iscomplexobj(x_true) else dtype
        axes = updated(self, {"x_true": -1 if per_column else None})
        return updated(self, {"x_true": x_true.astype(dtype)}), axes

    def _criterion(self, at: Statistics) -> Array:
        error = self._known_part(at.x) - self.x_true
        return jnp.sum(abs2(error * (1 / magnitude(self.x_true))))

    def _known_part(self, x: Array) -> Array:
        return x

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        return sqrt(value) * magnitude(self.x_true)


class _OnResiduals(_OnSolutions):
    """A rule that makes the residual as white as it can be."""

    _FEWEST_DATA: ClassVar[int] = 4

    @abstractmethod
    def _colour(self, residual: Array) -> Array:
        """How far the residual is from white noise. It stays below the number of entries."""

    def _criterion(self, at: Statistics) -> Array:
        if (size := at.problem.b.size) < self._FEWEST_DATA:
            raise ValueError(
                f"b has {size} entries, and rules.{type(self).__name__} needs at least "
                f"{self._FEWEST_DATA} for a periodogram. Use another rule."
            )
        residual = at.residual * (1 / at.size)
        # Rounding error is white too, so a residual that small must not win. That of A x
        # exceeds that of b once x has blown up.
        terms = rms_column_norm(at.problem.model.A, residual.dtype) * (norm(at.x) / at.size)
        rounding = 100 * eps(residual.dtype) * jnp.maximum(sqrt(at.data_energy), terms)
        fitted = jnp.sum(abs2(residual)) < rounding**2
        return jnp.where(fitted, residual.size, self._colour(residual))

    def _effort(self, dense: bool) -> Effort:
        return Effort(1, 2, looseness=30)


def _cumulative_periodogram(residual: Array) -> Array:
    """The share of the power up to each frequency, without the mean, less that of white noise."""
    transform = jnp.fft.fftn if jnp.iscomplexobj(residual) else jnp.fft.rfftn
    power = abs2(transform(residual))
    axes = (np.fft.fftfreq(n)[:k] ** 2 for n, k in zip(residual.shape, power.shape, strict=True))
    order = np.argsort(sum(np.ix_(*axes)), axis=None, kind="stable")[1:]
    cumulative = jnp.cumsum(power.ravel()[order])
    white = jnp.arange(1, order.size + 1, dtype=cumulative.dtype) / order.size
    return cumulative * divide(1, cumulative[-1]) - white


@pytree
class NCP(_OnResiduals):
    """Makes the residual look most like white noise. It needs no noise level.

    Minimizes the squared distance between the residual's normalized cumulative periodogram and a
    straight line (Hansen, Kilmer and Kjeldsen 2006). The data must be in their natural order: in
    time, or as an image, whose frequencies are then sorted by magnitude.
    """

    def _colour(self, residual: Array) -> Array:
        return jnp.sum(_cumulative_periodogram(residual) ** 2)


@pytree
class Whiteness(_OnResiduals):
    """Makes the residual least correlated with itself. It needs no noise level.

    Minimizes ‖r ⋆ r‖² / ‖r‖⁴ − 1, the sum of the residual's squared autocorrelations at every
    circular lag but zero, over the axes of b. That is about 1 for white noise. It suits real
    photographs, where `GCV` fits the error of the PSF. The data must be in their natural order.

    Example:
        >>> import jax, jaxreg
        >>> p = jaxreg.problems.phillips(64)
        >>> b = jaxreg.problems.add_noise(jax.random.key(0), p.b, 0.01)
        >>> jaxreg.Status(jaxreg.solve(p.A, b, jaxreg.rules.Whiteness()).status).name
        'OK'
    """

    def _colour(self, residual: Array) -> Array:
        return autocorrelation(residual)


@pytree
class Minimize(_OnSolutions):
    """Minimizes your own surrogate for the error.

    Args:
        fn: maps the `Solution` at a candidate parameter to a real scalar, using `jax.numpy`. It
            should be smooth. Gradients reach the arrays that it closes over.

    Example:
        >>> import jaxreg
        >>> rule = jaxreg.rules.Minimize(lambda solution: (solution.dof - 1) ** 2)
        >>> print(f"{jaxreg.solve([[1, 0], [0, 0.01]], [2, 1], rule).param:.3f}")
        0.100
    """

    fn: Callable[[Solution], Array] = static()

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of a Solution, but is {self.fn!r}.")

    def _criterion(self, at: Statistics) -> Array:
        return self.fn(at.as_solution).astype(at.size.dtype)

    def _bind(self, example: Solution, columns: int | None) -> tuple[Rule, None]:
        fn = hoist(lambda solution: jnp.asarray(self.fn(solution)), example)
        result = jax.eval_shape(fn, example)
        if result.shape or jnp.iscomplexobj(result):
            raise ValueError(
                f"fn of rules.Minimize must return a real scalar, but returns {result.dtype} of "
                f"shape {result.shape}. Reduce it to one number."
            )
        return _BoundMinimize(fn), None


@pytree
class _BoundMinimize(Minimize):
    """`Minimize`, with the arrays that its function closes over as leaves."""

    fn: Callable[[Solution], Array]
