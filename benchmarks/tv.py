"""Total variation: its cost against the FFT and against other libraries, and its choice of λ.

SCICO pins its own JAX. Set SCICO_PYTHON to an interpreter that has it, or it is left out.
"""

import itertools
import os
import pathlib
import subprocess
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import jaxreg
from benchmarks.harness import Table, best_times, first_call, temporary_bytes
from benchmarks.iterative import gaussian
from jaxreg import likelihoods, operators, penalties

LAM = 6e-4**0.5
GAP = 1e-4
TV = penalties.TV(boundary="periodic")


def blurred(x, psf, level, seed=0):
    A = operators.convolution(np.float32(psf), x.shape, "periodic")
    b = A @ np.float32(x)
    return A, jaxreg.problems.add_noise(jax.random.key(seed), b, level)


def transfer(psf, shape):
    wide = np.pad(psf, [(0, n - k) for n, k in zip(shape, psf.shape, strict=True)])
    return scipy.fft.rfftn(np.roll(wide, [-(k // 2) for k in psf.shape], range(psf.ndim)))


def objective(x, psf, b):
    x = np.float64(x)
    misfit = scipy.fft.irfftn(transfer(psf, x.shape) * scipy.fft.rfftn(x), x.shape) - np.float64(b)
    slopes = np.sqrt(sum((np.roll(x, -1, axis) - x) ** 2 for axis in range(x.ndim)))
    return np.sum(misfit**2) + LAM**2 * np.sum(slopes)


def floor(psf, b):
    """100 products by the FFT."""
    H = jnp.complex64(transfer(psf, b.shape))

    @jax.jit
    def products(x, H):
        return jax.lax.fori_loop(
            0, 100, lambda _, x: jnp.fft.irfftn(H * jnp.fft.rfftn(x), x.shape), x
        )

    return lambda: products(b, H)


@jax.jit
def solve(A, b, param, tolerance=1e-3):
    return jaxreg.solve(A, b, param, penalty=TV, tolerance=tolerance)


@jax.jit
def gradient(A, b, param, x):
    def loss(A, b):
        return jnp.sum((jaxreg.solve(A, b, param, penalty=TV).x - x) ** 2)

    return jax.value_and_grad(loss, (0, 1))(A, b)


def pyproximal_seconds(psf, b, good):
    """Its primal-dual method with an exact step for the misfit, at the best of three step sizes."""
    import pylops
    import pyproximal

    H, b, shape = np.complex64(transfer(psf, b.shape)), np.asarray(b), b.shape
    pull = H.conj() * scipy.fft.rfft2(b)

    class Misfit(pyproximal.ProxOperator):
        def prox(self, x, tau):
            waves = (scipy.fft.rfft2(x.reshape(shape)) + tau * pull) / (1 + tau * abs(H) ** 2)
            return scipy.fft.irfft2(waves, shape).ravel()

        def __call__(self, x):
            return 0.0

    def slopes(x):
        return np.stack([np.roll(x.reshape(shape), -1, a) - x.reshape(shape) for a in (0, 1)])

    def back(y):
        return sum(np.roll(v, 1, a) - v for a, v in enumerate(y.reshape(2, *shape)))

    D = pylops.FunctionOperator(
        lambda x: slopes(x).ravel(), lambda y: back(y).ravel(), 2 * b.size, b.size, dtype="float32"
    )

    def run(tau, steps, callback=None):
        norm = pyproximal.L21(2, sigma=LAM**2 / 2)
        pyproximal.optimization.primaldual.PrimalDual(
            Misfit(), norm, D, b.ravel(), tau, 1 / (8 * tau), niter=steps, callback=callback
        )

    def steps_for(tau):
        met = []
        run(tau, 500, lambda x: met.append(len(met) % 10 == 9 and good(x.reshape(shape))))
        return met.index(True) + 1 if True in met else np.inf

    steps, tau = min((steps_for(tau), tau) for tau in (3.0, 10.0, 30.0))
    start = time.perf_counter()
    run(tau, steps)
    return time.perf_counter() - start, f"{steps}, with τ = {tau:g}"


def scico_seconds(psf, b, goal):
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "problem.npz")
        np.savez(path, psf=np.float32(psf), b=b, weight=LAM**2, goal=goal)
        script = pathlib.Path(__file__).with_name("tv_scico.py")
        command = [os.environ["SCICO_PYTHON"], "-I", script, path]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [line.split(";") for line in output.splitlines() if ";" in line]


def speed():
    from skimage.data import camera

    x, psf = np.float32(camera() / 255), gaussian(8, 2.0)
    A, b = blurred(x, psf, 0.01)
    with jax.enable_x64(True):
        exact = operators.convolution(psf, x.shape, "periodic")
        least = objective(solve(exact, np.float64(b), LAM, 3e-6).x, psf, b)

    def gap(x):
        return objective(x, psf, b) / least - 1

    loosest_first = 3e-3, 2e-3, 1.5e-3, 1e-3, 7e-4, 5e-4, 3e-4, 2e-4, 1e-4
    tolerance = next(t for t in loosest_first if gap(solve(A, b, LAM, t).x) <= GAP)
    auto, alone = jaxreg.rules.Auto(), jax.jit(lambda *args: solve(*args).x)
    times = best_times(
        {
            "floor": floor(psf, b),
            "solve": lambda: solve(A, b, LAM, tolerance),
            "x alone": lambda: alone(A, b, LAM, tolerance),
            "default": lambda: solve(A, b, LAM, 1e-3),
            "gradient": lambda: gradient(A, b, LAM, x),
            "Auto": lambda: solve(A, b, auto),
        },
        repeats=3,
    )
    first_call(lambda: gradient(A, b, auto, x))
    times["both"] = first_call(lambda: gradient(A, b, auto, x))
    found = solve(A, b, LAM, tolerance)
    rows = [
        (f"jaxreg, `tolerance={tolerance:g}`, all fields", times["solve"], found.steps),
        ("the same, x alone", times["x alone"], found.steps),
        ("at the default tolerance, all fields", times["default"], solve(A, b, LAM, 1e-3).steps),
        ("value and gradient in the PSF and b", times["gradient"], ""),
        ("with `Auto`", times["Auto"], solve(A, b, auto).steps),
        ("value and gradient through `Auto`", times["both"], ""),
        ("PyProximal, primal-dual", *pyproximal_seconds(psf, b, lambda x: gap(x) <= GAP)),
    ]
    if "SCICO_PYTHON" in os.environ:
        rows += [(n, float(t), k) for n, t, k in scico_seconds(psf, b, least * (1 + GAP))]
    ratios = [
        [name, f"{t:.2f} s", f"{t / times['floor']:.2f}", f"{t / times['solve']:.1f}", steps]
        for name, t, steps in rows
    ]
    return Table("tv", ["512², to a gap of 10⁻⁴", "Time", "Floors", "Solves", "Steps"], ratios)


def growth():
    from skimage.data import binary_blobs, camera

    bell, rows = gaussian(8, 2.0), []
    for x, psf in [
        (np.tile(camera() / 255, (4, 4)), bell),
        (binary_blobs(128, 0.15, 3, rng=0) * 0.8 + 0.1, bell[..., None] * bell.sum(0)),
    ]:
        A, b = blurred(x, psf, 0.01)
        times = best_times({0: floor(psf, b), 1: lambda A=A, b=b: solve(A, b, LAM)}, repeats=1)
        found, memory = solve(A, b, LAM), temporary_bytes(solve, A, b, LAM)
        rows.append(
            [" × ".join(map(str, x.shape)), f"{times[1]:.1f} s", f"{times[1] / times[0]:.2f}"]
        )
        rows[-1] += [found.steps, f"{memory / b.nbytes:.0f}", jaxreg.Status(int(found.status)).name]
    return Table("tv-growth", ["x", "Time", "Floors", "Steps", "Memory over b", "Status"], rows)


def decibels(x, truth):
    return -10 * np.log10(np.mean((np.asarray(x) - truth) ** 2))


def pictures(n=128):
    from skimage import color, data, transform

    for name in "rocket", "clock", "cell", "immunohistochemistry", "microaneurysms", "checkerboard":
        x = getattr(data, name)()
        x = color.rgb2gray(x) if x.ndim == 3 else x / 255
        yield np.float32(transform.resize(x[: min(x.shape), : min(x.shape)], (n, n)))


def choice():
    disc = 1.0 * (np.hypot(*np.indices((17, 17)) - 8) <= 3)
    streak = np.pad(np.eye(7)[::-1], 5)
    psfs = [gaussian(8, 1.2), gaussian(8, 2.5), disc / disc.sum(), streak / 7]
    rules = {"`Auto`": jaxreg.rules.Auto(), "`Whiteness`": jaxreg.rules.Whiteness()}
    losses = {name: [] for name in rules}
    for seed, (x, psf, level) in enumerate(
        itertools.product(pictures(), psfs, (0.003, 0.01, 0.05))
    ):
        A, b = blurred(x, psf, level, seed)
        A = type(A)(A.psf, A.in_shape, A.boundary)  # one program for all PSFs
        best = decibels(solve(A, b, jaxreg.rules.Oracle(x)).x, x)
        for name, rule in rules.items():
            losses[name].append(best - decibels(solve(A, b, rule).x, x))
    rows = [
        [name, len(v), *(f"{q:.2f}" for q in np.quantile(v, [0.5, 0.9, 1]))]
        for name, v in losses.items()
    ]
    return Table("tv-choice", ["Rule", "Problems", "Median dB lost", "90%", "Worst"], rows)


def counts():
    from skimage.restoration import richardson_lucy

    psf, rng, rows = gaussian(8, 2.0), np.random.default_rng(0), []
    for x in pictures():
        A, gain = operators.convolution(np.float32(psf), x.shape), 5 / x.mean()
        b = np.float32(rng.poisson(np.maximum(gain * (A @ x), 0)))
        ours = jaxreg.solve(A, b, penalty=penalties.TV(), likelihood=likelihoods.Poisson()).x
        theirs = (richardson_lucy(b, psf, k, clip=False) for k in range(1, 16))
        rows.append([decibels(ours / gain, x), max(decibels(v / gain, x) for v in theirs)])
    mean, lead = np.mean(rows, 0), np.subtract(*np.transpose(rows))
    header = ["`Poisson`, `TV`, `Auto`", "Richardson–Lucy at its best step", "Least lead"]
    return Table("tv-counts", header, [[f"{v:.1f} dB" for v in (*mean, lead.min())]])


def run():
    for table in speed, growth, choice, counts:
        with jax.enable_x64(False):
            result = table()
        yield result
