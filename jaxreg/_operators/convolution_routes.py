"""Three ways to compute one convolution, and what each costs.

`Direct` sums shifted copies, `Separable` does so along one axis at a time, and `Fourier` multiplies
transforms. `Convolution` picks one by the shapes.
"""

import functools
import math
from abc import abstractmethod
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.fft import next_fast_len

from jaxreg._compat.settings import standard
from jaxreg._core.arrays import result_type
from jaxreg._core.autodiff import sparse_jvp
from jaxreg._core.linalg import eps
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.boundary import extend, fold, reach, wrap
from jaxreg._operators.matrices import Square
from jaxreg._operators.operands import by_parts, is_complex

AnyArray = TypeVar("AnyArray", np.ndarray, Array)

# An FFT and its inverse on N points cost as much as this many multiply-adds, times N log₂ N.
# Measured with XLA on a CPU.
_FFT_COST = 3.0
# Sums are unrolled, and longer ones are slow to compile and spill out of the registers.
_MOST_TERMS = 32


def _fft_shape(shape: Shape, psf_shape: Shape, boundary: str) -> Shape:
    """A quick transform size at which nothing wraps around that should not."""
    margins = [k // 2 if boundary == "zero" else k - 1 for k in psf_shape]
    padded = tuple(next_fast_len(n + m, real=True) for n, m in zip(shape, margins, strict=True))
    if boundary != "periodic":
        return padded
    awkward = any(next_fast_len(n) != n for n in shape)
    return padded if awkward and math.prod(padded) <= 2 * math.prod(shape) else shape


def beats_fft(passes: Shape, shape: Shape, psf_shape: Shape, boundary: str) -> bool:
    """Whether sweeps over the image with these numbers of terms are quicker than the FFT."""
    points = math.prod(_fft_shape(shape, psf_shape, boundary))
    fft = _FFT_COST * points * math.log2(points)
    return max(passes) <= _MOST_TERMS and sum(passes) * math.prod(shape) <= fft


class _Route(Square):
    """A square operator, whose two directions share their code."""

    def apply(self, x: Array) -> Array:
        return _run(self, x, False)

    def adjoint(self, y: Array) -> Array:
        return _run(self, y, True)

    @abstractmethod
    def convolve(self, x: Array, adjoint: bool) -> Array:
        """Either product, for an x that is real unless the PSF is complex."""


@functools.partial(jax.jit, static_argnums=2)
@standard
def _run(route: _Route, x: Array, adjoint: bool) -> Array:
    x = x.astype(result_type(route.dtype, x.dtype))
    return by_parts(lambda x: route.convolve(x, adjoint), x, route.dtype)


@pytree
class Direct(_Route):
    """A weighted sum of shifted copies of the image."""

    psf: Array
    in_shape: Shape = static()
    boundary: str = static()

    @property
    def dtype(self) -> np.dtype:
        return self.psf.dtype

    def convolve(self, x: Array, adjoint: bool) -> Array:
        margins = {axis: reach(k) for axis, k in enumerate(self.psf.shape) if k > 1}
        # Mirroring does not commute with a shift, so that adjoint has to fold the margins back.
        folds = adjoint and self.boundary == "reflect"
        for axis, (before, after) in margins.items():
            if folds:
                x = extend(x, axis, before + after, before + after, "zero")
            else:
                x = extend(
                    x, axis, *((after, before) if adjoint else (before, after)), self.boundary
                )
        y = _correlate(x, self.psf.conj() if adjoint else jnp.flip(self.psf))
        if folds:
            for axis, margin in margins.items():
                y = fold(y, axis, *margin, self.boundary)
        return y


def _correlate(x: Array, weights: Array) -> Array:
    """yᵢ = Σⱼ weightsⱼ xᵢ₊ⱼ, wherever every term exists."""
    shape = np.subtract(x.shape, weights.shape) + 1
    # Without the barriers, XLA would redo the work on either side for each term.
    x = lax.optimization_barrier(x)
    terms = (weights[j] * lax.slice(x, j, shape + j) for j in np.ndindex(weights.shape))
    return lax.optimization_barrier(functools.reduce(jnp.add, terms))


@pytree
class Fourier(_Route):
    """Multiplication by the PSF's transform, held in two parts that survive a real cast."""

    real: Array
    imag: Array
    in_shape: Shape = static()
    psf_shape: Shape = static()
    boundary: str = static()
    is_real: bool = static()

    @classmethod
    def of(cls, psf: Array, shape: Shape, boundary: str) -> "Fourier":
        is_real = not is_complex(psf.dtype)
        spectrum = transform(psf, _fft_shape(shape, psf.shape, boundary), half=is_real)
        return cls(spectrum.real, spectrum.imag, shape, psf.shape, boundary, is_real)

    @property
    def dtype(self) -> np.dtype:
        return self.real.dtype if self.is_real else result_type(self.real.dtype, 1j)

    def convolve(self, x: Array, adjoint: bool) -> Array:
        size = _fft_shape(self.in_shape, self.psf_shape, self.boundary)
        continued = self.boundary != "zero" and size != self.in_shape
        margins = [reach(k) if continued else (0, 0) for k in self.psf_shape]
        for axis, (before, after) in enumerate(margins):
            x = extend(x, axis, before, after, "zero" if adjoint else self.boundary)
        extent = tuple(slice(n) for n in x.shape)
        spectrum = lax.complex(self.real.real, (-self.imag if adjoint else self.imag).real)
        if self.is_real:
            y = by_parts(
                lambda x: jnp.fft.irfftn(spectrum * jnp.fft.rfftn(x, size), size), x, float
            )
        else:
            y = jnp.fft.ifftn(spectrum * jnp.fft.fftn(x, size))
        y = y[extent]
        for axis, (before, after) in enumerate(margins):
            y = fold(y, axis, before, after, self.boundary if adjoint else "zero")
        return y


@functools.partial(jax.jit, static_argnames=("size", "half"))
def transform(psf: Array, size: Shape, half: bool) -> Array:
    """The eigenvalues of periodic convolution at this `size`: all, or the half `rfftn` keeps."""
    for axis, period in enumerate(size):
        psf = wrap(psf, axis, period)
    return jnp.fft.rfftn(psf) if half else jnp.fft.fftn(psf)


def factorize(psf: Any, xp: ModuleType) -> tuple[list[Any], Any]:
    """The lines through the PSF's peak, and whether their outer product gives the PSF back.

    `xp` is `numpy` or `jax.numpy`.
    """
    peak = xp.unravel_index(xp.argmax(abs(psf)), psf.shape)
    height = xp.where(psf[peak] == 0, 1, psf[peak])
    lines = []
    for axis in range(psf.ndim):
        line = psf[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        line = line.reshape([-1 if a == axis else 1 for a in range(psf.ndim)])
        lines.append(line / height if axis else line)
    return lines, equal_to_rounding(functools.reduce(xp.multiply, lines), psf)


def equal_to_rounding(a: AnyArray, b: AnyArray) -> Any:
    """Whether two PSFs blur alike to working precision: Σ|a − b| bounds the operators' distance."""
    return abs(a - b).sum() <= 16 * eps(b.dtype) * abs(b).sum()


@pytree
class Separable(_Route):
    """One pass along each axis, as a shortcut for `general`.

    The PSF is a leaf, so it may have changed since it was found to be separable: `exact` says
    whether it still is. Derivatives always go through `general`, since a perturbed PSF is not.
    """

    passes: tuple[Direct, ...]
    exact: Array
    general: Operator

    @classmethod
    def of(cls, psf: Array, boundary: str, general: Operator) -> "Separable":
        lines, exact = _factorize(lax.stop_gradient(psf))
        return cls(
            tuple(Direct(line, general.in_shape, boundary) for line in lines), exact, general
        )

    @property
    def in_shape(self) -> Shape:
        return self.general.in_shape

    @property
    def dtype(self) -> np.dtype:
        return self.general.dtype

    def convolve(self, x: Array, adjoint: bool) -> Array:
        return _shortcut(adjoint, self, x)


@jax.jit
@standard
def _factorize(psf: Array) -> tuple[list[Array], Array]:
    return factorize(psf, jnp)


def _in_general(adjoint: bool, route: Separable, x: Array) -> Array:
    return route.general.adjoint(x) if adjoint else route.general.apply(x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shortcut(adjoint: bool, route: Separable, x: Array) -> Array:
    def in_passes(x: Array) -> Array:
        for one in route.passes:
            x = one.convolve(x, adjoint)
        return x

    return lax.cond(route.exact, in_passes, functools.partial(_in_general, adjoint, route), x)


def _shortcut_jvp(adjoint: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    general = functools.partial(_in_general, adjoint)
    return general(*primals), sparse_jvp(general, primals, tangents)


_shortcut.defjvp(_shortcut_jvp, symbolic_zeros=True)
