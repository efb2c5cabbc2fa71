"""Bounds on a Kronecker product, against SciPy, the KKT conditions and the dense route."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import nnls
from support import add_noise, gaussian, relative

import jaxreg
from benchmarks.relaxation import kernels, ridge
from jaxreg import Status, operators, rules

RECOVERY, ECHOES = np.geomspace(1e-3, 3, 12), np.geomspace(1e-4, 1, 40)
K1, K2 = kernels(24, RECOVERY, ECHOES)
FULL = np.kron(K1, K2)
B, NOISE = add_noise(K1 @ ridge(24) @ K2.T, 0.003)
DENSE = {"max_dense": 10**7}


@jax.jit
def solve(factors, b, param, lower=0.0, upper=np.inf):
    A = functools.reduce(operators.kron, factors)
    assert "Kronecker" in jaxreg.explain(A, b, param, bounds=(lower, upper))
    return jaxreg.solve(A, b, param, bounds=(lower, upper))


def reference(lam):
    M = np.vstack([FULL, lam * np.eye(24**2)])
    return nnls(M, np.pad(B.ravel(), (0, 24**2)), maxiter=10**5)[0].reshape(24, 24)


def error_bound(A, b, lam, x, lower=0.0, upper=np.inf):
    """On the relative error of x, by strong convexity, from the projected gradient."""
    x = np.asarray(x, float).ravel()
    assert np.all((x >= lower) & (x <= upper))
    g = A.T @ (A @ x - b.ravel()) + lam**2 * x
    g = np.where(x == lower, np.minimum(g, 0), np.where(x == upper, np.maximum(g, 0), g))
    return np.linalg.norm(g) / (lam**2 * np.linalg.norm(x))


def dof(A, lam, free):
    sigma = np.linalg.svd(A[:, np.ravel(free)], compute_uv=False)
    return np.sum(sigma**2 / (sigma**2 + lam**2))


@pytest.mark.parametrize("lam", [1e4, 1.0, 1e-2, 1e-4, 0.0])
def test_matches_scipy(lam):
    solution, x = solve((K1, K2), B, lam, 0.0, np.inf), reference(lam)
    assert solution.status == Status.OK
    assert relative(solution.x, x) < 1e-6 and np.array_equal(solution.x == 0, x == 0)
    assert relative(solution.residual_norm, np.linalg.norm(K1 @ x @ K2.T - B)) < 1e-9
    assert relative(solution.penalty_norm, np.linalg.norm(x)) < 1e-6
    assert solution.dof == pytest.approx(dof(FULL, lam, x > 0), rel=1e-3)  # partly by probes


@pytest.mark.parametrize(("lower", "upper"), [(0.0, 0.02), (1e-4, 0.03), (-np.inf, 0.01)])
def test_other_bounds(lower, upper):
    solution = solve((K1, K2), B, 0.05, lower, upper)
    assert solution.status == Status.OK and np.any(solution.x == upper)
    assert error_bound(FULL, B, 0.05, solution.x, lower, upper) < 1e-6


def test_limits():
    def x(b, lam, lower, upper):
        solution = solve((K1, K2), b, lam, lower, upper)
        assert solution.status == Status.OK
        return solution.x

    np.testing.assert_array_equal(x(B, 0.1, 0.3, 0.3), 0.3)
    np.testing.assert_array_equal(x(B, np.inf, 0.3, 1.0), 0.3)
    np.testing.assert_array_equal(x(0 * B, 0.1, 0.0, 1.0), 0)
    plain = np.linalg.solve(FULL.T @ FULL + np.eye(24**2), FULL.T @ B.ravel())
    assert relative(x(B, 1.0, -np.inf, np.inf).ravel(), plain) < 1e-9
    assert solve((K1, K2), np.nan * B, 0.1, 0.0, 1.0).status == Status.NOT_FINITE
    assert solve((K1, np.nan * K2), B, 0.1, 0.0, 1.0).status == Status.NOT_FINITE
    assert solve((K1, K2), B, 0.1, 1.0, 0.0).status == Status.NOT_FINITE
    # The data can be fitted in many ways, and no λ that the route resolves says which is meant.
    assert solve((K1, K2), B, 0.0, -np.inf, np.inf).status == Status.PRECISION_LIMIT


@pytest.mark.parametrize(("a", "b"), [(1, 1), (1e12, 1e-12), (1e-12, 1e12)])
@pytest.mark.long
def test_units_in_float32(a, b):
    factors, data = (np.float32(K1 * a), np.float32(K2)), np.float32(B * b)
    solution = solve(factors, data, 0.05 * a)
    assert solution.status == Status.OK and solution.x.dtype == solution.dof.dtype == np.float32
    assert relative(np.float64(solution.x) * a / b, reference(0.05)) < 1e-3


@pytest.mark.long
def test_the_default_rule_on_a_large_map():
    K1, K2 = kernels(100, RECOVERY, ECHOES)
    b, noise = add_noise(K1 @ ridge(100) @ K2.T, 0.003)
    solution = solve((K1, K2), b, rules.Auto())
    assert solution.status == Status.OK and 0.9 < solution.residual_norm / noise < 1.1
    assert error_bound(np.kron(K1, K2), b, float(solution.param), solution.x) < 1e-6
    assert solution.x.sum() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_discrepancy_in_a_batch():
    norms = np.array([1.2, 3, 0.5, 1e4]) * NOISE
    batch = jax.jit(jax.vmap(lambda norm: solve((K1, K2), B, rules.Discrepancy(norm, eta=1.0))))
    solution = jax.device_get(batch(norms))
    assert solution.status.tolist() == [0, 0, Status.NOISE_TOO_SMALL, Status.NOISE_TOO_LARGE]
    assert relative(solution.residual_norm[:2], norms[:2]) < 1e-9
    assert relative(solution.x[0], reference(solution.param[0])) < 1e-6
    assert relative(solution.x[2], reference(0.0)) < 1e-6


@pytest.mark.slow
def test_a_blur_has_no_leading_modes_and_is_solved_all_the_same():
    T = toeplitz(gaussian(60, 1.2)) / 3
    x = np.maximum(0, np.outer(np.sin(np.arange(60) / 4), np.cos(np.arange(60) / 7)))
    b, A = add_noise(T @ x @ T.T, 0.01)[0], np.kron(T, T)
    solution = solve((T, T), b, 0.02)
    assert solution.status == Status.OK and error_bound(A, b, 0.02, solution.x) < 1e-8
    assert solution.dof == pytest.approx(dof(A, 0.02, solution.x > 0), rel=0.05)


@pytest.mark.slow
def test_three_factors_of_full_rank_need_no_regularization():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(m, n)) for m, n in [(14, 8), (15, 9), (13, 8)]]
    A, b = functools.reduce(np.kron, factors), rng.normal(size=(14, 15, 13))
    solution = solve(factors, b, 0.0)
    assert solution.status == Status.OK
    assert relative(solution.x.ravel(), nnls(A, b.ravel())[0]) < 1e-6


def moved(t):
    return K1 + 0.1 * t * K1**2, K2 ** (1 + 0.3 * t)


def along(t, param):
    """The solution on a line through every argument, as one vector, and its free variables."""
    lower, upper = 1e-4 * t, 0.03 + 0.01 * t
    keywords = {"x0": 1e-3 * t * ridge(24).T, "sigma": 1 + t, "bounds": (lower, upper)}
    found = jaxreg.solve(operators.kron(*moved(t)), B + t * B**2, param, **keywords)
    fields = jnp.sum(jnp.sin(30 * found.x)), found.residual_norm, found.penalty_norm, found.param
    return jnp.stack([*fields, found.dof]), (found.x > lower) & (found.x < upper)


@pytest.mark.slow
def test_two_derivatives_at_a_given_lambda():
    def first(t):
        slopes, free = jax.jacrev(lambda t: along(t, 0.1 + t), has_aux=True)(t)
        return (along(t, 0.1 + t)[0], slopes), free

    both = jax.jit(lambda t: jax.jvp(first, (t,), (1.0,), has_aux=True))
    (_, reverse), (forward, second), free = both(0.0)
    up, down = both(1e-7)[0], both(-1e-7)[0]
    np.testing.assert_allclose(forward, reverse, rtol=1e-6)
    np.testing.assert_allclose(reverse[:4], (up[0] - down[0])[:4] / 2e-7, rtol=1e-4)
    np.testing.assert_allclose(second[:4], (up[1] - down[1])[:4] / 2e-7, rtol=1e-3, atol=1e-8)

    # The probes for dof move with the singular vectors, so its own differences are no reference.
    down, middle, up = (dof(np.kron(*moved(t)) / (1 + t), 0.1 + t, free) for t in (-1e-4, 0, 1e-4))
    assert reverse[4] == pytest.approx((up - down) / 2e-4, rel=1e-3)
    assert second[4] == pytest.approx((up - 2 * middle + down) / 1e-8, rel=1e-2)


@pytest.mark.slow
def test_the_derivative_through_a_rule():
    def values(t):
        return along(t, rules.Discrepancy(0.6 + t))[0][:4]

    both = jax.jit(lambda t: jax.jvp(values, (t,), (1.0,)))
    slopes = both(0.0)[1]
    assert slopes[3] > 0.1
    np.testing.assert_allclose(slopes, (both(1e-7)[0] - both(-1e-7)[0]) / 2e-7, rtol=1e-4)


def test_what_keeps_a_product_dense():
    A = operators.kron(K1, K2)
    for keywords in [DENSE, {"L": operators.gradient((24, 24))}, {"mask": B > 0}]:
        assert "dense" in jaxreg.explain(A, B, 0.1, bounds=(0, None), **keywords).splitlines()[0]


@pytest.mark.slow
def test_a_gradient_in_shard_map():
    def slope(b):
        return jax.grad(lambda b: solve((K1, K2), b[0], 0.1).x.sum())(b)

    mesh, rows = jax.make_mesh((2,), ("draws",), (jax.sharding.AxisType.Auto,)), jax.P("draws")
    both = jax.jit(jax.shard_map(slope, mesh=mesh, in_specs=rows, out_specs=rows))
    F = FULL[:, reference(0.1).ravel() > 0]
    expected = F @ np.linalg.solve(F.T @ F + 0.01 * np.eye(F.shape[1]), np.ones(F.shape[1]))
    assert relative(both(np.stack([2 * B, B]))[1].ravel(), expected) < 1e-6
