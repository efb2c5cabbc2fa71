"""JAX's control flow, in a form that also works inside `jax.shard_map`.

There a value's type says over which devices it varies, and a carry that starts as a constant, or a
branch that returns one, has the wrong type. These can go together with `varying`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.typing import ArrayLike

from jaxreg._compat.varying import vary, varying_axes

T = TypeVar("T")


def _widener(example: Callable[[], object]) -> Callable[[T], T]:
    """Makes every leaf of a tree vary wherever any result of `example` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes = varying_axes(jax.make_jaxpr(example)().out_avals)
    return lambda tree: vary(tree, axes)


def while_loop(go_on: Callable[[T], ArrayLike], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`."""
    widen = _widener(lambda: (start, go_on(start), step(start)))
    return lax.while_loop(go_on, lambda state: widen(step(state)), widen(start))


def fori_loop(
    first: ArrayLike, last: ArrayLike, step: Callable[[Any, T], T], start: T, **options: Any
) -> T:
    """`lax.fori_loop`."""
    widen = _widener(lambda: (start, first, last, step(first, start)))
    return lax.fori_loop(first, last, lambda i, s: widen(step(i, s)), widen(start), **options)


def scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, xs: Any, **options: Any
) -> tuple[T, Any]:
    """`lax.scan`."""
    widen = _widener(lambda: (start, step(start, jax.tree.map(lambda x: x[0], xs))))

    def widened(state: T, x: Any) -> tuple[T, Any]:
        state, y = step(state, x)
        return widen(state), y

    return lax.scan(widened, widen(start), xs, **options)


def switch(index: ArrayLike, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`."""
    widen = _widener(lambda: (index, [branch() for branch in branches]))
    return lax.switch(index, [lambda branch=branch: widen(branch()) for branch in branches])


def cond(holds: ArrayLike, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond`."""
    return switch(jax.numpy.int32(holds), [otherwise, then])
