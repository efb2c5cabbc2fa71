"""The proximal solvers, as the warm-started search uses them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxreg._core import progress
from jaxreg._core.linalg import abs2, divide, magnitude, sqrt
from jaxreg._core.pytree import pytree
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.path import Choice
from jaxreg._rules import warm
from jaxreg._rules.base import Rule
from jaxreg._solvers.proximal.baseline import centred
from jaxreg._solvers.proximal.path import ProximalPath, Solved
from jaxreg._solvers.proximal.units import Units, unexplained


@pytree
class _WarmProximal(warm.WarmSolver[Solved]):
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
        second = 2 * b - jnp.roll(b, 1, -1) - jnp.roll(b, -1, -1)
        level = divide(jnp.mean(sqrt(abs2(second))) / 2, sqrt(jnp.mean(abs2(b))))
        return 4 * jnp.clip(100 * level, 0.06, 6) ** 0.75 * units.lam

    @property
    def highest(self) -> Array:
        return self.path.units.limited(jnp.full_like(self.path.units.lam, jnp.inf))

    @property
    def accuracy(self) -> Array:
        return self.path.solver.budget.tolerance * (1e-3 if self.dense else 1)

    @property
    def dense(self) -> bool:
        return self.path.solver.step is None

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
        return self.path.solved(lam, last, looseness)

    def converged(self, solved: Solved) -> Array:
        return solved.state.converged

    def statistics(self, lam: Array, solved: Solved, unread: Array | None = None) -> Candidate:
        path, solver = self.path, self.path.solver
        if unread is not None:
            steps = jnp.where(unread, 0, solver.budget.max_steps)
            path = replace(path, solver=solver.within(1, steps))
        return path.trial(lam, solved)


def choose(path: ProximalPath, param: Rule) -> Choice:
    """The rule's choice, as a vector."""
    return warm.choose(_WarmProximal(path), param)


def differentiate(path: ProximalPath, param: Rule, choice: Choice) -> Array:
    """That vector on a differentiable path, with its derivative."""
    return warm.differentiate(_WarmProximal(path), param, choice)
