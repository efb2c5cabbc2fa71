"""What `solve` would do, in words."""

import math
from typing import Any

import jax

from jaxreg._compat.settings import standard
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._rules.base import Rule
from jaxreg._solve.arguments import Keywords, prepare
from jaxreg._solve.plan import Plan
from jaxreg._solve.solve import AUTO
from jaxreg._solvers.base import name_of


def _bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _in_words(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 4)
    return f"{size / 1000**power:.3g} {['bytes', 'kB', 'MB', 'GB', 'TB'][power]}"


@standard
def explain(
    A: OperatorInput, b: ArrayInput, param: Rule | ArrayInput = AUTO, **solve_keywords: Any
) -> str:
    """The route that `solve` takes for these arguments, why, and its memory. Nothing is solved.

    Example:
        >>> import jax.numpy as jnp, jaxreg
        >>> A = jaxreg.operators.convolution(jnp.ones((3, 3)), (200, 200))
        >>> print(jaxreg.explain(A, jnp.ones((200, 200)), 0.1).splitlines()[0])
        Route: conjugate gradients on the normal equations, preconditioned by the FFT.
    """
    plan = Plan(prepare(A, b, param, Keywords.of("explain", solve_keywords)))
    (method, reason), call = plan.route, plan.call
    model, (m, n) = call.model, call.model.forward.shape
    shared = _bytes(jax.eval_shape(lambda model: method._factorize(model), model))
    held = _bytes(jax.eval_shape(lambda call: call.map(lambda task: task.prepared()), call))
    problems = call.data.b.size // m
    each = max(held / problems - shared, 0) + method._workspace(model) * call.data.b.dtype.itemsize
    memory = f"{_in_words(shared)} for the operator, and " * bool(shared) + _in_words(each)
    lines = [
        f"Route: {method._described(model)}.",
        f"Why: A is {m:,} × {n:,}, and {reason}.",
        f"Memory: about {memory} for each b.",
    ]
    if plan.rule is not None:
        lines.append(f"Rule: {name_of(param)} stands for {plan.rule}.")
    if plan.first.triangular:
        lines.append("At this one λ, Cholesky or QR takes the place of the SVD if it is accurate.")
    if model.learns_noise:
        lines.append("The noise is learned first, and its weights may change the route.")
    for fallback in plan.fallbacks:
        statuses = " or ".join(status.name for status in fallback.after)
        lines.append(f"Fallback: {fallback.described} after {statuses}, on concrete values.")
    return "\n".join(lines)
