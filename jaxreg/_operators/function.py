"""Operators made from a user's function."""

import contextlib
import copy
import dataclasses
import pickle
import re
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, use_abstract_mesh
from jax.typing import DTypeLike

from jaxreg._compat.cache import Lendable, Loan, at_once, jit
from jaxreg._compat.settings import standard
from jaxreg._core.arrays import inexact_dtype, result_type
from jaxreg._core.closure import Hoisted, hoist
from jaxreg._core.linalg import eps, norm
from jaxreg._core.pytree import is_traced, pytree, static, updated
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.opaque import Opaque, declared_linear, has_adjoint, is_transparent
from jaxreg._operators.operands import WEAKEST, as_shape, by_parts, derived_adjoint, is_complex


@pytree
class _Trace:
    """A function as traced at one precision.

    Attributes:
        fn: without its arrays, which are the operator's `constants` at `indices`.
        dtype: that of its argument.
    """

    fn: Hoisted
    dtype: np.dtype = static()
    indices: tuple[int, ...] = static()


@dataclasses.dataclass(frozen=True)
class _Source(Lendable):
    """How an operator was made, for a pickle to make it again. All are equal, so that it has no
    part in the choice of a compiled program."""

    arguments: tuple[Any, ...] = dataclasses.field(compare=False)
    x64: bool = dataclasses.field(compare=False)

    def lend(self, call: contextlib.ExitStack) -> None:
        return None

    def trace(self) -> "Function":
        with jax.enable_x64(self.x64):
            return _as_function(*self.arguments)


@pytree
class Function(Operator):
    """A traced function, with the arrays that it closed over as leaves.

    Attributes:
        forward: its traces, narrowest first.
        backward: those of the adjoint, if the user gave one.
        source: has no arguments if it closed over a tracer, which must not be kept.
    """

    constants: tuple[Array, ...]
    forward: tuple[_Trace, ...]
    backward: tuple[_Trace, ...]
    source: Loan
    in_shape: Shape = static()
    out_shape: Shape = static()
    dtype: np.dtype = static()

    def apply(self, x: Array) -> Array:
        return self._product(x, adjoint=False)

    def adjoint(self, y: Array) -> Array:
        if not self.backward and not has_adjoint(self.forward[0].fn.program):
            raise TypeError(
                "JAX cannot derive the adjoint of this operator's function, which may hold a "
                "callback or a while loop. Give it: from_function(fn, in_shape, adjoint=...)."
            )
        return self._product(y, adjoint=True)

    def _product(self, x: Array, adjoint: bool) -> Array:
        programs = [trace.fn.program for trace in self.forward + self.backward]
        declare = not all(map(is_transparent, programs)) and (
            self.backward or has_adjoint(programs[0])
        )

        def product(x: Array) -> Array:
            if declare:
                return declared_linear(self, x.astype(result_type(self.dtype, x.dtype)), adjoint)
            return self.evaluate(x, adjoint)

        return by_parts(product, x, self.dtype)

    def evaluate(self, x: Array, adjoint: bool) -> Array:
        """The product as the user wrote it, with the derivatives that JAX finds there."""
        dtype = result_type(self.dtype, x.dtype)
        if adjoint and not self.backward:
            return derived_adjoint(lambda x: self.evaluate(x, False), x, self.in_shape, dtype)
        traces = self.backward if adjoint else self.forward
        trace = next((t for t in traces if t.dtype == dtype), traces[-1])
        constants = tuple(self.constants[i] for i in trace.indices)
        return updated(trace.fn, {"constants": constants})(x).astype(dtype)

    def __copy__(self) -> Self:
        return updated(self, {})

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return updated(self, {"constants": copy.deepcopy(self.constants, memo)})

    def __reduce__(self) -> tuple[Callable[..., "Function"], tuple[Any, ...]]:
        """A jaxpr cannot be pickled, so the function is, with the present arrays and numbers."""
        source = self.source.value
        if not (isinstance(source, _Source) and source.arguments):
            raise pickle.PicklingError(
                "This operator was made inside a JAX transformation, and has not kept its "
                "function. Make it with from_function outside, and pass it in."
            )
        if _programs(source.trace()) != _programs(self):
            raise pickle.PicklingError(
                "This operator's function no longer does what it did, so a variable that it reads "
                "has changed. Bind that with functools.partial, and call from_function again."
            )
        numbers = [trace.fn.numbers for trace in self.forward + self.backward]
        return restore_function, (source.x64, _pickled(source.arguments), self.constants, numbers)

    def __repr__(self) -> str:
        return f"Function(in_shape={self.in_shape}, out_shape={self.out_shape}, dtype={self.dtype})"


def _programs(A: Function) -> list[object]:
    """What does not depend on the values of its arrays and numbers, nor on addresses."""
    traces = A.forward + A.backward
    return [(re.sub("0x[0-9a-f]+", "", str(t.fn.program.jaxpr)), t.indices) for t in traces]


def _pickled(value: object) -> bytes:
    """Functions go by name if they have one, and else by their code."""
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, AttributeError):
        import cloudpickle

        return cloudpickle.dumps(value)


def restore_function(
    x64: bool, arguments: bytes, constants: tuple[Array, ...], numbers: list[Loan | None]
) -> Function:
    """The inverse of `Function.__reduce__`."""
    A = _Source(pickle.loads(arguments), x64).trace()
    given = iter(numbers)

    def restored(traces: tuple[_Trace, ...]) -> tuple[_Trace, ...]:
        return tuple(updated(t, {"fn": updated(t.fn, {"numbers": next(given)})}) for t in traces)

    changes = {"forward": restored(A.forward), "backward": restored(A.backward)}
    return updated(A, changes | {"constants": constants})


def _trace(
    fn: Callable[[Array], Array], name: str, shape: Shape, dtype: np.dtype
) -> list[tuple[np.dtype, Hoisted, jax.ShapeDtypeStruct]]:
    """`fn` hoisted, with its output's type, at each precision from `dtype` up that it accepts."""
    traces, errors = [], []
    for width in dict.fromkeys([dtype, result_type(dtype, inexact_dtype(np.float64))]):
        example = jax.ShapeDtypeStruct(shape, width)
        try:
            hoisted = hoist(fn, example)
        except (TypeError, ValueError) as error:
            errors.append(error)
            continue
        output = jax.eval_shape(hoisted, example)
        if not (hasattr(output, "dtype") and jnp.issubdtype(output.dtype, jnp.inexact)):
            raise TypeError(f"{name} must return one floating-point array, but returns {output}.")
        if output.size == 0:
            raise ValueError(f"{name} must return some entries, but returns shape {output.shape}.")
        traces.append((width, hoisted, output))
    if not traces:
        raise TypeError(
            f"{name} cannot be traced on a {dtype} array of shape {shape}. Check the shape, and "
            "write the function with jax.numpy, without NumPy calls or branches on values. It "
            f"raised {type(errors[0]).__name__}: {str(errors[0]).partition(chr(10))[0]}"
        ) from errors[0]
    return traces


def _share(
    constants: list[Array], traces: list[tuple[np.dtype, Hoisted, jax.ShapeDtypeStruct]]
) -> tuple[_Trace, ...]:
    """Add the traces' constants to `constants`, so that each array is a leaf only once."""

    def index(new: Array, earlier: list[Array]) -> int:
        for i, old in enumerate(earlier):
            if old is new:
                return i
        for i, old in enumerate(earlier):  # A NumPy array is copied anew by each trace.
            if not is_traced((old, new)) and _equal(old, new):
                return i
        constants.append(new)
        return len(constants) - 1

    shared = []
    for width, hoisted, _ in traces:
        earlier = list(constants)
        indices = tuple(index(c, earlier) for c in hoisted.constants)
        shared.append(_Trace(updated(hoisted, {"constants": ()}), width, indices))
    return tuple(shared)


def _equal(a: Array, b: Array) -> bool:
    comparable = a.dtype == b.dtype and a.shape == b.shape and jnp.issubdtype(a.dtype, jnp.number)
    return comparable and np.array_equal(a, b)


def random_array(rng: np.random.Generator, shape: Shape, dtype: DTypeLike) -> np.ndarray:
    """Normal entries, drawn on the host so that they stay concrete inside a trace."""
    values = rng.standard_normal(shape)
    if is_complex(dtype):
        return np.asarray(values + 1j * rng.standard_normal(shape), dtype)
    return np.asarray(values, dtype)


@jit(3)
def _probe(A: Opaque, x: Array, y: Array, factor: complex) -> tuple[Array, Array]:
    """A 0, and how far A is from additive and homogeneous, relative to its output."""
    at_zero, Ax, Ay, added, scaled = jax.lax.map(
        lambda x: A.evaluate(x, False), jnp.stack([jnp.zeros_like(x), x, y, x + y, factor * x])
    )
    size = norm(Ax) + norm(Ay)
    defect = norm(added - Ax - Ay) + norm(scaled / factor - Ax)
    return at_zero, defect / jnp.where(size == 0, 1, size)


def check_linear(A: Any, name: str, dtype: np.dtype) -> None:
    """Raise unless an `Opaque` operator is linear on random input of this dtype.

    Traced constants are replaced by random ones.
    """
    rng = np.random.default_rng(0)

    def stand_in(constant: Array) -> Any:
        if not is_traced(constant):
            return constant
        if jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
            return jax.random.split(
                jax.random.key(0, impl=jax.random.key_impl(constant)), constant.shape
            )
        return np.asarray(rng.uniform(0.5, 1.5, constant.shape)).astype(constant.dtype)

    with at_once(), use_abstract_mesh(AbstractMesh((), ())):
        x, y = (random_array(rng, A.in_shape, dtype) for _ in range(2))
        # A large negative power of two: exact for a linear map, and it magnifies any other.
        factor = -1024j if is_complex(A.dtype) else -1024.0
        at_zero, defect = map(np.asarray, _probe(jax.tree.map(stand_in, A), x, y, factor))
    if not np.all(np.isfinite(at_zero)) and (is_traced(A) or not _finite(jax.tree.leaves(A))):
        return  # The constants are at fault, which says nothing about the function.
    if np.any(at_zero != 0):
        raise ValueError(
            f"{name} must be linear, but it does not map 0 to 0. If it is x ↦ A x + c, pass "
            f"x ↦ {name}(x) − {name}(0) and subtract {name}(0) from the data. For a nonlinear "
            "function, call jaxreg.solve_nonlinear."
        )
    if not defect <= eps(np.float32) ** 0.5:
        remedy = "For a nonlinear function, call jaxreg.solve_nonlinear."
        if is_complex(A.dtype):
            remedy += (
                " A complex operator must be linear over the complex numbers: for a real unknown, "
                "return the real and imaginary parts stacked in one real array."
            )
        raise ValueError(
            f"{name} must be linear, but f(a x + y) differs from a f(x) + f(y) by a relative "
            f"{defect:.1e} on random input. {remedy}"
        )


def _finite(constants: list[Array]) -> bool:
    return all(np.isfinite(c).all() for c in constants if jnp.issubdtype(c.dtype, jnp.inexact))


@standard
def _as_function(
    fn: Callable[[Array], Array],
    name: str,
    in_shape: Shape,
    dtype: np.dtype,
    adjoint: Callable[[Array], Array] | None,
) -> Function:
    source = _Source((fn, name, in_shape, dtype, adjoint), jax.enable_x64.value)
    traces = _trace(fn, name, in_shape, dtype)
    width, _, output = traces[0]
    dtype = result_type(width, output.dtype)
    if is_complex(dtype) and not is_complex(width):
        try:
            return _as_function(fn, name, in_shape, dtype, adjoint)
        except TypeError as error:
            raise TypeError(
                f"{name} maps real arrays to complex ones, but does not accept complex arrays. "
                "Return the real and imaginary parts stacked in one real array."
            ) from error
    constants: list[Array] = []
    forward = _share(constants, [t for t in traces if t[0].itemsize >= dtype.itemsize] or traces)
    backward: tuple[_Trace, ...] = ()
    if adjoint is not None:
        traces = _trace(adjoint, "adjoint", output.shape, dtype)
        for _, _, result in traces:
            if result.shape != in_shape or is_complex(result.dtype) != is_complex(dtype):
                raise ValueError(
                    f"adjoint must return a {dtype} array of in_shape {in_shape}, but returns "
                    f"{result.dtype} of shape {result.shape}."
                )
        backward = _share(constants, traces)
    kept = Loan(_Source((), source.x64) if is_traced(constants) else source)
    return Function(tuple(constants), forward, backward, kept, in_shape, output.shape, dtype)


@standard
def function_operator(
    fn: Callable[[Array], Array],
    name: str,
    in_shape: Shape,
    dtype: np.dtype,
    adjoint: Callable[[Array], Array] | None = None,
) -> Function:
    """`from_function`, with errors that call the function `name`."""
    A = _as_function(fn, name, in_shape, dtype, adjoint)
    check_linear(A, name, A.forward[-1].dtype)
    return A


def from_function(
    fn: Callable[[Array], Array],
    in_shape: int | Shape,
    *,
    adjoint: Callable[[Array], Array] | None = None,
    dtype: DTypeLike | None = None,
) -> Operator:
    """The operator x ↦ fn(x), for a linear function written in JAX.

    The arrays that `fn` closes over become the operator's leaves, so a solution can be
    differentiated in them, and changing them does not recompile. Nor does `solve` for a new Python
    float, unless that is used within a loop, a branch or a `jit` of `fn`. `fn` is run on a few
    random inputs here, and refused if it is not linear. It may call a `custom_vjp` function or a
    callback: derivatives in x need only the map and its adjoint.

    Args:
        fn: maps an array of `in_shape` to an array of any shape.
        in_shape: the shape of x.
        adjoint: y ↦ Aᴴ y, if you have a faster one than JAX derives, or if JAX derives none, as of
            a `jax.pure_callback`. Test it by `check_adjoint`.
        dtype: the narrowest dtype to call `fn` with. By default the operator is as precise as the
            arrays in `fn` or its input, and complex if `fn` returns complex values.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxreg import operators
        >>> integrate = operators.from_function(jnp.cumsum, 3)
        >>> print(integrate @ [1, 1, 1], integrate.T @ [1, 1, 1])
        [1. 2. 3.] [3. 2. 1.]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, but is a {type(fn).__name__}. Use as_operator.")
    if not (adjoint is None or callable(adjoint)):
        raise TypeError(f"adjoint must be a function or None, but is a {type(adjoint).__name__}.")
    dtype = WEAKEST if dtype is None else inexact_dtype(dtype)
    return function_operator(fn, "fn", as_shape(in_shape, "in_shape"), dtype, adjoint)
