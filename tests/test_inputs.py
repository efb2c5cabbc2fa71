"""The forms that input may take, and the errors for those it may not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import add_noise, classic, difference, relative, stacked

import jaxreg
from jaxreg import Status, methods, operators, rules

A = np.array([[200, 1, 0], [1, 250, 3], [0, 2, 100], [7, 7, 7]])
B = np.array([255, 3, 128, 9])
X = stacked(1.0 * A, 1.0 * B, 2.0)


def as_matrix(array):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        return np.matrix(array)


FORMS = {
    "lists": (A.tolist(), B.tolist()),
    "integers": (A, jnp.asarray(B)),
    "uint8": (A.astype(np.uint8), B.astype(np.uint8)),
    "np.matrix": (as_matrix(A), B),
    "pandas": (pd.DataFrame(A), pd.Series(B)),
    "fortran": (np.asfortranarray(1.0 * A), B[::-1].copy()[::-1]),
    "unmasked": (np.ma.array(A), np.ma.array(B)),
    "sparse": (scipy.sparse.coo_array(A), B),
    "mixed precision": (A.astype(np.float32), 1.0 * B),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_result_of_the_clean_array(form):
    assert relative(jaxreg.solve(*FORMS[form], 2).x, X) < 1e-13


def test_columns_are_separate_problems():
    assert relative(jaxreg.solve(A, B[:, None], 2).x, X[:, None]) < 1e-13
    M, x = classic("shaw", 16)
    levels, priors = np.array([1e-1, 1e-2, 1e-3]), np.outer(x, [0, 0.1, 0.2])
    data, norms = map(
        np.transpose, zip(*(add_noise(M @ x, level) for level in levels), strict=True)
    )
    for param, of_column in [
        (levels, lambda j: levels[j]),
        (rules.Discrepancy(norms), lambda j: rules.Discrepancy(norms[j])),
    ]:
        together = jaxreg.solve(M, data, param, x0=priors)
        assert (together.x.shape, together.param.shape) == ((16, 3), (3,))
        for j in range(3):
            alone = jaxreg.solve(M, data[:, j], of_column(j), x0=priors[:, j])
            assert relative(together.x[:, j], alone.x) < 1e-10


def test_an_image_stays_an_image_and_a_flat_vector_flat():
    blur = operators.convolution(np.ones((3, 3)), (4, 5), "periodic")
    image = np.arange(20.0).reshape(4, 5)
    x = jaxreg.solve(blur, image, 1.0).x
    assert x.shape == (4, 5)
    np.testing.assert_allclose(jaxreg.solve(blur, image.ravel(), 1.0).x, x.ravel())
    np.testing.assert_allclose(jaxreg.solve(blur, np.stack([image] * 3, -1), 1.0).x[..., 2], x)


HUGE = operators.from_function(jnp.cumsum, 100_000)
ERRORS = [
    (lambda: jaxreg.solve(A, B[:3]), r"b has shape \(3,\), but A gives \(4,\)"),
    (lambda: jaxreg.solve(B, B), "A must be a 2-D matrix"),
    (lambda: jaxreg.solve(np.zeros((0, 3)), []), "empty"),
    (lambda: jaxreg.solve(np.ma.array(A, mask=A == 0), B), "A has masked entries"),
    (lambda: jaxreg.solve(A, [1, 2, np.nan, 4], 2), "b holds NaN or infinity.*mask"),
    (lambda: jaxreg.solve(np.where(A, A, np.inf), B, 2), "A holds NaN or infinity"),
    (lambda: jaxreg.decompose(np.where(A, A, np.nan)), "A holds NaN or infinity"),
    (lambda: jaxreg.solve(A, B, 2, x0=[0, np.nan, 0]), "x0 holds NaN"),
    (lambda: jaxreg.solve(A, B, -1.0), "param must be zero or more"),
    (lambda: jaxreg.solve(A, B, np.nan), "param must be zero or more"),
    (lambda: jaxreg.solve(A, B, "gcv"), r"rule such as rules.GCV\(\)"),
    (lambda: jaxreg.solve(A, B, rules.GCV), r"Call it: rules.GCV\(\)"),
    (lambda: jaxreg.solve(A, B, methods.TSVD()), "method by keyword"),
    (lambda: jaxreg.solve(A, B, [1.0, 2.0]), "param has shape.*vmap"),
    (lambda: jaxreg.solve(A, B, method="tsvd"), "method must be an instance"),
    (lambda: jaxreg.solve(A, B, 0.5, method=methods.TSVD()), "TSVD takes a count"),
    (lambda: jaxreg.solve(A, B, 4, method=methods.TSVD()), "at most 3"),
    (lambda: jaxreg.solve(A, B, 101, method=methods.LSQR()), "Raise its max_steps"),
    (lambda: jaxreg.solve(A, B, L=difference(4)), "L takes 4 unknowns, but A takes 3"),
    (lambda: jaxreg.solve(A, B, x0=B), "x0 has shape"),
    (lambda: jaxreg.solve(A, B, sigma=[1, 1, -1, 1]), "sigma must be positive"),
    (lambda: jaxreg.solve(A, B, sigma=0), "sigma must be positive"),
    (lambda: jaxreg.solve(A, B, sigma=[1, 1, 1]), "sigma has shape"),
    (lambda: jaxreg.solve(A, B, sigma=1 - np.eye(4)), "not positive definite"),
    (lambda: jaxreg.solve(A, B, sigma=np.tri(4)), "not symmetric"),
    (lambda: jaxreg.solve(A, B, unpenalized=np.ones((4, 1))), "unpenalized has shape"),
    (lambda: jaxreg.solve(A, B, bounds=(1, 0)), "at most its upper bound"),
    (lambda: jaxreg.solve(A, B, bounds=0), "bounds must be a pair"),
    (lambda: jaxreg.solve(jaxreg.decompose(A, difference(3)), B, L=np.eye(3)), "already has its L"),
    (lambda: jaxreg.solve(A, B, rules.Oracle(B)), "x_true has shape"),
    (lambda: jaxreg.solve(A, B, rules.Minimize(lambda s: s.x)), "real scalar"),
    (lambda: jaxreg.solve(A[:3], B[:3], rules.NCP()), "at least 4"),
    (lambda: jaxreg.solve(A, B, method=methods.Filter(lambda g, l: [g, l])), "one real factor"),
    (lambda: jaxreg.surrogate(A, B, 1.0, rules.Discrepancy(1.0)), "no surrogate"),
    (lambda: jaxreg.surrogate(A, B, rules.GCV()), "a number lam and then a rule"),
    (lambda: jaxreg.surrogate(A, B, 1.0, bounds=(0, None)), "Drop bounds"),
    (
        lambda: jaxreg.solve(HUGE, np.ones(100_000), method=methods.TSVD()),
        "100,000 × 100,000.*GolubKahan",
    ),
    (lambda: jaxreg.decompose(HUGE), "10,000,000,000 entries.*raise max_dense"),
    (lambda: rules.Discrepancy(-1.0), "noise_norm must be finite and at least zero"),
    (lambda: rules.Discrepancy(1.0, eta=0), "eta must be finite and positive"),
    (lambda: rules.GCV(gamma=2), r"gamma must be finite and in \(0, 1\]"),
    (lambda: methods.GolubKahan(steps=0), "steps must be at least 1"),
    (lambda: methods.LSQR(max_steps=2.5), "max_steps must be an integer"),
    (lambda: methods.Landweber(step=-1), "step must be finite and positive"),
]


@pytest.mark.parametrize(("call", "message"), ERRORS, ids=[message for _, message in ERRORS])
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_one_warning_gives_the_counts_and_points_at_the_caller():
    with pytest.warns(jaxreg.RegularizationWarning) as caught:
        solution = jaxreg.solve(A, np.outer(B, [1, 1, 1]), rules.Discrepancy([1e-3, 50, 1e3]))
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert "NOISE_TOO_SMALL in 1 of 3" in str(caught[0].message)
    assert "1 OK + 1 NOISE_TOO_SMALL + 1 NOISE_TOO_LARGE" in repr(solution)
    assert len(repr(solution)) < 250


@pytest.mark.long
def test_bad_traced_numbers_get_a_status():
    solve = jax.jit(jaxreg.solve)
    assert solve(A, B, np.nan).status == Status.NOT_FINITE
    assert solve(A, B, 2.0, sigma=np.array([1.0, 0, 1, 1])).status == Status.NOT_FINITE
    assert solve(A, B, 2.0, sigma=-np.eye(4)).status == Status.NOT_FINITE
    for count in -1, 4:
        assert solve(A, B, count, method=methods.TSVD()).status == Status.BOUNDARY


def test_a_status_is_named_from_its_array():
    assert jaxreg.Status(jnp.int32(8)) is jaxreg.Status.SUSPECT
    with pytest.raises(ValueError, match="not a valid Status"):
        jaxreg.Status(jnp.int32(99))
