"""What a rule is, and how one that minimizes a criterion makes its choice."""

from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg._core.checks import per_problem
from jaxreg._core.linalg import eps
from jaxreg._core.pytree import updated
from jaxreg._core.solution import Solution, Status
from jaxreg._problem.path import Choice, Path, first_status
from jaxreg._search.grid import Criterion, Minimum, minimize, minimize_count
from jaxreg._spectral.spectrum import Spectrum


class Rule:
    """A way to choose the regularization parameter from the data. Pass one as `param`."""

    _needs_traces: ClassVar[bool] = False
    """The rule counts modes, which a Krylov route has to estimate."""

    def _estimates_traces(self, whitened: bool) -> bool:
        return self._needs_traces

    def _bind(self, example: Solution, columns: int | None) -> tuple[Any, Any]:
        """The rule with its numbers checked and cast, and their axes for a map over `columns`.

        `example` gives the shapes and dtypes of one problem's solution.
        """
        numbers = {
            name: per_problem(value, name, example.dof.dtype, columns)
            for name, value in vars(self).items()
            if value is not None
        }
        axes = {name: 0 if value.ndim else None for name, value in numbers.items()}
        return updated(self, numbers), updated(self, axes)

    def _choose(self, path: Path) -> Choice:
        raise NotImplementedError

    def _condition(self, path: Path, p: Array) -> Array:
        """A function that vanishes at an interior choice, and so gives it its derivative."""
        raise NotImplementedError

    def _surrogate(self, path: Path, p: Array) -> Array:
        """The criterion at one p, in the user's units."""
        raise TypeError(
            f"rule is {type(self).__name__}, which solves an equation and minimizes nothing, so it "
            "has no surrogate. Use a minimizing rule, such as rules.GCV() or rules.UPRE(), or "
            "differentiate jaxreg.solve itself."
        )


class MinimizingRule(Rule):
    """A rule that takes the global minimum of a criterion."""

    _first_count: ClassVar[int] = 0
    _density: ClassVar[float] = 1
    """A rule whose range ends at γ₁ needs fewer grid points."""

    def _criterion(self, path: Path) -> Criterion:
        raise NotImplementedError

    def _units(self, value: Array, spectrum: Spectrum) -> Array:
        """A value of the criterion, converted to the quantity that the rule documents."""
        return value

    def _range(self, spectrum: Spectrum) -> tuple[Array, Array]:
        """From where the filter has all but stopped acting to where it leaves almost nothing."""
        below = spectrum.smallest * eps(spectrum.floor.dtype) ** 0.25
        return jnp.maximum(below, spectrum.floor), jnp.full_like(below, 100)

    def _minimum(self, path: Path, criterion: Criterion) -> Minimum:
        return minimize(
            criterion, path.spectrum, *self._range(path.spectrum), density=self._density
        )

    def _choose(self, path: Path) -> Choice:
        path = path.coarse()
        return self._least(path, self._criterion(path))

    def _least(self, path: Path, criterion: Criterion) -> Choice:
        spectrum = path.spectrum
        if path.discrete:
            count = minimize_count(criterion, self._first_count, path.last, path.most)
            count = jnp.where(spectrum.empty, 0, count)
            status = first_status(
                (spectrum.empty, Status.BOUNDARY),
                (count >= path.last, path.overrun),
                (count <= self._first_count, Status.BOUNDARY),
            )
            return Choice(count, status, jnp.bool_(False))

        best = self._minimum(path, criterion._replace(cheap=criterion.cheap and path.analytic))
        status = first_status(
            (spectrum.empty, Status.BOUNDARY),
            (best.at_low & (best.param <= spectrum.floor), Status.PRECISION_LIMIT),
            (best.at_low | best.at_high, Status.BOUNDARY),
            (~jnp.isfinite(best.value), Status.BOUNDARY),
        )
        param = jnp.where(spectrum.empty, self._range(spectrum)[1], best.param)
        return Choice(param, status, status == Status.OK)

    def _condition(self, path: Path, p: Array) -> Array:
        return self._criterion(path.coarse()).slope(p)

    def _surrogate(self, path: Path, p: Array) -> Array:
        return self._units(self._criterion(path.coarse())(p), path.spectrum)


def with_data(path: Any, present: Array) -> Path:
    """The path, with harmless stand-in data unless they are `present`: no criterion is then 0/0."""
    spectrum = path.spectrum

    def filled(measure: Any) -> Any:
        return measure and replace(measure, mass=jnp.where(present, measure.mass, 1))

    power, error_power = filled(spectrum.power), filled(spectrum.error_power)
    return replace(path, spectrum=replace(spectrum, power=power, error_power=error_power))
