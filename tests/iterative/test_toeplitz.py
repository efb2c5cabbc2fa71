"""The inverse of a Toeplitz matrix, held as one vector."""

import jax
import numpy as np
import pytest
import scipy.linalg
from support import relative

from jaxreg._compat.settings import standard
from jaxreg._linalg.toeplitz import ToeplitzInverse

PERIOD = 144


@jax.jit
@standard
def inverted(lags):
    inverse, forms = ToeplitzInverse.of(lags, PERIOD)
    return jax.vmap(inverse.__call__)(np.eye(len(lags), dtype=lags.dtype)).T, forms


@pytest.mark.parametrize(
    ("n", "dtype", "error"), [(1, complex, 1e-12), (7, complex, 1e-9), (80, np.complex64, 0.05)]
)
def test_against_the_dense_matrix_at_a_condition_of_100_000(n, dtype, error):
    angles = 2 * np.pi * np.fft.fftfreq(PERIOD)
    lags = np.fft.ifft(1e-5 + np.exp(-4 * (angles - 0.3) ** 2))[:n].astype(dtype)
    lags[0] = lags[0].real
    inverse, forms = map(np.asarray, inverted(lags))
    T, waves = scipy.linalg.toeplitz(np.complex128(lags)), np.exp(1j * np.outer(range(n), angles))
    assert np.abs(np.linalg.eigvals(inverse @ T) - 1).max() < error
    assert relative(forms, np.sum(waves.conj() * np.linalg.solve(T, waves), 0).real) < error
