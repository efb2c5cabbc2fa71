"""Sums that XLA's CPU compiler fuses with the arithmetic before them.

For a plain sum or minimum it first writes out the operand of a whole batch. It does not for a
reduction of two operands, so 4,000 solves at n = 200 need 3 MB of scratch in place of 16. These
can go when it fuses both.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def fused_reduce(x: Array, operation: Callable[[Array, Array], Array], neutral: float) -> Array:
    """Reduce a vector in the loop that computes it."""
    half = x.size // 2
    start = np.asarray(neutral, x.dtype)
    both = lax.reduce(
        (x[:half], x[half : 2 * half]),
        (start, start),
        lambda a, b: (operation(a[0], b[0]), operation(a[1], b[1])),
        (0,),
    )
    return operation(operation(*both), x[-1]) if x.size % 2 else operation(*both)


@jax.custom_jvp
def total(x: Array) -> Array:
    """The sum of all entries. Long sums keep XLA's pairwise order, which rounds less."""
    return fused_reduce(x.ravel(), lax.add, 0) if 1 < x.size <= 4096 else jnp.sum(x)


total.defjvp(lambda primals, tangents: (total(*primals), jnp.sum(*tangents)))
