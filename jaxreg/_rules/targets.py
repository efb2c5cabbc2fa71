"""What a rule asks of a path that has no sums, and so has to be solved again for each λ."""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import divide
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status, first_status
from jaxreg._problem.path import Choice


@pytree
class Target:
    """A squared residual to reach, in the units of the spectrum of the unconstrained problem.

    The search begins with a pilot solution, which gives a second estimate of ‖e‖²: m / (m − dof)
    times its squared residual.

    Attributes:
        start: the pilot's λ.
        highest: the largest λ to try.
        energy: ‖e‖², as known or as estimated without the constraint.
        margin: the factor on it.
        dof: that of the pilot without the constraint.
        rows: m.
    """

    start: Array
    highest: Array
    energy: Array
    margin: Array
    dof: Array
    rows: Array

    def quantity(self, residual: Array, penalty: Array) -> Array:
        """What has to meet the goal, from the two squared norms. It must rise with λ."""
        return residual

    def goal(self, residual: Array, free: Array) -> Array:
        """The goal, from the pilot's squared residual and its number of free variables."""
        return self.margin * self.energy

    def concluded(self, first: Choice, found: Choice) -> Choice:
        """The rule's choice, from the one without the constraint and from the search."""
        return found._replace(
            param=jnp.where(found.status == Status.NOISE_TOO_LARGE, jnp.inf, found.param)
        )

    def _second_estimate(self, residual: Array, free: Array) -> Array:
        return residual * self.rows / jnp.maximum(self.rows - jnp.minimum(self.dof, free), 1)


@pytree
class Attainable(Target):
    """The larger estimate, which the pilot's residual does not exceed."""

    def goal(self, residual: Array, free: Array) -> Array:
        return self.margin * jnp.maximum(self.energy, self._second_estimate(residual, free))


@pytree
class Correction(Target):
    """The pilot's residual, moving to the second estimate as that outgrows `margin` × the first.

    The unconstrained problem has then fitted, as signal, structure that no admissible x explains.

    Attributes:
        guarded: the squared residual that the guard asks of the unconstrained problem, or 0. It
            counts to the extent that the constraint has not exposed that structure by itself.
    """

    guarded: Array

    def goal(self, residual: Array, free: Array) -> Array:
        second = self._second_estimate(residual, free)
        share = divide(jnp.maximum(second - self.margin * self.energy, 0), second)
        corrected = residual + share * (second - residual)
        return corrected + (1 - share) * jnp.maximum(self.guarded - corrected, 0)

    def concluded(self, first: Choice, found: Choice) -> Choice:
        status = first_status(
            (found.status == Status.NOISE_TOO_LARGE, Status.BOUNDARY),
            (found.status != Status.OK, found.status),
            ((first.status == Status.SUSPECT) & (2 * found.param < first.param), Status.OK),
            (True, first.status),
        )
        return Choice(found.param, status, found.interior & (found.param != self.start))


@pytree
class Budget(Target):
    """A squared penalty norm to reach. It falls with λ, so the search sees its reciprocal."""

    @classmethod
    def of(cls, start: Array, penalty: Array) -> "Budget":
        one = jnp.ones_like(start)
        return cls(start, jnp.inf * one, _reciprocal(penalty), one, one, one)

    def quantity(self, residual: Array, penalty: Array) -> Array:
        return _reciprocal(penalty)

    def concluded(self, first: Choice, found: Choice) -> Choice:
        return super().concluded(first, found)._replace(status=without_noise(found.status))


def without_noise(status: Array) -> Array:
    """The status of a search, for a goal that is no noise level."""
    missed = (status == Status.NOISE_TOO_LARGE) | (status == Status.NOISE_TOO_SMALL)
    return first_status((missed, Status.BOUNDARY), (True, status))


def _reciprocal(penalty: Array) -> Array:
    """Finite at zero, and so is its square, which its derivative needs."""
    return 1 / jnp.maximum(penalty, jnp.finfo(penalty.dtype).tiny ** 0.45)
