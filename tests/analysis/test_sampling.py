"""Sampled error bars, against dense formulas and loops over SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls
from support import relative

import jaxreg
from benchmarks.relaxation import kernels, ridge
from jaxreg import Status, analysis, operators
from jaxreg._analysis import tally
from jaxreg._compat.settings import standard

KEY, SHAPE = jax.random.key(0), (9, 10)
BLUR = operators.convolution(np.outer([1, 3, 2], [1, 4, 1]) / 36, SHAPE)
GRADIENT = operators.gradient(SHAPE)
M, G = np.asarray(BLUR.to_dense()), np.asarray(GRADIENT.to_dense(), float)
RNG = np.random.default_rng(0)
SIGMA = RNG.uniform(0.01, 0.03, SHAPE)
PICTURE = np.maximum(np.sin(np.arange(9) / 2)[:, None] * np.cos(np.arange(10) / 3), 0)
B = (M @ PICTURE.ravel()).reshape(SHAPE) + SIGMA * RNG.normal(size=SHAPE)
WHITE = M / SIGMA.reshape(-1, 1)


def assert_deviations(std, expected, draws):
    """Each is within 4.5 standard errors, and their mean has no bias."""
    ratio = np.ravel(std) / np.ravel(expected)
    assert np.abs(ratio - 1).max() < 4.5 / np.sqrt(2 * draws)
    assert abs(ratio.mean() - 1) < 1.5 / np.sqrt(2 * draws)


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@standard
def test_batches_give_the_statistics_of_all_their_draws(dtype):
    def sample(key, size):
        return 3e-20 + 1e-22 * jax.random.normal(key, (size, 5), dtype), jnp.bool_(True)

    x, work = jnp.zeros(5, dtype), tally.MEMORY_BYTES // 8 // 7  # 15 batches of 7, for 101
    level = np.asarray(0.9, x.real.dtype)
    found = jax.jit(
        lambda: tally.spread(sample, KEY, tally.SampleSize.of(101, 0.9), level, x, work)
    )()
    samples = np.concatenate([sample(key, 7)[0] for key in jax.random.split(KEY, 15)])[:101]
    samples = samples.astype(complex)
    assert relative(found.std, samples.std(0, ddof=1)) < 1e-4
    for end, share in (found.lower, 0.05), (found.upper, 0.95):
        exact = np.quantile(samples.real, share, 0) + 1j * np.quantile(samples.imag, share, 0)
        assert relative(end, exact) < 1e-6


@pytest.mark.long
def test_the_iterative_posterior_matches_the_dense_formula():
    seen = np.ones(SHAPE, bool)
    seen[3:6, 4:7] = False
    keywords = {"L": GRADIENT, "sigma": SIGMA, "mask": seen, "max_dense": 0}
    band = analysis.posterior(BLUR, B, 5.0, draws=1000, **keywords)
    W = WHITE[seen.ravel()]
    assert band.status == Status.OK
    assert_deviations(band.std, np.sqrt(np.diag(np.linalg.inv(W.T @ W + 25 * G.T @ G))), 1000)
    np.testing.assert_allclose(band.upper - band.x, 1.959964 * band.std, rtol=1e-6)


@pytest.mark.long
def test_the_iterative_bootstrap_resolves_noise_below_the_tolerance(monkeypatch):
    monkeypatch.setattr(tally, "MEMORY_BYTES", 2**20)  # so that it takes several batches
    A, b = jax.tree.map(np.float32, (BLUR, B))
    band = analysis.bootstrap(KEY, A, b, 0.1, noise_norm=1e-4 * 90**0.5, max_dense=0, draws=999)
    expected = 1e-4 * np.linalg.norm(np.linalg.solve(M.T @ M + 0.01 * np.eye(90), M.T), axis=1)
    assert band.std.dtype == np.float32 and band.status == Status.OK
    assert_deviations(band.std, expected, 999)
    assert np.mean(np.ravel(np.asarray(band.upper - band.lower)) / expected) == pytest.approx(
        3.92, rel=0.02
    )


def test_memory_does_not_grow_with_the_draws():
    A = operators.convolution(np.ones((3, 3), np.float32), (512, 512), "periodic")

    def band(b):
        return analysis.bootstrap(KEY, A, b, 0.1, sigma=1.0, draws=1000)

    b = jax.ShapeDtypeStruct(A.out_shape, np.float32)
    held = jax.jit(band).lower(b).compile().memory_analysis().temp_size_in_bytes
    assert held < 300 * 512**2 * 4  # a thousand solutions alone would take over three times that


def perturbed_nnls(A, b, L, draws, prior):
    """A and b are whitened, and L holds λ."""
    stacked, rng = np.vstack([A, L]), np.random.default_rng(1)
    noise = rng.normal(size=(draws, len(stacked)))
    noise[:, len(A) :] *= prior
    return np.array([nnls(stacked, np.pad(b, (0, len(L))) + e, maxiter=10**4)[0] for e in noise])


def assert_like(band, samples):
    """Two sets of samples agree, as far as their sizes allow."""
    allowed = 2 / np.sqrt(len(samples))
    assert band.status == Status.OK and band.lower.min() == 0
    assert relative(band.std.ravel(), samples.std(0)) < allowed
    width = np.ptp(np.quantile(samples, [0.025, 0.975], axis=0), axis=0)
    assert relative((band.upper - band.lower).ravel(), width) < 1.5 * allowed


@pytest.mark.long
def test_a_posterior_within_bounds_with_a_gradient():
    band = analysis.posterior(BLUR, B, 5.0, L=GRADIENT, sigma=SIGMA, bounds=(0, None), draws=400)
    assert_like(band, perturbed_nnls(WHITE, (B / SIGMA).ravel(), 5 * G, 400, True))


@pytest.mark.slow
@pytest.mark.parametrize("prior", [False, True])
def test_a_relaxation_map_in_float32(prior):
    K1, K2 = kernels(13, np.geomspace(1e-3, 3, 12), np.geomspace(1e-4, 1, 20))
    b = K1 @ ridge(13) @ K2.T + 0.002 * np.random.default_rng(2).normal(size=(12, 20))
    args = operators.kron(np.float32(K1), np.float32(K2)), np.float32(b), 30.0
    keywords = {"sigma": 0.002, "bounds": (0, None), "max_dense": 1000}
    assert "Kronecker" in jaxreg.explain(*args, **keywords)
    band = (analysis.posterior if prior else lambda *a, **k: analysis.bootstrap(KEY, *a, **k))(
        *args, **keywords
    )
    white = np.kron(K1, K2) / 0.002, b.ravel() / 0.002
    assert_like(band, perturbed_nnls(*white, 30 * np.eye(169), 200, prior))
