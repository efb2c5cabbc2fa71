"""The three ways a vector stands for a function: samples, boxes and cubic B-splines.

Each has `expand(x, t)`, from `(n, r)` coefficients to `(k, r)` values at k points, and
`project(f, name)`, from a function to its `(n,)` coefficients.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import BSpline

from jaxreg._core.lapack import solve_triangular
from jaxreg._core.linalg import HIGHEST, matmul
from jaxreg._core.pytree import pytree, static
from jaxreg._discretize.checks import sample
from jaxreg._discretize.nodes import legendre

Function = Callable[..., Any]


@pytree
class Samples:
    """Values at `points`, joined by straight lines."""

    points: Array

    def expand(self, x: Array, t: Array) -> Array:
        if len(self.points) == 1:
            return jnp.repeat(x, len(t), axis=0)
        cell, fraction = locate(self.points, t)
        return x[cell] + fraction[:, None] * (x[cell + 1] - x[cell])

    def project(self, f: Function, name: str) -> Array:
        return sample(f, name, points=self.points)


@pytree
class Boxes:
    """Orthonormal box functions between `edges`, integrated with `order` Gauss nodes each."""

    edges: Array
    order: int = static()

    def expand(self, x: Array, t: Array) -> Array:
        cell, _ = locate(self.edges, t)
        return x[cell] / jnp.sqrt(jnp.diff(self.edges))[cell, None]

    def rule(self) -> tuple[Array, Array]:
        """Nodes and weights, `(n, order)`, for the inner product with each box."""
        nodes, weights = gauss(self.edges[:-1], self.edges[1:], self.order)
        return nodes, weights / jnp.sqrt(jnp.diff(self.edges))[:, None]

    def project(self, f: Function, name: str) -> Array:
        nodes, weights = self.rule()
        return jnp.sum(sample(f, name, points=nodes) * weights, axis=-1)


@pytree
class Splines:
    """Clamped cubic B-splines on equally spaced `edges`. Splines c to c + 3 live on cell c."""

    edges: Array
    order: int = static()

    def expand(self, x: Array, t: Array) -> Array:
        cell, fraction = locate(self.edges, t)
        cubics = jnp.asarray(_spline_pieces(len(self.edges) - 1), self.edges.dtype)[cell]
        splines = jnp.polyval(jnp.moveaxis(cubics, 1, 0), fraction[:, None])
        return jnp.sum(splines[..., None] * x[cell[:, None] + jnp.arange(4)], axis=1)

    def nodes(self) -> Array:
        """The Gauss nodes of every cell, in one vector."""
        return gauss(self.edges[:-1], self.edges[1:], self.order)[0].ravel()

    @jax.jit
    def integrate(self, values: Array) -> Array:
        """∫ v φⱼ for every spline, `(..., n)`, from the values of v at `nodes()`."""
        cells = len(self.edges) - 1
        splines, weights = _splines_at_nodes(cells, self.order)
        table = jnp.asarray(splines * weights[:, None], self.edges.dtype) * self._width()
        values = values.reshape(*values.shape[:-1], cells, self.order)
        parts = jnp.einsum("...cq,cqr->...cr", values, table, precision=HIGHEST)
        total = jnp.zeros((*values.shape[:-2], cells + 3), values.dtype)
        return total.at[..., np.add.outer(np.arange(cells), np.arange(4))].add(parts)

    def gram_factor(self) -> Array:
        """The upper triangular L with (LᵀL)ᵢⱼ = ∫ φᵢ φⱼ."""
        cells = len(self.edges) - 1
        splines, weights = _splines_at_nodes(cells, 4)  # exact for a product of two cubics
        gram = np.zeros((cells + 3, cells + 3))
        for c, local in enumerate(splines):
            gram[c : c + 4, c : c + 4] += (local.T * weights) @ local
        factor = jnp.asarray(np.linalg.cholesky(gram).T, self.edges.dtype)
        return jnp.sqrt(self._width()) * factor

    def centres(self) -> Array:
        """The Greville points, at which a straight line equals its coefficients."""
        cells = len(self.edges) - 1
        means = np.convolve(_knots(cells)[1:-1], np.ones(3) / 3, "valid") / cells
        ends = jnp.stack([self.edges[0], self.edges[-1]])
        return matmul(jnp.asarray(np.stack([1 - means, means], 1), ends.dtype), ends)

    def project(self, f: Function, name: str) -> Array:
        # Fewer than four nodes a cell would not even return a spline's own coefficients.
        basis = Splines(self.edges, max(self.order, 4))
        moments = basis.integrate(sample(f, name, points=basis.nodes()))
        R = self.gram_factor().astype(moments.dtype)
        return solve_triangular(R, solve_triangular(R, moments, transpose=True))

    def _width(self) -> Array:
        return (self.edges[-1] - self.edges[0]) / (len(self.edges) - 1)


def locate(edges: Array, t: Array) -> tuple[Array, Array]:
    """The cell that holds each point (the nearest, outside), and how far along it the point is."""
    cell = jnp.clip(jnp.searchsorted(edges, t, side="right") - 1, 0, len(edges) - 2)
    return cell, (t - edges[cell]) / (edges[cell + 1] - edges[cell])


def gauss(lower: Array, upper: Array, order: int) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights between each pair of limits, along a new last axis."""
    nodes, weights = (jnp.asarray(v, lower.dtype) for v in legendre(order))
    width = (upper - lower)[..., None]
    return lower[..., None] + width * nodes, width * weights


def _knots(cells: int) -> np.ndarray:
    return np.clip(np.arange(-3.0, cells + 4), 0, cells)


def _spline_pieces(cells: int) -> np.ndarray:
    """The cubic of each spline on each unit cell: `(cell, power from 3 down to 0, spline)`."""
    # Splines four apart never overlap, so four sums of splines hold them all.
    sums = BSpline(_knots(cells), np.eye(4)[np.arange(cells + 3) % 4], 3)
    left = np.arange(cells)
    taylor = np.stack([sums(left, 3) / 6, sums(left, 2) / 2, sums(left, 1), sums(left)], axis=1)
    return np.take_along_axis(taylor, (left[:, None, None] + np.arange(4)) % 4, axis=2)


def _splines_at_nodes(cells: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Values `(cell, node, spline)` at the Gauss nodes of unit cells, and the nodes' weights."""
    nodes, weights = legendre(order)
    return np.vander(nodes, 4) @ _spline_pieces(cells), weights
