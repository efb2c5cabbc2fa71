"""`solve_nonlinear`, against NIST, a measured sounding, SciPy and finite differences."""

import os
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from support import add_noise, classic, relative
from test_compilation import compilations

import jaxreg
from jaxreg import (
    RegularizationWarning,
    Status,
    analysis,
    likelihoods,
    methods,
    operators,
    penalties,
    problems,
    rules,
)

LONG = pytest.mark.long
FOLDER = os.environ.get("JAXREG_DATA")
measured = pytest.mark.skipif(not FOLDER, reason="JAXREG_DATA is not set")

K, X = classic("phillips", 16)
D = np.diff(np.eye(16), axis=0)
START = np.zeros(16)


def saturating(x, gain=1.0):
    return jnp.exp(-gain * 0.3 * (K @ x))


B, NOISE = add_noise(np.asarray(saturating(X)), 0.01)


def by_scipy(b, lam, **options):
    def residuals(x):
        return np.append(np.exp(-0.3 * K @ x) - b, lam * D @ x)

    return scipy.optimize.least_squares(
        residuals, START + 0.3, xtol=1e-15, ftol=1e-15, gtol=1e-15, **options
    ).x


NIST = {
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "BoxBOD": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Lanczos3": lambda b, x: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": lambda b, x: (
        sum(b[i] * x**i for i in range(4)) / (1 + sum(b[3 + i] * x**i for i in (1, 2, 3)))
    ),
}


@LONG
@measured
@pytest.mark.parametrize("name", NIST)
def test_nists_certified_values_and_standard_errors(name):
    path = pathlib.Path(FOLDER, "nist", f"{name}.dat")
    *starts, values, errors = np.loadtxt(re.findall(r"^ +b\d += (.*)", path.read_text(), re.M)).T
    y, x = np.loadtxt(path, skiprows=60).T
    for start in starts:
        band = analysis.propagated_noise(lambda b: NIST[name](b, x), y, 0.0, start=start)
        assert band.status == Status.OK and band.kind == "linearized propagated noise"
        assert_allclose(band.x, values, rtol=1e-7)
        assert_allclose(band.std, errors, rtol=1e-5)


@LONG
@measured
def test_the_sounding_of_cull():
    """Cull (1985), as tabulated by Constable, Parker and Constable (1987). Figures by SciPy."""
    periods, *columns = np.loadtxt(
        pathlib.Path(FOLDER, "sounding/cull_1985.csv"), delimiter=",", skiprows=1
    ).T
    b, sigma = (np.append(columns[i], np.radians(columns[i + 2])) for i in (0, 1))
    p = problems.sounding(periods)
    for lam, chi2, roughness in (3, 10.01, 0.499), (20, 47.57, 0.0580):
        found = jaxreg.solve_nonlinear(p.A, b, p.start, lam, L=p.L, sigma=sigma)
        assert_allclose(
            [found.residual_norm**2, found.penalty_norm**2], [chi2, roughness], rtol=1e-3
        )
    occam = jaxreg.solve_nonlinear(p.A, b, p.start, rules.Discrepancy(eta=1.0), L=p.L, sigma=sigma)
    assert_allclose(np.sum(((p.A(occam.x) - b) / sigma) ** 2), len(b), rtol=1e-3)


def test_the_minimizer_is_scipys():
    found = jaxreg.solve_nonlinear(saturating, B, START, 0.05, L=D)
    assert found.status == Status.OK
    assert_allclose(found.x, by_scipy(B, 0.05), atol=1e-7)
    assert_allclose(found.residual_norm, np.linalg.norm(saturating(found.x) - B))


@LONG
def test_within_bounds_and_for_columns():
    b = np.stack([B, B[::-1] * 1.05], 1)
    found = jaxreg.solve_nonlinear(saturating, b, START - 1, 0.05, L=D, bounds=(0.02, 1))
    for k in 0, 1:
        assert_allclose(found.x[:, k], by_scipy(b[:, k], 0.05, bounds=(0.02, 1)), atol=1e-6)


@LONG
@pytest.mark.parametrize(
    "keywords", [{"L": D}, {"penalty": penalties.TV(), "param": 0.3}], ids=["Auto", "TV"]
)
def test_a_linear_function_gives_what_solve_gives(keywords):
    b = add_noise(K @ X, 0.02)[0]
    found, linear = (
        jaxreg.solve_nonlinear(lambda x: K @ x, b, START, **keywords),
        jaxreg.solve(K, b, **keywords),
    )
    for name in "x", "param", "residual_norm", "penalty_norm", "dof", "status":
        assert_allclose(getattr(found, name), getattr(linear, name), rtol=1e-5, atol=1e-6)


@LONG
def test_counts_with_a_mask_and_a_smooth_penalty():
    seen, counts = np.arange(16) != 5, np.random.default_rng(0).poisson(200 * saturating(X))

    def penalty(x):
        return jnp.sum(jnp.sqrt(0.01 + jnp.diff(x) ** 2))

    def objective(x):
        mean = 200 * saturating(x) + 1
        return 2 * jnp.sum((mean - np.float64(counts) * jnp.log(mean))[seen]) + 4 * penalty(x)

    keywords = {
        "likelihood": likelihoods.Poisson(1),
        "penalty": penalties.Smooth(penalty),
        "mask": seen,
    }
    found = jaxreg.solve_nonlinear(lambda x: 200 * saturating(x), counts, START, 2.0, **keywords)
    best = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(objective)), START, jac=True, tol=1e-9
    ).x
    assert found.status == Status.OK and relative(found.x, best) < 2e-3


@LONG
def test_a_rule_picks_the_same_on_the_last_linearization_and_the_gradient_passes_through_it():
    def solved(b, gain):
        return jaxreg.solve_nonlinear(lambda x: saturating(x, gain), b, START, L=D, tolerance=1e-7)

    both = jax.jit(
        jax.value_and_grad(
            lambda *args: ((found := solved(*args)).x[8], found), (0, 1), has_aux=True
        )
    )
    (_, found), (in_b, in_gain) = both(B, 1.0)
    J = np.asarray(jax.jacobian(saturating)(found.x))
    assert_allclose(
        jaxreg.solve(J, B - saturating(found.x) + J @ found.x, L=D).param, found.param, rtol=1e-4
    )
    d = np.cos(np.arange(16.0) ** 2)
    for direction, slope in ((d, 0), in_b @ d), ((0, 1), in_gain):
        up, down = (both(B + s * direction[0], 1 + s * direction[1])[0][0] for s in (1e-5, -1e-5))
        assert_allclose(slope, (up - down) / 2e-5, rtol=5e-3)


@LONG
def test_a_coefficient_without_its_jacobian_and_the_gradient_in_lambda():
    p = problems.conductivity(6)
    b = add_noise(np.ravel(p.b), 0.02)[0].reshape(p.b.shape)

    def solved(lam, **options):
        return jaxreg.solve_nonlinear(p.A, b, p.start, lam, L=p.L, **options).x

    x, slope = jax.jit(lambda lam: jax.jvp(lambda lam: solved(lam, max_dense=0), (lam,), (1.0,)))(
        0.1
    )
    assert relative(x, solved(0.1)) < 5e-3
    assert relative(slope, (solved(0.1001) - solved(0.0999)) / 2e-4) < 0.02


@LONG
def test_monte_carlo_over_devices():
    p = problems.autoconvolution(24)
    mesh = jax.make_mesh((4,), ("draws",))
    study = jaxreg.monte_carlo(
        jax.random.key(0), p.A, p.x, 0.01, 8, start=p.start, L=p.L, mesh=mesh
    )
    b = problems.add_noise(jax.random.fold_in(jax.random.key(0), 7), p.b, 0.01)
    assert not np.any(study.failed) and study.mean_error < 0.1
    assert_allclose(
        study.params[7], jaxreg.solve_nonlinear(p.A, b, p.start, L=p.L).param, rtol=1e-3
    )


def in_numpy(x):
    return np.exp(-0.3 * K @ np.asarray(x))


def its_jacobian(x):
    return -0.3 * in_numpy(x)[:, None] * K


@LONG
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, "operator"])
def test_a_simulator_in_numpy_compiles_nothing_after_its_first_step(wrap, caplog):
    counts = []

    def jacobian(x):
        J = its_jacobian(x)
        counts.append(sum("Compiling" in record.getMessage() for record in caplog.records))
        if wrap == "operator":
            return scipy.sparse.linalg.LinearOperator(
                J.shape, lambda v: J @ np.asarray(v), lambda v: J.T @ np.asarray(v), dtype=float
            )
        return wrap(J)

    with compilations(caplog):
        found = jaxreg.solve_nonlinear(in_numpy, B, START, 0.05, L=D, jacobian=jacobian)
    assert_allclose(found.x, by_scipy(B, 0.05), atol=1e-6)
    assert len(counts) > 7 and counts[4] == counts[-1]


@LONG
def test_a_step_into_nan_is_shortened():
    t = np.linspace(1, 2, 5)
    for options in {}, {"penalty": penalties.L1()}:
        found = jaxreg.solve_nonlinear(
            lambda x: t * jnp.log(x[0]), t * np.log(1e-3), [5.0], 0.0, **options
        )
        assert found.status == Status.OK
        assert_allclose(found.x, 1e-3, rtol=1e-3)


@LONG
def test_running_out_of_steps_and_a_start_with_no_slope_are_statuses():
    with pytest.warns(RegularizationWarning, match="NOT_CONVERGED"):
        assert jaxreg.solve_nonlinear(saturating, B, START, 0.05, L=D, max_steps=2).steps == 2
    with pytest.warns(RegularizationWarning, match="SINGULAR"):
        jaxreg.solve_nonlinear(lambda x: x**2, np.ones(3), np.zeros(3), 0.1)


@LONG
def test_the_resolution_and_the_report_are_of_the_linearization():
    J = its_jacobian(by_scipy(B, 0.05))
    R = analysis.resolution(saturating, B, 0.05, start=START, L=D)
    assert_allclose(R, np.linalg.solve(J.T @ J + 0.05**2 * D.T @ D, J.T @ J), atol=1e-6)
    figure = jaxreg.plot.report(saturating, B, start=START, L=D, rules=[rules.Auto()])
    assert any("linearized" in text.get_text() for text in figure.subfigs[0].texts)


@pytest.mark.parametrize(
    ("forward", "keywords", "error", "cause"),
    [
        (lambda x: x[:3], {}, ValueError, r"forward returns shape \(3,\)"),
        (lambda x: 1j * x, {}, TypeError, "real floats"),
        (in_numpy, {}, TypeError, "pass jacobian="),
        (K, {}, TypeError, "call jaxreg.solve"),
        (saturating, {"method": methods.TSVD(), "param": 3}, ValueError, "Drop method"),
        (in_numpy, {"jacobian": lambda x: K[:3]}, ValueError, "a row for each datum"),
        (in_numpy, {"jacobian": lambda x: 1.1 * its_jacobian(x)}, ValueError, "disagrees"),
        (
            saturating,
            {"jacobian": lambda x: jax.jacobian(saturating)(x)[::-1]},
            ValueError,
            "disagrees",
        ),
        pytest.param(
            lambda x: jnp.log(x - 1),
            {"param": 0.1},
            ValueError,
            "NaN or infinite at start",
            marks=LONG,
        ),
    ],
)
def test_refusals(forward, keywords, error, cause):
    with pytest.raises(error, match=cause):
        jaxreg.solve_nonlinear(forward, B, START, **keywords)


def test_the_linear_calls_point_here():
    with pytest.raises(ValueError, match="solve_nonlinear"):
        operators.from_function(jnp.tanh, 3)
    with pytest.raises(TypeError, match="solve_nonlinear"):
        jaxreg.solve(jnp.tanh, np.ones(3))


def test_the_test_problems_against_their_equations():
    p = problems.sounding(
        [1e-9, 1e9], [100.0]
    )  # the shortest period sees the top, the longest the bottom
    assert_allclose(p.A(jnp.array([1.0, 3.0])), [1, 3, np.pi / 4, np.pi / 4], atol=1e-3)
    p = problems.autoconvolution(400)
    assert_allclose(p.A(p.t), p.s**3 / 6, atol=1e-5)
    p = problems.conductivity(31)  # −Δu = 1 has the value 0.07367 in the middle of the square
    assert_allclose(p.A(p.start + np.log(2))[0, 15, 15], 14 * 0.07367 / 2, rtol=2e-3)


def planck(x):
    """Near zero it is finite, and its derivative is NaN."""
    return 1e3 / (jnp.exp(1000 / x) - 1)


@LONG
def test_a_rule_does_not_drag_a_good_guess_to_the_prior():
    truth = np.array([260.0, 270, 280])
    found = jaxreg.solve_nonlinear(planck, planck(truth), np.full(3, 250.0))
    assert_allclose(found.x, truth, rtol=1e-3)


@LONG
@pytest.mark.parametrize("options", [{}, {"penalty": penalties.L1()}], ids=["damped", "shortened"])
def test_a_step_to_where_the_jacobian_is_nan_is_taken_back(options):
    def root(x):
        return jnp.sqrt(x * (x > 0))

    found = jaxreg.solve_nonlinear(root, [0.1], [4.0], 0.0, **options)
    assert found.status == Status.OK
    assert_allclose(found.x, 0.01, rtol=1e-2)


@LONG
def test_a_fit_in_float32_with_any_units_and_on_too_high_a_baseline():
    t = np.linspace(0, 5e-6, 50, dtype=np.float32)
    noise = np.random.default_rng(1).normal(size=50).astype(np.float32)

    def decay(x):
        return x[0] * jnp.exp(-t / x[1]) + x[2]

    truth = np.float32([3e5, 1e-6, 20])
    band = analysis.propagated_noise(
        decay, decay(truth) + 300 * noise, 0.0, start=2 * truth, sigma=300
    )
    J = np.float64(jax.jacobian(decay)(band.x) * band.x[None]) / 300
    assert band.status == Status.OK
    assert_allclose(
        band.std, abs(np.asarray(band.x)) * np.diag(np.linalg.inv(J.T @ J)) ** 0.5, rtol=1e-3
    )
    truth = np.float32([3, 1e-6, 1e6])
    with pytest.warns(RegularizationWarning, match="PRECISION_LIMIT"):
        jaxreg.solve_nonlinear(
            decay, decay(truth) + 0.2 * noise, truth * np.float32([0.3, 2, 1]), 0.0
        )
