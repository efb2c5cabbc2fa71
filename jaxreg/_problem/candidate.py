"""The statistics of one minimizer of any objective, which has no spectrum."""

from abc import abstractmethod
from functools import cached_property

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import abs2, divide
from jaxreg._core.solution import Solution
from jaxreg._problem.residuals import autocorrelation, roughness
from jaxreg._problem.statistics import Statistics


class Candidate(Statistics):
    """A solver supplies the abstract properties, and works each out only when it is read.

    Attributes:
        weights: each λ, as far as the solver can apply it.
        dense: the traces are exact, rather than estimated from probes.
        size: that of the misfit's root for one datum.
        x_size: that of an entry of x. Neither depends on λ.
    """

    dense: bool
    weights: Array
    x_size: Array

    @property
    @abstractmethod
    def z(self) -> Array:
        """x − x0."""

    @property
    @abstractmethod
    def fit(self) -> Array:
        """A z."""

    @property
    @abstractmethod
    def roots(self) -> tuple[Array, Array]:
        """Of the misfit, and of each penalty, in the user's units."""

    @property
    @abstractmethod
    def traces(self) -> tuple[Array, Array]:
        """tr H and tr H²."""

    @property
    @abstractmethod
    def evidence(self) -> tuple[Array, Array]:
        """As for `log_determinant`."""

    @property
    @abstractmethod
    def above_lambda_max(self) -> Array:
        """Whether every penalty is zero, as it then is for every larger λ."""

    @abstractmethod
    def solution(self, p: Array) -> Solution:
        """`as_solution`. p is ignored."""

    @property
    def as_solution(self) -> Solution:
        return self.solution(self.size)

    @cached_property
    def residual(self) -> Array:
        return self.problem.likelihood._scores(self.fit, self.problem.b)

    @property
    def misfit(self) -> Array:
        return (self.problem.likelihood._tempered(self.fit, self.problem.b) / self.size) ** 2

    @property
    def raw_misfit(self) -> Array:
        return (self.roots[0] / self.size) ** 2

    @property
    def penalty(self) -> Array:
        return jnp.sum((self.weights * self.roots[1] / self.size) ** 2)

    @property
    def penalty_norm(self) -> Array:
        return self.roots[1][0]

    @property
    def dof(self) -> Array:
        return self.traces[0]

    @property
    def dof_of_square(self) -> Array:
        return self.traces[1]

    @property
    def log_determinant(self) -> tuple[Array, Array]:
        return self.evidence

    @property
    def cross_validated(self) -> Array:
        return self.inflated(2) / self.rows**2

    @cached_property
    def estimated_noise(self) -> Array:
        return self.inflated(1)

    @cached_property
    def energy(self) -> Array:
        """‖`residual`‖², which for least squares is the misfit."""
        return jnp.sum(abs2(self.residual / self.size))

    @cached_property
    def rough_share(self) -> Array:
        """1 less the correlation of neighbouring residuals: 1 for white noise, and 0 if smooth."""
        return divide(roughness(self.residual / self.size) ** 2, self.energy)

    @cached_property
    def colour(self) -> Array:
        """Σ of the residual's squared autocorrelations, with lag 0, over that of white noise."""
        return (1 + autocorrelation(self.residual.ravel() / self.size)) / 2

    @cached_property
    def kurtosis(self) -> Array:
        """That of the residual over that of Gaussian noise, and at least 1."""
        shares = abs2(self.residual / self.size) * divide(1, self.energy)
        gaussian = 2 if jnp.iscomplexobj(self.residual) else 3
        return jnp.maximum(self.rows * jnp.sum(shares**2) / gaussian, 1)

    def unused(self, dof: Array) -> Array:
        """The share of the data, outliers aside, that is left over by a fit with `dof`."""
        problem = self.problem
        active = problem.number - problem.likelihood._outliers(self.fit, problem.b)
        return jnp.maximum(1 - divide(dof, active), 1e-3)

    def inflated(self, power: int) -> Array:
        """The misfit, with the share that the fit has absorbed put back once or twice.

        For least squares it is ‖r‖² / (1 − dof / m)^power: an estimate of the noise's energy, or
        of the error in predicting new data.
        """
        return self.misfit + self.energy * (self.unused(self.dof) ** -power - 1)
