"""The FFT and the DCT-II, in which preconditioners and ADMM's linear step are diagonal."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.fft import dctn, idctn
from jax.typing import DTypeLike

from jaxreg._operators.base import Shape
from jaxreg._operators.boundary import pad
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

    @property
    def _halved(self) -> int | None:
        return self.axes[-1] if self.name == "FFT" and self.is_real and self.axes else None

    def kept(self, values: Array) -> Array:
        """Of values at all frequencies, those at the frequencies that `forward` gives."""
        if (axis := self._halved) is None:
            return values
        return lax.slice_in_dim(values, 0, self.shape[axis] // 2 + 1, axis=axis)

    def kept_from(self, other: "Transform", coefficients: Array) -> Array:
        """Of the FFT along all axes, the half that this one keeps, from that which `other` does."""
        if (axis := other._halved) == self._halved:
            return coefficients
        if axis is not None:  # A real array has conjugate coefficients at opposite frequencies.
            size, half = self.shape[axis], coefficients.shape[axis]
            opposite = jnp.flip(pad(coefficients, axis, -1, size - 2 * half + 1)).conj()
            # XLA fuses pads, and would give each roll and concatenation a kernel.
            for across, n in enumerate(self.shape):
                if across != axis:
                    opposite = pad(opposite, across, 1, -1) + pad(opposite, across, 1 - n, n - 1)
            coefficients = pad(coefficients, axis, 0, size - half) + pad(opposite, axis, half, 0)
        return self.kept(coefficients)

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
