"""What a method is: a path of solutions, a choice on it, and the derivative of both."""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import attach, implicit
from jaxreg._core.linalg import all_finite, eps, total
from jaxreg._core.solution import Solution, Status
from jaxreg._problem.objective import Model, System
from jaxreg._problem.path import Choice, Path, first_status
from jaxreg._rules.base import Rule, with_data

Param = Rule | Array
Floats = tuple[Array, ...]


class Method:
    """A way to regularize. Pass one to `solve` as `method`."""

    _discrete: ClassVar[bool] = False
    """The parameter is a count rather than λ."""

    def _bind(self, model: Model) -> "Method":
        """The method with its numbers cast, before anything is traced."""
        return self

    def _largest_count(self, model: Model) -> int:
        return min(model.forward.shape)

    def _prepare(self, system: System, param: Param, rule: Rule | None) -> Any:
        """Factorize, for `param` and for the sums of `rule`. Nothing here has a derivative."""
        raise NotImplementedError

    def _path(self, system: System, prepared: Any, moving: bool) -> Path:
        """The solutions, with their derivatives in `system` and the method if `moving`."""
        raise NotImplementedError

    def _reached(self, path: Path, p: Array) -> Array | bool:
        """A last check that the solution at p is the one that was asked for."""
        return True


def choose(path: Path, param: Param) -> Choice:
    """Where on the path `param` lies."""
    return param._choose(path.searched()) if isinstance(param, Rule) else path.fixed(param)


def is_valid(method: Method, system: System, param: Param) -> Array:
    """Whether the problem is finite, and the parameter and the method are free of NaN."""
    defined = jax.tree.map(lambda value: jnp.where(jnp.isnan(value), value, 0), (method, param))
    return all_finite((defined, replace(system.model, basis=None), total(jnp.abs(system.b))))


def _harmless(system: System, valid: Array) -> System:
    """A failed draw must contribute zero, not NaN, to the derivative in what its batch shares."""
    return replace(system, b=jnp.where(valid, system.b, 0))


def _floats(solution: Solution, discrete: bool) -> Floats:
    floats = solution.x, solution.residual_norm, solution.penalty_norm, solution.dof
    return floats if discrete else (*floats, solution.param)


def follow(path: Path, param: Param, choice: Choice) -> Array:
    """The chosen parameter, differentiable."""
    if path.discrete:
        return choice.param
    largest = eps(choice.param.dtype) ** -2  # as good as infinite, with a finite derivative
    if not isinstance(param, Rule):
        return jnp.minimum(path.fixed(param).param, largest)

    def condition(t: Array, path: Path, rule: Rule) -> Array:
        return rule._condition(path, jnp.exp(t))

    # A choice that does not move is evaluated at a harmless stand-in, since 0 · NaN is NaN.
    start = jnp.log(jnp.where(choice.interior, choice.param, 1))
    t = implicit(start, condition, with_data(path.searched(), choice.interior), param)
    return jnp.where(choice.interior, jnp.exp(t), jnp.minimum(choice.param, largest))


def _moving(
    method: Method,
    system: System,
    param: Param,
    prepared: Any,
    choice: Choice,
    valid: Array,
    moves: Any,
) -> Floats:
    """The float fields of the solution again, in the form that can be differentiated."""
    live = system.model.live or any(jax.tree.leaves(moves[1].model))
    system = _harmless(replace(system, model=replace(system.model, live=live)), valid)
    param = jax.tree.map(lambda value: jnp.where(valid, value, 1), param)
    choice = choice._replace(
        param=jnp.where(valid, choice.param, 1), interior=choice.interior & valid
    )
    path = method._path(system, prepared, moving=True)
    solution = path.solution(follow(path, param, choice))
    if not isinstance(param, Rule):
        solution = replace(solution, param=jnp.where(param < 0, -param, param))
    return _floats(solution, path.discrete)


def run(method: Method, system: System, param: Param) -> Solution:
    """Solve one problem."""
    fixed_method, fixed_system, fixed_param = lax.stop_gradient((method, system, param))
    rule = fixed_param if isinstance(fixed_param, Rule) else None
    valid = is_valid(fixed_method, fixed_system, fixed_param)
    prepared = fixed_method._prepare(_harmless(fixed_system, valid), fixed_param, rule)
    path = fixed_method._path(fixed_system, prepared, moving=False)
    choice = choose(path, fixed_param)
    valid &= path.health.finite
    # NaN in λ reaches every entry of a Tikhonov solution, which saves a pass over the batch.
    solution = path.solution(
        jnp.where(valid, choice.param, jnp.nan) if path.tikhonov else choice.param
    )
    if not isinstance(fixed_param, Rule) and not path.discrete:  # report λ as it was given
        given = jnp.where(choice.status == Status.OK, jnp.abs(fixed_param), solution.param)
        solution = replace(solution, param=given)

    x, *numbers = _floats(solution, path.discrete)
    floats = (
        x if path.tikhonov else jnp.where(valid, x, jnp.nan),
        *(jnp.where(valid, number, jnp.nan) for number in numbers),
    )
    x, residual_norm, penalty_norm, dof, *lam = attach(
        floats, _moving, method, system, param, prepared, choice, valid
    )
    status = first_status(
        (~valid | ~jnp.isfinite(residual_norm), Status.NOT_FINITE),
        (path.singular(choice.param), Status.SINGULAR),
        (path.health.unsettled, Status.NOT_CONVERGED),
        (jnp.logical_not(fixed_method._reached(path, choice.param)), Status.NOT_CONVERGED),
        (jnp.bool_(True), choice.status),
    )
    chosen = lam[0] if lam else choice.param
    return Solution(x, chosen, residual_norm, penalty_norm, dof, path.steps(choice.param), status)


def evaluate(method: Method, system: System, param: Array, rule: Rule) -> Array:
    """The criterion of `rule` at a given parameter."""
    valid = is_valid(*lax.stop_gradient((method, system, param)))
    system = _harmless(system, valid)
    prepared = lax.stop_gradient(method)._prepare(*lax.stop_gradient((system, param, rule)))
    path = method._path(system, prepared, moving=True).searched()
    path = with_data(path, valid)
    value = rule._surrogate(path, follow(path, param, path.fixed(param)))
    return jnp.where(valid & path.health.finite, value, jnp.nan)
