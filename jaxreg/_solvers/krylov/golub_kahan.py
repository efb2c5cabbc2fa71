"""Tikhonov regularization on a Krylov subspace (Hochstenbach and Reichel 2010).

Golub–Kahan bidiagonalization gives A Vₖ = Uₖ₊₁ Bₖ with b = β₁ u₁. With L Vₖ = Qₖ Rₖ,

    x = Vₖ y,   y = argmin ‖Bₖ y − β₁ e₁‖² + λ² ‖Rₖ y‖²,

and a rule chooses λ on the spectrum of (Bₖ, Rₖ).

Without `steps`, it stops once x has settled and the normal equations rule out a mere pause. With up
to 16 unknowns, or 64 with an L, it takes the whole space.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxreg._core.checks import as_count, per_problem, require
from jaxreg._core.linalg import eps, norm, real_dtype, zeros_like_result
from jaxreg._core.pytree import pytree, static, updated
from jaxreg._core.solution import Status
from jaxreg._linalg.bidiagonal import Bidiagonalization
from jaxreg._linalg.krylov_basis import combine, row
from jaxreg._operators.base import Operator
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice, Path
from jaxreg._problem.problem import Problem
from jaxreg._problem.standard_form import Reduced, split
from jaxreg._rules.base import Rule
from jaxreg._search.refine import has_settled, next_size, refine
from jaxreg._solvers.base import Budget, Method, Offers, Param
from jaxreg._solvers.cg.method import Iterative
from jaxreg._solvers.cg.normal import Scaling
from jaxreg._solvers.cg.path import CGPath, ProjectedPath
from jaxreg._solvers.krylov.projection import Projection, Runs, counts_modes, krylov_workspace
from jaxreg._solvers.spectral.filters import Tikhonov
from jaxreg._solvers.spectral.path import FilterPath, SpectralPath
from jaxreg._spectral.spectrum import Wrt

_SMALL = 64
"""Up to this size with an L, or a quarter of it without, take the whole space. Only that is sure to
hold the solution with an L, and its derivative after a breakdown."""


@pytree
class _BreakdownPath(FilterPath):
    """A path whose derivative in A is right after a breakdown too.

    The solution is then exact, but a change of A moves it out of the Krylov space. Conjugate
    gradients on the normal equations supply the missing part. Without a breakdown they do nothing.
    """

    exhausted: Array

    def step(self, p: Array) -> Array:
        assert self.lift is not None and self.lift.reduced is not None
        reduced, inverse = self.lift.reduced, 1 / self.spectrum.scale
        A, z = inverse * reduced.A, combine(self.lift.V, self.coordinates(p))
        residual = A.adjoint(inverse * reduced.b - A.apply(z)) - p**2 * z
        residual = jnp.where(self.exhausted, residual - lax.stop_gradient(residual), 0)
        missing, _ = cg(
            lambda v: A.adjoint(A.apply(v)) + p**2 * v,
            residual,
            tol=eps(z.dtype) ** 0.75,
            maxiter=4 * len(self.lift.V),
        )
        return reduced.back(z + jnp.where(self.exhausted, missing, 0))  # idle in reverse mode too


@pytree
class GolubKahan(Method):
    """Tikhonov regularization within a Krylov subspace (Hochstenbach and Reichel 2010).

    It needs only products with A, Aᴴ and L. Golub–Kahan bidiagonalization builds a basis V, L is
    projected through the QR factor of L V, and the rule chooses λ for the small problem.

    With `steps` it is the paper's method: x is the best in the span of V, which can be far from
    `Tikhonov`'s, and its derivative and `dof` are those of these steps. Without, it stands for the
    minimizer, and has its derivative and `dof`. With an L, no such V need hold the minimizer, so
    `solve`'s own iterative route takes over.

    Args:
        steps: the dimension of the subspace. By default it grows until the solution has settled.
        max_steps: the budget when `steps` is None. Memory is reserved for all of it.
        tolerance: the solution has settled when a quarter more steps change it by this share.

    Example:
        >>> import jax, jaxreg
        >>> p = jaxreg.problems.baart(200)
        >>> b = jaxreg.problems.add_noise(jax.random.key(0), p.b, 0.01)
        >>> bool(jaxreg.solve(p.A, b, method=jaxreg.methods.GolubKahan()).steps < 12)
        True
    """

    steps: int | None = static(default=None)
    max_steps: int = static(default=100)
    tolerance: Any = 1e-3

    def __post_init__(self) -> None:
        vars(self)["max_steps"] = as_count(self.max_steps, "max_steps")
        if self.steps is not None:
            vars(self)["steps"] = as_count(self.steps, "steps")
        require(self.tolerance, "tolerance", lambda share: share >= 0, "at least zero")

    def _bind(self, model: Model) -> Method:
        tolerance = per_problem(self.tolerance, "tolerance", real_dtype(model.dtype), None)
        return updated(self, {"tolerance": tolerance})

    def _reduce(self, problem: Problem) -> tuple[Reduced, Operator | None]:
        """The system to project, and its penalty. Without an L, V avoids what is unpenalized."""
        return split(problem), None if problem.model.L is None else problem.model.penalty

    def _offers(self, model: Model) -> Offers:
        return Offers.FILTER if model.L is None else Offers(0)

    def _workspace(self, model: Model) -> int:
        return super()._workspace(model) + krylov_workspace(self.steps or self.max_steps, model)

    def _capacity(self, model: Model) -> tuple[int, int]:
        """The most steps, and the number that span the whole space."""
        whole = min(model.forward.shape) if model.L is None else model.forward.shape[1]
        return min(self.steps or self.max_steps, whole), whole

    def _grows(self, model: Model) -> bool:
        capacity, whole = self._capacity(model)
        return self.steps is None and not capacity == whole <= (_SMALL if model.L else _SMALL // 4)

    @property
    def _budget(self) -> Budget:
        return Budget(
            jnp.maximum(self.tolerance, 16 * eps(self.tolerance.dtype)), 100 * self.max_steps
        )

    def _routed(self, model: Model) -> Method:
        if model.L is not None and self._grows(model):
            return Iterative(self._budget._replace(max_steps=self.max_steps))
        return self

    def _factorize(self, model: Model) -> Scaling | None:
        return Scaling.of(model) if self._grows(model) else None

    def _prepare(
        self, factors: Scaling | None, problem: Problem, param: Param, rule: Rule | None
    ) -> Projection:
        (reduced, L), (capacity, whole) = self._reduce(problem), self._capacity(problem.model)
        grows = self._grows(problem.model)
        runs = Runs.begin(
            reduced, capacity, counts_modes(rule, problem) and (grows or capacity < whole)
        )
        if grows:
            return replace(self._settle(problem, param, reduced, runs, whole), factors=factors)
        return runs.until(reduced, capacity).diagonalized(L)

    def _settle(
        self, problem: Problem, param: Param, reduced: Reduced, runs: Runs, whole: int
    ) -> Projection:
        """Take steps, and solve again from time to time, until the solution stops changing."""
        capacity = len(runs.data.V)

        def enlarge(last: Projection, _: Array) -> Projection:
            return last.runs.until(reduced, next_size(last.runs.data.steps)).diagonalized(None)

        def review(projection: Projection, before: Array) -> tuple[Array, Array]:
            path, run = projection.path(Tikhonov(), problem, reduced, None, Wrt.NOTHING)
            choice = Method._choose(self, path, param)
            y = path.coordinates(choice.param)
            still = has_settled(y, before, self.tolerance) & (choice.status != Status.NOT_CONVERGED)
            exhausted = (run.breakdown <= run.steps) | (run.steps >= whole)
            return y, still & self._near(
                path, run, choice.param, y
            ) | exhausted | ~path.health.finite

        # The loop needs a projection to start from, which is not worth an SVD.
        blank = zeros_like_result(lambda: updated(runs.diagonalized(None, False), {"runs": None}))
        projection, _, settled = refine(
            enlarge,
            review,
            lambda last: last.runs.data.steps < capacity,
            updated(blank, {"runs": runs}),
            jnp.full(capacity, jnp.inf, runs.data.U.dtype),
        )
        return replace(projection, settled=settled)

    def _near(self, path: SpectralPath, run: Bidiagonalization, p: Array, y: Array) -> Array:
        """Whether a pause is no plateau: ‖Aᴴr − λ² x‖ / λ² bounds the distance to the minimizer."""
        assert path.lift is not None and path.lift.reduced is not None
        k, inverse = run.steps, 1 / path.scales.scale
        alpha = norm(path.lift.reduced.A.adjoint(row(run.U, k)) - run.beta[k] * row(run.V, k - 1))
        residual = alpha * inverse * run.beta[k] * inverse * jnp.abs(y[k - 1])
        return residual <= (100 * self.tolerance * p**2 + eps(y.dtype) ** 0.64) * norm(y)

    def _path(self, prepared: Projection, problem: Problem, wrt: Wrt) -> Path:
        (reduced, L), grows = self._reduce(problem), self._grows(problem.model)
        path, run = prepared.path(Tikhonov(), problem, reduced, L, wrt, converged=grows)
        if grows:
            full = replace(CGPath.of(problem, prepared.factors, self._budget, wrt), solves=False)
            return ProjectedPath(**vars(path), full=full, lowest=0 * path.spectrum.floor)
        if L is None and wrt is Wrt.OPERATORS:
            return _BreakdownPath(**vars(path), exhausted=run.breakdown <= run.steps)
        return path

    def _choose(self, path: Path, param: Param) -> Choice:
        choice = super()._choose(path, param)
        if not isinstance(path, ProjectedPath):
            return choice
        p = choice.param
        return choice._replace(solved=path.knowing(None).find(p, path.step(p), path.steps(p)))
