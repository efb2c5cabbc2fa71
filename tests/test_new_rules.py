"""Rules that are written as the architecture page says, and nothing more, on every route.

The references are SciPy's scalar searches over dense NumPy solves.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, lsq_linear, minimize_scalar
from support import add_noise, central_difference, graded, influence, normal, relative, stacked

import jaxreg
from jaxreg import Status, methods, penalties
from jaxreg._core.pytree import pytree
from jaxreg._rules.base import EquationRule, MinimizingRule, Needs


@pytree
class Akaike(MinimizingRule):
    """Minimizes ‖A x − b‖² exp(cost · dof / m)."""

    cost: float = 3.0

    def _criterion(self, at):
        return at.misfit * jnp.exp(self.cost * at.dof / at.rows)

    def _in_user_units(self, value, at):
        return value * at.size**2


@pytree
class ChiSquare(EquationRule):
    """Solves ‖A x − b‖² + λ² R(x) = norm²."""

    norm: float

    def _quantity(self, at):
        return at.objective

    def _goal(self, data):
        return data.noise_energy(self.norm)


@pytree
class Dof(EquationRule):
    """Solves tr H = value, which falls with λ."""

    value: float
    _power = -1

    def _quantity(self, at):
        return at.dof

    def _goal(self, data):
        return self.value


@pytree
class Peak(EquationRule):
    """Solves max |b − A x| = value, which takes whole solutions."""

    value: float
    _reads = Needs.SOLUTIONS

    def _quantity(self, at):
        return jnp.max(jnp.abs(at.residual))

    def _goal(self, data):
        return self.value


M, N, DELTA, LOWER = 60, 24, 0.02, -0.05
RNG = np.random.default_rng(0)
A = graded(RNG, M, N, 1e-4)
B, NOISE = add_noise(A @ A.T @ normal(RNG, M), 0.03)
E = normal(RNG, M) * NOISE


def quadratic(b, lam):
    """x, R(x) and the degrees of freedom."""
    x = stacked(A, b, lam)
    return x, x @ x, np.trace(influence(A, lam))


def bounded(b, lam):
    stack = np.vstack([A, lam * np.eye(N)]), np.append(b, np.zeros(N))
    x = lsq_linear(*stack, bounds=(LOWER, np.inf), method="bvls", tol=1e-14).x
    return x, x @ x, np.trace(influence(A[:, x > LOWER], lam))


def huber(b, lam):
    """By iteratively reweighted least squares."""
    x = np.zeros(N)
    for _ in range(2000):
        weights, last = DELTA / np.maximum(np.abs(x), DELTA), x
        x = np.linalg.solve(A.T @ A + lam**2 * np.diag(weights), A.T @ b)
        if relative(last, x) < 1e-13:
            break
    inner = np.abs(x) < DELTA
    R = np.sum(np.where(inner, x**2, 2 * DELTA * np.abs(x) - DELTA**2))
    return x, R, np.trace(influence(A, lam, np.diag(inner * 1.0)))


def akaike(solver, b, lam):
    x, _, dof = solver(b, lam)
    return np.sum((A @ x - b) ** 2) * np.exp(3 * dof / M)


def minimum(solver, b):
    t = np.linspace(-7, 0, 29)
    best = np.argmin([akaike(solver, b, lam) for lam in np.exp(t)])
    found = minimize_scalar(
        lambda t: akaike(solver, b, np.exp(t)), t[best - 1 : best + 2], tol=1e-12
    )
    return np.exp(found.x)


def root(quantity, goal):
    return np.exp(brentq(lambda t: quantity(np.exp(t)) - goal, -7, 2, xtol=1e-13))


def chi_square(solver, b):
    def objective(lam):
        x, R, _ = solver(b, lam)
        return np.sum((A @ x - b) ** 2) + lam**2 * R

    return root(objective, (2 * NOISE) ** 2)


def route(name, keywords, solver, *tolerances):
    marks = [pytest.mark.long] * (name != "spectral")
    return pytest.param(keywords, solver, *tolerances, id=name, marks=marks)


def chosen(rule, keywords):
    """(b, the rule's number) ↦ the solution, and the derivative of λ along E."""

    def both(b, number):
        solution, change = jax.jvp(
            lambda b: jaxreg.solve(A, b, rule(number), **keywords), (b,), (E,)
        )
        return solution, change.param

    return jax.jit(both)


# Krylov methods and CG estimate the degrees of freedom with a standard deviation of 3%. The
# derivative of a minimum takes two more derivatives of that estimate.
@pytest.mark.parametrize(
    ("keywords", "solver", "tolerance"),
    [
        route("spectral", {}, quadratic, 1e-4),
        route("krylov", {"method": methods.GolubKahan()}, quadratic, 0.03),
        route("cg", {"method": methods.ConjugateGradient()}, quadratic, 0.03),
        route("bounds", {"bounds": (LOWER, None)}, bounded, 1e-4),
        route("newton", {"method": methods.Newton()}, quadratic, 0.01),
    ],
)
def test_a_criterion(keywords, solver, tolerance):
    run = chosen(Akaike, keywords)
    found, slope = run(B, 3.0)
    # Within bounds, a criterion of sums is that of the problem without them.
    assert found.status == Status.OK
    best, spread = minimum(quadratic, B), 3 if tolerance == 0.03 else 1
    assert found.param == pytest.approx(best, rel=spread * tolerance)
    assert akaike(quadratic, B, float(found.param)) < (1 + 1e-3) * akaike(quadratic, B, best)
    assert relative(found.x, solver(B, float(found.param))[0]) < tolerance
    expected = central_difference(lambda t: minimum(quadratic, B + t * E), 2e-3)
    assert slope == pytest.approx(expected, rel=5 * tolerance)

    assert run(B, 1e3)[0].status == Status.BOUNDARY  # no mode is worth so much
    assert run(B * np.nan, 3.0)[0].status == Status.NOT_FINITE
    if solver is quadratic:
        value = jaxreg.surrogate(A, B, 0.03, Akaike(), **keywords)
        assert value == pytest.approx(akaike(quadratic, B, 0.03), rel=tolerance)


@pytest.mark.long
def test_a_criterion_with_another_penalty():
    keywords = {"penalty": penalties.Huber(DELTA)}
    found = jaxreg.solve(A, B, Akaike(), **keywords)
    lam = float(found.param)
    assert found.status == Status.OK and relative(found.x, huber(B, lam)[0]) < 1e-3
    # The degrees of freedom jump, so the search ends on a lattice with steps of a factor √2.
    assert abs(np.log(lam / minimum(huber, B))) < np.log(2) / 2
    value = jaxreg.surrogate(A, B, lam, Akaike(), **keywords)
    assert value == pytest.approx(akaike(huber, B, lam), rel=1e-3)


@pytest.mark.parametrize(
    ("keywords", "solver", "tolerance"),
    [
        route("spectral", {}, quadratic, 1e-8),
        route("krylov", {"method": methods.GolubKahan()}, quadratic, 1e-3),
        route("cg", {"method": methods.ConjugateGradient()}, quadratic, 1e-3),
        route("bounds", {"bounds": (LOWER, None)}, bounded, 1e-8),
        route("newton", {"penalty": penalties.Huber(DELTA)}, huber, 1e-3),
        route("admm", {"penalty": penalties.Huber(DELTA), "method": methods.ADMM()}, huber, 1e-2),
    ],
)
def test_an_equation(keywords, solver, tolerance):
    run = chosen(ChiSquare, keywords)
    found, slope = run(B, 2 * NOISE)
    lam = chi_square(solver, B)
    assert found.status == Status.OK and found.param == pytest.approx(lam, rel=tolerance)
    assert relative(found.x, solver(B, lam)[0]) < 10 * tolerance
    expected = central_difference(lambda t: chi_square(solver, B + t * E), 1e-4)
    assert slope == pytest.approx(expected, rel=max(5 * tolerance, 1e-6))

    assert run(B, 2 * np.linalg.norm(B))[0].status == Status.BOUNDARY
    assert run(B * np.nan, 2 * NOISE)[0].status == Status.NOT_FINITE
    with pytest.raises((TypeError, ValueError), match=r"ChiSquare.*no surrogate|bounds"):
        jaxreg.surrogate(A, B, 0.03, ChiSquare(NOISE), **keywords)


def test_the_bounds_and_the_penalty_matter():
    for solver in bounded, huber:
        assert abs(chi_square(solver, B) / chi_square(quadratic, B) - 1) > 0.05


@pytest.mark.parametrize(
    ("keywords", "solver", "tolerance"),
    [
        route("spectral", {}, quadratic, 1e-8),
        route("bounds", {"bounds": (LOWER, None)}, bounded, 1e-8),
        route("newton", {"method": methods.Newton()}, quadratic, 1e-3),
    ],
)
def test_equations_in_a_trace_and_in_a_whole_solution(keywords, solver, tolerance):
    _, _, dof = solver(B, 0.05)
    found = jaxreg.solve(A, B, Dof(dof), **keywords)
    assert solver(B, float(found.param))[2] == pytest.approx(dof, rel=tolerance)

    def peak(lam):
        return np.abs(B - A @ solver(B, lam)[0]).max()

    found = jaxreg.solve(A, B, Peak(peak(0.5)), **keywords)
    assert found.param == pytest.approx(0.5, rel=tolerance)


def test_a_count():
    U = np.linalg.svd(A)[0]
    misfits = np.cumsum((U.T @ B)[::-1] ** 2)[::-1][: N + 1]
    solve = jax.jit(lambda rule: jaxreg.solve(A, B, rule, method=methods.TSVD()).param)
    assert int(solve(Akaike())) == np.argmin(misfits * np.exp(3 * np.arange(N + 1) / M))
    assert solve(Dof(5.5)) == 5
    with pytest.raises(TypeError, match="is a count"):
        solve(ChiSquare(NOISE))


def test_a_batch_shares_the_table_of_a_new_rule():
    """No array holds a number for each draw, each λ of the table and each mode."""
    draws = 7
    for rule in Akaike(), ChiSquare(2 * NOISE):
        batch = jax.jit(jax.vmap(lambda b, rule=rule: jaxreg.solve(A, b, rule).param))
        text = batch.lower(np.tile(B, (draws, 1))).as_text()
        shapes = {tuple(map(int, s.split("x"))) for s in re.findall(r"tensor<([\d+x]+)xf64>", text)}
        assert any(len(s) == 2 and N in s and max(s) > 100 for s in shapes)
        assert not any(draws in s and N in s and max(s) > 100 for s in shapes)


def test_a_rule_must_state_its_criterion_and_what_it_reads():
    class Empty(MinimizingRule):
        pass

    @pytree
    class Undeclared(MinimizingRule):
        def _criterion(self, at):
            return jnp.sum(at.x)

    with pytest.raises(TypeError, match="_criterion"):
        Empty()
    with pytest.raises(AssertionError, match="_reads"):
        jaxreg.solve(A, B, Undeclared())
