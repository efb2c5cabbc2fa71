"""From the arguments of `solve`, as users give them, to a `Call` or to a clear error."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array
from jaxreg._core.checks import as_count, is_real_number, per_problem, require
from jaxreg._core.labels import require_aligned, require_aligned_unknowns
from jaxreg._core.linalg import real_dtype
from jaxreg._core.pytree import is_traced
from jaxreg._core.solution import Solution
from jaxreg._core.types import ArrayInput
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.operands import is_complex
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Start
from jaxreg._rules.base import Partly, Rule
from jaxreg._solve.call import Call, Data
from jaxreg._solve.deviations import as_deviations, as_mask, is_covariance
from jaxreg._solve.forms import (
    as_form,
    as_likelihood,
    dtype_of,
    is_tikhonov,
    listed_penalties,
    split_param,
    stacked,
)
from jaxreg._solve.inputs import Decomposition, Linearization, as_model, cast, operator_of
from jaxreg._solvers.base import Budget, Method

TOLERANCE = 1e-3
MAX_STEPS = 10_000

NO_DATA = object()
"""In place of b, where the result does not depend on it."""


class Keywords(NamedTuple):
    """The keywords of `solve`, as the user gave them."""

    method: Any = None
    L: Any = None
    x0: Any = None
    sigma: Any = None
    mask: Any = None
    unpenalized: Any = None
    bounds: Any = None
    max_dense: Any = None
    tolerance: Any = None
    max_steps: Any = None
    penalty: Any = None
    likelihood: Any = None
    start: Any = None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Keywords":
        """Those among a function's arguments."""
        return cls(**{name: arguments[name] for name in cls._fields if name in arguments})

    @classmethod
    def of(cls, user: str, given: dict[str, Any], without: Collection[str] = ()) -> "Keywords":
        """The keywords that `user` was given to pass on. It does not take those in `without`."""
        taken = ", ".join(field for field in cls._fields if field not in without)
        for name, value in given.items():
            if name not in cls._fields:
                raise TypeError(
                    f"{name!r} is not a keyword of {user}, which takes from solve {taken}."
                )
            if name in without and value is not None:
                raise TypeError(
                    f"{name} was given, but {user} does not take it. Its keywords from solve are "
                    f"{taken}."
                )
        return cls(**given)


def _layout(b: Any, A: Operator) -> tuple[int | None, Shape]:
    """The number of columns of b, if it has any, and the shape of x that matches b's."""
    m, n = A.shape
    forms = (A.out_shape, A.in_shape), ((m,), (n,))
    for data, unknowns in forms:
        if b.shape == data:
            return None, unknowns
    for data, unknowns in forms:
        if b.shape[:-1] == data:
            return b.shape[-1], unknowns
    raise ValueError(
        f"b has shape {b.shape}, but A gives {A.out_shape}. Pass that shape, or r problems along "
        f"a last axis, ({', '.join(map(str, A.out_shape))}, r). Transpose draws that lie in rows."
    )


def _like_x(value: Any, name: str, A: Operator, columns: int | None) -> tuple[Array, int | None]:
    """A scalar or an array like x, and its axis of columns if it has one."""
    array, shapes = as_array(value, name), (A.in_shape, (A.shape[1],))
    with jax.ensure_compile_time_eval():
        if array.shape == ():
            return (jnp if is_traced(array) else np).full(A.in_shape, array), None
        if array.shape in shapes:
            return array.reshape(A.in_shape), None
        if array.shape[:-1] in shapes and array.shape[-1] == columns:
            return array.reshape(*A.in_shape, -1), -1
    raise ValueError(
        f"{name} has shape {array.shape}, but x has shape {A.in_shape}. "
        "Pass that shape, or a scalar."
    )


def _bounds(bounds: Any, A: Operator, columns: int | None) -> tuple[Any, Any]:
    """The two bounds as arrays like x, and their axes."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), such as (0, None), not {bounds!r}.")
    (lower, upper), axes = zip(
        _like_x(-np.inf if bounds[0] is None else bounds[0], "the lower bound", A, columns),
        _like_x(np.inf if bounds[1] is None else bounds[1], "the upper bound", A, columns),
        strict=True,
    )
    if jnp.iscomplexobj(lower) or jnp.iscomplexobj(upper):
        raise TypeError("bounds must be real, but are complex.")
    if not is_traced((lower, upper)):
        low, high = (np.asarray(v).reshape(*A.in_shape, -1) for v in (lower, upper))
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError(
                "bounds leave no room for x: each lower bound must be at most its upper bound, "
                "and neither may be NaN. Pass (lower, upper), with None for no bound."
            )
    return (lower, upper), axes


def _start(
    start: Any, A: Operator, columns: int | None, dtype: np.dtype, penalties: int
) -> tuple[Start | None, Start | None]:
    """`start`, checked and cast, and its axes. Its λ counts only if each penalty has one."""
    if start is None:
        return None, None
    given, lam, lam_axis = start, None, None
    if isinstance(start, Solution):
        given, each = start.x, start.param if isinstance(start.param, tuple) else (start.param,)
        if len(each) == penalties and jnp.issubdtype(jnp.result_type(*each), jnp.floating):
            lam = stacked([per_problem(v, "start.param", real_dtype(dtype), columns) for v in each])
            lam_axis = 0 if lam.ndim > 1 else None
    x, axis = _like_x(given, "start", A, columns)
    with jax.ensure_compile_time_eval():
        x = cast(x if is_complex(dtype) else x.real, dtype)
    return Start(x, lam), Start(axis, lam_axis)  # type: ignore[arg-type]


def _number(param: Any, method: Method | None, model: Model, columns: int | None) -> Any:
    """A given λ or count."""
    name = type(method).__name__
    if isinstance(param, type) and issubclass(param, Rule):
        raise TypeError(f"param is the class {param.__name__}. Call it: rules.{param.__name__}().")
    values = jnp.asarray(param) if is_traced(param) else np.asarray(param)
    if not is_real_number(values.dtype):
        raise TypeError(
            f"param must be a real number or a rule such as rules.GCV(), but is {param!r}. "
            "Pass a method by keyword, as method=..."
        )
    if not is_traced(param) and not np.all(values >= 0):
        raise ValueError(f"param must be zero or more, but is {param}.")
    if method is None or not method._discrete:
        return per_problem(param, "param", real_dtype(model.dtype), columns)

    if jnp.issubdtype(values.dtype, jnp.floating):
        raise TypeError(
            f"param is a float, but {name} takes a count k. Pass an integer or a rule, or use "
            "methods.Tikhonov() for a λ."
        )
    most = method._largest_count(model)
    if not is_traced(param) and np.any(values > most):
        remedy = "Raise its max_steps." if hasattr(method, "max_steps") else "Pass a smaller one."
        raise ValueError(f"param is {param}, but {name} allows a count of at most {most}. {remedy}")
    return per_problem(param, "param", np.int32, columns)


def _param(
    param: Any, listed: int, example: Solution, method: Any, model: Model, columns: int | None
) -> tuple[Any, Any]:
    """A rule or numbers, and their axes of columns. `listed` counts the penalties of a list."""
    rule, entries = (param, [None]) if isinstance(param, Rule) else (None, [param])
    if listed:
        rule, entries = split_param(param, listed)
    if rule is not None:
        rule, rule_axes = rule._bind(example, columns)
        if all(entry is None for entry in entries):
            return rule, rule_axes
    blank = 1.0 if rule is not None else None
    numbers = [_number(blank if e is None else e, method, model, columns) for e in entries]
    given = numbers[0] if len(numbers) == 1 else stacked(numbers)
    axis = 0 if any(number.ndim for number in numbers) else None
    if rule is None:
        return given, axis
    free = tuple(entry is None for entry in entries)
    return Partly(rule, given, free), Partly(rule_axes, axis, free)  # type: ignore[arg-type]


def as_budget(tolerance: ArrayInput | None, max_steps: int | None, model: Model) -> Budget:
    """`solve`'s two keywords, checked, or their defaults."""
    require(tolerance, "tolerance", lambda share: (share > 0) & (share < 1), "between 0 and 1")
    tolerance = TOLERANCE if tolerance is None else tolerance
    steps = as_count(MAX_STEPS if max_steps is None else max_steps, "max_steps")
    return Budget(
        per_problem(tolerance, "tolerance", real_dtype(model.dtype), None),
        np.int32(min(steps, 2**28)),
    )


def _noise(keywords: Keywords, A: Operator, columns: int | None, hidden: Any) -> dict[str, Any]:
    """`sigma` and `mask`, checked. `hidden` is the mask of b, if that is a masked array."""
    sigma, mask = keywords.sigma, as_mask(keywords.mask, A, columns)
    if hidden is not None:
        shown = as_mask(~hidden, A, columns)
        if mask is not None and mask.ndim != shown.ndim:
            mask, shown = (m if m.ndim > len(A.out_shape) else m[..., None] for m in (mask, shown))
        mask = shown if mask is None else mask & shown
    if isinstance(sigma, str):
        if sigma != "auto":
            raise ValueError(f'sigma is {sigma!r}. Pass "auto", deviations or a covariance.')
    elif sigma is not None:
        sigma = np.ma.filled(sigma.astype(float), np.inf) if np.ma.is_masked(sigma) else sigma
        sigma = as_deviations(sigma, A, "sigma", columns, mask)
    return {"sigma": sigma, "mask": mask}


@standard
def prepare(
    A: Any, b: Any, param: Rule | ArrayInput, keywords: Keywords, rule: Rule | None = None
) -> Call:
    """Check and convert the arguments of `solve`."""
    method, x0, bounds = keywords.method, keywords.x0, keywords.bounds
    A, offset = A if isinstance(A, Linearization) else (A, None)
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be an instance from jaxreg.methods, such as methods.TSVD(), but is "
            f"{method!r}."
        )
    require_aligned(A, b=b, sigma=keywords.sigma, mask=keywords.mask)
    ends = (
        dict(zip(("lower", "upper"), bounds, strict=False))
        if isinstance(bounds, tuple | list)
        else {}
    )
    penalties = listed_penalties(keywords.penalty, keywords.L)
    likelihood = as_likelihood(keywords.likelihood)
    tikhonov = is_tikhonov(penalties, keywords.likelihood) and not (method and method._proximal)
    L = penalties[0].L if tikhonov else None
    require_aligned_unknowns(A, L, x0=x0, unpenalized=keywords.unpenalized, **ends)
    hidden = np.ma.getmaskarray(b) if np.ma.is_masked(b) else None
    b = b if b is NO_DATA else as_array(b if hidden is None else b.filled(0), "b")
    forward = operator_of(A)
    columns, x_shape = (None, forward.in_shape) if b is NO_DATA else _layout(b, forward)

    noise = _noise(keywords, forward, columns, hidden)
    each = {
        name: value
        for name, value in noise.items()
        if np.ndim(value) > len(forward.out_shape)
        and (name == "mask" or not is_covariance(value, forward))
    }
    model = as_model(
        A if isinstance(A, Decomposition) else forward,
        None if b is NO_DATA else b.dtype,
        L=L,
        unpenalized=keywords.unpenalized,
        max_dense=keywords.max_dense,
        **noise | {name: value[..., 0] for name, value in each.items()},
    )
    if each:
        model = replace(model, gaps=True, constant=model.constant and not is_traced(each))
    forward = model.forward
    b = np.ones(forward.out_shape, real_dtype(model.dtype)) if b is NO_DATA else b
    budget = as_budget(keywords.tolerance, keywords.max_steps, model)
    limits = {k: v for k in Budget._fields if (v := getattr(keywords, k)) is not None}
    if own := {name: value for name, value in limits.items() if hasattr(method, name)}:
        method = replace(keywords.method, **own)
    x0, x0_axis = (None, None) if x0 is None else _like_x(x0, "x0", forward, columns)
    if isinstance(bounds, tuple | list) and [bound is None for bound in bounds] == [True, True]:
        bounds = None
    if keywords.bounds is None and offset is None:
        bounds = likelihood._default_bounds
    bounds, bounds_axes = (None, None) if bounds is None else _bounds(bounds, forward, columns)

    dtype = model.dtype
    if jnp.iscomplexobj(b) or (x0 is not None and jnp.iscomplexobj(x0)):
        dtype = jnp.result_type(dtype, jnp.complex64)
    form = None if tikhonov else as_form(penalties, likelihood, keywords, model, dtype)
    if form is not None:
        dtype, model = dtype_of(form, dtype), replace(model, L=None, basis=None)
    if bounds is not None and is_complex(dtype):
        raise TypeError(
            "bounds were given, but the problem is complex. For a real x, stack the real and "
            "the imaginary parts of A, and of b, as rows."
        )
    shape = forward.out_shape + (() if columns is None else (columns,))
    if (b.shape, b.dtype) != (shape, dtype):
        with jax.ensure_compile_time_eval():
            b = b.reshape(shape).astype(dtype)

    likelihood._require_data(b, noise["mask"])

    number, count = jax.ShapeDtypeStruct((), real_dtype(dtype)), jax.ShapeDtypeStruct((), np.int32)
    fields: Any = count if method and method._discrete else number, number, number, number
    example = Solution(jax.ShapeDtypeStruct(forward.in_shape, dtype), *fields, count, count)  # type: ignore[arg-type, call-arg]
    listed = isinstance(keywords.penalty, list | tuple)
    if len(penalties) > 1:
        several = (number,) * len(penalties)
        example = replace(example, param=several, penalty_norm=several)  # type: ignore[arg-type]
    param, param_axes = _param(param, len(penalties) * listed, example, method, model, columns)
    rule, rule_axes = (None, None) if rule is None else rule._bind(example, columns)

    start, start_axes = _start(keywords.start, forward, columns, dtype, len(penalties))
    data = Data(
        b, cast(x0, dtype), param, rule, cast(bounds, dtype), cast(each, dtype), start, offset
    )
    axes = None
    if columns is not None:
        found: list[int | None] = []
        jax.tree.map(
            lambda axis, part: found.extend([axis] * len(jax.tree.leaves(part))),
            Data(-1, x0_axis, param_axes, rule_axes, bounds_axes, -1, start_axes),
            data,
            is_leaf=lambda axis: axis is None,
        )
        axes = tuple(found)
    call = Call(method and method._bind(model), model, data, axes, x_shape, budget)
    call = replace(call, form=form, listed=listed, limited="max_steps" in limits)
    return call.by_cost() if limits else call
