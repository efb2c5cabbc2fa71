"""Seeded property tests of the general form and of the GSVD, over shapes, ranks and dtypes."""

import jax
import numpy as np
import pytest
from support import classic, difference, influence, normal, relative, stacked

import jaxreg
from jaxreg import Status, operators

# (m, n, p, complex). Each shape costs a compilation, so ranks and scales vary within it.
SHAPES = [(9, 6, 4, False), (4, 7, 9, True), (6, 6, 6, False), (2, 7, 3, False), (8, 5, 1, True)]
TRIALS = 40


def of_rank(rng, rows, columns, complex_):
    rank = rng.integers(0 if rng.random() < 0.1 else 1, min(rows, columns) + 1)
    if rng.random() < 0.4:
        return normal(rng, (rows, columns), complex_)
    return normal(rng, (rows, rank), complex_) @ normal(rng, (rank, columns), complex_)


def pairs(m, n, p, complex_):
    rng = np.random.default_rng([m, n, p])
    for _ in range(TRIALS):
        A, L = of_rank(rng, m, n, complex_), of_rank(rng, p, n, complex_)
        yield rng, A, L, 10.0 ** rng.integers(-12, 13), 10.0 ** rng.integers(-12, 13)


@pytest.mark.long
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("bits", [64, 32])
def test_tikhonov_equals_stacked_least_squares(shape, bits):
    m, n, _, complex_ = shape
    dtype = np.dtype(f"complex{2 * bits}" if complex_ else f"float{bits}")
    solve, tolerance = jax.jit(jaxreg.solve), 1e-8 if bits == 64 else 3e-3
    for rng, A, L, a, l in pairs(*shape):
        b, x0, lam = normal(rng, m, complex_), normal(rng, n, complex_), 10 ** rng.uniform(-1, 1)
        given = [np.asarray(v, dtype) for v in (a * A, a * b, l * L, x0)]
        solution = jax.device_get(solve(given[0], given[1], lam * a / l, L=given[2], x0=given[3]))
        x = stacked(A, b, lam, L, x0)
        assert solution.x.dtype == dtype
        assert relative(solution.x, x) < tolerance
        assert solution.residual_norm / a == pytest.approx(
            np.linalg.norm(A @ x - b), abs=10 * tolerance
        )
        assert solution.penalty_norm / l == pytest.approx(
            np.linalg.norm(L @ (x - x0)), abs=10 * tolerance
        )
        assert solution.dof == pytest.approx(np.trace(influence(A, lam, L)).real, abs=tolerance)
        singular = np.linalg.matrix_rank(np.vstack([A, L])) < n
        assert solution.status == (Status.SINGULAR if singular else Status.OK)


def check_gsvd(A, L, tolerance=1e-12):
    g = jax.tree.map(np.asarray, jaxreg.gsvd(A, L))
    assert relative(g.U * g.c @ g.Y, A) < tolerance
    assert relative(g.V * g.s @ g.Y, L) < tolerance
    for Q, values in (g.U, g.c), (g.V, g.s):
        np.testing.assert_allclose(Q.conj().T @ Q, np.diag(values > 0), atol=tolerance)
    rank = np.linalg.matrix_rank(np.vstack([M / (np.abs(M).max() or 1) for M in (A, L)]))
    np.testing.assert_allclose(g.c**2 + g.s**2, np.arange(len(g.c)) < rank, atol=tolerance)
    lengths = np.linalg.norm(g.X, axis=0)
    identity = (g.Y * lengths[:, None]) @ (g.X / lengths)
    np.testing.assert_allclose(identity, np.eye(len(g.c)), atol=1e3 * tolerance)
    gamma = np.asarray(g.gamma)
    assert np.all(gamma[1:] <= gamma[:-1] * (1 + 1e-9))
    return g


@pytest.mark.long
@pytest.mark.parametrize("shape", SHAPES)
def test_gsvd_identities(shape):
    for _, A, L, a, l in pairs(*shape):
        check_gsvd(a * A, l * L)


def test_gsvd_of_larger_and_special_pairs():
    A, _ = classic("shaw", 150)
    for M in A, np.eye(150):  # few small sines, and many
        assert np.sum(np.isinf(check_gsvd(M, difference(150, 2)).gamma)) == 2
    # With L = I the generalized singular values are the ordinary ones.
    gamma = check_gsvd(A[:6, :6], np.eye(6)).gamma
    np.testing.assert_allclose(gamma, np.linalg.svd(A[:6, :6])[1], atol=1e-14 * gamma[0])
    # Sines far below √eps, which the cosines cannot tell apart.
    Q, sines = np.linalg.qr(normal(np.random.default_rng(0), (6, 6)))[0], np.geomspace(1e-11, 1, 6)
    np.testing.assert_allclose(
        check_gsvd(np.eye(6), sines[:, None] * Q).gamma, 1 / sines, rtol=1e-4
    )


def test_gsvd_under_vmap_and_its_refusal_of_grad():
    cases = list(pairs(*SHAPES[0]))[:6]
    A, L = (np.stack([case[i] for case in cases]) for i in (1, 2))
    g = jax.vmap(jaxreg.gsvd)(A, L)
    np.testing.assert_allclose(g.U * g.c[:, None] @ g.Y, A, atol=1e-12)
    np.testing.assert_allclose(g.V * g.s[:, None] @ g.Y, L, atol=1e-12)
    with pytest.raises(NotImplementedError, match="decompose"):
        jax.grad(lambda A: jaxreg.gsvd(A, L[0]).c.sum())(A[0])


@pytest.mark.parametrize("shape", SHAPES[:3])
def test_standard_form_and_back(shape):
    m, n, _, complex_ = shape
    for rng, A, L, a, l in pairs(*shape):
        if np.linalg.matrix_rank(np.vstack([A, L])) < n:
            continue
        b, x0 = normal(rng, m, complex_), normal(rng, n, complex_)
        form = jaxreg.standard_form(a * A, a * b, l * L, x0=x0)
        y = stacked(np.asarray(form.A) * l / a, np.asarray(form.b) * l / a, 0.5)
        assert relative(form.back(y), stacked(A, b, 0.5, L, x0)) < 1e-8


def test_standard_form_of_a_nonsingular_penalty_is_voevodins():
    rng = np.random.default_rng(0)
    A, b, L = normal(rng, (6, 6)), normal(rng, 6), normal(rng, (6, 6))
    form = jaxreg.standard_form(A, b, L, x0=np.zeros(6))
    assert relative(form.A, A @ np.linalg.inv(L)) < 1e-12
    assert relative(form.b, b) < 1e-15


@pytest.mark.long
@pytest.mark.parametrize("kind", ["scalar", "deviations", "covariance"])
def test_sigma_prior_and_subspace_together(kind):
    rng = np.random.default_rng(0)
    A, b, x0, L = normal(rng, (9, 7)), normal(rng, 9), normal(rng, 7), difference(7)
    W = normal(rng, (7, 2)) @ [[1e-8, 0, 1], [0, 1e8, 1]]  # neither orthonormal nor independent
    factor = {"scalar": 0.3 * np.eye(9), "deviations": np.diag(rng.uniform(0.1, 2, 9))}.get(
        kind, np.tril(normal(rng, (9, 9)), -1) + 3 * np.eye(9)
    )
    sigma = {"scalar": 0.3, "deviations": np.diag(factor), "covariance": factor @ factor.T}[kind]
    Q = np.linalg.qr(W[:, :2] * [1e8, 1e-8])[0]
    white_A, white_b = np.linalg.solve(factor, A), np.linalg.solve(factor, b)
    x = stacked(white_A, white_b, 2.0, L - L @ Q @ Q.T, x0)

    direct = jaxreg.solve(A, b, 2.0, L=L, x0=x0, sigma=sigma, unpenalized=W)
    assert direct.residual_norm == pytest.approx(np.linalg.norm(white_A @ x - white_b))
    stored = jaxreg.solve(jaxreg.decompose(A, L, sigma=sigma, unpenalized=W), b, 2.0, x0=x0)
    added = jaxreg.solve(jaxreg.decompose(A, L), b, 2.0, x0=x0, sigma=sigma, unpenalized=W)
    for solution in direct, stored, added:
        assert relative(solution.x, x) < 1e-10


@pytest.mark.slow
def test_a_stiff_penalty_keeps_its_accuracy():
    A, x = classic("phillips", 400)
    L = operators.difference(400, order=3)
    for lam in 1e-2, 1e2, 1e5:
        solution = jaxreg.solve(A, A @ x, lam, L=L)
        assert relative(solution.x, stacked(A, A @ x, lam, difference(400, 3))) < 1e-8


def test_singular_values_of_a_batch_and_of_a_mixed_kronecker_product():
    batch = jax.vmap(jaxreg.decompose)(np.array([np.diag([2.0, 1]), np.diag([10.0, 30])]))
    np.testing.assert_allclose(batch.gamma, [[2, 1], [30, 10]])
    A = operators.kron(np.eye(4, 2), np.eye(2, 4))
    np.testing.assert_allclose(
        jaxreg.decompose(A).gamma, np.linalg.svd(A.to_dense())[1], atol=1e-15
    )
