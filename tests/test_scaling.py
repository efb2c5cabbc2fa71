"""Columns in different units, stiff penalties and ties within bounds: right, or flagged."""

import jax
import numpy as np
import pytest
from scipy.optimize import nnls
from support import difference, normal, relative, stacked

import jaxreg
from jaxreg import Status, operators, rules

quiet = jax.jit(jaxreg.solve)
RNG = np.random.default_rng(0)
UNITS = np.array([1, 1, 1, 1e6])
FEATURES = np.column_stack([np.ones(200), 1 + normal(RNG, (200, 3))])
DATA = FEATURES @ [1, 2, -3, 1.5] + 0.1 * normal(RNG, 200)
A32, B32 = np.float32(FEATURES * UNITS), np.float32(DATA)


@pytest.mark.parametrize(
    ("param", "keywords"),
    [(0.0, {}), (100.0, {}), (rules.Auto(), {}), (0.0, {"unpenalized": np.eye(4)[0]})],
    ids=["0", "100", "Auto", "intercept"],
)
@pytest.mark.long
def test_a_column_in_other_units_loses_no_mode(param, keywords):
    solution = jax.device_get(jaxreg.solve(A32, B32, param, **keywords))
    expected = stacked(FEATURES, DATA, float(solution.param), np.diag(1 / UNITS))
    assert relative(solution.x * UNITS, expected) < 1e-4
    assert solution.residual_norm == pytest.approx(np.linalg.norm(FEATURES @ expected - DATA), 1e-4)
    assert solution.dof > (1.01 if param == 100 else 3.99)
    # A traced call cannot change its route.
    assert quiet(A32, B32, param, **keywords).status == Status.PRECISION_LIMIT


def test_a_polynomial_fit_gets_the_digits_of_plain_qr():
    t = np.linspace(-9, -3, 82)
    A = np.vander(t, 11)
    x = normal(np.random.default_rng(0), 11) / np.linalg.norm(A, axis=0)
    np.testing.assert_allclose(jaxreg.solve(A, A @ x, 0.0).x, x, rtol=1e-5)


@pytest.mark.long
def test_a_penalty_too_stiff_for_the_dtype_says_so():
    b, L = np.sin(np.arange(400) / 60), operators.difference(400, 3)
    with pytest.warns(jaxreg.RegularizationWarning, match="PRECISION_LIMIT.*scale"):
        jaxreg.solve(np.eye(400, dtype=np.float32), np.float32(b), 1e6, L=L)
    mild = jaxreg.solve(np.eye(400, dtype=np.float32), np.float32(b), 1e3, L=L)
    assert relative(mild.x, stacked(np.eye(400), b, 1e3, difference(400, 3))) < 1e-2
    assert jaxreg.solve(np.eye(400), b, 1e6, L=L).dof == pytest.approx(3.07, abs=0.01)


@pytest.mark.long
def test_a_tie_within_bounds_goes_to_the_least_norm():
    A, b = np.array([[0, 0, -1.0], [-3, 3, 2], [-1, 1, -1]]), np.array([-3.0, -1, 3])
    np.testing.assert_allclose(jaxreg.solve(A, b, 0.0, bounds=(0, None)).x, 0, atol=1e-5)
    rng = np.random.default_rng(0)
    for _ in range(200):
        A = rng.integers(-2, 3, (3, 2)) @ rng.integers(-2, 3, (2, 3)) * 1.0
        b = rng.integers(-3, 4, 3) * 1.0
        solution = jaxreg.solve(A, b, 0.0, bounds=(0, None))
        limit = nnls(np.vstack([A, 1e-4 * np.eye(3)]), np.append(b, np.zeros(3)))[0]
        np.testing.assert_allclose(solution.x, limit, atol=1e-4)
