"""The guard against a blow-up: a solution that is mostly amplified noise.

Correlated or uneven noise, an outlier and an error in A all put more into some modes than the noise
floor accounts for, and a rule takes that for signal. It gives itself away in x, which settles as λ
falls and then grows again while the fit barely changes. A signal that meets the discrete Picard
condition (Hansen 1990) seldom does that.

The guard looks for that growth in whatever a route can show it:

- `examine`, in a spectrum, where −λ d‖x‖²/dλ is known for a table of λ;
- `move` and `Watch`, from one solution to the next, as a warm-started search descends;
- `blow_ups`, among finished solutions, for a report.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat.sums import total
from jaxreg._core.linalg import divide, eps, norm
from jaxreg._problem.candidate import Candidate
from jaxreg._search.table import lowest_index
from jaxreg._spectral.spectrum import Measure, Spectrum, shares

# In a spectrum. The constants were tuned on the classic problems and on half of the broad set in
# `benchmarks/rule_problems.py`.

_SPACING = 0.5
"""Between the candidate cut-offs, in log γ."""

_FEWEST = 1e-2
"""The least number of modes that a band counts for. A Krylov route's estimate can be negative."""

_RELUCTANCE = 0.1
"""The risk of a cut-off grows as this power of it, so that a long move takes more evidence."""

_SAFER = 1.4
"""A larger cut-off replaces the given one if it lowers the risk by this factor."""

_CONTRADICTION = 3.3
"""By this factor, it is evidence against white noise."""


class Verdict(NamedTuple):
    """What the guard makes of a cut-off in γ. None of it has a derivative.

    Attributes:
        safer: the cut-off to take in its place, over `Spectrum.top`, or 0 if it stands.
        contested: a larger one looks safer, though perhaps not by enough to take it.
        suspect: the data contradict the cut-off, and the user should know.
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


def residual_variance(spectrum: Spectrum) -> tuple[Array, Array]:
    """The residual's variance at each candidate, and its degrees of freedom."""
    residual, dof = (
        _moment(spectrum, measure, 0, 2) + measure.outside
        for measure in (spectrum.power, spectrum.count)
    )
    dof = jnp.maximum(dof, _FEWEST)
    return jnp.maximum(residual, 0) / dof, dof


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
    risk = growth * lax.rsqrt(energy) * jnp.sqrt(residual_variance(spectrum)[0] / modes)
    return risk * cutoffs ** (_RELUCTANCE - 1), modes


def examine(
    spectrum: Spectrum, cutoff: Array, floorless: Array, trusted: Array | None = None
) -> Verdict:
    """Look for a larger cut-off than this one, at which the solution is far more settled.

    `floorless` says that the data show no noise floor. Where `trusted` is 1, the signal is known
    not to fall steadily, so only strong evidence counts.
    """
    spectrum, cutoff = lax.stop_gradient((spectrum, cutoff))
    steps, (risk, modes) = _steps(spectrum), _risk(spectrum)

    # Below the spectrum nothing changes any more, which is no sign of safety.
    depth = jnp.log(spectrum.top / jnp.maximum(cutoff, spectrum.smallest))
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
    doubtful = floorless | contradicts
    return Verdict(
        safer=jnp.where(replaces, jnp.exp(-_SPACING * best), 0),
        contested=least < own_risk,
        suspect=replaces & doubtful,
    )


# From one solution to the next.

_GROWTH = 1.5
"""An amplified move is a blow-up if it is this many times the least move so far."""


class Move(NamedTuple):
    """From the solution at one λ to that at a smaller one.

    Attributes:
        relative_change: that of x, or infinity while signal is still being fitted.
        amplified: the change is large, and yet the data barely see it.
    """

    relative_change: Array
    amplified: Array


def move(before: Candidate, after: Candidate) -> Move:
    """Signal is still being fitted while the residual is far smoother or larger than noise, or
    falls faster than fitting noise would make it."""
    problem = after.problem
    # A penalty on a transform of x may leave a constant free, which then says nothing of its size.
    shape = problem.model.forward.in_shape
    level = any(each._operator(shape) is not None for each in problem.penalties)

    def relative(old: Array, new: Array) -> Array:
        return divide(norm(new - old), norm(new - level * jnp.mean(new)))

    moved, noisy = relative(before.z, after.z), norm(after.residual) < 4 * after.roughness
    noisy &= 2 * after.misfit > before.misfit
    if (noise := problem.noise_norm()) is not None:
        noisy &= after.roots[0] < 1.5 * noise
    amplified = (moved > 0.1) & (moved > 5 * relative(before.fit, after.fit))
    if problem.model.forward._is_scan:
        # Such a move also fills in missing angles. The danger is a flat criterion, which comes
        # when the fit has used up most of the data.
        amplified &= 2 * after.dof > after.rows
        amplified &= jnp.any(after.roots[1] ** 2 > 1.1 * before.roots[1] ** 2)
    return Move(jnp.where(noisy, moved, jnp.inf), noisy & amplified)


class Watch(NamedTuple):
    """What the guard remembers of a descent.

    Attributes:
        least: the least relative change of x for one stride so far.
        calmest: the point of the search at which that was.
        tripped: x has begun to blow up, so that the search should end at `calmest`.
    """

    least: Array
    calmest: Array
    tripped: Array

    def after(self, move: Move, descends: Array, strides: Array, midpoint: Array) -> "Watch":
        """After a move of so many `strides`, which counts only if the search `descends` by it."""
        change = jnp.where(descends, move.relative_change / strides, jnp.inf)
        change = change.astype(self.least.dtype)
        blows_up = descends & move.amplified & (change > _GROWTH * self.least)
        calmer = change < self.least
        return Watch(
            jnp.where(calmer, change, self.least),
            jnp.where(calmer, midpoint, self.calmest),
            self.tripped | blows_up,
        )


def is_coloured(autocorrelation: Array, rows: Array) -> Array:
    """Whether a residual is too correlated for white noise, which has 1, and a rather large λ."""
    return autocorrelation > 1.5 + 16 / jnp.sqrt(rows)


# Among finished solutions, one has blown up if a far smaller one explains the data nearly as well.
# The constants come from Tikhonov's solutions of the classic problems and of blurred spikes, boxes
# and white signals, under white and correlated noise.

_UNEXPLAINED = 0.1
"""The share of what a solution explains of ‖b‖² that a rival may leave out."""

_LARGER = 1.5
"""Over a rival that fits as well. The excess is then larger than the rival itself."""

_LARGER_WITHIN_BOUNDS = 4.5
"""Bounds can resolve narrow peaks, which have a larger norm than a broad one of the same area."""

_BETTER = 256
"""A closer fit excuses growth by its fourth root, but only up to here: interpolation is no feat."""


_ALIKE, _FAR_LARGER = 1.2, 20
"""Where b is mostly noise, all misfits are within the first factor, and it takes the second."""


class Sizes(NamedTuple):
    """Of some solutions: ‖x‖, and the whitened ‖A x‖ and ‖A x − b‖ over ‖b‖. NaN if unknown."""

    norms: Array
    fits: Array
    misfits: Array


def blow_ups(judged: Sizes, rivals: Sizes, bounded: bool = False) -> Array:
    """For each solution, how many times larger it is than the data call for, or 0 if it is not."""
    norm, _, misfit = (values[:, None] for values in judged)
    norms, fits, misfits = (jnp.append(*pair)[None] for pair in zip(judged, rivals, strict=True))
    ratios = divide(norm * fits, norms)  # a rival gains nothing by merely shrinking
    explains = misfits**2 - misfit**2 <= _UNEXPLAINED * (1 - misfit**2)
    excuse = jnp.clip(misfits / jnp.maximum(misfit, eps(norm.dtype)), 1, _BETTER) ** 0.25
    larger = _LARGER_WITHIN_BOUNDS if bounded else _LARGER
    allowed = jnp.where(explains, larger * excuse, _FAR_LARGER)
    beaten = (explains | (misfits <= _ALIKE * misfit)) & (ratios > allowed)
    best = jnp.argmax(jnp.where(beaten, ratios / allowed, 0), axis=1, keepdims=True)
    return jnp.take_along_axis(jnp.where(beaten, ratios, 0), best, axis=1)[:, 0]
