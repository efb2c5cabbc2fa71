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
    """Without a decomposition, `decay` is None, `picard` holds Ritz values and `rank` the steps."""

    b: Array
    picard: Picard
    noise: NoiseLevel
    decay: IllPosedness | None
    rank: Array
    l_curve: LCurvePoints
    curves: list[RuleCurve]
    solutions: list[Solution]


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
    return _survey(call, bound)


def _runs_once(call: Call, rules: list[Rule]) -> bool:
    """Up to this size, optimizing a program that runs once takes longer than it saves."""
    return max(call.model.forward.shape) <= 20_000 and call.model.affordable


@compiled(is_small=_runs_once)
def _survey(call: Call, rules: list[Rule]) -> Survey:
    exact = call.model.affordable
    if exact and call.shares_model:
        call = replace(call, model=call.model.factorized("report"))
    task = call.task(call.data)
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
    return Survey(call.data.b, picard, noise, decay, rank, l_curve, curves, solutions)
