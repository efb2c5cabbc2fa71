"""The default rule where A is wrong, where it only smooths, and as a loss for tuning A and L."""

import os
import pathlib

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal
from skimage import data, transform
from support import add_noise, central_difference, classic, difference, influence, normal, relative

import jaxreg
from benchmarks import mismatch, mismatch_cases
from jaxreg import RegularizationWarning, Status, likelihoods, methods, operators, penalties, rules

FOLDER = os.environ.get("JAXREG_DATA")
TV, long = penalties.TV(), pytest.mark.long
N = 100
D = difference(N)


def blur(n, width):
    K = np.exp(-0.5 * (np.subtract.outer(np.arange(n), np.arange(n)) / width) ** 2)
    return K / K.sum(1, keepdims=True)


def noisy_walks(draws):
    rng = np.random.default_rng(0)
    return np.cumsum(normal(rng, (draws, N)), 1) + normal(rng, (draws, N))


def likeliest(b, sigma=None):
    """λ for a random walk in white noise, from the density of the differences of b."""

    def deviance(t):
        covariance = D @ D.T + np.eye(N - 1) * np.exp(-2 * t)
        misfit = D @ b @ np.linalg.solve(covariance, D @ b)
        fit = (N - 1) * np.log(misfit) if sigma is None else misfit / sigma**2
        return fit + np.linalg.slogdet(covariance)[1]

    options = {"bounds": (-4, 4), "options": {"xatol": 1e-9}}
    return np.exp(scipy.optimize.minimize_scalar(deviance, **options).x)


@pytest.mark.parametrize("sigma", [None, pytest.param(1.5, marks=long)])
def test_smoothing_without_a_noise_floor_takes_the_marginal_likelihood(sigma):
    B = noisy_walks(8)
    found = jaxreg.solve(np.eye(N), B.T, L=D, sigma=sigma)
    expected = np.array([likeliest(b, sigma) for b in B]) / (sigma or 1)
    # Where the models do find a floor their own choice stands, which is near.
    assert np.median(np.abs(found.param / expected - 1)) < 1e-5
    assert np.all(np.abs(np.log(found.param / expected)) < 1) and not np.any(found.status)


@long
def test_that_choice_has_its_derivative_however_the_identity_is_given():
    b, move = noisy_walks(2)
    A = 3 * operators.from_function(lambda x: x, N)
    lam = jax.jit(lambda t: jaxreg.solve(A, b + t * move, L=D).param)
    assert lam(0.0) == pytest.approx(3 * likeliest(b), rel=1e-5)
    assert jax.grad(lam)(0.0) == pytest.approx(float(central_difference(lam, 1e-5)), rel=1e-4)


@long
@pytest.mark.skipif(not FOLDER, reason="JAXREG_DATA is not set")
@pytest.mark.parametrize("sigma", [None, 122.9])
def test_the_flow_of_the_nile(sigma):
    flow = np.loadtxt(pathlib.Path(FOLDER, "series/nile.txt"), np.float32)
    found = jaxreg.solve(np.eye(N, dtype=np.float32), flow, L=np.float32(D), sigma=sigma)
    expected = np.trace(influence(np.eye(N), 10.28**0.5, D))  # the marginal likelihood's λ²
    assert found.status == Status.OK and found.dof == pytest.approx(expected, abs=0.1)


def test_a_smoother_that_returns_its_data_is_suspect():
    with pytest.warns(RegularizationWarning, match="smoothing has returned the data"):
        found = jaxreg.solve(np.eye(N), np.sin(np.arange(N) / 9), L=D)
    assert found.status == Status.SUSPECT


@long
def test_denoising_with_total_variation_trusts_sigma():
    x = transform.resize(data.gravel() / 255, (40, 40))  # texture that passes for noise
    b = x + 0.005 * normal(np.random.default_rng(0), x.shape)
    found = jaxreg.solve(operators.identity(x.shape), b, penalty=TV, sigma=0.005)
    assert relative(found.x, x) < 1.05 * relative(b, x)


@long
def test_a_largely_negative_x_from_non_negative_data_is_suspect_and_bounds_cure_it():
    rng = np.random.default_rng(0)
    x = 1000.0 * (rng.random((24, 24)) < 0.02)
    b = scipy.ndimage.gaussian_filter(x, 1.2, mode="wrap") + 0.01 * rng.random(x.shape)
    wide = np.outer(*[scipy.signal.windows.gaussian(13, 1.5)] * 2)
    A = operators.convolution(wide / wide.sum(), x.shape, "periodic")
    for wrapped in A, operators.from_function(A.apply, x.shape):
        with pytest.warns(RegularizationWarning, match=r"bounds=\(0, None\)"):
            found = jaxreg.solve(wrapped, b)
        assert found.status == Status.SUSPECT and np.min(found.x) < -0.1 * np.max(found.x)
    assert np.sum(jaxreg.solve(A, b, bounds=(0, None)).x) == pytest.approx(x.sum(), rel=0.3)


def test_a_solution_that_has_both_signs_by_right_is_not():
    A, x = np.tri(N) / N, np.sin(np.linspace(0, 6 * np.pi, N))
    b = A @ x + 1e-4 * normal(np.random.default_rng(0), N)
    found = jaxreg.solve(A, b, L=D)
    assert b.min() > -1e-3 and found.status == Status.OK and relative(found.x, x) < 0.05


@pytest.mark.optimized
def test_a_scan_from_a_finer_grid_however_the_projector_is_wrapped():
    fine, angles = transform.resize(data.shepp_logan_phantom(), (192, 192)), np.arange(30) * 6.0
    b = np.asarray(operators.radon(fine.shape, angles, 91, spacing=3) @ fine) / 3
    b = np.float32(b + 0.005 * normal(np.random.default_rng(0), b.shape))
    A, x = operators.radon((64, 64), angles, 91), transform.downscale_local_mean(fine, 3)
    plain, wrapped = (
        jaxreg.solve(M, b, penalty=TV, bounds=(0, None))
        for M in (A, operators.from_function(A.apply, x.shape))
    )
    assert relative(plain.x, x) < 0.15  # the best λ gives 0.125, and GCV's 0.78
    assert wrapped.param == pytest.approx(float(plain.param), rel=0.1)


@long
def test_a_hot_pixel_is_not_deblurred():
    G = np.outer(*[scipy.signal.windows.gaussian(5, 1.2)] * 2)
    x, G = 255 * transform.resize(data.camera(), (32, 32)), np.float32(G / G.sum())
    b = scipy.ndimage.convolve(x, G) + 2 * normal(np.random.default_rng(0), x.shape)
    b[10, 20] = 4095
    assert relative(jaxreg.deconvolve(np.float32(b), G, penalty=TV).x, x) < relative(b, x) / 2


@long
def test_few_counts_in_any_units():
    K, rng = blur(60, 2), np.random.default_rng(0)
    solve = jax.jit(
        lambda b, p: jaxreg.solve(K, b, p, penalty=TV, likelihood=likelihoods.Poisson())
    )
    for _ in range(20):
        x = np.repeat(rng.permutation([2.0, 4, 7, 10]), 15)
        b = np.float64(rng.poisson(K @ x))
        found, scaled = (solve(gain * b, rules.Auto()) for gain in (1, 37))
        best = min(relative(solve(b, lam).x, x) for lam in np.geomspace(0.4, 5, 12))
        assert relative(found.x, x) < 2 * best and relative(scaled.x / 37, found.x) < 1e-3


@long
def test_both_proximal_solvers_choose_alike():
    K, rng = np.float32(blur(64, 2)), np.random.default_rng(0)
    X = np.repeat(rng.random((4, 16)), 16, 0)
    B = np.float32(K @ X + 0.03 * normal(rng, X.shape))
    newton, admm = (
        jaxreg.solve(K, B, penalty=TV, method=method).param
        for method in (methods.Newton(), methods.ADMM())
    )
    assert np.sum(np.abs(admm / newton - 1) > 0.1) <= 2


def test_the_estimator_goes_by_the_problem_and_not_by_its_size():
    def rule(A, **keywords):
        lines = jaxreg.explain(A, np.ones(A.out_shape), **keywords).splitlines()
        return next(line for line in lines if line.startswith("Rule"))

    for n in 1024, 1025:
        both = [penalties.Quadratic(), penalties.Quadratic(operators.difference(n))]
        assert rule(operators.identity(n), penalty=both) == "Rule: Auto stands for robust GCV."
        assert rule(operators.identity(n)) == "Rule: Auto stands for the model average."
    assert "whitest residual" in rule(operators.identity((64, 64)))


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("domain", "objective"), [("image", "TV"), ("signal", "quadratic"), ("volume", "Poisson")]
)
def test_a_share_of_the_benchmark_of_wrong_models(domain, objective):
    families = [name for name, domains in mismatch_cases.UNSEEN.items() if domain in domains]
    cases = (mismatch_cases.draw(domain, name, objective, s) for name in families for s in (0, 1))
    with jax.enable_x64(False):
        ratios = [mismatch.outcome(case)[0] for case in cases]
    assert np.median(ratios) < 1.1 and max(ratios) < 3


@pytest.mark.optimized
@pytest.mark.skipif(not FOLDER, reason="JAXREG_DATA is not set")
def test_a_measured_bead_is_hollow_or_suspect():
    """The `bead-25pct` stack of hammerlab/flowdec, on a background of about 200."""
    with np.load(pathlib.Path(FOLDER, "microscopy/bead.npz")) as bead:
        stack, psf = np.float32(bead["stack"]), np.float32(bead["psf"] / bead["psf"].sum())
    with pytest.warns(RegularizationWarning, match=r"SUSPECT.*bounds"):
        jaxreg.deconvolve(stack, psf, boundary="periodic")
    middle = np.s_[16:48, 16:48, 16:48]  # As in the whole, the margin is seven eighths of x.
    with pytest.warns(RegularizationWarning, match=r"SUSPECT.*bounds"):
        jaxreg.deconvolve(stack[middle], psf[middle] / psf[middle].sum())
    counts = likelihoods.Poisson(200)
    line = jaxreg.deconvolve(stack, psf, boundary="periodic", likelihood=counts).x[25, 31]
    assert line[32] < 0.3 * line.max()


@long
def test_the_default_surrogate_finds_the_width_of_a_blur():
    with jax.numpy_dtype_promotion("standard"):  # for optax
        ratios = mismatch.tuned_widths(rules.Auto(), draws=12)
    assert np.median(np.abs(ratios - 1)) < 0.1


@long
def test_the_default_surrogate_is_least_at_the_choice_and_prefers_the_right_penalty():
    K, rng = blur(N, 2), np.random.default_rng(0)
    b = K @ np.cumsum(normal(rng, N)) + 0.1 * normal(rng, N)

    @jax.jit
    def around(L):
        lams = jaxreg.solve(K, b, L=L).param * np.array([0.99, 1, 1.01])
        return jax.vmap(lambda lam: jaxreg.surrogate(K, b, lam, L=L))(lams)

    orders = [np.pad(difference(N, k), ((0, k), (0, 0))) for k in range(3)]
    values = np.array([around(L) for L in orders])
    assert np.all(values.argmin(1) == 1) and values[:, 1].argmin() == 1
    assert around(7 * orders[1]) == pytest.approx(values[1], rel=1e-6)


@long
def test_the_ringing_of_a_psf_that_is_too_wide_is_not_fitted():
    A, rng = blur(N, 2), np.random.default_rng(0)
    solve = jax.jit(lambda b, p: jaxreg.solve(A, b, p, penalty=TV).x)
    ratios = []
    for _ in range(12):
        x = np.repeat(rng.random(5), 20)
        b = blur(N, 1.6) @ x + 0.003 * normal(rng, N)
        best = min(relative(solve(b, lam), x) for lam in np.geomspace(0.02, 0.7, 8))
        ratios.append(relative(solve(b, rules.Auto()), x) / best)
    assert max(ratios) < 3


@long
def test_the_guard_lets_a_severe_problem_take_its_first_few_steps():
    A, x = classic("shaw", N)
    B = add_noise(A @ x, 0.01, draws=8)[0]
    found = jaxreg.solve(A, B.T, penalty=TV)
    # With four steps the error stays near 0.5, and x hardly moves until the fifth comes.
    assert np.median([relative(column, x) for column in found.x.T]) < 0.35
    assert not np.any(found.status)
