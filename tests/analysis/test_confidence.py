"""Bands that cover the truth, bands for C x, linearized resolution, and the printed χ²."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import normal, relative

import jaxreg
from benchmarks import coverage
from benchmarks.coverage import BLUR, TRUTHS, D, N
from jaxreg import RegularizationWarning, Status, analysis, likelihoods, operators, penalties
from jaxreg._analysis import tally

LONG, KEY = pytest.mark.long, jax.random.key(0)
PEAK, SMOOTH = TRUTHS["a resonance"], TRUTHS["smooth"]
NOISE = 0.02 * np.random.default_rng(0).normal(size=N)
B, AREAS = BLUR @ PEAK + NOISE, np.kron(np.eye(4), np.ones(N // 4))
PSF = np.outer([1, 3, 1], [1, 4, 1]) / 30


@LONG
@pytest.mark.parametrize(
    ("noise", "draws", "names"), [("Gaussian", 200, TRUTHS), ("counts", 20, ["a resonance"])]
)
def test_confidence_covers_peaks_that_the_posterior_misses(noise, draws, names):
    for name, (posterior, band) in coverage.bands(noise, draws, names):
        if name != "steps":
            assert coverage.coverage(band, TRUTHS[name]).min() >= 0.88, name
            assert np.mean(band.std) <= 3 * np.mean(posterior.std)
        if name == "a resonance":
            assert coverage.coverage(posterior, PEAK).min() < 0.6


def test_confidence_is_the_posterior_at_a_third_of_lambda():
    band = analysis.confidence(BLUR, B, L=D, sigma=0.02, of=AREAS)
    lam = jaxreg.solve(BLUR, B, L=D, sigma=0.02).param / 3
    covariance = np.linalg.inv(BLUR.T @ BLUR / 0.02**2 + lam**2 * D.T @ D)
    assert band.kind == "confidence" and band.status == Status.OK
    assert_allclose(band.covariance, AREAS @ covariance @ AREAS.T, rtol=1e-6)
    assert_allclose(band.x, AREAS @ covariance @ BLUR.T @ B / 0.02**2, rtol=1e-6)
    assert_allclose(band.upper - band.x, 1.959964 * np.diag(band.covariance) ** 0.5, rtol=1e-6)


@LONG
def test_confidence_keeps_the_rules_status_and_a_bad_column_to_itself():
    b = np.stack([B, np.nan * B, BLUR @ np.ones(N) + 1e-3 * NOISE], 1)
    band = jax.jit(lambda b: analysis.confidence(BLUR, b, L=D, sigma=0.02, of=AREAS))(b)
    assert band.covariance.shape == (4, 4, 3) and np.isfinite(band.std[:, 0]).all()
    assert_allclose(
        band.status, jax.jit(lambda b: jaxreg.solve(BLUR, b, L=D, sigma=0.02))(b).status
    )


@LONG
def test_confidence_for_a_nonlinear_problem_is_linearized_at_its_own_solution():
    def forward(x):
        return jnp.exp(-BLUR @ x)

    b = forward(PEAK) + 0.2 * NOISE
    band = analysis.confidence(forward, b, 6.0, start=np.zeros(N), L=D, sigma=0.004)
    J = np.asarray(jax.jacobian(forward)(band.x)) / 0.004
    assert band.kind == "linearized confidence"
    assert_allclose(J.T @ (b - forward(band.x)) / 0.004, 4 * D.T @ D @ band.x, atol=1e-4)
    assert_allclose(band.std**2, np.diag(np.linalg.inv(J.T @ J + 4 * D.T @ D)), rtol=1e-4)


ROUTES = {
    "wide": lambda: (operators.as_operator(BLUR[::5]), None),
    "wide and complex": lambda: (operators.as_operator(BLUR[::5] + 1j * BLUR[2::5]), None),
    "wide with L": lambda: (operators.as_operator(BLUR[::5]), operators.difference(N)),
    "kronecker": lambda: (operators.kron(BLUR[:3, :4], BLUR[:5, :3]), None),
    "periodic": lambda: (operators.convolution(np.triu(PSF), (4, 5), "periodic"), None),
    "complex": lambda: (operators.convolution(np.triu(PSF) + 0.1j, (4, 5), "periodic"), None),
    "reflect": lambda: (operators.convolution(PSF, (4, 5), "reflect"), operators.gradient((4, 5))),
}


@LONG
@pytest.mark.parametrize("route", ROUTES)
def test_the_covariance_on_each_exact_route(route):
    K, L = ROUTES[route]()
    M = np.asarray(K.to_dense())
    P = np.eye(M.shape[1]) if L is None else np.asarray(L.to_dense())
    C = normal(np.random.default_rng(0), (3, M.shape[1]), np.iscomplexobj(M))
    inverse = np.linalg.inv(M.conj().T @ M + 0.09 * P.T @ P)
    scatter = inverse @ M.conj().T @ M @ inverse
    for kind, covariance in (analysis.posterior, inverse), (analysis.propagated_noise, scatter):
        band = kind(K, np.zeros(K.out_shape), 0.3, L=L, noise_norm=len(M) ** 0.5, of=C)
        assert_allclose(band.covariance, C @ covariance @ C.conj().T, rtol=1e-8, atol=1e-12)


@LONG
@pytest.mark.filterwarnings("ignore:The solution contradicts")
def test_the_identity_gives_the_pointwise_band_under_learned_noise():
    b = BLUR @ SMOOTH + np.convolve(NOISE, [1, 1, 1], "same")
    for kind in analysis.posterior, analysis.propagated_noise:
        band = functools.partial(kind, BLUR, b, L=D, sigma="auto")
        assert_allclose(band(of=operators.identity(N)).std, band().std, rtol=1e-6)


@LONG
def test_a_sampled_covariance(monkeypatch):
    known = {"L": D, "sigma": 0.02, "of": AREAS}
    formula = analysis.confidence(BLUR, B, 30.0, **known)
    drawn = analysis.confidence(BLUR, B, 30.0, max_dense=0, draws=2000, **known)
    assert relative(drawn.covariance, formula.covariance) < 0.12
    monkeypatch.setattr(tally, "MEMORY_BYTES", 10**6)
    drawn = analysis.bootstrap(KEY, BLUR, B, 10.0, bounds=(-9, None), draws=2001, **known)
    formula = analysis.propagated_noise(BLUR, B, 10.0, **known)
    assert relative(drawn.covariance, formula.covariance) < 0.12
    assert_allclose(drawn.upper - drawn.lower, formula.upper - formula.lower, rtol=0.1)


@pytest.mark.parametrize(
    ("of", "error", "cause"),
    [
        (np.ones((2, 3)), ValueError, "a column for each"),
        (1j * AREAS, TypeError, "of is complex"),
        (np.nan * AREAS, ValueError, "of"),
    ],
)
def test_a_bad_of_is_named(of, error, cause):
    with pytest.raises(error, match=cause):
        analysis.confidence(BLUR, B, of=of)


@pytest.mark.filterwarnings("error")
def test_the_posterior_warns_of_a_peak_or_too_large_a_lambda_and_not_otherwise():
    smooth, spike = BLUR @ SMOOTH + NOISE, BLUR @ (SMOOTH + 30 * (np.arange(N) == 20)) + NOISE
    analysis.posterior(BLUR, smooth, sigma=0.02)
    with pytest.warns(RegularizationWarning, match="contradicts its prior.*confidence"):
        analysis.posterior(BLUR, spike, sigma=0.02)
    with pytest.warns(RegularizationWarning, match="contradicts its prior"):
        analysis.posterior(BLUR, spike, 0.3, sigma=0.02)
    for band in analysis.posterior, analysis.confidence:
        with pytest.warns(RegularizationWarning, match="χ² is far above"):
            band(BLUR, smooth, 100.0, sigma=0.02)


@LONG
def test_the_resolution_within_bounds_and_with_l1_is_that_of_the_free_entries():
    b = BLUR @ (PEAK - 0.3) + NOISE
    for keywords, ridge in ({"bounds": (0, None)}, 0.04), ({"penalty": penalties.L1()}, 0):
        free = np.asarray(jaxreg.solve(BLUR, b, 0.2, **keywords).x) != 0
        F, expected = BLUR[:, free], np.zeros((N, N))
        expected[free] = np.linalg.solve(F.T @ F + ridge * np.eye(free.sum()), F.T @ BLUR)
        assert 2 < free.sum() < N
        assert relative(analysis.resolution(BLUR, b, 0.2, **keywords), expected) < 1e-3


@LONG
def test_the_resolution_for_counts_is_the_response_to_a_small_change():
    A, spike = 500 * BLUR, np.eye(N)[18]
    counts = np.random.default_rng(0).poisson(A @ PEAK) + 0.0
    keywords = {"L": D, "likelihood": likelihoods.Poisson(), "tolerance": 1e-6}
    up, down = (jaxreg.solve(A, counts + s * A @ spike, 3.0, **keywords).x for s in (0.01, -0.01))
    assert (
        relative(analysis.resolution(A, counts, 3.0, of=spike, **keywords), 50 * (up - down)) < 1e-3
    )


def test_a_solution_with_sigma_prints_its_chi2():
    seen = np.arange(N) % 4 > 0
    found = jaxreg.solve(BLUR, B, 10.0, L=D, sigma=0.02, mask=seen)
    ratio = np.sum((BLUR @ found.x - B)[seen] ** 2) / 0.02**2 / (30 - found.dof)
    assert f"chi2/expected={ratio:.4g}, status" in repr(found)
    for factor, remark in (0.2, "high: sigma is too small"), (5, "low: sigma is too large"):
        assert remark in repr(
            jaxreg.solve(BLUR, B, 10 / factor, L=D, sigma=0.02 * factor, mask=seen)
        )
    assert "chi2" not in repr(jaxreg.solve(BLUR, B, 0.1))
    assert len(jax.tree.leaves(pickle.loads(pickle.dumps(found)))) == 7


@LONG
def test_so_do_deconvolve_solve_nonlinear_and_the_report():
    assert "chi2" in repr(jaxreg.deconvolve(B, [0.5, 0.5], 1.0, sigma=0.02, boundary="periodic"))
    linear = repr(jaxreg.solve(BLUR, B, 10.0, L=D, sigma=0.002))
    found = repr(jaxreg.solve_nonlinear(lambda x: BLUR @ x, B, np.zeros(N), 10.0, L=D, sigma=0.002))
    assert found.partition("chi2")[2] == linear.partition("chi2")[2] != ""
    figure = jaxreg.plot.report(BLUR, B, L=D, sigma=0.2, rules=[jaxreg.rules.GCV()])
    assert any("sigma is too large" in text.get_text() for text in figure.subfigs[0].texts)


@LONG
def test_a_bound_neither_shifts_a_sum_out_of_its_band_nor_leaves_an_entry_without_one():
    """A decay whose shortest time constants the data cannot see."""
    constants = np.geomspace(1e-5, 10, 30)
    A = np.exp(-np.geomspace(1e-3, 10, 50)[:, None] / constants)
    x = np.exp(-(np.log10(constants / 0.05) ** 2) / 0.2)
    data = np.random.default_rng(0).normal(A @ x, 0.01, (20, 50))
    band = functools.partial(analysis.confidence, A, sigma=0.01, bounds=(0, None), draws=100)
    sums = [band(b, of=np.ones(30)) for b in data]
    assert sum(bool(s.lower[0] <= x.sum() <= s.upper[0]) for s in sums) >= 18
    assert f"x=[{sums[0].x[0]:.4g} +- " in repr(sums[0])
    each = band(data[0])
    assert each.kind == "approximate confidence" and each.lower.min() == 0 < each.upper.min()
