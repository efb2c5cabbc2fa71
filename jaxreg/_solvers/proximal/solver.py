"""One interface to both methods, and the derivative of a minimizer."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._compat.jaxprs import alike
from jaxreg._core.autodiff import change, implicit, symmetric_solve
from jaxreg._core.linalg import magnitude, voided
from jaxreg._core.pytree import pytree
from jaxreg._solvers.base import Budget
from jaxreg._solvers.proximal import linear
from jaxreg._solvers.proximal.admm import Watch, admm
from jaxreg._solvers.proximal.layout import Layout
from jaxreg._solvers.proximal.newton import newton
from jaxreg._solvers.proximal.terms import Splitting, Square, State, Tangent


@pytree
class Solver:
    """ADMM with this linear step, or Newton's method if there is none."""

    step: Any
    budget: Budget

    @classmethod
    def by_admm(cls, layout: Layout, splitting: Splitting, dtype: Any, budget: Budget) -> "Solver":
        """With the linear step that the structure allows."""
        maps, grid = splitting.maps, layout.grid
        if layout.boundary is not None:
            return cls(linear.Waves.of(maps, grid, layout.boundary, dtype, exact=True), budget)
        kind = linear.preconditioner_for(layout.operators, grid)
        if kind == "SVD":
            first = [K.operator is layout.operators[0] for K in maps].index(True)
            return cls(linear.Inexact(linear.Singular.of(maps, first, dtype)), budget)
        if kind == "diagonal":
            return cls(linear.Inexact(linear.Diagonals.of(maps, grid, dtype)), budget)
        boundary = "periodic" if kind == "FFT" else "reflect"
        return cls(linear.Inexact(linear.Waves.of(maps, grid, boundary, dtype, False)), budget)

    def solve(
        self, splitting: Splitting, start: State, watch: Watch | None = None, slack: Any = 1
    ) -> State:
        """Minimize, from constants. The steps add to those of `start`."""
        self, splitting, start = lax.stop_gradient((self, splitting, start))
        if self.step is None:
            return newton(splitting.prepared(), start, self.budget)
        return admm(splitting.prepared(), self.step, start, self.budget, watch, slack)

    def within(self, factor: float, steps: Any) -> "Solver":
        """With this multiple of the tolerance, and these steps."""
        return replace(self, budget=Budget(factor * self.budget.tolerance, steps))

    def polished(self, splitting: Splitting, state: State) -> State:
        """The minimizer, closely enough for its derivative, which depends on every kink.

        At the tolerance itself, so many of TV's are misplaced that a gradient can be 60% off.
        """
        if self.step is None or not splitting.splits:
            return state
        steps = jnp.minimum(self.budget.max_steps, 10 * state.steps + 200)
        finer = self.within(1 / 20, jnp.where(state.converged, steps, 0)).solve(splitting, state)
        return finer._replace(steps=state.steps, converged=state.converged, precise=state.precise)

    def followed(self, splitting: Splitting, state: State) -> State:
        """The constant minimizer, with derivatives in `splitting`. They take one more solve."""
        state = lax.stop_gradient(self.polished(splitting, state))
        splitting = splitting._replace(
            splits=[replace(s, natural=lax.stop_gradient(s.natural)) for s in splitting.splits]
        )
        v = [z + y / s.natural for s, z, y in zip(splitting.splits, state.z, state.y, strict=True)]
        x, v = implicit(
            (state.x, v), _defect, splitting, state, lax.stop_gradient(self), invert=_invert
        )
        z = [split.prox(u, split.natural) for split, u in zip(splitting.splits, v, strict=True)]
        y = [s.natural * s.push(u, s.natural) for s, u in zip(splitting.splits, v, strict=True)]
        moved = jax.tree.map(lambda a, b: a + change(b), (state.z, state.y), (z, y))
        return state._replace(x=x, z=moved[0], y=moved[1])


def _defect(root: Any, splitting: Splitting, *_: Any) -> Any:
    """Zero at a minimizer x with v = z + y / ρ. Its Jacobian in (x, v) is symmetric."""
    x, v = root
    pairs = [(s, u, s.K(x)) for s, u in zip(splitting.splits, v, strict=True)]
    pull = splitting.pull(x, [s.natural * (u - Kx) for s, u, Kx in pairs])
    return -pull, [s.natural * (Kx - s.prox(u, s.natural)) for s, u, Kx in pairs]


def _tangent(rhs: Any, splitting: Splitting, state: State, solver: Solver) -> Any:
    """Solve with that Jacobian. A derivative has no status, so if only this fails, it is NaN."""
    force, pushes = rhs
    shifts = [push / split.natural for split, push in zip(splitting.splits, pushes, strict=True)]
    sizes = [
        jnp.sqrt(jnp.mean(jnp.abs(v / magnitude(v)) ** 2)) * magnitude(v) for v in (force, *shifts)
    ]
    unit = magnitude(jnp.stack(sizes))
    splits = [
        Tangent(split, z, y, split.natural, shift / unit)
        for split, z, y, shift in zip(splitting.splits, state.z, state.y, shifts, strict=True)
    ]
    linearized = Splitting(
        [Square(K, rho) for K, rho, _ in splitting.squares], splits, force / unit
    )
    x, z = jax.tree.map(jnp.zeros_like, (force, pushes))

    solver = solver.within(1 if solver.step is None else 10, solver.budget.max_steps)
    end = solver.solve(linearized, state._replace(x=x, z=z, y=z))
    v = [z + y / split.natural for split, z, y in zip(splits, end.z, end.y, strict=True)]
    return jax.tree.map(lambda a: voided(a * unit, end.converged | ~state.converged), (end.x, v))


def _invert(root: Any, rhs: Any, splitting: Splitting, state: State, solver: Solver) -> Any:
    root, rhs, splitting, state, solver = alike((root, rhs, splitting, state, solver))
    return symmetric_solve(
        lambda v: jax.jvp(lambda root: _defect(root, splitting), (root,), (v,))[1],
        rhs,
        lambda v: _tangent(v, *lax.stop_gradient((splitting, state, solver))),
    )
