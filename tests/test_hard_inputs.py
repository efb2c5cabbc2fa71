"""Inputs that break other libraries, on every route that they apply to."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, add_noise, classic, difference, normal, relative, stacked

import jaxreg
from jaxreg import Status, methods, operators, rules

quiet = jax.jit(jaxreg.solve)  # traced calls do not warn
N = 12


def blur(boundary):
    return operators.convolution(np.array([0.2, 0.5, 0.2]), N, boundary)


# Each gives an operator with N unknowns, the method, and a penalty that leaves constants free.
ROUTES = {
    "svd": lambda: (blur("zero").to_dense(), None, None),
    "gsvd": lambda: (blur("zero").to_dense(), None, difference(N)),
    "kronecker": lambda: (
        operators.kron(difference(4).T @ difference(4) + np.eye(4), np.tri(3)),
        None,
        None,
    ),
    "fft": lambda: (blur("periodic"), None, operators.gradient(N, "periodic")),
    "dct": lambda: (blur("reflect"), None, operators.gradient(N)),
    "golub-kahan": lambda: (blur("zero").to_dense(), methods.GolubKahan(), None),
    "golub-kahan, L": lambda: (blur("zero").to_dense(), methods.GolubKahan(), difference(N)),
}
SLOW = {"dct", "kronecker", "fft", "golub-kahan, L"}
routes = pytest.mark.parametrize(
    "route", [pytest.param(r, marks=[pytest.mark.slow] * (r in SLOW)) for r in ROUTES]
)


@functools.cache
def on(route):
    """(solver, A, L), with A and L dense. The solver takes b, param, x0 and a factor for A."""
    A, method, L = ROUTES[route]()
    dense = np.asarray(operators.as_operator(A).to_dense())
    penalty = np.eye(N) if L is None else np.asarray(operators.as_operator(L).to_dense())

    def solver(b, param, x0=np.zeros(N), factor=1.0):  # noqa: B008
        scaled = jax.tree.map(lambda v: v.astype(b.dtype), factor * A)
        return quiet(scaled, b, param, method=method, L=L, x0=x0)

    return solver, dense, penalty


B = np.sin(np.arange(N)) + 2


@routes
def test_lambda_is_never_taken_for_its_square_and_its_limits_are_finite(route):
    solver, A, L = on(route)
    null = np.zeros((N, 1)) if len(L) == N and route != "fft" else np.ones((N, 1))
    limit = null @ np.linalg.lstsq(A @ null, B)[0]
    expected = {10.0: stacked(A, B, 10, L), 0.0: np.linalg.solve(A, B), 1e30: limit, np.inf: limit}
    for lam, x in expected.items():
        solution = solver(B, lam)
        np.testing.assert_allclose(solution.x, x, atol=1e-11)
        assert solution.residual_norm == pytest.approx(np.linalg.norm(A @ x - B), abs=1e-11)
        assert (solution.param, solution.status) == (lam, Status.OK)


@routes
def test_zero_data_and_a_prior(route):
    solver, A, L = on(route)
    assert not np.any(solver(0 * B, 1.0).x)
    x0 = np.arange(N) / 3
    assert relative(solver(0 * B, 1.0, x0).x, stacked(A, 0 * B, 1.0, L, x0)) < 1e-11
    chosen = solver(0 * B, rules.Auto())
    assert chosen.status == Status.BOUNDARY
    assert not np.any(chosen.x)


@pytest.mark.parametrize(
    "route", ["gsvd", *(pytest.param(r, marks=pytest.mark.slow) for r in ("fft", "golub-kahan, L"))]
)
def test_data_that_the_null_space_of_the_penalty_explains(route):
    solver, A, _ = on(route)
    for param in 1.0, rules.Auto(), rules.Discrepancy(0.1):
        solution = solver(A @ np.ones(N), param)
        np.testing.assert_allclose(solution.x, 1, atol=1e-12)
        assert solution.penalty_norm < 1e-12


@routes
@pytest.mark.parametrize("dtype", [pytest.param(np.float64, marks=pytest.mark.slow), np.float32])
@pytest.mark.long
def test_other_units_give_the_same_solution(route, dtype):
    solver, A, _ = on(route)
    b, noise_norm = add_noise(A @ np.cos(np.arange(N) / 3), 0.05)
    tolerance = 1e-9 if dtype == np.float64 else 2e-3
    for rule in lambda unit: rules.Discrepancy(noise_norm * unit), lambda unit: rules.Auto():
        base = solver(b.astype(dtype), rule(1.0))
        for a, unit in (1e12, 1), (1e-12, 1e12), (1, 1e-12), (1e12, 1e-12), (1e-12, 1e-12):
            scaled = solver((unit * b).astype(dtype), rule(unit), factor=a)
            assert scaled.x.dtype == scaled.param.dtype == scaled.dof.dtype == dtype
            assert relative(np.asarray(scaled.x, float) * a / unit, base.x) < tolerance
            assert float(scaled.dof) == pytest.approx(float(base.dof), rel=tolerance)
            assert scaled.status == base.status


@routes
def test_a_noise_norm_above_the_data(route):
    solver, _, _ = on(route)
    solution = solver(B, rules.Discrepancy(100.0))
    assert (solution.status, solution.param) == (Status.NOISE_TOO_LARGE, np.inf)
    np.testing.assert_allclose(solution.x, solver(B, np.inf).x, atol=1e-12)


QUICK = ["Tikhonov", "GolubKahan"]
every_method = pytest.mark.parametrize(
    "name", [pytest.param(m, marks=[pytest.mark.slow] * (m not in QUICK)) for m in METHODS]
)


@every_method
@pytest.mark.long
def test_one_batch_with_a_nan_and_both_impossible_targets(name):
    rng = np.random.default_rng(0)
    A, data = normal(rng, (60, 20)), normal(rng, (4, 60))
    data += normal(rng, (4, 20)) @ A.T
    norms = np.array([12.0, 1e-3, 1e3, 12.0])

    @jax.jit
    @jax.vmap
    def solve(b, norm):
        return jaxreg.solve(A, b, rules.Discrepancy(norm), method=METHODS[name])

    clean = solve(data, norms)
    for bad in np.nan, np.inf:
        data[3, 5] = bad
        spoiled = solve(data, norms)
        expected = [Status.OK, Status.NOISE_TOO_SMALL, Status.NOISE_TOO_LARGE, Status.NOT_FINITE]
        if name == "NuMethod":  # it converges too slowly to know that the target is out of reach
            expected[1] = Status.NOT_CONVERGED
        assert list(spoiled.status) == expected
        np.testing.assert_array_equal(spoiled.x[:3], clean.x[:3])
        assert np.all(np.isnan(spoiled.x[3]))
    assert relative(clean.x[1], np.linalg.lstsq(A, data[1])[0]) < 1e-3
    assert not np.any(clean.x[2])


@every_method
def test_nan_in_the_operator(name):
    A = np.eye(N)
    A[2, 3] = np.nan
    solution = quiet(A, B, 1, method=METHODS[name])
    assert solution.status == Status.NOT_FINITE
    assert np.all(np.isnan(solution.x))


@pytest.mark.parametrize(
    "method", [methods.Tikhonov(), methods.GolubKahan()], ids=["dense", "krylov"]
)
def test_the_smallest_problems(method):
    np.testing.assert_allclose(jaxreg.solve([[1, 1]], [1], 1, method=method).x, [1 / 3, 1 / 3])
    A, b = np.array([[1.0, 2], [3, 4], [5, 7]]), np.array([1.0, 0, 2])
    assert relative(jaxreg.solve(A, b, 10, method=method).x, stacked(A, b, 10)) < 1e-13
    A, L = np.eye(3, 6), np.eye(3, 6, 3)
    np.testing.assert_allclose(
        jaxreg.solve(A, b, 1, L=L, method=method).x, [*b, 0, 0, 0], atol=1e-13
    )


@pytest.mark.long
@pytest.mark.parametrize("n", [10, 40])
def test_breakdown_after_one_step(n):
    b = np.arange(1.0, n + 1)
    solution = jaxreg.solve(np.eye(n), 0 * b, 1.0, x0=np.ones(n), method=methods.GolubKahan())
    np.testing.assert_allclose(solution.x, 0.5)
    assert solution.steps == 1
    np.testing.assert_allclose(jaxreg.solve(np.eye(n), b, 5, method=methods.LSQR()).x, b)


@pytest.mark.long
@pytest.mark.parametrize("name", ["Tikhonov", "TSVD"])
def test_an_l_curve_without_a_corner_says_so(name):
    rng = np.random.default_rng(0)
    for m in 20, 60:
        for level in 1e-6, 1e-3, 1e-1:
            A = np.linalg.qr(normal(rng, (m, 20)))[0] * np.linspace(1, 3, 20)
            b, _ = add_noise(A @ normal(rng, 20), level)
            solution = quiet(A, b, rules.LCurve(), method=METHODS[name])
            assert solution.status == Status.BOUNDARY
            assert relative(solution.x, np.linalg.lstsq(A, b)[0]) < 1e-6


@pytest.mark.parametrize("rule", [rules.Auto(), rules.GCV(), rules.Discrepancy()], ids=repr)
@pytest.mark.long
def test_noise_free_data(rule):
    for name in "shaw", "phillips", "deriv2", "gravity", "foxgood":
        A, x = classic(name, 64)
        solution = quiet(A, A @ x, rule)
        assert relative(solution.x, x) < 0.02
        assert solution.status != Status.NOT_FINITE


@pytest.mark.long
def test_a_problem_that_needs_64_bits_says_how_to_get_them():
    A, x = classic("shaw", 64)
    b, noise_norm = add_noise(A @ x, 1e-9)
    with jax.enable_x64(False):
        for param in rules.Auto(), rules.Discrepancy(noise_norm), 1e-9:
            with pytest.warns(
                jaxreg.RegularizationWarning, match="PRECISION_LIMIT.*jax_enable_x64"
            ):
                solution = jaxreg.solve(A, b, param)
            assert solution.x.dtype == jnp.float32
            assert relative(solution.x, x) < 0.1
        assert jaxreg.solve(A, add_noise(A @ x, 1e-3)[0]).status == Status.OK
    assert jaxreg.solve(A, b).status == Status.OK


def test_lambda_zero_gives_the_least_norm_solution_of_a_deficient_matrix():
    rng = np.random.default_rng(0)
    for A in np.ones((N, N)), normal(rng, (N, 3)) @ normal(rng, (3, N)), np.zeros((N, N)):
        solution = jaxreg.solve(A, B, 0.0)
        np.testing.assert_allclose(solution.x, np.linalg.pinv(A, rcond=1e-10) @ B, atol=1e-12)


def test_a_lambda_that_would_need_the_modes_lost_to_rounding():
    A = normal(np.random.default_rng(0), (50, 3)) * [1e7, 1, 1]
    b = A @ [1e-7, 1, 1]
    assert quiet(A.astype(np.float32), b.astype(np.float32), 1.0).status == Status.PRECISION_LIMIT
    assert relative(jaxreg.solve(A, b, 1.0).x, stacked(A, b, 1.0)) < 1e-7
