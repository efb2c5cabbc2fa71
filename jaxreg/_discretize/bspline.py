"""Collocation with cubic B-splines."""

from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxreg._compat.settings import standard
from jaxreg._core.checks import as_count
from jaxreg._discretize.bases import Function, Samples, Splines
from jaxreg._discretize.checks import as_interval, as_points, grid_dtype, sample
from jaxreg._discretize.discretization import Discretization


@standard
def bspline(
    kernel: Function, interval: Any, n: int, *, s: ArrayLike | None = None, order: int = 6
) -> Discretization:
    """Discretize ∫ K(s, t) f(t) dt with f = Σ xⱼ φⱼ in cubic B-splines: Aᵢⱼ = ∫ K(sᵢ, t) φⱼ(t) dt.

    The data are bᵢ = g(sᵢ). `L` is the upper Cholesky factor of the Gram matrix ∫ φᵢ φⱼ, so
    ‖L x‖² = ∫ |f|² exactly. K should be smooth in t; for a kink at s = t, use `galerkin`.

    Args:
        kernel: K(s, t), an elementwise `jax.numpy` function, real or complex. A is differentiable
            in whatever it closes over.
        interval: `(lower, upper)`, the range of t.
        n: The number of splines, at least 4. They are clamped, on n − 3 equal cells.
        s: The points at which g is measured, `(m,)`. Default: the centres of the splines.
        order: Gauss nodes a cell. Raise it if K varies much within one cell.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxreg import discretize
        >>> d = discretize.bspline(lambda s, t: jnp.exp(s * t), (0, 4), 19, s=jnp.arange(20) / 20)
        >>> d.A.shape, round(float(jnp.linalg.norm(d.L @ jnp.ones(19))), 2)  # f = 1
        ((20, 19), 2.0)
    """
    n, order = as_count(n, "n", 4), as_count(order, "order")
    dtype = grid_dtype(interval, s)
    interval = as_interval(interval, "interval", dtype)
    basis = Splines(jnp.linspace(interval[0], interval[1], n - 2, dtype=dtype), order)
    t = basis.centres()
    s = t if s is None else as_points(s, "s", dtype)
    A = basis.integrate(sample(kernel, "kernel", s=s[:, None], t=basis.nodes()[None, :]))
    return Discretization(A, s, t, basis.gram_factor(), interval, Samples(s), basis)
