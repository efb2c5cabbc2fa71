"""A batch of draws on a ready decomposition, against its two matrix products and against peers."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.harness import Table, best_times, first_call
from jaxreg import problems, rules

NOISE = 0.01


def draws(n, count):
    """The problem and its noisy data, one draw to a row."""
    p = problems.phillips(n)
    keys = jax.random.split(jax.random.key(0), count)
    return p, jax.vmap(lambda key: problems.add_noise(key, p.b, NOISE))(keys)


def floor(A, B):
    U, _, Vh = jnp.linalg.svd(A)
    product = jax.jit(lambda B, U, Vh: jnp.matmul(jnp.matmul(B, U), Vh))
    return lambda: product(B, U, Vh)


def batch(decomposition, B, rule):
    """Every field of every solution."""
    solver = jax.jit(jax.vmap(lambda d, b: jaxreg.solve(d, b, rule), (None, 0)))
    return lambda: solver(decomposition, B)


def named_rules(p):
    return {
        "fixed λ": 0.1,
        "GCV": rules.GCV(),
        "discrepancy": rules.Discrepancy(NOISE * jnp.linalg.norm(p.b)),
        "L-curve": rules.LCurve(),
        "quasi-optimality": rules.QuasiOptimality(),
        "Auto": rules.Auto(),
    }


def timed(dtype):
    """Seconds for each rule and for the floor, and for each rule's first call."""
    p, B = draws(200, 10_000)
    A, B = p.A.astype(dtype), B.astype(dtype)
    decomposition = jaxreg.decompose(A)
    calls = {name: batch(decomposition, B, rule) for name, rule in named_rules(p).items()}
    first = {name: first_call(call) for name, call in calls.items()}
    return best_times({"floor": floor(A, B), **calls}, repeats=15), first


def over_the_floor():
    (double, first), (single, _) = timed(jnp.float64), timed(jnp.float32)

    def cells(times, name):
        return f"{1e3 * times[name]:.1f}", f"{times[name] / times['floor']:.1f}"

    rows = [
        [
            name,
            *cells(double, name),
            f"{first[name]:.2f}" if name in first else "",
            *cells(single, name),
        ]
        for name in double
    ]
    header = ["Rule", "Time (ms)", "Over the floor", "First call (s)"]
    return Table("batch", [*header, "float32 (ms)", "Over its floor"], rows)


def against_peers():
    import pytikhonov
    from easygsvd import gsvd
    from sklearn.linear_model import RidgeCV

    p, B = draws(200, 10_000)
    A, data, identity, few = np.asarray(p.A), np.asarray(B), np.eye(200), 100
    factors = gsvd(A, identity)

    def with_pytikhonov():
        for b in data[:few]:
            pytikhonov.gcvmin(pytikhonov.TikhonovFamily(A, identity, b, gsvd=factors))

    ridge = RidgeCV(np.geomspace(1e-8, 1e2, 100), fit_intercept=False, alpha_per_target=True)
    calls = {
        "jaxreg": batch(jaxreg.decompose(p.A), B, rules.GCV()),
        "PyTikhonov": with_pytikhonov,
        "scikit-learn RidgeCV": lambda: ridge.fit(A, data.T).coef_,
    }
    times = best_times(calls, repeats=3)
    each = {name: time / (few if name == "PyTikhonov" else len(B)) for name, time in times.items()}
    rows = [[name, f"{1e6 * t:.1f}", f"{t / each['jaxreg']:.0f}"] for name, t in each.items()]
    return Table("peers", ["GCV by", "Per solve (µs)", "Over jaxreg"], rows)


def growth():
    rows, base = [], None
    for n, count in (200, 10_000), (200, 100_000), (2000, 10_000):
        p, B = draws(n, count)
        calls = {"floor": floor(p.A, B), "GCV": batch(jaxreg.decompose(p.A), B, rules.GCV())}
        times = best_times(calls, repeats=5)
        base = base or times
        growths = [f"{times[name] / base[name]:.1f}" for name in ("GCV", "floor")]
        rows.append([n, f"{count:,}", *growths, f"{times['GCV'] / times['floor']:.1f}"])
    return Table("growth", ["n", "Draws", "GCV grows by", "Floor grows by", "Over the floor"], rows)


def run():
    return [over_the_floor(), against_peers(), growth()]
