"""Derivatives of the projected Tikhonov solution, against differences and dense solves."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxreg import operators, problems
from jaxreg._compat.settings import standard
from jaxreg._linalg.bidiagonal import advance, bidiagonalize, differentiable, start

LAM = 1e-2
N = 64


def random(*shape, seed=0, dtype=float):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if dtype is complex else real


def tikhonov(A, b):
    return jnp.linalg.solve(
        A.conj().T @ A + LAM**2 * np.eye(A.shape[1], dtype=A.dtype), A.conj().T @ b
    )


@standard  # as the entry points that call these stages are
def krylov(A, b, steps):
    A = operators.as_operator(A)
    fixed_A, fixed_b = lax.stop_gradient((A, b))
    factors = differentiable(A, b, advance(fixed_A, start(fixed_A, fixed_b, len(b)), steps))
    return tikhonov(*factors.projected) @ factors.V


@jax.jit
def derivatives(A, b, dA, db, steps):
    """x, its tangent, and the two sides of the identity that ties reverse mode to forward mode."""
    x, linear = jax.linearize(partial(krylov, steps=steps), A, b)
    dx = linear(dA, db)
    A_bar, b_bar = jax.linear_transpose(linear, A, b)(dx.conj())
    return x, dx, (jnp.sum(A_bar * dA) + b_bar @ db).real, jnp.vdot(dx, dx).real


@jax.jit
def dense_tangent(A, b, dA, db):
    return jax.jvp(tikhonov, (A, b), (dA, db))[1]


def error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def noisy_shaw():
    p = problems.shaw(N)
    return np.asarray(p.A), np.asarray(p.b) + 0.02 * random(N, seed=3)


def check(A, b, steps, tolerance, h=None):
    """Compare with a central difference of width h, or else with the dense derivative."""
    dtype = complex if np.iscomplexobj(A) else float
    dA, db = random(*A.shape, seed=1, dtype=dtype), random(*b.shape, seed=2, dtype=dtype)
    _, dx, reverse, forward = derivatives(A, b, dA, db, steps)
    if h is None:
        expected = dense_tangent(A, b, dA, db)
    else:
        up, down = (derivatives(A + t * dA, b + t * db, dA, db, steps)[0] for t in (h, -h))
        expected = (up - down) / (2 * h)
    assert error(dx, expected) < tolerance
    np.testing.assert_allclose(reverse, forward, rtol=tolerance)


@pytest.mark.parametrize("steps", [1, 7, 40])
@pytest.mark.long
def test_stopped_early(steps):
    check(random(N, N), random(N, seed=4), steps, 1e-6, h=1e-6)


def test_shaw_before_convergence():
    check(*noisy_shaw(), 8, 1e-5, h=1e-8)


@pytest.mark.parametrize("steps", [15, 30, N])
def test_shaw_near_and_past_breakdown(steps):
    check(*noisy_shaw(), steps, 1e-9)


@pytest.mark.parametrize(
    ("A", "b"),
    [
        (np.eye(N), random(N)),
        (np.diag([1.0] * (N - 2) + [2, 3]), random(N)),
        (np.ones((N, N)) / N, random(N)),
        (np.zeros((N, N)), random(N)),
        (random(N, N), np.zeros(N)),
    ],
)
def test_exact_breakdown(A, b):
    check(A, b, N, 1e-9)
    assert all(np.isfinite(x).all() for x in derivatives(A, b, random(N, N), random(N), 5))


@pytest.mark.long
def test_complex_and_tall():
    A, b = random(7, 5, dtype=complex), random(7, seed=4, dtype=complex)
    check(A, b, 3, 1e-7, h=1e-6)
    check(A, b, 7, 1e-10)
    check(np.eye(7, 5, dtype=complex), b, 7, 1e-10)


@pytest.mark.slow
def test_each_draw_has_its_own_step_count():
    A, b, db = random(N, N), random(3, N, seed=4), random(N, seed=2)
    b[2, 0] = np.nan
    steps = np.array([2, 9, 5])

    def gradient(b, steps):
        return jax.grad(lambda b: krylov(A, b, steps) @ db)(b)

    batch = jax.jit(jax.vmap(gradient))(b, steps)
    for draw in range(2):
        dx = derivatives(A, b[draw], 0 * A, db, int(steps[draw]))[1]
        np.testing.assert_allclose(batch[draw] @ db, dx @ db, rtol=1e-10)


@pytest.mark.slow
def test_second_derivative():
    A, dA, b = random(6, 5), random(6, 5, seed=1), random(6, seed=4)

    def loss(t):
        factors = bidiagonalize(A + t * dA, b, 3)
        return jnp.sum(factors.V**3) + jnp.sum(factors.U**3) + jnp.sum(factors.B**3)

    both = jax.jit(jax.value_and_grad(lambda t: jax.jvp(loss, (t,), (1.0,))[1]))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, rtol=1e-6)


def test_reverse_mode_keeps_a_few_bases_in_single_precision():
    n, steps = 4096, 60

    def loss(values, b):
        factors = bidiagonalize(operators.diagonal(values), b, steps)
        return jnp.sum((factors.alpha @ factors.V) ** 3)

    vector = jax.ShapeDtypeStruct((n,), "float32")
    lowered = jax.jit(jax.grad(loss, (0, 1))).lower(vector, vector)
    assert "xf64>" not in lowered.as_text()
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 6 * steps * n * 4
