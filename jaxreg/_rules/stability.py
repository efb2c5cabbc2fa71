"""Rules that look for the parameter at which the solution changes least."""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import sqrt
from jaxreg._core.pytree import pytree
from jaxreg._problem.path import Path
from jaxreg._problem.statistics import Statistics
from jaxreg._rules.base import MinimizingRule, Needs
from jaxreg._search.table import Criterion, Minimum, lowest_index, minimize
from jaxreg._spectral.spectrum import Scales


@pytree
class QuasiOptimality(MinimizingRule):
    """Minimizes ‖L λ dx/dλ‖, or ‖L (xₖ − xₖ₋₁)‖ for a count. It needs no noise level.

    The function tends to zero outside the spectrum, so λ stays between the smallest and the
    largest singular value.
    """

    _reads = Needs.SUMS
    _first_count = 1
    _density = 0.85

    def _criterion(self, at: Statistics) -> Array:
        return at.change

    def _range(self, scales: Scales) -> tuple[Array, Array]:
        return scales.smallest, jnp.ones_like(scales.smallest)

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        return sqrt(value) * at.penalty_unit


@pytree
class Kitagawa(QuasiOptimality):
    """Kitagawa's rule (1988). It needs no noise level.

    Minimizes ζ = ‖L μ dx/dμ‖², with μ = λ², over the singular values, and then refines λ between
    the neighbours of the best one. ζ is a quarter of the squared quasi-optimality function, but
    this search passes over the dips that lie in the gaps between other singular values. For a
    count the two rules agree.
    """

    def _minimum(self, path: Path, criterion: Criterion) -> Minimum:
        spectrum = path.summed().spectrum
        low, high = self._range(spectrum)
        nodes = jnp.clip(spectrum.power.nodes, low, high)
        best = nodes[lowest_index(criterion(nodes))]
        below = jnp.max(jnp.where(nodes < best * 0.999, nodes, low))
        above = jnp.min(jnp.where(nodes > best * 1.001, nodes, high))
        return minimize(criterion, low, high, self._density * spectrum.breadth, (below, above))

    def _in_user_units(self, value: Array, at: Statistics) -> Array:
        return value / 4 * at.penalty_unit**2
