"""Random solutions: for data with fresh noise, and for a penalty centred on a draw from its prior.

With both, a quadratic problem gives exact samples of its Gaussian posterior.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._analysis.priors import centred
from jaxreg._analysis.tally import Sampler
from jaxreg._analysis.variance import leftover
from jaxreg._compat.sequential import in_turn
from jaxreg._core.lapack import pinv
from jaxreg._core.linalg import divide, eps, matmul
from jaxreg._core.solution import Solution, Status
from jaxreg._problem.problem import Form, Problem
from jaxreg._solve.run import Task, decide
from jaxreg._solvers.cg.method import Iterative
from jaxreg._solvers.cg.normal import Normal
from jaxreg._solvers.cg.solver import calibrate, solve


def _errors(problem: Problem, key: Array, size: int) -> Array:
    """Noise of unit deviation for the whitened data, in rows. Counts are drawn again."""
    errors = problem.likelihood._errors(key, problem.b, size)
    if problem.model.learned is not None:
        errors = jax.vmap(leftover(problem.model).apply)(errors)
    return errors if problem.counted is None else errors * problem.counted


def _by_iteration(task: Task, solution: Solution, noise: Array, prior: bool) -> Sampler:
    """Solving for the change of x alone makes the tolerance relative to that change."""
    assert isinstance(task.method, Iterative)
    budget, x, normal = task.method.budget, solution.x, Normal.of(task.problem.model, task.factors)
    normal, zero = normal.at(solution.param / normal.unit), jnp.zeros(normal.shape, x.dtype)
    known = calibrate(normal, x.dtype, budget)

    def one(error: Array, key: Array) -> tuple[Array, Array]:
        centre = jax.random.normal(key, normal.penalized(zero).shape, x.dtype)
        pull = normal.penalty_gradient(zero, centre) * divide(1, normal.p) if prior else zero
        solved = in_turn(solve, normal, known, budget, error, pull, zero)
        return x + solved.x.reshape(x.shape) * (noise / normal.factors.a), solved.converged

    return _batched(one, task.problem)


def _batched(one: Callable[[Array, Array], tuple[Array, Array]], problem: Problem) -> Sampler:
    """From the solution for one row of `_errors`, and a key for the prior."""

    def sample(key: Array, size: int) -> tuple[Array, Array]:
        keys = jax.random.split(jax.random.fold_in(key, 1), size)
        samples, converged = jax.vmap(one)(_errors(problem, key, size), keys)
        return samples, jnp.all(converged)

    return sample


def _with_moved_x0(
    problem: Problem, lam: Array, noise: Array
) -> Callable[[Problem, Array], Problem]:
    """Maps a problem and a key to that problem with x0 moved by a draw from the prior."""
    model, shape = problem.model, problem.model.forward.in_shape
    inverse = None
    if model.penalty is not None:
        L = jnp.nan_to_num(model.penalty.to_dense(model.dtype))
        inverse = pinv(L, max(L.shape) * eps(L.dtype))

    def moved(problem: Problem, key: Array) -> Problem:
        draw = jax.random.normal(key, ((model.penalty or model.forward.H).shape[0],), noise.dtype)
        shift = divide(noise, lam) * (draw if inverse is None else matmul(inverse, draw))
        shift = shift.reshape(shape)
        return replace(problem, b=problem.b - model.A.apply(shift), x0=problem.restore(shift))

    return moved


def _with_centres(lam: Array, noise: Array, problem: Problem, key: Array) -> Problem:
    """The problem with each penalty centred on a draw from its prior."""
    penalties, shape = problem.penalties, problem.model.forward.in_shape
    variances = divide(noise, jnp.atleast_1d(lam)) ** 2
    each = zip(penalties, jax.random.split(key, len(penalties)), variances, strict=True)
    penalties = tuple(centred(*parts, shape, problem.b.dtype) for parts in each)
    return replace(problem, form=Form(penalties, problem.likelihood))


def sampler(task: Task, solution: Solution, noise: Array, prior: bool) -> Sampler:
    """Solutions at the parameter of this one. The task must hold its method's first stage."""
    if isinstance(task.method, Iterative):
        return _by_iteration(task, solution, noise, prior)
    problem, lam = task.problem, solution.param
    recentre: Callable[[Any, Array], Problem] | None = None
    if prior and problem.form is not None:
        recentre = partial(_with_centres, lam, noise)
    elif prior:
        recentre = _with_moved_x0(problem, lam, noise)

    def one(error: Array, key: Array) -> tuple[Array, Array]:
        perturbed = replace(problem, b=problem.b + noise * error)
        perturbed = perturbed if recentre is None else recentre(perturbed, key)
        again = decide(task._replace(problem=perturbed, param=lam, rule=None)).solution
        return again.x.reshape(solution.x.shape), again.status != Status.NOT_CONVERGED

    return _batched(one, problem)
