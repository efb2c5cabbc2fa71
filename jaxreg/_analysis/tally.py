"""The deviation and the quantiles of many random solutions, without keeping them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.linalg import abs2, magnitude, matmul, sqrt
from jaxreg._core.pytree import is_traced

Sampler = Callable[[Array, int], tuple[Array, Array]]
"""Maps a key and a number to that many solutions, in rows, and whether all have converged."""

MEMORY_BYTES = 2**27
"""What the solves of one batch may take."""


class SampleSize(NamedTuple):
    """How many solutions there are, and how many at each end the quantiles need."""

    number: int
    ends: int

    @classmethod
    def of(cls, number: int, level: Array | float) -> "SampleSize":
        """A level that is not known yet may need half of them."""
        needed = number * (1 - (0 if is_traced(level) else float(level))) / 2 + 2
        return cls(number, 2 ** math.ceil(math.log2(needed)))  # so that near levels share a program


class Spread(NamedTuple):
    """Entry by entry. For complex solutions, each part has its own quantiles."""

    std: Array
    lower: Array
    upper: Array
    converged: Array
    covariance: Array | None = None


def _parts(x: Array) -> Array:
    return jnp.stack([x.real, x.imag] if jnp.iscomplexobj(x) else [x])


def _whole(parts: Array) -> Array:
    return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]


def _inserted(least: Array, x: Array) -> Array:
    """The least values so far, rising along the first axis, with x among them."""
    return jnp.minimum(least, jnp.concatenate([x[None], jnp.maximum(x, least[:-1])]))


def _at_rank(least: Array, rank: Array) -> Array:
    """As `jnp.quantile` interpolates."""
    below = jnp.floor(rank).astype(jnp.int32)
    return least[below] + (rank - below) * (least[below + 1] - least[below])


def spread(
    sample: Sampler,
    key: Array,
    draws: SampleSize,
    level: Array,
    x: Array,
    work: int,
    joint: bool = False,
) -> Spread:
    """That of solutions like x, each of which takes `work` numbers to find.

    If it is `joint`, x is a vector, whose covariance is wanted too.
    """
    number, each = draws.number, work * x.dtype.itemsize
    batches = -(-number // max(1, MEMORY_BYTES // each))
    size, unit = -(-number // batches), magnitude(x)
    if batches == 1:
        samples, converged = sample(key, number)
        unit, ends = magnitude(samples), jnp.stack([1 - level, 1 + level]) / 2
        lower, upper = jnp.quantile(_parts(samples), ends, axis=1)
        std = jnp.std(samples / unit, axis=0, ddof=1) * unit
        moves = (samples - jnp.mean(samples, 0, keepdims=True)) / (number - 1) ** 0.5
        covariance = matmul(moves.T, moves.conj()) if joint else None
        return Spread(std, _whole(lower), _whole(upper), converged, covariance)

    def absorb(tally: tuple[Array, ...], new: Array) -> tuple[tuple[Array, ...], None]:
        """Welford's update. The last batch may have solutions to spare."""
        count, mean, squares, least, unit = tally
        unit = jnp.where(count == 0, magnitude(new), unit)
        move = new - mean
        products = jnp.outer(move / unit, move.conj() / unit) if joint else abs2(move / unit)
        squares += products * (count / (count + 1)).astype(unit.dtype)
        least = _inserted(least, jnp.stack([_parts(new), -_parts(new)]))
        updated = count + 1, mean + move / (count + 1).astype(unit.dtype), squares, least, unit
        return jax.tree.map(lambda a, b: jnp.where(count < number, a, b), updated, tally), None

    def batch(tally: tuple[Array, ...], key: Array) -> tuple[tuple[Array, ...], Array]:
        samples, converged = sample(key, size)
        return loops.scan(absorb, tally, samples)[0], converged

    least = jnp.full((draws.ends, 2, *_parts(x).shape), jnp.inf, unit.dtype)
    zeros = jnp.zeros_like(jnp.outer(x, x) if joint else x.real)
    start: tuple[Array, ...] = jnp.int32(0), jnp.zeros_like(x), zeros, least, unit
    (_, _, squares, least, unit), converged = loops.scan(
        batch, start, jax.random.split(key, batches)
    )
    lower, upper = _at_rank(least, (number - 1) * (1 - level) / 2)
    squares /= number - 1
    std = sqrt(jnp.diagonal(squares).real if joint else squares) * unit
    covariance = squares * unit * unit if joint else None
    return Spread(std, _whole(lower), -_whole(upper), jnp.all(converged), covariance)
