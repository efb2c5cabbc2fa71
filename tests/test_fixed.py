"""A given λ takes a triangular factor where that is accurate, and behaves as the SVD does."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from support import difference, graded, influence, normal, relative, stacked

import jaxreg
from jaxreg import Status, methods, operators
from jaxreg._solve import fixed
from jaxreg._solvers.triangular.factor import Augmented, factor

M, N, D = 72, 64, difference(64, 2)
FIELDS = "x", "param", "residual_norm", "penalty_norm", "dof"
solve = jax.jit(lambda A, b, lam, L=None: jaxreg.solve(A, b, lam, L=L))
by_svd = jax.jit(lambda A, b, lam, L=None: jaxreg.solve(A, b, lam, L=L, method=methods.Tikhonov()))


@pytest.fixture(autouse=True)
def small_problems_take_the_route(request, monkeypatch):
    if "as_shipped" not in request.node.name:
        monkeypatch.setattr(fixed, "_LEAST_WORK", N**3)


def problem(m=M, n=N, last=1e-12, complex_=False, seed=0):
    rng = np.random.default_rng(seed)
    A = graded(rng, m, n, last, complex_)
    return A, A @ np.sin(np.arange(n) / 9) + 1e-3 * normal(rng, m, complex_)


def routines(fn, *args):
    """The factorizations in the compiled program."""
    text = jax.jit(fn).lower(*args).compile().as_text()
    return set(re.findall(r'custom_call_target="lapack_.(potrf|geqrf|gesdd)', text))


@pytest.mark.parametrize(
    ("shape", "L", "dtype"),
    [
        ((M, N), None, np.float64),
        pytest.param((M, N), None, np.float32, marks=pytest.mark.long),
        pytest.param((N, M), None, np.complex128, marks=pytest.mark.long),
        pytest.param((M, N), D, np.float64, marks=pytest.mark.long),
    ],
)
def test_it_is_as_accurate_as_a_stable_method_at_any_lambda(shape, L, dtype):
    A, b = (v.astype(dtype) for v in problem(*shape, complex_=dtype is np.complex128))
    unit, wide = np.finfo(dtype).eps, np.result_type(dtype, float)
    for lam in np.geomspace(unit**0.6, 30, 25):
        solution, (A64, b64) = solve(A, b, lam, L), (A.astype(wide), b.astype(wide))
        x, stack = stacked(A64, b64, lam, L), np.vstack([A64, lam * np.eye(shape[1])])
        bound = 30 * unit * np.linalg.cond(stack if L is None else np.vstack([A64, lam * L]))
        bound *= max(lam, 1)  # the reference's own error grows with λ
        assert solution.status == Status.OK and solution.x.dtype == dtype
        assert relative(solution.x, x) < bound
        assert relative(solution.residual_norm, np.linalg.norm(A64 @ x - b64)) < bound + 1e3 * unit
        assert (
            relative(solution.penalty_norm, np.linalg.norm(x if L is None else L @ x)) < 30 * bound
        )
        assert relative(solution.dof, np.trace(influence(A64, lam, L)).real) < bound


def test_each_factor_covers_its_range_of_lambda():
    A = problem()[0]
    accurate = jax.jit(lambda lam: factor(Augmented(A, None, lam), dual=False).accurate)
    assert [bool(accurate(lam)) for lam in (1e3, 1e-5, 1e-7, 1e-9, 0.0)] == [True] * 3 + [False] * 2


def hard_cases(L):
    (A, b), gap = problem(), problem(last=0.1)[0]
    deficient = np.hstack([gap[:, :-3], gap[:, :3]])
    uneven = gap * np.r_[1e17, np.ones(N - 1)]
    yield from ((A, b, lam) for lam in (0.0, 1e-17, np.inf, np.nan, -0.1, 1e15))
    yield from ((matrix, b, lam) for matrix in (gap, deficient, 0 * A) for lam in (0.0, 1e-20, 0.1))
    yield from ((scale * A, b / scale**0.5, 0.1 * scale) for scale in (1e-170, 1e-30, 1e30, 1e170))
    yield from ((A, b * scale, 0.1) for scale in (0, 1e-250, 1e250, np.nan))
    yield from ((uneven, b, lam) for lam in (0.1, 1e14))
    yield np.where(np.eye(M, N), np.inf, A), b, 0.1
    yield A - A.mean(axis=1, keepdims=True), b, 0.1  # blind to constants, as L is


@pytest.mark.long
@pytest.mark.parametrize("L", [None, D], ids=["standard", "general"])
def test_hard_cases_get_the_answers_and_statuses_of_the_svd(L):
    seen = set()
    for A, b, lam in hard_cases(L):
        found, expected = solve(A, b, float(lam), L), by_svd(A, b, float(lam), L)
        seen.add(int(expected.status))
        assert found.status == expected.status
        assert_allclose(found.x, expected.x, atol=1e-10 * np.abs(expected.x).max())
        for name in FIELDS[1:]:
            assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)
    assert seen >= {Status.OK, Status.PRECISION_LIMIT, Status.NOT_FINITE}
    assert (Status.SINGULAR in seen) == (L is not None)


def plain(A, b, lam, L=None, sigma=1.0, x0=None):
    """The float fields by the normal equations, for JAX to differentiate."""
    L = np.eye(A.shape[1]) if L is None else L
    x0 = np.zeros(A.shape[1]) if x0 is None else x0
    A, b = (A.T / sigma).T, (b - A @ x0) / sigma
    inverse = jnp.linalg.solve(A.conj().T @ A + lam**2 * L.T @ L, A.conj().T)
    z = inverse @ b
    norms = jnp.linalg.norm(A @ z - b), jnp.linalg.norm(L @ z)
    return x0 + z, lam, *norms, jnp.trace(A @ inverse).real


def fields(A, b, lam, **keywords):
    solution = jaxreg.solve(A, b, lam, **keywords)
    return tuple(getattr(solution, name) for name in FIELDS)


def loss(solver, arguments):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        x, *rest = solver(**arguments)
        return jnp.sum(jnp.abs(x - 1) ** 2) + sum((k + 1) * v for k, v in enumerate(rest))


def assert_close(found, expected, tolerance):
    for name in expected:
        assert relative(found[name], expected[name]) < tolerance, name


@pytest.mark.long
@pytest.mark.parametrize("kind", ["wide and complex", "general"])
def test_gradients_of_every_field_in_every_argument(kind):
    if kind == "general":
        more = {"L": D, "sigma": np.linspace(1, 2, M), "x0": np.ones(N) / 2}
        arguments = dict(zip("Ab", problem(), strict=True), lam=0.03, **more)
    else:
        arguments = dict(zip("Ab", problem(N, M, complex_=True), strict=True), lam=0.03)
    found, expected = (
        jax.jit(jax.grad(functools.partial(loss, f)))(arguments) for f in (fields, plain)
    )
    assert_close(found, expected, 1e-9)


@pytest.mark.long
def test_a_tiny_residual_has_an_accurate_derivative():
    A, b = (v.astype(np.float32) for v in problem(N, N, last=0.3))
    gradient = jax.grad(lambda A, lam: jnp.log(jaxreg.solve(A, b, lam).residual_norm), (0, 1))
    # The residual is λ² (A Aᴴ)⁻¹ b to first order, so it has the degrees −2 in A and 2 in λ.
    in_A, in_lam = jax.jit(gradient)(A, 3e-4)
    assert_allclose([np.vdot(in_A, A), 3e-4 * in_lam], [-2, 2], rtol=1e-3)


@pytest.mark.long
def test_too_few_rows_for_a_triangular_factor():
    A, b = problem(N, 2 * N)
    solution = solve(A, b, 0.1, np.eye(3, 2 * N))
    assert solution.status == Status.SINGULAR


@pytest.mark.long
def test_second_derivatives():
    arguments = dict(zip("Ab", problem(), strict=True), lam=0.03)
    direction = dict(zip("Ab", problem(seed=1), strict=True), lam=0.1)

    def product(solver):
        gradient = jax.grad(functools.partial(loss, solver))
        return jax.jit(lambda *both: jax.jvp(gradient, *both)[1])((arguments,), (direction,))

    assert_close(product(fields), product(plain), 1e-9)


@pytest.mark.long
def test_a_batch_of_matrices_with_a_hard_one_and_a_bad_draw():
    A, B = map(np.stack, zip(*(problem(last=0.1, seed=seed) for seed in range(4)), strict=True))

    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 2), has_aux=True)
    def gradient(A, B, lam):
        solution = jax.vmap(jaxreg.solve, (0, 0, None))(A, B, lam)
        return jnp.sum(jnp.where(jnp.isnan(solution.x), 0, solution.x)), solution

    B[1, 0], deficient = np.nan, A.copy()
    deficient[2, :, -1] = deficient[2, :, 0]
    for matrices, lam in (A, 0.1), (deficient, 0.0):
        (in_A, in_lam), solution = gradient(matrices, B, lam)
        assert solution.status.tolist() == [Status.OK, Status.NOT_FINITE, Status.OK, Status.OK]
        assert np.isnan(solution.x[1]).all() and not in_A[1].any() and np.isfinite(in_lam)
        assert relative(solution.x[2], stacked(matrices[2], B[2], lam)) < 1e-12
        ahead, behind = (stacked(A[3] + h * A[0], B[3], lam).sum() for h in (1e-6, -1e-6))
        assert_allclose(np.vdot(in_A[3], A[0]), (ahead - behind) / 2e-6, rtol=1e-6)


@pytest.mark.long
def test_a_matrix_that_many_problems_share_is_decomposed_once():
    A, b = problem()
    B, lams = np.tile(b, (50, 1)), np.geomspace(0.01, 1, 50)
    # Under jit, the vmap is out of sight when the route is chosen.
    assert routines(jax.vmap(solve, (None, 0, None)), A, B, 0.1) == {"gesdd"}
    assert routines(jax.vmap(solve, (None, None, 0)), A, b, lams) == {"gesdd"}
    assert "potrf" in routines(jax.vmap(solve, (0, 0, 0)), np.tile(A, (50, 1, 1)), B, lams)


def test_as_shipped_only_enough_work_gets_the_longer_program():
    def lowered(count, n):
        shapes = (jax.ShapeDtypeStruct(shape, float) for shape in ((count, n, n), (count, n)))
        return jax.jit(jax.vmap(lambda A, b: jaxreg.solve(A, b, 0.1))).lower(*shapes).as_text()

    assert "potrf" in lowered(100, 64)
    assert "potrf" not in lowered(1, 200)


def test_fields_that_are_not_read_cost_nothing():
    def products(fn):
        text = jax.jit(fn).lower(*problem(), 0.1).compile().as_text()
        return len(re.findall(rf"= f64\[({M}|{N}),{N}\]\S* dot\(", text))

    assert products(lambda *args: jaxreg.solve(*args).x) == 1  # the normal matrix
    assert products(lambda *args: jaxreg.solve(*args).dof) > 1


@pytest.mark.long
def test_an_operator_with_a_mask_for_each_column_and_an_unpenalized_mean():
    blur, rng = operators.convolution(np.array([1.0, 3, 1]), N), np.random.default_rng(0)
    A, B, mask = np.asarray(blur.to_dense()), normal(rng, (N, 3), True), rng.random((N, 3)) > 0.2
    x = jaxreg.solve(blur, B, 0.2, mask=mask, unpenalized=np.ones(N)).x
    for j, seen in enumerate(mask.T):
        assert relative(x[:, j], stacked(A[seen], B[seen, j], 0.2, np.eye(N) - 1 / N)) < 1e-12


@pytest.mark.long
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Manual])
def test_matrices_spread_over_devices(kind):
    A, B = map(np.stack, zip(*(problem(seed=seed) for seed in range(4)), strict=True))
    manual, rows = kind == AxisType.Manual, PartitionSpec("a")
    mesh = jax.make_mesh((4,), ("a",), (AxisType.Auto if manual else kind,))
    each = jax.vmap(lambda A, b, lam: jaxreg.solve(A, b, lam).x, (0, 0, None))
    if manual:
        each = jax.shard_map(
            each, mesh=mesh, in_specs=(rows, rows, PartitionSpec()), out_specs=rows
        )
    inputs = jax.device_put((A, B), NamedSharding(mesh, rows))
    with jax.set_mesh(mesh):
        value, slope = jax.jit(jax.value_and_grad(lambda *a: each(*a).sum(), 2))(*inputs, 0.1)

    def expected(lam):
        return sum(stacked(*pair, lam).sum() for pair in zip(A, B, strict=True))

    assert_allclose(value, expected(0.1), rtol=1e-11)
    assert_allclose(slope, (expected(0.1 + 1e-6) - expected(0.1 - 1e-6)) / 2e-6, rtol=1e-6)


def test_a_batch_of_symbolic_size_exports():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"k, {M}, {N}"), float)
    solver = jax.jit(jax.vmap(lambda A: jaxreg.solve(A, np.ones(M), 0.1).x))
    assert "potrf" in jax.export.export(solver)(shape).mlir_module()


def test_explain_names_the_factor_where_solve_tries_it():
    A, b = np.eye(600), np.ones(600)
    assert "Cholesky" in jaxreg.explain(A, b, 0.1, max_dense=A.size)
    assert "Cholesky" not in jaxreg.explain(A, b, max_dense=A.size)
