"""Warm starts, a microscope's stack, and how a sparse problem grows. All in float32."""

import functools

import jax
import numpy as np
import scipy.sparse
from skimage.data import camera

import jaxreg
from benchmarks import plain
from benchmarks.harness import Table, best_times, first_call
from benchmarks.iterative import gaussian
from jaxreg import operators, penalties, problems


def noisy(clean):
    return problems.add_noise(jax.random.key(0), clean, 0.01)


def warm_starts():
    x, psf, p = np.float32(camera()[::4, ::4] / 255), gaussian(6, 2), problems.phillips(100)
    blur, periodic = (operators.convolution(psf, x.shape, edge) for edge in ("zero", "periodic"))
    cases = {
        "conjugate gradients": (blur, x, {"L": operators.gradient(x.shape)}),
        "ADMM, TV": (periodic, x, {"penalty": penalties.TV()}),
        "descent, smoothed TV": (periodic, x, {"penalty": penalties.TV(smoothing=0.01)}),
        "Newton's method, TV": (p.A, p.x, {"penalty": penalties.TV()}),
    }
    rows = []
    for name, (A, truth, keywords) in cases.items():
        solve = functools.partial(jaxreg.solve, A, noisy(A @ truth), **keywords)
        earlier = solve(solve().param)
        cold, warm = (solve(1.005 * earlier.param, start=s).steps for s in (None, earlier))
        rows.append([name, cold, warm, f"{warm / cold:.2f}"])
    return Table("warm-starts", ["Solver", "Steps from cold", "With `start`", "Share"], rows)


def stack():
    """Hollow beads, under a PSF that is as large as the stack and widens away from the focus."""
    z, u, v = np.indices((64,) * 3) - 32
    widths = 2 + (z / 3) ** 2
    psf = np.exp(-(u**2 + v**2) / widths - (z / 12) ** 2) / widths
    psf, x = np.float32(psf / psf.sum()), np.float32(abs(np.sqrt(z**2 + u**2 + v**2) - 12) < 2)
    b = np.asarray(noisy(operators.convolution(psf, x.shape) @ (x + 0.1)))
    return lambda: plain.richardson_lucy(b, psf), lambda: jaxreg.deconvolve(b, psf)


def travel_times(n):
    """Each of 2 n rays crosses 20 cells of a square, at random."""
    rng, side = np.random.default_rng(0), round(n**0.5)
    starts, angles = rng.uniform(0, side, (2, 2 * n, 1)), rng.uniform(0, np.pi, (2 * n, 1))
    i, j = (starts + np.stack([np.cos(angles), np.sin(angles)]) * np.arange(20)).astype(int) % side
    cells = np.repeat(np.arange(2 * n), 20), (i * side + j).ravel()
    M = scipy.sparse.csr_array((np.ones(40 * n, np.float32), cells), (2 * n, side**2))
    x = np.outer(*np.sin(np.outer([5, 9], np.linspace(0, 1, side))))
    A = operators.as_operator(M) @ operators.identity(x.shape)
    b = noisy(M @ x.ravel())
    solve = jax.jit(lambda A, b: jaxreg.solve(A, b, L=operators.gradient(x.shape)))
    return lambda: solve(A, b)


def sizes():
    yardstick, call = stack()
    (least,) = best_times({0: yardstick}, repeats=3, processor=True).values()
    sparse = best_times({n: travel_times(n) for n in (10**5, 10**4)}, repeats=3, processor=True)
    cases = {
        ("`deconvolve`, 64³ with a 64³ PSF, first call", "100 Richardson–Lucy steps"): (
            first_call(call, processor=True),
            least,
        ),
        ("sparse, 10⁵ unknowns, under `jit`", "10⁴ unknowns"): sparse.values(),
    }
    rows = [[name, f"{t:.1f}", other, f"{t / t0:.0f}"] for (name, other), (t, t0) in cases.items()]
    return Table("large", ["With `Auto`", "Processor time (s)", "Against", "Over it"], rows)


def run():
    for table in warm_starts, sizes:
        with jax.enable_x64(False):
            found = table()
        yield found
