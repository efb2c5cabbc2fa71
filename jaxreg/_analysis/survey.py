"""All that `plot.report` shows, from one factorization and in one compiled program."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._analysis.common import OF_SOLUTION, Task, checked, chosen
from jaxreg._analysis.curves import (
    LCurvePoints,
    RuleCurve,
    l_curve_of,
    require_rule,
    rule_curve_of,
)
from jaxreg._analysis.operator import IllPosedness, decay_of, falling, rank_of
from jaxreg._analysis.picard import NoiseLevel, Picard, noise_of, picard_of
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Solution
from jaxreg._engine.call import Call
from jaxreg._engine.routes import default_method
from jaxreg.methods import Tikhonov
from jaxreg.rules import Auto, Rule

_SMALL = 20_000
"""Up to this size, optimizing a program that runs once takes longer than it saves."""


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
    small = max(call.model.forward.shape) <= _SMALL and call.model.affordable
    return (_unoptimized if small else _optimized)(call, bound)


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
        # A Ritz vector gathers the noise of many modes, so there is no plateau and no verdict.
        zero, no = jnp.zeros_like(noise.std), jnp.bool_(False)
        picard = Picard(gamma, jnp.abs(spectral.beta)[order], no, zero, 0 * rank, zero, no)

    choices = [chosen(path, rule) for rule in rules]
    curves = [rule_curve_of(path, *pair, None) for pair in zip(rules, choices, strict=True)]
    together = jax.lax.map(path.solution, jnp.stack([choice.param for choice in choices]))
    solutions = [
        replace(jax.tree.map(lambda leaf, j=j: leaf[j], together), status=choice.status)
        for j, choice in enumerate(choices)
    ]
    l_curve = l_curve_of(path, choices[0], None)
    return Survey(call.data.b, picard, noise, decay, rank, l_curve, curves, solutions)


_optimized = jax.jit(_survey)
_unoptimized = jax.jit(_survey, compiler_options={"xla_backend_optimization_level": 0})
