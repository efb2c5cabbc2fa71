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
e = normal(RNG, N) / N
PROBLEMS = {name: classic(name, N) for name in CLASSIC} | degenerate(N)

FLAT = "Auto", "MarginalLikelihood", "NCP", "Whiteness"
LEVELS = 0.01, 0.05, 0.2
TOLERANCES = {1: 1e-5, 2: 1e-4}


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
    values = [value.astype(float) for value in (s.residual_norm, s.param, s.penalty_norm, s.dof)]
    return jnp.append(jnp.array(values), s.x / jnp.linalg.norm(x)), s


def mismatch(fn, derivative, value, b, tolerance):
    """The least relative error over a few steps, since no one step suits every problem."""

    def sizes(fields):
        return np.append(np.abs(fields[:4]), np.linalg.norm(fields[4:]))

    scale = sizes(derivative) + sizes(value) + [1e-8 * np.linalg.norm(b), 0, 0, 0, 1]
    least = np.inf
    for h in 1e-5, 1e-4, 1e-6, 1e-3, 1e-7, 1e-8:
        least = min(least, np.max(sizes(central_difference(fn, h) - derivative) / scale))
        if least < tolerance:
            break
    return least


def derivatives(method, rule, general):
    """Two programs: for the fields with their slopes and the solution, and for their curvatures."""

    @jax.jit
    def first(t, *args):
        along = functools.partial(fields, method, rule, general)
        return jax.jvp(lambda t: along(t, *args), (t,), (1.0,), has_aux=True)

    second = jax.jit(lambda t, *args: jax.jvp(lambda t: first(t, *args)[1], (t,), (1.0,))[1])
    return lambda *args: jax.device_get(first(*args)), second


def error_on(name, level, first, second, method, rule, general, order):
    """The error of the derivative of that order, or None if differences cannot show it."""
    A, x = PROBLEMS[name]
    b, noise_norm = add_noise(A @ x, level)
    s = np.linalg.svd(A, compute_uv=False)
    _, slope, solution = first(0.0, (1.0, 1.0), A, b, noise_norm, x)
    assert np.all(np.isfinite(slope)), name
    if solution.status not in (Status.OK, Status.SUSPECT):
        assert slope[1] == 0, name
        return None
    if name == "identity" and (method == "NuMethod" or (method == "Filter" and rule in FLAT)):
        return None  # γ₁ sets the step, and has a kink; the user's 1 − f is lost to rounding
    if method == "ModifiedTSVD" or (method == "TSVD" and not general):
        k = int(solution.param)
        if s[k - 1] - np.append(s, 0)[k] < 1e-9 * s[0]:
            return None  # a cut inside a cluster, or among rounding errors
    cutoff = s[min(int(solution.dof), N - 1)] if method in COUNTING else solution.param
    if cutoff < (1e-7 if order == 1 else 1e-4) * s[0]:
        return None  # the rule fell into the noise, where differences say nothing
    # The first change of A keeps its rank. The second lifts the tiny singular values to its own
    # size, which gives some rules a new global minimum. DampedSVD amplifies the vectors of tiny
    # singular values, which any change of A redraws at random.
    regular = s[-1] > 1e-6 * s[0]
    steady = rule in (None, "Discrepancy", "Oracle") or (rule == "Auto" and not general)
    directions = regular or method != "DampedSVD", regular or (steady and method != "DampedSVD")

    args = tuple(map(float, directions)), A, b, noise_norm, x

    def at(t):
        return first(t, *args)[:2]

    found = at(0.0)
    if method in COUNTING and any(at(t)[0][1] != found[0][1] for t in (-2e-6, 2e-6)):
        return None  # a split cluster offers new counts
    if method not in COUNTING and all(at(t)[0][1] < 1e-7 * s[0] for t in (-1e-8, 1e-8)):
        return None  # rounding alone keeps the rule out of the noise, at this one point
    reference = np.abs(found[:order]).sum(0)
    derivative = found[1] if order == 1 else np.asarray(second(0.0, *args))
    return mismatch(lambda t: at(t)[order - 1], derivative, reference, b, TOLERANCES[order])


def sweep(method, rule, general=False, order=1):
    """Check every problem on which the solution has a derivative: at least 7 of the 13."""
    programs = derivatives(method, rule, general)
    for each in range(1, order + 1):
        checked = {}
        for name in PROBLEMS:
            # Where a rule fails at one level of noise, it may have an optimum at another.
            errors = (error_on(name, v, *programs, method, rule, general, each) for v in LEVELS)
            if (error := next((error for error in errors if error is not None), None)) is not None:
                checked[name] = error
        wrong = {name: error for name, error in checked.items() if not error < TOLERANCES[each]}
        assert not wrong, f"order {each}: {wrong}"
        assert len(checked) >= 7, f"order {each}: only {list(checked)}"


# A rule's derivative is written once for Tikhonov's filter and once for any other, so each rule
# meets one other. ModifiedTikhonov takes Tikhonov's λ, and a count has no derivative.
OTHERS = {
    "DampedSVD": [
        None,
        "Whiteness",
        "Discrepancy",
        "GCV",
        "LCurve",
        "QuasiOptimality",
        "UPRE",
        "Oracle",
    ],
    "Filter": [None, "Auto", "Kitagawa", "MarginalLikelihood", "NCP", "Minimize", "PenaltyNorm"],
    "ModifiedTikhonov": [None, "Auto", "Oracle"],
    "TSVD": ["Auto", "Discrepancy", "Minimize"],
    "Landweber": [None],
    "NuMethod": [None],
}
# These share the code of their second derivative with QuasiOptimality, GCV, Oracle or Discrepancy.
ONCE = ["Kitagawa", "UPRE", "NCP", "Whiteness", "Minimize", "PenaltyNorm"]


def test_every_rule_meets_another_filter():
    assert set(RULES) <= {*OTHERS["DampedSVD"], *OTHERS["Filter"]}


@pytest.mark.parametrize(
    ("method", "rule"),
    [("Tikhonov", "Auto"), ("TSVD", None)]
    + [
        pytest.param(method, rule, marks=pytest.mark.slow)
        for method, rules in (OTHERS | {"Tikhonov": ONCE}).items()
        for rule in rules
    ],
)
def test_first_derivatives(method, rule):
    sweep(method, rule)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "rule"),
    [("Tikhonov", rule) for rule in (None, "GCV", "Auto")]
    + [(method, None) for method in ("TSVD", "ModifiedTSVD", "Filter")],
)
def test_first_derivatives_in_general_form(method, rule):
    sweep(method, rule, general=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "general"),
    [(rule, False) for rule in [None, *RULES] if rule not in ONCE] + [("Discrepancy", True)],
)
def test_first_and_second_derivatives_of_tikhonov(rule, general):
    sweep("Tikhonov", rule, general, order=2)
