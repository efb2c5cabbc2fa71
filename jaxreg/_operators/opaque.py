"""Derivatives of a linear map that JAX cannot look into, such as a callback or a `custom_vjp`.

Its tangent in x is the map itself, and its transpose is its adjoint conjugated.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxreg._compat.cache import jit
from jaxreg._compat.varying import vary, varying_axes
from jaxreg._core.autodiff import has_tangent, sparse_jvp
from jaxreg._core.closure import Hoisted, Program
from jaxreg._operators.base import Shape


class Opaque(Protocol):
    """An operator whose `evaluate` gives either product, with whatever derivatives JAX finds."""

    @property
    def in_shape(self) -> Shape: ...
    @property
    def out_shape(self) -> Shape: ...
    @property
    def shape(self) -> tuple[int, int]: ...
    def evaluate(self, x: Array, adjoint: bool) -> Array: ...


def _traces(fn: Callable[..., Any], *args: Any) -> bool:
    try:
        jax.eval_shape(fn, *args)
    except Exception:  # A missing rule has no exception of its own.
        return False
    return True


def _allows(program: Program, transform: Callable[[Hoisted, Array], Any]) -> bool:
    """Whether `transform(fn, x)` can be traced."""
    types: Any = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.jaxpr.in_avals]
    # Its numbers come before its arrays, so all can be passed as arrays.
    return _traces(transform, Hoisted(types[:-1], None, program), types[-1])


@functools.lru_cache(256)
def is_transparent(program: Program) -> bool:
    """Whether JAX can differentiate the program forwards in its argument, and transpose it."""
    # A forward derivative of a custom_vjp traces without complaint, and fails when it is run.
    if "custom_vjp" in str(program.jaxpr):
        return False
    return has_adjoint(program) and _allows(
        program, lambda fn, x: jax.linear_transpose(fn, x)(fn(x))
    )


@functools.lru_cache(256)
def has_adjoint(program: Program) -> bool:
    """Whether reverse differentiation gives the program's adjoint."""
    return _allows(program, lambda fn, x: jax.vjp(fn, x)[1](fn(x)))


def _batchable(A: Opaque, x: Array, adjoint: bool) -> Array:
    """The product. `vmap` refuses a callback that has no `vmap_method`, so that one gets a loop."""

    def product(A: Opaque, x: Array) -> Array:
        return A.evaluate(x, adjoint)

    batches = _traces(lambda A, x: jax.vmap(product, (None, 0))(A, x[None]), A, x)
    return (product if batches else sequential_vmap(product))(A, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _product(A: Opaque, x: Array, adjoint: bool) -> Array:
    """The product, as the solution of [I 0; −A I] (u, v) = (x, 0).

    A linear solve is the public way to give JAX a transpose that it also batches and differentiates
    again. The system is joined with its transpose into a symmetric one, or JAX would transpose it.
    """
    shapes = (A.out_shape, A.in_shape) if adjoint else (A.in_shape, A.out_shape)
    n, m = x.size, sum(A.shape) - x.size

    def forward(u: Array) -> Array:
        return _batchable(A, u.reshape(shapes[0]), adjoint).ravel()

    def backward(q: Array) -> Array:
        return _batchable(A, q.conj().reshape(shapes[1]), not adjoint).ravel().conj()

    def split(z: Array) -> list[Array]:
        return jnp.split(z, np.cumsum([n, m, n]))

    def problem(z: Array) -> Array:
        u, v, p, q = split(z)
        return jnp.concatenate([p - backward(q), q, u, v - forward(u)])

    # Every right-hand side that arises is zero in one half, which each solve leaves out.
    def solve(_: object, z: Array) -> Array:
        _, _, u, v = split(z)
        return jnp.pad(jnp.concatenate([u, v + forward(u)]), (0, n + m))

    def transposed_solve(_: object, z: Array) -> Array:
        p, q, _, _ = split(z)
        return jnp.pad(jnp.concatenate([p + backward(q), q]), (n + m, 0))

    rhs = jnp.pad(x.ravel(), (n + m, m))
    z = lax.custom_linear_solve(problem, rhs, solve, transposed_solve, symmetric=True)
    return z[n : n + m].reshape(shapes[1])


def _product_jvp(adjoint: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The solve's own rule would ask both directions for a derivative in A's numbers."""
    (A, x), (dA, dx) = primals, tangents
    y = _product(A, x, adjoint)
    terms = [_product(A, dx, adjoint)] if has_tangent(dx) else []
    if any(map(has_tangent, jax.tree.leaves(dA))):
        terms.append(sparse_jvp(lambda A: A.evaluate(x, adjoint), (A,), (dA,)))
    return y, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(y)


_product.defjvp(_product_jvp, symbolic_zeros=True)


@jit(2)
def declared_linear(A: Opaque, x: Array, adjoint: bool) -> Array:
    """`A.evaluate(x, adjoint)`, differentiable and transposable in x to any order."""
    # In a `shard_map`, a linear solve needs all of its operands to vary alike.
    return _product(*vary((A, x), varying_axes((A, x))), adjoint)
