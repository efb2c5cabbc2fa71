"""The operator interface, and the arithmetic that every operator inherits."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.arrays import as_array
from jaxreg._core.checks import as_count

Shape = tuple[int, ...]

# The dtype of an operator that holds no numbers: it promotes nothing that it meets.
WEAKEST = np.dtype(np.float32)


class Operator:
    """A linear map from arrays of `in_shape` to arrays of `out_shape`.

    Operators are pytrees, so their numbers can be traced, batched and differentiated. They combine
    by `@`, `+`, `-`, and `*` or `/` with a scalar. As a matrix, an operator acts on the row-major
    flattening of its input. `A @ x` takes `x` of `in_shape`, or flat, or either of these with one
    more axis of columns at the end, and answers in the same form.

    Make your own with `from_function`. A subclass must be a registered pytree that gives
    `in_shape`, `out_shape`, `dtype` and `apply`.

    Example:
        >>> from jaxreg import operators
        >>> D = operators.difference(3)
        >>> print((2 * D.T @ D) @ [0, 1, 3])
        [-2. -2.  4.]
    """

    # Makes NumPy hand `array @ operator` and `scalar * operator` over to the operator.
    __array_ufunc__ = None

    if TYPE_CHECKING:  # Subclasses give each of these as a field or as a property.

        @property
        def in_shape(self) -> Shape: ...
        @property
        def out_shape(self) -> Shape: ...
        @property
        def dtype(self) -> np.dtype: ...

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), the shape of the operator as a matrix."""
        return math.prod(self.out_shape), math.prod(self.in_shape)

    def apply(self, x: Array) -> Array:
        """A x, for a floating-point array of exactly `in_shape`. Nothing is checked."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(x).")

    def adjoint(self, y: Array) -> Array:
        """Aᴴ y, for a floating-point array of exactly `out_shape`. Nothing is checked."""

        def derived(y: Array) -> Array:
            zero = jnp.zeros_like(y, jnp.result_type(self.dtype, y.dtype), self.in_shape)
            image, transpose = jax.vjp(self.apply, zero)
            return transpose(y.conj().astype(image.dtype))[0].conj()

        return by_parts(derived, y, self.dtype)

    def prepared(self) -> "Operator":
        """The same map, with the work that every application would repeat done once.

        Call it before a loop, and after any change of dtype. It is differentiable.
        """

        def is_part(node: Any) -> bool:
            return isinstance(node, Operator) and node is not self

        return jax.tree.map(lambda n: n.prepared() if is_part(n) else n, self, is_leaf=is_part)

    def to_dense(self, dtype: Any = None) -> Array:
        """The (m, n) matrix. An operator with no numbers of its own gives the default float."""
        dtype = jax.dtypes.canonicalize_dtype(natural_dtype(self) if dtype is None else dtype)
        if is_complex(self.dtype) and not is_complex(dtype):
            raise TypeError(f"dtype is {dtype}, but the operator is complex. Pass a complex dtype.")
        return self._dense(jnp.result_type(self.dtype, dtype)).astype(dtype)

    def _dense(self, dtype: Any) -> Array:
        """The matrix, computed in `dtype`, which is at least as wide as the operator's own."""
        m, n = self.shape
        if m < n:
            rows = jax.vmap(self.adjoint)(jnp.eye(m, dtype=dtype).reshape(m, *self.out_shape))
            return rows.reshape(m, n).conj()
        columns = jax.vmap(self.apply)(jnp.eye(n, dtype=dtype).reshape(n, *self.in_shape))
        return columns.reshape(n, m).T

    @property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        return _algebra().Adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose."""
        return _algebra().Conjugate(self.H) if is_complex(self.dtype) else self.H

    def __matmul__(self, other: Any) -> Any:
        if _convert().is_operator_like(other):
            return _algebra().Product(self, _convert().as_operator(other, "the right operand of @"))
        x = as_array(other, "the right operand of @")
        m, n = self.shape
        for given, result in (self.in_shape, self.out_shape), ((n,), (m,)):
            if x.shape == given:
                return self.apply(x.reshape(self.in_shape)).reshape(result)
        for given, result in ((n,), (m,)), (self.in_shape, self.out_shape):
            if x.shape[:-1] == given:
                columns = jax.vmap(self.apply, -1, -1)(x.reshape(*self.in_shape, -1))
                return columns.reshape(*result, -1)
        raise ValueError(
            f"The right operand of @ has shape {x.shape}, but the operator takes {self.in_shape}. "
            f"Pass that shape, a flat vector of {n} entries, or columns of shape ({n}, r)."
        )

    def __rmatmul__(self, other: Any) -> Any:
        if _convert().is_operator_like(other):
            return _convert().as_operator(other, "the left operand of @") @ self
        y = as_array(other, "the left operand of @")
        m = self.shape[0]
        if y.shape in (self.out_shape, (m,)):
            return self.T @ y
        if y.shape[1:] == (m,):
            return jax.vmap(self.T.__matmul__)(y)
        raise ValueError(
            f"The left operand of @ has shape {y.shape}, but the operator gives {self.out_shape}. "
            f"Pass that shape, a flat vector of {m} entries, or rows of shape (r, {m})."
        )

    def __mul__(self, scale: Any) -> "Operator":
        return _algebra().Scaled(_algebra().as_scalar(scale), self)

    __rmul__ = __mul__

    def __truediv__(self, scale: Any) -> "Operator":
        with jax.ensure_compile_time_eval():
            return self * (1 / _algebra().as_scalar(scale))

    def __neg__(self) -> "Operator":
        return self * -1

    def __add__(self, other: Any) -> "Operator":
        return _algebra().Sum(self, _convert().as_operator(other, "the term added to an operator"))

    def __radd__(self, other: Any) -> "Operator":
        # The built-in sum starts from the integer 0.
        return self if type(other) is int and other == 0 else self + other

    def __sub__(self, other: Any) -> "Operator":
        return self + -_convert().as_operator(other, "the term subtracted from an operator")

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other


def _algebra() -> ModuleType:
    """Imported on use, since its classes derive from `Operator`."""
    from jaxreg._operators import algebra

    return algebra


def _convert() -> ModuleType:
    from jaxreg._operators import convert

    return convert


def natural_dtype(A: Operator) -> np.dtype:
    """The operator's dtype, or the default precision if none of its numbers has one."""
    types = map(jax.typeof, jax.tree.leaves(A))
    typed = any(jnp.issubdtype(t.dtype, jnp.inexact) and not t.weak_type for t in types)
    return A.dtype if typed else jnp.result_type(A.dtype, jnp.result_type(float))


def is_complex(dtype: Any) -> bool:
    """Whether `dtype` is complex."""
    return jnp.issubdtype(dtype, jnp.complexfloating)


def by_parts(fn: Callable[[Array], Array], x: Array, dtype: Any) -> Array:
    """`fn(x)` for a linear map of this `dtype`. A real map is only ever handed real arrays."""
    if is_complex(x.dtype) and not is_complex(dtype):
        return jax.lax.complex(fn(x.real), fn(x.imag))
    return fn(x)


def as_shape(value: Any, name: str) -> Shape:
    """An integer or a sequence of them, as a tuple of positive sizes."""
    if not isinstance(value, tuple | list) and np.ndim(value) == 0:
        return (as_count(value, name),)
    if len(value) == 0:
        raise ValueError(f"{name} is empty. Pass at least one size, such as (n,).")
    return tuple(as_count(size, f"each size in {name}") for size in value)
