"""A decomposition with a rank gives the full solution, or says that it does not."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import add_noise, central_difference, graded, normal, relative, stacked

import jaxreg
from jaxreg import RegularizationWarning, Status, analysis, methods, operators, rules

M, N, K = 120, 90, 24
S, T = np.linspace(0, 1, M), np.linspace(0, 1, N)
X = np.sin(3 * T) + T


def kernel(width):
    return jnp.exp(-0.5 * ((S[:, None] - T[None]) / width) ** 2) / (N * width)


A = np.asarray(kernel(0.08))
B, NOISE = add_noise(A @ X, 0.01)


@functools.cache
def leading():
    return jaxreg.decompose(A, rank=K)


def quiet_solve(*args, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RegularizationWarning)
        return jaxreg.solve(*args, **keywords)


def test_the_leading_singular_values():
    assert_allclose(leading().gamma, np.linalg.svd(A, compute_uv=False)[:K], rtol=1e-8)


@pytest.mark.parametrize("rule", [rules.Auto(), pytest.param(rules.GCV(), marks=pytest.mark.long)])
def test_a_rule_chooses_as_on_the_full_decomposition(rule):
    found, full = jaxreg.solve(leading(), B, rule), jaxreg.solve(A, B, rule)
    assert relative(found.x, full.x) < 1e-3
    assert_allclose([found.param, found.dof], [full.param, full.dof], rtol=1e-3)
    assert_allclose(found.residual_norm, np.linalg.norm(A @ found.x - B), rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.complex64, marks=pytest.mark.long)])
def test_ok_means_the_full_solution_and_is_not_withheld_for_long(dtype):
    """Slow and fast decay, and data that lie in the first dropped mode, in noise or in neither."""
    rng, lams = np.random.default_rng(0), np.geomspace(1e-4, 1e3, 29)
    for last in 0.3, 1e-4, 1e-12:
        matrix = graded(rng, M, N, last, dtype is np.complex64)
        U, decomposition = np.linalg.svd(matrix)[0], jaxreg.decompose(matrix.astype(dtype), rank=K)
        for b in matrix @ X, normal(rng, M), U[:, K] + 1e-2 * U[:, 0]:
            found = quiet_solve(decomposition, np.tile(b.astype(dtype), (29, 1)).T, lams)
            errors = np.array(
                [
                    relative(x, stacked(matrix, b, lam))
                    for x, lam in zip(found.x.T, lams, strict=True)
                ]
            )
            ok = np.asarray(found.status == Status.OK)
            assert set(found.status.tolist()) <= {Status.OK, Status.PRECISION_LIMIT}
            assert np.all(errors[ok] < 2e-3) and not ok[0]
            assert np.all(ok[errors < 1e-6])


def test_the_warning_names_the_rank():
    with pytest.warns(RegularizationWarning, match="PRECISION_LIMIT.* rank, raise it"):
        jaxreg.solve(leading(), B, 1e-7)


@pytest.mark.long
@pytest.mark.parametrize("rank", [K, K - 5])
def test_a_matrix_of_low_rank_has_its_solution_of_least_norm(rank):
    rng = np.random.default_rng(0)
    matrix = normal(rng, (M, rank)) @ normal(rng, (rank, N))
    x = jaxreg.solve(jaxreg.decompose(matrix, rank=K), B, 0.0).x
    assert relative(x, stacked(matrix, B, 0)) < 1e-12


@pytest.mark.long
def test_other_methods_and_bounds():
    for method, param in (methods.TSVD(), 8), (methods.Landweber(), 50):
        found, full = (jaxreg.solve(M, B, param, method=method) for M in (leading(), A))
        assert relative(found.x, full.x) < 1e-6
    found, full = (jaxreg.solve(M, B, 0.05, bounds=(0.5, None)) for M in (leading(), A))
    assert relative(found.x, full.x) < 1e-3
    flat = jaxreg.decompose(graded(np.random.default_rng(0), M, N, 0.3), rank=K)
    assert quiet_solve(flat, B, 8, method=methods.TSVD()).status == Status.PRECISION_LIMIT
    assert quiet_solve(leading(), B, 0.05, method=methods.DampedSVD()).status != Status.OK
    found, full = (analysis.posterior(M, B, 0.05) for M in (leading(), A))
    assert relative(found.std, full.std) < 1e-3


@pytest.mark.long
def test_an_operator_with_gaps_is_never_made_dense():
    forward = operators.from_function(lambda x: (A @ x.ravel()).reshape(12, 10), (9, 10))
    sigma, seen = np.linspace(1, 2, M), np.arange(M) % 7 > 0
    keywords = {"sigma": sigma.reshape(12, 10), "mask": seen.reshape(12, 10), "max_dense": 0}
    x = jaxreg.solve(jaxreg.decompose(forward, rank=K, **keywords), B.reshape(12, 10), 0.03).x
    expected = stacked((A / sigma[:, None])[seen], (B / sigma)[seen], 0.03)
    assert relative(x, expected.reshape(9, 10)) < 1e-3


def loss(matrix, b, param, rank):
    solution = jaxreg.solve(jaxreg.decompose(matrix, rank=rank), b, param)
    return jnp.sum((solution.x - X) ** 2) + solution.dof + solution.residual_norm


@pytest.mark.long
@pytest.mark.parametrize("param", [0.05, rules.Discrepancy(NOISE)])
def test_gradients_are_those_of_the_minimizer(param):
    """In any direction of A, which also lifts the dropped modes."""
    rng, rank = np.random.default_rng(1), K + 8
    dA, db = normal(rng, A.shape), normal(rng, M)
    in_A, in_b = jax.jit(jax.grad(lambda A, b: loss(A, b, param, rank), (0, 1)))(A, B)
    for found, (u, v) in (np.vdot(in_A, dA), (1, 0)), (in_b @ db, (0, 1)):
        expected = central_difference(
            lambda h, u=u, v=v: loss(A + h * u * dA, B + h * v * db, param, None), 1e-6
        )
        assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.long
def test_a_second_derivative_in_the_operator_is_refused():
    for inner in 0, 1:
        gradient = jax.grad(lambda width, t: loss(kernel(width), t * B, 0.05, K), inner)
        with pytest.raises(NotImplementedError, match="only first derivatives"):
            jax.eval_shape(jax.grad(gradient), 0.08, 1.0)


@pytest.mark.long
def test_a_batch_of_matrices_with_one_that_is_not_finite():
    matrices = np.stack([A, np.where(np.eye(M, N), np.nan, A)])
    solver = jax.vmap(lambda A: jaxreg.solve(jaxreg.decompose(A, rank=K), B, 0.05))
    solution = jax.jit(solver)(matrices)
    assert solution.status.tolist() == [Status.OK, Status.NOT_FINITE]
    assert relative(solution.x[0], stacked(A, B, 0.05)) < 1e-3


def test_bad_arguments():
    with pytest.raises(ValueError, match="rank must be at least 1"):
        jaxreg.decompose(A, rank=0)
    with pytest.raises(TypeError, match="rank must be an integer"):
        jaxreg.decompose(A, rank=0.5)
    with pytest.raises(ValueError, match="rank was given with L"):
        jaxreg.decompose(A, operators.difference(N), rank=K)
    assert jaxreg.decompose(A, rank=1000).gamma.shape == (N,)
