"""A penalty of the user's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import change
from jaxreg._core.closure import Hoisted, hoist
from jaxreg._core.linalg import eps, real_dtype, sqrt
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Shape
from jaxreg._terms.base import Penalty


@pytree
class _BoundCustom(Penalty):
    """`Custom`, with the arrays that its functions close over as leaves."""

    value: Hoisted
    prox: Hoisted
    L: Any
    _by_entry = False
    _loses_digits = True

    def _root(self, z: Array) -> Array:
        return sqrt(self.value(z)).astype(real_dtype(z.dtype))

    def _prox(self, v: Array, t: Array) -> Array:
        return self.prox(v, t).astype(v.dtype)

    def _moreau(self, v: Array, t: Array) -> Array:
        """Away from a kink it is t times the gradient, which has the digits that v − z loses."""
        z = self._prox(v, t)
        push, (fixed, at, weight) = v - z, lax.stop_gradient((self, z, t))
        sharp = weight * jax.grad(fixed.value)(at).conj()
        agrees = jnp.abs(sharp - push) <= 4 * eps(v.dtype) * jnp.abs(v)
        return jnp.where(agrees, sharp + change(push), push)


@pytree
class Custom(Penalty):
    """R(x) = value(L x), for a convex function of your own that is never negative.

    Write both functions with `jax.numpy`. Gradients reach the arrays that they close over.

    Args:
        value: maps z = L x to a real scalar.
        prox: maps (v, t) to the z that minimizes ½ ‖z − v‖² + t · value(z).
        L: a matrix or an operator. The default is the identity.

    Example:
        >>> import jax.numpy as jnp, jaxreg
        >>> positive_part = jaxreg.penalties.Custom(
        ...     lambda z: jnp.sum(jnp.maximum(z, 0)), lambda v, t: v - jnp.clip(v, 0, t)
        ... )
        >>> x = jaxreg.solve(jnp.eye(2), [2, -2], 1.0, penalty=positive_part).x
        >>> print(*(f"{v:.2f}" for v in x))
        1.50 -2.00
    """

    value: Callable[[Array], Array] = static()
    prox: Callable[[Array, Array], Array] = static()
    L: Any = None

    def __post_init__(self) -> None:
        if not (callable(self.value) and callable(self.prox)):
            raise TypeError(
                f"penalties.Custom takes the functions value(z) and prox(v, t), but was given "
                f"{self.value!r} and {self.prox!r}."
            )

    def _bind(self, shape: Shape, dtype: Any) -> Any:
        L = super()._bind(shape, dtype).L
        z = jax.ShapeDtypeStruct(shape if L is None else L.out_shape, dtype)
        t = jax.ShapeDtypeStruct((), real_dtype(dtype))
        value = hoist(lambda z: jnp.asarray(self.value(z)), z)
        prox = hoist(lambda v, t: jnp.asarray(self.prox(v, t)), z, t)
        number, point = jax.eval_shape(value, z), jax.eval_shape(prox, z, t)
        if number.shape or jnp.iscomplexobj(number) or point.shape != z.shape:
            raise ValueError(
                f"For z of shape {z.shape}, value must return a real scalar and prox that shape, "
                f"but they return {number.dtype} of shape {number.shape}, and shape {point.shape}."
            )
        return _BoundCustom(value, prox, L)
