"""The discrepancy principle."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg._core.checks import require
from jaxreg._core.linalg import eps, floored_log, sqrt
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status, first_status
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.path import Choice, SummedPath
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Needs, SolvingRule
from jaxreg._rules.crossing import crossing
from jaxreg._rules.models import average_models
from jaxreg._rules.noise import noise_energy
from jaxreg._rules.targets import Attainable, Target

_ROUNDING = 64
"""A residual of this many eps·‖b‖ cannot be told from the rounding of b."""


@pytree
class Discrepancy(SolvingRule):
    """Morozov's discrepancy principle: fit the data only as well as the noise allows.

    Solves ‖A x − b‖ = eta · noise_norm by Newton's method on φ(ν), the squared residual at
    ν = 1 / λ². For a count, takes the smallest one that meets the target.

    Args:
        noise_norm: ‖e‖, the absolute norm of the noise, whitened if `sigma` is given. By default
            it is √m if `sigma` is given, and otherwise it is estimated as `Auto` does.
        eta: a safety factor, at or a little above 1.

    Example:
        >>> import jaxreg
        >>> rule = jaxreg.rules.Discrepancy(0.5, eta=1.0)
        >>> print(f"{jaxreg.solve([[1, 0], [0, 0.1]], [2, 1], rule).residual_norm:.4f}")
        0.5000
    """

    noise_norm: Any = None
    eta: Any = 1.01

    def __post_init__(self) -> None:
        require(self.noise_norm, "noise_norm", lambda norm: norm >= 0, "at least zero")
        require(self.eta, "eta", lambda eta: eta > 0, "positive")

    def _needs(self, whitened: bool) -> Needs:
        estimates = self.noise_norm is None and not whitened
        return Needs.SUMS | Needs.TRACES if estimates else Needs.SUMS

    def _wanted(self, problem: Problem, fitted: Candidate | None = None) -> Array | None:
        noise = problem.noise_norm(self.noise_norm)
        if noise is None and fitted is not None:
            noise = jnp.sqrt(fitted.inflated(1)) * fitted.size
        return None if noise is None else self.eta * noise

    def _excess(self, at: Candidate, goal: Array) -> Array:
        misfit = at.misfit if self.noise_norm is None else (at.roots[0] / at.size) ** 2
        return floored_log(misfit) - floored_log((goal / at.size) ** 2)

    def _enough(self, problem: Problem) -> Array | float:
        goal = self._wanted(problem)
        return 0.0 if goal is None else goal

    def _goal(self, path: SummedPath) -> Array:
        """The squared residual to reach, in the spectrum's units."""
        return self.eta**2 * noise_energy(self.noise_norm, path.spectrum)

    def _target(self, path: SummedPath, first: Choice, chosen: Callable[[], Array]) -> Target:
        spectrum = path.spectrum
        estimates = Needs.TRACES in self._needs(spectrum.whitened)
        if estimates:  # where the signal sinks into the noise, the residual measures it fairly
            start = jnp.clip(average_models(spectrum.coarse()).cutoff, spectrum.floor, 1)
        else:
            start = jnp.minimum(first.param, 1)
        energy = noise_energy(self.noise_norm, spectrum)
        rest = energy, self.eta**2, path.dof(start), spectrum.rows
        return (Attainable if estimates else Target)(start, jnp.full_like(start, jnp.inf), *rest)

    def _curve(self, path: SummedPath, p: Array) -> tuple[Array, Array]:
        size = path.spectrum.size
        return sqrt(path.coarse().residual(p)) * size, sqrt(self._goal(path)) * size

    def _choose(self, path: SummedPath) -> Choice:
        target, spectrum = self._goal(path), path.spectrum
        whole = spectrum.power.whole
        too_large = (target >= whole) | (spectrum.empty & (target >= spectrum.power.outside))
        if path.discrete:
            param, least = self._count(path, target)
        else:
            param, least = crossing(path, lambda path, p: path.residual(p), target)

        # Rounding, not the target, is at fault if the data are fitted to their last digits.
        rounded = (least <= (_ROUNDING * eps(least.dtype)) ** 2 * whole) & path.health.limited
        status = first_status(
            (too_large, Status.NOISE_TOO_LARGE),
            ((least > target) & path.health.unfinished, Status.NOT_CONVERGED),
            ((least > target) & rounded, Status.PRECISION_LIMIT),
            (least > target, Status.NOISE_TOO_SMALL),
        )
        param = jnp.where(too_large, 0 if path.discrete else jnp.inf, param)
        return Choice(param, status, status == Status.OK)

    def _count(self, path: SummedPath, target: Array) -> tuple[Array, Array]:
        """The first count that meets the target, and the least residual of all."""
        counts = jnp.arange(path.most + 1, dtype=jnp.int32)
        residuals = jnp.where(counts <= path.last, path.coarse().residual(counts), jnp.inf)
        return jnp.min(jnp.where(residuals <= target, counts, path.last)), jnp.min(residuals)

    def _condition(self, path: SummedPath, p: Array) -> Array:
        return path.residual(p) - self._goal(path)
