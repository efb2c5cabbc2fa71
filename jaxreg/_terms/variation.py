"""Total variation, and its generalization to second order."""

from dataclasses import field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.checks import as_count, per_problem, require
from jaxreg._core.linalg import abs2, divide, magnitude, real_dtype, sqrt
from jaxreg._core.pytree import is_traced, pytree, static, updated
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.partials import Partials
from jaxreg._terms.base import Penalty, Weighted, clipped_by, modulus, shortening


@pytree
class TV(Weighted):
    """R(x) = Σ wᵢ ‖(∇x)ᵢ‖, with forward differences: flat regions with sharp edges between.

    It works on the shape that A gives x, in any number of dimensions (Rudin, Osher and Fatemi
    1992). To give a matrix an image for x, pass `A @ operators.identity(shape)`.

    Args:
        isotropic: the length of each gradient. If false, the sum of its absolute components.
        boundary: "reflect" has no difference across the edge, and "periodic" wraps around.
        axes: those to take differences along, such as (0, 1) for a colour image; all by default.
        weights: w ≥ 0, shaped like x; 1 by default. An infinite weight ties a point to the next
            along each axis.
        smoothing: a δ in the units of x. Each length t then counts as t² / 2δ up to δ, and as
            t − δ / 2 beyond. Gradients are then far cheaper, so use it to train.
        channel_axis: that of colours, which share one length, and so have their edges in common.

    Example:
        >>> import jaxreg
        >>> A, tv = jaxreg.operators.identity(4), jaxreg.penalties.TV()
        >>> x = jaxreg.solve(A, [0.1, -0.1, 2.1, 1.9], 1.0, penalty=tv).x
        >>> print(*(f"{v:.2f}" for v in x))
        0.25 0.25 1.75 1.75
    """

    isotropic: bool = static(default=True)
    boundary: str = static(default="reflect")
    axes: Any = static(default=None)
    weights: Any = field(default=None, kw_only=True)
    smoothing: Any = field(default=0, kw_only=True)
    channel_axis: int | None = static(default=None, kw_only=True)
    L = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.smoothing, "smoothing", lambda delta: delta >= 0, "at least zero")
        if not is_traced(self.smoothing) and not np.any(self.smoothing):
            vars(self)["smoothing"] = None  # no leaf, and the solver for kinks
        if self.boundary not in ("reflect", "periodic"):
            raise ValueError(f'boundary must be "reflect" or "periodic", but is {self.boundary!r}.')
        if not isinstance(self.isotropic, bool | np.bool_):
            raise TypeError(
                f"isotropic must be True or False, but is {self.isotropic!r}. The weight of a "
                "penalty is the `param` of solve."
            )
        if self.axes is not None:
            axes = np.atleast_1d(self.axes)
            if axes.dtype.kind != "i" or axes.ndim != 1:
                raise TypeError(f"axes must be one or more integers, but is {self.axes!r}.")
            vars(self)["axes"] = tuple(axes.tolist())

    @property
    def _smooth(self) -> bool:  # type: ignore[override]
        return self.smoothing is not None

    def _channel(self, shape: Shape) -> int | None:
        if (axis := self.channel_axis) is None:
            return None
        if len(shape) < 2 or as_count(axis, "channel_axis", -len(shape)) >= len(shape):
            raise ValueError(
                f"channel_axis of penalties.TV is {axis}, but x has shape {shape}. Pass the axis "
                "of its colours, and give A that axis too."
            )
        return axis % len(shape)

    def _shared_weights(self, shape: Shape, dtype: DTypeLike, channel: int | None) -> Array | None:
        """Those for x, with one for all channels."""
        if channel is None or not np.ndim(self.weights):
            return self._bound_weights(shape, dtype, "x")
        if np.shape(self.weights) == (grey := shape[:channel] + shape[channel + 1 :]):
            return jnp.expand_dims(self._bound_weights(grey, dtype, "x"), channel)  # type: ignore[arg-type]
        w: Any = self._bound_weights(shape, dtype, "x")
        if not is_traced(w) and np.any(np.asarray(w) != np.asarray(w).min(channel, keepdims=True)):
            raise ValueError(
                "weights differ between the channels, but those share one length. Pass weights of "
                f"shape {grey}, or drop channel_axis."
            )
        return w.mean(channel, keepdims=True)

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Self:
        channel = self._channel(shape)
        given = [a for a in range(len(shape)) if a != channel] if self.axes is None else self.axes
        axes = {axis % len(shape) for axis in given if -len(shape) <= axis < len(shape)} - {channel}
        if len(axes) != len(given):
            raise ValueError(
                f"axes is {self.axes}, but x has shape {shape}. Name each axis at most once, and "
                "not that of channels. If A is a matrix, A @ operators.identity(shape) gives x a "
                "shape."
            )
        fields = {"axes": tuple(sorted(axes)), "isotropic": bool(self.isotropic)}
        fields |= {"weights": self._shared_weights(shape, dtype, channel), "channel_axis": channel}
        if self.smoothing is None:
            return updated(self, fields)
        fields["smoothing"] = per_problem(self.smoothing, "smoothing", real_dtype(dtype), None)
        ties = (
            self.weights is not None
            and not is_traced(self.weights)
            and np.isinf(self.weights).any()
        )
        return updated(object.__new__(TV if ties else _BoundTV), vars(self) | fields)  # type: ignore[return-value]

    def _valid(self) -> Array:
        return super()._valid() & (self.smoothing is None or self.smoothing >= 0)

    def _operator(self, shape: Shape) -> Operator:
        return Partials(shape, self.axes, self.boundary)

    def _squares(self, z: Array) -> Array:
        """The squared lengths, which broadcast against z."""
        squares = abs2(z)
        squares = sum(squares[1:], squares[0])[None] if self.isotropic else squares
        channel = self.channel_axis
        return squares if channel is None else jnp.sum(squares, channel + 1, keepdims=True)

    def _lengths(self, z: Array) -> Array:
        """h of each length."""
        if self.smoothing is None and self.channel_axis is None:
            return modulus(z, 0 if self.isotropic else None)
        unit = (
            magnitude(z)
            if self.smoothing is None
            else jnp.where(self.smoothing > 0, self.smoothing, 1)
        )
        squares, delta = (
            self._squares(z * (1 / unit)),
            0 if self.smoothing is None else self.smoothing / unit,
        )
        far = squares >= delta**2
        return unit * jnp.where(far, sqrt(jnp.where(far, squares, 1)) - delta / 2, squares / 2)

    def _root(self, z: Array) -> Array:
        return self._weighted_root(self._lengths(z))

    def _moreau(self, v: Array, t: Array) -> Array:
        w = 1.0 if self.weights is None else self.weights
        if self.smoothing is not None:  # within δ the map is linear
            finite = t * jnp.where(jnp.isinf(w), 0, w)
            v = v * jnp.where(jnp.isinf(w), 1, divide(finite, finite + self.smoothing))
        if self.channel_axis is None:
            return clipped_by(v, t, self.weights, grouped=self.isotropic and len(v) > 1)
        return v * shortening(self._squares(v * (1 / t)), w)


TV.smoothing = None  # for one that was stored without the field


@pytree
class _BoundTV(TV):
    """With `smoothing`, for the solver that follows gradients."""

    _has_prox = False

    def _value(self, z: Array) -> Array:
        return jnp.sum(self._lengths(z) * (1 if self.weights is None else self.weights))

    def _with_prox(self) -> Penalty:
        return updated(object.__new__(TV), vars(self))


@pytree
class TGV(Penalty):
    """R(x) = the least Σ ‖∇x − v‖ + ratio · Σ ‖E v‖ over fields v, for the symmetrized gradient E.

    It keeps edges as `TV` does, but leaves ramps without steps (Bredies, Kunisch and Pock 2010).
    Only differences that lie within x count, so that R is zero for any plane.

    Args:
        ratio: the weight of the second term, in pixels. A larger one comes nearer to `TV`.

    Example:
        >>> import jaxreg
        >>> A, tgv = jaxreg.operators.identity(4), jaxreg.penalties.TGV()
        >>> x = jaxreg.solve(A, [1.1, 1.9, 2.9, 4.1], 1.0, penalty=tgv).x
        >>> print(*(f"{v:.2f}" for v in x))
        1.00 2.00 3.00 4.00
    """

    ratio: Any = 2

    L = None

    def __post_init__(self) -> None:
        require(self.ratio, "ratio", lambda ratio: ratio > 0, "positive")

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Self:
        if len(shape) > 3:
            raise ValueError(
                f"x has shape {shape}, but TGV takes at most three axes. Use jax.vmap."
            )
        return updated(self, {"ratio": per_problem(self.ratio, "ratio", real_dtype(dtype), None)})

    def _valid(self) -> Array:
        return super()._valid() & (self.ratio > 0)

    def _require_shiftable(self, keyword: str) -> None:
        if keyword == "unpenalized":
            raise ValueError(
                "unpenalized was given with penalties.TGV, which leaves planes free already. Drop "
                "it, or make its columns further unknowns with operators.from_function."
            )

    @property
    def _field_ratio(self) -> Array:
        return self.ratio

    def _operator(self, shape: Shape) -> Operator:
        return Partials(shape, tuple(range(len(shape))), "reflect")

    def _root(self, z: Array) -> Array:
        """At v = 0, which gives its scale. Only the solver knows the best v."""
        return sqrt(jnp.sum(modulus(z, 0)))
