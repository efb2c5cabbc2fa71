"""Galerkin's method with orthonormal box functions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._compat.settings import standard
from jaxreg._core.checks import as_count
from jaxreg._discretize.bases import Boxes, Function, gauss, locate
from jaxreg._discretize.checks import as_interval, grid_dtype, sample
from jaxreg._discretize.discretization import Discretization


@standard
def galerkin(
    kernel: Function,
    interval: Any,
    n: int,
    *,
    s_interval: Any = None,
    m: int | None = None,
    order: int = 4,
) -> Discretization:
    """Discretize ∫ K(s, t) f(t) dt on orthonormal boxes: Aᵢⱼ = ∬ K / √(h_s h_t).

    Then xⱼ = ∫ f / √h_t and bᵢ = ∫ g / √h_s, and the SVD of A approximates the singular value
    expansion of K. Cells that meet the line s = t are split along it, so a kink or a jump there
    (a Green's function, a Volterra kernel) costs no accuracy. K must be finite on that line.

    Args:
        kernel: K(s, t), an elementwise `jax.numpy` function, real or complex. A is differentiable
            in whatever it closes over.
        interval: `(lower, upper)`, the range of t.
        n: The number of boxes in t.
        s_interval: The range of s. Default: `interval`.
        m: The number of boxes in s. Default: `n`.
        order: Gauss nodes a box in each variable. Raise it if K varies much within one box.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxreg import discretize
        >>> d = discretize.galerkin(lambda s, t: jnp.minimum(s, t) - s * t, (0, 1), 40)
        >>> round(float(jnp.linalg.norm(d.A, 2) * jnp.pi**2), 2)  # σ₁ = 1/π²
        1.0
    """
    n, order = as_count(n, "n"), as_count(order, "order")
    m = n if m is None else as_count(m, "m")
    dtype = grid_dtype(interval, s_interval)
    interval = as_interval(interval, "interval", dtype)
    s_interval = interval if s_interval is None else as_interval(s_interval, "s_interval", dtype)
    rows = Boxes(jnp.linspace(s_interval[0], s_interval[1], m + 1, dtype=dtype), order)
    columns = Boxes(jnp.linspace(interval[0], interval[1], n + 1, dtype=dtype), order)

    (s, s_weights), (t, t_weights) = rows.rule(), columns.rule()
    A = jnp.zeros((m, n), dtype)
    # One node of every s-box at a time, so that memory grows with order and not its square.
    for k in range(order):
        values = sample(kernel, "kernel", s=s[:, k, None], t=t.reshape(1, -1))
        A += s_weights[:, k, None] * jnp.sum(values.reshape(m, n, order) * t_weights[None], axis=-1)

    i, j, s, t, weights = _split_rule(rows, columns)
    A = A.at[i, j].set(jnp.sum(sample(kernel, "kernel", s=s, t=t) * weights, axis=-1))
    s, t = ((boxes.edges[:-1] + boxes.edges[1:]) / 2 for boxes in (rows, columns))
    return Discretization(A, s, t, None, interval, rows, columns)


@jax.jit
def _split_rule(rows: Boxes, columns: Boxes) -> tuple[Array, Array, Array, Array, Array]:
    """Cells (i, j), among them all that s = t crosses, with nodes s, t and weights for each.

    The line enters a cell at the lower edge of one of its two boxes, which gives m + n candidates.
    The rule is right for any cell, so repeats and cells off the line do no harm.
    """
    s_edges, t_edges = rows.edges, columns.edges
    i = jnp.concatenate([jnp.arange(len(s_edges) - 1), locate(s_edges, t_edges[:-1])[0]])
    j = jnp.concatenate([locate(t_edges, s_edges[:-1])[0], jnp.arange(len(t_edges) - 1)])
    s_low, s_high, t_low, t_high = s_edges[i], s_edges[i + 1], t_edges[j], t_edges[j + 1]
    scale = 1 / (jnp.sqrt(s_high - s_low) * jnp.sqrt(t_high - t_low))

    # The inner integral is smooth in s before, within and after the t-box.
    cuts = jnp.stack([s_low, t_low.clip(s_low, s_high), t_high.clip(s_low, s_high), s_high])
    s, s_weights = gauss(cuts[:-1], cuts[1:], rows.order)  # (3, cell, order)
    t_low, t_high = t_low[None, :, None], t_high[None, :, None]
    cuts = jnp.stack(jnp.broadcast_arrays(t_low, s.clip(t_low, t_high), t_high))
    t, t_weights = gauss(cuts[:-1], cuts[1:], rows.order)  # (2, 3, cell, order, order)
    weights = (s_weights * scale[None, :, None])[None, ..., None] * t_weights

    def by_cell(values: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(values, t.shape), 2, 0).reshape(len(i), -1)

    return i, j, by_cell(s[..., None]), by_cell(t), by_cell(weights)
