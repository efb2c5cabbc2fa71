"""Derivatives of every float field, for every filter and rule, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    CLASSIC,
    COUNTING,
    METHODS,
    RULES,
    add_noise,
    all_rules,
    central_difference,
    classic,
    degenerate,
    difference,
    normal,
)

import jaxreg
from jaxreg import Status

N = 36
RNG = np.random.default_rng(0)
E, F, G, H = (normal(RNG, (N, N)) / N for _ in range(4))
e, WEIGHTS = normal(RNG, N) / N, normal(RNG, N)
PROBLEMS = {name: classic(name, N) for name in CLASSIC} | degenerate(N)

FLAT = "Auto", "MarginalLikelihood", "NCP", "Whiteness"


def fields(method, rule, general, t, directions, A, b, noise_norm, x):
    """The solution along a line through every input. `directions` weighs two changes of A."""
    size = jnp.linalg.norm(A) / 2
    A = A + t * (directions[0] * (F @ A + A @ G) + directions[1] * size * E)
    fixed = 3 if method in COUNTING else 0.02 * size * (1 + t)
    param = all_rules(noise_norm * (1 + t), x)[rule] if rule else fixed
    keywords = {}
    if general:
        keywords = {
            "L": difference(N, 2) + t * H[2:],
            "x0": t * e,
            "sigma": 1 + t * e,
            "unpenalized": np.cos(np.arange(N) / 9) + t * e,
        }
    s = jaxreg.solve(A, b + t * noise_norm * e, param, method=METHODS[method], **keywords)
    values = [s.x @ WEIGHTS / jnp.linalg.norm(x), s.param, s.residual_norm, s.penalty_norm, s.dof]
    return jnp.array(values), s


def mismatch(fn, derivative, value, b):
    """The least relative error over a few steps, since no one step suits every problem."""
    scale = np.abs(derivative) + np.abs(value) + [1, 0, 1e-8 * np.linalg.norm(b), 0, 0]
    steps = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
    return min(np.max(np.abs(central_difference(fn, h) - derivative) / scale) for h in steps)


def sweep(method, rule, general=False, order=1):
    """Check every problem on which the solution has a derivative, and say how many that is."""

    @jax.jit
    def first(t, *args):
        along = functools.partial(fields, method, rule, general)
        return jax.jvp(lambda t: along(t, *args), (t,), (1.0,), has_aux=True)

    second = jax.jit(lambda t, *args: jax.jvp(lambda t: first(t, *args)[1], (t,), (1.0,))[1])
    checked = []
    for name, (A, x) in PROBLEMS.items():
        b, noise_norm = add_noise(A @ x, 0.01)
        s = np.linalg.svd(A)[1]
        value, slope, solution = first(0.0, (1.0, 1.0), A, b, noise_norm, x)
        assert np.all(np.isfinite(slope)), name
        if solution.status not in (Status.OK, Status.SUSPECT):
            assert slope[1] == 0, name
            continue
        if name == "identity" and (method == "NuMethod" or (method == "Filter" and rule in FLAT)):
            continue  # γ₁ sets the step, and has a kink; the user's 1 − f is lost to rounding
        if method == "ModifiedTSVD" or (method == "TSVD" and not general):
            k = int(solution.param)
            if (
                s[k - 1] - np.append(s, 0)[k] < 1e-9 * s[0]
            ):  # a cut inside a cluster, or among rounding errors
                continue
        cutoff = s[min(int(solution.dof), N - 1)] if method in COUNTING else solution.param
        if (
            cutoff < (1e-7 if order == 1 else 1e-4) * s[0]
        ):  # the rule fell into the noise, where differences say nothing
            continue
        # The first change of A keeps its rank. The second lifts the tiny singular values to its own
        # size, which gives some rules a new global minimum. DampedSVD amplifies the vectors of tiny
        # singular values, which any change of A redraws at random.
        regular = s[-1] > 1e-6 * s[0]
        steady = rule in (None, "Discrepancy", "Oracle") or (rule == "Auto" and not general)
        directions = (
            (regular or method != "DampedSVD"),
            regular or (steady and method != "DampedSVD"),
        )
        args = tuple(map(float, directions)), A, b, noise_norm, x
        value, slope, _ = first(0.0, *args)
        nearby = np.array([first(t, *args)[0][1] for t in (-2e-6, 2e-6)])
        if method in COUNTING and np.any(nearby != value[1]):  # a split cluster offers new counts
            continue
        derivative = slope if order == 1 else second(0.0, *args)

        def lower_order(t, args=args):
            return np.asarray(first(t, *args)[order - 1])

        reference = value if order == 1 else np.abs(value) + np.abs(slope)
        error = mismatch(lower_order, np.asarray(derivative), np.asarray(reference), b)
        checked.append((name, error))
    assert max(error for _, error in checked) < (1e-5 if order == 1 else 1e-4), checked
    return len(checked)


FILTERS = ["Tikhonov", "ModifiedTikhonov", "DampedSVD", "Filter", "TSVD", "Landweber", "NuMethod"]
QUICK = {("Tikhonov", "Auto"), ("TSVD", None)}


@pytest.mark.parametrize(
    ("method", "rule"),
    [
        pytest.param(method, rule, marks=[pytest.mark.slow] * ((method, rule) not in QUICK))
        for method in FILTERS[:5]
        for rule in [None, *RULES]
    ]
    + [pytest.param(method, None, marks=pytest.mark.slow) for method in FILTERS[5:]],
)
def test_first_derivatives(method, rule):
    assert sweep(method, rule) >= 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "rule"),
    [("Tikhonov", rule) for rule in (None, "GCV", "Auto", "Discrepancy")]
    + [(method, None) for method in ("TSVD", "ModifiedTSVD", "Filter")],
)
def test_first_derivatives_in_general_form(method, rule):
    assert sweep(method, rule, general=True) >= 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "general"), [(rule, False) for rule in [None, *RULES]] + [("Discrepancy", True)]
)
def test_second_derivatives_of_tikhonov(rule, general):
    assert sweep("Tikhonov", rule, general, order=2) >= 6
