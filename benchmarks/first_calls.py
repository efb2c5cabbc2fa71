"""The wait for a first call in a fresh process, over that for the least program of its kind."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.harness import Table, first_call

CALLS = {
    "the default": lambda A, b: jaxreg.solve(A, b),
    "with an L": lambda A, b: jaxreg.solve(A, b, L=jaxreg.operators.difference(200, 2)),
    "with bounds": lambda A, b: jaxreg.solve(A, b, bounds=(0, None)),
    "gradient in A": lambda A, b: jax.grad(lambda A: jaxreg.solve(A, b).penalty_norm)(A),
}


@jax.jit
def yardstick(A, b):
    U, s, Vh = jnp.linalg.svd(A, full_matrices=False)
    beta = U.T @ b
    f = s**2 / (s**2 + jnp.geomspace(1e-6, 1, 100)[:, None] ** 2)
    gcv = jnp.sum(((1 - f) * beta) ** 2, axis=1) / (len(b) - f.sum(axis=1)) ** 2
    return Vh.T @ (f[jnp.argmin(gcv)] * beta / s)


def measure(name):
    """Seconds for the yardstick, for the first and the second call, and without the first row."""
    t = np.linspace(0, 1, 200)
    A = np.float32(np.exp(-((t[:, None] - t) ** 2) / 0.005) / 20)
    b = np.float32(A @ np.sin(3 * t) + 0.01 * np.random.default_rng(0).standard_normal(200))
    first_call(lambda: jax.jit(lambda M: 2 * jnp.linalg.svd(M)[1])(A[:5, :5]))
    calls = [(yardstick, 0), (CALLS[name], 0), (CALLS[name], 0), (CALLS[name], 1)]
    return [first_call(lambda fn=fn, k=k: fn(A[k:], b[k:])) for fn, k in calls]


def in_fresh_process(name):
    command = [sys.executable, "-m", "benchmarks.first_calls", name]
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    return np.array(subprocess.check_output(command, env=plain, text=True).split(), float)


def run():
    rows = []
    for name in CALLS:
        least, first, second, shorter = np.min([in_fresh_process(name) for _ in range(3)], axis=0)
        times = f"{first:.2f}", f"{least:.2f}", f"{first / least:.1f}", f"{1e3 * second:.0f}"
        rows.append([name, *times, f"{shorter:.2f}"])
    header = ["Call", "First (s)", "Yardstick (s)", "Over it", "Second (ms)", "A row less (s)"]
    return [Table("first-calls", header, rows)]


if __name__ == "__main__":
    print(*measure(sys.argv[1]))
