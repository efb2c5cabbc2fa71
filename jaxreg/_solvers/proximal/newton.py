"""For small problems: the method of multipliers, with semismooth Newton steps on a dense matrix.

It needs only each proximal map and its Jacobian (Li, Sun and Toh 2018), and unlike ADMM it is not
slowed by a kernel whose singular values span many decades.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.lapack import (
    cholesky,
    cholesky_of_lower,
    cholesky_solve,
    invert_triangular,
)
from jaxreg._core.linalg import dot, eps, matmul
from jaxreg._core.pytree import select
from jaxreg._linalg.cg import descend
from jaxreg._search.root import newton as root
from jaxreg._solvers.base import Budget
from jaxreg._solvers.proximal.terms import Map, Splitting, State, length

_GROWTH = 5
_PATIENCE = 8
_FIRM = 3000
"""At a wall, ρ may grow this much even in float32, or the multiplier would take too long."""

Bend = tuple[Map, Callable[[Array], Array]]
"""A term of a Hessian, Kᴴ W K."""


def _flat(x: Array) -> Array:
    return jnp.concatenate([x.real.ravel(), x.imag.ravel()]) if jnp.iscomplexobj(x) else x.ravel()


def _shaped(v: Array, like: Array) -> Array:
    return (lax.complex(*jnp.split(v, 2)) if jnp.iscomplexobj(like) else v).reshape(like.shape)


def bends(splitting: Splitting, z: list[Array], y: list[Array], rho: list[Array]) -> list[Bend]:
    """The terms of the Hessian in x of the augmented Lagrangian."""

    def of(split: Any, z: Array, y: Array, rho: Array) -> Bend:
        return split.K, lambda u: rho * split.bend(z, y, rho, u)

    squares: list[Bend] = [(K, lambda u, r=r: r * u) for K, r, _ in splitting.squares]  # type: ignore[misc]
    return squares + list(map(of, splitting.splits, z, y, rho))


def _product(terms: list[Bend], d: Array) -> Array:
    return sum((K.back(W(K(d)), d) for K, W in terms), jnp.zeros_like(d))


def _matrix(terms: list[Bend], like: Array) -> Array:
    """The Hessian, over the real and the imaginary parts of x."""
    identity = jnp.eye(_flat(like).size, dtype=like.real.dtype)
    return jax.vmap(lambda e: _flat(_product(terms, _shaped(e, like))))(identity)


def _factor(H: Array, shift: Any = 0) -> Array:
    """Of a nearby matrix, which rounding has not made indefinite."""
    diagonal, tiny = jnp.abs(jnp.diagonal(H)), eps(H.dtype)
    lift = 4 * len(H) ** 0.5 * tiny * (diagonal + tiny * jnp.max(diagonal)) + tiny**3
    return cholesky_of_lower(H + jnp.diag(lift + shift))


def in_own_basis(terms: list[Bend], like: Array) -> tuple[list[Array], Array]:
    """Matrices for the terms that sum to the identity, and the log determinant of the Hessian.

    A second Cholesky factorization, of the Hessian in the basis of the first, regains the digits
    that forming it lost. Only that one carries derivatives.
    """
    C = _factor(lax.stop_gradient(_matrix(terms, like)))
    basis = invert_triangular(C, lower=True)

    def gram(K: Map, W: Callable[[Array], Array]) -> Array:
        images = jax.vmap(lambda row: K(_shaped(row, like)))(basis)
        return matmul(jax.vmap(_flat)(images), jax.vmap(lambda u: _flat(W(u)))(images).T)

    grams = [gram(*term) for term in terms]
    lift = 10 * len(C) ** 0.5 * eps(C.dtype) * jnp.eye(len(C), dtype=C.dtype)
    second = cholesky(sum(grams) + lift)
    T = invert_triangular(second, lower=True)
    logs = jnp.log(jnp.diagonal(C)) + jnp.log(jnp.diagonal(second))
    return [matmul(T, matmul(G, T.T)) for G in grams], 2 * jnp.sum(logs)


class _Progress(NamedTuple):
    """`multipliers` define the function being minimized, and `calm` counts the steps in a row
    that were as small as they need be, or as small as rounding lets them be. `caution` damps
    the next."""

    state: State
    multipliers: list[Array]
    calm: Array
    caution: Array


def _raised(split: Any, rho: Array, z: Array, y: Array, tolerance: Array) -> Array:
    """A larger ρ, unless y = ρ (v − z) would lose too many digits."""
    tiny, push = eps(rho.dtype), jnp.max(jnp.abs(y))
    most = jnp.maximum(split.natural, 1) * max(tiny ** (-1 / 3), _FIRM * split.function._walled)
    resolved = 0.3 * tolerance * push / (tiny * jnp.maximum(jnp.max(jnp.abs(z)), 1))
    most = jnp.where(split.function._loses_digits & (push > 0), jnp.minimum(most, resolved), most)
    return jnp.minimum(_GROWTH * rho, jnp.maximum(most, split.natural))


def newton(splitting: Splitting, start: State, budget: Budget) -> State:
    """Minimize, to far below the tolerance if the dtype allows: the last digits are cheap."""
    splits, like, tiny = splitting.splits, start.x, eps(start.x.dtype)
    fixed = bends(splitting._replace(splits=[]), [], [], [])
    gram, count = _matrix(fixed, like), like.size**0.5
    aim = jnp.maximum(1e-3 * budget.tolerance, jnp.minimum(tiny**0.6, budget.tolerance))

    def step(progress: _Progress) -> _Progress:
        (x, _, _, rho, steps, *_), multipliers, calm, caution = progress
        v = [s.K(x) + y / r for s, y, r in zip(splits, multipliers, rho, strict=True)]

        def parts(v: list[Array]) -> tuple[list[Array], list[Array]]:
            z = [s.prox(u, r) for s, u, r in zip(splits, v, rho, strict=True)]
            return z, [r * s.push(u, r) for s, u, r in zip(splits, v, rho, strict=True)]

        z, y = parts(v)
        g, terms = splitting.pull(x, y), bends(splitting, z, y, rho)
        # Where the Hessian is singular, this keeps the step within ‖x‖ / caution.
        shift = caution * length(g) / (length(x) + count)
        H = gram + _matrix(terms[len(fixed) :], like)
        C = _factor(H, shift)

        def inverse(r: Array) -> Array:
            return _shaped(cholesky_solve(C, _flat(r)), like)

        d = descend(lambda d: _product(terms, d) + shift * d, inverse, g, 1e-3, 20).x
        moves, bend = [s.K(d) for s in splits], dot(d, _product(fixed, d))

        def along(s: Array) -> tuple[list[Array], list[Array]]:
            return parts([u + s * move for u, move in zip(v, moves, strict=True)])

        def slope(s: Array) -> Array:
            pushes = zip(along(s)[1], y, moves, strict=True)
            return s * bend - dot(g, d) + sum(dot(new - old, move) for new, old, move in pushes)

        one = jnp.ones_like(bend)
        s = root(slope, one, 0 * one, one, 24 if splits else 1)
        z, y = along(s)
        x += s * d

        # K x − z is the change of the multiplier over ρ.
        changes = [length(new - old) for new, old in zip(y, multipliers, strict=True)]
        gaps = list(map(jnp.divide, changes, rho))
        size, moved = length(x) + 1e-3 * count, length(d)
        error = jnp.maximum(moved, length(*gaps)) / size
        rounded = dot(g, d) <= (10 * tiny) ** 2 * jnp.sum(jnp.diagonal(H) * _flat(x) ** 2)
        solved = dot(g, d) <= 0.1 * sum(map(jnp.multiply, changes, gaps))
        solved |= (moved <= aim * size) | rounded
        close = (error <= 2 * budget.tolerance) & (shift * moved**2 <= 0.1 * dot(g, d)) | (
            error <= 4 * tiny
        )
        if splits and splits[0].function._walled:  # its multiplier has to settle too
            share = 2 * jnp.maximum(budget.tolerance, tiny**0.5)
            settled = changes[0] <= share * length(y[0]) + 100 * tiny * count
            close, rounded = close & settled, rounded & settled
        calm = jnp.where(close | (rounded & (length(*gaps) <= aim * size)), calm + 1, 0)
        met = ((error <= aim) & (calm >= 2)) | (calm >= _PATIENCE * jnp.where(rounded, 1, 4))
        caution = jnp.clip(caution * jnp.where(s > 0.5, 0.1, jnp.where(s < 0.05, 10, 1)), 1e-6, 1)
        raised = (_raised(*term, budget.tolerance) for term in zip(splits, rho, z, y, strict=True))
        rho, multipliers = select(solved, (list(raised), y), (rho, multipliers))
        return _Progress(
            State(x, z, y, rho, steps + 1, met, close | ~met), multipliers, calm, caution
        )

    def go_on(progress: _Progress) -> Array:
        state = progress.state
        spent = state.steps - start.steps >= budget.max_steps
        return ~state.converged & ~spent & jnp.isfinite(length(state.x))

    first = _Progress(
        start._replace(converged=jnp.bool_(False)), start.y, jnp.int32(0), jnp.ones_like(aim)
    )
    return loops.while_loop(go_on, step, first).state
