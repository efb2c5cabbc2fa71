import functools

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from benchmarks.papers import kitagawa
from jaxreg import problems

experiment = functools.cache(kitagawa.experiment)
NOISY = [key for key in kitagawa.PUBLISHED if key[1]]


@pytest.mark.parametrize("example", [1, 2])
def test_singular_values(example):
    printed = np.array(kitagawa.SINGULAR_VALUES[example][:-1])  # the last is near rounding error
    if example == 1:
        printed[7] *= 10  # the misprinted exponent
    np.testing.assert_allclose(kitagawa.singular_values(example)[: len(printed)], printed, rtol=0.1)


@pytest.mark.parametrize("example", [1, 2])
def test_experiments_without_noise(example):
    # The noise is this machine's rounding, so there is one draw, and it differs from his.
    published, (solution, found) = kitagawa.PUBLISHED[example, 0], experiment(example, 0)
    assert not np.any(solution.status)
    assert found.ratio[0] == pytest.approx(published.ratio, abs=0.1)
    assert 0.1 < found.chosen[0] / published.chosen < 10


@pytest.mark.parametrize(("example", "noise"), NOISY)
def test_published_ratio_is_within_the_spread(example, noise):
    published = kitagawa.PUBLISHED[example, noise]
    solution, found = experiment(example, noise)
    if (example, noise) == (2, 1e-8):  # the summary contradicts table 5, and no draw comes near it
        assert found.best.min() > 100 * published.best
        published = kitagawa.TABLE_5
    low, high = np.quantile(found.ratio, [0.01, 0.99])
    assert not np.any(solution.status)
    assert low < published.ratio < high


@pytest.mark.parametrize(("example", "noise"), NOISY)
def test_rule_matches_the_algorithm_in_numpy(example, noise):
    p, (solution, _) = problems.kitagawa(example), experiment(example, noise)
    U, s, _ = np.linalg.svd(np.asarray(p.A) @ np.linalg.inv(p.L), full_matrices=False)
    nodes = np.log(s[s > 1e-14 * s[0]] ** 2)

    def zeta(log_mu, beta):
        return np.sum((np.exp(log_mu) * s * beta / (s**2 + np.exp(log_mu)) ** 2) ** 2)

    for j, beta in enumerate((U.T @ kitagawa.noisy_data(example, noise)[:, :20]).T):
        i = np.argmin([zeta(node, beta) for node in nodes])
        grid = np.linspace(nodes[i + 1], nodes[i - 1], 200)
        k = np.argmin([zeta(point, beta) for point in grid])
        log_mu = minimize_scalar(zeta, bounds=grid[[k - 1, k + 1]], args=(beta,)).x
        assert solution.param[j] == pytest.approx(np.exp(log_mu / 2), rel=1e-3)
