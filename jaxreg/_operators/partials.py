"""The gradient of an image as a field of vectors, which total variation measures."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.boundary import TRANSFORMS
from jaxreg._operators.differences import Gradient
from jaxreg._operators.operands import WEAKEST
from jaxreg._operators.structure import TransformName


def _inside(shape: Shape, axis: int) -> Array:
    return lax.broadcasted_iota(np.int32, shape, axis) < shape[axis] - 1


@pytree
class Partials(Operator):
    """Forward differences along `axes`, stacked. The last of a line wraps around, or is zero."""

    in_shape: Shape = static()
    axes: tuple[int, ...] = static()
    boundary: str = static()

    dtype = WEAKEST

    @property
    def out_shape(self) -> Shape:
        return (len(self.axes), *self.in_shape)

    @property
    def inside(self) -> Array:
        """The differences that do not wrap around."""
        return jnp.stack([_inside(self.in_shape, axis) for axis in self.axes])

    def _cut(self, values: Array, axis: int) -> Array:
        wraps = self.boundary == "periodic"
        return values if wraps else jnp.where(_inside(self.in_shape, axis), values, 0)

    def apply(self, x: Array) -> Array:
        return jnp.stack([self._cut(jnp.roll(x, -1, axis) - x, axis) for axis in self.axes])

    def adjoint(self, y: Array) -> Array:
        parts = [(self._cut(y[i], axis), axis) for i, axis in enumerate(self.axes)]
        return functools.reduce(jnp.add, (jnp.roll(v, 1, axis) - v for v, axis in parts))

    def eigenvalues(self, boundary: str, dtype: DTypeLike) -> Array:
        """Those of its Gram matrix if it had this boundary, as `Gradient` lays them out."""
        lines = tuple(n if axis in self.axes else 1 for axis, n in enumerate(self.in_shape))
        return jnp.broadcast_to(Gradient(lines, boundary).eigenvalues(dtype), self.in_shape)

    @property
    def _preferred_transform(self) -> TransformName:
        return TRANSFORMS[self.boundary]
