"""What a rule is, and how one that minimizes a criterion makes its choice."""

import enum
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg._core.autodiff import implicit, root_by_gradient
from jaxreg._core.checks import per_problem
from jaxreg._core.linalg import eps
from jaxreg._core.pytree import pytree, static, updated
from jaxreg._core.solution import Solution, Status, first_status
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.composite import Composite
from jaxreg._problem.path import Choice, Path, SummedPath, as_good_as_infinite
from jaxreg._problem.problem import Problem
from jaxreg._rules.targets import Target
from jaxreg._search.grid import Criterion, Minimum, minimize, minimize_count
from jaxreg._search.lattice import Effort
from jaxreg._spectral.spectrum import Scales, first_order


class Needs(enum.Flag):
    """What a rule reads from a path."""

    SOLUTIONS = enum.auto()
    """Whole solutions, one at a time. Any path has them."""
    SUMS = enum.auto()
    """The sums of a `SummedPath` over the data."""
    TRACES = enum.auto()
    """Sums over the modes, which a route without a decomposition has to estimate."""


class Rule:
    """A way to choose the regularization parameter from the data. Pass one as `param`."""

    _reads: ClassVar[Needs] = Needs.SUMS

    def _needs(self, whitened: bool) -> Needs:
        """`_reads`, for a rule whose needs depend on whether the noise is known."""
        return self._reads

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

    def _choose(self, path: Any) -> Choice:
        """The choice, on a path that has what the rule `_needs`."""
        raise NotImplementedError

    def _condition(self, path: Any, p: Array) -> Array:
        """A function that vanishes at an interior choice, and so gives it its derivative."""
        raise NotImplementedError

    def _follow(self, path: Any, choice: Choice) -> Array:
        """The λ of `choice` on a differentiable path, with its derivative."""
        # A choice that does not move is evaluated at a harmless stand-in, since 0 · NaN is NaN.
        start = jnp.log(jnp.where(choice.interior, choice.param, 1))
        if Needs.SOLUTIONS in self._reads:
            t = implicit(start, _condition, path, self)
        else:
            path = with_data(path.coarse().summary(), choice.interior)
            t = root_by_gradient(_condition, first_order, start, path, self)
        still = jnp.minimum(choice.param, as_good_as_infinite(t.dtype))
        return jnp.where(choice.interior, jnp.exp(t), still)

    def _target(
        self, path: SummedPath, first: Choice, chosen: Callable[[], Array]
    ) -> Target | None:
        """What to ask of solutions that have no sums, such as those within bounds.

        `path` is that of the problem without the constraint, and `first` the choice on it. `chosen`
        gives that λ with its derivative. With no target, it stands.
        """
        return None

    def _enough(self, problem: Problem) -> Array | float:
        """A residual norm below which the rule never looks, so that an iteration can stop."""
        return 0.0

    def _surrogate(self, path: Any, p: Array) -> Array:
        """The criterion at one p, in the user's units."""
        raise TypeError(
            f"rule is {type(self).__name__}, which solves an equation and minimizes nothing, so it "
            "has no surrogate. Use a minimizing rule, such as rules.GCV() or rules.UPRE(), or "
            "differentiate jaxreg.solve itself."
        )

    def _judge(self, at: Candidate) -> tuple[Array, Any]:
        """The criterion where there is no spectrum, and the factor to the user's units."""
        raise TypeError(
            f"rules.{type(self).__name__} needs the spectrum of a quadratic problem, and this one "
            "has another penalty or likelihood, several penalties, or bounds at a large size. Use "
            "rules.Auto(), GCV(), UPRE(), Discrepancy(), Whiteness() or LCurve()."
        )

    def _effort(self, problem: Composite, dense: bool) -> Effort:
        """How to search it. One that counts modes or kinks is too rough to be searched finely."""
        return Effort(1, 1 + dense, slack=30)

    def _curve(self, path: Any, p: Array) -> tuple[Array, Array | None]:
        """What the rule looks at for a vector of p, and the value that it aims for, if any."""
        return self._surrogate(path, p), None

    def _range(self, scales: Scales) -> tuple[Array, Array]:
        """From where the filter has all but stopped acting to where it leaves almost nothing."""
        below = scales.smallest * eps(scales.floor.dtype) ** 0.25
        return jnp.maximum(below, scales.floor), jnp.full_like(below, 100)


def _condition(t: Array, path: Path, rule: Rule) -> Array:
    return rule._condition(path, jnp.exp(t))


@pytree
class Partly(Rule):
    """A rule for some of several λ.

    Attributes:
        given: all of them, with anything where the rule is `free` to choose.
    """

    rule: Rule
    given: Array
    free: tuple[bool, ...] = static()


class SolvingRule(Rule):
    """A rule that makes a norm of the solution meet a goal."""

    def _judge(self, at: Candidate) -> tuple[Array, Any]:
        return self._surrogate(at, at.size), 1  # which says that there is none

    def _wanted(self, problem: Problem, fitted: Candidate | None = None) -> Array | None:
        """The goal. If the noise is not known it comes from a good fit, and is None without."""
        raise NotImplementedError

    def _excess(self, at: Candidate, goal: Array) -> Array:
        """A logarithm that rises with λ through zero."""
        raise NotImplementedError

    def _reported(self, status: Array) -> Array:
        """The rule's status, for that of a search for the goal."""
        return status


class MinimizingRule(Rule):
    """A rule that takes the global minimum of a criterion."""

    _first_count: ClassVar[int] = 0
    _density: ClassVar[float] = 1
    """A rule whose range ends at γ₁ needs fewer grid points."""

    def _criterion(self, path: Any) -> Criterion:
        raise NotImplementedError

    def _units(self, value: Array, spectrum: Any) -> Array:
        """A value of the criterion, converted to the quantity that the rule documents."""
        return value

    def _minimum(self, path: Any, criterion: Criterion) -> Minimum:
        return minimize(criterion, path.scales, *self._range(path.scales), density=self._density)

    def _choose(self, path: Any) -> Choice:
        path = path.coarse()
        return self._least(path, self._criterion(path))

    def _least(self, path: Path, criterion: Criterion) -> Choice:
        scales = path.scales
        if path.discrete:
            count = minimize_count(criterion, self._first_count, path.last, path.most)
            count = jnp.where(scales.empty, 0, count)
            status = first_status(
                (scales.empty, Status.BOUNDARY),
                (count >= path.last, path.overrun),
                (count <= self._first_count, Status.BOUNDARY),
            )
            return Choice(count, status, jnp.bool_(False))

        best = self._minimum(path, criterion._replace(cheap=criterion.cheap and path.analytic))
        status = first_status(
            (scales.empty, Status.BOUNDARY),
            (best.at_low & (best.param <= scales.floor), Status.PRECISION_LIMIT),
            (best.at_low | best.at_high, Status.BOUNDARY),
            (~jnp.isfinite(best.value), Status.BOUNDARY),
        )
        param = jnp.where(scales.empty, self._range(scales)[1], best.param)
        return Choice(param, status, status == Status.OK)

    def _condition(self, path: Any, p: Array) -> Array:
        return self._criterion(path.coarse()).slope(p)

    def _surrogate(self, path: Any, p: Array) -> Array:
        return self._units(self._criterion(path.coarse())(p), path.scales)


def with_data(path: Any, present: Array) -> Any:
    """The path, with harmless stand-in data unless they are `present`: no criterion is then 0/0."""
    spectrum = path.spectrum

    def filled(measure: Any) -> Any:
        return measure and replace(measure, mass=jnp.where(present, measure.mass, 1))

    power, error_power = filled(spectrum.power), filled(spectrum.error_power)
    return replace(path, spectrum=replace(spectrum, power=power, error_power=error_power))
