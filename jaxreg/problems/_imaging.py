"""Two-dimensional test problems: deblurring and tomography."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array
from jaxreg._core.checks import as_count
from jaxreg._core.pytree import is_traced
from jaxreg._core.types import ArrayInput
from jaxreg._operators.kinds import Dense, Kron, Sparse
from jaxreg._operators.operands import as_shape
from jaxreg._operators.radon import warn_if_radians
from jaxreg.problems._problem import Problem

# Shepp and Logan's head phantom with Toft's higher contrast. Each ellipse has a density, two
# half-axes, a centre, and a tilt in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


@standard
def blur(image: ArrayInput | None = None, *, sigma: Any = 1.5, band: int = 16) -> Problem:
    """Gaussian blur with a zero boundary, as in Hochstenbach and Reichel (2010).

    A = (2πσ²)⁻¹ T ⊗ T, where Tᵢⱼ = exp(−(i − j)² / (2σ²)) for |i − j| < `band`, and 0 elsewhere.
    `A` is a Kronecker operator, and `x` and `b` are images.

    Args:
        image: a 2-D array, or the size n or (rows, columns) of the built-in image, which is
            exp(−((u − ½)² + (v − ½)²) / 0.05) + v on the unit square, with v running down the
            rows. The default size is 91.
        sigma: the width of the blur, in pixels. It may be traced and differentiated.
        band: the number of non-zero entries in the first row of T.

    Example:
        >>> from jaxreg import problems
        >>> p = problems.blur((20, 30), sigma=2.0)
        >>> p.A.shape, p.b.shape
        ((600, 600), (20, 30))
    """
    x = _image(91 if image is None else image)
    band, sigma = as_count(band, "band"), as_array(sigma, "sigma")
    if sigma.ndim or jnp.iscomplexobj(sigma) or not (is_traced(sigma) or 0 < float(sigma) < np.inf):
        raise ValueError(f"sigma must be one positive, finite number, but is {sigma}.")
    sigma = sigma.astype(x.real.dtype)

    def toeplitz(n: int) -> Dense:
        lag = jnp.abs(jnp.arange(n)[:, None] - jnp.arange(n)[None, :]).astype(sigma.dtype)
        gaussian = jnp.exp(-0.5 * (lag / sigma) ** 2) / ((2 * np.pi) ** 0.5 * sigma)
        return Dense(jnp.where(lag < band, gaussian, 0))

    A = Kron(*map(toeplitz, x.shape))
    return Problem(A, x, A.apply(x))


def _image(image: ArrayInput) -> Array:
    is_pair = isinstance(image, tuple) and len(image) == 2 and np.isscalar(image[0])
    if is_pair or np.isscalar(image):
        rows, columns = as_shape(image if is_pair else (image, image), "image")
        v, u = np.linspace(0, 1, rows)[:, None], np.linspace(0, 1, columns)
        image = np.exp(-((u - 0.5) ** 2 + (v - 0.5) ** 2) / 0.05) + v
    x = as_array(image, "image")
    if x.ndim != 2:
        raise ValueError(
            f"image must be a size or a 2-D array, but has shape {x.shape}. "
            "Pass a colour image one channel at a time."
        )
    return x


def tomography(n: int = 64, angles: Any = 90, rays: int | None = None) -> Problem:
    """Parallel-beam X-ray tomography of the Shepp–Logan phantom.

    The image is n × n pixels of unit size, centred on the origin, with x to the right and y
    upwards. `b[i, j]` is its integral along the line x cos θᵢ + y sin θᵢ = sⱼ, and `A` is a sparse
    operator that holds the exact length of each line in each pixel. The offsets sⱼ are the centres
    of `rays` equal cells that span the image's diagonal.

    Args:
        n: the side of the image `x`.
        angles: the angles θ in degrees, or how many to spread evenly over [0°, 180°).
        rays: the number of lines at each angle. The default, ⌈√2 n⌉, spaces them a pixel apart.

    Example:
        >>> from jaxreg import problems
        >>> p = problems.tomography(16, angles=10)
        >>> p.x.shape, p.b.shape
        ((16, 16), (10, 23))
    """
    from scipy import sparse  # Slow to import, and needed only here.

    n = as_count(n, "n")
    rays = int(np.ceil(np.sqrt(2) * n)) if rays is None else as_count(rays, "rays")
    if is_traced(angles):
        raise TypeError("angles set the sparsity of A, so they cannot be traced. Pass an array.")
    if np.ndim(angles) == 0:
        angles = np.linspace(0, 180, as_count(angles, "angles"), endpoint=False)
    degrees = np.asarray(angles, float)
    if degrees.ndim != 1 or degrees.size == 0 or not np.all(np.isfinite(degrees)):
        raise ValueError(f"angles must be a count or a list of finite degrees, but is {angles}.")
    warn_if_radians(degrees, stacklevel=2)
    offsets = (np.arange(rays) - (rays - 1) / 2) * np.sqrt(2) * n / rays
    views = [sparse.coo_array(_lengths(n, angle, offsets), (rays, n * n)) for angle in degrees]
    matrix, x = sparse.vstack(views, format="csr"), _phantom(n)
    b = (matrix @ x.ravel()).reshape(degrees.size, rays)
    return Problem(Sparse.of(matrix, "A", x.shape, b.shape), as_array(x, "x"), as_array(b, "b"))


def _lengths(n: int, degrees: float, offsets: np.ndarray) -> tuple[np.ndarray, Any]:
    """(lengths, (rays, pixels)) at one angle, from where each ray crosses the grid's lines."""
    normal = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    cos, sin = np.where(np.abs(normal) < 1e-14, 0, normal)  # so that 90° is exactly horizontal
    # A ray is (x₀, y₀) + t (−sin θ, cos θ).
    x0, y0, grid = offsets[:, None] * cos, offsets[:, None] * sin, np.arange(n + 1) - n / 2
    t = np.sort(
        np.hstack([(grid - start) / step for start, step in ((x0, -sin), (y0, cos)) if step])
    )
    lengths, middle = np.diff(t), (t[:, 1:] + t[:, :-1]) / 2
    column, row = np.floor(n / 2 + x0 - middle * sin), np.floor(n / 2 - y0 - middle * cos)
    # A ray through a pixel's corner leaves a sliver the size of a rounding error.
    inside = (np.minimum(row, column) >= 0) & (np.maximum(row, column) < n) & (lengths > 1e-13 * n)
    return lengths[inside], (np.nonzero(inside)[0], (row * n + column)[inside].astype(int))


def _phantom(n: int) -> np.ndarray:
    centres = (2 * np.arange(n) + 1) / n - 1
    points = centres[None, :] - 1j * centres[:, None]
    image = np.zeros((n, n))
    for density, a, b, x, y, tilt in _ELLIPSES:
        local = (points - complex(x, y)) * np.exp(-1j * np.radians(tilt))
        image += density * ((local.real / a) ** 2 + (local.imag / b) ** 2 <= 1)
    return np.maximum(image, 0)  # 1 − 0.8 − 0.2 rounds to just below zero
