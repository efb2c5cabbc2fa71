"""The guard against a blow-up: a solution that is mostly amplified noise.

Correlated or uneven noise, an outlier and an error in A all put more into some modes than the noise
floor accounts for, and a rule takes that for signal. It gives itself away in x, which settles as λ
falls and then grows again while the fit barely changes. A signal that meets the discrete Picard
condition (Hansen 1990) seldom does that.

The guard looks for that growth in whatever a route can show it:

- `examine`, in a spectrum, where −λ d‖x‖²/dλ is known for a table of λ;
- `move` and `Watch`, from one solution to the next, as a warm-started search descends;
- `has_blown_up`, in the solution that is returned;
- `blow_ups`, among finished solutions, for a report.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat.sums import total
from jaxreg._core.linalg import divide, eps, norm, sqrt
from jaxreg._core.solution import Solution
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.problem import Problem
from jaxreg._search.table import lowest_index
from jaxreg._spectral.spectrum import Measure, Spectrum, shares

_FEWEST_DOF = 8
"""With fewer modes than this, any of the signs below can come about by chance."""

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

_WELL_POSED = 2
"""A cut-off within this factor of the smallest γ keeps all modes, or nearly."""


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
    # Spare rows may show a floor that every mode stands above, as in most regressions. ‖x‖ then
    # grows after a dominant mode by right, so only strong evidence counts there too.
    well_posed = (cutoff < _WELL_POSED * spectrum.smallest) & ~floorless
    replaces = jnp.where(well_posed | (trusted is not None and trusted > 0), contradicts, replaces)
    # Without a noise floor to go by, what was cut off may as well have been a rough signal.
    doubtful = floorless | contradicts
    return Verdict(
        safer=jnp.where(replaces, jnp.exp(-_SPACING * best), 0),
        contested=jnp.where(well_posed, contradicts, least < own_risk),
        suspect=replaces & doubtful,
    )


# From one solution to the next. The constants were tuned with those of `_rules/robust.py`.

_ALLOWED = 1.4, 0.9
"""The most that the risk may be of the least so far: as a rule, and where the guard is strict."""

_NOT_WHITE, _PEAKED = 1.65, 1.5
"""It is strict if the residual's kurtosis times its excess colour is more than the first. So it is
if the kurtosis was more than the second before the move, which may have fitted the peaks."""

_SMOOTH, _ROUGH = 0.15, 0.3
"""A residual with a rough share below the first is signal that is still to be fitted, or never can
be. Up to the second it may be, as on a scan of limited angle, so the guard only watches."""

_FITTING, _WHILE_FITTING = 3, 2
"""A stride that lowers the misfit by more than the first factor may be fitting signal. The risk may
then be the second times the least."""

_STALLED = 0.005
"""If a move gains less than this share of such a residual's energy, it never can."""


class Move(NamedTuple):
    """From the solution at one λ to that at a smaller one.

    Attributes:
        risk: the growth of ‖x‖² times the residual's norm, in the spirit of `_risk`, up to a
            factor. It is infinite while the residual is smooth.
        strict: the residual is noise, but not white, so that no criterion can be trusted.
        gain: the factor by which the misfit has fallen.
        stalled: the fit has come to an end far above the noise. A smaller λ only costs more.
        early: x may jump by right, since it has few modes or the residual is still rather smooth.
            The watch starts afresh.
        rugged: a penalty is not convex, so that x also jumps from one local minimum to another.
    """

    risk: Array
    strict: Array
    gain: Array
    stalled: Array
    early: Array
    rugged: Array | bool = False


def move(before: Candidate, after: Candidate) -> Move:
    """Norms of x are in its own unit, so that their product cannot overflow."""
    problem = after.problem
    # A penalty on a transform of x may leave a constant free, which then says nothing of its size.
    shape = problem.model.forward.in_shape
    level = any(each._operator(shape) is not None for each in problem.penalties)
    old, new = before.z / after.x_size, after.z / after.x_size
    risk = norm(new - old) * norm(new - level * jnp.mean(new)) * sqrt(after.misfit)

    # A fit colours white noise by about 1 / (1 − dof / m), and chance by a few times 1 / √m.
    excess = after.colour * after.unused(after.dof) * jnp.exp(-4 / jnp.sqrt(after.rows))
    strict = (jnp.maximum(excess, 1) * after.kurtosis > _NOT_WHITE) | (before.kurtosis > _PEAKED)
    strict &= after.rough_share > _ROUGH
    smooth, gain = after.rough_share < _SMOOTH, divide(before.misfit, after.misfit)
    early = after.dof < _FEWEST_DOF + 0.5
    stalled = smooth & (gain < 1 + _STALLED) & ~early
    early |= after.rough_share <= _ROUGH
    rugged = not all(each._is_convex for each in problem.penalties)
    return Move(jnp.where(smooth, jnp.inf, risk), strict, gain, stalled, early, jnp.bool_(rugged))


class Watch(NamedTuple):
    """What the guard remembers of a descent.

    Attributes:
        least: the least risk for one stride so far.
        calmest: the point of the search at which that was.
        tripped: the search should end at `calmest`.
        grew: it ends there because the risk has risen.
    """

    least: Array
    calmest: Array
    tripped: Array
    grew: Array

    def after(
        self, move: Move, lower: Array, taken: Array, strides: Array, midpoint: Array
    ) -> "Watch":
        """After a move of so many `strides`, which counts only if it is to a `lower` λ.

        Unless the guard is strict, the search must also have `taken` it.
        """
        risk = (move.risk / strides).astype(self.least.dtype)
        counts = lower & (taken | (move.strict & (strides == 1))) & (risk < jnp.inf)
        most = jnp.where(move.strict, _ALLOWED[1] * self.least, _ALLOWED[0] * self.least)
        fitting = jnp.log(move.gain).astype(risk.dtype) / strides > math.log(_FITTING)
        most = jnp.where(fitting | move.rugged, _WHILE_FITTING * self.least, most)
        unsettles, stalled = counts & ~move.early & (risk > most), lower & taken & move.stalled
        calmer = counts & taken & ~unsettles & ((risk < self.least) | move.early)
        return Watch(
            jnp.where(calmer, risk, self.least),
            jnp.where(calmer | stalled, midpoint, self.calmest),
            self.tripped | unsettles | stalled,
            self.grew | (unsettles & (risk > self.least)),
        )


def is_coloured(at: Candidate) -> Array:
    """Whether a residual is too correlated for white noise and a rather large λ."""
    return at.colour > 1.25 + 8 / jnp.sqrt(at.rows)


# In the solution that is returned.

_NEGATIVE = 0.5
"""x is largely negative if its negative entries add up to this share of its positive ones."""

_STRAY = 0.02
"""Data or a kernel count as non-negative up to this share, which noise and rounding may add."""

_SIGN_CHANGES, _MANY_CHANGES = 0.6, 32
"""Amplified noise changes sign about once for each degree of freedom, and independent coefficients
half as often. A signal that merely has both signs seldom reaches the second number."""

_INTERPOLATES = 0.98


def _negative_share(values: Array) -> Array:
    positive, negative = (total(jnp.maximum(sign * values, 0)) for sign in (1, -1))
    return jnp.where(positive > 0, divide(negative, positive), jnp.inf)


def has_blown_up(problem: Problem, solution: Solution) -> Array:
    """Whether x shows one of two signs, whatever route has led to it.

    A smoother that was not told of the noise has returned its data. Or a non-negative kernel and
    non-negative data have given an x that is largely negative, and oscillates.
    """
    model, found = problem.model, jnp.bool_(False)
    if model.sigma is None and (model.L is not None or problem.form is not None):
        many = problem.number >= _FEWEST_DOF
        found = many & model.only_samples & (solution.dof > _INTERPOLATES * problem.number)
    if jnp.iscomplexobj(problem.b) or problem.bounds is not None:
        return found

    # A few columns show the kernel's signs, however A is given. They lie along the diagonal of x.
    x, A = solution.x.ravel(), model.A
    places = [np.minimum(n // 6 + -(-n // 3) * np.arange(3), n - 1) for n in A.in_shape]
    spikes = jnp.isin(
        lax.iota(np.int32, x.size), np.int32(np.ravel_multi_index(places, A.in_shape))
    )
    kernel = A.apply(spikes.astype(x.dtype).reshape(A.in_shape))
    nonnegative = (_negative_share(kernel) < _STRAY) & (_negative_share(problem.b) < _STRAY)
    # Where the data barely see x, as in a margin, it stays smooth, and that may be most of it.
    seen = jnp.maximum(A.adjoint(jnp.ones_like(kernel)).ravel(), 0)
    negative = jnp.maximum(_negative_share(x), _negative_share(x * divide(seen, jnp.max(seen))))
    changes = total(((x[1:] < 0) != (x[:-1] < 0)).astype(x.dtype))
    oscillates = changes > jnp.clip(_SIGN_CHANGES * solution.dof, _FEWEST_DOF, _MANY_CHANGES)
    return found | (nonnegative & oscillates & (negative > _NEGATIVE))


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
