"""Operators inside `jax.shard_map`, where a value's type says over which devices it varies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

from jaxreg import operators
from jaxreg._core.closure import hoist

rng = np.random.default_rng(0)
M, X = rng.standard_normal((6, 6)), rng.standard_normal((4, 6))


def on_each_device(fn):
    """`fn` of each row of X. The mesh's second axis must stay one over which nothing varies."""
    mesh = jax.make_mesh((4, 1), ("rows", "unused"))

    def local(rows):
        return jax.tree.map(lambda y: y[None], fn(rows[0]))

    sharded = jax.shard_map(local, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    return jax.device_get(
        jax.jit(sharded)(jax.device_put(X, jax.NamedSharding(mesh, jax.P("rows"))))
    )


def check(fn):
    for found, wanted in zip(on_each_device(fn), jax.jit(jax.vmap(fn))(X), strict=True):
        assert_allclose(found, wanted, atol=1e-12)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, y: (2 * y,))


@pytest.mark.long
def test_operators_built_outside_or_inside():
    host = LinearOperator((6, 6), lambda x: M @ np.asarray(x), lambda y: M.T @ np.asarray(y))
    outside = [
        operators.as_operator(host),
        operators.as_operator(scipy.sparse.csr_array(M)).prepared(),
        operators.from_function(lambda x: jnp.cumsum(M[0] * x), 6),
        operators.from_function(lambda x: doubled(M[0] * x), 6),
        operators.convolution(np.outer([1, 2, 1], [1, 3, 1]), (2, 3)),
        operators.kron(M[:2, :2], operators.difference(3)),
        operators.radon((2, 3), [10, 80], 3, source_distance=5),
    ]
    places = np.stack([np.arange(6), np.arange(6)[::-1]], 1)

    def gradients(x):
        inside = [
            operators.as_operator(host),
            operators.as_operator(BCOO((x, jnp.asarray(places)), shape=(6, 6))),
            operators.from_function(lambda v: 2 * jnp.cumsum(x * v), 6),
            operators.from_function(lambda v: doubled(x * v), 6),
        ]
        return [
            A.H @ (A @ M[0]) + jax.grad(lambda x, A=A: jnp.sum(jnp.sin(A @ x)))(x)
            for A in outside + inside
        ]

    check(gradients)


def test_a_function_traced_outside_keeps_its_loops_and_its_derivative_rules():
    def fn(x):
        x = jax.lax.fori_loop(0, 2, lambda i, x: jax.nn.relu(doubled(x)) + M[0], x)
        return jax.lax.cond(x[0] > 0, lambda: jnp.sum(x**2), lambda: jnp.ones(()))

    hoisted = hoist(fn, X[0])
    for found, wanted in zip(
        on_each_device(jax.value_and_grad(hoisted)),
        jax.jit(jax.vmap(jax.value_and_grad(fn)))(X),
        strict=True,
    ):
        assert_allclose(found, wanted)
