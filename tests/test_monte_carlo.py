"""monte_carlo and compare, against NumPy's solutions of the same draws."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import compilations

import jaxreg
from jaxreg import RegularizationWarning, Status, methods, operators, problems, rules

KEY, N, DRAWS, LEVEL, LAM = jax.random.key(3), 16, 23, 0.01, 0.2
P = problems.phillips(N)
A, X = np.asarray(P.A), np.asarray(P.x)
KEYS = jax.vmap(lambda i: jax.random.fold_in(KEY, i))(jnp.arange(DRAWS))


def study(param=LAM, *, A=A, x=X, level=LEVEL, key=KEY, draws=DRAWS, batch_size=5, **keywords):
    return jaxreg.monte_carlo(key, A, x, level, draws, param, batch_size=batch_size, **keywords)


def data(b=P.b, level=LEVEL):
    return np.asarray(jax.vmap(problems.add_noise, (0, None, None))(KEYS, b, level))


def tikhonov(B, A=A, lam=LAM):
    return np.linalg.solve(A.conj().T @ A + lam**2 * np.eye(A.shape[1]), A.conj().T @ B.T).T


def errors(xs, x=X):
    return np.linalg.norm(xs - x, axis=1) / np.linalg.norm(x)


def check(result, xs, x=X, kept=slice(None), rtol=1e-8):
    assert_allclose(result.errors, errors(xs, x), rtol=rtol)
    assert_allclose(result.mean_error, errors(xs[kept], x).mean(), rtol=rtol)
    assert_allclose(result.mean_x.ravel(), xs[kept].mean(0), atol=rtol * np.abs(x).max())
    assert_allclose(result.std_x.ravel(), xs[kept].std(0), rtol=rtol)
    assert_allclose(result.error_of_mean, errors(xs[kept].mean(0)[None], x)[0], rtol=rtol)


@pytest.mark.parametrize("batch_size", [5, None])
def test_a_draw_depends_on_the_key_and_its_index_alone(batch_size):
    result = study(batch_size=batch_size)
    check(result, tikhonov(data()))
    assert_array_equal(result.params, np.full(DRAWS, LAM))
    assert not result.statuses.any() and not result.failed.any()
    assert f"median {np.median(errors(tikhonov(data()))):.3g}" in repr(result)


def test_a_second_call_compiles_nothing():
    study()
    key = jax.random.key(4)
    with compilations() as seen:
        study(0.5, A=2 * A, x=X + 1, level=0.1, key=key)
    assert not seen
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1)
    assert seen


def test_a_tiny_spread_keeps_its_digits():
    # The mean of squares less the squared mean would be rounding error here.
    expected = tikhonov(data(level=1e-10) - np.asarray(P.b)).std(0)
    assert_allclose(study(level=1e-10).std_x, expected, rtol=1e-3)


@pytest.mark.slow
def test_complex_images_in_single_precision_and_other_units():
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(5, 3)), rng.normal(size=(4, 2))
    x = 1e12 * (rng.normal(size=(3, 2)) + 1j * rng.normal(size=(3, 2)))
    operator = operators.kron(left.astype(np.float32), right.astype(np.float32))
    result = study(A=operator, x=x.astype(np.complex64), level=0.1)
    B = data((left @ x @ right.T).astype(np.complex64), 0.1).reshape(DRAWS, -1)
    check(result, tikhonov(B, np.kron(left, right)), x.ravel(), rtol=1e-3)
    assert (result.mean_x.shape, result.mean_x.dtype) == ((3, 2), np.complex64)
    assert result.errors.dtype == result.std_x.dtype == result.params.dtype == np.float32


@pytest.mark.long
def test_correlated_noise():
    covariance = 1e-4 * 0.8 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
    white = np.asarray(jax.vmap(lambda key: jax.random.normal(key, (N,)))(KEYS))
    E, b = white @ np.linalg.cholesky(covariance).T, A @ X
    E *= LEVEL * np.linalg.norm(b) / np.linalg.norm(E, axis=1, keepdims=True)
    check(study(noise=covariance), tikhonov(b + E))
    deviations = np.linspace(0.01, 0.1, N)
    check(study(noise=deviations, level=None), tikhonov(b + deviations * white))


def test_failed_draws_are_reported_once_and_left_out():
    def noise(key, b, level):
        return jnp.where(jax.random.uniform(key) < 0.4, jnp.nan, problems.add_noise(key, b, level))

    lost = np.asarray(jax.vmap(jax.random.uniform)(KEYS) < 0.4)
    with pytest.warns(RegularizationWarning, match=f"{lost.sum()} of {DRAWS} draws") as caught:
        result = study(noise=noise)
    assert len(caught) == 1 and caught[0].filename == __file__
    check(result, np.where(lost[:, None], np.nan, tikhonov(data())), kept=~lost)
    assert_array_equal(result.statuses, np.where(lost, Status.NOT_FINITE, Status.OK))
    assert_array_equal(result.failed, lost)
    assert f"{lost.sum()} NOT_FINITE" in repr(result)


def test_a_finite_failure_is_averaged_only_if_accepted():
    rule = rules.Discrepancy(1e3)
    with pytest.warns(RegularizationWarning, match="NOISE_TOO_LARGE"):
        result = study(rule)
    assert_allclose(result.errors, 1)
    assert np.isnan(result.mean_x).all() and np.isnan(result.mean_error)
    assert "nan" in repr(result)
    assert_allclose(study(rule, accept=[Status.NOISE_TOO_LARGE]).mean_x, 0, atol=1e-12)


def test_compare_runs_every_case_on_the_same_draws():
    target, L = LEVEL * np.linalg.norm(P.b), np.diff(np.eye(N), axis=0)
    cases = [
        LAM,
        LAM,
        rules.Discrepancy(target),
        {"method": methods.ModifiedTSVD(), "param": 6, "L": L},
    ]
    table = jaxreg.compare(KEY, A, X, LEVEL, DRAWS, cases, batch_size=5)
    names = ["0.2", "0.2 (2)", "Discrepancy", "ModifiedTSVD, 6, L"]
    assert list(table) == names
    B = data()
    check(table["0.2"], tikhonov(B))

    xs = np.array(
        [tikhonov(b, lam=lam) for b, lam in zip(B, table[names[2]].params.tolist(), strict=True)]
    )
    check(table[names[2]], xs)
    assert_allclose(np.linalg.norm(xs @ A.T - B, axis=1), 1.01 * target, rtol=1e-6)

    U, s, Vh = np.linalg.svd(A)
    xs = (B @ U[:, :6] / s[:6]) @ Vh[:6]
    check(table[names[3]], xs - xs @ (Vh[6:].T @ np.linalg.pinv(L @ Vh[6:].T) @ L).T)

    rows = repr(table).splitlines()[3:]
    for row, (name, result) in zip(rows, table.items(), strict=True):
        median, _, worst, mean, of_mean = map(float, row.removeprefix(name).split()[:5])
        expected = np.median(result.errors), result.errors.max(), result.mean_error
        assert_allclose([median, worst, mean, of_mean], [*expected, result.error_of_mean], 6e-3)
        assert row.endswith(f"{DRAWS} OK") and table.seconds[name] > 0
    with pytest.raises(KeyError, match="The names are"):
        table["GCV"]


def factorizations(cases):
    """The SVDs and QRs of all of A, each with whether it lies in a loop."""

    def walk(jaxpr, looping):
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if name == "svd" and equation.params["algorithm"] is not None:
                continue  # the same SVD, in the branch for CUDA
            if name in ("svd", "qr") and equation.invars[0].aval.shape[-2:] == A.shape:
                yield name, looping
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from walk(inner, looping or name in ("scan", "while"))

    program = jax.make_jaxpr(lambda: jaxreg.compare(KEY, A, X, LEVEL, DRAWS, cases, batch_size=5))
    return list(walk(program().jaxpr, False))


def test_there_is_one_factorization_and_none_for_krylov_methods():
    assert factorizations([LAM, (methods.Landweber(), 3)]) == [("svd", False)]
    modified = {"method": methods.ModifiedTSVD(), "param": 6, "L": np.diff(np.eye(N), axis=0)}
    assert [found for found in factorizations([modified]) if found[0] == "svd"] == [("svd", False)]
    assert set(factorizations([(methods.TruncatedQR(), N)])) == {("qr", False)}
    assert factorizations([(methods.GolubKahan(4), LAM)]) == []


def test_gradient_under_jit():
    def loss(lam, level):
        result = study(lam, level=level)
        return result.mean_error + result.std_x.sum()

    def reference(lam, level):
        xs = tikhonov(data(level=level), lam=lam)
        return errors(xs).mean() + xs.std(0).sum()

    value, gradient = jax.jit(jax.value_and_grad(loss, (0, 1)))(LAM, LEVEL)
    point, h = np.array([LAM, LEVEL]), 1e-6
    slopes = [(reference(*point + d) - reference(*point - d)) / (2 * h) for d in h * np.eye(2)]
    assert_allclose([value, *gradient], [reference(*point), *slopes], rtol=1e-6)


def test_progress_shows_when_asked_or_watched(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    study(progress=True)
    assert f"{DRAWS}/{DRAWS}" in capsys.readouterr().err
    monkeypatch.setattr("jaxreg._core.progress._PATIENCE", 0)
    study()
    assert not capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    study(progress=False)
    assert not capsys.readouterr().err
    study()
    assert f"/{DRAWS}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"key": 0}, "jax.random.key(0)"),
        ({"key": KEYS}, "one random key"),
        ({"draws": 0}, "draws"),
        ({"draws": 2.5}, "draws"),
        ({"batch_size": 0}, "batch_size"),
        ({"level": -0.1}, "noise_level"),
        ({"level": [0.1, 0.2]}, "noise_level must be one number"),
        ({"level": None}, "noise_level is None"),
        ({"x": X[:-1]}, "x_true has shape (15,)"),
        ({"x": 0 * X}, "x_true is zero"),
        ({"x": np.nan * X}, "x_true holds NaN"),
        ({"A": np.nan * A}, "A holds NaN"),
        ({"noise": "pink"}, "noise is 'pink'"),
        ({"noise": 1 - np.eye(N)}, "noise is a matrix"),
        ({"noise": lambda key, b: b}, "noise(key, b, level)"),
        ({"noise": lambda key, b, level: b[1:]}, "shape (15,)"),
        ({"accept": [Status.NOT_FINITE]}, "accept"),
        ({"mesh": jax.devices()}, "jax.make_mesh"),
        ({"metod": None}, "'metod' is not a keyword"),
        ({"method": methods.TSVD()}, "takes a count"),
        ({"method": methods.Tikhonov(), "max_dense": 10}, "GolubKahan"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        study(**keywords)


@pytest.mark.parametrize("cases", [[], rules.GCV(), [(rules.GCV(), methods.TSVD())]])
def test_bad_cases(cases):
    with pytest.raises((TypeError, ValueError), match="cases"):
        jaxreg.compare(KEY, A, X, LEVEL, DRAWS, cases)
