import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import normal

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


def test_is_orthogonal_at_any_size():
    W = operators.wavelet((5, 1, 3), "db2", 3)
    M, transposed = jax.device_get(jax.jit(lambda: (W.to_dense(), W.T @ np.eye(15)))())
    assert_allclose(M.T @ M, np.eye(15), 0, 1e-14)
    assert_allclose(transposed, M.T, 0, 1e-14)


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
