"""Rules where there is no spectrum, against sweeps of λ and against dense formulas."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.signal
from convex import BELL, partials, picture
from skimage import data, restoration, transform
from support import add_noise, classic, difference, normal, relative, stacked

import jaxreg
from jaxreg import Status, likelihoods, operators, penalties, rules
from jaxreg._core import progress

pytestmark = pytest.mark.long

TV = penalties.TV()
PSF = np.outer(*[scipy.signal.windows.gaussian(11, 1.3)] * 2)
PSF /= PSF.sum()
X = transform.resize(data.camera() / 255, (48, 48), anti_aliasing=True)
A = operators.convolution(PSF, X.shape, "periodic")
EXACT = scipy.ndimage.convolve(X, PSF, mode="wrap")
B, NOISE = add_noise(EXACT, 0.02)
SWEEP = np.geomspace(0.01, 0.5, 18)


def lost(x, others):
    """The decibels that x loses against the best of the others."""
    return 20 * np.log10(relative(x, X) / min(relative(other, X) for other in others))


@jax.jit
def at(b, lam):
    solution = jaxreg.solve(A, b, lam, penalty=TV)
    return solution.x, solution.residual_norm, solution.penalty_norm


def sweep(b):
    return [at(b, lam)[0] for lam in SWEEP]


@pytest.mark.parametrize(
    ("rule", "decibels"),
    [
        (rules.Auto(), 0.4),
        (rules.GCV(), 0.4),
        (rules.UPRE(NOISE), 0.4),
        (rules.Whiteness(), 1.0),
        (rules.Discrepancy(), 2.0),
        (rules.Oracle(X), 0.01),
        (rules.Minimize(lambda s: jnp.sum((s.x - X) ** 2)), 0.01),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_rule_is_near_the_best_lambda(rule, decibels):
    found = jaxreg.solve(A, B, rule, penalty=TV)
    assert found.status == Status.OK and lost(found.x, sweep(B)) < decibels
    assert relative(found.x, at(B, found.param)[0]) < 1e-2


def test_rules_that_solve_an_equation_meet_it_or_say_why_not():
    solve = jax.jit(lambda rule: jaxreg.solve(A, B, rule, penalty=TV))
    found = solve(rules.Discrepancy(NOISE, 1.0))
    assert float(at(B, found.param)[1]) == pytest.approx(NOISE, rel=2e-3)
    assert solve(rules.Discrepancy(1e3 * NOISE, 1.0)).status == Status.NOISE_TOO_LARGE
    assert float(at(B, solve(rules.PenaltyNorm(8.0)).param)[2]) == pytest.approx(8, rel=5e-3)


def test_the_l_curves_corner_is_where_a_sweep_bends_most():
    lams = np.geomspace(2e-3, 0.5, 25)
    u, v = np.log([at(B, lam)[1:] for lam in lams]).T
    du, dv = np.gradient(u), np.gradient(v)
    bend = (du * np.gradient(dv) - dv * np.gradient(du)) / np.hypot(du, dv) ** 3
    found = jaxreg.solve(A, B, rules.LCurve(), penalty=TV)
    assert abs(np.log(float(found.param) / lams[2 + np.argmax(bend[2:-2])])) < 0.5


def test_auto_does_not_blow_up_under_correlated_noise():
    for seed in range(3):
        e = normal(np.random.default_rng(seed), X.shape)
        e = scipy.signal.lfilter([1], [1, -0.7], scipy.signal.lfilter([1], [1, -0.7], e).T)
        b = EXACT + NOISE * e / np.linalg.norm(e)
        found = jax.jit(lambda b: jaxreg.solve(A, b, penalty=TV))(b)
        assert lost(found.x, sweep(b)) < 2
        assert lost(at(b, 0.002)[0], sweep(b)) > 6


def test_poisson_with_tv_beats_richardson_lucy_at_its_best():
    mean = 5 / X.mean()
    A = operators.convolution(PSF, X.shape)
    counts = np.random.default_rng(0).poisson(mean * np.asarray(A @ X)).astype(float)
    found = jaxreg.solve(A, counts, penalty=TV, likelihood=likelihoods.Poisson())
    theirs = [restoration.richardson_lucy(counts, PSF, k, clip=False) / mean for k in range(1, 30)]
    assert found.status == Status.OK and lost(np.asarray(found.x) / mean, theirs) < 0


def test_auto_with_hubers_likelihood_ignores_outliers():
    K, x = classic("phillips", 64)
    clean = add_noise(K @ x, 0.01)[0]
    b = clean + 5.0 * (np.arange(64) % 11 == 3)
    found = jaxreg.solve(K, b, likelihood=likelihoods.Huber(), L=difference(64, 2))
    assert found.status == Status.OK and relative(found.x, x) < 0.1


@pytest.mark.parametrize("rule", [rules.Auto(), rules.LCurve(), rules.Discrepancy()], ids=repr)
def test_the_size_of_an_outlier_hardly_moves_a_robust_choice(rule):
    K, x = classic("phillips", 64)
    (clean, noise), K = add_noise(K @ x, 0.01), K.astype(np.float32)
    keywords = {"likelihood": likelihoods.Huber(), "L": difference(64, 2), "sigma": noise / 8}
    solve = jax.jit(lambda b: jaxreg.solve(K, b.astype(np.float32), rule, **keywords))
    small, *large = (solve(clean + size * (np.arange(64) % 31 == 9)) for size in (5, 1e3, 1e9))
    for found in small, *large:
        assert found.status == Status.OK and relative(found.x, x) < 0.1
        assert 0.5 < found.param / small.param < 2


def test_the_guard_lets_a_spike_sharpen_when_counts_are_many():
    t, x = np.arange(40), np.zeros(40)
    K, x[8], x[25:30] = np.exp(-0.5 * ((t[:, None] - t) / 2) ** 2), 1, 0.5
    for gain, error in (1e4, 0.2), (1e6, 0.05):
        counts = np.random.default_rng(0).poisson(K @ (gain * x))
        found = jaxreg.solve(K, counts, penalty=TV, likelihood=likelihoods.Poisson())
        assert relative(np.asarray(found.x) / gain, x) < error


def test_auto_finds_the_support_of_a_lasso():
    rng = np.random.default_rng(0)
    K, x = normal(rng, (80, 120)), np.r_[3, -2, 2, 1.5, -1, np.zeros(115)]
    found = np.asarray(jaxreg.solve(K, K @ x + 0.2 * normal(rng, 80), penalty=penalties.L1()).x)
    assert found[:5].all() and np.count_nonzero(found) < 40 and relative(found, x) < 0.1


@pytest.mark.parametrize("rule", [rules.MarginalLikelihood(), rules.GCV()], ids=["REML", "GCV"])
def test_two_quadratic_penalties_get_the_minimum_of_a_dense_grid(rule):
    shape, rng = (8, 7), np.random.default_rng(0)
    rows, columns = np.indices(shape)
    K, (down, across) = normal(rng, (70, 56)), partials(shape)
    b = K @ (np.sin(rows) + 0.1 * columns).ravel() + 2 * normal(rng, 70)

    def criterion(lams):
        S = lams[0] ** 2 * down.T @ down + lams[1] ** 2 * across.T @ across
        rest = np.eye(70) - K @ np.linalg.solve(K.T @ K + S, K.T)
        if isinstance(rule, rules.GCV):
            return np.sum((rest @ b) ** 2) / np.trace(rest) ** 2
        return b @ rest @ b / np.exp(np.mean(np.log(scipy.linalg.eigvalsh(rest)[1:])))

    both = [penalties.Quadratic(down), penalties.Quadratic(across)]
    found = jaxreg.solve(K, b, rule, penalty=both)
    grid = np.geomspace(0.3, 300, 60)
    best = min(itertools.product(grid, grid), key=criterion)
    chosen = np.array(found.param)
    assert found.status == Status.OK and criterion(chosen) <= criterion(best) * (1 + 1e-6)
    assert np.abs(np.log(chosen / best)).max() < 0.12
    value = jaxreg.surrogate(K, b, best, rule, penalty=both)
    assert float(value) == pytest.approx(criterion(best), rel=1e-6)

    one = jaxreg.solve(K, b, (rule, 2.0), penalty=both).param
    assert (
        one[1] == 2 and criterion(np.array(one)) <= min(criterion((g, 2)) for g in grid) * 1.00001
    )


def test_two_kinds_of_penalty_do_at_least_as_well_as_either():
    x = picture((20, 20))
    A = operators.convolution(BELL, x.shape, "periodic")
    b, each = add_noise(A @ x, 0.05)[0], [TV, penalties.Quadratic(operators.gradient(x.shape))]
    errors = [relative(jaxreg.solve(A, b, rules.Oracle(x), penalty=p).x, x) for p in (each, *each)]
    assert errors[0] < 1.01 * min(errors[1:])


def test_a_penalty_that_was_given_up_on_the_way_down_is_tried_again():
    t, x = np.arange(60), np.repeat([0.2, 1, 0.4, 0.1], 15)
    K = np.exp(-((t[:, None] - t) ** 2) / 18) / 7.5
    solve = jax.jit(lambda b: jaxreg.solve(K, b, penalty=[TV, penalties.Quadratic()]).x)
    for b in add_noise(K @ x, 0.02, draws=6)[0]:
        smooth = min(relative(stacked(K, b, lam), x) for lam in SWEEP)
        assert relative(solve(b), x) < 0.8 * smooth


def test_a_long_search_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    jaxreg.solve(A, B, rules.Discrepancy(NOISE), penalty=TV)
    assert "Choosing λ: 2 solves" in capsys.readouterr().err
    traced = jax.jit(lambda b: jaxreg.solve(A, b, rules.Discrepancy(NOISE), penalty=TV))
    assert "callback" not in traced.lower(B).as_text()


def test_a_smooth_penalty_that_leaves_nothing_is_at_the_boundary():
    K = classic("phillips", 64)[0][:, ::4]
    noise = normal(np.random.default_rng(0), 64)
    noise -= K @ np.linalg.lstsq(K, noise)[0]
    with pytest.warns(jaxreg.RegularizationWarning):
        found = jaxreg.solve(K, noise + 1e-3 * K[:, 3], rules.GCV(), penalty=penalties.Huber(1.0))
    assert found.status == Status.BOUNDARY and found.dof < 1e-3
