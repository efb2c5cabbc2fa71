"""A measured T1–T2 map with x ≥ 0, against flintpy. Without JAXREG_DATA it is simulated."""

import os
import pathlib
from functools import partial

import numpy as np

import jaxreg
from benchmarks.harness import Table, best_times, first_call
from jaxreg import Status, operators, rules

RECOVERY, ECHOES = np.geomspace(1e-3, 3, 16), 1e-4 * np.arange(1, 1025)
NOISE = 0.066
"""The norm of the sandstone's noise."""


def kernels(size, recovery=RECOVERY, echoes=ECHOES):
    """Inversion recovery and transverse decay, on log grids of T1 and T2."""
    T = np.geomspace(1e-4, 10, size)
    return 1 - 1.7 * np.exp(-recovery[:, None] / T), np.exp(-echoes[:, None] / T)


def ridge(size):
    """A map with T1 = 3 T2, which sums to 1."""
    u = np.linspace(-4, 1, size)
    x = np.exp(-((u[:, None] - u - 0.5) ** 2) / 0.08 - (u + 1.7) ** 2 / 0.5)
    return x / x.sum()


def sandstone(folder):
    """Berea sandstone, from aris-mav/NMRInversions.jl."""
    parts = np.loadtxt(pathlib.Path(folder, "nmr/T1IRT2.dat"), delimiter=",")
    signal = parts[:, ::2] + 1j * parts[:, 1::2]
    phase = np.exp(-1j * np.angle(signal[-1, :10].sum()))
    return (signal * phase).real / np.abs(signal).max()


def data():
    if folder := os.environ.get("JAXREG_DATA"):
        return "sandstone", sandstone(folder)
    K1, K2 = kernels(100)
    noise = np.random.default_rng(0).normal(size=(len(K1), len(K2)))
    return "simulated", K1 @ ridge(100) @ K2.T + NOISE * noise / np.linalg.norm(noise)


def solver(b, size, param, dtype=float):
    A = operators.kron(*(K.astype(dtype) for K in kernels(size)))
    return partial(jaxreg.solve, A, b.astype(dtype), param, bounds=(0, None))


def by_default(name, b, size, dtype):
    solve = solver(b, size, rules.Auto(), dtype)
    first, again, solution = first_call(solve), best_times({0: solve}, 3)[0], solve()
    row = [f"{name}, {size} × {size}", np.dtype(dtype).name, f"{solution.param:.3g}"]
    row += [Status(solution.status).name, f"{solution.residual_norm / NOISE:.2f}"]
    return [*row, f"{solution.x.sum():.3f}", solution.steps, f"{first:.0f}", f"{again:.2f}"]


def flint(b, size, lam):
    """With its own defaults for the accuracy. Its kernel assumes a perfect inversion."""
    from flintpy.flintpy import Flint, FlintSignal

    signal = FlintSignal.load_from_data(b, RECOVERY, ECHOES)
    peer = Flint(signal, (size, size), "T1IRT2", lam**2, (1e-4, 10), (1e-4, 10))
    peer.t1kernel, peer.t2kernel = kernels(size)
    peer.solve_flint()
    return peer.ss


def against_flint(name, b, size, lam):
    K1, K2 = kernels(size)
    calls = {"jaxreg": lambda: solver(b, size, lam)().x, "flintpy": partial(flint, b, size, lam)}
    times, maps = best_times(calls, 3), [np.asarray(call()) for call in calls.values()]
    ours, theirs = (np.sum((K1 @ x @ K2.T - b) ** 2) + lam**2 * np.sum(x**2) for x in maps)
    row = [f"{name}, {size} × {size}", lam, *(f"{t:.3f}" for t in times.values())]
    return [*row, f"{times['flintpy'] / times['jaxreg']:.0f}", f"{theirs / ours - 1:.0e}"]


def run():
    name, b = data()
    header = ["Map", "Precision", "λ", "Status", "Residual / noise", "Sum", "Steps"]
    header += ["First call (s)", "Again (s)"]
    cases = [(40, np.float64), (100, np.float64), (100, np.float32)]
    yield Table("relaxation", header, [by_default(name, b, *case) for case in cases])
    header = ["Map", "λ", "jaxreg (s)", "flintpy (s)", "Speed-up", "flintpy's excess objective"]
    yield Table("flint", header, [against_flint(name, b, 40, lam) for lam in (1.0, 0.1, 0.01)])
