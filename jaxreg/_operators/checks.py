"""The dot-product test."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat import cache
from jaxreg._compat.settings import standard
from jaxreg._core.arrays import result_type
from jaxreg._core.linalg import divide, eps, norm
from jaxreg._core.pytree import is_traced
from jaxreg._core.types import OperatorInput
from jaxreg._operators.base import Operator
from jaxreg._operators.convert import as_operator
from jaxreg._operators.function import random_array
from jaxreg._operators.operands import natural_dtype


@cache.jit()
@standard
def _mismatch(A: Operator, xs: Array, ys: Array) -> Array:
    def one(x: Array, y: Array) -> Array:
        Ax, Ay = A.apply(x), A.adjoint(y)
        # With standard normal x and y, these norms are the typical sizes of the two products.
        return divide(abs(jnp.sum(y.conj() * Ax) - jnp.sum(Ay.conj() * x)), norm(Ax) + norm(Ay))

    return jnp.max(jax.lax.map(lambda pair: one(*pair), (xs, ys)))


def check_adjoint(A: OperatorInput, *, rtol: float | None = None, seed: int = 0) -> Array:
    """Test ⟨y, A x⟩ = ⟨Aᴴ y, x⟩ on three pairs of random normal vectors.

    Args:
        A: an operator, or anything that `as_operator` takes.
        rtol: the largest mismatch to accept. The default is √eps of the operator's dtype.
        seed: chooses the vectors.

    Returns:
        The largest |⟨y, A x⟩ − ⟨Aᴴ y, x⟩| / (‖A x‖ + ‖Aᴴ y‖).

    Raises:
        ValueError: if that exceeds `rtol`. Under a JAX transformation it is only returned.

    Example:
        >>> from jaxreg import operators
        >>> bool(operators.check_adjoint(operators.gradient((4, 5))) < 1e-5)
        True
    """
    A = as_operator(A, "A")
    rng, dtype = np.random.default_rng(seed), result_type(A.dtype, result_type(float))
    xs, ys = (random_array(rng, (3, *shape), dtype) for shape in (A.in_shape, A.out_shape))
    mismatch = _mismatch(A, xs, ys)
    rtol = eps(natural_dtype(A)) ** 0.5 if rtol is None else rtol
    if not is_traced(mismatch) and not mismatch <= rtol:
        raise ValueError(
            f"The adjoint of A is wrong: ⟨y, A x⟩ and ⟨Aᴴ y, x⟩ differ by a relative "
            f"{mismatch:.1e}, above rtol = {rtol:.1e}. Check its conjugation and boundaries, or "
            "leave it out so that JAX derives it."
        )
    return mismatch
