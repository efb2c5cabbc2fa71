"""What the code of one problem can tell about the batch that it is part of."""

import jax
import jax.numpy as jnp

from jaxreg._compat.batches import in_sight


def test_the_size_of_a_batch_is_seen_through_derivatives_and_nested_maps():
    seen = []

    def fn(x, shared):
        seen.append((in_sight((x, shared)), in_sight(shared)))
        return jnp.sum(x * shared)

    x, shared = jnp.ones((5, 3, 2)), jnp.ones(2)
    fn(x[0, 0], shared)
    jax.vmap(fn, (0, None))(x[0], shared)
    jax.vmap(jax.vmap(jax.grad(fn), (0, None)), (0, None))(x, shared)
    assert seen == [(1, 1), (3, 1), (15, 1)]
