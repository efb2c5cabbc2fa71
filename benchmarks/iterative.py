"""Deblurring with no exact route: against SciPy's lsqr, with a rule, and with a gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, lsqr

import jaxreg
from benchmarks.harness import Table, best_times, first_call, temporary_bytes
from jaxreg import operators, rules

REACH = 8


def gaussian(reach, width):
    offsets = np.arange(-reach, reach + 1)
    psf = np.exp(-(offsets**2 + offsets[:, None] ** 2) / (2 * width**2))
    return psf / psf.sum()


class Photograph:
    """scikit-image's camera, tiled `tiles` times each way, with noise of about 1%."""

    def __init__(self, tiles=1):
        from skimage.data import camera

        self.x = jnp.tile(camera() / 255, (tiles, tiles))
        self.A = operators.convolution(gaussian(REACH, 2.0), self.x.shape)
        exact = self.A @ self.x
        self.sigma = 0.008 * jnp.sqrt(exact + 0.05)
        self.b = exact + self.sigma * jax.random.normal(jax.random.key(0), exact.shape)
        self.args = self.A, self.b, self.sigma


def solve(A, b, sigma, param, **budget):
    return jaxreg.solve(A, b, param, L=operators.gradient(b.shape), sigma=sigma, **budget)


def loss(A, b, sigma, param):
    solution = solve(A, b, sigma, param)
    return jnp.sum(solution.x**2), solution


def stacked_system(photo, lam):
    n, sigma = len(photo.x), np.asarray(photo.sigma)
    size = (scipy.fft.next_fast_len(n + REACH, real=True),) * 2
    centred = np.roll(np.pad(np.asarray(photo.A.psf), (0, size[0] - 2 * REACH - 1)), -REACH, (0, 1))
    transfer = scipy.fft.rfft2(centred)

    def blur(x):
        return scipy.fft.irfft2(transfer * scipy.fft.rfft2(x, size), size)[:n, :n]

    def forward(x):
        x = x.reshape(n, n)
        parts = blur(x) / sigma, lam * np.diff(x, axis=0), lam * np.diff(x, axis=1)
        return np.concatenate([part.ravel() for part in parts])

    def backward(y):
        data, down, across = np.split(y, [n * n, n * n + n * (n - 1)])
        rough = np.diff(down.reshape(n - 1, n), axis=0, prepend=0, append=0)
        rough += np.diff(across.reshape(n, n - 1), axis=1, prepend=0, append=0)
        return (blur(data.reshape(n, n) / sigma) - lam * rough).ravel()

    rhs = np.pad(np.ravel(photo.b / sigma), (0, 2 * n * (n - 1)))
    return LinearOperator((rhs.size, n * n), forward, backward, dtype=float), rhs


def against_lsqr():
    photo = Photograph()
    lam = float(solve(*photo.args, rules.Auto()).param)
    best = np.ravel(solve(*photo.args, lam, tolerance=1e-10).x)

    def error(x):
        return np.linalg.norm(np.ravel(x) - best) / np.linalg.norm(best)

    system = stacked_system(photo, lam)

    def with_scipy(steps):
        return lsqr(*system, atol=0, btol=0, conlim=0, iter_lim=steps)[0]

    # The error falls geometrically, so two runs foretell the steps, and a third corrects that.
    ours, trials = solve(*photo.args, lam), [40, 80]
    for _ in range(2):
        (a, first), (b, second) = ((k, np.log(error(with_scipy(k)))) for k in trials[-2:])
        trials.append(round(b + (b - a) * (np.log(error(ours.x)) - second) / (second - first)))
    jitted, both = jax.jit(solve), jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True))
    calls = {
        "fixed λ": lambda: jitted(*photo.args, lam),
        "SciPy `lsqr`, to the same error": lambda: with_scipy(trials[-1]),
        "`Auto`": lambda: jitted(*photo.args, rules.Auto()),
        "the same, without `jit`": lambda: solve(*photo.args, rules.Auto()),
        "fixed λ, with the gradient in b and the PSF": lambda: both(*photo.args, lam),
    }
    times = best_times(calls, repeats=2)
    steps = ours.steps, trials[-1], "", "", ""
    errors = *(f"{error(x):.1e}" for x in (ours.x, with_scipy(trials[-1]))), "", "", ""
    rows = [
        [name, f"{t:.2f}", f"{t / times['fixed λ']:.1f}", *rest]
        for (name, t), *rest in zip(times.items(), steps, errors, strict=True)
    ]
    return Table("iterative", ["512²", "Time (s)", "Over fixed λ", "Steps", "Error"], rows), lam


def memory(lam):
    small, large, rows = Photograph(), Photograph(tiles=4), []
    for photo in small, large:
        photo.args = jax.tree.map(lambda v: v.astype(jnp.float32), photo.args)
    for name, param in ("fixed λ", lam), ("`Auto`", rules.Auto()):

        def images(photo, steps, param=param):
            held = temporary_bytes(lambda *args: solve(*args, param, max_steps=steps), *photo.args)
            return f"{held / photo.args[1].nbytes:.0f}"

        program = (
            jax.jit(lambda *args, param=param: solve(*args, param)).lower(*large.args).compile()
        )
        seconds = first_call(lambda program=program: program(*large.args))
        held = program.memory_analysis().temp_size_in_bytes
        rows.append(
            [name, images(small, 100), images(small, 10_000), f"{seconds:.0f}", f"{held / 1e9:.1f}"]
        )
    header = ["", "512², 100 steps", "512², 10,000 steps", "2048², time (s)", "2048², GB"]
    return Table("iterative-memory", header, rows)


def routes():
    calls, names, jitted = {}, {}, jax.jit(jaxreg.solve)
    for side in 16, 24, 32, 48, 64:
        A, b = (
            operators.convolution(gaussian(2, 1.0), (side, side)),
            jnp.asarray(Photograph().x[:side, :side]),
        )
        calls[side] = lambda A=A, b=b: jitted(A, b, 0.1)
        names[side] = "iterative" if "conjugate" in jaxreg.explain(A, b, 0.1) else "SVD"
    rows = [[f"{side}²", names[side], f"{1e3 * t:.0f}"] for side, t in best_times(calls).items()]
    return Table("routes", ["Image", "Route", "Time (ms)"], rows)


def run():
    table, lam = against_lsqr()
    yield table
    yield routes()
    yield memory(lam)
