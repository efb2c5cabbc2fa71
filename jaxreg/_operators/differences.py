"""Finite differences, the usual penalties."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.checks import as_count
from jaxreg._core.linalg import divide, real_dtype
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.boundary import TRANSFORMS, pad
from jaxreg._operators.operands import WEAKEST, as_shape
from jaxreg._operators.structure import Frequencies, TransformName, unit_mean


def _diff_adjoint(y: Array, axis: int) -> Array:
    """The transpose of `diff` along `axis`: yᵢ₋₁ − yᵢ, with zeros beyond the ends."""
    return pad(y, axis, 1, 0) - pad(y, axis, 0, 1)


class _Stencil(Operator):
    """Differences of some `order`, so that LᵀL is about that power of the Laplacian."""

    order: int
    boundary: str
    dtype = WEAKEST
    _has_even_columns = True

    @property
    def _preferred_transform(self) -> TransformName:
        return TRANSFORMS[self.boundary]

    def _gram_symbol(self, frequencies: Frequencies) -> Array:
        gradient = Gradient(frequencies.grid, "periodic" if frequencies.periodic else "reflect")
        return unit_mean(gradient.eigenvalues(real_dtype(frequencies.dtype)) ** self.order)

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        # On a chequerboard, no two terms of a difference cancel.
        board = 1 - 2 * (sum(jnp.indices(self.in_shape, sparse=True)) % 2)
        image = self.apply(jnp.asarray(board, weights.dtype))
        return jnp.abs(divide(self.adjoint(weights * image), self.adjoint(image)))


@pytree
class Difference(_Stencil):
    """The (n − order, n) matrix of `np.diff`."""

    n: int = static()
    order: int = static()

    boundary = "reflect"

    @property
    def in_shape(self) -> Shape:
        return (self.n,)

    @property
    def out_shape(self) -> Shape:
        return (self.n - self.order,)

    def apply(self, x: Array) -> Array:
        return jnp.diff(x, self.order)

    def adjoint(self, y: Array) -> Array:
        for _ in range(self.order):
            y = _diff_adjoint(y, 0)
        return y


@pytree
class Gradient(_Stencil):
    """First differences along every axis, the last axis first, in one flat vector."""

    in_shape: Shape = static()
    boundary: str = static()

    order = 1

    def _blocks(self) -> dict[int, Shape]:
        """The shape of the differences along each axis, in the order of the output."""
        lost = self.boundary == "reflect"
        return {
            axis: tuple(n - (lost and a == axis) for a, n in enumerate(self.in_shape))
            for axis in reversed(range(len(self.in_shape)))
        }

    @property
    def out_shape(self) -> Shape:
        return (sum(int(np.prod(block)) for block in self._blocks().values()),)

    def apply(self, x: Array) -> Array:
        wraps = self.boundary == "periodic"
        blocks = [jnp.roll(x, -1, a) - x if wraps else jnp.diff(x, axis=a) for a in self._blocks()]
        return jnp.concatenate([block.ravel() for block in blocks])

    def adjoint(self, y: Array) -> Array:
        terms, start = [], 0
        for axis, shape in self._blocks().items():
            block = y[start : start + int(np.prod(shape))].reshape(shape)
            start += block.size
            wraps = self.boundary == "periodic"
            terms.append(jnp.roll(block, 1, axis) - block if wraps else _diff_adjoint(block, axis))
        return functools.reduce(jnp.add, terms)

    def eigenvalues(self, dtype: DTypeLike = float) -> Array:
        """The eigenvalues of LᵀL, laid out as `fftn` ("periodic") or the DCT-II ("reflect")."""
        terms = []
        for n in self.in_shape:
            k = np.arange(n)
            # The angle stays within [0, π/2], where a small sine keeps its relative accuracy.
            angle = np.pi / n * (np.minimum(k, n - k) if self.boundary == "periodic" else k / 2)
            terms.append(jnp.asarray(4 * np.sin(angle) ** 2, dtype))
        return functools.reduce(jnp.add, jnp.meshgrid(*terms, indexing="ij", sparse=True))

    def _exact_boundaries(self, is_penalty: bool) -> set[str]:
        return {self.boundary} if is_penalty else set()

    def _exact_eigenvalues(self, dtype: DTypeLike) -> Array:
        return jnp.sqrt(self.eigenvalues(dtype))


def difference(n: int, order: int = 1) -> Operator:
    """The (n − order, n) difference matrix, L x = `np.diff(x, order)`, with no grid spacing.

    As a penalty it leaves polynomials of degree below `order` free.

    Args:
        n: the length of x.
        order: 1 for xᵢ₊₁ − xᵢ, 2 for xᵢ₊₂ − 2xᵢ₊₁ + xᵢ, and so on. 0 gives the identity.

    Example:
        >>> from jaxreg import operators
        >>> print(operators.difference(4, order=2) @ [0, 1, 4, 9])
        [2. 2.]
    """
    n, order = as_count(n, "n"), as_count(order, "order", least=0)
    if order >= n:
        raise ValueError(f"order is {order}, which leaves no rows for n = {n}. Keep it below n.")
    return Difference(n, order)


def gradient(shape: int | Shape, boundary: str = "reflect") -> Operator:
    """First differences along every axis: for an image, L = [I ⊗ D; D ⊗ I].

    The output is one flat vector, with the differences along the last axis first. As a penalty it
    leaves constants free. Give it the boundary of the convolution that it accompanies, and one
    fast transform diagonalizes both.

    Args:
        shape: the shape of x, in any number of dimensions.
        boundary: "reflect" takes the n − 1 differences inside each line of n pixels. "periodic"
            adds the difference between the first pixel and the last.

    Example:
        >>> from jaxreg import operators
        >>> print(operators.gradient((2, 2)) @ [[0, 1], [3, 5]])
        [1. 2. 3. 4.]
    """
    if boundary not in ("reflect", "periodic"):
        raise ValueError(f'boundary must be "reflect" or "periodic", but is {boundary!r}.')
    shape = as_shape(shape, "shape")
    if max(shape) == 1:
        raise ValueError(f"shape is {shape}, which has no differences. Pass two pixels or more.")
    return Gradient(shape, boundary)
