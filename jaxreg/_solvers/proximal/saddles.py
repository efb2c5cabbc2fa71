"""Leaving a saddle, which passes the check of optimality as a minimum does.

A saddle has a direction of negative curvature. On a dense Hessian that is an eigenvector. Otherwise
conjugate gradients on a random right-hand side meet one unless the Hessian is positive, or nearly
so (Steihaug 1983; Royer, O'Neill and Wright 2020).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.lapack import eigh
from jaxreg._core.linalg import divide, dot, matmul, scattered
from jaxreg._core.pytree import select
from jaxreg._linalg.cg import descend
from jaxreg._solvers.proximal.hessian import Full, flat, hessian_terms, product, shaped
from jaxreg._solvers.proximal.linear import LinearStep
from jaxreg._solvers.proximal.terms import Splitting, State, length

_MOST_ESCAPES, _PROBING_STEPS = 8, 40

_STIFF = 100
"""The factor on ρ that keeps a direction off the kinks and bounds at which x sits."""


def _way_down(terms: Splitting, state: State, step: LinearStep | None, steps: Array) -> Array:
    """A direction of unit length and of negative curvature, or zeros."""
    x, rho = state.x, [_STIFF * jnp.maximum(split.initial, 1) for split in terms.splits]
    hessian, noise = hessian_terms(terms, state.z, state.y, rho, x), scattered(x, 11)
    if step is None:
        values, vectors = eigh(jnp.nan_to_num(Full().matrix(hessian, x)))
        d = shaped(
            matmul(
                vectors,
                jnp.minimum(values, 0) * flat(noise + 1j * noise if jnp.iscomplexobj(x) else noise),
            ),
            x,
        )
    else:
        inverse = step.inverse([square.rho for square in terms.squares] + state.rho)
        end = descend(lambda d: product(hessian, d), inverse, noise, 1e-3, steps)
        d = end.direction - inverse(end.r)  # the one at which it stopped
    d = divide(d, length(d))
    own = dot(d, product(hessian[-len(terms.smooths) :], d))
    return jnp.where(dot(d, product(hessian, d)) < -1e-3 * jnp.abs(own), d, 0)


class _Attempt(NamedTuple):
    state: State
    start: Array
    value: Array
    escapes: Array
    over: Array


def past_saddles(
    minimize: Callable[[State], State],
    terms: Splitting,
    start: State,
    step: LinearStep | None,
    tolerance: Array,
    looks: Array | bool,
) -> State:
    """`minimize`, and again from beside each saddle at which it ends, if it `looks` for them."""

    def attempt(last: _Attempt) -> _Attempt:
        state = minimize(last.state._replace(x=last.start))
        value = terms.value(state.x)
        # If leaving gained next to nothing, the floor is flat and the last point will do.
        gained = ~(last.value - value <= tolerance * jnp.abs(value))
        state = select(value > last.value, last.state, state)
        wanted = looks & gained & state.converged
        d = _way_down(terms, state, step, jnp.where(wanted, _PROBING_STEPS, 0))
        beside = state.x + 0.1 * terms.variation(state.x, tolerance) * d
        return _Attempt(state, beside, value, last.escapes + 1, ~(wanted & jnp.any(d != 0)))

    first = _Attempt(start, start.x, jnp.inf + tolerance, jnp.int32(0), jnp.bool_(False))
    end = loops.while_loop(lambda last: ~last.over & (last.escapes < _MOST_ESCAPES), attempt, first)
    return end.state._replace(converged=end.state.converged & end.over)
