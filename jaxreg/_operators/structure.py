"""What an operator declares of its structure and cost, for routes and preconditioners.

A preconditioner approximates AᴴA by its diagonal, or by its *symbol*: the values ‖A w‖² on the
basis vectors w of the FFT or the DCT-II, which are the eigenvalues if AᴴA is a convolution. Both
are needed only up to a factor, so they are given mean 1, and they affect only the speed of a solve.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.linalg import abs2, divide, magnitude, norm, real_dtype, signs

Shape = tuple[int, ...]
TransformName = Literal["FFT", "DCT"]

ROUNDING = 1e-5
"""An entry counts as zero if it is negative by no more than this share of the largest."""


class Frequencies(NamedTuple):
    """Those of the FFT if `periodic`, or else of the DCT-II, on a `grid` that holds x."""

    shape: Shape  # of x
    grid: Shape
    periodic: bool
    dtype: DTypeLike

    @property
    def period(self) -> Shape:
        """That of x, once it is continued by repeating or by mirroring."""
        return self.grid if self.periodic else tuple(2 * n for n in self.grid)

    def folded(self, power: Array) -> Array:
        """The symbol, from a power spectrum over one `period`. A cosine has the frequencies ±ω."""
        for axis, n in enumerate(() if self.periodic else self.grid):
            both = power + jnp.roll(jnp.flip(power, axis), 1, axis)
            power = jax.lax.slice_in_dim(both, 0, n, axis=axis)
        return unit_mean(power)


class Structure:
    """The private half of `Operator`. Each default is safe, so a subclass overrides what it knows.

    Sums, products, stacks and the like derive their answers from those of their operands.
    """

    if TYPE_CHECKING:  # Subclasses give the first three as fields or as properties.

        @property
        def in_shape(self) -> Shape: ...
        @property
        def out_shape(self) -> Shape: ...
        @property
        def dtype(self) -> np.dtype: ...
        @property
        def shape(self) -> tuple[int, int]: ...
        def adjoint(self, y: Array) -> Array: ...

    _stores_entries: ClassVar[bool] = False
    """The floats that it holds are the entries of its matrix."""

    _keeps_signs: ClassVar[bool] = False
    """Each entry is a sum of products of the floats that it holds and of its operands' entries."""

    @property
    def _product_seconds(self) -> float:
        """The rough time of a product with A and one with Aᴴ on a small CPU, from shapes alone.

        The default is the time to read each stored number, and to write each result, once.
        """
        operands, arrays = _contents(self)
        own = 1e-9 * sum(math.prod(np.shape(a)) for a in arrays) + 4e-9 * sum(self.shape)
        return own + sum(A._product_seconds for A in operands)

    def _nonnegative_rows(self) -> Array:
        """Where a row is known to have no negative entry. It broadcasts to `out_shape`."""
        if not (self._keeps_signs or self._stores_entries):
            return jnp.bool_(False)
        operands, arrays = _contents(self)
        known = [jnp.all(A._nonnegative_rows()) for A in operands]
        known += [jnp.min(a) >= -ROUNDING * jnp.max(a) for a in arrays if a.dtype.kind != "i"]
        return jnp.all(jnp.array(known, bool))

    # For an exact solve by a fast transform.

    def _exact_boundaries(self, is_penalty: bool) -> set[str]:
        """Which of "periodic" (the FFT) and "reflect" (the DCT-II) diagonalize it.

        For a penalty it is enough that they diagonalize LᴴL.
        """
        return set()

    def _exact_eigenvalues(self, dtype: DTypeLike) -> Array:
        """Those in that transform, or the roots of those of LᴴL. `dtype` is the real precision."""
        raise NotImplementedError(f"No fast transform diagonalizes a {type(self).__name__}.")

    # For preconditioners.

    @property
    def _preferred_transform(self) -> TransformName | None:
        """If AᴴA is a convolution, or nearly one, the transform that suits its boundary."""
        return None

    def _gram_symbol(self, frequencies: Frequencies) -> Array | None:
        """The symbol, with mean 1, or None if it is not known."""
        return None

    @property
    def _has_even_columns(self) -> bool:
        """Whether all columns have about the same norm, by construction."""
        return False

    def _gram_diagonal(self, weights: Array, dtype: DTypeLike) -> Array:
        """Σᵢ weightsᵢ |aᵢⱼ|² for each j, up to a factor, as it would be far from any boundary."""
        if self._stores_entries:
            return jax.tree.map(squared, self).adjoint(weights)
        # The mean of |Aᴴz|² over random signs z (Bekas, Kokiopoulou and Saad 2007). Eight probes
        # are too noisy to see any but large differences, so the others are flattened.
        zero, roots = jnp.zeros(self.out_shape, dtype), jnp.sqrt(weights)
        images = jax.lax.map(lambda seed: self.adjoint(roots * signs(zero, seed)), jnp.arange(8))
        values = jnp.maximum(unit_mean(jnp.sum(squared(images), 0)), 1e-30)
        values *= jnp.exp(-jnp.mean(jnp.log(values)))
        return values / jnp.clip(values, 1 / 16, 4)


def _contents(A: Structure) -> tuple[list[Structure], list[Array]]:
    """The operators that A is directly made of, and the arrays that it holds itself."""
    nodes = jax.tree.leaves(A, is_leaf=lambda n: isinstance(n, Structure) and n is not A)
    operands = [n for n in nodes if isinstance(n, Structure) and n is not A]
    return operands, [n for n in nodes if not isinstance(n, Structure)]


def parts(A: Structure | None) -> Iterator[Structure]:
    """A, and all the operators that it is made of."""
    if A is not None:
        yield A
        for operand in _contents(A)[0]:
            yield from parts(operand)


def squared(values: Array) -> Array:
    """|values|², up to a factor that keeps it in range. Indices stay as they are."""
    return abs2(values * (1 / magnitude(values))) if values.dtype.kind in "fc" else values


def unit_mean(values: Array) -> Array:
    """The magnitudes, scaled to mean 1."""
    values = jnp.abs(values) * (1 / magnitude(values))
    mean = jnp.mean(values)
    return jnp.where(mean > 0, divide(values, mean), 1)


def rms_column_norm(A: Structure, dtype: DTypeLike) -> Array:
    """‖A‖_F / √n, estimated from one product with random signs."""
    return norm(A.adjoint(signs(jnp.zeros(A.out_shape, dtype), 3))) / A.shape[1] ** 0.5


def weighted_by_norm(blocks: Sequence[Structure], values: list[Array], dtype: DTypeLike) -> Array:
    """The diagonal or the symbol of Σ AᵢᴴAᵢ, from those of its terms, which have no scale."""
    sizes = jnp.stack([rms_column_norm(block, dtype) for block in blocks])
    terms = zip((sizes / magnitude(sizes)) ** 2, values, strict=True)
    return functools.reduce(jnp.add, (share * unit_mean(own) for share, own in terms))


def symbol_of_blocks(blocks: Sequence[Structure], frequencies: Frequencies) -> Array | None:
    """That of a stack, or of a sum without its cross terms. An unknown symbol counts as flat."""
    known = [symbol_at(block, frequencies) for block in blocks]
    if all(values is None for values in known):
        return None
    flat = jnp.ones(frequencies.grid, real_dtype(frequencies.dtype))
    symbols = [flat if values is None else values for values in known]
    return unit_mean(weighted_by_norm(blocks, symbols, frequencies.dtype))


def symbol_at(A: Structure | None, frequencies: Frequencies) -> Array | None:
    """The symbol of A, or None if it has none or acts on another grid."""
    if A is None or A.shape[1] != math.prod(frequencies.shape):
        return None
    return (
        None
        if A._preferred_transform and A.in_shape != frequencies.shape
        else A._gram_symbol(frequencies)
    )


def symbol(A: Structure | None, shape: Shape, periodic: bool, dtype: DTypeLike) -> Array | None:
    """The same at the frequencies of x itself."""
    return symbol_at(A, Frequencies(shape, shape, periodic, dtype))


def diagonal(A: Structure | None, shape: Shape, dtype: DTypeLike) -> Array:
    """The diagonal of AᴴA, with mean 1."""
    if A is None or A._has_even_columns:
        return jnp.ones((), real_dtype(dtype))
    weights = jnp.ones(A.out_shape, real_dtype(dtype))
    return unit_mean(A._gram_diagonal(weights, dtype)).reshape(shape)


def preferred_transform(
    operators: Sequence[Structure | None], shape: Shape
) -> TransformName | None:
    """That of the first part that has one on this grid. JAX's FFT takes at most three axes."""
    found = (p._preferred_transform for A in operators for p in parts(A) if p.in_shape == shape)
    return next(filter(None, found), None) if len(shape) <= 3 else None
