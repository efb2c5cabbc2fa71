"""The forms that `sigma` and `mask` may take."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.arrays import as_array
from jaxreg._core.linalg import eps
from jaxreg._core.pytree import is_traced
from jaxreg._core.sharding import to_host
from jaxreg._core.types import ArrayInput
from jaxreg._operators.base import Operator
from jaxreg._problem.whitening import correlation


def is_covariance(sigma: Any, A: Operator) -> bool:
    """An (m, m) array is one, unless that is the shape of b."""
    return sigma.shape == (A.shape[0],) * 2 != A.out_shape


def _like_b(array: Any, A: Operator, columns: int | None) -> Any:
    """The array shaped like one b, with a last axis if it has one for the columns, or None."""
    shapes = A.out_shape, A.shape[:1]
    if array.shape in shapes:
        shape = A.out_shape
    elif array.shape[:-1] in shapes and array.shape[-1] == columns:
        shape = (*A.out_shape, array.shape[-1])
    else:
        return None
    with jax.ensure_compile_time_eval():
        return array if array.shape == shape else array.reshape(shape)


def as_mask(mask: ArrayInput, A: Operator, columns: int | None) -> Any:
    """Booleans like b."""
    if mask is None:
        return None
    array = jnp.asarray(mask) if is_traced(mask) else np.ma.filled(mask, False)
    array = array if is_traced(array) else np.asarray(array)
    if array.dtype != bool:
        if not is_traced(array) and not np.all((array == 0) | (array == 1)):
            raise TypeError(
                f"mask must hold booleans, true where a datum counts, but has dtype {array.dtype} "
                "and other values than 0 and 1. Pass weights as sigma."
            )
        array = array != 0
    shaped = _like_b(array, A, columns)
    if shaped is None:
        raise ValueError(
            f"mask has shape {array.shape}, but A gives {A.out_shape}. Pass booleans shaped like b."
        )
    if not is_traced(shaped) and not shaped.any():
        raise ValueError(
            "mask is false everywhere, so no data are left. True marks those that count."
        )
    return shaped


def as_deviations(
    sigma: Any, A: Operator, name: str = "sigma", columns: int | None = None, mask: Any = None
) -> Array:
    """One standard deviation, an array of them shaped like b, or a covariance matrix."""
    sigma, m = as_array(sigma, name), A.shape[0]
    shaped = sigma if sigma.ndim == 0 or is_covariance(sigma, A) else _like_b(sigma, A, columns)
    if shaped is None:
        raise ValueError(
            f"{name} has shape {sigma.shape}. Pass one standard deviation, one for each datum "
            f"with shape {A.out_shape}, or a covariance matrix of shape {(m, m)}."
        )
    if not is_covariance(sigma, A) and jnp.iscomplexobj(sigma):
        raise TypeError(f"{name} is complex, but standard deviations are real. Pass their moduli.")
    if is_traced((sigma, mask)):
        return shaped

    seen = True if mask is None else mask.reshape(m, -1)
    if is_covariance(sigma, A):
        _check_covariance(to_host(sigma), np.broadcast_to(seen, (m, np.size(seen) // m or 1)), name)
        return shaped
    values = to_host(shaped).reshape(m if sigma.ndim else 1, -1)
    values = np.where(seen, values, np.inf)
    if np.isnan(values).any():
        raise ValueError(f"{name} holds NaN. Pass inf for data that do not count, or mask them.")
    if values.min() <= 0:
        raise ValueError(
            f"{name} must be positive, but its least entry is {values.min():.3g}. Pass "
            "standard deviations; give an exact datum a hundredth of the others."
        )
    if values.min() == np.inf:
        raise ValueError(f"{name} is infinite everywhere, so no data are left.")
    return shaped


def _exceeds(sigma: np.ndarray, sign: int) -> bool:
    """Whether every eigenvalue of the correlations is above sign × their rounding error."""
    _, C, rounding = correlation(sigma, eps(sigma.dtype), np)
    try:
        np.linalg.cholesky(C - sign * rounding * np.eye(len(C)))
    except np.linalg.LinAlgError:
        return False
    return True


def is_regular(sigma: Array) -> bool:
    """Whether a covariance is known to be finite and clearly positive definite."""
    return (
        not is_traced(sigma) and np.isfinite(to_host(sigma)).all() and _exceeds(to_host(sigma), 1)
    )


def _check_covariance(sigma: np.ndarray, seen: np.ndarray, name: str) -> None:
    kept = seen.any(axis=1) & (np.diagonal(sigma) != np.inf)
    sigma = sigma[kept][:, kept]
    if not np.isfinite(sigma).all():
        raise ValueError(f"{name} holds NaN or infinity. Only a variance may be inf.")
    if np.abs(sigma - sigma.conj().T).max() > eps(sigma.dtype) ** 0.5 * np.abs(sigma).max():
        raise ValueError(f"{name} is a matrix, so it must be a covariance, but is not symmetric.")
    if not sigma.any() or not _exceeds(sigma, -1):
        raise ValueError(
            f"{name} is a matrix, so it must be a covariance, but it is not positive definite, nor "
            "even semidefinite. Pass standard deviations as a vector."
        )


def seen_on_host(A: Operator, sigma: Any, mask: Any) -> np.ndarray:
    """`Model.seen` for concrete values, with a row for each datum and any columns of b."""
    seen = np.ones((A.shape[0], 1), bool) if mask is None else to_host(mask).reshape(A.shape[0], -1)
    if np.ndim(sigma) == 0:
        return seen
    spread = np.diagonal(to_host(sigma)) if is_covariance(sigma, A) else to_host(sigma)
    return seen & (spread.reshape(len(seen), -1) != np.inf)
