"""A large smooth kernel at rank 100, against its full SVD. JAXREG_SHRINK=4 divides both sizes."""

import os
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.harness import Table, best_times

DRAWS = 1000


def problem(m, n):
    """Gravity surveying at a depth of 0.05, and draws with 1% noise in the columns."""
    s, t = np.linspace(0, 1, m), np.linspace(0, 1, n)
    A = 0.05 / n * (0.05**2 + (s[:, None] - t) ** 2) ** -1.5
    b = A @ (np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t))
    noise = 0.01 * np.linalg.norm(b) / m**0.5 * np.random.default_rng(0).standard_normal((m, DRAWS))
    return jnp.asarray(A), jnp.asarray(b[:, None] + noise)


def measure(A, B, rank):
    """Seconds for the first call of `decompose` and for the draws, and their solutions."""
    start = time.perf_counter()
    decomposition = jax.block_until_ready(jaxreg.decompose(A, rank=rank, max_dense=A.size))
    seconds, solver = time.perf_counter() - start, jax.jit(jaxreg.solve)
    solving = best_times({"draws": lambda: solver(decomposition, B)}, repeats=2)["draws"]
    return seconds, solving, solver(decomposition, B)


def run():
    shrink = int(os.getenv("JAXREG_SHRINK", "1"))
    A, B = problem(20_000 // shrink, 5_000 // shrink)
    cases = {"in full": None, "rank 100": 100, "rank 100, once compiled": 100}
    found = {name: measure(A, B, rank) for name, rank in cases.items()}
    (whole, _, full), rows = found["in full"], []
    for name, (seconds, solving, solution) in found.items():
        apart = np.linalg.norm(solution.x - full.x, axis=0) / np.linalg.norm(full.x, axis=0)
        figures = f"{seconds:.1f}", f"{whole / seconds:.1f}", f"{solving:.2f}", f"{apart.max():.0e}"
        rows.append([name, *figures, np.sum(solution.status == jaxreg.Status.OK)])
    header = [f"{A.shape[0]:,} × {A.shape[1]:,}", "`decompose` (s)", "Times as fast"]
    header += [f"{DRAWS:,} draws by `Auto` (s)", "Largest change of x", "Draws that are `OK`"]
    return [Table("low-rank", header, rows)]
