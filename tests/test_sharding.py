"""Draws and matrices spread over four devices give the results of one, without being gathered."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import methods, problems, rules

KEY, M, N = jax.random.key(0), 88, 20
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
KINDS = pytest.mark.parametrize("kind", [AUTO, EXPLICIT], ids=["auto", "explicit"])
COLLECTIVE = r" (?:all-gather|all-reduce|all-to-all|collective-\w+|reduce-scatter)(?:-start)?\("

A = np.exp(-40 * np.subtract.outer(np.linspace(0, 1, M), np.linspace(0, 1, N)) ** 2)
X = np.sin(np.linspace(0, 3, N))
B = A @ X + 0.05 * np.random.default_rng(0).normal(size=(8, M))


def mesh_of(*kinds):
    shape = (4,) if len(kinds) == 1 else (2, 2)
    return jax.make_mesh(shape, ("a", "b")[: len(kinds)], axis_types=kinds)


def shard(array, kind, *spec):
    return jax.device_put(array, NamedSharding(mesh_of(kind), PartitionSpec(*(spec or ["a"]))))


def tikhonov(b, lam):
    return np.linalg.solve(A.T @ A + lam**2 * np.eye(N), A.T @ b)


def assert_same(result, expected):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7, atol=1e-10), result, expected)


@functools.cache
def one_device_study():
    return jaxreg.monte_carlo(KEY, A, X, 0.01, 13, 0.5)


@pytest.mark.long
@pytest.mark.parametrize("kinds", [(AUTO,), (EXPLICIT, AUTO)], ids=["auto", "explicit-auto"])
def test_draws_over_a_mesh(kinds):
    # Thirteen draws in batches of two leave the last device one draw and an empty batch.
    study = jaxreg.monte_carlo(KEY, A, X, 0.01, 13, 0.5, mesh=mesh_of(*kinds), batch_size=2)
    assert len(study.errors.sharding.device_set) == 4
    assert_same(study, one_device_study())


@pytest.mark.long
def test_fewer_draws_than_devices_with_user_functions_under_jit_in_a_mesh_context():
    mesh, method = mesh_of(EXPLICIT), methods.Filter(lambda s, lam: s**2 / (s**2 + lam**2))
    keywords = {"mesh": mesh, "method": method, "noise": problems.add_noise}
    with jax.set_mesh(mesh):
        study = jax.jit(lambda lam: jaxreg.monte_carlo(KEY, A, X, 0.01, 3, lam, **keywords))(0.5)
    assert_allclose(study.errors, one_device_study().errors[:3], rtol=1e-7)


@pytest.mark.long
def test_a_study_of_a_matrix_that_is_sharded_itself():
    assert_same(jaxreg.monte_carlo(KEY, shard(A, EXPLICIT), X, 0.01, 13, 0.5), one_device_study())


@pytest.mark.parametrize(
    ("kind", "method", "rule"),
    [
        (AUTO, methods.TSVD(), rules.Discrepancy(0.6)),
        (EXPLICIT, methods.Tikhonov(), rules.GCV()),
    ],
)
def test_a_sharded_batch_has_no_communication(kind, method, rule):
    solver = jax.jit(jax.vmap(lambda A, b: jaxreg.solve(A, b, rule, method=method), (None, 0)))
    compiled = solver.lower(A, shard(B, kind)).compile()
    assert not re.search(COLLECTIVE, compiled.as_text())
    solution = compiled(A, shard(B, kind))
    assert solution.x.addressable_shards[0].data.shape == (2, N)
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    param = np.asarray(solution.param)[:, None]
    factors = np.arange(N) < param if kind == AUTO else s**2 / (s**2 + param**2)
    assert_same(solution.x, (B @ U * factors / s) @ Vh)


@pytest.mark.long
@pytest.mark.parametrize("method", [methods.TruncatedQR(), methods.ModifiedTSVD()])
def test_triangular_factors_need_no_communication_either(method):
    L = np.diff(np.eye(N), axis=0) if isinstance(method, methods.ModifiedTSVD) else None
    solver = jax.jit(jax.vmap(lambda A, b: jaxreg.solve(A, b, 6, method=method, L=L), (None, 0)))
    assert not re.search(COLLECTIVE, solver.lower(A, shard(B, AUTO)).compile().as_text())


def test_sharded_columns_stay_sharded():
    x = jaxreg.solve(A, shard(B.T, EXPLICIT, None, "a"), 0.5).x
    assert x.addressable_shards[0].data.shape == (N, 2)
    assert_same(x, tikhonov(B.T, 0.5))


def projected(b, steps, lam):
    """Tikhonov's solution within the Krylov space, whose basis comes from Gram–Schmidt."""
    V = (A.T @ b)[:, None]
    for _ in range(steps - 1):
        V = np.linalg.qr(np.column_stack([V, A.T @ A @ V[:, -1]]))[0]
    return V @ np.linalg.solve(V.T @ A.T @ A @ V + lam**2 * np.eye(steps), V.T @ A.T @ b)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "method", "param"),
    [
        (AUTO, methods.GolubKahan(5), 0.5),
        (EXPLICIT, methods.GolubKahan(max_steps=15), rules.Auto()),
        (AUTO, methods.LSQR(6), 4),
    ],
)
def test_a_matrix_sharded_by_rows_is_never_gathered(kind, method, param):
    inputs = shard(A, kind), shard(B[0], kind)
    solver = jax.jit(lambda A, b: jaxreg.solve(A, b, param, method=method))
    compiled = solver.lower(*inputs).compile()
    text = compiled.as_text()
    assert re.search(COLLECTIVE, text) and f"[{M // 4},{N}]" in text
    assert not re.search(rf"\[({M},\d+|\d+,{M})\]", text)  # neither A nor the left basis
    solution = compiled(*inputs)
    lam = 0 if isinstance(method, methods.LSQR) else float(solution.param)
    assert solution.status == jaxreg.Status.OK
    assert_allclose(solution.x, projected(B[0], int(solution.steps), lam), atol=1e-8)
    assert np.linalg.norm(solution.x - X) < 0.1 * np.linalg.norm(X)


@KINDS
def test_nan_in_a_sharded_matrix_is_named(kind):
    with pytest.raises(ValueError, match="A holds NaN or infinity, in 1 of"):
        jaxreg.decompose(shard(jnp.asarray(A).at[70, 3].set(jnp.nan), kind))


@pytest.mark.long
@KINDS
def test_a_sharded_batch_with_a_factorization_for_each_problem(kind):
    solver = jax.jit(jax.vmap(lambda b: jaxreg.solve(A, b, 0.5, method=methods.GolubKahan(5)).x))
    assert_allclose(solver(shard(B, kind)), [projected(b, 5, 0.5) for b in B], atol=1e-8)
