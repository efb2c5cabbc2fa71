"""The method of multipliers, with semismooth Newton steps (Li, Sun and Toh 2018).

For fixed multipliers yₖ the augmented Lagrangian is smooth in x, with

    y = ρ (v − prox(v)) at v = K x + yₖ / ρ,    gradient Σ Kᴴ y,    Hessian Σ ρ Kᴴ (I − J) K,

where J is the Jacobian of the proximal map. Once it is roughly minimized, y replaces yₖ. Unlike
ADMM this is not slowed by singular values that span many decades, nor by long plateaus.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.linalg import dot, eps, magnitude
from jaxreg._core.pytree import select
from jaxreg._linalg.cg import descend
from jaxreg._search.newton import newton as root
from jaxreg._solvers.base import Budget
from jaxreg._solvers.proximal.check import optimality, survives_rounding
from jaxreg._solvers.proximal.hessian import Full, Storage, flat, hessian_terms, product
from jaxreg._solvers.proximal.terms import Split, Splitting, State, length
from jaxreg._terms.base import typical

NEWTON_STEPS = np.int32(500)
_GROWTH = 5
_PATIENCE = 8


class _Outer(NamedTuple):
    """An iterate, and what the method remembers beside it.

    Attributes:
        multipliers: yₖ.
        gaps: each ‖K x − z‖, when those were set.
        calm: the steps in a row that were as small as they need be, or as rounding lets them be.
        damping: keeps the next step within about ‖x‖ / damping where the Hessian is singular.
    """

    state: State
    multipliers: list[Array]
    gaps: list[Array]
    calm: Array
    damping: Array


def _ceiling(split: Split, x: Array, z: Array, y: Array, force: Array, tolerance: Array) -> Array:
    """The largest ρ at which rounding error spoils neither the Hessian nor y."""
    tiny = eps(x.dtype)
    most = jnp.minimum(10 / tiny, 1e10).astype(force.dtype)
    if split.function._loses_digits:  # y = ρ (v − z), by subtraction
        return jnp.minimum(most, 0.3 * tolerance * force / (tiny * magnitude(z)))
    if split.function._smooth:
        return most
    # A kink holds K x within y / ρ, which must be wider than the rounding error of x.
    return jnp.minimum(most, 0.1 * typical(jnp.abs(y)) / (tiny * magnitude(x)))


def newton(
    terms: Splitting, storage: Storage, start: State, budget: Budget, least_shift: Array | int = 0
) -> State:
    """Minimize, to far below the tolerance if the dtype allows: the last digits are cheap.

    `least_shift` is added to each Hessian. It slows the steps, but does not move their limit.
    """
    splits, like, tiny, tolerance = terms.splits, start.x, eps(start.x.dtype), budget.tolerance
    fixed = hessian_terms(terms._replace(splits=[], smooths=()), [], [], [], like)
    gram, count = storage.matrix(fixed, like), like.size**0.5
    aim = jnp.maximum(1e-3 * tolerance, jnp.minimum(tiny**0.8, tolerance))
    aim = aim if storage.factorizes else 2 * tolerance

    inner = (1e-3, 50) if storage.factorizes else (0.03, 200)

    def step(last: _Outer) -> _Outer:
        (x, _, _, rho, steps, *_), multipliers, _, calm, damping = last
        v = [s.K(x) + y / r for s, y, r in zip(splits, multipliers, rho, strict=True)]

        def split_at(v: list[Array]) -> tuple[list[Array], list[Array]]:
            z = [s.prox(u, r) for s, u, r in zip(splits, v, rho, strict=True)]
            return z, [r * s.moreau(u, r) for s, u, r in zip(splits, v, rho, strict=True)]

        # The Newton step. Conjugate gradients regain the digits that the factor has lost.
        z, y = split_at(v)
        descent, hessian = -terms.gradient(x, y), hessian_terms(terms, z, y, rho, x)
        shift = least_shift + damping * length(descent) / (length(x) + count)
        H = gram + storage.matrix(hessian[len(fixed) :], like)
        if terms.may_have_saddles and isinstance(storage, Full):
            shift += storage.indefiniteness(H)
        inverse = storage.inverse(H, shift, like)
        it = descend(lambda d: product(hessian, d) + shift * d, inverse, descent, *inner)
        d = it.x
        decrement = dot(descent, d)

        # An exact line search. z and y follow K d, which has digits that x + d will round away.
        moves, curvature = [s.K(d) for s in splits], dot(d, product(fixed, d))

        before = terms.smooth_parts(x)

        def along(s: Array) -> tuple[list[Array], list[Array]]:
            return split_at([u + s * move for u, move in zip(v, moves, strict=True)])

        def slope(s: Array) -> Array:
            each = zip(along(s)[1], y, moves, strict=True)
            rise = s * curvature - decrement + sum(dot(new - old, Kd) for new, old, Kd in each)
            if not terms.smooths:
                return rise
            for term, (_, old), (value, new) in zip(
                terms.smooths, before, terms.smooth_parts(x + s * d), strict=True
            ):
                rise += dot(new - old, term.K(d)) + 0 * value
            return jnp.where(jnp.isnan(rise), jnp.inf, rise)  # where a term has no value, go back

        one = jnp.ones_like(curvature)
        s = root(slope, one, 0 * one, one, 24 if splits or terms.smooths else 1)
        s += (
            0 * sum(value for value, _ in before) + 0 * decrement if terms.smooths else 0
        )  # NaN ends the solve
        z, y = along(s)
        new = last.state._replace(
            x=x + s * d, z=z, y=y, steps=steps + (1 if storage.factorizes else it.steps + 1)
        )

        # K x − z is the change of the multiplier over ρ.
        changes = [length(a - b) for a, b in zip(y, multipliers, strict=True)]
        gaps = list(map(jnp.divide, changes, rho))
        size, moved = terms.variation(new.x, tolerance), length(d)
        error = jnp.maximum(moved, length(*gaps)) / size
        rounded = decrement <= (10 * tiny) ** 2 * jnp.sum(storage.diagonal(H) * flat(x) ** 2)
        solved = decrement <= 0.1 * sum(map(jnp.multiply, changes, gaps))
        # A kink within the last place of x bars the way, until a smaller ρ widens it.
        jammed = (s < 0.05) & (s * moved <= terms.rounding(x))
        solved |= (moved <= aim * size) | rounded | jammed

        # A step that the damping has shortened says nothing of the distance to the minimizer.
        undamped = (shift * moved**2 <= 0.1 * decrement) | (moved <= 4 * terms.rounding(x))
        found = optimality(terms, new, tolerance)
        optimal = found.within(tolerance)
        close = optimal & (error <= 2 * tolerance) & undamped
        stuck = rounded & (length(*gaps) <= 4 * terms.rounding(x))
        calm = jnp.where(close | stuck, calm + 1, 0)
        met = close & (error <= aim) & (calm >= 1 + storage.factorizes) | (
            calm >= _PATIENCE * jnp.where(rounded, 1, 4)
        )

        damping = jnp.clip(damping * jnp.where(s > 0.5, 0.1, jnp.where(s < 0.05, 10, 1)), 1e-6, 1)
        # A larger ρ makes the multipliers converge faster, and each kink harder to find.
        force, raised = found.forces / count, []
        for split, *pair, r, gap, before in zip(splits, z, y, rho, gaps, last.gaps, strict=True):
            slow = (gap > 0.1 * before) & ((gap > 0.1 * aim * size) | ~optimal)
            most = _ceiling(split, new.x, pair[0], pair[1], force, tolerance)
            if not split.function._smooth:
                most = jnp.where(jammed, jnp.minimum(most, split.initial), most)
            raised.append(
                jnp.minimum(jnp.where(slow, _GROWTH * r, r), jnp.maximum(most, r / _GROWTH))
            )
        rho, multipliers, gaps = select(solved, (raised, y, gaps), (rho, multipliers, last.gaps))
        # Along a flat floor the steps stay long, and yet x is a minimizer.
        precise = close | (optimal & (found.rounding <= tolerance))
        A, W = hessian[terms.misfit]
        precise &= survives_rounding(terms, x, A, lambda e: inverse(A.back(W(e), x)), tolerance)
        precise &= tolerance >= tiny
        new = new._replace(rho=rho, converged=met, precise=precise | ~met)
        return _Outer(new, multipliers, gaps, calm, damping)

    def go_on(last: _Outer) -> Array:
        state = last.state
        spent = state.steps - start.steps >= budget.max_steps
        return ~state.converged & ~spent & jnp.isfinite(length(state.x))

    fresh, none = start._replace(converged=jnp.bool_(False)), [0 * r for r in start.rho]
    end = loops.while_loop(
        go_on,
        step,
        _Outer(fresh, start.y, none, jnp.int32(0), (1 if storage.factorizes else 1e-3) + 0 * aim),
    )
    return end.state
