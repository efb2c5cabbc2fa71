"""The front door for a nonlinear problem."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat.compile import by_size, compiled, is_eager
from jaxreg._compat.sequential import in_turn
from jaxreg._compat.settings import standard
from jaxreg._core import progress
from jaxreg._core.arrays import as_array, result_type, to_device
from jaxreg._core.checks import as_count
from jaxreg._core.pytree import is_traced
from jaxreg._core.sharding import on_one_device, to_host
from jaxreg._core.solution import ROWS, Solution, Status, as_listed, warn_about
from jaxreg._core.types import ArrayInput
from jaxreg._nonlinear.derivative import differentiable
from jaxreg._nonlinear.forward import OnHost, Traced, require_agreement
from jaxreg._nonlinear.gauss_newton import minimize
from jaxreg._nonlinear.iterate import Iterate
from jaxreg._operators.base import Operator
from jaxreg._operators.kinds import Identity
from jaxreg._operators.operands import is_operator_like
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Rule
from jaxreg._solve.arguments import Keywords, prepare
from jaxreg._solve.call import Call, Data, Offset
from jaxreg._solve.inputs import Linearization, cast, require_finite
from jaxreg._solve.solve import AUTO, solution_layout
from jaxreg._solvers.base import Offers

_MOST_STEPS = {False: 2000, True: 200}
"""By whether a rule chooses λ. Damped steps along a curved valley are many, and cheap."""


def is_function(A: Any) -> bool:
    """Whether a function stands in the place of A. Some libraries' operators can be called too."""
    return callable(A) and not is_operator_like(A)


def first_guess(start: Any, b: Any) -> Array:
    """The x of `start`, checked, at the precision of the problem."""
    x = as_array(start.x if isinstance(start, Solution) else start, "start")
    dtype = result_type(
        x.dtype, as_array(np.ma.filled(b, 0) if np.ma.is_masked(b) else b, "b").dtype
    )
    if dtype.kind == "c" or not x.ndim:
        raise TypeError(
            f"start has shape {x.shape} and the problem is {dtype}, but solve_nonlinear takes a "
            "real array and real data. Stack real and imaginary parts, and put a number in a list."
        )
    require_finite(start=x)
    return cast(x, dtype)


def as_forward(forward: Any, jacobian: Any, x: Array, max_dense: Any = None) -> Traced | OnHost:
    """The functions in JAX if they can be traced, and otherwise on the host."""
    if not callable(forward) or not (jacobian is None or callable(jacobian)):
        raise TypeError(
            "forward, and jacobian if it is given, must be functions of x. For a matrix or an "
            "operator, call jaxreg.solve."
        )
    try:
        return Traced.of(forward, jacobian, x, max_dense)
    except Exception as error:  # foreign code may meet a tracer with any error
        if jacobian is not None and is_eager(x):
            return OnHost(forward, jacobian, x)
        if not isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            error.add_note(f"This is for an x like start, of shape {x.shape}.")
            raise
        raise TypeError(
            "forward cannot be traced. Write it with jax.numpy, or pass jacobian= too, and call "
            f"solve_nonlinear outside jit, vmap and grad. ({str(error).partition(chr(10))[0]})"
        ) from error


@standard
def prepare_nonlinear(
    fn: Traced | OnHost, x: Array, b: Any, param: Any, keywords: Keywords
) -> Call:
    """The call, whose operator only stands for the Jacobian's structure."""
    if fn.out_shape not in (np.shape(b), np.shape(b)[:-1]):
        raise ValueError(
            f"forward returns shape {fn.out_shape}, but b has shape {np.shape(b)}. Pass data of "
            "that shape, or several sets along a last axis."
        )
    by_rule = any(
        isinstance(p, Rule) for p in (param if isinstance(param, list | tuple) else [param])
    )
    steps = _MOST_STEPS[by_rule] if keywords.max_steps is None else keywords.max_steps
    start = replace(keywords.start, x=x) if isinstance(keywords.start, Solution) else x
    # Counts keep a linear x from being negative. Here x may be a logarithm.
    bounds = (None, None) if keywords.bounds is None else keywords.bounds
    call = prepare(
        fn.example(x), b, param, keywords._replace(start=start, max_steps=None, bounds=bounds)
    )
    model = replace(call.model, constant=False, gaps=True)
    if call.given is not None and Offers.MINIMIZER not in call.given._offers(model):
        raise ValueError(
            f"method is {call.given._name}, which minimizes no objective, but each step of "
            "solve_nonlinear has to. Drop method."
        )
    steps = np.int32(min(as_count(steps, "max_steps"), 2**28))
    call = replace(call, model=model, load=None, most_steps=steps)
    return replace(in_any_units(call), nonlinear=fn if isinstance(fn, Traced) else None)


def in_any_units(call: Call) -> Call:
    """At a given λ, a small problem may be a fit whose parameters differ in size by any factor."""
    model, shape = call.model, call.model.forward.in_shape
    small = model.forward.shape[1] ** 2 <= model.limit and model.affordable
    if call.form is not None or isinstance(call.data.param, Rule) or not small:
        return call
    model = replace(model, L=model.L or Identity(shape), equilibrate=True)
    return replace(call, model=model, load=None)


def _within_bounds(data: Data) -> Array:
    return data.start.x if data.bounds is None else jnp.clip(data.start.x, *data.bounds)


def _finished(call: Call, solution: Solution) -> Solution:
    return as_listed(solution, solution.param.ndim > 0) if call.listed else solution


def _minimized(call: Call) -> Solution:
    x, fn = _within_bounds(call.data), call.nonlinear
    return minimize(call, fn, Iterate.first(call, x, fn(x)))


@compiled(layout=solution_layout, is_small=lambda call: call.is_small and call.nonlinear.dense)
def nonlinear_call(call: Call) -> Solution:
    """`solve_nonlinear`, for checked arguments and functions in JAX."""

    def one(data: Data) -> Solution:
        solution = in_turn(_minimized, lax.stop_gradient(call.alone(data)))
        return _finished(call, differentiable(solution, replace(call.alone(data), shows=False)))

    return call.each(one)


def _in_python(go_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    while go_on(state):
        state = step(state)
    return state


@functools.cache
def _staged(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled whole in the first step, so that nothing is left for a later one."""
    return by_size(lambda *args: max(map(np.size, jax.tree.leaves(args))) <= 2**16)(standard(fn))


def _on_host(call: Call, fn: OnHost) -> Solution:
    if is_traced(call):
        raise TypeError(
            "forward and jacobian run in NumPy, which jit, vmap and grad cannot follow. Write "
            "forward with jax.numpy, or call solve_nonlinear on concrete values."
        )

    def one(data: Data) -> Solution:
        alone, x = call.alone(data), _staged(_within_bounds)(data)
        first = _staged(Iterate.first)(alone, x, fn(x))
        return _finished(call, minimize(alone, fn, first, _in_python, _staged))

    if call.axes is None:
        return one(call.data)
    leaves, structure = jax.tree.flatten(call.data)

    def column(k: int) -> Data:
        pairs = zip(leaves, call.axes or (), strict=True)
        return jax.tree.unflatten(
            structure, [v if axis is None else np.take(v, k, axis) for v, axis in pairs]
        )

    found = [one(column(k)) for k in range(call.data.b.shape[-1])]
    return jax.tree.map(lambda *values: to_device(np.stack(values, -1)), *found)


@compiled()
def _tangent(fn: Traced, x: Array) -> tuple[Array, Operator]:
    return fn(x), fn.jacobian(x)


def _at(fn: Traced | OnHost, x: Array) -> tuple[Array, Operator]:
    return _tangent(fn, x) if isinstance(fn, Traced) else (fn(x), fn.jacobian(x))


def _require_a_start(fn: Traced | OnHost, call: Call) -> None:
    """Name what is not finite there, if the values are concrete."""
    if is_traced(call) or call.data.start.x.shape != call.x_shape:
        return
    stand_in = replace(call.model, forward=Identity(call.model.forward.out_shape))
    replace(call, model=stand_in).require_finite()
    x, bounds, mask = call.data.start.x, call.data.bounds, call.model.mask
    if bounds is not None and bounds[0].shape == call.x_shape:
        x = np.clip(x, *bounds)
    value, J = _at(fn, x)
    if mask is None:
        suspects = {"forward": [value], "The Jacobian": jax.tree.leaves(J)}
    else:
        suspects = {"forward": [np.where(to_host(mask), value, 0)]}
    for name, parts in suspects.items():
        if not all(np.isfinite(part).all() for part in parts):
            raise ValueError(
                f"{name} is NaN or infinite at start. Pass a start inside the domain of forward, "
                "where it has a derivative too."
            )


@compiled()
def _rows(call: Call) -> Array:
    def count(data: Data) -> Array:
        model = replace(
            call.model, forward=Identity(call.model.forward.out_shape), **data.noise or {}
        )
        return Problem.of(model, data.b).number

    return call.each(count)


def _solved(
    forward: Any, b: Any, param: Any, jacobian: Any, keywords: Keywords
) -> tuple[Solution, Traced | OnHost]:
    x = first_guess(keywords.start, b)
    fn = as_forward(forward, jacobian, x, keywords.max_dense)
    call = prepare_nonlinear(fn, x, b, param, keywords)
    concrete = is_eager(call)
    if jacobian is not None and concrete:
        _require_a_start(fn, call)
        require_agreement(fn, _at(fn, x)[1], np.asarray(x), "at start")
    shows = concrete and progress.is_watched() and on_one_device(call)
    with progress.searching("Gauss–Newton") if shows else contextlib.nullcontext():
        call = replace(call, shows=shows)
        solution = nonlinear_call(call) if isinstance(fn, Traced) else _on_host(call, fn)
        if is_traced(solution.status):
            return solution, fn
        status = to_host(solution.status)
    if np.any(status == Status.NOT_FINITE):
        _require_a_start(fn, call)
    elif jacobian is not None and concrete and call.axes is None:
        require_agreement(fn, _at(fn, solution.x)[1], np.asarray(solution.x), "at the last x")
    if call.has_chi2:
        ROWS[solution] = _rows(call)
    warn_about(status, solution.x.dtype)
    return solution, fn


@standard
def solve_nonlinear(
    forward: Callable[[Array], Array],
    b: ArrayInput,
    start: ArrayInput | Solution,
    param: Rule | ArrayInput = AUTO,
    *,
    jacobian: Callable[[Array], Any] | None = None,
    **solve_keywords: Any,
) -> Solution:
    """Minimize misfit(forward(x), b) + λ² R(x − x0), by Gauss–Newton steps from a first guess.

    It composes with `jit`, `vmap` and `grad`, and is differentiable in all that `forward` closes
    over, and through the choice of λ. The minimum is a local one.

    Args:
        forward: maps a real x to an array like b, using `jax.numpy`. It may be NaN in places.
        b: the data, which are real. A further last axis holds separate problems.
        start: the first guess, or an earlier `Solution`. It is not the prior: that is `x0`, which
            is zero by default.
        param: λ, or a rule, whose λ is the one that it picks on the linearization at the final x.
        jacobian: maps x to a matrix or an operator. With it, both functions may be NumPy code,
            which works on concrete values only.
        **solve_keywords: those of `solve`. `max_steps` counts Gauss–Newton steps: 200 by default
            with a rule, and 2,000 without. `Poisson` sets no bounds here.

    Returns:
        A `Solution`, whose `dof` is that of the linearization. For error bars, pass `forward` as
        the A of an analysis, with `start`.

    Example:
        >>> import jax.numpy as jnp, jaxreg
        >>> t = jnp.arange(4.0)
        >>> decay = lambda x: x[0] * jnp.exp(-x[1] * t)
        >>> x = jaxreg.solve_nonlinear(decay, [8, 4, 2, 1], [1.0, 1.0], 0.0).x
        >>> print(*(f"{v:.3f}" for v in x))
        8.000 0.693
    """
    keywords = Keywords.of("solve_nonlinear", solve_keywords)._replace(start=start)
    if start is None:
        raise TypeError("start is None, but solve_nonlinear needs a first guess, shaped like x.")
    return _solved(forward, b, param, jacobian, keywords)[0]


@standard
def at_solution(A: Any, b: Any, param: Any, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A and the keywords for an analysis. A function becomes its linearization at the solution."""
    if not is_function(A) or keywords.get("start") is None:
        return A, keywords
    keywords = dict(keywords)
    jacobian = keywords.pop("jacobian", None)
    solution, fn = _solved(A, b, param, jacobian, Keywords.of("an analysis", keywords))
    if solution.status.ndim:
        raise ValueError(
            "b has columns, but each would have a linearization of its own. Use jax.vmap."
        )
    value, J = _at(fn, solution.x)
    offset = Offset(value - J.apply(solution.x), solution.status)
    return Linearization(J, offset), keywords | {"start": solution, "max_steps": None}
