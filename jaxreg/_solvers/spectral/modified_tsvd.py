"""The modified truncated SVD (Hansen, Sekii and Shibahashi 1992), which needs no generalized SVD.

With xₖ the truncated solution and V₀ the right singular vectors that it drops,

    x = xₖ − V₀ (L V₀)⁺ L xₖ.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.lapack import invert_triangular, pinv, qr
from jaxreg._core.linalg import adjoint, eps, magnitude, matmul, tolerance
from jaxreg._core.pytree import pytree
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Problem
from jaxreg._solvers.base import Offers
from jaxreg._solvers.spectral.path import SpectralPath
from jaxreg._solvers.spectral.truncation import TSVD, TruncationPath
from jaxreg._spectral.dense import DenseBasis, svd_basis
from jaxreg._spectral.factorize import dense_entries, require_affordable
from jaxreg._spectral.spectrum import Health, Wrt


@pytree
class _Completion:
    """V, the right singular vectors from last to first, and the factors of [L V; ridge I] = Q R.

    The vectors that a count drops are the leading columns, so one factorization serves all counts.
    The first of the two has no ridge; the second is for when L does not see all of those vectors.
    """

    V: Array
    Q: Array
    R: Array

    def blind(self, dropped: Array) -> Array:
        n = len(self.V)
        pivots = jnp.abs(jnp.diagonal(self.R[0])) <= tolerance(self.R.dtype, n) * n**0.5
        return jnp.any(pivots & (jnp.arange(n) < dropped))

    def correction(self, Lx: Array, dropped: Array) -> Array:
        """The combination of the dropped vectors that minimizes ‖L (x − correction)‖."""
        used, blind = jnp.arange(len(self.V)) < dropped, self.blind(dropped)

        def solved(Q: Array, R: Array) -> Array:
            R += jnp.diag(jnp.diagonal(R) == 0)
            rhs = jnp.where(used, matmul(Lx, Q.conj()), 0)
            # A product, since a substitution would gather a batch that is spread over devices.
            # Only unused columns of the inverse can overflow.
            inverse = jnp.nan_to_num(invert_triangular(R))
            return matmul(rhs, inverse.T)

        exact, ridged = map(solved, self.Q, self.R)
        return matmul(jnp.where(blind, ridged, exact), self.V.T)


@pytree
class _ModifiedTSVDPath(TruncationPath):
    """`L` is dense and of unit size. `completion` is None while operators are differentiated."""

    L: Array
    completion: _Completion | None
    _mixes_modes = True

    def step(self, p: Array) -> Array:
        x, basis = super().step(p), self.basis
        assert isinstance(basis, DenseBasis)
        Lx = matmul(x, self.L.T)
        if self.completion is not None:
            return x - self.completion.correction(Lx, x.size - p)
        kept = basis.X * basis.modes.scale * (jnp.arange(self.most) < p)
        dropped = self.L - matmul(matmul(self.L, kept), adjoint(kept))
        limit = tolerance(x.dtype, x.size) * x.size**0.5 / magnitude(dropped)
        return x - matmul(pinv(dropped, limit), Lx)

    def health_at(self, p: Array) -> Health:
        assert self.completion is not None
        return self.health._replace(singular=self.completion.blind(len(self.completion.V) - p))


@pytree
class ModifiedTSVD(TSVD):
    """The modified truncated SVD (Hansen, Sekii and Shibahashi 1992).

    Keeps the first k singular modes of A as `TSVD` does, and fills in the others so that ‖L x‖ is
    least. Rules that work on the spectrum choose the k that they would for `TSVD` without L.
    """

    def _offers(self, model: Model) -> Offers:
        offers = super()._offers(model)
        return offers if model.L is None and model.unpenalized is None else offers & ~Offers.FILTER

    def _factorize(self, model: Model) -> Any:
        if model.penalty is None:
            return super()._factorize(model)
        require_affordable(dense_entries(*model.outline), model.A, model.limit, "ModifiedTSVD")
        basis, L = svd_basis(model.A.to_dense(model.dtype), model.spare, True), _unit_penalty(model)
        V = basis.X * basis.modes.scale
        n, k = V.shape
        V = jnp.hstack([V, qr(V, mode="complete")[0][:, k:]] if k < n else [V])[:, ::-1]

        def factors(ridge: Array) -> tuple[Array, Array]:
            Q, R = qr(jnp.vstack([matmul(L, V), ridge * jnp.eye(n, dtype=V.dtype)]))
            return Q[: len(L)], R

        ridges = jnp.array([0, eps(V.dtype) ** 0.4], basis.modes.c.dtype)
        return basis, _Completion(V, *jax.vmap(factors)(ridges))

    def _path(self, prepared: Any, problem: Problem, wrt: Wrt) -> SpectralPath:
        model = problem.model
        if model.penalty is None:
            return super()._path(prepared, problem, wrt)
        basis, completion = prepared
        if wrt is Wrt.OPERATORS:
            basis, completion = basis.differentiable(model.A, None), None
        path = self._on(problem, basis, problem.b, problem.rows, wrt)
        return _ModifiedTSVDPath(**vars(path), L=_unit_penalty(model), completion=completion)


def _unit_penalty(model: Model) -> Array:
    assert model.penalty is not None
    L = jnp.nan_to_num(model.penalty.to_dense(model.dtype))
    return L * (1 / magnitude(L))
