"""The minimizers of a composite objective as a function of λ, each found from the last."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import abs2, divide, magnitude, norm
from jaxreg._core.pytree import pytree, static
from jaxreg._core.solution import Solution, Status, first_status
from jaxreg._operators.base import Operator
from jaxreg._problem.path import Choice, Path
from jaxreg._problem.problem import Problem
from jaxreg._solvers.proximal.baseline import centred
from jaxreg._solvers.proximal.derivative import differentiated
from jaxreg._solvers.proximal.fields import lifted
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


def _field_place(problem: Problem) -> int | None:
    """That of the term that adds a field to the unknown, if one does."""
    return next((j for j, R in enumerate(problem.penalties, 1) if R._field_ratio is not None), None)


def layout_of(problem: Problem, transform: bool) -> Layout:
    """`Layout.of`, with any field."""
    layout, place = Layout.of(problem, transform), _field_place(problem)
    if place is None:
        return layout
    return lifted(layout, place, problem.penalties[place - 1]._field_ratio, problem.shape)  # type: ignore[arg-type]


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


def _sensible(problem: Problem, size: Array) -> Array:
    """A start for a function that may not be convex, nor have a value at zero or on a bound."""
    A, b, spread = problem.model.A, unexplained(problem), _spread(problem)
    descent = A.adjoint(b / magnitude(b))
    descent = descent.reshape(spread.shape) * divide(size * descent.size**0.5, norm(descent))
    z = jnp.where(jnp.any(spread != 0), spread, descent)
    if problem.bounds is None:
        return z
    lower, upper = (end.reshape(z.shape) for end in problem.room)
    margin = jnp.minimum(0.01 * size, (upper - lower) / 4)
    return jnp.clip(z, lower + margin, upper - margin)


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
    def field(self) -> int | None:
        return _field_place(self.problem)

    @property
    def layout(self) -> Layout:
        return layout_of(self.centred, transform=self.solver.step is not None)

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
        z = jnp.pad(z, [(0, a - b) for a, b in zip(layout.grid, z.shape, strict=True)], "edge")
        return jnp.stack([z] + [0 * z] * z.ndim) if layout.has_field else z

    def cold(self, lam: Array) -> Solved:
        """The `first` state, or the data spread into any gaps and margins, or else nothing."""
        if self.first is not None:
            return self.first
        layout, terms, problem = self.layout, self.splitting(lam), self.centred
        if terms.smooths:
            return Solved(lam, terms.cold(self._on_grid(_sensible(problem, self.units.x))))
        x = jnp.zeros(layout.shape, problem.b.dtype)
        return Solved(lam, terms.cold(self._on_grid(_spread(problem)) if layout.has_gaps else x))

    def started(self, lam: Array) -> "ProximalPath":
        """With the `first` state. The start is taken to be for this λ, unless it has its own."""
        if (z := self.centred.first_step) is None:
            return self
        lam, x = self.problem.first_lambda(lam), self._on_grid(z)
        terms, plain = self.splitting(lam).prepared(), self.cold(lam).state.x
        # From a start that is far worse than none, x would lose digits by cancellation.
        # But where there are several minima, it is the user's choice among them.
        value = terms.value(x)
        x = jnp.where(
            jnp.isfinite(value) & (terms.may_have_saddles | ~(value > 10 * terms.value(plain))),
            x,
            plain,
        )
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
