"""The estimator, against scikit-learn's own and SciPy. Most tests share one compiled shape."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Lasso, LinearRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import compilations, difference

import jaxreg
from jaxreg import Status, penalties, rules
from jaxreg.sklearn import Regressor, _samples

M, N = 40, 6
RNG = np.random.default_rng(0)
X = RNG.standard_normal((M, N)) + np.arange(N)
Y = X @ np.array([[2, 0, -1, 0, 0.5, 1], [0, 1, 1, -3, 0, 0]]).T + RNG.standard_normal((M, 2)) - 50
y = Y[:, 0]
WEIGHTS = RNG.uniform(0.2, 3, M) * (np.arange(M) % 7 > 0)
COUNTS = RNG.integers(0, 4, M)


def assert_same_fit(model, reference, tolerance=1e-10):
    for name in "coef_", "intercept_":
        actual, expected = getattr(model, name), getattr(reference, name)
        assert np.shape(actual) == np.shape(expected)
        assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def by_gcv(X, y, weights):
    """(λ, dof) from the influence matrix, with a column of ones and a datum for each row."""
    A = np.sqrt(weights)[:, None] * np.column_stack([X, np.ones(len(X))])
    b, penalized = np.sqrt(weights) * y, np.diag([1.0] * X.shape[1] + [0])

    def score(log):
        inverse = np.linalg.solve(A.T @ A + np.exp(2 * log) * penalized, A.T)
        dof = np.trace(inverse @ A)
        return np.sum((b - A @ (inverse @ b)) ** 2) / (len(b) - dof) ** 2, dof

    log = scipy.optimize.minimize_scalar(lambda t: score(t)[0], bounds=(-4, 5)).x
    return np.exp(log), score(log)[1]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxreg.RegularizationWarning")  # many checks fit pure noise
@pytest.mark.filterwarnings("ignore:Skipping check check_array_api_input")
@pytest.mark.parametrize("x64", [False, True])
def test_it_passes_the_checks_of_scikit_learn(x64):
    with jax.enable_x64(x64):
        results = check_estimator(Regressor())
    passed = {result["check_name"] for result in results if result["status"] == "passed"}
    assert {result["check_name"] for result in results} - passed <= {"check_array_api_input"}
    assert "check_sample_weight_equivalence_on_sparse_data" in passed


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weights", [None, 2.5, WEIGHTS], ids=["none", "one", "each"])
def test_a_given_lambda_is_ridge_to_float64_in_float32_mode(intercept, weights):
    with jax.enable_x64(False):
        model = Regressor(3.0, fit_intercept=intercept).fit(X, y, weights)
    ridge = Ridge(9.0, fit_intercept=intercept).fit(X, y, weights)
    assert_same_fit(model, ridge)
    assert_allclose(model.predict(X), ridge.predict(X), rtol=1e-10)
    assert (model.param_, model.status_) == (3.0, Status.OK)


def test_the_default_minimizes_gcv_with_the_intercept_counted():
    model, seen = Regressor().fit(X, y, WEIGHTS), WEIGHTS > 0
    assert_allclose([model.param_, model.dof_], by_gcv(X[seen], y[seen], WEIGHTS[seen]), rtol=1e-3)
    assert_same_fit(model, Ridge(model.param_**2).fit(X, y, WEIGHTS))


def test_it_is_ridge_cv_where_all_samples_have_the_same_leverage():
    waves = np.exp(2j * np.pi * np.outer(np.arange(M) / M, [1, 2, 3])) * [1, 0.3, 0.1]
    X = np.hstack([waves.real, waves.imag])
    y = X.sum(1) + 0.5 * np.random.default_rng(1).standard_normal(M) + 7
    ridge = RidgeCV(np.geomspace(1e-2, 10, 1000)).fit(X, y)
    assert Regressor().fit(X, y).param_ ** 2 == pytest.approx(ridge.alpha_, rel=0.005)


def test_the_default_copes_with_features_in_very_different_units():
    scaled = X * np.geomspace(1e3, 1e-2, N)
    assert (
        Regressor().fit(scaled, y).score(scaled, y)
        > LinearRegression().fit(X, y).score(X, y) - 0.01
    )


def test_each_target_gets_its_own_fit():
    model = Regressor().fit(X, Y, WEIGHTS)
    assert model.predict(X).shape == Y.shape
    assert [status.name for status in model.status_] == ["OK", "OK"]
    for j, column in enumerate(Y.T):
        alone = Regressor().fit(X, column[:, None], WEIGHTS)
        for name in "coef_", "intercept_", "param_", "dof_":
            assert_allclose(getattr(model, name)[j : j + 1], getattr(alone, name), rtol=1e-7)


@pytest.mark.parametrize("scale", [1, 1e-3, 1e4])
def test_copies_and_weights_of_any_scale_give_one_fit(scale):
    copies = Regressor().fit(X.repeat(COUNTS, 0), y.repeat(COUNTS))
    weighted, seen = Regressor().fit(X, y, scale * COUNTS), COUNTS > 0
    assert_same_fit(weighted, copies, 1e-7)
    assert copies.param_ == pytest.approx(by_gcv(X[seen], y[seen], COUNTS[seen])[0], rel=1e-3)


def test_discrete_samples_that_repeat_by_chance_all_count():
    rng = np.random.default_rng(2)
    group = rng.integers(0, N, 250)
    X, y = np.eye(N)[group], rng.binomial(1, 0.2 + 0.1 * group).astype(float)
    model = Regressor().fit(X, y)
    assert model.param_ == pytest.approx(by_gcv(X, y, np.ones(len(y)))[0], rel=1e-3)
    table, counts = np.unique(np.column_stack([X, y]), axis=0, return_counts=True)
    assert_same_fit(Regressor().fit(table[:, :-1], table[:, -1], counts), model, 1e-7)


def test_huge_counts_take_bounded_memory(monkeypatch):
    monkeypatch.setattr(_samples, "MAX_DENSE", 200 * (N + 1))
    X, y = np.tile(np.eye(N), (2, 1)), np.repeat([0.0, 1.0], N)
    counts = 1e12 * np.arange(1, 2 * N + 1)
    assert_same_fit(Regressor(1e6).fit(X, y, counts), Ridge(1e12).fit(X, y, counts))


@pytest.mark.long
def test_the_l1_penalty_is_the_lasso():
    model = Regressor((2 * 0.3 * WEIGHTS.sum()) ** 0.5, penalty=penalties.L1()).fit(X, y, WEIGHTS)
    lasso = Lasso(0.3, tol=1e-12).fit(X, y, WEIGHTS)
    assert_same_fit(model, lasso, 1e-5)
    assert_array_equal(model.coef_ == 0, lasso.coef_ == 0)
    assert model.dof_ == pytest.approx(np.count_nonzero(lasso.coef_) + 1, abs=1e-3)
    assert not lasso.coef_.all()


@pytest.mark.long
def test_bounds_hold_the_coefficients_and_not_the_intercept():
    model = Regressor(0, bounds=(0, None)).fit(X, y, WEIGHTS)
    assert_same_fit(model, LinearRegression(positive=True).fit(X, y, WEIGHTS), 1e-8)
    assert model.intercept_ < 0 == model.coef_.min()

    upper = np.linspace(0.2, 1.5, N)
    model = Regressor(2.0, bounds=(0.1, upper)).fit(X, y)
    stacked = np.block([[X, np.ones((M, 1))], [2 * np.eye(N, N + 1)]])
    box = [0.1] * N + [-np.inf], [*upper, np.inf]
    best = scipy.optimize.lsq_linear(stacked, np.pad(y, (0, N)), box, "bvls").x
    assert_allclose([*model.coef_, model.intercept_], best, rtol=1e-8)


@pytest.mark.long
def test_a_list_of_penalties_has_a_lambda_for_each():
    both = [penalties.Quadratic(), penalties.Quadratic(difference(N))]
    model = Regressor((1.0, 2.0), penalty=both).fit(X, y)
    L = np.pad(np.vstack([np.eye(N), 2 * difference(N)]), ((0, 0), (0, 1)))
    stacked = np.vstack([np.column_stack([X, np.ones(M)]), L])
    best = np.linalg.lstsq(stacked, np.pad(y, (0, len(L))))[0]
    assert_allclose([*model.coef_, model.intercept_], best, rtol=1e-5)
    assert model.param_ == (1.0, 2.0)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("limit", [10**7, pytest.param(0, marks=pytest.mark.long)])
def test_sparse_features_give_the_dense_fit_also_if_they_stay_sparse(intercept, limit, monkeypatch):
    dense, target = np.where(X > 2, X, 0).repeat(COUNTS, 0), y.repeat(COUNTS)
    expected = Regressor(fit_intercept=intercept).fit(dense, target)
    monkeypatch.setattr(_samples, "MAX_DENSE", limit)
    model = Regressor(fit_intercept=intercept).fit(scipy.sparse.coo_array(dense), target)
    assert_same_fit(model, expected, 1e-7)
    assert_allclose(model.predict(scipy.sparse.csc_matrix(dense)), expected.predict(dense))


def test_a_constant_feature_gets_no_coefficient_from_rounding():
    model = Regressor(0).fit(np.full((M, N), 0.1), y, WEIGHTS)
    assert_array_equal(model.coef_, 0)
    assert model.intercept_ == pytest.approx(np.average(y, weights=WEIGHTS))


def test_a_search_over_a_pipeline_on_a_table_compiles_nothing_for_its_folds():
    table = pd.DataFrame(X, columns=list("abcdef"))
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), Regressor())
    grid = {"regressor__param": [100.0, rules.GCV(0.5)]}
    for param in grid["regressor__param"]:
        Regressor(param).fit(X, y)
    with compilations() as seen:
        search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(table, pd.Series(y))
    assert not seen
    best = pickle.loads(pickle.dumps(search.best_estimator_))
    assert (best[-1].param.gamma, list(best[-1].feature_names_in_)) == (0.5, list("abcdef"))
    assert_array_equal(best.predict(table), clone(best).fit(table, y).predict(table))


def test_a_status_is_an_attribute_and_a_warning():
    with pytest.warns(jaxreg.RegularizationWarning, match="BOUNDARY") as caught:
        model = Regressor().fit(X, np.full(M, 3.0))
    assert [warning.filename for warning in caught] == [__file__]
    assert model.status_ is Status.BOUNDARY
    assert_allclose(model.predict(X), 3)


@pytest.mark.parametrize(
    ("keywords", "weights", "error", "message"),
    [
        ({}, -WEIGHTS, ValueError, "sample_weight is negative for 34 of 40"),
        ({}, WEIGHTS[1:], ValueError, "one weight for each"),
        ({}, WEIGHTS * np.nan, ValueError, "sample_weight contains NaN"),
        ({"fit_intercept": "no"}, None, TypeError, "True or False"),
        ({"param": rules.GCV}, None, TypeError, r"Call it: rules\.GCV\(\)"),
        ({"penalty": "l1"}, None, TypeError, "must be from jaxreg.penalties"),
        ({"bounds": (pd.Series(0, range(N)[::-1]), None)}, None, ValueError, "different orders"),
    ],
)
def test_bad_input_is_named(keywords, weights, error, message):
    with pytest.raises(error, match=message):
        Regressor(**keywords).fit(pd.DataFrame(X), y, weights)


@pytest.mark.long
def test_scikit_learn_is_imported_on_first_use_and_its_absence_is_explained():
    script = """
import sys, pytest, jax, jaxreg
from jaxreg import *
assert "sklearn" not in sys.modules and not hasattr(jaxreg, "nothing")
sys.modules["sklearn"] = None
with pytest.raises(ImportError, match="pip install 'scikit-learn"):
    jaxreg.sklearn
del sys.modules["sklearn"]
model = jaxreg.sklearn.Regressor(1.0).fit([[0], [1], [2]], [0, 0.1, 0.2])
assert abs(model.coef_[0] - 0.2 / 3) < 1e-15 and not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_arguments_of_a_rule_and_a_penalty_can_be_set():
    huber = penalties.Huber(1.0)
    model = Regressor(rules.GCV(), penalty=huber).set_params(penalty__delta=0.2, param__gamma=0.5)
    assert (model.penalty.delta, model.get_params()["param__gamma"], huber.delta) == (0.2, 0.5, 1)
    model.set_params(penalty__1__delta=3.0, penalty=[penalties.L1(), huber])
    assert model.penalty[1].delta == 3
    with pytest.raises(ValueError, match="delta"):
        model.set_params(penalty__1__delta=-1.0)
    with pytest.raises(ValueError, match=r"Invalid parameter 'penalty__0__delta'.*penalty__0__L"):
        model.set_params(penalty__0__delta=1.0)


@pytest.mark.long
def test_a_search_over_a_penalty_with_a_function_in_it():
    L = jaxreg.operators.from_function(lambda x: x[1:] - x[:-1], N)
    grid = {"penalty__L": [L, difference(N)]}
    search = GridSearchCV(Regressor(2.0, penalty=penalties.Quadratic(L)), grid, cv=2).fit(X, y)
    assert_allclose(*search.cv_results_["mean_test_score"], rtol=1e-9)


@pytest.mark.long
def test_only_the_processes_of_n_jobs_are_told_to_share_a_gpu():
    script = """
import os, joblib, jaxreg
def setting(model):
    return os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")
os.environ.pop("XLA_PYTHON_CLIENT_PREALLOCATE", None)
model = jaxreg.sklearn.Regressor()
assert joblib.Parallel(2)([joblib.delayed(setting)(model)]) == ["false"]
assert setting(model) is None
"""
    subprocess.run([sys.executable, "-c", script], check=True)
