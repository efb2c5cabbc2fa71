"""Walk the manual's tables of methods."""

import functools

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
    promised,
    relative,
    whitened_by_learning,
)

import jaxreg
from jaxreg import Status, likelihoods, methods, operators, penalties, rules

TABLE, SOLVERS = promised("Method"), promised("Solver")

M, N = 24, 14
RNG = np.random.default_rng(0)
A = graded(RNG, M, N, 1e-3)
X = A.T @ normal(RNG, M)
B, NOISE_NORM = add_noise(A @ X, 0.03)
E, V = normal(RNG, (M, N)) / M, normal(RNG, N)

quiet = jax.jit(jaxreg.solve, static_argnames="max_dense")
learning = jax.jit(functools.partial(jaxreg.solve, sigma="auto"))


def solve(name, A=A, b=B, **keywords):
    param = 4 if name in COUNTING else 0.05
    if name in SOLVERS:
        keywords = {"method": getattr(methods, name)(), "tolerance": 1e-6} | keywords
    x = quiet(A, b, param, **({"method": METHODS.get(name)} | keywords)).x
    return x if isinstance(x, jax.core.Tracer) else np.asarray(x)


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


def with_mask(name):
    seen = np.arange(M) % 5 > 0
    return solve(name, b=np.where(seen, B, np.nan), mask=seen), solve(name, A[seen], B[seen])


def with_learned_noise(name):
    b, param = B + 5 * B.max() * (np.arange(M) == 7), 4 if name in COUNTING else 0.05
    return learning(A, b, param, method=METHODS[name]).x, solve(name, *whitened_by_learning(A, b))


def with_rank(name):
    U, sigma, Vh = np.linalg.svd(A, full_matrices=False)
    low = U * np.where(np.arange(N) < 7, sigma, 0) @ Vh
    return solve(name, jaxreg.decompose(low, rank=9)), solve(name, low)


def with_penalty(name):
    x = solve(name, penalty=penalties.Huber(0.1), tolerance=1e-6)
    return A.T @ (B - A @ x), 0.05**2 * np.clip(x, -0.1, 0.1)


def with_likelihood(name):
    x = solve(name, likelihood=likelihoods.Huber(0.003), tolerance=1e-6)
    return A.T @ np.clip(B - A @ x, -0.003, 0.003), 0.05**2 * x


def batched(name):
    data = np.stack([B, B[::-1]])
    return jax.vmap(lambda b: solve(name, b=b))(data), np.stack([solve(name, b=b) for b in data])


@functools.cache
def derivatives(name):
    """t ↦ a loss, its derivative in reverse mode, and the derivative of that."""

    def loss(t):
        return jnp.sum(jnp.sin(solve(name, A + t * E, B + t * E[:, 0])))

    @jax.jit
    def all_three(t):
        (value, slope), (_, curvature) = jax.jvp(jax.value_and_grad(loss), (t,), (1.0,))
        return value, slope, curvature

    return lambda t: jax.device_get(all_three(t))


def with_derivative(name, order):
    at = derivatives(name)
    return at(0.0)[order], central_difference(lambda t: at(t)[order - 1], 1e-4)


CHECKS = {
    "L": lambda name: (solve(name, L=difference(N)), through_standard_form(name, difference(N))),
    "x0": lambda name: (solve(name, x0=V), V + solve(name, b=B - A @ V)),
    "sigma": lambda name: (
        solve(name, sigma=1 / (1 + B**2)),
        solve(name, A * (1 + B**2)[:, None], B * (1 + B**2)),
    ),
    'sigma="auto"': with_learned_noise,
    "mask": with_mask,
    "unpenalized": lambda name: (
        solve(name, unpenalized=V),
        through_standard_form(name, np.eye(N) - np.outer(V, V) / (V @ V)),
    ),
    "bounds": with_bounds,
    "penalty": with_penalty,
    "likelihood": with_likelihood,
    "complex": with_complex,
    "above max_dense": lambda name: (
        solve(name, operators.as_operator(A), max_dense=9),
        solve(name),
    ),
    "rank": with_rank,
    "jit, vmap": batched,
    "grad": lambda name: with_derivative(name, 1),
    "hessian": lambda name: with_derivative(name, 2),
}


def test_the_table_is_whole():
    assert set(TABLE) == set(METHODS) == set(methods.__all__) - {"Method", *SOLVERS}
    assert set(RULES) == set(rules.__all__) - {"Rule"}
    assert all(set(row) == {"every rule", *CHECKS} and row["every rule"] for row in TABLE.values())


# The members of a family differ in their filter factors alone, which no keyword or rule looks into.
# Without an L, ModifiedTSVD is TSVD.
FAMILIES = [
    ["Tikhonov", "ModifiedTikhonov", "DampedSVD", "Filter"],
    ["TSVD", "ModifiedTSVD"],
    ["Landweber", "NuMethod"],
]


def has_its_turn(name, index):
    """Whether this method stands for its family in the `index`-th column or rule."""
    family = next((family for family in FAMILIES if name in family), [name])
    return name == family[index % len(family)]


def cells():
    for name, row in TABLE.items():
        for index, column in enumerate(CHECKS):
            own = column in ("bounds", "penalty", "likelihood", "grad", "hessian")
            own |= column == "L" and "TSVD" in name
            if not row[column]:
                yield name, column
            elif own or has_its_turn(name, index):
                quick = "TSVD" in name and column not in ("grad", "hessian", "rank", 'sigma="auto"')
                yield pytest.param(name, column, marks=[pytest.mark.slow] * (not quick))


@pytest.mark.parametrize(("name", "column"), list(cells()))
def test_a_keyword_or_transformation(name, column):
    if not TABLE[name][column]:
        with pytest.raises(ValueError, match=column.split()[-1]):
            CHECKS[column](name)
        return
    actual, expected = CHECKS[column](name)
    assert relative(actual, expected) < 1e-7
    if column in ("L", "x0", "sigma", "mask", "unpenalized", "bounds"):
        assert relative(actual, solve(name)) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("name", "column"), [(n, c) for n, row in SOLVERS.items() for c in row])
def test_a_named_solver(name, column):
    if not SOLVERS[name][column]:
        with pytest.raises(ValueError, match=column.split()[-1]):
            CHECKS[column](name)
        return
    actual, expected = CHECKS[column](name)
    assert relative(actual, expected) < 1e-4


def pairs():
    """Every family meets every rule, or one that asks the same of its path."""
    alike = [["GCV", "UPRE"], ["NCP", "Whiteness", "Minimize"]]
    for row, name in enumerate(TABLE):
        for rule in RULES:
            kind = next((kind for kind in alike if rule in kind), [rule])
            first = min(map(RULES.index, kind))
            if has_its_turn(name, first) and rule == kind[row % len(kind)]:
                yield name, rule


def test_every_method_and_rule_is_in_a_pair():
    assert list(map(set, zip(*pairs(), strict=True))) == [set(METHODS), set(RULES)]


# For these pairs the criterion still falls at the last step. Every other must be OK.
OUT_OF_STEPS = [("Landweber", "QuasiOptimality"), ("NuMethod", "MarginalLikelihood")]


def rivals(name):
    """Parameters from all over the range that every rule searches."""
    if name not in COUNTING:
        return np.linalg.svd(A, compute_uv=False)
    return np.arange(1, {"Landweber": 1000, "NuMethod": 100}.get(name, N) + 1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rule_name"), list(pairs()))
def test_a_rule(name, rule_name):
    method, rule = METHODS[name], all_rules(NOISE_NORM, X)[rule_name]
    chosen = jax.device_get(quiet(A, B, rule, method=method))
    param, others = chosen.param.item(), rivals(name)
    assert relative(chosen.x, quiet(A, B, param, method=method).x) < 1e-9
    out_of_steps = (name, rule_name) in OUT_OF_STEPS
    assert chosen.status == (Status.NOT_CONVERGED if out_of_steps else Status.OK)

    around = param + np.arange(-1, 2) if name in COUNTING else param * np.array([0.999, 1, 1.001])
    if rule_name in ("Discrepancy", "PenaltyNorm"):
        searched = methods.Tikhonov() if name == "ModifiedTikhonov" else method
        solutions = [quiet(A, B, p.item(), method=searched) for p in around]
        if rule_name == "Discrepancy":
            norms, goal = [s.residual_norm for s in solutions], 1.01 * NOISE_NORM
        else:
            norms, goal = [s.penalty_norm for s in solutions], rule.value
        assert min(norms) < goal < max(norms)
        return

    surrogate = jax.jit(jax.vmap(lambda p: jaxreg.surrogate(A, B, p, rule, method=method)))
    (below, least, above), values = np.split(np.asarray(surrogate(np.r_[around, others])), [3])
    assert param == others.max() if out_of_steps else below > least < above
    if rule_name == "LCurve" and name in COUNTING:  # the corner is the deepest valley
        rim = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
        assert param == others[np.argmin(values / rim)]
    else:
        assert least <= values.min() + 1e-12 * abs(least)
