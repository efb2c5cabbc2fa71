"""A rule's choice of λ by a warm-started search, and the derivative of that choice."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core import progress
from jaxreg._core.autodiff import change, implicit
from jaxreg._core.linalg import abs2, divide, eps, magnitude, matmul, sqrt
from jaxreg._core.solution import Status, first_status
from jaxreg._problem.composite import Composite
from jaxreg._problem.path import Choice
from jaxreg._rules.base import Partly, Rule, SolvingRule
from jaxreg._rules.guard import is_coloured, upheaval
from jaxreg._rules.risk import GCV
from jaxreg._search import lattice
from jaxreg._search.root import warm_root
from jaxreg._solvers.proximal.layout import Units
from jaxreg._solvers.proximal.path import ProximalPath, Solved
from jaxreg._solvers.proximal.trial import Trial

_FLAT = 1e-3
"""A smaller curvature is no corner."""


def _start(problem: Composite) -> Array:
    """A multiple of `Units.lam` that is several times too large, by the roughness of the data.

    On images with 1% of noise the best is near 0.5, and it grows like the noise to the power 3/4.
    """
    b = problem.winsorized / magnitude(problem.winsorized)
    bends = 2 * b - jnp.roll(b, 1, -1) - jnp.roll(b, -1, -1)
    level = divide(jnp.mean(sqrt(abs2(bends))) / 2, sqrt(jnp.mean(abs2(b))))
    return 4 * jnp.clip(100 * level, 0.06, 6) ** 0.75


class _Axes(NamedTuple):
    """λ = origin · exp(directions t)."""

    origin: Array
    directions: np.ndarray

    @classmethod
    def of(cls, path: ProximalPath, param: Rule, together: bool) -> "_Axes":
        # The lattice moves with the data, and so the origin needs its derivative.
        origin = _start(path.problem) * (Units.of(path.problem) if path.follows else path.units).lam
        free = np.ones(len(origin), bool)
        if isinstance(param, Partly):
            free = np.array(param.free)
            origin = jnp.where(free, origin, param.given)
        directions = free[:, None] if together else np.eye(len(free))[:, free]
        return cls(origin, directions.astype(origin.dtype))

    def at(self, t: Array) -> Array:
        return self.origin * jnp.exp(matmul(self.directions, t))


def _rule(param: Rule) -> Any:
    return param.rule if isinstance(param, Partly) else param


def _reach(path: ProximalPath) -> int:
    """The strides down to where λ² is lost in rounding."""
    return round(-np.log(eps(path.problem.b.dtype)) / 2 / lattice.STRIDE) + 3


def _effort(path: ProximalPath, rule: Rule) -> lattice.Effort:
    dense = path.solver.step is None
    how = rule._effort(path.problem, dense)
    smooth = dense and path.problem.is_linear and not how.together
    return lattice.Effort(4, 2) if smooth else how


def _solved(path: ProximalPath, lam: Array, last: Solved, slack: Any = 1) -> Solved:
    if path.shows:
        progress.solved(lam)
    return path.solved(lam, last, slack)


def _value(rule: Rule, how: lattice.Effort, trial: Trial, t: Array) -> Array:
    value = rule._judge(trial)[0].astype(t.dtype)
    return jnp.where(value >= -_FLAT, _FLAT * jnp.exp(t[0]), value) if how.negative else value


def _minimize(path: ProximalPath, param: Rule, rule: Rule) -> Choice:
    how = _effort(path, rule)
    axes = _Axes.of(path, param, how.together)

    def visit(t: Array, last: Solved, is_last: Array) -> lattice.Visit:
        solved = _solved(path, axes.at(t), last, jnp.where(is_last, 1, how.slack))
        # Nobody reads the last value, so the solves that it would need get no steps.
        steps = jnp.where(is_last, 0, path.solver.budget.max_steps)
        trial = replace(path, solver=path.solver.within(1, steps)).trial(solved.lam, solved)
        value = _value(rule, how, trial, t)
        moves = upheaval(path.trial(last.lam, last), trial) if how.guarded else ()
        return lattice.Visit(solved, value, trial.above_lambda_max, ~solved.state.converged, *moves)

    start, d = path.cold(axes.origin), axes.directions.shape[1]
    best = lattice.lowest(visit, start, d, _reach(path), *how[:2], axes.origin.dtype)
    # A smooth penalty never leaves exactly nothing, but towards the largest λ all is flat.
    far = best.state.lam * 8 > path.units.limited(jnp.full_like(axes.origin, jnp.inf))
    best = best._replace(interior=best.interior & ~jnp.all(far | ~axes.directions.any(axis=1)))
    status = first_status(
        (best.failed, Status.NOT_CONVERGED),
        (
            how.guarded and best.guarded & is_coloured(path.trial(best.state.lam, best.state)),
            Status.SUSPECT,
        ),
        (~best.interior & ~best.guarded, Status.BOUNDARY),
    )
    return Choice(best.state.lam, status, best.interior, best._replace(state=None), best.state)


def _follow_minimum(path: ProximalPath, param: Rule, rule: Rule, choice: Choice) -> Array:
    """The criterion once more on the last stencil, more precisely and with derivatives."""
    how, best = _effort(path, rule), choice.found
    axes, spacing = _Axes.of(path, param, how.together), lattice.spacing(how.halvings)
    d = axes.directions.shape[1]

    def judged(_: None, offset: Array) -> tuple[None, Array]:
        t = best.centre + spacing * offset
        lam = axes.at(t)
        return None, _value(rule, how, path.trial(lam, path.solved(lam, choice.solved)), t)

    values = loops.scan(judged, None, jnp.asarray(lattice.stencil(d), best.centre.dtype))[1]
    offset = lattice.vertex(jnp.where(choice.interior, jnp.nan_to_num(values), 0), d)
    return axes.at(best.centre + spacing * (lattice.vertex(best.values, d) + change(offset)))


def _meet(path: ProximalPath, param: Rule, rule: SolvingRule) -> Choice:
    """The secant method in log λ. An unknown noise level comes from the fit that GCV picks."""
    axes, goal, pilot = _Axes.of(path, param, together=True), rule._wanted(path.problem), None
    if goal is None:
        pilot = _minimize(path, param, GCV())
        goal = rule._wanted(path.problem, path.trial(pilot.param, pilot.solved))
    assert goal is not None
    close = path.solver.budget.tolerance * (1 if path.solver.step else 1e-3)
    close = jnp.maximum(close, 30 * eps(close.dtype))

    def solve(p: Array, last: Any) -> tuple[Any, Array, Array, Array]:
        solved = _solved(path, axes.at(jnp.log(p)[None]), last[0])
        miss = rule._excess(path.trial(solved.lam, solved), goal)
        slope = jnp.where(last[1] > 0, divide(miss - last[2], jnp.log(p / last[1])), 1)
        return (solved, p, miss), solved.state.converged, miss * (jnp.abs(miss) > close), slope

    one, far = jnp.ones_like(goal), float(np.exp(_reach(path) * lattice.STRIDE))
    start = pilot.solved if pilot else path.cold(axes.origin), 0 * one, one
    root = warm_root(solve, start, one / 4, (one / far, one * far))
    solved, status = root.state[0], rule._reported(root.status)
    if pilot is not None:
        status = first_status((pilot.status != Status.OK, pilot.status), (True, status))
    return Choice(solved.lam, status, status == Status.OK, (root.p, pilot), solved)


def _miss(t: Array, path: ProximalPath, param: Rule, goal: Array, solved: Solved) -> Array:
    lam = _Axes.of(path, param, together=True).at(t[None])
    return _rule(param)._excess(path.trial(lam, solved), goal)


def _follow_root(path: ProximalPath, param: Rule, rule: SolvingRule, choice: Choice) -> Array:
    (p, pilot), goal = choice.found, rule._wanted(path.problem)
    if goal is None:
        lam = _follow_minimum(path, param, GCV(), pilot)
        goal = rule._wanted(path.problem, path.trial(lam, pilot.solved))
    t = implicit(jnp.log(p), _miss, path, param, goal, choice.solved)
    t = jnp.where(choice.interior, t, lax.stop_gradient(t))
    return _Axes.of(path, param, together=True).at(t[None])


def choose(path: ProximalPath, param: Rule) -> Choice:
    """The rule's choice, as a vector."""
    rule = _rule(param)
    return (_meet if isinstance(rule, SolvingRule) else _minimize)(path, param, rule)


def follow(path: ProximalPath, param: Rule, choice: Choice) -> Array:
    """That vector on a differentiable path, with its derivative."""
    rule = _rule(param)
    way = _follow_root if isinstance(rule, SolvingRule) else _follow_minimum
    return way(path, param, rule, choice)
