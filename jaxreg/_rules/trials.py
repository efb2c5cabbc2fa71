"""What each rule asks of solutions that have no spectrum, and come one at a time."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import abs2, divide, norm, sqrt
from jaxreg._core.pytree import pytree, static
from jaxreg._iterative.structure import parts
from jaxreg._operators.kinds import Radon
from jaxreg._penalties.variation import TV
from jaxreg._problem.composite import Composite
from jaxreg._problem.path import Path
from jaxreg._rules.base import Needs, Rule
from jaxreg._rules.bayes import Auto, MarginalLikelihood
from jaxreg._rules.discrepancy import Discrepancy
from jaxreg._rules.explicit import NCP, Whiteness
from jaxreg._rules.lcurve import LCurve
from jaxreg._rules.penalty_norm import PenaltyNorm
from jaxreg._rules.risk import GCV, UPRE


class Candidate(Path):
    """A path that is stopped at one solution, and ignores the parameter that it is given.

    Attributes:
        weights: each λ, as far as the solver can apply it.
        dense: the traces are exact, and there are no probes.
        size: that of the misfit's root for one datum. Sums of squares are in its units.
        z: x − x0.
        fit: A z.
        roots: of the misfit, and of each penalty.
        traces: those of the influence matrix H = ∂ fit / ∂b, and of its square.
        probes: arrays of random signs, and H times each, along a first axis.
        evidence: −log det⁺(I − H), and the number of unpenalized directions.
    """

    system: Composite
    dense: bool
    weights: Array
    size: Array
    z: Any
    fit: Any
    roots: Any
    traces: Any
    probes: Any
    evidence: Any

    def moved(self, factor: Any) -> "Candidate":
        """The solution at that multiple of λ."""
        raise NotImplementedError

    @property
    def scales(self) -> Any:
        return self

    def step(self, p: Array) -> Array:
        return self.z

    @property
    def scores(self) -> Array:
        """Residuals that are all of one size if the model is right."""
        return self.system.form.likelihood._scores(self.fit, self.system.b)

    @property
    def misfit(self) -> Array:
        return (self.roots[0] / self.size) ** 2

    @property
    def penalty(self) -> Array:
        """Σ λⱼ² Rⱼ."""
        return jnp.sum((self.weights * self.roots[1] / self.size) ** 2)

    @property
    def energy(self) -> Array:
        return jnp.sum(abs2(self.scores / self.size))

    @property
    def roughness(self) -> Array:
        """The norm that white noise would have, for the differences that the scores have."""
        scores = self.scores
        return norm(scores - jnp.roll(scores, 1, -1) * (scores.shape[-1] > 1)) / 2**0.5

    def slack(self, dof: Array) -> Array:
        """The share of the data that is left over by a fit with `dof`."""
        system = self.system
        active = system.number - system.form.likelihood._outliers(self.fit, system.b)
        return jnp.maximum(1 - divide(dof, active), 1e-3)

    def inflated(self, power: int) -> Array:
        """The misfit, with the share that the fit has absorbed put back once or twice.

        For least squares it is ‖r‖² / (1 − dof / m)^power: an estimate of the noise's energy, or
        of the error in predicting new data.
        """
        return self.misfit + self.energy * (self.slack(self.traces[0]) ** -power - 1)


@pytree
class Partly(Rule):
    """A rule for some of several λ.

    Attributes:
        given: all of them, with anything where the rule is `free` to choose.
    """

    rule: Rule
    given: Array
    free: tuple[bool, ...] = static()


class Effort(NamedTuple):
    """How a criterion is searched: see `lattice.lowest`.

    Attributes:
        together: several λ keep their proportion, since the rule has no say in it.
        slack: for `admm`, if the rule reads only the fit.
        guarded: the search stops short of a solution that blows up.
    """

    halvings: int = 1
    patience: int = 1
    together: bool = False
    slack: int = 1
    guarded: bool = False


def effort(rule: Rule, system: Composite, dense: bool) -> Effort:
    """A criterion that counts modes or kinks is too rough to be searched finely."""
    if isinstance(rule, LCurve):
        return Effort(1, 4, together=True)
    if dense and _is_linear(system):
        return Effort(4, 2)
    if isinstance(rule, Whiteness | NCP):
        return Effort(1, 2, slack=30)
    if Needs.SOLUTIONS in rule._reads:
        return Effort(3, 2)
    # In a scan, a large move that the data barely see is how missing angles are filled in.
    return Effort(1, 1 + dense, slack=30, guarded=isinstance(rule, Auto) and not _is_scan(system))


def _is_scan(system: Composite) -> bool:
    return any(isinstance(part, Radon) for part in parts(system.model.forward))


def _is_linear(system: Composite) -> bool:
    return system.form.is_quadratic and system.bounds is None


def upheaval(before: Candidate, after: Candidate) -> tuple[Array, Array]:
    """The relative move of x, and whether it is large and yet the data barely see it.

    No move counts while signal is still being fitted: while the residual is far smoother or larger
    than noise, or falls faster than fitting noise would make it.
    """

    level = any(p.L is not None or isinstance(p, TV) for p in after.system.form.penalties)

    def share(old: Array, new: Array) -> Array:
        """Without a constant, if the penalty may leave that free."""
        return divide(norm(new - old), norm(new - level * jnp.mean(new)))

    moved, noisy = share(before.z, after.z), norm(after.scores) < 4 * after.roughness
    noisy &= 2 * after.misfit > before.misfit
    if (noise := noise_norm(None, after.system)) is not None:
        noisy &= after.roots[0] < 1.5 * noise
    amplified = (moved > 0.1) & (moved > 5 * share(before.fit, after.fit))
    return jnp.where(noisy, moved, jnp.inf), noisy & amplified


def is_coloured(at: Candidate) -> Array:
    """Whether the residual is too correlated for white noise and a somewhat large λ."""
    if at.system.b.size < 4:
        return jnp.bool_(False)
    return Whiteness()._surrogate(at, at.size) > 1.5 + 16 / jnp.sqrt(at.system.number)


@functools.singledispatch
def criterion(rule: Rule, at: Candidate) -> tuple[Array, Any]:
    """What the rule minimizes, and the factor that takes it to the user's units."""
    if Needs.SOLUTIONS in rule._reads or isinstance(rule, Discrepancy | PenaltyNorm):
        return rule._surrogate(at, at.size), 1  # the last two say that they have none
    raise TypeError(
        f"rules.{type(rule).__name__} needs the spectrum of a quadratic problem, and this one has "
        "another penalty or likelihood, several penalties, or bounds at a large size. Use "
        "rules.Auto(), GCV(), UPRE(), Discrepancy(), Whiteness() or LCurve()."
    )


@criterion.register
def _(rule: GCV, at: Candidate) -> tuple[Array, Any]:
    rows = at.system.number
    robust = rule.gamma + (1 - rule.gamma) * at.traces[1] / rows
    return robust * at.inflated(2) / rows**2, at.size**2


def noise_norm(given: Any, system: Composite) -> Array | None:
    """The root of the misfit of the true x, if that is known."""
    known = system.model.sigma is not None or system.form.likelihood._calibrated
    return jnp.sqrt(system.number) if given is None and known else given


def _risk(given: Any, at: Candidate) -> Array:
    """With the noise estimated at each λ, the minimum is that of GCV."""
    rows, noise = at.system.number, noise_norm(given, at.system)
    if noise is None:
        return at.inflated(2)
    return at.misfit + (noise / at.size) ** 2 * (2 * at.traces[0] / rows - 1)


@criterion.register
def _(rule: UPRE, at: Candidate) -> tuple[Array, Any]:
    return _risk(rule.noise_norm, at), at.size**2


def _evidence(at: Candidate) -> Array:
    determinant, free = at.evidence
    rows = jnp.maximum(at.system.number - free, 1)
    return (at.misfit + at.penalty) * jnp.exp(determinant / rows)


@criterion.register
def _(rule: MarginalLikelihood, at: Candidate) -> tuple[Array, Any]:
    return _evidence(at), at.size**2


@criterion.register
def _(rule: Auto, at: Candidate) -> tuple[Array, Any]:
    """REML where it can be had. Otherwise GCV, with a margin for the chance fit of a few modes
    (Cavalier and Golubev 2006)."""
    if at.dense and _is_linear(at.system):
        return _evidence(at), at.size**2
    dof, energy = jnp.maximum(at.traces[0], 0), at.energy
    if _is_scan(at.system):
        # Detector cells have independent noise. What is smooth across them, such as beam
        # hardening, is an error of the model that no λ removes.
        energy = jnp.minimum(energy, (at.roughness / at.size) ** 2)
    slack = at.slack(dof)
    margin = jnp.exp(6 * sqrt(dof) / at.system.number)
    return at.misfit + energy * (margin / slack**2 - 1), at.size**2


_HALF_STEP = 2**0.5


@criterion.register
def _(rule: LCurve, at: Candidate) -> tuple[Array, Any]:
    """At a minimizer the curve's slope is known, so the curvature is the turn between two."""
    low, high = at.moved(1 / _HALF_STEP), at.moved(_HALF_STEP)
    turn = jnp.arctan(divide(high.penalty, high.misfit)) - jnp.arctan(
        divide(low.penalty, low.misfit)
    )
    across = _log(high.misfit) - _log(low.misfit)
    down = _log(high.penalty / _HALF_STEP**4) - _log(low.penalty)
    return -2 * turn / sqrt(across**2 + down**2 + 1e-4), 1


def _log(value: Array) -> Array:
    return jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny ** 0.5))


def excess(rule: Rule, at: Candidate, goal: Array) -> Array:
    """For a rule that solves an equation, a function that rises with λ through zero."""
    if isinstance(rule, PenaltyNorm):
        return -_log(divide(at.roots[1][0], goal) ** 2)
    return _log((at.roots[0] / at.size) ** 2) - _log((goal / at.size) ** 2)
