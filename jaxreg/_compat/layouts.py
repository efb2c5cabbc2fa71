"""Keeps LAPACK's column-major layout away from an FFT.

XLA hands the layout that a factorization asks for on to whatever computes or reads its matrix, and
its FFT on a CPU then fails a check at run time. This can go once a test passes without it: that of
a long PSF under Newton's method.
"""

from jax import Array, lax


def in_any_layout(matrix: Array) -> Array:
    """The same matrix, stored independently of the given one. A vector has only one layout."""
    return lax.optimization_barrier(matrix.ravel()).reshape(matrix.shape)
