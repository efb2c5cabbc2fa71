"""The Kronecker, FFT and DCT routes, against the dense route and against stacked least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, add_noise, graded, normal, relative, stacked

import jaxreg
from jaxreg import Status, methods, operators, rules

SHAPE = (8, 7)
RNG = np.random.default_rng(0)
SKEW, BELL = RNG.uniform(size=(3, 4)), np.outer([1, 4, 6, 4, 1], [1, 2.2, 1]) / 60
IMAGE = np.add.outer(np.sin(np.arange(8) / 2), np.arange(7) / 5)


def convolution(psf, boundary, penalty=False):
    L = 2 * operators.gradient(SHAPE, boundary) if penalty else None
    return operators.convolution(psf, SHAPE, boundary), L


ROUTES = {
    "kronecker": lambda: (2 * operators.kron(graded(RNG, 10, 8), graded(RNG, 5, 7, 0.1)), None),
    "fft": lambda: convolution(SKEW, "periodic"),
    "fft, complex": lambda: convolution(SKEW + 1j * SKEW[::-1], "periodic", penalty=True),
    "fft, gradient": lambda: convolution(BELL, "periodic", penalty=True),
    "dct": lambda: convolution(BELL, "reflect"),
    "dct, gradient": lambda: convolution(BELL, "reflect", penalty=True),
    "denoising": lambda: (operators.identity(SHAPE), operators.gradient(SHAPE)),
}


@pytest.mark.parametrize("route", ROUTES)
def test_an_exact_route_equals_stacked_least_squares(route):
    A, L = ROUTES[route]()
    rng = np.random.default_rng(1)
    b, x0 = normal(rng, A.out_shape, complex_=route == "fft"), normal(rng, SHAPE)
    solution = jaxreg.solve(
        A, b, 0.2, L=L, x0=x0, sigma=0.5, method=methods.Tikhonov(), max_dense=100
    )
    dense, penalty = np.asarray(A.to_dense()), L and np.asarray(L.to_dense())
    x = stacked(2 * dense, 2 * b.ravel(), 0.2, penalty, x0.ravel())
    assert solution.x.dtype == x.dtype
    assert relative(solution.x, x.reshape(SHAPE)) < 1e-11
    assert solution.residual_norm == pytest.approx(2 * np.linalg.norm(dense @ x - b.ravel()))


@pytest.mark.long
@pytest.mark.parametrize(
    ("route", "method", "rule"),
    [
        ("kronecker", "TSVD", rules.GCV()),
        ("fft, gradient", "Tikhonov", rules.Auto()),
        ("dct, gradient", "TSVD", rules.Auto()),
        ("dct", "Tikhonov", rules.LCurve()),
    ],
)
def test_rules_choose_as_on_the_dense_route(route, method, rule):
    A, L = ROUTES[route]()
    b, _ = add_noise(A @ IMAGE, 0.02)
    solve = jax.jit(lambda A, b, L: jaxreg.solve(A, b, rule, L=L, method=METHODS[method]))
    fast, dense = solve(A, b, L), solve(A.to_dense(), b.ravel(), L and L.to_dense())
    assert float(fast.param) == pytest.approx(float(dense.param), rel=1e-5)
    assert fast.dof == pytest.approx(float(dense.dof), rel=1e-5)
    assert relative(fast.x.ravel(), dense.x) < 1e-5


def test_truncation_inside_a_conjugate_pair_stays_real_and_consistent():
    A, _ = ROUTES["fft"]()
    b, _ = add_noise(A @ IMAGE, 0.02)
    for k in 2, 3, 4:
        solution = jaxreg.solve(A, b, k, method=methods.TSVD())
        assert (solution.dof, solution.x.dtype) == (k, np.float64)
        assert solution.residual_norm == pytest.approx(np.linalg.norm(A @ solution.x - b))


def test_a_shared_null_space_is_singular():
    A, L = convolution(np.array([[1.0, -1.0]]), "periodic", penalty=True)
    solution = jax.jit(jaxreg.solve)(A, A @ IMAGE, 0.1, L=L)
    assert solution.status == Status.SINGULAR
    x = stacked(A.to_dense(), np.ravel(A @ IMAGE), 0.1, L.to_dense())
    assert relative(solution.x.ravel(), x) < 1e-11


@pytest.mark.slow
def test_a_large_image_takes_the_same_lambda_as_its_full_spectrum():
    # Above 4,096 modes the tables are built on a coarser spectrum.
    n, offsets = 96, np.arange(-8, 9)
    psf = np.exp(-np.add.outer(offsets**2, offsets**2) / 8)
    image = np.kron(np.random.default_rng(0).uniform(size=(12, 12)), np.ones((8, 8)))
    A = operators.convolution(psf / psf.sum(), (n, n), "periodic")
    b, noise_norm = add_noise(A @ image, 0.01)
    impulse = np.zeros((n, n))
    impulse[0, 0] = 1
    s, beta = np.abs(np.fft.fft2(A @ impulse)).ravel(), np.abs(np.fft.fft2(b) / n).ravel()

    def gcv(lam):
        g = lam**2 / (s**2 + lam**2)
        return np.sum((g * beta) ** 2) / g.sum() ** 2

    lam = float(jaxreg.solve(A, b, rules.GCV()).param)
    assert gcv(lam) < min(gcv(lam * f) for f in (0.1, 0.5, 1 - 2e-4, 1 + 2e-4, 2, 10))
    met = jaxreg.solve(A, b, rules.Discrepancy(noise_norm))
    assert jnp.linalg.norm(A @ met.x - b) == pytest.approx(1.01 * noise_norm, rel=1e-9)

    def error(param, method):
        return relative(jaxreg.solve(A, b, param, method=method).x, image)

    best = min(error(k, methods.TSVD()) for k in range(200, 3000, 50))
    assert error(rules.Oracle(image), methods.TSVD()) <= 1.001 * best
    assert error(rules.Auto(), methods.TSVD()) <= 1.1 * best


def test_an_unmatched_penalty_gets_its_own_answer():
    A, L = convolution(BELL, "periodic")[0], operators.gradient(SHAPE, "reflect")
    x = stacked(A.to_dense(), IMAGE.ravel(), 0.2, L.to_dense())
    assert relative(jaxreg.solve(A, IMAGE, 0.2, L=L).x.ravel(), x) < 1e-11
