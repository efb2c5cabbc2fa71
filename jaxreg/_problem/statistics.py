"""What a rule may read of a solution. Each statistic is worked out only when it is read.

`PathStatistics` has them for one parameter of a path, and if that has a spectrum, for a whole table
of parameters at once. `Candidate` has them for one solution of any other solver.

A squared norm of data is in units of `size`², so that no choice of units can overflow it. H is the
influence matrix ∂(A x)/∂b, and m the number of data.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import abs2, sqrt
from jaxreg._core.solution import Solution
from jaxreg._problem.path import Path, SummedPath, tikhonov_log_determinant, tikhonov_objective
from jaxreg._problem.problem import Problem


class NeedsSpectrum(TypeError):
    """A statistic was read that one solution does not determine."""


class DataStatistics:
    """Those that do not depend on λ.

    Attributes:
        size: the unit of b.
    """

    problem: Problem
    size: Array

    def __init__(self, problem: Problem, size: Array) -> None:
        self.problem, self.size = problem, size

    def given(self, **known: object) -> Self:
        """Enter values of cached statistics that the caller has at hand."""
        vars(self).update(known)
        return self

    @property
    def rows(self) -> Array:
        """m, as a float."""
        return self.problem.number

    @property
    def whitened(self) -> bool:
        """Whether the noise is known to have unit variance."""
        return self.problem.knows_noise

    @property
    def penalty_unit(self) -> Array | float:
        """The unit of `penalty_norm`."""
        return 1.0

    @cached_property
    def data_energy(self) -> Array:
        """‖b‖²."""
        return jnp.sum(abs2(self.problem.b * (1 / self.size)))

    @cached_property
    def estimated_noise(self) -> Array:
        """‖e‖² as the data show it. A search gives it to a rule that says it reads it."""
        raise AssertionError("A rule that reads the noise level must say so in `_reads`.")

    def noise_energy(self, norm: Array | float | None = None) -> Array:
        """‖e‖²: from its given `norm`, else as `sigma` implies, else as estimated."""
        if norm is None and self.whitened:
            norm = jnp.sqrt(self.rows)
        return self.estimated_noise if norm is None else (norm / self.size) ** 2


class Statistics(DataStatistics, ABC):
    """Those of the solution at λ."""

    @property
    @abstractmethod
    def misfit(self) -> Array:
        """‖A x − b‖², or the likelihood's counterpart with any outliers winsorized."""

    @property
    def raw_misfit(self) -> Array:
        """The same, with the outliers as they are."""
        return self.misfit

    @property
    @abstractmethod
    def penalty(self) -> Array:
        """Σ λⱼ² Rⱼ(x), in the units of `misfit`."""

    @property
    @abstractmethod
    def penalty_norm(self) -> Array:
        """‖L x‖, or √R(x) for the first penalty, in units of `penalty_unit`."""

    @property
    def objective(self) -> Array:
        """The misfit and the penalty together."""
        return self.misfit + self.penalty

    @property
    @abstractmethod
    def dof(self) -> Array:
        """tr H, the degrees of freedom."""

    @property
    def residual_dof(self) -> Array:
        """m − tr H."""
        return self.rows - self.dof

    @property
    def cross_validated(self) -> Array:
        """‖A x − b‖² / (m − tr H)², or the likelihood's counterpart."""
        return self.misfit / self.residual_dof**2

    @property
    def dof_of_square(self) -> Array:
        """tr H²."""
        raise NeedsSpectrum

    @property
    def log_determinant(self) -> tuple[Array, Array]:
        """−log det⁺(I − H), and the number of unpenalized directions, which det⁺ leaves out."""
        raise NeedsSpectrum

    @property
    def change(self) -> Array:
        """‖L λ dx/dλ‖², or ‖L (xₖ − xₖ₋₁)‖² for a count, in units of `penalty_unit`²."""
        raise NeedsSpectrum

    # The rest exist for one λ at a time, and are in the user's units.

    @property
    @abstractmethod
    def x(self) -> Array:
        """The solution."""

    @property
    @abstractmethod
    def residual(self) -> Array:
        """b − A x, whitened, or the likelihood's scores: all of one size if the model is right."""

    @property
    @abstractmethod
    def as_solution(self) -> Solution:
        """What `solve` would return at this λ."""

    @abstractmethod
    def moved(self, factor: float) -> "Statistics":
        """The statistics at that multiple of λ."""


class PathStatistics(Statistics):
    """At one p of any path, from its solution there."""

    def __init__(self, path: Path, p: Array) -> None:
        super().__init__(path.problem, path.scales.size)
        self.path, self.p = path, p

    @property
    def penalty_unit(self) -> Array:
        return self.size / self.path.scales.scale

    @cached_property
    def misfit(self) -> Array:
        return (self.as_solution.residual_norm / self.size) ** 2

    @cached_property
    def penalty(self) -> Array:
        if self.path.discrete:
            raise TypeError(
                "The rule weighs the penalty by λ², but this method's parameter is a count. Use "
                "another rule, or methods.Tikhonov()."
            )
        return (self.p * self.penalty_norm) ** 2

    @cached_property
    def penalty_norm(self) -> Array:
        return self.as_solution.penalty_norm / self.penalty_unit

    @property
    def dof(self) -> Array:
        return self.as_solution.dof

    @property
    def _one(self) -> Array:
        assert not self.p.ndim, "A rule that reads whole solutions must say so in `_reads`."
        return self.p

    @property
    def x(self) -> Array:
        return self.problem.restore(self.path.step(self._one))

    @property
    def residual(self) -> Array:
        return self.problem.misfit(self.path.step(self._one))

    @cached_property
    def as_solution(self) -> Solution:
        return self.path.solution(self._one)

    def moved(self, factor: float) -> "PathStatistics":
        return self.on(self.path, self.p * factor)

    def on(self, path: Path, p: Array | None = None) -> "PathStatistics":
        """Those on another form of the path, or at another p, for the same data."""
        known = {k: v for k, v in vars(self).items() if k in ("data_energy", "estimated_noise")}
        return statistics_at(path, self.p if p is None else p).given(**known)

    def at_infinity(self) -> Self:
        """For the strongest p, with the norms that are known there without a sum."""
        spectrum = self.path.summed().spectrum
        # What the unpenalized part has left of an `empty` spectrum is rounding error.
        misfit = jnp.where(spectrum.empty, spectrum.power.outside, spectrum.power.whole)
        zero = jnp.zeros_like(misfit)
        return self.given(misfit=misfit, penalty=zero, penalty_norm=zero)


class SpectrumStatistics(PathStatistics):
    """From the sums of a spectrum. For a vector of p, each is one matrix product."""

    path: SummedPath

    # A path's `summary` has no problem, so these two come from its spectrum.
    @property
    def rows(self) -> Array:
        return self.path.spectrum.rows

    @property
    def whitened(self) -> bool:
        return self.path.spectrum.whitened

    @cached_property
    def misfit(self) -> Array:
        return self.path.misfit(self.p)

    @cached_property
    def penalty_norm(self) -> Array:
        return sqrt(self.path.penalty(self.p))

    @property
    def objective(self) -> Array:
        if self.path.tikhonov:  # one sum, in place of two
            return tikhonov_objective(self.path.spectrum, self.p)
        return super().objective

    @property
    def dof(self) -> Array:
        return self.path.spectrum.nullity + self.path.trace(lambda f, g: f, self.p)

    @cached_property
    def residual_dof(self) -> Array:
        return self.path.residual_dof(self.p)

    @property
    def cross_validated(self) -> Array:
        # The reciprocal does not depend on b, so a batch shares it.
        value = self.misfit * (1 / self.residual_dof**2)
        # A count can use up every degree of freedom.
        return jnp.where(self.residual_dof > 0, value, jnp.inf) if self.path.discrete else value

    @property
    def dof_of_square(self) -> Array:
        return self.path.dof_of_square(self.p)

    @property
    def log_determinant(self) -> tuple[Array, Array]:
        spectrum = self.path.spectrum
        if self.path.tikhonov:
            return tikhonov_log_determinant(spectrum, self.p), spectrum.nullity
        return self.path.trace(lambda f, g: -jnp.log(g), self.p), spectrum.nullity

    @property
    def change(self) -> Array:
        return self.path.change(self.p)


def statistics_at(path: Path, p: Array) -> PathStatistics:
    """The statistics at p, from sums if the path has them."""
    return (SpectrumStatistics if isinstance(path, SummedPath) else PathStatistics)(path, p)
