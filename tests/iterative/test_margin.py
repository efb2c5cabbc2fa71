"""The preconditioner for a "valid" convolution."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.signal
from support import normal, relative, stacked

import jaxreg
from jaxreg import Status, operators
from jaxreg._core.pytree import updated
from jaxreg._solvers.cg.margin import Margin


def matrix(psf, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([scipy.signal.convolve(e, psf, "valid").ravel() for e in units], axis=1)


@pytest.mark.parametrize(
    ("size", "shape", "complex_", "smooths"),
    [
        ((6,), (23,), False, False),
        ((5, 4), (14, 17), False, True),
        pytest.param((4, 3), (11, 9), True, True, marks=pytest.mark.long),
        pytest.param((3, 1, 4), (8, 4, 9), False, True, marks=pytest.mark.long),
    ],
)
def test_it_is_near_the_inverse(size, shape, complex_, smooths):
    psf = normal(np.random.default_rng(0), size, complex_) + 2
    A, L = operators.convolution(psf, shape, "valid"), operators.gradient(shape)

    @jax.jit
    def run(A):
        inverse = Margin.of(A, L if smooths else None, A.dtype).at(np.float64(0.1), True)
        units = np.eye(A.shape[1], dtype=A.dtype).reshape(-1, *shape)
        return jax.vmap(inverse)(units).reshape(len(units), -1).T, inverse.largest, L.to_dense()

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        inverse, largest, D = jax.device_get(run(A))
    pair = matrix(psf, shape), D if smooths else np.eye(len(inverse))
    fit, rough = (M.conj().T @ M * len(inverse) / np.sum(abs(M) ** 2) for M in pair)
    values = scipy.linalg.eigvals(inverse @ (fit + 0.01 * rough)).real
    assert relative(inverse, inverse.conj().T) < 1e-12
    assert values.min() > 0 and values.max() / values.min() < (12 if smooths else 1 + 1e-9)
    assert 1 <= largest / np.linalg.norm(inverse, 2) < 30


@pytest.mark.long
def test_a_masked_solve_takes_few_steps_and_says_when_it_is_singular():
    rng, shape = np.random.default_rng(0), (36, 31)
    psf, L = np.float32(rng.random((7, 6)) ** 4), operators.gradient(shape)
    M, A = matrix(psf, shape), operators.convolution(psf / psf.sum(), shape, "valid")
    b = np.float32(M @ rng.random(shape).cumsum(0).ravel()).reshape(A.out_shape)
    options = {"L": L, "max_dense": 0, "max_steps": 3000}
    solve = jax.jit(
        lambda lam, seen: updated(jaxreg.solve(A, b, lam, mask=seen, **options), {"dof": None})
    )
    for share, most in (1, 40), (0.99, 150):
        seen = rng.random(b.shape) < share
        solution = solve(np.float32(0.03), seen)
        expected = stacked(M[seen.ravel()] / psf.sum(), b[seen], 0.03, L.to_dense())
        assert solution.status == Status.OK and solution.steps < most
        assert relative(solution.x.ravel(), expected) < 2e-3
    assert solve(np.float32(0), seen).status == Status.SINGULAR


@pytest.mark.long
def test_a_psf_as_wide_as_the_image_takes_few_steps():
    rng, k = np.random.default_rng(0), 160
    psf, x = rng.random((k, k)) ** 30, rng.random((2 * k - 1,) * 2).cumsum(0)
    psf /= psf.sum()
    b, L = scipy.signal.fftconvolve(x, psf, "valid"), operators.gradient(x.shape)
    solution = jaxreg.solve(operators.convolution(psf, x.shape, "valid"), b, 0.01, L=L)
    assert solution.status == Status.OK and solution.steps < 150  # thousands without a margin
    x = np.asarray(solution.x)
    pull = scipy.signal.correlate(b - scipy.signal.fftconvolve(x, psf, "valid"), psf)
    assert relative(-1e-4 * scipy.ndimage.laplace(x), pull) < 1e-3


@pytest.mark.long
def test_rounding_does_not_derail_it_at_a_tiny_weight():
    rng = np.random.default_rng(0)
    psf, b = np.float32(rng.random((5, 5)) / 12), np.float32(rng.normal(size=(96, 96)))
    A = operators.convolution(psf, (100, 100), "valid")
    solution = jax.jit(jaxreg.solve)(A, b, 1e-5, L=operators.gradient(A.in_shape))
    assert solution.status in (Status.OK, Status.PRECISION_LIMIT) and solution.steps < 200
    assert relative(scipy.signal.convolve(solution.x, psf, "valid"), b) < 1e-3
