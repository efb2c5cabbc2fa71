"""Penalties that sum a function of each entry of L x."""

from dataclasses import field
from typing import Any, Self

from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.checks import require
from jaxreg._core.linalg import norm
from jaxreg._core.pytree import pytree, updated
from jaxreg._operators.base import Shape
from jaxreg._terms.base import (
    Penalty,
    Weighted,
    as_threshold,
    clipped_by,
    huber_moreau,
    huber_root,
    modulus,
)


@pytree
class Quadratic(Penalty):
    """R(x) = ‖L x‖², Tikhonov's penalty. `L=M` in `solve` is short for `penalty=Quadratic(M)`.

    Args:
        L: a matrix or an operator. The default is the identity.

    Example:
        >>> import jaxreg
        >>> print(jaxreg.solve([[1.0]], [2.0], 1.0, penalty=jaxreg.penalties.Quadratic()).x)
        [1.]
    """

    L: Any = None
    _smooth = True
    _is_squares = True
    _separable = _by_entry = True

    def _root(self, z: Array) -> Array:
        return norm(z)

    def _moreau(self, v: Array, t: Array) -> Array:
        return v * (2 * t / (1 + 2 * t))


@pytree
class L1(Weighted):
    """R(x) = Σ wᵢ |(L x)ᵢ|, which makes L x sparse. With no L it is the lasso, with exact zeros.

    Args:
        L: a matrix or an operator, such as `operators.wavelet`. The default is the identity.
        weights: w ≥ 0, shaped like L x; 1 by default. An infinite weight forces a zero.

    Example:
        >>> import jaxreg
        >>> x = jaxreg.solve([[1, 0], [0, 1]], [2, 0.3], 1.0, penalty=jaxreg.penalties.L1()).x
        >>> print(*(f"{v:.2f}" for v in x))
        1.50 0.00
    """

    L: Any = None
    weights: Any = field(default=None, kw_only=True)
    _separable = _by_entry = True

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Self:
        L = super()._bind(shape, dtype).L
        like = (shape, dtype, "x") if L is None else (L.out_shape, dtype, "L x")
        return updated(self, {"L": L, "weights": self._bound_weights(*like)})

    def _root(self, z: Array) -> Array:
        return self._weighted_root(modulus(z))

    def _moreau(self, v: Array, t: Array) -> Array:
        return clipped_by(v, t, self.weights)


@pytree
class Huber(Penalty):
    """R(x) = Σ h((L x)ᵢ), where h(t) is |t|² up to δ, and 2δ|t| − δ² beyond.

    With `L=operators.gradient(shape)` it keeps edges as `TV` does, but leaves ramps smooth.

    Args:
        delta: δ, in the units of L x.
        L: a matrix or an operator. The default is the identity.
    """

    delta: Any
    L: Any = None
    _smooth = _separable = _by_entry = True

    def __post_init__(self) -> None:
        if self.delta is None:
            raise TypeError(
                "delta is None. Give penalties.Huber the size of the least edge in L x."
            )
        require(self.delta, "delta", lambda delta: delta > 0, "positive")

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Self:
        return updated(super()._bind(shape, dtype), {"delta": as_threshold(self.delta, dtype)})

    def _root(self, z: Array) -> Array:
        return huber_root(z, self.delta)

    def _moreau(self, v: Array, t: Array) -> Array:
        return huber_moreau(v, t, self.delta)
