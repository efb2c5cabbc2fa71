"""The X-ray transform of an image, for a parallel beam or a fan."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array, result_type, to_device
from jaxreg._core.checks import as_count, require
from jaxreg._core.linalg import divide, real_dtype, voided
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._core.types import ArrayInput
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.convolution_routes import transform
from jaxreg._operators.opaque import declared_linear
from jaxreg._operators.operands import as_shape, by_parts
from jaxreg._operators.projection import Beam, back_project, project
from jaxreg._operators.structure import Frequencies


@pytree
class Radon(Operator):
    """The integrals along the rays to each detector cell. The fields are those of `radon`."""

    angles: Array
    spacing: Array
    offset: Array
    source_distance: Array | None
    detector_distance: Array | None
    in_shape: Shape = static()
    detectors: int = static()

    _has_even_columns = True
    _preferred_transform = "FFT"

    @property
    def out_shape(self) -> Shape:
        return self.angles.shape[-1], self.detectors

    @property
    def dtype(self) -> np.dtype:
        return result_type(*jax.tree.leaves(self))

    def apply(self, x: Array) -> Array:
        return self._product(x, False)

    def adjoint(self, y: Array) -> Array:
        return self._product(y, True)

    @standard
    def _product(self, x: Array, adjoint: bool) -> Array:
        # Left to itself, JAX would transpose each gather into a scatter.
        x = x.astype(result_type(self.dtype, x.dtype))
        return by_parts(lambda x: declared_linear(self, x, adjoint), x, float)

    @functools.partial(jax.jit, static_argnums=2)
    @standard
    def evaluate(self, x: Array, adjoint: bool) -> Array:
        """Either product, for a real x. A traced geometry that is impossible gives NaN."""
        A = jax.tree.map(lambda value: jnp.real(value).astype(x.dtype), self)
        theta, pitch, curvature = jnp.radians(A.angles), A.spacing, None
        possible = (pitch > 0) & jnp.isfinite(jnp.sum(theta) + A.offset)
        if A.source_distance is not None:
            curvature = 1 / A.source_distance
            pitch /= 1 + A.detector_distance * curvature
            possible &= (A.source_distance > _radius(A.in_shape)) & (pitch > 0)
        detector = jnp.stack([-jnp.sin(theta), jnp.cos(theta)], axis=1)  # rows run downwards
        beam = Beam(detector, -(A.detectors / 2 + A.offset) * pitch, pitch, curvature)
        y = back_project(beam, x, A.in_shape) if adjoint else project(beam, x, A.detectors)
        return y * voided(jnp.ones_like(pitch), possible)

    @property
    def _product_seconds(self) -> float:
        return super()._product_seconds + 7e-9 * self.out_shape[0] * self.shape[1]

    def _nonnegative_rows(self) -> Array:
        return jnp.bool_(True)

    def _gram_symbol(self, frequencies: Frequencies) -> Array:
        """1/|ω| on the directions that have a view, so that its inverse is the ramp filter.

        It is the transform of AᴴA on the central pixel, which a triangular window keeps positive.
        """
        real = real_dtype(frequencies.dtype)
        lags = zip(jnp.indices(self.in_shape, sparse=True), self.in_shape, strict=True)
        window = jnp.multiply(*(1 - abs(i - n // 2).astype(real) / (n // 2 + 1) for i, n in lags))
        response = window * self.adjoint(self.apply((window == jnp.max(window)).astype(real)))
        return frequencies.folded(jnp.abs(transform(response, frequencies.period, half=False)))

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        """The mean weight of the rays through each pixel."""
        through = self.adjoint(jnp.ones_like(weights))
        return jnp.where(through > 0, jnp.abs(divide(self.adjoint(weights), through)), 1)


def _radius(shape: Shape) -> float:
    return math.hypot(*shape) / 2


def warn_if_radians(angles: np.ndarray, stacklevel: int) -> None:
    """Radians, read as degrees, make a scan of at most 6.3°.

    A scan that is really so narrow spans a round number, with or without one more step. A span in
    radians is a fraction of π.
    """
    angles = np.unique(angles).astype(float)
    span = angles[-1] - angles[0]
    if angles.size < 3 or not 0.5 < span < 2.01 * np.pi or np.abs(angles).max() > 4 * np.pi:
        return
    halves = 2 * span * np.array([1, angles.size / (angles.size - 1)])
    if np.all(np.abs(halves - np.round(halves)) > 1e-4):
        warnings.warn(
            f"angles run from {angles[0]:.4g} to {angles[-1]:.4g}, which looks like radians, but "
            f"they are read as degrees: a scan over {span:.2g}°. Pass np.degrees(angles).",
            stacklevel=stacklevel + 1,
        )


def _degrees(angles: ArrayInput) -> Array:
    if not is_traced(angles) and np.ndim(angles) == 0 and np.asarray(angles).dtype.kind in "iu":
        angles = np.linspace(0, 180, as_count(angles, "angles"), endpoint=False)
    degrees = as_array(angles, "angles")
    if degrees.ndim != 1 or jnp.iscomplexobj(degrees):
        raise ValueError(
            f"angles is {degrees.dtype} of shape {degrees.shape}. Pass a list of degrees, or an "
            "integer for so many views over half a turn."
        )
    require(degrees, "angles", np.isfinite, "in degrees")
    if not is_traced(degrees):
        warn_if_radians(np.asarray(degrees), stacklevel=3)
    return degrees


def _length(value: Any, name: str, dtype: DTypeLike, least: float, wanted: str) -> Array:
    length = as_array(value, name)
    if length.ndim or jnp.iscomplexobj(length):
        raise ValueError(
            f"{name} must be one real number, but is {length.dtype} of shape {length.shape}. "
            "Use jax.vmap to sweep it."
        )
    require(value, name, lambda length: length > least, wanted)
    return length if is_traced(length) else to_device(value, dtype)


def radon(
    shape: Shape,
    angles: ArrayInput,
    detectors: int,
    *,
    spacing: Any = 1,
    offset: Any = 0,
    source_distance: Any = None,
    detector_distance: Any = 0,
) -> Operator:
    """The line integrals of an image, as a sinogram of shape (angles, detectors).

    The image is centred on the origin, with x to the right and y upwards, and lengths are in
    pixels. Detector j lies at sⱼ = (j − (detectors − 1)/2 − offset) · spacing along (cos θ, sin θ),
    and reads the mean over its width. No matrix is stored, `.T` is the exact transpose, and all but
    the sizes may be traced and differentiated. It has the precision of `angles`.

    Args:
        shape: (rows, columns) of the image.
        angles: the angles θ in degrees, or how many to spread evenly over [0°, 180°). Angles that
            look like radians get a warning.
        detectors: the number of cells in a view.
        spacing: the width of a cell, measured on the detector.
        offset: how many cells from the detector's middle the axis of rotation is seen.
        source_distance: for a fan, the source is at this distance times (sin θ, −cos θ), outside
            the circle through the image's corners. The default is a parallel beam.
        detector_distance: how far the flat detector of a fan lies beyond the centre.

    Example:
        >>> from jaxreg import operators
        >>> for view in operators.radon((2, 2), [0, 90], 2) @ [[1, 2], [3, 4]]:
        ...     print(*(f"{cell:.2f}" for cell in view))
        4.00 6.00
        7.00 3.00
    """
    shape, detectors = as_shape(shape, "shape"), as_count(detectors, "detectors")
    if len(shape) != 2:
        raise ValueError(
            f"shape is {shape}, but must be (rows, columns). Pass the slices of a volume to solve "
            "along a last axis of b."
        )
    angles = _degrees(angles)
    spacing = _length(spacing, "spacing", angles.dtype, 0, "above zero")
    offset = _length(offset, "offset", angles.dtype, -np.inf, "in detector cells")
    if source_distance is None:
        return Radon(angles, spacing, offset, None, None, shape, detectors)
    outside = f"above {_radius(shape):.4g} pixels, which is outside the image at every angle"
    source = _length(source_distance, "source_distance", angles.dtype, _radius(shape), outside)
    least = -np.inf if is_traced(source) else -float(source)
    detector = _length(
        detector_distance, "detector_distance", angles.dtype, least, "beyond the source"
    )
    return Radon(angles, spacing, offset, source, detector, shape, detectors)
