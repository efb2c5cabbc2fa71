import jax
import numpy as np
import pytest
from scipy import stats

from jaxreg.problems import add_noise

KEY = jax.random.key(0)
B = np.array([3.0, 4.0, 12.0])


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e-25), (np.complex128, 1e200)])
def test_white_noise_of_the_exact_size_in_any_units(dtype, scale):
    image = np.full((40, 50), scale, dtype)
    noisy = add_noise(KEY, image, np.float64(0.1))
    assert noisy.dtype == dtype
    e = (np.asarray(noisy) - image) / scale
    np.testing.assert_allclose(np.linalg.norm(e), 0.1 * np.sqrt(2000), rtol=1e-5)
    parts = np.stack([e.real, e.imag]) * np.sqrt(2) if np.iscomplexobj(e) else e
    assert stats.kstest(parts.ravel() / 0.1, "norm").pvalue > 1e-3


def test_vmap_and_grad():
    def size(level, key):
        return jax.numpy.linalg.norm(add_noise(key, B, level) - B)

    levels = np.array([0.01, 0.5])
    sizes, slopes = jax.jit(jax.vmap(jax.value_and_grad(size)))(levels, jax.random.split(KEY))
    np.testing.assert_allclose(sizes, 13 * levels)
    np.testing.assert_allclose(slopes, 13)


def test_zero_data_or_level_adds_nothing():
    np.testing.assert_array_equal(add_noise(KEY, [0, 0, 0], 0.1), 0)
    np.testing.assert_array_equal(add_noise(KEY, B, 0), B)


@pytest.mark.parametrize(
    ("b", "level", "message"),
    [(B, -0.1, "at least 0"), (B, [0.1, 0.2], "vmap"), (B * np.nan, 0.1, "`b` holds NaN")],
)
def test_bad_input(b, level, message):
    with pytest.raises(ValueError, match=message):
        add_noise(KEY, b, level)
