"""The group lasso."""

import math
from dataclasses import field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._compat.platforms import segment_sum
from jaxreg._core.arrays import as_array
from jaxreg._core.linalg import abs2, magnitude, real_dtype, sqrt
from jaxreg._core.pytree import is_traced, pytree, updated
from jaxreg._operators.base import Shape
from jaxreg._terms.base import Weighted, shortening


@pytree
class Group(Weighted):
    """R(x) = Σ w_g ‖(L x)_g‖, which makes whole groups of entries zero (Yuan and Lin 2006).

    Args:
        groups: an integer label for each entry of L x.
        L: a matrix or an operator. The default is the identity.
        weights: w ≥ 0, one for each group in the order of the labels; 1 by default. An infinite
            weight forces a group to zero.

    Example:
        >>> import numpy as np, jaxreg
        >>> pairs = jaxreg.penalties.Group([0, 0, 1, 1])
        >>> x = jaxreg.solve(np.eye(4), [3, 4, 0.3, 0.2], 2**0.5, penalty=pairs).x
        >>> print(*(f"{v:.2f}" for v in x))
        2.40 3.20 0.00 0.00
    """

    groups: Any
    L: Any = None
    weights: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.groups, list | tuple) and len({np.shape(g) for g in self.groups}) > 1:
            raise TypeError(
                "groups holds lists of several lengths. Pass an integer label for each entry, as "
                "in [0, 0, 1, 1, 1], and not the members of each group."
            )
        groups = jnp.asarray(self.groups) if is_traced(self.groups) else np.asarray(self.groups)
        if groups.dtype.kind not in "iu":
            raise TypeError(
                f"groups must hold an integer label for each entry, but is of type {groups.dtype}. "
                "For other labels, pass np.unique(labels, return_inverse=True)[1]."
            )
        vars(self)["groups"] = groups

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Self:
        """With labels that count from zero, and a weight for each."""
        L, labels = super()._bind(shape, dtype).L, self.groups
        shape, like = (shape, "x") if L is None else (L.out_shape, "L x")
        if labels.shape not in (shape, (math.prod(shape),)):
            raise ValueError(
                f"groups has shape {labels.shape}, but {like} has {shape}. Pass a label for each "
                "entry."
            )
        w = as_array(1 if self.weights is None else self.weights, "weights")
        if is_traced(labels):
            count = w.size if w.ndim else labels.size
            ranks = jnp.unique(labels, return_inverse=True, size=labels.size)[1]
        else:
            names, ranks = np.unique(np.asarray(labels), return_inverse=True)  # type: ignore[assignment]
            count = len(names)
        if w.shape not in ((), (count,)):
            raise ValueError(
                f"weights has shape {w.shape}, but there are {count} groups. Pass one for each, or "
                "a scalar."
            )
        w = (jnp if is_traced(w) else np).broadcast_to(w.astype(real_dtype(dtype)), (count,))
        return updated(
            self, {"groups": ranks.reshape(shape).astype(np.int32), "L": L, "weights": w}
        )

    def _valid(self) -> Array:
        return super()._valid() & jnp.all(self.groups < len(self.weights))

    def _rearranged(self, move: Any) -> Self:
        return updated(self, {"groups": move(self.groups)})

    def _squares(self, z: Array) -> Array:
        count = self.groups.size if self.weights is None else len(self.weights)
        return segment_sum(abs2(z).ravel(), self.groups.ravel(), count)

    def _root(self, z: Array) -> Array:
        unit = magnitude(z)
        return self._weighted_root(unit * sqrt(self._squares(z * (1 / unit))))

    def _moreau(self, v: Array, t: Array) -> Array:
        return v * shortening(self._squares(v * (1 / t)), self.weights)[self.groups].reshape(
            v.shape
        )
