"""A nonlinear function and its Jacobian, written in JAX or run on the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax import Array

from jaxreg._core.arrays import is_scipy_sparse, to_device
from jaxreg._core.closure import Hoisted, hoist
from jaxreg._core.linalg import eps
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Product, Shape
from jaxreg._operators.kinds import Dense, Identity
from jaxreg._operators.operands import is_operator_like
from jaxreg._solve.inputs import cast
from jaxreg._spectral.factorize import MAX_DENSE
from jaxreg.operators import as_operator

_MOST_PRODUCTS = 512
"""A Jacobian is formed if that takes no more than these. An iterative solve takes about as many."""

_DISAGREEMENT = 0.02


def _linearized(fn: Hoisted, x: Array) -> Callable[[Array], Array]:
    try:
        return jax.linearize(fn, x)[1] if _has_forward_mode(fn, x) else _by_transposing(fn, x)
    except (ValueError, NotImplementedError) as error:
        raise TypeError(
            "JAX cannot differentiate forward, which may hold a callback. Pass its Jacobian as "
            f"jacobian=. ({str(error).partition(chr(10))[0]})"
        ) from error


def _has_forward_mode(fn: Hoisted, x: Array) -> bool:
    return "custom_vjp" not in str(fn.program.jaxpr)


def _by_transposing(fn: Hoisted, x: Array) -> Callable[[Array], Array]:
    y, pull_back = jax.vjp(fn, x)
    return jax.tree_util.Partial(
        lambda back, y, d: jax.linear_transpose(back, y)((d,))[0], pull_back, y
    )


@pytree
class _Products(Operator):
    """A linear function that JAX has derived. The adjoint is its transpose."""

    linear: Any
    in_shape: Shape = static()
    out_shape: Shape = static()
    dtype: np.dtype = static()

    def apply(self, x: Array) -> Array:
        return self.linear(x)


@pytree
class Jacobian(Operator):
    """That of `fn` at x, by its products."""

    fn: Hoisted
    x: Array
    out_shape: Shape = static()

    @property
    def in_shape(self) -> Shape:
        return self.x.shape

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    def prepared(self) -> Operator:
        return _Products(_linearized(self.fn, self.x), self.in_shape, self.out_shape, self.dtype)

    def apply(self, x: Array) -> Array:
        return self.prepared().apply(x)

    def adjoint(self, y: Array) -> Array:
        return jax.vjp(self.fn, self.x)[1](y)[0]


def _shaped(J: Operator, in_shape: Shape, out_shape: Shape) -> Operator:
    """J, between arrays like x and like b."""
    if J.shape != (expected := (int(np.prod(out_shape)), int(np.prod(in_shape)))):
        raise ValueError(
            f"jacobian returns shape {J.shape}, but must have a row for each datum and a column "
            f"for each unknown: {expected}."
        )
    J = J if J.in_shape == in_shape else Product(J, Identity(in_shape))
    return J if J.out_shape == out_shape else Product(Identity(out_shape), J)


def _as_jacobian(J: Any, in_shape: Shape, out_shape: Shape) -> Operator:
    if not is_operator_like(J) and np.shape(J) == (*out_shape, *in_shape):  # as jax.jacobian gives
        J = (jnp if isinstance(J, Array) else np).reshape(J, (int(np.prod(out_shape)), -1))
    return _shaped(as_operator(J, "the result of jacobian"), in_shape, out_shape)


def _require_array(y: Any) -> None:
    if not hasattr(y, "dtype") or y.dtype.kind != "f" or not y.ndim:
        found = f"{y.dtype} of shape {y.shape}" if hasattr(y, "dtype") else repr(y)
        raise TypeError(
            f"forward must return one array of real floats like b, but returns {found}. Stack the "
            "real and the imaginary parts of complex data."
        )


@pytree
class Traced:
    """Functions in JAX, with what they close over as leaves.

    Attributes:
        dense: the Jacobian is formed.
    """

    fn: Hoisted
    given: Hoisted | None
    out_shape: Shape = static()
    dense: bool = static()

    @classmethod
    def of(cls, forward: Any, jacobian: Any, x: Any, max_dense: float | None) -> "Traced":
        example = jax.ShapeDtypeStruct(x.shape, x.dtype)
        fn = hoist(forward, example)
        _require_array(y := jax.eval_shape(fn, example))
        fn = fn if y.dtype == x.dtype else hoist(lambda x: forward(x).astype(x.dtype), example)
        given = jacobian and hoist(lambda x: _as_jacobian(jacobian(x), x.shape, y.shape), example)
        cheap = min(x.size, y.size) <= _MOST_PRODUCTS or max_dense is not None
        return cls(
            fn,
            given,
            y.shape,
            cheap and x.size * y.size <= (MAX_DENSE if max_dense is None else max_dense),
        )

    def __call__(self, x: Array) -> Array:
        return self.fn(x)

    def jacobian(self, x: Array) -> Operator:
        if self.given is not None:
            return cast(self.given(x), x.dtype)
        J = Jacobian(self.fn, x, self.out_shape)
        if not self.dense:
            return J
        m, n = J.shape
        if n > 4 * m:
            return _shaped(Dense(J.prepared().to_dense(x.dtype)), x.shape, self.out_shape)
        # Forward mode stores nothing, and passes through loops of any length.
        columns = jax.vmap(J.apply)(jnp.eye(n, dtype=x.dtype).reshape(n, *x.shape))
        return _shaped(Dense(columns.reshape(n, m).T), x.shape, self.out_shape)

    def example(self, x: Any) -> Operator:
        """An operator with the Jacobian's structure, for which nothing is computed."""
        shapes = jax.eval_shape(Traced.jacobian, self, x)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


class OnHost:
    """Functions in NumPy. They get float64, whatever the precision of the solve."""

    def __init__(self, forward: Any, jacobian: Any, x: Any) -> None:
        self._forward, self._jacobian = forward, jacobian
        _require_array(y := np.asarray(forward(np.array(x, np.float64))))
        self.out_shape = y.shape

    def __call__(self, x: Array) -> Array:
        with np.errstate(all="ignore"):  # a trial step may leave the domain
            return to_device(self._forward(np.array(x, np.float64)), x.dtype)

    def jacobian(self, x: Array) -> Operator:
        J = self._jacobian(np.array(x, np.float64))
        if is_scipy_sparse(J):  # its pattern may change, and each would need its own program
            products = {
                "matvec": lambda v: J @ np.asarray(v),
                "rmatvec": lambda v: J.T @ np.asarray(v),
            }
            large = np.prod(J.shape) > MAX_DENSE
            wrapped = (
                scipy.sparse.linalg.LinearOperator(J.shape, dtype=J.dtype, **products)
                if large
                else J.toarray()
            )
            return cast(_as_jacobian(wrapped, x.shape, self.out_shape), x.dtype)
        return cast(_as_jacobian(J, x.shape, self.out_shape), x.dtype)

    example = jacobian


def require_agreement(fn: Any, J: Operator, x: np.ndarray, where: str) -> None:
    """Raise unless J agrees with central differences of the function, for some length of step."""
    sizes = np.where(x == 0, np.abs(x).max() or 1, np.abs(x))
    d = sizes * np.random.default_rng(0).uniform(-1, 1, x.shape)
    slope, errors = np.asarray(J.apply(to_device(d, x.dtype))), []
    for step in eps(x.dtype) ** (1 / 3) * 30.0 ** np.array([0, -1, 1, 2]):
        up, down = (np.asarray(fn((x + s * d).astype(x.dtype)), float) for s in (step, -step))
        difference, rounding = (
            (up - down) / (2 * step),
            4 * eps(x.dtype) * np.linalg.norm(up) / step,
        )
        size = np.linalg.norm(slope) + np.linalg.norm(difference)
        errors.append(
            np.linalg.norm(difference - slope) / (size / 2 + rounding / _DISAGREEMENT + 1e-300)
        )
        if errors[-1] <= _DISAGREEMENT:
            return
    if np.isfinite(errors).any():
        raise ValueError(
            f"jacobian disagrees with forward: {where}, it is {np.nanmin(errors):.0%} away from "
            "finite differences. Row i, column j must hold ∂forward(x)[i] / ∂x[j]."
        )
