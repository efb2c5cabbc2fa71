"""The route for large problems at a given λ: hard inputs, statuses, its choice and its memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from skimage.data import camera
from support import (
    central_difference,
    classic,
    difference,
    gaussian,
    graded,
    influence,
    normal,
    relative,
    stacked,
)

import jaxreg
from jaxreg import Status, analysis, methods, operators, rules

long, slow = pytest.mark.long, pytest.mark.slow
PHOTO = np.float32(camera()[::8, ::8] / 255)
PSF = np.outer(*[gaussian(3, 1.0)[[2, 1, 0, 1, 2]]] * 2)
PSF = np.float32(PSF / PSF.sum())
quiet = jax.jit(jaxreg.solve, static_argnames=("max_dense", "max_steps"))


def shifts(side):
    """The zero-boundary blur is Σ psf[i, j] shifts[5 i + j]."""
    lines = [scipy.sparse.eye_array(side, k=2 - k) for k in range(5)]
    return [scipy.sparse.kron(down, across, "csc") for down in lines for across in lines]


def sparse_gradient(side):
    D, one = scipy.sparse.csr_array(difference(side)), scipy.sparse.eye_array(side)
    return scipy.sparse.vstack([scipy.sparse.kron(one, D), scipy.sparse.kron(D, one)])


def factorized(A, L, lam):
    return scipy.sparse.linalg.factorized((A.T @ A + lam**2 * L.T @ L).tocsc())


BLUR = sum(float(h) * S for h, S in zip(PSF.ravel(), shifts(64), strict=True))
BLURRED = (BLUR @ PHOTO.ravel() + 0.01 * normal(np.random.default_rng(0), 64**2)).reshape(64, 64)


@long
@pytest.mark.parametrize("method", [None, methods.GolubKahan(max_steps=200)], ids=["default", "GK"])
def test_the_gradients_of_a_photograph_are_those_of_the_adjoint_equations(method):
    def loss(psf, b, lam, squares):
        x = jaxreg.solve(operators.convolution(psf, (64, 64)), b, lam, method=method).x
        return squares * jnp.sum((x - PHOTO) ** 2) + (1 - squares) * jnp.vdot(PHOTO, x)

    gradient, one = jax.jit(jax.grad(loss, (0, 1))), scipy.sparse.eye_array(64**2)
    inverse, b = factorized(BLUR, one, 0.03), BLURRED.ravel()
    x = inverse(BLUR.T @ b)
    y = inverse(2 * (x - PHOTO.ravel()))
    expected = [(b - BLUR @ x) @ (S @ y) - (BLUR @ y) @ (S @ x) for S in shifts(64)]
    assert relative(gradient(PSF, np.float32(BLURRED), 0.03, 1.0)[0].ravel(), expected) < 0.01

    at_zero = gradient(PSF, 0 * PHOTO, 0.2, 0.0)[1].ravel()
    assert relative(at_zero, BLUR @ factorized(BLUR, one, 0.2)(np.float64(PHOTO).ravel())) < 1e-3


@pytest.mark.parametrize("lam", [0.1, 1e-3])
def test_dead_pixels_are_filled(lam):
    seen = np.ones(64**2, np.float32)
    seen[np.random.default_rng(0).choice(64**2, 33, replace=False)] = 0
    A, b = scipy.sparse.diags_array(np.float64(seen)), seen * PHOTO.ravel()
    expected = factorized(A, sparse_gradient(64), lam)(np.float64(b))
    holes = operators.diagonal(seen.reshape(64, 64))
    x = jaxreg.solve(holes, b, lam, L=operators.gradient((64, 64))).x
    assert np.abs(np.asarray(x) - expected).max() < 2e-3


@long
def test_one_reweighting_for_total_variation():
    image, D = camera()[::4, ::4].ravel() / 255, sparse_gradient(128)
    A = sum(float(h) * S for h, S in zip(PSF.ravel(), shifts(128), strict=True))
    b = A @ image + 0.01 * normal(np.random.default_rng(0), image.size)
    weights = ((D @ b) ** 2 + 1e-6) ** -0.25
    expected = factorized(A, scipy.sparse.diags_array(weights) @ D, 0.02)(A.T @ b)
    L = operators.diagonal(np.float32(weights)) @ operators.gradient((128, 128))
    solution = jaxreg.solve(operators.convolution(PSF, (128, 128)), np.float32(b), 0.02, L=L)
    assert relative(solution.x, expected) < 1e-3


M, N = 60, 40
RNG = np.random.default_rng(1)
A, B, L = graded(RNG, M, N, 1e-3), normal(RNG, M), difference(N)


def test_a_short_budget_says_so_and_its_remedy_works():
    with pytest.warns(jaxreg.RegularizationWarning, match="NOT_CONVERGED.*Raise max_steps"):
        short = jaxreg.solve(A, B, 0.01, L=L, max_dense=0, max_steps=5)
    assert short.steps <= 5
    for tolerance in 1e-2, 1e-9:
        solution = jaxreg.solve(A, B, 0.01, L=L, max_dense=0, max_steps=2000, tolerance=tolerance)
        assert relative(solution.x, stacked(A, B, 0.01, L)) < tolerance


def test_the_degrees_of_freedom_are_those_of_the_full_problem():
    for lam in 1e-3, 0.03, 1.0, 30.0:
        dof = jaxreg.solve(A, B, lam, L=L, max_dense=0).dof
        assert dof == pytest.approx(np.trace(influence(A, lam, L)), rel=0.06)


def test_limits_zeros_and_a_shared_null_space():
    constant = np.full(N, np.linalg.lstsq(A @ np.ones((N, 1)), B)[0][0])
    for lam, x in (np.inf, constant), (0.0, np.linalg.lstsq(A, B)[0]):
        assert relative(jaxreg.solve(A, B, lam, L=L, max_dense=0).x, x) < 1e-3
    assert not np.any(jaxreg.solve(A, 0 * B, 1.0, L=L, max_dense=0).x)
    blind = A - A.mean(axis=1, keepdims=True)
    with pytest.warns(jaxreg.RegularizationWarning, match="SINGULAR"):
        solution = jaxreg.solve(blind, B, 0.5, L=L, max_dense=0)
    assert relative(solution.x, stacked(blind, B, 0.5, L)) < 1e-6


@long
def test_rounding_beyond_the_tolerance_says_so():
    matrix, x = classic("shaw", N)
    solve = jax.vmap(
        lambda lam: quiet(np.float32(matrix), np.float32(matrix @ x + B[:N]), lam, max_dense=0)
    )
    lams = np.geomspace(1e-8, 1e8, 17, dtype=np.float32)
    found = jax.device_get(solve(lams))
    assert list(found.status[[0, 6, -1]]) == [Status.PRECISION_LIMIT, Status.OK, Status.OK]
    U, s, Vh = np.linalg.svd(matrix)
    for lam, x32 in zip(
        np.float64(lams[found.status == 0]), found.x[found.status == 0], strict=True
    ):
        assert relative(x32, Vh.T @ (s / (s**2 + lam**2) * (U.T @ (matrix @ x + B[:N])))) < 0.01


@slow
def test_a_complex_batch_with_a_prior_and_a_failed_draw_to_second_order():
    matrix, move = graded(RNG, M, N, 1e-2, True), normal(RNG, (M, N), True) / M
    data, x0 = normal(RNG, (3, M), True), normal(RNG, N)
    data[2, 0] = np.nan

    def loss(t, **keywords):
        s = jax.vmap(lambda b: jaxreg.solve(matrix + t * move, b, 0.1 + t, x0=x0, **keywords))(data)
        return jnp.sum(jnp.sin(s.x[:2].real) + s.x[:2].imag ** 2) + s.residual_norm[:2].sum()

    def reference(t):
        A_t = matrix + t * move
        xs = np.array([stacked(A_t, b, 0.1 + t, None, x0) for b in data[:2]])
        norms = np.linalg.norm(xs @ A_t.T - data[:2], axis=1)
        return np.sum(np.sin(xs.real) + xs.imag**2) + norms.sum()

    first = jax.grad(lambda t: loss(t, max_dense=0, tolerance=1e-9))
    slope, curvature = jax.jit(lambda t: jax.jvp(first, (t,), (1.0,)))(0.0)
    assert relative(slope, central_difference(reference, 1e-4)) < 1e-7
    second = central_difference(
        lambda t: central_difference(lambda u: reference(t + u), 1e-4), 1e-4
    )
    assert relative(curvature, second) < 1e-5


@slow
def test_the_derivative_of_the_degrees_of_freedom():
    move = A @ normal(RNG, (N, N)) / N**0.5 + A

    def exact(t):
        return np.trace(influence(A + t * move, 0.1 * (1 - t), L))

    slope = jax.jit(
        jax.grad(lambda t: jaxreg.solve(A + t * move, B, 0.1 * (1 - t), L=L, max_dense=0).dof)
    )
    assert relative(slope(0.0), central_difference(exact, 1e-4)) < 0.1


def test_the_route_follows_the_cost():
    def route(side, *args, b=None, **keywords):
        blur = operators.convolution(PSF, (side, side))
        b = np.ones((side, side), np.float32) if b is None else b
        return jaxreg.explain(blur, b, *args, **keywords)

    assert "on the SVD" in route(16, 0.1)
    assert "conjugate gradients" in route(48, 0.1)
    assert "times as long" in route(48, 0.1)
    assert "above max_dense" in route(64, 0.1)
    assert "on the SVD" in route(48, 0.1, max_dense=10**7)
    assert "on the SVD" in route(48, 0.1, b=np.ones((48, 48, 1000), np.float32))
    assert "active-set" in route(16, bounds=(0, None))
    assert "LSQR was given" in route(16, method=methods.LSQR())
    assert "on the SVD" in jaxreg.explain(np.eye(2000), np.ones(2000))
    periodic = operators.convolution(PSF, (512, 512), "periodic")
    assert "on the FFT" in jaxreg.explain(periodic, np.ones((512, 512)))


def test_a_batch_in_sight_shares_one_decomposition():
    blur, text = operators.convolution(PSF, (40, 40)), []
    for draws in 1, 1000:
        batch = jax.vmap(lambda b: text.append(jaxreg.explain(blur, b, 0.1)))
        jax.eval_shape(batch, jax.ShapeDtypeStruct((draws, 40, 40), np.float32))
    assert ["conjugate" in words for words in text] == [True, False]


@long
def test_a_hard_problem_that_fits_in_a_matrix_is_decomposed_after_all():
    blur = operators.convolution(
        np.outer(*[gaussian(7, 2.0)[np.abs(np.arange(-6, 7))]] * 2), (30, 30)
    )
    b, dense = np.float64(PHOTO[:30, :30]), np.asarray(blur.to_dense())
    assert "conjugate" in jaxreg.explain(blur, b, 1e-5)
    assert relative(jaxreg.solve(blur, b, 1e-5).x.ravel(), stacked(dense, b.ravel(), 1e-5)) < 1e-3


@long
def test_a_diagnosis_has_the_status_of_the_solve():
    keywords = {"max_dense": 0, "max_steps": 3}
    assert quiet(A, B, rules.LCurve(), **keywords).status == Status.NOT_CONVERGED
    curve = analysis.rule_curve(A, B, rules.LCurve(), **keywords)
    assert curve.status == Status.NOT_CONVERGED
    assert np.isnan(curve.values[0])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"tolerance": 0}, "tolerance must be"), ({"max_steps": 0}, "max_steps must be at least 1")],
)
def test_a_bad_budget(keywords, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.solve(A, B, **keywords)
