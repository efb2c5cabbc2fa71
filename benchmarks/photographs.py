"""`deconvolve` on measured camera shake, if JAXREG_DATA has it, and on simulated blurs."""

import functools
import os
import pathlib

import jax
import numpy as np
import scipy.ndimage
import scipy.signal
import skimage

import jaxreg
from benchmarks.harness import Table
from jaxreg import penalties

SIDE, WIDTH = 255, 27
"""Of every photograph, and of every PSF once padded, so that one program serves them all."""

SCENES = ["camera", "astronaut", "coffee", "chelsea", "rocket", "brick", "gravel", "moon"]
LAGS = np.arange(WIDTH) - WIDTH // 2
RADII = np.hypot(LAGS, LAGS[:, None])


def psnr(x, sharp):
    return -10 * np.log10(np.mean((np.asarray(x) - sharp)[15:-15, 15:-15] ** 2))


def measured(folder):
    """Levin, Weiss, Durand and Freeman (2009): two scenes, eight shakes."""
    data = np.load(pathlib.Path(folder, "photographs/levin.npz"))
    for scene, shake in np.ndindex(2, 8):
        name, psf = f"{scene + 1}_{shake + 1}", data[f"psf_{shake + 1}"]
        yield (
            data[f"photo_{name}"] / 255,
            np.pad(psf, (WIDTH - len(psf)) // 2),
            data[f"sharp_{name}"],
        )


def blur(kind, seed, size=1.0):
    """A Gaussian, a disc or a smooth random path, stretched by `size`."""
    rng = np.random.default_rng(seed)
    if kind == 0:
        psf = np.exp(-0.5 * (RADII / (size * rng.uniform(1, 2.5))) ** 2)
    elif kind == 1:
        psf = np.clip(size * rng.uniform(2.5, 6) + 0.5 - RADII, 0, 1)
    else:
        path = scipy.ndimage.gaussian_filter1d(rng.standard_normal((2, 400)), 30).cumsum(1)
        path -= path.mean(1, keepdims=True)
        path *= size * rng.uniform(5, 10) / abs(path).max()
        down, right = np.maximum(1 - abs(path[..., None] - LAGS), 0)
        psf = down.T @ right
    return psf / psf.sum()


def simulated(error):
    """The PSF that is passed on is too large or too small by the share `error`."""
    rng, margin = np.random.default_rng(0), WIDTH // 2
    for seed, (scene, kind) in enumerate(np.ndindex(len(SCENES), 3)):
        x = skimage.img_as_float(getattr(skimage.data, SCENES[scene])())
        x = skimage.transform.resize(x.mean(2) if x.ndim == 3 else x, (SIDE + 2 * margin,) * 2)
        photo = scipy.signal.convolve(x, blur(kind, seed), "valid")
        photo += rng.choice([0.002, 0.005, 0.01, 0.03]) * rng.standard_normal(photo.shape)
        yield photo, blur(kind, seed, 1 + error * (-1) ** seed), x[margin:-margin, margin:-margin]


@jax.jit
def restored(photo, psf, param, penalty=None):
    return jaxreg.deconvolve(photo, psf, param, penalty=penalty).x


def best(score, start):
    """The peak of score(λ), from a parabola through the best three of a climb by factors of 1.5."""
    at = functools.cache(lambda k: score(np.float32(start * 1.5**k)))
    k = 0
    while at(higher := max(k - 1, k + 1, key=at)) > at(k):
        k = higher
    slope, bend = (at(k + 1) - at(k - 1)) / 2, 2 * at(k) - at(k + 1) - at(k - 1)
    return at(k) + slope**2 / (2 * bend)


def scores(photo, psf, sharp):
    photo, psf = np.float32(photo), np.float32(psf)
    found = photo, restored(photo, psf, jaxreg.rules.Auto())
    peak = best(lambda lam: psnr(restored(photo, psf, lam), sharp), 0.04)
    return [*(psnr(x, sharp) for x in found), peak]


def row(name, cases):
    given, ours, peak = np.array([scores(*case) for case in cases]).T
    return [
        name,
        len(given),
        f"{given.mean():.2f}",
        f"{ours.mean():.2f} ({np.max(peak - ours):.1f})",
        f"{peak.mean():.2f}",
        sum(ours < given),
    ]


def with_tv():
    """A sweep of λ for each photograph would take too long, so this is the default rule alone."""
    found, auto = [], jaxreg.rules.Auto()
    for photo, psf, sharp in measured(os.environ["JAXREG_DATA"]):
        x = restored(np.float32(photo), np.float32(psf), auto, penalties.TV())
        found.append([psnr(x, sharp), psnr(x, sharp) - psnr(photo, sharp)])
    ours, gains = np.transpose(found)
    header = ["Photographs", "Count", "`deconvolve` with `TV`", "Least gain over the input"]
    figures = len(ours), f"{ours.mean():.2f}", f"{gains.min():.1f}"
    return Table("photographs-tv", header, [["measured camera shake", *figures]])


def run():
    errors = {"exact PSF": 0, "PSF 7% off in size": 0.07}
    rows = [row(f"simulated, {name}", simulated(error)) for name, error in errors.items()]
    if folder := os.environ.get("JAXREG_DATA"):
        rows.insert(0, row("measured camera shake", measured(folder)))
        yield with_tv()
    header = ["Photographs", "Count", "Input", "`deconvolve`", "Best λ"]
    yield Table("photographs", [*header, "Worse than input"], rows)
