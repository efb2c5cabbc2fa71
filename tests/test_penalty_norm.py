"""`rules.PenaltyNorm`, against dense solves."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq, nnls
from support import METHODS, add_noise, classic, difference, relative, stacked

import jaxreg
from jaxreg import Status, analysis, rules

N = 24
A, X = classic("phillips", N)
B, _ = add_noise(A @ X, 0.02)
SIZE = np.linalg.norm(X)


def sweep(values, dtype=np.float64, **keywords):
    def one(value):
        return jaxreg.solve(A.astype(dtype), B.astype(dtype), rules.PenaltyNorm(value), **keywords)

    return jax.device_get(jax.jit(jax.vmap(one))(np.asarray(values, dtype)))


@pytest.mark.parametrize("order", [0, pytest.param(2, marks=pytest.mark.long)])
def test_the_norm_is_met_or_the_status_says_why_not(order):
    L = difference(N, order)
    values = np.linalg.norm(L @ X) * np.array([1e-9, 1e-3, 0.5, 1, 2, 0, 1e6])
    found = sweep(values, L=L if order else None)
    for value, lam in zip(values[1:5], found.param[1:5], strict=True):
        t = brentq(lambda t, v=value: np.linalg.norm(L @ stacked(A, B, np.exp(t), L)) - v, -12, 9)
        assert lam == pytest.approx(np.exp(t), rel=1e-7)
    np.testing.assert_allclose(found.penalty_norm[:6], values[:6], rtol=1e-9)
    assert found.status.tolist() == [Status.OK] * 6 + [Status.BOUNDARY]
    assert relative(found.x[6], np.linalg.solve(A, B)) < 1e-9


@pytest.mark.long
@pytest.mark.parametrize("method", ["Tikhonov", "DampedSVD", "GolubKahan"])
def test_float32(method):
    values = SIZE * np.array([0.01, 0.5, 1])
    found = sweep(values, np.float32, method=METHODS[method])
    np.testing.assert_allclose(np.linalg.norm(found.x, axis=1), values, rtol=1e-4)


@pytest.mark.long
def test_a_count_stops_before_the_norm_is_exceeded():
    U, s, _ = np.linalg.svd(A)
    norms = np.cumsum((U.T @ B / s) ** 2) ** 0.5
    values = [norms[0] / 2, (norms[2] + norms[3]) / 2, (norms[14] + norms[15]) / 2, 2 * norms[-1]]
    found = sweep(values, method=METHODS["TSVD"])
    assert found.param.tolist() == [0, 3, 15, N]
    assert found.status.tolist() == [Status.OK] * 3 + [Status.BOUNDARY]


@pytest.mark.long
def test_within_bounds():
    found = sweep(SIZE * np.array([0.5, 0.99, 100, 0]), bounds=(0, None))
    np.testing.assert_allclose(found.penalty_norm[:2], SIZE * np.array([0.5, 0.99]), rtol=1e-8)
    expected = nnls(np.vstack([A, found.param[1] * np.eye(N)]), np.pad(B, (0, N)))[0]
    assert relative(found.x[1], expected) < 1e-8 and np.any(expected == 0)
    assert relative(found.x[2], nnls(A, B)[0]) < 1e-6 and not np.any(found.x[3])
    assert found.status[:3].tolist() == [Status.OK, Status.OK, Status.BOUNDARY]


@pytest.mark.long
def test_bounds_that_keep_the_norm_above_the_value():
    found = sweep([1.0], bounds=(1, None))
    assert found.status == Status.BOUNDARY and np.all(found.x == 1)


@pytest.mark.long
def test_the_curve_is_the_norm():
    curve = analysis.rule_curve(A, B, rules.PenaltyNorm(SIZE), params=[0.1, 1.0])
    expected = [np.linalg.norm(stacked(A, B, lam)) for lam in (0.1, 1.0)]
    np.testing.assert_allclose(curve.values, expected)
    assert curve.target == SIZE


def test_bad_values_are_refused():
    with pytest.raises(ValueError, match="at least zero"):
        rules.PenaltyNorm(-1.0)
    with pytest.raises(TypeError, match="value is None"):
        rules.PenaltyNorm(None)


@pytest.mark.long
def test_a_value_of_zero_leaves_nothing_with_another_penalty():
    found = jaxreg.solve(A, B, rules.PenaltyNorm(0.0), penalty=jaxreg.penalties.L1())
    assert found.status == Status.OK and not np.any(found.x)
