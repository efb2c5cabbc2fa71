"""The default rule: one estimator for each kind of problem.

    The problem                                     λ is where
    ──────────────────────────────────────────────  ───────────────────────────────────────────────
    has a spectrum                                  x is nearest to that of the model average
      and A only samples x, with no noise floor     the marginal likelihood is greatest
      and b is an image, with a coloured residual   the first, moved towards the whitest residual
    has none                                        robust GCV is least

`models.py`, `bayes.py` and `robust.py` hold the estimators, and `_search/guard.py` watches them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import eps
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Solution, Status, first_status
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice, Path, SummedPath
from jaxreg._problem.problem import Problem
from jaxreg._problem.statistics import PathStatistics, Statistics
from jaxreg._rules.base import Effort, MinimizingRule
from jaxreg._rules.bayes import evidence, likeliest
from jaxreg._rules.bounded import Corrected, Correction
from jaxreg._rules.discrepancy import Discrepancy
from jaxreg._rules.models import Average, average_models, confirms_sigma, leaves_signal
from jaxreg._rules.robust import is_image, robust_gcv, towards_whiteness
from jaxreg._search import guard
from jaxreg._search.table import Criterion
from jaxreg._spectral.spectrum import Scales, Spectrum, held_still, shares

_PULL = 0.1
"""The surrogate grows as this power of 1 + log²(λ / the choice). It is small, so that the evidence
decides between two A even while λ is still on its way."""


def _distance(path: SummedPath, average: Average) -> Criterion:
    """The estimate of the squared error."""
    return Criterion(lambda p: (path.distance(average.odds, p),))


@pytree
class _Decided(MinimizingRule):
    """`Auto` on a spectrum, after its discrete decisions: all of it that has a derivative.

    Attributes:
        wide: as for `average_models`.
        trusted: likewise, or None without `sigma`.
        safer: the guard's cut-off over `Spectrum.top`, or 0 if the models' own stands.
        smooths: 1 if the marginal likelihood takes the place of the models, and otherwise 0. None
            if there is no L to smooth with.
    """

    wide: Array
    trusted: Array | None
    safer: Array
    smooths: Array | None

    def applied(self, average: Average, spectrum: Spectrum) -> Average:
        safer = lax.stop_gradient(self.safer)
        cutoff = jnp.where(safer > 0, safer * spectrum.top, average.cutoff)
        if self.smooths is None:
            return average._replace(cutoff=cutoff)
        lam, smooths = likeliest(spectrum, unit_noise=spectrum.whitened), self.smooths > 0
        return average._replace(cutoff=jnp.where(smooths, lam, cutoff), tikhonov=smooths)

    def _criterion(self, at: Statistics) -> Array:
        assert isinstance(at, PathStatistics)
        return self._tabulated(at.path)(at.p)

    def _tabulated(self, path: Path) -> Criterion:
        path = path.summed()
        average = average_models(path.spectrum, *lax.stop_gradient((self.wide, self.trusted)))
        return _distance(path, self.applied(average, path.spectrum))


def _decide(path: SummedPath) -> tuple[_Decided, Average, guard.Verdict]:
    """The decisions on a coarse path, the average that they lead to, and the guard's reasons."""
    spectrum, model = path.spectrum, path.problem.model
    unknowns, real = model.forward.shape[1], spectrum.rows.dtype
    wide = (spectrum.rows < unknowns).astype(real)
    average, trusted, smooths = average_models(spectrum, wide), None, None
    if spectrum.whitened:
        trusted = confirms_sigma(spectrum, average).astype(real)
        average = average_models(spectrum, wide, trusted)
    verdict = guard.examine(spectrum, average.cutoff, average.floorless, trusted)
    verdict = verdict._replace(suspect=verdict.suspect | leaves_signal(spectrum, average, unknowns))
    if model.L is not None:
        # Without a floor the models take all for signal, but nobody smooths data that are exact.
        applies = average.floorless & model.only_samples
        verdict = guard.Verdict(*(jnp.where(applies, jnp.zeros_like(v), v) for v in verdict))
        smooths = applies.astype(real)
    decided = _Decided(wide, trusted, verdict.safer, smooths)
    return decided, decided.applied(average, spectrum), verdict


class _Found(NamedTuple):
    """The decisions, and the λ that they lead to before any move towards whiteness."""

    decided: _Decided
    param: Array


def _moves(path: Path) -> bool:
    return not path.discrete and is_image(path.problem.model)


def _moved(path: Path, p: Array, interior: Array) -> Array:
    # A choice that does not move is evaluated at a harmless stand-in, since 0 · NaN is NaN.
    return p * jnp.where(interior, towards_whiteness(path, jnp.where(interior, p, 1)), 1)


@pytree
class Auto(MinimizingRule, Corrected):
    """The default rule. It needs no noise level, and allows for an A that is slightly wrong.

    With one quadratic penalty, it weighs Gaussian models of how the data's coefficients decay into
    the noise, and takes the solution nearest to one that cuts off where they do on average. With
    any other objective it minimizes a robust form of GCV. `explain` names the estimator.

    A guard stops either where x begins to grow although the fit barely changes. The status is
    `SUSPECT` if the evidence for that is strong, or if x has blown up all the same.

    Its `surrogate` is least at its choice, and can be compared between different A and L. On a
    spectrum it is there the least criterion of `MarginalLikelihood`.

    Example:
        >>> import jax, jaxreg
        >>> p = jaxreg.problems.shaw(64)
        >>> b = jaxreg.problems.add_noise(jax.random.key(0), p.b, 0.01)
        >>> jaxreg.Status(jaxreg.solve(p.A, b, jaxreg.rules.Auto()).status).name
        'OK'
    """

    def _stands_for(self, model: Model, spectrum: bool) -> str:
        if not spectrum:
            return "robust GCV"
        moved = ", moved towards the whitest residual" * is_image(model)
        likelihood = ", or the marginal likelihood if A only samples x" * (model.L is not None)
        return f"the model average{moved}{likelihood}"

    def _suspects(self, problem: Problem, solution: Solution) -> Array:
        return guard.has_blown_up(problem, solution)

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        return value * at.size**2

    # Without a spectrum.

    def _criterion(self, at: Statistics) -> Array:
        assert isinstance(at, Candidate)
        return robust_gcv(at)

    def _effort(self, dense: bool) -> Effort:
        effort = super()._effort(dense)  # the guard reads x, which settles later than the fit
        return effort._replace(guarded=True, looseness=min(effort.looseness, 10))

    # With one.

    def _range(self, spectrum: Scales) -> tuple[Array, Array]:
        # Unlike the other criteria this one keeps its accuracy until the filter stops acting.
        below = spectrum.smallest * eps(spectrum.floor.dtype) ** 0.5
        return jnp.maximum(below, 1.01 * spectrum.floor), super()._range(spectrum)[1]

    def _choose(self, path: Path) -> Choice:
        sums = path.summed().coarse()
        spectrum, health = sums.spectrum, sums.health
        decided, average, verdict = _decide(sums)
        choice = self._least(sums, _distance(sums, average))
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
        param = _moved(path, choice.param, choice.interior) if _moves(path) else choice.param
        return Choice(param, status, choice.interior, _Found(decided, choice.param))

    def _differentiate(self, path: Path, choice: Choice) -> Array:
        decided, before = choice.found
        if not _moves(path):
            return decided._differentiate(path, choice)
        first = choice._replace(param=jnp.where(choice.interior, before, choice.param))
        return _moved(path, decided._differentiate(path, first), choice.interior)

    def _curve(self, path: Path, p: Array) -> tuple[Array, None]:
        sums = path.summed().coarse()
        return _distance(sums, _decide(sums)[1])(p) * sums.spectrum.error_unit**2, None

    def _surrogate(self, path: Path, p: Array) -> Array:
        """The estimated error itself would be least for an A that makes x small."""
        spectrum, choice = path.summed().spectrum.coarse(), self._choose(held_still(path))
        if path.discrete:
            ratio = jnp.divide(*((k + 1).astype(spectrum.size.dtype) for k in (p, choice.param)))
        else:
            ratio = p / self._differentiate(path, choice)
        least = evidence(spectrum)(likeliest(spectrum)) * spectrum.size**2
        return least * (1 + jnp.log(ratio) ** 2) ** _PULL

    def _correction(self, path: SummedPath, first: Choice, lam: Array) -> Correction:
        spectrum, decided = path.spectrum, first.found.decided
        average = average_models(spectrum.coarse(), trusted=decided.trusted)
        overruled = decided.safer > 0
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
