"""All that `plot.report` shows, from one factorization and in one compiled program."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._call import Call
from jaxreg._pytree import pytree
from jaxreg._solution import Solution
from jaxreg.analysis._common import OF_SOLUTION, Task, checked, chosen
from jaxreg.analysis._curves import (
    LCurvePoints,
    RuleCurve,
    l_curve_of,
    require_rule,
    rule_curve_of,
)
from jaxreg.analysis._operator import IllPosedness, decay_of, falling, rank_of
from jaxreg.analysis._picard import NoiseLevel, Picard, noise_of, picard_of
from jaxreg.methods import Tikhonov
from jaxreg.methods._dispatch import default_method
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


@jax.jit
def _survey(call: Call, rules: list[Rule]) -> Survey:
    method, exact = call.method or default_method(call.model, None), call.model.affordable
    model = call.model.factorized("report") if exact else call.model
    system = model.system(call.data.b, call.data.x0)
    # A Krylov method prepares for Auto everything that any other rule needs.
    path: Any = Task(method, system, Auto()).path()

    if exact:
        spectral: Any = Tikhonov()._path(system, model.basis, moving=False)
        noise = noise_of(spectral)
        picard, modes = picard_of(spectral, noise), spectral.basis.modes
        decay, rank = decay_of(modes, picard.gamma), rank_of(modes)
    else:
        spectral = getattr(path, "projected", path)
        noise, decay, rank = noise_of(spectral), None, spectral.lift.steps
        order, gamma = falling(spectral.basis.modes)
        blank = jnp.zeros_like(noise.std)  # a Ritz vector gathers the noise of many modes
        picard = Picard(gamma, jnp.abs(spectral.beta)[order], blank > 0, blank, 0 * rank, blank)

    choices = [chosen(path, rule) for rule in rules]
    curves = [rule_curve_of(path, *pair, None) for pair in zip(rules, choices, strict=True)]
    together = jax.lax.map(path.solution, jnp.stack([choice.param for choice in choices]))
    solutions = [
        replace(jax.tree.map(lambda leaf, j=j: leaf[j], together), status=choice.status)
        for j, choice in enumerate(choices)
    ]
    l_curve = l_curve_of(path, choices[0], None)
    return Survey(call.data.b, picard, noise, decay, rank, l_curve, curves, solutions)
