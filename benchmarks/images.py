"""Deblurring a photograph: the Krylov and the exact route, against FFTs and against peers."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, lsqr

import jaxreg
from benchmarks.harness import Table, best_times, temporary_bytes
from jaxreg import methods, operators, problems, rules

STEPS, WIDTH, NOISE = 50, 3.0, 0.01


class Photograph:
    """scikit-image's camera, tiled `tiles` times each way, blurred and with noise."""

    def __init__(self, tiles=1):
        from skimage.data import camera

        self.x = jnp.tile(camera() / 255, (tiles, tiles))
        offsets = jnp.arange(-12, 13)
        psf = jnp.exp(-(offsets**2 + offsets[:, None] ** 2) / (2 * WIDTH**2))
        self.psf = psf / psf.sum()
        self.A = operators.convolution(self.psf, self.x.shape, "periodic")
        exact = self.A @ self.x
        self.b = problems.add_noise(jax.random.key(0), exact, NOISE)
        self.noise_norm = NOISE * jnp.linalg.norm(exact)
        self.transfer = jnp.fft.rfft2(self.A @ jnp.zeros_like(self.x).at[0, 0].set(1))

    def error(self, x):
        return f"{jnp.linalg.norm(x - self.x) / jnp.linalg.norm(self.x):.4f}"

    def krylov(self, A, b):
        rule = rules.Discrepancy(self.noise_norm)
        return jaxreg.solve(A, b, rule, method=methods.GolubKahan(STEPS)).x

    def calls(self):
        return {
            "floor: 100 FFT applications": lambda: hundred_blurs(self.transfer, self.b),
            "`GolubKahan(50)`, discrepancy": lambda: self.krylov(self.A, self.b),
            "exact FFT route, `Auto`": lambda: jaxreg.solve(self.A, self.b).x,
        }


@jax.jit
def hundred_blurs(transfer, image):
    return jax.lax.fori_loop(
        0, 100, lambda _, x: jnp.fft.irfft2(transfer * jnp.fft.rfft2(x)), image
    )


def with_scipy(photo):
    """lsqr with 50 steps, inside a root finder for the discrepancy principle."""
    transfer, shape, b = np.asarray(photo.transfer), photo.x.shape, np.ravel(photo.b)

    def blur(x):
        return np.fft.irfft2(transfer * np.fft.rfft2(x.reshape(shape))).ravel()

    A = LinearOperator((b.size, b.size), blur, blur, dtype=float)

    def solution(log_lam):
        return lsqr(A, b, damp=np.exp(log_lam), iter_lim=STEPS)[0]

    def excess(log_lam):
        return np.linalg.norm(blur(solution(log_lam)) - b) - 1.01 * float(photo.noise_norm)

    return solution(brentq(excess, np.log(1e-3), 0, xtol=1e-2)).reshape(shape)


def with_skimage(photo):
    from skimage.restoration import unsupervised_wiener

    return unsupervised_wiener(np.asarray(photo.b), np.asarray(photo.psf), clip=False, rng=0)[0]


def routes():
    photo = Photograph()
    calls = photo.calls() | {
        "SciPy `lsqr` in a root finder": lambda: with_scipy(photo),
        "scikit-image `unsupervised_wiener`": lambda: with_skimage(photo),
    }
    times = best_times(calls, repeats=3)
    floor = next(iter(times.values()))
    rows = [
        [
            name,
            f"{t:.2f}",
            f"{t / floor:.2f}",
            "" if "floor" in name else photo.error(calls[name]()),
        ]
        for name, t in times.items()
    ]
    return Table("images", ["Route", "Time (s)", "Over the floor", "Relative error"], rows)


def gradient():
    photo, rows = Photograph(), []

    def loss(A, b):
        return jnp.sum((photo.krylov(A, b) - photo.x) ** 2)

    forward = jax.jit(loss)
    for label, argnums in ("b", 1), ("b and the PSF", (0, 1)):
        both = jax.jit(jax.value_and_grad(loss, argnums))
        calls = {fn: (lambda fn=fn: fn(photo.A, photo.b)) for fn in (forward, both)}
        times = best_times(calls, repeats=3)
        memory = temporary_bytes(both, photo.A, photo.b) / (STEPS * photo.x.nbytes)
        rows.append([label, f"{times[both] / times[forward]:.1f}", f"{memory:.1f}"])
    header = ["Gradient through 50 steps in", "Time over forward", "Memory over the basis V"]
    return Table("image-gradient", header, rows)


def growth():
    measured = []
    for photo in Photograph(), Photograph(tiles=4):
        solvers = [lambda A, b: hundred_blurs(photo.transfer, b), photo.krylov]  # noqa: B023
        solvers.append(lambda A, b: jaxreg.solve(A, b).x)
        calls = photo.calls()
        times = best_times(calls, repeats=2).values()
        memory = [temporary_bytes(solver, photo.A, photo.b) for solver in solvers]
        measured.append(np.array([list(times), memory]))
    small, large = measured
    rows = [
        [name, f"{t:.1f}", *(f"{growth:.1f}" for growth in growths), f"{size / 1e9:.2f}"]
        for name, t, size, growths in zip(calls, *large, (large / small).T, strict=True)
    ]
    header = ["2048², 16 times the pixels", "Time (s)", "Time grows by", "Memory grows by", "GB"]
    return Table("image-growth", header, rows)


def run():
    return [routes(), gradient(), growth()]
