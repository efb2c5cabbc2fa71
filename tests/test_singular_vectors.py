"""`Decomposition.U` and `V`, against NumPy and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import difference, graded, normal

import jaxreg
from jaxreg import analysis, operators

M, N = 9, 6
RNG = np.random.default_rng(0)
A, DEVIATIONS, ROOT = normal(RNG, (M, N)), RNG.uniform(0.5, 2, M), normal(RNG, (M, 2 * M))
SEEN = np.arange(M) % 2 == 0  # fewer than there are unknowns


def factors(decomposition):
    return map(np.asarray, (decomposition.U, decomposition.gamma, decomposition.V))


def assert_orthonormal(Q, atol=1e-12):
    assert_allclose(Q.conj().T @ Q, np.eye(Q.shape[1]), atol=atol)


def assert_parallel(actual, expected, atol=1e-10):
    """Column by column, up to a phase."""
    phases = np.sum(expected.conj() * actual, axis=0)
    assert_allclose(actual, expected * phases / abs(phases), atol=atol)


@pytest.mark.parametrize(
    ("given", "keywords", "whitened"),
    [
        pytest.param(A, {}, A, id="tall"),
        pytest.param(Z := normal(RNG, (N, M), True), {}, Z, id="wide and complex"),
        pytest.param(A.astype(np.float32), {}, A, id="float32"),
        pytest.param(
            A,
            {"sigma": DEVIATIONS, "mask": SEEN},
            A * (SEEN / DEVIATIONS)[:, None],
            id="deviations and a mask",
        ),
        pytest.param(
            A,
            {"sigma": ROOT @ ROOT.T},
            np.linalg.solve(np.linalg.cholesky(ROOT @ ROOT.T), A),
            id="covariance",
        ),
    ],
)
def test_they_are_the_svd_of_the_whitened_matrix(given, keywords, whitened):
    U, gamma, V = factors(jaxreg.decompose(given, **keywords))
    left, _, right = np.linalg.svd(whitened, full_matrices=False)
    rank, atol = np.linalg.matrix_rank(whitened), 200 * np.finfo(given.dtype).eps
    assert U.dtype == V.dtype == given.dtype
    assert_allclose(U * gamma @ V.conj().T, whitened, atol=atol)
    assert_parallel(U[:, :rank], left[:, :rank], atol)
    assert_parallel(V[:, :rank], right[:rank].conj().T, atol)
    assert_orthonormal(U, atol)
    assert_orthonormal(V, atol)


@pytest.mark.parametrize(
    ("A", "keywords", "L", "free"),
    [
        pytest.param(A, {"L": 30 * difference(N, 2)}, 30 * difference(N, 2), 2, id="L"),
        pytest.param(
            normal(RNG, (4, N), True),
            {"unpenalized": np.ones(N)},
            np.eye(N) - 1 / N,
            1,
            id="unpenalized, wide and complex",
        ),
    ],
)
def test_with_a_penalty_they_are_the_generalized_ones(A, keywords, L, free):
    U, gamma, V = factors(jaxreg.decompose(A, **keywords))
    assert list(np.isinf(gamma)) == [True] * free + [False] * (min(A.shape) - free)
    assert_orthonormal(U)
    assert_orthonormal(L @ V[:, free:])
    assert_allclose(L @ V[:, :free], 0, atol=1e-12)
    assert_allclose(A @ V, U * np.where(np.isinf(gamma), 1, gamma), atol=1e-12)

    X = scipy.linalg.eigh(A.conj().T @ A, A.conj().T @ A + L.T @ L)[1][:, ::-1][:, free : len(U.T)]
    assert_parallel(V[:, free:], X / np.linalg.norm(L @ X, axis=0))


def test_with_a_rank_they_are_the_leading_ones():
    A = graded(np.random.default_rng(1), 40, 30, 1e-12)
    U, gamma, V = factors(jaxreg.decompose(A, rank=4))
    left, _, right = np.linalg.svd(A)
    assert_parallel(U, left[:, :4])
    assert_parallel(V, right[:4].T)
    assert_allclose(U * gamma @ V.T, U @ U.T @ A, atol=1e-13)


def test_an_image_operator_gives_flat_columns_with_the_signs_of_singular_functions():
    blur = operators.convolution(normal(np.random.default_rng(2), (2, 2)), (3, 4), "valid")
    decomposition = pickle.loads(pickle.dumps(jaxreg.decompose(blur)))
    U, gamma, V = factors(decomposition)
    assert_allclose(U * gamma @ V.T, blur.to_dense(), atol=1e-12)
    assert_allclose(V[:, :4], analysis.singular_functions(decomposition).right.reshape(12, 4))


def test_a_batch_has_vectors_for_each_matrix_and_nan_for_one_that_is_not_finite():
    U, gamma, V = factors(jax.vmap(jaxreg.decompose)(np.stack([A, np.where(A > 1, np.nan, A)])))
    assert_allclose(U[0] * gamma[0] @ V[0].T, A, atol=1e-12)
    assert all(np.isnan(factor[1]).all() for factor in (U, gamma, V))


@pytest.mark.parametrize(
    "fast",
    [operators.convolution([1.0, 2.0], 4, "periodic"), operators.kron(A[:2, :2], A[:3, :2])],
    ids=["FFT", "Kronecker"],
)
def test_a_fast_decomposition_names_the_way_to_its_vectors(fast):
    with pytest.raises(ValueError, match=r"holds no matrix V.*singular_functions.*to_dense"):
        _ = jaxreg.decompose(fast).V


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_derivative_is_refused_unless_they_are_constant(wrap):
    with pytest.raises(NotImplementedError, match=r"Decomposition\.U has no derivative"):
        jax.grad(wrap(lambda A: jaxreg.decompose(A).U.sum()))(A)
    with pytest.raises(NotImplementedError, match=r"Decomposition\.V has no derivative"):
        jax.jvp(wrap(lambda s: jaxreg.decompose(A, sigma=s).V), (DEVIATIONS,), (DEVIATIONS,))

    def largest(A):
        held = jax.lax.stop_gradient(jaxreg.decompose(A))
        return held.U[:, 0] @ jnp.asarray(A) @ held.V[:, 0]

    left, _, right = np.linalg.svd(A)
    assert_allclose(jax.grad(wrap(largest))(A), np.outer(left[:, 0], right[0]), atol=1e-12)
