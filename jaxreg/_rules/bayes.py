"""Rules that treat the solution as random."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import implicit
from jaxreg._core.linalg import eps, sqrt
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status, first_status
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.composite import Composite
from jaxreg._problem.path import Choice, SummedPath
from jaxreg._rules.base import MinimizingRule, Needs
from jaxreg._rules.guard import Verdict, confirms_sigma, examine, is_scan, leaves_signal
from jaxreg._rules.models import Average, average_models
from jaxreg._rules.targets import Correction, Target
from jaxreg._search.grid import Criterion, minimize
from jaxreg._search.lattice import Effort
from jaxreg._spectral.spectrum import Scales, Spectrum, shares

_MISMATCH = 2.0
"""Auto is corrected where a constrained residual shows this many times its noise."""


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

    def _criterion(self, path: SummedPath) -> Criterion:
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
    verdict = examine(spectrum, average, trusted)
    verdict = verdict._replace(suspect=verdict.suspect | leaves_signal(spectrum, average, unknowns))
    decided = _Decided(wide, trusted, verdict.safer)
    return decided, decided.applied(average, spectrum), verdict


def _cautious_risk(at: Candidate) -> Array:
    """GCV, with a margin for the chance fit of a few modes (Cavalier and Golubev 2006)."""
    dof, energy = jnp.maximum(at.traces[0], 0), at.energy
    if is_scan(at.problem):
        # Detector cells have independent noise. What is smooth across them, such as beam
        # hardening, is an error of the model that no λ removes.
        energy = jnp.minimum(energy, (at.roughness / at.size) ** 2)
    margin = jnp.exp(6 * sqrt(dof) / at.rows)
    return at.misfit + energy * (margin / at.unused(dof) ** 2 - 1)


@pytree
class Auto(MinimizingRule):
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

    _reads = Needs.SUMS | Needs.TRACES

    def _criterion(self, path: SummedPath) -> Criterion:
        return _distance(path, _decide(path.coarse())[1])

    def _judge(self, at: Candidate) -> tuple[Array, Any]:
        if at.dense and at.problem.is_linear:
            return MarginalLikelihood()._judge(at)
        return _cautious_risk(at), at.size**2

    def _effort(self, problem: Composite, dense: bool) -> Effort:
        return super()._effort(problem, dense)._replace(guarded=True)

    def _range(self, spectrum: Scales) -> tuple[Array, Array]:
        # Unlike the other criteria this one keeps its accuracy until the filter stops acting.
        below = spectrum.smallest * eps(spectrum.floor.dtype) ** 0.5
        return jnp.maximum(below, 1.01 * spectrum.floor), super()._range(spectrum)[1]

    def _choose(self, path: SummedPath) -> Choice:
        path = path.coarse()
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

    def _follow(self, path: SummedPath, choice: Choice) -> Array:
        return choice.found._follow(path, choice)

    def _target(self, path: SummedPath, first: Choice, chosen: Callable[[], Array]) -> Target:
        spectrum, lam, overruled = path.spectrum, chosen(), first.found.safer > 0
        average = average_models(spectrum.coarse(), trusted=first.found.trusted)
        energy = jnp.where(
            first.interior & (average.doubt < 0.5),
            spectrum.rows * average.variance,
            eps(lam.dtype) ** -2,
        )
        # The constraint may guard the models' own choice well enough, so the pilot tries that.
        start = jnp.where(overruled, jnp.clip(average.cutoff, spectrum.floor, lam), lam)
        guarded = jnp.where(overruled, path.residual(lam), 0)
        margin = jnp.asarray(_MISMATCH**2, lam.dtype)
        return Correction(
            start, jnp.maximum(lam, 1), energy, margin, path.dof(start), spectrum.rows, guarded
        )

    def _units(self, value: Array, spectrum: Spectrum) -> Array:
        return value * spectrum.error_unit**2


def _wiener(gamma: Array, p: Array) -> Array:
    """The odds of Tikhonov's filter."""
    return (gamma * (1 / p[..., None])) ** 2


def _profiled(misfit: Array, log_determinant: Array, rows: Array) -> Array:
    """exp(−2 log likelihood per datum) up to a factor, with the noise variance profiled out."""
    return misfit * jnp.exp(log_determinant / jnp.maximum(rows, 1))


def _evidence(spectrum: Spectrum) -> Criterion:
    power, rows = spectrum.power, spectrum.rows - spectrum.nullity

    def sums(p: Array) -> tuple[Array]:
        misfit = power.remainder(
            power.sum(lambda gamma: shares(_wiener(gamma, p))[1]),
            lambda: power.sum(lambda gamma: shares(_wiener(gamma, p))[0]),
        )
        log_determinant = spectrum.count.sum(lambda gamma: jnp.log1p(_wiener(gamma, p)))
        return (_profiled(misfit, log_determinant, rows),)

    return Criterion(sums)


@pytree
class MarginalLikelihood(MinimizingRule):
    """The λ that makes the data most likely if L x and the noise are white and Gaussian.

    Minimizes bᴴ(I − H) b / det⁺(I − H)^(1/m′), where H is Tikhonov's influence matrix and m′ is m
    less the unpenalized directions: Wahba's generalized maximum likelihood. Real solutions are
    smoother than that prior, so it tends to regularize too little. Any other method takes the
    parameter whose solution is nearest to that Tikhonov solution.
    """

    _reads = Needs.SUMS | Needs.TRACES

    def _criterion(self, path: SummedPath) -> Criterion:
        if path.tikhonov:
            return _evidence(path.spectrum)
        lam = self._followed(path.spectrum.coarse())
        return Criterion(lambda p: (path.distance(lambda gamma: _wiener(gamma, lam), p),))

    def _judge(self, at: Candidate) -> tuple[Array, Any]:
        log_determinant, free = at.evidence
        return _profiled(at.misfit + at.penalty, log_determinant, at.rows - free), at.size**2

    def _followed(self, spectrum: Spectrum) -> Array:
        """Tikhonov's most likely λ, with its derivative."""
        fixed = lax.stop_gradient(spectrum)
        best = minimize(_evidence(fixed), fixed, *self._range(fixed))
        lam = implicit(best.param, lambda p, s: _evidence(s).slope(p), spectrum)
        return jnp.where(best.at_low | best.at_high, best.param, lam)

    def _surrogate(self, path: SummedPath, p: Array) -> Array:
        unit = path.spectrum.size if path.tikhonov else path.spectrum.error_unit
        return super()._surrogate(path, p) * unit**2
