"""A rule's choice where each λ costs a solve, and the derivative of that choice.

A criterion goes to `warm.minimize`, and its choice is the vertex of a parabola through a few
values. So the derivative is that of the vertex, from those values once more. An equation goes to
`warm.root`, and has the derivative of an implicit function.

Where the guard has set λ, that moves only with the scale of the data. Without a noise level `UPRE`
is `GCV`, and `Discrepancy` takes one from GCV's fit. `LCurve` descends by factors of 2 until it
meets a corner, and is `BOUNDARY` if there is none. `Oracle` and `Minimize` end at steps of 9% in λ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.autodiff import change, implicit
from jaxreg._core.linalg import eps, floored_log, matmul
from jaxreg._core.solution import Status, first_status
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.path import Choice
from jaxreg._rules.base import Effort, EquationRule, MinimizingRule, Needs, Partly, Rule
from jaxreg._rules.risk import GCV
from jaxreg._search import guard, warm

_FLAT = 1e-3
"""A criterion that has to be negative counts only below minus this."""

_SMOOTH = Effort(4, 2)
"""For exact traces of a linear problem, where a criterion has no kinks."""


class SolvedAt(Protocol):
    """A solver's state, which knows the vector λ that it is for."""

    @property
    def lam(self) -> Array: ...


S = TypeVar("S", bound=SolvedAt)


class WarmSolver(ABC, Generic[S]):
    """What a solver supplies to the search. It must be a pytree."""

    @property
    @abstractmethod
    def origin(self) -> Array:
        """A λ for each penalty that is several times too large, with any derivative."""

    @property
    @abstractmethod
    def hint(self) -> Array:
        """The λ of an earlier solution, or infinity."""

    @property
    @abstractmethod
    def highest(self) -> Array:
        """The largest that the solver can apply."""

    @property
    @abstractmethod
    def accuracy(self) -> Array:
        """The relative error of a solution's norms."""

    @property
    @abstractmethod
    def dense(self) -> bool:
        """Whether its traces are exact."""

    @property
    @abstractmethod
    def linear(self) -> bool:
        """Whether x is linear in b."""

    @property
    @abstractmethod
    def whitened(self) -> bool:
        """Whether the noise is known to have unit variance."""

    @abstractmethod
    def cold(self, lam: Array) -> S:
        """A start from nothing."""

    @abstractmethod
    def solve(self, lam: Array, last: S, looseness: Array | int = 1) -> S:
        """The solution at λ, to that multiple of the tolerance."""

    @abstractmethod
    def converged(self, solved: S) -> Array: ...

    @abstractmethod
    def statistics(self, lam: Array, solved: S, unread: Array | None = None) -> Candidate:
        """Those of a solution. If they will be `unread`, any solves for them may be skipped."""


class _Axes(NamedTuple):
    """λ = origin · exp(directions t), where t has an entry for each λ that is to be chosen."""

    origin: Array
    directions: np.ndarray

    @classmethod
    def of(cls, solver: WarmSolver[S], param: Rule, together: bool) -> "_Axes":
        origin = solver.origin
        free = np.ones(len(origin), bool)
        if isinstance(param, Partly):
            free = np.array(param.free)
            origin = jnp.where(free, origin, param.given)
        directions = free[:, None] if together else np.eye(len(free))[:, free]
        return cls(origin, directions.astype(origin.dtype))

    def place(self, lam: Array) -> Array:
        """The t that comes nearest to λ along each direction, or infinity."""
        logs = jnp.where(self.directions > 0, jnp.log(lam / self.origin)[:, None], 0)
        return jnp.sum(logs, 0) / self.directions.sum(0)

    def at(self, t: Array) -> Array:
        return self.origin * jnp.exp(matmul(self.directions, t))


def _rule(param: Rule) -> Rule:
    return param.rule if isinstance(param, Partly) else param


def _effort(solver: WarmSolver[S], rule: MinimizingRule) -> Effort:
    effort = rule._effort(solver.dense)
    smooth = solver.dense and solver.linear and not effort.together
    return _SMOOTH._replace(guarded=effort.guarded) if smooth else effort


def _criterion(rule: MinimizingRule, effort: Effort, at: Candidate, t: Array) -> Array:
    # Whole solutions are in the user's units. Sums are not, since their squares could overflow.
    whole = Needs.SOLUTIONS in rule._reads
    value = (rule._surrogate_at(at) if whole else rule._value(rule._criterion, at)).astype(t.dtype)
    return jnp.where(value >= -_FLAT, _FLAT * jnp.exp(t[0]), value) if effort.negative else value


def _minimize(solver: WarmSolver[S], param: Rule, rule: MinimizingRule) -> Choice:
    effort = _effort(solver, rule)
    axes = _Axes.of(solver, param, effort.together)

    def visit(t: Array, last: S, is_last: Array) -> warm.Visit[S]:
        solved = solver.solve(axes.at(t), last, jnp.where(is_last, 1, effort.looseness))
        at = solver.statistics(solved.lam, solved, unread=is_last)
        value = _criterion(rule, effort, at, t)
        move = guard.move(solver.statistics(last.lam, last), at) if effort.guarded else None
        return warm.Visit(solved, value, at.above_lambda_max, ~solver.converged(solved), move)

    start, d, dtype = solver.cold(axes.origin), axes.directions.shape[1], axes.origin.dtype
    best, solved = warm.minimize(
        visit,
        start,
        d,
        effort.halvings,
        effort.patience,
        dtype,
        effort.jagged,
        axes.place(solver.hint),
    )
    # A smooth penalty never leaves exactly nothing, but towards the largest λ all is flat.
    flat = (solved.lam * 8 > solver.highest) | ~axes.directions.any(axis=1)
    best = best._replace(interior=best.interior & ~jnp.all(flat))
    suspect = effort.guarded and best.grew & guard.is_coloured(
        solver.statistics(solved.lam, solved)
    )
    status = first_status(
        (best.failed, Status.NOT_CONVERGED),
        (suspect, Status.SUSPECT),
        (~best.interior & ~best.guarded, Status.BOUNDARY),
    )
    return Choice(solved.lam, status, best.interior, best, solved)


def _differentiate_minimum(
    solver: WarmSolver[S], param: Rule, rule: MinimizingRule, choice: Choice
) -> Array:
    """The criterion once more on the last stencil, more precisely and with derivatives."""
    effort, best = _effort(solver, rule), choice.found
    axes, spacing = _Axes.of(solver, param, effort.together), warm.spacing(effort.halvings)
    d = axes.directions.shape[1]

    def value(_: None, offset: Array) -> tuple[None, Array]:
        t = best.centre + spacing * offset
        lam = axes.at(t)
        at = solver.statistics(lam, solver.solve(lam, choice.solved))
        return None, _criterion(rule, effort, at, t)

    values = loops.scan(value, None, jnp.asarray(warm.stencil(d), best.centre.dtype))[1]
    offset = warm.vertex(jnp.where(choice.interior, jnp.nan_to_num(values), 0), d)
    return axes.at(best.centre + spacing * (warm.vertex(best.values, d) + change(offset)))


def _excess(rule: EquationRule, at: Candidate, noise: Array | None) -> Array:
    at.given(estimated_noise=noise)
    quantity = rule._value(rule._quantity, at)
    goal, least = rule._goal(at), jnp.finfo(quantity.dtype).tiny ** 0.9
    # The ratio first, since a norm in the user's units may be of any size.
    ratio = jnp.maximum(quantity, least) / jnp.maximum(goal, least)
    return (1 if rule._power > 0 else -1) * floored_log(ratio ** abs(rule._power))


def _solve_equation(solver: WarmSolver[S], param: Rule, rule: EquationRule) -> Choice:
    """An unknown noise level comes from the fit that GCV picks, as a pilot."""
    axes, pilot, noise = _Axes.of(solver, param, together=True), None, None
    start, one = solver.cold(axes.origin), jnp.ones((), axes.origin.dtype)
    if rule._estimates_noise(solver.whitened):
        pilot = _minimize(solver, param, GCV())
        start, noise = pilot.solved, solver.statistics(pilot.param, pilot.solved).estimated_noise

    def solve(p: Array, last: S) -> warm.Excess[S]:
        solved = solver.solve(axes.at(jnp.log(p)[None]), last)
        excess = _excess(rule, solver.statistics(solved.lam, solved), noise)
        return warm.Excess(solved, solver.converged(solved), excess)

    far = float(np.exp(warm.reach(one.dtype) * warm.STRIDE))
    tolerance = jnp.maximum(solver.accuracy, 30 * eps(one.dtype))
    hint = jnp.exp(axes.place(solver.hint)[0])
    first = jnp.where((hint > 1 / far) & (hint < far), hint, 0.25)
    p, solved, status = warm.root(
        solve, start, first, (one / far, one * far), rule._misses, tolerance
    )
    if pilot is not None:
        status = first_status((pilot.status != Status.OK, pilot.status), (True, status))
    return Choice(solved.lam, status, status == Status.OK, (p, pilot), solved)


def _condition(
    t: Array, solver: WarmSolver[S], param: Rule, noise: Array | None, solved: S
) -> Array:
    rule, lam = _rule(param), _Axes.of(solver, param, together=True).at(t[None])
    assert isinstance(rule, EquationRule)
    return _excess(rule, solver.statistics(lam, solved), noise)


def _differentiate_root(solver: WarmSolver[S], param: Rule, choice: Choice) -> Array:
    (p, pilot), noise = choice.found, None
    if pilot is not None:
        lam = _differentiate_minimum(solver, param, GCV(), pilot)
        noise = solver.statistics(lam, pilot.solved).estimated_noise
    t = implicit(jnp.log(p), _condition, solver, param, noise, choice.solved)
    t = jnp.where(choice.interior, t, lax.stop_gradient(t))
    return _Axes.of(solver, param, together=True).at(t[None])


def choose(solver: WarmSolver[S], param: Rule) -> Choice:
    """The rule's choice, as a vector, with the solution there."""
    rule = _rule(param)
    if isinstance(rule, EquationRule):
        return _solve_equation(solver, param, rule)
    assert isinstance(rule, MinimizingRule)
    return _minimize(solver, param, rule)


def with_states(choice: Choice, change: Callable[[Any], Any]) -> Choice:
    """The choice, with `change` applied to each of the solver's states in it."""
    found = choice.found
    if type(found) is tuple and found[1] is not None:  # the pilot of an equation
        found = found[0], with_states(found[1], change)
    return choice._replace(found=found, solved=change(choice.solved))


def differentiate(solver: WarmSolver[S], param: Rule, choice: Choice) -> Array:
    """That vector with its derivative, from a solver whose statistics have theirs."""
    rule = _rule(param)
    if isinstance(rule, MinimizingRule):
        return _differentiate_minimum(solver, param, rule, choice)
    return _differentiate_root(solver, param, choice)
