"""Curves over λ for an objective that has no spectrum: one solve for each point."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.linalg import norm, voided
from jaxreg._core.solution import Solution, Status
from jaxreg._problem.problem import Problem
from jaxreg._problem.scale import robust_deviation
from jaxreg._rules.base import EquationRule
from jaxreg._solve.run import Task, decide, run
from jaxreg._solvers.proximal.units import Units

_AROUND = np.geomspace(1 / 30, 30, 21)


def expected(problem: Problem, x: Array) -> Array:
    """What `problem.b` would be for this x without noise."""
    return problem.likelihood._expected(problem.fit(problem.step_to(x)))


def with_threshold(task: Task, solution: Solution) -> Task:
    """The task, with Huber's δ held where that solution puts it, if it was to be learned."""
    problem = task.problem
    if not problem.likelihood._lacks_scale:
        return task
    deviation = robust_deviation(problem, solution.x, solution.dof)
    return task._replace(problem=problem.scaled(deviation))


def centred(task: Task, params: Array | None) -> tuple[Task, Solution, Array]:
    """The task for each point, the choice of its rule, and the λ: as given, or around that."""
    chosen = run(task)
    task = with_threshold(task, chosen)
    if params is None:  # a choice at an end of the range says nothing of where the curve bends
        typical = Units.of(task.problem).lam[0]
        middle = jnp.where(chosen.status == Status.OK, chosen.param, typical)
        params = middle * _AROUND.astype(middle.dtype)
    return task, chosen, params


def reads_a_norm(rule: Any) -> bool:
    """Whether the rule brings a norm to a target, and so has no criterion to minimize."""
    return isinstance(rule, EquationRule)


def _if_found(solution: Solution, found: Array) -> Solution:
    names = "x", "residual_norm", "penalty_norm", "dof"
    return replace(solution, **{name: voided(getattr(solution, name), found) for name in names})


def along(task: Task, params: Array, rules: Sequence[Any] = ()) -> tuple[Solution, list[Array]]:
    """The solutions and the rules' criteria along a first axis, with NaN where a solve fails.

    `params` has a row for each point if there are several penalties. The solves go from the
    largest λ down, and each starts from the last.
    """
    path, lams = task.prepared(), params.reshape(len(params), -1)
    order = jnp.argsort(-lams[:, 0])

    def visit(last: Any, lam: Array) -> tuple[Any, tuple[Solution, list[Array]]]:
        solved = path.solved(lam, last)
        trial, found = path.trial(lam, solved), solved.state.converged & solved.state.precise
        values = [rule._surrogate_at(trial) for rule in rules]
        return solved, (_if_found(trial.outcome, found), [voided(v, found) for v in values])

    points = loops.scan(visit, path.cold(lams[order[0]]), lams[order])[1]
    return jax.tree.map(lambda values: values[jnp.argsort(order)], points)


def along_directly(task: Task, prepared: Any, params: Array) -> Solution:
    """The solutions likewise, for a method that needs no warm start."""

    def at(lam: Array) -> Solution:
        solution = decide(task._replace(param=lam), prepared).solution
        found = (solution.status == Status.OK) | (solution.status == Status.SINGULAR)
        return _if_found(solution, found)

    return lax.map(at, params)


def errors(task: Task, params: Array, x_true: Array) -> tuple[Array, Array, Array]:
    """The error that exact data would leave, what the noise adds, and the whole."""
    problem = task.problem

    def solutions(b: Array) -> Array:
        return along(task._replace(problem=replace(problem, b=b)), params)[0].x

    x, ideal = lax.map(solutions, jnp.stack([problem.b, expected(problem, x_true)]))
    return jax.vmap(lambda x, ideal: error_parts(x, ideal, x_true))(x, ideal)


def error_parts(x: Array, ideal: Array, x_true: Array) -> tuple[Array, Array, Array]:
    """Those three at one point, where `ideal` is the solution for exact data."""
    return norm(ideal - x_true), norm(x - ideal), norm(x - x_true)
