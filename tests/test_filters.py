"""Each method at a fixed parameter, against its definition in NumPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
from support import METHODS, difference, graded, normal, relative, showalter, stacked

import jaxreg
from jaxreg import Status, methods, operators
from jaxreg._compat.settings import standard
from jaxreg._solvers.spectral.truncated_qr import _by_gram_schmidt

LAM, K = 0.03, 4
FACTORS = {
    "Tikhonov": lambda s: s**2 / (s**2 + LAM**2),
    "ModifiedTikhonov": lambda s: s**2 / np.maximum(s**2, LAM**2),
    "DampedSVD": lambda s: s / (s + LAM),
    "Filter": lambda s: np.asarray(showalter(s, LAM)),
    "TSVD": lambda s: 1.0 * (np.arange(s.size) < K),
}


def problem(m, n, complex_=False):
    rng = np.random.default_rng([m, n])
    return 3 * graded(rng, m, n, complex_=complex_), normal(rng, m, complex_)


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.parametrize(("m", "n", "complex_"), [(12, 8, True), (8, 12, False)])
def test_filter_matches_the_svd_formula(name, m, n, complex_):
    A, b = problem(m, n, complex_)
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    f = FACTORS[name](s)
    x = Vh.conj().T @ (f / s * (U.conj().T @ b))
    solution = jaxreg.solve(A, b, K if name == "TSVD" else LAM, method=METHODS[name])
    assert relative(solution.x, x) < 1e-11
    assert solution.residual_norm == pytest.approx(np.linalg.norm(A @ x - b), rel=1e-10)
    assert solution.penalty_norm == pytest.approx(np.linalg.norm(x), rel=1e-10)
    assert solution.dof == pytest.approx(f.sum(), rel=1e-10)
    assert (solution.status, solution.steps) == (Status.OK, 0)


def eigenpairs(A, L):
    """The generalized singular values, falling, and vectors scaled so that ‖A x‖ = 1."""
    cosines, X = scipy.linalg.eigh(A.T @ A, A.T @ A + L.T @ L)
    X, cosines = X[:, ::-1], cosines[::-1]
    return np.sqrt(cosines / np.maximum(1 - cosines, 1e-300)), X / np.sqrt(cosines)


def test_truncated_gsvd_keeps_the_null_space_besides_k_modes():
    rng = np.random.default_rng(0)
    A, b, L = graded(rng, 12, 8, 1e-2), normal(rng, 12), difference(8, 2)
    X = eigenpairs(A, L)[1][:, : 2 + K]
    solution = jaxreg.solve(A, b, K, method=methods.TSVD(), L=L)
    assert relative(solution.x, X @ (X.T @ (A.T @ b))) < 1e-9
    assert solution.dof == pytest.approx(2 + K)


@pytest.mark.parametrize(("m", "n"), [(12, 8), (8, 12)])
def test_modified_tsvd_minimizes_the_penalty_among_truncated_solutions(m, n):
    (A, b), L = problem(m, n), difference(n, 2)
    U, s, Vh = np.linalg.svd(A)
    for k in 1, 3, K, 8:
        x = Vh[:k].T @ (U[:, :k].T @ b / s[:k])
        x -= Vh[k:].T @ np.linalg.lstsq(L @ Vh[k:].T, L @ x, rcond=1e-12)[0]
        solution = jax.jit(jaxreg.solve)(A, b, k, method=methods.ModifiedTSVD(), L=L)
        # One mode cannot pin down both straight lines, and the least-norm choice needs a ridge.
        assert solution.status == (Status.SINGULAR if k == 1 else Status.OK)
        assert relative(solution.x, x) < (1e-4 if k == 1 else 1e-10)
        assert solution.residual_norm == pytest.approx(
            np.linalg.norm(A @ solution.x - b), abs=1e-10
        )


@pytest.mark.parametrize(("m", "n", "complex_"), [(12, 8, True), (8, 12, False)])
def test_truncated_qr_is_the_least_norm_solution_of_the_truncated_factors(m, n, complex_):
    A, b = problem(m, n, complex_)
    Q, R, pivots = scipy.linalg.qr(A, mode="economic", pivoting=True)
    x = np.zeros(n, b.dtype)
    x[pivots] = np.linalg.pinv(R[:K]) @ (Q[:, :K].conj().T @ b)
    solution = jaxreg.solve(A, b, K, method=methods.TruncatedQR())
    assert relative(solution.x, x) < 1e-11
    assert solution.residual_norm == pytest.approx(np.linalg.norm(A @ x - b), rel=1e-10)


@pytest.mark.parametrize("name", ["TSVD", "TruncatedQR"])
def test_a_rule_finds_the_rank_of_a_deficient_matrix(name):
    rng = np.random.default_rng(0)
    A = normal(rng, (30, 5)) @ normal(rng, (5, 20))
    b = A @ normal(rng, 20) + 1e-3 * normal(rng, 30)
    solution = jaxreg.solve(A, b, method=METHODS[name])
    assert (solution.param, solution.status) == (5, Status.OK)
    assert relative(solution.x, np.linalg.lstsq(A, b, rcond=1e-10)[0]) < 1e-10


def iterate(A, b, steps, weights):
    """x ← x + μ (x − x_before) + ω Aᴴ(b − A x), with (μ, ω) = weights(k)."""
    x = before = np.zeros(A.shape[1])
    for k in range(1, steps + 1):
        momentum, step = weights(k)
        x, before = x + momentum * (x - before) + step * A.T @ (b - A @ x), x
    return x


@pytest.mark.long
@pytest.mark.parametrize("max_dense", [None, 0], ids=["decomposed", "projected"])
def test_semi_iterative_methods_equal_their_iterations(max_dense):
    rng = np.random.default_rng(0)
    A, b, nu = 2 * graded(rng, 150, 120, 1e-2), normal(rng, 150), 1.5
    operator = operators.from_function(lambda x: A @ x, 120)

    def brakhage(k):
        common = (2 * k + 2 * nu - 1) / ((k + 2 * nu - 1) * (2 * k + 4 * nu - 1))
        return common * (k - 1) * (2 * k - 3) / (2 * k + 2 * nu - 3), common * (k + nu - 1)

    cases = [
        (methods.Landweber(step=0.45, max_steps=150), lambda k: (0, 0.45)),
        (methods.NuMethod(nu, step=0.25, max_steps=40), brakhage),
    ]
    for method, weights in cases:
        for k in 0, 1, 2, 7, method.max_steps:
            solution = jaxreg.solve(operator, b, k, method=method, max_dense=max_dense)
            assert relative(solution.x, iterate(A, b, k, weights)) < 1e-10
            assert (solution.steps, solution.status) == (k, Status.OK)


def test_a_divergent_step_is_reported():
    A, b = problem(12, 8)
    with pytest.warns(jaxreg.RegularizationWarning, match="NOT_CONVERGED"):
        jaxreg.solve(A, b, 5, method=methods.Landweber(step=1.0))


def test_a_filter_may_close_over_traced_numbers():
    A, b = problem(12, 8)

    def norm(weight):
        method = methods.Filter(lambda gamma, lam: gamma**2 / (gamma**2 + weight * lam**2))
        return jaxreg.solve(A, b, LAM, method=method).penalty_norm

    up, down = (np.linalg.norm(stacked(A, b, LAM * np.sqrt(2 + h))) for h in (1e-5, -1e-5))
    assert jax.grad(norm)(2.0) == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(("m", "n", "complex_"), [(12, 8, True), (8, 12, False)])
def test_the_pivoted_qr_for_accelerators_equals_lapacks(m, n, complex_):
    A, _ = problem(m, n, complex_)
    Q, R, pivots = jax.device_get(jax.jit(standard(_by_gram_schmidt))(A))
    np.testing.assert_array_equal(pivots[:8], scipy.linalg.qr(A, pivoting=True)[2][:8])
    assert relative(Q @ R, A[:, pivots]) < 1e-14
