"""Prints the table in docs/accuracy.md: `python tests/analysis/reliability.py [dtype] [n ...]`."""

import sys

import jax
import numpy as np

from jaxreg import analysis, problems

DRAWS = 100
LEVELS = np.array([0, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2])


def solvable(n):
    names = "shaw", "baart", "phillips", "foxgood", "gravity", "heat", "wing"
    yield from (getattr(problems, name)(n) for name in names)
    yield from (problems.deriv2(n, example) for example in (1, 2, 3))
    yield from (problems.inverse_laplace(n, example) for example in (1, 2, 3, 4))


def trial(problem, dtype, rng):
    """Verdicts at each level and then for pure noise; estimated over true noise at the top two."""
    A, b, n = np.asarray(problem.A), np.asarray(problem.b), len(problem.b)
    noise = rng.normal(size=(n, len(LEVELS) + 1, DRAWS))
    noise /= np.linalg.norm(noise, axis=0)
    norms = np.linalg.norm(b) * LEVELS[:, None]
    B = np.concatenate([b[:, None, None] + norms * noise[:, :-1], noise[:, -1:]], axis=1)
    found = analysis.picard(A.astype(dtype), B.reshape(n, -1).astype(dtype))
    satisfied, std, plateau = (
        np.asarray(v).reshape(-1, DRAWS) for v in (found.satisfied, found.noise, found.plateau)
    )
    return satisfied, (std[4:6] * n**0.5 / norms[4:6])[plateau[4:6]]


def row(n, dtype):
    rng = np.random.default_rng(1000 + n)
    ursell = trial(problems.ursell(n), dtype, rng)[0]
    verdicts, ratios = zip(*(trial(p, dtype, rng) for p in solvable(n)), strict=True)
    verdicts = np.array(verdicts)
    groups = verdicts[:, :5], verdicts[:, 5], ursell[:6], np.append(verdicts[:, 6], ursell[6])
    low, high = np.percentile(np.concatenate(ratios), [5, 95])
    cells = n, *(f"{np.sum(g)} of {g.size}" for g in groups), f"{low:.2f} to {high:.2f}"
    return "| " + " | ".join(map(str, cells)) + " |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for size in sys.argv[2:] or (16, 32, 64, 200):
        print(row(int(size), sys.argv[1] if sys.argv[1:] else "float64"), flush=True)
