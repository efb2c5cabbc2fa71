"""The corner of the L-curve (Hansen and O'Leary 1993).

With u = log ‖A x − b‖² and v = log ‖L x‖², and primes for derivatives in log λ, the curvature is

    κ = 2 (u′ v″ − u″ v′) / (u′² + v′²)^(3/2).

A spectrum gives it exactly. Any other solver gives it as the turn between two solutions.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import derivative
from jaxreg._core.linalg import divide, floored_log, sqrt
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status, first_status
from jaxreg._problem.path import Choice, Path, SummedPath, tikhonov_odds
from jaxreg._problem.statistics import PathStatistics, Statistics
from jaxreg._rules.base import Effort, MinimizingRule, Needs
from jaxreg._search.table import Criterion, Minimum, lowest_index
from jaxreg._spectral.spectrum import Scales

_LEAST_DEPTH = 0.02
"""A discrete corner must lower the product of the two norms by this share on both sides."""

_HALF_STEP = 2**0.5
"""The turn is taken between λ divided by this, and λ times it."""


def _tikhonov_curvature(path: SummedPath) -> Criterion:
    """Tikhonov's identities reduce the two curves' derivatives to three sums."""
    power = path.spectrum.power

    def sums(p: Array) -> tuple[Array, Array, Array]:
        def share(gamma: Array, order: int) -> Array:
            ratio = tikhonov_odds(gamma, p)
            return ratio * (1 / (1 + ratio)) ** order

        return path.misfit(p), power.sum(lambda g: share(g, 2)), power.sum(lambda g: share(g, 3))

    def combine(residual: Array, penalty: Array, rate: Array) -> Array:
        ratio = penalty / residual  # λ² ‖L x‖² / ‖A x − b‖², the inverse of the curve's slope
        inverse = lax.rsqrt(1 + ratio**2)
        return (2 * (1 + ratio) - penalty / rate) * inverse * (ratio * inverse) * inverse

    return Criterion(sums, combine)


def _curvature(path: SummedPath) -> Criterion:
    """For any filter, from the first two derivatives of both squared norms in log λ."""

    def sums(p: Array) -> tuple[Array, ...]:
        def norms(t: Array) -> tuple[Array, Array]:
            return path.misfit(p * jnp.exp(t)), path.penalty(p * jnp.exp(t))

        t = jnp.zeros_like(p)
        return *norms(t), *derivative(norms)(t), *derivative(derivative(norms))(t)

    def combine(r: Array, n: Array, r1: Array, n1: Array, r2: Array, n2: Array) -> Array:
        u1, v1 = r1 / r, n1 / n
        u2, v2 = r2 / r - u1**2, n2 / n - v1**2
        return 2 * (u2 * v1 - u1 * v2) / (u1**2 + v1**2) ** 1.5

    return Criterion(sums, combine)


@pytree
class LCurve(MinimizingRule):
    """The corner of the curve (log ‖A x − b‖, log ‖L x‖). It needs no noise level.

    For λ, the corner is the point of largest curvature, which is computed exactly; the surrogate is
    minus the curvature. For a count, it is the bottom of the deepest valley in the product of the
    two norms, where the curve turns through the slope −1; the surrogate is that product. A curve
    with no corner gives the least regularized solution and `Status.BOUNDARY`.
    """

    _reads = Needs.SUMS
    _density = 0.85

    def _criterion(self, at: Statistics) -> Array:
        # At a minimizer the curve's slope is known: it is −misfit / penalty.
        low, high = at.moved(1 / _HALF_STEP), at.moved(_HALF_STEP)
        before, after = (jnp.arctan(divide(end.penalty, end.misfit)) for end in (low, high))
        across = floored_log(high.misfit) - floored_log(low.misfit)
        down = floored_log(high.penalty / _HALF_STEP**4) - floored_log(low.penalty)
        return -2 * (after - before) / sqrt(across**2 + down**2 + 1e-4)

    def _tabulated(self, path: Path) -> Criterion:
        sums = path.summed()
        if path.discrete:
            return Criterion(lambda p: (jnp.sqrt(sums.misfit(p)) * jnp.sqrt(sums.penalty(p)),))
        return _tikhonov_curvature(sums) if path.tikhonov else _curvature(sums)

    def _effort(self, dense: bool) -> Effort:
        return Effort(1, 4, together=True, negative=True)

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        is_product = isinstance(at, PathStatistics) and at.path.discrete
        return value * (at.size * at.penalty_unit) if is_product else value

    def _range(self, scales: Scales) -> tuple[Array, Array]:
        low, high = super()._range(scales)
        return low, jnp.ones_like(high)

    def _minimum(self, path: Path, criterion: Criterion) -> Minimum:
        best = super()._minimum(path, criterion)
        # Far below the spectrum the curve has all but stopped, and a bend there is no corner.
        none = ~(best.value < 0) | (best.param < path.scales.smallest / 10)
        low = self._range(path.scales)[0]
        return Minimum(
            jnp.where(none, low, best.param), best.value, none | best.at_low, best.at_high
        )

    def _choose(self, path: Path) -> Choice:
        if not path.discrete:
            return super()._choose(path)
        counts = jnp.arange(path.most + 1, dtype=jnp.int32)
        product = self._tabulated(path.coarse())(counts)
        product = jnp.where((counts >= 1) & (counts <= path.last), product, 0)
        # A valley is as deep as it lies below the lower of the peaks on its two sides.
        rim = jnp.minimum(lax.cummax(product), lax.cummax(product, reverse=True))
        level = jnp.where(product > 0, product / rim, 1)
        corner, empty = jnp.min(level) < 1 - _LEAST_DEPTH, path.scales.empty
        count = jnp.where(empty, 0, jnp.where(corner, lowest_index(level), path.last))
        status = first_status((empty, Status.BOUNDARY), (~corner, path.overrun))
        return Choice(count, status, jnp.bool_(False))
