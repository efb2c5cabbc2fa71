"""Walk the manual's tables of penalties and likelihoods, and of their rules, against CVXPY."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex import deviance, minimizer
from support import (
    RULES,
    all_rules,
    central_difference,
    difference,
    gaussian,
    normal,
    promised,
    relative,
    whitened_by_learning,
)

import jaxreg
from jaxreg import Status, likelihoods, penalties

TABLE, RULE_TABLE = promised("Objective"), promised("Rule")

M, N, LAM = 36, 16, 1.3
RNG, D = np.random.default_rng(0), difference(N)
A = gaussian(M, 3)[abs(np.arange(M)[:, None] - np.round(np.linspace(0, M - 1, N)).astype(int))]
X = np.repeat([4.0, 30, 0, 12], 4)
B = RNG.poisson(A @ X + 1).astype(float)
E, ONES, SEEN = RNG.uniform(size=(M, N)) / N, np.ones(N), np.arange(M) % 5 > 0


def shrink(v, t):
    return v * (1 - t / jnp.sqrt(jnp.maximum(jnp.sum(abs(v) ** 2), t**2)))


def squares(fit, b):
    return cp.sum_squares(fit - b)


def huber(z, delta):
    return cp.sum(cp.huber(cp.abs(z), delta))


def generalized_variation(z):
    v = cp.Variable(N - 1, complex=z.is_complex())
    return cp.norm1(D @ z - v) + 2 * cp.norm1(v[1:] - v[:-1])


# The keywords, the misfit and the penalty.
OBJECTIVES = {
    "L1": ({"penalty": penalties.L1()}, squares, cp.norm1),
    "TV": ({"penalty": penalties.TV()}, squares, lambda z: cp.norm1(D @ z)),
    "penalties.Huber": ({"penalty": penalties.Huber(2.0, D)}, squares, lambda z: huber(D @ z, 2)),
    "Entropy": ({"penalty": penalties.Entropy(5.0)}, squares, lambda z: cp.sum(cp.kl_div(z, 5))),
    "Custom": ({"penalty": penalties.Custom(jnp.linalg.norm, shrink)}, squares, cp.norm),
    "Group": (
        {"penalty": penalties.Group(np.arange(N) // 4)},
        squares,
        lambda z: sum(cp.norm(z[i : i + 4]) for i in range(0, N, 4)),
    ),
    "TGV": ({"penalty": penalties.TGV()}, squares, generalized_variation),
    "Smooth": (
        {"penalty": penalties.Smooth(lambda z: jnp.sqrt(1 + jnp.sum(z * z.conj()).real))},
        squares,
        lambda z: cp.norm(cp.hstack([1, z])),
    ),
    "a list": (
        {"penalty": [penalties.L1(), penalties.Quadratic(D)]},
        squares,
        lambda z: cp.norm1(z) + 0.04 * cp.sum_squares(D @ z),
    ),
    "Poisson": (
        {"likelihood": likelihoods.Poisson(1.0), "L": 0.1 * D},
        lambda fit, b: deviance(fit + 1, b),
        lambda z: cp.sum_squares(0.1 * D @ z),
    ),
    "likelihoods.Huber": (
        {"likelihood": likelihoods.Huber(1.0), "L": 0.1 * D},
        lambda fit, b: huber(fit - b, 1),
        lambda z: cp.sum_squares(0.1 * D @ z),
    ),
}
KEYWORDS = {
    "x0": np.linspace(1, 6, N),
    "sigma": np.sqrt(B + 1) / 3,
    "mask": SEEN,
    "unpenalized": ONES,
    "bounds": (2, 25),
}


def solve(name, A=A, b=B, **keywords):
    param = (LAM, 0.2 * LAM) if name == "a list" else LAM
    return jaxreg.solve(A, b, param, **OBJECTIVES[name][0] | keywords).x


def reference(name, A=A, b=B, x0=0, sigma=1, mask=..., unpenalized=None, bounds=None):
    _, misfit, penalty = OBJECTIVES[name]
    A, b = (A.T / sigma).T[mask], (b / sigma)[mask]
    rest = np.eye(N) - (0 if unpenalized is None else np.outer(ONES, ONES) / N)
    bounds = bounds or ((0, None) if name == "Poisson" else None)

    def objective(x):
        return misfit(A @ x, b) + LAM**2 * penalty(rest @ (x - x0))

    return minimizer(objective, N, bounds, np.iscomplexobj(b))[0]


def every_keyword(name):
    return {keyword: value for keyword, value in KEYWORDS.items() if TABLE[name][keyword]}


def with_keywords(name, **more):
    """All that the row allows at once, which takes one compilation."""
    given = every_keyword(name)
    return solve(name, **given, **more), reference(name, **given)


def with_learned_noise(name):
    b = B + 300 * (np.arange(M) == 7)
    return solve(name, b=b, sigma="auto"), reference(name, *whitened_by_learning(A, b))


def with_complex(name):
    b = B * np.exp(0.05j * np.arange(M))
    return solve(name, b=b), reference(name, b=b)


def batched(name):
    data, batch = np.stack([B, B[::-1]]), jax.vmap(lambda b: solve(name, b=b))
    return jax.jit(batch)(data), np.stack([reference(name, b=b) for b in data])


@functools.cache
def derivatives(name):
    """t ↦ a loss, its derivative in reverse mode, and the derivative of that."""

    def loss(t):
        return jnp.sum(jnp.sin(solve(name, A + t * E, B * (1 + t * E[:, 0]), tolerance=1e-7) / 9))

    @jax.jit
    def all_three(t):
        (value, slope), (_, curvature) = jax.jvp(jax.value_and_grad(loss), (t,), (1.0,))
        return value, slope, curvature

    return lambda t: jax.device_get(all_three(t))


def with_derivative(name, order):
    at = derivatives(name)
    return at(0.0)[order], central_difference(lambda t: at(t)[order - 1], 1e-3)


CHECKS = {
    "keywords": with_keywords,
    'sigma="auto"': with_learned_noise,
    "complex": with_complex,
    "above max_dense": lambda name: with_keywords(name, max_dense=0, tolerance=1e-5),
    "Decomposition": lambda name: (solve(name, jaxreg.decompose(A)), reference(name)),
    "jit, vmap": batched,
    "grad": lambda name: with_derivative(name, 1),
    "hessian": lambda name: with_derivative(name, 2),
}


def test_the_tables_are_whole():
    public = {*penalties.__all__, *likelihoods.__all__} - {"Penalty", "Likelihood", "Quadratic"}
    public -= {"FieldOfExperts"}  # it is for images, and CVXPY cannot give its minimizer
    assert {name.split(".")[-1] for name in TABLE} == public | {"a list"}
    assert set(TABLE) == set(OBJECTIVES) and set(RULE_TABLE) == set(RULES)
    assert all({*row, "keywords"} == {*KEYWORDS, *CHECKS} for row in TABLE.values())
    assert all(list(row) == list(PROBLEMS) for row in RULE_TABLE.values())


def test_no_keyword_goes_unnoticed_in_the_reference():
    given = every_keyword("L1")
    for keyword in given:
        others = {k: v for k, v in given.items() if k != keyword}
        assert relative(reference("L1", **others), reference("L1", **given)) > 5e-3


def cells():
    """What never looks into the penalty is left to a third of the rows."""
    for row, name in enumerate(TABLE):
        for index, column in enumerate(CHECKS):
            blind = column in ('sigma="auto"', "Decomposition", "jit, vmap")
            if TABLE[name].get(column, True) and not (blind and (row + index) % 3):
                yield name, column


@pytest.mark.slow
@pytest.mark.parametrize(("name", "column"), list(cells()))
def test_a_keyword_or_transformation(name, column):
    assert relative(*CHECKS[column](name)) < 2e-4


@pytest.mark.parametrize(
    ("name", "column"), [(name, c) for name, row in TABLE.items() for c in row if not row[c]]
)
def test_a_refused_keyword_is_named(name, column):
    with pytest.raises((TypeError, ValueError), match=column.split("=")[0]):
        solve(name, **{column: KEYWORDS[column]}) if column in KEYWORDS else CHECKS[column](name)


# The keywords, and the objective at λ.
NOISY = A @ X + 3 * normal(RNG, M)
PROBLEMS = {
    "a penalty": (
        {"penalty": penalties.TV()},
        lambda x, lam: squares(A @ x, NOISY) + lam**2 * cp.norm1(D @ x),
    ),
    "a likelihood": (
        {"likelihood": likelihoods.Huber(6.0)},
        lambda x, lam: huber(A @ x - NOISY, 6) + lam**2 * cp.sum_squares(x),
    ),
    "several quadratic penalties": (
        {"penalty": [penalties.Quadratic(), penalties.Quadratic(D)]},
        lambda x, lam: (
            squares(A @ x, NOISY) + sum(lam**2 * [cp.sum_squares(v) for v in (x, D @ x)])
        ),
    ),
    "bounds above max_dense": (
        {"bounds": (1, None), "max_dense": 0, "tolerance": 1e-4},
        lambda x, lam: squares(A @ x, NOISY) + lam**2 * cp.sum_squares(x),
    ),
}


def chosen(name, column):
    rule = all_rules(np.linalg.norm(NOISY - A @ X), X)[name]
    if name == "PenaltyNorm" and column == "a penalty":
        rule = type(rule)(7.0)
    return rule, jaxreg.solve(A, NOISY, rule, **PROBLEMS[column][0])


def pairs():
    """Each rule on one kind of problem, by turns."""
    for index, (name, row) in enumerate(RULE_TABLE.items()):
        if allowed := [column for column in row if row[column]]:
            yield name, allowed[index % len(allowed)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "column"), list(pairs()))
def test_a_rule(name, column):
    (rule, found), (keywords, objective) = chosen(name, column), PROBLEMS[column]
    lam = np.asarray(found.param)
    exact = minimizer(lambda x: objective(x, lam), N, keywords.get("bounds"))[0]
    assert found.status == Status.OK and relative(found.x, exact) < 1e-3
    if name == "Discrepancy":
        assert float(found.residual_norm) == pytest.approx(1.01 * rule.noise_norm, rel=1e-3)
    elif name == "PenaltyNorm":
        assert float(found.penalty_norm) == pytest.approx(rule.value, rel=1e-3)
    else:
        values = [jaxreg.surrogate(A, NOISY, k * lam, rule, **keywords) for k in (0.5, 1, 2)]
        assert np.argmin(values) == 1


@pytest.mark.parametrize(
    ("name", "column"), [(name, c) for name, row in RULE_TABLE.items() for c in row if not row[c]]
)
def test_a_refused_rule_is_named(name, column):
    with pytest.raises((TypeError, ValueError), match=f"rules.{name} "):
        chosen(name, column)
