import jax
import numpy as np
import pytest

from jaxreg import problems

# Standard-form singular values from an independent NumPy computation. Kitagawa (1988, section 5)
# prints two digits of each, which agree within 10% but for a misprinted exponent in the last.
SINGULAR_VALUES = {
    1: [5.96, 0.468, 1.56e-2, 3.31e-4, 5.15e-6, 6.30e-8, 6.31e-10, 5.30e-12],
    2: [8.52, 0.375, 1.94e-3, 3.83e-6, 3.95e-9, 2.46e-12],
}


@pytest.mark.parametrize("example", [1, 2])
def test_singular_values(example):
    # Built inside a trace first: what is cached must still be usable outside it.
    A = jax.jit(lambda: problems.kitagawa(example).A)()
    L = problems.kitagawa(example).L
    expected = SINGULAR_VALUES[example]
    values = np.linalg.svd(np.asarray(A) @ np.linalg.inv(L), compute_uv=False)
    assert A.shape == (20, 19)
    np.testing.assert_allclose(values[: len(expected)], expected, rtol=5e-3)


@pytest.mark.parametrize(("example", "f"), [(1, np.exp), (2, lambda t: np.cos(2 * t))])
def test_vectors_match_the_exact_functions(example, f):
    p, t = problems.kitagawa(example), np.linspace(0, 1, 101)
    np.testing.assert_allclose(p.f(t), f(t), atol=1e-15)
    np.testing.assert_allclose(p.discretization.evaluate(p.x, t), f(t), atol=1e-6)
    np.testing.assert_allclose(p.b, np.asarray(p.A) @ np.asarray(p.x), rtol=1e-14)
    np.testing.assert_allclose(p.b, jax.jit(p.g)(p.s), rtol=1e-12)


def test_32_bit_mode_gives_rounded_float64():
    exact = jax.device_get(problems.kitagawa(1))
    with jax.enable_x64(False):
        single = problems.kitagawa(1)
    for low, high in zip(jax.tree.leaves(single), jax.tree.leaves(exact), strict=True):
        np.testing.assert_array_equal(np.asarray(low), high.astype(np.float32), strict=True)
