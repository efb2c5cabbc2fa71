"""The preconditioner for a "valid" convolution, whose x has a margin that the data barely see.

On a periodic grid, AᴴA + p² LᴴL is M − CᴴP C. The FFT diagonalizes M and the convolution C, and P
keeps the outputs that are not data. By Woodbury's formula (as in Reeves 2005) its inverse is

    M⁻¹ + M⁻¹Cᴴ S⁻¹ C M⁻¹,    with S = P (I − C M⁻¹Cᴴ) P.

The margin is one strip for each axis. An FFT along a strip splits its S into small Toeplitz
matrices, and the sum of the strips' inverses stands for S⁻¹.

A photograph then takes 10 to 20 steps. It takes hundreds without this preconditioner.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from scipy.fft import next_fast_len

from jaxreg._compat.settings import traced_once
from jaxreg._core.linalg import abs2, divide, eps, norm, real_dtype
from jaxreg._core.pytree import pytree, static
from jaxreg._linalg.toeplitz import ToeplitzInverse
from jaxreg._linalg.transform import Transform
from jaxreg._operators import kinds, structure
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.boundary import pad, resized

_MOST_ENTRIES, _FEW_ENTRIES = 1024, 2**24
"""In the blocks of a strip: for each point of the grid, or else in all. The time to invert them
grows with their entries, and here equals that of a solve."""

_FEW_POINTS = 2**14
"""Up to here, the size of the grid hardly matters to the time of a step."""


def unweighted(A: Operator) -> Operator:
    """The factor of A that acts first."""
    while isinstance(A, kinds.Product | kinds.Scaled):
        A = A.right if isinstance(A, kinds.Product) else A.operator
    return A


def _grid(A: kinds.ValidConvolution) -> Shape:
    """A quick size for the FFT, with a gap so that the penalty hardly ties opposite edges.

    A wide gap saves up to a quarter of the steps, so it may make each a third dearer.
    """

    def with_gaps(gaps: list[int]) -> Shape:
        sizes = zip(A.in_shape, gaps, strict=True)
        return tuple(n if n == 1 else next_fast_len(n + gap, real=True) for n, gap in sizes)

    wide, narrow = with_gaps([max(k // 4, 2) for k in A.psf.shape]), with_gaps([1] * A.psf.ndim)
    return wide if math.prod(wide) <= max(4 / 3 * math.prod(narrow), _FEW_POINTS) else narrow


def has_margin(A: Operator) -> bool:
    """Whether A is a "valid" convolution, up to weights, and its strips are affordable."""
    A = unweighted(A)
    if not isinstance(A, kinds.ValidConvolution):
        return False
    grid = _grid(A)
    points = math.prod(grid)
    entries = max((g - m) ** 2 * (points // g) for g, m in zip(grid, A.out_shape, strict=True))
    return entries <= max(_MOST_ENTRIES * points, _FEW_ENTRIES)


@pytree
class Margin:
    """The eigenvalues of C and of LᴴL. The outputs of C start with the data, of shape `seen`."""

    transfer: Array
    penalty: Array
    seen: Shape = static()
    fft: Transform = static()

    @classmethod
    def of(cls, A: Operator, L: Operator | None, dtype: DTypeLike) -> "Margin":
        valid = unweighted(A)
        assert isinstance(valid, kinds.ValidConvolution)
        grid, psf = _grid(valid), valid.psf.astype(dtype)
        # The columns of A have unit size on average, those in the margin included.
        psf *= divide((A.shape[1] / A.shape[0]) ** 0.5, norm(psf))
        # Output i reads x from i on, so this is a correlation with the mirrored PSF.
        transfer = jnp.fft.fftn(jnp.flip(psf).conj(), grid).conj()
        penalty = structure.symbol_at(L, structure.Frequencies(valid.in_shape, grid, True, dtype))
        penalty = jnp.ones(grid, real_dtype(dtype)) if penalty is None else penalty
        fft = Transform.of("FFT", grid, dtype)
        return cls(transfer, penalty, valid.out_shape, fft)

    @traced_once
    def at(self, p: Array, used: Array) -> "MarginFilter":
        """The inverse for this weight, or if it is not `used` a multiple of the identity."""
        used &= p > 100 * eps(p.dtype)  # Without a penalty, the margin has no inverse.
        fit, rest = abs2(self.transfer), p**2 * self.penalty + eps(p.dtype) ** 2
        gain = 1 / jnp.where(used, fit + rest, 1 + p**2)
        # The eigenvalues of M⁻¹ are `gain`, of C M⁻¹ `passed`, and of I − C M⁻¹Cᴴ `stopped`.
        passed = jnp.where(used, self.transfer * gain, 0)
        stopped, strips, largest = rest / (fit + rest), {}, jnp.max(gain)
        for axis, (n, m) in enumerate(zip(gain.shape, self.seen, strict=True)):
            if n > m:
                # The floor keeps S positive definite after rounding.
                floor = (16 + n - m) * eps(p.dtype) * jnp.max(stopped, axis, keepdims=True)
                symbol, power = (
                    jnp.moveaxis(self.fft.beside(axis).kept(values), axis, -1)
                    for values in (stopped + floor, abs2(passed))
                )
                strips[axis], forms = ToeplitzInverse.of(jnp.fft.ifft(symbol)[..., : n - m], n)
                largest += jnp.max(jnp.sum(power * forms, -1)) / n  # a trace bounds the norm
        return MarginFilter(self.fft.kept(gain), self.fft.kept(passed), strips, largest, self.fft)


@pytree
class MarginFilter:
    """The eigenvalues of M⁻¹ and of C M⁻¹, the blocks of S⁻¹ by axis, and a bound on the norm."""

    gain: Array
    passed: Array
    strips: dict[int, ToeplitzInverse]
    largest: Array
    fft: Transform = static()

    def _on_strip(self, y: Array, axis: int) -> Array:
        inverse, along = self.strips[axis], self.fft.beside(axis)
        seen = y.shape[axis] - inverse.skews.shape[-1]
        strip = lax.slice_in_dim(y, seen, None, axis=axis)
        coefficients = inverse(jnp.moveaxis(along.forward(strip), axis, -1))
        strip = along.backward(jnp.moveaxis(coefficients, -1, axis))
        return pad(strip.real if along.is_real else strip, axis, seen, 0)

    @traced_once
    def __call__(self, r: Array) -> Array:
        fft = self.fft
        coefficients = fft.forward(resized(r, fft.shape))
        y = fft.backward(self.passed * coefficients)
        missing = sum((self._on_strip(y, axis) for axis in self.strips), jnp.zeros_like(y))
        coefficients = self.gain * coefficients + self.passed.conj() * fft.forward(missing)
        return resized(fft.backward(coefficients), r.shape)
