"""Tikhonov's method within bounds: which problem a rule sees, and the search on it."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, jvp, lax

from jaxreg._core import loops
from jaxreg._core.autodiff import implicit
from jaxreg._core.linalg import divide, eps, norm
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status
from jaxreg._methods.active_set.box import Box, Point, guess_side, in_turn, solve_box
from jaxreg._methods.active_set.path import BoundedPath, Found
from jaxreg._methods.base import Method, Offers, Param
from jaxreg._methods.spectral.filters import Tikhonov
from jaxreg._problem.model import Model
from jaxreg._problem.objective import System
from jaxreg._problem.path import Choice
from jaxreg._rules.base import Needs, Rule, with_data
from jaxreg._rules.targets import Target
from jaxreg._search.root import Root, warm_root
from jaxreg._spectral.factorize import dense_entries
from jaxreg._spectral.spectrum import Wrt


class _Search(NamedTuple):
    """The last solution, the first, and the goal that the first has set."""

    point: Point
    pilot: Point
    goal: Array


def _free(point: Point) -> Array:
    return jnp.sum(point.side == 0, dtype=point.z.dtype)


def _meet(box: Box, offset: Array, units: Array, target: Target, side: Array, ends: Any) -> Root:
    """Each solve starts from the face of the last. `units` converts both squared norms."""

    def solve(p: Array, last: _Search) -> tuple[_Search, Array, Array, Array]:
        point, first = solve_box(box, p, last.point.side), last.point.steps == 0
        point = point._replace(steps=point.steps + last.point.steps)
        norms = (box.misfit(point.z) + offset) * units, box.penalty(point.z) * units
        slopes = point.slope * units, -point.slope / p**2 * units
        pilot = Point(*(jnp.where(first, *pair) for pair in zip(point, last.pilot, strict=True)))
        goal = jnp.where(first, target.goal(norms[0], _free(point)), last.goal)
        value, slope = jvp(target.quantity, norms, slopes)
        excess = jnp.where(value == goal, 0, jnp.log1p((value - goal) / goal))
        return _Search(point, pilot, goal), point.converged, excess, divide(slope, value)

    point = Point(box.held(side), side, target.start, jnp.int32(0), jnp.bool_(False))
    return warm_root(solve, _Search(point, point, target.start), target.start, ends)


def _least_norm(box: Box, p: Array, gentle: Array, side: Array) -> tuple[Array, Point]:
    """The solution at p, unless that at a larger, `gentle` one is smaller and fits as well.

    Along a null space of A, rounding error decides the solution at a p near zero.
    """

    def solve(i: Array, state: tuple[Point, Point]) -> tuple[Point, Point]:
        return state[1], solve_box(box, jnp.where(i == 0, gentle, p), state[1].side)

    start = Point(box.held(side), side, p, jnp.int32(0), jnp.bool_(False))
    safe, exact = loops.fori_loop(jnp.int32(p >= gentle), jnp.int32(2), solve, (start, start))
    saved, misfit = box.penalty(exact.z) - box.penalty(safe.z), box.misfit(safe.z)
    blur = 8 * eps(p.dtype) * (norm(exact.z) + norm(box.beta))
    allowed = 0.1 * gentle**2 * saved + blur * (jnp.sqrt(misfit) + blur)
    smaller = saved > 20 * eps(p.dtype) ** 0.5 * box.penalty(safe.z)
    prefer = safe.converged & (
        (smaller & (misfit - box.misfit(exact.z) <= allowed)) | ~exact.converged
    )
    point = Point(*(jnp.where(prefer, *pair) for pair in zip(safe, exact, strict=True)))
    return jnp.where(prefer, gentle, p), point


def _excess(t: Array, path: BoundedPath, target: Target, goal: Array) -> Array:
    return target.quantity(*path.squared_norms(jnp.exp(t))) - goal


def _entries(model: Model) -> int:
    """The size of the largest matrix that `ActiveSet` makes."""
    return max(dense_entries(*model.outline), model.forward.shape[1] ** 2)


@pytree
class ActiveSet(Method):
    """Minimizes Tikhonov's objective within bounds, exactly, on a dense matrix."""

    def _described(self, model: Model) -> str:
        return "an active-set method on a dense matrix"

    def _offers(self, model: Model) -> Offers:
        return Offers.DIRECT | Offers.MINIMIZER

    def _workspace(self, model: Model) -> int:
        n = model.forward.shape[1]
        return super()._workspace(model) + n * min(n, 4096)

    def _factorize(self, model: Model) -> Any:
        m, n = model.forward.shape
        entries = _entries(model)
        if entries > model.limit:
            raise ValueError(
                f"A is {m:,} × {n:,}, and bounds would need a dense matrix of {entries:,} entries, "
                f"above max_dense = {model.limit:,}. Use fewer unknowns, raise max_dense, or drop "
                "bounds: the iterative routes and the fast transforms cannot take them."
            )
        return Tikhonov()._factorize(model)

    def _prepare(self, factors: Any, system: System, param: Param, rule: Rule | None) -> Any:
        if jnp.iscomplexobj(system.b):
            raise TypeError(
                "bounds were given, but the problem is complex. For a real x, stack the real and "
                "the imaginary parts of A, and of b, as rows."
            )
        return BoundedPath.of(Tikhonov()._path(factors, system, Wrt.NOTHING))

    def _path(self, prepared: BoundedPath, system: System, wrt: Wrt) -> BoundedPath:
        return prepared if wrt is Wrt.NOTHING else replace(prepared, system=system, wrt=wrt)

    def _choose(self, path: BoundedPath, param: Param) -> Choice:
        plain = path.unbounded()
        if not isinstance(param, Rule):
            return self._fixed(path, plain.fixed(param))
        on_solutions = Needs.SOLUTIONS in param._reads
        first = param._choose(path if on_solutions else plain)
        target = param._target(plain, first, lambda: first.param)
        if target is None:
            return first._replace(solved=Found(path.locate(first.param), first))

        ends = path.scales.floor, path.limited(target.highest)
        side = guess_side(path.box, target.start)
        root = in_turn(_meet, path.box, path.outside, path.units, target, side, ends)
        choice = target.concluded(first, Choice(root.p, root.status, root.status == Status.OK))
        return choice._replace(
            solved=Found(root.state.point, first, root.state.pilot, target.start)
        )

    def _fixed(self, path: BoundedPath, choice: Choice) -> Choice:
        p = path.limited(choice.param)
        side = guess_side(path.box, p)
        solved_at, point = in_turn(_least_norm, path.box, p, path.gentle, side)
        choice = choice._replace(param=jnp.where(solved_at == p, choice.param, solved_at))
        # The bounds may leave so few variables free that they need no regularization at all.
        enough = path.fields(choice.param, point)[3] > _free(point) - 1e-3
        status = jnp.where(enough, jnp.int32(Status.OK), choice.status)
        return choice._replace(status=status, solved=Found(point))

    def _follow(self, path: BoundedPath, param: Param, choice: Choice) -> Array:
        if not isinstance(param, Rule):
            given = replace(path, wrt=Wrt.NOTHING).unbounded()
            p = super()._follow(given, param, choice)
            return jnp.where(p < choice.param / 2, choice.param, p)
        if Needs.SOLUTIONS in param._reads:
            return param._follow(path, choice)
        plain, (_, first, pilot, start) = path.unbounded(), choice.solved
        if pilot is None:
            return param._follow(plain, first)

        plain = with_data(plain, ~path.scales.empty)
        target = param._target(plain, first, lambda: param._follow(plain, first))
        assert target is not None
        goal = target.goal(path.knowing(Found(pilot)).squared_norms(target.start)[0], _free(pilot))
        goal = jnp.where(choice.interior, goal, 0)
        still = jnp.where(choice.param == start, target.start, path.limited(choice.param))
        t = implicit(jnp.log(lax.stop_gradient(still)), _excess, path, target, goal)
        return jnp.where(choice.interior, jnp.exp(t), still)


def exact_for_bounds(model: Model) -> Method | None:
    """The method that solves Tikhonov's problem within bounds exactly, if one is affordable."""
    return ActiveSet() if _entries(model) <= model.limit else None
