"""The front door: `solve`, `decompose` and `surrogate`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat.compile import compiled, is_eager
from jaxreg._compat.settings import standard
from jaxreg._core import progress
from jaxreg._core.checks import as_count
from jaxreg._core.pytree import is_traced
from jaxreg._core.sharding import on_one_device, to_host
from jaxreg._core.solution import ROWS, Solution, Status, as_listed, warn_about
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._rules.auto import Auto
from jaxreg._rules.base import Rule
from jaxreg._solve.arguments import NO_DATA, Keywords, prepare
from jaxreg._solve.call import Call
from jaxreg._solve.fixed import run_fixed
from jaxreg._solve.inputs import Decomposition
from jaxreg._solve.plan import Plan
from jaxreg._solve.run import Task, evaluate, run
from jaxreg._solvers.base import Method
from jaxreg._terms.base import Penalty
from jaxreg._terms.likelihoods import Likelihood

AUTO = Auto()


def solve(
    A: OperatorInput,
    b: ArrayInput,
    param: Rule | ArrayInput = AUTO,
    *,
    method: Method | None = None,
    L: OperatorInput | None = None,
    x0: ArrayInput | None = None,
    sigma: Any = None,
    mask: ArrayInput | None = None,
    unpenalized: OperatorInput | None = None,
    bounds: tuple[Any, Any] | None = None,
    max_dense: int | None = None,
    tolerance: ArrayInput | None = None,
    max_steps: int | None = None,
    penalty: Penalty | Sequence[Penalty] | None = None,
    likelihood: Likelihood | None = None,
    start: ArrayInput | Solution | None = None,
) -> Solution:
    """Minimize ‖Σ^(-1/2) (A x − b)‖² + λ² ‖L (x − x0)‖², or solve by a related method.

    It composes with `jit`, `vmap` and `grad`, and is differentiable through the choice of λ.

    Args:
        A: an array, a SciPy sparse matrix, an operator or a `Decomposition`; real or complex, of
            any shape and rank.
        b: the data, shaped like the output of A. A further last axis holds separate problems, as
            the columns do in `lstsq`.
        param: λ, or the count k for truncation and iteration, or a rule from `jaxreg.rules`.
        method: from `jaxreg.methods`. The default finds the minimizer by a decomposition or by
            iteration, whichever is cheaper. `explain` says which.
        L: the matrix or operator of a quadratic penalty. The default is the identity.
        x0: the prior in the penalty. For a warm start, see `start`.
        sigma: the noise's standard deviations, or its covariance matrix Σ, of which the
            pseudo-inverse is taken. "auto" learns the noise from the data.
        mask: booleans like b, true where a datum counts. The rest is ignored, whatever it holds.
            A NumPy masked array as b, and an infinite `sigma`, mean the same.
        unpenalized: columns whose span is fitted without penalty. L acts on the rest of x, its
            part orthogonal to them.
        bounds: `(lower, upper)` for x: scalars, arrays, or None for no bound.
        max_dense: the most entries that a dense matrix made from an operator may have.
            The default is 10,000,000. If it is given, a matrix within it is always decomposed.
        tolerance: the relative accuracy that an iteration aims for; 1e-3 by default.
        max_steps: its budget for one solve; 10,000 by default, or 500 Newton steps.
            Both replace a method's own.
        penalty: an R from `jaxreg.penalties`, for λ² R(x − x0) in place of the second term, or a
            list of them. For a list, `param` is one rule, or a tuple with an entry for each.
        likelihood: a misfit from `jaxreg.likelihoods`, in place of the first term.
        start: an x from which to iterate, or an earlier `Solution`, which also tells a rule where
            to look. It changes the cost, and not the answer beyond `tolerance`. It has no
            derivative, and a direct route ignores it.

    Returns:
        A `Solution`. On concrete values, a status other than OK also issues a
        `RegularizationWarning`, and input that is not finite raises `ValueError`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxreg
        >>> p = jaxreg.problems.phillips(64)
        >>> b = jaxreg.problems.add_noise(jax.random.key(0), p.b, 0.01)
        >>> x = jaxreg.solve(p.A, b).x
        >>> bool(jnp.linalg.norm(x - p.x) < 0.1 * jnp.linalg.norm(p.x))
        True
    """
    plan = Plan(prepare(A, b, param, Keywords.among(locals())))
    call = plan.call
    solution, rows = _watched(call) if _searches_long(call) else _solved(plan.first)
    if not is_traced(solution.status):
        if call.form is not None and call.model.gaps:
            _require_reachable(call)
        if to_host(solution.status).any():
            solution = _with_fallbacks(plan, solution)
        if rows is not None:
            ROWS[solution] = rows
        status = to_host(solution.status)
        if np.any(status == Status.NOT_FINITE):
            call.require_finite()
        warn_about(status, solution.x.dtype)
    return solution


def _searches_long(call: Call) -> bool:
    """Whether someone is waiting while a rule solves again and again."""
    searches = isinstance(call.data.param, Rule) and progress.is_watched() and is_eager(call)
    return searches and call.method._proximal and on_one_device(call)


def _watched(call: Call) -> tuple[Solution, Array | None]:
    with progress.searching():
        return jax.block_until_ready(_solved(replace(call, shows=True)))


@standard
def _require_reachable(call: Call) -> None:
    """Let the likelihood refuse data in rows of A that are zero."""
    assert call.form is not None
    model = replace(call.model, **call.data.noise)
    blank = replace(model, mask=None).blank
    call.form.likelihood._require_reachable(call.data.b, model.mask, blank)


def _with_fallbacks(plan: Plan, solution: Solution) -> Solution:
    for fallback in plan.fallbacks:
        failed = np.isin(to_host(solution.status), fallback.after)
        if failed.any() and (call := fallback.call()) is not None:
            second = solve_call(call)
            better = failed & (to_host(second.status) == Status.OK) | fallback.replaces
            solution = jax.tree.map(partial(_select, better), second, solution)
    return solution


@standard
def _select(better: np.ndarray, new: Array, old: Array) -> Array:
    return new if better.all() else jnp.where(better, new, old) if better.any() else old


def solution_layout(call: Call) -> Any:
    """How the fields are sharded."""
    return Solution(call.layout(len(call.x_shape)), *[call.layout(0)] * 6)


@compiled(
    layout=lambda call: (solution_layout(call), call.layout(0)), is_small=lambda call: call.is_small
)
def _solved(call: Call) -> tuple[Solution, Array | None]:
    """With the number of data, if the misfit is a χ²."""

    def one(task: Task) -> tuple[Solution, Array | None]:
        solution = run_fixed(task) if call.triangular else run(task)
        solution = replace(solution, x=solution.x.reshape(call.x_shape))
        solution = as_listed(solution, solution.param.ndim > 0) if call.listed else solution
        return solution, task.problem.number if call.has_chi2 else None

    return call.map(one)


def solve_call(call: Call) -> Solution:
    """`solve`, for checked arguments."""
    return _solved(call)[0]


def surrogate(
    A: OperatorInput,
    b: ArrayInput,
    lam: ArrayInput,
    rule: Rule = AUTO,
    *,
    method: Method | None = None,
    L: OperatorInput | None = None,
    x0: ArrayInput | None = None,
    sigma: Any = None,
    mask: ArrayInput | None = None,
    unpenalized: OperatorInput | None = None,
    bounds: tuple[Any, Any] | None = None,
    max_dense: int | None = None,
    tolerance: ArrayInput | None = None,
    max_steps: int | None = None,
    penalty: Penalty | Sequence[Penalty] | None = None,
    likelihood: Likelihood | None = None,
    start: ArrayInput | Solution | None = None,
) -> Array:
    """The function that `rule` minimizes, at the parameter `lam`. Differentiable in everything.

    Use it as a loss for tuning λ, L or A when the true solution is not known. Each rule's
    docstring gives its function. The other arguments are those of `solve`.

    Example:
        >>> import jaxreg
        >>> print(f"{jaxreg.surrogate([[1]], [1], 1.0, jaxreg.rules.Kitagawa()):.4f}")
        0.0625
    """
    if isinstance(lam, Rule) or not isinstance(rule, Rule):
        raise TypeError(
            f"surrogate takes a number lam and then a rule, but was given {lam!r} and {rule!r}."
        )
    call = prepare(A, b, lam, Keywords.among(locals()), rule)
    if call.data.bounds is not None and not call.method._proximal:
        raise ValueError(
            "bounds were given, but surrogate evaluates a rule without them. Drop bounds, or "
            "build the loss from solve(A, b, lam, bounds=bounds)."
        )
    value = _surrogate(call.differentiable())
    if not is_traced(value) and not np.all(np.isfinite(to_host(value))):
        call.require_finite()
    return value


@compiled(layout=lambda call: call.layout(0), is_small=lambda call: call.is_small)
def _surrogate(call: Call) -> Array:
    return call.map(evaluate)


def decompose(
    A: Any,
    L: OperatorInput | None = None,
    *,
    sigma: Any = None,
    mask: ArrayInput | None = None,
    unpenalized: OperatorInput | None = None,
    max_dense: int | None = None,
    rank: int | None = None,
) -> Decomposition:
    """Factorize once, to solve many times: pass the result to `solve` as `A`.

    It takes the SVD, the generalized SVD if there is an L, or an exact fast decomposition of a
    Kronecker product or a convolution. Called inside a differentiated function, it passes on the
    derivatives in A, L and sigma. The other arguments are those of `solve`.

    Args:
        rank: keep only this many leading modes, found from random products with A, which may be
            an operator of any size. It takes no L. Where the dropped modes could change x by
            0.1%, a solve ends in `PRECISION_LIMIT`.

    Example:
        >>> import jaxreg
        >>> [f"{g:.2f}" for g in jaxreg.decompose([[3, 0], [0, 4]]).gamma]
        ['4.00', '3.00']
    """
    call = prepare(A, NO_DATA, 0.0, Keywords.among(locals()))
    if call.model.learns_noise:
        raise ValueError(
            'sigma is "auto", but decompose has no data to learn from. Pass it to solve.'
        )
    if rank is not None:
        rank = as_count(rank, "rank")
        if call.model.L is not None or call.model.unpenalized is not None:
            raise ValueError(
                "rank was given with L or unpenalized, but it needs the standard form. Drop rank, "
                "or decompose the matrix of jaxreg.standard_form(A, b, L)."
            )
    call.require_finite()
    whole = rank is None or rank >= min(call.model.forward.shape)
    if whole and call.model.truncated:
        call = replace(call, model=replace(call.model, basis=None))
    return Decomposition(replace(call.model, basis=_factorize(None if whole else rank, call)))


@compiled(static=1, is_small=lambda rank, call: call.is_small)
def _factorize(rank: int | None, call: Call) -> Any:
    return call.model.factorized("decompose").basis if rank is None else call.model.leading(rank)
