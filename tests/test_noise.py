"""`sigma="auto"` finds the noise that was put in, and the solve and its error bars use it."""

import os
import pathlib

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, ndimage, signal
from support import relative

import jaxreg
from jaxreg import Status, analysis, operators, plot, rules
from jaxreg._noise.whitening import Colouring, SerialWhitening

M, N = 240, 40
TIMES, GRID = np.linspace(0, 1, M), np.linspace(0, 1, N)
A = np.exp(-0.5 * ((TIMES[:, None] - GRID) / 0.06) ** 2)
X = 0.05 + np.exp(-0.5 * ((GRID - 0.4) / 0.12) ** 2)
B = A @ X
BAD = [7, 100, 101, 190]


def serial(rng, shape, *correlations):
    """AR(1) along each of the last axes, of unit variance."""
    noise = rng.standard_normal(
        np.add(shape, [0] * (len(shape) - len(correlations)) + [60] * len(correlations))
    )
    for axis, rho in enumerate(correlations, -len(correlations)):
        noise = signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise, axis)
        noise = np.delete(noise, np.s_[:60], axis)
    return noise


def noisy(rho=0.0, power=0.0, bad=(), seed=0):
    """The data, and the deviation of each."""
    deviations = 0.02 * B**power
    b = B + deviations * serial(np.random.default_rng(seed), (M,), rho)
    b[list(bad)] += 1.5
    return b, deviations


MIXED = noisy(0.7, 1.0, BAD)[0]


def best_error(A, b, x):
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    lams = np.geomspace(1e-8, 1, 200)[:, None] * s[0]
    return np.linalg.norm((s / (s**2 + lams**2) * (U.T @ b)) @ Vh - x, axis=1).min()


def test_the_whitening_inverts_the_covariance_of_the_points_that_are_kept():
    rng, (first, second) = np.random.default_rng(0), (0.7, -0.3)
    weights = rng.uniform(0.5, 2, 9) * [0, 1, 1, 0, 0, 1, 1, 1, 0]
    rho = [1, first]
    for _ in range(3):  # Yule and Walker
        rho.append(first * (1 - second) * rho[-1] + second * rho[-2])
    kept = weights > 0
    precision = np.zeros((9, 9))
    precision[np.ix_(kept, kept)] = np.linalg.inv(linalg.toeplitz(rho))
    precision *= np.outer(weights, weights)

    @jax.jit
    def parts():
        W = SerialWhitening.of(jnp.asarray(weights), jnp.array([[first, second]]))
        return W.to_dense(), Colouring(W).to_dense(), W.precisions(), W.log_determinant()

    W, C, precisions, log_determinant = map(np.asarray, parts())
    np.testing.assert_allclose(W.T @ W, precision, atol=1e-12)
    np.testing.assert_allclose(C @ C.T, np.linalg.pinv(precision), atol=1e-12)
    np.testing.assert_allclose(precisions, np.diag(precision))
    assert 2 * log_determinant == pytest.approx(np.linalg.slogdet(precision[kept][:, kept])[1])


@pytest.mark.parametrize("bad", [[], BAD])
@pytest.mark.parametrize("power", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("rho", [0.0, 0.8, -0.5])
@pytest.mark.long
def test_each_kind_is_found_alone_and_together(rho, power, bad):
    """Over many draws, since one may hide a law or show a correlation by chance."""
    draws = [noisy(rho, power, bad, seed) for seed in range(15)]
    models = [jax.device_get(analysis.noise_model(A, b)) for b, _ in draws]
    assert np.median([m.correlation[0] for m in models]) == pytest.approx(rho, abs=0.1)
    assert np.median([m.power for m in models]) == power
    assert sum(np.flatnonzero(m.outliers).tolist() == bad for m in models) >= 12
    ratios = [np.median(m.deviations / draws[0][1]) for m in models]
    # Noise that is both smooth and large where the signal is takes some of the signal's place.
    assert np.median(ratios) == pytest.approx(1, abs=0.3 if rho > 0 and power else 0.15)
    assert np.median([m.whitened.std() for m in models]) == pytest.approx(1, abs=0.1)


def test_the_model_in_words():
    assert repr(analysis.noise_model(A, noisy()[0])).startswith("NoiseModel(white noise of dev")
    words = repr(analysis.noise_model(A, MIXED))
    assert "serial correlation 0." in words and "growing like the signal, 4 outliers" in words
    with pytest.raises(TypeError, match="Drop sigma"):
        analysis.noise_model(A, B, sigma=0.1)


@pytest.mark.long
def test_the_error_is_near_that_of_the_best_lambda():
    for kind in (
        {},
        {"rho": 0.9},
        {"power": 1.0},
        {"bad": [1]},
        {"rho": 0.7, "power": 1, "bad": BAD},
    ):
        data = [noisy(**kind, seed=seed)[0] for seed in range(15)]
        errors = [np.linalg.norm(jaxreg.solve(A, b, sigma="auto").x - X) for b in data]
        ratios = np.divide(errors, [best_error(A, b, X) for b in data])
        assert np.median(ratios) < 1.3 and ratios.max() < 3, kind


@pytest.mark.long
@pytest.mark.parametrize("size", [1e3, 1e30])
def test_the_size_of_an_outlier_does_not_matter(size):
    b = noisy(bad=[50])[0]
    far = np.where(np.arange(M) == 50, size, b)
    assert relative(*(jaxreg.solve(A, v, sigma="auto").x for v in (far, b))) < 1e-10


@pytest.mark.long
def test_one_early_outlier_in_a_decay():
    t, T = np.linspace(0.01, 5, 64), np.geomspace(0.02, 3, 64)
    K, x = np.exp(-t[:, None] / T), np.exp(-0.5 * (np.log(T / 0.3) / 0.4) ** 2)
    x /= x.sum()
    for seed in range(10):
        b = K @ x + 0.003 * np.random.default_rng(seed).standard_normal(64) + 0.1 * (t == t[2])
        assert np.linalg.norm(jaxreg.solve(K, b, sigma="auto").x - x) < 2 * best_error(K, b, x)


@pytest.mark.long
def test_a_mask_is_the_same_as_dropping_rows():
    seen = np.random.default_rng(1).random(M) > 0.2
    masked = jaxreg.solve(A, np.where(seen, MIXED, np.nan), sigma="auto", mask=seen)
    assert relative(masked.x, jaxreg.solve(A[seen], MIXED[seen], sigma="auto").x) < 1e-6


@pytest.mark.long
def test_a_batch_equals_single_solves():
    data = np.stack([MIXED, noisy()[0], np.full(M, np.nan), 0 * B])
    solve = jax.jit(jax.vmap(lambda b: jaxreg.solve(A, b, sigma="auto")))
    batch = solve(data)
    for b, x in zip(data[:2], batch.x, strict=False):
        assert relative(x, jaxreg.solve(A, b, sigma="auto").x) < 1e-8
    assert batch.status[2] == Status.NOT_FINITE and not np.any(batch.x[3])


@pytest.mark.slow
@pytest.mark.parametrize("max_dense", [None, 0])
def test_a_batch_inside_shard_map(max_dense):
    def solve(b):
        return analysis.noise_model(A, b, max_dense=max_dense).outliers

    mesh = jax.make_mesh((2,), ("draws",), axis_types=(jax.sharding.AxisType.Auto,))
    split = jax.sharding.PartitionSpec("draws")
    each = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=split, out_specs=split)
    found = np.asarray(jax.jit(each)(np.stack([noisy()[0], MIXED])))
    assert [np.flatnonzero(row).tolist() for row in found] == [[], BAD]


@pytest.mark.long
def test_the_gradient_matches_finite_differences():
    def loss(A, b):
        return jnp.sum((jaxreg.solve(A, b, sigma="auto").x - X) ** 2)

    rng, h = np.random.default_rng(2), 1e-7
    dA, db = A * rng.standard_normal(A.shape), rng.standard_normal(M)
    in_A, in_b = jax.jit(jax.grad(loss, (0, 1)))(A, MIXED)
    slope = (loss(A + h * dA, MIXED + h * db) - loss(A - h * dA, MIXED - h * db)) / (2 * h)
    assert np.vdot(in_A, dA) + np.vdot(in_b, db) == pytest.approx(float(slope), rel=1e-4)
    assert not np.any(in_b[np.array(BAD)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"L": np.diff(np.eye(N), 2, axis=0)},
        {"x0": 0.9 * X, "unpenalized": np.ones(N)},
        {"bounds": (0, None)},
        {"method": jaxreg.methods.TSVD(), "param": rules.Discrepancy(eta=1.05)},
        {"max_dense": 0},
    ],
    ids=lambda keywords: "-".join(keywords),
)
def test_it_goes_with_the_other_keywords(keywords):
    solution = jaxreg.solve(A, MIXED, sigma="auto", **keywords)
    assert solution.status == Status.OK and relative(solution.x, X) < 0.06
    assert solution.residual_norm == pytest.approx(M**0.5, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("max_dense", [None, 0])
@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e-12), (np.complex64, 1e12)])
def test_single_precision_at_any_scale(dtype, scale, max_dense):
    b = MIXED if dtype == np.float32 else MIXED + 1j * noisy(0.7, 1.0, seed=1)[0]
    K = A * np.exp(1j * GRID) if dtype == np.complex64 else A
    model = analysis.noise_model(dtype(scale * K), dtype(scale * b), max_dense=max_dense)
    assert model.std.dtype == np.float32 and model.power == 1
    assert np.flatnonzero(model.outliers).tolist() == BAD
    assert model.correlation[0] == pytest.approx(0.7, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["periodic", "reflect", "zero"])
def test_an_image(boundary):
    """The first two keep their fast transform, without which TSVD would be refused."""
    rng, shape = np.random.default_rng(0), (72, 64)
    x = ndimage.gaussian_filter(rng.standard_normal(shape), 2.5, mode="wrap") * 5 + 2
    psf = np.outer(*[np.exp(-0.5 * (np.arange(-9, 10) / 2.2) ** 2)] * 2)
    blur = operators.convolution(psf / psf.sum(), shape, boundary)
    hot = rng.random(shape) < 0.01
    b = np.asarray(blur @ x) + 0.02 * serial(rng, shape, 0.5, 0.85)

    model = analysis.noise_model(blur, b + hot)
    np.testing.assert_allclose(model.correlation, [0.5, 0.85], atol=0.06)
    assert model.std == pytest.approx(0.02, rel=0.15) and model.power == 0
    assert np.all(model.outliers[hot]) and np.count_nonzero(model.outliers) < 1.2 * hot.sum()

    best = relative(jaxreg.solve(blur, b, rules.Oracle(x)).x, x)
    assert relative(jaxreg.solve(blur, b + hot, sigma="auto").x, x) < 1.6 * best
    if boundary != "zero":
        band = analysis.propagated_noise(blur, b + hot, sigma="auto", method=jaxreg.methods.TSVD())
        key, method = jax.random.key(0), jaxreg.methods.TSVD()
        draws = analysis.bootstrap(key, blur, b + hot, sigma="auto", method=method, draws=30)
        assert band.std.mean() == pytest.approx(float(draws.std.mean()), rel=0.1)


@pytest.mark.long
def test_error_bars_match_the_scatter_under_correlated_and_uneven_noise():
    """At a small λ, since the bias also scatters when each draw has its own weights."""
    data = np.stack([noisy(0.8, 1.0, seed=seed)[0] for seed in range(80)], axis=1)
    band = analysis.propagated_noise(A, data, 1.0, sigma="auto")
    ratios = np.median(band.std, axis=1) / np.std(band.x, axis=1)
    assert np.all((ratios > 0.7) & (ratios < 1.3))


@pytest.mark.slow
def test_the_three_bands_agree_on_the_learned_noise():
    scatter = analysis.propagated_noise(A, MIXED, sigma="auto").std
    draws = analysis.bootstrap(jax.random.key(0), A, MIXED, sigma="auto", draws=2000).std
    np.testing.assert_allclose(draws, scatter, rtol=0.07)
    assert np.all(analysis.posterior(A, MIXED, sigma="auto").std > scatter)


def test_without_a_penalty_the_error_bars_are_the_classical_standard_errors():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((12, 4)) * [1, 10, 1e-3, 1]
    y = design @ [1, 0, 5, 0.1] + rng.standard_normal(12)
    variance = np.linalg.lstsq(design, y)[1][0] / (12 - 4)
    expected = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(analysis.propagated_noise(design, y, 0.0).std, expected)


@pytest.mark.skipif("JAXREG_DATA" not in os.environ, reason="JAXREG_DATA is not set")
def test_the_certified_standard_errors_of_longley():
    path = pathlib.Path(os.environ["JAXREG_DATA"], "nist/Longley.dat")
    certified = np.loadtxt(path, skiprows=30, max_rows=7, usecols=2)
    table = np.loadtxt(path, skiprows=60)
    band = analysis.propagated_noise(np.c_[np.ones(16), table[:, 1:]], table[:, 0], 0.0)
    np.testing.assert_allclose(band.std, certified, rtol=1e-7)


@pytest.mark.long
def test_the_report_shows_the_residuals_and_names_the_remedy():
    plt.switch_backend("agg")
    figure = plot.report(A, MIXED, rules=[rules.Auto()])
    (words,) = (text.get_text() for text in figure.subfigs[2].texts)
    assert "4 outliers" in words and 'pass sigma="auto"' in words
    series, outliers = figure.subfigs[3].axes[0].lines
    residuals = MIXED - A @ np.asarray(jaxreg.solve(A, MIXED, sigma="auto").x)
    np.testing.assert_allclose(np.delete(series.get_ydata(), BAD), np.delete(residuals, BAD))
    assert outliers.get_xdata().tolist() == BAD
    plt.close(figure)
