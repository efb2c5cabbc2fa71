"""What each rule asks of solutions that have no spectrum, and come one at a time."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import abs2, divide, sqrt
from jaxreg._core.pytree import pytree, static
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
        size: that of the misfit's root for one datum. Sums of squares are in its units.
        z: x − x0.
        fit: A z.
        roots: of the misfit, and of each penalty.
        traces: those of the influence matrix H = ∂ fit / ∂b, and of its square.
        probes: arrays of random signs, and H times each, along a first axis.
        evidence: −log det⁺(I − H), and the number of unpenalized directions.
    """

    system: Composite
    lam: Array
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
        return jnp.sum((self.lam * self.roots[1] / self.size) ** 2)

    def inflated(self, power: int) -> Array:
        """The misfit, with the share that the fit has absorbed put back once or twice.

        For least squares it is ‖r‖² / (1 − dof / m)^power: an estimate of the noise's energy, or
        of the error in predicting new data.
        """
        system = self.system
        active = system.number - system.form.likelihood._outliers(self.fit, system.b)
        slack = jnp.maximum(1 - divide(self.traces[0], active), 1e-3)
        return self.misfit + jnp.sum(abs2(self.scores / self.size)) * (slack**-power - 1)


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
    """How a criterion is searched: see `lattice.lowest`. With `together`, several λ keep their
    proportion, since the rule has no say in it. One that reads only the fit can give x `slack`."""

    halvings: int = 1
    patience: int = 1
    together: bool = False
    slack: int = 1


def effort(rule: Rule, smooth: bool) -> Effort:
    """A criterion that counts modes or kinks is too rough to be searched finely, unless the
    problem is `smooth`."""
    if isinstance(rule, LCurve):
        return Effort(1, 4, together=True)
    if isinstance(rule, Whiteness | NCP):
        return Effort(4 if smooth else 1, 2, slack=20)
    return (
        Effort(4 if smooth else 3, 2)
        if smooth or Needs.SOLUTIONS in rule._reads
        else Effort(slack=20)
    )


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
    return at.inflated(2), at.size**2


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
