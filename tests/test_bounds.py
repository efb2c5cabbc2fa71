"""Bounded solutions against SciPy, the KKT conditions and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls

import jaxreg
from jaxreg import Status, methods, problems, rules
from jaxreg._compat.settings import standard
from jaxreg._solvers.active_set.dense import DenseBox

N = 24
GRID = np.linspace(0, 1, N)
A = np.exp(-(((np.linspace(0, 1, 30)[:, None] - GRID) / 0.15) ** 2)) / 6
X = np.maximum(0, np.sin(9 * GRID))
NOISE = 0.01 * np.random.default_rng(0).normal(size=(30, 4))
B = (A @ X)[:, None] + NOISE
D = np.diff(np.eye(N), axis=0)


quiet = jax.jit(jaxreg.solve)


def columns(A, B, param, lower=0.0, upper=np.inf):
    return jax.device_get(quiet(A, B, param, bounds=(lower, upper)))


def reference(A, b, lam, lower=0.0, upper=np.inf, L=None):
    M = np.vstack([A, lam * (np.eye(A.shape[1]) if L is None else L)])
    c = np.pad(b, (0, len(M) - len(b)))
    if np.all(lower == 0) and np.all(upper == np.inf):
        return nnls(M, c, maxiter=10_000)[0]
    return lsq_linear(M, c, (lower, upper), method="bvls", tol=1e-15, max_iter=1000).x


def assert_close(x, expected, tolerance=1e-6):
    assert np.linalg.norm(x - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("upper", [np.inf, 0.8])
@pytest.mark.parametrize("lam", [1e4, 0.1, 1e-3, 1e-6, 1e-10, 0.0])
@pytest.mark.parametrize("rank", [30, 12])
def test_matches_scipy(rank, lam, upper):
    rows = np.isin(np.arange(30), np.linspace(0, 29, rank).round())[:, None]
    solution = columns(A * rows, B * rows, lam, 0.0, upper)
    assert np.all(solution.status == Status.OK) and np.all(solution.steps > 0)
    assert np.all((solution.x >= 0) & (solution.x <= upper))
    for x, b in zip(solution.x.T, (B * rows).T, strict=True):
        assert_close(x, reference(A * rows, b, lam, 0.0, upper))


@pytest.mark.parametrize("lam", [1e-2, 0.0])
@pytest.mark.long
def test_wide_and_severely_ill_conditioned(lam):
    p = problems.shaw(48)
    wide, b = (
        np.asarray(p.A[::3]),
        np.asarray(problems.add_noise(jax.random.key(0), p.b[::3], 0.01)),
    )
    solution = jaxreg.solve(wide, b, lam, bounds=(0, None))
    assert_close(solution.x, reference(wide, b, lam))


@pytest.mark.long
def test_every_keyword_at_once():
    sigma, x0, W = np.linspace(0.5, 2, 30), 0.2 * GRID, np.cos(3 * GRID)[:, None]
    lower, upper = np.where(GRID < 0.1, -np.inf, 0), np.where(GRID < 0.5, 0.7, np.inf)
    factors = jaxreg.decompose(A, D, sigma=sigma, unpenalized=W)
    solution = jaxreg.solve(factors, B[:, 0], 0.05, x0=x0, bounds=(lower, upper))

    white, L = A / sigma[:, None], D @ (np.eye(N) - W @ np.linalg.pinv(W))
    data = (B[:, 0] - A @ x0) / sigma
    z = reference(white, data, 0.05, lower - x0, upper - x0, L)
    assert_close(solution.x, x0 + z, 1e-10)
    free = np.asarray((solution.x > lower) & (solution.x < upper))
    fit, damping = white[:, free].T @ white[:, free], 0.05**2 * L[:, free].T @ L[:, free]
    assert 0 < free.sum() < N
    assert_close(solution.dof, np.trace(np.linalg.solve(fit + damping, fit)), 1e-9)
    assert_close(solution.residual_norm, np.linalg.norm(white @ z - data), 1e-10)
    assert_close(solution.penalty_norm, np.linalg.norm(L @ z), 1e-10)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
@pytest.mark.parametrize(("a", "b"), [(1, 1), (1e12, 1e-12), (1e-12, 1e12), (1e-12, 1e-12)])
@pytest.mark.long
def test_units_and_precision(dtype, tolerance, a, b):
    args = (A * a).astype(dtype), (B * b).astype(dtype), 0.02 * a, 0.0, 0.8 * b / a
    solution = columns(*args)
    assert solution.x.dtype == solution.dof.dtype == dtype and not solution.status.any()
    x = np.asarray(solution.x[:, 0], float) * a / b
    assert_close(x, reference(A, B[:, 0], 0.02, 0.0, 0.8), tolerance)


def test_limits():
    np.testing.assert_array_equal(columns(A, B, 0.1, 0.3, 0.3).x, 0.3)
    np.testing.assert_array_equal(columns(A, B, np.inf, 0.3, 1.0).x, 0.3)
    np.testing.assert_array_equal(columns(A, B, np.inf, -1.0, 1.0).x, 0)
    np.testing.assert_array_equal(columns(A, 0 * B, 0.1, 0.0, 1.0).x, 0)
    unbounded = np.linalg.solve(A.T @ A + 0.01 * np.eye(N), A.T @ B)
    assert_close(columns(A, B, 0.1, -np.inf, np.inf).x, unbounded, 1e-12)


def test_null_space_of_the_penalty():
    solve = jax.jit(lambda A, lam, upper: jaxreg.solve(A, B[:, 0], lam, L=D, bounds=(0, upper)))
    level = np.linalg.lstsq(A.sum(1, keepdims=True), B[:, 0])[0]
    assert_close(solve(A, np.inf, 9.0).x, np.full(N, level), 1e-8)
    assert_close(solve(A, np.inf, 0.1).x, np.full(N, 0.1), 1e-8)

    blind = A - A.mean(1, keepdims=True)  # so that a constant is neither seen nor penalized
    singular, expected = solve(blind, 0.1, 9.0), reference(blind, B[:, 0], 0.1, L=D)
    assert singular.status == Status.SINGULAR
    assert_close(singular.x, expected - expected.min(), 1e-5)


def test_a_failed_draw_is_alone():
    clean = columns(A, B, 0.1, 0.0, 1.0)
    spoiled = columns(A, np.where(np.arange(4) == 1, np.nan, B), 0.1, 0.0, 1.0)
    assert spoiled.status.tolist() == [0, Status.NOT_FINITE, 0, 0] and spoiled.steps[1] == 1
    np.testing.assert_array_equal(spoiled.x[:, ::2], clean.x[:, ::2])
    crossed = columns(A, B, 0.1, 1.0, 0.0)
    assert np.all(crossed.status == Status.NOT_FINITE) and np.all(np.isnan(crossed.x))


@standard  # as the entry points that call it are
def test_step_budget():
    box = DenseBox.of(jnp.asarray(A), None, B[:, 0], jnp.zeros(N), jnp.full(N, jnp.inf))
    p = jnp.asarray(1e-8)
    point = box.solve(p, box.unsolved(jnp.zeros(N, jnp.int32), p), budget=2)
    assert not point.converged and point.steps == 2 and np.all(point.z >= 0)


def test_refusals():
    with pytest.raises(ValueError, match="TSVD, but only"):
        jaxreg.solve(A, B, 3, method=methods.TSVD(), bounds=(0, None))
    with pytest.raises(TypeError, match="complex"):
        jaxreg.solve(A, 1j * B, bounds=(0, None))
    with pytest.raises(ValueError, match="no room"):
        jaxreg.solve(A, B, bounds=(1, 0))
    free = jax.eval_shape(lambda: jaxreg.solve(A, 1j * B, 0.1, bounds=(None, None)))
    assert free.x.shape == (N, 4)


def test_discrepancy_applies_to_the_bounded_residual():
    least = nnls(A, B[:, 2])[1]
    assert np.linalg.lstsq(A, B[:, 2])[1] ** 0.5 < 0.99 * least  # only the bounds forbid it
    norms = np.array([np.linalg.norm(NOISE[:, 0]), 1.0, 0.99 * least, 100.0])
    solution = columns(A, B, rules.Discrepancy(norms, eta=1.0))
    assert solution.status.tolist() == [0, 0, Status.NOISE_TOO_SMALL, Status.NOISE_TOO_LARGE]
    for j in 0, 1:
        x = reference(A, B[:, j], float(solution.param[j]))
        assert_close(solution.x[:, j], x)
        assert_close(np.linalg.norm(A @ x - B[:, j]), norms[j], 1e-9)
    assert_close(solution.residual_norm[2], least)
    assert solution.param[3] == np.inf and not solution.x[:, 3].any()


@pytest.mark.long
def test_an_estimated_target_is_attainable():
    solution = columns(A, B, rules.Discrepancy(), 0.0, 0.6)  # the truth reaches 1
    assert not solution.status.any()
    assert np.all(solution.residual_norm > 3 * np.linalg.norm(NOISE, axis=0))


@pytest.mark.slow
def test_the_oracle_sees_the_bounded_solution():
    solution = jaxreg.solve(A, B[:, 0], rules.Oracle(X), bounds=(0, None))
    errors = [np.linalg.norm(reference(A, B[:, 0], lam) - X) for lam in np.geomspace(1e-4, 1, 400)]
    assert 0.999 * min(errors) < np.linalg.norm(solution.x - X) <= 1.000001 * min(errors)


def summary(solution):
    norms = solution.residual_norm + solution.penalty_norm
    return jnp.sum(jnp.sin(3 * solution.x + GRID)) + norms + solution.dof + solution.param


@pytest.mark.long
def test_gradient_in_everything():
    def loss(v):
        keywords = {name: v[name] for name in ("L", "x0", "sigma")}
        rule = rules.Discrepancy(v["noise"])
        return summary(jaxreg.solve(v["A"], v["b"], rule, bounds=v["bounds"], **keywords))

    values = {"A": A, "b": B[:, 0], "L": D, "x0": 0.1 * GRID, "sigma": 1 + GRID[3] * np.ones(30)}
    values |= {"noise": np.array(0.07), "bounds": (np.zeros(N), np.full(N, 0.9))}
    both, rng = jax.jit(jax.value_and_grad(loss)), np.random.default_rng(1)
    leaves, structure = jax.tree.flatten(values)
    for i, gradient in enumerate(jax.tree.leaves(both(values)[1])):
        step = 1e-7 * rng.normal(size=leaves[i].shape)
        up, down = ([*leaves[:i], np.array(leaves[i] + s), *leaves[i + 1 :]] for s in (step, -step))
        change = both(structure.unflatten(up))[0] - both(structure.unflatten(down))[0]
        assert_close(np.sum(gradient * step), change / 2, 1e-5)


@pytest.mark.slow
def test_second_derivative():
    def loss(t):
        solution = jaxreg.solve(A**t, B[:, 0] * t, 0.05 * t, bounds=(0.01 * t, 0.9))
        return summary(solution)

    derivatives = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (1.0,)))
    (_, first), (forward, second) = derivatives(1.0)
    up, down = derivatives(1 + 1e-6)[0], derivatives(1 - 1e-6)[0]
    assert_close(first, (up[0] - down[0]) / 2e-6)
    assert_close(forward, first, 1e-10)
    assert_close(second, (up[1] - down[1]) / 2e-6)


@pytest.mark.slow
def test_auto_keeps_the_unbounded_choice_unless_the_bounds_contradict_it():
    def loss(t, upper):
        solution = jaxreg.solve(A, B[:, 0] + t * NOISE[:, 1], bounds=(0, upper))
        return summary(solution), solution.param

    def with_slope(t, upper):
        return jax.jvp(lambda t: loss(t, upper), (t,), (1.0,), has_aux=True)

    run, unbounded = jax.jit(with_slope), jaxreg.solve(A, B[:, 0]).param
    assert_close(run(0.0, 9.0)[2], unbounded, 1e-9)
    assert run(0.0, 0.6)[2] > 1.5 * unbounded
    for upper in 9.0, 0.6:
        assert_close(run(0.0, upper)[1], (run(1e-5, upper)[0] - run(-1e-5, upper)[0]) / 2e-5, 1e-5)
