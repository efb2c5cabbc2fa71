"""The three searches and the guard, on functions whose answers are known in closed form."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreg import Status
from jaxreg._search import guard, refine, table, warm
from jaxreg._search.newton import newton
from jaxreg._spectral.spectrum import Measure, Scales, Spectrum

NO, YES = jnp.bool_(False), jnp.bool_(True)
MISSES = Status.NOISE_TOO_SMALL, Status.NOISE_TOO_LARGE


@pytest.fixture(autouse=True)
def as_inside_solve():
    """The entry points lift JAX's strict modes before they reach a search."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_newtons_method_bisects_where_it_would_diverge():
    found = newton(lambda u: jnp.arctan(u - 1), *jnp.array([-8.0, -10, 10]), 12)
    assert found == pytest.approx(1, abs=1e-12)


# The table.


def least(fn, dtype=float, cheap=True, **options):
    """The minimum of fn(log λ) for 1e-6 ≤ λ ≤ 100."""
    criterion = table.Criterion(lambda p: (fn(jnp.log(p)),), cheap=cheap)
    return table.minimize(criterion, *jnp.array([1e-6, 100], dtype), **options)


def dips(t, deeper):
    return 2 - jnp.exp(-((t + 9) ** 2)) - deeper * jnp.exp(-((t + 1) ** 2))


@pytest.mark.parametrize("cheap", [True, False])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-9)])
def test_a_table_finds_a_minimum_anywhere_between_its_points(dtype, tolerance, cheap):
    # exp(u) − u is least at u = 0, and is no parabola.
    def find(centre):
        return least(lambda t: jnp.exp((t - centre) / 2) - (t - centre) / 2, dtype, cheap)

    centres = np.linspace(-13.8, 4.6, 101, dtype=dtype)
    found = jax.jit(jax.vmap(find))(centres)
    assert found.param.dtype == dtype and not np.any(found.at_low | found.at_high)
    np.testing.assert_allclose(np.log(found.param), centres, atol=tolerance)


def test_a_table_ranks_two_dips_of_nearly_one_depth():
    found = jax.jit(jax.vmap(lambda deeper: least(lambda t: dips(t, deeper))))(
        np.array([0.9999, 1.0001])
    )
    np.testing.assert_allclose(np.log(found.param), [-9, -1], atol=1e-8)
    near = jax.jit(lambda: least(lambda t: dips(t, 2), near=(jnp.array(1e-5), jnp.array(1e-3))))()
    assert np.log(near.param) == pytest.approx(-9)


def test_a_table_reports_its_ends_and_regularizes_least_where_nothing_is_preferred():
    found = jax.jit(jax.vmap(lambda slope: least(lambda t: 50 + slope * t)))(np.array([1.0, -1, 0]))
    np.testing.assert_allclose(found.param, [1e-6, 100, 1e-6])
    assert found.at_low.tolist() == [True, False, True]
    assert found.at_high.tolist() == [False, True, False]


def test_nan_is_no_minimum():
    found = jax.jit(lambda: least(lambda t: jnp.where(t < -10, jnp.nan, (t + 2) ** 2)))()
    assert np.log(found.param) == pytest.approx(-2)


@pytest.mark.parametrize(("tikhonov", "steps"), [(True, 1), (False, 1), (False, None)])
def test_a_table_solves_for_the_misfit_of_one_mode(tikhonov, steps):
    def misfit(p):
        return (p**2 / (1e-4 + p**2)) ** 2

    scales = Scales(*jnp.array([1, 1, 1e-12, 1e-2]), NO, 1)
    lams = np.geomspace(1e-11, 1, 60)
    solve = jax.jit(
        jax.vmap(lambda goal: table.root(misfit, misfit, goal, scales, tikhonov, steps))
    )
    found, at_floor = solve(np.append(misfit(lams), misfit(1e-13)))
    np.testing.assert_allclose(found, np.append(lams, 1e-12), rtol=1e-9)
    np.testing.assert_allclose(at_floor, misfit(1e-12))


@pytest.mark.parametrize(("most", "cheap"), [(40, False), (100_000, True), (100_000, False)])
def test_the_best_count(most, cheap):
    def find(centre):
        criterion = table.Criterion(lambda k: (jnp.abs(k.astype(float) - centre),), cheap=cheap)
        return table.minimize_count(criterion, 1, jnp.int32(most - 3), most)

    centres = np.array([0, 1, 7, 0.77 * most, most - 3, most]).round()
    assert jax.jit(jax.vmap(find))(centres).tolist() == np.clip(centres, 1, most - 3).tolist()


@pytest.mark.parametrize(
    ("falls", "goal", "count", "short"),
    [
        (True, 6.5, 4, False),
        (True, 6, 4, False),
        (True, 1, 8, True),
        (False, 6.5, 6, False),
        (False, 6, 6, False),
        (False, 9, 8, True),
    ],
)
def test_a_count_stays_within_its_goal(falls, goal, count, short):
    def values(k):
        return 10 - k.astype(float) if falls else k.astype(float)

    found, furthest, missed = table.root_count(values, goal, falls, jnp.int32(8), 10)
    assert (int(found), float(furthest), bool(missed)) == (count, 2 if falls else 8, short)


# The warm-started search.


def walk(fn, d=1, halvings=2, patience=1, above_max=None, failed=None, move=None, jagged=False):
    """The search on fn(log λ), and where its last solve was."""

    def visit(t, last, _):
        flags = (NO if flag is None else flag(t) for flag in (above_max, failed))
        return warm.Visit(t, fn(t), *flags, move and move(last, t))

    return warm.minimize(visit, jnp.zeros(d), d, halvings, patience, np.dtype(float), jagged)


def test_the_vertex_of_a_parabola_is_exact():
    centres = np.linspace(-15, 15, 23)
    found, last = jax.jit(jax.vmap(lambda c: walk(lambda t: (t[0] - c) ** 2)))(centres)
    assert found.interior.all() and not found.failed.any()
    np.testing.assert_allclose(last[:, 0], centres, atol=1e-10)


def test_two_weights_follow_a_slanted_valley():
    H, centre = np.array([[1, 0.9], [0.9, 1]]), np.array([-4.3, 1.7])
    found, last = jax.jit(lambda: walk(lambda t: (t - centre) @ H @ (t - centre), d=2))()
    assert found.interior
    np.testing.assert_allclose(last, centre, atol=1e-10)


@pytest.mark.parametrize(("patience", "dip"), [(1, -6), (3, -9)])
def test_patience_crosses_a_hill(patience, dip):
    def fn(t):
        k = t[0] / warm.STRIDE
        return jnp.minimum((k + 6) ** 2, 4 * (k + 9) ** 2 - 1)

    last = jax.jit(lambda: walk(fn, patience=patience))()[1]
    assert last[0] / warm.STRIDE == pytest.approx(dip)


def test_on_a_jagged_function_the_last_stride_is_patient_too():
    def fn(t):  # a dip half a stride from the trend's minimum, and a deeper one a stride further
        k = jnp.round(2 * t[0] / warm.STRIDE)
        return (k + 8) ** 2 - 3 * (k == -7) - 20 * (k == -5)

    for jagged, dip in (False, -7), (True, -5):
        found = jax.jit(functools.partial(walk, fn, halvings=1, patience=2, jagged=jagged))()[0]
        assert found.centre[0] == pytest.approx(dip * warm.STRIDE / 2)


def test_the_search_comes_down_from_above_lambda_max_or_says_that_it_is_there():
    def find(depth):
        def fn(t):  # flat but for a solver's errors above −5, with a dip or a rise below
            below = depth * ((t[0] + 7) ** 2 - 4)
            return jnp.where(t[0] > -5, -1e-9 * t[0], below)

        return walk(fn, above_max=lambda t: t[0] > -5)

    found, last = jax.jit(jax.vmap(find))(np.array([1.0, -1.0]))
    assert last[0, 0] == pytest.approx(-7) and last[1, 0] > -5.2
    assert found.interior.tolist() == [True, False]


def test_a_criterion_that_falls_for_ever_ends_at_the_edge():
    found, _ = jax.jit(lambda: walk(lambda t: t[0]))()
    assert not found.interior and not found.failed
    assert found.centre[0] == pytest.approx(-warm.reach(np.dtype(float)) * warm.STRIDE)


def test_a_failed_solve_matters_only_beside_the_minimum():
    def find(limit):
        return walk(lambda t: (t[0] + 3) ** 2, patience=3, failed=lambda t: t[0] < limit)[0]

    assert jax.jit(jax.vmap(find))(np.array([-4, -2.5])).failed.tolist() == [False, True]


@pytest.mark.parametrize("knows_slope", [True, False])
def test_a_root_or_the_side_on_which_it_was_missed(knows_slope):
    def find(centre, breaks):
        def solve(p, solves):
            u = jnp.log(p) - centre  # levels off at both ends, as a misfit does
            slope = 1 / (1 + u**2) if knows_slope else None
            return warm.Excess(solves + 1, ~breaks, jnp.arctan(u), slope)

        return warm.root(solve, 0, jnp.ones(()), tuple(jnp.exp(jnp.array([-20.0, 5]))), MISSES)

    centres = np.array([-15, -0.3, 4, -21, 6, -3])
    found = jax.jit(jax.vmap(find))(centres, np.arange(6) == 5)
    assert found.status.tolist() == [Status.OK] * 3 + [*MISSES, Status.NOT_CONVERGED]
    np.testing.assert_allclose(np.log(found.p[:5]), np.clip(centres[:5], -20, 5), atol=1e-9)
    assert found.state.max() <= 20 and found.state[5] == 1


# The search on a projection.


@pytest.mark.parametrize(("room", "settles"), [(100, True), (6, False)])
def test_a_projection_grows_until_its_answer_settles(room, settles):
    def review(size, before):
        y = 1 - 0.5 ** size.astype(float)
        return y, refine.has_settled(y, before, 1e-6)

    found = refine.refine(
        lambda size, _: refine.next_size(size), review, lambda size: size < room, 0, jnp.inf
    )
    assert found.settled == settles
    assert (
        abs(found.notes - 1) < 1e-6 and found.projection < 40 if settles else found.projection == 6
    )


@pytest.mark.parametrize("choice", [-0.7, -9.3, -20])
def test_shifts_descend_in_short_steps_and_surround_the_choice(choice):
    following = jax.jit(lambda shifts: refine.next_shift(shifts, jnp.array([choice], float), 1e-3))
    shifts = np.r_[0, np.full(24, np.inf)]
    for used in range(1, len(shifts)):
        shift, settled = following(shifts)
        if settled:
            break
        assert np.abs(shifts - float(shift)).min() <= 2 + 1e-12
        shifts[used] = shift
    shifts = shifts[:used]
    assert settled and np.abs(shifts - choice).min() < 0.1
    assert shifts.min() < min(choice - 1.4, -5.5) and shifts.max() > choice + 1.4
    assert used <= abs(choice) / 2 + 7


# The guard.

GAMMA = np.geomspace(1, 1e-8, 80)


def spectrum_of(beta):
    """That of diag(GAMMA), for these coefficients of b."""
    one, zero, gamma = jnp.ones(()), jnp.zeros(()), jnp.asarray(GAMMA)
    power, count = (Measure(gamma, jnp.asarray(mass), zero) for mass in (beta**2, 1 + 0 * beta))
    scales = {"scale": one, "size": one, "floor": 1e-15 * one, "smallest": gamma[-1]}
    rest = {"rows": 80 * one, "nullity": zero, "largest": one, "top": one, "error_unit": one}
    measures = {"power": power, "count": count, "error_power": None, "error_count": count}
    return Spectrum(**scales, **rest, **measures, empty=NO, breadth=1, whitened=False)


def test_the_guard_overrules_a_cut_off_inside_the_noise_and_no_other():
    # The signal γ² meets the noise at γ = 0.01, and ‖x‖ grows like 1 / λ below 1e-4.
    spectrum = spectrum_of(np.hypot(GAMMA**2, 1e-4))
    examine = jax.jit(lambda cutoff: guard.examine(spectrum, cutoff, NO))
    for cutoff in 0.1, 0.01:
        assert examine(cutoff).safer == 0 and not examine(cutoff).suspect
    for cutoff in 1e-4, 1e-7:
        assert 3e-3 < examine(cutoff).safer < 3e-2 and examine(cutoff).suspect


def test_the_guard_leaves_data_that_meet_the_picard_condition_alone():
    verdict = jax.jit(guard.examine)(spectrum_of(GAMMA**1.5), 1e-7, NO)
    assert verdict.safer == 0 and not verdict.contested


@pytest.mark.parametrize(
    ("strict", "minimum", "end", "grew"),
    [
        (False, -12, -3.12, True),
        (True, -12, -3.12, True),
        (True, -3.4, -3.12, True),
        (False, -3.4, -3.4, False),
    ],
)
def test_a_descent_stops_where_x_moved_least_once_the_risk_no_longer_falls_enough(
    strict, minimum, end, grew
):
    def move(last, t):  # 1.47, 1.03, 1.10 and 1.72 around −2.43, −3.12, −3.81 and −4.51
        return guard.Move(jnp.cosh((t + last)[0] / 2 + 3.37), YES & strict, jnp.ones(()), NO, NO)

    found, last = jax.jit(lambda: walk(lambda t: (t[0] - minimum) ** 2, move=move))()
    assert found.guarded == (end != minimum) and found.interior == (end == minimum)
    assert found.grew == grew and last[0] == pytest.approx(end, abs=0.01)


def test_a_descent_ends_without_alarm_where_the_fit_has_stalled():
    def move(last, t):
        return guard.Move(jnp.array(np.inf), NO, jnp.ones(()), t[0] < -5, NO)

    found, last = jax.jit(lambda: walk(lambda t: t[0], move=move))()
    assert found.guarded and not found.grew and abs(last[0] + 5) < warm.STRIDE


@pytest.mark.parametrize(
    ("rough_share", "kurtosis", "gain", "expected"),
    [
        (1, 1, 1.001, (8, False, 1.001, False)),
        (1, 9, 1.001, (8, True, 1.001, False)),
        (0.01, 9, 3, (np.inf, False, 3, False)),
        (0.01, 1, 1.001, (np.inf, False, 1.001, True)),
    ],
)
def test_a_move_counts_once_the_residual_is_noise(rough_share, kurtosis, gain, expected):
    forward = SimpleNamespace(in_shape=(4,))
    problem = SimpleNamespace(model=SimpleNamespace(forward=forward), penalties=[])
    shared = {"problem": problem, "x_size": 3.0, "dof": jnp.array(20.0), "rows": 40.0, "colour": 2}
    shared |= {"rough_share": jnp.array(rough_share), "kurtosis": kurtosis, "unused": lambda _: 0.5}
    before = SimpleNamespace(z=jnp.zeros(4), misfit=jnp.array(4.0 * gain), **shared)
    after = SimpleNamespace(z=jnp.full(4, 3.0), misfit=jnp.array(4.0), **shared)
    assert tuple(v.item() for v in guard.move(before, after)) == (
        *expected,
        rough_share < 0.3,
        False,
    )


def test_a_solution_has_blown_up_if_a_far_smaller_one_fits_nearly_as_well():
    def sizes(norms, misfits):
        return guard.Sizes(jnp.array(norms, float), jnp.ones(len(norms)), jnp.array(misfits))

    rival = sizes([1], [0.01])
    for norm, misfit, expected in (1.2, 0.01, 0), (30, 0.009, 30), (3, 1e-4, 0):
        assert guard.blow_ups(sizes([norm], [misfit]), rival)[0] == expected
    assert guard.blow_ups(sizes([3], [0.01]), rival, bounded=True)[0] == 0
