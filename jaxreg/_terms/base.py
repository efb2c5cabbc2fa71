"""What a penalty is: a function of L x, known by its value and its proximal map or its gradient."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._core.arrays import as_array
from jaxreg._core.checks import is_real_number, per_problem
from jaxreg._core.linalg import abs2, all_finite, magnitude, mean, real_dtype, signs, sqrt
from jaxreg._core.pytree import is_traced, updated
from jaxreg._core.types import OperatorInput
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.convert import as_operator
from jaxreg._operators.kinds import Identity


class Convex(abc.ABC):
    """A closed convex function f ≥ 0 of an array. It defines `_moreau` or `_prox`, or both.

    Or it is smooth and has no proximal map, and then it need not be convex.
    """

    _has_prox: ClassVar[bool] = True
    _is_convex: ClassVar[bool] = True

    _smooth: ClassVar[bool] = False
    """It has a gradient, and so pins nothing to a kink."""

    _is_squares: ClassVar[bool] = False
    """It is a sum of squares, which a linear solve handles."""

    _walled: ClassVar[bool] = False
    """It is infinite beyond some edge."""

    _loses_digits: ClassVar[bool] = False
    """`_moreau` may be found by subtracting."""

    @abc.abstractmethod
    def _root(self, z: Array) -> Array:
        """√f, which cannot overflow where f would. It leaves out any infinite part."""

    def _value(self, z: Array) -> Array:
        """f, in a form whose derivatives are right at zero too, if it has no proximal map."""
        return self._root(z) ** 2

    def _prox(self, v: Array, t: Array) -> Array:
        """The z that minimizes ½ ‖z − v‖² + t f(z)."""
        return v - self._moreau(v, t)

    def _moreau(self, v: Array, t: Array) -> Array:
        """v less that z, which is t times a subgradient. For a small t, subtracting loses it."""
        return v - self._prox(v, t)

    def _part(self, z: Array) -> Array:
        """The entries that f depends on."""
        return z

    def _preimage(self, z: Array, moreau: Array) -> Array:
        """z + moreau, which `_prox` takes to z, or a point where its Jacobian is the same."""
        return z + moreau

    def _snapped(self, x: Array, z: Array, y: Array) -> Array:
        """x, moved to the kinks and walls that a nearby z with the subgradient y lies on."""
        return z


def checked_operator(L: OperatorInput, shape: Shape) -> Operator:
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

    _separable: ClassVar[bool] = False
    """It is a sum over the entries of L x, and its proximal map takes a t for each."""

    _by_entry: ClassVar[bool] = False
    """Moreover zeros add nothing, and `_rearranged` moves all that it holds for each entry."""

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Self:
        """The penalty, checked for an x of this shape and dtype. Its L is an operator or None."""
        return updated(self, {"L": None if self.L is None else checked_operator(self.L, shape)})

    def _with_contrast(self, contrast: Callable[[], Array]) -> Self:
        """The penalty for one problem. That function gives the deviation that x should have."""
        return self

    def _with_prox(self) -> "Penalty":
        """The same function with a proximal map, if it has one after all."""
        return self

    @property
    def _field_ratio(self) -> Array | None:
        """For TGV, which adds an unknown, the weight of its second term."""
        return None

    def _require_shiftable(self, keyword: str) -> None:
        """Raise if it makes no sense with this keyword of `solve`, "x0" or "unpenalized"."""

    @property
    def _numbers(self) -> Self:
        """The penalty, with those of its arrays that have to be finite."""
        return self

    def _valid(self) -> Array:
        """Whether its numbers are allowed. Traced ones have not been checked."""
        return all_finite(self._numbers)

    def _require_valid(self) -> None:
        """Raise if concrete values fail `_valid` for a reason other than NaN or infinity."""

    def _operator(self, shape: Shape) -> Operator | None:
        """L, where None is the identity."""
        return self.L

    def _rearranged(self, move: Callable[[Array], Array]) -> Self:
        """The penalty, with `move` applied to each array that has an entry for each of L x."""
        return self

    def _curvature(self, typical_entry: Array, like: Array) -> Array:
        """The c for which c ‖z‖² is like R(z), on details of a tenth of the typical entry."""
        detail = 0.1 * typical_entry
        c = (self._root(detail * signs(like)) / detail) ** 2 / like.size
        return jnp.where(jnp.isfinite(c) & (c > 0), c, 1 / typical_entry)


class Weighted(Penalty):
    """A norm with `weights`, which are never negative. An infinite one forces a zero."""

    weights: Any

    def __post_init__(self) -> None:
        if self.weights is None or is_traced(self.weights):
            return
        w = np.asarray(self.weights)
        if not is_real_number(w.dtype) and w.dtype != bool:
            raise TypeError(f"weights must be real numbers, but are of type {w.dtype}.")
        if count := np.count_nonzero(~(w >= 0)):
            raise ValueError(
                f"weights must be zero or more, but {count} of {w.size} are negative or NaN. To "
                "train them, pass the exponential or the softplus of your parameters."
            )

    def _bound_weights(self, shape: Shape, dtype: DTypeLike, like: str) -> Array | None:
        if self.weights is None:
            return None
        w = as_array(self.weights, "weights").astype(real_dtype(dtype))
        if w.shape not in ((), shape, (math.prod(shape),)):
            raise ValueError(
                f"weights has shape {w.shape}, but {like} has {shape}. Pass that, or a scalar."
            )
        return w.reshape(shape) if w.ndim else w

    @property
    def _numbers(self) -> Self:
        if self.weights is None:
            return self
        return updated(self, {"weights": jnp.minimum(self.weights, 1)})

    def _valid(self) -> Array:
        return super()._valid() & (self.weights is None or jnp.all(self.weights >= 0))

    def _rearranged(self, move: Callable[[Array], Array]) -> Self:
        return updated(self, {"weights": move(self.weights)}) if np.ndim(self.weights) else self

    def _weighted_root(self, lengths: Array) -> Array:
        if self.weights is None:
            return sqrt(jnp.sum(lengths))
        w = jnp.where(jnp.isinf(self.weights), 0, self.weights)
        return sqrt(jnp.sum(jnp.broadcast_to(w, lengths.shape) * lengths))

    def _curvature(self, typical_entry: Array, like: Array) -> Array:
        plain = Penalty._curvature(updated(self, {"weights": None}), typical_entry, like)
        return plain if self.weights is None else plain * typical(self.weights)


def typical(sizes: Array) -> Array:
    """The geometric mean of those that are positive and finite, or 1 if none is."""
    kept = (sizes > 0) & (sizes < jnp.inf)
    return jnp.exp(mean(jnp.log(jnp.where(kept, sizes, 1)), kept))


def as_threshold(delta: Any, dtype: DTypeLike) -> Any:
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


def shortening(squares: Array, w: Array | float) -> Array:
    """The factor that takes lengths to at most w. It has derivatives at w = 0 and ∞ too."""
    inside = squares < w**2
    safe = jnp.where(inside | (squares == 0), 1, squares)
    return jnp.where(inside, 1, jnp.where(inside, 0, w) * lax.rsqrt(safe))


def clipped_by(v: Array, t: Array, weights: Array | None, grouped: bool = False) -> Array:
    """`clipped` at t times weights, which may be zero or infinite and still have derivatives."""
    if weights is None:
        return clipped(v, t, grouped)
    w = jnp.broadcast_to(weights, v.shape[1:])[None] if v.ndim > weights.ndim > 0 else weights
    squares = abs2(v * (1 / t))
    if grouped or jnp.iscomplexobj(v):
        return v * shortening(sum(squares[1:], squares[0])[None] if grouped else squares, w)
    inside = squares < w**2
    return jnp.where(inside, v, jnp.sign(v) * t * jnp.where(inside, 0, w))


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
