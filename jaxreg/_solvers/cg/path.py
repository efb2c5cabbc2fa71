"""The minimizer itself at one λ, found by iteration, with its implicit derivative."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import change
from jaxreg._core.linalg import abs2, divide, eps, magnitude
from jaxreg._core.pytree import pytree, static, updated
from jaxreg._core.solution import Status
from jaxreg._problem.path import Choice, Path, SummedPath
from jaxreg._problem.problem import Problem
from jaxreg._solvers.base import Budget
from jaxreg._solvers.cg import trace
from jaxreg._solvers.cg.normal import Normal, Scaling
from jaxreg._solvers.cg.solver import Calibration, Refined, calibrate, minimizer, remainder, solve
from jaxreg._solvers.spectral.path import FilterPath
from jaxreg._spectral.spectrum import Health, Scales, Wrt


class CGSolution(NamedTuple):
    """All that is known at the chosen λ. `solved.x` is in the units of `Normal`, for b / size."""

    calibration: Calibration
    solved: Refined
    dof: trace.Trace
    size: Array


@pytree
class CGPath(Path):
    """A path that is only ever solved at the p that has been chosen.

    Attributes:
        scale: the λ for which p = 1.
        projection: the small problem on which a rule has chosen, if one has.
        solves: if not, the projection's solution and status stand, and gain only the derivative
            and the degrees of freedom of the minimizer.
    """

    problem: Problem
    health: Health
    factors: Scaling
    budget: Budget
    scale: Array
    projection: "ProjectedPath | None" = None
    known: CGSolution | None = None
    wrt: Wrt = static(default=Wrt.NOTHING)
    solves: bool = static(default=True)

    @classmethod
    def of(cls, problem: Problem, factors: Scaling, budget: Budget, wrt: Wrt) -> "CGPath":
        no = jnp.bool_(False)
        health = Health(jnp.isfinite(factors.a * factors.l), no, no, no)
        return cls(problem, health, factors, budget, factors.a / factors.l, wrt=wrt)

    @property
    def scales(self) -> Scales:
        floor = jnp.full_like(self.scale, eps(self.scale.dtype))
        return Scales(self.scale, magnitude(self.problem.b), floor, floor, jnp.bool_(False), 1)

    def fixed(self, param: Array) -> Choice:
        if not self.solves:
            return self.searched().fixed(param)
        return Choice(jnp.abs(param) / self.scale, jnp.int32(Status.OK), jnp.bool_(False))

    def searched(self) -> Path:
        assert self.projection is not None
        return self.projection

    def knowing(self, solved: CGSolution) -> "CGPath":
        return replace(self, known=solved)

    def _normal(self, p: Array) -> Normal:
        normal = Normal.of(self.problem.model, self.factors)
        return normal.at(p * (self.scale / normal.unit))

    def _fading(self, p: Array) -> Array:
        """Without an L, x is Aᴴb / λ² beyond the highest p that can be solved for."""
        normal = self._normal(p)
        excess = jnp.maximum(p * (self.scale / normal.unit) / normal.highest, 1)
        return (1 / excess) ** 2 if normal.L is None else jnp.ones_like(p)

    def find(self, p: Array, start: Array | None = None, steps: Array | None = None) -> CGSolution:
        """Solve at p, from the step `start`. With its `steps`, that is the solution already."""
        finite = self.problem.valid  # or else the iteration would use up its budget
        b, normal = jnp.where(finite, self.problem.b, 0), self._normal(p)
        size, known = magnitude(b), calibrate(normal, b.dtype, self.budget)
        x = jnp.zeros(normal.shape, b.dtype)
        if start is not None:
            x = jnp.where(
                finite, divide(start.reshape(x.shape) * (self.factors.a / size), self._fading(p)), 0
            )
        if start is not None and steps is None:
            # From a start that is worse than none, x would lose digits by cancellation.
            _, misfit, penalty = normal.residual(x, b / size)
            useful = misfit + normal.p**2 * penalty <= jnp.sum(abs2(b / size))
            x = jnp.where(useful & ~known.singular, x, 0)
        if steps is None:
            solved = solve(normal, known, self.budget, b / size, 0, x)
        else:
            solved = Refined(x, steps, jnp.bool_(True), jnp.bool_(True))
        return CGSolution(known, solved, trace.estimate(normal, known, self.budget, b), size)

    def health_at(self, p: Array) -> Health:
        assert self.known is not None
        if not self.solves:
            return self.searched().health
        *_, singular, found = self.known.calibration
        solved, normal = self.known.solved, self._normal(p)
        converged, L = found & solved.converged, self.problem.model.penalty
        too_small = singular & (p > 0) & (L is None)
        return self.health._replace(
            unsettled=self.health.unsettled | (~converged & ~singular),
            lost=~(solved.precise & converged) | too_small,
            singular=singular,
            ceiling=jnp.inf if L is None else normal.highest * normal.unit / self.scale,
        )

    def _stressed(self, normal: Normal) -> tuple[Normal, Array]:
        """`normal` and b, with the derivative in `sigma` moved to weights on the residual. Through
        A x and b apart, it would be lost to rounding wherever they are close."""
        model, b = self.problem.model, self.problem.unweighted
        if b is None or self.wrt is not Wrt.OPERATORS:
            return normal, self.problem.b
        held = replace(model, sigma=lax.stop_gradient(model.sigma))
        sigma = jnp.where(jnp.isfinite(model.sigma) & (model.sigma != 0), model.sigma, 1)
        stress = jnp.exp(-2 * change(jnp.log(jnp.abs(sigma))))
        return replace(normal, A=held.A.prepared(), stress=stress), Problem.of(held, b).b

    def step(self, p: Array) -> Array:
        assert self.known is not None
        known, (x, _, converged, _), _, size = self.known
        normal = self._normal(p)
        if self.wrt is not Wrt.NOTHING:
            known = known._replace(found=known.found & converged)
            normal, b = self._stressed(normal)
            b /= size
            rest = remainder(x, *lax.stop_gradient((normal, b, known, self.budget)))
            x += minimizer(rest, x, normal, b, known, self.budget)
        return x * self._fading(p) * (size / self.factors.a)

    def dof(self, p: Array) -> Array:
        assert self.known is not None
        if self.wrt is Wrt.NOTHING:
            return self.known.dof.value
        budget = lax.stop_gradient(self.budget)
        return trace.differentiable(self.known.dof, self._normal(p), self.known.calibration, budget)

    def steps(self, p: Array) -> Array:
        assert self.known is not None
        return self.known.solved.steps


@pytree
class ProjectedPath(FilterPath):
    """A small problem that stands for a large one until λ is chosen, and holds down to `lowest`."""

    full: CGPath
    lowest: Array

    def covers(self, p: Array) -> Array:
        return p >= self.lowest / 1.5

    def summary(self) -> SummedPath:
        return updated(super().summary(), {"full": None})

    def knowing(self, solved: CGSolution | None) -> CGPath:
        health = self.full.health._replace(unsettled=self.health.unsettled)
        return replace(
            self.full, health=health, scale=self.spectrum.scale, projection=self, known=solved
        )
