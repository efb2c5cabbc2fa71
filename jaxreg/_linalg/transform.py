"""The FFT and the DCT-II, in which preconditioners and ADMM's linear step are diagonal."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.fft import dctn, idctn
from jax.typing import DTypeLike

from jaxreg._operators.base import Shape
from jaxreg._operators.operands import by_parts, is_complex


@dataclass(frozen=True)
class Transform:
    """The "FFT" or the "DCT" of arrays of one shape. Of a real array, the FFT keeps half."""

    name: str
    shape: Shape
    is_real: bool
    axes: tuple[int, ...]

    @classmethod
    def of(cls, name: str, shape: Shape, dtype: DTypeLike) -> "Transform":
        return cls(name, shape, not is_complex(dtype), tuple(range(len(shape))))

    def beside(self, axis: int) -> "Transform":
        """Along all other axes."""
        return replace(self, axes=tuple(other for other in self.axes if other != axis))

    def kept(self, values: Array) -> Array:
        """Of values at all frequencies, those at the frequencies that `forward` gives."""
        if not (self.name == "FFT" and self.is_real and self.axes):
            return values
        return lax.slice_in_dim(values, 0, self.shape[self.axes[-1]] // 2 + 1, axis=self.axes[-1])

    def forward(self, x: Array) -> Array:
        if not self.axes:
            return x
        if self.name == "DCT":
            return by_parts(lambda x: dctn(x, axes=self.axes, norm="ortho"), x, float)
        return (jnp.fft.rfftn if self.is_real else jnp.fft.fftn)(x, axes=self.axes)

    def backward(self, coefficients: Array) -> Array:
        if not self.axes:
            return coefficients
        if self.name == "DCT":
            return by_parts(lambda z: idctn(z, axes=self.axes, norm="ortho"), coefficients, float)
        inverse = jnp.fft.irfftn if self.is_real else jnp.fft.ifftn
        return inverse(coefficients, [self.shape[axis] for axis in self.axes], self.axes)

    def filtered(self, gain: Array, x: Array) -> Array:
        """x, with each coefficient that is `kept` multiplied by its gain."""
        return self.backward(gain * self.forward(x))
