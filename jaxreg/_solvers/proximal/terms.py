"""An objective as ½ Σ ρ ‖K x − target‖² + Σ g(K x) − ⟨force, x⟩, free of units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat.jaxprs import alike
from jaxreg._core.linalg import abs2, divide
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator
from jaxreg._operators.partials import Partials
from jaxreg._terms.base import Convex
from jaxreg._terms.likelihoods import Likelihood


@pytree
class Fit(Convex):
    """The misfit to the data b."""

    likelihood: Likelihood
    b: Array
    _smooth = True

    @property
    def _walled(self) -> bool:
        return self.likelihood._walled

    def _moreau(self, v: Array, t: Array) -> Array:
        return self.likelihood._moreau(v, t, self.b)


@pytree
class Within(Convex):
    """Zero between two bounds, and infinite outside."""

    lower: Array
    upper: Array

    def _prox(self, v: Array, t: Array) -> Array:
        return jnp.where(v <= self.lower, self.lower, jnp.where(v >= self.upper, self.upper, v))

    def _moreau(self, v: Array, t: Array) -> Array:
        """Exactly zero inside, however the compiler rounds v for each use."""
        return jnp.where((v <= self.lower) | (v >= self.upper), v - self._prox(v, t), 0)

    def _preimage(self, z: Array, push: Array) -> Array:
        return z + push + jnp.sign(push) * jnp.abs(z)  # a small push would be rounded away


@pytree
class Restricted(Convex):
    """A function of only part of an array, which lets a periodic operator stand for another.

    Attributes:
        window: the start and the end of that part along each axis.
        weights: factors on it.
        seams: differences, of which the ones that wrap around do not count.
    """

    function: Convex
    window: tuple[tuple[int, int], ...] = static()
    weights: Array | None = None
    seams: Partials | None = None

    @property
    def _smooth(self) -> bool:  # type: ignore[override]
        return self.function._smooth

    @property
    def _slices(self) -> tuple[slice, ...]:
        return tuple(slice(*ends) for ends in self.window)

    def _part(self, z: Array) -> Array:
        u = z[self._slices]
        return u if self.seams is None else jnp.where(self.seams.inside, u, 0)

    def _moreau(self, v: Array, t: Array) -> Array:
        u, w = self._part(v), self.weights
        if w is None:
            push = self.function._moreau(u, t)
        else:
            push = divide(self.function._moreau(w * u, t * w**2), w)
        ends = zip(self.window, v.shape, strict=True)
        return jnp.pad(push, [(start, n - stop) for (start, stop), n in ends])

    def _preimage(self, z: Array, push: Array) -> Array:
        return self.function._preimage(z, push)


@pytree
class Map:
    """K = operator / gain, between the solver's arrays."""

    operator: Operator
    gain: Array

    def __call__(self, x: Array) -> Array:
        return self.operator.apply(x.reshape(self.operator.in_shape)) * (1 / self.gain)

    def back(self, y: Array, like: Array) -> Array:
        """Kᴴ y."""
        return self.operator.adjoint(y * (1 / self.gain)).reshape(like.shape)


class Square(NamedTuple):
    """½ ρ ‖K x − target‖², which a linear solve handles."""

    K: Map
    rho: Array
    target: Any = 0


@pytree
class Split:
    """g(K x), where g(z) = weight · function(unit · z) / unit². It gets a variable of its own.

    Attributes:
        natural: a ρ of the size of g's curvature, to start from.
        place: 0 for the misfit, then each penalty, and then the bounds.
    """

    K: Map
    function: Convex
    unit: Array
    weight: Array
    natural: Array
    place: int = static()

    def prox(self, v: Array, rho: Array) -> Array:
        """That of g / ρ."""
        return self.function._prox(v * self.unit, self.weight / rho) * (1 / self.unit)

    def push(self, v: Array, rho: Array) -> Array:
        """v − prox(v), which is y / ρ."""
        return self.function._moreau(v * self.unit, self.weight / rho) * (1 / self.unit)

    def bend(self, z: Array, y: Array, rho: Array, dv: Array) -> Array:
        """(I − J) dv, for the Jacobian J of `prox` where z has the multiplier y."""
        v, dv = alike((self.function._preimage(z, y / rho), dv))
        return jax.jvp(lambda v: self.push(v, rho), (v,), (dv,))[1]


@pytree
class Tangent:
    """A `Split`, linearized where z has the multiplier y. For ρ = `natural`, prox(v) = J v + shift.

    That is the proximal map of a quadratic, so that a derivative is found as a solution is.
    """

    split: Split
    z: Array
    y: Array
    natural: Array
    shift: Array

    @property
    def K(self) -> Map:
        return self.split.K

    @property
    def function(self) -> Convex:
        return self.split.function

    def prox(self, v: Array, rho: Array) -> Array:
        return v - self.push(v, rho)

    def push(self, v: Array, rho: Array) -> Array:
        ratio = self.natural / rho
        return self.bend(v, v, rho, v + (ratio - 1) * self.shift) - ratio * self.shift

    def bend(self, z: Array, y: Array, rho: Array, dv: Array) -> Array:
        return self.split.bend(self.z, self.y, rho, dv)


class Splitting(NamedTuple):
    """The terms."""

    squares: list[Square]
    splits: list[Any]
    force: Any = 0

    @property
    def maps(self) -> list[Map]:
        return [term.K for term in (*self.squares, *self.splits)]

    def prepared(self) -> "Splitting":
        """The same, with the work that every product would repeat done once."""
        return jax.tree.map(
            lambda node: node.prepared() if isinstance(node, Operator) else node,
            self,
            is_leaf=lambda node: isinstance(node, Operator),
        )

    def pull(self, x: Array, y: list[Array]) -> Array:
        """Minus the gradient in x of the Lagrangian, for the multipliers y."""
        pushes = [rho * (K(x) - target) for K, rho, target in self.squares]
        return self.force - sum(K.back(v, x) for K, v in zip(self.maps, pushes + y, strict=True))

    def cold(self, x: Array) -> "State":
        """A state to start from."""
        z, no = [split.K(x) for split in self.splits], jnp.bool_(False)
        rho = [split.natural for split in self.splits]
        return State(x, z, [0 * v for v in z], rho, jnp.int32(0), no, ~no)


class State(NamedTuple):
    """An iterate. Each split has z ≈ K x, a subgradient y of g at z, and a ρ.

    Attributes:
        precise: rounding error did not end the iteration.
    """

    x: Array
    z: list[Array]
    y: list[Array]
    rho: list[Array]
    steps: Array
    converged: Array
    precise: Array


def length(*arrays: Array) -> Array:
    """The norm of arrays that are free of units, all together."""
    return jnp.sqrt(sum((jnp.sum(abs2(v)) for v in arrays), np.float32(0)))
