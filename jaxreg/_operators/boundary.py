"""Continue an array beyond its edges, and sum what lies beyond them back in."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._operators.structure import TransformName

TRANSFORMS: dict[str, TransformName] = {"zero": "FFT", "periodic": "FFT", "reflect": "DCT"}
"""For each boundary condition, the transform that comes nearest to diagonalizing it."""

BOUNDARIES = tuple(TRANSFORMS)


def pad(x: Array, axis: int, before: int, after: int) -> Array:
    """Add zeros at the ends of `axis`. A negative count removes entries."""
    widths = [(before, after, 0) if a == axis else (0, 0, 0) for a in range(x.ndim)]
    return lax.pad(x, np.zeros((), x.dtype), widths)


def resized(x: Array, shape: tuple[int, ...]) -> Array:
    """`x` with zeros added, or entries removed, at the end of each axis."""
    widths = [(0, new - old, 0) for new, old in zip(shape, x.shape, strict=True)]
    return lax.pad(x, np.zeros((), x.dtype), widths)


def _tiles(n: int, before: int, after: int, boundary: str) -> list[tuple[int, int, bool]]:
    """The pieces `x[start:stop]`, mirrored or not, that make up the continued line in order."""
    tiles = []
    for tile in range(-before // n, (n + after - 1) // n + 1):
        start, stop = max(-before - tile * n, 0), min(n + after - tile * n, n)
        mirrored = boundary == "reflect" and tile % 2 == 1
        tiles.append((n - stop, n - start, True) if mirrored else (start, stop, False))
    return tiles


def extend(x: Array, axis: int, before: int, after: int, boundary: str) -> Array:
    """Continue `x` along `axis` by any number of entries."""
    if boundary == "zero":
        # XLA would fuse a pad into its consumer, and test the bounds again for each term of a sum.
        ends = [(*x.shape[:axis], count, *x.shape[axis + 1 :]) for count in (before, after)]
        return jnp.concatenate([jnp.zeros(ends[0], x.dtype), x, jnp.zeros(ends[1], x.dtype)], axis)
    pieces = []
    for start, stop, mirrored in _tiles(x.shape[axis], before, after, boundary):
        piece = lax.slice_in_dim(x, start, stop, axis=axis)
        pieces.append(jnp.flip(piece, axis) if mirrored else piece)
    return jnp.concatenate(pieces, axis)


def fold(y: Array, axis: int, before: int, after: int, boundary: str) -> Array:
    """The transpose of `extend`."""
    if boundary == "zero":
        return pad(y, axis, -before, -after)
    position, pieces = 0, []
    for start, stop, mirrored in _tiles(y.shape[axis] - before - after, before, after, boundary):
        piece = lax.slice_in_dim(y, position, position + stop - start, axis=axis)
        pieces.append((start, stop, jnp.flip(piece, axis) if mirrored else piece))
        position += stop - start
    # Summing between the pieces' ends leaves the long middle stretch a plain copy.
    cuts, stretches = sorted({end for piece in pieces for end in piece[:2]}), []
    for low, high in itertools.pairwise(cuts):
        terms = (
            lax.slice_in_dim(piece, low - start, high - start, axis=axis)
            for start, stop, piece in pieces
            if start <= low and high <= stop
        )
        stretches.append(functools.reduce(jnp.add, terms))
    return jnp.concatenate(stretches, axis)


def reach(size: int) -> tuple[int, int]:
    """How far before and after a pixel a convolution reads, with its centre at `size // 2`."""
    return (size - 1) // 2, size // 2


def wrap(psf: Array, axis: int, period: int) -> Array:
    """`psf` laid around a circle of `period` entries along `axis`, with its centre at index 0."""
    size = psf.shape[axis]
    before = size // 2
    after = max(size - before - period, 0)
    return fold(pad(psf, axis, 0, before + period + after - size), axis, before, after, "periodic")
