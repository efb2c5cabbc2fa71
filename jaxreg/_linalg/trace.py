"""The trace of a Hermitian matrix S ⪰ 0 that is known only by its products.

For a vector z of random signs, zᴴS z has the mean tr S, and a variance below 2 ‖S‖²_F (Hutchinson
1989). That is a small share of the trace if many eigenvalues are of like size. If a few dominate,
their directions qᵢ are better treated exactly, as in Hutch++ (Meyer, Musco, Musco and Woodruff
2021):

    tr S = Σ qᵢᴴ S qᵢ + E zᴴ P S P z,    P = I − Σ qᵢ qᵢᴴ.

`hutchinson` is for a caller that knows those directions, or needs none. `hutch_plus_plus` finds
them as it goes, and stops when the estimate is good enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.autodiff import change
from jaxreg._core.linalg import abs2, divide, eps, norm, real_dtype, signs
from jaxreg._linalg.krylov_basis import combine, inner, row

_MOST_PRODUCTS = 96
_DEVIATION = 0.02
"""The standard deviation to aim for, as a share of the trace."""


def hutchinson(form: Callable[[Array], Array], like: Array, count: int) -> Array:
    """The mean of form(z) = zᴴS z over `count` vectors of signs, each shaped `like` this."""
    return jnp.mean(jax.vmap(form)(signs(jnp.stack([like] * count))))


class Trace(NamedTuple):
    """The estimate Σ weightₖ uₖᴴ S uₖ, where `_vector` gives uₖ from the `directions` qᵢ."""

    value: Array
    weights: Array
    directions: Array

    def differentiable(self, form: Callable[[Array], Array]) -> Array:
        """The value, with the derivative that form(u) = uᴴS u has at the same vectors."""

        @jax.checkpoint  # reverse mode then stores no product
        def add(total: Array, k: Array) -> tuple[Array, None]:
            weight = self.weights[k]

            def term() -> Array:
                return form(_vector(k, self.directions) * (weight > 0))

            return total + weight * loops.cond(weight > 0, term, lambda: 0 * weight), None

        indices = jnp.arange(_MOST_PRODUCTS, dtype=jnp.int32)
        return self.value + change(loops.scan(add, jnp.zeros_like(self.value), indices)[0])


def _is_direction(k: Array, directions: Array) -> Array:
    """Probes and directions alternate while there is room: each probe's image is the next qᵢ."""
    return (k % 2 == 1) & (k < 2 * len(directions))


def _deflated(directions: Array, count: Array, v: Array) -> Array:
    """P v, for the first `count` directions."""
    return v - combine(directions, inner(directions, v) * (jnp.arange(len(directions)) < count))


def _vector(k: Array, directions: Array) -> Array:
    probe = _deflated(directions, k // 2, signs(directions[0], 100 + k))
    return jnp.where(_is_direction(k, directions), row(directions, k // 2), probe)


class _Forms(NamedTuple):
    """The first k values uᴴS u, one over the variance of each, and the last probe's variance."""

    k: Array
    forms: Array
    precisions: Array
    variance: Array
    directions: Array

    def weights(self) -> Array:
        """Probes count by their precision, and a direction for the probes that follow it."""
        shares = divide(self.precisions, jnp.sum(self.precisions))
        later = lax.cumsum(shares, reverse=True)
        return jnp.where(_is_direction(jnp.arange(_MOST_PRODUCTS), self.directions), later, shares)

    def value(self) -> Array:
        return jnp.sum(self.weights() * self.forms)


def hutch_plus_plus(product: Callable[[Array, Array], tuple[Array, Array]], like: Array) -> Trace:
    """The trace, from product(u, size) = (S u, uᴴS u) for vectors shaped `like` this.

    The form need only be accurate relative to the sum of itself and `size`.
    """
    room, tiny = max(1, min(16, like.size, 2**21 // like.size)), eps(like.dtype)

    def go_on(state: _Forms) -> Array:
        precise = jnp.sum(state.precisions) * (_DEVIATION * state.value()) ** 2 >= 1
        nothing = (state.k > 0) & ~(state.value() > 0)
        return (state.k < _MOST_PRODUCTS) & ~precise & ~nothing

    def step(state: _Forms) -> _Forms:
        k, forms, precisions, before, directions = state
        is_probe = ~_is_direction(k, directions)
        image, form = product(_vector(k, directions), jnp.where(is_probe, 1e-3 * jnp.sum(forms), 0))
        for _ in range(2):  # once is not enough for orthogonality
            image = _deflated(directions, k // 2, image)
        variance = 2 * jnp.sum(abs2(image))
        # The last probe's variance stands in, since a probe's own is small when it is by chance.
        assumed = jnp.maximum(jnp.where(k > 0, before, variance), variance / 4)
        new = image * divide(1, norm(image)) * (variance > tiny * form)
        new = jnp.where(is_probe & (k < 2 * room), new, row(directions, k // 2))
        return _Forms(
            k + 1,
            forms.at[k].set(form),
            precisions.at[k].set(jnp.where(is_probe, 1 / (assumed + tiny**2), 0)),
            jnp.where(is_probe, variance, before),
            lax.dynamic_update_index_in_dim(directions, new, k // 2, 0),
        )

    empty = jnp.zeros(_MOST_PRODUCTS, real_dtype(like.dtype))
    start = _Forms(jnp.int32(0), empty, empty, empty[0], jnp.zeros((room, *like.shape), like.dtype))
    state = loops.while_loop(go_on, step, start)
    return Trace(state.value(), state.weights(), state.directions)
