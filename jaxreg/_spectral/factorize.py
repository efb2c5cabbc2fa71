"""Which exact decomposition a pair (A, L) gets, and whether it is affordable."""

from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._operators.base import Operator
from jaxreg._operators.kinds import Dense
from jaxreg._spectral.basis import Basis
from jaxreg._spectral.dense import gsvd_basis, svd_basis
from jaxreg._spectral.fourier import fourier_basis, shared_boundary
from jaxreg._spectral.kronecker import kronecker_basis, kronecker_factors

MAX_DENSE = 10_000_000
"""The default for `max_dense`: the SVD of a square matrix this large takes seconds on a CPU."""


def _entries(A: Operator) -> int:
    """What making A dense costs. A matrix that is already dense costs only its square factor."""
    m, n = A.shape
    return min(m, n) ** 2 if isinstance(A, Dense) else m * n


def dense_entries(A: Operator, L: Operator | None) -> int:
    """The size of the largest matrix that the dense route would make."""
    return _entries(A) if L is None else max(_entries(A), _entries(L), A.shape[1] ** 2)


def needed_entries(A: Operator, L: Operator | None) -> int:
    """The size of the largest matrix that `factorize` would make."""
    if shared_boundary(A, L):
        return 0
    return max(map(_entries, kronecker_factors(A))) if L is None else dense_entries(A, L)


def require_affordable(entries: int, A: Operator, max_dense: float, user: str) -> None:
    """Refuse, before any work, a decomposition that is too large."""
    if entries > max_dense:
        raise ValueError(
            f"A is {A.shape[0]:,} × {A.shape[1]:,}, and {user} would need a dense matrix of "
            f"{entries:,} entries, above max_dense = {max_dense:,}. Solve "
            "with the default method or GolubKahan, which need only products, or raise max_dense. "
            "Exact routes need no dense matrix for a periodic convolution, or a reflective one "
            "with a symmetric PSF (say symmetric=True if it is traced), where L is absent or a "
            "gradient with the same boundary, sigma is a scalar and nothing is unpenalized."
        )


def decomposition_name(A: Operator, L: Operator | None) -> str:
    """What `factorize` would make."""
    if boundary := shared_boundary(A, L):
        return "FFT" if boundary == "periodic" else "DCT"
    if L is not None:
        return "generalized SVD"
    return "SVDs of the Kronecker factors" if len(kronecker_factors(A)) > 1 else "SVD"


def factorize(
    A: Operator, L: Operator | None, dtype: DTypeLike, spare: Array | None, equilibrate: bool
) -> Basis:
    """The constant basis of the pair, by the cheapest exact route. See `gsvd_basis`."""
    A, L = lax.stop_gradient((A, L))
    if boundary := shared_boundary(A, L):
        return fourier_basis(A, L, dtype, boundary)
    if L is not None:
        return gsvd_basis(
            A.to_dense(dtype), L.to_dense(dtype), spare, True, equilibrate=equilibrate
        )
    if len(kronecker_factors(A)) > 1:
        return kronecker_basis(A, dtype)
    return svd_basis(A.to_dense(dtype), spare, given=True)
