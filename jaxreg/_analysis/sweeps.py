"""Curves over λ for a penalty or a likelihood that has no spectrum: one solve for each point."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.linalg import norm, voided
from jaxreg._core.solution import Solution, Status
from jaxreg._engine.run import Task, evaluate, run
from jaxreg._problem.composite import Composite
from jaxreg._proximal.layout import Units

_AROUND = np.geomspace(1 / 30, 30, 21)


def with_threshold(task: Task, solution: Solution) -> Task:
    """The task, with Huber's δ held where that solution puts it, if it was to be learned."""
    system: Any = task.system
    if not system.lacks_scale:
        return task
    return task._replace(system=system.scaled(robust_deviation(system, solution)))


def robust_deviation(system: Composite, solution: Solution) -> Array:
    """That of the noise, from the median residual."""
    z = solution.x if system.x0 is None else solution.x - system.x0
    return system.deviation(system.b - system.fit(z), solution.dof)


def centred(task: Task, params: Array | None) -> tuple[Task, Solution, Array]:
    """The task for each point, the choice of its rule, and the λ: as given, or around that."""
    chosen = run(task)
    task = with_threshold(task, chosen)
    if params is None:  # a choice at an end of the range says nothing of where the curve bends
        typical = Units.of(task.system).lam[0]  # type: ignore[arg-type]
        middle = jnp.where(chosen.status == Status.OK, chosen.param, typical)
        params = middle * _AROUND.astype(middle.dtype)
    return task, chosen, params


def _at(task: Task, lam: Array, read: Callable[[Solution], Any]) -> Any:
    """What is read from the solution, or NaN unless that is the minimizer."""
    solution = run(task._replace(param=lam))
    found = (solution.status == Status.OK) | (solution.status == Status.SINGULAR)
    return jax.tree.map(lambda value: voided(value, found), read(solution))


def norms(task: Task, params: Array) -> tuple[Array, Array]:
    """The roots of the misfit and of the penalty."""
    return lax.map(lambda lam: _at(task, lam, lambda s: (s.residual_norm, s.penalty_norm)), params)


def criteria(task: Task, params: Array) -> Array:
    """The function that the task's rule minimizes."""
    return lax.map(lambda lam: evaluate(task._replace(param=lam, rule=task.param)), params)  # type: ignore[arg-type]


def errors(task: Task, params: Array, x_true: Array) -> tuple[Array, Array, Array]:
    """The error that exact data would leave, what the noise adds, and the whole."""
    system: Any = task.system
    z = x_true if system.x0 is None else x_true - system.x0
    exact = system.fit(z) + getattr(system.form.likelihood, "background", 0)

    def parts(lam: Array) -> tuple[Array, Array, Array]:
        def solve(b: Array) -> Array:
            return _at(task._replace(system=replace(system, b=b)), lam, lambda s: s.x)

        x, ideal = lax.map(solve, jnp.stack([system.b, exact]))
        return norm(ideal - x_true), norm(x - ideal), norm(x - x_true)

    return lax.map(parts, params)
