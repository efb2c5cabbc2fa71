"""A large batch runs in blocks, and gives what each of its problems gives alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from test_sharding import COLLECTIVE

import jaxreg
from jaxreg import methods, rules
from jaxreg._compat.blocks import BLOCK, in_blocks
from jaxreg._compat.sums import total

M, N, DRAWS = 24, 16, 4 * (BLOCK + 7)
A = np.exp(-40 * np.subtract.outer(np.linspace(0, 1, M), np.linspace(0, 1, N)) ** 2)
B = A @ np.sin(np.linspace(0, 3, N)) + 0.05 * np.random.default_rng(0).normal(size=(DRAWS, M))
SOME = np.array([0, 1, BLOCK - 1, BLOCK, DRAWS // 2, DRAWS - 2, DRAWS - 1])


def toy(w, v):
    table = jnp.exp(jnp.outer(w, w))
    return {"own": table @ v + total(v * w) + jnp.sum(v), "shared": table[0]}


def toy_batch(w, V):
    return jax.vmap(lambda v: in_blocks(toy, w, v))(V)


def assert_toy(result, w, V):
    table = np.exp(np.outer(w, w))
    assert_allclose(result["own"], V @ table + (V @ (w + 1))[:, None], rtol=1e-12)
    assert_allclose(result["shared"], np.broadcast_to(table[0], V.shape), rtol=1e-12)


@pytest.mark.parametrize("size", [3, DRAWS - 1, DRAWS])
def test_every_problem_is_solved_whatever_is_left_over(size):
    assert_toy(jax.jit(toy_batch)(A[0, :4], B[:size, :4]), A[0, :4], B[:size, :4])


def test_shared_work_is_done_once_and_only_a_cpu_loops():
    traced = jax.jit(toy_batch).trace(A[0, :4], B[:, :4])
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    assert text.index("stablehlo.exponential") < text.index("stablehlo.while")
    assert "stablehlo.while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("devices", [2, 4])
def test_blocks_keep_a_batch_on_its_devices(devices):
    mesh = jax.make_mesh((devices,), ("a",), (AxisType.Auto,), devices=jax.devices()[:devices])
    V = jax.device_put(B[:, :4], NamedSharding(mesh, PartitionSpec("a")))
    compiled = jax.jit(toy_batch).lower(A[0, :4], V).compile()
    assert not re.search(COLLECTIVE, compiled.as_text())
    assert_toy(compiled(A[0, :4], V), A[0, :4], B[:, :4])


def assert_rows(batch, few):
    jax.tree.map(lambda a, b: assert_allclose(np.asarray(a)[SOME], b, rtol=1e-8), batch, few)


@pytest.mark.long
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit, AxisType.Manual])
def test_a_sharded_solve_in_blocks_has_no_communication(kind):
    each = jax.vmap(lambda A, b: jaxreg.solve(A, b, rules.GCV()), (None, 0))
    manual, rows = kind == AxisType.Manual, PartitionSpec("a")
    mesh = jax.make_mesh((4,), ("a",), (AxisType.Auto if manual else kind,))
    mapped = jax.shard_map(each, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows)
    data = jax.device_put(np.tile(B, (4, 1)), NamedSharding(mesh, rows))
    compiled = jax.jit(mapped if manual else each).lower(A, data).compile()
    assert not re.search(COLLECTIVE, compiled.as_text())
    solution = compiled(A, data)
    assert solution.x.addressable_shards[0].data.shape == (DRAWS, N)
    assert_rows(solution, each(A, B[SOME]))


@pytest.mark.long
def test_columns_in_blocks_with_a_count_and_a_draw_that_is_not_finite():
    data = B.copy()
    data[BLOCK, 3] = np.nan
    solver = jax.jit(lambda B: jaxreg.solve(A, B.T, rules.Discrepancy(0.3), method=methods.TSVD()))
    batch, few = (jax.tree.map(np.transpose, solver(rows)) for rows in (data, data[SOME]))
    assert np.flatnonzero(batch.status == jaxreg.Status.NOT_FINITE) == [BLOCK]
    assert_rows(batch, few)


@pytest.mark.long
def test_the_gradient_through_auto_in_blocks():
    def loss(A, B, weights):
        return weights @ jax.vmap(lambda b: jaxreg.solve(A, b).penalty_norm)(B)

    gradient, weights = jax.jit(jax.grad(loss, (0, 1))), np.isin(np.arange(DRAWS), SOME) * 1.0
    in_A, in_B = gradient(A, B, weights)
    rng, h, value = np.random.default_rng(1), 1e-6, jax.jit(loss)
    dA, dB = rng.normal(size=A.shape) * A, rng.normal(size=B.shape)
    ahead, behind = (value(A + t * dA, (B + t * dB)[SOME], weights[SOME]) for t in (h, -h))
    assert_allclose(np.vdot(in_A, dA) + np.vdot(in_B, dB), (ahead - behind) / (2 * h), rtol=1e-5)


@pytest.mark.optimized
def test_the_gradient_through_auto_holds_few_copies():
    decomposition = jaxreg.decompose(jaxreg.problems.phillips(200).A)

    def loss(B):
        return jnp.sum(jax.vmap(lambda b: jaxreg.solve(decomposition, b).x)(B) ** 2)

    compiled = jax.jit(jax.grad(loss)).lower(jax.ShapeDtypeStruct((10_000, 200), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes <= 12 * 10_000 * 200 * 8
