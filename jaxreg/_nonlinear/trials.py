"""How far one Gauss–Newton step goes.

It is shortened until the true objective falls by a fair share of what the linearization has
promised. At a given λ, a small least-squares problem may have next to no penalty, and then takes
Levenberg and Marquardt's damped steps, in the relative changes of x. Their constants were tuned on
NIST's regressions.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.linalg import divide, eps, magnitude, norm
from jaxreg._core.pytree import select
from jaxreg._core.solution import Status
from jaxreg._nonlinear.iterate import Iterate
from jaxreg._operators.kinds import Dense, Identity
from jaxreg._operators.structure import parts
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Rule
from jaxreg._solve.call import Call
from jaxreg._solve.routes import route
from jaxreg._solve.run import Task, decide
from jaxreg._solvers.base import Offers, Request

_SHORTFALL = 0.6
"""The share of the promised decrease that may fail to come."""

MOST_TRIALS = 60


class Trial(NamedTuple):
    """A step that is being tried, from the linearized `problem` at the iterate.

    Attributes:
        bend: what the linearization has missed of the last trial's fit, if this one allows for it.
        promise: the decrease that the linearization had promised for that trial, or else zero.
    """

    problem: Problem
    x: Array
    value: Array
    share: Array
    damping: Array
    tries: Array
    accepted: Array
    bend: Array
    promise: Array

    @classmethod
    def first(cls, problem: Problem, at: Iterate) -> "Trial":
        problem = replace(problem, model=replace(problem.model, basis=None), start=None)
        one, untried = jnp.ones_like(at.damping), (jnp.int32(0), jnp.bool_(False))
        return cls(problem, at.x, at.value, one, at.damping, *untried, 0 * problem.b, 0 * one)


def trying(trial: Trial) -> Array:
    return ~trial.accepted & (trial.tries < MOST_TRIALS)


def _damps(call: Call) -> bool:
    is_formed = any(isinstance(part, Dense) for part in parts(call.model.forward))
    plain = call.form is None and not isinstance(call.data.param, Rule)
    return plain and is_formed and Offers.DIRECT in call.method._offers(call.model)


def _damped(call: Call, at: Iterate, trial: Trial) -> Array:
    """The linearization's solution, with the squared relative change of x added to the misfit."""
    problem, first, x = trial.problem, jnp.abs(call.data.start.x).ravel(), at.x.ravel()
    A, z = problem.model.A.to_dense(x.dtype), problem.step_to(at.x).ravel()
    misfit = norm(problem.misfit(z))
    # An entry must be able to pass through zero, or to start from it.
    least = jnp.where(first > 0, 0.01 * first, divide(misfit, norm(A)) + magnitude(x))
    weights = jnp.sqrt(trial.damping) * misfit / jnp.maximum(jnp.abs(x), least)
    model = Model(
        forward=Dense(jnp.vstack([A, jnp.diag(weights)])),
        unpenalized=problem.model.unpenalized,
        L=problem.model.L or Identity(x.shape),
        dtype=x.dtype,
        gaps=False,
        equilibrate=True,
        max_dense=np.inf,
    )
    room: Any = problem.bounds and tuple(end.ravel() for end in problem.room)
    stacked = Problem(model, jnp.append(problem.b - trial.bend, weights * z), bounds=room)
    method = route(None, Request(model, call.budget, bounded=room is not None)).solver
    return problem.restore(decide(Task(method, stacked, at.schedule.lam[0])).solution.x)


def proposed(call: Call, at: Iterate, trial: Trial) -> Array:
    """The x to try. After the last step it is the result."""
    full = at.solution.x
    shortened = x = jnp.where(trial.share == 1, full, at.x + trial.share * (full - at.x))
    if _damps(call):
        damps = ((trial.damping > 0) | (trial.promise > 0)) & ~(at.over | at.retreats)
        x = loops.cond(damps, lambda: _damped(call, at, trial), lambda: shortened)
    x = jnp.where(at.retreats, (at.x + at.back) / 2, x)
    return jnp.where(at.over & (at.solution.status == Status.NOT_CONVERGED), at.x, x)


def _bend(problem: Problem, at: Iterate, x: Array, value: Array) -> Array:
    """What the linearization misses of the whitened fit at x, whose image is `value`."""
    model = problem.model
    bend = value - at.value - model.forward.apply(x - at.x)
    bend = bend if model.seen is None else jnp.where(model.seen, bend, 0)
    return bend if model.whitening is None else model.whitening.weights.apply(bend)


def _misfit(problem: Problem, x: Array, bend: Array) -> Array:
    """The root of the true one."""
    return problem.likelihood._root(problem.fit(problem.step_to(x)) + bend, problem.b)


def judged(call: Call, at: Iterate, trial: Trial, x: Array, value: Array) -> Trial:
    """Accept x, or prepare a better trial. NaN is never accepted."""
    problem, s, tiny = trial.problem, trial.share, eps(x.dtype)
    lam = jnp.minimum(at.schedule.lam, 1 / tiny**2)
    (before, old), (predicted, new) = (problem.norms(problem.step_to(v)) for v in (at.x, x))
    unit, bend = magnitude(jnp.append(lam * old, before)), _bend(problem, at, x, value)

    def fall(high: Array, low: Array) -> Array:
        return jnp.sum((high - low) / unit * ((high + low) / unit))

    gain = fall(before, predicted) + fall(lam * old, lam * new)
    if any(R._field_ratio is not None for R in problem.penalties):
        # TGV has no value at just any x. By convexity, the gain is at least this.
        change = problem.misfit(problem.step_to(x)) - problem.misfit(problem.step_to(at.x))
        gain = (2 / s - 1) * (norm(change) / unit) ** 2
    corrects = trial.promise > 0
    promise = jnp.where(corrects, trial.promise, jnp.maximum(gain, 0))
    shortfall = fall(_misfit(problem, x, bend), predicted) + corrects * (promise - gain)
    shortfall -= 8 * tiny * (1 + norm(problem.misfit(0 * x)) / unit)  # rounding error
    accepted = (shortfall <= _SHORTFALL * promise) | at.over | at.retreats
    tried = trial._replace(x=x, value=value, tries=trial.tries + 1, accepted=accepted)
    if not _damps(call):
        whole = promise / (s * (2 - s))  # the objective is about that of a parabola in s
        best = jnp.nan_to_num(whole / (whole + shortfall / s**2))
        return tried._replace(share=jnp.where(accepted, s, jnp.clip(best, s / 10, 0.7 * s)))
    # A step that has left a curved valley is tried again with the bend taken out of the data. That
    # is the geodesic acceleration of Transtrum and Sethna (2012), from a difference.
    again = ~corrects & (norm(bend) <= unit) & (promise > 0)
    eased = trial.damping * jnp.where(shortfall <= 0.25 * promise, 0.2, 0.8)
    raised = jnp.where(again, trial.damping, jnp.maximum(3 * trial.damping, tiny**0.5))
    return tried._replace(
        damping=jnp.where(accepted, eased * (eased > tiny), raised),
        bend=jnp.where(again, bend, 0),
        promise=jnp.where(again, promise, 0),
    )


def advanced(at: Iterate, trial: Trial) -> Iterate:
    """After the trials. The solution's fields are now those of the nonlinear problem."""
    problem, solution, steps = trial.problem, at.solution, at.steps + ~at.over
    x, value = select(trial.accepted, (trial.x, trial.value), (at.x, at.value))
    misfit = _misfit(problem, x, _bend(problem, at, x, value))
    penalties = problem.norms(problem.step_to(x))[1].reshape(solution.penalty_norm.shape)
    failed = solution.status == Status.NOT_CONVERGED
    solution = replace(
        solution,
        x=x,
        residual_norm=misfit,
        penalty_norm=jnp.where(failed, penalties, solution.penalty_norm),
        steps=steps,
        status=jnp.where(jnp.isfinite(misfit), solution.status, jnp.int32(Status.NOT_FINITE)),
    )
    moved = at._replace(x=x, value=value, steps=steps, solution=solution)
    return select(
        at.retreats,
        moved._replace(damping=jnp.maximum(10 * at.damping, 1), share=at.share / 2),
        moved._replace(back=at.x, damping=trial.damping, share=trial.share * trial.accepted),
    )
