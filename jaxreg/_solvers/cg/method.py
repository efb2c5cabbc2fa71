"""Tikhonov's minimizer by preconditioned conjugate gradients."""

from dataclasses import replace
from typing import Any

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
from jaxreg._solvers.cg.normal import Factors, Normal
from jaxreg._solvers.cg.path import IterativePath, ModelPath
from jaxreg._solvers.cg.search import search
from jaxreg._solvers.cg.sketch import Sketch, loosened, model_of
from jaxreg._spectral.spectrum import Wrt


@pytree
class Iterative(Method):
    """Solves the stated problem, with any L, in memory that does not grow with the steps."""

    budget: Budget

    def _described(self, model: Model) -> str:
        found = jax.eval_shape(Factors.of, model).preconditioner
        scales = any(scales for scales, _ in found.variants)
        ways = [f"the {found.transform}"] * bool(found.transform) + ["its diagonal"] * scales
        how = f", preconditioned by {' and '.join(ways)}" if ways else ""
        return f"conjugate gradients on the normal equations{how}"

    def _offers(self, model: Model) -> Offers:
        return Offers.LINEAR | Offers.MINIMIZER

    def _workspace(self, model: Model) -> int:
        return 24 * sum(model.forward.shape)

    def _factorize(self, model: Model) -> Factors:
        return Factors.of(model)

    def _prepare(self, factors: Factors, problem: Problem, param: Param, rule: Rule | None) -> Any:
        if rule is None:
            return factors, None
        given = None if isinstance(param, Rule) else jnp.abs(param)
        return factors, search(Normal.of(problem.model, factors), problem, rule, given, self.budget)

    def _path(self, prepared: tuple[Factors, Sketch | None], problem: Problem, wrt: Wrt) -> Path:
        factors, sketch = prepared
        full = IterativePath.of(problem, factors, self.budget, wrt)
        if sketch is None:
            return full
        normal = Normal.of(problem.model, factors)
        model = model_of(sketch, normal, problem, self.budget, wrt)[0]
        health = model.health._replace(unsettled=sketch.failed | ~sketch.settled)
        lowest = sketch.ends[0] * normal.unit / model.spectrum.scale
        return ModelPath(**vars(replace(model, health=health)), full=full, lowest=lowest)

    def _choose(self, path: Any, param: Param) -> Choice:
        choice = super()._choose(path, param)
        if isinstance(path, IterativePath):
            return choice._replace(solved=path.find(choice.param))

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
