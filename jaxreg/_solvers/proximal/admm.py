"""The alternating direction method of multipliers, over-relaxed, with a ρ that adapts.

Each split keeps the one vector v = z + y / ρ, as in Douglas and Rachford's method. The steps come
in windows that grow with their number. Only after one is ρ changed, or convergence tested.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.linalg import divide, eps
from jaxreg._solvers.base import Budget
from jaxreg._solvers.proximal.terms import Splitting, State, length

_RELAXATION = 1.8
_GROWTH = 0.3
_FIRST = 5
_HORIZON = 50
"""A warm start is assumed to converge as slowly as a cold one does after this many steps."""


Watch = Callable[[Array], tuple[Array, Array]]
"""From x to a number, and the size against which its change is measured."""


class _Progress(NamedTuple):
    state: State
    iterations: Array


def _adapted(split: Any, rho: Array, dz: Array, dy: Array) -> Array:
    """The curvature that g has shown over the window, within twice the last ρ."""
    ratio = jnp.where(dz > 0, divide(dy, dz), jnp.where(dy > 0, jnp.inf, rho))
    return jnp.clip(jnp.clip(ratio, rho / 2, 2 * rho), split.natural * 1e-4, split.natural * 1e5)


def admm(
    splitting: Splitting,
    linear: Any,
    start: State,
    budget: Budget,
    watch: Watch | None = None,
    slack: Any = 1,
) -> State:
    """Minimize. With `watch`, only its number has to settle, rather than all of x.

    `slack` relaxes the test of x, which is slow to settle where the data barely see it, but not
    those of the defects.
    """
    splits, stepper = splitting.splits, linear.stepper(splitting, start.x)
    tiny, floor = eps(start.x.dtype), 1e-3 * start.x.size**0.5

    def window(progress: _Progress) -> _Progress:
        old, done = progress
        step, count = stepper(old.rho), jnp.maximum(jnp.int32(_GROWTH * done), _FIRST)
        count = jnp.minimum(count, budget.max_steps - (old.steps - start.steps))

        def pushes(v: list[Array]) -> list[Array]:
            return [split.push(*pair) for split, *pair in zip(splits, v, old.rho, strict=True)]

        def iterate(_: Array, carry: tuple[Array, Any, list[Array], Array]) -> Any:
            x, memo, v, steps = carry
            u = pushes(v)
            x, memo, images, used = step(x, memo, [a - 2 * b for a, b in zip(v, u, strict=True)])
            v = [a + _RELAXATION * (Kx - a + b) for a, b, Kx in zip(v, u, images, strict=True)]
            return x, memo, v, steps + used

        before = [z + y / rho for z, y, rho in zip(old.z, old.y, old.rho, strict=True)]
        carry = old.x, linear.memo(splitting, old.x), before, old.steps
        x, _, v, steps = loops.fori_loop(jnp.int32(0), count, iterate, carry)
        z = [split.prox(*pair) for split, *pair in zip(splits, v, old.rho, strict=True)]
        y = list(map(jnp.multiply, old.rho, pushes(v)))
        dz, dy = (
            [length(a - b) for a, b in zip(*pair, strict=True)] for pair in [(z, old.z), (y, old.y)]
        )

        # The iterates approach the limit like a power of the count, so what is left of the way is
        # about their speed times the count. v moves by K x − z; times ρ, that is the dual defect.
        ahead = (jnp.maximum(done + count, _HORIZON) / count).astype(budget.tolerance.dtype)
        size, moved = length(x) + floor, length(x - old.x)
        gaps = [
            (a + b / rho) / (_RELAXATION * count) for a, b, rho in zip(dz, dy, old.rho, strict=True)
        ]
        primal = length(*gaps) / size
        dual = length(*map(jnp.multiply, old.rho, gaps))
        forces = length(*y) + tiny**0.5 * size * length(*old.rho)
        tolerance = jnp.maximum(budget.tolerance, 10 * tiny)
        met = (moved * ahead <= 3 * slack * tolerance * size) & (primal <= tolerance)
        met &= dual <= 10 * tolerance * forces
        if watch is not None:
            now, scale = watch(x)
            met = jnp.abs(now - watch(old.x)[0]) <= 20 * tolerance * scale
        rho = list(map(_adapted, splits, old.rho, dz, dy))
        precise = budget.tolerance >= tiny
        return _Progress(State(x, z, y, rho, steps, met & (done > 0), precise), done + count)

    def go_on(progress: _Progress) -> Array:
        state = progress.state
        spent = state.steps - start.steps >= budget.max_steps
        return ~state.converged & ~spent & jnp.isfinite(state.x.ravel()[0])

    first = _Progress(start._replace(converged=jnp.bool_(False)), jnp.int32(0))
    return loops.while_loop(go_on, window, first).state
