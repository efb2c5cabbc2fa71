"""The alternating direction method of multipliers, over-relaxed, with a ρ that adapts.

Each split keeps the one vector v = z + y / ρ, as in Douglas and Rachford's method:

    z = prox(v),    x = argmin squares(x) + ½ Σ ρ ‖K x − (2 z − v)‖²,    v ← v + α (K x − z).

See Boyd and others (2011), and Xu, Figueiredo and Goldstein (2017) for ρ from secants. The steps
come in windows that grow with their number. Only after one is ρ changed, or convergence tested.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.linalg import divide, eps
from jaxreg._solvers.base import Budget
from jaxreg._solvers.proximal.check import is_drowned, optimality, survives_rounding
from jaxreg._solvers.proximal.linear import LinearStep
from jaxreg._solvers.proximal.terms import Split, Splitting, State, length

_RELAXATION = 1.8
_GROWTH = 0.3
_FIRST = 5
_HORIZON = 50
"""A warm start is assumed to converge as slowly as a cold one does after this many steps."""


Watch = Callable[[Array], tuple[Array, Array]]
"""From x to a number, and the size against which its change is measured."""


class _Window(NamedTuple):
    state: State
    iterations: Array
    moved: Array
    memo: Any


def _adapted(split: Split, rho: Array, dz: Array, dy: Array, least: Array, most: Array) -> Array:
    """The curvature that g has shown over the window, within twice the last ρ."""
    secant = jnp.where(dz > 0, divide(dy, dz), jnp.where(dy > 0, jnp.inf, rho))
    rho = jnp.clip(jnp.clip(secant, least, most), rho / 2, 2 * rho)
    return jnp.clip(rho, split.initial * 1e-6, split.initial * 1e6)


def admm(
    terms: Splitting,
    linear: LinearStep,
    start: State,
    budget: Budget,
    watch: Watch | None = None,
    slack: Array | int = 1,
) -> State:
    """Minimize, until x has settled and passes the check.

    With `watch`, only its number has to settle. `slack` relaxes the tests, and most of all that of
    x, which is slow to settle where the data barely see it.
    """
    splits, stepper, tiny = terms.splits, linear.stepper(terms, start.x), eps(start.x.dtype)
    tolerance = jnp.maximum(budget.tolerance, 10 * tiny)

    def window(last: _Window) -> _Window:
        old, done, moved, memo = last
        step, count = stepper(old.rho), jnp.maximum(jnp.int32(_GROWTH * done), _FIRST)
        count = jnp.minimum(count, budget.max_steps - (old.steps - start.steps))

        def scaled_multipliers(v: list[Array]) -> list[Array]:
            return [split.moreau(*pair) for split, *pair in zip(splits, v, old.rho, strict=True)]

        def iterate(_: Array, carry: tuple[Array, Any, list[Array], Array]) -> Any:
            x, memo, v, steps = carry
            u = scaled_multipliers(v)
            x, memo, images, used = step(x, memo, [a - 2 * b for a, b in zip(v, u, strict=True)])
            v = [a + _RELAXATION * (Kx - a + b) for a, b, Kx in zip(v, u, images, strict=True)]
            return x, memo, v, steps + used

        before = [z + y / rho for z, y, rho in zip(old.z, old.y, old.rho, strict=True)]
        carry = old.x, linear.memo(terms, old.x, memo), before, old.steps
        x, memo, v, steps = loops.fori_loop(jnp.int32(0), count, iterate, carry)
        z = [split.prox(*pair) for split, *pair in zip(splits, v, old.rho, strict=True)]
        y = list(map(jnp.multiply, old.rho, scaled_multipliers(v)))
        new = old._replace(x=x, z=z, y=y, steps=steps)
        dz, dy = (
            [length(a - b) for a, b in zip(*pair, strict=True)] for pair in [(z, old.z), (y, old.y)]
        )

        if watch is not None:
            now, scale = watch(x)
            met = (jnp.abs(now - watch(old.x)[0]) <= 20 * tolerance * scale) & (done > 0)
        else:
            # The iterates approach the limit like a power of the count, so what is left of the
            # way is about their speed times the count. A stall passes this, but not the check.
            moved = jnp.maximum(length(x - old.x) - 4 * tiny * length(x), 0)
            ahead = (jnp.maximum(done + count, _HORIZON) / count).astype(tolerance.dtype)
            # A drift that does not slow down has much further to go.
            rate = jnp.minimum(divide(moved, last.moved), 0.98)
            left = moved * jnp.maximum(ahead, rate / (1 - rate))
            met = (left <= 3 * slack * tolerance * terms.variation(x, tolerance)) & (done > 0)

        # Each step adds ρ times the rounding error of K x to y, which must not drown it.
        most = [0.03 * tolerance * divide(length(v), tiny * length(x)) for v in y]
        most = [jnp.where(m > 0, m, jnp.inf) for m in most]
        # Nor may y / ρ drown z in v, as it would where g is linear and the secant is zero.
        least = [10 * tiny * length(v) / (tolerance * terms.variation(x, tolerance)) for v in y]
        rho = list(map(_adapted, splits, old.rho, dz, dy, least, most))
        return _Window(
            new._replace(rho=rho, converged=met),
            done + count,
            moved,
            memo if linear.remembers else None,
        )

    def go_on(last: _Window) -> Array:
        state = last.state
        spent = state.steps - start.steps >= budget.max_steps
        return ~state.converged & ~spent & jnp.isfinite(state.x.ravel()[0])

    def until_settled(last: _Window) -> _Window:
        """The check costs as much as a few steps, so it waits for that."""
        last = loops.while_loop(go_on, window, last)
        found = optimality(terms, last.state, tolerance)
        # The rounding errors of a transform keep the forces out of balance by some hundred eps,
        # however long it runs. Up to the promise of ten tolerances, that is not waited for.
        floor = jnp.clip(1000 * tiny, tolerance, 10 * tolerance)
        found = found._replace(stationarity=found.stationarity * (tolerance / floor))
        optimal = found.within(tolerance * slack**0.7)
        return last._replace(state=last.state._replace(converged=last.state.converged & optimal))

    memo = linear.memo(terms, start.x) if linear.remembers else None
    first = _Window(start._replace(converged=jnp.bool_(False)), jnp.int32(0), 0 * tolerance, memo)
    end = loops.while_loop(go_on, until_settled if watch is None else window, first).state
    if watch is not None:
        return end

    rho, A = [square.rho for square in terms.squares] + end.rho, terms.maps[terms.misfit]

    weight = rho[terms.misfit] if terms.misfit < len(rho) else 2  # the curvature of any misfit

    def response(error: Array) -> Array:
        return linear.inverse(rho)(A.back(weight * error, end.x))

    precise = survives_rounding(terms, end.x, A, response, tolerance)
    precise &= ~is_drowned(terms, end.x, tolerance)
    return end._replace(precise=(precise | ~end.converged) & (budget.tolerance >= tiny))
