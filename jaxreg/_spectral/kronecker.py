"""The SVD of a Kronecker product: A₁ ⊗ A₂ = (U₁ ⊗ U₂) (Σ₁ ⊗ Σ₂) (V₁ ⊗ V₂)ᴴ."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.linalg import matmul
from jaxreg._core.pytree import pytree
from jaxreg._operators.base import Operator
from jaxreg._operators.kinds import Kron, Scaled
from jaxreg._spectral.basis import Basis, Modes
from jaxreg._spectral.dense import DenseBasis, svd_basis


def kronecker_factors(A: Operator) -> list[Operator]:
    """The factors of a nested, scaled Kronecker product. Any other operator is its own factor."""
    if isinstance(A, Kron):
        return kronecker_factors(A.left) + kronecker_factors(A.right)
    if isinstance(A, Scaled):
        first, *rest = kronecker_factors(A.operator)
        return [Scaled(A.scale, first), *rest]
    return [A]


def along_factors(matrices: list[Array], x: Array) -> Array:
    """(M₁ ⊗ M₂ ⊗ …) x. Each product takes the first axis and leaves its result as the last."""
    for M in matrices:
        x = matmul(x.reshape(M.shape[1], -1).T, M.T)
    return x.ravel()


def outer(vectors: list[Array]) -> Array:
    """v₁ ⊗ v₂ ⊗ …."""
    return functools.reduce(lambda product, v: (product[:, None] * v).ravel(), vectors)


@pytree
class KroneckerBasis(Basis):
    """U = U₁ ⊗ U₂ ⊗ …, and likewise X and c."""

    modes: Modes
    factors: list[DenseBasis]

    def analyze(self, b: Array) -> Array:
        return along_factors([f.U.conj().T for f in self.factors], b)

    def outside(self, b: Array, beta: Array) -> Array | None:
        if b.size == beta.size:
            return None
        return b.ravel() - along_factors([f.U for f in self.factors], beta)

    def synthesize(self, coefficients: Array) -> Array:
        return along_factors([f.X for f in self.factors], coefficients)

    def couple(self, v: Array) -> Array | None:
        if self.factors[0].N is None:
            return None
        # ⊗(Cⱼ + Nⱼ) − ⊗Cⱼ, telescoped so that nothing cancels.
        diagonal = [jnp.diag(f.modes.c) for f in self.factors]
        full = [C + f.N for C, f in zip(diagonal, self.factors, strict=True)]  # type: ignore[operator]
        terms = [
            along_factors([*full[:j], f.N, *diagonal[j + 1 :]], v)  # type: ignore[list-item]
            for j, f in enumerate(self.factors)
        ]
        return sum(terms[1:], terms[0])

    def coupling_squares(self) -> Array | None:
        if self.factors[0].N is None:
            return None
        plain = [f.modes.c**2 for f in self.factors]
        terms = [
            outer([*plain[:j], f.coupling_squares(), *plain[j + 1 :]])  # type: ignore[list-item]
            for j, f in enumerate(self.factors)
        ]
        return sum(terms[1:], terms[0])

    def differentiable(self, A: Operator, L: Operator | None) -> "KroneckerBasis":
        pairs = zip(self.factors, kronecker_factors(A), strict=True)
        factors = [basis.differentiable(factor, None) for basis, factor in pairs]
        return KroneckerBasis(self.modes.at(outer([f.modes.c for f in factors])), factors)


def kronecker_basis(A: Operator, dtype: DTypeLike) -> KroneckerBasis:
    """The constant basis of a Kronecker product."""
    factors = [svd_basis(factor.to_dense(dtype), given=True) for factor in kronecker_factors(A)]
    scale, floor, finite, uneven = jax.tree.map(
        lambda *values: jnp.stack(values),
        *[(f.modes.scale, f.modes.floor, f.modes.finite, f.modes.uneven) for f in factors],
    )
    sigma = outer([f.modes.c for f in factors]) * jnp.prod(scale)
    modes = Modes.standard(sigma, jnp.max(floor), jnp.all(finite), uneven=jnp.any(uneven))
    return KroneckerBasis(modes, factors)
