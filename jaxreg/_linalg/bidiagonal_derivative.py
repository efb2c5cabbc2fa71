"""The derivative of a finished bidiagonalization, as a linear recurrence beside its bases.

Each half step is γ q = z, with z = Aᴴuⱼ − βⱼvⱼ₋₁ or z = Avⱼ − αⱼuⱼ, so that

    dγ = Re⟨q, dz⟩,    dq = (dz − dγ q) / γ.

Only the latest du and dv are carried, so JAX's transpose of the scan stores nothing per step.

Rounding errors along earlier basis vectors grow here just as orthogonality is lost in the
bidiagonalization itself. Where that matters they are removed, by imposing the derivative of
orthogonality: ⟨qᵢ, dqⱼ⟩ = −⟨dqᵢ, qⱼ⟩ for i < j. The right side was recorded at step i.

At a breakdown γ = 0, and q is arbitrary: it turns only as orthogonality demands. The components of
dz along q and the later vectors then belong to d(UᴴAV), outside its two diagonals.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxreg._compat import loops
from jaxreg._compat.settings import standard
from jaxreg._core.autodiff import varied
from jaxreg._core.linalg import divide, eps, scatter
from jaxreg._linalg.krylov_basis import cleared, inner, row, zeros
from jaxreg._operators.base import Operator

# Reverse mode would otherwise store, for every step, whatever that step derives from the bases.
_recomputed = partial(jax.checkpoint, prevent_cse=False)


class BidiagonalFactors(NamedTuple):
    """The parts of a bidiagonalization that have a derivative."""

    U: Array
    V: Array
    alpha: Array
    beta: Array
    fill: Array  # Uᴴ[b, AV] less its two diagonals: zero, but not its derivative at a breakdown


class _Side(NamedTuple):
    """What the recurrence carries for one basis."""

    vector: Array  # the tangent of the latest vector
    length: Array  # the tangent of its coefficient
    turns: Array  # turns[j, i] = ⟨qᵢ, dqⱼ⟩ for i > j


@jax.custom_jvp
def attach(A: Operator, b: Array, factors: BidiagonalFactors, steps: Array) -> BidiagonalFactors:
    """`factors`, with the derivative of the `steps` steps on A and b that produced them."""
    return factors


@partial(attach.defjvp, symbolic_zeros=True)
@standard
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[BidiagonalFactors, BidiagonalFactors]:
    A, b, _, steps = primals
    dA, db, *_ = tangents
    # Read through `attach`, the factors have their derivative when this rule is differentiated.
    factors = attach(*primals)
    db = cleared(b) if isinstance(db, SymbolicZero) else db
    return factors, _recurrence(*varied(lambda A: A, (A,), (dA,)), db, factors, steps)


def _recurrence(
    operator: Callable[[Any], Operator],
    A: Any,
    dA: Any,
    db: Array,
    factors: BidiagonalFactors,
    steps: Array,
) -> BidiagonalFactors:
    """`operator` rebuilds the operator from A, which holds only its leaves that have a tangent."""
    U, V, alpha, beta, _ = factors
    unstable = _is_unstable(lax.stop_gradient(alpha), lax.stop_gradient(beta), steps)
    unstable = _batch_max(unstable.astype(jnp.int32)) > 0  # a batched cond cannot be transposed
    last = _batch_max(steps)

    def step(j: Array, tangents: tuple) -> tuple:
        dA, left, right = tangents
        u, v = row(U, j), row(V, j)
        dz = jax.jvp(lambda A, u: operator(A).adjoint(u), (A, u), (dA, left.vector))[1]
        dz -= beta[j] * right.vector
        dz -= jnp.where(j > 0, left.length, 0) * row(V, j - 1)
        right, fill_row = _normalize(V, j, alpha[j], dz, right.turns, unstable)
        dz = jax.jvp(lambda A, v: operator(A).apply(v), (A, v), (dA, right.vector))[1]
        dz -= alpha[j] * left.vector + right.length * u
        left, fill_column = _normalize(U, j + 1, beta[j + 1], dz, left.turns, unstable)
        return left, right, fill_column, fill_row

    @_recomputed
    def body(sides: tuple[_Side, _Side], j: Array) -> tuple:
        left, right, *fill = _linear_if(j < last, partial(step, j), (dA, *sides))
        return (left, right), (left.vector, right.vector, right.length, left.length, *fill)

    def no_turns(basis: Array) -> Array:
        return zeros(len(basis), inner(basis, basis[0]))

    left, fill_b = _normalize(U, jnp.int32(0), beta[0], db, no_turns(U), unstable)
    right = _Side(cleared(V[0]), cleared(alpha[0]), no_turns(V))
    _, outputs = loops.scan(body, (left, right), jnp.arange(len(V), dtype=jnp.int32))
    dU, dV, dalpha, dbeta, fill_columns, fill_rows = outputs
    fill = fill_columns.T + jnp.pad(fill_rows.conj(), ((0, 1), (0, 0)))
    return BidiagonalFactors(
        jnp.concatenate([left.vector[None], dU]),
        dV,
        dalpha,
        jnp.concatenate([left.length[None], dbeta]),
        jnp.concatenate([fill_b[:, None], fill], axis=1),
    )


def _normalize(
    basis: Array, j: Array, length: Array, dz: Array, turns: Array, unstable: Array
) -> tuple[_Side, Array]:
    """The tangents in `length * basis[j] = z`, and the components of dz that they cannot absorb."""
    q = row(basis, j)
    index = jnp.arange(len(basis))
    inverse = divide(1, length)

    def reproject(tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        dz, turn = tangents
        components = inner(basis, dz)
        excess = jnp.where(index < j, inverse * components + turn.conj(), 0)
        return _accumulate(basis, excess), components

    turn = jnp.sum(jnp.where((index == j)[None], turns, 0), axis=1)
    excess, components = _linear_if(unstable, reproject, (dz, turn))
    dlength = jnp.where(length == 0, 0, inner(q[None], dz)[0].real)
    dq = inverse * (dz - dlength * q) - excess
    turns = jnp.where((index == j)[:, None], inverse * components[None], turns)
    return _Side(dq, dlength, turns), jnp.where((length == 0) & (index >= j), components, 0)


def _accumulate(rows: Array, weights: Array) -> Array:
    """Σ weights[i] rows[i]. As a product, its transpose is 14 times slower on JAX 0.12's CPU."""
    terms = (weights, rows)
    return loops.scan(lambda total, t: (total + t[0] * t[1], None), cleared(rows[0]), terms)[0]


def _linear_if(condition: Array, linear: Callable[[Any], Any], x: Any) -> Any:
    """`linear(x)` if the condition holds, and otherwise zeros at no cost.

    Reverse mode in JAX 0.10 returns from a `cond` every constant that a branch reads, here the
    bases and A, and they are copied unless both branches return the same. So the idle branch also
    calls `linear`, between masks that let the compiler delete the call and its transpose.
    """
    linear = _recomputed(linear)
    mask = partial(jax.tree.map, cleared)
    return lax.cond(condition, linear, _recomputed(lambda x: mask(linear(mask(x)))), x)


def _is_unstable(alpha: Array, beta: Array, steps: Array) -> Array:
    """Whether the plain recurrence would lose over a third of the digits, or meets a breakdown.

    This runs the recurrence for the errors along the basis vectors, where A acts as B does, with a
    rounding error of unit size added at each half step.
    """
    first = beta[0]
    scale = jnp.maximum(jnp.max(alpha), jnp.max(beta[1:]))
    alpha, beta = jnp.append(alpha, 0) / scale, beta.at[0].set(0) / scale
    index = jnp.arange(len(beta))

    def step(errors: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        u, v = errors
        v = alpha * u + jnp.roll(beta * u, -1) - beta[j] * v + scatter(index, 2 * j, u.dtype)
        v = jnp.where(index < j, v, 0) / alpha[j]
        u = alpha * v + beta * jnp.roll(v, 1) - alpha[j] * u + scatter(index, 2 * j + 1, u.dtype)
        u = jnp.where(index <= j, u, 0) / beta[j + 1]
        # A breakdown leaves NaN, which fails the comparison.
        return (u, v), (j >= steps) | jnp.all(jnp.abs(u) + jnp.abs(v) < eps(u.dtype) ** (-1 / 3))

    _, stable = loops.scan(step, (jnp.zeros_like(beta), jnp.zeros_like(beta)), index[:-1])
    return (first == 0) | ~jnp.all(stable)


@custom_vmap
def _batch_max(steps: Array) -> Array:
    """The largest value in any enclosing `vmap`.

    A `cond` on a batched predicate skips nothing and copies A for every member of the batch.
    Running a member past its last step is harmless: its factors are zero, and so are the tangents.
    """
    return steps


@_batch_max.def_vmap
def _batch_max_vmap(size: int, batched: Any, steps: Array) -> tuple[Array, bool]:
    return _batch_max(jnp.max(steps, initial=0)), False
