"""Growing an orthonormal basis, stored along the first axis of an array, one vector at a time.

Reading the basis costs more than a fast operator does, so it is read only when needed. Beside it
lie two *probes*, Σ cos θᵢ qᵢ and Σ sin θᵢ qᵢ for scattered angles θᵢ. Their inner products with a
vector w have mean square ‖Qᴴw‖², which measures the loss of orthogonality in two products.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxreg._compat import loops
from jaxreg._core.linalg import HIGHEST, abs2, eps, matmul, norm, real_dtype, scatter

# The loss of orthogonality, in units of eps, that a new vector may have without being corrected.
_DRIFT = 32
# A pass that leaves less of a unit vector than this has cancelled digits, and is repeated.
_RETAINED = 0.99
# Two passes to find that nothing is left, two for a fresh direction, two if that is unlucky too.
_MAX_PASSES = 6
_BLOCK = 8


def inner(rows: Array, w: Array) -> Array:
    """⟨rows[i], w⟩ for each i."""
    # A sum across an Explicit mesh axis has to be told where its result goes.
    sharding = jax.typeof(rows).sharding
    replicated = NamedSharding(sharding.mesh, PartitionSpec()) if any(sharding.spec) else None
    return jnp.tensordot(rows, w.conj(), w.ndim, precision=HIGHEST, out_sharding=replicated).conj()


def combine(rows: Array, weights: Array) -> Array:
    """Σ weights[i] rows[i]."""
    if any(jax.typeof(rows).sharding.spec):  # Axes that are sharded explicitly may not merge.
        return jnp.tensordot(weights, rows, 1, precision=HIGHEST)
    # Unless the vectors are flat, XLA transposes all of them for the derivative in the weights.
    return matmul(weights, rows.reshape(len(rows), -1)).reshape(rows.shape[1:])


def cleared(x: Array) -> Array:
    """Zeros of the type of x. `zeros_like` drops an Explicit sharding outside `jax.set_mesh`."""
    return jnp.where(False, x, 0)


def zeros(count: int, like: Array) -> Array:
    """Room for `count` vectors with the shape, dtype and sharding of `like`."""
    return lax.broadcast(cleared(like), (count,))


def row(rows: Array, index: Array) -> Array:
    """rows[index], with the index clamped into range."""
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def begin(capacity: int, w: Array) -> tuple[Array, Array, Array]:
    """A basis whose first vector lies along w (anywhere, if w = 0), its probes, and ‖w‖."""
    first = jnp.int32(0)
    length = norm(w)
    w = jnp.where(length == 0, _fresh(w, first), w)
    return *_store(zeros(capacity, w), zeros(2, w), first, _unit(w, norm(w))), length


def extend(
    basis: Array, probes: Array, count: Array, w: Array, negligible: Array, force: Array
) -> tuple[Array, Array, Array, Array]:
    """Append the direction of w, less its part along the first `count` vectors of the basis.

    That part is removed only if it is above rounding level, or if `force` is set. Returns the
    basis, its probes, the length of what was left of w, and whether w had drifted. A length of
    `negligible` or less becomes zero, and a fresh direction is appended instead: the zero vector,
    if none is left.
    """
    precision = eps(w.dtype)

    def unfinished(carry: tuple) -> Array:
        *_, again, passes = carry
        return again & (passes < _MAX_PASSES)

    def reorthogonalize(carry: tuple) -> tuple:
        w, length, vanished, _, passes = carry
        w = jnp.where(vanished, _fresh(w, count * _MAX_PASSES + passes), w)
        length = jnp.where(vanished, 0, length)
        w = _project_out(basis, count, w)
        left = jnp.sqrt(jnp.sum(abs2(w)))
        vanished = (left <= precision) | ((length > 0) & (length * left <= negligible))
        return _unit(w, left), length * left, vanished, vanished | (left < _RETAINED), passes + 1

    # Every test is false for NaN, which therefore passes through without a single pass.
    length = norm(w)
    w = _unit(w, length)
    vanished = length <= negligible
    drifted = jnp.sum(abs2(inner(probes, w))) > (_DRIFT * precision) ** 2
    full = count >= w.size
    carry = (w, length, vanished, (vanished | drifted | force) & ~full, jnp.int32(0))
    w, length, *_ = loops.while_loop(unfinished, reorthogonalize, carry)
    basis, probes = _store(basis, probes, count, jnp.where(full, 0, w))
    return basis, probes, jnp.where(full, 0, length), drifted


def _fresh(like: Array, seed: Array) -> Array:
    """A generic direction of length near 1, with the type and sharding of `like`."""
    index = lax.iota(jnp.uint32, like.size).reshape(like.shape)
    values = scatter(index, seed, real_dtype(like.dtype)) * (3 / like.size) ** 0.5
    return cleared(like) + values.astype(like.dtype)


def _project_out(basis: Array, count: Array, w: Array) -> Array:
    """One Gram–Schmidt pass, over only those blocks that hold the first `count` vectors."""
    size = min(_BLOCK, len(basis))

    def subtract(index: Array, w: Array) -> Array:
        # The last block may be moved back to fit; projecting twice does no harm.
        block = lax.dynamic_slice_in_dim(basis, index * size, size)
        return w - combine(block, inner(block, w))

    return loops.fori_loop(jnp.int32(0), (count + size - 1) // size, subtract, w)


def _store(basis: Array, probes: Array, index: Array, w: Array) -> tuple[Array, Array]:
    angle = math.pi * scatter(index, 0, real_dtype(w.dtype))
    weights = jnp.stack([jnp.cos(angle), jnp.sin(angle)]).astype(w.dtype)
    probes += lax.expand_dims(weights, range(1, probes.ndim)) * w[None]
    return lax.dynamic_update_index_in_dim(basis, w, index, 0), probes


def _unit(w: Array, length: Array) -> Array:
    return w / jnp.where(length == 0, 1, length).astype(w.dtype)
