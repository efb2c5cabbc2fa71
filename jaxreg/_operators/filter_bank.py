"""Several convolutions of one array."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._compat.settings import traced_once
from jaxreg._core.arrays import as_array, result_type
from jaxreg._core.linalg import HIGHEST, abs2, magnitude, matmul
from jaxreg._core.pytree import pytree, static
from jaxreg._core.types import ArrayInput
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.boundary import TRANSFORMS, extend, fold, reach
from jaxreg._operators.convolution import Convolution
from jaxreg._operators.convolution_routes import transform
from jaxreg._operators.operands import as_shape, by_parts, is_complex
from jaxreg._operators.structure import Frequencies, TransformName

_MOST_TAPS = 64
"""Larger kernels go one by one, and so by the FFT."""


@pytree
class FilterBank(Operator):
    """A `Convolution` for each of the `kernels`, along a first axis."""

    kernels: Array
    in_shape: Shape = static()
    boundary: str = static()

    _keeps_signs = _has_even_columns = True

    @property
    def out_shape(self) -> Shape:
        return (len(self.kernels), *self.in_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.kernels.dtype

    @property
    def _taps(self) -> list[Shape]:
        return list(np.ndindex(self.kernels.shape[1:]))

    def _one(self, kernel: Array) -> Operator:
        return Convolution(kernel, self.in_shape, self.boundary)

    @traced_once
    def apply(self, x: Array) -> Array:
        if len(self._taps) > _MOST_TAPS or is_complex(self.dtype):
            return jax.vmap(lambda kernel: self._one(kernel).apply(x))(self.kernels)
        for axis, size in enumerate(self.kernels.shape[1:]):
            x = extend(x, axis, *reach(size), self.boundary)
        dtype, strides = result_type(self.dtype, x.real.dtype), (1,) * x.ndim
        flipped = jnp.flip(self.kernels, tuple(range(1, x.ndim + 1)))[:, None].astype(dtype)

        def convolved(x: Array) -> Array:
            return lax.conv(x[None, None].astype(dtype), flipped, strides, "VALID", HIGHEST)[0]

        return by_parts(convolved, x, dtype)

    @traced_once
    def adjoint(self, y: Array) -> Array:
        # One matrix product and a sum of shifts. XLA's own transpose is three times slower.
        if len(self._taps) > _MOST_TAPS:
            return jax.vmap(lambda kernel, y: self._one(kernel).adjoint(y))(self.kernels, y).sum(0)
        sizes, rows = self.kernels.shape[1:], self.kernels.reshape(len(y), -1)
        for axis, size in enumerate(sizes, 1):
            y = extend(y, axis, size - 1, size - 1, "zero")
        copies = matmul(rows.conj().T, y.reshape(len(y), -1)).reshape(-1, *y.shape[1:])
        whole = tuple(n + size - 1 for n, size in zip(self.in_shape, sizes, strict=True))
        terms = (
            lax.slice(copies[i], tap, np.add(tap, whole).tolist())
            for i, tap in enumerate(self._taps)
        )
        x = lax.optimization_barrier(functools.reduce(jnp.add, terms))
        for axis, size in enumerate(sizes):
            x = fold(x, axis, *reach(size), self.boundary)
        return x

    @property
    def _preferred_transform(self) -> TransformName:
        return TRANSFORMS[self.boundary]

    def _gram_symbol(self, frequencies: Frequencies) -> Array:
        spectra = jax.vmap(lambda kernel: transform(kernel, frequencies.period, half=False))
        return frequencies.folded(abs2(spectra(self.kernels / magnitude(self.kernels))).sum(0))

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        squares = abs2(self.kernels / magnitude(self.kernels))
        return jnp.abs(FilterBank(squares, self.in_shape, "periodic").adjoint(weights))


def filter_bank(kernels: ArrayInput, shape: int | Shape, boundary: str = "reflect") -> Operator:
    """One `convolution` for each kernel, stacked along a new first axis.

    It is differentiable in the kernels, and so can be the L of a penalty that is learned.

    Args:
        kernels: along a first axis, each with as many axes as `shape`.
        shape: that of the signal, image or volume.
        boundary: how x continues beyond its edges: "reflect", "periodic" or "zero".

    Example:
        >>> from jaxreg import operators
        >>> print(operators.filter_bank([[1, -1], [1, 1]], 3) @ [0, 1, 3])
        [[1. 2. 0.]
         [1. 4. 6.]]
    """
    kernels, shape = as_array(kernels, "kernels"), as_shape(shape, "shape")
    if boundary not in TRANSFORMS:
        raise ValueError(f'boundary must be "reflect", "periodic" or "zero", but is {boundary!r}.')
    if kernels.ndim != len(shape) + 1 or len(shape) > 3:
        raise ValueError(
            f"kernels has shape {kernels.shape}, but shape is {shape}. Stack the kernels along a "
            "first axis, each with one axis for each of at most three sizes in shape."
        )
    return FilterBank(kernels, shape, boundary)
