"""The generalized SVD, by a QR factorization of the stacked pair and a CS decomposition.

    [A; L] = [Q_A; Q_L] R,    Q_A = U diag(c) Wᴴ,    Q_L = V diag(s) Wᴴ,    X = R⁻¹W,

with c² + s² = 1 (Paige and Saunders 1981). The SVD of Q_A gives W, except where c is near 1. There
a second SVD, of Q_L, tells the small sines apart (as in Van Loan 1985).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.autodiff import without_derivative
from jaxreg._core.lapack import invert_triangular, qr, svd
from jaxreg._core.linalg import abs2, adjoint, magnitude, matmul, norm, tolerance
from jaxreg._core.pytree import pytree

_SMALL_SINE = 0.5


class Pencil(NamedTuple):
    """The CS decomposition of the balanced pair: [A / a; L / l] = Q R diag(columns) and
    Q_A W = U diag(c).

    U has min(m, n) columns. `alive` marks the rows of R outside the null space that the two share,
    and `inverse` is the inverse of R on those rows.
    """

    U: Array
    c: Array
    s: Array
    W: Array
    Q_L: Array
    R: Array
    inverse: Array
    alive: Array
    a: Array
    l: Array
    columns: Array


def _balance(M: Array) -> Array:
    """An upper bound of ‖M‖₂ that is tight for kernels and for banded matrices."""
    sizes = jnp.abs(M) / magnitude(M)
    bound = jnp.minimum(jnp.sqrt(jnp.max(sizes.sum(0)) * jnp.max(sizes.sum(1))), norm(sizes))
    return jnp.where(bound == 0, 1, bound * magnitude(M))


def _reveal_rank(Q: Array, R: Array) -> tuple[Array, Array, Array, Array]:
    """(Q, R, R⁺, alive), with the columns of Q zeroed where R is singular."""
    n = R.shape[0]
    limit = tolerance(R.dtype, n)
    inverse = invert_triangular(R)

    def singular() -> tuple[Array, Array, Array, Array]:
        left, sigma, right = svd(R)
        alive = sigma > limit
        sigma = jnp.where(alive, sigma, 1)
        return (
            matmul(Q, left * alive),
            sigma[:, None] * right,
            adjoint(right) * alive / sigma,
            alive,
        )

    regular = jnp.sum(abs2(inverse)) * limit**2 < 1
    return loops.cond(regular, lambda: (Q, R, inverse, jnp.ones(n, bool)), singular)


def _leading_svd(Y: Array, chosen: Array) -> tuple[Array, Array]:
    """Rising singular values and right vectors of the `chosen` columns of Y, which come first."""
    apart = jnp.diag(jnp.where(chosen, 0, 2)).astype(Y.dtype)  # keeps the others out of the way
    _, values, right = svd(jnp.vstack([Y * chosen, apart]))
    identity = jnp.eye(chosen.size, dtype=Y.dtype)
    return values[::-1], jnp.where(chosen & chosen[:, None], adjoint(right[::-1]), identity)


def _resolve_sines(
    j: int, U: Array, c: Array, s: Array, W: Array, Q_L: Array
) -> tuple[Array, Array, Array, Array]:
    """Cosines near 1 cannot tell small sines apart, so redo those among the first j from Q_L."""
    small = s < _SMALL_SINE
    Y = matmul(Q_L, W[:, :j])
    # Rounding in W mixes in modes with large sines, which would swamp the small ones.
    leak = matmul(adjoint(W), matmul(adjoint(Q_L), Y))
    leak *= jnp.where(small, 0, 1 / jnp.maximum(s, _SMALL_SINE) ** 2)[:, None]
    sines, Z = _leading_svd(Y - matmul(Q_L, matmul(W, leak)), small[:j])
    sines = jnp.where(small[:j], sines, s[:j])
    cosines = jnp.where(small[:j], jnp.sqrt(1 - sines**2), c[:j])
    turn = jnp.where(small[:j], Z * c[:j, None] / cosines, Z)
    return (
        U.at[:, :j].set(matmul(U[:, :j], turn)),
        c.at[:j].set(cosines),
        s.at[:j].set(sines),
        W.at[:, :j].set(matmul(W[:, :j], Z)),
    )


def pencil(A: Array, L: Array, level: Array | None = None) -> Pencil:
    """Decompose finite matrices of one dtype. Balancing makes their scales irrelevant.

    With a `level`, L is balanced against that share of A, and the columns are scaled alike.
    """
    (m, n), p = A.shape, L.shape[0]
    a, l = _balance(A), _balance(L)
    padding = jnp.zeros((max(n - m - p, 0), n), A.dtype)
    a = a if level is None else a * level
    stack, columns = jnp.vstack([A / a, L / l, padding]), jnp.ones(n, a.dtype)
    if level is not None:
        columns = jnp.where(jnp.any(stack != 0, axis=0), jax.vmap(norm, 1)(stack), 1)
    Q, R, inverse, alive = _reveal_rank(*qr(stack if level is None else stack / columns))
    Q_L = Q[m : m + p]

    U, c, W = svd(Q[:m], full_matrices=m < n)
    k = c.size
    c = jnp.pad(jnp.minimum(c, 1), (0, n - k))
    s = jnp.sqrt((1 - c) * (1 + c))

    # Few sines are small in an ill-posed problem, so the second SVD comes in several sizes.
    sizes = [k] if k <= 128 else [k // 16, k // 4, k // 2, k]
    choice = jnp.sum(jnp.sum(s < _SMALL_SINE) > jnp.array(sizes))
    branches = [functools.partial(_resolve_sines, j, U, c, s, adjoint(W), Q_L) for j in sizes]
    U, c, s, W = loops.switch(choice, branches)
    return Pencil(U, c, s, W, Q_L, R, inverse, alive, a, l, columns)


@pytree
class GSVD:
    """A = U diag(c) Y and L = V diag(s) Y, with Y = X⁻¹.

    The directions come in order of falling γ = c / s. The last ones have c = s = 0 if A and L
    share a null space; all others have c² + s² = 1.

    Attributes:
        U: (m, n). The columns with c > 0 are orthonormal, and the others are zero.
        V: (p, n). The columns with s > 0 are orthonormal, and the others are zero.
        c: (n,).
        s: (n,).
        X: (n, n), nonsingular: A X = U diag(c) and L X = V diag(s).
        Y: (n, n), its inverse.
    """

    U: Array
    V: Array
    c: Array
    s: Array
    X: Array
    Y: Array

    @property
    def gamma(self) -> Array:
        """c / s: infinite in the null space of L, and zero in one that A shares."""
        return jnp.where(self.c == 0, 0, jnp.divide(self.c, self.s))


def full_gsvd(A: Array, L: Array) -> GSVD:
    """All the factors, which a solve does not need."""
    A, L = without_derivative(
        NotImplementedError,
        "The factors of gsvd have no derivative where generalized singular values repeat or "
        "vanish. Differentiate jaxreg.solve, or jaxreg.decompose(A, L).gamma, instead.",
        (A, L),
    )
    U, c, s, W, Q_L, R, inverse, alive, a, l, _ = pencil(*lax.stop_gradient((A, L)))
    n, limit = c.size, tolerance(c.dtype, c.size)

    # The shared null space hides among the directions with c = 0: turn it out, and put it last.
    hidden = (c <= limit) & ~jnp.all(alive)
    _, Z = _leading_svd(matmul(Q_L, W)[:, ::-1], hidden[::-1])
    W, c = matmul(W, Z[::-1, ::-1]), jnp.where(hidden, 0, c)
    s = jnp.where(alive, s, 0)
    X = matmul(jnp.where(alive, inverse, adjoint(R)), W)

    rank = jnp.sum(alive)
    s = jnp.where(jnp.arange(n) < rank - L.shape[0], 0, s)
    s = jnp.where((c > s) & (s <= limit * jnp.linalg.norm(matmul(inverse, W), axis=0)), 0, s)
    order = jnp.argsort(-s)[: min(L.shape)]  # large sines first, as they are the most accurate
    Q, T = qr(matmul(Q_L, W[:, order]))
    phases = jnp.where(jnp.diagonal(T) == 0, 1, jnp.sign(jnp.diagonal(T)))
    V = jnp.zeros_like(L).at[:, order].set(Q * phases) * (s > 0)
    U = jnp.pad(U, ((0, 0), (0, n - U.shape[1]))) * (c > 0)

    length = jnp.where(alive, jnp.hypot(a * c, l * s), 1)
    Y = length[:, None] * matmul(adjoint(W), R)
    return GSVD(U, V, a * c / length, l * s / length, X / length, Y)
