"""A discretized integral equation, and the maps between its vectors and functions."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array
from jaxreg._core.linalg import eps
from jaxreg._core.pytree import pytree
from jaxreg._discretize.bases import Boxes, Function, Samples, Splines


@pytree
class Discretization:
    """The system A x = b that stands for ∫ K(s, t) f(t) dt = g(s).

    `quadrature`, `galerkin` and `bspline` build it.

    Attributes:
        A: The `(m, n)` matrix.
        s: Where the data are given, `(m,)`: the points, or the centres of the boxes.
        t: Where the unknowns sit, `(n,)`: the nodes, or the centres of the basis functions.
        L: The `(n, n)` stabilizer with ‖L x‖² ≈ ∫ |f|², to pass to `solve`. None where ‖x‖ is
            already proportional to that norm.
        interval: The ends of the range of t on which `evaluate` is defined.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxreg import discretize
        >>> d = discretize.bspline(lambda s, t: jnp.exp(s * t), (0, 1), 12)
        >>> x = d.coefficients(jnp.exp)
        >>> round(float(d.evaluate(x, 0.5)), 3)
        1.649
        >>> b = d.data(lambda s: jnp.expm1(s + 1) / (s + 1))
        >>> bool(jnp.allclose(d.A @ x, b, rtol=1e-3))
        True
    """

    A: Array
    s: Array
    t: Array
    L: Array | None
    interval: Array
    _data_basis: Samples | Boxes
    _solution_basis: Samples | Boxes | Splines

    @standard
    def evaluate(self, x: ArrayLike, t: ArrayLike) -> Array:
        """The function that `x` stands for, at the points `t`; NaN outside `interval`.

        Samples are joined by straight lines, boxes give steps, and splines are summed.

        Args:
            x: Coefficients `(n,)`, or several in the columns of `(n, r)`, such as singular vectors.
            t: Points, of any shape.

        Returns:
            Values of shape `t.shape + x.shape[1:]`.
        """
        x, t = as_array(x, "x"), as_array(t, "t")
        if x.ndim not in (1, 2) or len(x) != len(self.t):
            raise ValueError(
                f"`x` must have shape ({len(self.t)},) or ({len(self.t)}, r); got {x.shape}. "
                "Transpose a batch that has one solution in each row."
            )
        if jnp.iscomplexobj(t):
            raise ValueError(f"`t` must be real; got {t.dtype}.")
        return _evaluate(self._solution_basis, self.interval, x, t)

    @standard
    def coefficients(self, f: Function) -> Array:
        """The `(n,)` vector x for a function f(t): its samples, or its L² projection."""
        return self._solution_basis.project(f, "f")

    @standard
    def data(self, g: Function) -> Array:
        """The `(m,)` vector b for a function g(s): its samples, or its L² projection on boxes."""
        return self._data_basis.project(g, "g")


@jax.jit
def _evaluate(basis: Samples | Boxes | Splines, interval: Array, x: Array, t: Array) -> Array:
    # An end point computed another way may round to just outside.
    slack = 4 * max(eps(t.dtype), eps(interval.dtype)) * jnp.abs(interval)
    points = t.ravel().astype(interval.dtype)
    inside = (points >= interval[0] - slack[0]) & (points <= interval[1] + slack[1])
    values = basis.expand(x.reshape(len(x), -1), jnp.where(inside, points, interval[0]))
    return jnp.where(inside[:, None], values, jnp.nan).reshape(t.shape + x.shape[1:])


# The L² inner products of the two function spaces.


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
