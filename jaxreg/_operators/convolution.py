"""Convolution with a point-spread function (PSF)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.arrays import as_array, result_type
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._operators import convolution_routes as routes
from jaxreg._operators.base import Operator, Shape, as_shape, by_parts
from jaxreg._operators.boundary import BOUNDARIES, wrap


@pytree
class Convolution(Operator):
    """yᵢ = Σⱼ psfⱼ xᵢ₊c₋ⱼ, with c = size // 2 and x continued as `boundary` says.

    `symmetric` and `separable` describe the PSF that the operator was built with. `apply`,
    `adjoint` and their derivatives are right for any PSF, whatever these say.
    """

    psf: Array
    in_shape: Shape = static()
    boundary: str = static()
    symmetric: bool = static(default=False)
    separable: bool = static(default=False)

    @property
    def out_shape(self) -> Shape:
        return self.in_shape

    @property
    def dtype(self) -> np.dtype:
        return self.psf.dtype

    def apply(self, x: Array) -> Array:
        return self._route(x.real.dtype).apply(x)

    def adjoint(self, y: Array) -> Array:
        return self._route(y.real.dtype).adjoint(y)

    def prepared(self) -> Operator:
        return self._route(self.dtype).prepared()

    def _route(self, dtype: Any) -> Operator:
        """The quickest way to apply the operator, at no less than the precision of `dtype`."""
        psf = jnp.asarray(self.psf, result_type(self.dtype, dtype))
        geometry = self.in_shape, psf.shape, self.boundary
        if self.separable and sum(psf.shape) < psf.size and routes.beats_fft(psf.shape, *geometry):
            general = dataclasses.replace(self, psf=psf, separable=False)
            return routes.Separable.of(psf, self.boundary, general)
        if routes.beats_fft((psf.size,), *geometry):
            return routes.Direct(psf, self.in_shape, self.boundary)
        return routes.Fourier.of(psf, self.in_shape, self.boundary)

    def eigenvalues(self) -> Array:
        """The eigenvalues, laid out as `fftn` ("periodic") or the DCT-II (symmetric "reflect").

        The DCT-II eigenvalues depend only on the symmetric part of `psf`.
        """
        if self.boundary == "periodic":
            return routes.transform(self.psf, self.in_shape, half=False)
        if self.boundary != "reflect" or not self.symmetric:
            raise ValueError(
                f"No fast transform diagonalizes a convolution with boundary={self.boundary!r} and "
                f'symmetric={self.symmetric}. Use "periodic", or "reflect" with a symmetric psf.'
            )

        def cosine_sums(values: Array) -> Array:
            for axis, n in enumerate(self.in_shape):
                sums = jnp.fft.rfft(wrap(values, axis, 2 * n), axis=axis).real
                values = jax.lax.slice_in_dim(sums, 0, n, axis=axis)
            return values

        return by_parts(cosine_sums, self.psf, float)


def _centred(psf: Any, xp: Any) -> Any:
    """`psf` with a zero after each axis of even length, which puts its centre in the middle."""
    return xp.pad(psf, [(0, 1 - size % 2) for size in psf.shape])


def _symmetrized(psf: Any, xp: Any) -> Any:
    psf = _centred(psf, xp)
    for axis in range(psf.ndim):
        psf = (psf + xp.flip(psf, axis)) / 2
    return psf


def convolution(
    psf: Any, shape: int | Shape, boundary: str = "zero", *, symmetric: bool | None = None
) -> Operator:
    """Blur by a point-spread function, as `scipy.ndimage.convolve` does.

    yᵢ = Σⱼ psfⱼ xᵢ₊c₋ⱼ, with the centre c at `size // 2` along each axis. The output has the shape
    of the input. It is computed by the FFT, by a direct sum, or by one pass along each axis if the
    PSF is separable, whichever is quickest. It is differentiable in `psf`.

    Args:
        psf: an array with as many axes as `shape`, of any size. It is not normalized.
        shape: the shape of the signal, image or volume: one, two or three sizes.
        boundary: how x continues beyond its edges: "zero", "periodic", or "reflect" (the edge
            pixel repeats).
        symmetric: whether `psf` is even about its centre along every axis, which lets the DCT
            diagonalize the "reflect" boundary. By default a concrete PSF is examined, and a traced
            one is taken not to be. `True` replaces the PSF by the mean of its mirror images.

    Example:
        >>> from jaxreg import operators
        >>> print(operators.convolution([1, 2, 1], 4, "reflect") @ [1, 0, 0, 2])
        [3. 1. 2. 6.]
    """
    psf, shape = as_array(psf, "psf"), as_shape(shape, "shape")
    if boundary not in BOUNDARIES:
        raise ValueError(f'boundary must be "zero", "periodic" or "reflect", but is {boundary!r}.')
    if psf.ndim != len(shape):
        raise ValueError(
            f"psf has shape {psf.shape}, but shape is {shape}. Give psf one axis for each size in "
            "shape, of length 1 where nothing is blurred: psf[:, :, None] for a colour image."
        )
    if len(shape) > 3:
        raise ValueError(f"shape is {shape}, but at most three axes are supported. Use jax.vmap.")
    if is_traced(psf):
        return Convolution(
            _symmetrized(psf, jnp) if symmetric else psf, shape, boundary, bool(symmetric)
        )
    values = np.asarray(psf)
    with np.errstate(all="ignore"):  # A non-finite PSF is for the solver to report.
        if symmetric:
            values = _symmetrized(values, np)
            psf = as_array(values, "psf")
        elif symmetric is None:
            symmetric = routes.equal_to_rounding(_symmetrized(values, np), _centred(values, np))
        _, separable = routes.factorize(values, np)
    return Convolution(psf, shape, boundary, bool(symmetric), bool(separable))
