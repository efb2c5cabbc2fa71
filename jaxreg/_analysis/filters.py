"""What a regularized solution keeps: filter factors, effective rank and the resolution matrix."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._analysis.common import (
    OF_SOLUTION,
    checked,
    describe,
    diagnose,
    factorized,
)
from jaxreg._analysis.operator import basis_of
from jaxreg._analysis.ritz import ritz_filter, ritz_values
from jaxreg._analysis.sweeps import with_threshold
from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array
from jaxreg._core.linalg import divide, eps, norm, real_dtype
from jaxreg._core.pytree import is_traced, pytree
from jaxreg._core.solution import warn_about
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._problem.path import Path
from jaxreg._solve.arguments import NO_DATA
from jaxreg._solve.call import Call
from jaxreg._solve.forms import is_tikhonov, listed_penalties
from jaxreg._solve.inputs import require_finite
from jaxreg._solve.run import Task, decide, run
from jaxreg._solve.solve import AUTO, solve_call
from jaxreg._solvers.base import Offers
from jaxreg._spectral.spectrum import Wrt
from jaxreg._spectral.vectors import falling
from jaxreg.methods import Tikhonov
from jaxreg.rules import Rule


@pytree
class FilterFactors:
    """The share fᵢ of each mode that a solution keeps, in order of falling γ.

    Attributes:
        gamma: the (generalized) singular values, `(k,)`; infinite in the null space of L.
        factors: fᵢ, `(k,)`.
        param: λ or the count, as given or as the rule chose it.
        status: the `Status` that `solve` would report.
    """

    gamma: Array
    factors: Array
    param: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, "param", "factors", "status")


def _checked(
    name: str, A: OperatorInput, b: ArrayInput, param: Rule | ArrayInput, keywords: dict[str, Any]
) -> Call:
    """b may be None where the solution is linear in it."""
    if b is None and not isinstance(param, Rule):
        call = checked(name, A, NO_DATA, param, keywords, OF_SOLUTION)
        if Offers.LINEAR in _offers(call):
            return call
    return checked(name, A, b, param, keywords, OF_SOLUTION)


def _offers(call: Call) -> Offers:
    return (call.given or Tikhonov())._offers(call.model)


def _decomposed(call: Call) -> Call:
    """These analyses need the modes, so the default is never iterative."""
    return replace(call, given=call.given or Tikhonov())


def _factors(task: Task, prepared: Any, path: Any, p: Array) -> Array:
    """f in the order of the basis, which `task` must hold."""
    problem, basis = task.problem, basis_of(task, "")
    modes, offers = basis.modes, task.method._offers(problem.model)
    if Offers.FILTER | Offers.LINEAR in offers:
        return path.filter(modes, p)

    z, beta = path.step(p).reshape(problem.model.forward.in_shape), basis.analyze(problem.b)
    seen = divide(basis.analyze(problem.model.A.apply(z)), beta).real
    rounding = eps(z.dtype) * norm(problem.b) / jnp.abs(beta)
    if Offers.FILTER not in offers:
        return jnp.where(rounding < 1e-2, seen, jnp.nan)

    run = prepared.runs.data
    steps, lam = (p, 0) if path.discrete else (run.steps, path.in_user_units(p) / modes.scale)
    theta = ritz_values(run, steps) / modes.scale
    f, error = ritz_filter(modes.gamma, theta, lam)
    return jnp.where(modes.free, 1, jnp.where(error <= rounding, f, seen))


def _filter_factors(task: Task) -> FilterFactors:
    task = factorized(task, "filter_factors")
    prepared, path, (p, status, *_, solved), *_ = decide(task)
    order, gamma = falling(basis_of(task, "").modes)
    factors = _factors(task, prepared, path.knowing(solved), p)[order]
    return FilterFactors(gamma, factors, path.in_user_units(p), status)


def filter_factors(
    A: OperatorInput, b: ArrayInput, param: Rule | ArrayInput = AUTO, **solve_keywords: Any
) -> FilterFactors:
    """The factors in x = Σ fᵢ (uᵢᴴ b / γᵢ) vᵢ, for any method and a number or a rule.

    After k steps of `LSQR`, fᵢ = 1 − Πⱼ (1 − γᵢ² / θⱼ²), with the Ritz values θⱼ. Where one has
    converged to γᵢ, that product multiplies its rounding error by huge factors, and the factor is
    taken as uᵢᴴ A x / uᵢᴴ b instead. `GolubKahan` is treated likewise.

    `TruncatedQR`, and `ModifiedTSVD` and `GolubKahan` with an L, mix the modes. They get the real
    part of that ratio for these data, and NaN where uᵢᴴ b is rounding error.

    Args:
        A: as in `solve`. It must be possible to decompose it.
        b: as in `solve`. It may be None if `param` is a number and the method is a fixed filter.
        param: λ, a count or a rule.
        solve_keywords: those of `solve`, except `bounds`.

    Example:
        >>> from jaxreg import analysis
        >>> analysis.filter_factors([[2, 0], [0, 1]], None, 1.0)
        FilterFactors(param=1, factors=0.5..0.8, status=OK)
    """
    call = _checked("filter_factors", A, b, param, solve_keywords)
    if b is None and Offers.FILTER not in _offers(call):
        raise TypeError(f"b is None, but the factors of {call.method} depend on the data. Pass b.")
    return diagnose("filter_factors", _filter_factors, _decomposed(call))


def _warned(result: Array, status: Array) -> Array:
    if not is_traced(status):
        warn_about(status, result.dtype)
    return result


def effective_rank(
    A: OperatorInput, b: ArrayInput, param: Rule | ArrayInput = AUTO, **solve_keywords: Any
) -> Array:
    """Σ fᵢ, the number of modes that the solution keeps. The arguments are `filter_factors`'s.

    For a fixed filter, and for methods that mix the modes, it is `Solution.dof`, and is
    differentiable. For `LSQR` and `GolubKahan` it is the sum of their factors, which on an image
    far exceeds the number of steps.

    Example:
        >>> from jaxreg import analysis
        >>> print(f"{analysis.effective_rank([[2, 0], [0, 1]], None, 1.0):.2f}")
        1.30
    """
    call = _checked("effective_rank", A, b, param, solve_keywords)
    if _offers(call) & (Offers.FILTER | Offers.LINEAR) == Offers.FILTER:
        found = diagnose("effective_rank of a Krylov method", _filter_factors, call)
        return _warned(jnp.sum(found.factors, axis=0), found.status)
    solution = solve_call(call)
    return _warned(solution.dof, solution.status)


def _inverse(task: Task, prepared: Any, path: Path, p: Array) -> Callable[[Array], Array]:
    """The linear map from whitened data to the step, with the filter held as it is."""
    if Offers.LINEAR in task.method._offers(task.problem.model):
        return lambda b: task.method._path(prepared, replace(task.problem, b=b), Wrt.NOTHING).step(
            p
        )
    basis = basis_of(task, "")
    gains = _factors(task, prepared, path, p) * divide(1, basis.modes.c)
    return lambda b: basis.synthesize(gains * basis.analyze(b))


def _linearized_inverse(task: Task) -> tuple[Callable[[Array], Array], Array]:
    """The derivative of x in the whitened data, with the parameter held, and the status."""
    solution = run(task)
    task = with_threshold(task, solution)._replace(param=solution.param)

    def solved(b: Array) -> Array:
        return run(task._replace(problem=replace(task.problem, b=b))).x

    return jax.linearize(solved, task.problem.b)[1], solution.status


def _resolution(task: Task, of: Array | None) -> tuple[Array, Array]:
    A = task.problem.model.A
    if task.problem.form is None and task.problem.bounds is None:
        task = factorized(task, "resolution")
        prepared, path, (p, status, *_), *_ = decide(task)
        inverse = _inverse(task, prepared, path, p)
    else:
        inverse, status = _linearized_inverse(task)

    def blurred(x: Array) -> Array:
        return inverse(A.apply(x.reshape(A.in_shape))).reshape(x.shape)

    if of is not None:
        return blurred(of), status
    return jax.vmap(blurred, out_axes=1)(
        jnp.eye(A.shape[1], dtype=task.problem.model.dtype)
    ), status


@standard
def resolution(
    A: OperatorInput,
    b: ArrayInput,
    param: Rule | ArrayInput = AUTO,
    *,
    of: Any = None,
    **solve_keywords: Any,
) -> Array:
    """The `(n, n)` matrix R with x − x0 = R (x_true − x0) + noise; V diag(f) Vᴴ in standard form.

    Column j is what the method makes of a spike at j, so its width is the finest detail that can
    be resolved there. For `LSQR` and `GolubKahan` it is that of the filter that b led to. With
    bounds, or another penalty or likelihood, R is ∂x/∂b A at the solution. It holds for small
    changes, which move no entry off its bound, and each column costs a solve.

    Args:
        A: as in `solve`. For a quadratic problem, it must be possible to decompose it.
        b: as in `solve`. It may be None if `param` is a number and the method is linear in b.
        param: λ, a count or a rule.
        of: an array shaped like x, such as an image with one bright pixel. The result is then
            R applied to it, and R is never formed.
        solve_keywords: any of those of `solve`.

    Example:
        >>> from jaxreg import analysis
        >>> print(analysis.resolution([[1, 1]], None, 2**0.5).round(2))
        [[0.25 0.25]
         [0.25 0.25]]
    """
    given = solve_keywords.get
    plain = is_tikhonov(listed_penalties(given("penalty"), given("L")), given("likelihood"))
    if plain and given("bounds") is None:
        call = _decomposed(_checked("resolution", A, b, param, solve_keywords))
    else:
        call = checked("resolution", A, b, param, solve_keywords, (), any_form=True)
    model, n = call.model, call.model.forward.shape[1]
    if plain and not _offers(call) & (Offers.FILTER | Offers.LINEAR):
        raise ValueError(
            "method is GolubKahan with an L, which is neither linear in b nor a filter, so it has "
            "no resolution matrix. Use methods.Tikhonov() at the same λ."
        )
    if of is None and n * n > model.limit:
        raise ValueError(
            f"The resolution matrix would have {n * n:,} entries, above max_dense = "
            f"{model.limit:,}. Pass a spike shaped like x as of=..., to get one column."
        )
    if of is not None:
        of = as_array(of, "of")
        require_finite(of=of)
        if of.shape not in (model.forward.in_shape, (n,)):
            raise ValueError(f"of has shape {of.shape}, but x has {model.forward.in_shape}.")
        lowest = jnp.complex64 if jnp.iscomplexobj(of) else real_dtype(model.dtype)
        of = of.astype(jnp.result_type(model.dtype, lowest))
    return _warned(*diagnose("resolution", _resolution, call, of))
