"""Discretization by a quadrature rule in t and collocation in s: Aᵢⱼ = wⱼ K(sᵢ, tⱼ)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxreg._compat.settings import standard
from jaxreg._core.checks import as_count
from jaxreg._core.pytree import is_traced
from jaxreg._discretize.bases import Function, Samples
from jaxreg._discretize.checks import as_interval, as_points, grid_dtype, sample
from jaxreg._discretize.discretization import Discretization
from jaxreg._discretize.nodes import laguerre, legendre, midpoint, trapezoid

_RULES = {"midpoint": midpoint, "trapezoid": trapezoid, "legendre": legendre, "laguerre": laguerre}


@standard
def quadrature(
    kernel: Function,
    interval: Any = None,
    n: int | None = None,
    *,
    rule: str | None = None,
    t: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    s: ArrayLike | None = None,
) -> Discretization:
    """Discretize ∫ K(s, t) f(t) dt by quadrature: Aᵢⱼ = wⱼ K(sᵢ, tⱼ), xⱼ = f(tⱼ), bᵢ = g(sᵢ).

    Give either `interval` and `n`, or your own grid `t`. `L` is diag(√w), so that the penalty
    does not depend on how the nodes are spaced; the midpoint rule needs none.

    Args:
        kernel: K(s, t), an elementwise `jax.numpy` function, real or complex. A is differentiable
            in whatever it closes over.
        interval: `(lower, upper)`, the range of t. For Gauss–Laguerre, `(lower, inf)`.
        n: The number of nodes.
        rule: "midpoint" (the default), "trapezoid", "legendre" or "laguerre". The kernel is the
            whole integrand: Gauss–Laguerre's factor e⁻ᵗ is divided out of its weights.
        t: Your own increasing nodes, `(n,)`, such as a log grid.
        weights: Positive weights for `t`. Default: the trapezoid rule on `t`.
        s: The points at which g is measured, `(m,)`. Default: the nodes.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxreg import discretize
        >>> d = discretize.quadrature(lambda s, t: s * t, (0, 1), 5, rule="legendre", s=[3.0])
        >>> round(float((d.A @ d.coefficients(lambda t: t))[0]), 3)
        1.0
        >>> times, lifetimes = jnp.linspace(0, 5, 80), jnp.logspace(-2, 1, 30)
        >>> discretize.quadrature(lambda s, t: jnp.exp(-s / t), t=lifetimes, s=times).A.shape
        (80, 30)
    """
    dtype = grid_dtype(interval, t, weights, s)
    if t is None:
        if interval is None or n is None or weights is not None:
            raise ValueError("Give `interval` and `n`, or a grid `t` with optional `weights`.")
        rule = "midpoint" if rule is None else rule
        t, weights, interval = _named_rule(rule, interval, n, dtype)
    else:
        if interval is not None or n is not None or rule is not None:
            raise ValueError("A grid `t` replaces `interval`, `n` and `rule`: leave those out.")
        t, weights, interval = _own_rule(t, weights, dtype)
    s = t if s is None else as_points(s, "s", dtype)
    A = sample(kernel, "kernel", s=s[:, None], t=t[None, :]) * weights[None, :]
    L = None if rule == "midpoint" else jnp.diag(jnp.sqrt(weights))
    return Discretization(A, s, t, L, interval, Samples(s), Samples(t))


def _named_rule(rule: str, interval: Any, n: int, dtype: DTypeLike) -> tuple[Array, Array, Array]:
    """The nodes, the weights and the range that they cover."""
    if rule not in tuple(_RULES):
        raise ValueError(f"`rule` must be one of {tuple(_RULES)}; got {rule!r}.")
    n = as_count(n, "n", 2 if rule == "trapezoid" else 1)
    ends = as_interval(interval, "interval", dtype, half_line=rule == "laguerre")
    nodes, weights = (jnp.asarray(v, dtype) for v in _RULES[rule](n))
    lower, upper = ends
    if rule == "laguerre":
        return lower + nodes, weights, jnp.stack([lower, lower + nodes[-1]])
    return lower * (1 - nodes) + upper * nodes, (upper - lower) * weights, ends


def _own_rule(t: Any, weights: Any, dtype: DTypeLike) -> tuple[Array, Array, Array]:
    t = as_points(t, "t", dtype)
    if not is_traced(t) and np.any(np.diff(np.asarray(t)) <= 0):
        raise ValueError(f"`t` must increase strictly in {t.dtype}. Sort it and drop repeats.")
    if weights is None:
        if len(t) < 2:
            raise ValueError("`t` has one node; the trapezoid rule needs two. Give `weights`.")
        gaps = jnp.pad(jnp.diff(t), 1)
        weights = (gaps[:-1] + gaps[1:]) / 2
    weights = as_points(weights, "weights", dtype)
    if weights.shape != t.shape:
        raise ValueError(f"`weights` must have the shape of `t`, {t.shape}; got {weights.shape}.")
    if not is_traced(weights) and np.any(np.asarray(weights) <= 0):
        raise ValueError(
            f"`weights` must be positive; the least is {np.min(np.asarray(weights))}. Move signs "
            "into the kernel, and drop nodes of zero weight."
        )
    return t, weights, jnp.stack([t[0], t[-1]])
