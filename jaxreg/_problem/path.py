"""A method's solutions as a function of its parameter: all that a rule needs to choose one."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import sqrt
from jaxreg._core.solution import Solution, Status
from jaxreg._problem.objective import System
from jaxreg._spectral.spectrum import Health, Spectrum, Weight


class Choice(NamedTuple):
    """A parameter in the path's units. `interior` says that it moves with the data."""

    param: Array
    status: Array
    interior: Array


def first_status(*cases: tuple[Array | bool, Status | Array]) -> Array:
    """The status of the first case that holds, and otherwise OK."""
    status = jnp.int32(Status.OK)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def apart(p: Array, use: int) -> Array:
    """p, in a form that the compiler does not recognize as the same for each use.

    Each sum then works out its own filter factors. For a batch, that is quicker than sharing them
    through memory.
    """
    return p + use * jnp.finfo(p.dtype).tiny if p.dtype.kind == "f" else p


class Path:
    """The solutions x(p), for λ / scale = p or for a count p = 0, …, `most`.

    The sums below take one p or a vector of them. Norms are squared, in the units of `spectrum`.

    Attributes:
        discrete: p is a count, and regularization weakens as it grows.
        analytic: the sums are as smooth in log p as Tikhonov's, so a grid interpolates them.
        tikhonov: the filter is Tikhonov's, whose identities rules may use.
    """

    system: System
    spectrum: Spectrum
    health: Health
    discrete: ClassVar[bool] = False

    @property
    def analytic(self) -> bool:
        return False

    @property
    def tikhonov(self) -> bool:
        return False

    def residual(self, p: Array) -> Array:
        """‖A x − b‖²."""
        raise NotImplementedError

    def penalty(self, p: Array) -> Array:
        """‖L x‖²."""
        raise NotImplementedError

    def trace(self, weight: Callable[[Array, Array], Array], p: Array) -> Array:
        """Σ weight(fᵢ, 1 − fᵢ) over the penalized modes, where weight(0, 1) = 0."""
        raise NotImplementedError

    def slack(self, p: Array) -> Array:
        """m − dof, the residual's degrees of freedom."""
        return self.spectrum.rows - self.spectrum.nullity - self.trace(lambda f, g: f, p)

    def change(self, p: Array) -> Array:
        """‖L λ dx/dλ‖², or ‖L (xₚ − xₚ₋₁)‖² for a count."""
        raise NotImplementedError

    def distance(self, reference: Weight, p: Array) -> Array:
        """‖x − x_ref‖², where the filter r of x_ref has the odds r / (1 − r) = reference(γ)."""
        raise NotImplementedError

    def step(self, p: Array) -> Array:
        """x − x0 for one p, in the user's units."""
        raise NotImplementedError

    def dof(self, p: Array) -> Array:
        """The trace of the influence matrix, for one p."""
        return self.spectrum.nullity + self.trace(lambda f, g: f, p)

    def norms(self, p: Array, step: Array) -> tuple[Array, Array]:
        """The residual and penalty norms for one p, in the user's units."""
        size, scale = self.spectrum.size, self.spectrum.scale
        return sqrt(self.residual(apart(p, 1))) * size, sqrt(self.penalty(apart(p, 2))) * (
            size / scale
        )

    def solution(self, p: Array) -> Solution:
        """The solution for one p, with status OK."""
        step = self.step(p)
        norms = self.norms(p, step)
        param = p if self.discrete else p * self.spectrum.scale
        zero = jnp.int32(0)
        return Solution(self.system.restore(step), param, *norms, self.dof(apart(p, 3)), zero, zero)

    def steps(self, p: Array) -> Array:
        """The number of iterations behind the solution at p."""
        return jnp.int32(0)

    def singular(self, p: Array) -> Array:
        """Whether the solution at p is not unique."""
        return self.health.singular

    def searched(self) -> "Path":
        """The path on which rules choose this one's parameter."""
        return self

    def coarse(self) -> "Path":
        """The same path, with sums that are affordable for many p at once."""
        return self

    def fixed(self, param: Array) -> Choice:
        """A parameter that the user gave, brought into the path's units and range."""
        p = jnp.clip(param, 0, self.last)
        status = first_status((param < 0, Status.BOUNDARY), (param > p, self.overrun))
        return Choice(p, status, jnp.bool_(False))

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
            (~self.health.deficient, Status.BOUNDARY),
        )
