"""A solution that has no spectrum, as a rule sees it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import abs2, divide, norm
from jaxreg._problem.composite import Composite
from jaxreg._problem.path import Path


class Candidate(Path):
    """A path that is stopped at one solution, and ignores the parameter that it is given.

    It has those sums of a `SummedPath` that one solution determines.

    Attributes:
        weights: each λ, as far as the solver can apply it.
        dense: the traces are exact, and there are no probes.
        size: that of the misfit's root for one datum. Sums of squares are in its units.
        z: x − x0.
        fit: A z.
        roots: of the misfit, and of each penalty.
        traces: those of the influence matrix H = ∂ fit / ∂b, and of its square.
        probes: arrays of random signs, and H times each, along a first axis.
        evidence: −log det⁺(I − H), and the number of unpenalized directions.
    """

    problem: Composite
    dense: bool
    weights: Array
    size: Array
    z: Any
    fit: Any
    roots: Any
    traces: Any
    probes: Any
    evidence: Any

    def moved(self, factor: Any) -> "Candidate":
        """The solution at that multiple of λ."""
        raise NotImplementedError

    @property
    def scales(self) -> Any:
        return self

    @property
    def rows(self) -> Array:
        return self.problem.number

    @property
    def whitened(self) -> bool:
        return self.problem.knows_noise

    def step(self, p: Array) -> Array:
        return self.z

    @property
    def scores(self) -> Array:
        """Residuals that are all of one size if the model is right."""
        return self.problem.form.likelihood._scores(self.fit, self.problem.b)

    @property
    def misfit(self) -> Array:
        """With any outliers tempered."""
        return (self.problem.form.likelihood._tempered(self.fit, self.problem.b) / self.size) ** 2

    @property
    def penalty(self) -> Array:
        """Σ λⱼ² Rⱼ."""
        return jnp.sum((self.weights * self.roots[1] / self.size) ** 2)

    @property
    def energy(self) -> Array:
        return jnp.sum(abs2(self.scores / self.size))

    @property
    def roughness(self) -> Array:
        """The norm that white noise would have, for the differences that the scores have."""
        scores = self.scores
        return norm(scores - jnp.roll(scores, 1, -1) * (scores.shape[-1] > 1)) / 2**0.5

    def unused(self, dof: Array) -> Array:
        """The share of the data that is left over by a fit with `dof`."""
        problem = self.problem
        active = problem.number - problem.form.likelihood._outliers(self.fit, problem.b)
        return jnp.maximum(1 - divide(dof, active), 1e-3)

    def inflated(self, power: int) -> Array:
        """The misfit, with the share that the fit has absorbed put back once or twice.

        For least squares it is ‖r‖² / (1 − dof / m)^power: an estimate of the noise's energy, or
        of the error in predicting new data.
        """
        return self.misfit + self.energy * (self.unused(self.traces[0]) ** -power - 1)

    def residual(self, p: Array) -> Array:
        return self.misfit

    def slack(self, p: Array) -> Array:
        return self.rows - self.traces[0]

    def dof_of_square(self, p: Array) -> Array:
        return self.traces[1]

    def cross_validated(self, p: Array) -> Array:
        return self.inflated(2) / self.rows**2
