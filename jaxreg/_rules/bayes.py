"""Rules that treat the solution as random."""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import implicit
from jaxreg._core.linalg import eps, sqrt
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status, first_status
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.path import (
    Choice,
    Path,
    SummedPath,
    tikhonov_log_determinant,
    tikhonov_objective,
    tikhonov_odds,
)
from jaxreg._problem.statistics import PathStatistics, Statistics
from jaxreg._rules.base import Effort, MinimizingRule
from jaxreg._rules.bounded import Corrected, Correction
from jaxreg._rules.discrepancy import Discrepancy
from jaxreg._rules.models import Average, average_models, confirms_sigma, leaves_signal
from jaxreg._search.guard import Verdict, examine
from jaxreg._search.table import Criterion, minimize
from jaxreg._spectral.spectrum import Scales, Spectrum, shares


def _distance(path: SummedPath, average: Average) -> Criterion:
    """The estimate of the squared error."""
    return Criterion(lambda p: (path.distance(average.odds, p),))


@pytree
class _Decided(MinimizingRule):
    """`Auto` after its discrete decisions: all of it that has a derivative.

    Attributes:
        wide: as for `average_models`.
        trusted: likewise, or None without `sigma`.
        safer: the guard's cut-off over `Spectrum.top`, or 0 if the models' own stands.
    """

    wide: Array
    trusted: Array | None
    safer: Array

    def applied(self, average: Average, spectrum: Spectrum) -> Average:
        safer = lax.stop_gradient(self.safer)
        return average._replace(cutoff=jnp.where(safer > 0, safer * spectrum.top, average.cutoff))

    def _criterion(self, at: Statistics) -> Array:
        assert isinstance(at, PathStatistics)
        return self._tabulated(at.path)(at.p)

    def _tabulated(self, path: Path) -> Criterion:
        path = path.summed()
        average = average_models(path.spectrum, *lax.stop_gradient((self.wide, self.trusted)))
        return _distance(path, self.applied(average, path.spectrum))


def _decide(path: SummedPath) -> tuple[_Decided, Average, Verdict]:
    """The decisions on a coarse path, the average that they lead to, and the guard's reasons."""
    spectrum, unknowns = path.spectrum, path.problem.model.forward.shape[1]
    wide = (spectrum.rows < unknowns).astype(spectrum.rows.dtype)
    average, trusted = average_models(spectrum, wide), None
    if spectrum.whitened:
        trusted = confirms_sigma(spectrum, average).astype(wide.dtype)
        average = average_models(spectrum, wide, trusted)
    verdict = examine(spectrum, average.cutoff, average.floorless, trusted)
    verdict = verdict._replace(suspect=verdict.suspect | leaves_signal(spectrum, average, unknowns))
    decided = _Decided(wide, trusted, verdict.safer)
    return decided, decided.applied(average, spectrum), verdict


def _cautious_risk(at: Candidate) -> Array:
    """GCV, with a margin for the chance fit of a few modes (Cavalier and Golubev 2006)."""
    dof, energy = jnp.maximum(at.dof, 0), at.energy
    if at.problem.model.forward._is_scan:
        # Detector cells have independent noise. What is smooth across them, such as beam
        # hardening, is an error of the model that no λ removes.
        energy = jnp.minimum(energy, (at.roughness / at.size) ** 2)
    margin = jnp.exp(6 * sqrt(dof) / at.rows)
    return at.misfit + energy * (margin / at.unused(dof) ** 2 - 1)


@pytree
class Auto(MinimizingRule, Corrected):
    """The default rule. It needs no noise level, and seldom lands far from the best parameter.

    It weighs Gaussian models of how the data's coefficients decay into the noise, and forms a
    reference solution that cuts off where they do on average. It then minimizes ‖x − x_ref‖², an
    estimate of the squared error.

    The models take the noise for white. If it is not, they fit part of it, and ‖x‖ grows again
    after it has settled. The cut-off then moves to where it had settled, and if the evidence is
    strong the status is `SUSPECT`. Passing `sigma`, or `sigma="auto"`, does better still.

    Example:
        >>> import jax, jaxreg
        >>> p = jaxreg.problems.shaw(64)
        >>> b = jaxreg.problems.add_noise(jax.random.key(0), p.b, 0.01)
        >>> jaxreg.Status(jaxreg.solve(p.A, b, jaxreg.rules.Auto()).status).name
        'OK'
    """

    def _criterion(self, at: Statistics) -> Array:
        assert isinstance(at, Candidate)  # a spectrum has `_tabulated`
        if at.dense and at.problem.is_linear:
            return MarginalLikelihood()._criterion(at)
        return _cautious_risk(at)

    def _stands_for(self, spectrum: bool, linear: bool) -> str:
        if spectrum:
            return "the least estimated error, under models of how the spectrum decays"
        return (
            "the marginal likelihood" if linear else "GCV with a margin, guarded against a blow-up"
        )

    def _tabulated(self, path: Path) -> Criterion:
        return _distance(path.summed(), _decide(path.summed().coarse())[1])

    def _effort(self, dense: bool) -> Effort:
        return super()._effort(dense)._replace(guarded=True)

    def _range(self, spectrum: Scales) -> tuple[Array, Array]:
        # Unlike the other criteria this one keeps its accuracy until the filter stops acting.
        below = spectrum.smallest * eps(spectrum.floor.dtype) ** 0.5
        return jnp.maximum(below, 1.01 * spectrum.floor), super()._range(spectrum)[1]

    def _choose(self, path: Path) -> Choice:
        path = path.summed().coarse()
        spectrum, health = path.spectrum, path.health
        decided, average, verdict = _decide(path)
        choice = self._least(path, _distance(path, average))
        at_end = choice.status == Status.BOUNDARY

        # If the noise is the rounding of b, and modes are lost to it, more digits would help.
        noise = spectrum.rows * average.variance
        rounded = noise < (16 * eps(noise.dtype)) ** 2 * spectrum.power.whole
        lost = spectrum.count.sum(lambda gamma: shares(average.odds(gamma))[1]) > 0.5
        beyond = (rounded & lost & jnp.logical_not(health.deficient)) | (
            health.limited & at_end & (average.cutoff < 1e3 * spectrum.floor)
        )
        # Data that are all signal need no regularization, and that is an answer like any other.
        weakest = choice.param > 0 if path.discrete else choice.param < spectrum.smallest
        needless = at_end & weakest & ~(verdict.contested | health.unfinished)
        status = first_status(
            (spectrum.empty, choice.status),
            (beyond, Status.PRECISION_LIMIT),
            (verdict.suspect & (at_end | (choice.status == Status.OK)), Status.SUSPECT),
            (needless, Status.OK),
            (True, choice.status),
        )
        return choice._replace(status=status, found=decided)

    def _differentiate(self, path: Path, choice: Choice) -> Array:
        return choice.found._differentiate(path, choice)

    def _correction(self, path: SummedPath, first: Choice, lam: Array) -> Correction:
        spectrum, overruled = path.spectrum, first.found.safer > 0
        average = average_models(spectrum.coarse(), trusted=first.found.trusted)
        # With no estimate to contradict, nothing is corrected.
        energy = jnp.where(
            first.interior & ~average.floorless,
            spectrum.rows * average.variance,
            eps(lam.dtype) ** -2,
        )
        # The bounds may guard the models' own choice well enough, so the pilot tries that.
        start = jnp.where(overruled, jnp.clip(average.cutoff, spectrum.floor, lam), lam)
        guarded = jnp.where(overruled, path.misfit(lam), 0)
        highest = jnp.maximum(lam, 1)
        return Correction(Discrepancy(), start, highest, energy, path.dof(start), guarded)

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        return value * (_error_unit(at.path) if isinstance(at, PathStatistics) else at.size) ** 2


def _error_unit(path: Path) -> Array:
    return path.summed().spectrum.error_unit


def _profiled(objective: Array, log_determinant: Array, rows: Array) -> Array:
    """exp(−2 log likelihood per datum) up to a factor, with the noise variance profiled out."""
    return objective * jnp.exp(log_determinant / jnp.maximum(rows, 1))


def _evidence(spectrum: Spectrum) -> Criterion:
    """`MarginalLikelihood`'s criterion for Tikhonov's filter, whatever the method's own is."""

    def sums(p: Array) -> tuple[Array]:
        terms = tikhonov_objective(spectrum, p), tikhonov_log_determinant(spectrum, p)
        return (_profiled(*terms, spectrum.rows - spectrum.nullity),)

    return Criterion(sums)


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
        lam = self._likeliest(sums.spectrum.coarse())
        return Criterion(lambda p: (sums.distance(lambda gamma: tikhonov_odds(gamma, lam), p),))

    def _likeliest(self, spectrum: Spectrum) -> Array:
        """Tikhonov's most likely λ, with its derivative."""
        fixed = lax.stop_gradient(spectrum)
        best = minimize(_evidence(fixed), *self._range(fixed), fixed.breadth)
        lam = implicit(best.param, lambda p, s: _evidence(s).slope(p), spectrum)
        return jnp.where(best.at_low | best.at_high, best.param, lam)

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        if isinstance(at, PathStatistics) and not at.path.tikhonov:
            return value * _error_unit(at.path) ** 2
        return value * at.size**2
