"""What the structure of an operator says of AᴴA: its diagonal, and its values on waves.

Only shapes matter here, not levels, and only to the speed of a solve: every result has mean 1.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.linalg import abs2, divide, magnitude, norm, real_dtype, signs
from jaxreg._operators import kinds
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.complement import Complement
from jaxreg._operators.convolution_routes import transform
from jaxreg._operators.partials import Partials

_BY_ENTRY = kinds.Dense, kinds.Diagonal, kinds.Sparse, kinds.Scattered
_CONVOLUTIONS = kinds.Convolution, kinds.ValidConvolution
_DIFFERENCES = kinds.Gradient, kinds.Difference

STATIONARY = *_CONVOLUTIONS, *_DIFFERENCES, kinds.Radon
"""The operators whose AᴴA is a convolution, or nearly one."""


def parts(A: Operator | None) -> Iterator[Operator]:
    """A, and all the operators that it is made of."""
    if A is not None:
        yield A
        for part in jax.tree.leaves(A, is_leaf=lambda p: isinstance(p, Operator) and p is not A):
            yield from parts(part) if isinstance(part, Operator) and part is not A else ()


def suited_waves(operators: Sequence[Operator | None], shape: Shape) -> str | None:
    """ "FFT" or "DCT", after the first stationary part on this grid. None if there is none."""
    found = [part for A in operators for part in parts(A)]
    found = [p for p in found if isinstance(p, (*STATIONARY, Partials)) and p.in_shape == shape]
    if not found or len(shape) > 3:
        return None
    if isinstance(found[0], kinds.ValidConvolution | kinds.Radon):
        return "FFT"
    return "DCT" if getattr(found[0], "boundary", "reflect") == "reflect" else "FFT"


def unweighted(A: Operator) -> Operator:
    """The factor of A that acts first."""
    while isinstance(A, kinds.Product | kinds.Scaled):
        A = A.right if isinstance(A, kinds.Product) else A.operator
    return A


def size(A: Operator, dtype: Any) -> Array:
    """The root mean square of the column norms, estimated from one product."""
    return norm(A.adjoint(signs(jnp.zeros(A.out_shape, dtype), 3))) / A.shape[1] ** 0.5


def levelled(values: Array) -> Array:
    """The magnitudes, with mean 1."""
    values = jnp.abs(values) * (1 / magnitude(values))
    return jnp.where(jnp.any(values > 0), divide(values, jnp.mean(values)), 1)


def _blocks(A: Operator) -> tuple[Operator, ...]:
    return A.blocks if isinstance(A, kinds.Stack) else (A.left, A.right)  # type: ignore[attr-defined]


def _mixed(A: Operator, shapes: list[Array], dtype: Any) -> Array:
    """The sum over the blocks of a stack or the terms of a sum, each at its own level."""
    sizes = jnp.stack([size(block, dtype) for block in _blocks(A)])
    terms = zip((sizes / magnitude(sizes)) ** 2, shapes, strict=True)
    return functools.reduce(jnp.add, (share * levelled(shape) for share, shape in terms))


def _by_probes(A: Operator, weights: Array, dtype: Any) -> Array:
    """Eight probes are too noisy to see any but large differences, so the others are ignored."""
    zero, roots = jnp.zeros(A.out_shape, dtype), jnp.sqrt(weights)
    images = jax.lax.map(lambda seed: A.adjoint(roots * signs(zero, seed)), jnp.arange(8))
    values = jnp.maximum(levelled(jnp.sum(abs2(images * (1 / magnitude(images))), 0)), 1e-30)
    values *= jnp.exp(-jnp.mean(jnp.log(values)))
    return values / jnp.clip(values, 1 / 16, 4)


def _energies(A: Operator, weights: Array, dtype: Any) -> Array:
    """Σᵢ weightᵢ |aᵢⱼ|², as it would be far from any boundary."""
    weights = weights.reshape(A.out_shape)

    def lines(factor: Operator, axis: int) -> Callable[[Array], Array]:
        return jax.vmap(lambda w: _energies(factor, w, dtype).ravel(), 1 - axis, 1 - axis)

    def squared(leaf: Array) -> Array:
        return abs2(leaf * (1 / magnitude(leaf))) if leaf.dtype.kind in "fc" else leaf

    if isinstance(A, kinds.Identity | Complement):
        return weights
    if isinstance(A, kinds.Scaled | kinds.Conjugate):
        return _energies(A.operator, weights, dtype)
    if isinstance(A, kinds.Product):
        return _energies(A.right, levelled(_energies(A.left, weights, dtype)), dtype)
    if isinstance(A, kinds.Kron):
        return lines(A.left, 0)(lines(A.right, 1)(weights.reshape(A.left.shape[0], -1)))
    if isinstance(A, kinds.Stack | kinds.Sum):
        ends = np.cumsum([block.shape[0] for block in _blocks(A)])[:-1]
        own = jnp.split(weights, ends) if isinstance(A, kinds.Stack) else [weights] * 2
        pairs = zip(_blocks(A), own, strict=True)
        return _mixed(A, [_energies(block, w, dtype).ravel() for block, w in pairs], dtype)
    if isinstance(A, _BY_ENTRY):
        return jax.tree.map(squared, A).adjoint(weights)
    if isinstance(A, kinds.ValidConvolution):
        margins = [(w.start, n - w.stop) for w, n in zip(A.window, A.in_shape, strict=True)]
        return _energies(A.periodic(), jnp.pad(weights, margins, "edge"), dtype)
    if isinstance(A, kinds.Convolution):
        whole = replace(A, psf=squared(A.psf), boundary="periodic", separable=False)
        return jnp.abs(whole.adjoint(weights))
    if isinstance(A, kinds.Radon):  # the mean weight of the rays through each pixel
        through = A.adjoint(jnp.ones_like(weights))
        return jnp.where(through > 0, jnp.abs(divide(A.adjoint(weights), through)), 1)
    if isinstance(A, _DIFFERENCES):  # on a chequerboard, no two terms of a difference cancel
        board = jnp.asarray(1 - 2 * (sum(jnp.indices(A.in_shape, sparse=True)) % 2), weights.dtype)
        rough = A.apply(board)
        return jnp.abs(divide(A.adjoint(weights * rough), A.adjoint(rough)))
    return _by_probes(A, weights, dtype)


def is_even(A: Operator | None) -> bool:
    """Whether all columns are alike by construction."""
    uneven = (part for part in parts(A) if not isinstance(part, kinds.Scaled | kinds.Product))
    alike = kinds.Identity, kinds.Wavelet, Complement, *STATIONARY
    return all(isinstance(part, alike) for part in uneven)


def diagonal(A: Operator | None, shape: Shape, dtype: Any) -> Array:
    """The diagonal of AᴴA."""
    if A is None or is_even(A):
        return jnp.ones((), real_dtype(dtype))
    return levelled(_energies(A, jnp.ones(A.out_shape, real_dtype(dtype)), dtype)).reshape(shape)


def _point_response(A: Operator, dtype: Any) -> Array:
    """AᴴA of the central pixel, under a triangular window, which keeps its transform positive.

    For a projector that transform is 1/|ω| on the directions that have a view, so its inverse is
    the ramp filter.
    """
    lags = zip(jnp.indices(A.in_shape, sparse=True), A.in_shape, strict=True)
    sides = [(1 - abs(i - n // 2).astype(dtype) / (n // 2 + 1)) for i, n in lags]
    window = functools.reduce(jnp.multiply, sides)
    return window * A.adjoint(A.apply((window == jnp.max(window)).astype(dtype)))


def symbol(
    A: Operator | None, shape: Shape, periodic: bool, dtype: Any, grid: Shape | None = None
) -> Array | None:
    """‖A w‖² for the waves w of the FFT or of the DCT-II, or None if they are nothing special.

    x has `shape`, and the waves have that of `grid` if there is one.
    """
    grid = grid or shape

    def of(part: Operator) -> Array | None:
        return symbol(part, shape, periodic, dtype, grid)

    if A is None or A.shape[1] != np.prod(shape):
        return None
    if isinstance(A, kinds.Scaled):
        return of(A.operator)
    if isinstance(A, kinds.Product):
        found = [values for values in (of(A.left), of(A.right)) if values is not None]
        return levelled(functools.reduce(jnp.multiply, found)) if found else None
    if isinstance(A, kinds.Stack | kinds.Sum):
        shapes, flat = list(map(of, _blocks(A))), jnp.ones(grid, real_dtype(dtype))
        if all(values is None for values in shapes):
            return None
        return levelled(_mixed(A, [flat if v is None else v for v in shapes], dtype))
    if A.in_shape != shape:
        return None
    if isinstance(A, _DIFFERENCES):
        gradient = kinds.Gradient(grid, "periodic" if periodic else "reflect")
        return levelled(gradient.eigenvalues(real_dtype(dtype)) ** getattr(A, "order", 1))
    period = grid if periodic else tuple(2 * n for n in grid)
    if isinstance(A, _CONVOLUTIONS):
        values = abs2(transform(A.psf * (1 / magnitude(A.psf)), period, half=False))
    elif isinstance(A, kinds.Radon):
        values = jnp.abs(transform(_point_response(A, real_dtype(dtype)), period, half=False))
    else:
        return None
    for axis, n in enumerate(() if periodic else grid):  # a cosine is two waves
        both = values + jnp.roll(jnp.flip(values, axis), 1, axis)
        values = jax.lax.slice_in_dim(both, 0, n, axis=axis)
    return levelled(values)
