"""From the forms that users pass to one `Model`, or to an error that says why not."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.arrays import as_array
from jaxreg._core.checks import as_count
from jaxreg._core.linalg import eps, real_dtype
from jaxreg._core.pytree import is_traced, pytree
from jaxreg._core.sharding import count_not_finite, to_host
from jaxreg._operators.base import WEAKEST
from jaxreg._operators.kinds import Identity
from jaxreg._problem.objective import Model
from jaxreg._spectral.factorize import MAX_DENSE
from jaxreg.operators import Operator, as_operator


@pytree
class Decomposition:
    """A factorized operator. Pass it as `A` to any function here to reuse the factorization.

    It is a pytree, so it can be an argument of a jitted function. `decompose` makes one.
    """

    _model: Model

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), the shape of A as a matrix."""
        return self._model.forward.shape

    @property
    def gamma(self) -> Array:
        """The min(m, n) singular values, falling. With L they are the generalized ones, which are
        infinite in its null space. Differentiable, in the mean where values repeat."""
        if self._model.diagonalized(moving=False).modes.scale.ndim:  # it came out of a vmap
            return jax.vmap(lambda one: one.gamma)(self)
        modes = self._model.diagonalized(moving=is_traced(self._model)).modes
        gamma = -jnp.sort(-jnp.where(modes.free, jnp.inf, modes.gamma * modes.scale))
        return jnp.pad(gamma, (0, min(self.shape) - gamma.size))

    def __repr__(self) -> str:
        route = type(self._model.basis).__name__.removesuffix("Basis")
        return f"Decomposition({route}, dtype={self._model.dtype})"


def cast(tree: Any, dtype: Any) -> Any:
    """Give every float leaf the precision of `dtype`. Real leaves stay real."""
    real, complex_ = real_dtype(dtype), jnp.result_type(dtype, jnp.complex64)

    def convert(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        wanted = complex_ if jnp.iscomplexobj(leaf) else real
        if leaf.dtype == wanted and not getattr(leaf, "weak_type", False):
            return leaf
        with jax.ensure_compile_time_eval():
            return jnp.asarray(leaf, wanted)

    return jax.tree.map(convert, tree)


def _penalty(L: Any, A: Operator) -> Operator | None:
    if L is None:
        return None
    L = as_operator(L, "L")
    if L.shape[1] != A.shape[1]:
        raise ValueError(
            f"L takes {L.shape[1]} unknowns, but A takes {A.shape[1]}. Give L one column for each "
            f"unknown, as operators.difference({A.shape[1]}) has."
        )
    if isinstance(L, Identity):
        return None
    if L.in_shape != A.in_shape and min(len(L.in_shape), len(A.in_shape)) > 1:
        raise ValueError(f"L takes images of shape {L.in_shape}, but A takes {A.in_shape}.")
    return L


def as_deviations(sigma: Any, A: Operator, name: str = "sigma") -> Array | None:
    """One standard deviation, an array of them shaped like b, or a covariance matrix."""
    if sigma is None:
        return None
    sigma, m = as_array(sigma, name), A.shape[0]
    is_covariance = sigma.shape == (m, m) != A.out_shape
    if not is_covariance and sigma.shape not in ((), A.out_shape, (m,)):
        raise ValueError(
            f"{name} has shape {sigma.shape}. Pass one standard deviation, one for each datum "
            f"with shape {A.out_shape}, or a covariance matrix of shape {(m, m)}."
        )
    if not is_covariance and jnp.iscomplexobj(sigma):
        raise TypeError(f"{name} is complex, but standard deviations are real. Pass their moduli.")
    if not is_traced(sigma):
        values = to_host(sigma)
        require_finite(**{name: values})
        if is_covariance:
            _check_covariance(values, name)
        elif values.min() <= 0:
            raise ValueError(
                f"{name} must be positive, but its least entry is {values.min():.3g}. Pass "
                "standard deviations; give an exact datum a hundredth of the others."
            )
    return sigma.reshape(A.out_shape) if sigma.ndim == 1 and len(A.out_shape) > 1 else sigma


def _check_covariance(sigma: np.ndarray, name: str) -> None:
    if np.abs(sigma - sigma.conj().T).max() > eps(sigma.dtype) ** 0.5 * np.abs(sigma).max():
        raise ValueError(f"{name} is a matrix, so it must be a covariance, but is not symmetric.")
    try:
        np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} is a matrix, so it must be a covariance, but it is not positive definite. "
            "Add a small multiple of the identity, or pass standard deviations as a vector."
        ) from None


def _subspace(W: Any, A: Operator) -> Array | None:
    if W is None:
        return None
    W, n = as_array(W, "unpenalized"), A.shape[1]
    if W.shape not in (A.in_shape, (n,)) and W.shape[:-1] not in (A.in_shape, (n,)):
        raise ValueError(
            f"unpenalized has shape {W.shape}, but x has shape {A.in_shape}. Pass vectors like x "
            f"as columns, with shape ({n}, r)."
        )
    return W if W.shape[:-1] == (n,) else W.reshape(n, -1)


def as_model(
    A: Any, L: Any, sigma: Any, unpenalized: Any, max_dense: Any, b: Array | None
) -> Model:
    """The checked model, at the precision of A and b together."""
    stored = A._model if isinstance(A, Decomposition) else None
    forward = stored.forward if stored else as_operator(A, "A")
    parts: dict[str, Any] = {
        "L": _penalty(L, forward),
        "sigma": as_deviations(sigma, forward),
        "unpenalized": _subspace(unpenalized, forward),
    }
    if stored:
        for name, given in parts.items():
            if given is not None and getattr(stored, name) is not None:
                raise ValueError(
                    f"{name} was given, but A is a Decomposition that already has its {name}. "
                    f"Pass {name} to decompose only."
                )
    weak = forward.dtype == WEAKEST and not jax.tree.leaves(forward)
    dtype = jnp.result_type(forward.dtype, stored.dtype if stored else WEAKEST)
    if b is not None or weak:
        dtype = jnp.result_type(dtype, jnp.result_type(float) if b is None else real_dtype(b.dtype))
    if stored and dtype == stored.dtype and all(part is None for part in parts.values()):
        return stored

    if stored:  # the stored factors do not fit, so start again from the stored operators
        parts = {name: getattr(stored, name) if v is None else v for name, v in parts.items()}
    if any(part is not None and part.dtype.kind == "c" for part in parts.values()):
        dtype = jnp.result_type(dtype, jnp.complex64)
    if max_dense is None:
        max_dense = stored.max_dense if stored else MAX_DENSE
    limit = max_dense if max_dense == math.inf else as_count(max_dense, "max_dense", least=0)
    model = cast(
        Model(forward, parts["L"], parts["sigma"], parts["unpenalized"], None, dtype, False, limit),
        dtype,
    )
    return replace(model, live=is_traced(model))


def require_finite(**inputs: Any) -> None:
    """Raise for the first concrete input that holds NaN or infinity."""
    for name, tree in inputs.items():
        for leaf in jax.tree.leaves(tree):
            if not is_traced(leaf) and (count := count_not_finite(leaf)):
                raise ValueError(
                    f"{name} holds NaN or infinity, in {count} of "
                    f"{np.size(leaf)} entries. Replace them, or drop those rows. Under jax.jit or "
                    "jax.vmap such a problem gets the status NOT_FINITE instead."
                )
