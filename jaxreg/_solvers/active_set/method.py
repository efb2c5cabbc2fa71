"""Tikhonov's method within bounds: which problem a rule sees, and the search on it."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, jvp, lax

from jaxreg._compat import loops
from jaxreg._core.autodiff import implicit
from jaxreg._core.lapack import in_turn
from jaxreg._core.linalg import divide, eps, norm
from jaxreg._core.pytree import pytree, select
from jaxreg._core.solution import Status
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Needs, Rule, with_data
from jaxreg._rules.targets import Target
from jaxreg._search.root import Root, warm_root
from jaxreg._solvers.active_set.box import Box, Point
from jaxreg._solvers.active_set.kronecker import LEADING
from jaxreg._solvers.active_set.path import BoundedPath, Found
from jaxreg._solvers.active_set.reductions import DensePath, KroneckerPath
from jaxreg._solvers.base import Method, Offers, Param
from jaxreg._solvers.spectral.filters import Tikhonov
from jaxreg._spectral.factorize import dense_entries, needed_entries
from jaxreg._spectral.kronecker import kronecker_factors
from jaxreg._spectral.spectrum import Wrt


class _Search(NamedTuple):
    """The last solution, the first, and the goal that the first has set."""

    point: Point
    pilot: Point
    goal: Array


def _free(point: Point) -> Array:
    return jnp.sum(point.side == 0, dtype=point.z.dtype)


def _meet(box: Box, offset: Array, units: Array, target: Target, guess: Point, ends: Any) -> Root:
    """Each solve starts from the face of the last. `units` converts both squared norms."""

    def solve(p: Array, last: _Search) -> tuple[_Search, Array, Array, Array]:
        point, first = box.solve(p, last.point), last.point.steps == 0
        point = point._replace(steps=point.steps + last.point.steps)
        norms = (box.misfit(point.z) + offset) * units, box.penalty(point.z) * units
        slopes = point.slope * units, -point.slope / p**2 * units
        pilot = select(first, point, last.pilot)
        goal = jnp.where(first, target.goal(norms[0], _free(point)), last.goal)
        value, slope = jvp(target.quantity, norms, slopes)
        excess = jnp.where(value == goal, 0, jnp.log1p((value - goal) / goal))
        return _Search(point, pilot, goal), point.converged, excess, divide(slope, value)

    return warm_root(solve, _Search(guess, guess, target.start), target.start, ends)


def _least_norm(box: Box, p: Array, gentle: Array, guess: Point) -> tuple[Array, Point]:
    """The solution at p, unless that at a larger, `gentle` one is smaller and fits as well.

    Along a null space of A, rounding error decides the solution at a p near zero.
    """

    def solve(i: Array, state: tuple[Point, Point]) -> tuple[Point, Point]:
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


def _excess(t: Array, path: BoundedPath, target: Target, goal: Array) -> Array:
    return target.quantity(*path.squared_norms(jnp.exp(t))) - goal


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

    def _factorize(self, model: Model) -> Any:
        return Tikhonov()._factorize(model)

    def _prepare(self, factors: Any, problem: Problem, param: Param, rule: Rule | None) -> Any:
        reduction = KroneckerPath if _compresses(problem.model) else DensePath
        return reduction.of(Tikhonov()._path(factors, problem, Wrt.NOTHING))

    def _path(self, prepared: BoundedPath, problem: Problem, wrt: Wrt) -> BoundedPath:
        return prepared if wrt is Wrt.NOTHING else replace(prepared, problem=problem, wrt=wrt)

    def _choose(self, path: BoundedPath, param: Param) -> Choice:
        plain = path.unbounded()
        if not isinstance(param, Rule):
            return self._fixed(path, plain.fixed(param))
        on_solutions = Needs.SOLUTIONS in param._reads
        first = _raised(path, param._choose(path if on_solutions else plain))
        target = _reachable(path, param._target(plain, first, lambda: first.param))
        if target is None:
            return first._replace(solved=Found(path.locate(first.param), first))

        ends = path.scales.floor, path.limited(target.highest)
        guess = path.box.guess(target.start)
        root = in_turn(_meet, path.box, path.outside, path.units, target, guess, ends)
        choice = target.concluded(first, Choice(root.p, root.status, root.status == Status.OK))
        return choice._replace(
            solved=Found(root.state.point, first, root.state.pilot, target.start)
        )

    def _fixed(self, path: BoundedPath, choice: Choice) -> Choice:
        choice = _raised(path, choice)
        p = path.limited(choice.param)
        solved_at, point = in_turn(_least_norm, path.box, p, path.gentle, path.box.guess(p))
        choice = choice._replace(param=jnp.where(solved_at == p, choice.param, solved_at))
        # The bounds may leave so few variables free that they need no regularization at all.
        dof = path.influence(choice.param, point)
        enough = jnp.abs(dof - _free(point)) < 1e-3
        status = jnp.where(enough, jnp.int32(Status.OK), choice.status)
        return choice._replace(status=status, solved=Found(point, dof=dof))

    def _follow(self, path: BoundedPath, param: Param, choice: Choice) -> Array:
        if not isinstance(param, Rule):
            given = replace(path, wrt=Wrt.NOTHING).unbounded()
            p = super()._follow(given, param, choice)
            return jnp.where(p < choice.param / 2, choice.param, p)
        if Needs.SOLUTIONS in param._reads:
            return param._follow(path, choice)
        plain, (_, first, pilot, start, _) = path.unbounded(), choice.solved
        if pilot is None:
            return param._follow(plain, first)

        plain = with_data(plain, ~path.scales.empty)
        target = _reachable(path, param._target(plain, first, lambda: param._follow(plain, first)))
        assert target is not None
        goal = target.goal(path.knowing(Found(pilot)).squared_norms(target.start)[0], _free(pilot))
        goal = jnp.where(choice.interior, goal, 0)
        still = jnp.where(choice.param == start, target.start, path.limited(choice.param))
        t = implicit(jnp.log(lax.stop_gradient(still)), _excess, path, target, goal)
        return jnp.where(choice.interior, jnp.exp(t), still)


def exact_for_bounds(model: Model) -> Method | None:
    """The method that solves Tikhonov's problem within bounds exactly, if one is affordable."""
    return ActiveSet() if _compresses(model) or _entries(model) <= model.limit else None
