import numpy as np
import pytest

from benchmarks.papers import hansen

pytestmark = pytest.mark.long

DRAWS = 200


@pytest.fixture(scope="module")
def found():
    return hansen.section_8_1(*hansen.shaw(DRAWS))


def test_thirteenth_singular_value(found):
    gamma = np.asarray(found[0].gamma)[12, 0]
    assert gamma == pytest.approx(hansen.SIGMA_13, rel=0.05)
    assert gamma == pytest.approx(4.911e-7, rel=1e-3)  # NumPy, on the midpoint rule


@pytest.mark.parametrize("name", hansen.PUBLISHED)
def test_published_draw_is_typical(found, name):
    low, high = np.quantile(found[1][name], [0.05, 0.95])
    assert low < hansen.PUBLISHED[name] < high


def test_lsqr_and_tsvd_distances_match_numpy(found):
    A, B = map(np.asarray, hansen.shaw(DRAWS))
    U, s, Vt = np.linalg.svd(A)
    for j, beta in enumerate((U.T @ B[:, :10]).T):
        # In the singular basis, 13 steps of LSQR fit the data within the Krylov space of Σ², Σβ.
        Q = (s * beta / np.linalg.norm(s * beta))[:, None]
        for _ in range(12):
            Q = np.linalg.qr(np.column_stack([Q, s**2 * Q[:, -1]]))[0]
        lsqr = Q @ np.linalg.lstsq(s[:, None] * Q, beta)[0]
        tsvd = np.pad(beta[:13] / s[:13], (0, len(Vt) - 13))
        tikhonov = s * beta / (s**2 + s[12] ** 2)
        for name, x in {"LSQR": lsqr, "TSVD": tsvd}.items():
            expected = np.linalg.norm(x - tikhonov) / np.linalg.norm(tikhonov)
            assert found[1][f"Tikhonov against {name}"][j] == pytest.approx(expected, rel=1e-3)


def test_picard_condition_holds_for_shaw(found):
    assert np.all(found[0].satisfied)


def test_picard_condition_fails_without_a_solution():
    picard = hansen.section_8_2()
    assert not picard.satisfied
    # As in figure 7, the coefficients fall more slowly than the singular values from the start.
    assert np.all(np.diff(np.asarray(picard.ratios)[:8]) > 0)
