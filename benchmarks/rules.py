"""How far each rule lands from the best parameter: its error over the oracle's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxreg
from benchmarks import rule_problems
from benchmarks.harness import Table, best_times, first_call
from benchmarks.noises import NOISES
from jaxreg import methods, problems, rules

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
    "`Whiteness()`": lambda noise_norm: rules.Whiteness(),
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


def cell(ratios):
    top = np.quantile(ratios, 0.95)
    return f"{np.median(ratios):.3g} / {top:.3g} / {100 * np.mean(ratios > 10):.2f}%"


def table(name, columns):
    rows = [[rule, *(cell(r[i]) for r in columns.values())] for i, rule in enumerate(RULES)]
    return Table(name, ["Rule", *columns], rows)


def least_errors(A, L, x, B):
    """Tikhonov's error at the best λ for each row of B: a coarse search, then two finer ones."""
    back, missed = np.eye(len(x)), x
    if L is not None:  # by the standard form, in which the null space of L is solved for apart
        W = scipy.linalg.null_space(L)
        free = W @ np.linalg.pinv(A @ W)
        back, missed = (back - free @ A) @ np.linalg.pinv(L), x - B @ free.T
    U, gamma, Vh = np.linalg.svd(A @ back, full_matrices=False)
    kept = gamma > 1e-14 * gamma[0]  # or rounding error could stand in for the null space of A
    U, gamma, X = U[:, kept], gamma[kept], back @ Vh[kept].T

    beta, t = B @ U, np.full((len(B), 1), np.log(gamma[0]) - 13)
    for steps in np.linspace(-18, 18, 49), np.linspace(-0.6, 0.6, 9), np.linspace(-0.1, 0.1, 7):
        t = t + steps
        coefficients = beta * gamma / (gamma**2 + np.exp(2 * t.T)[..., None])
        errors = np.linalg.norm(coefficients @ X.T - missed, axis=-1).T
        t = np.take_along_axis(t, errors.argmin(1, keepdims=True), 1)
    return errors.min(1)


@functools.partial(jax.jit, static_argnames="sigma")
def solve_rows(A, L, B, sigma):
    return jax.vmap(lambda b: jaxreg.solve(A, b, L=L, sigma=sigma))(B)


def under_each_noise(cases, draws, sigma=None):
    """`Auto`'s ratios and statuses, a row for each kind. The best λ is that without `sigma`."""
    rng, ratios, statuses = np.random.default_rng(2024), [], []
    for A, L, x, levels in ((c.A, c.L, c.x, c.noise_levels) for c in cases):
        B = np.vstack([noisy(rng, A @ x, s, draws) for noisy in NOISES.values() for s in levels])
        found = jax.device_get(solve_rows(A, L, B, sigma))
        ratio = np.linalg.norm(found.x - x, axis=1) / least_errors(A, L, x, B)
        ratios.append(ratio.reshape(len(NOISES), -1))
        statuses.append(found.status.reshape(len(NOISES), -1))
    return np.hstack(ratios), np.hstack(statuses)


def noise_table(name, columns):
    def full_cell(ratios, statuses):
        ok = statuses == jaxreg.Status.OK
        return f"{cell(ratios)} ({np.mean((ratios > 10) & ok):.2%}), {np.mean(~ok):.1%}"

    rows = [
        [kind, *(full_cell(r[i], s[i]) for r, s in columns.values())]
        for i, kind in enumerate(NOISES)
    ]
    return Table(name, ["Noise", *columns], rows)


def cost_table(draws=100):
    """What each way to choose costs, from the matrix to the solutions."""
    p = problems.shaw(200)
    B = NOISES["AR 0.9"](np.random.default_rng(0), np.asarray(p.b), 0.01, draws).T
    ways = {"λ given": {"param": 0.1}, "the default": {}, '`sigma="auto"`': {"sigma": "auto"}}
    rows = []
    for name, keywords in ways.items():
        solve = jax.jit(functools.partial(jaxreg.solve, **keywords))
        calls = {"one": functools.partial(solve, p.A, B[:, 0])}
        calls["all"] = functools.partial(solve, p.A, B)
        first = first_call(calls["one"], processor=True)
        times = best_times(calls, 5 if "sigma" in keywords else 15, processor=True)
        rows.append([name, f"{first:.1f} s", *(f"{1e3 * t:,.0f} ms" for t in times.values())])
    return Table("rules-cost", ["", "First call, under `jit`", "One b", f"{draws} columns"], rows)


def sets():
    return {
        "Classic": list(rule_problems.classic()),
        "Broad, tuning half": list(rule_problems.broad(held_out=False)),
        "Broad, held-out half": list(rule_problems.broad(held_out=True)),
    }


def of_three_layouts(cases):
    """A wide, a square and a tall one. Each layout costs a compilation of all that is measured."""
    return [case for case in cases if case.name.endswith(("24x60/L0", "100x100/L0", "120x40/L2"))]


def rule_tables(cases):
    classic, *halves = cases
    white = {classic: measure(cases[classic], 25)}
    white |= {half: measure(of_three_layouts(cases[half]), 2) for half in halves}
    other = {f"Correlation {r}": measure(cases[classic], 25, correlation=r) for r in (0.5, 0.9)}
    other["`TSVD`, white noise"] = measure(cases[classic], 25, methods.TSVD)
    return [table("rules", white), table("rules-classic", other)]


def default_table(cases):
    classic, *halves = cases
    results = {classic: under_each_noise(cases[classic] * 4, 25)}
    results |= {half: under_each_noise(cases[half], 2) for half in halves}
    return noise_table("rules-noise", results)


def learned_table(cases):
    """Learning costs far more, so it gets fewer draws, and a fifth of the problems."""
    classic, *halves = cases
    results = {classic: under_each_noise(cases[classic] * 3, 1, "auto")}
    results |= {h: under_each_noise(of_three_layouts(cases[h])[::5], 1, "auto") for h in halves}
    return noise_table("rules-noise-learned", results)


def run():
    cases = sets()
    yield from rule_tables(cases)
    yield default_table(cases)
    yield learned_table(cases)
    yield cost_table()
