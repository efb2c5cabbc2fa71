"""The minimizers of a composite objective as a function of λ, each found from the last."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import abs2, divide, magnitude
from jaxreg._core.pytree import pytree, static
from jaxreg._core.solution import Solution, Status, first_status
from jaxreg._operators.base import Operator
from jaxreg._problem.path import Choice, Path
from jaxreg._problem.problem import Problem
from jaxreg._solvers.proximal.baseline import centred
from jaxreg._solvers.proximal.derivative import differentiated
from jaxreg._solvers.proximal.hessian import Full
from jaxreg._solvers.proximal.layout import Layout
from jaxreg._solvers.proximal.solver import Solver
from jaxreg._solvers.proximal.start import resumed
from jaxreg._solvers.proximal.terms import Map, Splitting, State, SumOfSquares
from jaxreg._solvers.proximal.trial import Trial
from jaxreg._solvers.proximal.units import Units, posed, unexplained
from jaxreg._spectral.spectrum import Health


class Solved(NamedTuple):
    """An iterate, and the λ that it is for. `dof` is there if the solver has counted it."""

    lam: Array
    state: State
    dof: Array | None = None


def _spread(problem: Problem) -> Array:
    """The best constant, and a weighted mean of the residuals that each unknown touches.

    Only the penalty moves an unknown that the data barely see, and from zero it would take long.
    """
    A, b = problem.model.A, unexplained(problem)
    flat = A.apply(jnp.ones(A.in_shape, b.dtype))
    size = magnitude(flat)
    flat, b = flat / size, b / size
    level = divide(jnp.sum(flat.conj() * b), jnp.sum(abs2(flat)))
    reach = A.adjoint(flat)
    if_blur = jnp.min(reach.real) >= -1e-3 * magnitude(reach)
    rest = A.adjoint(b - level * flat) / (jnp.abs(reach) + 1e-4 * magnitude(reach))
    return jnp.where(if_blur, level + rest, 0).reshape(problem.shape)


@pytree
class ProximalPath(Path):
    """Its parameter is λ itself: a number, or a vector for several penalties.

    Attributes:
        exact: traces come from the dense Hessian, rather than from probes.
        blind: projects on what no term sees. Penalizing that gives the solution of least norm.
        first: the state at the problem's start, if it has one.
        known: the solution at the only λ that will be asked for, if it has been found.
        differentiated: solutions carry derivatives.
        shows: a search reports its progress.
    """

    problem: Problem
    units: Units
    solver: Solver
    health: Health
    exact: bool = static()
    blind: Operator | None = None
    first: Solved | None = None
    known: Solved | None = None
    differentiated: bool = static(default=False)
    shows: bool = static(default=False)

    @property
    def centred(self) -> Problem:
        """The problem without its baseline."""
        return centred(self.problem, self.units.baseline)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.centred, transform=self.solver.step is not None)

    def splitting(self, lam: Array) -> Splitting:
        """The terms at a vector λ."""
        splitting, one = (
            posed(self.layout, self.units, lam, self.differentiated),
            jnp.ones_like(self.units.x),
        )
        if self.blind is not None:
            splitting.squares.append(SumOfSquares(Map(self.blind, one), one))
        return splitting

    def _on_grid(self, z: Array) -> Array:
        """A step from the baseline, as the solver's unknown."""
        layout, z = self.layout, z.reshape(self.problem.shape) / self.units.x
        z = z if layout.columns is None else z / layout.columns
        return jnp.pad(z, [(0, a - b) for a, b in zip(layout.grid, z.shape, strict=True)], "edge")

    def cold(self, lam: Array) -> Solved:
        """The `first` state, or the data spread into any gaps and margins, or else nothing."""
        if self.first is not None:
            return self.first
        layout, x = self.layout, jnp.zeros(self.layout.grid, self.problem.b.dtype)
        x = self._on_grid(_spread(self.centred)) if layout.has_gaps else x
        return Solved(lam, self.splitting(lam).cold(x))

    def started(self, lam: Array) -> "ProximalPath":
        """With the `first` state. The start is taken to be for this λ, unless it has its own."""
        if (z := self.centred.first_step) is None:
            return self
        lam, x = self.problem.first_lambda(lam), self._on_grid(z)
        terms, plain = self.splitting(lam).prepared(), self.cold(lam).state.x
        # From a start that is far worse than none, x would lose digits by cancellation.
        x = jnp.where(terms.value(x) <= 10 * terms.value(plain), x, plain)
        return replace(self, first=Solved(lam, resumed(self.solver, terms, x)))

    def solved(self, lam: Array, last: Solved | None = None, slack: Any = 1) -> Solved:
        """The minimizer at a vector λ. A multiplier and its ρ start in proportion to λ²."""
        self, lam, last = lax.stop_gradient((self, lam, last))
        is_warm, last = last is not None or self.first is not None, last or self.cold(lam)
        splitting, state = self.splitting(lam), last.state
        if is_warm:
            pairs = list(zip(splitting.splits, self.splitting(last.lam).splits, strict=True))
            # Where all is at a kink already, a larger λ leaves the multipliers as they are.
            y = [
                v * jnp.where(jnp.any(new.function._part(z) != 0), ratio, jnp.minimum(ratio, 1))
                for z, v, (new, old) in zip(state.z, state.y, pairs, strict=True)
                for ratio in [new.weight / old.weight]
            ]
            rho = [r * (a.initial / b.initial) for r, (a, b) in zip(state.rho, pairs, strict=True)]
            if self.solver.step is None:  # at a large ρ, each kink would cost Newton a step
                rho = [5 * new.initial for new, _ in pairs]
            state = state._replace(y=y, rho=rho)
        return Solved(lam, self.solver.solve(splitting, state, slack=slack))

    def trial(self, lam: Array, solved: Solved) -> Trial:
        """All that is known of the minimizer at λ."""
        state, solver = solved.state, self.solver
        if self.differentiated:
            if self.exact and solver.step is not None:  # a small Hessian is cheap, and surer
                solver = replace(solver, storage=Full())
            state = differentiated(solver, self.splitting(lam), state)
        trial = Trial(self, lam, state, solved)
        return trial if solved.dof is None else trial.given(traces=(solved.dof, solved.dof))

    def knowing(self, solved: Solved) -> "ProximalPath":
        return replace(self, known=solved)

    def health_at(self, p: Array) -> Health:
        assert self.known is not None
        state = self.known.state
        lost = ~state.precise | self.trial(jnp.atleast_1d(p), self.known).spoiled_by_rounding
        return self.health._replace(unsettled=~state.converged, lost=lost)

    def fixed(self, param: Array) -> Choice:
        status = first_status((jnp.any(param < 0), Status.BOUNDARY))
        return Choice(jnp.maximum(param, 0), status, jnp.bool_(False))

    def solution(self, p: Array) -> Solution:
        assert self.known is not None
        return self.trial(jnp.atleast_1d(p), self.known).outcome
