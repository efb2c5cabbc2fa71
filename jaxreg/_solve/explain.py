"""What `solve` would do, in words."""

import math
from typing import Any

import jax

from jaxreg._compat.settings import standard
from jaxreg._solve.arguments import Keywords, prepare
from jaxreg._solve.call import Call
from jaxreg._solve.fixed import suits
from jaxreg._solve.routes import Load, is_direct
from jaxreg._solve.solve import AUTO
from jaxreg._solvers.proximal.method import Proximal


def _bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _in_words(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 4)
    return f"{size / 1000**power:.3g} {['bytes', 'kB', 'MB', 'GB', 'TB'][power]}"


def _reason(call: Call) -> str:
    if isinstance(method := call.method, Proximal):
        why = "the penalty or the likelihood needs" if call.form else "bounds at this size need"
        return f"{why} proximal maps, on a {'small' if method.dense else 'large'} problem"
    if call.data.bounds is not None:
        return "bounds need it"
    if call.given is None:
        return is_direct(call.model, call.load or Load())[1]
    asked = f"method={call.given._name} was given"
    return asked if call.method is call.given else f"{asked}, whose own subspace need not hold x"


@standard
def explain(A: Any, b: Any, param: Any = AUTO, **solve_keywords: Any) -> str:
    """The route that `solve` takes for these arguments, why, and its memory. Nothing is solved.

    Example:
        >>> import jax.numpy as jnp, jaxreg
        >>> A = jaxreg.operators.convolution(jnp.ones((3, 3)), (200, 200))
        >>> print(jaxreg.explain(A, jnp.ones((200, 200)), 0.1).splitlines()[0])
        Route: conjugate gradients on the normal equations, preconditioned by the FFT.
    """
    call = prepare(A, b, param, Keywords.of("explain", solve_keywords)).by_cost()
    method, model, (m, n) = call.method, call.model, call.model.forward.shape
    shared = _bytes(jax.eval_shape(lambda model: method._factorize(model), model))
    held = _bytes(jax.eval_shape(lambda call: call.map(lambda task: task.prepared()), call))
    problems = call.data.b.size // m
    each = max(held / problems - shared, 0) + method._workspace(model) * call.data.b.dtype.itemsize
    memory = f"{_in_words(shared)} for the operator, and " * bool(shared) + _in_words(each)
    lines = [
        f"Route: {method._described(model)}.",
        f"Why: A is {m:,} × {n:,}, and {_reason(call)}.",
        f"Memory: about {memory} for each b.",
    ]
    if suits(call):
        lines.append("At this one λ, Cholesky or QR takes the place of the SVD if it is accurate.")
    if model.learns_noise:
        lines.append("The noise is learned first, and its weights may change the route.")
    return "\n".join(lines)
