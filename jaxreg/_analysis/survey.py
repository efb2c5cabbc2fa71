"""All that `plot.report` shows.

With a spectrum, that takes one factorization and one compiled program. Without, it takes a solve
by each rule and one sweep over λ, which serves all of them.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._analysis import sweeps
from jaxreg._analysis.common import checked, path_of
from jaxreg._analysis.curves import (
    LCurvePoints,
    RuleCurve,
    grid_of,
    l_curve_of,
    require_rule,
    rule_curve_of,
)
from jaxreg._analysis.noise_model import NoiseModel, learned_noise, noise_model
from jaxreg._analysis.operator import IllPosedness, decay_of, rank_of
from jaxreg._analysis.picard import NoiseLevel, Picard, noise_of, picard_of
from jaxreg._compat.compile import compiled
from jaxreg._core.linalg import divide, eps, norm, voided
from jaxreg._core.solution import RegularizationWarning, Solution
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._problem.path import Path
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import EquationRule
from jaxreg._search.guard import Sizes, blow_ups
from jaxreg._solve.call import Call
from jaxreg._solve.run import Task, decide
from jaxreg._solve.solve import AUTO, solve
from jaxreg._solvers.base import name_of
from jaxreg._spectral.vectors import falling
from jaxreg.methods import Tikhonov
from jaxreg.rules import GCV, Discrepancy, LCurve, PenaltyNorm, QuasiOptimality, Rule, Whiteness

_RIVALS = 48
_CHEAP_POINTS, _COSTLY_POINTS = 31, 11

_OUTLYING = 3
"""In units of Huber's δ, which makes four deviations."""

Mark = tuple[Array, Array, Array]
"""Where a solution lies beside the L-curve: its parameter and its two norms."""


class Diagnosis(NamedTuple):
    """Without a decomposition, `decay` is None, `picard` holds Ritz values and `rank` the steps."""

    picard: Picard
    noise: NoiseLevel
    decay: IllPosedness | None
    rank: Array


class Residuals(NamedTuple):
    """Those of one solution, as the solve weighs them. Each field is shaped like b."""

    values: Array
    signal: Array
    seen: Array
    outliers: Array


class Survey(NamedTuple):
    """One problem, and what each rule makes of it.

    Attributes:
        blow_ups: for each of `solutions`, as the function of that name gives it.
        l_curve: for several penalties, its parameter is a factor on the first rule's λ, and its
            penalty is their sum with those weights.
        marks: one for each solution.
        curves: empty where the rules do not look at the problem that is solved.
        residuals: of the first solution.
        diagnosis: for least squares with one quadratic penalty, without the bounds.
        sweep: the solutions along `l_curve`, if each took a solve.
    """

    b: Array
    solutions: list[Solution]
    blow_ups: Array
    l_curve: LCurvePoints
    marks: list[Mark]
    curves: list[RuleCurve]
    residuals: Residuals
    noise_model: NoiseModel | None
    diagnosis: Diagnosis | None
    sweep: Solution | None = None


def posed(A: OperatorInput, b: ArrayInput, keywords: dict[str, Any], rule: Rule = AUTO) -> Call:
    """The arguments of a report, checked."""
    call = checked("report", A, b, rule, keywords, (), any_form=True)
    if call.axes is not None:
        raise ValueError(
            f"b holds {call.data.b.shape[-1]} problems, but a report shows one. Pass one column."
        )
    return call


def _has_spectrum(call: Call) -> bool:
    return call.form is None and call.data.bounds is None


def usual_rules(call: Call) -> list[Rule]:
    """Fewer where each is a search of its own, which has to be compiled and run."""
    if _has_spectrum(call):
        return [AUTO, GCV(), LCurve(), QuasiOptimality(), Discrepancy()]
    if call.form is not None and len(call.form.penalties) > 1:
        return [AUTO]
    return [AUTO, Whiteness() if call.method._proximal else Discrepancy()]


def survey(A: OperatorInput, b: ArrayInput, rules: list[Rule], keywords: dict[str, Any]) -> Survey:
    """The diagnosis of one problem, and each rule's curve and solution, on the host."""
    for rule in rules:
        require_rule(rule, "each of rules")
    call = posed(A, b, keywords)
    bound, model = [posed(A, b, keywords, rule).data.param for rule in rules], call.model
    if not _has_spectrum(call):
        with warnings.catch_warnings():  # the report gives the statuses
            warnings.simplefilter("ignore", RegularizationWarning)
            solutions = [solve(A, b, rule, **keywords) for rule in rules]
        return jax.device_get(_by_sweep(call, bound, solutions))
    found = _by_spectrum(call, bound)
    if found.noise_model is None and model.sigma is None and model.affordable:
        found = found._replace(noise_model=noise_model(A, b, **keywords))
    return jax.device_get(found)


def _task(call: Call) -> Task:
    if call.model.affordable and call.shares_model and not call.method._proximal:
        call = replace(call, model=call.model.factorized("report"))
    return call.task(call.data)


def _decomposed(task: Task) -> Diagnosis:
    path = path_of(task._replace(method=Tikhonov()))
    noise, modes = noise_of(path), path.basis.modes
    picard = picard_of(path, noise)
    return Diagnosis(picard, noise, decay_of(modes, picard.gamma), rank_of(modes))


def _projected(path: Any) -> Diagnosis:
    """A Ritz vector gathers the noise of many modes, so there is no plateau and no verdict."""
    path = getattr(path, "projected", path)
    noise, steps, (order, gamma) = noise_of(path), path.lift.steps, falling(path.basis.modes)
    zero, no = jnp.zeros_like(noise.std), jnp.bool_(False)
    picard = Picard(gamma, jnp.abs(path.beta)[order], no, zero, 0 * steps, zero, no)
    return Diagnosis(picard, noise, None, steps)


def _sizes(problem: Problem, x: Array) -> Sizes:
    fit, unit = sweeps.expected(problem, x), norm(problem.b)
    return Sizes(norm(x), divide(norm(fit), unit), divide(norm(problem.b - fit), unit))


def _judged(problem: Problem, solutions: list[Solution], rivals: Sizes) -> Array:
    xs = jnp.stack([solution.x for solution in solutions])
    return blow_ups(lax.map(lambda x: _sizes(problem, x), xs), rivals, problem.bounds is not None)


def _rivals(path: Path, problem: Problem) -> Sizes:
    """Solutions from all along a path that has a spectrum."""
    path = path.searched()
    p = grid_of(path, LCurve(), None)[1]
    spaced = np.geomspace if path.discrete else np.linspace
    picked = p[np.unique(spaced(1, len(p), _RIVALS).round().astype(int)) - 1]
    sizes = lax.map(lambda p: _sizes(problem, problem.restore(path.step(p))), picked)
    return sizes._replace(norms=voided(sizes.norms, path.covers(picked)))


def _noise(call: Call, problem: Problem, x: Array) -> tuple[Residuals, NoiseModel | None]:
    """The residuals of x, and the noise if the solve has learned it."""
    model, values = problem.model, problem.b - sweeps.expected(problem, x)
    seen, outliers = jnp.ones(values.shape, bool), jnp.zeros(values.shape, bool)
    if problem.likelihood._calibrated:
        values = problem.misfit(problem.step_to(x))
    elif problem.likelihood._robust:  # its scores are the residuals, clipped at the threshold
        outliers = jnp.abs(values) > _OUTLYING * jnp.abs(problem.misfit(problem.step_to(x)))
    offset = call.data.offset
    signal, learned = model.forward.apply(x) + (0 if offset is None else offset.values), None
    if model.learned is not None:
        learned, seen = learned_noise(problem, x)
        learned = replace(learned, residuals=jnp.where(seen, call.data.b - signal, 0))
    elif model.seen is not None:
        seen &= model.seen
    return Residuals(values, signal, seen, outliers), learned


def _runs_once(call: Call, rules: list[Rule]) -> bool:
    """Up to this size, optimizing a program that runs once takes longer than it saves."""
    return max(call.model.forward.shape) <= 20_000 and call.model.affordable


@compiled(is_small=_runs_once)
def _by_spectrum(call: Call, rules: list[Rule]) -> Survey:
    task = _task(call)
    # What is prepared for Auto is all that any rule needs.
    problem, prepared = task.problem, task.prepared()
    outcomes = [decide(task._replace(param=rule), prepared) for rule in rules]
    path, solutions = outcomes[0].path, [outcome.solution for outcome in outcomes]
    return Survey(
        call.data.b,
        solutions,
        _judged(problem, solutions, _rivals(path, problem)),
        l_curve_of(path, outcomes[0].choice, None),
        [(s.param, s.residual_norm, s.penalty_norm) for s in solutions],
        [rule_curve_of(path, r, o.choice, None) for r, o in zip(rules, outcomes, strict=True)],
        *_noise(call, problem, solutions[0].x),
        _decomposed(task) if problem.model.affordable else _projected(path),
    )


def _factors(lams: Array, typical: Array, points: int) -> tuple[Array, Array]:
    """The first rule's λ, and factors on it that reach past each row of `lams`.

    They reach `typical` too, where a solution is sound even if those of all rules have blown up.
    """
    lams = jnp.clip(jnp.nan_to_num(lams), typical[None] * eps(lams.dtype), typical[None] * 1e3)
    logs = jnp.mean(jnp.log(jnp.vstack([lams, typical[None]]) / lams[:1]), axis=1)
    low, high = jnp.min(logs) - float(np.log(4)), jnp.max(logs.at[:-1].add(float(np.log(8))))
    return lams[0], jnp.exp(low + (high - low) * np.linspace(0, 1, points, dtype=low.dtype))


def _swept_curve(rule: Rule, params: Array, values: Array, mark: Mark, status: Array) -> RuleCurve:
    """`values` are the rule's criterion, or the norm that it reads."""
    param, residual, penalty = mark
    if isinstance(rule, EquationRule):
        met = penalty if isinstance(rule, PenaltyNorm) else residual
        return RuleCurve(params, values, param, met, met, status, name_of(rule))
    value = jnp.interp(jnp.log(param), jnp.log(params), values)
    return RuleCurve(params, values, param, value, None, status, name_of(rule))


@compiled(is_small=lambda call, *_: call.is_small)
def _by_sweep(call: Call, rules: list[Rule], solutions: list[Solution]) -> Survey:
    solutions = [replace(s, x=s.x.reshape(call.model.forward.in_shape)) for s in solutions]
    task = sweeps.with_threshold(_task(call), solutions[0])
    problem, path, method = task.problem, task.prepared(), task.method
    lams = jnp.stack([jnp.ravel(jnp.asarray(s.param)) for s in solutions])
    if method._proximal:
        points = _CHEAP_POINTS if path.solver.step is None else _COSTLY_POINTS
        lam, factors = _factors(lams, path.units.lam, points)
        minimizing = [rule for rule in rules if not isinstance(rule, EquationRule)]
        sweep, criteria = sweeps.along(task, factors[:, None] * lam[None], minimizing)
    else:
        lam, factors = _factors(lams, path.scales.scale[None], _CHEAP_POINTS)
        sweep, criteria, rules = sweeps.along_directly(task, path, factors * lam[0]), [], []

    several = len(lam) > 1

    def penalty(roots: Array) -> Array:
        roots = jnp.ravel(roots)
        return norm(lam * roots) if several else roots[0]

    # Another rule's λ are in other proportions, and so have no place on the axis.
    places = jnp.full(len(lams), jnp.nan, lam.dtype).at[0].set(1) if several else lams[:, 0]
    # Each solve may have learned a δ of its own, but the curve holds the first.
    roots = [problem.norms(problem.step_to(solution.x)) for solution in solutions]
    each = zip(places, roots, solutions, strict=True)
    marks = [(place, r[0], penalty(jnp.asarray(s.penalty_norm))) for place, r, s in each]
    params = factors if several else factors * lam[0]
    norms = sweep.residual_norm, jax.vmap(penalty)(sweep.penalty_norm)
    curves = []
    for rule, mark, solution in zip(rules, marks, solutions, strict=False):
        is_equation = isinstance(rule, EquationRule)
        values = norms[isinstance(rule, PenaltyNorm)] if is_equation else criteria.pop(0)
        curves.append(_swept_curve(rule, params, values, mark, solution.status))
    return Survey(
        call.data.b,
        solutions,
        _judged(problem, solutions, lax.map(lambda x: _sizes(problem, x), sweep.x)),
        LCurvePoints(params, *norms, *marks[0], solutions[0].status),
        marks,
        curves,
        *_noise(call, problem, solutions[0].x),
        None if method._proximal else _decomposed(task),
        sweep,
    )
