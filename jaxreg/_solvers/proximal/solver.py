"""One interface to both methods."""

import functools
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.pytree import pytree, select
from jaxreg._solvers.base import Budget
from jaxreg._solvers.proximal.admm import Watch, admm
from jaxreg._solvers.proximal.hessian import Storage
from jaxreg._solvers.proximal.linear import LinearStep
from jaxreg._solvers.proximal.newton import NEWTON_STEPS, newton
from jaxreg._solvers.proximal.saddles import past_saddles
from jaxreg._solvers.proximal.terms import Splitting, State

_MILD = 10
"""The largest ρ from which Newton's method starts, since a kink is found sooner if it is wide."""

_HEAD_START = 500
"""The steps that ADMM gets before Newton's method takes over. They cost about as much as it."""

_LAST_STEPS = 50
"""Those that Newton's method gets if ADMM has converged."""


@pytree
class Solver:
    """ADMM, Newton's method, or the first and then the second.

    Attributes:
        step: ADMM's linear step.
        storage: that of Newton's matrix.
    """

    step: LinearStep | None
    storage: Storage | None
    budget: Budget

    def solve(
        self, terms: Splitting, start: State, watch: Watch | None = None, slack: Array | int = 1
    ) -> State:
        """Minimize, from constants. The steps add to those of `start`."""
        self, terms, start = lax.stop_gradient((self, terms, start))
        terms = terms.prepared()
        self = self.around(terms, start.x)
        if watch is not None or not terms.may_have_saddles:
            return self._stationary(terms, start, watch, slack)
        minimize = functools.partial(self._stationary, terms, watch=None, slack=slack)
        return past_saddles(minimize, terms, start, self.step, self.budget.tolerance, slack == 1)

    def around(self, terms: Splitting, x: Array) -> "Solver":
        """For a solve that starts at x."""
        return replace(self, step=self.step and self.step.around(terms, x))

    def _stationary(
        self, terms: Splitting, start: State, watch: Watch | None, slack: Array | int
    ) -> State:
        tolerance, most = self.budget
        if self.step is None:
            assert self.storage is not None
            mild = [jnp.minimum(rho, _MILD) for rho in start.rho]
            return newton(terms, self.storage, start._replace(rho=mild), self.budget)
        if self.storage is None or watch is not None:
            return admm(terms, self.step, start, self.budget, watch, slack)

        first = admm(
            terms, self.step, start, Budget(tolerance, jnp.minimum(most, _HEAD_START)), None, slack
        )
        # ADMM can pass the check while it still drifts along a nearly flat floor. Newton's method
        # reaches the end of that, so only a search that is content with less goes without it.
        left = jnp.minimum(most - (first.steps - start.steps), NEWTON_STEPS)
        left = jnp.where(first.converged, jnp.minimum(left, _LAST_STEPS) * (slack == 1), left)
        # Newton's ρ grows far beyond any that ADMM could go on with.
        second = newton(terms, self.storage, first, Budget(tolerance, left))._replace(rho=first.rho)
        return select(first.converged & ~(second.converged & second.precise), first, second)

    def within(self, factor: float, steps: Array) -> "Solver":
        """With this multiple of the tolerance, and these steps."""
        return replace(self, budget=Budget(factor * self.budget.tolerance, steps))
