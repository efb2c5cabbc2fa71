"""Learning through the solver. Each use runs on several draws, and must hold on all of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import add_noise, classic, difference, gaussian

from jaxreg import Status, operators, rules, solve, surrogate, tune

N = 32
DRAWS = 6


def normal_equations(A, b, penalty):
    """Tikhonov's solution for λ² LᵀL = `penalty`."""
    return np.linalg.solve(A.T @ A + penalty, A.T @ b)


def zeta(A, b, lam):
    """‖μ dx/dμ‖² at μ = λ², from (AᵀA + μ I) dx/dμ = −x."""
    shift = lam**2 * np.eye(N)
    return np.sum(np.linalg.solve(A.T @ A + shift, shift @ normal_equations(A, b, shift)) ** 2)


@pytest.mark.long
def test_descending_zeta_arrives_at_the_lambda_of_kitagawas_rule():
    A, x = classic("phillips", N)
    draws, _ = add_noise(A @ x, 0.01, draws=DRAWS)
    chosen = np.asarray(solve(A, draws.T, rules.Kitagawa()).param)

    def loss(log_lam):
        return jnp.log(surrogate(A, b, jnp.exp(log_lam), rules.Kitagawa()))

    # One function throughout: each call must see the b that it closes over now.
    for b, lam in zip(draws, chosen, strict=True):
        tuned = jax.device_get(tune(loss, np.log(0.5)))
        assert tuned.status == Status.OK
        np.testing.assert_allclose(np.exp(tuned.params), lam, rtol=1e-5)
        np.testing.assert_allclose(np.exp(tuned.loss), zeta(A, b, lam), rtol=1e-8)
        assert zeta(A, b, lam) < min(zeta(A, b, 0.999 * lam), zeta(A, b, 1.001 * lam))


@pytest.mark.slow
def test_descending_zeta_in_float32():
    A, x = classic("phillips", N)
    draws, _ = add_noise(A @ x, 0.01, draws=DRAWS)

    def loss(log_lam, b):
        return jnp.log(surrogate(np.float32(A), b, jnp.exp(log_lam), rules.Kitagawa()))

    tuned = jax.vmap(lambda b: tune(loss, np.float32(np.log(0.5)), args=(b,)))(np.float32(draws))
    assert tuned.params.dtype == tuned.loss.dtype == np.float32
    assert list(tuned.status) == [Status.OK] * DRAWS
    for b, lam in zip(draws, np.exp(np.float64(tuned.params)), strict=True):
        assert zeta(A, b, lam) < min(zeta(A, b, 0.99 * lam), zeta(A, b, 1.01 * lam))


@pytest.mark.slow
def test_two_weights_tuned_together_match_a_grid_search():
    A, D = scipy.linalg.toeplitz(gaussian(N, 1.5)), difference(N, 2)
    rng = np.random.default_rng(0)
    # Signals whose prior needs both penalties, 100 to a draw.
    precision = np.eye(N) + 9 * D.T @ D
    X = np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal((DRAWS, N, 100)))
    B = A @ X + 2 * rng.standard_normal(X.shape)

    def loss(log_weights, B, X):
        size, roughness = jnp.exp(log_weights)
        L = operators.stack(size * operators.identity(N), roughness * operators.difference(N, 2))
        return jnp.sum((solve(A, B, 1.0, L=L).x - X) ** 2)

    batch = jax.jit(jax.vmap(lambda B, X: tune(loss, np.zeros(2), args=(B, X))))
    tuned = jax.device_get(batch(B, X))
    assert list(tuned.status) == [Status.OK] * DRAWS

    def errors(size, roughness):
        fit = normal_equations(A, np.eye(N), size**2 * np.eye(N) + roughness**2 * D.T @ D)
        return np.sum((fit @ B - X) ** 2, axis=(1, 2))

    grid = np.geomspace(0.5, 20, 41)
    table = np.array([[errors(size, roughness) for roughness in grid] for size in grid])
    for draw, weights in enumerate(np.exp(tuned.params)):
        best = np.unravel_index(table[..., draw].argmin(), table.shape[:2])
        np.testing.assert_allclose(weights, grid[list(best)], rtol=grid[1] / grid[0] - 1)
        np.testing.assert_allclose(tuned.loss[draw], errors(*weights)[draw], rtol=1e-9)
        assert tuned.loss[draw] <= table[..., draw].min()


@pytest.mark.slow
def test_kernel_width_is_recovered_through_the_solve_and_its_rule():
    offsets = np.subtract.outer(np.arange(N), np.arange(N), dtype=float)
    widths = np.linspace(1.2, 2.4, DRAWS)
    target = np.zeros(N)  # a calibration target, whose blurred image is measured
    target[[6, 15, 25]] = 1, 2, 1.5
    blurred = [scipy.linalg.toeplitz(gaussian(N, width)) @ target for width in widths]
    draws = np.array([add_noise(b, 0.001, seed=i)[0] for i, b in enumerate(blurred)])

    def loss(log_width, b):
        A = jnp.exp(-0.5 * (offsets / jnp.exp(log_width)) ** 2)
        return jnp.sum((solve(A, b, rules.Discrepancy(0.001 * jnp.linalg.norm(b))).x - target) ** 2)

    tuned = jax.device_get(jax.jit(jax.vmap(lambda b: tune(loss, 0.0, args=(b,))))(draws))
    assert list(tuned.status) == [Status.OK] * DRAWS
    np.testing.assert_allclose(np.exp(tuned.params), widths, rtol=0.05)


def stencil_matrix(stencil):
    return sum(stencil[k] * np.eye(N - 2, N, k) for k in range(3))


def stencil_error(stencil, A, B, X):
    return jnp.mean((solve(A, B, 1.0, L=stencil_matrix(stencil)).x - X) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_learned_penalty_beats_the_usual_ones_on_held_out_signals(seed):
    rng, A, noise = np.random.default_rng(seed), scipy.linalg.toeplitz(gaussian(N, 2.0)), 1.0
    # Signals that oscillate with a period near 10, which no difference operator expects.
    lags = np.arange(N)
    root = np.linalg.cholesky(scipy.linalg.toeplitz(0.99**lags * np.cos(0.6 * lags)))
    X, held_out = (root @ rng.standard_normal((N, count)) for count in (100, 1000))
    B, held_out_data = (A @ x + noise * rng.standard_normal(x.shape) for x in (X, held_out))

    tuned = jax.device_get(tune(stencil_error, np.array([0.0, 1, 0]), args=(A, B, X)))
    assert tuned.status == Status.OK

    def error(L):
        return np.mean((normal_equations(A, held_out_data, L.T @ L) - held_out) ** 2)

    # The rivals get the λ that is best for the held-out signals themselves.
    lams = np.geomspace(0.05, 20, 61)
    usual = min(error(lam * difference(N, order)) for order in range(3) for lam in lams)
    learned = error(stencil_matrix(tuned.params))
    # No estimator does better on average than the posterior mean under the true prior.
    ideal = error(noise * np.linalg.inv(root))
    assert learned < 0.7 * usual
    assert learned < 1.1 * ideal
