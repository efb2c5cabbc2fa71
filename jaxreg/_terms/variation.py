"""Total variation."""

from dataclasses import field
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.pytree import pytree, static, updated
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.partials import Partials
from jaxreg._terms.base import Weighted, clipped_by, modulus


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
    L = None

    def __post_init__(self) -> None:
        super().__post_init__()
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

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Self:
        given = range(len(shape)) if self.axes is None else self.axes
        axes = sorted({axis % len(shape) for axis in given if -len(shape) <= axis < len(shape)})
        if len(axes) != len(given):
            raise ValueError(
                f"axes is {self.axes}, but x has shape {shape}. Name each axis at most once. "
                "If A is a matrix, A @ operators.identity(shape) gives x a shape."
            )
        weights = self._bound_weights(shape, dtype, "x")
        return updated(
            self, {"axes": tuple(axes), "isotropic": bool(self.isotropic), "weights": weights}
        )

    def _operator(self, shape: Shape) -> Operator:
        return Partials(shape, self.axes, self.boundary)

    def _root(self, z: Array) -> Array:
        return self._weighted_root(modulus(z, 0 if self.isotropic else None))

    def _moreau(self, v: Array, t: Array) -> Array:
        return clipped_by(v, t, self.weights, grouped=self.isotropic and len(v) > 1)
