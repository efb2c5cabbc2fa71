"""Tikhonov's method within bounds: min ‖A x − b‖² + λ² ‖L x‖² for lower ≤ x ≤ upper.

On a face of the box the problem is a least-squares one, so each solve of a search starts from the
face of the last, and knows the slopes of its two norms. At a minimizer they are tied by

    d‖A x − b‖² = −λ² d‖L x‖².

`_rules/bounded.py` says what a rule asks of these solutions.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, jvp, lax

from jaxreg._compat import loops
from jaxreg._compat.sequential import in_turn
from jaxreg._core.autodiff import implicit
from jaxreg._core.linalg import eps, norm, sqrt
from jaxreg._core.pytree import pytree, select
from jaxreg._core.solution import Status
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice
from jaxreg._problem.problem import Problem
from jaxreg._problem.statistics import PathStatistics
from jaxreg._rules.base import Needs, Rule, with_data
from jaxreg._rules.bounded import Target, sees_bounded_path, target_of
from jaxreg._search import warm
from jaxreg._solvers.active_set.box import Box, BoxSolution
from jaxreg._solvers.active_set.kronecker import LEADING
from jaxreg._solvers.active_set.path import BoundedPath, BoundedSolution
from jaxreg._solvers.active_set.reductions import DensePath, KroneckerPath
from jaxreg._solvers.base import Method, Offers, Param
from jaxreg._solvers.spectral.filters import Tikhonov
from jaxreg._spectral.basis import Basis
from jaxreg._spectral.factorize import dense_entries, needed_entries
from jaxreg._spectral.kronecker import kronecker_factors
from jaxreg._spectral.spectrum import Wrt


class _Piloted(NamedTuple):
    """The last solution, the first, and the goal that the first has set."""

    point: BoxSolution
    pilot: BoxSolution
    goal: Array


def _free(point: BoxSolution) -> Array:
    return jnp.sum(point.side == 0, dtype=point.z.dtype)


def _statistics(path: BoundedPath, p: Array, point: BoxSolution) -> PathStatistics:
    return PathStatistics(path.knowing(BoundedSolution(point)), p)


def _meet(path: BoundedPath, target: Target, guess: BoxSolution) -> warm.Root[_Piloted]:
    """The search for the target."""
    box, units, equation = path.box, path.units, target.equation
    reads_norms_only = not equation._reads & (Needs.TRACES | Needs.SOLUTIONS)

    def solve(p: Array, last: _Piloted) -> warm.Excess[_Piloted]:
        point, first = box.solve(p, last.point), last.point.steps == 0
        point = point._replace(steps=point.steps + last.point.steps)

        def at(p: Array, misfit: Array, penalty: Array) -> PathStatistics:
            return _statistics(path, p, point).given(misfit=misfit, penalty_norm=sqrt(penalty))

        norms = (box.misfit(point.z) + path.outside) * units, box.penalty(point.z) * units
        slopes = point.slope * units, -point.slope / p**2 * units
        goal = jnp.where(first, target.goal(at(p, *norms), _free(point)), last.goal)
        value, slope = jvp(lambda *args: target.quantity(at(*args)), (p, *norms), (p, *slopes))
        excess, slope = target.excess(value, slope, goal)
        state = _Piloted(point, select(first, point, last.pilot), goal)
        return warm.Excess(state, point.converged, excess, slope if reads_norms_only else None)

    ends, start = (path.scales.floor, path.limited(target.highest)), target.start
    return warm.root(solve, _Piloted(guess, guess, start), start, ends, equation._misses)


def _least_norm(box: Box, p: Array, gentle: Array, guess: BoxSolution) -> tuple[Array, BoxSolution]:
    """The solution at p, unless that at a larger, `gentle` one is smaller and fits as well.

    Along a null space of A, rounding error decides the solution at a p near zero.
    """

    def solve(i: Array, state: tuple[BoxSolution, BoxSolution]) -> tuple[BoxSolution, BoxSolution]:
        return state[1], box.solve(jnp.where(i == 0, gentle, p), state[1])

    safe, exact = loops.fori_loop(jnp.int32(p >= gentle), jnp.int32(2), solve, (guess, guess))
    saved, misfit = box.penalty(exact.z) - box.penalty(safe.z), box.misfit(safe.z)
    blur = 8 * eps(p.dtype) * (norm(exact.z) + norm(box.beta))
    allowed = 0.1 * gentle**2 * saved + blur * (jnp.sqrt(misfit) + blur)
    smaller = saved > 20 * eps(p.dtype) ** 0.5 * box.penalty(safe.z)
    prefer = safe.converged & (
        (smaller & (misfit - box.misfit(exact.z) <= allowed)) | ~exact.converged
    )
    return select(prefer, (gentle, safe), (p, exact))


def _condition(t: Array, path: BoundedPath, target: Target, goal: Array) -> Array:
    return target.quantity(PathStatistics(path, jnp.exp(t))) - goal


def _raised(path: BoundedPath, choice: Choice) -> Choice:
    """The choice, if the box can be solved at so small a p."""
    low = choice.param < path.lowest
    status = jnp.where(low & path.rounded, jnp.int32(Status.PRECISION_LIMIT), choice.status)
    param = jnp.where(low, path.lowest, choice.param)
    return choice._replace(param=param, status=status, interior=choice.interior & ~low)


def _reachable(path: BoundedPath, target: Target | None) -> Target | None:
    """The target, likewise."""
    if target is None:
        return None
    return replace(target, start=jnp.where(target.start <= path.lowest, path.lowest, target.start))


def _entries(model: Model) -> int:
    """The size of the largest matrix that `ActiveSet` makes."""
    return max(dense_entries(*model.outline), model.forward.shape[1] ** 2)


def _compresses(model: Model) -> bool:
    """Whether A is a Kronecker product that is better left in its factors."""
    A, L = model.outline
    factors, n = kronecker_factors(A), A.shape[1]
    if L is not None or len(factors) < 2 or needed_entries(A, L) > model.limit:
        return False
    # Square factors are likely a separable blur. It has no few leading modes, so that the dual is
    # slow at a small λ, and on a large image slower than an iteration.
    blur = all(factor.shape[0] == factor.shape[1] for factor in factors)
    if _entries(model) > model.limit:
        return not blur or n <= 128**2
    return not blur and n > 4 * LEADING and model.max_dense is None


@pytree
class ActiveSet(Method):
    """Minimizes Tikhonov's objective within bounds, exactly, on a matrix or Kronecker factors."""

    def _described(self, model: Model) -> str:
        if _compresses(model):
            return "Newton's method on the dual, with the SVDs of the Kronecker factors"
        return "an active-set method on a dense matrix"

    def _offers(self, model: Model) -> Offers:
        return Offers.DIRECT | Offers.MINIMIZER

    def _workspace(self, model: Model) -> int:
        n = model.forward.shape[1]
        box = 16 * (n + LEADING**2) if _compresses(model) else n * min(n, 4096)
        return super()._workspace(model) + box

    def _factorize(self, model: Model) -> Basis:
        return Tikhonov()._factorize(model)

    def _prepare(
        self, factors: Basis, problem: Problem, param: Param, rule: Rule | None
    ) -> BoundedPath:
        reduction = KroneckerPath if _compresses(problem.model) else DensePath
        return reduction.of(Tikhonov()._path(factors, problem, Wrt.NOTHING))

    def _path(self, prepared: BoundedPath, problem: Problem, wrt: Wrt) -> BoundedPath:
        return prepared if wrt is Wrt.NOTHING else replace(prepared, problem=problem, wrt=wrt)

    def _choose(self, path: BoundedPath, param: Param) -> Choice:
        plain = path.summed()
        if not isinstance(param, Rule):
            return self._fixed(path, plain.fixed(param))
        first = _raised(path, param._choose(path if sees_bounded_path(param) else plain))
        target = _reachable(path, target_of(param, plain, first, lambda: first.param))
        if target is None:
            return first._replace(solved=BoundedSolution(path.locate(first.param), first))

        p, (point, pilot, _), status = in_turn(_meet, path, target, path.box.guess(target.start))
        beyond = (status == target.equation._misses[1]) & (p >= path.limited(target.highest))
        found = Choice(jnp.where(beyond, target.highest, p), status, status == Status.OK)
        solved = BoundedSolution(point, first, pilot, target.start)
        return target.concluded(first, found)._replace(solved=solved)

    def _fixed(self, path: BoundedPath, choice: Choice) -> Choice:
        choice = _raised(path, choice)
        p = path.limited(choice.param)
        solved_at, point = in_turn(_least_norm, path.box, p, path.gentle, path.box.guess(p))
        choice = choice._replace(param=jnp.where(solved_at == p, choice.param, solved_at))
        # The bounds may leave so few variables free that they need no regularization at all.
        dof = path.influence(choice.param, point)
        enough = jnp.abs(dof - _free(point)) < 1e-3
        status = jnp.where(enough, jnp.int32(Status.OK), choice.status)
        return choice._replace(status=status, solved=BoundedSolution(point, dof=dof))

    def _differentiate(self, path: BoundedPath, param: Param, choice: Choice) -> Array:
        if not isinstance(param, Rule):
            given = replace(path, wrt=Wrt.NOTHING).summed()
            p = super()._differentiate(given, param, choice)
            return jnp.where(p < choice.param / 2, choice.param, p)
        if sees_bounded_path(param):
            return param._differentiate(path, choice)
        plain, (_, first, pilot, start, _) = path.summed(), choice.solved
        if pilot is None:
            return param._differentiate(plain, first)

        sums = with_data(plain, ~path.scales.empty)
        target = target_of(param, sums, first, lambda: param._differentiate(sums, first))
        target = _reachable(path, target)
        assert target is not None
        goal = target.goal(_statistics(path, target.start, pilot), _free(pilot))
        goal = jnp.where(choice.interior, goal, 0)
        still = jnp.where(choice.param == start, target.start, path.limited(choice.param))
        t = implicit(jnp.log(lax.stop_gradient(still)), _condition, path, target, goal)
        return jnp.where(choice.interior, jnp.exp(t), still)


def exact_for_bounds(model: Model) -> Method | None:
    """The method that solves Tikhonov's problem within bounds exactly, if one is affordable."""
    return ActiveSet() if _compresses(model) or _entries(model) <= model.limit else None
