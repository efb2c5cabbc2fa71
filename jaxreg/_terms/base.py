"""What a penalty is: a convex function of L x, known by its value and its proximal map."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.checks import per_problem
from jaxreg._core.linalg import abs2, all_finite, magnitude, real_dtype, signs, sqrt
from jaxreg._core.pytree import updated
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.convert import as_operator
from jaxreg._operators.kinds import Identity


class Convex:
    """A closed convex function f of an array. It defines `_moreau` or `_prox`, or both."""

    _smooth: ClassVar[bool] = False
    """It has a gradient, and so pins nothing to a kink."""

    _is_squares: ClassVar[bool] = False
    """It is ‖z‖², which a linear solve handles."""

    _loses_digits: ClassVar[bool] = False
    """`_moreau` may be found by subtracting."""

    @property
    def _walled(self) -> bool:
        """It ends at a wall in the space of the data, where a slight trespass can move x far."""
        return False

    def _prox(self, v: Array, t: Array) -> Array:
        """The z that minimizes ½ ‖z − v‖² + t f(z)."""
        return v - self._moreau(v, t)

    def _moreau(self, v: Array, t: Array) -> Array:
        """v less that z, which is t times a subgradient. For a small t, subtracting loses it."""
        return v - self._prox(v, t)

    def _part(self, z: Array) -> Array:
        """The entries that f depends on."""
        return z

    def _preimage(self, z: Array, push: Array) -> Array:
        """z + push, which `_prox` takes to z, or a point where its Jacobian is the same."""
        return z + push


def checked_operator(L: Any, shape: Shape) -> Operator:
    """L as an operator on arrays of `shape`."""
    L, n = as_operator(L, "L"), math.prod(shape)
    if L.shape[1] != n:
        raise ValueError(
            f"L takes {L.shape[1]} unknowns, but A takes {n}. Give L one column for each "
            f"unknown, as operators.difference({n}) has."
        )
    images = min(len(L.in_shape), len(shape)) > 1 and not isinstance(L, Identity)
    if images and L.in_shape != shape:
        raise ValueError(f"L takes images of shape {L.in_shape}, but A takes {shape}.")
    return L


class Penalty(Convex):
    """An R(x) to add to the misfit, with the weight λ². Pass it to `solve` as `penalty`."""

    L: Any

    _by_entry: ClassVar[bool] = True
    """It treats all entries of L x alike and separately, and zeros add nothing."""

    def _bind(self, shape: Shape, dtype: Any) -> Self:
        """The penalty, checked for an x of this shape and dtype. Its L is an operator or None."""
        return updated(self, {"L": None if self.L is None else checked_operator(self.L, shape)})

    def _require_shiftable(self, keyword: str) -> None:
        """Raise if it makes no sense with this keyword of `solve`, "x0" or "unpenalized"."""

    @property
    def _numbers(self) -> Self:
        """The penalty, with those of its arrays that have to be finite."""
        return self

    def _valid(self) -> Array:
        """Whether its numbers are allowed. Traced ones have not been checked."""
        return all_finite(self._numbers)

    def _operator(self, shape: Shape) -> Operator | None:
        """L, where None is the identity."""
        return self.L

    def _root(self, z: Array) -> Array:
        """√R, for z = L x."""
        raise NotImplementedError

    def _curvature(self, typical: Array, like: Array) -> Array:
        """The c for which c ‖z‖² is like R(z), on details of a tenth of the `typical` entry."""
        detail = 0.1 * typical
        c = (self._root(detail * signs(like)) / detail) ** 2 / like.size
        return jnp.where(jnp.isfinite(c) & (c > 0), c, 1 / typical)


def as_threshold(delta: Any, dtype: Any) -> Any:
    """Huber's δ as one number."""
    return per_problem(delta, "delta", real_dtype(dtype), None)


def modulus(z: Array, axis: int | None = None) -> Array:
    """|z|, or the lengths along an axis, with the derivative zero at zero."""
    unit = magnitude(z)
    squares = abs2(z * (1 / unit))
    return unit * sqrt(squares if axis is None else jnp.sum(squares, axis))


def clipped(v: Array, t: Array, grouped: bool = False) -> Array:
    """v, with each entry, or each vector along the first axis, shortened to at most t > 0."""
    if not grouped and not jnp.iscomplexobj(v):
        return jnp.where(jnp.abs(v) <= t, v, jnp.sign(v) * t)
    squares = abs2(v * (1 / t))
    squares = sum(squares[1:], squares[0])[None] if grouped else squares
    return v * lax.rsqrt(jnp.where(squares > 1, squares, 1))


def huber_root(z: Array, delta: Array) -> Array:
    """√Σ h(zᵢ), where h is |z|² up to δ, and 2δ|z| − δ² beyond."""
    unit = magnitude(z)
    z, delta = z * (1 / unit), delta * (1 / unit)
    far = abs2(z) > delta**2
    delta = jnp.where(far, delta, 0)
    return unit * sqrt(jnp.sum(jnp.where(far, delta * (2 * modulus(z) - delta), abs2(z))))


def huber_moreau(v: Array, t: Array, delta: Array) -> Array:
    """`Convex._moreau` for h."""
    return 2 * t * clipped(v / (1 + 2 * t), delta)
