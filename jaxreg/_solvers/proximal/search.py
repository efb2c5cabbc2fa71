"""The proximal solvers, as the warm-started search uses them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxreg._core import progress
from jaxreg._core.linalg import abs2, divide, magnitude, norm, sqrt
from jaxreg._core.pytree import pytree, select
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.path import Choice
from jaxreg._rules import warm
from jaxreg._rules.base import Rule
from jaxreg._solvers.proximal.baseline import centred
from jaxreg._solvers.proximal.path import ProximalPath, Solved
from jaxreg._solvers.proximal.units import Units, unexplained

_LEAST_STEPS = 600
"""Enough for ADMM's head start and for Newton's method after it."""


@pytree
class WarmProximal(warm.WarmSolver[Solved]):
    """Each solve is by the path's own solver."""

    path: ProximalPath

    @property
    def origin(self) -> Array:
        """A multiple of `Units.lam`, by the roughness of the data.

        On images with 1% of noise the best is near 0.5, and grows like the noise to the power 3/4.
        """
        # The lattice moves with the data, and so the origin needs its derivative.
        units = Units.of(self.path.problem) if self.path.differentiated else self.path.units
        b = unexplained(centred(self.path.problem, units.baseline))
        b /= magnitude(b)
        second = 2 * b - jnp.roll(b, 1) - jnp.roll(b, -1)
        level = divide(jnp.mean(sqrt(abs2(second))) / 2, sqrt(jnp.mean(abs2(b))))
        return 4 * jnp.clip(100 * level, 0.06, 6) ** 0.75 * units.lam

    @property
    def hint(self) -> Array:
        return self.path.problem.first_lambda(jnp.full_like(self.path.units.lam, jnp.inf))

    @property
    def highest(self) -> Array:
        return self.path.units.limited(jnp.full_like(self.path.units.lam, jnp.inf))

    @property
    def accuracy(self) -> Array:
        return self.path.solver.budget.tolerance * (1e-3 if self.path.solver.step is None else 1)

    @property
    def dense(self) -> bool:
        return self.path.exact

    @property
    def linear(self) -> bool:
        return self.path.problem.is_linear

    @property
    def whitened(self) -> bool:
        return self.path.problem.knows_noise

    def cold(self, lam: Array) -> Solved:
        return self.path.cold(lam)

    def solve(self, lam: Array, last: Solved, looseness: Array | int = 1) -> Solved:
        if self.path.shows and not self.path.differentiated:
            progress.solved(lam)
        if (first := self.path.first) is not None and not self.path.differentiated:
            near, nearer = (norm(jnp.log(lam / start.lam)) for start in (last, first))
            first = first._replace(state=first.state._replace(steps=last.state.steps))
            last = select(nearer < near, first, last)
        if self.dense:
            return self.path.solved(lam, last, looseness)
        # A solve that ends at this limit is near enough to say whether its λ is an improvement.
        most = self.path.solver.budget.max_steps
        steps = jnp.where((looseness > 1) & (last.state.steps > 0), self._affordable(last), most)
        state = self._within(steps).solved(lam, last, looseness).state
        cut = (steps < most) & (state.steps - last.state.steps >= steps)
        return Solved(lam, state._replace(converged=state.converged | cut))

    def _affordable(self, solved: Solved) -> Array:
        """The steps for a look ahead, which is at most as dear as the whole way there."""
        steps = jnp.maximum(solved.state.steps, _LEAST_STEPS)
        return jnp.minimum(steps, self.path.solver.budget.max_steps)

    def _within(self, steps: Array) -> ProximalPath:
        return replace(self.path, solver=self.path.solver.within(1, steps))

    def converged(self, solved: Solved) -> Array:
        return solved.state.converged

    def statistics(self, lam: Array, solved: Solved, unread: Array | None = None) -> Candidate:
        if unread is None:
            return self.path.trial(lam, solved)
        return self._within(jnp.where(unread, 0, self._affordable(solved))).trial(lam, solved)


def choose(path: ProximalPath, param: Rule) -> Choice:
    """The rule's choice, as a vector."""
    return warm.choose(WarmProximal(path), param)


def differentiate(path: ProximalPath, param: Rule, choice: Choice) -> Array:
    """That vector on a differentiable path, with its derivative."""
    return warm.differentiate(WarmProximal(path), param, choice)
