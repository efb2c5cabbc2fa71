"""The front door for images."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array, to_device
from jaxreg._core.checks import as_count
from jaxreg._core.linalg import eps
from jaxreg._core.pytree import is_traced
from jaxreg._core.solution import ROWS, Solution
from jaxreg._core.types import ArrayInput
from jaxreg._deconvolve.frame import Frame, FramedOracle
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.boundary import BOUNDARIES, reach
from jaxreg._rules.base import Rule
from jaxreg._solve.arguments import Keywords
from jaxreg._solve.inputs import require_finite
from jaxreg._solve.solve import AUTO, solve
from jaxreg._terms.base import Penalty
from jaxreg.operators import convolution, gradient
from jaxreg.rules import Oracle

_CHEAP_RADIUS = 16


def _channel_axis(axis: Any, shape: Shape) -> int | None:
    if axis is None:
        return None
    if len(shape) < 2 or as_count(axis, "channel_axis", -len(shape)) >= len(shape):
        raise ValueError(
            f"channel_axis is {axis}, but image has shape {shape}. Pass the axis of its colours, "
            "or None if it has none."
        )
    return axis % len(shape)


def _shared_axis(penalty: Any, shape: Shape, axis: int | None) -> int | None:
    """That of channels which a penalty ties together, so that they are one problem."""
    for one in penalty if isinstance(penalty, list | tuple) else [penalty]:
        if (own := _channel_axis(getattr(one, "channel_axis", None), shape)) is not None:
            if axis not in (None, own):
                raise ValueError(
                    f"channel_axis is {axis}, but that of the penalty is {own}. Pass the same."
                )
            return own
    return None


def _with_axis(array: Any, axis: int) -> Any:
    return (jnp if is_traced(array) else np).expand_dims(array, axis)


def _over_channels(keywords: dict[str, Any], shape: Shape, axis: int) -> dict[str, Any]:
    """The keywords, with each array that is like one channel repeated for all."""

    def repeated(value: Any) -> Any:
        if getattr(value, "shape", None) != shape[:axis] + shape[axis + 1 :]:
            return value
        return (jnp if is_traced(value) else np).broadcast_to(_with_axis(value, axis), shape)

    return {name: jax.tree.map(repeated, value) for name, value in keywords.items()}


def _checked(psf: ArrayInput, shape: Shape, axis: int | None) -> Array:
    """The PSF, for one channel of this `shape`."""
    psf = as_array(psf, "psf")
    if axis is not None and psf.ndim == len(shape) + 1 and psf.shape[axis] == 1:
        psf = psf.squeeze(axis)
    if psf.ndim != len(shape):
        remedy = (
            "All channels share it: use jax.vmap to give each its own."
            if axis is not None
            else "For a colour image, or a stack of them, pass channel_axis."
        )
        raise ValueError(f"psf has shape {psf.shape}, but must have the axes of {shape}. {remedy}")
    if not 1 <= len(shape) <= 3:
        raise ValueError(
            f"image has {len(shape)} axes beside its channels, but must have one to three. Use "
            "jax.vmap for more."
        )
    require_finite(psf=psf)
    if not is_traced(psf) and not np.any(np.asarray(psf)):
        raise ValueError("psf is zero everywhere, so the image says nothing. Check its dtype.")
    return psf


def _trimmed(psf: Array) -> Array:
    """Without wide borders that are lost to rounding, since the margin costs by the PSF's size."""
    values, kept = np.asarray(psf), []
    counts = np.nonzero(abs(values) > eps(psf.dtype) * abs(values).mean())
    for index, size in zip(counts, psf.shape, strict=True):
        radius = max(abs(index - size // 2).max(), _CHEAP_RADIUS)
        kept.append(slice(max(size // 2 - radius, 0), size // 2 + radius + 1))
    return to_device(values[tuple(kept)])


def _has_shape(penalty: Penalty | Sequence[Penalty]) -> bool:
    """Whether it holds an operator or an array, which may have been made for the untrimmed x."""
    leaves = jax.tree.leaves(penalty, is_leaf=lambda node: isinstance(node, Operator))
    return any(getattr(leaf, "shape", ()) for leaf in leaves)


def _in_columns(value: Any, shape: Shape, axis: int | None) -> Any:
    """`value`, with its channels last as `solve` takes them if it is an array like the image."""
    if axis is None or np.shape(value) != shape:
        return value
    return (jnp if isinstance(value, Array) or is_traced(value) else np).moveaxis(value, axis, -1)


@standard
def deconvolve(
    image: Any,
    psf: Any,
    param: Rule | ArrayInput = AUTO,
    *,
    boundary: str = "unknown",
    channel_axis: int | None = None,
    **solve_keywords: Any,
) -> Solution:
    """Undo a blur: minimize ‖psf ∗ x − image‖² + λ² ‖∇x‖² for a spectrum, an image or a volume.

    It composes with `jit`, `vmap` and `grad`, and is differentiable in the PSF.

    Args:
        image: real or complex, with one to three axes beside any channels. Integers become floats
            of the same value.
        psf: an array with those axes, of any size, centred at `size // 2`. It is not normalized:
            divide it by its sum for an x as bright as the image.
        param: λ or a rule. The default allows for a PSF that is slightly wrong.
        boundary: "unknown" also solves for the margin that is blurred into the frame. "reflect",
            "periodic" and "zero" assume how x continues, as in `operators.convolution`.
        channel_axis: the axis of colours. Each is a problem of its own, with its own λ, unless
            the penalty is a `TV` with that `channel_axis`.
        **solve_keywords: those of `solve`. A `penalty` or an `L` replaces the squared gradient.
            Arrays have the shape of the image or of one channel, and are continued over the margin.

    Returns:
        A `Solution` whose `x` has the shape of `image`. Its `penalty_norm` includes the margin.

    Example:
        >>> import jaxreg
        >>> x = jaxreg.deconvolve([0, 0, 1, 2, 1, 0, 0], [1, 2, 1], 0.01, boundary="zero").x
        >>> print(abs(x.round(2)))
        [0. 0. 0. 1. 0. 0. 0.]
    """
    keywords = Keywords.of("deconvolve", solve_keywords)._asdict()
    if boundary not in ("unknown", *BOUNDARIES):
        raise ValueError(
            f'boundary must be "unknown", "reflect", "periodic" or "zero", but is {boundary!r}.'
        )
    image = image if np.ma.is_masked(image) else as_array(image, "image")
    axis = _channel_axis(channel_axis, image.shape)
    if (shared := _shared_axis(keywords["penalty"], image.shape, axis)) is not None:
        grey = image.shape[:shared] + image.shape[shared + 1 :]
        psf, axis = _with_axis(_checked(psf, grey, shared), shared), None
        keywords = _over_channels(keywords, image.shape, shared)
    shape = tuple(n for i, n in enumerate(image.shape) if i != axis)
    psf, unknown = _checked(psf, shape, axis), boundary == "unknown"
    if unknown and not is_traced(psf) and not _has_shape([keywords["L"], keywords["penalty"]]):
        psf = _trimmed(psf)
    frame = Frame(shape, tuple(reach(size) if unknown else (0, 0) for size in psf.shape))

    def like_b(value: Any) -> Any:
        return _in_columns(value, image.shape, axis)

    keywords |= {name: like_b(keywords[name]) for name in ("sigma", "mask")}
    keywords |= {name: frame.widened(keywords[name]) for name in ("L", "penalty")}
    keywords["x0"] = frame.padded(like_b(keywords["x0"]), "x0")
    if isinstance(start := keywords["start"], Solution):
        keywords["start"] = replace(start, x=frame.padded(like_b(start.x), "start"))
    else:
        keywords["start"] = frame.padded(like_b(start), "start")
    keywords["unpenalized"] = frame.padded(keywords["unpenalized"], "unpenalized")
    if isinstance(bounds := keywords["bounds"], tuple | list) and len(bounds) == 2:
        loosest = zip(bounds, ("minimum", "maximum"), strict=True)
        keywords["bounds"] = [frame.padded(like_b(end), "bounds", mode) for end, mode in loosest]
    if keywords["L"] is None and keywords["penalty"] is None:
        keywords["L"] = gradient(frame.whole, "periodic" if boundary == "periodic" else "reflect")
    if type(param) is Oracle:
        param = FramedOracle(like_b(param.x_true), frame)

    A = convolution(psf, frame.whole, "valid" if unknown else boundary)
    solution = solve(A, like_b(image), param, **keywords)
    x = frame.cropped(solution.x)
    cropped = replace(solution, x=x if axis is None else jnp.moveaxis(x, -1, axis))
    if solution in ROWS:
        ROWS[cropped] = ROWS[solution]
    return cropped
