"""The degrees of freedom, tr A H⁻¹Aᴴ, estimated until the estimate is good enough.

For a vector z of random signs, zᴴ A H⁻¹Aᴴ z has that mean (Hutchinson's). Its relative variance
is large if few modes are fitted. So each of the first samples also gives a direction, whose share
of the trace is then computed outright and projected out of later samples, as in Hutch++.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.autodiff import change
from jaxreg._core.linalg import abs2, divide, dot, eps, norm, signs
from jaxreg._linalg.krylov_basis import combine, inner, row
from jaxreg._solvers.base import Budget
from jaxreg._solvers.cg.normal import Normal
from jaxreg._solvers.cg.solver import Calibration, minimizer, solve_loosely

_MOST_SOLVES = 96
_DEVIATION = 0.02
"""The standard deviation to aim for, as a share of the trace."""


class Trace(NamedTuple):
    """The estimate Σ weightₖ uₖᴴ A H⁻¹Aᴴ uₖ, where `_vector` gives uₖ from the `directions`."""

    value: Array
    weights: Array
    directions: Array


def _is_direction(k: Array, directions: Array) -> Array:
    return (k % 2 == 1) & (k < 2 * len(directions))


def _beside(directions: Array, count: Array, v: Array) -> Array:
    return v - combine(directions, inner(directions, v) * (jnp.arange(len(directions)) < count))


def _vector(k: Array, directions: Array) -> Array:
    sample = _beside(directions, k // 2, signs(directions[0], 100 + k))
    return jnp.where(_is_direction(k, directions), row(directions, k // 2), sample)


def _loose(budget: Budget) -> Budget:
    """A quadratic form has the square of the solution's error."""
    return budget._replace(tolerance=jnp.minimum(0.1, 3 * budget.tolerance**0.5))


class _State(NamedTuple):
    k: Array
    forms: Array
    precisions: Array
    variance: Array
    directions: Array

    def weights(self) -> Array:
        """Samples count by their precision, and a direction for the samples that follow it."""
        shares = divide(self.precisions, jnp.sum(self.precisions))
        later = lax.cumsum(shares, reverse=True)
        return jnp.where(_is_direction(jnp.arange(_MOST_SOLVES), self.directions), later, shares)

    def value(self) -> Array:
        return jnp.sum(self.weights() * self.forms)


def estimate(normal: Normal, known: Calibration, budget: Budget, like: Array) -> Trace:
    """The trace. `like` is an array of data."""
    room = max(1, min(16, like.size, 2**21 // like.size))

    def go_on(state: _State) -> Array:
        precise = jnp.sum(state.precisions) * (_DEVIATION * state.value()) ** 2 >= 1
        nothing = (state.k > 0) & ~(state.value() > 0)
        return (state.k < _MOST_SOLVES) & ~precise & ~nothing

    def step(state: _State) -> _State:
        k, forms, precisions, before, directions = state
        g = normal.back(_vector(k, directions))
        seen = jnp.where(_is_direction(k, directions), 0, 1e-3 * jnp.sum(forms))
        it, _ = solve_loosely(normal, known, _loose(budget), g, seen)
        image = _beside(directions, k // 2, _beside(directions, k // 2, normal.fit(it.x)))
        variance, sample = 2 * jnp.sum(abs2(image)), ~_is_direction(k, directions)
        # The last sample's variance stands in, since a sample's own is small when it is by chance.
        doubt = jnp.maximum(jnp.where(k > 0, before, variance), variance / 4)
        precision = jnp.where(sample, 1 / (doubt + eps(doubt.dtype) ** 2), 0)
        new = image * divide(1, norm(image)) * (variance > eps(doubt.dtype) * it.energy)
        new = jnp.where(sample & (k < 2 * room), new, row(directions, k // 2))
        return _State(
            k + 1,
            forms.at[k].set(it.energy),
            precisions.at[k].set(precision),
            jnp.where(sample, variance, before),
            lax.dynamic_update_index_in_dim(directions, new, k // 2, 0),
        )

    empty = jnp.zeros(_MOST_SOLVES, normal.p.dtype)
    start = _State(jnp.int32(0), empty, empty, empty[0], jnp.zeros((room, *like.shape), like.dtype))
    state = loops.while_loop(go_on, step, start)
    return Trace(state.value(), state.weights(), state.directions)


def followed(trace: Trace, normal: Normal, known: Calibration, budget: Budget) -> Array:
    """The estimate, with its derivative. Each solve is done again, so that none is stored."""
    budget = budget._replace(tolerance=jnp.minimum(0.03, 30 * budget.tolerance))

    def form(k: Array) -> Array:
        u = _vector(k, trace.directions) * (trace.weights[k] > 0)
        fixed = lax.stop_gradient(normal)
        x = solve_loosely(fixed, known, budget, fixed.back(u))[0].x
        x = minimizer(x, jnp.zeros_like(x), normal, u, known, budget, loose=True)
        fit = normal.fit(x)
        return dot(2 * u - fit, fit) - normal.p**2 * jnp.sum(abs2(normal.rough(x)))

    @jax.checkpoint
    def add(total: Array, k: Array) -> tuple[Array, None]:
        weight = trace.weights[k]
        return total + weight * loops.cond(weight > 0, lambda: form(k), lambda: 0 * weight), None

    total = loops.scan(add, jnp.zeros_like(trace.value), jnp.arange(_MOST_SOLVES, dtype=jnp.int32))
    return trace.value + change(total[0])
