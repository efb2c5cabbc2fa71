"""The part of a least-squares problem that does not depend on the data."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, eval_shape, lax

from jaxreg._compat.settings import standard
from jaxreg._compat.varying import alike
from jaxreg._core.linalg import all_finite, dot, magnitude, norm, scattered, signs
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator
from jaxreg._operators.complement import Complement
from jaxreg._operators.kinds import Dense, Identity, Product, Scaled
from jaxreg._problem.whitening import Whitening, whitening
from jaxreg._spectral.basis import Basis
from jaxreg._spectral.factorize import MAX_DENSE, factorize, needed_entries, require_affordable
from jaxreg._spectral.spectrum import Wrt
from jaxreg._spectral.truncated import TruncatedBasis, truncated_basis

_ALIGNED = 0.99
"""The cosine between z and A Aᴴ z for singular values that spread by 7%."""


@pytree
class Model:
    """A, L, the noise and the unpenalized subspace.

    Attributes:
        forward: A, as the user gave it.
        sigma: deviations, a covariance, or an operator that whitens.
        mask: true for the data that are seen.
        basis: a decomposition of (A, penalty), once one is made.
        learned: the noise that `sigma` stands for, if that was learned from the data.
        max_dense: as the user gave it.
        constant: all of this was concrete, so that no enclosing transformation differentiates it.
        gaps: some rows may not count as data. If not, a batch shares their number.
        precision: the eps of a covariance that may be singular, as it was given.
        equilibrate: decompose so that no mode is lost to the sizes of the columns.
        learns_noise: `sigma` is still to be learned from each b.
    """

    forward: Operator
    L: Operator | None = None
    sigma: Any = None
    mask: Array | None = None
    unpenalized: Array | None = None
    basis: Basis | None = None
    learned: Any = None
    dtype: Any = static(default=None)
    max_dense: float | None = static(default=None)
    constant: bool = static(default=False)
    gaps: bool = static(default=True)
    precision: float | None = static(default=None)
    equilibrate: bool = static(default=False)
    learns_noise: bool = static(default=False)

    @property
    def deviations(self) -> Array | None:
        """`sigma`, if it has one for each datum."""
        given = self.sigma is not None and not isinstance(self.sigma, Operator)
        return self.sigma if given and self.sigma.shape == self.forward.out_shape else None

    @property
    def seen(self) -> Array | None:
        """The data that are neither masked nor of infinite variance, or None for all."""
        spread, shape = self.deviations, self.forward.out_shape
        if spread is None and self.precision is not None:
            spread = jnp.diagonal(self.sigma).real.reshape(shape)
        if spread is None or not self.gaps:
            return self.mask
        return (spread != jnp.inf) & (True if self.mask is None else self.mask)

    @property
    def whitening(self) -> Whitening | None:
        if self.sigma is None and self.mask is None:
            return None
        sigma = self.sigma
        if sigma is not None and not isinstance(sigma, Operator):  # `finite` reports these
            sigma = jnp.where(jnp.isfinite(sigma), sigma, 1)
        return whitening(sigma, self.seen, self.forward.out_shape, self.precision)

    @property
    def _visible(self) -> Operator:
        """A, with zeros for whatever a matrix holds in the rows that are not seen."""
        A, seen = self.forward, self.seen
        if isinstance(A, Dense) and seen is not None:
            return Dense(jnp.where(seen[:, None], A.matrix, 0))
        return A

    @property
    def A(self) -> Operator:
        """The whitened operator, in a form that keeps it on its route."""
        A, noise = self._visible, self.whitening
        if noise is None:
            return A
        if isinstance(A, Dense):
            return Dense(noise.weights @ A.matrix)
        if isinstance(noise.weights, Scaled) and isinstance(noise.weights.operator, Identity):
            return Scaled(noise.weights.scale, A)
        return Product(noise.weights, A)

    @property
    def penalty(self) -> Operator | None:
        """L, after projecting out the unpenalized subspace. None is the identity."""
        if self.unpenalized is None:
            return self.L
        projector = Complement.of(self.unpenalized, self.forward.in_shape)
        return projector if self.L is None else Product(self.L, projector)

    @property
    def finite(self) -> Array:
        """Whether every number that counts is."""
        sigma, seen = self.sigma, self.seen
        if seen is not None and sigma is not None and not isinstance(sigma, Operator):
            pairs = sigma.ndim and self.deviations is None
            sigma = jnp.where(seen.ravel() & seen.ravel()[:, None] if pairs else seen, sigma, 1)
        if isinstance(self.basis, TruncatedBasis):  # another look at A would outlast the solve
            return self.basis.modes.finite & all_finite(sigma)
        return all_finite((self._visible, self.L, sigma, self.unpenalized))

    @property
    def blank(self) -> Array:
        """The rows of the whitened A that are zero."""
        A = lax.stop_gradient(self.A)
        if isinstance(A, Dense):
            return jnp.all(A.matrix == 0, axis=1)
        return A.apply(scattered(jnp.zeros(A.in_shape, self.dtype), 1)) == 0

    @property
    def only_samples(self) -> Array:
        """Whether A Aᴴ is a multiple of the identity, so that to regularize is only to smooth.

        It is tried on a vector, and so does not depend on how A is given.
        """
        A = lax.stop_gradient(self._visible)
        z = signs(jnp.zeros(A.out_shape, self.dtype))
        z = jnp.where(self.blank, 0, z) if self.gaps else z
        back = A.adjoint(z)
        image = jnp.where(z == 0, 0, A.apply(back / magnitude(back)))
        return jnp.abs(dot(z, image)) > _ALIGNED * norm(z) * norm(image)

    @property
    def spare(self) -> Array | None:
        """How many of the other rows are no data, because a covariance is singular."""
        noise = self.whitening
        return jnp.int32(0 if noise is None else noise.nullity) if self.gaps else None

    @property
    def limit(self) -> float:
        """The most entries that a dense matrix may have."""
        return MAX_DENSE if self.max_dense is None else self.max_dense

    @property
    def affordable(self) -> bool:
        """Whether there is a decomposition, or one may be made."""
        return self.basis is not None or needed_entries(*self.outline) <= self.limit

    @property
    @standard
    def outline(self) -> tuple[Operator, Operator | None]:
        """(A, penalty), for their structure and shapes alone. It computes nothing."""
        if self.sigma is None and self.mask is None and self.unpenalized is None:
            return self.forward, self.L
        return eval_shape(_pair, replace(self, basis=None))

    def factorized(self, user: str) -> "Model":
        """This model with its basis. `user` is who needs it, for the refusal if it is too large."""
        if self.basis is not None:
            return self
        A, L = self.A, self.penalty
        require_affordable(needed_entries(A, L), A, self.limit, user)
        basis = factorize(A, L, self.dtype, self.spare, self.equilibrate)
        return replace(self, basis=alike(basis))

    def leading(self, rank: int) -> Basis:
        """A basis of the first `rank` modes, for a model with no penalty."""
        spare = self.spare
        rows = None if spare is None else jnp.sum(~self.blank, dtype=jnp.int32) - spare
        return alike(truncated_basis(self.A, rank, self.dtype, rows))

    @property
    def truncated(self) -> bool:
        """Whether the basis is one that `leading` made."""
        return isinstance(self.basis, TruncatedBasis)

    def diagonalized(self, wrt: Wrt = Wrt.NOTHING) -> Basis:
        """The basis, with the derivatives of the operators if they are wanted."""
        assert self.basis is not None
        basis = lax.stop_gradient(self.basis)
        return basis.differentiable(self.A, self.penalty) if wrt is Wrt.OPERATORS else basis

    def wrt(self, differentiated: bool = False) -> Wrt:
        """What a derivative must allow for. An outer one may yet come, unless all is constant."""
        return Wrt.DATA if self.constant and not differentiated else Wrt.OPERATORS


def _pair(model: Model) -> tuple[Operator, Operator | None]:
    return model.A, model.penalty
