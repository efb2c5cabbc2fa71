"""What `*`, `+`, `@`, `.H` and `.T` build."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.arrays import as_array
from jaxreg._core.pytree import pytree
from jaxreg._operators.base import Operator, Shape


def as_scalar(value: Any) -> Array:
    """A scalar factor. Python numbers stay weakly typed, so that they promote nothing."""
    if isinstance(value, Operator):
        raise TypeError("An operator can be scaled only by a scalar. Compose operators with @.")
    weak_tracer = isinstance(value, jax.Array) and jax.typeof(value).weak_type
    with jax.ensure_compile_time_eval():
        if type(value) in (bool, int, float, complex) or weak_tracer:
            scale = jnp.asarray(value * 1.0)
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

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.scale, self.operator.dtype)

    def apply(self, x: Array) -> Array:
        return self.scale * self.operator.apply(x)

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

    @property
    def in_shape(self) -> Shape:
        return max(self.left.in_shape, self.right.in_shape, key=len)

    @property
    def out_shape(self) -> Shape:
        return max(self.left.out_shape, self.right.out_shape, key=len)

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.left.dtype, self.right.dtype)

    def apply(self, x: Array) -> Array:
        a, b = (A.apply(x.reshape(A.in_shape)) for A in (self.left, self.right))
        return a.reshape(self.out_shape) + b.reshape(self.out_shape)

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

    @property
    def in_shape(self) -> Shape:
        return self.right.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.left.out_shape

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.left.dtype, self.right.dtype)

    def apply(self, x: Array) -> Array:
        return self.left.apply(self.right.apply(x).reshape(self.left.in_shape))

    def adjoint(self, y: Array) -> Array:
        return self.right.adjoint(self.left.adjoint(y).reshape(self.right.out_shape))


@pytree
class Adjoint(Operator):
    """Aᴴ."""

    operator: Operator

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
