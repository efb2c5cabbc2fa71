"""Error bars, curves and studies with a penalty or a likelihood other than Tikhonov's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from support import difference, relative

import jaxreg
from jaxreg import Status, analysis, likelihoods, operators, penalties, plot, rules
from jaxreg._analysis import priors
from jaxreg._compat.settings import standard

KEY, N, NOISE = jax.random.key(0), 16, 0.05
A = np.exp(-(((np.linspace(0, N - 1, 48)[:, None] - np.arange(N)) / 1.2) ** 2)) / 2
X = np.repeat([0.2, 1, 0.5, 0.1], 4)
B = A @ X + NOISE * np.random.default_rng(0).normal(size=48)
D = difference(N)
TV, L1 = penalties.TV(), penalties.L1()

# On the identity, the lasso is a soft threshold at λ² / 2.
I, Y = np.eye(40), np.where(np.arange(40) % 5, 0, 3.0)
NOISY = Y + 0.3 * np.random.default_rng(1).normal(size=40)


def lasso(y, lam):
    return np.sign(y) * np.maximum(np.abs(y) - np.asarray(lam)[..., None] ** 2 / 2, 0)


@pytest.mark.parametrize(
    ("penalty", "R", "dimension"),
    [
        (penalties.Quadratic(), lambda r: r**2, 1),
        (L1, lambda r: r, 1),
        (TV, lambda r: r, 2),
        (penalties.Huber(0.4), lambda r: r**2 if r < 0.4 else 0.8 * r - 0.16, 1),
    ],
)
@standard
def test_draws_follow_the_prior(penalty, R, dimension):
    z = jax.jit(lambda: priors.draw(penalty, KEY, jnp.asarray(0.3), (dimension, 20_000), float))()

    def mass(end):
        return integrate.quad(lambda r: r ** (dimension - 1) * np.exp(-R(r) / 0.3), 0, end)[0]

    for end in 0.1, 0.3, 0.6, 1.2:
        share = np.mean(np.linalg.norm(z, axis=0) < end)
        assert share == pytest.approx(mass(end) / mass(20), abs=0.012)
    assert np.abs(np.mean(z, axis=1)).max() < 0.015


def metropolis(energy, x, steps=6000, chains=200):
    """Samples of exp(−energy), by a random walk shaped by the chains' own spread."""
    rng = np.random.default_rng(2)
    x = x + 0.02 * rng.normal(size=(chains, x.size))
    level, kept = energy(x), []
    for step in range(steps):
        if step % 200 == 0 and step < steps // 2:
            root = np.linalg.cholesky(np.cov(x.T)) * 2 / x.shape[1] ** 0.5
        trial = x + rng.normal(size=x.shape) @ root.T
        accept = (new := energy(trial)) < level + rng.exponential(size=chains)
        x, level = np.where(accept[:, None], trial, x), np.where(accept, new, level)
        kept += [x] * (step >= steps // 2 and step % 100 == 0)
    return np.concatenate(kept)


@pytest.mark.long
def test_the_posterior_of_total_variation_is_somewhat_wider_than_a_markov_chain():
    def energy(x):
        return (np.sum((x @ A.T - B) ** 2, 1) + 0.04 * np.abs(x @ D.T).sum(1)) / (2 * NOISE**2)

    band = analysis.posterior(A, B, 0.2, penalty=TV, noise_norm=NOISE * 48**0.5, draws=300)
    chain = metropolis(energy, X)
    assert band.status == Status.OK
    assert band.kind == "approximate posterior"
    ratio = np.asarray(band.std) / chain.std(0)
    assert ratio.min() > 0.95 and ratio.mean() < 1.35
    assert np.mean((chain > band.lower[None]) & (chain < band.upper[None])) > 0.9


@pytest.mark.long
def test_the_posterior_of_two_quadratic_penalties_is_gaussian():
    both = [penalties.Quadratic(), penalties.Quadratic(D)]
    band = analysis.posterior(A, B, (0.1, 0.5), penalty=both, draws=800)
    assert band.param == (0.1, 0.5) and "(0.1, 0.5)" in repr(band)
    assert band.kind == "posterior" and band.noise == pytest.approx(NOISE, rel=0.3)
    expected = np.diag(np.linalg.inv(A.T @ A + 0.01 * np.eye(N) + 0.25 * D.T @ D)) ** 0.5
    np.testing.assert_allclose(band.std / band.noise, expected, rtol=4 / 1600**0.5)


@pytest.mark.long
def test_a_bootstrap_of_counts():
    """Two counts measure each rate, whose estimate is their mean less the background."""
    counts, rate = np.array([30.0, 50, 4e7, 4e7]), likelihoods.Poisson(5)
    twice = np.repeat(np.eye(2), 2, axis=0)
    band = analysis.bootstrap(KEY, twice, counts, 0.0, likelihood=rate, draws=800, tolerance=1e-9)
    assert band.status == Status.OK and band.noise == 1
    np.testing.assert_allclose(band.std, np.sqrt([80, 8e7]) / 2, rtol=4 / 1600**0.5)


@pytest.mark.slow
def test_an_outlier_does_not_widen_a_robust_band():
    spoiled = B + 5 * (np.arange(48) == 20)
    band = analysis.bootstrap(KEY, A, spoiled, 0.3, likelihood=likelihoods.Huber())
    clean = NOISE * np.linalg.norm(np.linalg.solve(A.T @ A + 0.09 * np.eye(N), A.T), axis=1)
    assert band.status == Status.OK and np.mean(band.std / clean) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_the_posterior_of_an_image_covers_the_truth():
    grid, rng = np.arange(24) - 11.5, np.random.default_rng(3)
    disc = np.float32(np.hypot(grid[:, None], grid) < 8)
    blur = operators.convolution(np.outer(*[np.float32([1, 2, 1]) / 4] * 2), (24, 24), "periodic")
    b = blur @ disc + np.float32(0.03 * rng.normal(size=(24, 24)))
    keywords = {"penalty": TV, "bounds": (0, None)}
    assert "FFT" in jaxreg.explain(blur, b, **keywords)
    band = analysis.posterior(blur, b, draws=80, **keywords)
    assert band.status == Status.OK and band.std.dtype == np.float32 and band.lower.min() >= 0
    assert band.noise == pytest.approx(0.03, rel=0.15)
    assert np.mean((band.lower <= disc) & (disc <= band.upper)) > 0.9


@pytest.mark.long
def test_the_l_curve_of_the_lasso():
    curve = analysis.l_curve(I, NOISY, penalty=L1)
    x = lasso(NOISY, curve.params)
    assert relative(curve.residual_norms, np.linalg.norm(x - NOISY, axis=1)) < 1e-3
    assert relative(curve.penalty_norms, np.abs(x).sum(1) ** 0.5) < 1e-3
    assert curve.status != Status.OK  # a threshold has no corner, and yet the points span its range
    assert curve.penalty_norms[-1] == 0 and curve.residual_norms[0] < 0.1
    assert plot.l_curve(curve).get_xscale() == "log"


@pytest.mark.slow
def test_the_parts_of_the_error_and_a_criterion():
    params = np.array([0.3, 1.0, 2.0])
    x, ideal = lasso(NOISY, params), lasso(Y, params)
    split = analysis.error_split(I, NOISY, Y, params=params, penalty=L1)
    for ours, exact in zip(jax.tree.leaves(split)[1:4], (ideal - Y, x - ideal, x - Y), strict=True):
        assert relative(ours, np.linalg.norm(exact, axis=1)) < 1e-3
    curve = analysis.rule_curve(I, NOISY, rules.Oracle(Y), params=params, penalty=L1)
    assert relative(curve.values, np.linalg.norm(x - Y, axis=1)) < 1e-3
    assert split.param == 1 and curve.value <= curve.values.min()


SPECTRAL = "picard noise_level ill_posedness numerical_rank filter_factors effective_rank"
SPECTRAL += " noise_model"


@pytest.mark.parametrize("keyword", [{"penalty": TV}, {"likelihood": likelihoods.Huber()}])
def test_what_needs_a_spectrum_says_so(keyword):
    message = f"{next(iter(keyword))} was given, but .* least squares"
    for fn in [
        *(getattr(analysis, name) for name in SPECTRAL.split()),
        plot.filter_factors,
        plot.picard,
    ]:
        with pytest.raises(TypeError, match=message):
            fn(A, **keyword) if fn in (analysis.ill_posedness, analysis.numerical_rank) else fn(
                A, B, **keyword
            )
    with pytest.raises(TypeError, match=message):
        analysis.singular_functions(A, **keyword)
    with pytest.raises(ValueError, match=r"penalty or likelihood was given.*bootstrap"):
        analysis.propagated_noise(A, B, **keyword)


def test_other_refusals():
    with pytest.raises(ValueError, match="runs over one λ"):
        analysis.l_curve(A, B, penalty=[TV, L1])
    with pytest.raises(TypeError, match="l_curve gives both"):
        analysis.rule_curve(A, B, rules.Discrepancy(0.3), penalty=TV)
    with pytest.raises(ValueError, match=r"penalty is Entropy.*bootstrap"):
        analysis.posterior(A, B, 0.1, penalty=penalties.Entropy(1.0))
    with pytest.raises(ValueError, match="Drop noise_norm"):
        analysis.bootstrap(KEY, A, abs(B), noise_norm=1, likelihood=likelihoods.Poisson())


def test_a_lone_quadratic_penalty_is_an_l():
    ours = analysis.effective_rank(A, B, 0.3, penalty=penalties.Quadratic(D))
    assert ours == pytest.approx(np.trace(np.linalg.solve(A.T @ A + 0.09 * D.T @ D, A.T @ A)))


@pytest.mark.long
def test_a_comparison_of_penalties():
    both = {"penalty": [L1, penalties.Quadratic()], "param": (1.0, 0.5)}
    table = jaxreg.compare(KEY, I, Y, 0.1, 5, [0.5, (L1, 1.0), both, 0.25], batch_size=3)
    b = np.array([jaxreg.problems.add_noise(jax.random.fold_in(KEY, i), Y, 0.1) for i in range(5)])
    expected = {"0.5": b / 1.25, "L1, 1": lasso(b, 1.0)}
    expected |= {"L1 + Quadratic, (1, 0.5)": lasso(b, 1.0) / 1.25, "0.25": b / 1.0625}
    assert list(table) == list(expected)
    for study, x in zip(table.values(), expected.values(), strict=True):
        assert relative(study.errors, np.linalg.norm(x - Y, axis=1) / np.linalg.norm(Y)) < 1e-3
    listed = table["L1 + Quadratic, (1, 0.5)"]
    np.testing.assert_array_equal(listed.params, [[1, 0.5]] * 5)
    assert "median (1, 0.5)" in repr(listed) and repr(table).count("(1, 0.5)") == 2


@pytest.mark.long
def test_a_study_of_counts():
    def study(level, **noise):
        rate = likelihoods.Poisson()
        return jaxreg.monte_carlo(KEY, I, 1 + 2 * Y, level, 6, 0.0, likelihood=rate, **noise)

    found = study(None, noise=lambda key, b, level: jax.random.poisson(key, b))
    counts = [jax.random.poisson(jax.random.fold_in(KEY, i), 1 + 2 * Y) for i in range(6)]
    assert not found.failed.any() and relative(found.mean_x, np.mean(counts, axis=0)) < 1e-3
    with pytest.warns(jaxreg.RegularizationWarning, match=r"(?s)6 of 6 draws failed.*counts"):
        assert np.all(study(0.3).statuses == Status.NOT_FINITE)
