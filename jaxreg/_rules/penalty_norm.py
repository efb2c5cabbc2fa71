"""The rule for a solution whose size is known."""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.checks import require
from jaxreg._core.pytree import pytree
from jaxreg._problem.path import Path
from jaxreg._problem.statistics import DataStatistics, Statistics
from jaxreg._rules.base import EquationRule, Needs


@pytree
class PenaltyNorm(EquationRule):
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

    value: Array | float

    _reads = Needs.SUMS
    _power = -2

    def __post_init__(self) -> None:
        if self.value is None:
            raise TypeError("value is None. Give rules.PenaltyNorm the norm that L x should have.")
        require(self.value, "value", lambda value: value >= 0, "at least zero")

    def _quantity(self, at: Statistics) -> Array:
        return at.penalty_norm

    def _goal(self, data: DataStatistics) -> Array:
        return jnp.asarray(self.value) * (1 / data.penalty_unit)

    def _curve(self, path: Path, p: Array) -> tuple[Array, Array]:
        # The norms of the solutions themselves, which a method that mixes modes only approximates.
        return path.summed().norms_along(p)[1], jnp.asarray(self.value)
