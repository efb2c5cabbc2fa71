import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxreg import problems


def blur_matrix(shape, sigma, band):
    rows = (np.exp(-(np.arange(n) ** 2) / (2 * sigma**2)) * (np.arange(n) < band) for n in shape)
    return np.kron(*map(scipy.linalg.toeplitz, rows)) / (2 * np.pi * sigma**2)


def test_blur_and_its_derivative_in_sigma():
    image = np.arange(30, dtype="uint8").reshape(5, 6)

    def data(sigma):
        p = problems.blur(image, sigma=sigma, band=3)
        return p.A.to_dense(), p.b

    (A, b), (dA, _) = jax.jit(lambda s: jax.jvp(data, (s,), (1.0,)))(1.2)
    M = blur_matrix((5, 6), 1.2, 3)
    assert_allclose(A, M)
    assert_allclose(b, (M @ image.ravel()).reshape(5, 6))
    above, below = (blur_matrix((5, 6), 1.2 + h, 3) for h in (1e-5, -1e-5))
    assert_allclose(dA, (above - below) / 2e-5, atol=1e-9)


def test_blur_images():
    p = jax.jit(problems.blur)()
    assert p.x.shape == p.b.shape == (91, 91)
    assert_allclose(np.asarray(p.x)[[0, 45, 90], [90, 45, 0]], [np.exp(-10), 1.5, 1 + np.exp(-10)])
    assert jax.eval_shape(lambda: problems.blur((4, 7))).b.shape == (4, 7)
    assert jax.eval_shape(problems.blur, np.ones((4, 7), "float32")).b.dtype == "float32"


def test_tomography_holds_the_length_of_each_line_in_each_pixel():
    n, angles, rays = 5, [0, 17, 45, 90, 135, 160], 9
    p = problems.tomography(n, angles, rays)
    # A unit square casts a trapezoid: two boxes of widths |cos θ| and |sin θ|, convolved.
    theta = np.radians(angles)[:, None, None, None]
    s = ((np.arange(rays) - 4) * np.sqrt(2) * n / rays)[:, None, None]
    centres = np.arange(n) - 2
    distance = abs(s - centres * np.cos(theta) + centres[:, None] * np.sin(theta))
    narrow, wide = np.sort([abs(np.cos(theta)), abs(np.sin(theta))], axis=0)
    lengths = np.clip(((narrow + wide) / 2 - distance) / np.maximum(narrow, 1e-30), 0, 1) / wide
    A, b = jax.jit(lambda p: (p.A.to_dense(), p.A @ p.x))(p)
    assert_allclose(A, lengths.reshape(-1, n * n), atol=1e-13)
    assert p.b.shape == (6, 9)
    assert_allclose(p.b, b, atol=1e-13)


def test_tomography_counts_a_ray_along_a_pixel_edge_once():
    A = problems.tomography(4, angles=4, rays=1).A
    chords = jax.jit(lambda A: A @ np.ones((4, 4)))(A)
    assert_allclose(chords.ravel(), [4, 4 * np.sqrt(2)] * 2)


def test_phantom_matches_scikit_image():
    data = pytest.importorskip("skimage.data")
    phantom = np.asarray(problems.tomography(400, angles=1, rays=1).x)
    # The two sample the ellipses on slightly different grids, so pixels on their rims may differ.
    assert np.mean(abs(phantom - data.shepp_logan_phantom()) > 0.01) < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.blur(sigma=0), "sigma must be"),
        (lambda: problems.blur(band=0), "band must be"),
        (lambda: problems.blur(np.ones((4, 4, 3))), "one channel"),
        (lambda: problems.tomography(angles=[]), "angles must be"),
        (lambda: problems.tomography(8, rays=2.5), "rays must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
