"""A batch of lassos takes the exact path, and gives what each would alone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import lars_path
from support import add_noise, classic

import jaxreg
from jaxreg import Status, methods, operators, penalties, rules
from jaxreg._solvers.proximal.homotopy import Lasso

RNG = np.random.default_rng(0)
A, X = RNG.normal(size=(30, 20)), np.repeat([0, 1.0, 0, -2, 0], 4)
B = add_noise(A @ X, 0.05, draws=40)[0].T


def test_the_path_is_that_of_scikit_learn_in_both_directions():
    correlated = A + 2 * A[:, :1]
    alphas, _, path = lars_path(correlated, B[:, 0], method="lasso")
    assert np.any((path[:, :-1] != 0) & (path[:, 1:] == 0)), "some entry must leave the support"
    lasso = Lasso(*jax.device_put((correlated, B[:, 0], np.ones(20))))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        point, move = lasso.top(), jax.jit(lasso.moved)
        for k in len(alphas) - 2, 3, 12, 1:
            point = move(point, 30 * (alphas[k] + alphas[k + 1]) / 2)
            assert_allclose(point.u, path[:, k : k + 2].mean(1), atol=1e-9)
            assert lasso.refined(point, 1e-9)[1]
        assert not lasso.refined(point._replace(mu=point.mu / 10), 1e-3)[1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("penalty", "param", "keywords"),
    [
        (penalties.L1(weights=np.linspace(0.5, 2, 20)), rules.Auto(), {}),
        (penalties.TV(), rules.Discrepancy(), {"mask": np.arange(30) > 2}),
        (penalties.L1(operators.difference(20)), 1.5, {"x0": X[::-1], "sigma": 2.0}),
    ],
)
def test_columns_agree_with_newtons_method(penalty, param, keywords):
    found = jaxreg.solve(A, B, param, penalty=penalty, **keywords)
    some = jaxreg.solve(A, B[:, :4], param, penalty=penalty, method=methods.Newton(), **keywords)
    assert np.all(found.status == Status.OK)
    assert_allclose(found.param[:4], some.param, rtol=2e-3)
    assert_allclose(found.x[:, :4], some.x, atol=1e-3)
    assert_allclose(found.dof[:4], some.dof, atol=1e-2)


@pytest.mark.long
def test_newton_takes_the_draws_that_the_path_cannot_resolve():
    K, x = classic("shaw", 32)
    data = np.float32(add_noise(K @ x, 1e-3, draws=32)[0].T)
    lams = np.geomspace(3e-4, 1, 32, dtype=np.float32)
    found = jax.jit(lambda b: jaxreg.solve(np.float32(K), b, lams, penalty=penalties.L1()))(data)
    exact = jaxreg.solve(K, np.float64(data), lams, penalty=penalties.L1(), method=methods.Newton())

    def objective(x):
        return np.sum((K @ x - data) ** 2, 0) + lams**2 * np.abs(x).sum(0)

    ok = np.asarray(found.status == Status.OK)
    assert ok.mean() > 0.7
    assert np.all(objective(np.float64(found.x))[ok] <= 1.01 * objective(np.asarray(exact.x))[ok])


@pytest.mark.long
def test_the_gradient_of_a_batch_is_that_of_the_active_sets():
    def loss(B):
        x = jax.vmap(lambda b: jaxreg.solve(A, b, 2.0, penalty=penalties.L1()).x, 1)(B)
        return x.sum(), x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(B)
    for k in 0, 39:
        assert_allclose(gradient[:, k], np.linalg.pinv(A[:, x[k] != 0]).sum(0), atol=1e-5)


@pytest.mark.long
def test_twins_share_and_near_twins_are_told_apart_as_in_a_single_solve():
    K = np.exp(-np.linspace(0, 3, 20)[:, None] / np.geomspace(0.05, 5, 30)).astype(np.float32)
    rng, twins = np.random.default_rng(1), np.float32(A.T)
    data = K @ (rng.normal(size=(30, 256)) * (rng.random((30, 256)) < 0.2))
    data = np.float32(data + 0.05 * rng.normal(size=data.shape))
    twins[:, 1] = twins[:, 0]
    batch = jax.jit(lambda K, b: jaxreg.solve(K, b, 0.1, penalty=penalties.L1()))
    shared = batch(twins, data + twins[:, :1]).x
    assert_allclose(shared[0], shared[1], atol=1e-2)
    found = batch(K, data)
    paths = [
        lars_path(np.float64(K), np.float64(b), method="lasso", alpha_min=0.005 / 20, eps=1e-18)
        for b in data.T
    ]
    exact = np.array([path[2][:, -1] for path in paths]).T
    errors = np.linalg.norm(np.asarray(found.x) - exact, axis=0) / np.linalg.norm(exact, axis=0)
    ok = np.asarray(found.status == Status.OK)
    assert ok.mean() > 0.9 and errors[ok].max() < 0.02
