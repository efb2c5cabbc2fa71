"""Truncation of the (generalized) SVD (Hansen 1987, 1989): fᵢ = 1 for the k largest γᵢ, else 0.

Its sums for every k are partial sums over the modes, in order of falling γ.
"""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import divide, matmul
from jaxreg._core.pytree import pytree
from jaxreg._solvers.spectral.path import SpectralMethod, SpectralPath
from jaxreg._spectral.basis import Modes
from jaxreg._spectral.dense import DenseBasis
from jaxreg._spectral.spectrum import Weight, shares

_LONGEST_TABLE = 512
"""Up to this many modes, a product with a table of zeros and ones takes the partial sums."""


@pytree
class TruncationPath(SpectralPath):
    """The solutions that keep the p penalized modes with the largest γ."""

    _mixes_modes: ClassVar[bool] = False
    """The solution is not the one that the spectrum describes, and so has norms of its own."""

    @property
    def most(self) -> int:
        return self.beta.size

    @property
    def last(self) -> Array:
        return jnp.sum(self.basis.modes.resolved, dtype=jnp.int32)

    @property
    def _ranks(self) -> Array:
        """The place of each mode in order of falling γ. The free modes come last."""
        modes, index = self.basis.modes, jnp.arange(self.most, dtype=jnp.int32)
        if isinstance(self.basis, DenseBasis):  # already in order, with the free modes first
            return (index - jnp.sum(modes.free, dtype=jnp.int32)) % self.most
        order = jnp.argsort(jnp.where(modes.free, 1, -modes.gamma), stable=True)
        return jnp.zeros_like(index).at[order].set(index, unique_indices=True)

    def _partial(self, terms: Array, p: Array, kept: bool) -> Array:
        """The sum of `terms` over the modes that p keeps, or over the others."""
        chosen = (self._ranks < p[..., None]) == kept
        if p.ndim == 0:
            return jnp.sum(jnp.where(chosen, terms, 0))
        if self.most <= _LONGEST_TABLE:
            return matmul(terms, chosen.T.astype(terms.dtype))
        ordered = jnp.zeros_like(terms).at[self._ranks].set(terms, unique_indices=True)
        if kept:
            return jnp.pad(jnp.cumsum(ordered), (1, 0))[p]
        return jnp.pad(jnp.cumsum(ordered[::-1])[::-1], (0, 1))[p]

    def _amplified(self, gamma: Array) -> Array:
        return jnp.where(self.basis.modes.resolved, divide(1, gamma), 0)

    def filter(self, modes: Modes, p: Array) -> Array:
        return (modes.free | (self._ranks < p)).astype(modes.c.dtype)

    def misfit(self, p: Array) -> Array:
        power = self.spectrum.power
        missed = self._partial(power.mass, p, kept=False)
        return power.remainder(missed, lambda: self._partial(power.mass, p, kept=True))

    def penalty(self, p: Array) -> Array:
        terms = self.spectrum.power.terms(lambda gamma: self._amplified(gamma) ** 2)
        return self._partial(terms, p, kept=True)

    def trace(self, weight: Callable[[Array, Array], Array], p: Array) -> Array:
        one = jnp.ones_like(self.spectrum.size)
        return p.astype(one.dtype) * weight(one, 0 * one)

    def change(self, p: Array) -> Array:
        terms = self.spectrum.power.terms(lambda gamma: self._amplified(gamma) ** 2)
        ordered = jnp.zeros_like(terms).at[self._ranks].set(terms, unique_indices=True)
        return jnp.pad(ordered, (1, 0))[p]

    def distance(self, reference: Weight, p: Array) -> Array:
        power = self._error_power
        noise = power.terms(
            lambda gamma: (shares(reference(gamma))[1] * self._amplified(gamma)) ** 2
        )
        bias = power.terms(
            lambda gamma: (shares(reference(gamma))[0] * self._amplified(gamma)) ** 2
        )
        return self._partial(noise, p, kept=True) + self._partial(bias, p, kept=False)

    def norms(self, p: Array, step: Array) -> tuple[Array, Array]:
        return self.problem.norms(step) if self._mixes_modes else super().norms(p, step)

    def norms_along(self, p: Array) -> tuple[Array, Array]:
        if self._mixes_modes:
            return lax.map(lambda p: self.norms(p, self.step(p)), p)
        return super().norms_along(p)


@pytree
class TSVD(SpectralMethod):
    """The truncated SVD: keeps the k modes with the largest singular values, and drops the rest.

    With `L` it is the truncated GSVD, which keeps the null space of L besides those k.

    Example:
        >>> import jaxreg
        >>> print(jaxreg.solve([[2, 0], [0, 1]], [4, 1], 1, method=jaxreg.methods.TSVD()).x + 0)
        [2. 0.]
    """

    _discrete = True

    @property
    def _path_type(self) -> type[SpectralPath]:
        return TruncationPath
