"""Sums, loops and factorizations whose plain form would be erratic or slow on a GPU.

The form is chosen when the program is lowered, so an exported program has that of its platform.
Each can go once the plain form has been measured on a GPU, and does as well.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxreg._compat import loops
from jaxreg._compat.settings import standard
from jaxreg._core.pytree import select

T = TypeVar("T")

_STRIDE = 8

_MOST_TERMS = 256
"""A running sum of more would round too much."""


@functools.partial(jax.jit, static_argnums=2)
@standard
def _sorted_sum(values: Array, segments: Array, count: int) -> Array:
    """Sort, and add within each segment at distances that double."""
    order = jnp.argsort(segments, stable=True)
    keys, place = segments[order], jnp.arange(len(segments), dtype=jnp.int32)
    as_rows = (slice(None),) + (None,) * (values.ndim - 1)

    def double(sums: Array, distance: Array) -> tuple[Array, None]:
        together = (place >= distance) & (jnp.roll(keys, distance) == keys)
        return sums + jnp.where(together[as_rows], jnp.roll(sums, distance, axis=0), 0), None

    distances = 2 ** jnp.arange(len(segments).bit_length(), dtype=jnp.int32)
    sums, _ = loops.scan(double, values.at[order].get(unique_indices=True), distances)
    wanted = jnp.arange(count, dtype=keys.dtype)
    last = jnp.searchsorted(keys, wanted, side="right") - 1
    return jnp.where((keys[last] == wanted)[as_rows], sums[last], 0)


def segment_sum(values: Array, segments: ArrayLike, count: int) -> Array:
    """`jax.ops.segment_sum`, in a fixed order.

    A GPU adds by atomic operations, in the order in which its threads arrive. The rounding error
    would then differ between runs, and between two uses in one run, and move a rule's λ.
    """
    segments = jnp.asarray(segments)
    return lax.platform_dependent(
        cpu=lambda: jax.ops.segment_sum(values, segments, count),
        default=lambda: _sorted_sum(values, segments, count),
    )


@functools.partial(jax.jit, static_argnames="transposed")
@standard
def gathered_sums(weights: Array, indices: Array, x: Array, transposed: bool = False) -> Array:
    """Σⱼ weights[j] · x[indices[j]], for indices that are in range.

    A CPU writes out all the terms before it sums them, which for a batch of x takes five times as
    long as a loop over j. A GPU fuses the sum, and would launch kernels for each j.
    If the arrays have only just been `transposed`, the loop would cost a copy of each.
    """

    def terms(weights: Array, indices: Array) -> Array:
        return weights * x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def at_once() -> Array:
        return terms(weights.T, indices.T).sum(1)

    def in_steps() -> Array:
        zeros = jnp.zeros(weights.shape[1], jnp.result_type(weights, x))
        rows = weights, indices
        return loops.scan(lambda sums, row: (sums + terms(*row), None), zeros, rows)[0]

    if transposed or len(weights) > min(weights.shape[1], _MOST_TERMS):
        return at_once()
    return lax.platform_dependent(cpu=in_steps, default=at_once)


def inner_loop(go_on: Callable[[T], ArrayLike], step: Callable[[T], T], start: T) -> T:
    """`loops.while_loop` for cheap steps, which is not differentiated.

    A GPU sends the condition to the host and waits, unless the number of trips is known. So there
    the steps come in groups, of which those past the end are discarded.
    """
    go_on, step = jax.jit(go_on), jax.jit(step)  # traced once for both forms

    def guarded(_: Array, state: T) -> T:
        return select(go_on(state), step(state), state)

    def group(state: T) -> T:
        return loops.fori_loop(0, _STRIDE, guarded, state)

    return lax.platform_dependent(
        cpu=lambda: loops.while_loop(go_on, step, start),
        default=lambda: loops.while_loop(go_on, group, start),
    )


Factorization = Callable[[Array, bool], Sequence[Array]]
"""From a stack of matrices, and whether it is lowered for CUDA, to their factors."""


def _lowered_by_platform() -> Callable[..., Sequence[Array]]:
    """(A, fn=fn) ↦ fn(A, whether it is lowered for CUDA), as a primitive.

    An export for several platforms lowers each branch of `platform_dependent` for all of them, and
    the others refuse CUDA's algorithms. Only a primitive has a lowering for one platform alone.
    """
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("jaxreg_by_platform")
    primitive.multiple_results = True

    def stacked(_: object, args: Sequence[Array], axes: Any, fn: Factorization) -> Any:
        axis = None if axes[0] is None else 0
        A = args[0] if axis is None else jnp.moveaxis(args[0], axes[0], 0)
        results = primitive.bind(A, fn=fn)
        return results, [axis] * len(results)

    primitive.def_impl(lambda A, fn: jax.jit(functools.partial(primitive.bind, fn=fn))(A))
    primitive.def_abstract_eval(lambda A, fn: jax.make_jaxpr(lambda A: fn(A, False))(A).out_avals)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda A, fn: list(fn(A, False))))
    mlir.register_lowering(primitive, mlir.lower_fun(lambda A, fn: list(fn(A, True))), "cuda")
    batching.fancy_primitive_batchers[primitive] = stacked
    ad.primitive_jvps[primitive] = lambda A, change, fn: jax.jvp(
        lambda A: list(fn(A, False)), tuple(A), tuple(change)
    )
    return primitive.bind


def _by_branch(A: Array, fn: Factorization) -> Sequence[Array]:
    """The same by public means, for any program but an export for CUDA and another platform."""
    return lax.platform_dependent(cuda=lambda: fn(A, True), default=lambda: fn(A, False))


try:
    _by_platform = _lowered_by_platform()
except (AttributeError, ImportError, TypeError):
    _by_platform = _by_branch


def factorized(fn: Factorization, A: Array) -> tuple[Array, ...]:
    """fn(A, whether the program runs on CUDA)."""
    return lax.platform_dependent(
        cpu=lambda: tuple(fn(A, False)), default=lambda: tuple(_by_platform(A, fn=fn))
    )
