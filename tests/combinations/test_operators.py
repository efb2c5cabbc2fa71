"""Structured operators on the routes that never form them, against their own matrices."""

import numpy as np
import pytest
from convex import SKEW, deviance, minimizer, partials, picture, variation
from support import add_noise, relative, stacked

import jaxreg
from jaxreg import likelihoods, operators, penalties

pytestmark = pytest.mark.slow

SHAPE, ANGLES = (10, 8), np.arange(0, 180, 15.0)
X = picture(SHAPE)
OPERATORS = {
    "valid": lambda: operators.convolution(SKEW, SHAPE, "valid"),
    "radon": lambda: operators.radon(SHAPE, ANGLES, 9),
    "fan": lambda: operators.radon(SHAPE, ANGLES, 9, source_distance=30),
    "wavelet": lambda: operators.wavelet(SHAPE, "db2", 1),
}


def problem(name):
    A = OPERATORS[name]()
    seen = np.random.default_rng(0).random(A.out_shape) > 0.2
    return A, seen, np.asarray(A.to_dense(float))[seen.ravel()]


@pytest.mark.parametrize("name", ["valid", "radon", "wavelet"])
def test_complex_data_with_gaps(name):
    A, seen, M = problem(name)
    b = add_noise(A @ (X * np.exp(2j * X)), 0.02)[0]
    found = jaxreg.solve(A, b, 0.2, L=operators.gradient(SHAPE), mask=seen, max_dense=0)
    assert relative(found.x.ravel(), stacked(M, b[seen], 0.2, np.vstack(partials(SHAPE)))) < 1e-2


@pytest.mark.parametrize("name", ["valid", "fan", "wavelet"])
def test_a_penalty_and_a_likelihood_with_gaps_and_bounds(name):
    A, seen, M = problem(name)
    background = 30 if name == "wavelet" else 1  # which has negative entries
    counts = np.random.default_rng(1).poisson(np.asarray(A @ (9 * X)) + background)
    keywords = {"penalty": penalties.TV(), "likelihood": likelihoods.Poisson(background)}
    found = jaxreg.solve(A, counts, 0.5, mask=seen, bounds=(2, 6), max_dense=0, **keywords)

    def objective(x):
        return deviance(M @ x + background, counts[seen]) + 0.25 * variation(x, SHAPE)

    assert relative(found.x.ravel(), minimizer(objective, X.size, (2, 6))[0]) < 1e-2
