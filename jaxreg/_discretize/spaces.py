"""The L² inner products of a discretization's two function spaces."""

import jax.numpy as jnp
from jax import Array

from jaxreg._discretize.bases import Boxes, Samples, Splines
from jaxreg._discretize.discretization import Discretization


def gram_factor(d: Discretization) -> Array:
    """The upper triangular R with ‖R x‖² = ∫ |f|²."""
    if d.L is not None:
        return d.L
    identity = jnp.eye(len(d.t), dtype=d.t.dtype)
    if isinstance(d._solution_basis, Boxes):
        return identity
    return identity * jnp.sqrt((d.interval[1] - d.interval[0]) / len(d.t))


def data_space(d: Discretization, R: Array) -> tuple[Array, Array, Discretization]:
    """The order of rising s, the root of each datum's weight in ∫ |g|², and how to evaluate g."""
    order = jnp.argsort(d.s)
    s, basis = d.s[order], d._data_basis
    if isinstance(basis, Boxes):
        roots, interval = jnp.ones_like(s), jnp.stack([basis.edges[0], basis.edges[-1]])
    else:
        gaps = jnp.pad(jnp.diff(s), 1)
        roots = jnp.sqrt((gaps[:-1] + gaps[1:]) / 2) if len(s) > 1 else jnp.ones_like(s)
        basis, interval = Samples(s), jnp.stack([s[0], s[-1]])
        if isinstance(d._solution_basis, Samples) and s.shape == d.t.shape:
            at_nodes = jnp.all(s == d.t)  # then the quadrature rule serves for s too
            roots = jnp.where(at_nodes, jnp.diagonal(R), roots)
            interval = jnp.where(at_nodes, d.interval, interval)
    return order, roots, _space(s, interval, basis)


def solution_space(d: Discretization) -> Discretization:
    """How to evaluate f, without the matrices."""
    return _space(d.t, d.interval, d._solution_basis)


def _space(points: Array, interval: Array, basis: Samples | Boxes | Splines) -> Discretization:
    return Discretization(None, points, points, None, interval, basis, basis)  # type: ignore[arg-type]
