"""Rules that estimate the error of prediction, ‖A x − b_exact‖²."""

from typing import Any

from jax import Array

from jaxreg._core.checks import require
from jaxreg._core.pytree import pytree
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.path import SummedPath
from jaxreg._rules.base import MinimizingRule, Needs
from jaxreg._rules.noise import noise_energy
from jaxreg._search.grid import Criterion
from jaxreg._spectral.spectrum import Spectrum


class _Predictive(MinimizingRule):
    """Its criterion needs only the residual and the traces, which one solution has too."""

    _reads = Needs.SUMS | Needs.TRACES

    def _judge(self, at: Candidate) -> tuple[Array, Any]:
        return self._criterion(at)(at.size), at.size**2

    def _units(self, value: Array, spectrum: Spectrum) -> Array:
        return value * spectrum.size**2


@pytree
class GCV(_Predictive):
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

    gamma: Any = 1.0

    def __post_init__(self) -> None:
        require(self.gamma, "gamma", lambda g: (g > 0) & (g <= 1), "in (0, 1]")

    def _criterion(self, path: SummedPath | Candidate) -> Criterion:
        def sums(p: Array) -> tuple[Array]:
            robust = self.gamma + (1 - self.gamma) * path.dof_of_square(p) / path.rows
            return (robust * path.cross_validated(p),)

        return Criterion(sums)


@pytree
class UPRE(_Predictive):
    """The unbiased predictive risk estimator, also called Mallows' Cp.

    Minimizes ‖A x − b‖² + s² (2 tr H − m), where s² = noise_norm² / m is the noise variance.

    Args:
        noise_norm: ‖e‖. By default it is √m if `sigma` is given, and estimated otherwise.
    """

    noise_norm: Any = None

    def __post_init__(self) -> None:
        require(self.noise_norm, "noise_norm", lambda norm: norm >= 0, "at least zero")

    def _criterion(self, path: SummedPath | Candidate) -> Criterion:
        rows = path.rows
        variance = noise_energy(self.noise_norm, path.scales) / rows
        return Criterion(lambda p: (path.residual(p) + variance * (rows - 2 * path.slack(p)),))

    def _judge(self, at: Candidate) -> tuple[Array, Any]:
        if at.problem.noise_norm(self.noise_norm) is None:  # estimated at each λ, it gives GCV's
            return at.inflated(2), at.size**2
        return super()._judge(at)
