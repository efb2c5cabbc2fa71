"""The Gauss–Newton method for min misfit(f(x), b) + Σ λⱼ² Rⱼ(x − x0).

Each step solves the problem with f(xₖ) + J (x − xₖ) in place of f. That has the same gradient at
xₖ, so xₖ is stationary if and only if it solves its own linearization, which the linear solvers
check. `schedule` says at which λ, and `trials` how far x then moves.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core import progress
from jaxreg._core.linalg import divide, eps, mean, norm
from jaxreg._core.pytree import select
from jaxreg._core.solution import Solution, Status, first_status
from jaxreg._nonlinear.iterate import Iterate, linearized
from jaxreg._nonlinear.trials import MOST_TRIALS, Trial, advanced, judged, proposed, trying
from jaxreg._operators.base import Operator
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Rule
from jaxreg._solve.call import Call
from jaxreg._solve.run import Task, decide, with_solution
from jaxreg._solvers.base import Offers

_PATIENCE = 4
"""After so many steps that are no shorter, they are the error of the linear solver."""


def _at_scheduled_lambda(task: Task, last: Iterate, chosen: Solution) -> tuple[Iterate, Array]:
    """With the linearization's solution on the way to a rule's choice, and whether it is there."""
    wanted = jnp.atleast_1d(chosen.param)
    # While steps are cut short, x is far from the minimizer, and a smaller λ would be worse.
    schedule, settled = last.schedule.towards(
        wanted, task, last.x, last.share >= 0.5, last.steps == 0
    )
    found = loops.cond(
        jnp.all(schedule.lam == wanted),
        lambda: chosen,
        lambda: decide(task._replace(param=schedule.lam.reshape(chosen.param.shape))).solution,
    )
    status = jnp.where(chosen.status == Status.OK, found.status, chosen.status)
    return last._replace(schedule=schedule, solution=replace(found, status=status)), settled


def _length(problem: Problem, x: Array, found: Solution, tolerance: Array) -> Array:
    """That of the full step: against what varies in x, and in the fit against the objective."""
    tiny, z, step = eps(x.dtype), problem.step_to(x), norm(found.x - x)
    variation = norm(x - jnp.mean(x)) + max(1e-2, 1 / x.size**2) * norm(x)
    now, then = problem.misfit(z), problem.misfit(problem.step_to(found.x))
    size = norm(jnp.append(jnp.nan_to_num(found.param * found.penalty_norm), found.residual_norm))
    rounding = 30 * tiny * (norm(problem.misfit(0 * z) - now) + norm(problem.b))
    in_x = step / jnp.maximum(variation, tiny * step + tiny**4)
    return jnp.maximum(in_x, divide(norm(now - then), size + rounding / tolerance))


def _is_drowned(call: Call, problem: Problem, value: Array) -> Array:
    """Whether the fit stands on such a baseline that its rounding error spoils the signal."""
    seen = jnp.ones(value.shape, bool) if problem.model.seen is None else problem.model.seen
    b, tolerance = jnp.where(seen, call.data.b, 0), call.budget.tolerance
    ulp, signal = eps(b.dtype) * norm(b), norm(jnp.where(seen, b - mean(b, seen), 0))
    noise, allowed = norm(jnp.where(seen, b - value, 0)), 2 * jnp.maximum(tolerance, 1e-3)
    return (40 * ulp > noise) & (ulp > allowed * signal) & (signal > 2 * ulp)


def _with_verdict(call: Call, task: Task, at: Iterate, settled: Array) -> Iterate:
    """Whether the search is over, and with which status."""
    found, tolerance = at.solution, call.budget.tolerance
    error = jnp.where(settled, _length(task.problem, at.x, found, tolerance), jnp.inf)
    # An exact solver goes on to far below the tolerance, since the last digits are cheap.
    exact, aim = Offers.DIRECT in task.method._offers(task.problem.model), tolerance
    if exact:
        by_rule = isinstance(call.data.param, Rule)
        aim = tolerance / 10 if by_rule else jnp.maximum(tolerance**3, 100 * eps(error.dtype))
    # Steps shrink by a constant factor, which tells how far the limit is.
    left = error / (1 - jnp.clip(jnp.nan_to_num(error / at.error), 0, 0.9))
    idle, stuck = jnp.where(error < at.error, 0, at.idle + 1) * settled, at.share == 0
    least = jnp.where(settled, jnp.minimum(error, at.error), jnp.inf)
    close = (least <= (1 if exact else 3) * tolerance) & (error <= 5 * tolerance)
    converged = (left <= aim) | (close & (stuck | (idle >= _PATIENCE)))
    finite = found.status != Status.NOT_FINITE
    status = first_status(
        (~finite | (found.status == Status.NOISE_TOO_SMALL), found.status),
        (~converged, Status.NOT_CONVERGED),
        (_is_drowned(call, task.problem, at.value), Status.PRECISION_LIMIT),
        (jnp.all(task.problem.model.blank), Status.SINGULAR),
        (True, found.status),
    )
    over = converged | stuck | ~finite | (at.steps >= call.most_steps)
    return at._replace(error=least, idle=idle, over=over, solution=replace(found, status=status))


def planned(call: Call, last: Iterate, J: Operator) -> tuple[Iterate, Trial]:
    """Solve the linearization, and see whether that ends the search."""
    by_rule = isinstance(call.data.param, Rule)
    task = linearized(call, J, last.x, last.value, last.schedule.lam if by_rule else None)
    task, found = with_solution(task._replace(factors=task.method._factorize(task.problem.model)))
    if by_rule:
        at, settled = _at_scheduled_lambda(task, last, found)
    else:
        schedule = last.schedule._replace(lam=jnp.atleast_1d(found.param))
        at, settled = last._replace(schedule=schedule, solution=found), jnp.bool_(True)
    if call.shows:
        progress.solved(at.schedule.lam)
    retreats = (found.status == Status.NOT_FINITE) & (last.steps > 0)
    retreats &= last.steps < call.most_steps + MOST_TRIALS
    at = select(retreats, last, _with_verdict(call, task, at, settled))
    return at._replace(retreats=retreats), Trial.first(task.problem, at)


def minimize(
    call: Call,
    forward: Any,
    first: Iterate,
    loop: Callable[..., Any] = loops.while_loop,
    stage: Callable[..., Any] = lambda fn: fn,
) -> Solution:
    """For a function on the host, `loop` is Python's, and `stage` compiles what lies between."""

    def step(last: Iterate) -> Iterate:
        at, trial = stage(planned)(call, last, forward.jacobian(last.x))

        def attempt(trial: Trial) -> Trial:
            x = stage(proposed)(call, at, trial)
            return stage(judged)(call, at, trial, x, forward(x))

        return stage(advanced)(at, loop(stage(trying), attempt, trial))

    return loop(lambda last: stage(jnp.logical_not)(last.over), step, first).solution
