"""The wait for a first call in a fresh process, over that for the least program of its kind."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from scipy.signal import convolve2d

import jaxreg
from benchmarks import plain
from benchmarks.harness import Table, first_call


def small(call):
    t = np.linspace(0, 1, 200)
    A = np.float32(np.exp(-((t[:, None] - t) ** 2) / 0.005) / 20)
    b = np.float32(A @ np.sin(3 * t) + 0.01 * np.random.default_rng(0).standard_normal(200))
    return lambda: plain.svd_with_gcv(A, b), lambda: call(A, b)


def photograph(**keywords):
    from skimage.data import camera

    rng = np.random.default_rng(0)
    path = np.cumsum(np.cumsum(rng.normal(size=(200, 2)), 0), 0)
    path -= path.mean(0)
    psf = np.float32(np.histogram2d(*(13 * path / abs(path).max()).T, 31, [[-15.5, 15.5]] * 2)[0])
    psf /= psf.sum()
    b = np.float32(
        convolve2d(camera()[::2, ::2] / 255, psf, "valid") + rng.normal(0, 0.01, (226, 226))
    )
    return lambda: plain.deblurred(b, psf, bool(keywords)), lambda: jaxreg.deconvolve(
        b, psf, **keywords
    )


def training_step():
    """Five steps of a model for four coils, each a small filter and then a solve."""
    rng, shape = np.random.default_rng(0), (4, 64, 64)
    coils, seen = (
        np.complex64(rng.normal(size=(*shape, 2)) @ [0.3, 0.3j]),
        rng.random(shape[1:]) < 0.3,
    )

    def forward(x):
        return seen * jnp.fft.fft2(coils * x, norm="ortho")

    def adjoint(y):
        return jnp.sum(coils.conj() * jnp.fft.ifft2(seen * y, norm="ortho"), 0)

    def by_hand(b, lam, z):
        return cg(lambda x: adjoint(forward(x)) + lam**2 * x, adjoint(b) + lam**2 * z)[0]

    def by_jaxreg(b, lam, z):
        A = jaxreg.operators.from_function(forward, shape[1:], dtype=np.complex64)
        return jaxreg.solve(A, b, lam, x0=z).x

    def compiling(solve):
        def loss(weights, b):
            x = adjoint(b)
            for _ in range(5):
                x = solve(b, weights[0], x + weights[1] * jnp.roll(x, 1))
            return jnp.sum(abs(x) ** 2)

        step = jax.jit(jax.value_and_grad(loss))
        return lambda: step.lower(np.float32([0.2, 0.1]), coils).compile()

    return compiling(by_hand), compiling(by_jaxreg)


CALLS = {
    "n = 200": lambda: small(jaxreg.solve),
    "with an L": lambda: small(
        lambda A, b: jaxreg.solve(A, b, L=jaxreg.operators.difference(200, 2))
    ),
    "with bounds": lambda: small(lambda A, b: jaxreg.solve(A, b, bounds=(0, None))),
    "gradient in A": lambda: small(jax.grad(lambda A, b: jaxreg.solve(A, b).penalty_norm)),
    "`deconvolve`, 226²": photograph,
    "with TV": lambda: photograph(penalty=jaxreg.penalties.TV()),
    "compiling a step through five solves": training_step,
}


def measure(name):
    """Processor seconds for the yardstick, and for the first and the second call."""
    yardstick, call = CALLS[name]()
    first_call(lambda: jax.jit(lambda M: 2 * jnp.linalg.svd(M)[1])(np.eye(5, dtype=np.float32)))
    return [first_call(fn, processor=True) for fn in (yardstick, call, call)]


def in_fresh_process(name):
    command = [sys.executable, "-m", "benchmarks.first_calls", name]
    bare = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    return np.array(subprocess.check_output(command, env=bare, text=True).split(), float)


def run():
    rows = []
    for name in CALLS:
        least, first, second = np.min([in_fresh_process(name) for _ in range(2)], axis=0)
        rows.append([name, f"{first:.2f}", f"{least:.2f}", f"{first / least:.1f}", f"{second:.2f}"])
    return [
        Table("first-calls", ["Call", "First (s)", "Yardstick (s)", "Over it", "Second (s)"], rows)
    ]


if __name__ == "__main__":
    print(*measure(sys.argv[1]))
