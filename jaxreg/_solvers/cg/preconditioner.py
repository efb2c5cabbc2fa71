"""M ≈ H = AᴴA + p² LᴴL, as a diagonal scaling around a matrix that a fast transform diagonalizes:

    M⁻¹ = D^(−1/2) Tᴴ Λ⁻¹ T D^(−1/2).

D is the diagonal of H (Jacobi's preconditioner), and Λ is its symbol in the transform T (as in Chan
and Ng 1996). For a Kronecker product, T holds the eigenvectors of the factors. Either part can do
harm, so each has a switch, and `solver.calibrate` tries them.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.lapack import eigh
from jaxreg._core.linalg import abs2, adjoint, eps, magnitude, matmul, real_dtype
from jaxreg._core.pytree import pytree, static
from jaxreg._linalg.transform import Transform
from jaxreg._operators import kinds, structure
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.operands import by_parts
from jaxreg._solvers.cg.margin import Margin, MarginFilter, has_margin, unweighted
from jaxreg._spectral.kronecker import along_factors, kronecker_factors

_LARGEST_FACTOR = 2048


def _kronecker_factors(A: Operator) -> list[Operator]:
    """Those of A without its weights, if their eigenvectors are affordable."""
    factors = kronecker_factors(unweighted(A))
    affordable = max(max(f.shape) for f in factors) <= _LARGEST_FACTOR
    return factors if len(factors) > 1 and affordable else []


def transform_for(A: Operator, L: Operator | None, shape: Shape) -> str | None:
    """ "Kronecker factors", "FFT" or "DCT", or None if the pair has no such structure."""
    return (
        "Kronecker factors"
        if _kronecker_factors(A)
        else structure.preferred_transform([A, L], shape)
    )


def _kronecker(
    A: Operator, L: Operator | None, dtype: DTypeLike
) -> tuple[list[Array], Array, Array | None]:
    """The eigenvectors of each factor's Gram matrix, and both symbols in their product."""
    factors = _kronecker_factors(A)
    sizes = tuple(factor.shape[1] for factor in factors)
    smooths = any(isinstance(p, kinds.Gradient) and p.in_shape == sizes for p in structure.parts(L))
    bases, fits, penalties = [], [], []
    for factor, n in zip(factors, sizes, strict=True):
        M, D = jnp.nan_to_num(factor.to_dense(dtype)), np.diff(np.eye(n, dtype=dtype), axis=0)
        M *= 1 / magnitude(M)
        gram = matmul(adjoint(M), M)
        # Where the factor cannot tell vectors apart, their roughness does.
        V = eigh(gram - smooths * eps(dtype) ** 0.5 * magnitude(gram) * (D.T @ D))[1]
        bases.append(V)
        fits.append(jnp.sum(abs2(matmul(M, V)), axis=0))
        penalties.append(jnp.sum(abs2(jnp.diff(V, axis=0)), axis=0))
    fit = functools.reduce(jnp.multiply, jnp.ix_(*fits))
    penalty = functools.reduce(jnp.add, jnp.ix_(*penalties))
    return bases, structure.unit_mean(fit), structure.unit_mean(penalty) if smooths else None


@pytree
class Preconditioner:
    """The diagonals and symbols of AᴴA and LᴴL, for operators whose columns have unit size."""

    diagonals: tuple[Array, Array]
    symbols: tuple[Array, Array]
    bases: list[Array]
    transform: str | None = static()
    variants: tuple[tuple[bool, bool], ...] = static()
    """Whether to use the diagonal and the transform, with the likeliest choice first."""
    margin: Margin | None = None
    """If there is one, it stands for the symbols."""

    @classmethod
    def of(
        cls, A: Operator, L: Operator | None, shape: Shape, dtype: DTypeLike
    ) -> "Preconditioner":
        bases: list[Array] = []
        kind, one = transform_for(A, L, shape), jnp.ones((), real_dtype(dtype))
        symbols: Any = None, None
        margin = Margin.of(A, L, dtype) if kind == "FFT" and has_margin(A) else None
        if kind == "Kronecker factors":
            bases, *symbols = _kronecker(A, L, dtype)
        elif kind and not margin:
            symbols = [structure.symbol(M, shape, kind == "FFT", dtype) for M in (A, L)]
        kind = kind if margin or any(values is not None for values in symbols) else None
        scales, transforms = not all(M._has_even_columns for M in (A, L) if M), kind is not None
        variants = [(scales, transforms), (False, False), (False, transforms), (scales, False)]
        if not transforms and L is None:  # scaling would spread the cluster of eigenvalues at p²
            variants = variants[1:]
        return cls(
            (structure.diagonal(A, shape, dtype), structure.diagonal(L, shape, dtype)),
            tuple(one if values is None else values for values in symbols),  # type: ignore[arg-type]
            bases,
            kind,
            tuple(dict.fromkeys(variants)),
            margin,
        )

    def with_penalty(self, symbol: Callable[[Array], Array]) -> "Preconditioner":
        """For the penalty whose symbol is this function of that of LᴴL."""
        (fit, rest), margin = self.symbols, self.margin
        margin = margin and replace(margin, penalty=symbol(margin.penalty))
        return replace(self, symbols=(fit, symbol(rest)), margin=margin)

    def at(self, p: Array, variant: Array) -> "Inverse":
        """M⁻¹ for this weight. A `variant` of −1 is a multiple of the identity."""
        # Not a table, since a constant array in a linear solve has the wrong type in `shard_map`.
        scales, transforms = (
            sum((variant == i for i, used in enumerate(column) if used), jnp.int32(0)) > 0
            for column in zip(*self.variants, strict=True)
        )
        level, least = 1 + p**2, eps(p.dtype) ** 2
        diagonal, symbol = (
            (fit + p**2 * rest) / level for fit, rest in (self.diagonals, self.symbols)
        )
        root = jnp.where(scales & (diagonal > 0), jnp.maximum(diagonal, least**2), 1) ** -0.5
        gain = 1 / (level * jnp.where(transforms, symbol + least / level, 1))
        margin = self.margin.at(p, transforms) if self.margin else None
        return Inverse(root, margin.largest if margin else gain, self.bases, self.transform, margin)


@pytree
class Inverse:
    """M⁻¹ = root · Tᴴ gain T · root, or root · margin · root with a `gain` that bounds it."""

    root: Array
    gain: Array
    bases: list[Array]
    transform: str | None = static()
    margin: MarginFilter | None = None

    @property
    def largest(self) -> Array:
        """A bound on its norm."""
        return jnp.max(self.root) ** 2 * jnp.max(self.gain)

    def __call__(self, r: Array) -> Array:
        return self.root * self._filtered(self.root * r)

    def _filtered(self, r: Array) -> Array:
        if self.margin:
            return by_parts(self.margin, r, float if self.margin.fft.is_real else complex)
        if self.transform == "Kronecker factors":
            coefficients = along_factors([adjoint(V) for V in self.bases], r)
            return along_factors(self.bases, self.gain.ravel() * coefficients).reshape(r.shape)
        if self.transform is None:
            return self.gain * r
        transform = Transform.of(self.transform, r.shape, r.dtype)
        return transform.filtered(transform.kept(self.gain), r)
