"""Problems whose data come from another model than A, with exact ones beside them.

A case is a domain, a family of error, an objective and a seed, which draws the truth, the blur,
the size of the error and the noise. Cases of one domain and objective share a compiled program.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.ndimage
from skimage import color, data, transform

from jaxreg import likelihoods, operators, penalties

SHAPES = {"signal": (200,), "image": (64, 64), "volume": (24, 24, 24), "scan": (48, 48)}
BLURS = "signal", "image", "volume"
OBJECTIVES = "quadratic", "TV", "Poisson"

# The domains of each family. No constant may be chosen with the second half in view.
TUNING = {
    "exact model": tuple(SHAPES),
    "finer grid": tuple(SHAPES),
    "detector stripes": ("image", "scan"),
    "PSF of the wrong size": BLURS,
    "hot pixels": tuple(SHAPES),
    "correlated noise": tuple(SHAPES),
}
UNSEEN = {
    "beam hardening": ("scan",),
    "shifted axis": ("signal", "scan"),
    "PSF of the wrong shape": BLURS,
    "background": tuple(SHAPES),
    "varying kernel": BLURS,
}

ANGLES, CELLS = np.arange(30) * 6.0, 69
PICTURES = "camera", "astronaut", "coffee", "chelsea", "coins", "moon", "text", "page"
_FINER = 3


class Case(NamedTuple):
    """`psf` is the one that the solver is told of, and None for a scan."""

    domain: str
    family: str
    objective: str
    psf: np.ndarray | None
    b: np.ndarray
    x: np.ndarray
    noise: float


def operator(domain, psf):
    shape = SHAPES[domain]
    if domain == "scan":
        return operators.radon(shape, ANGLES, CELLS)
    return operators.convolution(psf, shape, "periodic")


def keywords(domain, objective):
    """Those of `solve`. A scan with TV is kept from being negative, as users would have it."""
    if objective == "quadratic":
        return {"L": operators.gradient(SHAPES[domain], *["periodic"] * (domain != "scan"))}
    if objective == "Poisson":
        return {"penalty": penalties.TV(), "likelihood": likelihoods.Poisson()}
    return {"penalty": penalties.TV(), "bounds": (0, None) if domain == "scan" else None}


@functools.cache
def _picture(name):
    x = getattr(data, name)()
    return color.rgb2gray(x) if x.ndim == 3 else x / 255


def _truth(domain, rng):
    """On the finer grid."""
    shape = tuple(_FINER * n for n in SHAPES[domain])
    if domain == "image":
        x = _picture(rng.choice(PICTURES))
        side = rng.integers(min(x.shape) // 2, min(x.shape))
        top, left = (rng.integers(n - side + 1) for n in x.shape)
        return transform.resize(x[top : top + side, left : left + side], shape)
    if domain == "scan" and rng.random() < 0.3:
        return transform.resize(data.shepp_logan_phantom(), shape)

    grid = np.ix_(*(np.linspace(-1, 1, n) for n in shape))
    x = 0.4 * (sum(u**2 for u in grid) < 0.8) if domain == "scan" else np.full(shape, 0.1)
    for _ in range(8):  # ellipsoids, some with an edge and some smooth
        widths = rng.uniform(0.02, 0.2, 1) if domain == "signal" else rng.uniform(0.1, 0.4, 3)
        centre = rng.uniform(-1, 1, 3) * (0.4 if domain == "scan" else 0.75)
        r2 = sum(((u - c) / w) ** 2 for u, c, w in zip(grid, centre, widths, strict=False))
        x = x + rng.uniform(0.1, 0.6) * (r2 < 1 if rng.random() < 0.6 else np.exp(-2 * r2))
    return x


def _coarse(x):
    blocks = x.reshape([k for n in x.shape for k in (n // _FINER, _FINER)])
    return blocks.mean(tuple(range(1, blocks.ndim, 2)))


def _psf(domain, width, power, finer=1):
    """exp(−(r / width)^power / 2): a cusp, a Gaussian or nearly a disc."""
    radius = {"signal": 20, "image": 8, "volume": 5}[domain] * finer
    lags = np.ix_(*[np.arange(-radius, radius + 1) / finer] * len(SHAPES[domain]))
    psf = np.exp(-0.5 * (np.sqrt(sum(u**2 for u in lags)) / width) ** power)
    return psf / psf.sum()


def _blurred(x, psf):
    wide = np.pad(psf, [(0, n - k) for n, k in zip(x.shape, psf.shape, strict=True)])
    wide = np.roll(wide, [-(k // 2) for k in psf.shape], range(psf.ndim))
    return np.fft.ifftn(np.fft.fftn(x) * np.fft.fftn(wide)).real


@functools.partial(jax.jit, static_argnums=2)
def _projected(x, offset, finer):
    return operators.radon(x.shape, ANGLES, CELLS, spacing=finer, offset=offset) @ x / finer


def _scanned(family, fine, size):
    if family == "finer grid":
        return np.array(_projected(np.float32(fine), 0.0, _FINER))
    offset = 0.6 * size if family == "shifted axis" else 0.0
    b = np.array(_projected(np.float32(_coarse(fine)), offset, 1))
    return b * (1 - 0.15 * size * b / b.max()) if family == "beam hardening" else b


def _imaged(domain, family, fine, width, power, size, rng):
    x, sign = _coarse(fine), rng.choice([-1, 1])
    if family == "finer grid":
        return _coarse(_blurred(fine, _psf(domain, width, power, _FINER)))
    if family == "varying kernel":
        narrow, wide = (
            _blurred(x, _psf(domain, width * k, power)) for k in 1.3 ** np.r_[-size, size]
        )
        return narrow + (wide - narrow) * np.sin(np.linspace(0, np.pi, x.shape[-1]))
    width *= 1.2 ** (sign * size) if family == "PSF of the wrong size" else 1
    power *= 1.4 ** (sign * size) if family == "PSF of the wrong shape" else 1
    b = _blurred(x, _psf(domain, width, power))
    return scipy.ndimage.shift(b, size, mode="grid-wrap") if family == "shifted axis" else b


def draw(domain, family, objective, seed, noise=None):
    """The noise is from 0.05% to 5% of the data, unless it is given."""
    rng = np.random.default_rng([seed, *(domain + family + objective).encode()])
    fine, size, psf = _truth(domain, rng), rng.uniform(0.25, 1), None
    noise = noise or 10 ** rng.uniform(np.log10(5e-4), np.log10(5e-2))
    if domain == "scan":
        b = _scanned(family, fine, size)
    else:
        width = rng.uniform(*{"signal": (1.5, 4), "image": (0.9, 2), "volume": (0.8, 1.3)}[domain])
        power = rng.choice([1.5, 2, 2, 4])
        psf = np.float32(_psf(domain, width, power))
        b = _imaged(domain, family, fine, width, power, size, rng)

    x, level = _coarse(fine), np.sqrt(np.mean(b**2))
    if family == "detector stripes":
        b = b * (1 + 0.03 * size * rng.normal(size=b.shape[-1]))
    elif family == "hot pixels":
        hot = rng.choice(b.size, 1 + b.size // 1000, replace=False)
        b.flat[hot] += 3 * size * level
    elif family == "background":
        b = b + 0.1 * size * level * (1 + np.linspace(-0.5, 0.5, b.shape[-1]))
    elif family == "correlated noise":
        e = scipy.ndimage.gaussian_filter(rng.normal(size=b.shape), 0.3 + size, mode="wrap")
        b = b + noise * level * e / e.std()
        noise /= 3

    if objective == "Poisson":  # in the units of a camera, which has its own gain
        counts, gain = b.mean() / (noise * level) ** 2, 10 ** rng.uniform(-0.5, 1.5)
        b, x = gain * rng.poisson(counts * np.maximum(b, 0)), gain * counts * x
    else:
        b = b + noise * level * rng.normal(size=b.shape)
    return Case(domain, family, objective, psf, np.float32(b), np.float32(x), noise)
