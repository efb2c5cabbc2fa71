"""Distance-driven projection and its exact transpose (De Man and Basu 2004).

A view cuts the image into the rows, or the columns, that its rays cross most steeply. On each such
line, a detector cell takes the mean of the pixels between the rays through its two edges. That is a
difference of the line's running sum, and the transpose is a difference of the view's running sum
between a pixel's two edges. So each direction only gathers, and at any magnification just once.

A parallel view holds exactly the image's sum. The transpose is exact to rounding, which in float32
is about 10⁻⁵ of the result. A CPU takes one line in each step of the loop, and an accelerator as
many as make 2²⁵ samples. That form has been lowered for CUDA, but run only on a CPU.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.linalg import divide, zeros_like_result
from jaxreg._operators.base import Shape
from jaxreg._operators.boundary import resized

T = TypeVar("T")

_BLOCK = 8
"""So many running sums are added before their difference is taken. More would cost digits."""

_AT_ONCE = 2**25
"""On an accelerator, one step of the loop over lines takes about this many samples."""

_BIAS = 3e-4
"""Keeps rounding from deciding between rows and columns at 45°."""


class Beam(NamedTuple):
    """The geometry, in pixels from the image's centre, on a detector that is moved to that centre.

    The ray through s · `detector` has the direction `ray` + s · `curvature` · `detector`.

    Attributes:
        detector: (views, 2), unit vectors in the order of the image's axes.
        first: s at the outer edge of the first cell.
        pitch: the width of a cell.
        curvature: 1 / the distance of the source, or None for parallel rays.
    """

    detector: Array
    first: Array
    pitch: Array
    curvature: Array | None

    @property
    def ray(self) -> Array:
        return jnp.stack([-self.detector[:, 1], self.detector[:, 0]], axis=1)


class _Frames(NamedTuple):
    """Each view along the axis that counts its lines, and across it. The first axis is the views'.

    Attributes:
        by_rows: the lines are rows.
        sizes: the number of lines, and their length.
        direction: the ray's component along, at each edge of a cell.
        slopes: its component across, over that.
        secants: for each cell, its ray's length per line, signed as `slopes` run. It is zero for
            a cell that is too oblique to meet the image.
    """

    by_rows: Array
    sizes: tuple[Array, Array]
    detector: tuple[Array, Array]
    ray: tuple[Array, Array]
    edges: Array
    direction: Array
    slopes: Array
    secants: Array

    @classmethod
    def of(cls, beam: Beam, shape: Shape, cells: int) -> "_Frames":
        kappa, dtype = 0 if beam.curvature is None else beam.curvature, beam.pitch.dtype
        # This keeps the source beyond the last line, and the steepest slope least.
        room = [beam.ray[:, axis, None] ** 2 - (kappa * n / 2) ** 2 for axis, n in enumerate(shape)]
        by_rows = room[0] * (1 + _BIAS) >= room[1]

        def framed(down: Array, right: Array) -> tuple[Array, Array]:
            return jnp.where(by_rows, down, right), jnp.where(by_rows, right, down)

        e, n = (framed(v[:, :1], v[:, 1:]) for v in (beam.detector, beam.ray))
        sizes = framed(*(jnp.full((), size, dtype) for size in shape))
        edges = beam.first + beam.pitch * lax.iota(dtype, cells + 1)
        along, across = (n[k] + kappa * edges * e[k] for k in range(2))
        ahead = along * n[0] > 0
        slopes = jnp.where(ahead, divide(across, along), 0)

        steepest = (abs(n[1]) + kappa * sizes[1] / 2) / (abs(n[0]) - kappa * sizes[0] / 2)
        near = abs(slopes) < 2 * steepest + 1
        meets = ahead[:, 1:] & ahead[:, :-1] & (near[:, 1:] | near[:, :-1])
        lengths = jnp.sqrt(1 + (kappa * _middles(edges)) ** 2) * (e[1] * n[0] - e[0] * n[1])
        secants = jnp.where(meets, divide(lengths, _middles(along)), 0)
        return cls(by_rows, sizes, e, n, edges, along, slopes, secants)


def _middles(edges: Array) -> Array:
    return (edges[..., 1:] + edges[..., :-1]) / 2


def _whole(n: int) -> int:
    """The next multiple of the block. XLA also vectorizes only sizes that its threads divide."""
    return n + -n % _BLOCK


def _tables(lines: Array) -> Array:
    """The running sum before each entry, and the entry, as one number for a gather to fetch."""
    sums = jnp.pad(jnp.cumsum(lines, axis=-1), ((0, 0), (1, 0)))
    return lax.complex(sums - sums[:, -1:] / 2, jnp.pad(lines, ((0, 0), (0, 1))))


def _clipped(position: Array, last: int) -> Array:
    return jnp.where(position < 0, 0, jnp.where(position < last, position, last))


def _swept(
    tables: Array,
    steps: T,
    position: Callable[[T], Array],
    terms: Callable[[T, Array, Array], Array],
    differences: Callable[[T, Array], Array],
    start: Array | int = 0,
) -> Array:
    """The sum over the lines of differences(step, terms(step, entries, fractions)).

    Each line has a table and a step. Its entries are those at position(step), counted from `start`.
    `differences` is linear, and the same for all steps of a block.
    """

    def locate(step: T) -> Array:
        return position(step).astype(jnp.int32) + start

    def read(table: Array, step: T, index: Array) -> Array:
        entries = table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return terms(step, entries, position(step) - (index - start).astype(table.real.dtype))

    def add(state: tuple, line: tuple) -> tuple:
        (total, index), (table, step, following) = state, line
        # Found a step early, the indices get a vectorized loop of their own, outside the gather's.
        return (total + read(table, step, index), locate(following)), None

    @jax.checkpoint
    def block(lines: tuple) -> Array:
        step = _first(lines[1])
        state = jnp.zeros_like(position(step)), locate(step)
        return differences(step, loops.scan(add, state, lines)[0][0])

    @jax.checkpoint
    @jax.vmap
    def group(lines: tuple) -> Array:
        sums = jax.vmap(lambda table, step: read(table, step, locate(step)))(*lines)
        return differences(_first(lines[1]), jnp.sum(sums, axis=0))

    def line_by_line() -> Array:
        """For a CPU, whose cache then holds the running total."""
        following = jax.tree.map(lambda v: jnp.roll(v, -1, 0), steps)
        return _total(block, (tables, steps, following), (_BLOCK,))

    def in_groups() -> Array:
        """For a GPU, which would otherwise launch a small kernel for each line."""
        blocks, samples = len(tables) // _BLOCK, len(tables) * position(_first(steps)).size
        trips = min(-(-samples // _AT_ONCE), blocks)
        size = -(-blocks // trips)

        def padded(v: Array, mode: str) -> Array:
            return jnp.pad(v, [(0, -blocks % size * _BLOCK)] + [(0, 0)] * (v.ndim - 1), mode)

        # A table of zeros adds nothing, wherever it is read.
        lines = padded(tables, "constant"), jax.tree.map(lambda v: padded(v, "edge"), steps)
        return _total(lambda lines: jnp.sum(group(lines), axis=0), lines, (size, _BLOCK))

    return lax.platform_dependent(cpu=line_by_line, default=in_groups)


def _first(tree: T) -> T:
    return jax.tree.map(lambda v: v[0], tree)


def _total(fn: Callable[[T], Array], lines: T, shape: Shape) -> Array:
    """The sum of `fn` over runs of lines, each of which is laid out in this shape."""
    runs = jax.tree.map(lambda v: v.reshape(-1, *shape, *v.shape[1:]), lines)
    zeros = zeros_like_result(fn, _first(runs))
    return loops.scan(lambda total, run: (total + fn(run), None), zeros, runs)[0]


def project(beam: Beam, image: Array, cells: int) -> Array:
    """The sinogram, of shape (views, cells)."""
    side, kappa = _whole(max(image.shape)), beam.curvature
    frames = _Frames.of(beam, image.shape, _whole(cells + 1) - 1)
    e, n, slopes, top = frames.detector, frames.ray, frames.slopes, (1 - frames.sizes[0]) / 2
    crossings = frames.sizes[1] / 2 + frames.edges * e[1] + (top - frames.edges * e[0]) * slopes

    def position(line: Array) -> Array:
        return _clipped(crossings + line * slopes, side)

    def terms(line: Array, entries: Array, fractions: Array) -> Array:
        sums = entries.real + fractions * entries.imag
        return sums if kappa is None else sums * divide(n[0], n[0] + kappa * (top + line))

    square, lines = resized(image, (side, side)), lax.iota(image.dtype, side)
    tables = jnp.concatenate([_tables(square), _tables(square.T)], axis=1)
    start = (side + 1) * (~frames.by_rows).astype(jnp.int32)
    sums = _swept(tables, lines, position, terms, lambda _, sums: jnp.diff(sums), start)
    # A cell's width on the line through the centre, to which `terms` has scaled the others.
    widths = divide(beam.pitch * abs(n[0]), frames.direction[:, 1:] * frames.direction[:, :-1])
    return resized(sums * divide(frames.secants, widths), (len(slopes), cells))


class _Points(NamedTuple):
    """What a view needs of the pixels' edges. Each pair is a term by row and a term by column.

    Attributes:
        side: the place along the detector, in cells.
        depth: the distance from the source along the central ray, over that of the centre.
        lean: times `depth`, the share by which the rays' direction along changes over a cell.
    """

    by_rows: Array
    side: Any
    depth: Any = None
    lean: Any = None

    @classmethod
    def of(cls, beam: Beam, by_rows: Array, shape: Shape) -> "_Points":
        """The middles of the left edges if the lines are rows, or else of the top ones."""
        kappa, dtype, terms = beam.curvature, beam.pitch.dtype, []
        for axis, (size, counts) in enumerate(zip(shape, (by_rows, ~by_rows), strict=True)):
            e, n = beam.detector[:, axis, None], beam.ray[:, axis, None]
            place = lax.iota(dtype, _whole(size + 1)) + counts.astype(dtype) / 2
            place = jnp.minimum(place, size) - size / 2
            terms.append([place * (e / beam.pitch)])
            if kappa is not None:
                lean = jnp.where(counts, divide(kappa * beam.pitch * e, n + kappa * place), 0)
                terms[-1] += [0.5 + kappa * n * place, lean]
        return cls(by_rows, *zip(*terms, strict=True))


def _joined(terms: tuple[Array, Array]) -> Array:
    return terms[0][:, None] + terms[1]


def back_project(beam: Beam, sinogram: Array, shape: Shape) -> Array:
    """The transpose of `project`."""
    cells, is_fan = sinogram.shape[1], beam.curvature is not None
    frames, first = _Frames.of(beam, shape, cells), beam.first / beam.pitch

    def position(view: _Points) -> Array:
        seen = _joined(view.side) / _joined(view.depth) if is_fan else _joined(view.side)
        return _clipped(seen - first, cells)

    def terms(view: _Points, entries: Array, f: Array) -> Array:
        if is_fan:  # A fraction counts on the line, which sees the cell in perspective.
            f += f * (1 - f) * _joined(view.lean) * _joined(view.depth)
        return entries.real + f * entries.imag

    def differences(view: _Points, sums: Array) -> Array:
        down, right = (resized(jnp.diff(sums, axis=axis), shape) for axis in range(2))
        return jnp.where(view.by_rows, right, down)

    order, filled = _slots(frames.by_rows[:, 0])
    tables = _tables(jnp.where(filled[:, None], (sinogram * frames.secants)[order], 0))
    views = _Points.of(beam._replace(detector=beam.detector[order]), frames.by_rows[order], shape)
    return _swept(tables, views, position, terms, differences)


def _slots(by_rows: Array) -> tuple[Array, Array]:
    """The views by rows, a gap, and those by columns, so that no block holds both kinds.

    Returns the view in each slot, and which slots are not in the gap. That repeats the last view.
    """
    views, first = len(by_rows), jnp.sum(by_rows, dtype=jnp.int32)
    gap = _whole(views + _BLOCK - 1) - views
    slot = lax.iota(jnp.int32, views + gap)
    filled = (slot < first) | (slot >= first + gap)
    rank = jnp.where(filled, jnp.where(slot < first, slot, slot - gap), views - 1)
    return jnp.argsort(~by_rows)[rank], filled
