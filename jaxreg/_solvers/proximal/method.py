"""The route for any penalties, likelihood and bounds: Newton's method or ADMM."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat.settings import standard
from jaxreg._core.lapack import svd
from jaxreg._core.linalg import SAFETY, adjoint, eps, matmul, voided
from jaxreg._core.pytree import pytree, static
from jaxreg._core.solution import Status, first_status
from jaxreg._operators.kinds import Dense
from jaxreg._problem.composite import Composite, Form
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Rule
from jaxreg._solvers.base import Budget, Method, Offers, Param, Request
from jaxreg._solvers.proximal import search
from jaxreg._solvers.proximal.layout import ISOMETRIES, Layout, Units, posed
from jaxreg._solvers.proximal.linear import preconditioner_for
from jaxreg._solvers.proximal.path import ProximalPath
from jaxreg._solvers.proximal.solver import Solver
from jaxreg._solvers.proximal.terms import Splitting
from jaxreg._spectral.spectrum import Health, Wrt

_MOST_FOR_NEWTON = 1024
_MOST_BESIDE_WAVES = 256
"""For an image with a fast transform, ADMM takes over sooner."""


@pytree
class _Outline:
    """The boundary of an exact transform, the preconditioner for none, and the longest term."""

    boundary: str | None = static()
    preconditioner: str = static()
    rows: int = static()


def _outlined(model: Model, form: Form) -> _Outline:
    b = jnp.zeros(model.forward.out_shape, model.dtype)
    operators, _, grid, boundary = Layout.of(Composite(model, b, form=form), waves=True)
    rows = max(K.shape[0] for K in operators)
    return _Outline(boundary, preconditioner_for(operators, grid), rows)


@standard
def _outline(model: Model, form: Form) -> _Outline:
    return jax.eval_shape(_outlined, replace(model, basis=None), form)


def fits_dense(model: Model, form: Form) -> bool:
    """Whether the matrices of Newton's method are within `max_dense`."""
    n = model.forward.shape[1]
    return n * n <= model.limit and _outline(model, form).rows * n <= model.limit


def is_small(model: Model, form: Form) -> bool:
    """Whether Newton's method is the better choice."""
    n, most = model.forward.shape[1], _MOST_FOR_NEWTON
    if len(model.forward.in_shape) > 1 and _outline(model, form).boundary:
        most = _MOST_BESIDE_WAVES
    return (n <= most or model.max_dense is not None) and fits_dense(model, form)


def require_dense(request: Request) -> None:
    """Raise unless they are."""
    model = request.model
    if not fits_dense(model, request.form or Form.of(model)):
        raise ValueError("methods.Newton needs a dense matrix. Raise max_dense.")


def _blind_spot(splitting: Splitting, like: Array) -> Dense | None:
    """The projector on the directions that change no term at all, if there may be any."""
    if any(isinstance(K.operator, ISOMETRIES) for K in splitting.maps):
        return None
    rows = [jnp.nan_to_num(K.operator.to_dense(like.dtype) / K.gain) for K in splitting.maps]
    rows.append(jnp.zeros((max(like.size - sum(map(len, rows)), 0), like.size), like.dtype))
    _, sigma, Vh = svd(jnp.vstack(rows))
    return Dense(matmul(adjoint(Vh) * (sigma <= SAFETY * eps(like.dtype) * sigma[0]), Vh))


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

    _proximal = True

    @classmethod
    def of(cls, request: Request, kind: str | None = None) -> "Proximal":
        form, budget = request.form or Form.of(request.model), request.budget
        dense = is_small(request.model, form) if kind is None else kind == "dense"
        if dense and not request.limited:
            budget = budget._replace(max_steps=np.int32(500))
        return cls(form, budget, dense, request.shows)

    @property
    def _form(self) -> Form:
        return self.form

    def _has_dense_form(self, model: Model) -> bool:
        return not self.dense and fits_dense(model, self.form)

    def _described(self, model: Model) -> str:
        if self.dense:
            return "the method of multipliers, with Newton steps on a dense matrix"
        outline = _outline(model, self.form)
        boundary, kind = outline.boundary, outline.preconditioner
        if boundary is not None:
            return f"ADMM, with its linear step by the {'FFT' if boundary == 'periodic' else 'DCT'}"
        return f"ADMM, with its linear step by conjugate gradients, preconditioned by the {kind}"

    def _offers(self, model: Model) -> Offers:
        return Offers.MINIMIZER

    def _workspace(self, model: Model) -> int:
        n, rows = model.forward.shape[1], _outline(model, self.form).rows
        return (
            4 * n * (n + rows) if self.dense else 12 * (len(self.form.penalties) + 1) * max(n, rows)
        )

    def _prepare(self, factors: Any, problem: Problem, param: Param, rule: Rule | None) -> Any:
        assert isinstance(problem, Composite)
        units, layout = Units.of(problem), Layout.of(problem, waves=not self.dense)
        splitting, dtype = posed(layout, units, units.lam), problem.b.dtype
        singular, no, blind = jnp.bool_(False), jnp.bool_(False), None
        if self.dense:
            solver, like = Solver(None, self.budget), jnp.zeros(layout.grid, dtype)
            if (blind := _blind_spot(splitting, like)) is not None:
                singular = jnp.any(blind.matrix != 0)
        else:
            solver = Solver.by_admm(layout, splitting, dtype, self.budget)
            singular = ~jnp.all(solver.step.seen)
        health = Health(problem.model.finite, singular, no, no)
        return ProximalPath(problem, units, solver, health, blind, shows=self.shows)

    def _path(self, prepared: ProximalPath, problem: Any, wrt: Wrt) -> ProximalPath:
        return prepared if wrt is Wrt.NOTHING else replace(prepared, problem=problem, follows=True)

    def _shaped(self, lam: Array) -> Array:
        return lam if len(lam) > 1 else lam[0]

    def _choose(self, path: ProximalPath, param: Param) -> Choice:
        if isinstance(param, Rule):
            choice = search.choose(path, param)
            return choice._replace(param=self._shaped(choice.param))
        choice = path.fixed(param)
        lam = jnp.atleast_1d(choice.param)
        solved = path.solved(lam)
        beyond = jnp.any((path.units.limited(lam) < lam) & (lam < jnp.inf))
        status = first_status(
            (beyond & ~path.trial(lam, solved).above_lambda_max, Status.PRECISION_LIMIT),
            (True, choice.status),
        )
        return choice._replace(status=status, solved=solved)

    def _follow(self, path: ProximalPath, param: Param, choice: Choice) -> Array:
        if isinstance(param, Rule):
            return self._shaped(search.follow(path, param, choice))
        return jnp.where(param == jnp.inf, jnp.finfo(param.dtype).max, jnp.maximum(param, 0))

    def _surrogate(self, path: ProximalPath, param: Array, rule: Rule, valid: Array) -> Array:
        lam = jnp.atleast_1d(jnp.maximum(param, 0))
        solved = path.solved(lam)
        value, unit = rule._judge(path.trial(lam, solved))
        return voided(value * unit, solved.state.converged)
