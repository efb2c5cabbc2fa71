"""The default rule where the noise is not white, and where the data show no noise floor."""

import functools

import jax
import numpy as np
import pytest
from scipy import signal
from support import METHODS, add_noise, central_difference, classic, difference, normal, relative

import jaxreg
from jaxreg import RegularizationWarning, Status, operators, rules
from jaxreg._compat.settings import standard
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Problem
from jaxreg._search.guard import has_blown_up

N, DRAWS = 64, 40
TIMES, DECAY_TIMES = np.linspace(0.01, 5, N), np.geomspace(0.02, 3, N)
DECAY = np.exp(-TIMES[:, None] / DECAY_TIMES)
AMPLITUDES = np.exp(-0.5 * (np.log(DECAY_TIMES / 0.3) / 0.4) ** 2)
AMPLITUDES /= AMPLITUDES.sum()
CURVE = DECAY @ AMPLITUDES

solve_rows = jax.jit(jax.vmap(jaxreg.solve, (None, 0)))


def noise(seed=0, correlation=0.0):
    shocks = normal(np.random.default_rng(seed), (DRAWS, N + 100))
    return signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], shocks)[:, 100:]


SPOILED = CURVE + 0.003 * noise() + 0.1 * (np.arange(N) == 2)


def over_best(A, B, x, solutions):
    """Each draw's error, over that of Tikhonov's solution at the best λ."""
    U, s, Vh = np.linalg.svd(A)
    gains = s / (s**2 + s[0] ** 2 * np.geomspace(1e-10, 10, 300)[:, None] ** 2)
    best = np.linalg.norm((B @ U.conj())[:, None] * gains - Vh @ x, axis=-1).min(1)
    return np.linalg.norm(np.asarray(solutions) - x, axis=1) / best


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.long)])
def test_one_bad_point_early_in_a_decay(dtype):
    found = solve_rows(DECAY.astype(dtype), SPOILED.astype(dtype))
    assert over_best(DECAY, SPOILED, AMPLITUDES, found.x).max() < 1.5
    assert np.all(found.status == Status.SUSPECT)


@pytest.mark.parametrize(
    "B",
    [
        CURVE * (1 + 0.02 * noise()),
        np.random.default_rng(0).poisson(1e4 * CURVE, (DRAWS, N)) / 1e4,
    ],
    ids=["relative", "counts"],
)
def test_a_decay_whose_noise_grows_with_the_signal(B):
    assert over_best(DECAY, B, AMPLITUDES, solve_rows(DECAY, B).x).max() < 10


def on_the_classic_set(correlation):
    ratios, statuses = [], []
    for seed, name in enumerate(["shaw", "phillips", "baart", "deriv2", "heat", "gravity"]):
        A, x = classic(name, N)
        for level in 1e-1, 1e-2, 1e-3:
            B = A @ x + level * np.linalg.norm(A @ x) / N**0.5 * noise(seed, correlation)
            found = solve_rows(A, B)
            ratios.extend(over_best(A, B, x, found.x))
            statuses.extend(np.asarray(found.status))
    return np.array(ratios), np.array(statuses)


def test_correlated_noise_is_not_fitted():
    ratios, statuses = on_the_classic_set(0.9)
    assert np.mean(ratios > 10) <= 0.01 and np.median(ratios) < 1.2
    assert set(statuses) == {Status.OK, Status.SUSPECT}


def test_white_noise_raises_no_alarm():
    ratios, statuses = on_the_classic_set(0.0)
    assert np.mean(statuses != Status.OK) <= 0.01 and np.median(ratios) < 1.1


def test_a_signal_that_returns_far_above_the_noise_is_kept():
    A, _ = classic("gravity", N)
    Vh = np.linalg.svd(A)[2]
    x = Vh[0] + 3 * Vh[11]  # ‖x‖ settles and grows again, just as it would with noise
    found = solve_rows(A, A @ x + 1e-9 * noise())
    assert np.all(found.status == Status.OK)
    assert max(relative(row, x) for row in found.x) < 1e-3


def test_data_that_need_no_regularization_are_ok():
    rng = np.random.default_rng(0)
    A = np.linalg.qr(normal(rng, (N, N)))[0] * np.linspace(1, 3, N)
    B = normal(rng, (DRAWS, N)) @ A.T
    found = solve_rows(A, B)
    assert np.all(found.status == Status.OK)
    assert np.median(np.linalg.norm(np.asarray(found.x) @ A.T - B, axis=1)) < 1e-6


@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_features_with_a_common_offset_are_not_cut_down_to_it_silently(noise):
    rng = np.random.default_rng(0)
    A, X = 5 + rng.random((100, 20)), normal(rng, (DRAWS, 20))
    B = X @ A.T + noise * normal(rng, (DRAWS, 100))
    found, plain = solve_rows(A, B), np.linalg.lstsq(A, B.T)[0].T
    good = np.linalg.norm(found.x - X, axis=1) < 1.5 * np.linalg.norm(plain - X, axis=1)
    assert np.all(good | (found.status == Status.SUSPECT))
    assert np.mean(good & (found.status == Status.OK)) > 0.75


def regressions(draws):
    """80 samples of 90 features, with noise a third of the signal."""
    rng = np.random.default_rng(0)
    A, x = normal(rng, (draws, 80, 90)), normal(rng, (draws, 90)) / 90**0.5
    return A, np.einsum("dij,dj->di", A, x) + normal(rng, (draws, 80)) / 3, x


def test_a_wide_regression_is_not_interpolated():
    A, B, x = regressions(DRAWS)
    found = jax.jit(jax.vmap(jaxreg.solve))(A, B)
    # The ridge of the true prior, which no rule can beat on average.
    ideal = np.linalg.solve(A.mT @ A + 10 * np.eye(90), A.mT @ B[..., None])[..., 0]
    assert np.sum((found.x - x) ** 2) < 1.25 * np.sum((ideal - x) ** 2)
    assert np.all(found.status == Status.OK)

    U, s, _ = np.linalg.svd(A, full_matrices=False)
    g = 1 / (1 + (s[:, None] / np.geomspace(1e-3, 1e2, 100)[:, None]) ** 2)
    gcv = np.sum((g * (B[:, None] @ U)) ** 2, -1) / g.sum(-1) ** 2
    assert np.sum(found.dof > 79) <= np.sum(g.sum(-1)[np.arange(DRAWS), gcv.argmin(1)] < 1)


@pytest.mark.long
def test_a_crop_that_is_solved_as_periodic():
    u, v = np.meshgrid(*[np.linspace(0, 1, 76)] * 2)
    scene = 0.2 + 0.6 * u * v + 0.3 * (np.hypot(u - 0.3, v - 0.6) < 0.2)
    psf = np.outer(*[np.exp(-0.5 * (np.arange(-6, 7) / 1.8) ** 2)] * 2)
    psf /= psf.sum()
    b = signal.convolve2d(scene, psf, "valid") + 1e-3 * normal(np.random.default_rng(0), (N, N))
    with pytest.warns(RegularizationWarning, match="contradict"):
        found = jaxreg.solve(operators.convolution(psf, (N, N), "periodic"), b)
    assert found.status == Status.SUSPECT
    assert relative(found.x, scene[6:-6, 6:-6]) < 0.3


@pytest.mark.long
@pytest.mark.parametrize(
    "keywords",
    [{"method": METHODS[name]} for name in ("TSVD", "GolubKahan", "LSQR")]
    + [{"L": difference(N)}, {"bounds": (-1e6, None)}, {"max_dense": 0}, {"sigma": 0.003}],
    ids=["TSVD", "GolubKahan", "LSQR", "L", "bounds", "large", "sigma"],
)
def test_every_route_is_guarded(keywords):
    solve = functools.partial(jaxreg.solve, DECAY, **keywords)
    found = jax.jit(jax.vmap(solve))(SPOILED[:8])
    assert over_best(DECAY, SPOILED[:8], AMPLITUDES, found.x).max() < 3
    assert np.all(found.status == Status.SUSPECT)


@pytest.mark.long
def test_bounds_that_bind_guard_the_choice_by_themselves():
    found = jax.jit(jax.vmap(functools.partial(jaxreg.solve, DECAY, bounds=(0, None))))(SPOILED)
    assert over_best(DECAY, SPOILED, AMPLITUDES, found.x).max() < 3


@pytest.mark.long
def test_complex_data_are_guarded_as_real_ones_are():
    phases = np.exp(1j * np.arange(N))
    found = solve_rows(phases[:, None] * DECAY, phases * SPOILED)
    assert relative(found.x, solve_rows(DECAY, SPOILED).x) < 1e-6
    assert np.all(found.status == Status.SUSPECT)


@pytest.mark.long
@pytest.mark.parametrize("name", ["overruled", "bounded", "wide"])
def test_the_choice_keeps_its_derivative(name):
    A, b = (DECAY, SPOILED[0]) if name != "wide" else (M[0] for M in regressions(1)[:2])
    rng = np.random.default_rng(1)
    dA, db = A * normal(rng, A.shape[1]), b * normal(rng, b.shape)

    def lam(t):
        bounds = (0, None) if name == "bounded" else None
        return jaxreg.solve(A + t * dA, b + t * db, bounds=bounds).param

    expected = central_difference(jax.jit(lam), 1e-5)
    assert jax.jit(jax.grad(lam))(0.0) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.long
def test_the_surrogate_is_least_at_the_guarded_choice():
    lam = float(solve_rows(DECAY, SPOILED).param[0])
    surrogate = jax.vmap(lambda p: jaxreg.surrogate(DECAY, SPOILED[0], p, rule=rules.Auto()))
    assert np.argmin(jax.jit(surrogate)(lam * np.array([1e-4, 0.99, 1, 1.01]))) == 2


@pytest.mark.long
def test_sigma_shows_the_noise_floor_below_a_signal_that_does_not_fall_steadily():
    bands = (80, 300, 100), (20, 60, 150), (3, 15, 50), (0.3, 2, 100)
    gamma = np.concatenate([np.geomspace(*band) for band in bands])
    rng, A = np.random.default_rng(0), np.diag(gamma)
    x = normal(rng, 400) * np.where((gamma >= 20) & (gamma <= 60), 3 / gamma, 0.5 + (gamma > 70))
    b = gamma * x + normal(rng, 400)
    solve = jax.jit(lambda b, sigma: jaxreg.solve(A, b, sigma=sigma))
    found, misled = solve(b, 1.0), solve(b, 100.0)
    ratios = over_best(A, np.stack([b, b]), x, [found.x, misled.x])
    assert ratios[0] < 1.25 < ratios[1] and found.status == Status.OK
    assert found.param < 100 * misled.param / 3

    # Where the models do find the floor, the scale of sigma is of no account.
    b = gamma**1.5 * normal(rng, 400) / 10 + normal(rng, 400)
    for sigma in 0.1, 0.7, 10.0:
        assert relative(solve(b, sigma).x, solve(b, 1.0).x) < 1e-9


def test_features_in_different_units_do_not_pass_for_noise_silently():
    rng, units = np.random.default_rng(0), np.geomspace(1e3, 1e-2, 30)
    solve = jax.jit(jaxreg.solve)
    for _ in range(20):
        features, x = rng.normal(size=(40, 30)), rng.normal(size=30)
        b = add_noise(features @ x, 0.1, rng)[0]
        raw, scaled = solve(features * units, b), solve(features, b)
        assert raw.status == Status.SUSPECT or relative(raw.x * units, x) < 0.5
        assert scaled.status == Status.OK and relative(scaled.x, x) < 0.5


@pytest.mark.long
@pytest.mark.parametrize(
    "keywords",
    [
        {"method": jaxreg.methods.GolubKahan()},
        {"method": jaxreg.methods.LSQR(), "max_dense": 0},
        {"L": jaxreg.operators.difference(20), "max_dense": 0},
    ],
    ids=["GolubKahan", "LSQR", "iterative"],
)
def test_spare_rows_with_white_noise_raise_no_suspicion_on_a_projection(keywords):
    A = np.exp(-40 * np.subtract.outer(np.linspace(0, 1, 88), np.linspace(0, 1, 20)) ** 2)
    operator = jaxreg.operators.from_function(lambda x: A @ x, 20)
    solve = jax.jit(lambda b: jaxreg.solve(operator, b, **keywords).status)
    for b in add_noise(A @ np.sin(np.linspace(0, 3, 20)), 0.01, draws=5)[0]:
        assert solve(b) == Status.OK


@pytest.mark.parametrize(("amplitude", "expected"), [(6, True), (1.5, False)])
def test_a_smooth_margin_does_not_hide_a_blow_up(amplitude, expected):
    """The margin is three quarters of x. At a width of 48, flat indices would all lie in it."""
    bell = np.exp(-0.5 * (np.arange(-12, 13) / 1.5) ** 2)
    A = operators.convolution(np.outer(bell, bell), (48, 48), "valid")
    x = 1 + np.pad(amplitude * np.resize([1.0, -1], (24, 24)), 12)
    problem = Problem.of(Model(A), jax.numpy.ones((24, 24)))
    solution = jaxreg.Solution(x, 1.0, 1.0, 1.0, 500.0, 0, Status.OK)
    assert jax.jit(standard(has_blown_up))(problem, solution) == expected
