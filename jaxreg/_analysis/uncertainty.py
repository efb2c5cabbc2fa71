"""Error bars: a confidence band, the posterior, propagated noise and a bootstrap."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._analysis.bands import Band, Doubts, exact, sampled
from jaxreg._analysis.common import checked, constant
from jaxreg._analysis.functionals import as_functionals
from jaxreg._analysis.tally import SampleSize
from jaxreg._compat.compile import compiled
from jaxreg._compat.settings import standard
from jaxreg._core.checks import as_count, per_problem, require
from jaxreg._core.linalg import real_dtype
from jaxreg._core.pytree import is_traced
from jaxreg._core.solution import Status, warn, warn_about
from jaxreg._core.types import ArrayInput
from jaxreg._problem.model import Model
from jaxreg._solve.call import Call
from jaxreg._solve.run import Task
from jaxreg._solve.solve import AUTO, solve_call
from jaxreg._solvers.base import Offers, name_of
from jaxreg.methods import ConjugateGradient
from jaxreg.rules import Discrepancy

_UNDERSMOOTHING = 3
"""The factor by which `confidence` lowers λ. A peak's bias falls faster than the band widens."""


_PEAKED = (
    "The solution contradicts its prior: somewhere the data ask for more than the penalty allows, "
    "as at a peak or a jump, and the band may miss the truth there. Use analysis.confidence."
)
_UNFITTED = (
    "The solution contradicts its prior or the stated noise: χ² is far above its expected value, "
    "so the band is too narrow. Check sigma and A, or pass a smaller λ."
)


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


@compiled(static=1, is_small=lambda name, call, *_: call.is_small)
def _propagated(name: str, call: Call, level: Array, C: Array | None) -> Band:
    call, level, C = constant(name, (call, level, C))
    return call.map(lambda task: exact(name, call, task, level, C)[0])


def _require_minimizer(call: Call) -> None:
    if call.given is not None and Offers.MINIMIZER not in call.given._offers(call.model):
        raise ValueError(
            f"method is {call.given._name}, but only Tikhonov's solution is the mean of this "
            "posterior. Drop method, or use analysis.propagated_noise or analysis.bootstrap."
        )


def _has_formula(call: Call, model: Model) -> bool:
    """Whether the posterior is Gaussian, and a decomposition is affordable or was asked for."""
    tikhonov = call.data.bounds is None and call.form is None
    if call.given is None:
        return tikhonov and model.affordable
    return tikhonov and not isinstance(call.given, ConjugateGradient)


@compiled(
    static=2,
    is_small=lambda name, draws, key, call, *_: call.is_small and _has_formula(call, call.model),
)
def _posterior(
    name: str, draws: SampleSize, key: Array, call: Call, level: Array, C: Array | None
) -> tuple[Band, Doubts]:
    call, level, C = constant(name, (call, level, C))

    def one(task: Task) -> tuple[Band, Doubts]:
        if _has_formula(call, task.problem.model):
            return exact(name, call, task, level, C)
        return sampled(name, call, task, level, C, key, draws)

    return call.map(one)


def _warn_if(doubt: Array, message: str) -> None:
    if not is_traced(doubt) and np.any(doubt):
        warn(message)


@compiled(static=1)
def _bootstrap(draws: SampleSize, key: Array, call: Call, level: Array, C: Array | None) -> Band:
    call, level, C = constant("bootstrap", (call, level, C))
    return call.map(lambda task: sampled("bootstrap", call, task, level, C, key, draws)[0])


def propagated_noise(
    A: Any,
    b: Any,
    param: Any = AUTO,
    *,
    level: Any = 0.95,
    noise_norm: Any = None,
    of: Any = None,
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
        of: a matrix C, or a stack of arrays like x. The band is then for C x, such as the areas
            of some peaks, and has their `covariance`. For that of x, pass the identity.
        solve_keywords: those of `solve` for a quadratic problem. `method` may be any filter.

    Example:
        >>> from jaxreg import analysis
        >>> print(f"{analysis.propagated_noise([[1]], [3], 1.0, sigma=1).std[0]:.3f}")
        0.500
    """
    name = "propagated_noise"
    call, level = _checked(name, A, b, param, level, noise_norm, solve_keywords)
    return _reported(_propagated(name, call, level, as_functionals(of, call.model)))


def posterior(
    A: Any,
    b: Any,
    param: Any = AUTO,
    *,
    level: Any = 0.95,
    noise_norm: Any = None,
    of: Any = None,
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

    A peak or a jump contradicts a quadratic prior, and the band then misses it. On concrete values
    that gives a warning. Use `confidence` there.

    Args:
        A: as in `solve`.
        b: as in `solve`.
        param: as in `solve`.
        level: as in `propagated_noise`.
        noise_norm: as in `propagated_noise`.
        of: as in `propagated_noise`.
        key: a JAX random key, if it is sampled. The default is a fixed one.
        draws: as in `bootstrap`, if it is sampled.
        solve_keywords: any of those of `solve`.

    Example:
        >>> from jaxreg import analysis
        >>> print(f"{analysis.posterior([[1]], [3], 1.0, sigma=1).std[0]:.3f}")
        0.707
    """
    call, checked_level = _checked("posterior", A, b, param, level, noise_norm, solve_keywords)
    _require_minimizer(call)
    key, C = jax.random.key(0) if key is None else key, as_functionals(of, call.model)
    band, doubts = _posterior("posterior", _draws(draws, level), key, call, checked_level, C)
    _warn_if(doubts.unfitted, _UNFITTED)
    _warn_if(doubts.peaked, _PEAKED)
    return _reported(band)


@compiled()
def _undersmoothed(call: Call) -> tuple[Any, Array]:
    """The smaller λ, and the status of the solve whose λ it comes from."""
    found = solve_call(constant("confidence", call))
    return jax.tree.map(lambda lam: lam / _UNDERSMOOTHING, found.param), found.status


@standard
def confidence(
    A: Any,
    b: Any,
    param: Any = AUTO,
    *,
    level: Any = 0.95,
    noise_norm: Any = None,
    of: Any = None,
    key: Array | None = None,
    draws: int = 200,
    **solve_keywords: Any,
) -> Band:
    """A band that covers the truth at each point, peaks included, at about the stated level.

    The λ with the least error flattens peaks by more than any band at that λ allows for. So this is
    the posterior at a third of it, whose bias is small against its width. It is up to three times
    as wide, and its `x` is rougher than `solve`'s. It does not cover a jump, or a peak that is much
    narrower than the instrument resolves: pass `of` for the sum over such a feature.

    The arguments are those of `posterior`. A λ that you give is divided likewise.

    Example:
        >>> from jaxreg import analysis
        >>> band = analysis.confidence([[1]], [3], 1.5, sigma=1)
        >>> print(f"{band.x[0]:.2f} ± {band.std[0]:.2f}")
        2.40 ± 0.89
    """
    call = checked("confidence", A, b, param, solve_keywords, (), any_form=True)
    _require_minimizer(call)
    C, (lam, status) = as_functionals(of, call.model), _undersmoothed(call)
    if not is_traced(status) and np.any(np.asarray(status) == Status.NOT_FINITE):
        lam = jax.tree.map(jnp.nan_to_num, lam)  # the band gets that status of its own
    if (offset := call.data.offset) is not None:
        status = jnp.where(offset.status == Status.OK, status, offset.status)
    call, checked_level = _checked("confidence", A, b, lam, level, noise_norm, solve_keywords)
    key = jax.random.key(0) if key is None else key
    band, doubts = _posterior("confidence", _draws(draws, level), key, call, checked_level, C)
    _warn_if(doubts.unfitted, _UNFITTED)
    status = jnp.where(status == Status.OK, band.status, status)
    return _reported(replace(band, status=status))


def bootstrap(
    key: Array,
    A: Any,
    b: Any,
    param: Any = AUTO,
    *,
    draws: int = 200,
    level: Any = 0.95,
    noise_norm: Any = None,
    of: Any = None,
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
        of: as in `propagated_noise`.
        solve_keywords: any of those of `solve`.

    Example:
        >>> import jax
        >>> from jaxreg import analysis
        >>> band = analysis.bootstrap(jax.random.key(0), [[1]], [0], 1.0, sigma=1, bounds=(0, None))
        >>> print(band.lower, bool(band.upper[0] > 0.5))
        [0.] True
    """
    call, checked_level = _checked("bootstrap", A, b, param, level, noise_norm, solve_keywords)
    C = as_functionals(of, call.model)
    return _reported(_bootstrap(_draws(draws, level), key, call, checked_level, C))
