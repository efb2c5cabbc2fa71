"""A batch of non-negative solves, against a loop over SciPy's nnls."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

import jaxreg
from benchmarks.harness import Table, best_times
from jaxreg import operators, problems, rules

DRAWS, NOISE = 1000, 0.01
LOOPED = 200
"""SciPy solves this many of the draws, and its time is scaled up."""


def relaxation(n):
    """Exponential decays, and a spectrum with two peaks."""
    times, T2 = np.geomspace(1e-3, 10, 200), np.geomspace(1e-3, 10, n)
    u = np.log10(T2)
    x = np.exp(-((u + 1.8) ** 2) / 0.08) + 0.6 * np.exp(-((u + 0.4) ** 2) / 0.05)
    return np.exp(-times[:, None] / T2), x


def phillips(n):
    p = problems.phillips(n)
    return np.asarray(p.A), np.asarray(p.x)


def nnls_loop(A, L, B, lams):
    """SciPy is told each λ, and gets the smallest matrix that its use of λ allows."""
    if np.ptp(lams) == 0:
        Q, R = np.linalg.qr(np.vstack([A, lams[0] * L]))
        return np.array([nnls(R, c)[0] for c in B @ Q[: len(A)]])
    Q, R = np.linalg.qr(A)
    data = np.pad(B @ Q, ((0, 0), (0, len(L))))
    return np.array(
        [nnls(np.vstack([R, lam * L]), c)[0] for lam, c in zip(lams, data, strict=True)]
    )


def compare(name, A, x, order, choice):
    n, b = len(x), jnp.asarray(A @ x)
    keys = jax.random.split(jax.random.key(0), DRAWS)
    B = jax.vmap(lambda key: problems.add_noise(key, b, NOISE))(keys)
    L = operators.difference(n, order) if order else None
    auto = float(jaxreg.solve(A, B[0], L=L).param)
    param = {
        "fixed λ": auto,
        "fixed λ / 10": auto / 10,
        "Auto": rules.Auto(),
        "discrepancy": rules.Discrepancy(NOISE * jnp.linalg.norm(b)),
    }[choice]
    solver = jax.jit(
        jax.vmap(lambda A, b, p: jaxreg.solve(A, b, p, L=L, bounds=(0, None)), (None, 0, None))
    )
    solution = solver(A, B, param)
    penalty = np.asarray(L.to_dense(), float) if order else np.eye(n)
    args = A, penalty, np.asarray(B[:LOOPED]), np.asarray(solution.param[:LOOPED])
    calls = {"jaxreg": lambda: solver(A, B, param), "nnls": lambda: nnls_loop(*args)}
    times = best_times(calls, repeats=3)
    ours, theirs, reference = times["jaxreg"], times["nnls"] * DRAWS / LOOPED, nnls_loop(*args)
    difference = np.abs(solution.x[:LOOPED] - reference).max() / reference.max()
    return [
        f"{name}, n = {n}" + (f", difference of order {order}" if order else ""),
        choice,
        f"{1e3 * ours:.0f}",
        f"{1e3 * theirs:.0f}",
        f"{theirs / ours:.1f}",
        f"{solution.steps.mean():.1f}",
        f"{difference:.0e}",
    ]


CASES = [
    ("relaxation", *relaxation(60), 0, "fixed λ"),
    ("relaxation", *relaxation(60), 0, "Auto"),
    ("relaxation", *relaxation(60), 2, "Auto"),
    ("relaxation", *relaxation(60), 0, "discrepancy"),
    ("relaxation", *relaxation(60), 0, "fixed λ / 10"),
]


def run():
    cases = CASES + [("phillips", *phillips(200), 0, choice) for choice in ("fixed λ", "Auto")]
    header = ["Problem", "λ by", "jaxreg (ms)", "nnls (ms)", "Speed-up", "Steps", "Difference"]
    return [Table("bounds", header, [compare(*case) for case in cases])]
