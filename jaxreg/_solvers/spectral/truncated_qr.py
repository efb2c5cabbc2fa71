"""The truncated solution from a rank-revealing QR factorization, by Stewart's QLP (1999).

With A Π = Q R, and Qₖ and Rₖ the first k columns of Q and rows of R,

    x = Π Rₖ⁺ Qₖᴴ b.
"""

from dataclasses import replace
from typing import NoReturn

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.varying import alike
from jaxreg._core.autodiff import attach
from jaxreg._core.lapack import invert, invert_triangular, pivoted_qr, qr
from jaxreg._core.linalg import abs2, adjoint, all_finite, divide, magnitude, matmul, tolerance
from jaxreg._core.pytree import pytree
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Problem
from jaxreg._problem.standard_form import Reduced, standardize
from jaxreg._solvers.base import Offers
from jaxreg._solvers.spectral.path import SpectralPath
from jaxreg._solvers.spectral.truncation import TSVD, TruncationPath
from jaxreg._spectral.basis import Modes
from jaxreg._spectral.dense import DenseBasis, present_modes
from jaxreg._spectral.factorize import dense_entries, require_affordable
from jaxreg._spectral.spectrum import Wrt


def _by_gram_schmidt(A: Array) -> tuple[Array, Array, Array]:
    """JAX pivots on the host for a GPU, and not at all for a TPU. Gram–Schmidt finds the order."""
    steps, n = min(A.shape), A.shape[1]

    def eliminate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, places = state
        squares = jnp.sum(abs2(rest), axis=0)
        j = jnp.argmax(jnp.where(places < steps, -1, squares))
        q = rest[:, j] * divide(1, jnp.sqrt(squares[j]))
        return rest - q[:, None] * matmul(q.conj(), rest), places.at[j].set(jnp.int32(step))

    start = A / magnitude(A), jnp.full(n, steps, jnp.int32)
    _, places = loops.fori_loop(0, steps, eliminate, start)
    pivots = jnp.argsort(places).astype(jnp.int32)
    return alike((*qr(A[:, pivots]), pivots))


def _no_derivative(A: Array) -> NoReturn:
    raise NotImplementedError(
        "surrogate has no derivative in A or L for methods.TruncatedQR. Use methods.TSVD, or "
        "differentiate solve itself."
    )


@pytree
class _QLP:
    """A Π = Q R and R = T Zᴴ with T lower triangular, so that A = Q T (Π Z)ᴴ (Stewart's QLP).

    The first k rows of R involve only T[:k, :k], so one forward substitution serves every k. The
    diagonal of T tracks the singular values, and stands in for them where a rule needs a spectrum.
    `basis` holds Q and Π Z / scale, and T is in units of that scale.
    """

    basis: DenseBasis
    T: Array
    pivots: Array


@pytree
class _TruncatedQRPath(TruncationPath):
    """`A` is the matrix in standard form while it is differentiated, and otherwise None."""

    factors: _QLP
    reduced: Reduced
    A: Array | None
    _mixes_modes = True

    @property
    def _coefficients(self) -> Array:
        resolved, T = self.basis.modes.resolved, self.factors.T
        T = jnp.where(resolved & resolved[:, None], T, jnp.eye(self.most, dtype=T.dtype))
        # A product, since a substitution would gather a batch that is spread over devices.
        inverse = invert_triangular(T, lower=True)
        return matmul(self.beta, inverse.T) * resolved

    def misfit(self, p: Array) -> Array:
        # The rows that a count drops are small but not zero, so they act on its solution too.
        kept = jnp.arange(self.most) < p[..., None]
        rest = self.beta - matmul(self._coefficients * kept, self.factors.T.T)
        rest = jnp.where(kept, 0, rest) * (1 / self.spectrum.size)
        return jnp.sum(abs2(rest), axis=-1) + self.spectrum.power.outside

    def step(self, p: Array) -> Array:
        kept = jnp.arange(self.most) < p
        if self.A is None:
            y = self.basis.synthesize(self._coefficients * kept)
        else:
            y = self._differentiable_step(kept)
        return self.reduced.back(y.reshape(self.reduced.A.in_shape))

    def _differentiable_step(self, kept: Array) -> Array:
        """(Cᴴ A)⁺ Cᴴ b, for any basis C of the pivot columns.

        The constant factors make C, and the rows of Cᴴ A, orthonormal in value.
        """
        assert self.A is not None
        basis, identity = self.factors.basis, jnp.eye(self.most, dtype=self.A.dtype)
        A = self.A * (1 / basis.modes.scale)
        columns = A[:, self.factors.pivots[: self.most]]

        def inverse(triangle: Array, lower: bool) -> Array:
            leading = jnp.where(kept & kept[:, None], lax.stop_gradient(triangle), identity)
            return invert_triangular(leading, lower) * kept

        C = matmul(columns, inverse(matmul(adjoint(basis.U), columns), lower=False))
        mix = matmul(inverse(self.factors.T, lower=True), adjoint(C))
        rows, data = matmul(mix, A), matmul(mix, self.reduced.b.ravel())
        y = matmul(invert(matmul(rows, adjoint(rows)) + identity * ~kept), data)
        return matmul(adjoint(rows), y) * (1 / basis.modes.scale)

    def searched(self) -> SpectralPath:
        if self.A is None:
            return self
        return replace(self, beta=self.beta + attach(0 * self.A[0, 0], _no_derivative, self.A))


@pytree
class TruncatedQR(TSVD):
    """The least-norm solution after a pivoted QR factorization is truncated to rank k.

    It is cheaper than the SVD, and meant for a matrix with a clear gap in its singular values. With
    `L` it factorizes the standard form.

    Example:
        >>> import jaxreg
        >>> method = jaxreg.methods.TruncatedQR()
        >>> print(jaxreg.solve([[1, 1], [1, 1]], [2, 2], 1, method=method).x.round(3))
        [1. 1.]
    """

    def _offers(self, model: Model) -> Offers:
        return super()._offers(model) & ~Offers.FILTER

    def _factorize(self, model: Model) -> _QLP:
        problem = Problem(model, jnp.zeros(model.forward.out_shape, model.dtype))
        require_affordable(dense_entries(model.A, model.L), model.A, model.limit, "TruncatedQR")
        A = standardize(problem, "TruncatedQR").A.to_dense(model.dtype)
        Q, R, pivots = lax.platform_dependent(
            jnp.nan_to_num(A), cpu=pivoted_qr, default=_by_gram_schmidt
        )
        Z, T = qr(adjoint(R))
        sizes = lax.cummin(jnp.abs(jnp.diagonal(T)))
        modes = Modes.standard(
            sizes,
            tolerance(A.dtype, min(A.shape)),
            all_finite(A),
            present=present_modes(A, model.spare),
        )
        X = jnp.zeros_like(Z).at[pivots].set(Z) / modes.scale
        return _QLP(DenseBasis(modes, Q, X, None), adjoint(T) / modes.scale, pivots)

    def _path(self, prepared: _QLP, problem: Problem, wrt: Wrt) -> SpectralPath:
        model, reduced = problem.model, standardize(problem, "TruncatedQR")
        path = self._on(problem, prepared.basis, reduced.b, problem.rows, Wrt.DATA)
        spectrum = replace(path.spectrum, nullity=path.spectrum.nullity + reduced.nullity)
        path = replace(
            path, spectrum=spectrum, health=path.health._replace(singular=reduced.singular)
        )
        A = jnp.nan_to_num(reduced.A.to_dense(model.dtype)) if wrt is Wrt.OPERATORS else None
        return _TruncatedQRPath(**vars(path), factors=prepared, reduced=reduced, A=A)
