"""What all analyses share: `solve`'s arguments, the path behind a solution, and short reprs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat.compile import compiled
from jaxreg._core import linalg
from jaxreg._core.autodiff import has_tangent
from jaxreg._core.pytree import is_traced
from jaxreg._core.solution import Status, count_statuses, summary
from jaxreg._core.types import ArrayInput
from jaxreg._nonlinear.api import at_solution, in_any_units
from jaxreg._solve.arguments import NO_DATA, Keywords, prepare
from jaxreg._solve.call import Call
from jaxreg._solve.forms import is_tikhonov, listed_penalties
from jaxreg._solve.run import Task
from jaxreg._spectral.spectrum import Wrt
from jaxreg.rules import Rule

T = TypeVar("T")

# The keywords of `solve` that an analysis does not take, by what it looks at.
OF_SOLUTION = ("bounds",)
OF_DATA = (*OF_SOLUTION, "method")
OF_OPERATOR = (*OF_DATA, "x0")


def checked(
    name: str,
    A: Any,
    b: Any,
    param: Rule | ArrayInput,
    keywords: dict[str, Any],
    without: tuple[str, ...],
    rule: Rule | None = None,
    any_form: bool = False,
) -> Call:
    """The arguments of the analysis `name`, converted as `solve` converts them.

    With `any_form`, it takes any penalty and likelihood, and with those, bounds.
    """
    if b is None:
        raise TypeError(f"b is None, but {name} depends on the data here. Pass b.")
    likelihood = keywords.get("likelihood")
    plain = is_tikhonov(listed_penalties(keywords.get("penalty"), keywords.get("L")), likelihood)
    if not (plain or any_form):
        raise TypeError(
            f"{'penalty' if likelihood is None else 'likelihood'} was given, but {name} "
            "describes least squares with one quadratic penalty. Drop it to diagnose A and b, or "
            "use l_curve, rule_curve, error_split, resolution, confidence, bootstrap or "
            "plot.report, which solve with it."
        )
    if b is not NO_DATA:
        A, keywords = at_solution(A, b, param, keywords)
    call = prepare(A, b, param, Keywords.of(name, keywords, without if plain else ()), rule)
    if b is NO_DATA and call.model.learns_noise:
        raise ValueError(f'sigma is "auto", but {name} has no data to learn from here.')
    call.require_finite()
    return call if call.data.offset is None else in_any_units(call)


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


def factorized(task: Task, name: str) -> Task:
    """The task, holding its model's decomposition."""
    return task._replace(problem=task.problem.factorized(name))


def path_of(task: Task) -> Any:
    """The task's path, without derivatives."""
    return task.method._path(task.prepared(), task.problem, Wrt.NOTHING)


def voided(result: T, valid: Array) -> T:
    """Unless `valid`: NaN for every float, NOT_FINITE for a status, and zero for the rest."""

    def void(keys: Any, leaf: Array) -> Array:
        if keys and getattr(keys[-1], "name", None) == "status":
            return jnp.where(valid, leaf, jnp.int32(Status.NOT_FINITE))
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return linalg.voided(leaf, valid)
        return jnp.where(valid, leaf, jnp.zeros_like(leaf))

    return jax.tree_util.tree_map_with_path(void, result)


def each_problem(fn: Callable[..., T], call: Call, *args: Any) -> T:
    """fn(task, *args) for each column of b."""
    return call.map(lambda task: voided(fn(task, *args), task.valid))


@compiled(static=2, is_small=lambda name, fn, call, *args: call.is_small)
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
        if not isinstance(value, tuple) and value.dtype == bool:
            return f"{np.sum(value)} of {value.size}" if value.ndim else str(bool(value))
        return summary(value)

    if not is_concrete(result):
        return f"{type(result).__name__}(...)"
    fields = words | {name: short(name) for name in names}
    return f"{type(result).__name__}({', '.join(f'{k}={v}' for k, v in fields.items())})"


def is_concrete(result: Any) -> bool:
    """Whether the leaves are arrays with values, rather than tracers or JAX's placeholders."""
    leaves = jax.tree.leaves(result)
    arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    return bool(leaves) and arrays and not is_traced(result)
