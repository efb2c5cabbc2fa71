"""min ‖R z − β‖² + p² ‖S z‖² in a box: what a search for p needs, however R is stored.

A face of the box holds some variables at a bound, and leaves the others free.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.pytree import pytree


class BoxSolution(NamedTuple):
    """The solution at `p`.

    Attributes:
        side: −1 at the lower bound, 1 at the upper, 0 if free.
        slope: the derivative of the misfit in log p.
    """

    z: Array
    side: Array
    p: Array
    slope: Array
    steps: Array
    converged: Array


def side_of(below: Array, above: Array) -> Array:
    """`BoxSolution.side`, from the variables that are at each bound."""
    return jnp.where(below, -1, above.astype(jnp.int32))


@pytree
class Box(ABC):
    """The problem, scaled so that R and β are of order one."""

    beta: Array
    lower: Array
    upper: Array

    @abstractmethod
    def fit(self, z: Array) -> Array:
        """R z."""

    @abstractmethod
    def guess(self, p: Array) -> BoxSolution:
        """A start for `solve`, in no steps."""

    @abstractmethod
    def solve(self, p: Array, start: BoxSolution, budget: int | None = None) -> BoxSolution:
        """The solution, from the face of `start`, in at most `budget` factorizations."""

    @abstractmethod
    def influence(self, p: Array, side: Array) -> Array:
        """The trace of the influence matrix of the free variables."""

    def misfit(self, z: Array) -> Array:
        """‖R z − β‖²."""
        return jnp.sum((self.fit(z) - self.beta) ** 2)

    def penalty(self, z: Array) -> Array:
        """‖S z‖²."""
        return jnp.sum(z**2)

    def held(self, side: Array) -> Array:
        """The variables at their bounds, and zero for the free ones."""
        return jnp.where(side < 0, self.lower, jnp.where(side > 0, self.upper, 0))

    def clip(self, z: Array) -> Array:
        """The nearest point of the box."""
        return jnp.clip(z, self.lower, self.upper)

    def unsolved(self, side: Array, p: Array) -> BoxSolution:
        """A point of the face that is thought to be right at p."""
        return BoxSolution(
            self.clip(self.held(side)), side, p, 0 * p, jnp.int32(0), jnp.bool_(False)
        )
