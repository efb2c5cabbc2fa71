"""Linear functionals C x of the solution, and their covariance on the exact routes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._analysis.variance import leftover
from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array, is_scipy_sparse
from jaxreg._core.linalg import sqrt
from jaxreg._operators.operands import is_complex, is_operator_like
from jaxreg._problem.model import Model
from jaxreg._solve.inputs import require_finite
from jaxreg._spectral.basis import Basis
from jaxreg._spectral.dense import GeneralBasis
from jaxreg.operators import as_operator


@standard
def as_functionals(of: Any, model: Model) -> Array | None:
    """The matrix C, with a row for each functional."""
    if of is None:
        return None
    shape, n = model.forward.in_shape, model.forward.shape[1]
    if is_operator_like(of) or is_scipy_sparse(of):
        of = as_operator(of, "of").to_dense()
    C = as_array(of, "of")
    if not C.size or not {C.shape, C.shape[1:]} & {shape, (n,)}:
        raise ValueError(
            f"of has shape {C.shape}, but x has {shape}. Pass a matrix with a column for each of "
            f"the {n:,} entries of x, or a stack of arrays like x."
        )
    if is_complex(C.dtype) and not is_complex(model.dtype):
        raise TypeError("of is complex, but x is real. Stack its real and imaginary parts.")
    require_finite(of=C)
    return C.reshape(-1, n).astype(model.dtype)


def _times(C: Array, linear: Callable[[Array], Array], size: int) -> Array:
    """C M, where `linear` applies M."""
    transposed = jax.linear_transpose(lambda v: linear(v).ravel(), jnp.zeros(size, C.dtype))
    return jax.vmap(lambda row: transposed(row)[0])(C)


def modal_factor(C: Array, basis: Basis, weights: Array, unseen: Array | None = None) -> Array:
    """An F with F Fᴴ = C (Σᵢ weightᵢ xᵢ xᵢᴴ) Cᴴ. `unseen` is as for `variance.deviations`."""
    seen = _times(C, basis.synthesize, weights.size)
    F, scale = seen * sqrt(weights)[None], basis.modes.scale
    if unseen is None or weights.size >= C.shape[1]:
        return F
    if isinstance(basis, GeneralBasis):
        rest = _times(C, lambda v: jnp.sum(basis.rest * v[None], 1), basis.rest.shape[1])
    else:  # the xᵢ are orthogonal, and of length 1 / scale
        rest = C / scale - jax.vmap(basis.synthesize)(scale * seen.conj()).conj().reshape(C.shape)
    return jnp.hstack([F, sqrt(unseen) * rest])


def learned_factor(C: Array, model: Model, basis: Basis, factors: Array) -> Array:
    """The same for Σᵢ factorᵢ βᵢ xᵢ under the learned noise."""
    colour, shape = leftover(model), model.forward.out_shape

    def solved(white: Array) -> Array:
        return basis.synthesize(factors * basis.analyze(colour.apply(white.reshape(shape))))

    return _times(C, solved, model.forward.shape[0])
