"""The marginal likelihood of the data, if L x and the noise are white and Gaussian (Wahba 1985).

    −2 log p(b | λ, s) = bᴴ(I − H) b / s² − log det⁺(I − H) + m′ log s²

up to a constant, for Tikhonov's influence matrix H, the noise's deviation s, and m′ data beyond the
unpenalized directions. It is a density of b, and so compares different A and L as well as λ.
"""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.autodiff import implicit
from jaxreg._core.pytree import pytree
from jaxreg._problem.path import Path, tikhonov_log_determinant, tikhonov_objective, tikhonov_odds
from jaxreg._problem.statistics import PathStatistics, Statistics
from jaxreg._rules.base import MinimizingRule
from jaxreg._search.table import Criterion, minimize
from jaxreg._spectral.spectrum import Spectrum, held_still


def _profiled(objective: Array, log_determinant: Array, rows: Array) -> Array:
    """exp(−2 log likelihood per datum) up to a factor, with the noise variance profiled out."""
    return objective * jnp.exp(log_determinant / jnp.maximum(rows, 1))


def evidence(spectrum: Spectrum, unit_noise: bool = False) -> Criterion:
    """The criterion for Tikhonov's filter, whatever the method's own is. Less is likelier.

    With `unit_noise`, s is known to be 1.
    """

    def sums(p: Array) -> tuple[Array]:
        objective, logs = tikhonov_objective(spectrum, p), tikhonov_log_determinant(spectrum, p)
        if unit_noise:
            return (objective * spectrum.size * spectrum.size + logs,)
        return (_profiled(objective, logs, spectrum.rows - spectrum.nullity),)

    return Criterion(sums)


def likeliest(spectrum: Spectrum, unit_noise: bool = False) -> Array:
    """Tikhonov's most likely λ, with its derivative."""
    fixed = held_still(spectrum)
    ends = MarginalLikelihood()._range(fixed)
    best = minimize(evidence(fixed, unit_noise), *ends, fixed.breadth)
    # At an end the slope has no root, and a harmless stand-in keeps NaN out of the derivative.
    at_end = best.at_low | best.at_high
    start = jnp.where(at_end, 1, best.param)
    lam = implicit(start, lambda p, s: evidence(s, unit_noise).slope(p), spectrum)
    return jnp.where(at_end, best.param, lam)


@pytree
class MarginalLikelihood(MinimizingRule):
    """The λ that makes the data most likely if L x and the noise are white and Gaussian.

    Minimizes bᴴ(I − H) b / det⁺(I − H)^(1/m′), where H is Tikhonov's influence matrix and m′ is m
    less the unpenalized directions: Wahba's generalized maximum likelihood. Real solutions are
    smoother than that prior, so it tends to regularize too little. Any other method takes the
    parameter whose solution is nearest to that Tikhonov solution.
    """

    def _criterion(self, at: Statistics) -> Array:
        log_determinant, nullity = at.log_determinant
        return _profiled(at.objective, log_determinant, at.rows - nullity)

    def _tabulated(self, path: Path) -> Criterion:
        if path.tikhonov:
            return super()._tabulated(path)
        sums = path.summed()
        lam = likeliest(sums.spectrum.coarse())
        return Criterion(lambda p: (sums.distance(lambda gamma: tikhonov_odds(gamma, lam), p),))

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        if isinstance(at, PathStatistics) and not at.path.tikhonov:
            return value * at.path.summed().spectrum.error_unit ** 2
        return value * at.size**2
