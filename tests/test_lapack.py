"""The factorizations agree with NumPy and with JAX's own derivatives, and batches do not hang."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import solve_triangular
from numpy.testing import assert_allclose
from support import batched_lapack_calls, normal

from jaxreg._compat.sequential import BATCHES_CAN_HANG
from jaxreg._core import lapack as _lapack


def positive(A):
    return A + 10 * np.eye(len(A), dtype=A.dtype)


def rank_two(A):
    return A[:, :2] @ A[:2]


PAIRS = {
    "cholesky": ((4, 4), positive, _lapack.cholesky, jnp.linalg.cholesky),
    "invert": ((4, 4), positive, _lapack.invert, jnp.linalg.inv),
    "tall pinv": ((5, 3), rank_two, lambda A: _lapack.pinv(A, 1e-9), jnp.linalg.pinv),
    "wide pinv": ((3, 5), rank_two, lambda A: _lapack.pinv(A, 1e-9), jnp.linalg.pinv),
    "lower": (
        (4, 4),
        positive,
        lambda A: _lapack.solve_triangular(A, A[0], lower=True),
        lambda A: solve_triangular(A, A[0], lower=True),
    ),
    "transposed": (
        (4, 4),
        positive,
        lambda A: _lapack.solve_triangular(A, A[:, :2], transpose=True),
        lambda A: solve_triangular(A, A[:, :2], trans=1),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", PAIRS)
def test_a_complex_batch_and_two_derivatives(name):
    shape, shaped, ours, theirs = PAIRS[name]
    batch, move = normal(np.random.default_rng(0), (2, 3, *shape), True)

    def derivatives(fn):
        both = jax.value_and_grad(lambda A: jnp.sum(jnp.sin(fn(shaped(A))).real))
        return jax.jit(lambda A, V: jax.jvp(jax.vmap(both), (A,), (V,)))

    one = derivatives(theirs)
    expected = [one(A[None], V[None]) for A, V in zip(batch, move, strict=True)]
    expected = jax.tree.map(lambda *rows: np.concatenate(rows), *expected)
    actual = derivatives(ours)(batch, move)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9, atol=1e-12), actual, expected)


@pytest.mark.parametrize("axes", [((0, None), (None, 0)), ((None, 0), (0, None))])
def test_triangles_and_data_in_separate_batches(axes):
    rng = np.random.default_rng(0)
    T, B = np.triu(normal(rng, (3, 4, 4))) + 5 * np.eye(4), normal(rng, (3, 4, 2))
    fn = jax.jit(jax.vmap(jax.vmap(_lapack.solve_triangular, axes[1]), axes[0]))
    expected = np.linalg.solve(*((T[:, None], B) if axes[0][0] == 0 else (T, B[:, None])))
    assert_allclose(fn(T, B), expected, rtol=1e-12)
    assert not (BATCHES_CAN_HANG and batched_lapack_calls(fn.lower(T, B).as_text()))


def test_the_check_for_batches_finds_one():
    lowered = jax.jit(jax.vmap(jnp.linalg.cholesky)).lower(np.ones((2, 3, 3)))
    assert batched_lapack_calls(lowered.as_text())


@pytest.mark.long
def test_batches_side_by_side_on_two_cores_finish():
    script = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np, jaxreg
A, B = np.random.default_rng(0).normal(size=(2, 80, 80))
method, L = jaxreg.methods.GolubKahan(50), jaxreg.operators.difference(80)
solve = jax.vmap(lambda b: jaxreg.solve(A, b, 1.0, method=method, L=L).x)
both = jax.jit(lambda B: (solve(B), solve(B + 1)))
for _ in range(30):
    jax.block_until_ready(both(B[:20]))
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
