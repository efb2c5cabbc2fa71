"""GolubKahan and LSQR, against explicit Krylov subspaces, SciPy and the dense route."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from support import add_noise, classic, difference, graded, normal, relative, stacked

import jaxreg
from jaxreg import Status, methods, operators, problems, rules


def krylov_basis(A, b, steps):
    V = np.zeros((A.shape[1], 0))
    v = A.conj().T @ b
    for _ in range(steps):
        V = np.linalg.qr(np.column_stack([V, v]))[0]
        v = A.conj().T @ (A @ V[:, -1])
    return V


def test_the_solution_is_the_best_in_the_split_krylov_space():
    rng = np.random.default_rng(0)
    A, b = graded(rng, 40, 30, 1e-2, complex_=True), normal(rng, 40, complex_=True)
    W, x0, L = normal(rng, (30, 2)), normal(rng, 30), difference(30)
    P, shifted = np.eye(40) - A @ W @ np.linalg.pinv(A @ W), b - A @ x0
    V = krylov_basis(P @ A, P @ shifted, 6)
    z = V @ stacked(P @ A @ V, P @ shifted, 0.3, L @ V)
    x = x0 + z + W @ np.linalg.lstsq(A @ W, shifted - A @ z)[0]
    solution = jaxreg.solve(A, b, 0.3, method=methods.GolubKahan(6), L=L, x0=x0, unpenalized=W)
    assert relative(solution.x, x) < 1e-10
    assert solution.residual_norm == pytest.approx(np.linalg.norm(A @ x - b))
    assert solution.penalty_norm == pytest.approx(np.linalg.norm(L @ z))
    assert (solution.steps, solution.status) == (6, Status.OK)


@pytest.mark.parametrize("rule", [rules.GCV(0.3), rules.Auto()], ids=["GCV", "Auto"])
@pytest.mark.long
def test_a_settled_projection_chooses_as_the_dense_route(rule):
    for name in "shaw", "gravity", "phillips":
        A, x = classic(name, 200)
        b, _ = add_noise(A @ x, 0.01)
        dense = jaxreg.solve(A, b, rule)
        projected = jaxreg.solve(A, b, rule, method=methods.GolubKahan())
        assert projected.steps < 25
        assert projected.param == pytest.approx(float(dense.param), rel=0.03)
        assert relative(projected.x, dense.x) < 3e-3


@pytest.mark.long
def test_all_steps_give_the_dense_answer_with_a_penalty():
    A, x = classic("shaw", 24)
    (b, _), L = add_noise(A @ x, 0.01), operators.difference(24, 2)
    dense = jaxreg.solve(A, b, rules.GCV(0.3), L=L, unpenalized=x**2)
    projected = jaxreg.solve(
        A, b, rules.GCV(0.3), L=L, unpenalized=x**2, method=methods.GolubKahan()
    )
    assert projected.dof == pytest.approx(float(dense.dof), rel=1e-5)
    assert relative(projected.x, dense.x) < 1e-6


@pytest.mark.slow
def test_gcv_on_an_image_counts_the_modes_that_no_step_has_seen():
    # The exact route fits hundreds of modes, and the projection has only tens of Ritz values.
    p = problems.blur(np.kron(np.random.default_rng(0).uniform(size=(8, 8)), np.ones((6, 6))))
    b, _ = add_noise(p.b, 0.03)
    exact = jaxreg.solve(p.A, b, rules.GCV())
    projected = jaxreg.solve(p.A, b, rules.GCV(), method=methods.GolubKahan(max_steps=150))
    assert exact.dof > 4 * int(projected.steps)
    assert projected.dof == pytest.approx(float(exact.dof), rel=0.1)
    assert projected.param == pytest.approx(float(exact.param), rel=0.1)
    for rule in rules.GCV(), rules.Auto():
        stopped = jaxreg.solve(p.A, b, rule, method=methods.LSQR())
        assert relative(stopped.x, p.x) < 1.1 * relative(exact.x, p.x)


@pytest.mark.long
def test_unused_steps_cost_no_products():
    A, x = classic("baart", 200)
    b, noise_norm = add_noise(A @ x, 0.01)
    calls = []

    class Counting(operators.Operator):
        in_shape = out_shape = (200,)
        dtype = np.dtype(float)

        def apply(self, x):
            jax.debug.callback(lambda: calls.append(1))
            return A @ x

        def adjoint(self, y):
            return A.T @ y

    jax.tree_util.register_static(Counting)

    def products(method):
        calls.clear()
        solution = jaxreg.solve(Counting(), b, rules.Discrepancy(noise_norm), method=method)
        jax.effects_barrier()
        return len(calls) - 1, int(solution.steps)  # one finds the rows of zeros

    count, steps = products(methods.LSQR())
    assert count == steps < 12
    count, steps = products(methods.GolubKahan(max_steps=200))
    assert steps < 12
    assert count < 100  # the rest estimate dof


@pytest.mark.slow
def test_a_short_budget_is_reported():
    A, x = classic("deriv2", 200)
    b, noise_norm = add_noise(A @ x, 1e-4)
    for method in methods.GolubKahan(max_steps=4), methods.GolubKahan(4), methods.LSQR(4):
        with pytest.warns(jaxreg.RegularizationWarning, match="NOT_CONVERGED.*max_steps"):
            solution = jaxreg.solve(A, b, rules.Discrepancy(noise_norm), method=method)
        assert relative(solution.x, x) < 0.5


@pytest.mark.long
def test_a_penalty_that_the_krylov_space_cannot_serve_still_gets_the_minimizer():
    # With A = I the space is just b, which holds no smoothed solution.
    b, L = normal(np.random.default_rng(0), 150), difference(150)
    solution = jaxreg.solve(np.eye(150), b, 3.0, L=L, method=methods.GolubKahan())
    assert relative(solution.x, stacked(np.eye(150), b, 3.0, L)) < 1e-3


def test_lsqr_equals_scipys_and_stops_at_the_discrepancy():
    rng = np.random.default_rng(0)
    A, b = graded(rng, 40, 30, 1e-1, complex_=True), normal(rng, 40, complex_=True)
    iterates = [scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, iter_lim=k)[0] for k in range(1, 8)]
    for k, x in enumerate(iterates, 1):
        solution = jaxreg.solve(A, b, k, method=methods.LSQR())
        assert relative(solution.x, x) < 1e-10
        assert solution.residual_norm == pytest.approx(np.linalg.norm(A @ x - b))
        assert solution.penalty_norm == pytest.approx(np.linalg.norm(x))
        assert (solution.param, solution.steps, solution.dof) == (k, k, k)
    rule = rules.Discrepancy(1.0001 * np.linalg.norm(A @ iterates[4] - b), eta=1)
    assert jaxreg.solve(A, b, rule, method=methods.LSQR()).param == 5


PENALTIES = {
    "difference": lambda: 3 * operators.difference(30, 2),
    "gradient": lambda: operators.gradient((5, 6)),
    "dense": lambda: operators.as_operator(np.vstack([difference(30, 2), difference(30, 3)])),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.long
def test_lsqr_with_a_penalty_iterates_on_the_standard_form(penalty):
    rng = np.random.default_rng(0)
    A, b, L = graded(rng, 40, 30, 1e-1), normal(rng, 40), PENALTIES[penalty]()
    dense = np.asarray(L.to_dense())
    inverse, null = np.linalg.pinv(dense, rcond=1e-10), scipy.linalg.null_space(dense)
    fit = null @ np.linalg.pinv(A @ null)
    weighted = inverse - fit @ A @ inverse
    V = krylov_basis(A @ weighted, b - A @ fit @ b, 4)
    x = fit @ b + weighted @ V @ np.linalg.lstsq(A @ weighted @ V, b - A @ fit @ b)[0]
    limit = None if penalty == "dense" else 0
    solution = jaxreg.solve(A, b, 4, method=methods.LSQR(), L=L, max_dense=limit)
    assert relative(solution.x, x) < 1e-8
    assert solution.penalty_norm == pytest.approx(np.linalg.norm(dense @ x))
    assert solution.dof == 4 + null.shape[1]


def test_large_sparse_and_lineax_operators_are_solved_by_iteration():
    n = 20_000
    A = scipy.sparse.diags_array([1.0, 4.0, 2.0], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    b = np.sin(np.arange(n))
    x = scipy.sparse.linalg.spsolve(A.T @ A + scipy.sparse.eye_array(n), A.T @ b)

    def banded(x):
        return 4 * x + jnp.pad(x[:-1], (1, 0)) + 2 * jnp.pad(x[1:], (0, 1))

    for operator in A, lineax.FunctionLinearOperator(banded, jax.ShapeDtypeStruct((n,), float)):
        solution = jaxreg.solve(operator, b, 1.0)
        assert solution.steps > 0
        assert relative(solution.x, x) < 1e-3


def test_a_pause_is_not_taken_for_convergence():
    # Twenty large singular values are fitted in a few steps, long before the small ones show.
    A = normal(np.random.default_rng(0), (300, 40)) * np.repeat([1e4, 1], 20)
    b = A.sum(1)
    assert (
        relative(jaxreg.solve(A, b, 0.1, method=methods.GolubKahan()).x, stacked(A, b, 0.1)) < 1e-2
    )
