"""The search over a table: values on a grid in log λ, then Newton's method near the best of them.

The grid does not depend on the data, so under `vmap` a table is one matrix product. Sums that are
analytic in log λ are refined on a polynomial through the table, which costs nothing per mode.
Every loop has a fixed length, so draws on different devices never wait for each other.

`minimize` finds the global minimum of a criterion. `root` solves an equation, and ends with
Newton's method in ν = 1 / λ², in which Tikhonov's misfit φ(ν) is convex (Hochstenbach and Reichel
2010). `minimize_count` and `root_count` do the same for a count.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.sums import fused_reduce, total
from jaxreg._core.autodiff import derivative
from jaxreg._core.linalg import eps, matmul
from jaxreg._search.newton import newton
from jaxreg._spectral.spectrum import Scales

_REACH = 12
"""The polynomial goes through this many grid points on each side of the best."""

_DEGREE = 10
"""Within one step of its centre, it equals one of this degree to twelve digits."""

_BISECTIONS = 30
"""Steps for a root where Newton's method may have to bisect."""

_ALL_AT_ONCE, _PER_ROUND = 512, 64
"""Up to the first number, every count is tried. Beyond, each round of a zoom tries the second."""


class Criterion(NamedTuple):
    """The function combine(*sums(p)) of the parameter p.

    Attributes:
        sums: the part that touches the data. It takes one p or a vector of them.
        combine: acts entry by entry.
        cheap: the sums are analytic and come from the spectrum, rather than from whole solutions.
    """

    sums: Callable[[Array], tuple[Array, ...]]
    combine: Callable[..., Array] = lambda value: value
    cheap: bool = True

    def __call__(self, p: Array) -> Array:
        return self.combine(*self.sums(p))

    def slope(self, p: Array) -> Array:
        """The derivative in log p."""
        return p * derivative(self.__call__)(p)


class _Grid(NamedTuple):
    """`size` points from `low` to `high`, even in log λ, and `margin` more on each side."""

    low: Array
    high: Array
    size: int
    margin: int

    @classmethod
    def spanning(cls, low: Array, high: Array, margin: int = _REACH, density: float = 1) -> "_Grid":
        """Enough points for the widest range that the dtype resolves, at its accuracy."""
        digits = -math.log10(eps(low.dtype))
        return cls(low, high, 8 * round(density * digits * 1.66), margin)

    def at(self, index: Array) -> Array:
        """λ at an index, which need not be whole."""
        return self.low * jnp.exp(self.spacing * index)

    @property
    def spacing(self) -> Array:
        return jnp.log(self.high / self.low) / (self.size - 1)

    @property
    def points(self) -> Array:
        return self.at(jnp.arange(-self.margin, self.size + self.margin, dtype=self.low.dtype))

    def inner(self, table: Array, shift: int = 0) -> Array:
        """The entries within the range, or their neighbours."""
        return table[self.margin + shift : self.margin + shift + self.size]


@functools.cache
def _to_monomials() -> np.ndarray:
    """Row j holds the coefficients of the j-th point's Lagrange polynomial, for |u| ≤ 1."""
    points, u = np.arange(-_REACH, _REACH + 1.0), np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    others = [points[points != x] for x in points]
    values = [np.prod((u[:, None] - o) / (x - o), 1) for x, o in zip(points, others, strict=True)]
    return np.polynomial.polynomial.polyfit(u, np.transpose(values), _DEGREE).T


def _interpolant(table: Array, index: Array) -> Callable[[Array], Array]:
    """The polynomial in u through the table around `index`, for |u| ≤ 1 grid steps from it."""
    window = lax.dynamic_slice(table, (index,), (2 * _REACH + 1,), allow_negative_indices=False)
    centre = window[_REACH]
    # Separate scalars lie contiguous under vmap, so that Horner's scheme runs across the draws.
    coefficients = list(matmul(window - centre, _to_monomials().astype(table.dtype)))
    return lambda u: centre + _polynomial(coefficients, u)


@jax.custom_jvp
def _polynomial(coefficients: list[Array], u: Array) -> Array:
    value = coefficients[-1]
    for j in reversed(range(len(coefficients) - 1)):
        value = value * u + coefficients[j]
    return value


@_polynomial.defjvp
def _polynomial_jvp(
    primals: tuple[list[Array], Array], tangents: tuple[list[Array], Array]
) -> tuple[Array, Array]:
    # Only u ever moves. Differentiating the coefficients keeps the traced program short.
    coefficients, u = primals
    slopes = [j * c for j, c in enumerate(coefficients)][1:]
    return _polynomial(coefficients, u), _polynomial(slopes, u) * tangents[1]


def lowest_index(values: Array) -> Array:
    """argmin, where NaN never wins."""
    return lax.argmin(jnp.where(jnp.isnan(values), jnp.inf, values), 0, jnp.int32)


def _depths(grid: _Grid, values: Array) -> Array:
    """The depth of each dip by a parabola, so that two close rivals are ranked rightly."""
    left, centre, right = (grid.inner(values, shift) for shift in (-1, 0, 1))
    index = jnp.arange(grid.size)
    first, last = index == 0, index == grid.size - 1
    dip = ((centre <= left) | first) & ((centre <= right) | last)
    second = left + right - 2 * centre
    inside = (second > 0) & ~(first & (left < right)) & ~(last & (right < left))
    inside &= jnp.abs(right - left) <= 2 * second
    gain = jnp.where(inside, (right - left) ** 2 / (8 * jnp.where(inside, second, 1)), 0)
    return jnp.where(dip, centre - gain, jnp.inf)


def _deepest(depths: Array) -> Array:
    """argmin as a plain minimum, which is twice as fast: the last bits hold the index."""
    bits = jnp.dtype(f"int{8 * depths.dtype.itemsize}")
    mask, largest = 2 ** (depths.size - 1).bit_length() - 1, jnp.finfo(depths.dtype).max
    packed = lax.bitcast_convert_type(jnp.where(jnp.abs(depths) < largest, depths, largest), bits)
    packed = lax.bitcast_convert_type(
        packed & ~mask | jnp.arange(depths.size, dtype=bits), depths.dtype
    )
    return (lax.bitcast_convert_type(fused_reduce(packed, lax.min, np.inf), bits) & mask).astype(
        jnp.int32
    )


class Minimum(NamedTuple):
    """Where a criterion is least, its value on the grid there, and whether that is an end."""

    param: Array
    value: Array
    at_low: Array
    at_high: Array


def minimize(
    criterion: Criterion,
    low: Array,
    high: Array,
    density: float = 1,
    near: tuple[Array, Array] | None = None,
) -> Minimum:
    """The global minimum for low ≤ λ ≤ high, or the deepest dip between the two values `near`."""
    grid = _Grid.spanning(low, high, _REACH if criterion.cheap else 1, density)
    tables = criterion.sums(grid.points)
    values = criterion.combine(*tables)
    depths = _depths(grid, values)
    if near is not None:
        points, cell = grid.inner(grid.points), jnp.exp(grid.spacing)
        within = (points * cell >= near[0]) & (points <= near[1] * cell) & (depths < jnp.inf)
        depths = jnp.where(within | ~jnp.any(within), depths, jnp.inf)
    index = _deepest(depths)

    if criterion.cheap:
        curves = [_interpolant(table, index) for table in tables]

        def local(u: Array) -> Array:
            return criterion.combine(*(curve(u) for curve in curves))
    else:

        def local(u: Array) -> Array:
            return criterion(grid.at(index + u))

    zero, first, last = jnp.zeros_like(low), index == 0, index == grid.size - 1
    steps = 6 if criterion.cheap else 12
    u = newton(derivative(local), zero, jnp.where(first, zero, -1), jnp.where(last, zero, 1), steps)
    value, ends = local(u), jnp.maximum(grid.inner(values)[0], grid.inner(values)[-1])
    # A criterion that is constant to rounding, as for A = I, prefers nothing: regularize least.
    flat = ends - value <= eps(low.dtype) ** (0.75 if criterion.cheap else 0.4) * jnp.abs(value)
    param = jnp.where(flat, low, grid.at(index + u))
    return Minimum(param, value, flat | (first & (u <= 0)), ~flat & last & (u >= 0))


def root(
    tabulated: Callable[[Array], Array],
    exact: Callable[[Array], Array],
    goal: Array,
    scales: Scales,
    tikhonov: bool,
    steps: int | None,
) -> tuple[Array, Array]:
    """The λ at which a rising function meets the goal, or else the floor; and its value there.

    Args:
        tabulated: the function for a vector of λ, which need only be close.
        exact: the function for one.
        tikhonov: it is linear in ν as ν → 0, so that the table can end early.
        steps: of Newton's method on `exact`, or None if the function is not analytic.
    """
    floor = scales.floor
    # Beyond its grid, that line holds to rounding. Other filters fade more slowly.
    high = jnp.full_like(floor, 1e3 if tikhonov else eps(floor.dtype) ** -0.75)
    grid = _Grid.spanning(floor, high, density=scales.breadth * (0.7 if tikhonov else 1))
    table = tabulated(grid.points)
    below = total((grid.inner(table) <= goal).astype(floor.dtype)).astype(jnp.int32)
    index, zero = jnp.maximum(below - 1, 0), jnp.zeros_like(floor)
    u = zero + 0.5
    if steps is not None:
        curve = _interpolant(table, index)
        # The bracket is wider than the cell, since Newton overshoots a root at its edge.
        u = newton(lambda u: curve(u) - goal, u, zero - 0.5, zero + 1.5, 4)
    start = grid.at(index.astype(floor.dtype) + u)

    def shortfall(nu: Array) -> Array:  # with ν in units of its starting value
        return goal - exact(start / jnp.sqrt(nu))

    low = jnp.where(below == grid.size, eps(floor.dtype) ** 2, jnp.exp(-2 * grid.spacing))
    nu = newton(shortfall, zero + 1, low, jnp.exp(2 * grid.spacing), steps or _BISECTIONS)
    return jnp.where(below == 0, floor, start / jnp.sqrt(nu)), grid.inner(table)[0]


def root_count(
    values_at: Callable[[Array], Array], goal: Array, falls: bool, last: Array, most: int
) -> tuple[Array, Array, Array]:
    """The count up to `last` beside the first crossing of the goal, on the side that is within it.

    Also returns the furthest that the values get, and whether they never cross. They may fall with
    the count, as a misfit does, or rise. `most` bounds `last` statically.
    """
    counts = jnp.arange(most + 1, dtype=jnp.int32)
    values = jnp.where(counts <= last, values_at(counts), jnp.inf if falls else -jnp.inf)
    if falls:
        least = jnp.min(values)
        return jnp.min(jnp.where(values <= goal, counts, last)), least, least > goal
    before = jnp.min(jnp.where(values > goal, counts - 1, last))
    return jnp.maximum(before, 0), jnp.max(values), ~jnp.any(values > goal)


def minimize_count(criterion: Criterion, first: int, last: Array, most: int) -> Array:
    """The count in first, …, last with the least value. `most` bounds `last` statically.

    When there are many counts and each needs a whole solution, the search zooms in from a log grid.
    """

    def best(counts: Array) -> Array:
        values = criterion(counts)
        return lowest_index(jnp.where((counts >= first) & (counts <= last), values, jnp.inf))

    if criterion.cheap or most <= _ALL_AT_ONCE:
        return best(jnp.arange(most + 1, dtype=jnp.int32))

    def zoom(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high = (end.astype(jnp.float32) + 1 for end in state[1:])
        spread = low * (high / low) ** jnp.linspace(0, 1, _PER_ROUND, dtype=jnp.float32)
        counts = jnp.round(spread - 1).astype(jnp.int32)
        count = counts[best(counts)]
        below = jnp.max(jnp.where(counts < count, counts, state[1]))
        return count, below, jnp.min(jnp.where(counts > count, counts, state[2]))

    rounds = 1 + math.ceil(math.log(most / 2) / math.log(_PER_ROUND / 2))
    return loops.fori_loop(0, rounds, zoom, (jnp.int32(first), jnp.int32(first), last))[0]
