"""A problem as its solvers see it: ½ Σ ρ ‖K x − target‖² + Σ g(K x) − ⟨force, x⟩, free of units."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._compat.varying import alike
from jaxreg._core.linalg import abs2, dot, eps
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator
from jaxreg._terms.base import Convex

LEAST = 1e-2
"""The share of the variation that the data suggest below which that of x does not matter."""


@pytree
class Map:
    """K = operator / gain, between the solver's arrays. Its columns have lengths near 1."""

    operator: Operator
    gain: Array

    def __call__(self, x: Array) -> Array:
        return self.operator.apply(x.reshape(self.operator.in_shape)) * (1 / self.gain)

    def back(self, y: Array, like: Array) -> Array:
        """Kᴴ y."""
        return self.operator.adjoint(y * (1 / self.gain)).reshape(like.shape)


class SumOfSquares(NamedTuple):
    """½ ρ ‖K x − target‖², which a linear solve handles."""

    K: Map
    rho: Array
    target: Array | int = 0

    def value(self, x: Array) -> Array:
        return self.rho / 2 * jnp.sum(abs2(self.K(x) - self.target))


@pytree
class Split:
    """g(K x), where g(z) = weight · function(unit · z) / unit². It gets a variable z of its own.

    Attributes:
        initial: a ρ of the size of g's curvature, to start from.
        place: 0 for the misfit, then each penalty, and then the bounds.
        is_x: K is the identity, and z, which has g's zeros and bounds exactly, stands for x.
    """

    K: Map
    function: Convex
    unit: Array
    weight: Array
    initial: Array
    place: int = static()
    is_x: bool = static(default=False)

    def value(self, z: Array) -> Array:
        """g(z), but zero where it is an infinite wall."""
        return self.weight * (self.function._root(z * self.unit) / self.unit) ** 2

    def worth(self, z: Array, y: Array) -> Array:
        """Its part of the objective against which a gap is measured."""
        return self.value(z)

    def prox(self, v: Array, rho: Array) -> Array:
        """That of g / ρ."""
        return self.function._prox(v * self.unit, self.weight / rho) * (1 / self.unit)

    def moreau(self, v: Array, rho: Array) -> Array:
        """v − prox(v), which is y / ρ for a subgradient y of g at prox(v)."""
        return self.function._moreau(v * self.unit, self.weight / rho) * (1 / self.unit)

    def moreau_jvp(self, z: Array, y: Array, rho: Array, dv: Array) -> Array:
        """(I − J) dv, for the Jacobian J of `prox` where z has the multiplier y."""
        v, dv = alike((self.function._preimage(z, y / rho), dv))
        return jax.jvp(lambda v: self.moreau(v, rho), (v,), (dv,))[1]

    def gap(self, z: Array, y: Array, error: Array) -> Array:
        """How far g(z + error) lies above its tangent at z, whose slope is y."""
        return jnp.abs(self.value(z + error) - self.value(z) - dot(y, error))


@pytree
class Tangent(Split):
    """A `Split`, linearized where z has the multiplier y. At ρ = `initial`, prox(v) = J v + shift.

    That is the proximal map of a quadratic, so that a derivative is found as a solution is.
    """

    z: Array = None  # type: ignore[assignment]
    y: Array = None  # type: ignore[assignment]
    shift: Array = None  # type: ignore[assignment]

    @property
    def _original(self) -> Split:
        return Split(self.K, self.function, self.unit, self.weight, self.initial, self.place)

    def prox(self, v: Array, rho: Array) -> Array:
        return v - self.moreau(v, rho)

    def moreau(self, v: Array, rho: Array) -> Array:
        ratio = self.initial / rho
        return self.moreau_jvp(v, v, rho, v + (ratio - 1) * self.shift) - ratio * self.shift

    def moreau_jvp(self, z: Array, y: Array, rho: Array, dv: Array) -> Array:
        return self._original.moreau_jvp(self.z, self.y, rho, dv)

    def worth(self, z: Array, y: Array) -> Array:
        return jnp.abs(dot(y, z))

    def gap(self, z: Array, y: Array, error: Array) -> Array:
        """At a kink the quadratic is a constraint. This is what breaking it is worth."""
        return jnp.sum(jnp.abs(y * error))


@pytree
class SmoothTerm:
    """g(K x) as for a `Split`, but known by its gradient.

    Attributes:
        at: if given, it stands for its own second-order term around that K x.
    """

    K: Map
    function: Convex
    unit: Array
    weight: Array
    initial: Array
    place: int = static()
    at: Array | None = None

    def _own(self, z: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(self.function._value)(alike((z * self.unit, self))[0])
        factor = self.weight / self.unit
        return factor * (value / self.unit), factor * gradient.conj()

    def with_gradient(self, z: Array) -> tuple[Array, Array]:
        """g(z) and its gradient."""
        if self.at is None:
            return self._own(z)
        gradient = self.hessian(z)(z)
        return dot(z, gradient) / 2, gradient

    def hessian(self, z: Array) -> Callable[[Array], Array]:
        """Products with that of g at z. What they share is worked out here."""
        at = alike((z if self.at is None else self.at, self))[0]
        product = jax.linearize(lambda z: self._own(z)[1], at)[1]
        return lambda dz: product(alike((dz, at))[0])


class State(NamedTuple):
    """An iterate. Each split has z ≈ K x, a subgradient y of g at z, and a ρ.

    Attributes:
        converged: the iteration ended by itself, and not for lack of steps.
        precise: rounding error did not end it, and does not move x beyond the tolerance.
    """

    x: Array
    z: list[Array]
    y: list[Array]
    rho: list[Array]
    steps: Array
    converged: Array
    precise: Array


class Splitting(NamedTuple):
    """The terms.

    Attributes:
        least: the variation of an entry of x that is too small to matter.
        baseline: the size of an entry of what was taken out of x beforehand.
    """

    squares: list[SumOfSquares]
    splits: list[Split]
    force: Array | int = 0
    least: Array | float = 1e-3
    baseline: Array | int = 0
    smooths: tuple[SmoothTerm, ...] = ()

    @property
    def maps(self) -> list[Map]:
        return [term.K for terms in (self.squares, self.splits, self.smooths) for term in terms]

    @property
    def misfit(self) -> int:
        """Its index among the `maps`."""
        places = [term.place for terms in (self.splits, self.smooths) for term in terms]
        return len(self.squares) + places.index(0) if 0 in places else 0

    @property
    def may_have_saddles(self) -> bool:
        return not all(term.function._is_convex or term.at is not None for term in self.smooths)

    def smooth_parts(self, x: Array) -> list[tuple[Array, Array]]:
        """The value of each smooth term, and its gradient in K x."""
        return [term.with_gradient(term.K(x)) for term in self.smooths]

    def prepared(self) -> "Splitting":
        """The same, with the work that every product would repeat done once."""
        return jax.tree.map(
            lambda node: node.prepared() if isinstance(node, Operator) else node,
            self,
            is_leaf=lambda node: isinstance(node, Operator),
        )

    def value(self, x: Array) -> Array:
        """The objective, without any walls."""
        splits = (split.value(split.K(x)) for split in self.splits)
        smooths = (value for value, _ in self.smooth_parts(x))
        return add(*(square.value(x) for square in self.squares), *splits, *smooths)

    def gradient(self, x: Array, y: list[Array]) -> Array:
        """That of the Lagrangian in x, for the multipliers y."""
        every = [rho * (K(x) - target) for K, rho, target in self.squares] + y
        every += [gradient for _, gradient in self.smooth_parts(x)]
        return add(*(K.back(v, x) for K, v in zip(self.maps, every, strict=True))) - self.force

    def cold(self, x: Array) -> State:
        """A state to start from."""
        z, no = [split.K(x) for split in self.splits], jnp.bool_(False)
        rho = [split.initial for split in self.splits]
        return State(x, z, [0 * v for v in z], rho, jnp.int32(0), no, ~no)

    def primal(self, state: State) -> Array:
        """The x to report: with exact zeros, and within any bounds, which come last."""
        x = state.x
        for split, z, y in zip(self.splits, state.z, state.y, strict=True):
            if split.is_x:
                x = split.function._snapped(x * split.unit, z * split.unit, y) * (1 / split.unit)
        return x

    def rounding(self, x: Array) -> Array:
        """The length of one rounding error in each entry of the whole x."""
        return eps(x.dtype) * (length(x) + self.baseline * x.size**0.5)

    def variation(self, x: Array, tolerance: Array) -> Array:
        """The length against which errors in x are measured. A constant adds only its rounding."""
        return length(x - jnp.mean(x)) + self.least * x.size**0.5 + self.rounding(x) / tolerance


def add(*arrays: Array) -> Array:
    """Their sum. Python's would start with a pass that adds zero."""
    return functools.reduce(jnp.add, arrays)


def length(*arrays: Array) -> Array:
    """The norm of arrays that are free of units, all together."""
    return jnp.sqrt(sum((jnp.sum(abs2(v)) for v in arrays), np.float32(0)))
