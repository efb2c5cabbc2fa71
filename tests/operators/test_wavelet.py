import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import normal

import jaxreg
from jaxreg import operators
from jaxreg._operators.wavelet import daubechies


@jax.jit
def there_and_back(W, x):
    return W @ x, W.H @ (W @ x)


def test_the_filters_are_those_of_pywavelets():
    pywt = pytest.importorskip("pywt")
    for moments in range(1, 21):
        assert_allclose(daubechies(moments), pywt.Wavelet(f"db{moments}").rec_lo, 0, 1e-13)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [((32,), "db4", None), ((8,), "db5", 3), ((12, 16), "db2", None), ((4, 2, 6), "haar", None)],
)
def test_matches_pywavelets(shape, name, levels):
    pywt = pytest.importorskip("pywt")
    x = normal(np.random.default_rng(0), shape)
    y, back = there_and_back(operators.wavelet(shape, name, levels), x)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))
    assert_allclose(y, expected, 0, 1e-13)
    assert_allclose(back, x, 0, 1e-13)


@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [((5, 1, 3), "db2", 3), ((31,), "haar", 5), ((45,), "db4", 4), ((11, 14), "db3", 3)],
)
def test_is_orthogonal_and_gives_a_constant_no_details_at_any_size(shape, name, levels):
    W, identity = operators.wavelet(shape, name, levels), np.eye(np.prod(shape))
    M, transposed = jax.device_get(jax.jit(lambda: (W.to_dense(), W.T @ identity))())
    assert_allclose(M.T @ M, identity, 0, 1e-14)
    assert_allclose(transposed, M.T, 0, 1e-14)
    details = M.sum(axis=1).reshape(shape)
    details[tuple(slice(max(n >> levels, 1)) for n in shape)] = 0
    assert_allclose(details, 0, 0, 1e-13)


@pytest.mark.long
@pytest.mark.parametrize("n", [250, 257])
def test_a_baseline_does_not_disturb_the_ends(n):
    """Under a blur or behind a mask, it is the penalty that decides the last samples."""
    t, penalty = np.arange(n), jaxreg.penalties.L1(operators.wavelet(n))
    x, blur = 100 + np.exp(-(((t - 100) / 8) ** 2)), np.exp(-((t[:, None] - t) ** 2) / 18)
    for A in blur / blur.sum(axis=1, keepdims=True), np.diag(t < n - 3) * 1.0:
        error = np.abs(jaxreg.solve(A, A @ x, 0.25, penalty=penalty).x - x)
        assert error.max() < 0.1  # at the peak, as for n = 256
        assert error[-30:].max() < 0.02


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_keeps_the_dtype(dtype):
    x = normal(np.random.default_rng(0), 8, dtype == "complex64").astype(dtype)
    y, back = there_and_back(operators.wavelet(8, "db2"), x)
    assert y.dtype == back.dtype == dtype
    assert_allclose(back, x, 0, 1e-6)


def test_bad_arguments():
    for name in ("sym4", "db0", "db21", 4):
        with pytest.raises(ValueError, match='name must be "haar"'):
            operators.wavelet(8, name)
    with pytest.raises(ValueError, match="one sample after 3"):
        operators.wavelet((8, 5), levels=4)
    with pytest.raises(ValueError, match="cannot be halved"):
        operators.wavelet((1, 1))
