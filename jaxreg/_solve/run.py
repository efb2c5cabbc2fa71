"""The one function that runs a solve and gives its status, and the derivative of its result."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat.blocks import in_blocks
from jaxreg._core.autodiff import attach_chosen, implicit
from jaxreg._core.linalg import divide, voided, zeros_like_result
from jaxreg._core.solution import Solution, Status, first_status
from jaxreg._problem.path import Choice, as_good_as_infinite
from jaxreg._problem.problem import Problem
from jaxreg._problem.scale import first_deviation, robust_deviation
from jaxreg._rules.base import Rule
from jaxreg._search import warm
from jaxreg._solvers.base import Method, Offers, Param
from jaxreg._spectral.spectrum import Wrt

Decided = tuple[Choice, Solution, Array]
"""The choice, the solution without derivatives, and whether the problem was valid."""

_SETTLED = {False: 1e-4, True: 3e-2}
"""The relative change at which Huber's δ has converged, by whether a rule chooses λ. A rule's own
search is no finer than that."""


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
        (
            ~valid | ~jnp.isfinite(solution.residual_norm) | jnp.isnan(solution.penalty_norm).any(),
            Status.NOT_FINITE,
        ),
        (health.unsettled, Status.NOT_CONVERGED),
        (health.lost, Status.PRECISION_LIMIT),
        (health.singular, Status.SINGULAR),
        (jnp.logical_or(beyond, problem.imprecise), Status.PRECISION_LIMIT),
        (choice.status != Status.OK, choice.status),
        (isinstance(param, Rule) and param._suspects(problem, solution), Status.SUSPECT),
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
    solution = path.solution(method._differentiate(path, param, choice))
    if not isinstance(param, Rule):
        solution = replace(solution, param=jnp.where(param < 0, -param, param))
    return _floats(solution, path.discrete)


def _decided(task: Task, prepared: Any = None) -> Decided:
    return decide(task, prepared)[2:]


def run(task: Task) -> Solution:
    """Solve one problem. The value comes from constants, and only a derivative traces `_again`."""
    task, decided = _with_scale(task) if task.problem.likelihood._lacks_scale else (task, None)
    prepared = task.prepared()
    filters = Offers.DIRECT | Offers.FILTER in task.method._offers(task.problem.model)
    if filters and isinstance(task.param, Rule):  # a given parameter makes too few passes to gain
        decided = in_blocks(_decided, task, prepared)
    choice, solution, valid = decided or _decided(task, prepared)
    floats = attach_chosen(
        _floats(solution, task.method._discrete),
        lambda _, problem, *rest: partial(_again, problem.wrt()),
        *task[:3],
        prepared,
        choice,
        valid,
    )
    return replace(solution, **floats)


class _Turn(NamedTuple):
    decided: Decided
    deviation: Array
    excess: Array


def _scale_excess(t: Array, task: Task, choice: Choice, valid: Array) -> Array:
    """The log of a deviation eᵗ, over the one that the residuals show with it."""
    task = task._replace(problem=task.problem.scaled(jnp.exp(t)))
    found = _again(Wrt.OPERATORS, *task[:3], task.prepared(), choice, valid)
    return t - jnp.log(robust_deviation(task.problem, found["x"], found["dof"]))


def _with_scale(task: Task) -> tuple[Task, Decided]:
    """The task with the threshold that its own residuals call for, and its solution.

    The deviation is a fixed point of solving and measuring. Plain turns can take dozens of solves
    when the first deviation is far too large, so this is the secant method on its logarithm.
    """
    fixed, close = lax.stop_gradient(task), _SETTLED[isinstance(task.param, Rule)]
    start = first_deviation(fixed.problem)

    def decided_at(deviation: Array) -> Decided:
        return _decided(fixed._replace(problem=fixed.problem.scaled(deviation)))

    def turn(deviation: Array, last: _Turn) -> warm.Excess[_Turn]:
        choice, solution, valid = decided_at(deviation)
        excess = jnp.log(deviation / robust_deviation(fixed.problem, solution.x, solution.dof))
        stride = jnp.log(deviation / last.deviation)
        slope = jnp.where(stride == 0, 1, jnp.clip(divide(excess - last.excess, stride), 0.2, 5))
        # A rule's λ, and with it the excess, can jump across zero.
        straddled = (excess * last.excess < 0) & (jnp.abs(stride) < close)
        solution = replace(solution, steps=last.decided[1].steps + solution.steps)
        state = _Turn((choice, solution, valid), deviation, excess)
        return warm.Excess(state, jnp.bool_(True), jnp.where(straddled | ~valid, 0, excess), slope)

    first = _Turn(zeros_like_result(decided_at, start), start, 0 * start)
    ends = 0 * start, jnp.inf * start
    root = warm.root(turn, first, start, ends, (Status.NOT_CONVERGED,) * 2, close)
    choice, solution, valid = root.state.decided
    unsettled = (root.status != Status.OK) & valid
    status = first_status((unsettled, Status.NOT_CONVERGED), (True, solution.status))
    t = implicit(jnp.log(root.p), _scale_excess, task, choice, valid)
    decided = choice, replace(solution, status=status), valid
    return task._replace(problem=task.problem.scaled(jnp.exp(t))), decided


def with_solution(task: Task) -> tuple[Task, Solution]:
    """The task, with any threshold that is to be learned, and its solution without derivatives."""
    if not task.problem.likelihood._lacks_scale:
        return task, decide(task).solution
    task, (_, solution, _) = _with_scale(task)
    return task, solution


def evaluate(task: Task) -> Array:
    """The criterion of the task's `rule` at its parameter."""
    task = _with_scale(task)[0] if task.problem.likelihood._lacks_scale else task
    method, problem, param, rule, _ = task
    assert rule is not None and not isinstance(param, Rule)
    valid = lax.stop_gradient(task).valid
    path = method._path(task.prepared(), problem.where(valid), task.problem.model.wrt())
    return voided(method._surrogate(path, param, rule, valid), valid & path.health.finite)
