"""A penalty of the user's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._compat import loops
from jaxreg._core.autodiff import change
from jaxreg._core.closure import Hoisted, hoist
from jaxreg._core.linalg import dot, eps, real_dtype, scattered, sqrt
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._operators.base import Shape
from jaxreg._terms.base import Penalty

_TRIED = np.array([(size, size * share) for size in (0.01, 1, 100) for share in (0.03, 0.3)])
"""The sizes of v, and the t, at which `prox` is compared with `value`."""


@pytree
class _BoundCustom(Penalty):
    """`Custom`, with the arrays that its functions close over as leaves."""

    value: Hoisted
    prox: Hoisted
    L: Any
    shape: Shape = static()
    dtype: np.dtype = static()
    _loses_digits = True

    def _valid(self) -> Array:
        return super()._valid() & ~self._disagrees()

    def _require_valid(self) -> None:
        if not is_traced(disagrees := self._disagrees()) and disagrees:
            raise ValueError(
                "The two functions of penalties.Custom disagree: prox(v, t) does not minimize "
                "½ ‖z − v‖² + t · value(z). Check its factors, such as a threshold of t for ℓ1. A "
                "denoiser is no proximal map of a known function."
            )

    def _disagrees(self) -> Array:
        """Whether another point is clearly better than the proximal one, for some v and t.

        The rivals are proximal points too, since `value` may leave out a constraint.
        """
        self = lax.stop_gradient(self)

        def beaten(_: None, tried: Array) -> tuple[None, Array]:
            v, t = tried[0] * scattered(jnp.zeros(self.shape, self.dtype), 5), tried[1]
            z = self._prox(v, t)

            def objective(u: Array) -> Array:
                return dot(u - v, u - v) / 2 + t * self._root(u) ** 2

            # A proximal map that is itself an iteration may be a little off.
            least = (
                objective(z)
                - 0.02 * dot(z - v, z - v)
                - 100 * eps(t.dtype) * (objective(z) + dot(v, v))
            )
            rivals = self._prox(v, 0.7 * t), self._prox(v, 1.4 * t), self._prox(2 * v - z, t)
            return None, jnp.any(jnp.stack([objective(u) < least for u in rivals]))

        return jnp.any(loops.scan(beaten, None, jnp.asarray(_TRIED, real_dtype(self.dtype)))[1])

    def _root(self, z: Array) -> Array:
        return sqrt(self.value(z)).astype(real_dtype(z.dtype))

    def _prox(self, v: Array, t: Array) -> Array:
        return self.prox(v, t).astype(v.dtype)

    def _moreau(self, v: Array, t: Array) -> Array:
        """Away from a kink it is t times the gradient, which has the digits that v − z loses."""
        z = self._prox(v, t)
        moreau, (fixed, at, weight) = v - z, lax.stop_gradient((self, z, t))
        sharp = weight * jax.grad(fixed.value)(at).conj()
        agrees = jnp.abs(sharp - moreau) <= 4 * eps(v.dtype) * jnp.abs(v)
        return jnp.where(agrees, sharp + change(moreau), moreau)


@pytree
class Custom(Penalty):
    """R(x) = value(L x), for a convex function of your own that is never negative.

    Write both functions with `jax.numpy`. Gradients reach the arrays that they close over. The two
    are tried against each other, and refused if they disagree; under `jit` that is `NOT_FINITE`.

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

    def _root(self, z: Array) -> Array:
        return sqrt(self.value(z))

    def _bind(self, shape: Shape, dtype: DTypeLike) -> Any:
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
        return _BoundCustom(value, prox, L, z.shape, z.dtype)
