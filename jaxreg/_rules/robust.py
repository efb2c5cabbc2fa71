"""What `Auto` does about noise that is not white, and about an A that is slightly wrong.

GCV fits whatever lowers the misfit by more than white noise would, and an error of the model does.
The residual gives it away: fitting such an error colours it. So *robust GCV* minimizes

    (‖r‖² + ‖e‖² (exp(13 √dof / m) / (1 − dof / m)² − 1)) · c^1.1 · exp(2.1 dof / m).

The first factor is GCV, with a margin for the chance fit of a few modes (Cavalier and Golubev
2006). The colour c is the sum of the residual's squared autocorrelations, over that of white noise,
and the last factor makes a degree of freedom dearer. Both fade to 1 where the residual is white.

The constants were tuned on the first half of the families in `benchmarks/mismatch_cases.py`, on
small classic problems, on the pictures of `benchmarks/tv.py`, and on measured photographs, a scan,
a microscope stack and an MRI slice.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.sums import total
from jaxreg._core.linalg import eps, sqrt
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.model import Model
from jaxreg._problem.path import Path
from jaxreg._problem.residuals import autocorrelation, roughness

_MARGIN, _COLOUR_POWER, _DOF_COST = 13, 1.1, 2.1

_ENOUGH, _PLAIN_MARGIN = (40, 60), 6
"""Between these numbers of data, the residual's shape begins to count. With fewer it is mostly
chance, and the criterion is GCV with this margin."""

_KURTOSIS_POWER = 0.15
"""An error that is concentrated in few data is easier to fit than its mean variance suggests."""

_WHITE, _COLOURED, _SIGNAL = 1.55, 1.9, 3.5
"""From 1 to the first, a colour is what the best fit leaves of white noise, and counts as 1. The
cost of dof fades in up to the second. Beyond the third it is unfitted signal, which the misfit
shows well enough. A colour below 1 is that of unfitted outliers, and counts in favour."""

_MOST_DOF = 0.65
"""Beyond this share of the data, it is the fit itself that colours the residual."""

_LOW_PASS, _ROUGHENING = (1.2, 0.7), 2.5
"""Colour begins to count between these rough shares, less the second number times dof / m. Stripes
and the like make a residual rough, and the guard sees those better."""

_FITTABLE = 0.3, 0.95
"""A residual with a rough share below the first is smooth, and yet x has not absorbed it. So it is
an error that no x explains, such as beam hardening, and says nothing of the noise."""

_LOCAL = 0.85
"""The share of such a residual's second differences that is noise."""


def _ramp(value: Array, ends: tuple[float, float]) -> Array:
    """0 at the first end and beyond it, 1 at the second, and linear between."""
    return jnp.clip((value - ends[0]) / (ends[1] - ends[0]), 0, 1)


def _colour_factor(at: Candidate, fitted: Array) -> Array:
    """The logarithm of the last two factors, where dof / m is `fitted`."""
    colour = jnp.minimum(at.colour, _SIGNAL) / jnp.clip(at.colour, 1, _WHITE)
    cost = _DOF_COST * _ramp(at.colour, (_WHITE, _COLOURED)) * jnp.minimum(fitted, _MOST_DOF)
    low_pass = _ramp(at.rough_share - _ROUGHENING * fitted, _LOW_PASS)
    return low_pass * (_COLOUR_POWER * jnp.log(colour) + cost)


def robust_gcv(at: Candidate) -> Array:
    """The criterion. Where A only samples x it cannot be wrong, and a given `sigma` stands."""
    problem, fittable = at.problem, _ramp(at.rough_share, _FITTABLE)
    # Empty cells hold no noise, and so leave the degrees of freedom to fewer data.
    # Masked ones look empty too, but are not among the rows.
    noisy = jnp.clip(problem.b.size - problem.likelihood._empty(at.fit, problem.b), 1, at.rows)
    dof = jnp.maximum(at.dof, 0)
    margin, fitted = _MARGIN * sqrt(dof), dof / noisy

    # Counts where next to none are expected swell the scores far beyond the deviance.
    whole = jnp.minimum(at.energy, at.misfit) * at.kurtosis**_KURTOSIS_POWER
    local = _LOCAL * roughness(at.residual / at.size, order=2) ** 2
    noise = local + fittable * (whole - local)
    risk = at.misfit + noise * (jnp.exp(margin / noisy) / at.unused(fitted * at.rows) ** 2 - 1)
    risk *= jnp.exp(fittable * _colour_factor(at, fitted))
    plain = jnp.exp(_PLAIN_MARGIN * sqrt(dof) / at.rows) / at.unused(dof) ** 2
    enough = _ramp(at.rows, _ENOUGH)
    risk = enough * risk + (1 - enough) * (at.misfit + at.energy * (plain - 1))
    if problem.model.sigma is None or not problem.knows_noise:
        return risk
    known = at.misfit + (2 * dof + margin) / at.size / at.size
    return jnp.where(problem.model.only_samples, known, risk)


# With a spectrum. The model average does well under an error in A, but takes a camera's correlated
# noise for signal, and then picks half the best λ.

_FEWEST_PIXELS = 4096
"""With fewer, the autocorrelation of white noise varies too much to go by."""

_OCTAVES = np.linspace(0, 2, 5)
"""The candidates, above the models' λ."""

_NOT_WHITE = 1.3, 2.0
"""The autocorrelations at that λ between which the move fades in."""

_SHARPNESS = 50
"""Candidates count by this power of their whiteness, which is a smooth choice of the whitest."""


def is_image(model: Model) -> bool:
    """Whether b has several axes and many entries. A long vector is spared the residuals' cost."""
    shape = model.forward.out_shape
    return len(shape) > 1 and math.prod(shape) >= _FEWEST_PIXELS


def towards_whiteness(path: Path, p: Array) -> Array:
    """The factor from p to the whitest residual, but no more than the autocorrelation left there.

    That is 1 for white noise, so a right model keeps its λ.
    """

    def at(first: Array, octave: Array) -> tuple[Array, Array]:
        def measured() -> Array:
            residual = path.problem.misfit(path.step(p * 2**octave)) * (1 / path.scales.size)
            return jnp.maximum(autocorrelation(residual.ravel()), eps(p.dtype))

        # If the first residual is white, the others are not needed.
        found = loops.cond((octave == 0) | (first > _NOT_WHITE[0]), measured, lambda: first)
        return jnp.where(octave == 0, found, first), found

    octaves = jnp.asarray(_OCTAVES, p.dtype)
    first, found = loops.scan(at, jnp.zeros_like(p), octaves)
    weights = (lax.stop_gradient(jnp.min(found)) / found) ** _SHARPNESS
    weights /= total(weights)
    factor = jnp.clip(total(weights * found), 1, 2 ** total(weights * octaves))
    return factor ** _ramp(first, _NOT_WHITE)
