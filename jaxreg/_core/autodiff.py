"""Derivatives that come from a different computation than the value."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")


def has_tangent(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def sparse_jvp(fn: Callable[..., T], args: tuple[Any, ...], tangents: tuple[Any, ...]) -> T:
    """The tangent of fn(*args), doing no work for the leaves that do not move."""
    leaves, structure = jax.tree.flatten(args)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if has_tangent(t)}

    def of_moving(values: dict[int, Array]) -> T:
        return fn(*jax.tree.unflatten(structure, [values.get(i, v) for i, v in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


@jax.custom_vjp
def ruled(value: T, inputs: Any) -> T:
    """`value`, as the body of a `custom_jvp` that is only ever differentiated by its rule.

    JAX 0.10 can drop the rule in a second derivative through a loop. That must not pass silently.
    """
    return value


def _rule_dropped(*_: Any) -> Any:
    raise NotImplementedError(
        "This JAX lost jaxreg's derivative rule in a second derivative through lax.scan or "
        "lax.map. Use jax.vmap, or jacfwd for both derivatives, or upgrade JAX."
    )


ruled.defvjp(_rule_dropped, _rule_dropped)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(fn: Callable[..., T], value: T, args: tuple[Any, ...]) -> T:
    return ruled(value, args)


def _attach_jvp(fn: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    moves = jax.tree.map(has_tangent, tangents[1])
    change = sparse_jvp(functools.partial(fn, moves=moves), primals[1], tangents[1])
    return _attach(fn, *primals), change


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def attach(value: T, fn: Callable[..., T], *args: Any) -> T:
    """Return `value`, with the derivatives of fn(*args), which should equal it.

    `fn` is traced only if someone differentiates, and must close over no tracer. It also gets the
    keyword `moves`: `args` with a bool for each leaf, true if it has a tangent. Under `vmap`, each
    leaf of `value` must be batched wherever fn's is.
    """
    return _attach(fn, jax.lax.stop_gradient(value), args)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(condition: Callable[..., Array], t: Array, args: tuple[Any, ...]) -> Array:
    return t


def _root_jvp(condition: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    t, args = _root(condition, *primals), primals[1]
    slope = derivative(lambda t: condition(t, *args))(t)
    change = sparse_jvp(functools.partial(condition, t), args, tangents[1])
    regular = jnp.abs(slope) > jnp.finfo(t.dtype).tiny
    return t, change * jnp.where(regular, -1 / jnp.where(regular, slope, 1), 0)


_root.defjvp(_root_jvp, symbolic_zeros=True)


def implicit(t: Array, condition: Callable[..., Array], *args: Any) -> Array:
    """Return the scalar `t`, differentiated to any order as a root of condition(t, *args)."""
    return _root(condition, jax.lax.stop_gradient(t), args)


def derivative(fn: Callable[[Array], T]) -> Callable[[Array], T]:
    """The derivative of a function that acts on each entry of its argument separately."""
    return lambda x: with_slope(fn, x)[1]


def with_slope(fn: Callable[[Array], T], x: Array) -> tuple[T, T]:
    """The value and the derivative of such a function."""
    return jax.jvp(fn, (x,), (jnp.ones_like(x),))
