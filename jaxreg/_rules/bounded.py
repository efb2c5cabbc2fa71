"""A rule within bounds, where the problem without them has a spectrum.

The rule first chooses on that spectrum, or on the bounded solutions if it minimizes a function of
whole solutions. An equation is then solved again for the bounded solutions, by `warm.root`. Its
first solve is a pilot, which gives a second estimate of the noise,

    ‖e‖² ≈ ‖A x − b‖² m / (m − dof),

with no more degrees of freedom than the pilot has free variables. Of the minimizing rules only
`Auto` goes on, to correct its choice where that estimate contradicts the first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import divide
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status, first_status
from jaxreg._problem.path import Choice, SummedPath
from jaxreg._problem.statistics import Statistics
from jaxreg._rules.base import EquationRule, Needs, Rule
from jaxreg._rules.models import average_models


@pytree
class Target:
    """An equation for the bounded solutions, in the units of the unbounded problem's spectrum.

    Attributes:
        start: the pilot's λ.
        highest: the largest λ to try.
        noise: ‖e‖² as estimated without the bounds, if it had to be.
        dof: that of the pilot without the bounds.
    """

    equation: EquationRule
    start: Array
    highest: Array
    noise: Array | None
    dof: Array

    def quantity(self, at: Statistics) -> Array:
        return self.equation._value(self.equation._quantity, at)

    def goal(self, pilot: Statistics, free: Array) -> Array:
        """From the pilot and its number of free variables."""
        if self.noise is not None:  # the larger estimate, which the pilot's residual can attain
            pilot.given(estimated_noise=jnp.maximum(self.noise, self._second(pilot, free)))
        return self.equation._goal(pilot)

    def excess(self, value: Array, slope: Array, goal: Array) -> tuple[Array, Array]:
        """A logarithm that rises through zero where `value` meets the goal, and its slope."""
        least = jnp.finfo(value.dtype).tiny ** 0.45  # bounds can hold a norm at exactly zero
        value, goal = jnp.maximum(value, least), jnp.maximum(goal, least)
        power = self.equation._power
        above, below = (value, goal) if power > 0 else (goal, value)
        return abs(power) * jnp.log1p((above - below) / below), power * slope / value

    def concluded(self, first: Choice, found: Choice) -> Choice:
        """The rule's choice, from the one without the bounds and from the search."""
        return found

    def _second(self, pilot: Statistics, free: Array) -> Array:
        return pilot.misfit * pilot.rows / jnp.maximum(pilot.rows - jnp.minimum(self.dof, free), 1)


@pytree
class Correction(Target):
    """The pilot's misfit, moving to the second estimate as that outgrows `_MISMATCH`² × the first.

    The unbounded problem has then fitted, as signal, structure that no admissible x explains.

    Attributes:
        guarded: the misfit that the guard asks of the unbounded problem, or 0. It counts to the
            extent that the bounds have not exposed that structure by themselves.
    """

    _MISMATCH: ClassVar[float] = 2.0

    noise: Array
    guarded: Array

    def goal(self, pilot: Statistics, free: Array) -> Array:
        second = self._second(pilot, free)
        share = divide(jnp.maximum(second - self._MISMATCH**2 * self.noise, 0), second)
        corrected = pilot.misfit + share * (second - pilot.misfit)
        return corrected + (1 - share) * jnp.maximum(self.guarded - corrected, 0)

    def concluded(self, first: Choice, found: Choice) -> Choice:
        status = first_status(
            (found.status == Status.NOISE_TOO_LARGE, Status.BOUNDARY),
            (found.status != Status.OK, found.status),
            ((first.status == Status.SUSPECT) & (2 * found.param < first.param), Status.OK),
            (True, first.status),
        )
        return Choice(found.param, status, found.interior & (found.param != self.start))


class Corrected(ABC):
    """A minimizing rule whose choice the bounded solutions may correct."""

    @abstractmethod
    def _correction(self, path: SummedPath, first: Choice, lam: Array) -> Correction:
        """`first` is the choice on `path`, without the bounds, and `lam` its λ."""


def sees_bounded_path(rule: Rule) -> bool:
    """Whether the rule makes its only choice on the bounded solutions themselves."""
    return Needs.SOLUTIONS in rule._reads and not isinstance(rule, EquationRule)


def target_of(
    rule: Rule, path: SummedPath, first: Choice, lam: Callable[[], Array]
) -> Target | None:
    """What to ask of the bounded solutions, or None if the `first` choice stands.

    `lam` gives the λ of that choice, with any derivative.
    """
    if isinstance(rule, Corrected):
        return rule._correction(path, first, lam())
    if not isinstance(rule, EquationRule):
        return None
    spectrum, start, noise = path.spectrum, jnp.minimum(first.param, 1), None
    if rule._estimates_noise(spectrum.whitened):
        # Where the signal sinks into the noise, the residual measures it fairly.
        average = average_models(spectrum.coarse())
        start, noise = jnp.clip(average.cutoff, spectrum.floor, 1), spectrum.rows * average.variance
    return Target(rule, start, jnp.full_like(start, jnp.inf), noise, path.dof(start))
