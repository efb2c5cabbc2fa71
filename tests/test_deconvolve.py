"""`deconvolve`: its arguments against dense solves, and its default rule on photographs."""

import os
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_allclose
from skimage.data import camera
from support import central_difference, difference, normal, relative, stacked

import jaxreg
from jaxreg import Status, deconvolve, likelihoods, operators, penalties, rules

FOLDER = os.environ.get("JAXREG_DATA")
PSF = 3 * np.random.default_rng(1).random((4, 3))
COLOUR = np.random.default_rng(2).integers(0, 256, (6, 3, 5), np.uint8)
WHOLE, FRAME = (9, 7), np.s_[1:7, 1:6]
BLUR = np.stack(
    [scipy.signal.convolve(e, PSF, "valid").ravel() for e in np.eye(63).reshape(63, 9, 7)], 1
)
GRADIENT = np.vstack([np.kron(np.eye(9), difference(7)), np.kron(difference(9), np.eye(7))])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def psnr(x, sharp, border=15):
    return -10 * np.log10(np.mean((np.asarray(x) - sharp)[border:-border, border:-border] ** 2))


def test_colours_integers_and_arrays_like_the_image(rng):
    seen, x0 = rng.random(COLOUR.shape) < 0.9, 9 * rng.random(COLOUR.shape)
    image = np.ma.array(COLOUR, mask=~seen)
    L = 2 * operators.gradient((6, 5))
    solution = deconvolve(image, PSF[:, None], 0.25, channel_axis=-2, x0=x0, L=L)
    assert solution.x.shape == COLOUR.shape and solution.status.tolist() == [Status.OK] * 3
    for c in range(3):
        rows, prior = seen[:, c].ravel(), np.pad(x0[:, c], ((1, 2), (1, 1)), "edge").ravel()
        x = stacked(BLUR[rows], COLOUR[:, c].ravel()[rows], 0.5, GRADIENT, prior)
        assert_allclose(solution.x[:, c], x.reshape(WHOLE)[FRAME], atol=1e-9)


@pytest.mark.parametrize(
    ("boundary", "mode", "shape"),
    [("periodic", "wrap", (3, 4, 2)), ("reflect", "reflect", (9,)), ("zero", "constant", (9,))],
)
def test_known_boundaries_in_one_and_three_dimensions(boundary, mode, shape, rng):
    psf, image = np.float32(rng.random((2,) * len(shape))), np.float32(rng.random(shape))
    units = np.eye(image.size).reshape(-1, *shape)
    M = np.stack([scipy.ndimage.convolve(e, psf, mode=mode).ravel() for e in units], 1)
    L = operators.gradient(shape, "periodic" if mode == "wrap" else "reflect").to_dense()
    x = deconvolve(image, psf, 0.3, boundary=boundary).x
    assert x.dtype == np.float32
    assert relative(x, stacked(M, image.ravel(), 0.3, L).reshape(shape)) < 1e-5


def test_a_psf_may_be_longer_than_the_data_and_mostly_zero(rng):
    b, psf = rng.random(12), np.array([1.0, 3, 2, 1])
    x = stacked(scipy.linalg.convolution_matrix(psf, 15, "valid"), b, 0.2, difference(15))
    assert_allclose(deconvolve(b, np.pad(psf, 5000), 0.2).x, x[1:13], atol=1e-9)


@pytest.mark.long
def test_bounds_and_the_oracle_are_given_within_the_frame(rng):
    x = np.cumsum(rng.random(WHOLE), 0) - 2
    b = (BLUR @ x.ravel() + normal(rng, 30)).reshape(6, 5)
    errors = [
        relative(stacked(BLUR, b.ravel(), lam, GRADIENT).reshape(WHOLE)[FRAME], x[FRAME])
        for lam in np.geomspace(0.1, 30, 200)
    ]
    best = deconvolve(b, PSF, rules.Oracle(x[FRAME])).x
    assert relative(best, x[FRAME]) == pytest.approx(min(errors), rel=1e-3)
    lower = 0.1 * rng.random((6, 5))
    assert np.min(deconvolve(b, PSF, bounds=(lower, None)).x - lower) == pytest.approx(0, abs=1e-12)


@pytest.mark.long
def test_penalties_that_were_made_for_the_frame_cover_the_margin(rng):
    counts, psf, prior = rng.poisson(9, 6), np.array([0.2, 0.5, 0.3]), 1 + rng.random(6)

    def options(prior):
        both = [penalties.L1(operators.difference(len(prior))), penalties.Entropy(prior)]
        return {"penalty": both, "likelihood": likelihoods.Poisson()}

    A = operators.convolution(psf, 8, "valid")
    whole = jaxreg.solve(A, counts, (0.5, 0.3), **options(np.pad(prior, 1, "edge")))
    assert_allclose(deconvolve(counts, psf, (0.5, 0.3), **options(prior)).x, whole.x[1:-1])


def simulated(wrong, seed=0):
    """A periodic image, shaken along a hook. If `wrong`, so is the PSF, and noise correlates."""
    sharp, psf = (
        camera()[:256, 128:384].reshape(128, 2, 128, 2).mean((1, 3)) / 255,
        np.zeros((9, 9)),
    )
    psf[4], psf[:4, 8] = np.linspace(1, 2, 9), 1
    psf /= psf.sum()
    rng = np.random.default_rng(seed)
    noise = scipy.ndimage.gaussian_filter(0.01 * normal(rng, sharp.shape), 0.5 * wrong)
    actual = psf * (1 + 0.4 * wrong * normal(rng, psf.shape))
    actual /= actual.sum()
    return scipy.ndimage.convolve(sharp, actual, mode="wrap") + noise, psf, sharp


@pytest.mark.long
@pytest.mark.parametrize("wrong", [False, True])
def test_the_default_rule_is_near_the_best_whether_or_not_the_model_is_right(wrong):
    def lost(seed):
        image, psf, sharp = simulated(wrong, seed)
        A = operators.convolution(psf, image.shape, "periodic")
        L, grid = operators.gradient(image.shape, "periodic"), np.geomspace(0.02, 0.5, 15)
        best = max(psnr(jaxreg.solve(A, image, lam, L=L).x, sharp) for lam in grid)
        found = [
            deconvolve(image, psf, rule, boundary="periodic")
            for rule in (rules.Auto(), rules.GCV())
        ]
        return [best - psnr(solution.x, sharp) for solution in found]

    ours, plain = np.mean([lost(seed) for seed in range(8)], axis=0)
    assert ours < 0.5 and (not wrong or ours < plain / 2)


@pytest.mark.slow
def test_the_gradient_in_the_psf_passes_through_the_default_rule(rng):
    image, psf, sharp = simulated(True)

    @jax.jit
    def loss(psf):
        return jnp.sum((deconvolve(image, psf, boundary="periodic").x - sharp) ** 2)

    step = normal(rng, psf.shape)
    slope = central_difference(lambda t: loss(psf + t * step), 1e-6)
    assert np.vdot(jax.jit(jax.grad(loss))(psf), step) == pytest.approx(float(slope), rel=1e-3)


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("penalty", "least"), [(None, 33.0), (penalties.TV(), 33.8)], ids=["default", "TV"]
)
def test_shaken_photographs(penalty, least, rng):
    """Levin, Weiss, Durand and Freeman's if they are at hand, and always a simulated one."""

    @jax.jit
    def restore(image, psf):
        solution = deconvolve(image, psf, penalty=penalty)
        return solution.x, solution.status

    def score(image, psf, sharp):
        x, status = restore(np.float32(image), np.float32(np.pad(psf, (27 - len(psf)) // 2)))
        assert status == Status.OK and psnr(x, sharp) > psnr(image, sharp) + 3
        return psnr(x, sharp)

    scene, psf = camera()[50:313, 100:363] / 255, simulated(True)[1]
    image = scipy.signal.convolve(scene, psf, "valid") + 0.005 * normal(rng, (255, 255))
    score(image, psf, scene[4:-4, 4:-4])
    if FOLDER:
        data = np.load(pathlib.Path(FOLDER, "photographs/levin.npz"))
        cases = [(f"{i}_{j}", data[f"psf_{j}"]) for i in (1, 2) for j in range(1, 9)]
        scores = [score(data[f"photo_{k}"] / 255, psf, data[f"sharp_{k}"]) for k, psf in cases]
        assert np.mean(scores) >= least


@pytest.mark.parametrize(
    ("image", "psf", "options", "message"),
    [
        (COLOUR, PSF, {}, "pass channel_axis"),
        (COLOUR, np.ones((2, 3, 2)), {"channel_axis": 1}, "All channels share it"),
        (COLOUR, PSF, {"channel_axis": 3}, "axis of its colours"),
        (np.ones((2,) * 4), np.ones((1,) * 4), {}, "one to three"),
        (COLOUR[:, 0], 0 * PSF, {}, "zero everywhere"),
        (COLOUR[:, 0], np.nan * PSF, {}, "psf holds NaN"),
        (COLOUR[:, 0], PSF, {"boundary": "valid"}, 'boundary must be "unknown"'),
        (COLOUR[:, 0], PSF, {"L": operators.diagonal(np.ones((6, 5)))}, r"the shape \(9, 7\)"),
        (COLOUR[:, 0], PSF, {"iterations": 3}, "not a keyword of deconvolve"),
    ],
)
def test_bad_arguments(image, psf, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        deconvolve(image, psf, **options)
