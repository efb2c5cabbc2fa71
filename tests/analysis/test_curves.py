"""The L-curve, the rules' curves and the split of the error, against dense solves."""

import numpy as np
import pytest

from jaxreg import Status, analysis, methods, problems, rules

p = problems.shaw(32)
A, x_true = np.asarray(p.A), np.asarray(p.x)
noise = 1e-3 * np.random.default_rng(0).normal(size=32)
b = A @ x_true + noise
U, SIGMA, VT = np.linalg.svd(A)


def tikhonov(data, lam):
    """One solution in each row."""
    return (SIGMA / (SIGMA**2 + np.asarray(lam)[:, None] ** 2) * (U.T @ data)) @ VT


def norms(rows):
    return np.linalg.norm(rows, axis=-1)


def test_l_curve_and_its_corner():
    curve = analysis.l_curve(A, b)
    shown = np.asarray(curve.params > 1e-7)
    X = tikhonov(b, curve.params[shown])
    np.testing.assert_allclose(curve.residual_norms[shown], norms(X @ A.T - b), rtol=1e-6)
    np.testing.assert_allclose(curve.penalty_norms[shown], norms(X), rtol=1e-6)

    lam = np.geomspace(1e-6, 1, 3000)
    X = tikhonov(b, lam)
    du, dv = np.gradient(np.log(norms(X @ A.T - b))), np.gradient(np.log(norms(X)))
    curvature = (du * np.gradient(dv) - dv * np.gradient(du)) / np.hypot(du, dv) ** 3
    assert curve.param == pytest.approx(lam[np.argmax(curvature)], rel=0.01)
    assert curve.penalty_norm == pytest.approx(norms(tikhonov(b, [curve.param]))[0])
    assert curve.status == Status.OK
    assert analysis.l_curve(np.eye(32), b).status == Status.BOUNDARY


def test_gcv_curve_of_a_count():
    curve = analysis.rule_curve(A, b, rules.GCV(), method=methods.TSVD())
    k = np.arange(13)
    expected = [np.sum((U.T @ b)[j:] ** 2) / (32 - j) ** 2 for j in k]
    np.testing.assert_allclose(curve.values[:13], expected, rtol=1e-6)
    assert int(curve.param) == np.nanargmin(np.asarray(curve.values)) and curve.target is None
    assert np.isnan(curve.values[-1])  # beyond the numerical rank


def test_discrepancy_curve_for_columns():
    deltas, lam = np.linalg.norm(noise) * np.array([1, 3]), np.array([1e-3, 1e-2, 1e-1])
    curve = analysis.rule_curve(A, np.stack([b, b], 1), rules.Discrepancy(deltas), params=lam)
    np.testing.assert_allclose(curve.values[:, 1], norms(tikhonov(b, lam) @ A.T - b))
    np.testing.assert_allclose(curve.target, 1.01 * deltas)
    np.testing.assert_allclose(norms(tikhonov(b, curve.param) @ A.T - b), 1.01 * deltas)
    np.testing.assert_allclose(curve.value, curve.target)


def test_error_split_is_kitagawas():
    lam = np.geomspace(1e-6, 1, 25)
    split = analysis.error_split(A, b, x_true, params=lam)
    tau = lam[:, None] ** 2 / (SIGMA**2 + lam[:, None] ** 2) * (VT @ x_true)
    np.testing.assert_allclose(split.regularization, norms(tau), rtol=1e-6)
    np.testing.assert_allclose(split.noise, norms(tikhonov(noise, lam)), rtol=1e-6)
    total = norms(tikhonov(b, lam) - x_true)
    np.testing.assert_allclose(split.total, total, rtol=1e-6)
    assert split.param == lam[np.argmin(total)]


def test_refusals():
    with pytest.raises(TypeError, match="rule must be a rule"):
        analysis.rule_curve(A, b, 0.1)
    with pytest.raises(ValueError, match="integer counts"):
        analysis.l_curve(A, b, params=[0.5], method=methods.TSVD())
    with pytest.raises(ValueError, match="zero or more"):
        analysis.l_curve(A, b, params=[-1.0])
    with pytest.raises(TypeError, match="bounds was given"):
        analysis.l_curve(A, b, bounds=(0, None))
