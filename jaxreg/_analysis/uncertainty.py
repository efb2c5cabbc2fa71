"""Error bars: propagated noise, the Gaussian posterior, and a bootstrap."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxreg._analysis.common import checked, constant, describe, factorized, path_of, voided
from jaxreg._analysis.sampling import sampler
from jaxreg._analysis.sweeps import with_threshold
from jaxreg._analysis.tally import SampleSize, spread
from jaxreg._analysis.variance import deviations, learned_deviations
from jaxreg._compat.compile import compiled
from jaxreg._core.checks import as_count, per_problem, require
from jaxreg._core.linalg import divide, magnitude, real_dtype
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._core.solution import Solution, Status, as_listed, first_status, warn, warn_about
from jaxreg._core.types import ArrayInput
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Problem
from jaxreg._problem.scale import robust_deviation
from jaxreg._rules.models import average_models
from jaxreg._solve.arguments import as_budget
from jaxreg._solve.call import Call
from jaxreg._solve.routes import route
from jaxreg._solve.run import Task, decide, run
from jaxreg._solve.solve import AUTO
from jaxreg._solvers.base import Offers, Request, name_of
from jaxreg.methods import ConjugateGradient, Tikhonov
from jaxreg.rules import Discrepancy


@pytree
class Band:
    """A solution with pointwise error bars. For columns of b, every field gains a last axis.

    Attributes:
        x: the solution.
        std: the standard deviation of each entry.
        lower: the lower end of each entry's interval.
        upper: its upper end. For complex x, the real and imaginary parts each have an interval.
        level: the probability of one interval, not of all at once.
        param: λ or the count. The band takes it as given, even if a rule chose it.
        noise: the standard deviation of one datum, whitened if `sigma` was given, and 1 for
            counts. It is NaN, and so is the band, if the data show no noise floor to estimate.
        status: as in `Solution`.
        kind: what the band covers: "posterior", "approximate posterior" where its samples are not
            exact, "propagated noise" or "bootstrap". The last two ignore the bias. For a nonlinear
            problem it begins with "linearized".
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

    def __repr__(self) -> str:
        kind = {"kind": self.kind} if self.kind else {}
        return describe(self, "std", "level", "param", "noise", "status", **kind)


def _checked(
    name: str,
    A: Any,
    b: Any,
    param: Any,
    level: ArrayInput,
    noise_norm: Any,
    keywords: dict[str, Any],
) -> tuple[Call, Array]:
    """The call, whose `rule` carries the noise norm, and the level."""
    require(level, "level", lambda level: (level > 0) & (level < 1), "between 0 and 1, as 0.95 is")
    call = checked(name, A, b, param, keywords, (), Discrepancy(noise_norm), any_form=True)
    if noise_norm is not None and call.form is not None and call.form.likelihood._calibrated:
        raise ValueError(
            f"noise_norm was given with likelihoods.{name_of(call.form.likelihood)}, whose noise "
            "follows from the counts. Drop noise_norm."
        )
    return call, per_problem(level, "level", real_dtype(call.model.dtype), None)


def _draws(draws: Any, level: Any) -> SampleSize:
    return SampleSize.of(as_count(draws, "draws", least=2), level)


def _reported(band: Band) -> Band:
    if not is_traced(band):
        warn_about(band.status, band.x.dtype)
        if np.any(np.isnan(band.noise) & (np.asarray(band.status) != Status.NOT_FINITE)):
            warn(
                "The data show no noise floor from which to estimate the noise, so the band is "
                "NaN. Pass sigma or noise_norm."
            )
    return band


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


def _band(
    kind: str, call: Call, solution: Solution, bars: Sequence[Array], level: Array, noise: Array
) -> Band:
    """`bars` are the deviation and the two ends."""
    x, std, lower, upper = (v.reshape(call.x_shape) for v in (solution.x, *bars))
    param = as_listed(solution, solution.param.ndim > 0).param if call.listed else solution.param
    status, offset = solution.status, call.data.offset
    if offset is not None:
        status = first_status((offset.status != Status.OK, offset.status), (True, status))
        kind = f"linearized {kind}"
    return Band(x, std, lower, upper, level, param, noise, status, kind)


def _exact(name: str, call: Call, task: Task, level: Array) -> Band:
    """From a decomposition."""
    _require_linear(name, call, task.problem.model)
    task = factorized(task, name)._replace(method=call.given or Tikhonov())
    _, path, choice, solution, valid = decide(task)
    p, modes = choice.param, path.basis.modes
    filtered = path.filter(modes, p) * divide(1, modes.c)
    width = scatter = deviations(path.basis, filtered**2)
    if name == "posterior":
        precision = modes.c**2 + jnp.where(modes.free, 0, p**2 * modes.s2)
        width = deviations(path.basis, 1 / precision, 1 / p**2)
        width = jnp.where(path.health.singular, jnp.inf, width)
    if task.problem.model.learned is not None:  # its scatter replaces that of white noise
        unit = magnitude(scatter)
        bias = jnp.maximum((width / unit) ** 2 - (scatter / unit) ** 2, 0)
        learned = learned_deviations(task.problem.model, path.basis, filtered)
        width = unit * jnp.sqrt(bias + (learned / unit) ** 2)

    noise, x = voided(_noise(task, solution), valid), solution.x
    std = noise * width.reshape(x.shape)
    bars = std, *_normal_ends(x, std, level)
    return _band(name.replace("_", " "), call, solution, bars, level, noise)


def _sampled(
    name: str, call: Call, task: Task, level: Array, key: Array, draws: SampleSize
) -> Band:
    """From random solutions, which share the work on the operator."""
    method, model, prior = task.method, task.problem.model, name == "posterior"
    if Offers.DIRECT in method._offers(model) and model.affordable:
        task = factorized(task, name)
    task = task._replace(factors=method._factorize(task.problem.model))
    solution = run(task._replace(rule=None))
    noise = voided(_noise(task, solution), solution.status != Status.NOT_FINITE)

    x, sample = solution.x, sampler(with_threshold(task, solution), solution, noise, prior)
    work = method._workspace(model) * (call.data.b.size // task.problem.b.size)
    std, lower, upper, converged = spread(sample, key, draws, level, x, work)
    gaussian = call.data.bounds is None and (call.form is None or call.form.is_quadratic)
    if prior and call.data.bounds is None:
        std = jnp.where(solution.status == Status.SINGULAR, jnp.inf, std)
        lower, upper = (
            jnp.where(std == jnp.inf, -jnp.inf, lower),
            jnp.where(std == jnp.inf, jnp.inf, upper),
        )
        if gaussian:
            lower, upper = _normal_ends(x, std, level)
    status = first_status(
        (solution.status != Status.OK, solution.status),
        (~converged & jnp.isfinite(noise), Status.NOT_CONVERGED),
    )
    bars = [voided(v, jnp.isfinite(noise)) for v in (std, lower, upper)]
    kind = "approximate posterior" if prior and not gaussian else name
    return _band(kind, call, replace(solution, status=status), bars, level, noise)


@compiled(static=1, is_small=lambda name, call, level: call.is_small)
def _propagated(name: str, call: Call, level: Array) -> Band:
    call, level = constant(name, (call, level))
    return call.map(lambda task: _exact(name, call, task, level))


def _has_formula(call: Call, model: Model) -> bool:
    """Whether the posterior is Gaussian, and a decomposition is affordable or was asked for."""
    tikhonov = call.data.bounds is None and call.form is None
    if call.given is None:
        return tikhonov and model.affordable
    return tikhonov and not isinstance(call.given, ConjugateGradient)


@compiled(
    static=1, is_small=lambda draws, key, call, _: call.is_small and _has_formula(call, call.model)
)
def _posterior(draws: SampleSize, key: Array, call: Call, level: Array) -> Band:
    call, level = constant("posterior", (call, level))

    def one(task: Task) -> Band:
        if call.given is not None and Offers.MINIMIZER not in call.given._offers(call.model):
            raise ValueError(
                f"method is {call.given._name}, but only Tikhonov's solution is the mean of this "
                "posterior. Drop method, or use analysis.propagated_noise or analysis.bootstrap."
            )
        if _has_formula(call, task.problem.model):
            return _exact("posterior", call, task, level)
        return _sampled("posterior", call, task, level, key, draws)

    return call.map(one)


@compiled(static=1)
def _bootstrap(draws: SampleSize, key: Array, call: Call, level: Array) -> Band:
    call, level = constant("bootstrap", (call, level))
    return call.map(lambda task: _sampled("bootstrap", call, task, level, key, draws))


def propagated_noise(
    A: Any,
    b: Any,
    param: Any = AUTO,
    *,
    level: Any = 0.95,
    noise_norm: Any = None,
    **solve_keywords: Any,
) -> Band:
    """How much x would scatter if the measurement were repeated. It ignores the bias.

    For noise of deviation s, the variance of x is s² Σ (fᵢ / cᵢ)² |xᵢ|² entry by entry. The band
    covers the solution for noise-free data, not the truth: it shrinks to nothing as λ grows. At
    λ = 0 it gives the classical standard errors, and with `sigma="auto"` it uses the learned noise.

    Args:
        A: as in `solve`, with an exact decomposition: dense, Kronecker or a fast transform.
        b: as in `solve`.
        param: as in `solve`.
        level: the probability of each interval.
        noise_norm: ‖e‖, as for `rules.Discrepancy`. By default `sigma` gives the noise, and without
            it the noise is estimated.
        solve_keywords: those of `solve` for a quadratic problem. `method` may be any filter.

    Example:
        >>> from jaxreg import analysis
        >>> print(f"{analysis.propagated_noise([[1]], [3], 1.0, sigma=1).std[0]:.3f}")
        0.500
    """
    name = "propagated_noise"
    call, level = _checked(name, A, b, param, level, noise_norm, solve_keywords)
    return _reported(_propagated(name, call, level))


def posterior(
    A: Any,
    b: Any,
    param: Any = AUTO,
    *,
    level: Any = 0.95,
    noise_norm: Any = None,
    key: Array | None = None,
    draws: int = 200,
    **solve_keywords: Any,
) -> Band:
    """Which x agree with the data and the penalty: the posterior whose mode is the solution.

    For Tikhonov's problem it is Gaussian, with covariance s² (AᴴA + λ² LᴴL)⁻¹. That includes the
    bias, as far as the prior is right that L (x − x0) is white with deviation s / λ. It is never
    narrower than `propagated_noise`. If the null spaces of A and L meet, `std` is infinite.

    Without a decomposition it is sampled: each draw solves for b plus fresh noise, with the penalty
    centred on a draw from the prior. That is exact for quadratic problems. With bounds, or
    another penalty or likelihood, it is an approximation.

    Args:
        A: as in `solve`.
        b: as in `solve`.
        param: as in `solve`.
        level: as in `propagated_noise`.
        noise_norm: as in `propagated_noise`.
        key: a JAX random key, if it is sampled. The default is a fixed one.
        draws: as in `bootstrap`, if it is sampled.
        solve_keywords: any of those of `solve`.

    Example:
        >>> from jaxreg import analysis
        >>> print(f"{analysis.posterior([[1]], [3], 1.0, sigma=1).std[0]:.3f}")
        0.707
    """
    call, checked_level = _checked("posterior", A, b, param, level, noise_norm, solve_keywords)
    key = jax.random.key(0) if key is None else key
    return _reported(_posterior(_draws(draws, level), key, call, checked_level))


def bootstrap(
    key: Array,
    A: Any,
    b: Any,
    param: Any = AUTO,
    *,
    draws: int = 200,
    level: Any = 0.95,
    noise_norm: Any = None,
    **solve_keywords: Any,
) -> Band:
    """Propagated noise by simulation, for bounds and for any method. It ignores the bias.

    It solves again for b plus fresh Gaussian noise, or for Poisson counts whose means are b, at the
    parameter chosen for b. The band runs between quantiles of those solutions, so it keeps within
    the bounds. A large problem is solved in batches, and keeps only the most extreme values.

    Args:
        key: a JAX random key.
        A: as in `solve`.
        b: as in `solve`.
        param: as in `solve`.
        draws: the number of solutions. `std` is accurate to about 1 / √(2 draws).
        level: as in `propagated_noise`.
        noise_norm: as in `propagated_noise`.
        solve_keywords: any of those of `solve`.

    Example:
        >>> import jax
        >>> from jaxreg import analysis
        >>> band = analysis.bootstrap(jax.random.key(0), [[1]], [0], 1.0, sigma=1, bounds=(0, None))
        >>> print(band.lower, bool(band.upper[0] > 0.5))
        [0.] True
    """
    call, checked_level = _checked("bootstrap", A, b, param, level, noise_norm, solve_keywords)
    return _reported(_bootstrap(_draws(draws, level), key, call, checked_level))
