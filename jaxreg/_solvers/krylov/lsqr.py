"""LSQR (Paige and Saunders 1982), regularized by stopping early.

Golub–Kahan bidiagonalization gives A Vₖ = Uₖ₊₁ Bₖ with b = β₁ u₁, and the k-th iterate is

    xₖ = Vₖ yₖ,   yₖ = argmin ‖Bₖ y − β₁ e₁‖.

One QR factorization of the last B, by Givens rotations, gives every yₖ and its residual.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.checks import as_count
from jaxreg._core.lapack import invert_triangular
from jaxreg._core.linalg import abs2, divide, magnitude, matmul, sqrt
from jaxreg._core.pytree import pytree, static
from jaxreg._core.solution import Status
from jaxreg._linalg.bidiagonal import Bidiagonalization
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice, Path, SummedPath
from jaxreg._problem.problem import Problem
from jaxreg._problem.standard_form import standardize
from jaxreg._rules.base import Rule
from jaxreg._search.refine import refine
from jaxreg._solvers.base import Method, Offers, Param
from jaxreg._solvers.krylov.projection import Projection, Runs, counts_modes, krylov_workspace
from jaxreg._solvers.spectral.filters import Tikhonov
from jaxreg._solvers.spectral.path import SpectralPath
from jaxreg._spectral.spectrum import Health, Spectrum, Weight, Wrt, shares


def _factorize(run: Bidiagonalization, scale: Array) -> tuple[Array, Array, Array]:
    """Givens rotations of B / scale and e₁. Step j moves y by moves[j] times column j of R⁻¹.

    Returns R⁻¹, the moves, and the residual norms after 0, …, k steps.
    """
    used = jnp.arange(len(run.alpha)) < jnp.minimum(run.steps, run.breakdown)
    alpha, beta = jnp.where(used, run.alpha / scale, 0), jnp.where(used, run.beta[1:] / scale, 1)

    def rotate(state: tuple[Array, ...], entries: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (cosine, sine, residual), (alpha, beta) = state, entries
        above, pivot = sine * alpha, -cosine * alpha
        diagonal = sqrt(pivot**2 + beta**2)
        cosine, sine = divide(pivot, diagonal), divide(beta, diagonal)
        return (cosine, sine, sine * residual), (
            above,
            diagonal,
            cosine * residual,
            sine * residual,
        )

    one = jnp.ones_like(scale)
    above, diagonal, moves, residuals = loops.scan(rotate, (-one, 0 * one, one), (alpha, beta))[1]
    R = jnp.diag(jnp.where(diagonal == 0, 1, diagonal)) + jnp.diag(above[1:], 1)
    inverse = invert_triangular(R) * used
    return inverse, moves, jnp.concatenate([one[None], residuals])


@pytree
class LSQRPath(SummedPath):
    """The iterates y₀ = 0, y₁, …, in the Krylov basis and in the units of the spectrum.

    Attributes:
        projected: Tikhonov's path on the last Krylov space.
        changes: yₖ − yₖ₋₁, in rows.
        slopes: Σ 1/θⱼ² over the Ritz values of each step.
    """

    problem: Problem
    spectrum: Spectrum
    health: Health
    projected: SpectralPath
    changes: Array
    residuals: Array
    slopes: Array
    count: Array

    @property
    def discrete(self) -> bool:
        return True

    @property
    def most(self) -> int:
        return len(self.residuals) - 1

    @property
    def last(self) -> Array:
        return self.count

    @property
    def _iterates(self) -> Array:
        return jnp.cumsum(self.changes, axis=0)

    def misfit(self, p: Array) -> Array:
        return self.residuals[p] ** 2

    def penalty(self, p: Array) -> Array:
        return jnp.sum(self._iterates[p] ** 2, axis=-1)

    def change(self, p: Array) -> Array:
        return jnp.sum(self.changes[p] ** 2, axis=-1)

    def trace(self, weight: Callable[[Array, Array], Array], p: Array) -> Array:
        # The filter polynomial cannot be evaluated stably at converged Ritz values. It rises from
        # zero with the slope Σ 1/θⱼ² and then stays near 1, which gives its trace to within about
        # one mode. Where the modes are well apart, each step fits exactly one.
        def filtered(gamma: Array) -> Array:
            f = jnp.minimum(gamma**2 * self.slopes[p][..., None], 1)
            return weight(f, 1 - f)

        one = jnp.ones_like(self.spectrum.size)
        return jnp.maximum(p * weight(one, 0 * one), self.spectrum.count.sum(filtered) - 1)

    def distance(self, reference: Weight, p: Array) -> Array:
        basis, spectrum, unit = self.projected.basis, self.spectrum, self._unit
        gains = basis.apply(
            lambda modes: shares(reference(modes.gamma))[0] * divide(1, modes.c),
            self.projected.beta,
        )
        gaps = self._iterates[p] - basis.synthesize(gains) * (1 / unit)
        if self.problem.model.L is None:
            return jnp.sum(abs2(gaps), axis=-1)
        # y is L x, so measure x itself through the images of the basis vectors.
        zero = jnp.zeros(self.most, gaps.dtype)
        images = jax.vmap(lambda y: jax.jvp(self._lift, (zero,), (y,))[1].ravel())(
            jnp.eye(self.most, dtype=gaps.dtype)
        )
        images *= unit / spectrum.error_unit
        scaled = images / magnitude(images)
        gram = matmul(scaled.conj(), scaled.T)
        return jnp.sum((matmul(gaps.conj(), gram) * gaps).real, axis=-1) * magnitude(images) ** 2

    @property
    def _unit(self) -> Array:
        return self.spectrum.size / self.spectrum.scale

    def _lift(self, y: Array) -> Array:
        assert self.projected.lift is not None
        return self.projected.lift(y)

    def step(self, p: Array) -> Array:
        return self._lift(self._iterates[p] * self._unit)

    def dof(self, p: Array) -> Array:
        return self.spectrum.nullity + p

    def steps(self, p: Array) -> Array:
        return p

    def fixed(self, param: Array) -> Choice:
        choice = super().fixed(param)  # once the Krylov space is exhausted, steps change nothing
        idle = (param > self.last) & (choice.status == Status.BOUNDARY)
        return choice._replace(status=jnp.where(idle, jnp.int32(Status.OK), choice.status))


@pytree
class LSQR(Method):
    """LSQR with reorthogonalization (Paige and Saunders 1982). Its parameter is the step count.

    It needs only products with A and Aᴴ. With `L` it iterates on the standard form, which needs no
    matrix if L is a difference or a gradient. A fixed count and `Discrepancy` with a known noise
    level stop as soon as they can; other rules look at all `max_steps` iterates.

    Args:
        max_steps: the budget. Memory is reserved for all of it.

    Example:
        >>> import jaxreg
        >>> method = jaxreg.methods.LSQR()
        >>> [f"{v:.2f}" for v in jaxreg.solve([[2, 0], [0, 1]], [2, 3], 2, method=method).x]
        ['1.00', '3.00']
    """

    max_steps: int = static(default=100)
    _discrete = True

    def __post_init__(self) -> None:
        vars(self)["max_steps"] = as_count(self.max_steps, "max_steps")

    def _offers(self, model: Model) -> Offers:
        return Offers.FILTER

    def _largest_count(self, model: Model) -> int:
        return self.max_steps

    def _workspace(self, model: Model) -> int:
        return super()._workspace(model) + krylov_workspace(self.max_steps, model)

    def _prepare(
        self, factors: None, problem: Problem, param: Param, rule: Rule | None
    ) -> Projection:
        reduced, probed = standardize(problem, "LSQR"), counts_modes(rule, problem)
        capacity = min(self.max_steps, *reduced.A.shape)
        runs = Runs.begin(reduced, capacity, probed)
        if rule is None:
            assert not isinstance(param, Rule)
            return runs.until(reduced, param).diagonalized(None)
        enough = 0.999 * rule._enough(problem)  # with room for rounding in the rule's own sums

        def review(runs: Runs, _: None) -> tuple[None, Array]:
            run = runs.data
            return None, ~(_factorize(run, magnitude(run.alpha))[2][-1] * run.beta[0] > enough)

        return refine(
            lambda runs, _: runs.until(reduced, runs.data.steps + 1),
            review,
            lambda runs: runs.data.steps < jnp.minimum(capacity, runs.data.breakdown),
            runs,
            None,
        ).projection.diagonalized(None)

    def _path(self, prepared: Projection, problem: Problem, wrt: Wrt) -> Path:
        projected, run = prepared.path(Tikhonov(), problem, standardize(problem, "LSQR"), None, wrt)
        spectrum, length = projected.spectrum, run.beta[0] / projected.spectrum.size
        inverse, moves, residuals = _factorize(run, spectrum.scale)
        return LSQRPath(
            problem,
            spectrum,
            projected.health,
            projected,
            changes=jnp.pad((inverse * moves).T * length, ((1, 0), (0, 0))),
            residuals=residuals * length,
            slopes=jnp.pad(jnp.cumsum(jnp.sum(inverse**2, axis=0)), (1, 0)),
            count=jnp.minimum(run.steps, run.breakdown),
        )
