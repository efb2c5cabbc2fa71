"""The operator interface, and the operators that its `*`, `+`, `@`, `.H` and `.T` build."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array, result_type
from jaxreg._core.checks import as_count
from jaxreg._core.pytree import pytree

Shape = tuple[int, ...]

# The dtype of an operator that holds no numbers: it promotes nothing that it meets.
WEAKEST = np.dtype(np.float32)

ROUNDING = 1e-5
"""An entry counts as zero if it is negative by no more than this share of the largest."""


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
        m, n = math.prod(self.out_shape), math.prod(self.in_shape)
        # Every solver asks for the shape first, so this covers operators of any origin.
        if max(m, n) > (most := np.iinfo(jax.dtypes.canonicalize_dtype(int)).max):
            raise ValueError(
                f"An operator or a penalty maps shape {self.in_shape} to {self.out_shape}. That is "
                f"too large: {max(m, n):,} entries, where JAX's integers can index {most:,}. Use a "
                "coarser grid, solve in tiles, or set jax_enable_x64 if the arrays fit in memory."
            )
        return m, n

    def apply(self, x: Array) -> Array:
        """A x, for a floating-point array of exactly `in_shape`. Nothing is checked."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(x).")

    def adjoint(self, y: Array) -> Array:
        """Aᴴ y, for a floating-point array of exactly `out_shape`. Nothing is checked."""
        dtype = result_type(self.dtype, y.real.dtype)
        return by_parts(lambda y: derived_adjoint(self.apply, y, self.in_shape, dtype), y, dtype)

    def prepared(self) -> "Operator":
        """The same map, with the work that every application would repeat done once.

        Call it before a loop, and after any change of dtype. It is differentiable.
        """

        def is_part(node: Any) -> bool:
            return isinstance(node, Operator) and node is not self

        return jax.tree.map(lambda n: n.prepared() if is_part(n) else n, self, is_leaf=is_part)

    @standard
    def to_dense(self, dtype: Any = None) -> Array:
        """The (m, n) matrix. An operator with no numbers of its own gives the default float."""
        dtype = jax.dtypes.canonicalize_dtype(natural_dtype(self) if dtype is None else dtype)
        if is_complex(self.dtype) and not is_complex(dtype):
            raise TypeError(f"dtype is {dtype}, but the operator is complex. Pass a complex dtype.")
        return self._dense(result_type(self.dtype, dtype)).astype(dtype)

    def _dense(self, dtype: Any) -> Array:
        """The matrix, computed in `dtype`, which is at least as wide as the operator's own."""
        m, n = self.shape
        product, shape = (self.adjoint, self.out_shape) if m < n else (self.apply, self.in_shape)
        images = jax.vmap(product)(jnp.eye(min(m, n), dtype=dtype).reshape(-1, *shape))
        # Or else XLA would hand LAPACK's column-major layout back to an FFT, which then fails.
        images = jax.lax.optimization_barrier(images.ravel()).reshape(min(m, n), -1)
        return images.conj() if m < n else images.T

    # What an operator declares of its structure and cost. Each default is safe for any operator.

    _keeps_signs: ClassVar[bool] = False
    """Each entry is a sum of products of the arrays that it holds and of its operands' entries."""

    def _fields(self) -> tuple[list["Operator"], list[Array]]:
        """The operators that it is directly made of, and the arrays that it holds itself."""
        nodes = jax.tree.leaves(self, is_leaf=lambda n: isinstance(n, Operator) and n is not self)
        operands = [n for n in nodes if isinstance(n, Operator) and n is not self]
        return operands, [n for n in nodes if not isinstance(n, Operator)]

    @property
    def _product_seconds(self) -> float:
        """The rough time of a product with A and one with Aᴴ on a small CPU, from shapes alone.

        The default is the time to read each stored number, and to write each result, once.
        """
        operands, arrays = self._fields()
        own = 1e-9 * sum(math.prod(np.shape(a)) for a in arrays) + 4e-9 * sum(self.shape)
        return own + sum(A._product_seconds for A in operands)

    @property
    def _is_scan(self) -> bool:
        """Whether any part of it is a tomographic projector."""
        return any(A._is_scan for A in self._fields()[0])

    def _nonnegative_rows(self) -> Array:
        """Where a row is known to have no negative entry. It broadcasts to `out_shape`."""
        if not self._keeps_signs:
            return jnp.bool_(False)
        operands, arrays = self._fields()
        known = [jnp.all(A._nonnegative_rows()) for A in operands]
        known += [jnp.min(a) >= -ROUNDING * jnp.max(a) for a in arrays if a.dtype.kind != "i"]
        return jnp.all(jnp.array(known, bool))

    @property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        return Adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose."""
        return Conjugate(self.H) if is_complex(self.dtype) else self.H

    def __matmul__(self, other: Any) -> Any:
        if is_operator_like(other):
            return Product(self, operand(other, "the right operand of @"))
        x = as_array(other, "the right operand of @")
        m, n = math.prod(self.out_shape), math.prod(self.in_shape)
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
        if is_operator_like(other):
            return operand(other, "the left operand of @") @ self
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
        return Scaled(as_scalar(scale), self)

    __rmul__ = __mul__

    def __truediv__(self, scale: Any) -> "Operator":
        if isinstance(scale, int | float | complex | np.inexact) and scale:  # with no compiling
            return self * (1 / scale)
        with jax.ensure_compile_time_eval():
            return self * (1 / as_scalar(scale))

    def __neg__(self) -> "Operator":
        return self * -1

    def __add__(self, other: Any) -> "Operator":
        return Sum(self, operand(other, "the term added to an operator"))

    def __radd__(self, other: Any) -> "Operator":
        # The built-in sum starts from the integer 0.
        return self if type(other) is int and other == 0 else self + other

    def __sub__(self, other: Any) -> "Operator":
        return self + -operand(other, "the term subtracted from an operator")

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other


@functools.singledispatch
def operand(value: Any, name: str) -> Operator:
    """`as_operator`, which `convert` registers here because it builds on every subclass."""
    raise NotImplementedError


def is_operator_like(value: Any) -> bool:
    """Whether `value` is a linear map, as opposed to an array that one could be applied to."""
    foreign = any(hasattr(value, name) for name in ("tocsr", "nse", "in_structure", "matvec"))
    return foreign or isinstance(value, Operator)


def natural_dtype(A: Operator) -> np.dtype:
    """The operator's dtype, or the default precision if none of its numbers has one."""
    types = map(jax.typeof, jax.tree.leaves(A))
    typed = any(jnp.issubdtype(t.dtype, jnp.inexact) and not t.weak_type for t in types)
    return A.dtype if typed else result_type(A.dtype, result_type(float))


def is_complex(dtype: Any) -> bool:
    """Whether `dtype` is complex."""
    return jnp.issubdtype(dtype, jnp.complexfloating)


def by_parts(fn: Callable[[Array], Array], x: Array, dtype: Any) -> Array:
    """`fn(x)` for a linear map of this `dtype`. A real map is only ever handed real arrays."""
    if is_complex(x.dtype) and not is_complex(dtype):
        return jax.lax.complex(fn(x.real), fn(x.imag))
    return fn(x)


def derived_adjoint(fn: Callable[[Array], Array], y: Array, in_shape: Shape, dtype: Any) -> Array:
    """Aᴴ y for the linear map `fn`, by reverse differentiation."""
    image, transpose = jax.vjp(fn, jnp.zeros_like(y, dtype, in_shape))
    return transpose(y.conj().astype(image.dtype))[0].conj()


def as_shape(value: Any, name: str) -> Shape:
    """An integer or a sequence of them, as a tuple of positive sizes."""
    if not isinstance(value, tuple | list) and np.ndim(value) == 0:
        return (as_count(value, name),)
    if len(value) == 0:
        raise ValueError(f"{name} is empty. Pass at least one size, such as (n,).")
    return tuple(as_count(size, f"each size in {name}") for size in value)


def as_scalar(value: Any) -> Array:
    """A scalar factor. Python numbers stay weakly typed, so that they promote nothing."""
    if isinstance(value, Operator):
        raise TypeError("An operator can be scaled only by a scalar. Compose operators with @.")
    with jax.ensure_compile_time_eval():
        if type(value) in (bool, int, float, complex):
            scale = jax.device_put(value * 1.0)
        elif isinstance(value, jax.Array) and jax.typeof(value).weak_type:
            scale = value * 1.0
        else:
            scale = as_array(value, "the factor of an operator")
    if scale.ndim:
        raise ValueError(
            f"An operator can be scaled only by a scalar, but the factor has shape {scale.shape}. "
            "Apply an operator with @, and weight its entries with operators.diagonal."
        )
    return scale


def common_shape(a: Shape, b: Shape) -> Shape | None:
    """The shape that two operators agree on, if any. A flat vector fits any shape of its size."""
    if a == b or b == (np.prod(a),):
        return a
    return b if a == (np.prod(b),) else None


@pytree
class Scaled(Operator):
    """c A."""

    scale: Array
    operator: Operator

    _keeps_signs = True

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def dtype(self) -> np.dtype:
        return result_type(self.scale, self.operator.dtype)

    @standard
    def apply(self, x: Array) -> Array:
        return self.scale * self.operator.apply(x)

    @standard
    def adjoint(self, y: Array) -> Array:
        return self.scale.conjugate() * self.operator.adjoint(y)

    def _dense(self, dtype: Any) -> Array:
        return self.scale * self.operator._dense(dtype)


@pytree
class Sum(Operator):
    """A + B."""

    left: Operator
    right: Operator

    def __post_init__(self) -> None:
        A, B = self.left, self.right
        if not (common_shape(A.in_shape, B.in_shape) and common_shape(A.out_shape, B.out_shape)):
            raise ValueError(
                f"Operators must have the same shapes to be added, but one maps {A.in_shape} to "
                f"{A.out_shape} and the other {B.in_shape} to {B.out_shape}."
            )

    _keeps_signs = True

    @property
    def in_shape(self) -> Shape:
        return max(self.left.in_shape, self.right.in_shape, key=len)

    @property
    def out_shape(self) -> Shape:
        return max(self.left.out_shape, self.right.out_shape, key=len)

    @property
    def dtype(self) -> np.dtype:
        return result_type(self.left.dtype, self.right.dtype)

    @standard
    def apply(self, x: Array) -> Array:
        a, b = (A.apply(x.reshape(A.in_shape)) for A in (self.left, self.right))
        return a.reshape(self.out_shape) + b.reshape(self.out_shape)

    @standard
    def adjoint(self, y: Array) -> Array:
        a, b = (A.adjoint(y.reshape(A.out_shape)) for A in (self.left, self.right))
        return a.reshape(self.in_shape) + b.reshape(self.in_shape)

    def _dense(self, dtype: Any) -> Array:
        return self.left._dense(dtype) + self.right._dense(dtype)


@pytree
class Product(Operator):
    """A B."""

    left: Operator
    right: Operator

    def __post_init__(self) -> None:
        if not common_shape(self.left.in_shape, self.right.out_shape):
            raise ValueError(
                f"In A @ B, A takes shape {self.left.in_shape} but B gives {self.right.out_shape}. "
                "They must be equal, or one must be the flat form of the other."
            )

    _keeps_signs = True

    @property
    def in_shape(self) -> Shape:
        return self.right.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.left.out_shape

    @property
    def dtype(self) -> np.dtype:
        return result_type(self.left.dtype, self.right.dtype)

    def apply(self, x: Array) -> Array:
        return self.left.apply(self.right.apply(x).reshape(self.left.in_shape))

    def adjoint(self, y: Array) -> Array:
        return self.right.adjoint(self.left.adjoint(y).reshape(self.right.out_shape))


@pytree
class Adjoint(Operator):
    """Aᴴ."""

    operator: Operator

    _keeps_signs = True

    @property
    def in_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    @property
    def H(self) -> Operator:
        return self.operator

    def apply(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.apply(y)

    def _dense(self, dtype: Any) -> Array:
        return self.operator._dense(dtype).conj().T


@pytree
class Conjugate(Operator):
    """A with every entry conjugated."""

    operator: Operator

    _keeps_signs = True

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    def apply(self, x: Array) -> Array:
        return self.operator.apply(x.conj()).conj()

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(y.conj()).conj()

    def _dense(self, dtype: Any) -> Array:
        return self.operator._dense(dtype).conj()
