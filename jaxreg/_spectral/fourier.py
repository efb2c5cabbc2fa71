"""Convolutions and difference penalties that one fast transform diagonalizes.

Periodic ones take the FFT, and reflective ones with a symmetric PSF the DCT-II (Ng, Chan and
Tang 1999): A = Fᴴ diag(a) F. The singular values are the moduli |a|, and the phases go into U. A
real periodic operator uses the Hartley transform, cos + sin, so that its singular vectors are real
as in a dense SVD.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.fft import dctn, idctn
from jax.typing import DTypeLike

from jaxreg._core.autodiff import change
from jaxreg._core.linalg import SAFETY, abs2, all_finite, divide, eps, magnitude, real_dtype, sqrt
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.kinds import Gradient
from jaxreg._operators.matrices import Square
from jaxreg._operators.operands import by_parts
from jaxreg._spectral.basis import Basis, Modes, finite_part, resolution
from jaxreg._spectral.svd_derivative import derivative_floor


def shared_boundary(A: Operator, L: Operator | None) -> str | None:
    """The boundary condition whose transform diagonalizes both A and L, if there is one."""
    if L is not None and L.in_shape != A.in_shape:
        return None
    found = A._exact_boundaries(is_penalty=False)
    return min(found if L is None else found & L._exact_boundaries(is_penalty=True), default=None)


def _mirrored(values: Array) -> Array:
    """The values at the negated frequencies."""
    return jnp.roll(jnp.flip(values), 1, range(values.ndim))


def _hartley(transformed: Array) -> Array:
    return transformed.real - transformed.imag


@pytree
class FourierBasis(Basis):
    """xᵢ is a basis vector of the transform over `gain`, the largest |aᵢ|."""

    modes: Modes
    phase: Array
    gain: Array
    boundary: str = static()
    is_real: bool = static()

    def analyze(self, b: Array) -> Array:
        phase, real = self.phase.conj(), real_dtype(b.dtype)
        if self.boundary == "reflect":
            beta = phase * by_parts(lambda b: dctn(b, norm="ortho"), b, real)
        elif self.is_real:
            beta = by_parts(lambda b: _hartley(phase * jnp.fft.fftn(b, norm="ortho")), b, real)
        else:
            beta = phase * jnp.fft.fftn(b, norm="ortho")
        return beta.ravel()

    def synthesize(self, coefficients: Array) -> Array:
        z = coefficients.reshape(self.phase.shape) * (1 / self.gain)
        if self.boundary == "reflect":
            return by_parts(lambda z: idctn(z, norm="ortho"), z, real_dtype(z.dtype))
        if self.is_real:
            return by_parts(lambda z: _hartley(jnp.fft.fftn(z, norm="ortho")), z, self.gain.dtype)
        return jnp.fft.ifftn(z, norm="ortho")

    def lengths(self) -> Array | None:
        return divide(1 / self.gain, self.modes.sines) if self.modes.general else None

    def differentiable(self, A: Operator, L: Operator | None) -> "FourierBasis":
        modes, dtype = self.modes, self.gain.dtype
        values = _spectrum_of(A, dtype, self.boundary) * (1 / self.gain)
        low = derivative_floor(jnp.asarray(SAFETY * eps(dtype), dtype), values)
        base = self.phase * jnp.maximum(modes.c.reshape(values.shape), low)
        values = base + change(values)
        c, s2 = jnp.sqrt(abs2(values)), modes.s2
        if L is not None:
            moved = abs2(_spectrum_of(L, dtype, self.boundary) * (modes.scale / self.gain)).ravel()
            s2 += change(moved)
        return replace(self, modes=replace(modes, c=c.ravel(), s2=s2), phase=values / c)


def _spectrum_of(operator: Operator, dtype: DTypeLike, boundary: str) -> Array:
    values = finite_part(operator._exact_eigenvalues(dtype))
    if boundary == "periodic" and not jnp.issubdtype(operator.dtype, jnp.complexfloating):
        # Exactly conjugate pairs keep U real even where the eigenvalues are rounding error.
        return (values + _mirrored(values).conj()) / 2
    return values


def fourier_basis(A: Operator, L: Operator | None, dtype: DTypeLike, boundary: str) -> FourierBasis:
    """The constant basis of a pair for which `shared_boundary` gave `boundary`."""
    real, limit = real_dtype(dtype), SAFETY * eps(dtype)
    values = _spectrum_of(A, real, boundary)
    gain = magnitude(values)
    finite = all_finite((A, L, [M._exact_eigenvalues(real) for M in (A, L) if M]))
    values *= 1 / gain
    c = sqrt(abs2(values))
    phase, c = jnp.where(c == 0, 1, divide(values, c)), c.ravel()
    is_real = not jnp.issubdtype(dtype, jnp.complexfloating)
    if L is None:
        modes = Modes.standard(c * gain, limit, finite)
        return FourierBasis(modes, phase, gain, boundary, is_real)

    penalties = _spectrum_of(L, real, boundary).ravel()
    s = jnp.abs(penalties) / magnitude(penalties)
    shared = (s <= limit) & (c <= limit)
    free = (s <= limit) & ~shared
    c, s = jnp.where(shared, 0, c), jnp.where(shared, 1, jnp.where(free, 0, s))
    top, floor, resolved = resolution(divide(c, s), divide(limit, s), free, limit)
    scale, deficiency = top * gain / magnitude(penalties), jnp.sum(shared, dtype=jnp.int32)
    modes = Modes(c, (top * s) ** 2, free, resolved, scale, floor, deficiency, finite)
    return FourierBasis(modes.cleaned(), phase, gain, boundary, is_real)


@pytree
class _InverseRoot(Square):
    """(LᴴL)^(-1/2) off the null space of L: its inverse, wherever only ‖L x‖ counts."""

    basis: FourierBasis

    @property
    def in_shape(self) -> Shape:
        return self.basis.phase.shape

    @property
    def dtype(self) -> np.dtype:
        return self.basis.gain.dtype

    def apply(self, x: Array) -> Array:
        return self.basis.synthesize(self.basis.analyze(x) * divide(1, self.basis.modes.c))

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


def inverse_root(L: Gradient, dtype: DTypeLike) -> Operator:
    """(LᴴL)^(-1/2) for a gradient, by its fast transform."""
    return _InverseRoot(fourier_basis(L, None, dtype, L.boundary))
