"""Convex functions that a layout builds from the likelihood, the penalties and the bounds."""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import divide
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.partials import Partials
from jaxreg._terms.base import Convex
from jaxreg._terms.likelihoods import Likelihood


@pytree
class Misfit(Convex):
    """The likelihood of the data b."""

    likelihood: Likelihood
    b: Array
    _smooth = True

    @property
    def _walled(self) -> bool:  # type: ignore[override]
        return self.likelihood._walled

    @property
    def _is_squares(self) -> bool:  # type: ignore[override]
        return self.likelihood._is_squares

    @property
    def _has_prox(self) -> bool:  # type: ignore[override]
        return self.likelihood._has_prox

    @property
    def _is_convex(self) -> bool:  # type: ignore[override]
        return self.likelihood._is_convex

    def _root(self, z: Array) -> Array:
        return self.likelihood._root(z, self.b)

    def _value(self, z: Array) -> Array:
        return self.likelihood._value(z, self.b)

    def _moreau(self, v: Array, t: Array) -> Array:
        return self.likelihood._moreau(v, t, self.b)


@pytree
class Within(Convex):
    """Zero between two bounds, and infinite outside."""

    lower: Array
    upper: Array
    _loses_digits = True

    def _root(self, z: Array) -> Array:
        return jnp.zeros((), z.dtype)

    def _prox(self, v: Array, t: Array) -> Array:
        return jnp.where(v <= self.lower, self.lower, jnp.where(v >= self.upper, self.upper, v))

    def _moreau(self, v: Array, t: Array) -> Array:
        """Exactly zero inside, however the compiler rounds v for each use."""
        return jnp.where((v <= self.lower) | (v >= self.upper), v - self._prox(v, t), 0)

    def _preimage(self, z: Array, moreau: Array) -> Array:
        return z + moreau + jnp.sign(moreau) * jnp.abs(z)  # a small one would be rounded away

    def _snapped(self, x: Array, z: Array, y: Array) -> Array:
        return jnp.where(y == 0, jnp.clip(x, self.lower, self.upper), z)


class _Wrapper(Convex):
    """Another function, of a simple image of z."""

    function: Convex

    @property
    def _smooth(self) -> bool:  # type: ignore[override]
        return self.function._smooth

    @property
    def _walled(self) -> bool:  # type: ignore[override]
        return self.function._walled

    @property
    def _loses_digits(self) -> bool:  # type: ignore[override]
        return self.function._loses_digits

    def _preimage(self, z: Array, moreau: Array) -> Array:
        return self.function._preimage(z, moreau)


@pytree
class RowScaled(_Wrapper):
    """f(w z), for a separable f and real w.

    Moving w from the operator to here is the same as a ρ that is smaller by w² on each row.
    """

    function: Convex
    w: Array

    def _root(self, z: Array) -> Array:
        return self.function._root(self.w * z)

    def _inner(self, v: Array, t: Array) -> tuple[Array, Array]:
        return self.w * v, t * jnp.where(self.w == 0, 1, self.w**2)

    def _prox(self, v: Array, t: Array) -> Array:
        return jnp.where(self.w == 0, v, divide(self.function._prox(*self._inner(v, t)), self.w))

    def _moreau(self, v: Array, t: Array) -> Array:
        return divide(self.function._moreau(*self._inner(v, t)), self.w)


@pytree
class Restricted(_Wrapper):
    """A function of only part of an array, which lets a periodic operator stand for another.

    Attributes:
        window: the start and the end of that part along each axis.
        seams: differences, of which the ones that wrap around do not count.
    """

    function: Convex
    window: tuple[tuple[int, int], ...] = static()
    seams: Partials | None = None

    def _part(self, z: Array) -> Array:
        u = z[tuple(slice(*ends) for ends in self.window)]
        return u if self.seams is None else jnp.where(self.seams.inside, u, 0)

    def _padded(self, u: Array, like: Array) -> Array:
        ends = zip(self.window, like.shape, strict=True)
        return jnp.pad(u, [(start, n - stop) for (start, stop), n in ends])

    def _merged(self, u: Array, rest: Array) -> Array:
        inside = self._padded(self._part(jnp.ones(rest.shape, jnp.int8)), rest)
        return jnp.where(inside > 0, self._padded(u, rest), rest)

    def _root(self, z: Array) -> Array:
        return self.function._root(self._part(z))

    def _prox(self, v: Array, t: Array) -> Array:
        return self._merged(self.function._prox(self._part(v), t), v)

    def _moreau(self, v: Array, t: Array) -> Array:
        return self._padded(self.function._moreau(self._part(v), t), v)

    def _snapped(self, x: Array, z: Array, y: Array) -> Array:
        return self._merged(self.function._snapped(*map(self._part, (x, z, y))), x)


@pytree
class Shifted(_Wrapper):
    """f(z + offset), for an offset that is zero but has a derivative."""

    function: Convex
    offset: Array

    def _root(self, z: Array) -> Array:
        return self.function._root(z + self.offset)

    @property
    def _is_convex(self) -> bool:  # type: ignore[override]
        return self.function._is_convex

    def _value(self, z: Array) -> Array:
        return self.function._value(z + self.offset)

    def _prox(self, v: Array, t: Array) -> Array:
        return self.function._prox(v + self.offset, t) - self.offset

    def _moreau(self, v: Array, t: Array) -> Array:
        return self.function._moreau(v + self.offset, t)
