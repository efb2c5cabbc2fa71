"""What the user says of the image, carried over to an x that has a margin around it.

Over the margin, `x0` repeats its edge, and a bound takes its loosest value along the line.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.arrays import as_array
from jaxreg._core.pytree import is_traced, pytree, static, updated
from jaxreg._core.types import OperatorInput
from jaxreg._operators import kinds
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.filter_bank import FilterBank
from jaxreg._rules.explicit import Oracle
from jaxreg._terms.base import Penalty


class Frame(NamedTuple):
    """The image's `shape`, and the widths of the margin before and after it on each axis."""

    shape: Shape
    margins: tuple[tuple[int, int], ...]

    @property
    def whole(self) -> Shape:
        """The shape of x."""
        return tuple(n + sum(widths) for n, widths in zip(self.shape, self.margins, strict=True))

    def cropped(self, x: Array) -> Array:
        """The image in x, which may have further axes."""
        pairs = zip(self.shape, self.margins, strict=True)
        return x[tuple(slice(before, before + n) for n, (before, _) in pairs)]

    def padded(self, value: Any, name: str, mode: str = "edge") -> Any:
        """An array like the image, continued over the margin. Any other is for `solve` to judge."""
        if value is None or np.shape(value)[: len(self.shape)] != self.shape:
            return value
        is_labels = name == "penalty" and np.dtype(getattr(value, "dtype", float)).kind in "iu"
        array = value if is_labels else as_array(value, name)
        widths = [*self.margins, *[(0, 0)] * (array.ndim - len(self.shape))]
        return (jnp if is_traced(array) else np).pad(array, widths, mode)

    def widened(self, penalty: Penalty | Sequence[Penalty]) -> Any:
        """The operators and arrays in `penalty` that were made for the image, made for x."""

        def one(L: OperatorInput) -> Any:
            if isinstance(L, Penalty):
                if L.L is None:  # then what it holds for each entry is like the image
                    return L._rearranged(lambda values: self.padded(values, "penalty"))
                return updated(L, {"L": one(L.L)})
            if not isinstance(L, Operator) or L.in_shape != self.shape or self.shape == self.whole:
                return L
            if isinstance(L, kinds.Scaled):
                return replace(L, operator=one(L.operator))
            if isinstance(L, kinds.Difference):
                return replace(L, n=self.whole[0])
            if isinstance(L, kinds.Gradient | kinds.Wavelet | kinds.Identity | FilterBank):
                return replace(L, in_shape=self.whole)
            raise ValueError(
                f'The penalty takes shape {self.shape}, but with boundary="unknown" x has a margin '
                f"and the shape {self.whole}. Build it for that shape, or pass another boundary."
            )

        return jax.tree.map(one, penalty, is_leaf=lambda node: isinstance(node, Operator | Penalty))


@pytree
class FramedOracle(Oracle):
    """`Oracle`, for a true solution that is known only within the frame."""

    frame: Frame = static()

    def _known_part(self, x: Array) -> Array:
        return self.frame.cropped(x)
