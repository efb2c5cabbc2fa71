"""The default rule where A is slightly wrong: its error over the best λ's."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks import mismatch_cases as cases
from benchmarks.harness import Table, best_times
from jaxreg import Status, operators, penalties, problems, rules

SEED = 100
"""The constants were tuned on draws below it."""

DRAWS = {"signal": 6, "image": 6, "volume": 3, "scan": 4}


@functools.cache
def _solver(domain, objective):
    keywords = cases.keywords(domain, objective)
    if (domain, objective) == ("scan", "quadratic"):  # one decomposition serves all draws
        A = jaxreg.decompose(cases.operator(domain, None), keywords["L"], max_dense=10**8)
        return functools.partial(jax.jit(lambda A, _, b, param: jaxreg.solve(A, b, param)), A)
    return jax.jit(
        lambda psf, b, param: jaxreg.solve(cases.operator(domain, psf), b, param, **keywords)
    )


def outcome(case):
    """The error of `Auto` over the least at any λ, and its status."""
    solve = functools.partial(_solver(case.domain, case.objective), case.psf, case.b)
    found = solve(rules.Auto())

    @functools.cache
    def error(k):
        x = solve(np.float32(found.param * 2 ** (k / 2))).x if k else found.x
        return float(jnp.linalg.norm(x - case.x))

    # Downhill from the choice, looking an octave and a half ahead, and then a parabola.
    k = 0
    for _ in range(40):
        if (best := min(range(k - 1, k + 4), key=error)) == k or error(best) > 0.999 * error(k):
            break
        k = best
    down, here, up = np.log([error(k - 1), error(k), error(k + 1)])
    gain = (up - down) ** 2 / (8 * (up + down - 2 * here)) if here < min(down, up) else 0
    return error(0) / np.exp(here - gain), Status(int(found.status))


def outcomes(families):
    for domain in cases.SHAPES:
        # The sweep for the best λ of a scan of counts runs into solves of 10,000 steps.
        for objective in cases.OBJECTIVES[: 2 if domain == "scan" else None]:
            for family in (name for name, domains in families.items() if domain in domains):
                for seed in range(SEED, SEED + DRAWS[domain]):
                    case = cases.draw(domain, family, objective, seed)
                    yield case, *outcome(case)
            jax.clear_caches()


def table(found):
    groups = collections.defaultdict(list)
    for case, ratio, status in found:
        unseen = case.family in cases.UNSEEN
        names = [case.family, f"**all {'unseen' if unseen else 'tuned on'}**"]
        for name in names + [f"unseen: {case.domain}", f"unseen: {case.objective}"] * unseen:
            groups[name].append((ratio, status == Status.OK))
    order = [*cases.TUNING, "**all tuned on**", *cases.UNSEEN, "**all unseen**"]
    order += [f"unseen: {name}" for name in (*cases.SHAPES, *cases.OBJECTIVES)]

    def row(name):
        ratios, ok = map(np.array, zip(*groups[name], strict=True))
        figures = (f"{q:.2f}" for q in np.quantile(ratios, [0.5, 0.95, 1]))
        return [name, len(ratios), *figures, np.sum(ok & (ratios > 3)), f"{np.mean(~ok):.0%}"]

    header = ["Family", "Cases", "Median", "95%", "Worst", "Over 3 and OK", "Not OK"]
    return Table("mismatch", header, list(map(row, order)))


def search_cost():
    """A scan of 128² from 30 views, with data from a grid three times as fine."""
    fine, angles = problems.tomography(384, 1).x, cases.ANGLES
    b = operators.radon(fine.shape, angles, 183, spacing=3) @ fine / 3
    A, rows = operators.radon((128, 128), angles, 183), []
    solve = jax.jit(lambda b, p: jaxreg.solve(A, b, p, penalty=penalties.TV(), bounds=(0, None)))
    for level in 0.001, 0.01:
        noisy = problems.add_noise(jax.random.key(0), b, level)
        found = solve(noisy, rules.Auto())
        params = {"search": rules.Auto(), "one": np.float32(found.param)}
        calls = {name: functools.partial(solve, noisy, param) for name, param in params.items()}
        search, one = best_times(calls, repeats=1, processor=True).values()
        rows.append([f"{level:.1%}", f"{search:.1f}", f"{one:.2f}", f"{search / one:.1f}"])
    return Table("mismatch-cost", ["Noise", "`Auto` (s)", "Its λ, given (s)", "Solves"], rows)


def tuned_widths(rule, draws=40, n=64, width=0.03):
    """Random walks under a Gaussian blur, whose width `tune` finds together with λ."""
    t, L, rng = np.linspace(0, 1, n), operators.difference(n), np.random.default_rng(SEED)

    def blur(width):
        A = jnp.exp(-0.5 * ((t[:, None] - t) / width) ** 2)
        return A / A.sum(1, keepdims=True)

    @jax.jit
    def tuned(b):
        def loss(logs):
            return jnp.log(jaxreg.surrogate(blur(jnp.exp(logs[0])), b, jnp.exp(logs[1]), rule, L=L))

        return jnp.exp(jaxreg.tune(loss, jnp.log(jnp.array([1.5 * width, 0.1]))).params[0])

    clean = np.cumsum(rng.normal(size=(draws, n)), 1) @ np.asarray(blur(width)).T
    B = clean + 0.01 * clean.std(1, keepdims=True) * rng.normal(size=clean.shape)
    return np.array([tuned(b) for b in B]) / width


def widths():
    rows = []
    for rule in rules.Auto(), rules.MarginalLikelihood():
        ratios = tuned_widths(rule)
        figures = f"{np.median(ratios):.2f}", f"{np.median(abs(ratios - 1)):.1%}"
        rows.append([f"`{type(rule).__name__}`", *figures])
    return Table("mismatch-width", ["Surrogate", "Median over the truth", "Median error"], rows)


def run():
    yield widths()
    with jax.enable_x64(False):
        tables = search_cost(), table(outcomes(cases.TUNING | cases.UNSEEN))
    yield from tables
