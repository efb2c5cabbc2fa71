"""The operator interface, and the operators that its `*`, `+`, `@`, `.H` and `.T` build."""

import functools
import math
from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._compat.layouts import in_any_layout
from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array, result_type
from jaxreg._core.pytree import pytree
from jaxreg._operators.operands import (
    as_scalar,
    by_parts,
    common_shape,
    derived_adjoint,
    is_complex,
    is_operator_like,
    natural_dtype,
)
from jaxreg._operators.structure import (
    Frequencies,
    Shape,
    Structure,
    symbol_at,
    symbol_of_blocks,
    unit_mean,
    weighted_by_norm,
)


class Operator(Structure):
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

    # The class is no ABC, so a user's subclass may have any metaclass, or set this per instance.
    @abstractmethod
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

        def is_part(node: object) -> bool:
            return isinstance(node, Operator) and node is not self

        return jax.tree.map(lambda n: n.prepared() if is_part(n) else n, self, is_leaf=is_part)

    @standard
    def to_dense(self, dtype: DTypeLike | None = None) -> Array:
        """The (m, n) matrix. An operator with no numbers of its own gives the default float."""
        dtype = jax.dtypes.canonicalize_dtype(natural_dtype(self) if dtype is None else dtype)
        if is_complex(self.dtype) and not is_complex(dtype):
            raise TypeError(f"dtype is {dtype}, but the operator is complex. Pass a complex dtype.")
        return self._dense(result_type(self.dtype, dtype)).astype(dtype)

    def _dense(self, dtype: DTypeLike) -> Array:
        """The matrix, computed in `dtype`, which is at least as wide as the operator's own."""
        m, n = self.shape
        product, shape = (self.adjoint, self.out_shape) if m < n else (self.apply, self.in_shape)
        images = jax.vmap(product)(jnp.eye(min(m, n), dtype=dtype).reshape(-1, *shape))
        images = in_any_layout(images).reshape(min(m, n), -1)
        return images.conj() if m < n else images.T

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


class _Unary(Operator):
    """An operator made of one other, whose shapes and dtype it has unless it says otherwise."""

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


@pytree
class Binary(Operator):
    """An operator made of two others."""

    left: Operator
    right: Operator
    _keeps_signs = True

    @property
    def dtype(self) -> np.dtype:
        return result_type(self.left.dtype, self.right.dtype)


@pytree
class Scaled(_Unary):
    """c A."""

    scale: Array
    operator: Operator

    @property
    def dtype(self) -> np.dtype:
        return result_type(self.scale, self.operator.dtype)

    @standard
    def apply(self, x: Array) -> Array:
        return self.scale * self.operator.apply(x)

    @standard
    def adjoint(self, y: Array) -> Array:
        return self.scale.conjugate() * self.operator.adjoint(y)

    def _dense(self, dtype: DTypeLike) -> Array:
        return self.scale * self.operator._dense(dtype)

    def _exact_boundaries(self, is_penalty: bool) -> set[str]:
        return self.operator._exact_boundaries(is_penalty)

    def _exact_eigenvalues(self, dtype: DTypeLike) -> Array:
        return self.scale * self.operator._exact_eigenvalues(dtype)

    def _gram_symbol(self, frequencies: Frequencies) -> Array | None:
        return symbol_at(self.operator, frequencies)

    @property
    def _has_even_columns(self) -> bool:
        return self.operator._has_even_columns

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        return self.operator._gram_diagonal(weights, dtype)


@pytree
class Sum(Binary):
    """A + B."""

    def __post_init__(self) -> None:
        A, B = self.left, self.right
        if not (common_shape(A.in_shape, B.in_shape) and common_shape(A.out_shape, B.out_shape)):
            raise ValueError(
                f"Operators must have the same shapes to be added, but one maps {A.in_shape} to "
                f"{A.out_shape} and the other {B.in_shape} to {B.out_shape}."
            )

    @property
    def in_shape(self) -> Shape:
        return max(self.left.in_shape, self.right.in_shape, key=len)

    @property
    def out_shape(self) -> Shape:
        return max(self.left.out_shape, self.right.out_shape, key=len)

    @standard
    def apply(self, x: Array) -> Array:
        a, b = (A.apply(x.reshape(A.in_shape)) for A in (self.left, self.right))
        return a.reshape(self.out_shape) + b.reshape(self.out_shape)

    @standard
    def adjoint(self, y: Array) -> Array:
        a, b = (A.adjoint(y.reshape(A.out_shape)) for A in (self.left, self.right))
        return a.reshape(self.in_shape) + b.reshape(self.in_shape)

    def _dense(self, dtype: DTypeLike) -> Array:
        return self.left._dense(dtype) + self.right._dense(dtype)

    def _gram_symbol(self, frequencies: Frequencies) -> Array | None:
        return symbol_of_blocks((self.left, self.right), frequencies)

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        terms = self.left, self.right
        each = [A._gram_diagonal(weights.reshape(A.out_shape), dtype).ravel() for A in terms]
        return weighted_by_norm(terms, each, dtype)


@pytree
class Product(Binary):
    """A B."""

    def __post_init__(self) -> None:
        if not common_shape(self.left.in_shape, self.right.out_shape):
            raise ValueError(
                f"In A @ B, A takes shape {self.left.in_shape} but B gives {self.right.out_shape}. "
                "They must be equal, or one must be the flat form of the other."
            )

    @property
    def in_shape(self) -> Shape:
        return self.right.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.left.out_shape

    def apply(self, x: Array) -> Array:
        return self.left.apply(self.right.apply(x).reshape(self.left.in_shape))

    def adjoint(self, y: Array) -> Array:
        return self.right.adjoint(self.left.adjoint(y).reshape(self.right.out_shape))

    def _exact_boundaries(self, is_penalty: bool) -> set[str]:
        if self.left.in_shape != self.in_shape:
            return set()
        return self.left._exact_boundaries(False) & self.right._exact_boundaries(False)

    def _exact_eigenvalues(self, dtype: DTypeLike) -> Array:
        return self.left._exact_eigenvalues(dtype) * self.right._exact_eigenvalues(dtype)

    def _gram_symbol(self, frequencies: Frequencies) -> Array | None:
        both = (symbol_at(A, frequencies) for A in (self.left, self.right))
        known = [values for values in both if values is not None]
        return unit_mean(functools.reduce(jnp.multiply, known)) if known else None

    @property
    def _has_even_columns(self) -> bool:
        return self.left._has_even_columns and self.right._has_even_columns

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        inner = unit_mean(self.left._gram_diagonal(weights, dtype))
        return self.right._gram_diagonal(inner.reshape(self.right.out_shape), dtype)


@pytree
class Adjoint(_Unary):
    """Aᴴ."""

    operator: Operator

    @property
    def in_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def H(self) -> Operator:
        return self.operator

    def apply(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.apply(y)

    def _dense(self, dtype: DTypeLike) -> Array:
        return self.operator._dense(dtype).conj().T


@pytree
class Conjugate(_Unary):
    """A with every entry conjugated."""

    operator: Operator

    def apply(self, x: Array) -> Array:
        return self.operator.apply(x.conj()).conj()

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(y.conj()).conj()

    def _dense(self, dtype: DTypeLike) -> Array:
        return self.operator._dense(dtype).conj()

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        return self.operator._gram_diagonal(weights, dtype)
