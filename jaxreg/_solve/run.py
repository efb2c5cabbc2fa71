"""The one function that runs a solve and gives its status, and the derivative of its result."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.blocks import in_blocks
from jaxreg._core.autodiff import attach_chosen
from jaxreg._core.linalg import voided
from jaxreg._core.solution import Solution, Status, first_status
from jaxreg._problem.path import Choice, as_good_as_infinite
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Rule
from jaxreg._solvers.base import Method, Offers, Param
from jaxreg._spectral.spectrum import Wrt

_TURNS = 4


class Task(NamedTuple):
    """One problem.

    Attributes:
        rule: a second rule, whose criterion is wanted at `param`.
        factors: the method's first stage, if a batch has shared it.
    """

    method: Method
    problem: Problem
    param: Param
    rule: Rule | None = None
    factors: Any = None

    @property
    def valid(self) -> Array:
        """Whether the problem is finite, and the parameter and the method are free of NaN."""
        numbers = jax.tree.leaves((self.method, self.param))
        return self.problem.valid & ~jnp.any(jnp.array([jnp.isnan(v).any() for v in numbers], bool))

    def prepared(self) -> Any:
        """Both stages of the method, from constants."""
        method, problem, param, rule, factors = task = lax.stop_gradient(self)
        factors = method._factorize(problem.model) if factors is None else factors
        rule = param if isinstance(param, Rule) else rule
        return method._prepare(factors, problem.where(task.valid), _defined(param), rule)


def _defined(param: Param) -> Param:
    """NaN would keep a search going for as long as it may."""
    return jax.tree.map(lambda value: jnp.where(jnp.isnan(value), 1, value), param)


class Outcome(NamedTuple):
    """A solution without derivatives, and what led to it. `choice` has the solution's status."""

    prepared: Any
    path: Any
    choice: Choice
    solution: Solution
    valid: Array


def decide(task: Task, prepared: Any = None) -> Outcome:
    """Choose the parameter, solve, and judge the result. Tasks may share what is `prepared`."""
    prepared = task.prepared() if prepared is None else prepared
    method, problem, param, *_ = task = lax.stop_gradient(task)
    path = method._path(prepared, problem, Wrt.NOTHING)
    choice = method._choose(path, _defined(param))
    known, p = path.knowing(choice.solved), choice.param
    health = known.health_at(p)
    valid = task.valid & health.finite

    # NaN in λ reaches every entry of a Tikhonov solution, which saves a pass over the batch.
    solution = known.solution(voided(p, valid) if known.tikhonov else p)
    beyond = not path.discrete and jnp.any(
        (p > health.ceiling) & (p < as_good_as_infinite(p.dtype))
    )
    status = first_status(
        (~valid | ~jnp.isfinite(solution.residual_norm), Status.NOT_FINITE),
        (health.unsettled, Status.NOT_CONVERGED),
        (health.lost, Status.PRECISION_LIMIT),
        (health.singular, Status.SINGULAR),
        (jnp.logical_or(beyond, problem.imprecise), Status.PRECISION_LIMIT),
        (True, choice.status),
    )
    if not isinstance(param, Rule) and not path.discrete:  # report λ as it was given
        given = jnp.where(choice.status == Status.OK, jnp.abs(param), solution.param)
        solution = replace(solution, param=given)

    floats = {
        name: value if name == "x" and known.tikhonov else voided(value, valid)
        for name, value in _floats(solution, path.discrete).items()
    }
    solution = replace(solution, status=status, **floats)
    return Outcome(prepared, path, choice._replace(status=status), solution, valid)


def _floats(solution: Solution, discrete: bool) -> dict[str, Array]:
    names = ["x", "residual_norm", "penalty_norm", "dof"] + ["param"] * (not discrete)
    return {name: getattr(solution, name) for name in names}


def _again(
    wrt: Wrt,
    method: Method,
    problem: Problem,
    param: Param,
    prepared: Any,
    choice: Any,
    valid: Array,
) -> dict[str, Array]:
    """The float fields of the solution once more, in the form that can be differentiated."""
    param = jax.tree.map(lambda value: jnp.where(valid, value, 1), param)
    choice = choice._replace(
        param=jnp.where(valid, choice.param, 1), interior=choice.interior & valid
    )
    path = method._path(prepared, problem.where(valid), wrt).knowing(choice.solved)
    solution = path.solution(method._follow(path, param, choice))
    if not isinstance(param, Rule):
        solution = replace(solution, param=jnp.where(param < 0, -param, param))
    return _floats(solution, path.discrete)


def _decided(task: Task, prepared: Any) -> tuple[Choice, Solution, Array]:
    return decide(task, prepared)[2:]


def run(task: Task) -> Solution:
    """Solve one problem. The value comes from constants, and only a derivative traces `_again`."""
    if task.problem.lacks_scale:
        return _with_scale(task)[1]
    prepared = task.prepared()
    filters = Offers.DIRECT | Offers.FILTER in task.method._offers(task.problem.model)
    if filters and isinstance(task.param, Rule):  # a given parameter makes too few passes to gain
        choice, solution, valid = in_blocks(_decided, task, prepared)
    else:
        choice, solution, valid = _decided(task, prepared)
    floats = attach_chosen(
        _floats(solution, task.method._discrete),
        lambda _, problem, *rest: partial(_again, problem.wrt()),
        *task[:3],
        prepared,
        choice,
        valid,
    )
    return replace(solution, **floats)


def _with_scale(task: Task) -> tuple[Task, Solution]:
    """Huber's δ and the solution, by turns. The first δ is too large, since it comes from b."""
    problem: Any = task.problem

    def turn(deviation: Array, _: None) -> tuple[Array, tuple[Array, Solution]]:
        solution = run(task._replace(problem=problem.scaled(deviation)))
        z = solution.x if problem.x0 is None else solution.x - problem.x0
        fitted = jnp.nan_to_num(problem.b - problem.fit(z)), jnp.nan_to_num(solution.dof)
        return problem.deviation(*fitted), (deviation, solution)

    found = loops.scan(turn, problem.first_deviation, jnp.arange(_TURNS))[1]
    deviation, solution = jax.tree.map(lambda each: each[-1], found)
    solution = replace(solution, steps=jnp.sum(found[1].steps, dtype=jnp.int32))
    return task._replace(problem=problem.scaled(deviation)), solution


def evaluate(task: Task) -> Array:
    """The criterion of the task's `rule` at its parameter."""
    task = _with_scale(task)[0] if task.problem.lacks_scale else task
    method, problem, param, rule, _ = task
    assert rule is not None and not isinstance(param, Rule)
    valid = lax.stop_gradient(task).valid
    path = method._path(task.prepared(), problem.where(valid), task.problem.model.wrt())
    return voided(method._surrogate(path, param, rule, valid), valid & path.health.finite)
