"""The arguments of one call, checked and in the form that a compiled solver takes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxreg._core.arrays import as_array
from jaxreg._core.checks import per_problem
from jaxreg._core.linalg import real_dtype
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._core.solution import Solution
from jaxreg._engine.inputs import as_model, cast, require_finite
from jaxreg._operators.base import Operator, Shape
from jaxreg._problem.objective import Model
from jaxreg.methods import Method
from jaxreg.rules import Rule

T = TypeVar("T")


class Data(NamedTuple):
    """What may differ between the columns of b. `rule` is the one that `surrogate` evaluates."""

    b: Any
    x0: Any
    param: Any
    rule: Any
    bounds: Any


@pytree
class Call:
    """`axes` holds, for each leaf of `data`, its axis of columns; it is None for one problem."""

    method: Method | None
    model: Model
    data: Data
    axes: tuple[int | None, ...] | None = static()
    x_shape: Shape = static()

    def map(self, fn: Callable[[Data], T]) -> T:
        """Apply `fn` to each problem."""
        if self.axes is None:
            return fn(self.data)
        leaves, structure = jax.tree.flatten(self.data)
        each = jax.vmap(lambda *leaves: fn(jax.tree.unflatten(structure, leaves)), self.axes, -1)
        return each(*leaves)

    def layout(self, ndim: int) -> Any:
        """How a result with `ndim` axes for each problem is sharded: as the columns of b are."""
        if self.axes is None:
            return PartitionSpec()
        return PartitionSpec(*[None] * ndim, jax.typeof(self.data.b).sharding.spec[-1])

    def require_finite(self) -> None:
        """Name the concrete input that holds NaN or infinity, if one does."""
        model, data = self.model, self.data
        require_finite(A=model.forward, b=data.b, L=model.L, x0=data.x0)
        require_finite(unpenalized=model.unpenalized, method=self.method)
        require_finite(param=data.param if isinstance(data.param, Rule) else None, rule=data.rule)


def _layout(b: Array, A: Operator) -> tuple[int | None, Shape]:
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
            return jnp.full(A.in_shape, array), None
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


def _number(param: Any, method: Method | None, model: Model, columns: int | None) -> Any:
    """A given λ or count."""
    name = type(method).__name__
    if isinstance(param, type) and issubclass(param, Rule):
        raise TypeError(f"param is the class {param.__name__}. Call it: rules.{param.__name__}().")
    values = jnp.asarray(param) if is_traced(param) else np.asarray(param)
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"param must be a real number or a rule such as rules.GCV(), but is {param!r}. "
            "Pass a method by keyword, as method=..."
        )
    if not is_traced(param) and not np.all(values >= 0):
        raise ValueError(f"param must be zero or more, but is {param}.")
    if method is None or not method._discrete:
        return per_problem(param, "param", real_dtype(model.dtype), columns)

    if values.dtype.kind == "f":
        raise TypeError(
            f"param is a float, but {name} takes a count k. Pass an integer or a rule, or use "
            "methods.Tikhonov() for a λ."
        )
    most = method._largest_count(model)
    if not is_traced(param) and np.any(values > most):
        remedy = "Raise its max_steps." if hasattr(method, "max_steps") else "Pass a smaller one."
        raise ValueError(f"param is {param}, but {name} allows a count of at most {most}. {remedy}")
    return per_problem(param, "param", np.int32, columns)


def prepare(
    A: Any,
    b: Any,
    param: Any,
    rule: Rule | None,
    method: Method | None,
    L: Any,
    x0: Any,
    sigma: Any,
    unpenalized: Any,
    bounds: Any,
    max_dense: int | None,
) -> Call:
    """Check and convert the arguments of `solve`."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be an instance from jaxreg.methods, such as methods.TSVD(), but is "
            f"{method!r}."
        )
    b = as_array(b, "b")
    model = as_model(A, L, sigma, unpenalized, max_dense, b)
    forward = model.forward
    columns, x_shape = _layout(b, forward)
    x0, x0_axis = (None, None) if x0 is None else _like_x(x0, "x0", forward, columns)
    if isinstance(bounds, tuple | list) and [bound is None for bound in bounds] == [True, True]:
        bounds = None
    bounds, bounds_axes = (None, None) if bounds is None else _bounds(bounds, forward, columns)

    dtype = model.dtype
    if jnp.iscomplexobj(b) or (x0 is not None and jnp.iscomplexobj(x0)):
        dtype = jnp.result_type(dtype, jnp.complex64)
    shape = forward.out_shape + (() if columns is None else (columns,))
    if (b.shape, b.dtype) != (shape, dtype):
        with jax.ensure_compile_time_eval():
            b = b.reshape(shape).astype(dtype)

    number, count = jax.ShapeDtypeStruct((), real_dtype(dtype)), jax.ShapeDtypeStruct((), np.int32)
    fields: Any = count if method and method._discrete else number, number, number, number
    example = Solution(jax.ShapeDtypeStruct(forward.in_shape, dtype), *fields, count, count)  # type: ignore[arg-type, call-arg]
    if isinstance(param, Rule):
        param, param_axes = param._bind(example, columns)
    else:
        param = _number(param, method, model, columns)
        param_axes = 0 if param.ndim else None
    rule, rule_axes = (None, None) if rule is None else rule._bind(example, columns)

    data = Data(b, cast(x0, dtype), param, rule, cast(bounds, dtype))
    axes = None
    if columns is not None:
        found: list[int | None] = []
        jax.tree.map(
            lambda axis, part: found.extend([axis] * len(jax.tree.leaves(part))),
            Data(-1, x0_axis, param_axes, rule_axes, bounds_axes),
            data,
            is_leaf=lambda axis: axis is None,
        )
        axes = tuple(found)
    return Call(method and method._bind(model), model, data, axes, x_shape)
