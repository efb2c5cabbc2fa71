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

from jaxreg._core.linalg import eps, total
from jaxreg._rules.models import Average
from jaxreg._search.grid import lowest_index
from jaxreg._spectral.spectrum import Measure, Spectrum, shares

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


class Verdict(NamedTuple):
    """What the guard makes of the models' cut-off. None of it has a derivative.

    Attributes:
        safer: the cut-off to take in its place, over `Spectrum.top`, or 0 if it stands.
        contested: a larger one looks safer, though perhaps not by enough to take it.
        suspect: it was replaced, and the user should know.
    """

    safer: Array
    contested: Array
    suspect: Array


def _risk(spectrum: Spectrum, cutoffs: np.ndarray) -> tuple[Array, Array]:
    """How unsettled Tikhonov's solution is at each λ / top, and how many modes lie near that λ.

    With the growth G = −λ d‖x‖²/dλ, the squared risk is the product of G / ‖x‖², of G per mode,
    which the Picard condition keeps from rising, and of the residual's variance. That keeps a
    solution from counting as safe because it ignores data far above the noise.
    """

    def moment(measure: Measure, passed: int, stopped: int) -> Array:
        def weight(gamma: Array) -> Array:
            f, g = shares((gamma[None] * (1 / spectrum.top) * (1 / cutoffs[:, None])) ** 2)
            return f**passed * g**stopped

        return Measure(measure.nodes, measure.mass, measure.outside).sum(weight)

    power, count = spectrum.power, spectrum.count
    # f / γ² = (1 − f) / λ², so no small γ is ever inverted. The powers of λ come last.
    growth, norm = (moment(spectrum.error_power or power, 1, stopped) for stopped in (2, 1))
    residual = jnp.maximum(moment(power, 0, 2) + power.outside, 0)
    slack = jnp.maximum(moment(count, 0, 2) + count.outside, _FEWEST)
    modes = jnp.maximum(moment(count, 1, 1), _FEWEST)
    norm = jnp.maximum(norm, jnp.finfo(norm.dtype).tiny)
    risk = growth * lax.rsqrt(norm) * jnp.sqrt(residual / (slack * modes))
    return risk * cutoffs ** (_RELUCTANCE - 1), modes


def examine(spectrum: Spectrum, average: Average) -> Verdict:
    """Look for a larger cut-off than the models', at which the solution is far more settled."""
    spectrum, average = lax.stop_gradient((spectrum, average))
    dtype = spectrum.size.dtype
    steps = np.arange(math.ceil(-math.log(eps(dtype)) * spectrum.breadth / _SPACING), dtype=dtype)
    risk, modes = _risk(spectrum, np.exp(-_SPACING * steps))

    # Below the spectrum nothing changes any more, which is no sign of safety.
    depth = jnp.log(spectrum.top / jnp.maximum(average.cutoff, spectrum.smallest))
    own = jnp.clip(jnp.round(depth / _SPACING), 0, steps[-1])
    # Nor is a gap in it. And a few coefficients may all be small by chance, or by symmetry.
    rivals = jnp.where((steps < own) & (modes > _FEWEST), risk * jnp.exp(0.5 / modes**0.5), jnp.inf)
    best = lowest_index(rivals).astype(dtype)
    least = jnp.min(rivals)
    own_risk = total(jnp.where(steps == own, risk, 0))

    replaces = least * _SAFER < own_risk
    # Without a noise floor to go by, what was cut off may as well have been a rough signal.
    doubtful = (average.doubt >= 0.5) | (least * _CONTRADICTION < own_risk)
    return Verdict(
        safer=jnp.where(replaces, jnp.exp(-_SPACING * best), 0),
        contested=least < own_risk,
        suspect=replaces & doubtful,
    )
