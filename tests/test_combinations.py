"""Walk the manual's table of what goes together."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import lsq_linear
from support import (
    COUNTING,
    METHODS,
    RULES,
    add_noise,
    all_rules,
    central_difference,
    difference,
    graded,
    normal,
    relative,
)

import jaxreg
from jaxreg import Status, methods, operators, rules

PAGE = pathlib.Path(__file__).parents[1] / "docs/combinations.md"
HEADER, _, *ROWS = (
    [cell.strip(" `") for cell in line.split("|")[1:-1]]
    for line in PAGE.read_text("utf-8").splitlines()
    if line.startswith("|")
)
TABLE = {row[0]: dict(zip(HEADER[1:], row[1:], strict=True)) for row in ROWS}

M, N = 24, 14
RNG = np.random.default_rng(0)
A = graded(RNG, M, N, 1e-3)
X = A.T @ normal(RNG, M)
B, NOISE_NORM = add_noise(A @ X, 0.03)
E, V = normal(RNG, (M, N)) / M, normal(RNG, N)

quiet = jax.jit(jaxreg.solve, static_argnames="max_dense")


def solve(name, A=A, b=B, **keywords):
    return quiet(A, b, 4 if name in COUNTING else 0.05, method=METHODS[name], **keywords).x


def through_standard_form(name, L):
    """Eldén's transformation in NumPy, around a solve without L."""
    if name == "ModifiedTSVD":
        x, dropped = solve("TSVD"), np.linalg.svd(A)[2][4:].T
        return x - dropped @ np.linalg.lstsq(L @ dropped, L @ x)[0]
    null = scipy.linalg.null_space(L, rcond=1e-10)
    fit, inverse = null @ np.linalg.pinv(A @ null), np.linalg.pinv(L, rcond=1e-10)
    weighted = inverse - fit @ A @ inverse
    return fit @ B + weighted @ solve(name, A @ weighted, B - A @ fit @ B)


def with_bounds(name):
    x = solve(name, bounds=(-0.1, 0.2))
    stack = np.vstack([A, 0.05 * np.eye(N)]), np.append(B, np.zeros(N))
    return x, lsq_linear(*stack, bounds=(-0.1, 0.2), method="bvls", tol=1e-14).x


def with_complex(name):
    rows, columns = np.exp(1j * np.arange(M)), np.exp(2j * np.arange(N))
    return solve(name, rows[:, None] * A * columns, rows * B), solve(name) / columns


def batched(name):
    data = np.stack([B, B[::-1]])
    return jax.vmap(lambda b: solve(name, b=b))(data), np.stack([solve(name, b=b) for b in data])


def loss(name):
    return lambda t: jnp.sum(jnp.sin(solve(name, A + t * E, B + t * E[:, 0])))


CHECKS = {
    "L": lambda name: (solve(name, L=difference(N)), through_standard_form(name, difference(N))),
    "x0": lambda name: (solve(name, x0=V), V + solve(name, b=B - A @ V)),
    "sigma": lambda name: (
        solve(name, sigma=1 / (1 + B**2)),
        solve(name, A * (1 + B**2)[:, None], B * (1 + B**2)),
    ),
    "unpenalized": lambda name: (
        solve(name, unpenalized=V),
        through_standard_form(name, np.eye(N) - np.outer(V, V) / (V @ V)),
    ),
    "bounds": with_bounds,
    "complex": with_complex,
    "above max_dense": lambda name: (
        solve(name, operators.as_operator(A), max_dense=9),
        solve(name),
    ),
    "jit, vmap": batched,
    "grad": lambda name: (jax.grad(loss(name))(0.0), central_difference(loss(name), 1e-4)),
    "hessian": lambda name: (
        jax.jit(jax.hessian(loss(name)))(0.0),
        central_difference(jax.jit(jax.grad(loss(name))), 1e-4),
    ),
}


def test_the_table_is_whole():
    assert set(TABLE) == set(METHODS) == set(methods.__all__) - {"Method"}
    assert set(RULES) == set(rules.__all__) - {"Rule"}
    assert HEADER[1:] == ["every rule", *CHECKS]
    assert all(row["every rule"] == "yes" for row in TABLE.values())


def cells():
    for name, row in TABLE.items():
        for column in CHECKS:
            slow = row[column] == "yes" and (name != "TSVD" or column == "hessian")
            yield pytest.param(name, column, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(("name", "column"), list(cells()))
def test_a_keyword_or_transformation(name, column):
    if TABLE[name][column] == "no":
        with pytest.raises(ValueError, match=column.split()[-1]):
            CHECKS[column](name)
        return
    actual, expected = CHECKS[column](name)
    assert relative(actual, expected) < 1e-7
    if column in ("L", "x0", "sigma", "unpenalized", "bounds"):
        assert relative(actual, solve(name)) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("rule_name", RULES)
@pytest.mark.parametrize("name", TABLE)
def test_a_rule(name, rule_name):
    method, rule = METHODS[name], all_rules(NOISE_NORM, X)[rule_name]
    chosen = jax.jit(lambda b: jaxreg.solve(A, b, rule, method=method))(B)
    param = np.asarray(chosen.param)
    assert relative(chosen.x, quiet(A, B, param, method=method).x) < 1e-9
    if chosen.status != Status.OK:  # the rule ran to the end of the budget or of the range
        assert chosen.status in (Status.BOUNDARY, Status.NOT_CONVERGED)
        assert name == "Landweber" or rule_name not in ("Auto", "Discrepancy", "Oracle", "GCV")
        return

    around = param + np.arange(-1, 2) if name in COUNTING else param * np.array([0.999, 1, 1.001])
    if rule_name == "Discrepancy":
        searched = methods.Tikhonov() if name == "ModifiedTikhonov" else method
        residuals = [quiet(A, B, p, method=searched).residual_norm for p in around]
        assert min(residuals) < 1.01 * NOISE_NORM < max(residuals)
    elif rule_name == "PenaltyNorm":
        searched = methods.Tikhonov() if name == "ModifiedTikhonov" else method
        norms = [quiet(A, B, p, method=searched).penalty_norm for p in around]
        assert min(norms) < rule.value < max(norms)
    else:
        values = jax.jit(jax.vmap(lambda p: jaxreg.surrogate(A, B, p, rule, method=method)))(around)
        assert np.argmin(values) == 1
