"""Each penalty, likelihood and linear step against CVXPY and scikit-learn."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize
from convex import BELL, SHAPE, deviance, images, minimizer, picture, series
from sklearn.linear_model import Lasso
from support import add_noise, classic, difference, normal, relative, stacked

import jaxreg
from jaxreg import Status, likelihoods, methods, operators, penalties, rules

SERIES, IMAGES = series(), images()


def marked(cases, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.long) for name in cases]


def check(A, b, lam, keywords, objective, accuracy, **more):
    found = jax.device_get(jaxreg.solve(A, b, lam, **keywords, **more))
    counts = isinstance(keywords.get("likelihood"), likelihoods.Poisson)
    bounds = keywords.get("bounds", (0, None) if counts else None)
    x, least = minimizer(objective, found.x.size, bounds, np.iscomplexobj(found.x))
    assert found.status == Status.OK and relative(found.x.ravel(), x) < accuracy
    value = found.residual_norm**2 + np.sum((np.array(lam) * np.array(found.penalty_norm)) ** 2)
    assert value == pytest.approx(least, rel=accuracy)
    if bounds:
        assert found.x.min() >= bounds[0] and found.x.max() <= (bounds[1] or np.inf)


@pytest.mark.parametrize("name", marked(SERIES, "TV, x0, sigma, mask", "Poisson, x0"))
def test_newton_agrees_with_cvxpy(name):
    check(*SERIES[name], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SERIES)
def test_admm_on_a_matrix_is_within_ten_times_the_tolerance(name):
    check(*SERIES[name], 1e-2, max_dense=0)


@pytest.mark.parametrize("name", marked(IMAGES, "TV"))
def test_admm_on_an_image_is_within_ten_times_the_tolerance(name):
    *case, step = IMAGES[name]
    route = jaxreg.explain(*case[:3], **case[3], max_dense=0).splitlines()[0]
    assert "ADMM" in route and (f"step by the {step}" in route or f", {step}" in route)
    check(*case, 1e-2, max_dense=0, tolerance=1e-3)
    check(*case, 5e-4, max_dense=0, tolerance=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("shape", [(60, 20), (30, 80)])
def test_the_lasso_with_an_intercept_is_scikit_learns(shape):
    rng, (m, n) = np.random.default_rng(0), shape
    X = normal(rng, shape) + 0.5
    y = X[:, :4] @ [2, -1, 0.5, 3] + 7 + 0.3 * normal(rng, m)
    theirs = Lasso(0.1, tol=1e-12, max_iter=10**6).fit(X, y)
    ours = jaxreg.solve(
        np.c_[np.ones(m), X],
        y,
        (2 * m * 0.1) ** 0.5,
        penalty=penalties.L1(),
        unpenalized=np.eye(n + 1)[0],
    )
    x = np.asarray(ours.x)
    assert relative(x, np.r_[theirs.intercept_, theirs.coef_]) < 1e-5
    assert np.array_equal(x[1:] != 0, theirs.coef_ != 0)
    assert float(ours.dof) == pytest.approx(np.count_nonzero(x), abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("name", ["shaw", "deriv2", "heat"])
def test_float32_on_a_severe_kernel_is_right_or_says_so(name):
    import cvxpy as cp

    A, x = classic(name, 40)
    b, statuses = add_noise(A @ x, 0.01)[0], []
    for lam in np.linalg.norm(A, 2) * np.array([1e-3, 1e-2, 1e-1]):
        solve = jax.jit(lambda *args: jaxreg.solve(*args, penalty=penalties.L1()))
        found = jax.device_get(solve(np.float32(A), np.float32(b), np.float32(lam)))
        exact, _ = minimizer(
            lambda z, lam=lam: cp.sum_squares(A @ z - b) / lam**2 + cp.norm1(z), 40
        )
        assert found.x.dtype == np.float32
        assert found.status != Status.OK or relative(found.x, exact) < 1e-2
        statuses.append(found.status)
    assert statuses.count(Status.OK) >= 2


@pytest.mark.long
@pytest.mark.parametrize("max_dense", [None, 0])
def test_units_only_rescale_the_answer(max_dense):
    b = np.float32(IMAGES["TV"][1])

    @jax.jit
    def solve(gain, size):
        A = gain * operators.convolution(np.float32(BELL), SHAPE, "periodic")
        bounds = 0.2 * size / gain, None
        return jaxreg.solve(A, size * b, penalty=penalties.TV(), bounds=bounds, max_dense=max_dense)

    plain = jax.device_get(solve(np.float32(1), np.float32(1)))
    for gain, size in (3e-9, 1.0), (1.0, 7e19), (1e12, 1e-9):
        found = jax.device_get(solve(np.float32(gain), np.float32(size)))
        assert found.status == plain.status == Status.OK
        assert relative(found.x * (gain / size), plain.x) < 2e-3
        assert found.param / (gain * size) ** 0.5 == pytest.approx(plain.param, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("max_dense", [None, 0])
def test_the_ends_of_the_range_and_the_statuses(max_dense):
    A, b = IMAGES["TV"][:2]
    keywords = {"penalty": penalties.TV(), "max_dense": max_dense}
    solve = jax.jit(lambda A, b, lam: jaxreg.solve(A, b, lam, **keywords))
    flat, plain, blank, broken = jax.device_get(
        [solve(A, b, np.inf), solve(A, b, 0.0), solve(A, 0 * b, 0.1), solve(A, b * np.nan, 0.1)]
    )
    assert relative(flat.x, np.full(SHAPE, b.mean())) < 1e-3 and flat.dof == pytest.approx(1, abs=3)
    assert relative(plain.x.ravel(), np.linalg.solve(A.to_dense(), b.ravel())) < 1e-2
    assert not blank.x.any() and flat.status == plain.status == blank.status == Status.OK
    assert broken.status == Status.NOT_FINITE and np.isnan(broken.x).all()
    blind = operators.convolution(A.psf - A.psf.mean(), SHAPE, "periodic")
    assert solve(blind, b, 0.1).status == Status.SINGULAR
    with pytest.warns(jaxreg.RegularizationWarning, match="NOT_CONVERGED"):
        assert jaxreg.solve(A, b, 0.1, **keywords, max_steps=3).steps == 3


@pytest.mark.long
def test_bounds_above_the_dense_limit():
    shape = (64, 64)
    A = operators.convolution(BELL, shape, "periodic")
    b = add_noise(A @ np.maximum(picture(shape) - 0.4, 0), 0.05)[0]
    found = jaxreg.solve(A, b, 0.1, bounds=(0, None))

    def objective(x):
        r = np.asarray(A @ x) - b.ravel()
        return r @ r + 0.01 * x @ x, 2 * np.asarray(A.T @ r) + 0.02 * x

    options = {"jac": True, "bounds": [(0, None)] * b.size, "tol": 1e-14}
    exact = scipy.optimize.minimize(objective, np.zeros(b.size), method="L-BFGS-B", **options).x
    assert relative(np.ravel(found.x), exact) < 1e-2 and np.mean(np.asarray(found.x) == 0) > 0.2


@pytest.mark.long
def test_hubers_threshold_comes_from_the_data():
    rng = np.random.default_rng(0)
    X, truth = normal(rng, (200, 5)), np.array([50, -20, 3, 0, 1.0])
    y = X @ truth + 0.1 * normal(rng, 200) + 1e3 * (rng.random(200) < 0.1)
    found = jaxreg.solve(X, y, 0.0, likelihood=likelihoods.Huber())
    assert np.abs(np.linalg.lstsq(X, y)[0] - truth).max() > 5
    assert np.abs(np.asarray(found.x) - truth).max() < 0.04
    for fill in 1e3, 1e9, 1e20:
        y[3] = fill
        found = jaxreg.solve(np.float32(X), np.float32(y), 0.0, likelihood=likelihoods.Huber())
        assert np.abs(np.asarray(found.x) - truth).max() < 0.04


@pytest.mark.long
def test_a_large_lambda_is_applied_or_says_so():
    D, b = np.float32(difference(100, 2)), add_noise(np.sin(np.linspace(0, 6, 100)), 0.1)[0]
    squares = likelihoods.Huber(100.0)
    solve = jax.jit(
        lambda lam: jaxreg.solve(
            operators.identity(100), np.float32(b), lam, L=D, likelihood=squares
        )
    )
    for lam in 50.0, 1e3, 1e5:
        found = solve(lam)
        assert (
            found.status != Status.OK or relative(found.x, stacked(np.eye(100), b, lam, D)) < 1e-2
        )
    assert solve(200.0).status == Status.OK and solve(1e5).status != Status.OK


@pytest.mark.long
def test_zero_counts_under_a_kernel_with_negative_entries_in_float32():
    t, x, rng = np.arange(40), np.zeros(40), np.random.default_rng(0)
    G, x[8], x[25:30] = np.exp(-0.5 * ((t[:, None] - t) / 2) ** 2), 10, 5
    G[G < 1e-3] = 0
    keywords = {"penalty": penalties.TV(), "likelihood": likelihoods.Poisson()}
    solve = jax.jit(lambda A, b: jaxreg.solve(A, b, 1.0, **keywords))
    for A in 3 * [G - 0.02 * (abs(t[:, None] - t) == 7), G - 1e-3 * np.eye(40, k=39)]:
        counts = rng.poisson(np.maximum(A @ x, 0))

        def objective(z, A=A, counts=counts):
            return deviance(A @ z, counts) + cp.norm1(cp.diff(z))

        exact = minimizer(objective, 40, (0, None))[0]
        found = solve(np.float32(A), np.float32(counts))
        assert found.status == Status.OK and relative(found.x, exact) < 1e-2


@pytest.mark.long
def test_a_custom_penalty_keeps_its_digits_in_float32():
    t, x = np.arange(60), np.repeat([0.2, 1, 0.4, 0.1], 15)
    A = np.exp(-((t[:, None] - t) ** 2) / 18) / 7.5
    b = add_noise(A @ x, 0.02)[0]
    lasso = penalties.Custom(lambda z: abs(z).sum(), lambda v, t: v - v.clip(-t, t))
    solve = jax.jit(lambda lam: jaxreg.solve(np.float32(A), np.float32(b), lam, penalty=lasso))
    for lam in 0.03, 0.06, 0.12, 0.24:
        exact = minimizer(lambda z, w=lam**2: cp.sum_squares(A @ z - b) + w * cp.norm1(z), 60)[0]
        assert solve(lam).status == Status.OK and relative(solve(lam).x, exact) < 1e-2


@pytest.mark.long
def test_counts_that_nothing_can_explain_are_named():
    with pytest.raises(ValueError, match="first in row 2"):
        jaxreg.solve(np.diag([1.0, 2, 0]), [3, 4, 5], 0.1, likelihood=likelihoods.Poisson())


def test_a_lone_quadratic_penalty_is_tikhonovs():
    (A, b), D = SERIES["L1"][:2], difference(40)
    plain = jaxreg.solve(A, b, 0.3, L=D)
    assert np.array_equal(jaxreg.solve(A, b, 0.3, penalty=penalties.Quadratic(D)).x, plain.x)
    listed = jaxreg.solve(A, b, (0.3,), penalty=[penalties.Quadratic(D)])
    assert listed.param == (0.3,) and listed.penalty_norm == (plain.penalty_norm,)
    assert "param=(0.3)" in repr(listed)


TV, L1, POISSON, B = penalties.TV(), penalties.L1(), likelihoods.Poisson(), np.ones(4)
REFUSED = [
    ("sigma was given with likelihoods.Poisson", {"likelihood": POISSON, "sigma": 1.0}),
    ("sigma was given with likelihoods.Poisson", {"likelihood": POISSON, "sigma": "auto"}),
    ("b is negative in 4", {"likelihood": POISSON, "b": -B}),
    ("complex", {"likelihood": POISSON, "b": 1j * B}),
    ("background has shape", {"likelihood": likelihoods.Poisson(np.ones(3))}),
    ("TV was given with method TSVD", {"penalty": TV, "method": methods.TSVD()}),
    ("Poisson was given with method LSQR", {"likelihood": POISSON, "method": methods.LSQR()}),
    ("L and penalty were both", {"penalty": TV, "L": np.eye(4)}),
    ("Call it", {"penalty": penalties.TV}),
    ("pass L=M", {"penalty": np.eye(4)}),
    ("is a likelihood", {"penalty": likelihoods.Huber()}),
    ("is a penalty", {"likelihood": penalties.Huber(1.0)}),
    ("empty list", {"penalty": []}),
    ("penalty=", {"L": [np.eye(4), np.eye(4)]}),
    ("L takes 3 unknowns", {"penalty": penalties.L1(np.eye(3))}),
    ("axes is", {"penalty": penalties.TV(axes=1)}),
    ("x0 was given with penalties.Entropy", {"penalty": penalties.Entropy(1), "x0": B}),
    ("positive x", {"penalty": penalties.Entropy(1), "b": 1j * B}),
    ("penalty lists 2", {"penalty": [TV, L1], "param": 0.1}),
    ("different rules", {"penalty": [TV, L1], "param": (rules.GCV(), rules.Auto())}),
    ("sets one norm", {"penalty": [TV, L1], "param": rules.PenaltyNorm(1)}),
    ("needs the spectrum", {"penalty": TV, "param": rules.Kitagawa()}),
    ("quadratic penalties", {"penalty": TV, "param": rules.MarginalLikelihood()}),
    ("prox that shape", {"penalty": penalties.Custom(lambda z: z.sum(), lambda v, t: v[:2])}),
]


@pytest.mark.parametrize(("cause", "keywords"), REFUSED)
def test_what_has_no_meaning_is_refused(cause, keywords):
    with pytest.raises((TypeError, ValueError), match=cause):
        jaxreg.solve(**{"A": np.eye(4), "b": B} | keywords)


def test_bad_numbers_are_refused_at_once():
    for build in penalties.Huber, penalties.Entropy, likelihoods.Huber, likelihoods.Poisson:
        with pytest.raises(ValueError, match="must be finite and"):
            build(-1.0)
    with pytest.raises(TypeError, match="weight of a penalty"):
        penalties.TV(0.1)
