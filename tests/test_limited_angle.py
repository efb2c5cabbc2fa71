"""Scans of 60° or of few views, with total variation, bounds and the default rule."""

import os
import pathlib

import jax
import numpy as np
import pytest
from skimage.data import shepp_logan_phantom
from skimage.filters import threshold_otsu
from skimage.transform import resize
from support import add_noise, relative

import jaxreg
from jaxreg import Status, operators, penalties

FOLDER = os.environ.get("JAXREG_DATA")
FIELD, SIDE, CELLS = 512 * 0.148322, 128, 140


def projector(side, cells):
    pixel, angles = FIELD / side, np.linspace(0, 60, 121, dtype=np.float32)
    lengths = {"spacing": 112 / cells, "source_distance": 410.66, "detector_distance": 143.08}
    in_pixels = {name: millimetres / pixel for name, millimetres in lengths.items()}
    return pixel * operators.radon((side, side), angles, cells, **in_pixels)


def simulated():
    x = np.linspace(-FIELD / 2, FIELD / 2, 256)
    distances = [abs(x - 1j * x[:, None] - c) for c in (0, -20 + 5j, -8 + 19j, 13 + 12j, 9 - 20j)]
    truth = (distances[0] < 35) & (np.min(distances[1:], axis=0) > 6)
    exact = 0.03 * np.asarray(projector(256, 560) @ np.float32(truth))
    return exact + 0.005 * np.random.default_rng(0).standard_normal(exact.shape), truth


def measured():
    """An acrylic disc of the Helsinki Tomography Challenge 2022, by Meaney and Heikkilä."""
    with np.load(pathlib.Path(FOLDER, "ct/htc2022_ta.npz")) as data:
        return data["sinogram"] - 0.0129, data["segmentation"]


@jax.jit
def reconstructed(b):
    options = {"penalty": penalties.TV(), "bounds": (0, 0.034), "tolerance": 0.01}
    solution = jaxreg.solve(projector(SIDE, CELLS), b, **options)
    return solution.x, solution.status


@pytest.mark.optimized
@pytest.mark.parametrize("scan", [simulated, measured])
def test_the_segmentation_correlates_with_the_truth(scan):
    if scan is measured and not FOLDER:
        pytest.skip("JAXREG_DATA is not set")
    sinogram, truth = scan()
    x, status = reconstructed(np.float32(sinogram.reshape(121, CELLS, -1).mean(axis=2)))
    x = resize(np.asarray(x), truth.shape)
    assert status in (Status.OK, Status.SUSPECT)
    assert np.corrcoef((x > threshold_otsu(x)).ravel(), truth.ravel())[0, 1] >= 0.80


@pytest.mark.optimized
def test_few_views_do_not_lead_the_default_to_interpolate():
    x = resize(shepp_logan_phantom(), (48, 48))
    A = operators.radon(x.shape, np.arange(16) * 180 / 16, 48)
    solve = jax.jit(lambda b: jaxreg.solve(A, b, penalty=penalties.TV(), bounds=(0, None)))
    for b in add_noise(A @ x, 0.01, draws=5)[0]:
        found = solve(np.float32(b))
        assert found.status in (Status.OK, Status.SUSPECT) and relative(found.x, x) < 0.15
