"""The rule for a solution whose size is known."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg._core.checks import require
from jaxreg._core.linalg import divide, floored_log, sqrt
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status, first_status
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.path import Choice, SummedPath
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import SolvingRule
from jaxreg._rules.crossing import crossing
from jaxreg._rules.targets import Budget, Target, without_noise


def _rising(path: SummedPath, p: Array) -> Array:
    return -sqrt(path.penalty(p))


@pytree
class PenaltyNorm(SolvingRule):
    """The λ at which `penalty_norm` is `value`: the best fit with ‖L (x − x0)‖ ≤ value.

    For a count, takes the last one before the norm exceeds the value. If even the least regularized
    solution is smaller, that is returned with `Status.BOUNDARY`. If bounds keep every solution
    larger, the most regularized one is.

    Args:
        value: the norm to reach, in the units of L x.

    Example:
        >>> import jaxreg
        >>> rule = jaxreg.rules.PenaltyNorm(3.0)
        >>> print(f"{jaxreg.solve([[1, 0], [0, 0.1]], [2, 1], rule).penalty_norm:.4f}")
        3.0000
    """

    value: Any

    def __post_init__(self) -> None:
        if self.value is None:
            raise TypeError("value is None. Give rules.PenaltyNorm the norm that L x should have.")
        require(self.value, "value", lambda value: value >= 0, "at least zero")

    def _wanted(self, problem: Problem, fitted: Candidate | None = None) -> Array:
        return self.value

    def _excess(self, at: Candidate, goal: Array) -> Array:
        return -floored_log(divide(at.roots[1][0], goal) ** 2)

    def _reported(self, status: Array) -> Array:
        return without_noise(status)

    def _goal(self, path: SummedPath) -> Array:
        """The value, in the spectrum's units."""
        return self.value * (path.spectrum.scale / path.spectrum.size)

    def _choose(self, path: SummedPath) -> Choice:
        goal, health = self._goal(path), path.health
        if path.discrete:
            counts = jnp.arange(path.most + 1, dtype=jnp.int32)
            exceeds = (counts <= path.last) & (sqrt(path.coarse().penalty(counts)) > goal)
            param = jnp.maximum(jnp.min(jnp.where(exceeds, counts - 1, path.last)), 0)
            short = ~jnp.any(exceeds)
        else:
            param, least = crossing(path, _rising, -goal, polish=3)
            param, short = jnp.where(goal > 0, param, jnp.inf), -least < goal
        status = first_status(
            (short & health.unfinished, Status.NOT_CONVERGED),
            (short & health.limited & ~path.spectrum.empty, Status.PRECISION_LIMIT),
            (short | (goal < 0), Status.BOUNDARY),
        )
        return Choice(param, status, (status == Status.OK) & (goal > 0))

    def _condition(self, path: SummedPath, p: Array) -> Array:
        return _rising(path, p) + self._goal(path)

    def _target(self, path: SummedPath, first: Choice, chosen: Callable[[], Array]) -> Target:
        return Budget.of(jnp.minimum(first.param, 1), self._goal(path) ** 2)

    def _curve(self, path: SummedPath, p: Array) -> tuple[Array, Array]:
        return path.norms_along(p)[1], self.value
