"""The guard on `Auto`, for noise that is not white.

Correlated or uneven noise, an outlier and an error in A all put more into some modes than the
noise floor accounts for, so `Auto`'s models take them for signal. They give themselves away in x,
whose norm settles as the cut-off falls and then grows again. A signal that meets the Picard
condition seldom does that. The constants were tuned on the classic problems and on half of the
broad set in `benchmarks/rule_problems.py`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.linalg import divide, eps, norm, total
from jaxreg._operators.kinds import Radon
from jaxreg._operators.structure import parts
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.composite import Composite
from jaxreg._rules.explicit import Whiteness
from jaxreg._rules.models import Average
from jaxreg._search.grid import lowest_index
from jaxreg._spectral.spectrum import Measure, Spectrum, shares
from jaxreg._terms.variation import TV

_SPACING = 0.5
"""Between the candidate cut-offs, in log γ."""

_FEWEST = 1e-2
"""The least number of modes that a band counts for. A Krylov route's estimate can be negative."""

_RELUCTANCE = 0.1
"""The risk of a cut-off grows as this power of it, so that a long move takes more evidence."""

_SAFER = 1.4
"""A larger cut-off replaces the models' own if it lowers the risk by this factor."""

_CONTRADICTION = 3.3
"""By this factor, it is evidence against white noise."""

_PLAUSIBLE = 2.5
"""The largest variance of whitened noise that still agrees with `sigma`."""

_FEWEST_SPARE, _EXCESS = 8, 20
"""So many data fall so far short of their variance by chance once in 17,000 times."""


class Verdict(NamedTuple):
    """What the guard makes of the models' cut-off. None of it has a derivative.

    Attributes:
        safer: the cut-off to take in its place, over `Spectrum.top`, or 0 if it stands.
        contested: a larger one looks safer, though perhaps not by enough to take it.
        suspect: the data contradict the models, and the user should know.
    """

    safer: Array
    contested: Array
    suspect: Array


def _steps(spectrum: Spectrum) -> np.ndarray:
    """The candidates, which lie this many spacings below `Spectrum.top`."""
    dtype = spectrum.size.dtype
    return np.arange(math.ceil(-math.log(eps(dtype)) * spectrum.breadth / _SPACING), dtype=dtype)


def _moment(spectrum: Spectrum, measure: Measure, passed: int, stopped: int) -> Array:
    """Σ f^passed (1 − f)^stopped over the measure, for Tikhonov's filter at each candidate."""
    inverse = np.exp(_SPACING * _steps(spectrum))[:, None]

    def weight(gamma: Array) -> Array:
        f, g = shares((gamma[None] * (1 / spectrum.top) * inverse) ** 2)
        return f**passed * g**stopped

    return Measure(measure.nodes, measure.mass, measure.outside).sum(weight)


def _residual_variance(spectrum: Spectrum) -> tuple[Array, Array]:
    """The residual's variance at each candidate, and its degrees of freedom."""
    residual, slack = (
        _moment(spectrum, measure, 0, 2) + measure.outside
        for measure in (spectrum.power, spectrum.count)
    )
    slack = jnp.maximum(slack, _FEWEST)
    return jnp.maximum(residual, 0) / slack, slack


def confirms_sigma(spectrum: Spectrum, average: Average) -> Array:
    """Whether whitened data show the noise floor that `sigma` implies, and the models missed it.

    Where the signal does not fall steadily with γ, they can take a low stretch of it for the noise.
    """
    spectrum, average = lax.stop_gradient((spectrum, average))
    variance, slack = _residual_variance(spectrum)
    bounds = jnp.where(slack > 1, variance * (1 + 3 * jnp.sqrt(2 / slack)), jnp.inf)
    least, estimate = (v * spectrum.size * spectrum.size for v in (bounds.min(), average.variance))
    return (least < _PLAUSIBLE) & (estimate > 2 * jnp.maximum(least, 1))


def _risk(spectrum: Spectrum) -> tuple[Array, Array]:
    """How unsettled Tikhonov's solution is at each candidate λ, and how many modes lie near it.

    With the growth G = −λ d‖x‖²/dλ, the squared risk is the product of G / ‖x‖², of G per mode,
    which the Picard condition keeps from rising, and of the residual's variance. That keeps a
    solution from counting as safe because it ignores data far above the noise.
    """
    power, cutoffs = spectrum.error_power or spectrum.power, np.exp(-_SPACING * _steps(spectrum))
    # f / γ² = (1 − f) / λ², so no small γ is ever inverted. The powers of λ come last.
    growth, energy = _moment(spectrum, power, 1, 2), _moment(spectrum, power, 1, 1)
    modes = jnp.maximum(_moment(spectrum, spectrum.count, 1, 1), _FEWEST)
    energy = jnp.maximum(energy, jnp.finfo(energy.dtype).tiny)
    risk = growth * lax.rsqrt(energy) * jnp.sqrt(_residual_variance(spectrum)[0] / modes)
    return risk * cutoffs ** (_RELUCTANCE - 1), modes


def leaves_signal(spectrum: Spectrum, average: Average, unknowns: int) -> Array:
    """Whether the data outside the range of A show far less noise than the models have found.

    That is so if x does not meet the Picard condition, as for features in different units.
    """
    spare, noise = spectrum.rows - unknowns, average.variance
    power = spectrum.power  # a projected problem holds its residual as a mode without strength
    outside = power.outside + total(jnp.where(power.nodes <= spectrum.floor, power.mass, 0))
    resolved = spectrum.rows * noise > eps(noise.dtype) ** 0.5 * power.whole
    return resolved & (spare >= _FEWEST_SPARE) & (noise * spare > _EXCESS * outside)


def examine(spectrum: Spectrum, average: Average, trusted: Array | None = None) -> Verdict:
    """Look for a larger cut-off than the models', at which the solution is far more settled.

    `trusted` is as for `average_models`. The signal is then known not to fall steadily, so only
    strong evidence counts.
    """
    spectrum, average = lax.stop_gradient((spectrum, average))
    steps, (risk, modes) = _steps(spectrum), _risk(spectrum)

    # Below the spectrum nothing changes any more, which is no sign of safety.
    depth = jnp.log(spectrum.top / jnp.maximum(average.cutoff, spectrum.smallest))
    own = jnp.clip(jnp.round(depth / _SPACING), 0, steps[-1])
    # Nor is a gap in it. And a few coefficients may all be small by chance, or by symmetry.
    rivals = jnp.where((steps < own) & (modes > _FEWEST), risk * jnp.exp(0.5 / modes**0.5), jnp.inf)
    best = lowest_index(rivals).astype(steps.dtype)
    least = jnp.min(rivals)
    own_risk = total(jnp.where(steps == own, risk, 0))

    replaces, contradicts = least * _SAFER < own_risk, least * _CONTRADICTION < own_risk
    if trusted is not None:
        replaces = jnp.where(trusted > 0, contradicts, replaces)
    # Without a noise floor to go by, what was cut off may as well have been a rough signal.
    doubtful = (average.doubt >= 0.5) | contradicts
    return Verdict(
        safer=jnp.where(replaces, jnp.exp(-_SPACING * best), 0),
        contested=least < own_risk,
        suspect=replaces & doubtful,
    )


# Without a spectrum, the same growth shows between one solution and the next.


def is_scan(problem: Composite) -> bool:
    return any(isinstance(part, Radon) for part in parts(problem.model.forward))


def upheaval(before: Candidate, after: Candidate) -> tuple[Array, Array]:
    """The relative move of x, and whether it is large and yet the data barely see it.

    No move counts while signal is still being fitted: while the residual is far smoother or larger
    than noise, or falls faster than fitting noise would make it.
    """
    level = any(p.L is not None or isinstance(p, TV) for p in after.problem.form.penalties)

    def share(old: Array, new: Array) -> Array:
        """Without a constant, if the penalty may leave that free."""
        return divide(norm(new - old), norm(new - level * jnp.mean(new)))

    moved, noisy = share(before.z, after.z), norm(after.scores) < 4 * after.roughness
    noisy &= 2 * after.misfit > before.misfit
    if (noise := after.problem.noise_norm()) is not None:
        noisy &= after.roots[0] < 1.5 * noise
    amplified = (moved > 0.1) & (moved > 5 * share(before.fit, after.fit))
    if is_scan(after.problem):
        # Such a move also fills in missing angles. The danger is a flat criterion, which comes
        # when the fit has used up most of the data.
        amplified &= 2 * after.traces[0] > after.rows
        amplified &= jnp.any(after.roots[1] ** 2 > 1.1 * before.roots[1] ** 2)
    return jnp.where(noisy, moved, jnp.inf), noisy & amplified


def is_coloured(at: Candidate) -> Array:
    """Whether the residual is too correlated for white noise and a somewhat large λ."""
    if at.problem.b.size < 4:
        return jnp.bool_(False)
    return Whiteness()._surrogate(at, at.size) > 1.5 + 16 / jnp.sqrt(at.problem.number)
