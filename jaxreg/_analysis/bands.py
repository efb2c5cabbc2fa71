"""The band of one problem: from a decomposition, or from random solutions."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxreg._analysis.common import describe, factorized, is_concrete, path_of, voided
from jaxreg._analysis.functionals import learned_factor, modal_factor
from jaxreg._analysis.sampling import sampler
from jaxreg._analysis.sweeps import with_threshold
from jaxreg._analysis.tally import SampleSize, Spread, spread
from jaxreg._analysis.variance import deviations, learned_deviations
from jaxreg._core.linalg import adjoint, divide, magnitude, matmul, norm, real_dtype
from jaxreg._core.pytree import pytree, select, static
from jaxreg._core.solution import Solution, Status, as_listed, first_status
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Bounds, Problem
from jaxreg._problem.scale import robust_deviation
from jaxreg._rules.models import average_models
from jaxreg._solve.arguments import as_budget
from jaxreg._solve.call import Call
from jaxreg._solve.routes import route
from jaxreg._solve.run import Task, decide, run
from jaxreg._solve.solve import AUTO
from jaxreg._solvers.base import Offers, Request
from jaxreg.methods import Tikhonov

_WITH_PRIOR = "posterior", "confidence"

_CHANCE = 0.1
"""With this, a few percent of draws from the prior pass for peaked."""


@pytree
class Band:
    """A solution with pointwise error bars. For columns of b, every field gains a last axis.

    Attributes:
        x: the solution, or C x if the matrix C was given as `of`.
        std: the standard deviation of each entry.
        lower: the lower end of each entry's interval.
        upper: its upper end. For complex x, the real and imaginary parts each have an interval.
        level: the probability of one interval, not of all at once.
        param: λ or the count. The band takes it as given, even if a rule chose it. For
            `confidence` it is the smaller λ of the band's own x.
        noise: the standard deviation of one datum, whitened if `sigma` was given, and 1 for
            counts. It is NaN, and so is the band, if the data show no noise floor to estimate.
        status: as in `Solution`.
        kind: what the band covers: "confidence" or "posterior", after "approximate" where their
            samples are not exact; or "propagated noise" or "bootstrap", which ignore the bias.
            For a nonlinear problem it begins with "linearized".
        covariance: that of C x, or None without `of`.
    """

    x: Array
    std: Array
    lower: Array
    upper: Array
    level: Array
    param: Array
    noise: Array
    status: Array
    kind: str = static(default="")  # a band that was stored without one has none
    covariance: Array | None = None

    def __repr__(self) -> str:
        kind = {"kind": self.kind} if self.kind else {}
        if self.covariance is not None and is_concrete(self) and self.x.size <= 8:
            pairs = zip(np.ravel(self.x), np.ravel(self.std), strict=True)
            kind["x"] = f"[{', '.join(f'{x:.4g} +- {std:.2g}' for x, std in pairs)}]"
        return describe(self, "std", "level", "param", "noise", "status", **kind)


class Doubts(NamedTuple):
    """What speaks against a band: L x has a peak that no normal draw would, or χ² is too large."""

    peaked: Array
    unfitted: Array


def _from_residual(problem: Problem, solution: Solution) -> Array:
    """The noise, where there is no spectrum. A fit that leaves too little shows no floor."""
    likelihood, spare = problem.likelihood, problem.number - solution.dof
    if likelihood._calibrated:
        return jnp.ones_like(spare)
    estimate = solution.residual_norm / jnp.sqrt(jnp.maximum(spare, 0.5))
    if likelihood._robust:
        estimate = robust_deviation(problem, solution.x, solution.dof)
    return voided(estimate, spare > jnp.maximum(0.5, 0.02 * problem.number))


def _noise(task: Task, solution: Solution) -> Array:
    """The deviation of one whitened datum: as given, else as `sigma` implies, else as estimated."""
    problem, noise_norm = task.problem, getattr(task.rule, "noise_norm", None)
    if noise_norm is not None:
        return noise_norm / problem.number**0.5
    if problem.model.sigma is not None:
        one, learned = jnp.ones((), real_dtype(problem.b.dtype)), problem.model.learned
        return one if learned is None else voided(one, learned.visible)
    if problem.form is not None:
        return _from_residual(problem, solution)
    solver = route(None, Request(problem.model, as_budget(None, None, problem.model))).solver
    spectrum = path_of(Task(solver, problem, AUTO)).spectrum
    average = average_models(spectrum.coarse())

    # Where no penalty acts, least squares has an unbiased estimate of its own.
    spare = problem.number - solution.dof
    unpenalized = solution.dof > solution.x.size - 1e-3
    if not task.method._discrete:
        unpenalized |= solution.param == 0
    classical = unpenalized & (spare > 0.5)
    estimate = jnp.where(
        classical,
        solution.residual_norm / jnp.sqrt(jnp.maximum(spare, 0.5)),
        jnp.sqrt(average.variance) * spectrum.size,
    )
    return voided(estimate, classical | (average.doubt <= 0.5))


def _require_linear(name: str, call: Call, model: Model) -> None:
    method = call.given or Tikhonov()
    if call.form is not None or call.data.bounds is not None:
        given = "bounds were" if call.form is None else "penalty or likelihood was"
        raise ValueError(
            f"{given} given, but {name} needs a filter of the singular values, which is linear in "
            "b. Use analysis.bootstrap."
        )
    if Offers.LINEAR | Offers.FILTER not in method._offers(model):
        raise ValueError(
            f"method is {method._name}, but {name} needs a filter of the singular values. Use "
            "analysis.bootstrap, which takes any method."
        )
    if not model.affordable:
        m, n = model.forward.shape
        raise ValueError(
            f"A is {m:,} × {n:,}, and {name} needs a decomposition larger than max_dense = "
            f"{model.limit:,} entries. Use analysis.bootstrap, or raise max_dense."
        )


def _normal_ends(x: Array, std: Array, level: Array) -> tuple[Array, Array]:
    half = ndtri((1 + level) / 2) * std * ((1 + 1j) / 2**0.5 if jnp.iscomplexobj(x) else 1)
    return x - half, x + half


def _image(C: Array | None, x: Array) -> Array:
    return x if C is None else matmul(C, x.ravel())


def _band(
    kind: str, call: Call, solution: Solution, bars: Spread, level: Array, noise: Array
) -> Band:
    """The solution's x is C x already, if `bars` has a covariance."""
    shape = call.x_shape if bars.covariance is None else (-1,)
    x, std, lower, upper = (v.reshape(shape) for v in (solution.x, *bars[:3]))
    param = as_listed(solution, solution.param.ndim > 0).param if call.listed else solution.param
    status = first_status(
        (solution.status != Status.OK, solution.status),
        (~bars.converged & jnp.isfinite(noise), Status.NOT_CONVERGED),
    )
    if (offset := call.data.offset) is not None:
        status = jnp.where(offset.status == Status.OK, status, offset.status)
        kind = f"linearized {kind}"
    return Band(x, std, lower, upper, level, param, noise, status, kind, bars.covariance)


def _unbounded(bars: Spread, singular: Array) -> Spread:
    """Where neither the data nor the prior say anything of some direction."""
    infinite = Spread(jnp.inf, -jnp.inf, jnp.inf, bars.converged, jnp.inf)  # type: ignore[arg-type]
    return select(
        singular,
        infinite if bars.covariance is not None else infinite._replace(covariance=None),
        bars,
    )


def _widths(model: Model, path: Any, p: Array, prior: bool) -> Array:
    """The deviation of each entry of x, for noise of unit size."""
    basis, (gains, variances) = path.basis, _modal(path, p)
    width = scatter = deviations(basis, gains**2)
    if prior:
        width = deviations(basis, variances, 1 / p**2)
    if model.learned is None:
        return width
    unit = magnitude(scatter)  # the learned noise's scatter replaces that of white noise
    bias = jnp.maximum((width / unit) ** 2 - (scatter / unit) ** 2, 0)
    return unit * jnp.sqrt(bias + (learned_deviations(model, basis, gains) / unit) ** 2)


def _factor(C: Array, model: Model, path: Any, p: Array, prior: bool) -> Array:
    """F, where F Fᴴ is the covariance of C x for such noise."""
    basis, (gains, variances) = path.basis, _modal(path, p)
    weights, unseen = (variances, 1 / p**2) if prior else (gains**2, None)
    if model.learned is None:
        return modal_factor(C, basis, weights, unseen)
    bias = modal_factor(C, basis, jnp.maximum(weights - gains**2, 0), unseen)
    return jnp.hstack([bias, learned_factor(C, model, basis, gains)])


def _modal(path: Any, p: Array) -> tuple[Array, Array]:
    """For each mode, fᵢ / cᵢ and the variance of Tikhonov's posterior."""
    modes = path.basis.modes
    precision = modes.c**2 + jnp.where(modes.free, 0, p**2 * modes.s2)
    return path.filter(modes, p) * divide(1, modes.c), 1 / precision


def exact(name: str, call: Call, task: Task, level: Array, C: Array | None) -> tuple[Band, Doubts]:
    """From a decomposition."""
    _require_linear(name, call, task.problem.model)
    task = factorized(task, name)._replace(method=call.given or Tikhonov())
    _, path, choice, solution, valid = decide(task)
    noise, x, prior = (
        voided(_noise(task, solution), valid),
        _image(C, solution.x),
        name in _WITH_PRIOR,
    )
    source, covariance = (task.problem.model, path, choice.param, prior), None
    if C is None:
        std = noise * _widths(*source).reshape(x.shape)
    else:
        F = noise * _factor(C, *source)
        std, covariance = jax.vmap(norm)(F), matmul(F, adjoint(F))
    bars = Spread(std, *_normal_ends(x, std, level), jnp.bool_(True), covariance)
    if prior:
        bars = _unbounded(bars, path.health.singular)
    band = _band(name.replace("_", " "), call, replace(solution, x=x), bars, level, noise)
    return band, _doubts(task.problem, solution, noise)


def sampled(
    name: str, call: Call, task: Task, level: Array, C: Array | None, key: Array, draws: SampleSize
) -> tuple[Band, Doubts]:
    """From random solutions, which share the work on the operator."""
    method, model, prior = task.method, task.problem.model, name in _WITH_PRIOR
    if Offers.DIRECT in method._offers(model) and model.affordable:
        task = factorized(task, name)
    task = task._replace(factors=method._factorize(task.problem.model))
    solution = run(task._replace(rule=None))
    noise = voided(_noise(task, solution), solution.status != Status.NOT_FINITE)
    task = with_threshold(task, solution)
    solutions = sampler(task, solution, noise, prior)

    def sample(key: Array, size: int) -> tuple[Array, Array]:
        xs, converged = solutions(key, size)
        return jax.vmap(_image, (None, 0))(C, xs), converged

    work = method._workspace(model) * (call.data.b.size // task.problem.b.size)
    x, free = _image(C, solution.x), call.data.bounds is None
    bars = spread(sample, key, draws, level, x, work, joint=C is not None)
    gaussian = free and (call.form is None or call.form.is_quadratic)
    if prior and gaussian:
        bars = Spread(bars.std, *_normal_ends(x, bars.std, level), *bars[3:])
    if prior and free:
        bars = _unbounded(bars, solution.status == Status.SINGULAR)
    if name == "confidence" and not gaussian:
        bars = _around_the_mode(bars, x, level, task.problem.bounds if C is None else None)
    kind = f"approximate {name}" if prior and not gaussian else name
    bars = voided(bars, jnp.isfinite(noise))
    band = _band(kind, call, replace(solution, x=x), bars, level, noise)
    return band, _doubts(task.problem, solution, noise)


def _around_the_mode(bars: Spread, x: Array, level: Array, bounds: Bounds | None) -> Spread:
    """The quantiles' interval, joined with the normal one around x.

    A bound clips the samples on one side only. That shifts a sum of many entries away from it, and
    can leave a pinned entry with no spread at all. Such a one gets the least of any free entry.
    """
    std = bars.std
    if bounds is not None:
        least = jnp.min(jnp.where((x > bounds[0]) & (x < bounds[1]), std, jnp.inf))
        std = jnp.maximum(std, jnp.where(least < jnp.inf, least, jnp.max(std)))
    lower, upper = _normal_ends(x, std, level)
    if not jnp.iscomplexobj(x):
        lower, upper = jnp.minimum(lower, bars.lower), jnp.maximum(upper, bars.upper)
    if bounds is not None:
        lower, upper = jnp.maximum(lower, bounds[0]), jnp.minimum(upper, bounds[1])
    return bars._replace(std=std, lower=lower, upper=upper)


def _doubts(problem: Problem, solution: Solution, noise: Array) -> Doubts:
    """Under a Gaussian prior, χ² is about m − dof, and L x has about `dof` independent normal
    entries. Their largest is seldom above √(2 log(dof / chance)) times their root mean square."""
    dof, sound = jnp.maximum(solution.dof, 1), solution.status == Status.OK
    spare = jnp.maximum(problem.number - dof, 1)
    unfitted = (solution.residual_norm / noise) ** 2 > 2 * spare + 6 * jnp.sqrt(2 * spare)
    unfitted &= sound & (not problem.likelihood._robust)
    if len(problem.penalties) > 1 or not problem.penalties[0]._is_squares:
        return Doubts(jnp.bool_(False), unfitted)
    (L,) = problem.operators
    rough = jnp.abs(L.apply(problem.step_to(solution.x).reshape(L.in_shape)))
    peaked = jnp.max(rough) > norm(rough) * jnp.sqrt(2 * jnp.log(dof / _CHANCE) / rough.size)
    return Doubts(peaked & sound & (solution.param > 0), unfitted)
