"""Masks, infinite deviations, rows of zeros and singular covariances, against dropping the rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import (
    METHODS,
    add_noise,
    central_difference,
    classic,
    difference,
    gaussian,
    normal,
    relative,
    stacked,
)

import jaxreg
from jaxreg import Status, analysis, methods, operators, rules

N = 24
A, X = classic("deriv2", N)
B, _ = add_noise(A @ X, 0.02)
SEEN = np.arange(N) % 4 != 1
SPOILED = np.where(SEEN, B, np.nan)
SIGMA = 1e-3 * (1 + np.arange(N) / N)


def assert_same(actual, expected, tolerance=1e-6):
    assert actual.status == expected.status
    for field in "x", "param", "residual_norm", "penalty_norm", "dof":
        assert relative(getattr(actual, field), getattr(expected, field)) < tolerance, field


FORMS = {
    "mask": lambda: (A, SPOILED, {"mask": SEEN}),
    "mask of zeros and ones": lambda: (A, SPOILED, {"mask": SEEN.astype(int)}),
    "masked array": lambda: (A, np.ma.masked_invalid(SPOILED), {}),
    "NaN in A too": lambda: (np.where(SEEN[:, None], A, np.nan), SPOILED, {"mask": SEEN}),
    "zero rows": lambda: (A * SEEN[:, None], B * SEEN, {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_result_of_dropping_the_rows(form):
    matrix, b, keywords = FORMS[form]()
    expected = jax.jit(jaxreg.solve)(A[SEEN], B[SEEN])
    assert_same(jaxreg.solve(matrix, b, **keywords), expected)
    assert relative(expected.x, stacked(A[SEEN], B[SEEN], float(expected.param))) < 1e-9


long = pytest.mark.long
CASES = {
    "GCV, L": (rules.GCV(), {"L": difference(N)}),
    "Discrepancy, bounds": pytest.param(rules.Discrepancy(), {"bounds": (0, 0.1)}, marks=long),
    "UPRE, TSVD": (rules.UPRE(), {"method": METHODS["TSVD"]}),
    "Discrepancy, LSQR": pytest.param(rules.Discrepancy(), {"method": methods.LSQR()}, marks=long),
    "GCV, GolubKahan": pytest.param(rules.GCV(), {"method": methods.GolubKahan(N)}, marks=long),
    "x0, TruncatedQR": pytest.param(
        5, {"method": METHODS["TruncatedQR"], "x0": X[::-1]}, marks=long
    ),
}


@pytest.mark.parametrize(("param", "keywords"), CASES.values(), ids=CASES)
@pytest.mark.long
def test_an_infinite_deviation_on_each_route(param, keywords):
    solve = jax.jit(lambda A, b, sigma: jaxreg.solve(A, b, param, sigma=sigma, **keywords))
    expected = solve(A[SEEN], B[SEEN], SIGMA[SEEN])
    assert_same(solve(A, SPOILED, np.where(SEEN, SIGMA, np.inf)), expected, 1e-5)


def test_masks_and_deviations_that_differ_by_column():
    masks, sigmas = np.stack([SEEN, SEEN[::-1]], 1), np.stack([SIGMA, 3 * SIGMA[::-1]], 1)
    data = np.where(masks, B[:, None], np.nan)
    together = jaxreg.solve(A, data, rules.Discrepancy(), sigma=sigmas, mask=masks)
    for j, (seen, sigma) in enumerate(zip(masks.T, sigmas.T, strict=True)):
        x, lam = together.x[:, j], float(together.param[j])
        whitened = A[seen] / sigma[seen, None], B[seen] / sigma[seen]
        assert relative(x, stacked(*whitened, lam)) < 1e-9
        assert together.residual_norm[j] == pytest.approx(1.01 * seen.sum() ** 0.5)


@long
def test_the_gradient_ignores_what_is_masked():
    def loss(A, b, mask):
        return jnp.sum(jaxreg.solve(A, b, rules.GCV(), mask=mask).x ** 3)

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    dropped = gradient(A[SEEN], B[SEEN], None)
    for masked, expected in zip(gradient(A, SPOILED, SEEN), dropped, strict=True):
        assert relative(masked[SEEN], expected) < 1e-5
        assert not np.any(masked[~SEEN])


@pytest.mark.parametrize("others", [0.1, 1.0])
@pytest.mark.long
def test_rows_of_next_to_no_weight_are_not_data(others):
    x, kept = np.sin(np.linspace(0, 6, 100)), np.arange(100) % 10 != 3
    b = (x + 0.1 * normal(np.random.default_rng(0), 100)) * kept
    L, sigma = difference(100, 2), np.where(kept, others, 100)
    dropped = jaxreg.solve(np.eye(100)[kept], b[kept], L=L, sigma=sigma[kept])
    assert relative(jaxreg.solve(np.eye(100), b, L=L, sigma=sigma).x, dropped.x) < 0.01


@pytest.mark.parametrize("rule", [rules.Auto(), rules.Discrepancy()], ids=repr)
@pytest.mark.long
def test_zeroed_rows_of_an_operator(rule):
    x, kept = 1 + np.sin(np.arange(80) / 6), np.random.default_rng(0).uniform(size=80) > 0.25
    blur = scipy.linalg.toeplitz(gaussian(80, 2.5))
    b = add_noise(blur @ x, 0.01)[0] * kept
    zeroed = operators.diagonal(kept) @ operators.as_operator(blur)
    assert_same(jaxreg.solve(zeroed, b, rule), jaxreg.solve(blur[kept], b[kept], rule))


def centred(m):
    """The covariance of channels whose mean was removed."""
    P = np.eye(m) - 1 / m
    return P @ np.diag(np.linspace(1, 4, m)) @ P * 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_a_singular_covariance_gives_the_answer_of_its_pseudo_inverse(dtype):
    values, Q = np.linalg.eigh(centred(N))
    W = Q[:, 1:].T / np.sqrt(values[1:, None])
    for scale in 0.7, 1, 1.3:  # each rounds the zero eigenvalue differently
        sigma = (scale**2 * centred(N)).astype(dtype)
        solution = jaxreg.solve(dtype(A), dtype(B), rules.Discrepancy(), sigma=sigma)
        assert solution.residual_norm == pytest.approx(1.01 * (N - 1) ** 0.5, rel=1e-4)
        assert relative(solution.x, stacked(W @ A, W @ B, scale * float(solution.param))) < 1e-4


@long
def test_the_derivative_follows_the_null_space_of_a_covariance():
    F, move = normal(np.random.default_rng(0), (2, N, N - 2))

    def expected(t):
        W = np.linalg.pinv(F + t * move)
        return np.sum(stacked(W @ A, W @ B, 0.01) ** 2)

    def loss(t):
        return jnp.sum(jaxreg.solve(A, B, 0.01, sigma=(F + t * move) @ (F + t * move).T).x ** 2)

    assert relative(jax.jit(jax.grad(loss))(0.0), central_difference(expected, 1e-4)) < 1e-6


def test_a_covariance_that_fades_into_rounding_says_so():
    sigma = scipy.linalg.toeplitz(gaussian(N, 6))
    assert jax.jit(jaxreg.solve)(A, B, 1.0, sigma=sigma).status == Status.PRECISION_LIMIT


def test_a_mask_drops_rows_and_columns_of_a_covariance():
    sigma = 1e-6 * scipy.linalg.toeplitz(0.7 ** np.arange(N))
    W = np.linalg.inv(np.linalg.cholesky(sigma[SEEN][:, SEEN]))
    solution = jaxreg.solve(A, SPOILED, 2.0, sigma=sigma, mask=SEEN)
    assert relative(solution.x, stacked(W @ A[SEEN], W @ B[SEEN], 2.0)) < 1e-10


def test_an_analysis_takes_a_mask():
    masked, dropped = (
        analysis.noise_level(A, SPOILED, mask=SEEN),
        analysis.noise_level(A[SEEN], B[SEEN]),
    )
    assert masked.norm == pytest.approx(float(dropped.norm))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"mask": SEEN[1:]}, "mask has shape"),
        ({"mask": SEEN & False}, "no data are left"),
        ({"mask": SEEN / 2}, "Pass weights as sigma"),
        ({"mask": ~SEEN}, "b holds NaN.*mask"),
        ({"sigma": np.inf}, "no data are left"),
        ({"sigma": "white"}, 'Pass "auto"'),
    ],
)
def test_bad_masks(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxreg.solve(A, SPOILED, **keywords)
