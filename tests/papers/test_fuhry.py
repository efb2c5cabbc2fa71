import numpy as np
import pytest

from benchmarks.papers import fuhry

pytestmark = pytest.mark.long


@pytest.mark.parametrize("table", fuhry.PUBLISHED)
def test_table(table):
    # Both sides are means of 1000 draws. The thesis does not say how table 6 searches for λ.
    allowance = 0.15 if table == 6 else 0.10
    for level, published in fuhry.PUBLISHED[table].items():
        found = fuhry.studies(table, level)
        ours = [found[name].error_of_mean for name in fuhry.METHODS]
        np.testing.assert_allclose(ours, published, rtol=allowance, err_msg=f"noise {level}")
        assert not any(np.any(study.statuses) for study in found.values())
        np.testing.assert_allclose(found["Modified"].params, found["Tikhonov"].params, rtol=1e-6)


@pytest.mark.parametrize(("level", "expected"), [(0.1, (0.067, 0.070)), (1e-3, (0.0108, 0.0111))])
def test_mean_error_shows_little_of_the_printed_gain(level, expected):
    # The expected values are from an independent NumPy computation, on other draws.
    found = fuhry.studies(1, level)
    ours = found["Modified"].mean_error, found["Tikhonov"].mean_error
    np.testing.assert_allclose(ours, expected, rtol=0.05)
