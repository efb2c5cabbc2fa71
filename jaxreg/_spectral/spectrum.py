"""The spectral core: all that filters and rules know about a problem, on every route.

A norm or a trace of a filtered solution is a sum over the modes, Σ w(γᵢ) massᵢ. For filter factors
f, the squared residual has w = (1 − f)² and the masses |βᵢ|², and the degrees of freedom have w = f
and unit masses. So a `Measure` of masses over γ is all that a rule needs, whatever made it.

Everything here is scale-free: γ and λ are in units of `Spectrum.scale`, the data in units of
`Spectrum.size`.
"""

import enum
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat.platforms import segment_sum
from jaxreg._compat.sums import total
from jaxreg._core.autodiff import change, with_slope
from jaxreg._core.linalg import matmul
from jaxreg._core.pytree import pytree, static

T = TypeVar("T")

Weight = Callable[[Array], Array]
"""Maps γ, of shape (k,), entry by entry to weights of shape (k,) or (rows, k)."""

_MOST_NODES = 4096
_COARSE_NODES = 1024
_STENCIL = 6


@jax.custom_jvp
def shares(odds: Array) -> tuple[Array, Array]:
    """A filter factor f and 1 − f, each to full relative accuracy, from the odds f / (1 − f)."""
    rest = 1 / (1 + odds)
    return odds * rest, rest


@shares.defjvp
def _shares_jvp(primals: tuple, tangents: tuple) -> Any:
    # The product rule would cancel where the odds are large.
    both = shares(*primals)
    slope = both[1] * (both[1] * tangents[0])
    return both, (slope, -slope)


@pytree
class Measure:
    """Masses at the nodes γᵢ, which stand for the sums Σ w(γᵢ) massᵢ.

    While the operator is differentiated, nearly equal γᵢ stay coupled (see `svd_derivative`). The
    nodes are then held still, and a sum gains the terms w′(γᵢ) slopeᵢ + ½ w″(γᵢ) curvatureᵢ. They
    are zero, but their tangents are not.

    Attributes:
        outside: the mass beyond the nodes, at γ = 0.
        total: Σ mass + outside, from a formula that does not involve the small nodes.
    """

    nodes: Array
    mass: Array
    outside: Array
    total: Array | None = None
    slope: Array | None = None
    curvature: Array | None = None

    @property
    def whole(self) -> Array:
        """All of the mass."""
        return total(self.mass) + self.outside

    def _parts(self, weight: Weight) -> list[tuple[Array, Array]]:
        if self.slope is None:
            return [(weight(self.nodes), self.mass)]
        if self.curvature is None:
            return list(zip(with_slope(weight, self.nodes), (self.mass, self.slope), strict=True))
        (w, first), (_, second) = with_slope(partial(with_slope, weight), self.nodes)
        return [(w, self.mass), (first, self.slope), (second, self.curvature / 2)]

    def terms(self, weight: Weight) -> Array:
        """Each node's share of the sum."""
        first, *rest = (w * mass for w, mass in self._parts(weight))
        return sum(rest, first)

    def sum(self, weight: Weight) -> Array:
        """Σ w(γᵢ) massᵢ. With a table of weights, a batch of draws is one matrix product."""
        first, *rest = (
            matmul(mass, w.T) if w.ndim == 2 else total(w * mass) for w, mass in self._parts(weight)
        )
        return sum(rest, first)

    def remainder(self, missed: Array, fitted: Callable[[], Array]) -> Array:
        """The mass that a filter leaves, from the sums of a weight w and of 1 − w.

        The tangents of the masses at tiny γ are huge and cancel, so the derivative is taken from
        the sum that gives them no weight, unless the remainder is smaller still.
        """
        direct = missed + self.outside
        if self.total is None:
            return direct
        indirect = self.total - fitted()
        indirect += lax.stop_gradient(direct - indirect)
        return jnp.where(direct < self.total * jnp.min(self.nodes), direct, indirect)

    def times(self, factors: Array) -> "Measure":
        """Each node's mass multiplied by its own factor."""
        slope, curvature = (
            None if m is None else m * factors for m in (self.slope, self.curvature)
        )
        return Measure(self.nodes, self.mass * factors, 0 * self.outside, None, slope, curvature)

    def pinned(self) -> "Measure":
        """The same sums to second order, with the derivatives of the nodes moved to the masses."""
        shift = change(self.nodes)
        slope, curvature = self.mass * shift, self.mass * shift**2
        if self.slope is not None:
            slope, curvature = slope + self.slope, curvature + 2 * self.slope * shift
        curvature = curvature if self.curvature is None else curvature + self.curvature
        is_first_order = self.slope is not None and self.curvature is None
        nodes = lax.stop_gradient(self.nodes)
        return replace(
            self, nodes=nodes, slope=slope, curvature=None if is_first_order else curvature
        )

    def scaled(self, factor: Array) -> "Measure":
        """The measure of factor · γ."""
        slope = None if self.slope is None else self.slope * factor
        curvature = None if self.curvature is None else self.curvature * factor**2
        return replace(self, nodes=self.nodes * factor, slope=slope, curvature=curvature)

    def coarse(self, floor: Array) -> "Measure":
        """Few nodes that give the same sums of smooth weights: Lagrange interpolation in log γ."""
        if self.nodes.size <= _MOST_NODES:
            return self
        lowest = jnp.log(floor * 1e-4)
        spacing = -lowest / (_COARSE_NODES - 1)

        def position(gamma: Array) -> Array:
            return (jnp.log(jnp.maximum(gamma, floor * 1e-4)) - lowest) / spacing

        first = jnp.floor(position(self.nodes)).astype(jnp.int32) - (_STENCIL // 2 - 1)
        first = jnp.clip(first, 0, _COARSE_NODES - _STENCIL)

        def shares(gamma: Array) -> Array:
            u = position(gamma) - first
            rows = [jnp.ones_like(u)] * _STENCIL
            for i in range(_STENCIL):
                rows = [r if j == i else r * ((u - i) / (j - i)) for j, r in enumerate(rows)]
            return jnp.stack(rows)

        cells = segment_sum(self.terms(shares).T, first, _COARSE_NODES)
        mass = jnp.stack([jnp.roll(cells[:, j], j) for j in range(_STENCIL)]).sum(0)
        nodes = jnp.exp(lowest + spacing * jnp.arange(_COARSE_NODES, dtype=floor.dtype))
        return Measure(nodes, mass, self.outside, self.total)


def first_order(tree: T) -> T:
    """`tree`, with measures that are right only to first order.

    `curvature` has no first derivative, and stays in the sum so that a gradient in it is batched as
    the true one is.
    """

    def truncated(node: object) -> object:
        if isinstance(node, Measure) and node.slope is not None and node.curvature is not None:
            return replace(node, slope=node.slope + node.curvature, curvature=None)
        return node

    return jax.tree.map(truncated, tree, is_leaf=lambda node: isinstance(node, Measure))


def held_still(tree: T) -> T:
    """`tree` as a constant, without the terms that its measures keep for derivatives."""

    def plain(node: object) -> object:
        return Measure(node.nodes, node.mass, node.outside) if isinstance(node, Measure) else node

    return lax.stop_gradient(jax.tree.map(plain, tree, is_leaf=lambda n: isinstance(n, Measure)))


class Wrt(enum.Enum):
    """What a path can be differentiated in. Each includes the one before, at a higher cost."""

    NOTHING = enum.auto()
    DATA = enum.auto()
    """b, x0, the bounds and the parameter, which leave a factorization as it is."""
    OPERATORS = enum.auto()
    """A, L, the noise and the unpenalized subspace."""


@pytree
class Scales:
    """The units of a problem, and the range in which a search looks for λ.

    Attributes:
        scale: the unit of λ: the largest finite γ, in the user's units.
        size: the magnitude of b, in the user's units.
        floor: the smallest λ that the dtype resolves.
        smallest: the smallest γ above the floor.
        empty: the unpenalized part fits the data to rounding, so there is nothing to choose.
        breadth: how many more decades γ can span than singular values can, as a factor.
    """

    scale: Array
    size: Array
    floor: Array
    smallest: Array
    empty: Array
    breadth: float = static()


@pytree
class Spectrum(Scales):
    """The penalized part of a problem in the basis that diagonalizes it.

    Attributes:
        power: the data, |βᵢ|², and the residual outside their span.
        count: one for each mode, and the rows beyond them. Its sums are traces.
        error_power: `power`, weighted by the squared length of each mode of x, so that its sums
            estimate ‖x‖² rather than ‖L x‖². None in standard form.
        error_count: one for each mode, weighted likewise.
        rows: the number of data that count, as a float.
        nullity: the number of unpenalized modes.
        largest: the largest γ, which is 1, with its derivative.
        top: a mean of the largest γ, which has a derivative even where they repeat.
        error_unit: what the root of a sum over `error_power` is in, as a norm of x.
        whitened: the user gave the noise's deviations, so that it has unit variance.
    """

    power: Measure
    count: Measure
    error_power: Measure | None
    error_count: Measure
    rows: Array
    nullity: Array
    largest: Array
    top: Array
    error_unit: Array
    whitened: bool = static()

    def relative(self, measure: Measure) -> Measure:
        """A measure over γ / `top` with constant nodes, so that a batch shares tables of weights
        in reverse mode too."""
        measure = measure.scaled(1 / self.top)
        return measure if self.power.total is None else measure.pinned()

    def coarse(self) -> "Spectrum":
        """The same spectrum with few enough nodes for tables of weights."""
        return replace(
            self,
            power=self.power.coarse(self.floor),
            count=self.count.coarse(self.floor),
            error_power=self.error_power and self.error_power.coarse(self.floor),
            error_count=self.error_count.coarse(self.floor),
        )


class Health(NamedTuple):
    """The limits of a decomposition, which rules and `solve` turn into a status.

    Attributes:
        finite: the operators were.
        singular: the null spaces of A and L meet.
        limited: the spectrum fades into rounding error, so the dtype limits λ.
        deficient: the spectrum ends at a gap, so the last count is the rank.
        unfinished: more steps would lead to less regularized solutions than any so far.
        unsettled: the step budget ran out while the solution was still changing.
        lost: columns of very different sizes may have hidden modes that matter.
        ceiling: the largest finite λ that the dtype resolves.
    """

    finite: Array
    singular: Array
    limited: Array
    deficient: Array
    unfinished: Array | bool = False
    unsettled: Array | bool = False
    lost: Array | bool = False
    ceiling: Array | float = math.inf
