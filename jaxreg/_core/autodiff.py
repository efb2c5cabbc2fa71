"""Derivatives that come from a different computation than the value.

`implicit` uses the implicit function theorem: if F(x, θ) = 0, then dx = −(∂F/∂x)⁻¹ (∂F/∂θ) dθ. So
an iteration or a search is never differentiated, only the condition that its result meets. `attach`
lends a value the derivatives of any other formula for it.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxreg._compat.blocks import in_blocks
from jaxreg._compat.lost_rule import ruled
from jaxreg._compat.settings import standard
from jaxreg._compat.varying import alike

T = TypeVar("T")

Trees = tuple[Any, ...]
"""The arguments of a function, or their tangents: each is any pytree."""

Leaves = dict[int, Array]
"""Some leaves of such arguments, by their index among all."""

Scalar = Callable[..., Array]
Lean = Callable[[Trees], Trees]
"""Maps arguments to ones that give the same gradient by a shorter program."""


def has_tangent(tangent: Array | SymbolicZero) -> bool:
    """Whether a leaf that a derivative rule was handed is being differentiated."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def of_leaves(
    fn: Callable[..., T], args: Trees, indices: Iterable[int]
) -> tuple[Callable[[Leaves], T], Leaves]:
    """fn(*args) as a function of only some leaves of `args`, and those leaves by their index."""
    leaves, structure = jax.tree.flatten(args)

    def partial(values: Leaves) -> T:
        return fn(*jax.tree.unflatten(structure, [values.get(i, v) for i, v in enumerate(leaves)]))

    return partial, {i: leaves[i] for i in indices}


def varied(
    fn: Callable[..., T], args: Trees, tangents: Trees
) -> tuple[Callable[[Leaves], T], Leaves, Leaves]:
    """`of_leaves` for the leaves that have a tangent, and then those tangents."""
    changes = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if has_tangent(t)}
    return *of_leaves(fn, args, changes), changes


def sparse_jvp(fn: Callable[..., T], args: Trees, tangents: Trees) -> T:
    """The tangent of fn(*args), doing no work for the leaves that have none."""
    of_varied, values, changes = varied(fn, args, tangents)
    return jax.jvp(of_varied, (values,), (changes,))[1]


def derivative(fn: Callable[[Array], T]) -> Callable[[Array], T]:
    """The derivative of a function that acts on each entry of its argument separately."""
    return lambda x: with_slope(fn, x)[1]


def with_slope(fn: Callable[[Array], T], x: Array) -> tuple[T, T]:
    """The value and the derivative of such a function."""
    return jax.jvp(fn, (x,), (jnp.ones_like(x),))


def change(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - jax.lax.stop_gradient(value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(choose: Callable[..., Any], value: T, args: Trees) -> T:
    return ruled(value, args)


@functools.partial(_attach.defjvp, symbolic_zeros=True)
@standard
def _attach_jvp(choose: Callable[..., Any], primals: Trees, tangents: Trees) -> tuple[Any, Any]:
    fn = choose(*jax.tree.map(has_tangent, tangents[1]))
    return _attach(choose, *primals), sparse_jvp(fn, primals[1], tangents[1])


def attach(value: T, fn: Callable[..., T], *args: Any) -> T:
    """Return `value`, with the derivatives of fn(*args), which should equal it.

    `fn` is traced only if someone differentiates, and must close over no tracer. Under `vmap`, each
    leaf of `value` must be batched wherever fn's is.
    """
    return attach_chosen(value, lambda *_: fn, *args)


def attach_chosen(value: T, choose: Callable[..., Callable[..., T]], *args: Any) -> T:
    """`attach`, where `choose` gives the function. It sees `args` with a bool for each leaf, which
    says whether that is being differentiated."""
    return _attach(choose, jax.lax.stop_gradient(value), args)


def _divide_by_slope(condition: Any, root: Array, rhs: Array, *args: Any) -> Any:
    return rhs * _inverse(derivative(lambda t: condition(t, *args))(root))


def _inverse(slope: Array) -> Array:
    regular = jnp.abs(slope) > jnp.finfo(slope.dtype).tiny
    return jnp.where(regular, 1 / jnp.where(regular, slope, 1), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(condition: Callable[..., T], invert: Callable[..., T], root: T, args: Trees) -> T:
    return root


@functools.partial(_root.defjvp, symbolic_zeros=True)
@standard
def _root_jvp(
    condition: Callable[..., T], invert: Callable[..., T], primals: Trees, tangents: Trees
) -> tuple[T, T]:
    root, args = _root(condition, invert, *primals), primals[1]
    drift = sparse_jvp(functools.partial(condition, root), args, tangents[1])
    return root, jax.tree.map(jnp.negative, invert(root, drift, *args))


def implicit(
    root: T, condition: Callable[..., T], *args: Any, invert: Callable[..., T] | None = None
) -> T:
    """Return the pytree `root`, differentiated to any order as a zero of condition(root, *args).

    invert(root, rhs, *args) applies the inverse of the condition's Jacobian in `root`, which is
    never formed. A scalar needs none.
    """
    invert = invert or functools.partial(_divide_by_slope, condition)
    return _root(condition, invert, jax.lax.stop_gradient(root), args)


def symmetric_solve(multiply: Callable[[T], T], rhs: T, solve: Callable[[T], T]) -> T:
    """solve(rhs), differentiable as the inverse of `multiply`, a linear map of pytrees that is
    symmetric on their real and imaginary parts."""
    leaves, structure = jax.tree.flatten(rhs)
    is_complex = jnp.iscomplexobj(leaves[0])

    def apart(tree: T) -> list[Any]:
        return [(v.real, v.imag) if is_complex else v for v in jax.tree.leaves(tree)]

    def joined(parts: list[Any]) -> T:
        return jax.tree.unflatten(
            structure, [jax.lax.complex(*v) if is_complex else v for v in parts]
        )

    parts = apart(rhs)
    if len(leaves) > 1 or is_complex:
        # JAX transposes this only if every part has a tangent, so each borrows one from the others.
        zero = 0 * sum(v.ravel()[0] for v in jax.tree.leaves(parts))
        parts = jax.tree.map(lambda v: v + zero, parts)
    return joined(
        jax.lax.custom_linear_solve(
            lambda parts: apart(multiply(joined(parts))),
            parts,
            lambda _, parts: apart(solve(joined(parts))),
            symmetric=True,
        )
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _lean_value(fn: Scalar, lean: Lean, args: Trees) -> Array:
    return fn(*lean(args))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _gradient(fn: Scalar, lean: Lean, args: Trees) -> list[Any]:
    gradient = jax.grad(_lean_value, 2, allow_int=True)(fn, lean, alike(args))
    return [leaf if has_tangent(leaf) else None for leaf in jax.tree.leaves(gradient)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _lean_gradient(fn: Scalar, lean: Lean, args: Trees) -> list[Any]:
    return ruled(in_blocks(functools.partial(_gradient, fn, lean), args), args)


@functools.partial(_lean_gradient.defjvp, symbolic_zeros=True)
@standard
def _full_gradient(fn: Scalar, lean: Lean, primals: Trees, tangents: Trees) -> Any:
    of_varied, values, changes = varied(functools.partial(_gradient, fn, tuple), primals, tangents)
    return jax.jvp(of_varied, (values,), (changes,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def by_gradient(fn: Scalar, lean: Lean, *args: Any) -> Array:
    """The scalar fn(*args) of real arguments, whose tangent is one inner product with its gradient.

    The gradient comes from fn(*lean(args)), a shorter program that need only be right to first
    order. The whole of it is traced only if the gradient is differentiated in turn.
    """
    return _lean_value(fn, lean, args)


@functools.partial(by_gradient.defjvp, symbolic_zeros=True)
@standard
def _by_gradient_jvp(
    fn: Scalar, lean: Lean, primals: Trees, tangents: Trees
) -> tuple[Array, Array]:
    value = by_gradient(fn, lean, *primals)
    return value, _inner(_lean_gradient(fn, lean, primals), tangents, value)


def _inner(gradient: list[Any], tangents: Trees, like: Array) -> Array:
    pairs = zip(gradient, jax.tree.leaves(tangents), strict=True)
    terms = [jnp.sum(g * t).astype(like.dtype) for g, t in pairs if has_tangent(t)]
    return functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(like)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def root_by_gradient(condition: Scalar, lean: Lean, root: Array, *args: Any) -> Array:
    """`implicit` for a scalar. One gradient, as in `by_gradient`, gives the slope and the drift."""
    return root


@functools.partial(root_by_gradient.defjvp, symbolic_zeros=True)
@standard
def _root_by_gradient_jvp(condition: Scalar, lean: Lean, primals: Trees, tangents: Trees) -> Any:
    root = root_by_gradient(condition, lean, *primals)
    slope, *gradient = _lean_gradient(condition, lean, (root, *primals[1:]))
    return root, _inner(gradient, tangents[1:], root) * -_inverse(slope)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def without_derivative(error: type[Exception], message: str, tree: T) -> T:
    """`tree`, which raises this error in place of a derivative that would be silently wrong."""
    return tree


@functools.partial(without_derivative.defjvp, symbolic_zeros=True)
def _refuse(error: type[Exception], message: str, primals: Any, tangents: Any) -> Any:
    if any(map(has_tangent, jax.tree.leaves(tangents))):
        raise error(message)
    return primals[0], tangents[0]
