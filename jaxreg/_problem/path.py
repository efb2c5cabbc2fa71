"""A method's solutions as a function of its parameter: all that a rule needs to choose one.

Path                    solutions, one at a time
├── SummedPath          and sums over a spectrum, for a table of parameters
│   ├── SpectralPath    of a basis: `FilterPath` or `TruncationPath`
│   └── LSQRPath
└── CGPath, BoundedPath, TriangularPath, ProximalPath
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.linalg import eps, sqrt
from jaxreg._core.solution import Solution, Status, first_status
from jaxreg._problem.problem import Problem
from jaxreg._spectral.spectrum import Health, Scales, Spectrum, Weight, shares


class Choice(NamedTuple):
    """A parameter in the path's units.

    Attributes:
        interior: it moves with the data.
        found: whatever the rule has decided on the way, for its own derivative.
        solved: whatever the method has solved on the way, for `Path.knowing`.
    """

    param: Array
    status: Array
    interior: Array
    found: Any = None
    solved: Any = None


class Path:
    """The solutions x(p), for λ / scale = p or for a count p = 0, …, `most`.

    Attributes:
        discrete: p is a count, and regularization weakens as it grows.
        analytic: the sums are as smooth in log p as Tikhonov's, so a grid interpolates them.
        tikhonov: the filter is Tikhonov's, whose identities rules may use.
    """

    problem: Problem
    health: Health

    @property
    def discrete(self) -> bool:
        return False

    @property
    def scales(self) -> Scales:
        raise NotImplementedError

    @property
    def analytic(self) -> bool:
        return False

    @property
    def tikhonov(self) -> bool:
        return False

    def step(self, p: Array) -> Array:
        """x − x0 for one p, in the user's units."""
        raise NotImplementedError

    def dof(self, p: Array) -> Array:
        """The trace of the influence matrix, for one p."""
        raise NotImplementedError

    def norms(self, p: Array, step: Array) -> tuple[Array, Array]:
        """The residual and penalty norms for one p, in the user's units."""
        return self.problem.norms(step)

    def steps(self, p: Array) -> Array:
        """The number of iterations behind the solution at p."""
        return jnp.int32(0)

    def in_user_units(self, p: Array) -> Array:
        """λ, or the count."""
        return p if self.discrete else p * self.scales.scale

    def solution(self, p: Array) -> Solution:
        """The solution for one p. Only the engine gives it a status."""
        step = self.step(p)
        fields = *self.norms(p, step), self.dof(apart(p, 3)), self.steps(p), jnp.int32(Status.OK)
        return Solution(self.problem.restore(step), self.in_user_units(p), *fields)

    def health_at(self, p: Array) -> Health:
        """`health`, with what holds of the solution at p alone."""
        return self.health

    def knowing(self, solved: Any) -> "Path":
        """The path, with the solution that a search has found at the only p still of interest."""
        return self

    def covers(self, p: Array) -> Array | bool:
        """Whether the path means anything at p."""
        return p <= self.last if self.discrete else True

    def searched(self) -> "Path":
        """The path on which rules choose this one's parameter."""
        return self

    def summed(self) -> "SummedPath":
        """The path with a spectrum behind this one: itself, or that without the bounds."""
        raise NotImplementedError

    def coarse(self) -> "Path":
        """The same path, with sums that are affordable for many p at once."""
        return self

    def fixed(self, param: Array) -> Choice:
        """A parameter that the user gave, brought into the path's units and range."""
        p = jnp.clip(param, 0, self.last)
        status = first_status((param < 0, Status.BOUNDARY), (param > p, self.overrun))
        return Choice(p, status, jnp.bool_(False))

    @property
    def strongest(self) -> Array:
        """The p that leaves nothing of the penalized modes."""
        return jnp.int32(0) if self.discrete else jnp.full_like(self.scales.floor, jnp.inf)

    # The rest concerns counts only.

    @property
    def most(self) -> int:
        """The largest count that the shapes allow."""
        raise NotImplementedError

    @property
    def last(self) -> Array:
        """The largest count that means anything for these values."""
        raise NotImplementedError

    @property
    def overrun(self) -> Array:
        """The status when the count that is called for lies at or beyond `last`."""
        return first_status(
            (self.health.unfinished, Status.NOT_CONVERGED),
            (self.health.limited, Status.PRECISION_LIMIT),
            (jnp.logical_not(self.health.deficient), Status.BOUNDARY),
        )


def as_good_as_infinite(dtype: DTypeLike) -> float:
    """A p that stands for infinity, and still has a finite derivative."""
    return eps(dtype) ** -2


def apart(p: Array, use: int) -> Array:
    """p, in a form that the compiler does not recognize as the same for each use.

    Each sum then works out its own filter factors. For a batch, that is quicker than sharing them
    through memory.
    """
    return p + use * jnp.finfo(p.dtype).tiny if p.dtype.kind == "f" else p


class SummedPath(Path, ABC):
    """A path with a spectrum, whose sums make a search one matrix product.

    The sums take one p or a vector of them. Norms are squared, in the units of `spectrum`.
    """

    spectrum: Spectrum

    @property
    def scales(self) -> Scales:
        return self.spectrum

    @abstractmethod
    def misfit(self, p: Array) -> Array:
        """‖A x − b‖²."""

    @abstractmethod
    def penalty(self, p: Array) -> Array:
        """‖L x‖²."""

    @abstractmethod
    def trace(self, weight: Callable[[Array, Array], Array], p: Array) -> Array:
        """Σ weight(fᵢ, 1 − fᵢ) over the penalized modes, where weight(0, 1) = 0."""

    def residual_dof(self, p: Array) -> Array:
        """m − dof, the residual's degrees of freedom."""
        return self.spectrum.rows - self.spectrum.nullity - self.trace(lambda f, g: f, p)

    def dof_of_square(self, p: Array) -> Array:
        """tr H², for the influence matrix H."""
        return self.spectrum.nullity + self.trace(lambda f, g: f * f, p)

    @abstractmethod
    def change(self, p: Array) -> Array:
        """‖L λ dx/dλ‖², or ‖L (xₚ − xₚ₋₁)‖² for a count."""

    @abstractmethod
    def distance(self, reference: Weight, p: Array) -> Array:
        """‖x − x_ref‖², where the filter r of x_ref has the odds r / (1 − r) = reference(γ)."""

    def dof(self, p: Array) -> Array:
        return self.spectrum.nullity + self.trace(lambda f, g: f, p)

    def norms(self, p: Array, step: Array) -> tuple[Array, Array]:
        return self.in_user_norms(self.misfit(apart(p, 1)), self.penalty(apart(p, 2)))

    def in_user_norms(self, residual: Array, penalty: Array) -> tuple[Array, Array]:
        """The two norms, from their sums."""
        size, scale = self.spectrum.size, self.spectrum.scale
        return sqrt(residual) * size, sqrt(penalty) * (size / scale)

    def norms_along(self, p: Array) -> tuple[Array, Array]:
        """The two norms for a vector of parameters."""
        path = self.coarse()
        return self.in_user_norms(path.misfit(p), path.penalty(p))

    def searched(self) -> "SummedPath":
        return self

    def summed(self) -> "SummedPath":
        return self

    def coarse(self) -> "SummedPath":
        return self

    def summary(self) -> "SummedPath":
        """The path with only what its sums read, so that a gradient in it is small."""
        return self


def tikhonov_odds(gamma: Array, p: Array) -> Array:
    """f / (1 − f) = γ² / λ² for Tikhonov's filter, with a row for each p."""
    return (gamma * (1 / p[..., None])) ** 2


def tikhonov_objective(spectrum: Spectrum, p: Array) -> Array:
    """The least ‖A x − b‖² + λ² ‖L x‖², which is Σ (1 − fᵢ) |βᵢ|² and the residual outside."""
    power = spectrum.power
    return power.remainder(
        power.sum(lambda gamma: shares(tikhonov_odds(gamma, p))[1]),
        lambda: power.sum(lambda gamma: shares(tikhonov_odds(gamma, p))[0]),
    )


def tikhonov_log_determinant(spectrum: Spectrum, p: Array) -> Array:
    """−Σ log(1 − fᵢ) over the penalized modes."""
    return spectrum.count.sum(lambda gamma: jnp.log1p(tikhonov_odds(gamma, p)))
