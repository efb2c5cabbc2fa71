"""Inputs that tempt a solver to stop early, at the default options and in float32."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from convex import deviance, minimizer, picture, variation
from support import relative

import jaxreg
from benchmarks.convex_cases import Kind, matrix
from jaxreg import Status, likelihoods, methods, operators, penalties

pytestmark = pytest.mark.long

TV, L1 = penalties.TV(), penalties.L1()
METHODS = pytest.mark.parametrize(
    "method", [methods.Newton(), methods.ADMM()], ids=["Newton", "ADMM"]
)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def blur(n, deviation):
    A = np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / deviation) ** 2)
    return np.float64(np.float32(A / A.sum(1, keepdims=True)))


def plateaus(n):
    t = np.arange(n) / n * 1025
    return np.select([t < 250, t < 600, t < 850], [1, 2, 1.4], 2.2)


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def solved(*args, **keywords):
    found = jaxreg.solve(*args, **keywords)
    assert found.status == Status.OK
    return np.float64(found.x)


def test_a_long_blur_as_a_matrix():
    A = blur(1025, 3)
    A[A < 1e-9] = 0
    b = A @ plateaus(1025) + 0.1 * noise(1025)
    objective = lambda x: cp.sum_squares(A @ x - b) + 100 * cp.norm1(cp.diff(x))  # noqa: E731
    best, least = minimizer(objective, 1025)
    x = solved(A, b, 10.0, penalty=TV)
    assert objective(x).value < 1.01 * least and relative(x - 1.6, best - 1.6) < 0.01
    robust = solved(A, b + 1000, 10.0, penalty=TV, likelihood=likelihoods.Huber(0.13))
    assert abs(robust.mean() - 1000 - plateaus(1025).mean()) < 0.3


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_a_long_signal_gets_a_banded_matrix_under_jit(boundary):
    n, psf = 4000, np.hanning(9) / 4
    A, M = (
        operators.convolution(psf, (n,), boundary),
        matrix(Kind(boundary, (n,), *[None] * 6), psf),
    )
    b = M @ plateaus(n) + 0.1 * noise(n)
    best = minimizer(lambda x: cp.sum_squares(M @ x - b) + 400 * cp.norm1(cp.diff(x)), n)[0]
    found = jax.jit(lambda b: jaxreg.solve(A, b, 20.0, penalty=TV))(b)
    assert "banded" in jaxreg.explain(A, b, 20.0, penalty=TV) and found.status == Status.OK
    assert relative(found.x - 1.6, best - 1.6) < 0.01


def test_deconvolve_on_a_baseline_and_with_weights():
    x, line = np.kron(np.eye(2), np.ones((16, 16))), np.exp(-0.5 * (np.arange(-2, 3) / 1.2) ** 2)
    psf = np.outer(line, line) / line.sum() ** 2
    b = np.asarray(operators.convolution(psf, x.shape) @ x) + 0.02 * noise(x.shape)
    plain, raised = (jaxreg.deconvolve(b + c, psf, 0.1, penalty=TV).x - c for c in (0, 3000))
    assert relative(raised - 0.5, plain - 0.5) < 0.01
    heavier = penalties.TV(weights=np.full(x.shape, 4.0))
    assert relative(jaxreg.deconvolve(b, psf, 0.05, penalty=heavier).x - 0.5, plain - 0.5) < 0.01


@METHODS
def test_the_gradient_of_denoising_averages_over_plateaus_on_any_baseline(method):
    b, c = np.round(512 * (plateaus(40) + 0.1 * noise(40))) / 512, noise(40, 1)
    best = minimizer(lambda x: cp.sum_squares(x - b) + 2.25 * cp.norm1(cp.diff(x)), 40)[0]
    labels = np.r_[0, np.cumsum(abs(np.diff(best)) > 1e-5)]
    right = (np.bincount(labels, c) / np.bincount(labels))[labels]
    gradient = jax.jit(
        jax.grad(lambda b: jaxreg.solve(np.eye(40), b, 1.5, penalty=TV, method=method).x @ c)
    )
    assert max(relative(gradient(b + level), right) for level in (0, 300, 1e4)) < 0.02


@METHODS
def test_counts_at_and_far_above_lambda_max(method):
    A, poisson = blur(40, 2), {"likelihood": likelihoods.Poisson(), "method": method}
    for seed, lam in enumerate([0.5, 3.0, 30.0, 1e3, np.inf]):
        counts = np.random.default_rng(seed).poisson(A @ plateaus(40) / 10).astype(float)
        objective = lambda x: deviance(A @ x, counts) + min(lam, 30) ** 2 * cp.norm1(cp.diff(x))  # noqa: B023, E731
        x = solved(A, counts, lam, penalty=TV, **poisson)
        assert relative(x, minimizer(objective, 40, (0, None))[0]) < 0.01
        assert lam < 30 or np.ptp(x) == 0


@pytest.mark.parametrize("shape", [(30, 80), (100, 1100)])
def test_twin_columns_share_their_coefficient_and_have_a_gradient(shape):
    A, c = noise(shape) / shape[0] ** 0.5, noise(shape[1], 1)
    A[:, 5:7] = A[:, :2]
    b = A[:, :4].sum(1) + 0.01 * noise(shape[0], 2)

    def loss(b):
        x = jaxreg.solve(A, b, 0.3, penalty=L1).x
        return x @ c, x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(np.float32(b))
    active = np.flatnonzero(x)
    assert relative(x[5:7], x[:2]) < 0.01 and x[0] > 0.3
    assert relative(gradient, np.linalg.pinv(A[:, active]).T @ c[active]) < 0.02


@METHODS
def test_huge_and_infinite_weights_remove_columns(method):
    A, b, kept = noise((60, 20)), 3 * noise(60, 1), np.arange(20) >= 5
    best = minimizer(lambda x: cp.sum_squares(A[:, kept] @ x - b) + 9 * cp.norm1(x), 15)[0]
    huge, infinite = np.where(kept, 1, 1e5), np.where(kept, 1, np.inf)
    for penalty in penalties.L1(np.diag(huge)), penalties.L1(weights=infinite):
        x = solved(A, b, 3.0, penalty=penalty, method=method)
        assert relative(x, np.r_[np.zeros(5), best]) < 0.01
    assert not x[~kept].any()


@METHODS
def test_features_in_any_units(method):
    sizes = 10 ** np.random.default_rng(0).uniform(-3, 3, 20)
    A, b = noise((60, 20)), 3 * noise(60, 1)
    best = minimizer(lambda u: cp.sum_squares(A @ u - b) + cp.abs(u) @ (1 / sizes), 20)[0]
    assert relative(solved(A * sizes, b, 1.0, penalty=L1, method=method) * sizes, best) < 0.01


def test_weights_of_total_variation():
    b, w = (
        picture() + 0.1 * noise((12, 11)),
        10 ** np.random.default_rng(1).uniform(-1, 1, (12, 11)),
    )
    A, slopes = operators.identity(b.shape), operators.gradient(b.shape)
    flat = np.r_[w[:, :-1].ravel(), w[:-1].ravel()]
    ways = (
        penalties.TV(False, weights=w),
        penalties.L1(slopes, weights=flat),
        penalties.L1(operators.diagonal(flat) @ slopes),
    )
    x = [solved(A, b, 0.2, penalty=way, method=methods.ADMM()) for way in ways]
    assert relative(x[1], x[0]) < 3e-3 and relative(x[2], x[0]) < 3e-3
    even = minimizer(lambda x: cp.sum_squares(x - b.ravel()) + 0.12 * variation(x, b.shape), b.size)
    assert relative(solved(A, b, 0.2, penalty=penalties.TV(weights=3)).ravel(), even[0]) < 3e-3


@pytest.mark.filterwarnings("ignore::jaxreg.RegularizationWarning")
def test_a_lasso_beyond_the_precision_is_right_or_says_so():
    A, x = blur(40, 4), 0.5 + np.isin(np.arange(40), [8, 20, 27])
    b = np.float64(np.float32(A @ x + 1e-3 * noise(40)))
    # x = p − q with p, q ≥ 0. One more row, nearly constant in them, gives 10⁻⁸ Σ (p + q).
    row = np.full((1, 80), 0.5e-8)
    parts = scipy.optimize.nnls(np.r_[np.c_[A, -A], row], np.r_[b, -1], maxiter=10**5)[0]
    found = jaxreg.solve(A, b, 1e-4, penalty=L1)
    assert (
        found.status == Status.PRECISION_LIMIT or relative(found.x, parts[:40] - parts[40:]) < 0.01
    )


def test_hubers_threshold_converges_from_far_away():
    t = np.linspace(0, 1, 24)
    A, y = np.c_[np.ones(24), t], np.where(np.arange(24) % 4, 5 + 40 * t + noise(24), -9999)
    found = jaxreg.solve(A, y, 0.0, likelihood=likelihoods.Huber())
    assert found.status == Status.OK and np.abs(np.asarray(found.x) - [5, 40]).max() < 3
    nearer = solved(A, np.maximum(y, -100), 0.0, likelihood=likelihoods.Huber())
    assert relative(found.x, nearer) < 1e-3  # how far an outlier lies must not matter


@pytest.mark.filterwarnings("ignore::jaxreg.RegularizationWarning")
def test_a_line_against_unix_times():
    i = np.arange(30.0)
    y = 3 + 1.7 * i + noise(30)
    spoiled, robust = y + 40 * np.isin(i, [3, 20]), likelihoods.Huber()
    right = solved(np.c_[i**0, i], spoiled, 0.0, likelihood=robust)[1]
    daily = solved(np.c_[i**0, 1.7e9 + 86400 * i], spoiled, 0.0, likelihood=robust)[1]
    assert relative(86400 * daily, right) < 0.01
    for step in 60, 600:
        found = jaxreg.solve(np.c_[i**0, 1.7e9 + step * i], y, 0.0)
        assert found.status == Status.PRECISION_LIMIT or relative(step * found.x[1], 1.7) < 0.05


@pytest.mark.parametrize("slope", [30, 300])
def test_steps_on_a_steep_ramp(slope):
    A = blur(120, 3)
    solve = jax.jit(lambda b, lam: jaxreg.solve(A, b, lam, penalty=TV, sigma=np.ones(120)))
    for seed, lam in enumerate([0.1, 0.3, 1.0] * 2):
        b = A @ (plateaus(120) + np.linspace(0, slope, 120)) + 0.05 * noise(120, seed)
        objective = lambda x: cp.sum_squares(A @ x - b) + lam**2 * cp.norm1(cp.diff(x))  # noqa: B023, E731
        found = solve(b, lam)
        assert found.status == Status.OK and relative(found.x, minimizer(objective, 120)[0]) < 3e-3


def test_one_datum_far_more_precise_than_the_rest():
    A, c = blur(80, 2), noise(80, 1)

    @jax.jit
    def value_and_gradient(b, sigma):
        def loss(b):
            found = jaxreg.solve(A, b, 3.0, penalty=TV, sigma=sigma)
            return found.x @ c, found

        return jax.grad(loss, has_aux=True)(b)

    for ratio in 1e-3, 1e-5:
        sigma = np.where(np.arange(80) == 30, 0.05 * ratio, 0.05)
        W, b = A / sigma[:, None], A @ plateaus(80) + sigma * noise(80)
        objective = lambda x: cp.sum_squares(W @ x - b / sigma) + 9 * cp.norm1(cp.diff(x))  # noqa: B023, E731
        best = minimizer(objective, 80)[0]
        labels = np.r_[0, np.cumsum(abs(np.diff(best)) > 1e-5)]
        levels = np.eye(labels[-1] + 1)[labels]
        gradient, found = value_and_gradient(b, sigma)
        assert found.status == Status.OK and relative(found.x - 1.6, best - 1.6) < 0.01
        assert relative(gradient, (levels @ np.linalg.pinv(W @ levels)).T @ c / sigma) < 0.02


def test_second_differences_above_lambda_max_give_the_line_and_its_gradient():
    t, bends = np.linspace(-1, 1, 30), penalties.L1(operators.difference(30, 2))

    @jax.jit
    def rise(b, lam):
        found = jaxreg.solve(np.eye(30), b, lam, penalty=bends)
        return found.x[-1] - found.x[0], found.status

    for b in 0 * t, noise(30):
        gradient, status = jax.grad(rise, has_aux=True)(np.float32(b), 10.0)
        assert status == Status.OK and relative(gradient, 2 * t / (t @ t)) < 0.01
    # No line in float32 is straight enough for this weight.
    assert rise(np.float32(noise(30) + 3 * t), 1e4)[1] == Status.PRECISION_LIMIT


@pytest.mark.filterwarnings("ignore::jaxreg.RegularizationWarning")
def test_a_baseline_that_the_penalty_sees_buys_no_slack():
    A, x = noise((60, 20)) / 20**0.5, np.random.default_rng(1).random(20)
    keywords = {"penalty": L1, "likelihood": likelihoods.Huber(0.05), "method": methods.ADMM()}
    solve, statuses = jax.jit(lambda b: jaxreg.solve(A, b, 0.03, **keywords)), []
    for level in 0, 30, 300, 3000, 30000:
        b = np.float64(np.float32(A @ (x + level) + 0.03 * noise(60, 2)))
        rest = b - np.float64(np.float32(A)).sum(1) * level
        objective = lambda u: cp.sum(cp.huber(A @ u - rest, 0.05)) + 9e-4 * cp.norm1(u + level)  # noqa: B023, E731
        best, found = minimizer(objective, 20)[0], solve(b)
        statuses.append(found.status)
        assert found.status != Status.OK or relative(found.x - level - 0.5, best - 0.5) < 0.01
    assert statuses[:3] == [Status.OK] * 3
    assert not np.ptp(solved(np.eye(9), np.ones(9), 0.5, **keywords | {"likelihood": None})) > 1e-6


def test_huge_weights_against_a_bound_do_not_hide_the_other_entries():
    b, w = 0.4 + 0.3 * noise(180), 10 ** np.random.default_rng(1).uniform(-2, 2, 180)
    w[::10], A = 1e5, operators.identity((180,))
    keywords = {"penalty": penalties.L1(weights=w), "bounds": (0.05, 0.7), "method": methods.ADMM()}
    for lam in 0.1, 0.35, 1.0:
        right = np.clip(b - lam**2 * w / 2, 0.05, 0.7)
        assert relative(solved(A, b, lam, **keywords) - 0.05, right - 0.05) < 0.01


def soft(v, t):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - t, 0)


@pytest.mark.parametrize(
    "prox",
    [
        lambda v, t: soft(v, 2 * t),
        lambda v, t: soft(v, t / 2),
        lambda v, t: (v + jnp.roll(v, 1)) / 2,
    ],
)
def test_a_proximal_map_that_is_not_that_of_the_value_is_refused(prox):
    def solve(b):
        return jaxreg.solve(
            np.eye(9), b, 0.5, penalty=penalties.Custom(lambda z: jnp.sum(jnp.abs(z)), prox)
        )

    with pytest.raises(ValueError, match="disagree"):
        solve(noise(9))
    assert jax.jit(solve)(noise(9)).status == Status.NOT_FINITE


def test_bad_weights_and_methods_are_refused():
    A, b = np.eye(4), np.ones(4)
    with pytest.raises(ValueError, match="negative or NaN"):
        penalties.L1(weights=[1, -1, 1, 1])
    with pytest.raises(ValueError, match=r"weights has shape \(3,\)"):
        jaxreg.solve(A, b, 1.0, penalty=penalties.TV(weights=np.ones(3)))
    with pytest.raises(ValueError, match="ConjugateGradient"):
        jaxreg.solve(A, b, 1.0, penalty=TV, method=methods.ConjugateGradient())
    with pytest.raises(ValueError, match="Raise max_dense"):
        jaxreg.solve(A, b, 1.0, penalty=TV, method=methods.Newton(), max_dense=0)
    traced = jax.jit(lambda w: jaxreg.solve(A, b, 1.0, penalty=penalties.L1(weights=w)).status)
    assert traced(-b) == Status.NOT_FINITE


@pytest.mark.optimized
def test_a_long_psf_under_newtons_method():
    """It is applied by the FFT, next to LAPACK."""
    psf, x = np.exp(-(np.arange(-20, 21) ** 2) / 8), np.repeat([0.0, 1, 0.4, 2], 50)
    A = operators.convolution(psf, x.shape, "periodic")
    found = jaxreg.solve(A, A @ x, 0.01, penalty=penalties.TV())
    assert found.status == Status.OK and relative(found.x, x) < 0.01
