"""All that `plot.report` shows, from one factorization and in one compiled program."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg._analysis.common import (
    OF_SOLUTION,
    checked,
    path_of,
)
from jaxreg._analysis.curves import (
    LCurvePoints,
    RuleCurve,
    l_curve_of,
    require_rule,
    rule_curve_of,
)
from jaxreg._analysis.noise_model import NoiseModel, noise_model
from jaxreg._analysis.operator import IllPosedness, decay_of, falling, rank_of
from jaxreg._analysis.picard import NoiseLevel, Picard, noise_of, picard_of
from jaxreg._core.compile import compiled
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Solution
from jaxreg._engine.call import Call
from jaxreg._engine.run import decide
from jaxreg.methods import Tikhonov
from jaxreg.rules import Auto, Rule


@pytree
class Survey:
    """Without a decomposition, `decay` is None, `picard` holds Ritz values and `rank` the steps.

    `residuals` are b − A x for the first rule, and `weighted` the same as the solve weighs them.
    """

    b: Array
    picard: Picard
    noise: NoiseLevel
    decay: IllPosedness | None
    rank: Array
    l_curve: LCurvePoints
    curves: list[RuleCurve]
    solutions: list[Solution]
    residuals: Array
    weighted: Array
    noise_model: NoiseModel | None = None


def survey(A: Any, b: Any, rules: tuple[Rule, ...], keywords: dict[str, Any]) -> Survey:
    """The diagnosis of one problem, and each rule's curve and solution."""
    for rule in rules:
        require_rule(rule, "each of rules")
    call = checked("report", A, b, Auto(), keywords, OF_SOLUTION)
    if call.axes is not None:
        raise ValueError(
            f"b holds {call.data.b.shape[-1]} problems, but a report shows one. Pass one column."
        )
    bound = [checked("report", A, b, rule, keywords, OF_SOLUTION).data.param for rule in rules]
    found, model = _survey(call, bound), call.model
    if model.learns_noise or (model.sigma is None and model.affordable):
        return replace(found, noise_model=noise_model(A, b, **keywords))
    return found


def _runs_once(call: Call, rules: list[Rule]) -> bool:
    """Up to this size, optimizing a program that runs once takes longer than it saves."""
    return max(call.model.forward.shape) <= 20_000 and call.model.affordable


@compiled(is_small=_runs_once)
def _survey(call: Call, rules: list[Rule]) -> Survey:
    if call.model.affordable and call.shares_model:
        call = replace(call, model=call.model.factorized("report"))
    task = call.task(call.data)
    system, exact = task.system, task.system.model.affordable
    prepared = task.prepared()  # for Auto, which needs all that any other rule does
    outcomes = [decide(task._replace(param=rule), prepared) for rule in rules]
    path = outcomes[0].path

    if exact:
        spectral: Any = path_of(task._replace(method=Tikhonov()))
        noise = noise_of(spectral)
        picard, modes = picard_of(spectral, noise), spectral.basis.modes
        decay, rank = decay_of(modes, picard.gamma), rank_of(modes)
    else:
        spectral = getattr(path, "projected", path)
        noise, decay, rank = noise_of(spectral), None, spectral.lift.steps
        order, gamma = falling(spectral.basis.modes)
        # A Ritz vector gathers the noise of many modes, so there is no plateau and no verdict.
        zero, no = jnp.zeros_like(noise.std), jnp.bool_(False)
        picard = Picard(gamma, jnp.abs(spectral.beta)[order], no, zero, 0 * rank, zero, no)

    curves = [rule_curve_of(path, r, o.choice, None) for r, o in zip(rules, outcomes, strict=True)]
    l_curve, solutions = l_curve_of(path, outcomes[0].choice, None), [o.solution for o in outcomes]
    b, x = call.data.b, solutions[0].x
    residuals = b - system.model.forward.apply(x)
    weighted = system.misfit(x if system.x0 is None else x - system.x0)
    return Survey(b, picard, noise, decay, rank, l_curve, curves, solutions, residuals, weighted)
