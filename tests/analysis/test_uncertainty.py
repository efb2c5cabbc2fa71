"""Error bars against Monte Carlo runs and dense formulas."""

import jax
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxreg
from jaxreg import Status, analysis, methods, operators

RNG = np.random.default_rng(0)
GRID = np.linspace(0, 1, 12)
A = np.exp(-(((np.linspace(0, 1, 60)[:, None] - GRID) / 0.2) ** 2))
X = np.maximum(0, np.sin(7 * GRID))
B = A @ X + 0.02 * RNG.normal(size=60)
D = np.diff(np.eye(12), axis=0)
PSF = np.outer([1, 3, 1], [1, 4, 1]) / 30


def test_propagated_noise_matches_monte_carlo():
    sigma, draws = np.linspace(0.01, 0.05, 60), 20_000
    band = analysis.propagated_noise(A, A @ X, 5.0, L=D, sigma=sigma, level=0.9)
    noisy = (A @ X / sigma)[:, None] + np.random.default_rng(1).normal(size=(60, draws))
    stacked = np.vstack([A / sigma[:, None], 5 * D])
    samples = np.linalg.lstsq(stacked, np.pad(noisy, ((0, 11), (0, 0))))[0].T
    np.testing.assert_allclose(band.std, samples.std(0), rtol=4 / np.sqrt(2 * draws))
    covered = (samples > np.asarray(band.lower)) & (samples < np.asarray(band.upper))
    np.testing.assert_allclose(covered.mean(0), 0.9, atol=4 * np.sqrt(0.09 / draws))


ROUTES = {
    "wide with L": lambda: (operators.stack([A[::10]]), operators.difference(12)),
    "kronecker": lambda: (operators.kron(A[::20, ::3], A[::12, ::4]), None),
    "periodic": lambda: (operators.convolution(np.triu(PSF), (4, 5), "periodic"), None),
    "reflect": lambda: (operators.convolution(PSF, (4, 5), "reflect"), operators.gradient((4, 5))),
}


@pytest.mark.long
@pytest.mark.parametrize("route", ROUTES)
def test_posterior_matches_the_dense_formula(route):
    K, L = ROUTES[route]()
    M = np.asarray(K.to_dense())
    P = np.eye(M.shape[1]) if L is None else np.asarray(L.to_dense())
    band = analysis.posterior(K, np.ones(K.out_shape), 0.3, L=L, noise_norm=0.1 * len(M) ** 0.5)
    covariance = np.linalg.inv(M.T @ M + 0.09 * P.T @ P)
    np.testing.assert_allclose(band.std.ravel(), 0.1 * np.sqrt(np.diag(covariance)), rtol=1e-9)
    np.testing.assert_allclose(band.x.ravel(), covariance @ M.sum(0), rtol=1e-9)


def test_truncation_with_estimated_noise_in_single_precision():
    data = np.column_stack([B, np.nan * B]).astype(np.float32) * 1e-12
    band = jax.jit(
        lambda b: analysis.propagated_noise(A.astype(np.float32), b, 5, method=methods.TSVD())
    )(data)
    assert band.std.dtype == np.float32 and band.status.tolist() == [0, Status.NOT_FINITE]
    assert band.noise[0] * 1e12 == pytest.approx(np.std(B - A @ X), rel=0.15)
    _, s, Vh = np.linalg.svd(A)
    expected = np.linalg.norm(Vh[:5] / s[:5, None], axis=0)
    np.testing.assert_allclose(band.std[:, 0] / band.noise[0], expected, rtol=1e-4)


def test_no_noise_floor_gives_no_band():
    with pytest.warns(jaxreg.RegularizationWarning, match="no noise floor"):
        band = analysis.propagated_noise(np.eye(12), X, 0.1)
    assert np.all(np.isnan(band.std)) and np.all(np.isfinite(band.x))


@pytest.mark.long
def test_bootstrap_within_bounds_matches_a_loop_over_nnls():
    band = analysis.bootstrap(
        jax.random.key(0), A, B, 5.0, sigma=0.02, bounds=(0, None), draws=2000
    )
    stacked, errors = np.vstack([A / 0.02, 5 * np.eye(12)]), np.random.default_rng(2)
    data = np.pad(B / 0.02 + errors.normal(size=(2000, 60)), ((0, 0), (0, 12)))
    samples = np.array([nnls(stacked, c)[0] for c in data])
    spread = samples.std(0).max()
    np.testing.assert_allclose(band.std, samples.std(0), atol=0.1 * spread)
    np.testing.assert_allclose(band.upper, np.quantile(samples, 0.975, axis=0), atol=0.35 * spread)
    assert band.lower.min() == 0


def test_refusals():
    with pytest.raises(ValueError, match=r"bounds were given.*bootstrap"):
        analysis.propagated_noise(A, B, bounds=(0, None))
    with pytest.raises(ValueError, match="method is TSVD"):
        analysis.posterior(A, B, method=methods.TSVD())
    with pytest.raises(ValueError, match=r"method is LSQR.*bootstrap"):
        analysis.propagated_noise(A, B, method=methods.LSQR())
    with pytest.raises(ValueError, match="max_dense"):
        analysis.propagated_noise(A, B, max_dense=10)
    with pytest.raises(ValueError, match="level must be"):
        analysis.posterior(A, B, level=95)
