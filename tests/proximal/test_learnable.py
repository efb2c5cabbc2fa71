"""Smooth penalties and misfits, groups, TGV, colours, filter banks and the field of experts."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal
import skimage
from convex import BELL, SKEW, blur_matrix, minimizer, partials, picture
from numpy.testing import assert_allclose
from support import add_noise, classic, normal, relative

import jaxreg
from benchmarks import convex_cases, learned, promise
from jaxreg import RegularizationWarning, Status, likelihoods, methods, operators, penalties, rules

LONG = pytest.mark.long
A, X = classic("phillips", 24)
B = add_noise(A @ X, 0.02)[0]
KINDS = convex_cases.kinds(14, seed=1, further=True)
BY = {"Newton": methods.Newton(), "descent": methods.ADMM()}


def rounded_steps(x, width=0.05):
    return jnp.sum(jnp.sqrt(width**2 + jnp.diff(x) ** 2))


def by_scipy(objective, start):
    both = jax.jit(jax.value_and_grad(objective))
    return scipy.optimize.minimize(both, start, jac=True, method="BFGS", tol=1e-10).x


@LONG
def test_random_problems_agree_with_cvxpy():
    found = [
        promise.count_minimizers(kind, range(1000 * i, 1000 * i + 4))
        for i, kind in enumerate(KINDS)
    ]
    wrong, ok, resolvable = (sum(n[key] for n in found) for key in ("wrong", "ok", "resolvable"))
    assert not wrong and resolvable >= 45 and ok >= 0.85 * resolvable


@LONG
@pytest.mark.parametrize(
    "kind",
    [
        ("matrix", (40,), "weighted Smooth", "Custom", True, False, "Newton", "float64"),
        (
            "periodic",
            (17, 16),
            "weighted Smooth of a bank",
            "squares",
            False,
            True,
            "default",
            "float32",
        ),
        ("tall", (20,), "weighted Group", "squares", False, False, "Newton", "float32"),
        ("periodic", (12, 12), "TGV", "squares", False, False, "ADMM", "float64"),
    ],
    ids=lambda kind: kind[2],
)
def test_their_gradients_agree_with_differences_of_cvxpy(kind):
    found = promise.count_gradients(convex_cases.Kind(*kind), range(3))
    assert found["compared"] >= 6 and not found["wrong"] and not found["nan"]


@pytest.mark.parametrize("by", ["Newton", pytest.param("descent", marks=LONG)])
def test_a_penalty_and_a_misfit_of_the_users_own(by):
    def cauchy(fit, b):
        return jnp.sum(jnp.log1p((fit - b) ** 2))

    b, seen, x0 = B + 9.0 * (np.arange(24) == 7), np.arange(24) != 3, np.linspace(0, 0.2, 24)
    terms = {"penalty": penalties.Smooth(rounded_steps), "likelihood": likelihoods.Custom(cauchy)}
    found = jaxreg.solve(
        A, np.where(seen, b, np.nan), 2.0, sigma=0.1, mask=seen, x0=x0, method=BY[by], **terms
    )
    best = by_scipy(
        lambda x: cauchy(10 * (A @ x)[seen], 10 * b[seen]) + 4 * rounded_steps(x - x0), X
    )
    assert found.status == Status.OK and relative(found.x, best) < 5e-3
    assert_allclose(found.penalty_norm**2, rounded_steps(best - x0), rtol=5e-3)


@LONG
@pytest.mark.parametrize("by", BY)
def test_a_saddle_is_not_taken_for_a_minimum(by):
    wells = penalties.Smooth(lambda x: jnp.sum((x**2 - 1) ** 2))
    found = jaxreg.solve(np.eye(6), np.zeros(6), 1.0, penalty=wells, method=BY[by])
    assert found.status == Status.OK
    assert_allclose(abs(found.x), 0.5**0.5, rtol=2e-3)
    signs = np.array([1.0, -1, 1, 1, -1, -1])  # a start chooses among the minima
    assert_allclose(
        jaxreg.solve(np.eye(6), np.zeros(6), 1.0, penalty=wells, method=BY[by], start=signs).x,
        signs * 0.5**0.5,
        rtol=2e-3,
    )


@LONG
@pytest.mark.parametrize("by", BY)
@pytest.mark.parametrize(
    "fn", [lambda x: -jnp.sum(x**4), lambda x: jnp.sum(jnp.log(x - 50))], ids=["unbounded", "NaN"]
)
def test_a_function_without_a_minimum_gets_a_status_that_says_so(fn, by):
    with pytest.warns(RegularizationWarning, match="finite at the start.*bounded below"):
        found = jaxreg.solve(A, B, 1.0, penalty=penalties.Smooth(fn), method=BY[by])
    assert found.status == Status.NOT_FINITE


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: {"penalty": penalties.Smooth(lambda x: x**2)}, ValueError, "real scalar"),
        (lambda: {"penalty": penalties.Smooth(lambda x: (x[0], x[1]))}, ValueError, "real scalar"),
        (lambda: {"likelihood": likelihoods.Custom(lambda u, b: u - b)}, ValueError, "real scalar"),
        (lambda: {"penalty": penalties.Smooth(np.linalg.norm)}, TypeError, "with jax.numpy"),
        (
            lambda: {"likelihood": likelihoods.Custom(lambda r: r @ r)},
            TypeError,
            "fit and the data",
        ),
        (lambda: {"penalty": penalties.Group([[0], [1, 2]])}, TypeError, "not the members"),
        (lambda: {"penalty": penalties.Smooth(3)}, TypeError, "takes a function"),
        (lambda: {"penalty": rounded_steps}, TypeError, r"penalties.Smooth\(fn\)"),
        (lambda: {"penalty": penalties.Group([0, 1])}, ValueError, "a label for each"),
        (lambda: {"penalty": penalties.Group(X)}, TypeError, "integer label"),
        (
            lambda: {"penalty": penalties.Group(np.arange(24) % 3, weights=[1, 2])},
            ValueError,
            "3 groups",
        ),
        (lambda: {"penalty": penalties.TV(smoothing=-1)}, ValueError, "smoothing"),
        (lambda: {"penalty": penalties.TV(channel_axis=0)}, ValueError, "axis of its colours"),
        (lambda: {"penalty": penalties.TGV(0)}, ValueError, "ratio"),
        (lambda: {"penalty": [penalties.TGV()] * 2}, ValueError, "more than once"),
        (lambda: {"penalty": penalties.FieldOfExperts()}, ValueError, "real image"),
    ],
)
def test_refusals(make, error, cause):
    with pytest.raises(error, match=cause):
        jaxreg.solve(A, B, 1.0, **make())


@LONG
def test_a_rule_with_a_quadratic_function_chooses_as_on_its_spectrum_and_so_is_its_derivative():
    def chosen(scale, smooth):
        penalty = penalties.Smooth(lambda x: jnp.sum((scale * jnp.diff(x)) ** 2))
        keywords = (
            {"penalty": penalty} if smooth else {"L": scale[:, None] * np.diff(np.eye(24), axis=0)}
        )
        return jaxreg.solve(A, B, rules.Discrepancy(1.2 * np.linalg.norm(B - A @ X)), **keywords).x[
            9
        ]

    ours, theirs = (
        jax.jit(jax.value_and_grad(chosen), static_argnums=1)(np.linspace(1, 2, 23), s)
        for s in (True, False)
    )
    assert_allclose(ours[0], theirs[0], rtol=1e-4)
    assert relative(ours[1], theirs[1]) < 1e-3


@LONG
def test_what_is_built_on_solve_takes_a_smooth_penalty():
    keywords = {"penalty": penalties.Smooth(rounded_steps)}
    found = jaxreg.solve(A, B, **keywords)
    best = jaxreg.solve(A, B, rules.Oracle(X), **keywords)
    assert found.status == Status.OK and relative(found.x, X) < 1.5 * relative(best.x, X)
    near, far = (jaxreg.surrogate(A, B, f * found.param, **keywords) for f in (1, 10))
    assert near < far
    study = jaxreg.monte_carlo(jax.random.key(0), A, X, 0.02, 4, found.param, **keywords)
    b = np.asarray(jaxreg.problems.add_noise(jax.random.fold_in(jax.random.key(0), 3), A @ X, 0.02))
    x = by_scipy(lambda x: jnp.sum((A @ x - b) ** 2) + found.param**2 * rounded_steps(x), X)
    assert_allclose(study.errors[3], relative(x, X), rtol=1e-2)
    assert "Smooth" in jaxreg.plot.report(A, B, rules=[rules.Auto()], **keywords).get_suptitle()


@LONG
def test_a_smooth_penalty_on_sharded_draws():
    mesh = jax.make_mesh((4,), ("draws",), (jax.sharding.AxisType.Auto,))
    draws, spec = add_noise(A @ X, 0.02, draws=4)[0], jax.P("draws")

    def solve(b):
        return jaxreg.solve(
            A, b, 0.3, penalty=penalties.Smooth(rounded_steps), method=BY["descent"]
        ).x

    found = jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec))(draws)
    best = by_scipy(lambda x: jnp.sum((A @ x - draws[3]) ** 2) + 0.09 * rounded_steps(x), X)
    assert relative(np.asarray(found)[3], best) < 5e-3


@LONG
def test_colours_share_their_edges_in_deconvolve():
    shape = (10, 9)
    M, slopes = blur_matrix(SKEW, shape, "periodic"), partials(shape)
    b = np.stack([add_noise(M @ (c * picture(shape)).ravel(), 0.05)[0] for c in (1, -0.3)], 1)
    w = np.linspace(0.5, 2, 90)

    def objective(z):
        z = cp.reshape(z, (90, 2), order="C")
        return cp.sum_squares(M @ z - b) + 0.04 * w @ cp.norm(
            cp.hstack([D @ z for D in slopes]), 2, axis=1
        )

    penalty = penalties.TV(channel_axis=-1, weights=w.reshape(shape))
    found = jaxreg.deconvolve(
        b.reshape(*shape, 2), SKEW, 0.2, boundary="periodic", channel_axis=-1, penalty=penalty
    )
    assert relative(found.x.ravel(), minimizer(objective, 180)[0]) < 5e-3


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
@pytest.mark.parametrize(("size", "is_complex"), [((3, 4), False), ((2, 3), True), ((9, 9), False)])
def test_a_filter_bank_is_scipys_convolutions(size, is_complex, boundary):
    rng, mode = (
        np.random.default_rng(0),
        {"reflect": "reflect", "periodic": "wrap", "zero": "constant"},
    )
    kernels, x, y = (
        normal(rng, shape, is_complex) for shape in [(2, *size), (10, 11), (2, 10, 11)]
    )
    bank = operators.filter_bank(kernels, x.shape, boundary)
    assert_allclose(
        bank @ x, [scipy.ndimage.convolve(x, k, mode=mode[boundary]) for k in kernels], atol=1e-12
    )
    assert_allclose(np.vdot(y, bank @ x), np.vdot(bank.H @ y, x))


def psnr(x, sharp):
    return -10 * np.log10(np.mean((np.asarray(x) - sharp) ** 2))


@LONG
def test_the_field_of_experts_beats_tv_on_a_photograph_that_it_has_not_seen():
    # Pixels average the scene. On a picture that is decimated instead, TV is 0.2 dB the better.
    sharp = skimage.transform.downscale_local_mean(skimage.data.camera()[100:260, 170:330] / 255, 2)
    psf = np.kron(BELL, np.ones((2, 2))) / 4
    blur = operators.convolution(np.float32(psf), sharp.shape, "periodic")
    b = np.float32(blur @ sharp + 0.01 * np.random.default_rng(0).normal(size=sharp.shape))
    tv, experts = (jaxreg.solve(blur, b, penalty=R) for R in learned.PENALTIES)
    assert experts.status == Status.OK and psnr(experts.x, sharp) > psnr(tv.x, sharp) + 0.2
    moved = jaxreg.solve(
        blur, 255 * b + 1000, penalty=pickle.loads(pickle.dumps(learned.PENALTIES[1]))
    )
    assert psnr((moved.x - 1000) / 255, experts.x) > 45


@LONG
def test_the_field_of_experts_can_be_trained_further():
    sharp = skimage.data.camera()[120:160:2, 220:260:2] / 255
    b = sharp + 0.05 * np.random.default_rng(0).normal(size=sharp.shape)

    @jax.jit
    @jax.value_and_grad
    def loss(prior):
        x = jaxreg.solve(operators.identity(b.shape), b, 0.1, penalty=prior, tolerance=1e-6).x
        return jnp.sum((x - sharp) ** 2)

    prior = jax.tree.map(np.float64, penalties.FieldOfExperts())
    gradient = loss(prior)[1]
    up, down = (
        loss(jax.tree.map(lambda p, g, s=s: p + s * g, prior, gradient))[0] for s in (1e-2, -1e-2)
    )
    assert_allclose(
        (up - down) / 2e-2, sum(np.sum(g**2) for g in jax.tree.leaves(gradient)), rtol=0.02
    )


@LONG
def test_tgv_beats_tv_on_ramps():
    rng = np.random.default_rng(5)
    x = learned.ramps(rng, 64)
    b = np.float32(x + 0.05 * rng.normal(size=x.shape))
    tv, tgv = (
        jaxreg.solve(operators.identity(x.shape), b, penalty=R)
        for R in (penalties.TV(), penalties.TGV())
    )
    assert tgv.status == Status.OK and psnr(tgv.x, x) > psnr(tv.x, x) + 1


@LONG
@pytest.mark.parametrize("boundary", ["reflect", "valid", "zero"])
def test_tgv_by_each_linear_step_agrees_with_cvxpy(boundary):
    shape = (11, 9)
    M = blur_matrix(BELL, shape, boundary)
    b, blur = (
        add_noise(M @ picture(shape).ravel(), 0.03)[0],
        operators.convolution(BELL, shape, boundary),
    )
    found = jaxreg.solve(
        blur, b.reshape(blur.out_shape), 0.15, penalty=penalties.TGV(), method=methods.ADMM()
    )
    best, least = minimizer(
        lambda z: cp.sum_squares(M @ z - b) + 0.0225 * convex_cases.generalized_variation(z, shape),
        99,
    )
    assert found.status == Status.OK and relative(found.x.ravel(), best) < 5e-3
    assert_allclose(found.residual_norm**2 + 0.0225 * found.penalty_norm**2, least, rtol=5e-3)
