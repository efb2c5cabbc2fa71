"""An active-set method for the box problem with a dense R. Nothing here has a derivative.

With the gradient g = Rᵀ(R z − β) + p² SᵀS z, the KKT conditions are gᵢ = 0 for a free variable,
gᵢ ≥ 0 at a lower bound and gᵢ ≤ 0 at an upper one. Each step solves g = 0 on a face, and changes
the face where they fail.

ADMM steps, which are matrix products for a whole batch, guess the first face. Block principal
pivoting (Júdice and Pires 1994) then exchanges all violators at once, and usually ends in a step or
two. Where it stalls, Lawson and Hanson's (1974) descent, which cannot cycle, finishes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.lapack import (
    cholesky,
    cholesky_of_lower,
    eigh,
    invert_triangular,
    qr_triangle,
    solve_triangular,
)
from jaxreg._core.linalg import eps, magnitude, matmul, norm
from jaxreg._core.pytree import pytree
from jaxreg._solvers.active_set.box import Box, BoxSolution, side_of

_SPLITTING_STEPS = 60
_RELAXATION = 1.8
_PATIENCE = 3
"""Block pivoting gives up after this many steps that do not reduce the number of violations."""


@pytree
class DenseBox(Box):
    """S is None for the identity."""

    R: Array
    S: Array | None
    fit_gram: Array
    penalty_gram: Array

    @classmethod
    def of(cls, R: Array, S: Array | None, beta: Array, lower: Array, upper: Array) -> "DenseBox":
        gram = jnp.eye(R.shape[1], dtype=R.dtype) if S is None else matmul(S.T, S)
        return cls(beta, lower, upper, R, S, matmul(R.T, R), gram)

    def penalty_gradient(self, z: Array) -> Array:
        """SᵀS z."""
        return z if self.S is None else matmul(matmul(self.S, z), self.S)

    def hessian(self, p: Array) -> Array:
        """RᵀR + p² SᵀS."""
        return self.fit_gram + p**2 * self.penalty_gram

    def stacked(self, p: Array) -> Array:
        """[R; p S]."""
        return jnp.vstack([self.R, p * (self.penalty_gram if self.S is None else self.S)])

    def fit(self, z: Array) -> Array:
        return matmul(self.R, z)

    def penalty(self, z: Array) -> Array:
        return jnp.sum((z if self.S is None else matmul(self.S, z)) ** 2)

    def guess(self, p: Array) -> BoxSolution:
        return self.unsolved(_guess_side(self, p), p)

    def solve(self, p: Array, start: BoxSolution, budget: int | None = None) -> BoxSolution:
        side, no = start.side, jnp.bool_(False)
        most = 100 + 10 * side.size if budget is None else budget
        counts = jnp.int32(side.size + 1), jnp.int32(_PATIENCE)
        return loops.while_loop(
            lambda state: ~state.point.converged & (state.point.steps < most),
            lambda state: _step(self, p, state),
            _Pivoting(self.unsolved(side, p), *counts, no, 0 * side, side > 1),
        ).point

    def influence(self, p: Array, side: Array) -> Array:
        return _influence(self, p, side)


def _guess_side(box: DenseBox, p: Array) -> Array:
    """A guess at the face, by ADMM with a weight ρ for which one eigenbasis serves every p."""
    small = eps(p.dtype) ** 0.3
    p = jnp.clip(p, small, 1 / small)
    if box.S is None:
        values, X = eigh(box.fit_gram)
        rho = p * (0.1 + p)
        gain = 1 / (jnp.abs(values) + p**2 + rho)
    else:
        shift, identity = 0.05 * magnitude(box.penalty_gram), jnp.eye(len(box.lower), dtype=p.dtype)
        C = cholesky(box.penalty_gram + shift * identity)
        inverse = invert_triangular(C, lower=True)
        values, V = eigh(matmul(inverse, matmul(box.fit_gram, inverse.T)))
        X, rho, gain = matmul(inverse.T, V), shift * p**2, 1 / (jnp.abs(values) + p**2)
    data = matmul(box.beta, matmul(box.R, X))

    def step(_: Array, w: Array) -> Array:
        """Relaxed Douglas–Rachford: w += relaxation (prox(2 clip(w) − w) − clip(w))."""
        z = jnp.clip(w, box.lower, box.upper)
        return w + _RELAXATION * (matmul(gain * (data + rho * matmul(2 * z - w, X)), X.T) - z)

    w = loops.fori_loop(0, _SPLITTING_STEPS, step, jnp.zeros_like(data))
    return side_of(w <= box.lower, w > box.upper)


class _Face(NamedTuple):
    """The minimizer y on a face, the gradient there, and the rounding error of that gradient.

    `length` is that of each column, or of its part that the free columns do not span.
    """

    y: Array
    gradient: Array
    error: Array
    length: Array
    slope: Array


def _cholesky(H: Array, free: Array) -> Array:
    """The lower factor of the free part of H, with ones for the other variables."""
    masked = jnp.where(free & free[:, None], H, jnp.eye(free.size, dtype=H.dtype))
    return cholesky_of_lower(masked)


def _by_cholesky(box: DenseBox, p: Array, side: Array) -> tuple[_Face, Array]:
    """By the normal equations and one refinement, whose size says whether to trust them."""
    free, held, H = side == 0, box.held(side), box.hessian(p)
    C = _cholesky(H, free)

    def half(v: Array) -> Array:
        return solve_triangular(C, jnp.where(free, v, 0), lower=True)

    def solve(v: Array) -> Array:
        return solve_triangular(C, half(v), lower=True, transpose=True)

    y = held + solve(matmul(box.beta, box.R) - matmul(H, held))
    g = p**2 * box.penalty_gradient(y)
    gradient = matmul(matmul(box.R, y) - box.beta, box.R) + g
    change, length = solve(gradient), jnp.sqrt(jnp.diagonal(H))
    terms = jnp.abs(y) * length
    error = 4 * eps(p.dtype) * length * (jnp.sum(terms) + jnp.max(jnp.abs(box.beta)))
    trusted = jnp.max(jnp.abs(change)) <= eps(p.dtype) ** (1 / 3) * jnp.max(jnp.abs(y))
    face = _Face(y - change, gradient - matmul(H, change), error, length, _slope(half(g)))
    return face, trusted & jnp.isfinite(jnp.sum(change))


def _slope(half_solved: Array) -> Array:
    """d misfit / d log p = 4 gᵀH⁻¹g on a face, for g = p² SᵀS z, from H^(−1/2) g."""
    return 4 * jnp.sum(half_solved**2)


def _by_qr(box: DenseBox, p: Array, side: Array) -> _Face:
    """With the free columns first, the rest of the triangle holds the gradient without the
    cancellation of R z − β, so that its signs can be read even at p = 0."""
    n, held, M = side.size, box.held(side), box.stacked(p)
    order = jnp.argsort(side != 0, stable=True)
    free, back = side[order] == 0, jnp.argsort(order)
    data = jnp.pad(box.beta, (0, len(M) - box.beta.size)) - matmul(M, held)
    triangle = qr_triangle(jnp.column_stack([M[:, order], data]))
    upper = jnp.where(free & free[:, None], triangle[:n, :n], jnp.eye(n, dtype=M.dtype))
    y = held + solve_triangular(upper, jnp.where(free, triangle[:n, n], 0))[back]

    rest = jnp.where(jnp.pad(free, (0, 1))[:, None], 0, triangle)
    lengths, columns = jnp.linalg.norm(rest, axis=0), jnp.linalg.norm(M, axis=0)
    length = lengths[back]
    error = 2 * eps(p.dtype) * (columns * lengths[n] + length * norm(data))
    g = solve_triangular(
        upper, jnp.where(free, p**2 * box.penalty_gradient(y)[order], 0), transpose=True
    )
    return _Face(y, -matmul(rest[:, n], rest)[back], error, length, _slope(g))


def _minimize_on(box: DenseBox, p: Array, side: Array) -> _Face:
    """By Cholesky, unless it is inaccurate, or the verdict rests on a sign that it cannot read."""
    face, trusted = _by_cholesky(box, p, side)
    movable = (side != 0) & (box.lower < box.upper)
    violated = (face.y < box.lower) | (face.y > box.upper)
    violated |= movable & (side * face.gradient > face.error)
    unclear = jnp.any(movable & (jnp.abs(face.gradient) < face.error)) & ~jnp.any(violated)
    return loops.cond(trusted & ~unclear, lambda: face, lambda: _by_qr(box, p, side))


class _Pivoting(NamedTuple):
    """`fewest` is the least count of violations so far, and `patience` the steps left to lower it.

    `anchored` says that descent has found a face whose minimizer is feasible.

    `entered` is the side from which descent just freed a variable. If that variable turns straight
    back, its gradient was rounding error, and it is `barred` until another one makes progress.
    """

    point: BoxSolution
    fewest: Array
    patience: Array
    anchored: Array
    entered: Array
    barred: Array


def _step(box: DenseBox, p: Array, state: _Pivoting) -> _Pivoting:
    z, side = state.point.z, state.point.side
    face = _minimize_on(box, p, side)
    crossed = side_of(face.y < box.lower, face.y > box.upper)
    feasible, clipped = ~jnp.any(crossed), jnp.clip(face.y, box.lower, box.upper)
    turned = (state.entered != 0) & (state.entered == crossed)
    barred = turned | (state.barred & (jnp.any(turned) | ~jnp.any(state.entered)))
    pinned, wrong_sign = box.lower == box.upper, side * face.gradient
    wrong = (wrong_sign > face.error) & ~pinned & ~barred

    count = jnp.sum((crossed != 0) | wrong, dtype=jnp.int32)
    improved = (count < state.fewest) & (state.patience > 0)
    patience = jnp.where(improved, _PATIENCE, state.patience - 1)
    descending = patience <= 0

    # Pivoting exchanges every violator. Descent frees the best one, and only from a feasible point.
    index = jnp.arange(side.size)
    best = index == jnp.argmax(jnp.where(wrong, wrong_sign / face.length, -1))
    freed = wrong & (~descending | (feasible & best))

    # Once anchored, go only as far as the first bound, so that the objective never rises.
    fraction = jnp.where(crossed != 0, (clipped - z) / (face.y - z), 1)
    first, partial = jnp.min(fraction), state.anchored & ~feasible
    z = jnp.where(partial, jnp.clip(z + first * (face.y - z), box.lower, box.upper), clipped)
    stopped = jnp.where(partial & (fraction > first), 0, crossed)

    entered = jnp.where(freed & descending, side, 0)
    side = jnp.where(freed, 0, side + stopped)
    side = jnp.where(pinned, side_of(face.gradient >= 0, face.gradient < 0), side)
    z = jnp.where(side == 0, z, box.held(side))
    point = BoxSolution(z, side, p, face.slope, state.point.steps + 1, count == 0)
    anchored = state.anchored | (descending & feasible)
    return _Pivoting(point, jnp.minimum(count, state.fewest), patience, anchored, entered, barred)


def inverse_factor(box: DenseBox, p: Array, side: Array) -> Array:
    """W, zero outside the free variables, such that W Wᵀ inverts the Hessian on them."""
    free = side == 0
    held = jnp.diag(~free).astype(p.dtype)
    upper = qr_triangle(jnp.vstack([box.stacked(p) * free, held]))
    return solve_triangular(upper, jnp.diag(free).astype(p.dtype)) * free[:, None]


def _influence(box: DenseBox, p: Array, side: Array) -> Array:
    H, count = box.hessian(p), jnp.sum(side == 0)

    def by_cholesky(R: Array, H: Array, free: Array) -> tuple[Array, Array]:
        W = solve_triangular(_cholesky(H, free), jnp.diag(free).astype(p.dtype), lower=True).T
        return jnp.sum(matmul(R, W) ** 2), jnp.sum(W**2 * jnp.diagonal(H)[:, None])

    # The work is cubic, and often about half of the variables are at a bound.
    few = math.ceil(0.6 * side.size)
    (kept,) = jnp.nonzero(side == 0, size=few)
    trace, condition = loops.cond(
        count <= few,
        lambda: by_cholesky(box.R[:, kept], H[kept][:, kept], jnp.arange(few) < count),
        lambda: by_cholesky(box.R, H, side == 0),
    )
    return loops.cond(
        condition < eps(p.dtype) ** -0.6,
        lambda: trace,
        lambda: jnp.sum(matmul(box.R, inverse_factor(box, p, side)) ** 2),
    )
