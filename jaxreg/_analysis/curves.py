"""Curves over the parameter: the L-curve, a rule's criterion, and the two parts of the error."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._analysis import sweeps
from jaxreg._analysis.common import (
    OF_SOLUTION,
    checked,
    describe,
    diagnose,
    factorized,
    path_of,
)
from jaxreg._core.checks import is_real_number
from jaxreg._core.linalg import real_dtype, voided
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._problem.path import Choice, Path, SummedPath
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import EquationRule
from jaxreg._solve.call import Call
from jaxreg._solve.run import Task, decide
from jaxreg._solve.solve import AUTO
from jaxreg._solvers.base import Offers, name_of
from jaxreg.rules import LCurve, Oracle, Rule

_POINTS = 200
_MOST_COUNTS = 1024


@pytree
class LCurvePoints:
    """The L-curve and its corner.

    Attributes:
        params: λ or the count, `(points,)`.
        residual_norms: ‖A x − b‖ at each. NaN for counts beyond the last that means anything.
        penalty_norms: ‖L (x − x0)‖ at each, likewise.
        param: the corner, as `rules.LCurve` chooses it.
        residual_norm: at the corner.
        penalty_norm: at the corner.
        status: a `Status`. Unless it is OK, the curve has no corner and `param` is one of its ends.
    """

    params: Array
    residual_norms: Array
    penalty_norms: Array
    param: Array
    residual_norm: Array
    penalty_norm: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, "param", "residual_norm", "penalty_norm", "status")


@pytree
class RuleCurve:
    """The function that a rule looks at, and its choice.

    Attributes:
        params: λ or the count, `(points,)`.
        values: the rule's `surrogate` at each, ‖A x − b‖ for `Discrepancy`, or the estimated
            squared error for `Auto` on a spectrum. NaN for counts beyond the last that means
            anything.
        param: the rule's choice.
        value: the function there.
        target: the residual norm that `Discrepancy` aims at. None for other rules.
        status: the `Status` of the choice.
        rule: the name of the rule.
    """

    params: Array
    values: Array
    param: Array
    value: Array
    target: Array | None
    status: Array
    rule: str = static()

    def __repr__(self) -> str:
        return describe(self, "param", "value", "status", rule=self.rule)


@pytree
class ErrorSplit:
    """The error and its two parts, each `(points,)` and absolute.

    Attributes:
        params: λ or the count.
        regularization: ‖x(A x_true) − x_true‖, the error that exact data would leave.
        noise: ‖x(b) − x(A x_true)‖, what the noise adds to the solution.
        total: ‖x(b) − x_true‖, the norm of the sum of the two vectors.
        param: the one of `params` with the least total error.
    """

    params: Array
    regularization: Array
    noise: Array
    total: Array
    param: Array

    def __repr__(self) -> str:
        return describe(self, "param", "total")


def _checked(
    name: str, A: OperatorInput, b: ArrayInput, rule: Rule, keywords: dict[str, Any]
) -> Call:
    call = checked(name, A, b, rule, keywords, OF_SOLUTION, any_form=True)
    if call.form is not None and len(call.form.penalties) > 1:
        raise ValueError(
            f"penalty lists {len(call.form.penalties)}, but {name} runs over one λ. Pass one "
            "penalty, or map jaxreg.solve over a grid of your own."
        )
    return call


def _params(params: ArrayInput, call: Call) -> Any:
    """The user's own points, checked."""
    if params is None:
        return None
    array = jnp.asarray(params) if is_traced(params) else np.asarray(params)
    discrete = call.method._discrete
    wanted = "integer counts" if discrete else "real values of λ"
    if (
        array.ndim != 1
        or not array.size
        or not (array.dtype.kind in "iu" if discrete else is_real_number(array.dtype))
    ):
        raise ValueError(
            f"params must be a vector of {wanted}, but is {array.dtype} of shape {array.shape}."
        )
    if not is_traced(array) and not np.all(np.isfinite(array) & (array >= 0)):
        raise ValueError(f"params must be finite and zero or more, but are {array}.")
    return array.astype(np.int32 if discrete else real_dtype(call.model.dtype))


def _on_path(path: Path, params: Array) -> Array:
    return jax.vmap(lambda param: path.fixed(param).param)(params)


def grid_of(path: Path, rule: Rule, params: Array | None) -> tuple[Array, Array]:
    """Points in the user's units and in the path's: as given, or over the rule's range."""
    if params is not None:
        return params, _on_path(path, params)
    if path.discrete:
        counts: np.ndarray = np.arange(path.most + 1)
        if path.most > _MOST_COUNTS:
            counts = np.unique(np.geomspace(1, path.most + 1, _POINTS).round()) - 1
        p = jnp.asarray(counts, jnp.int32)
        return p, jnp.minimum(p, path.last)
    low, high = rule._range(path.scales)
    p = low * (high / low) ** np.linspace(0, 1, _POINTS, dtype=low.dtype)
    return path.in_user_units(p), p


def _within(path: Path, params: Array, values: Array) -> Array:
    return voided(values, path.covers(params if path.discrete else params / path.scales.scale))


def l_curve_of(path: SummedPath, corner: Choice, params: Array | None) -> LCurvePoints:
    params, p = grid_of(path, LCurve(), params)
    residuals, penalties = path.norms_along(jnp.append(p, corner.param))
    curve = _within(path, params, residuals[:-1]), _within(path, params, penalties[:-1])
    param = path.in_user_units(corner.param)
    return LCurvePoints(params, *curve, param, residuals[-1], penalties[-1], corner.status)


def _l_curve(task: Task, params: Array | None) -> LCurvePoints:
    if task.method._proximal:
        task, corner, params = sweeps.centred(task, params)
        ends = corner.param, corner.residual_norm, corner.penalty_norm, corner.status
        points = sweeps.along(task, params)[0]
        return LCurvePoints(params, points.residual_norm, points.penalty_norm, *ends)
    outcome = decide(task)
    return l_curve_of(outcome.path, outcome.choice, params)


def l_curve(
    A: OperatorInput, b: ArrayInput, *, params: Any = None, **solve_keywords: Any
) -> LCurvePoints:
    """The curve (‖A x − b‖, ‖L (x − x0)‖) over the parameter of any method, and its corner.

    Args:
        A: as in `solve`.
        b: as in `solve`. For columns, each field gains a last axis.
        params: the values of λ, or the counts. The default covers the range that is searched.
        solve_keywords: those of `solve`. With a `penalty` or a `likelihood`, each point is a solve,
            and the default is 21 around the chosen λ. Only then may there be `bounds`.

    Example:
        >>> from jaxreg import analysis
        >>> curve = analysis.l_curve([[1]], [1], params=[1, 2])
        >>> print(f"{curve.residual_norms[1]:.2f} {curve.penalty_norms[1]:.2f}")
        0.80 0.20
    """
    call = _checked("l_curve", A, b, LCurve(), solve_keywords)
    return diagnose("l_curve", _l_curve, call, _params(params, call))


def rule_curve_of(path: Path, rule: Rule, choice: Choice, params: Array | None) -> RuleCurve:
    path = path.searched()
    params, p = grid_of(path, rule, params)
    values, target = rule._curve(path, jnp.append(p, choice.param))
    name, param = name_of(rule), path.in_user_units(choice.param)
    curve = _within(path, params, values[:-1])
    return RuleCurve(params, curve, param, values[-1], target, choice.status, name)


def _rule_curve(task: Task, params: Array | None) -> RuleCurve:
    rule = task.param
    assert isinstance(rule, Rule)
    if task.method._proximal:
        name = name_of(rule)
        if isinstance(rule, EquationRule):
            raise TypeError(
                f"rule is {name}, which with this penalty or likelihood reads only a norm. "
                "analysis.l_curve gives both norms over λ."
            )
        task, chosen, params = sweeps.centred(task, params)
        (values,) = sweeps.along(task, jnp.append(params, chosen.param), [rule])[1]
        return RuleCurve(params, values[:-1], chosen.param, values[-1], None, chosen.status, name)
    outcome = decide(task)
    return rule_curve_of(outcome.path, rule, outcome.choice, params)


def require_rule(rule: Rule, name: str) -> None:
    if not isinstance(rule, Rule):
        raise TypeError(f"{name} must be a rule such as rules.GCV(), but is {rule!r}.")


def rule_curve(
    A: OperatorInput, b: ArrayInput, rule: Rule = AUTO, *, params: Any = None, **solve_keywords: Any
) -> RuleCurve:
    """The function that `rule` minimizes, and its choice. A flat curve makes a doubtful choice.

    For `Discrepancy` the function is the residual norm, and comes with its target.

    Args:
        A: as in `solve`.
        b: as in `solve`. For columns, each field gains a last axis.
        rule: from `jaxreg.rules`.
        params: the values of λ, or the counts. The default covers the range that is searched.
        solve_keywords: those of `solve`. With a `penalty` or a `likelihood`, each point is a solve,
            and the default is 21 around the chosen λ. Only then may there be `bounds`.

    Example:
        >>> from jaxreg import analysis, rules
        >>> analysis.rule_curve([[1]], [1], rules.Discrepancy(0.8, eta=1.0))
        RuleCurve(rule=Discrepancy, param=2, value=0.8, status=OK)
    """
    require_rule(rule, "rule")
    call = _checked("rule_curve", A, b, rule, solve_keywords)
    return diagnose("rule_curve", _rule_curve, call, _params(params, call))


def _error_split(task: Task, params: Array | None) -> ErrorSplit:
    oracle = task.param
    assert isinstance(oracle, Oracle)
    if task.method._proximal:
        task, _, params = sweeps.centred(task, params)
        parts = sweeps.errors(task, params, oracle.x_true)
        return ErrorSplit(params, *parts, params[jnp.nanargmin(parts[2])])
    if Offers.DIRECT | Offers.FILTER in task.method._offers(task.problem.model):
        task = factorized(task, "error_split")  # once, for both sets of data
    problem = task.problem
    x_true = oracle.x_true.astype(jnp.result_type(oracle.x_true, problem.b))
    problem = replace(problem, b=problem.b.astype(x_true.dtype))
    exact_data = Problem.of(problem.model, problem.model.forward.apply(x_true), problem.x0)
    noisy = path_of(task._replace(problem=problem))
    if task.method._offers(problem.model) == Offers.LINEAR | Offers.MINIMIZER:
        # The iteration builds its path for the rule, and exact data would call for λ = 0.
        task = task._replace(param=noisy.in_user_units(oracle._choose(noisy).param), rule=oracle)
    exact = path_of(task._replace(problem=exact_data))
    params, p = grid_of(noisy, oracle, params)

    def at(points: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        x, ideal = problem.restore(noisy.step(points[0])), problem.restore(exact.step(points[1]))
        return sweeps.error_parts(x, ideal, x_true)

    found = lax.map(at, (p, _on_path(exact, params)))
    regularization, noise, total = (_within(noisy, params, part) for part in found)
    return ErrorSplit(params, regularization, noise, total, params[jnp.nanargmin(total)])


def error_split(
    A: OperatorInput,
    b: ArrayInput,
    x_true: ArrayInput,
    *,
    params: Any = None,
    **solve_keywords: Any,
) -> ErrorSplit:
    """Kitagawa's (1988) split of the error into a part due to regularization and one due to noise.

    With x(b) the solution for the data b at a given parameter,

        x(b) − x_true = [x(A x_true) − x_true] + [x(b) − x(A x_true)].

    As λ grows the first part rises and the second falls, and the best λ is near where they cross.

    Args:
        A: as in `solve`.
        b: the noisy data. For columns, each field gains a last axis.
        x_true: the exact solution.
        params: the values of λ, or the counts. The default covers the range that is searched.
        solve_keywords: those of `solve`. With a `penalty` or a `likelihood`, each point is a solve,
            and the default is 21 around the chosen λ. Only then may there be `bounds`.

    Example:
        >>> from jaxreg import analysis
        >>> split = analysis.error_split([[1]], [1.2], [1], params=[1])
        >>> print(f"{split.regularization[0]:.2f} {split.noise[0]:.2f} {split.total[0]:.2f}")
        0.50 0.10 0.40
    """
    call = _checked("error_split", A, b, Oracle(x_true), solve_keywords)
    return diagnose("error_split", _error_split, call, _params(params, call))
