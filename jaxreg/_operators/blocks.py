"""Block matrices: Kronecker products and vertical stacks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._compat.settings import standard
from jaxreg._core.arrays import result_type
from jaxreg._core.pytree import pytree
from jaxreg._operators.base import Binary, Operator, Shape
from jaxreg._operators.convert import as_operator
from jaxreg._operators.operands import common_shape
from jaxreg._operators.structure import Frequencies, symbol_of_blocks, weighted_by_norm


def _each_line(fn: Callable[[Array], Array], shape: Shape, X: Array, axis: int) -> Array:
    """Apply `fn`, which takes arrays of `shape`, to every line of the matrix X along `axis`."""
    return jax.vmap(lambda x: fn(x.reshape(shape)).ravel(), 1 - axis, 1 - axis)(X)


@pytree
class Kron(Binary):
    """left ⊗ right, which maps an (n₁, n₂) image X to left X rightᵀ."""

    @property
    def in_shape(self) -> Shape:
        return self.left.in_shape + self.right.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.left.out_shape + self.right.out_shape

    @property
    def H(self) -> Operator:
        return Kron(self.left.H, self.right.H)

    def apply(self, x: Array) -> Array:
        X = x.reshape(self.left.shape[1], self.right.shape[1])
        X = _each_line(self.right.apply, self.right.in_shape, X, 1)
        return _each_line(self.left.apply, self.left.in_shape, X, 0).reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return self.H.apply(y)

    def _dense(self, dtype: DTypeLike) -> Array:
        return jnp.kron(self.left._dense(dtype), self.right._dense(dtype))

    @property
    def _product_seconds(self) -> float:
        # Each factor meets every line of the image, in one matrix product.
        return super()._product_seconds + 1e-10 * sum(self.shape) * max(self.shape) ** 0.5

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        def lines(A: Operator, W: Array, axis: int) -> Array:
            return _each_line(lambda w: A._gram_diagonal(w, dtype), A.out_shape, W, axis)

        return lines(self.left, lines(self.right, weights.reshape(self.left.shape[0], -1), 1), 0)


@pytree
class Stack(Operator):
    """[A₁; A₂; …], with a flat output."""

    blocks: tuple[Operator, ...]

    _keeps_signs = True

    @property
    def in_shape(self) -> Shape:
        return max((A.in_shape for A in self.blocks), key=len)

    @property
    def out_shape(self) -> Shape:
        return (sum(A.shape[0] for A in self.blocks),)

    @property
    def dtype(self) -> np.dtype:
        return result_type(*(A.dtype for A in self.blocks))

    @standard
    def apply(self, x: Array) -> Array:
        return jnp.concatenate([A.apply(x.reshape(A.in_shape)).ravel() for A in self.blocks])

    @standard
    def adjoint(self, y: Array) -> Array:
        terms = (A.adjoint(part).reshape(self.in_shape) for A, part in self._split(y))
        return functools.reduce(jnp.add, terms)

    def _dense(self, dtype: DTypeLike) -> Array:
        return jnp.concatenate([A._dense(dtype) for A in self.blocks])

    def _split(self, y: Array) -> list[tuple[Operator, Array]]:
        """Each block, with its part of an output."""
        parts = jnp.split(y, np.cumsum([A.shape[0] for A in self.blocks[:-1]], dtype=int))
        return [(A, part.reshape(A.out_shape)) for A, part in zip(self.blocks, parts, strict=True)]

    def _gram_symbol(self, frequencies: Frequencies) -> Array | None:
        return symbol_of_blocks(self.blocks, frequencies)

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        each = [A._gram_diagonal(part, dtype).ravel() for A, part in self._split(weights)]
        return weighted_by_norm(self.blocks, each, dtype)


def kron(left: Any, right: Any) -> Operator:
    """The Kronecker product, which maps an (n₁, n₂) image X to the (m₁, m₂) image left X rightᵀ.

    As a matrix it equals `np.kron(left, right)`. Nest it for three dimensions or more.

    Args:
        left: an (m₁, n₁) matrix or operator, which acts down the columns.
        right: an (m₂, n₂) matrix or operator, which acts along the rows.

    Example:
        >>> from jaxreg import operators
        >>> print(operators.kron([[1, 1]], operators.difference(3)) @ [[0, 1, 3], [0, 2, 6]])
        [[3. 6.]]
    """
    return Kron(as_operator(left, "left"), as_operator(right, "right"))


def stack(*blocks: Any) -> Operator:
    """Operators on top of one another, [A₁; A₂; …], so that ‖L x‖² = Σ ‖Aᵢ x‖².

    The output is one flat vector.

    Args:
        blocks: matrices or operators that take the same input, one by one or in a list.

    Example:
        >>> from jaxreg import operators
        >>> print(operators.stack([operators.identity(2), 3 * operators.difference(2)]) @ [1, 2])
        [1. 2. 3.]
    """
    if len(blocks) == 1 and isinstance(blocks[0], list | tuple):
        blocks = tuple(blocks[0])
    if not blocks:
        raise ValueError("stack was given no blocks. Pass at least one matrix or operator.")
    stacked = Stack(tuple(as_operator(A, f"blocks[{i}]") for i, A in enumerate(blocks)))
    if not all(common_shape(A.in_shape, stacked.in_shape) for A in stacked.blocks):
        shapes = [A.in_shape for A in stacked.blocks]
        raise ValueError(f"blocks must all take the same input, but they take shapes {shapes}.")
    return stacked
