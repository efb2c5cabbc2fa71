"""The discrepancy principle."""

from jax import Array

from jaxreg._core.checks import require
from jaxreg._core.linalg import eps, magnitude, sqrt
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status
from jaxreg._problem.problem import Problem
from jaxreg._problem.statistics import DataStatistics, Statistics
from jaxreg._rules.base import EquationRule, Needs
from jaxreg._spectral.spectrum import Spectrum

_ROUNDING = 64
"""A residual of this many eps·‖b‖ cannot be told from the rounding of b."""


@pytree
class Discrepancy(EquationRule):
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

    noise_norm: Array | float | None = None
    eta: Array | float = 1.01

    _misses = Status.NOISE_TOO_SMALL, Status.NOISE_TOO_LARGE
    _newton_steps = 1

    def __post_init__(self) -> None:
        require(self.noise_norm, "noise_norm", lambda norm: norm >= 0, "at least zero")
        require(self.eta, "eta", lambda eta: eta > 0, "positive")

    @property
    def _reads(self) -> Needs:
        return Needs.SUMS | Needs.NOISE if self.noise_norm is None else Needs.SUMS

    def _quantity(self, at: Statistics) -> Array:
        # A norm that the user gives is that of all the noise, outliers included.
        return at.misfit if self.noise_norm is None else at.raw_misfit

    def _goal(self, data: DataStatistics) -> Array:
        return self.eta**2 * data.noise_energy(self.noise_norm)

    def _in_user_units(self, value: Array, at: DataStatistics) -> Array:
        return sqrt(value) * at.size

    def _is_rounding(self, least: Array, spectrum: Spectrum) -> Array:
        # Rounding, not the goal, is at fault only if the data are fitted to their last digits.
        return least <= (_ROUNDING * eps(least.dtype)) ** 2 * spectrum.power.whole

    def _enough(self, problem: Problem) -> Array | float:
        data = DataStatistics(problem, magnitude(problem.b))
        if self._estimates_noise(data.whitened):
            return 0.0
        return self._in_user_units(self._goal(data), data)
