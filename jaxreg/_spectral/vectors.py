"""The singular values and vectors of a basis, in the order, the units and the signs for users."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.linalg import divide
from jaxreg._operators.base import Operator
from jaxreg._spectral.basis import Basis, Modes


def falling(modes: Modes) -> tuple[Array, Array]:
    """The order of the modes by falling γ, and those γ in the user's units, infinite if free."""
    gamma = jnp.where(modes.free, jnp.inf, modes.gamma * modes.scale)
    order = jnp.argsort(-gamma, stable=True)
    return order, gamma[order]


def signed(left: Array, right: Array) -> tuple[Array, Array]:
    """Make the first large entry of each right vector positive, so that LAPACK's sign is hidden."""
    flat = right.reshape(-1, right.shape[-1])
    first = jnp.argmax(jnp.abs(flat) >= 0.4 * jnp.max(jnp.abs(flat), axis=0), axis=0)
    entry = jnp.take_along_axis(flat, first[None], axis=0)[0]
    phase = jnp.where(entry == 0, 1, divide(jnp.abs(entry), entry))
    return left * phase, right * phase


def singular_vectors(
    basis: Basis, which: Array, A: Operator, dtype: DTypeLike
) -> tuple[Array, Array]:
    """The uᵢ and vᵢ of the modes `which`, shaped like b and x, along a last axis.

    A vᵢ = γᵢ uᵢ and ‖L vᵢ‖ = 1, or A vᵢ = uᵢ for a free mode.
    """
    modes = basis.modes
    beta, transpose = jax.vjp(basis.analyze, jnp.zeros(A.out_shape, dtype))
    lengths = jnp.where(modes.free, divide(1, modes.c), divide(modes.scale, modes.sines))

    def pair(mode: Array) -> tuple[Array, Array]:
        unit = (jnp.arange(beta.size) == mode).astype(beta.dtype)
        right = basis.synthesize(unit * lengths[mode]).reshape(A.in_shape)
        return transpose(unit)[0].conj(), right

    return signed(*jax.vmap(pair, out_axes=-1)(which))
