"""Dense, diagonal and identity matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array
from jaxreg._core.linalg import HIGHEST
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.operands import WEAKEST, as_shape, by_parts
from jaxreg._operators.structure import ROUNDING


class Square(Operator):
    """An operator whose output has the shape of its input."""

    @property
    def out_shape(self) -> Shape:
        return self.in_shape


@pytree
class Dense(Operator):
    """An (m, n) matrix."""

    matrix: Array

    _stores_entries = True

    @property
    def in_shape(self) -> Shape:
        return (self.matrix.shape[-1],)

    @property
    def out_shape(self) -> Shape:
        return (self.matrix.shape[-2],)

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def apply(self, x: Array) -> Array:
        return by_parts(lambda x: self._contract(x, 1), x, self.dtype)

    def adjoint(self, y: Array) -> Array:
        # As (yᴴ A)ᴴ, so that only vectors are conjugated and nothing is transposed.
        return by_parts(lambda y: self._contract(y.conj(), 0).conj(), y, self.dtype)

    @standard
    def _contract(self, vector: Array, axis: int) -> Array:
        """Sum the matrix against `vector` along `axis`, leaving a sharded matrix where it is."""
        matrix, result = jnp.asarray(self.matrix), None
        sharding = jax.typeof(matrix).sharding
        if any(name is not None for name in sharding.spec):  # Only Explicit mesh axes show here.
            mesh = sharding.mesh if isinstance(matrix, jax.core.Tracer) else matrix.sharding.mesh  # type: ignore[attr-defined]
            summed, result = (
                NamedSharding(mesh, PartitionSpec(sharding.spec[a])) for a in (axis, 1 - axis)
            )
            vector = jax.sharding.reshard(vector, summed)
        operands = (matrix, vector) if axis else (vector, matrix)
        return jnp.dot(*operands, precision=HIGHEST, out_sharding=result)

    def _dense(self, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.matrix, dtype)

    def _nonnegative_rows(self) -> Array:
        return jnp.min(self.matrix, axis=1) >= -ROUNDING * jnp.max(self.matrix)


@pytree
class Diagonal(Square):
    """Multiplication by `values`, entry by entry."""

    values: Array

    _stores_entries = True

    @property
    def in_shape(self) -> Shape:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @standard
    def apply(self, x: Array) -> Array:
        return self.values * x

    @standard
    def adjoint(self, y: Array) -> Array:
        return self.values.conj() * y

    def _dense(self, dtype: DTypeLike) -> Array:
        return jnp.diag(self.values.ravel().astype(dtype))


@pytree
class Identity(Square):
    """The identity on arrays of `in_shape`."""

    in_shape: Shape = static()

    dtype = WEAKEST
    _keeps_signs = _has_even_columns = True

    @property
    def H(self) -> Operator:
        return self

    def apply(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    def _exact_boundaries(self, is_penalty: bool) -> set[str]:
        return {"periodic", "reflect"}

    def _exact_eigenvalues(self, dtype: DTypeLike) -> Array:
        return jnp.ones(self.in_shape, dtype)

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        return weights


def diagonal(values: Any) -> Operator:
    """The operator x ↦ values · x, entry by entry: weights, or a mask of known pixels.

    Args:
        values: an array of any shape, which is the shape of the input and of the output.

    Example:
        >>> from jaxreg import operators
        >>> print(operators.diagonal([1, 0, 2]) @ [3, 3, 3])
        [3. 0. 6.]
    """
    values = as_array(values, "values")
    if values.ndim == 0:
        raise ValueError("values is a scalar, which has no size. Use values * identity(n).")
    return Diagonal(values)


def identity(shape: int | Shape) -> Operator:
    """The operator x ↦ x.

    Args:
        shape: the length of a vector, or the shape of an image.

    Example:
        >>> from jaxreg import operators
        >>> operators.identity((2, 3)).shape
        (6, 6)
    """
    return Identity(as_shape(shape, "shape"))
