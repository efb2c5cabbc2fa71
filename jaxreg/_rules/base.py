"""What a rule is: a criterion to minimize, or an equation to solve, over `Statistics`.

A rule states that once. It then has every search, its statuses, a surrogate and a derivative, which
is that of an implicit function: where F(λ, b) = 0 is the equation, or the criterion's slope,

    dλ = −(∂F/∂λ)⁻¹ (∂F/∂b) db.

The methods here choose on a path. `warm.py` chooses for a solver that has none, and `bounded.py`
within bounds.

A search ends at 100 γ₁ and at eps^¼ γₘᵢₙ, or at the spectrum's rounding error if that is higher.
`Auto` goes down to eps^½ γₘᵢₙ, `LCurve` up to γ₁, `QuasiOptimality` and `Kitagawa` from γₘᵢₙ to γ₁,
and `Discrepancy` from the rounding error to ∞.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import implicit, root_by_gradient
from jaxreg._core.checks import per_problem
from jaxreg._core.linalg import eps
from jaxreg._core.pytree import pytree, static, updated
from jaxreg._core.solution import Solution, Status, first_status
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice, Path, SummedPath, as_good_as_infinite
from jaxreg._problem.problem import Problem
from jaxreg._problem.statistics import (
    DataStatistics,
    NeedsSpectrum,
    PathStatistics,
    Statistics,
    statistics_at,
)
from jaxreg._rules.models import average_models
from jaxreg._search import table
from jaxreg._search.table import Criterion, Minimum
from jaxreg._spectral.spectrum import Measure, Scales, Spectrum, first_order


class Needs(enum.Flag):
    """What a rule reads, so that a route prepares no more than that."""

    SUMS = enum.auto()
    """Norms, such as the misfit and the penalty."""
    TRACES = enum.auto()
    """Degrees of freedom and the like, which a route without a decomposition has to estimate."""
    NOISE = enum.auto()
    """`noise_energy` with no norm given, which has to be estimated unless `sigma` is known."""
    SOLUTIONS = enum.auto()
    """x, the residual or the `Solution`, which exist for one parameter at a time."""


class Rule(ABC):
    """A way to choose the regularization parameter from the data. Pass one as `param`."""

    @property
    def _reads(self) -> Needs:
        return Needs.SUMS | Needs.TRACES

    def _bind(self, example: Solution, columns: int | None) -> tuple["Rule", Any]:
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

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        """A value of the criterion, or of a side of the equation, as the rule documents it."""
        return value

    def _range(self, scales: Scales) -> tuple[Array, Array]:
        """From where the filter has all but stopped acting to where it leaves almost nothing."""
        below = scales.smallest * eps(scales.floor.dtype) ** 0.25
        return jnp.maximum(below, scales.floor), jnp.full_like(below, 100)

    # The rest is what routes call. `MinimizingRule` and `EquationRule` supply it.

    @abstractmethod
    def _choose(self, path: Path) -> Choice:
        """The choice on a path."""

    @abstractmethod
    def _condition(self, path: Path, p: Array) -> Array:
        """F, which vanishes at an interior choice."""

    def _differentiate(self, path: Path, choice: Choice) -> Array:
        """The λ of `choice` on a differentiable path, with its derivative."""
        # A choice that does not move is evaluated at a harmless stand-in, since 0 · NaN is NaN.
        start = jnp.log(jnp.where(choice.interior, choice.param, 1))
        if Needs.SOLUTIONS in self._reads:
            t = implicit(start, _condition, path, self)
        else:
            path = with_data(path.summed().coarse().summary(), choice.interior)
            t = root_by_gradient(_condition, first_order, start, path, self)
        still = jnp.minimum(choice.param, as_good_as_infinite(t.dtype))
        return jnp.where(choice.interior, jnp.exp(t), still)

    def _surrogate(self, path: Path, p: Array) -> Array:
        """The criterion at p, in the user's units."""
        raise self._no_surrogate()

    def _surrogate_at(self, at: Statistics) -> Array:
        """The same for one solution."""
        raise self._no_surrogate()

    def _curve(self, path: Path, p: Array) -> tuple[Array, Array | None]:
        """What the rule looks at for a vector of p, and the value that it aims for, if any."""
        return self._surrogate(path, p), None

    def _enough(self, problem: Problem) -> Array | float:
        """A residual norm below which the rule never looks, so that an iteration can stop."""
        return 0.0

    def _estimates_noise(self, whitened: bool) -> bool:
        return Needs.NOISE in self._reads and not whitened

    def _counts_modes(self, whitened: bool) -> bool:
        return Needs.TRACES in self._reads or self._estimates_noise(whitened)

    def _statistics(self, path: Path) -> Callable[[Array], PathStatistics]:
        """The statistics as a function of p. What does not depend on p stays outside its loops."""
        data, known = statistics_at(path, path.scales.floor), {}
        if Needs.SOLUTIONS in self._reads:
            known["data_energy"] = data.data_energy
        if self._estimates_noise(data.whitened):
            spectrum = path.summed().spectrum
            known["estimated_noise"] = spectrum.rows * average_models(spectrum.coarse()).variance
        return lambda p: statistics_at(path, p).given(**known)

    def _along(
        self, statistics: Callable[[Array], Statistics], fn: Callable[[Statistics], Array]
    ) -> Callable[[Array], Array]:
        """fn for one p or a vector. Whole solutions take turns, so that one is in memory."""

        def at(p: Array) -> Array:
            return fn(statistics(p))

        return lambda p: lax.map(at, p) if p.ndim and Needs.SOLUTIONS in self._reads else at(p)

    def _stands_for(self, model: Model, spectrum: bool) -> str | None:
        """For `explain`, if that depends on the problem and on whether it has a `spectrum`."""
        return None

    def _suspects(self, problem: Problem, solution: Solution) -> Array | bool:
        """Whether the solution at the rule's own choice shows that it has gone wrong."""
        return False

    def _no_surrogate(self) -> TypeError:
        return TypeError(
            f"rule is {type(self).__name__}, which solves an equation and minimizes nothing, so it "
            "has no surrogate. Use a minimizing rule, such as rules.GCV() or rules.UPRE(), or "
            "differentiate jaxreg.solve itself."
        )

    def _value(self, fn: Callable[[Statistics], Array], at: Statistics) -> Array:
        """fn(at), with the user's error if the route lacks a statistic."""
        try:
            return fn(at)
        except NeedsSpectrum:
            raise TypeError(
                f"rules.{type(self).__name__} needs the spectrum of a quadratic problem, and this "
                "one has another penalty or likelihood, several penalties, or bounds at a large "
                "size. Use rules.Auto(), GCV(), UPRE(), Discrepancy(), Whiteness() or LCurve()."
            ) from None


def _condition(t: Array, path: Path, rule: Rule) -> Array:
    return rule._condition(path, jnp.exp(t))


class Effort(NamedTuple):
    """How a criterion is searched where each value costs a solve.

    Attributes:
        halvings: of the stride, with `patience` and `jagged` as in `warm.minimize`.
        together: several λ keep their proportion, since the rule has no say in it.
        looseness: the factor on the solver's tolerance, if the rule reads only the fit.
        guarded: the search stops short of a solution that blows up.
        negative: only a value below zero marks a choice. Elsewhere, a smaller λ is better.
    """

    halvings: int
    patience: int
    together: bool = False
    looseness: int = 1
    guarded: bool = False
    negative: bool = False
    jagged: bool = False


class MinimizingRule(Rule):
    """A rule that takes the global minimum of `_criterion`."""

    _first_count: ClassVar[int] = 0
    """The least count at which the criterion means anything."""
    _density: ClassVar[float] = 1
    """A rule whose range ends at γ₁ needs fewer grid points."""

    @abstractmethod
    def _criterion(self, at: Statistics) -> Array:
        """The value to minimize, entry by entry."""

    def _effort(self, dense: bool) -> Effort:
        """A criterion that counts modes or kinks is too rough to be searched finely."""
        if Needs.SOLUTIONS in self._reads:
            return Effort(3, 2)
        # An exact count of kinks needs them all in place.
        return Effort(1, 2, jagged=True) if dense else Effort(1, 1, looseness=30)

    def _tabulated(self, path: Path) -> Criterion:
        """The criterion as a function of p. A rule may know a better form on a spectrum."""
        values = self._along(self._statistics(path), lambda at: self._value(self._criterion, at))
        return Criterion(lambda p: (values(p),), cheap=Needs.SOLUTIONS not in self._reads)

    def _minimum(self, path: Path, criterion: Criterion) -> Minimum:
        low, high = self._range(path.scales)
        return table.minimize(criterion, low, high, self._density * path.scales.breadth)

    def _choose(self, path: Path) -> Choice:
        path = path.coarse()
        return self._least(path, self._tabulated(path))

    def _least(self, path: Path, criterion: Criterion) -> Choice:
        scales = path.scales
        if path.discrete:
            count = table.minimize_count(criterion, self._first_count, path.last, path.most)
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

    def _condition(self, path: Path, p: Array) -> Array:
        return self._tabulated(path.coarse()).slope(p)

    def _surrogate(self, path: Path, p: Array) -> Array:
        return self._in_user_units(self._tabulated(path.coarse())(p), statistics_at(path, p))

    def _surrogate_at(self, at: Statistics) -> Array:
        return self._in_user_units(self._value(self._criterion, at), at)


class EquationRule(Rule):
    """A rule that takes the λ at which `_quantity` equals `_goal`.

    A count cannot meet the goal exactly, and is the nearest at which the quantity is within it.
    """

    _power: ClassVar[int] = 1
    """This power of the quantity rises with λ. It is negative for one that falls."""
    _misses: ClassVar[tuple[Status, Status]] = Status.BOUNDARY, Status.BOUNDARY
    """The status if no λ is small enough, and if none is large enough."""
    _newton_steps: ClassVar[int] = 3
    """On the sums themselves, after the table."""

    @abstractmethod
    def _quantity(self, at: Statistics) -> Array:
        """The side of the equation that depends on λ: at least zero, and monotone."""

    @abstractmethod
    def _goal(self, data: DataStatistics) -> Array:
        """The other side."""

    def _is_rounding(self, least: Array, spectrum: Spectrum) -> Array:
        """Whether more digits could help a quantity that has come no further than `least`."""
        return ~spectrum.empty

    def _choose(self, path: Path) -> Choice:
        path, rises = path.summed(), self._power > 0
        spectrum, health, statistics = path.spectrum, path.health, self._statistics(path)
        limit = statistics(path.strongest).at_infinity()
        goal, sign = self._goal(limit), 1 if rises else -1

        coarse = self._along(lambda p: statistics(p).on(path.coarse()), self._quantity)
        exact = self._along(statistics, self._quantity)
        if path.discrete:
            param, least, short = table.root_count(coarse, goal, rises, path.last, path.most)
        else:
            smooth = path.analytic and Needs.SOLUTIONS not in self._reads
            param, least = table.root(
                lambda p: sign * coarse(p),
                lambda p: sign * exact(p),
                sign * goal,
                spectrum,
                path.tikhonov,
                self._newton_steps if smooth else None,
            )
            least, short = sign * least, least > sign * goal

        # With equality, λ = ∞ meets the goal of a falling quantity: a penalty norm of zero.
        last = self._quantity(limit)
        infinite = sign * goal >= sign * last
        too_weak = infinite if rises else goal < last
        status = first_status(
            (too_weak, self._misses[1]),
            (short & health.unfinished, Status.NOT_CONVERGED),
            (short & health.limited & self._is_rounding(least, spectrum), Status.PRECISION_LIMIT),
            (short, self._misses[0]),
        )
        param = jnp.where(too_weak if path.discrete else infinite, path.strongest, param)
        return Choice(param, status, (status == Status.OK) & ~infinite)

    def _condition(self, path: Path, p: Array) -> Array:
        at = self._statistics(path)(p)
        return self._quantity(at) - self._goal(at)

    def _curve(self, path: Path, p: Array) -> tuple[Array, Array]:
        statistics = self._statistics(path.coarse())
        at, values = statistics(p), self._along(statistics, self._quantity)(p)
        return self._in_user_units(values, at), self._in_user_units(self._goal(at), at)


@pytree
class Partly(Rule):
    """A rule for some of several λ.

    Attributes:
        given: all of them, with anything where the rule is `free` to choose.
    """

    rule: Rule
    given: Array
    free: tuple[bool, ...] = static()

    def _choose(self, path: Path) -> Choice:
        return self.rule._choose(path)

    def _condition(self, path: Path, p: Array) -> Array:
        return self.rule._condition(path, p)

    def _suspects(self, problem: Problem, solution: Solution) -> Array | bool:
        return self.rule._suspects(problem, solution)


def with_data(path: SummedPath, present: Array) -> SummedPath:
    """The path, with harmless stand-in data unless they are `present`: no criterion is then 0/0."""
    spectrum = path.spectrum

    def filled(measure: Measure) -> Measure:
        return replace(measure, mass=jnp.where(present, measure.mass, 1))

    error_power = spectrum.error_power and filled(spectrum.error_power)
    spectrum = replace(spectrum, power=filled(spectrum.power), error_power=error_power)
    return updated(path, {"spectrum": spectrum})
