"""Array arithmetic that keeps full precision, survives any scale and has finite derivatives."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxreg._compat.settings import traced_once

HIGHEST = lax.Precision.HIGHEST

SAFETY = 16
"""A singular value counts as resolved if it is this many times its rounding error."""


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b` at full precision: GPUs would otherwise multiply float32 in TF32."""
    return jnp.matmul(a, b, precision=HIGHEST)


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    return jnp.swapaxes(matrix, -1, -2).conj()


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """float32 for complex64, and so on."""
    return jnp.finfo(dtype).dtype


def eps(dtype: DTypeLike) -> float:
    """The machine epsilon, as a Python float so that it promotes nothing."""
    return float(jnp.finfo(dtype).eps)


def tolerance(dtype: DTypeLike, size: int) -> float:
    """The relative size below which a factorization of this order returns rounding error."""
    return eps(dtype) * max(SAFETY, math.sqrt(size))


def abs2(x: Array) -> Array:
    """|x|², smooth at zero."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


@traced_once
def sqrt(x: Array) -> Array:
    """√x, with value and derivative zero where x ≤ 0. NaN passes through."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def floored_log(x: Array) -> Array:
    """log x, finite at zero."""
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.5))


@traced_once
def dot(a: Array, b: Array) -> Array:
    """Re ⟨a, b⟩."""
    return jnp.sum((a.conj() * b).real)


@traced_once
def divide(a: ArrayLike, b: Array) -> Array:
    """a / b, with value and derivative zero where b = 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


@traced_once
def magnitude(x: Array) -> Array:
    """The largest |xᵢ| (1 if all are zero), as a constant by which to rescale."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(x)))
    return jnp.where(largest == 0, 1, largest)


@traced_once
def norm(x: Array) -> Array:
    """The 2-norm of all entries, without overflow or underflow, with derivative zero at zero."""
    scale = magnitude(x)
    return scale * sqrt(jnp.sum(abs2(x / scale)))


@traced_once
def mean(values: Array, kept: Array) -> Array:
    """That of the values that are kept, or zero if none is."""
    return divide(jnp.sum(jnp.where(kept, values, 0)), jnp.sum(kept, dtype=values.dtype))


def median(values: Array, kept: Array) -> Array:
    """The upper median of the values that are kept, or infinity if none is."""
    return jnp.sort(jnp.where(kept, values, jnp.inf).ravel())[jnp.sum(kept) // 2]


def all_finite(tree: object) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree)], bool))


def scatter(index: Array, seed: Array | int, dtype: DTypeLike) -> Array:
    """Numbers in [−1, 1] that look random and depend only on the integers `index` and `seed`.

    An integer hash compiles far faster than `jax.random`, and ignores its settings.
    """
    bits = index.astype(jnp.uint32) + jnp.uint32(0x9E3779B9) * (jnp.uint32(seed) + 1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return bits.astype(dtype) * 2.0**-31 - 1


@traced_once
def scattered(like: Array, seed: Array | int) -> Array:
    """An array of such numbers, with the shape, dtype and sharding of `like`."""
    index = lax.iota(jnp.uint32, like.size).reshape(like.shape)
    return jnp.ones_like(like) * scatter(index, seed, real_dtype(like.dtype))


@traced_once
def signs(like: Array, seed: Array | int = 7) -> Array:
    """The signs of those numbers."""
    return jnp.where(scattered(like.real, seed) < 0, -1, jnp.ones_like(like))


@traced_once
def voided(x: ArrayLike, valid: ArrayLike) -> Array:
    """x if `valid`, and otherwise NaN. No NaN exists unless it is needed."""
    return jnp.where(valid, x, 0 / jnp.asarray(valid, real_dtype(jnp.result_type(x))))


def zeros_like_result(fn: Callable[..., Any], *args: Any) -> Any:
    """Zeros in the shape of fn(*args), to start a loop with."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fn, *args))
