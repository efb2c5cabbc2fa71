"""The route for any penalties, likelihood and bounds: Newton's method or ADMM.

Newton's method takes up to 1,024 unknowns, or 256 for an image with a fast transform, or whatever
fits a given `max_dense`. It also takes any square or tall array that fits, unless the penalty is a
plain lasso. It aims for a thousandth of the tolerance, and has `dof`, the trace of ∂(A x)/∂b,
exactly.

ADMM takes the rest. Beyond 128 unknowns it estimates `dof` by solving again with the data moved by
random signs. It crawls on the plateaus of a long signal, so after at most 500 steps Newton's method
finishes on a banded matrix. On concrete values that method also takes over if ADMM runs out of
steps and the matrices fit. Only Newton's method and an exact linear step detect `SINGULAR`.
"""

import math
from dataclasses import replace
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxreg._compat.settings import standard
from jaxreg._core.lapack import svd
from jaxreg._core.linalg import SAFETY, adjoint, eps, matmul, voided
from jaxreg._core.pytree import pytree, static
from jaxreg._core.solution import Status, first_status
from jaxreg._operators import kinds
from jaxreg._operators.base import Operator
from jaxreg._operators.operands import is_complex
from jaxreg._operators.partials import Partials
from jaxreg._operators.structure import parts
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice
from jaxreg._problem.problem import Form, Problem
from jaxreg._rules.base import Rule
from jaxreg._solvers.base import Budget, Method, Offers, Param, Request
from jaxreg._solvers.proximal import batch, search
from jaxreg._solvers.proximal.baseline import centred
from jaxreg._solvers.proximal.descent import Descent
from jaxreg._solvers.proximal.fields import field_step
from jaxreg._solvers.proximal.hessian import Banded, Full
from jaxreg._solvers.proximal.layout import ISOMETRIES, Layout
from jaxreg._solvers.proximal.linear import LinearStep, linear_step, preconditioner_for
from jaxreg._solvers.proximal.newton import NEWTON_STEPS
from jaxreg._solvers.proximal.path import ProximalPath, layout_of
from jaxreg._solvers.proximal.solver import Solver
from jaxreg._solvers.proximal.terms import Splitting
from jaxreg._solvers.proximal.units import Units, posed
from jaxreg._spectral.spectrum import Health, Wrt

_MOST_FOR_NEWTON = 1024
_MOST_BESIDE_FFT = 256
"""For an image with a fast transform, ADMM takes over sooner."""

_FEW_UNKNOWNS, _FEW_ROWS = 128, 2048
"""Up to here ADMM too takes exact traces. They cost less than probes, whose noise would matter."""

_BY_POINT = kinds.Identity, kinds.Diagonal, kinds.Scaled, kinds.Product, kinds.Sum


def _span(K: Operator) -> int | None:
    """The most distance between two points of a signal that one row of K reads, if it is known."""
    span = 0
    for part in parts(K):
        if isinstance(part, kinds.Convolution | kinds.ValidConvolution):
            span += part.psf.size - 1
        elif isinstance(part, Partials | kinds.Gradient | kinds.Difference):
            span += getattr(part, "order", 1)
        elif not isinstance(part, _BY_POINT):
            return None
    return span


def _band(problem: Problem) -> Banded | None:
    """The storage for the Hessian, if it is banded."""
    operators = [problem.model.A, *problem.operators]
    spans = [span for K in operators if (span := _span(K)) is not None]
    local = all(
        R._separable or isinstance(K, Partials)
        for R, K in zip(problem.penalties, operators[1:], strict=True)
    )
    if (
        len(spans) < len(operators)
        or len(problem.shape) > 1
        or not local
        or is_complex(problem.b.dtype)
        or not (problem.form is None or problem.form.has_prox)
        or any(R._field_ratio is not None for R in problem.penalties)
    ):
        return None
    wraps = any(getattr(p, "boundary", None) == "periodic" for K in operators for p in parts(K))
    return Banded(max(*spans, 1), wraps)


@pytree
class _Outline:
    """What the choice of method goes by.

    Attributes:
        boundary: that of an exact transform.
        preconditioner: for ADMM's linear step, if there is no such transform.
        exact: that preconditioner is the inverse itself.
        rows: of the longest term.
        descends: some term is known by its gradient alone.
    """

    boundary: str | None = static()
    preconditioner: str = static()
    exact: bool = static()
    rows: int = static()
    descends: bool = static()
    band: Banded | None


def _outlined(model: Model, form: Form) -> _Outline:
    problem = Problem(model, jnp.zeros(model.forward.out_shape, model.dtype), form=form)
    layout = Layout.of(problem, transform=True)
    operators, band = layout.operators, _band(problem)
    kind = preconditioner_for(operators, layout.grid)
    exact = kind == "SVD" and all(isinstance(L, ISOMETRIES) for L in operators[1:])
    affordable = band is not None and 5 * band.block * model.forward.shape[1] <= model.limit
    rows = max(K.shape[0] for K in operators)
    return _Outline(
        layout.boundary,
        kind,
        exact and form.has_prox,
        rows,
        not form.has_prox,
        band if affordable else None,
    )


@standard
def _outline(model: Model, form: Form) -> _Outline:
    return jax.eval_shape(_outlined, replace(model, basis=None), form)


def _fits_dense(model: Model, outline: _Outline) -> bool:
    """Whether the matrices of Newton's method are within `max_dense`."""
    n = model.forward.shape[1]
    return max(n, outline.rows) * n <= model.limit


def _prefers_dense(model: Model, outline: _Outline) -> bool:
    n, image = model.forward.shape[1], len(model.forward.in_shape) > 1
    small = n <= (
        _MOST_BESIDE_FFT if (image and outline.boundary) or outline.descends else _MOST_FOR_NEWTON
    )
    # Each step of ADMM on a matrix takes several products with it, unless its SVD does all.
    bare = (
        isinstance(model.forward, kinds.Dense)
        and not outline.exact
        and 2 * model.forward.shape[0] >= n
    )
    return (small or bare or model.max_dense is not None) and _fits_dense(model, outline)


def _blind_spot(terms: Splitting, like: Array) -> kinds.Dense | None:
    """The projector on the directions that change no term at all, if there may be any."""
    if any(isinstance(K.operator, ISOMETRIES) for K in terms.maps):
        return None
    rows = [jnp.nan_to_num(K.operator.to_dense(like.dtype) / K.gain) for K in terms.maps]
    rows.append(jnp.zeros((max(like.size - sum(map(len, rows)), 0), like.size), like.dtype))
    _, sigma, Vh = svd(jnp.vstack(rows))
    return kinds.Dense(matmul(adjoint(Vh) * (sigma <= SAFETY * eps(like.dtype) * sigma[0]), Vh))


def _for_solver(request: Request, named: bool) -> Form:
    """A term that has both is taken by its gradient only where nothing else is split off, and ADMM
    would otherwise be the method."""
    model, given = request.model, request.form or Form.of(request.model)
    form = Form(tuple(R._with_prox() for R in given.penalties), given.likelihood)
    if given.has_prox or not form.has_prox:
        return given
    splits = request.bounded or not given.likelihood._is_squares
    splits = splits or any(R._has_prox and not R._is_squares for R in given.penalties)
    outline = _outline(model, form)
    return form if named or splits or outline.band or _prefers_dense(model, outline) else given


def _step(layout: Layout, terms: Splitting, dtype: DTypeLike) -> LinearStep:
    if terms.smooths:
        return Descent.of(terms, layout.shape, dtype)
    return (field_step if layout.has_field else linear_step)(layout, terms, dtype)


def _by_iteration(path: ProximalPath, param: Param) -> Choice:
    if isinstance(param, Rule):
        return search.choose(path, param)
    choice = path.fixed(param)
    return choice._replace(solved=path.solved(jnp.atleast_1d(choice.param)))


@pytree
class Proximal(Method):
    """Minimizes a problem that has a `form`.

    Attributes:
        dense: by Newton's method on a dense matrix, rather than by ADMM.
        band: lets Newton's method finish where ADMM crawls.
        shows: a search reports its progress.
        many: it is one of a large batch, and tries the exact path first if there is one.
    """

    form: Form
    budget: Budget
    dense: bool = static()
    band: Banded | None = None
    shows: bool = static(default=False)
    many: bool = static(default=False)

    _proximal = True

    @classmethod
    def of(cls, request: Request, named: Literal["ADMM", "Newton"] | None = None) -> "Proximal":
        """The better of the two methods, or the one that the user has named."""
        model, budget = request.model, request.budget
        form = _for_solver(request, named is not None)
        outline = _outline(model, form)
        dense = named != "ADMM" and _prefers_dense(model, outline)
        if named == "Newton" and not dense and outline.band is None:
            if not _fits_dense(model, outline):
                raise ValueError(
                    f"methods.Newton needs a dense matrix for {model.forward.shape[1]:,} unknowns, "
                    f"which is above max_dense = {model.limit:,} entries. Raise max_dense, or drop "
                    "method."
                )
            dense = True
        if dense and not request.limited:
            budget = budget._replace(max_steps=NEWTON_STEPS)
        band = None if dense or named == "ADMM" else outline.band
        return cls(
            form,
            budget,
            dense,
            band,
            request.shows,
            request.many and not (named or request.limited),
        )

    @property
    def _form(self) -> Form:
        return self.form

    def _has_dense_form(self, model: Model) -> bool:
        return (
            not self.dense and self.band is None and _fits_dense(model, _outline(model, self.form))
        )

    def _described(self, model: Model) -> str:
        if self.dense:
            return "the method of multipliers, with Newton steps on a dense matrix"
        outline = _outline(model, self.form)
        if outline.descends:
            alone = "nonlinear conjugate gradients, preconditioned by the structure of A"
            return f"{alone}, within ADMM for any bounds or kinks"
        if outline.boundary is None:
            step = f"conjugate gradients, preconditioned by the {outline.preconditioner}"
        else:
            step = f"the {'FFT' if outline.boundary == 'periodic' else 'DCT'}"
        then = ", and then Newton steps on a banded matrix" * (self.band is not None)
        return f"ADMM, with its linear step by {step}{then}"

    def _offers(self, model: Model) -> Offers:
        return Offers.MINIMIZER

    def _workspace(self, model: Model) -> int:
        n, rows = model.forward.shape[1], _outline(model, self.form).rows
        if self.dense:
            return 4 * n * (n + rows)
        band = 0 if self.band is None else 5 * self.band.block * n
        return 12 * (len(self.form.penalties) + 1) * max(n, rows) + band

    def _prepare(
        self, factors: None, problem: Problem, param: Param, rule: Rule | None
    ) -> ProximalPath:
        units = Units.of(problem)
        layout = layout_of(centred(problem, units.baseline), transform=not self.dense)
        terms, dtype = posed(layout, units, units.lam), problem.b.dtype
        no, blind = jnp.bool_(False), None
        if self.dense:
            solver = Solver(None, Full(), self.budget)
            blind = _blind_spot(terms, jnp.zeros(layout.shape, dtype))
            singular = no if blind is None else jnp.any(blind.matrix != 0)
        else:
            step = _step(layout, terms, dtype)
            solver, singular = Solver(step, self.band, self.budget), ~jnp.all(step.seen)
        health = Health(problem.model.finite, singular, no, no)
        rows = max(K.shape[0] for K in layout.operators)
        exact = self.dense or (math.prod(layout.shape) <= _FEW_UNKNOWNS and rows <= _FEW_ROWS)
        path = ProximalPath(problem, units, solver, health, exact, blind, shows=self.shows)
        return path.started(units.lam if isinstance(param, Rule) else jnp.atleast_1d(param))

    def _path(self, prepared: ProximalPath, problem: Problem, wrt: Wrt) -> ProximalPath:
        return (
            prepared
            if wrt is Wrt.NOTHING
            else replace(prepared, problem=problem, differentiated=True)
        )

    def _shaped(self, lam: Array) -> Array:
        return lam if len(lam) > 1 else lam[0]

    def _choose(self, path: ProximalPath, param: Param) -> Choice:
        on_path = self.dense and self.many and batch.suits(path)
        choice = batch.choose(path, param, _by_iteration) if on_path else _by_iteration(path, param)
        if isinstance(param, Rule):
            return choice._replace(param=self._shaped(choice.param))
        lam = jnp.atleast_1d(choice.param)
        beyond = jnp.any(path.units.limited(lam) < lam)
        beyond &= ~path.trial(lam, choice.solved).stands_for_lambda
        return choice._replace(
            status=first_status((beyond, Status.PRECISION_LIMIT), (True, choice.status))
        )

    def _differentiate(self, path: ProximalPath, param: Param, choice: Choice) -> Array:
        if isinstance(param, Rule):
            return self._shaped(search.differentiate(path, param, choice))
        return jnp.where(param == jnp.inf, jnp.finfo(param.dtype).max, jnp.maximum(param, 0))

    def _surrogate(self, path: ProximalPath, param: Array, rule: Rule, valid: Array) -> Array:
        lam = jnp.atleast_1d(jnp.maximum(param, 0))
        solved = path.solved(lam)
        value = rule._surrogate_at(path.trial(lam, solved))
        return voided(value, solved.state.converged)
