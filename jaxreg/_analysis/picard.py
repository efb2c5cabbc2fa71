"""The data in the singular basis: the discrete Picard condition, and the noise's plateau."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._analysis.common import OF_DATA, checked, describe, diagnose, each_problem
from jaxreg._compat.compile import compiled
from jaxreg._core.linalg import abs2, divide, eps, sqrt
from jaxreg._core.pytree import pytree
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._problem.path import SummedPath
from jaxreg._rules.models import average_models
from jaxreg._search.table import Criterion, Minimum, lowest_index, minimize
from jaxreg._solve.call import Call
from jaxreg._solve.run import Task
from jaxreg._solvers.spectral.path import SpectralPath
from jaxreg._spectral.spectrum import Wrt, shares
from jaxreg._spectral.vectors import falling
from jaxreg.methods import Tikhonov

_GROWTHS = np.linspace(1, -2, 61)
"""The exponents that are tried, from white noise to a very smooth solution."""

_MOST_GROWTH = 0.25
"""Halfway between a bounded solution and Ursell's equation, to allow for scatter."""

_EVIDENCE = 16
"""Twice the log likelihood by which a signal must beat pure noise: four deviations."""

_ENDED = 4
"""And that by which pure noise must beat the tail of the signal: two."""


@pytree
class Picard:
    """The coefficients of the data, in order of falling γ, and what they say.

    Attributes:
        gamma: the (generalized) singular values, `(k,)`; infinite in the null space of L.
        coefficients: |uᵢᴴ b|, `(k,)`.
        satisfied: whether the discrete Picard condition holds.
        growth: p in the fit |uᵢᴴ b| / γᵢ ∝ γᵢ^(−p) above the noise, in steps of 0.05 from −2 to 1.
            It is at most about 0 if a solution exists, and 1 if there is only noise.
        usable: the number of leading modes in which the signal exceeds the noise, by the fit
            and by the coefficients themselves.
        noise: the height of the plateau, which is the standard deviation of one datum.
        plateau: whether the coefficients level off at all. If not, `noise` means little.
    """

    gamma: Array
    coefficients: Array
    satisfied: Array
    growth: Array
    usable: Array
    noise: Array
    plateau: Array

    @property
    def ratios(self) -> Array:
        """|uᵢᴴ b| / γᵢ, the coefficients of the unregularized solution; zero where γᵢ is."""
        return divide(self.coefficients, self.gamma)

    def __repr__(self) -> str:
        return describe(self, "satisfied", "growth", "usable", "noise")


@pytree
class NoiseLevel:
    """An estimate of white noise in the data, whitened if `sigma` was given.

    Attributes:
        std: the standard deviation of one datum.
        norm: ‖e‖ = √m · std, as `rules.Discrepancy` takes it.
        relative: ‖e‖ / ‖b‖, as `problems.add_noise` takes it. With `x0`, b is b − A x0.
        plateau: whether the coefficients level off. If not, the noise is hidden below the signal
            in every mode, and the estimate means little.
    """

    std: Array
    norm: Array
    relative: Array
    plateau: Array

    def __repr__(self) -> str:
        return describe(self, "std", "norm", "relative", "plateau")


def _fit(path: SummedPath) -> tuple[Array, Array, Array]:
    """The likeliest (p, log ρ) for variances s² (1 + ρ² γ^(2 − 2p)), and its lead over ρ = 0.

    Unlike a line through log |β|, the likelihood is not misled by coefficients that vanish by
    symmetry, nor by those that noise lifts above a threshold.
    """
    spectrum = path.spectrum
    dtype, rows = spectrum.size.dtype, jnp.maximum(spectrum.rows - spectrum.nullity, 1)
    growths, power = jnp.asarray(_GROWTHS, dtype), spectrum.power

    def likeliest(growth: Array) -> Minimum:
        def sums(ratio: Array) -> tuple[Array]:
            def odds(gamma: Array) -> Array:  # a γ that is rounding error predicts no signal
                decay = jnp.where(gamma > spectrum.floor, gamma ** (1 - growth), 0)
                return (ratio[..., None] * decay) ** 2

            misfit = power.sum(lambda gamma: shares(odds(gamma))[1]) + power.outside
            spread = spectrum.count.sum(lambda gamma: jnp.log1p(odds(gamma)))
            return (rows * jnp.log(misfit / power.whole) + spread,)

        one = jnp.ones_like(spectrum.floor)  # over every ratio that the dtype can hold
        return minimize(Criterion(sums), one / 10, one * (10 / eps(dtype)), spectrum.breadth)

    fits = jax.lax.map(likeliest, growths)
    index = lowest_index(fits.value)
    return growths[index], jnp.log(fits.param[index]), -fits.value[index]


def noise_of(path: SpectralPath) -> NoiseLevel:
    """The estimate that the rules use when they are given no noise norm."""
    spectrum = path.spectrum
    average = average_models(spectrum.coarse())
    deviation = jnp.where(spectrum.empty, 0, sqrt(average.variance))
    norm = deviation * spectrum.rows**0.5
    length = sqrt(jnp.sum(abs2(path.problem.b * (1 / spectrum.size))))
    plateau = (average.doubt < 0.5) & ~spectrum.empty
    return NoiseLevel(
        deviation * spectrum.size, norm * spectrum.size, divide(norm, length), plateau
    )


def _borne_out(log_odds: Array, squares: Array) -> Array:
    """How many of the leading modes hold the signal that a fit predicts for them.

    A signal can end more abruptly than any power of γ. So the count is cut short if what follows is
    far likelier to be noise alone, but not before the last coefficient that stands out from it.
    `squares` are the |βᵢ|² over the noise's variance.
    """
    predicted = log_odds > 0
    lead = squares * jax.nn.sigmoid(log_odds) - jax.nn.softplus(log_odds)
    # Twice the log likelihood of noise alone from each mode on, over that of the fit.
    tail = jax.lax.cumsum(jnp.where(predicted, -lead, 0), reverse=True)
    # Among n coefficients of noise, the largest square is seldom above 2 log n and a margin.
    least = _ENDED + 2 * jnp.log(jnp.maximum(jnp.sum(predicted, dtype=squares.dtype), 1))
    more = jax.lax.cummax(jnp.where(predicted, squares, 0), reverse=True) > least
    tail = jnp.where(more, 0, tail)
    end = jnp.argmax(tail).astype(jnp.int32)
    return jnp.where(tail[end] > _ENDED, end, jnp.sum(predicted, dtype=jnp.int32))


def picard_of(path: SpectralPath, noise: NoiseLevel) -> Picard:
    spectrum, modes = path.spectrum, path.basis.modes
    growth, log_ratio, evidence = _fit(path.coarse())
    signal = evidence > _EVIDENCE
    order, gamma = falling(modes)
    log_gamma = jnp.log(jnp.where(modes.resolved, modes.gamma, 1))
    log_odds = jnp.where(modes.resolved, 2 * (log_ratio + (1 - growth) * log_gamma), 0)
    squares = jnp.minimum(divide(jnp.abs(path.beta), noise.std), 1 / eps(gamma.dtype)) ** 2
    # The free modes come first in this order, and are counted apart.
    free = jnp.sum(modes.free, dtype=jnp.int32)
    penalized = jnp.roll(order, -free)
    above = jnp.where(signal, _borne_out(log_odds[penalized], squares[penalized]), 0)

    # Over less than a decade of γ there is no decay to fit, and nothing can blow up. If such an A
    # also reaches every b, nothing tells noise from signal.
    flat = spectrum.smallest > 0.1
    onto = flat & (jnp.sum(modes.resolved | modes.free) == spectrum.rows)
    satisfied = spectrum.empty | onto | (signal & (flat | (growth < _MOST_GROWTH - 0.01)))
    usable = jnp.where(onto, order.size, free + above)
    growth = jnp.where(spectrum.empty | (flat & satisfied), 0, jnp.where(signal, growth, 1))
    return Picard(
        gamma, jnp.abs(path.beta)[order], satisfied, growth, usable, noise.std, noise.plateau
    )


def _spectral(task: Task, name: str, wrt: Wrt) -> Any:
    return Tikhonov()._path(task.problem.model.factorized(name).basis, task.problem, wrt)


def _picard(task: Task) -> Picard:
    path = _spectral(task, "picard", Wrt.NOTHING)
    return picard_of(path, noise_of(path))


def picard(A: OperatorInput, b: ArrayInput, **solve_keywords: Any) -> Picard:
    """The coefficients |uᵢᴴ b|, and whether they decay as fast as γᵢ until they meet the noise.

    That is the discrete Picard condition (Hansen 1992, §5). Where it fails, the equation has no
    solution of finite norm, and whatever a method returns is an artefact of its parameter. The
    verdict fits a power of γ plus white noise to the coefficients by maximum likelihood. It is
    positive if the signal stands out from the noise and |uᵢᴴ b| / γᵢ grows more slowly than
    γᵢ^(−1/4). It can speak only for the modes above the noise, so look at `usable` too.

    Args:
        A: as in `solve`.
        b: as in `solve`. For columns, each field gains a last axis.
        solve_keywords: those of `solve`, except `method` and `bounds`.

    Example:
        >>> from jaxreg import analysis, problems
        >>> for p in problems.shaw(32), problems.ursell(32):
        ...     print(analysis.picard(p.A, p.b).satisfied)
        True
        False
    """
    return diagnose("picard", _picard, checked("picard", A, b, 1.0, solve_keywords, OF_DATA))


@compiled(is_small=lambda call: call.is_small)
def _noise_level(call: Call) -> NoiseLevel:
    return each_problem(
        lambda task: noise_of(_spectral(task, "noise_level", task.problem.model.wrt())), call
    )


def noise_level(A: OperatorInput, b: ArrayInput, **solve_keywords: Any) -> NoiseLevel:
    """The size of the noise, from the plateau at which the coefficients |uᵢᴴ b| level off.

    It is the estimate that `rules.Discrepancy()` and `rules.UPRE()` use, and is differentiable.
    The noise must be white. With `sigma`, a `std` near 1 confirms the deviations given.

    Args:
        A: as in `solve`.
        b: as in `solve`. For columns, each field gains a last axis.
        solve_keywords: those of `solve`, except `method` and `bounds`.

    Example:
        >>> import jax
        >>> from jaxreg import analysis, problems
        >>> p = problems.shaw(200)
        >>> b = problems.add_noise(jax.random.key(0), p.b, 0.01)
        >>> print(f"{analysis.noise_level(p.A, b).relative:.3f}")
        0.010
    """
    call = checked("noise_level", A, b, 1.0, solve_keywords, OF_DATA)
    return _noise_level(call.differentiable())
