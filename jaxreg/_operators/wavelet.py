"""Daubechies' orthonormal wavelet transform of a periodic array, by Mallat's pyramid algorithm.

One level filters a line with a low-pass h and its mirror gⱼ = (−1)ʲ h₂ₙ₋₁₋ⱼ, and keeps every other
output: the approximations aₖ = Σⱼ hⱼ x₂ₖ₊ⱼ and the details dₖ = Σⱼ gⱼ x₂ₖ₊ⱼ. The next level does
the same to a (Daubechies 1988; Mallat 1989).

A line of odd length leaves one sample over. After l levels, the approximations of n samples are
therefore ⌊n / 2ˡ⌋ whole ones, and one *remainder* that stands for the other r = n mod 2ˡ samples. A
constant 1 has the value √2ˡ in the first and √r in the second, so filtering them together would
give it details. The remainder instead stays out of the filters, and absorbs each later leftover by
an unbalanced Haar step: the rotation that takes (√2ˡ, √r) to (√(2ˡ + r), 0). After the last level
one more such step joins it to the last whole approximation. On its own it could be as narrow as one
sample and yet carry the baseline, which an ℓ1 penalty would then pull to zero there.
"""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.checks import as_count
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.boundary import extend
from jaxreg._operators.matrices import Square
from jaxreg._operators.operands import WEAKEST, as_shape

_MOST_MOMENTS = 20


@functools.cache
def daubechies(moments: int) -> np.ndarray:
    """The low-pass filter of least phase with this many vanishing moments N, of length 2N.

    Its response is (1 + z)ᴺ Q(z), where |Q|² is Σ C(N − 1 + k, k) yᵏ at 4y = 2 − z − 1/z.
    """
    # In 4y the coefficients are of like size, which keeps the roots accurate.
    roots = np.roots([math.comb(moments - 1 + k, k) / 4**k for k in reversed(range(moments))])
    middle = 1 - roots.astype(complex) / 2
    zeros = middle + np.sqrt(middle**2 - 1)
    zeros = np.where(abs(zeros) < 1, zeros, 1 / zeros)
    z = np.exp(-1j * np.pi * np.arange(2 * moments) / moments)
    low = np.fft.ifft((1 + z) ** moments * np.prod(1 - z[:, None] * zeros, axis=1)).real
    return low / np.linalg.norm(low)


def _polyphase(moments: int) -> np.ndarray:
    """B[t] maps the t-th pair of samples under the filters to (approximation, detail)."""
    low = daubechies(moments)
    high = low[::-1] * (-1) ** np.arange(low.size)
    return np.stack([low.reshape(-1, 2), high.reshape(-1, 2)], axis=1)


def _filtered(blocks: np.ndarray, pair: list[Array], axis: int) -> list[Array]:
    """yₖ = Σₜ blocks[t] pairₖ₊ₜ, wherever every term exists."""
    # Without the barrier, XLA would redo the earlier work for each term.
    pair, count = lax.optimization_barrier(pair), pair[0].shape[axis] - len(blocks) + 1
    shifted = [
        lax.slice_in_dim(part, t, t + count, axis=axis) for t in range(len(blocks)) for part in pair
    ]
    rows = (blocks[:, row].ravel().tolist() for row in range(2))
    return [functools.reduce(jnp.add, map(jnp.multiply, row, shifted)) for row in rows]


def _haar(pair: Array, axis: int, n: int, level: int) -> list[Array]:
    """The unbalanced Haar step on a whole approximation and the remainder. Its own inverse."""
    share = n % 2**level / (2**level + n % 2**level)
    (whole, remainder), cos, sin = jnp.split(pair, 2, axis), (1 - share) ** 0.5, share**0.5
    return [cos * whole + sin * remainder, sin * whole - cos * remainder]


def _split(x: Array, axis: int, moments: int, n: int, level: int) -> Array:
    """One level along an `axis` that had n samples: the approximations, then the details."""
    paired, left_over = jnp.split(x, [2 * (n >> (level + 1))], axis)
    coarse = detail = paired
    if paired.size:
        paired = extend(paired, axis, moments - 1, moments - 1, "periodic")
        pair = [lax.slice_in_dim(paired, phase, None, 2, axis) for phase in range(2)]
        coarse, detail = _filtered(_polyphase(moments), pair, axis)
    if left_over.shape[axis] < 2:
        return jnp.concatenate([coarse, left_over, detail], axis)
    remainder, last = _haar(left_over, axis, n, level)
    return jnp.concatenate([coarse, remainder, detail, last], axis)


def _merge(y: Array, axis: int, moments: int, n: int, level: int) -> Array:
    """The transpose of `_split`, and its inverse."""
    pairs, middle = n >> (level + 1), (y.shape[axis] + 1) // 2
    paired, left_over, detail, last = jnp.split(y, [pairs, middle, middle + pairs], axis)
    if pairs:
        pair = [extend(part, axis, moments - 1, 0, "periodic") for part in (paired, detail)]
        pair = _filtered(_polyphase(moments)[::-1].swapaxes(1, 2), pair, axis)
        paired = jnp.stack(pair, axis + 1).reshape(*y.shape[:axis], -1, *y.shape[axis + 1 :])
        paired = jnp.roll(paired, 1 - moments, axis)
    rest = jnp.concatenate([left_over, last], axis)
    return jnp.concatenate([paired, *(_haar(rest, axis, n, level) if last.size else [rest])], axis)


def _join_remainders(y: Array, levels: int) -> Array:
    """The last Haar step, along each axis that has a remainder. It too is its own inverse."""
    corner = [slice(-(-n // 2**levels)) for n in y.shape]
    for axis, n in enumerate(y.shape):
        if (whole := n >> levels) and n % 2**levels:
            ends = (*corner[:axis], slice(whole - 1, whole + 1), *corner[axis + 1 :])
            joined = jnp.concatenate(_haar(y[ends], axis, n, levels), axis)
            y = lax.dynamic_update_slice(y, joined, [end.start or 0 for end in ends])
    return y


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _pyramid(x: Array, moments: int, levels: int, inverse: bool) -> Array:
    """Each level transforms the corner that holds the approximations of the level before."""
    x = _join_remainders(x, levels) if inverse else x
    for level in reversed(range(levels)) if inverse else range(levels):
        corner = x[tuple(slice(-(-n // 2**level)) for n in x.shape)]
        for axis in (axis for axis, n in enumerate(corner.shape) if n > 1):
            corner = (_merge if inverse else _split)(corner, axis, moments, x.shape[axis], level)
        x = lax.dynamic_update_slice(x, corner, (0,) * x.ndim) if level else corner
    return x if inverse else _join_remainders(x, levels)


@pytree
class Wavelet(Square):
    """An orthogonal matrix: Daubechies' transform, with the coefficients in the shape of x."""

    in_shape: Shape = static()
    moments: int = static()
    levels: int = static()

    dtype = WEAKEST
    _has_even_columns = True

    def apply(self, x: Array) -> Array:
        return _pyramid(x, self.moments, self.levels, False)

    def adjoint(self, y: Array) -> Array:
        return _pyramid(y, self.moments, self.levels, True)


def wavelet(shape: int | Shape, name: str = "db4", levels: int | None = None) -> Operator:
    """The orthonormal wavelet transform W of a periodic array, whose inverse is `W.T`.

    The coefficients have the shape of x. Along each axis a level puts the approximations first and
    the details after them, and the next level transforms the leading corner. These are PyWavelets'
    `coeffs_to_array(wavedecn(x, name, "periodization", levels))`, if 2^levels divides the sizes.
    At other sizes the samples that are left over join the last approximation by Haar steps.
    So W is still orthogonal, and a constant still has no details.

    Args:
        shape: the shape of x, in any number of dimensions.
        name: "haar", or "db1" to "db20" for Daubechies' wavelet with that many vanishing moments.
        levels: how often to halve. The default stops before the shortest axis would be shorter
            than the filter, and is at least 1.

    Example:
        >>> from jaxreg import operators
        >>> print((operators.wavelet(4, "haar") @ [3, 3, 1, 1]).round(3) + 0)
        [4. 2. 0. 0.]
    """
    shape = as_shape(shape, "shape")
    match = isinstance(name, str) and re.fullmatch(r"haar|db([1-9]\d*)", name)
    if not match or (moments := int(match[1] or 1)) > _MOST_MOMENTS:
        raise ValueError(f'name must be "haar" or "db1" to "db{_MOST_MOMENTS}", but is {name!r}.')
    most = (max(shape) - 1).bit_length()
    if most == 0:
        raise ValueError(f"shape is {shape}, which cannot be halved. Pass two samples or more.")
    if levels is None:
        shortest = min(n for n in shape if n > 1)
        levels = max((shortest // (2 * moments - 1)).bit_length() - 1, 1)
    if as_count(levels, "levels") > most:
        raise ValueError(
            f"levels is {levels}, but shape {shape} is down to one sample after {most}. "
            "Pass at most that, or leave levels out."
        )
    return Wavelet(shape, moments, int(levels))
