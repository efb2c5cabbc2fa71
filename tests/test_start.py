"""`start` changes the cost of a solve, and not its answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex import BELL, picture
from numpy.testing import assert_allclose
from support import add_noise, classic, relative

import jaxreg
from jaxreg import Status, operators, penalties, rules

SHAPE = (40, 40)
BLUR = operators.convolution(np.kron(BELL, np.ones((2, 2)) / 4), SHAPE)
PERIODIC = operators.convolution(np.kron(BELL, np.ones((2, 2)) / 4), SHAPE, "periodic")
A, X = classic("phillips", 48)
TV = {"penalty": penalties.TV()}

CASES = {
    "conjugate gradients": (BLUR, picture(SHAPE), 0.1, {"L": operators.gradient(SHAPE)}),
    "ADMM": (PERIODIC, picture(SHAPE), 0.06, TV),
    "Newton": (A, X, 0.3, TV),
    "descent": (PERIODIC, picture(SHAPE), 0.06, {"penalty": penalties.TV(smoothing=0.005)}),
}
LONG = pytest.mark.long


def posed(name):
    operator, x, lam, keywords = CASES[name]
    clean = np.asarray(operator @ x)
    b = add_noise(clean.ravel(), 0.02)[0].reshape(clean.shape)
    return functools.partial(jaxreg.solve, operator, b, **keywords), lam


@pytest.mark.parametrize(
    "name", [n if n == "Newton" else pytest.param(n, marks=LONG) for n in CASES]
)
def test_a_near_start_saves_most_steps_and_a_useless_one_does_no_harm(name):
    solve, lam = posed(name)
    cold, earlier = solve(1.005 * lam), solve(lam)
    warm = solve(1.005 * lam, start=earlier)
    # ADMM has to watch x for some windows, however near it starts.
    assert (2.5 if name == "ADMM" else 3) * int(warm.steps) <= int(cold.steps)
    useless = [earlier.x * factor for factor in (np.nan, -1e12, -1.0)]
    for found in warm, *(solve(1.005 * lam, start=x) for x in useless):
        assert found.status == Status.OK and relative(found.x, cold.x) < 5e-3


@LONG
def test_a_start_at_a_flat_solution_does_not_stall():
    solve = posed("ADMM")[0]
    cold, warm = solve(30.15), solve(30.15, start=solve(30.0))
    assert warm.status == Status.OK and warm.steps <= cold.steps


@LONG
@pytest.mark.parametrize(
    "rule", [rules.Auto(), rules.Discrepancy(0.4)], ids=["Auto", "Discrepancy"]
)
def test_a_rule_makes_the_same_choice_from_any_earlier_solution(rule):
    solve = posed("ADMM")[0]
    cold = solve(rule)
    assert solve(rule, start=cold).steps < cold.steps
    for factor in 1, 1e-3, 30:
        warm = solve(rule, start=jaxreg.Solution(**vars(cold) | {"param": factor * cold.param}))
        assert warm.status == cold.status == Status.OK
        assert_allclose(warm.param, cold.param, rtol=0.1)


@LONG
def test_frames_of_a_film_under_scan_and_no_derivative_in_the_start():
    frames = add_noise(A @ X, 0.02)[0] * np.linspace(1, 1.02, 3)[:, None]

    def film(first):
        def step(last, b):
            found = jaxreg.solve(A, b, 0.3, start=last, **TV)
            return found.x, found.x

        return jax.lax.scan(step, first, frames)[1]

    x, slope = jax.jit(lambda first: jax.jvp(film, (first,), (first,)))(jnp.ones(48))
    assert_allclose(x[-1], jaxreg.solve(A, frames[-1], 0.3, **TV).x, atol=1e-5)
    assert not slope.any()


@LONG
def test_deconvolve_continues_a_start_over_the_margin_and_columns_have_their_own():
    b = np.stack([picture(SHAPE), picture(SHAPE).T], -1)
    cold = jaxreg.deconvolve(b, BELL, 0.1, channel_axis=-1)
    assert relative(jaxreg.deconvolve(b, BELL, 0.1, channel_axis=-1, start=cold).x, cold.x) < 5e-3


def test_a_direct_route_ignores_it_but_checks_its_shape():
    assert_allclose(jaxreg.solve(A, A @ X, 0.1, start=1e9 * X).x, jaxreg.solve(A, A @ X, 0.1).x)
    with pytest.raises(ValueError, match=r"start has shape \(3,\)"):
        jaxreg.solve(A, A @ X, 0.1, start=np.ones(3))
