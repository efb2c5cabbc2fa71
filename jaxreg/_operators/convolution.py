"""Convolution with a point-spread function (PSF)."""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from scipy.fft import next_fast_len

from jaxreg._core.arrays import as_array, result_type
from jaxreg._core.linalg import abs2, magnitude, voided
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._core.types import ArrayInput
from jaxreg._operators import convolution_routes as routes
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.boundary import BOUNDARIES, TRANSFORMS, reach, resized, wrap
from jaxreg._operators.convolution_routes import AnyArray
from jaxreg._operators.operands import as_shape, by_parts
from jaxreg._operators.structure import Frequencies, TransformName, squared

_MOST_ODD = 1e-4
"""An optimizer's rounding leaves a symmetric PSF nearer than this to its mirror images."""


class _Blur(Operator):
    """A convolution with `psf`, whatever it does at the edges."""

    psf: Array
    _keeps_signs = _has_even_columns = True

    @property
    def dtype(self) -> np.dtype:
        return self.psf.dtype

    def _gram_symbol(self, frequencies: Frequencies) -> Array:
        psf = self.psf * (1 / magnitude(self.psf))
        return frequencies.folded(abs2(routes.transform(psf, frequencies.period, half=False)))


@pytree
class Convolution(_Blur):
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

    def apply(self, x: Array) -> Array:
        return self._route(x.real.dtype).apply(x)

    def adjoint(self, y: Array) -> Array:
        return self._route(y.real.dtype).adjoint(y)

    def prepared(self) -> Operator:
        return self._route(self.dtype).prepared()

    def _route(self, dtype: DTypeLike) -> Operator:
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

        The DCT-II eigenvalues depend only on the symmetric part of `psf`. They are NaN if it has
        since gained another part, as it can in training, so that no solve passes for right.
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

        psf = jax.lax.stop_gradient(self.psf)
        odd, whole = (jnp.sum(abs(v)) for v in (_centred(psf, jnp) - _symmetrized(psf, jnp), psf))
        return by_parts(lambda v: voided(cosine_sums(v), odd <= _MOST_ODD * whole), self.psf, float)

    def _exact_boundaries(self, is_penalty: bool) -> set[str]:
        return {self.boundary} & ({"periodic", "reflect"} if self.symmetric else {"periodic"})

    def _exact_eigenvalues(self, dtype: DTypeLike) -> Array:
        return self.eigenvalues()

    @property
    def _preferred_transform(self) -> TransformName:
        return TRANSFORMS[self.boundary]

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        return jnp.abs(Convolution(squared(self.psf), self.in_shape, "periodic").adjoint(weights))


@pytree
class ValidConvolution(_Blur):
    """The outputs of a convolution that read nothing beyond x: `(periodic() @ x)[window]`."""

    psf: Array
    in_shape: Shape = static()
    separable: bool = static(default=False)

    _preferred_transform = "FFT"

    @property
    def out_shape(self) -> Shape:
        return tuple(n - k + 1 for n, k in zip(self.in_shape, self.psf.shape, strict=True))

    @property
    def window(self) -> tuple[slice, ...]:
        """Where the data lie in the output of `periodic`."""
        pairs = zip(self.in_shape, map(reach, self.psf.shape), strict=True)
        return tuple(slice(before, n - after) for n, (before, after) in pairs)

    @property
    def fast_grid(self) -> Shape:
        """The least shape that holds x and is quick for the FFT."""
        return tuple(next_fast_len(n, real=True) for n in self.in_shape)

    def periodic(self, grid: Shape | None = None) -> Convolution:
        """The periodic convolution of x, or of x continued anyhow at its ends to fill `grid`."""
        return Convolution(self.psf, grid or self.in_shape, "periodic", separable=self.separable)

    def _cropped(self) -> Operator:
        starts = tuple(part.start for part in self.window)
        return _Cropped(self.periodic(self.fast_grid), self.in_shape, self.out_shape, starts)

    def apply(self, x: Array) -> Array:
        return self._cropped().apply(x)

    def adjoint(self, y: Array) -> Array:
        return self._cropped().adjoint(y)

    def prepared(self) -> Operator:
        return self._cropped().prepared()

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        margins = [reach(size) for size in self.psf.shape]
        return self.periodic()._gram_diagonal(jnp.pad(weights, margins, "edge"), dtype)


@pytree
class _Cropped(Operator):
    """The block of `whole` that takes a leading corner to the window at `starts`."""

    whole: Operator
    in_shape: Shape = static()
    out_shape: Shape = static()
    starts: Shape = static()

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    def apply(self, x: Array) -> Array:
        y = self.whole.apply(resized(x, self.whole.in_shape))
        return resized(y[tuple(slice(start, None) for start in self.starts)], self.out_shape)

    def adjoint(self, y: Array) -> Array:
        y = resized(jnp.pad(y, [(start, 0) for start in self.starts]), self.whole.out_shape)
        return resized(self.whole.adjoint(y), self.in_shape)


def _built(
    psf: Array, shape: Shape, boundary: str, symmetric: object, separable: object
) -> Operator:
    if boundary == "valid":
        return ValidConvolution(psf, shape, bool(separable))
    return Convolution(psf, shape, boundary, bool(symmetric), bool(separable))


def _centred(psf: AnyArray, xp: ModuleType) -> AnyArray:
    """`psf` with a zero after each axis of even length, which puts its centre in the middle."""
    return xp.pad(psf, [(0, 1 - size % 2) for size in psf.shape])


def _symmetrized(psf: AnyArray, xp: ModuleType) -> AnyArray:
    psf = _centred(psf, xp)
    for axis in range(psf.ndim):
        psf = (psf + xp.flip(psf, axis)) / 2
    return psf


def _is_symmetric(psf: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return routes.equal_to_rounding(_symmetrized(psf, np), _centred(psf, np))


def reexamined(A: Operator) -> Operator:
    """A, with no claim of symmetry for a concrete PSF that has been replaced by one without."""

    def is_stale(part: object) -> bool:
        if not (isinstance(part, Convolution) and part.symmetric and part.boundary == "reflect"):
            return False
        return not is_traced(part) and not _is_symmetric(np.asarray(part.psf))

    if not any(map(is_stale, jax.tree.leaves(A, is_leaf=is_stale))):
        return A
    return jax.tree.map(
        lambda part: dataclasses.replace(part, symmetric=False) if is_stale(part) else part,
        A,
        is_leaf=is_stale,
    )


def convolution(
    psf: ArrayInput, shape: int | Shape, boundary: str = "zero", *, symmetric: bool | None = None
) -> Operator:
    """Blur by a point-spread function, as `scipy.ndimage.convolve` does.

    yᵢ = Σⱼ psfⱼ xᵢ₊c₋ⱼ, with the centre c at `size // 2` along each axis. The output has the shape
    of the input, unless the boundary is "valid". It is computed by the FFT, by a direct sum, or by
    one pass along each axis if the PSF is separable, whichever is quickest. It is differentiable in
    `psf`.

    Args:
        psf: an array with as many axes as `shape`, of any size. It is not normalized.
        shape: the shape of the signal, image or volume: one, two or three sizes.
        boundary: how x continues beyond its edges: "zero", "periodic", or "reflect" (the edge
            pixel repeats). "valid" assumes nothing, and keeps only the outputs that need nothing
            beyond the edges, as `scipy.signal.convolve` does: n − size + 1 along each axis.
        symmetric: whether `psf` is even about its centre along every axis, which lets the DCT
            diagonalize the "reflect" boundary. By default a concrete PSF is examined, and a traced
            one is taken not to be. `True` replaces the PSF by the mean of its mirror images.
            Pass `False` to train the operator's PSF freely: under `jit`, a solve with one that
            has lost its symmetry ends in `NOT_FINITE`.

    Example:
        >>> from jaxreg import operators
        >>> print(operators.convolution([1, 2, 1], 4, "reflect") @ [1, 0, 0, 2])
        [3. 1. 2. 6.]
    """
    psf, shape = as_array(psf, "psf"), as_shape(shape, "shape")
    if boundary not in (*BOUNDARIES, "valid"):
        raise ValueError(
            f'boundary must be "zero", "periodic", "reflect" or "valid", but is {boundary!r}.'
        )
    if psf.ndim != len(shape):
        raise ValueError(
            f"psf has shape {psf.shape}, but shape is {shape}. Give psf one axis for each size in "
            "shape, of length 1 where nothing is blurred: psf[:, :, None] for a colour image."
        )
    if len(shape) > 3:
        raise ValueError(f"shape is {shape}, but at most three axes are supported. Use jax.vmap.")
    if boundary == "valid" and any(np.greater(psf.shape, shape)):
        raise ValueError(
            f'psf has shape {psf.shape}, so "valid" leaves nothing of shape {shape}. Pass the '
            "shape of x, which exceeds that of the data by the PSF's less 1."
        )
    if boundary == "valid" and symmetric and not all(size % 2 for size in psf.shape):
        raise ValueError(
            f"psf has shape {psf.shape}, and symmetric=True would lengthen its even axes, which "
            'changes the shape that "valid" gives. Drop symmetric: this boundary has no use for it.'
        )
    if is_traced(psf):
        return _built(_symmetrized(psf, jnp) if symmetric else psf, shape, boundary, symmetric, 0)
    values = np.asarray(psf)
    with np.errstate(all="ignore"):  # A non-finite PSF is for the solver to report.
        if symmetric:
            values = _symmetrized(values, np)
            psf = as_array(values, "psf")
        elif symmetric is None:
            symmetric = _is_symmetric(values)
        _, separable = routes.factorize(values, np)
    return _built(psf, shape, boundary, symmetric, separable)
