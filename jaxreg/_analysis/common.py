"""What all analyses share: `solve`'s arguments, the path behind a solution, and short reprs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.autodiff import has_tangent
from jaxreg._core.linalg import all_finite, real_dtype
from jaxreg._core.pytree import is_traced, updated
from jaxreg._core.solution import Status, _summary, count_statuses
from jaxreg._engine.call import Call, prepare
from jaxreg._engine.inputs import as_model
from jaxreg._engine.routes import default_method
from jaxreg._methods.base import Param, choose
from jaxreg._problem.objective import System
from jaxreg._problem.path import Choice, Path, first_status
from jaxreg.methods import Method
from jaxreg.rules import Rule

T = TypeVar("T")

OF_OPERATOR = ("L", "sigma", "unpenalized", "max_dense")
OF_DATA = (*OF_OPERATOR, "x0")
OF_SOLUTION = (*OF_DATA, "method")


def checked(
    name: str, A: Any, b: Any, param: Any, keywords: dict[str, Any], allowed: tuple[str, ...]
) -> Call:
    """The arguments of the analysis `name`, converted as `solve` converts them."""
    for key, value in keywords.items():
        if key not in allowed and not (key in (*OF_SOLUTION, "bounds") and value is None):
            raise TypeError(
                f"{key} was given, but {name} does not take it. Its keywords from solve are "
                f"{', '.join(allowed)}."
            )
    if b is None:
        raise TypeError(f"b is None, but {name} depends on the data here. Pass b.")
    given = [keywords.get(key) for key in ("method", "L", "x0", "sigma", "unpenalized")]
    method, L, x0, sigma, unpenalized = given
    limit = keywords.get("max_dense")
    call = prepare(A, b, param, None, method, L, x0, sigma, unpenalized, None, limit)
    call.require_finite()
    return call


def any_data(A: Any, keywords: dict[str, Any]) -> np.ndarray:
    """A stand-in for b that promotes nothing, where the result does not depend on it."""
    model = as_model(A, None, None, None, keywords.get("max_dense"), None)
    return np.ones(model.forward.out_shape, real_dtype(model.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def constant(name: str, tree: T) -> T:
    """`tree`, with an error in place of a derivative that would be silently wrong."""
    return tree


@functools.partial(constant.defjvp, symbolic_zeros=True)
def _refuse(name: str, primals: Any, tangents: Any) -> Any:
    if any(map(has_tangent, jax.tree.leaves(tangents))):
        raise TypeError(
            f"{name} is a diagnostic and has no derivative. Wrap its arguments in "
            "jax.lax.stop_gradient, or differentiate jaxreg.solve, jaxreg.surrogate, "
            "Decomposition.gamma or analysis.noise_level."
        )
    return primals[0], tangents[0]


class Task(NamedTuple):
    """One problem of a call."""

    method: Method
    system: System
    param: Param

    def prepared(self) -> Any:
        rule = self.param if isinstance(self.param, Rule) else None
        return self.method._prepare(self.system, self.param, rule)

    def path(self) -> Path:
        return self.method._path(self.system, self.prepared(), moving=False)

    def factorized(self, name: str) -> "Task":
        model = self.system.model.factorized(name)
        return self._replace(system=updated(self.system, {"model": model}))


def chosen(path: Path, param: Param) -> Choice:
    """Where `param` lies on the path, with the status that `solve` would report."""
    choice = choose(path, param)
    status = first_status(
        (path.singular(choice.param), Status.SINGULAR),
        (path.health.unsettled, Status.NOT_CONVERGED),
        (True, choice.status),
    )
    return choice._replace(status=status)


def in_user_units(path: Path, p: Array) -> Array:
    """λ, or the count."""
    return p if path.discrete else p * path.spectrum.scale


def voided(result: T, valid: Array) -> T:
    """Unless `valid`: NaN for every float, NOT_FINITE for a status, and zero for the rest."""

    def void(keys: Any, leaf: Array) -> Array:
        if keys and getattr(keys[-1], "name", None) == "status":
            return jnp.where(valid, leaf, jnp.int32(Status.NOT_FINITE))
        blank = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else jnp.zeros_like(leaf)
        return jnp.where(valid, leaf, blank)

    return jax.tree_util.tree_map_with_path(void, result)


def each_problem(fn: Callable[..., T], call: Call, *args: Any) -> T:
    """fn(task, *args) for each column of b."""

    def one(data: Any) -> T:
        method = call.method or default_method(call.model, None)
        task = Task(method, call.model.system(data.b, data.x0), data.param)
        numbers = all_finite(data.param) if isinstance(data.param, Rule) else ~jnp.isnan(data.param)
        inputs = method, updated(call.model, {"basis": None}), task.system.b
        return voided(fn(task, *args), numbers & all_finite(inputs))

    return call.map(one)


@functools.partial(jax.jit, static_argnums=(0, 1))
def diagnose(name: str, fn: Callable[..., T], call: Call, *args: Any) -> T:
    """`each_problem`, compiled, for an analysis that has no derivative."""
    call, args = constant(name, (call, args))
    return each_problem(fn, call, *args)


def describe(result: Any, *names: str, **words: str) -> str:
    """A one-line repr of these fields: numbers in short, and arrays by their range."""

    def short(name: str) -> str:
        value = getattr(result, name)
        if name == "status":
            return count_statuses(value)
        if value.dtype == bool:
            return f"{np.sum(value)} of {value.size}" if value.ndim else str(bool(value))
        return _summary(value)

    if not is_concrete(result):
        return f"{type(result).__name__}(...)"
    fields = words | {name: short(name) for name in names}
    return f"{type(result).__name__}({', '.join(f'{k}={v}' for k, v in fields.items())})"


def is_concrete(result: Any) -> bool:
    """Whether the leaves are arrays with values, rather than tracers or JAX's placeholders."""
    leaves = jax.tree.leaves(result)
    arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    return bool(leaves) and arrays and not is_traced(result)
