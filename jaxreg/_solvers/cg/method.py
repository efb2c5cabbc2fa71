"""Tikhonov's minimizer by preconditioned conjugate gradients on (AᴴA + λ² LᴴL) x = Aᴴb.

A rule chooses λ on a rational Krylov projection. One more solve, from the projection's solution,
then gives x to the tolerance and shows whether the projection was fair.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxreg._core.linalg import eps
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice, Path
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Rule
from jaxreg._solvers.base import Budget, Method, Offers, Param
from jaxreg._solvers.cg.normal import Normal, Scaling
from jaxreg._solvers.cg.path import CGPath, ProjectedPath
from jaxreg._solvers.cg.rational import RationalProjection, loosened, small_problem
from jaxreg._solvers.cg.search import project
from jaxreg._spectral.spectrum import Wrt

_Prepared = tuple[Scaling, RationalProjection | None]


@pytree
class Iterative(Method):
    """Solves the stated problem, with any L, in memory that does not grow with the steps."""

    budget: Budget

    def _described(self, model: Model) -> str:
        found = jax.eval_shape(Scaling.of, model).preconditioner
        scales = any(scales for scales, _ in found.variants)
        ways = [f"the {found.transform}"] * bool(found.transform) + ["its diagonal"] * scales
        how = f", preconditioned by {' and '.join(ways)}" if ways else ""
        return f"conjugate gradients on the normal equations{how}"

    def _offers(self, model: Model) -> Offers:
        return Offers.LINEAR | Offers.MINIMIZER

    def _workspace(self, model: Model) -> int:
        return 24 * sum(model.forward.shape)

    def _factorize(self, model: Model) -> Scaling:
        return Scaling.of(model)

    def _prepare(
        self, factors: Scaling, problem: Problem, param: Param, rule: Rule | None
    ) -> _Prepared:
        if rule is None:
            return factors, None
        given = None if isinstance(param, Rule) else jnp.abs(param)
        return factors, project(
            Normal.of(problem.model, factors), problem, rule, given, self.budget
        )

    def _path(self, prepared: _Prepared, problem: Problem, wrt: Wrt) -> Path:
        factors, projection = prepared
        full = CGPath.of(problem, factors, self.budget, wrt)
        if projection is None:
            return full
        normal = Normal.of(problem.model, factors)
        small = small_problem(projection, normal, problem, self.budget, wrt)[0]
        health = small.health._replace(unsettled=projection.failed | ~projection.settled)
        lowest = projection.ends[0] * normal.unit / small.spectrum.scale
        return ProjectedPath(**vars(replace(small, health=health)), full=full, lowest=lowest)

    def _choose(self, path: Path, param: Param) -> Choice:
        choice = super()._choose(path, param)
        if isinstance(path, CGPath):
            return choice._replace(solved=path.find(choice.param, path.problem.first_step))

        assert isinstance(path, ProjectedPath)
        # Below the solutions that it was made from, the small problem knows nothing.
        p, covered = choice.param, path.covers(choice.param)
        p = jnp.where(covered, p, path.lowest)
        found = path.knowing(None).find(p, path.step(p))
        solved = found.solved._replace(steps=jnp.maximum(found.solved.steps, path.steps(p)))
        found = found._replace(solved=solved)

        # If the small problem has missed part of the solution, the rule has not seen it either.
        small, true = (q.norms(p, q.step(p)) for q in (path, path.knowing(found)))
        lam, size = path.in_user_units(jnp.where(p < jnp.inf, p, 0)), path.spectrum.size
        (fit, rough), (true_fit, true_rough) = (
            ((r / size) ** 2, (lam * n / size) ** 2) for r, n in (small, true)
        )
        allowed = (10 * loosened(self.budget).tolerance) ** 2 * true_rough
        allowed += (
            eps(p.dtype) ** 0.5 * true_fit + (64 * eps(p.dtype)) ** 2 * path.spectrum.power.whole
        )
        fair = covered & ((fit + rough - true_fit - true_rough <= allowed) | (p == jnp.inf))
        status = jnp.where(fair, choice.status, jnp.int32(Status.NOT_CONVERGED))
        return Choice(p, status, choice.interior & covered, choice.found, found)
