"""How far each rule lands from the best parameter: its error over the oracle's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks import rule_problems
from benchmarks.harness import Table
from jaxreg import methods, rules

RULES = {
    "`Auto()`": lambda noise_norm: rules.Auto(),
    "`Discrepancy(‖e‖)`": rules.Discrepancy,
    "`Discrepancy()`": lambda noise_norm: rules.Discrepancy(),
    "`GCV(gamma=0.1)`": lambda noise_norm: rules.GCV(0.1),
    "`GCV()`": lambda noise_norm: rules.GCV(),
    "`UPRE(‖e‖)`": rules.UPRE,
    "`LCurve()`": lambda noise_norm: rules.LCurve(),
    "`QuasiOptimality()`": lambda noise_norm: rules.QuasiOptimality(),
    "`Kitagawa()`": lambda noise_norm: rules.Kitagawa(),
    "`MarginalLikelihood()`": lambda noise_norm: rules.MarginalLikelihood(),
    "`NCP()`": lambda noise_norm: rules.NCP(),
}


@functools.partial(jax.jit, static_argnames="method")
def ratios(A, L, x, B, noise_norms, method):
    """One row for each rule, and one column for each draw."""
    decomposition = jaxreg.decompose(A, L)

    def errors(rule_for):
        def one(b, noise_norm):
            solution = jaxreg.solve(decomposition, b, rule_for(noise_norm), method=method())
            return jnp.linalg.norm(solution.x - x)

        return jax.vmap(one)(B, noise_norms)

    return jnp.stack([errors(rule) for rule in RULES.values()]) / errors(lambda _: rules.Oracle(x))


def measure(cases, draws, method=methods.Tikhonov, correlation=0.0):
    """Every draw counts, whatever its status. The noise is AR(1) with this correlation."""
    rng, results = np.random.default_rng(2024), []
    for case in cases:
        b = case.A @ case.x
        noise_norms = np.repeat(case.noise_levels, draws) * np.linalg.norm(b)
        noise = rng.standard_normal((len(noise_norms), len(b)))
        for i in range(1, len(b)):
            noise[:, i] = correlation * noise[:, i - 1] + (1 - correlation**2) ** 0.5 * noise[:, i]
        noise *= (noise_norms / np.linalg.norm(noise, axis=1))[:, None]
        results.append(ratios(case.A, case.L, case.x, b + noise, noise_norms, method))
    return np.concatenate(results, axis=1)


def table(name, columns):
    def cell(row):
        top = np.quantile(row, 0.95)
        return f"{np.median(row):.3g} / {top:.3g} / {100 * np.mean(row > 10):.2f}%"

    rows = [[rule, *(cell(r[i]) for r in columns.values())] for i, rule in enumerate(RULES)]
    return Table(name, ["Rule", *columns], rows)


def run():
    classic, broad = list(rule_problems.classic()), rule_problems.broad
    white = {
        "Classic": measure(classic, 300),
        "Broad, tuning half": measure(broad(held_out=False), 10),
        "Broad, held-out half": measure(broad(held_out=True), 10),
    }
    other = {
        "Correlation 0.5": measure(classic, 300, correlation=0.5),
        "Correlation 0.9": measure(classic, 300, correlation=0.9),
    }
    truncated = {
        "Classic": measure(classic, 300, methods.TSVD),
        "Broad, held-out half": measure(broad(held_out=True), 10, methods.TSVD),
    }
    return [table("rules", white), table("rules-correlated", other), table("rules-tsvd", truncated)]
