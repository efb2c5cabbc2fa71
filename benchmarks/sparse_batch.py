"""Thousands of draws with ℓ1 or total variation, against scikit-learn and skglm."""

import warnings

import jax
import numpy as np

import jaxreg
from benchmarks.harness import Table, best_times
from jaxreg import penalties

ROWS, COLUMNS, DRAWS, FOR_PEERS = 96, 64, 5000, 100


def matrices():
    s, t = np.linspace(0, COLUMNS - 1, ROWS)[:, None], np.arange(COLUMNS)
    gaussian = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))
    return {"random": gaussian, "blur": np.exp(-0.5 * ((s - t) / 1.5) ** 2)}


def by_lars(A, b):
    from sklearn.linear_model import LassoLarsIC

    return LassoLarsIC("bic", fit_intercept=False).fit(A, b).coef_


def by_skglm(A, b):
    """Its warm-started path over 30 values, and the same criterion."""
    from skglm import Lasso

    alphas = abs(A.T @ b).max() / ROWS * np.geomspace(1, 1e-3, 30)
    U = Lasso(fit_intercept=False).path(A, b, alphas)[1]
    bic = ROWS * np.log(np.sum((A @ U - b[:, None]) ** 2, 0)) + np.log(ROWS) * np.sum(U != 0, 0)
    return U[:, np.argmin(bic)]


def in_jumps(lasso):
    """Total variation by a lasso, with the constant projected out."""

    def solve(A, b):
        flat, steps = A.sum(1), np.tri(COLUMNS)[:, 1:]
        fitting = flat / (flat @ flat)
        synthesis = steps - fitting @ A @ steps
        return synthesis @ lasso(A @ synthesis, b - flat * (fitting @ b)) + fitting @ b

    return solve


def row(name, A, penalty, dtype):
    rng, is_tv = np.random.default_rng(1), isinstance(penalty, penalties.TV)
    x = np.zeros(COLUMNS)
    x[[7, 19, 30, 41, 55]] = 1, -0.7, 1.5, 0.8, -1.2
    x = np.cumsum(x) if is_tv else x
    B = A @ x + 0.02 * np.std(A @ x) * rng.normal(size=(DRAWS, ROWS))
    ours = jax.jit(jax.vmap(lambda A, b: jaxreg.solve(A, b, penalty=penalty), (None, 0)))
    peers = [in_jumps(peer) if is_tv else peer for peer in (by_lars, by_skglm)]
    calls = [lambda: ours(A.astype(dtype), B.astype(dtype)).x]
    calls += [lambda peer=peer: np.array([peer(A, b) for b in B[:FOR_PEERS]]) for peer in peers]
    times = np.array([*best_times(dict(enumerate(calls)), repeats=1, processor=True).values()])
    times /= DRAWS, FOR_PEERS, FOR_PEERS
    errors = [np.median(np.linalg.norm(call() - x, axis=1)) / np.linalg.norm(x) for call in calls]
    label = f"{type(penalty).__name__}, {name}, {np.dtype(dtype)}"
    figures = f"{1e3 * times[0]:.2f}", f"{times[0] / times[1]:.2f}", f"{times[2] / times[1]:.2f}"
    return [label, *figures, " / ".join(f"{error:.3f}" for error in errors)]


def run():
    with warnings.catch_warnings(action="ignore"):  # the peers' own
        rows = [
            row(name, A, penalty, np.float32)
            for penalty in (penalties.L1(), penalties.TV())
            for name, A in matrices().items()
        ]
    header = ["Problem", "A draw (ms)", "Over `LassoLarsIC`", "skglm over it"]
    yield Table("sparse-batch", [*header, "Errors: ours / its / skglm's"], rows)
