"""The preconditioner for a "valid" convolution, whose x has a margin that the data barely see.

On a periodic grid, AᴴA + p² LᴴL is M − CᴴP C. The FFT diagonalizes M and the convolution C, and P
keeps the outputs that are not data. By Woodbury's formula (as in Reeves 2005) its inverse is

    M⁻¹ + M⁻¹Cᴴ S⁻¹ C M⁻¹,    with S = P (I − C M⁻¹Cᴴ) P.

The margin is one strip for each axis. An FFT along a strip splits its S into small Toeplitz
matrices, and the sum of the strips' inverses stands for S⁻¹.

A photograph then takes 10 to 20 steps. It takes hundreds without this preconditioner, which is not
used if the strips would hold over 64 numbers a pixel.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from scipy.fft import next_fast_len

from jaxreg._compat import loops
from jaxreg._compat.settings import traced_once
from jaxreg._core.linalg import abs2, adjoint, divide, eps, magnitude, matmul, real_dtype
from jaxreg._core.pytree import pytree, static
from jaxreg._linalg.transform import Transform
from jaxreg._operators import kinds, structure
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.boundary import pad, resized
from jaxreg._operators.convolution_routes import transform

_MOST_ENTRIES = 64
"""For each point of the grid, in the blocks of a strip. Any strip may have a million in all."""


def unweighted(A: Operator) -> Operator:
    """The factor of A that acts first."""
    while isinstance(A, kinds.Product | kinds.Scaled):
        A = A.right if isinstance(A, kinds.Product) else A.operator
    return A


def _grid(A: kinds.ValidConvolution) -> Shape:
    """A quick size for the FFT, with a gap so that the penalty hardly ties opposite edges."""
    sizes = zip(A.in_shape, A.psf.shape, strict=True)
    return tuple(n if n == 1 else next_fast_len(n + max(k // 4, 2), real=True) for n, k in sizes)


def has_margin(A: Operator) -> bool:
    """Whether A is a "valid" convolution, up to weights, and its strips are affordable."""
    A = unweighted(A)
    if not isinstance(A, kinds.ValidConvolution):
        return False
    grid = _grid(A)
    points = math.prod(grid)
    entries = max((g - m) ** 2 * (points // g) for g, m in zip(grid, A.out_shape, strict=True))
    return entries <= max(_MOST_ENTRIES * points, 2**20)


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
        psf = jnp.pad(psf * (1 / magnitude(psf)), [(0, k - 1) for k in psf.shape])
        transfer = transform(psf, grid, half=False)  # centred on the last entry of the PSF
        # The columns of A have unit size on average, those in the margin included.
        level = jnp.mean(abs2(transfer)) * (A.shape[0] / A.shape[1])
        penalty = structure.symbol_at(L, structure.Frequencies(valid.in_shape, grid, True, dtype))
        penalty = jnp.ones(grid, real_dtype(dtype)) if penalty is None else penalty
        fft = Transform.of("FFT", grid, dtype)
        return cls(transfer * divide(1, level**0.5), penalty, valid.out_shape, fft)

    def _lags(self, values: Array, axis: int) -> Array:
        """The first columns of the blocks of the strip across `axis`, for the circulant with these
        eigenvalues."""
        along, width = self.fft.beside(axis), values.shape[axis] - self.seen[axis]
        lags = jnp.fft.ifft(jnp.moveaxis(along.kept(values), axis, -1))[..., :width]
        return lags.real if along.is_real and not along.axes else lags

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
                strips[axis] = _inverted(self._lags(stopped + floor, axis))
                traces = strips[axis] * _toeplitz(self._lags(abs2(passed), axis)).conj()
                largest += jnp.max(jnp.abs(jnp.sum(traces, (-2, -1))))
        return MarginFilter(self.fft.kept(gain), self.fft.kept(passed), strips, largest, self.fft)


def _toeplitz(lags: Array) -> Array:
    n = lags.shape[-1]
    # Rows that are one shorter than the period of a sequence show it one place further each.
    period = jnp.concatenate([lags.conj(), lags[..., :1], jnp.flip(lags[..., 1:], -1)], -1)
    rows = jnp.tile(period, n)[..., : n * (2 * n - 1)].reshape(*lags.shape, 2 * n - 1)
    return rows[..., :n]


def _inverted(lags: Array) -> Array:
    """The inverses of the Hermitian Toeplitz matrices with these first columns, by Levinson (1947).

    Each is Σ aₖ aₖᴴ / eₖ over the prediction-error filters aₖ and their errors eₖ, and so stays
    positive definite after rounding. All matrices take each step together.
    """
    first, tiny = (jnp.arange(lags.shape[-1]) == 0) * jnp.ones_like(lags), eps(lags.dtype)

    def step(last: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        forward, backward, error = last
        shifted = pad(backward, lags.ndim - 1, 1, -1)
        reflection = jnp.sum(lags.conj() * shifted, -1, keepdims=True) / error
        reflection /= jnp.maximum(jnp.abs(reflection) * (1 + tiny), 1)
        following = forward - reflection.conj() * shifted, shifted - reflection * forward
        remaining = jnp.maximum(error * (1 - abs2(reflection)), tiny * lags[..., :1].real)
        return (*following, remaining), backward * lax.rsqrt(error)

    start = first, first, lags[..., :1].real
    root = jnp.moveaxis(loops.scan(step, start, None, length=lags.shape[-1])[1], 0, -1)
    return matmul(root, adjoint(root))


@pytree
class MarginFilter:
    """The eigenvalues of M⁻¹ and of C M⁻¹, the blocks of S⁻¹ by axis, and a bound on the norm."""

    gain: Array
    passed: Array
    strips: dict[int, Array]
    largest: Array
    fft: Transform = static()

    def _on_strip(self, y: Array, axis: int) -> Array:
        blocks, along = self.strips[axis], self.fft.beside(axis)
        seen = y.shape[axis] - blocks.shape[-1]
        strip = lax.slice_in_dim(y, seen, None, axis=axis)
        coefficients = matmul(blocks, jnp.moveaxis(along.forward(strip), axis, -1)[..., None])
        return pad(along.backward(jnp.moveaxis(coefficients[..., 0], -1, axis)), axis, seen, 0)

    @traced_once
    def __call__(self, r: Array) -> Array:
        fft = self.fft
        coefficients = fft.forward(resized(r, fft.shape))
        y = fft.backward(self.passed * coefficients)
        missing = sum((self._on_strip(y, axis) for axis in self.strips), jnp.zeros_like(y))
        coefficients = self.gain * coefficients + self.passed.conj() * fft.forward(missing)
        return resized(fft.backward(coefficients), r.shape)
