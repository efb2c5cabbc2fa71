"""Rules that look at whole solutions or residuals, and so cost one solve for each candidate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.arrays import as_array
from jaxreg._core.closure import hoist
from jaxreg._core.linalg import abs2, divide, eps, magnitude, sqrt
from jaxreg._core.pytree import pytree, static, updated
from jaxreg._core.solution import Solution
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.composite import Composite
from jaxreg._problem.path import Path
from jaxreg._rules.base import MinimizingRule, Needs
from jaxreg._search.grid import Criterion
from jaxreg._search.lattice import Effort


def _each(fn: Callable[[Array], Array]) -> Criterion:
    """A criterion that visits the candidates in turn, so that only one solution is in memory."""
    return Criterion(lambda p: (lax.map(fn, p) if p.ndim else fn(p),), cheap=False)


class _OnSolutions(MinimizingRule):
    _reads = Needs.SOLUTIONS

    def _judge(self, at: Candidate) -> tuple[Array, Any]:
        return self._surrogate(at, at.size), 1

    def _effort(self, problem: Composite, dense: bool) -> Effort:
        return Effort(3, 2)


class _OnResiduals(_OnSolutions):
    def _effort(self, problem: Composite, dense: bool) -> Effort:
        return Effort(1, 2, slack=30)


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

    def _criterion(self, path: Path) -> Criterion:
        def error(p: Array) -> Array:
            x = self._known_part(path.problem.restore(path.step(p)))
            return jnp.sum(abs2((x - self.x_true) * (1 / magnitude(self.x_true))))

        return _each(error)

    def _known_part(self, x: Array) -> Array:
        return x

    def _surrogate(self, path: Path, p: Array) -> Array:
        return sqrt(super()._surrogate(path, p)) * magnitude(self.x_true)


def _colour(path: Path, name: str, measure: Callable[[Array], Array]) -> Criterion:
    """How far the residual is from white noise, by a `measure` that stays below its size."""
    b, inverse = path.problem.b, 1 / path.scales.size
    if b.size < 4:
        raise ValueError(
            f"b has {b.size} entries, and rules.{name} needs at least 4 for a periodogram. "
            "Use another rule."
        )
    whole = jnp.sum(abs2(b * inverse))

    def distance(p: Array) -> Array:
        residual = path.problem.misfit(path.step(p)) * inverse
        # Rounding error is white too, so a residual that small must not win.
        fitted = jnp.sum(abs2(residual)) < (100 * eps(residual.dtype)) ** 2 * whole
        return jnp.where(fitted, residual.size, measure(residual))

    return _each(distance)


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

    def _criterion(self, path: Path) -> Criterion:
        return _colour(path, "NCP", lambda r: jnp.sum(_cumulative_periodogram(r) ** 2))


def _autocorrelation(residual: Array) -> Array:
    """The sum of the squared circular autocorrelations at every lag but zero, by Parseval."""
    power = abs2(jnp.fft.fftn(residual))
    return jnp.mean((power * divide(1, jnp.mean(power)) - 1) ** 2)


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

    def _criterion(self, path: Path) -> Criterion:
        return _colour(path, "Whiteness", _autocorrelation)


@pytree
class _BoundMinimize(_OnSolutions):
    """`Minimize`, with the arrays that its function closes over as leaves."""

    fn: Callable[[Solution], Array]

    def _criterion(self, path: Path) -> Criterion:
        return _each(lambda p: self.fn(path.solution(p)).astype(path.scales.size.dtype))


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

    def _bind(self, example: Solution, columns: int | None) -> tuple[Any, Any]:
        fn = hoist(lambda solution: jnp.asarray(self.fn(solution)), example)
        result = jax.eval_shape(fn, example)
        if result.shape or jnp.iscomplexobj(result):
            raise ValueError(
                f"fn of rules.Minimize must return a real scalar, but returns {result.dtype} of "
                f"shape {result.shape}. Reduce it to one number."
            )
        return _BoundMinimize(fn), None
