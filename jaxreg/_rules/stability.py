"""Rules that look for the parameter at which the solution changes least."""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import sqrt
from jaxreg._core.pytree import pytree
from jaxreg._problem.path import SummedPath
from jaxreg._rules.base import MinimizingRule
from jaxreg._search.grid import Criterion, Minimum, lowest_index, minimize
from jaxreg._spectral.spectrum import Scales, Spectrum


@pytree
class QuasiOptimality(MinimizingRule):
    """Minimizes ‖L λ dx/dλ‖, or ‖L (xₖ − xₖ₋₁)‖ for a count. It needs no noise level.

    The function tends to zero outside the spectrum, so λ stays between the smallest and the
    largest singular value.
    """

    _first_count = 1
    _density = 0.85

    def _criterion(self, path: SummedPath) -> Criterion:
        return Criterion(lambda p: (path.change(p),))

    def _range(self, spectrum: Scales) -> tuple[Array, Array]:
        return spectrum.smallest, jnp.ones_like(spectrum.smallest)

    def _units(self, value: Array, spectrum: Spectrum) -> Array:
        return sqrt(value) * (spectrum.size / spectrum.scale)


@pytree
class Kitagawa(QuasiOptimality):
    """Kitagawa's rule (1988). It needs no noise level.

    Minimizes ζ = ‖L μ dx/dμ‖², with μ = λ², over the singular values, and then refines λ between
    the neighbours of the best one. ζ is a quarter of the squared quasi-optimality function, but
    this search passes over the dips that lie in the gaps between other singular values. For a
    count the two rules agree.
    """

    def _minimum(self, path: SummedPath, criterion: Criterion) -> Minimum:
        low, high = self._range(path.spectrum)
        nodes = jnp.clip(path.spectrum.power.nodes, low, high)
        best = nodes[lowest_index(criterion(nodes))]
        below = jnp.max(jnp.where(nodes < best * 0.999, nodes, low))
        above = jnp.min(jnp.where(nodes > best * 1.001, nodes, high))
        return minimize(criterion, path.spectrum, low, high, (below, above), self._density)

    def _units(self, value: Array, spectrum: Spectrum) -> Array:
        return value / 4 * (spectrum.size / spectrum.scale) ** 2
