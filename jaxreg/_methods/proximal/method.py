"""The route for any penalties, likelihood and bounds: Newton's method or ADMM."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.lapack import singular_values
from jaxreg._core.linalg import eps, voided
from jaxreg._core.pytree import pytree, static
from jaxreg._iterative.solver import Budget
from jaxreg._methods.base import Method, Offers, Param
from jaxreg._methods.proximal import search
from jaxreg._methods.proximal.path import ProximalPath
from jaxreg._problem.composite import Composite, Form
from jaxreg._problem.model import Model
from jaxreg._problem.objective import System
from jaxreg._problem.path import Choice
from jaxreg._proximal.layout import ISOMETRIES, Layout, Units, posed
from jaxreg._proximal.linear import preconditioner_for
from jaxreg._proximal.solver import Solver
from jaxreg._proximal.terms import Problem
from jaxreg._rules.base import Rule
from jaxreg._rules.trials import criterion
from jaxreg._spectral.basis import SAFETY
from jaxreg._spectral.spectrum import Health, Wrt

_MOST_FOR_NEWTON = 1024
_MOST_BESIDE_WAVES = 256
"""For an image with a fast transform, ADMM takes over sooner."""


def _layout(model: Model, form: Form) -> Any:
    """The transform, the preconditioner if there is none, and the most rows of any term."""
    found = []

    def look(model: Model, form: Form) -> None:
        b = jnp.zeros(model.forward.out_shape, model.dtype)
        layout = Layout.of(Composite(model, b, form=form), waves=True)
        kind = preconditioner_for(layout.operators, layout.grid)
        found.extend([layout.boundary, kind, max(K.shape[0] for K in layout.operators)])

    jax.eval_shape(look, replace(model, basis=None), form)
    return found


def fits_dense(model: Model, form: Form) -> bool:
    """Whether the matrices of Newton's method are within `max_dense`."""
    n = model.forward.shape[1]
    return max(n, _layout(model, form)[2]) * n <= model.limit


def is_small(model: Model, form: Form) -> bool:
    """Whether Newton's method is the better choice."""
    n, most = model.forward.shape[1], _MOST_FOR_NEWTON
    if len(model.forward.in_shape) > 1 and _layout(model, form)[0]:
        most = _MOST_BESIDE_WAVES
    return (n <= most or model.max_dense is not None) and fits_dense(model, form)


def _is_singular(problem: Problem, solver: Solver, like: Array) -> Array:
    """Whether some direction changes no term at all."""
    if solver.step is not None:
        seen = getattr(solver.step, "seen", None)
        return jnp.bool_(False) if seen is None else ~jnp.all(seen)
    if any(isinstance(K.operator, ISOMETRIES) for K in problem.maps):
        return jnp.bool_(False)
    rows = [jnp.nan_to_num(K.operator.to_dense(like.dtype) / K.gain) for K in problem.maps]
    sigma = singular_values(jnp.vstack(rows))
    return (sigma[-1] <= SAFETY * eps(like.dtype) * sigma[0]) | (len(sigma) < like.size)


@pytree
class Proximal(Method):
    """Minimizes a `Composite`.

    Attributes:
        dense: by Newton's method, rather than by ADMM.
        shows: a search reports its progress.
    """

    form: Form
    budget: Budget
    dense: bool = static()
    shows: bool = static(default=False)

    def _described(self, model: Model) -> str:
        if self.dense:
            return "the method of multipliers, with Newton steps on a dense matrix"
        boundary, kind, _ = _layout(model, self.form)
        if boundary is not None:
            return f"ADMM, with its linear step by the {'FFT' if boundary == 'periodic' else 'DCT'}"
        return f"ADMM, with its linear step by conjugate gradients, preconditioned by the {kind}"

    def _offers(self, model: Model) -> Offers:
        return Offers.MINIMIZER

    def _workspace(self, model: Model) -> int:
        n, rows = model.forward.shape[1], _layout(model, self.form)[2]
        return (
            4 * n * (n + rows) if self.dense else 12 * (len(self.form.penalties) + 1) * max(n, rows)
        )

    def _prepare(self, factors: Any, system: System, param: Param, rule: Rule | None) -> Any:
        assert isinstance(system, Composite)
        units, layout = Units.of(system), Layout.of(system, waves=not self.dense)
        problem, dtype = posed(layout, units, units.lam), system.b.dtype
        solver = Solver(None, self.budget)
        if not self.dense:
            solver = Solver.by_admm(layout, problem, dtype, self.budget)
        singular, no = (
            _is_singular(problem, solver, jnp.zeros(layout.grid, dtype)),
            jnp.bool_(False),
        )
        health = Health(system.model.finite, singular, no, no)
        return ProximalPath(system, units, solver, health, shows=self.shows)

    def _path(self, prepared: ProximalPath, system: Any, wrt: Wrt) -> ProximalPath:
        return prepared if wrt is Wrt.NOTHING else replace(prepared, system=system, follows=True)

    def _shaped(self, lam: Array) -> Array:
        return lam if len(lam) > 1 else lam[0]

    def _choose(self, path: ProximalPath, param: Param) -> Choice:
        if isinstance(param, Rule):
            choice = search.choose(path, param)
            return choice._replace(param=self._shaped(choice.param))
        choice = path.fixed(param)
        return choice._replace(solved=path.solved(jnp.atleast_1d(choice.param)))

    def _follow(self, path: ProximalPath, param: Param, choice: Choice) -> Array:
        if isinstance(param, Rule):
            return self._shaped(search.follow(path, param, choice))
        return jnp.where(param == jnp.inf, jnp.finfo(param.dtype).max, jnp.maximum(param, 0))

    def _surrogate(self, path: ProximalPath, param: Array, rule: Rule, valid: Array) -> Array:
        lam = jnp.atleast_1d(jnp.maximum(param, 0))
        solved = path.solved(lam)
        value, unit = criterion(rule, path.trial(lam, solved))
        return voided(value * unit, solved.state.converged)
