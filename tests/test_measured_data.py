"""The default rule on public measurements, in the folder that JAXREG_DATA names."""

import os
import pathlib

import numpy as np
import pytest

import jaxreg
from benchmarks import relaxation
from jaxreg import Status, operators, rules

FOLDER = os.environ.get("JAXREG_DATA")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not FOLDER, reason="JAXREG_DATA is not set")]

T2 = np.geomspace(0.01, 1e4, 61)


@pytest.fixture(scope="module")
def decay():
    """A CPMG decay of Bunter sandstone, from aris-mav/NMRInversions.jl."""
    time, _, real, imaginary = np.loadtxt(
        pathlib.Path(FOLDER, "nmr/CPMG_bunter.txt"), skiprows=168
    ).T
    return np.exp(-time[:, None] / T2), ((real + 1j * imaginary) * np.exp(2.925j)).real


def test_nmr_agrees_with_the_instrument(decay):
    solution = jaxreg.solve(*decay, bounds=(0, None))
    x = np.asarray(solution.x)
    assert solution.status == Status.OK
    assert np.exp(np.average(np.log(T2), weights=x)) == pytest.approx(12.777, rel=0.05)
    assert x.sum() * 4.3326e-4 == pytest.approx(22.078, rel=0.01)


def test_the_noise_in_the_nmr_header_is_too_small(decay):
    rule = rules.Discrepancy(82.92 * np.sqrt(len(decay[1])))
    with pytest.warns(jaxreg.RegularizationWarning, match="NOISE_TOO_SMALL"):
        solution = jaxreg.solve(*decay, rule, bounds=(0, None))
    assert solution.status == Status.NOISE_TOO_SMALL and np.all(solution.x >= 0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sandstone_map(dtype):
    (K1, K2), b = relaxation.kernels(100), relaxation.sandstone(FOLDER)
    A = operators.kron(K1.astype(dtype), K2.astype(dtype))
    solution = jaxreg.solve(A, b.astype(dtype), bounds=(0, None))
    x = np.asarray(solution.x, float)
    assert solution.status == Status.OK and x.min() == 0
    assert np.linalg.norm(K1 @ x @ K2.T - b) < 2 * relaxation.NOISE
    assert x.sum() == pytest.approx(1.2, abs=0.05)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("margin", [1, 10, 100])
def test_impedance_peak(margin, order):
    """A lithium-ion cell from jdhuang-csm/bayes-drt, whose estimate peaks at τ = 0.152 s.

    The τ grid reaches beyond the measured frequencies by the factor `margin`.
    """
    frequency, *parts = np.loadtxt(pathlib.Path(FOLDER, "impedance/DRTtools_LIB_data.txt")).T
    omega, n = 2 * np.pi * frequency, 100
    tau = np.geomspace(1 / (margin * omega.max()), margin / omega.min(), n)
    kernel = np.log(tau[1] / tau[0]) / (1 + 1j * omega[:, None] * tau)
    Z = np.column_stack([np.ones_like(omega), 1j * omega, kernel])
    L = np.pad(np.diff(np.eye(n), order, axis=0), ((0, order), (2, 0)))  # R and L go unpenalized
    solution = jaxreg.solve(np.vstack([Z.real, Z.imag]), np.hstack(parts), L=L, bounds=(0, None))

    middle = (tau > 0.01) & (tau < 2)
    gamma = np.asarray(solution.x[2:])[middle]
    assert solution.status == Status.OK
    assert tau[middle][gamma.argmax()] == pytest.approx(0.152, rel=0.25)
    # The published peak is 0.017 Ω high. Too small a λ turns it into a spike of 0.07 Ω.
    assert gamma.max() < 0.03
