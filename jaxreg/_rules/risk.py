"""Rules that estimate the error of prediction, ‖A x − b_exact‖²."""

from jax import Array

from jaxreg._core.checks import require
from jaxreg._core.pytree import pytree
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.statistics import Statistics
from jaxreg._rules.base import MinimizingRule, Needs


@pytree
class GCV(MinimizingRule):
    """Generalized cross-validation, and its robust form. It needs no noise level.

    Minimizes (γ + (1 − γ) tr(H²) / m) · ‖A x − b‖² / (m − tr H)², where H is the influence matrix.
    Plain GCV now and then picks far too small a λ; γ = 0.1 mostly cures that.

    Args:
        gamma: 1 for plain GCV (Golub, Heath and Wahba 1979), below 1 for robust GCV (Lukas 2006).

    Example:
        >>> import jax, jaxreg
        >>> p = jaxreg.problems.shaw(64)
        >>> b = jaxreg.problems.add_noise(jax.random.key(0), p.b, 0.01)
        >>> bool(1e-3 < jaxreg.solve(p.A, b, jaxreg.rules.GCV(gamma=0.1)).param < 1e-1)
        True
    """

    gamma: Array | float = 1.0

    def __post_init__(self) -> None:
        require(self.gamma, "gamma", lambda g: (g > 0) & (g <= 1), "in (0, 1]")

    def _criterion(self, at: Statistics) -> Array:
        robust = self.gamma + (1 - self.gamma) * at.dof_of_square / at.rows
        return robust * at.cross_validated

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        return value * at.size**2


@pytree
class UPRE(MinimizingRule):
    """The unbiased predictive risk estimator, also called Mallows' Cp.

    Minimizes ‖A x − b‖² + s² (2 tr H − m), where s² = noise_norm² / m is the noise variance.

    Args:
        noise_norm: ‖e‖. By default it is √m if `sigma` is given, and estimated otherwise.
    """

    noise_norm: Array | float | None = None

    def __post_init__(self) -> None:
        require(self.noise_norm, "noise_norm", lambda norm: norm >= 0, "at least zero")

    @property
    def _reads(self) -> Needs:
        reads = Needs.SUMS | Needs.TRACES
        return reads | Needs.NOISE if self.noise_norm is None else reads

    def _criterion(self, at: Statistics) -> Array:
        if isinstance(at, Candidate) and self._estimates_noise(at.whitened):
            # With the noise estimated from each solution by itself, the risk is GCV's.
            return at.inflated(2)
        variance = at.noise_energy(self.noise_norm) / at.rows
        return at.misfit + variance * (at.rows - 2 * at.residual_dof)

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        return value * at.size**2
