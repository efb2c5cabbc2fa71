"""Eliminating an unpenalized subspace, and with it the transformation to standard form.

Let W span the null space of L, let L⁻ be a right inverse of L, and let P project the span of A W
out of the data. Then min ‖A z − b‖² + λ² ‖L z‖² is solved by (Eldén 1982)

    y = argmin ‖P A L⁻ y − P b‖² + λ² ‖y‖²,    z = L⁻y + W (A W)⁺ (b − A L⁻y).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.autodiff import change
from jaxreg._core.lapack import pinv, svd
from jaxreg._core.linalg import adjoint, matmul, norm, real_dtype, signs, tolerance
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.complement import Complement, orthonormalizer
from jaxreg._operators.kinds import Dense, Difference, Gradient, Product, Scaled
from jaxreg._operators.operands import WEAKEST
from jaxreg._problem.problem import Problem
from jaxreg._spectral.factorize import dense_entries, require_affordable
from jaxreg._spectral.fourier import inverse_root


@pytree
class Reduced:
    """A system for y, where z = `inverse` y + W c and c is fitted by least squares afterwards.

    Attributes:
        inverse: a right inverse of L, or None to leave the penalty as it is.
        W: the unpenalized directions, scaled so that A W has orthonormal columns.
        projector: removes the span of A W from the data.
        singular: A does not see all of the unpenalized directions.
    """

    original: Operator
    data: Array
    inverse: Operator | None
    W: Array | None
    projector: Complement | None
    singular: Array

    @classmethod
    def of(cls, problem: Problem, W: Array | None, inverse: Operator | None) -> "Reduced":
        """Eliminate the span of the columns W, which may have any scale and rank."""
        A, b = problem.model.A, problem.b
        if W is None:
            return cls(A, b, inverse, None, None, jnp.bool_(False))
        subspace = Complement.of(W, A.in_shape)
        AW = A @ subspace.Q
        probe = signs(jnp.zeros(A.in_shape, W.dtype))
        T = orthonormalizer(AW, norm(A.apply(probe)) / norm(probe))
        projector = Complement.spanned_by(matmul(AW, T), A.out_shape)
        return cls(A, b, inverse, matmul(subspace.Q, T), projector, projector.rank < subspace.rank)

    @property
    def A(self) -> Operator:
        A = self.original if self.inverse is None else Product(self.original, self.inverse)
        return A if self.projector is None else Product(self.projector, A)

    @property
    def b(self) -> Array:
        return self.projected(self.data)

    @property
    def nullity(self) -> Array:
        return jnp.int32(0) if self.projector is None else self.projector.rank

    def projected(self, b: Array) -> Array:
        """What is left of b. The second pass removes the rounding error of a large fitted part."""
        return b if self.projector is None else self.projector.apply(self.projector.apply(b))

    def back(self, y: Array) -> Array:
        """z, from y."""
        shape = self.original.in_shape
        z = (y if self.inverse is None else self.inverse.apply(y)).reshape(shape)
        if self.W is None or self.projector is None:
            return z
        misfit = (self.data - self.original.apply(z)).ravel()
        return z + matmul(self.W, matmul(self.projector.inverse, misfit)).reshape(shape)


@pytree
class _Sums(Operator):
    """A right inverse of `Difference`: repeated running sums from zero."""

    n: int = static()
    order: int = static()

    dtype = WEAKEST

    @property
    def in_shape(self) -> Shape:
        return (self.n - self.order,)

    @property
    def out_shape(self) -> Shape:
        return (self.n,)

    def apply(self, x: Array) -> Array:
        for _ in range(self.order):
            x = jnp.pad(jnp.cumsum(x), (1, 0))
            x -= jnp.mean(x)  # any constant will do, and this one cancels least later
        return x


def dense_inverse(L: Array) -> tuple[Operator, Array]:
    """The pseudoinverse of L, and columns that span its null space and are otherwise zero."""
    limit, n = tolerance(L.dtype, L.shape[1]), L.shape[1]
    inverse = pinv(jnp.nan_to_num(L), limit)
    _, sigma, Vh = svd(lax.stop_gradient(jnp.nan_to_num(L)), full_matrices=len(L) < n)
    null = adjoint(Vh) * ~jnp.pad(sigma > limit * sigma[0], (0, n - sigma.size))
    return Dense(inverse), null - change(
        matmul(inverse, matmul(L, null))
    )  # so that L null stays zero


def _fast_inverse(L: Operator, dtype: np.dtype) -> tuple[Operator, Array] | None:
    """The same for a difference or a gradient, without a matrix."""
    real = real_dtype(dtype)
    if isinstance(L, Scaled) and (found := _fast_inverse(L.operator, dtype)):
        return Scaled(1 / L.scale, found[0]), found[1]
    if isinstance(L, Difference) and L.order > 0:
        powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, L.n), L.order - 1)
        return _Sums(L.n, L.order), jnp.asarray(powers, real)
    if isinstance(L, Gradient):
        return inverse_root(L, real), jnp.ones((L.shape[1], 1), real)
    return None


def split(problem: Problem) -> Reduced:
    """Eliminate the user's unpenalized subspace (Hochstenbach and Reichel's splitting)."""
    return Reduced.of(problem, problem.model.unpenalized, None)


def standardize(problem: Problem, user: str) -> Reduced:
    """Eldén's transformation, after which the penalty is ‖y‖."""
    model, L = problem.model, problem.model.penalty
    if model.L is None or L is None:
        return split(problem)
    found = _fast_inverse(L, model.dtype)
    if found is None:
        require_affordable(dense_entries(model.A, L), model.A, model.limit, f"{user} with this L")
        found = dense_inverse(L.to_dense(model.dtype))
    return Reduced.of(problem, found[1], found[0])
