"""Tikhonov's method within bounds: which problem a rule sees, the solution, and its derivative."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import attach, implicit
from jaxreg._core.solution import Solution, Status
from jaxreg._methods.active_set.box import Point
from jaxreg._methods.active_set.path import BoundedPath, Bounds
from jaxreg._methods.active_set.search import Attainable, Corrected, Target, meet
from jaxreg._methods.base import Floats, Method, Param, choose, follow, is_valid
from jaxreg._methods.spectral.filters import Tikhonov
from jaxreg._problem.objective import Model, System
from jaxreg._problem.path import Choice, Path, first_status
from jaxreg._rules.explicit import _BoundMinimize
from jaxreg._rules.models import average_models
from jaxreg._rules.noise import noise_energy
from jaxreg._spectral.factorize import dense_entries
from jaxreg.rules import NCP, Auto, Discrepancy, Oracle, Rule

_WHOLE_SOLUTION_RULES = Oracle, NCP, _BoundMinimize
_MISMATCH = 2.0
"""Auto is corrected where the bounded residual shows this many times the noise that it assumed."""


class _Found(NamedTuple):
    """A choice and its solution. A search for a residual also records where it began."""

    choice: Choice
    point: Point
    first: Choice | None = None
    pilot: Point | None = None


def _require_supported(method: Method, model: Model, b: Array) -> None:
    if not isinstance(method, Tikhonov):
        raise ValueError(
            f"bounds were given with method {type(method).__name__.removeprefix('_Bound')}, but "
            "only methods.Tikhonov() takes them. Drop method, or drop bounds."
        )
    if jnp.iscomplexobj(b):
        raise TypeError(
            "bounds were given, but the problem is complex. For a real x, stack the real and the "
            "imaginary parts of A, and of b, as rows."
        )
    m, n = model.forward.shape
    entries = max(dense_entries(model.A, model.penalty), n * n)
    if entries > model.max_dense:
        raise ValueError(
            f"A is {m:,} × {n:,}, and bounds would need a dense matrix of {entries:,} entries, "
            f"above max_dense = {model.max_dense:,}. Use fewer unknowns, raise max_dense, or drop "
            "bounds: methods.GolubKahan() and the fast transforms cannot take them."
        )


def _estimates_noise(rule: Rule, plain: Path) -> bool:
    return rule._estimates_traces(plain.spectrum.whitened)


def _target(rule: Rule, plain: Path, path: BoundedPath, start: Array, usable: Array) -> Target:
    """What `Discrepancy` or `Auto` asks of the residual, given a pilot solution at `start`."""
    spectrum, units = plain.spectrum, (plain.spectrum.size / path.size) ** 2
    rest = plain.dof(start), jnp.asarray(spectrum.rows, start.dtype)
    if isinstance(rule, Discrepancy):
        energy = jnp.where(usable, noise_energy(rule.noise_norm, spectrum) * units, 0)
        return (Attainable if _estimates_noise(rule, plain) else Target)(energy, rule.eta**2, *rest)
    average = average_models(spectrum.coarse())
    energy = spectrum.rows * average.variance * units
    energy = jnp.where(usable & (average.doubt < 0.5), energy, jnp.inf)
    return Corrected(energy, jnp.asarray(_MISMATCH**2, start.dtype), *rest)


def _pilot(plain: Path) -> Array:
    """Where the signal sinks into the noise: a λ whose residual is a fair measure of the noise."""
    return jnp.clip(average_models(plain.spectrum.coarse()).cutoff, plain.spectrum.floor, 1)


def _find(param: Param, plain: Path, path: BoundedPath, valid: Array) -> _Found:
    def usable(choice: Choice) -> Choice:
        return choice._replace(
            param=jnp.where(valid, choice.param, 1), interior=choice.interior & valid
        )

    if isinstance(param, Discrepancy):
        first = choose(plain, param)
        start = _pilot(plain) if _estimates_noise(param, plain) else jnp.minimum(first.param, 1)
        first = usable(first._replace(param=start))
        target = _target(param, plain, path, first.param, valid)
        choice, point, pilot = meet(path, target, first.param, path.highest)
        p = jnp.where(choice.status == Status.NOISE_TOO_LARGE, jnp.inf, choice.param)
        return _Found(usable(choice._replace(param=p)), point, first, pilot)

    first = usable(choose(path if isinstance(param, _WHOLE_SOLUTION_RULES) else plain, param))
    if not isinstance(param, Auto):
        return _Found(first, path.locate(first.param))
    target = _target(param, plain, path, first.param, first.interior)
    choice, point, pilot = meet(path, target, first.param, jnp.maximum(first.param, 1))
    status = first_status(
        (choice.status == Status.NOISE_TOO_LARGE, Status.BOUNDARY),
        (choice.status != Status.OK, choice.status),
        (True, first.status),
    )
    interior = choice.interior & (choice.param != first.param)
    return _Found(Choice(choice.param, status, interior), point, first, pilot)


def _squared_residual(path: BoundedPath, p: Array, point: Point) -> Array:
    return (path.moving_fields(p, point)[1] / path.size) ** 2


def _excess(t: Array, path: BoundedPath, point: Point, goal: Array) -> Array:
    return _squared_residual(path, jnp.exp(t), point) - goal


def _follow_search(rule: Rule, plain: Path, path: BoundedPath, found: _Found) -> Array:
    """The root that `meet` found, differentiable."""
    choice, point, first, pilot = found
    assert first is not None and pilot is not None
    start, residual, fixed = first.param, path.outside, path.limited(choice.param)
    if isinstance(rule, Auto):
        start = follow(plain, rule, first)
        fixed = jnp.where(choice.param == first.param, start, fixed)
    elif _estimates_noise(rule, plain):
        start = _pilot(plain)
    if isinstance(rule, Auto) or _estimates_noise(rule, plain):
        residual = _squared_residual(path, start, pilot)
    goal = _target(rule, plain, path, start, choice.interior)(residual, pilot.side)
    t = implicit(jnp.log(lax.stop_gradient(fixed)), _excess, path, point, goal)
    return jnp.where(choice.interior, jnp.exp(t), fixed)


def _moving(
    system: System,
    param: Param,
    bounds: Bounds,
    basis: Any,
    path: BoundedPath,
    found: _Found,
    valid: Array,
    moves: Any,
) -> Floats:
    """The float fields of the solution again, in the form that can be differentiated."""
    # A failed draw must contribute zero, not NaN, to the derivative in what its batch shares.
    model = replace(system.model, live=system.model.live or any(jax.tree.leaves(moves[0].model)))
    b, x0, bounds = jax.tree.map(lambda v: jnp.where(valid, v, 0), (system.b, system.x0, bounds))
    param = jax.tree.map(lambda value: jnp.where(valid, value, 1), param)
    path = replace(path, system=System(model, b, x0), bounds=bounds, known=found.point)

    if isinstance(param, _WHOLE_SOLUTION_RULES):
        p = follow(path, param, found.choice)
    else:
        plain = Tikhonov()._path(path.system, basis, moving=isinstance(param, Rule))
        if isinstance(param, Auto | Discrepancy):
            p = _follow_search(param, plain, path, found)
        else:
            p = follow(plain, param, found.choice)
    lam = (
        p * path.spectrum.scale if isinstance(param, Rule) else jnp.where(param < 0, -param, param)
    )
    return *path.moving_fields(p, found.point), lam


def run_bounded(method: Method, system: System, param: Param, bounds: Bounds) -> Solution:
    """Solve one problem within bounds."""
    _require_supported(method, system.model, system.b)
    fixed_system, fixed_param, (lower, upper) = lax.stop_gradient((system, param, bounds))
    basis = method._prepare(fixed_system, fixed_param, None)
    plain: Any = method._path(fixed_system, basis, moving=False)
    valid = is_valid(method, fixed_system, fixed_param) & plain.health.finite
    valid &= jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
    path = BoundedPath.of(plain, (lower, upper), valid)

    found = _find(fixed_param, plain, path, valid)
    choice, point = found.choice, found.point
    lam, status = choice.param * plain.spectrum.scale, choice.status
    fields = path.fields(choice.param, point)
    if not isinstance(fixed_param, Rule):
        # The bounds may leave so few variables free that they need no regularization at all.
        status = jnp.where(
            fields[3] > jnp.sum(point.side == 0) - 1e-3, jnp.int32(Status.OK), status
        )
        lam = jnp.where(status == Status.OK, jnp.abs(fixed_param), lam)

    floats = tuple(jnp.where(valid, value, jnp.nan) for value in (*fields, lam))
    x, residual_norm, penalty_norm, dof, lam = attach(
        floats, _moving, system, param, bounds, basis, path, found, valid
    )
    status = first_status(
        (~valid | ~jnp.isfinite(residual_norm), Status.NOT_FINITE),
        (~point.converged, Status.NOT_CONVERGED),
        (plain.health.singular, Status.SINGULAR),
        (True, status),
    )
    return Solution(x, lam, residual_norm, penalty_norm, dof, point.steps, status)
