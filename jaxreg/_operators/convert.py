"""Accept matrices and other libraries' operators, without importing those libraries."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat.cache import Loan, at_once, jit
from jaxreg._compat.callbacks import can_call_back
from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array, inexact_dtype, is_jax_sparse, is_scipy_sparse, result_type
from jaxreg._core.labels import is_labelled
from jaxreg._core.linalg import eps
from jaxreg._core.pytree import is_traced
from jaxreg._operators.base import Operator, Shape, operand
from jaxreg._operators.function import check_linear, function_operator, random_array
from jaxreg._operators.host import Foreign, Host
from jaxreg._operators.matrices import Dense
from jaxreg._operators.operands import is_operator_like
from jaxreg._operators.sparse import Sparse, from_jax_sparse


def _has(value: Any, *names: str) -> bool:
    """A table has an attribute for each column, whatever it is called, so it has none here."""
    return not is_labelled(value) and all(hasattr(value, name) for name in names)


def as_operator(value: Any, name: str = "A") -> Operator:
    """`value` as an operator. Every function that takes an operator calls this for you.

    Args:
        value: an operator; a 2-D array, or anything NumPy reads as one; a SciPy sparse matrix or
            JAX's `BCOO` or `BCSR`, which stay sparse; a lineax operator; or a SciPy or PyLops
            `LinearOperator`. If JAX cannot trace its product, `matvec` and `rmatvec` are called
            on the host, one vector at a time.
        name: what to call `value` in error messages.

    Example:
        >>> import scipy.sparse
        >>> from jaxreg import operators
        >>> print(operators.as_operator(scipy.sparse.eye_array(3, k=1)) @ [1, 2, 3])
        [2. 3. 0.]
    """
    if isinstance(value, Operator):
        return value
    if is_scipy_sparse(value):
        _check_matrix(value.shape, name)
        return Sparse.of(value, name, (int(value.shape[1]),), (int(value.shape[0]),))
    if is_jax_sparse(value) and _has(value, "n_batch"):
        _check_matrix(value.shape, name)
        return from_jax_sparse(value, name)
    if is_jax_sparse(value):
        raise TypeError(f"{name} is a sparse {type(value).__name__}. Convert it to BCOO or BCSR.")
    if _has(value, "mv", "in_structure", "out_structure"):
        return _from_lineax(value, name)
    if _has(value, "matvec", "shape"):
        return _from_linear_operator(value, name)
    if callable(value):
        raise TypeError(
            f"{name} is a function, which does not say what shape it takes. "
            f"Pass operators.from_function({name}, in_shape) if it is linear. If not, call "
            "jaxreg.solve_nonlinear, or pass start= to an analysis."
        )
    if isinstance(value, list | tuple) and any(map(_is_matrix, value)):
        remedy = "Put them on top of one another with operators.stack, or use jax.vmap for a batch."
        if name == "L":
            remedy = (
                "For a λ each, pass penalty=[penalties.Quadratic(M) for M in L]. For one penalty "
                "under one λ, pass L=operators.stack(L)."
            )
        raise TypeError(f"{name} must be one matrix or operator, but is a list of them. {remedy}")
    matrix = as_array(value, name)
    _check_matrix(matrix.shape, name)
    return Dense(matrix)


operand.register(object, as_operator)


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(isinstance(row, list | tuple) for row in value[:1])
    return is_operator_like(value) or getattr(value, "ndim", 0) == 2


def _check_matrix(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"{name} must be a 2-D matrix or an operator, but has shape {shape}. Use "
            "operators.diagonal for weights, and jax.vmap for a batch of matrices."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}. Pass at least one entry.")


def _from_lineax(value: Any, name: str) -> Operator:
    """Arrays keep their shape. A pytree of several becomes one flat vector."""
    if type(value).__name__ == "MatrixLinearOperator":
        return as_operator(value.matrix, name)
    inputs, tree = jax.tree.flatten(value.in_structure())
    sizes = [math.prod(leaf.shape) for leaf in inputs]
    dtype = inexact_dtype(result_type(*(leaf.dtype for leaf in inputs)))

    def apply(x: Array) -> Array:
        parts = jnp.split(x.ravel(), np.cumsum(sizes[:-1], dtype=int))
        shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, inputs, strict=True))
        outputs = jax.tree.leaves(value.mv(jax.tree.unflatten(tree, shaped)))
        return outputs[0] if len(outputs) == 1 else jnp.concatenate([y.ravel() for y in outputs])

    in_shape = inputs[0].shape if len(inputs) == 1 and inputs[0].shape else (sum(sizes),)
    return function_operator(apply, name, in_shape, dtype)


@standard
def _from_linear_operator(value: Any, name: str) -> Operator:
    """SciPy's and PyLops's `LinearOperator`. PyLops also knows the shapes of its images."""
    m, n = map(int, value.shape)
    in_shape = tuple(map(int, getattr(value, "dims", (n,))))
    out_shape = tuple(map(int, getattr(value, "dimsd", (m,))))
    wraps_matrix = type(value).__name__.lstrip("_") in ("MatrixLinearOperator", "MatrixMult")
    if wraps_matrix and value.A.shape == (m, n):
        return as_operator(value.A, name)
    dtype = inexact_dtype(getattr(value, "dtype", None) or float)
    with contextlib.suppress(Exception):  # Foreign code may meet a tracer with any error.
        return _traced(value, name, in_shape, out_shape, dtype)
    with jax.ensure_compile_time_eval():
        _check_products(value, name, dtype)
    if not can_call_back():
        raise RuntimeError(
            f"{name} computes in NumPy, which JAX can call only if it has a CPU back end. Add cpu "
            "to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu."
        )
    A = Host(Loan(Foreign(value)), in_shape, out_shape, dtype)
    check_linear(A, name, result_type(dtype, inexact_dtype(float)))
    return A


@jit()
def _apply(A: Operator, x: Array) -> Array:
    return A.apply(x)


def _traced(value: Any, name: str, in_shape: Shape, out_shape: Shape, dtype: np.dtype) -> Operator:
    # SciPy's matvec converts its argument to NumPy before it calls the hook that subclasses fill.
    matvec = getattr(value, "_matvec", value.matvec)
    A = function_operator(lambda x: matvec(x.ravel()).reshape(out_shape), name, in_shape, dtype)
    if not is_traced(A):
        # Code written for NumPy can trace without an error and yet lose its in-place updates.
        with at_once():
            x = random_array(np.random.default_rng(0), in_shape, A.dtype)
            traced = np.ravel(_apply(A, x))
            expected = np.ravel(value.matvec(x.ravel()))
        if np.abs(traced - expected).max() > eps(np.float32) ** 0.5 * np.abs(expected).max():
            raise ValueError(f"{name} gives another product when it is traced.")
    return A


def _check_products(value: Any, name: str, dtype: np.dtype) -> None:
    """Run both products once, since an error inside a callback would be hard to read."""
    (m, n), given = value.shape, np.promote_types(getattr(value, "dtype", None) or dtype, dtype)
    image = value.matvec(np.ones(n, given))
    try:
        back = value.rmatvec(np.ones(m, given))
    except (NotImplementedError, AttributeError) as error:
        raise TypeError(
            f"{name} is a {type(value).__name__} with no rmatvec, and JAX cannot trace its product "
            "to derive one. Give it rmatvec, y ↦ Aᴴ y, or write the product with jax.numpy and "
            "pass operators.from_function(fn, in_shape)."
        ) from error
    if dtype.kind != "c" and (np.iscomplexobj(image) or np.iscomplexobj(back)):
        raise TypeError(f"{name} has a real dtype, but complex products. Give it dtype=complex.")
