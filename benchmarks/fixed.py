"""A given λ with a matrix for each sample, against the few lines that a user could write."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np

import jaxreg
from benchmarks.batch import draws
from benchmarks.harness import Table, best_times


def stacked_qr(A, b, lam):
    Q, R = jnp.linalg.qr(jnp.vstack([A, lam * jnp.eye(A.shape[1], dtype=A.dtype)]))
    return jax.scipy.linalg.solve_triangular(R, b @ Q[: len(A)])


def normal_equations(A, b, lam):
    normal = A.T @ A + lam**2 * jnp.eye(A.shape[1], dtype=A.dtype)
    return jax.scipy.linalg.solve(normal, b @ A, assume_a="pos")


def default(A, b, lam):
    return jaxreg.solve(A, b, lam).x


def by_svd(A, b, lam):
    return jaxreg.solve(A, b, lam, method=jaxreg.methods.Tikhonov()).x


def rows(label, reference, calls):
    """`calls` maps a name to a function and its arguments."""
    times = best_times({name: lambda c=c: c[0](*c[1:]) for name, c in calls.items()}, repeats=5)
    ratios = {name: time / times[reference] for name, time in times.items()}
    return [[label, name, f"{1e3 * times[name]:.0f}", f"{ratios[name]:.2f}"] for name in calls]


def many_matrices(dtype):
    """Gaussian blurs of a thousand widths, whose norms are near 1."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 64)
    A = np.exp(-0.5 * ((t[:, None] - t) / rng.uniform(0.02, 0.1, (1000, 1, 1))) ** 2)
    A /= A.sum(axis=2, keepdims=True)
    B = A @ np.sin(3 * t) + 0.01 * rng.standard_normal((1000, 64))
    A, B, small = jnp.asarray(A, dtype), jnp.asarray(B, dtype), 2 * np.finfo(dtype).eps ** 0.4
    batched = [jax.jit(jax.vmap(fn, (0, 0, None))) for fn in (stacked_qr, default, by_svd)]
    calls = {
        "stacked QR": (batched[0], A, B, 0.03),
        "`solve(...).x`": (batched[1], A, B, 0.03),
        "the same, at a λ that needs QR": (batched[1], A, B, float(small)),
        "`solve`, every field": (jax.jit(jax.vmap(jaxreg.solve, (0, 0, None))), A, B, 0.03),
        "`method=Tikhonov()`, the SVD": (batched[2], A, B, 0.03),
    }
    return rows(f"1,000 of 64 × 64, {np.dtype(dtype)}", "stacked QR", calls)


def value_and_gradient():
    p, (b,) = draws(1000, 1)

    def both(solver):
        return jax.jit(jax.value_and_grad(lambda *args: jnp.sum((solver(*args) - p.x) ** 2)))

    calls = {
        "normal equations": (both(normal_equations), p.A, b, 0.1),
        "`solve(...).x`": (both(default), p.A, b, 0.1),
        "the same, at a λ that needs the SVD": (both(default), p.A, b, 0.0),
        "`method=Tikhonov()`, the SVD": (both(by_svd), p.A, b, 0.1),
    }
    return rows("n = 1000, with the gradient in A", "normal equations", calls)


def run():
    found = [*many_matrices(np.float64), *many_matrices(np.float32), *value_and_gradient()]
    return [Table("fixed", ["Problem", "By", "Time (ms)", "Over the first"], found)]
