"""Tikhonov regularization on a Krylov subspace."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxreg._core import loops
from jaxreg._core.checks import as_count, per_problem, require
from jaxreg._core.linalg import eps, norm, real_dtype
from jaxreg._core.pytree import pytree, static, updated
from jaxreg._core.solution import Status
from jaxreg._krylov.basis import combine, row
from jaxreg._krylov.bidiagonal import Bidiagonalization
from jaxreg._methods.base import Method, Offers, Param
from jaxreg._methods.krylov.projection import Projection, Runs, counts_modes, krylov_workspace
from jaxreg._methods.spectral.filters import Tikhonov
from jaxreg._methods.spectral.path import FilterPath, SpectralPath
from jaxreg._operators.base import Operator
from jaxreg._operators.kinds import Difference, Scaled
from jaxreg._problem.model import Model
from jaxreg._problem.objective import System
from jaxreg._problem.path import Path
from jaxreg._problem.standard_form import Reduced, split, standardize
from jaxreg._rules.base import Rule
from jaxreg._spectral.spectrum import Wrt

_FAR = 0.1
"""The share by which the default may miss the minimizer without saying so."""

_SMALL = 64
"""Up to this size with an L, or a quarter of it without, take the whole space. Only that is sure to
hold the solution with an L, and its derivative after a breakdown."""


@pytree
class _CompletedPath(FilterPath):
    """A path whose derivative in A is right after a breakdown too.

    The solution is then exact, but a change of A moves it out of the Krylov space. Conjugate
    gradients on the normal equations supply the missing part. Without a breakdown they do nothing.
    """

    exhausted: Array

    def step(self, p: Array) -> Array:
        assert self.lift is not None
        reduced, inverse = self.lift.reduced, 1 / self.spectrum.scale
        A, z = inverse * reduced.A, combine(self.lift.V, self.coordinates(p))
        defect = A.adjoint(inverse * reduced.b - A.apply(z)) - p**2 * z
        defect = jnp.where(self.exhausted, defect - lax.stop_gradient(defect), 0)
        missing, _ = cg(
            lambda v: A.adjoint(A.apply(v)) + p**2 * v,
            defect,
            tol=eps(z.dtype) ** 0.75,
            maxiter=4 * len(self.lift.V),
        )
        return reduced.back(z + jnp.where(self.exhausted, missing, 0))  # idle in reverse mode too


@pytree
class GolubKahan(Method):
    """Tikhonov regularization within a Krylov subspace (Hochstenbach and Reichel 2010).

    It needs only products with A, Aᴴ and L. Golub–Kahan bidiagonalization builds a basis V, L is
    projected through the QR factor of L V, and the rule chooses λ for the small problem. With an L,
    the answer is the best x in the span of V, which can differ from `Tikhonov`'s.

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

    def _reduce(self, system: System) -> tuple[Reduced, Operator | None]:
        """The system to project, and its penalty. Without an L, V avoids what is unpenalized."""
        return split(system), None if system.model.L is None else system.model.penalty

    def _offers(self, model: Model) -> Offers:
        return Offers.FILTER if model.L is None else Offers(0)

    def _workspace(self, model: Model) -> int:
        return super()._workspace(model) + krylov_workspace(self.steps or self.max_steps, model)

    def _prepare(self, factors: Any, system: System, param: Param, rule: Rule | None) -> Projection:
        reduced, L = self._reduce(system)
        whole = min(reduced.A.shape) if L is None else reduced.A.shape[1]
        capacity = min(self.steps or self.max_steps, whole)
        all_at_once = self.steps is not None or capacity == whole <= (
            _SMALL // 4 if L is None else _SMALL
        )
        probed = counts_modes(rule, system) and not (all_at_once and capacity == whole)
        runs = Runs.begin(reduced, capacity, probed)
        if all_at_once:
            return runs.until(reduced, capacity).diagonalized(L)
        return self._settle(system, param, reduced, runs, whole)

    def _settle(
        self, system: System, param: Param, reduced: Reduced, runs: Runs, whole: int
    ) -> Projection:
        """Take steps, and solve again from time to time, until the solution stops changing."""
        L, capacity = self._reduce(system)[1], len(runs.data.V)

        def go_on(state: tuple[Projection, Array]) -> Array:
            return ~state[0].settled & (state[0].runs.data.steps < capacity)

        def grow(state: tuple[Projection, Array]) -> tuple[Projection, Array]:
            runs, before = state[0].runs, state[1]
            runs = runs.until(reduced, runs.data.steps + jnp.maximum(2, runs.data.steps // 4))
            projection = runs.diagonalized(L)
            path, run = projection.path(Tikhonov(), system, reduced, L, Wrt.NOTHING)
            choice = self._choose(path, param)
            y = path.coordinates(choice.param)

            still = norm(y - before) <= self.tolerance * norm(y)
            still &= choice.status != Status.NOT_CONVERGED
            exhausted = run.breakdown <= run.steps
            if L is None:
                still = (still & self._near(path, run, choice.param, y)) | exhausted
            else:  # if A sees the fresh directions, it was b that ran out, and L needs them all
                sees = run.alpha[run.steps - 1] > eps(y.dtype) ** 0.5 * jnp.max(run.alpha)
                still = (still & ~(exhausted & sees)) | path.spectrum.empty
            settled = still | (run.steps >= whole) | ~path.health.finite
            return updated(projection, {"settled": settled}), y

        y = jnp.full(capacity, jnp.inf, runs.data.U.dtype)
        shapes = jax.eval_shape(lambda: runs.diagonalized(L, jnp.bool_(False)))
        blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), updated(shapes, {"runs": None}))
        return loops.while_loop(go_on, grow, (updated(blank, {"runs": runs}), y))[0]

    def _near(self, path: SpectralPath, run: Bidiagonalization, p: Array, y: Array) -> Array:
        """Whether a pause is no plateau: ‖Aᴴr − λ² x‖ / λ² bounds the distance to the minimizer."""
        assert path.lift is not None
        k, inverse = run.steps, 1 / path.scales.scale
        following = norm(
            path.lift.reduced.A.adjoint(row(run.U, k)) - run.beta[k] * row(run.V, k - 1)
        )
        defect = following * inverse * run.beta[k] * inverse * jnp.abs(y[k - 1])
        return defect <= (100 * self.tolerance * p**2 + eps(y.dtype) ** 0.64) * norm(y)

    def _path(self, prepared: Projection, system: System, wrt: Wrt) -> Path:
        reduced, L = self._reduce(system)
        path, run = prepared.path(Tikhonov(), system, reduced, L, wrt)
        if L is None and wrt is Wrt.OPERATORS:
            return _CompletedPath(**vars(path), exhausted=run.breakdown <= run.steps)
        return path


@pytree
class DefaultGolubKahan(GolubKahan):
    """Stands in for `Tikhonov` where nobody asked for a projection, so must deliver its minimizer.

    A difference penalty is transformed away. With any other L, an x that is the best in the Krylov
    space but far from the minimizer is reported.
    """

    def _reduce(self, system: System) -> tuple[Reduced, Operator | None]:
        L = system.model.penalty
        if isinstance(L.operator if isinstance(L, Scaled) else L, Difference):
            return standardize(system, "GolubKahan"), None
        return super()._reduce(system)
