"""Total generalized variation, whose field v joins x as an unknown, along a first axis.

Component i of v lies between the pixels along axis i, as that of ∇x does. The term is a function of

    K (x, v) = (∇x − v,  r E v),    with the symmetrized gradient E.

Let s hold the symbols of the differences, and ℓ = |s|². In the FFT, or the DCT with a sine
transform along each component's own axis, ρ KᴴK has one small block for each frequency:

    ρ [ ℓ    −sᴴ                          ]
      [ −s   (1 + r² ℓ / 2) I + r² s sᴴ / 2 ]

Eliminating v leaves the symbol ℓ r² ℓ / (1 + r² ℓ) for x, so the linear step stays exact.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.linalg import divide, real_dtype, sqrt
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Product, Shape
from jaxreg._operators.operands import WEAKEST
from jaxreg._operators.partials import Partials
from jaxreg._solvers.proximal.layout import Layout, Term
from jaxreg._solvers.proximal.linear import Diagonalized, Inexact, LinearStep, Step
from jaxreg._solvers.proximal.terms import Map, Splitting, add
from jaxreg._terms.base import Convex, clipped, modulus

_BALANCE = 3.0
"""r, which gives the second part its own ρ. It took the fewest steps on photographs and ramps."""


@pytree
class _First(Operator):
    """(x, v) ↦ x."""

    out_shape: Shape = static()

    dtype = WEAKEST

    @property
    def in_shape(self) -> Shape:
        return (1 + len(self.out_shape), *self.out_shape)

    def apply(self, x: Array) -> Array:
        return x[0]


@pytree
class _Differences(Operator):
    """K. The diagonal of E comes first, and then each other pair once, times √2."""

    grid: Shape = static()
    boundary: str = static()

    dtype = WEAKEST

    @property
    def in_shape(self) -> Shape:
        return (1 + len(self.grid), *self.grid)

    @property
    def out_shape(self) -> Shape:
        d = len(self.grid)
        return (d * (d + 3) // 2, *self.grid)

    def along(self, axis: int) -> Partials:
        return Partials(self.grid, (axis,), self.boundary)

    def apply(self, unknowns: Array) -> Array:
        (x, *v), D = unknowns, [self.along(axis) for axis in range(len(self.grid))]
        first = [one.apply(x)[0] - part for one, part in zip(D, v, strict=True)]
        second = [-one.adjoint(part[None]) for one, part in zip(D, v, strict=True)]
        if self.boundary != "periodic":
            v = [jnp.where(one.inside[0], part, 0) for one, part in zip(D, v, strict=True)]
        for i, j in itertools.combinations(range(len(D)), 2):
            second.append((D[j].apply(v[i]) + D[i].apply(v[j]))[0] * 0.5**0.5)
        return jnp.stack(first + [_BALANCE * part for part in second])


@pytree
class _Lengths(Convex):
    """The two sums of lengths, over the entries that lie within an x of `shape`."""

    ratio: Array
    shape: Shape = static()

    def _part(self, z: Array) -> Array:
        places, axes = jnp.indices(z.shape[1:], sparse=True), range(len(self.shape))

        def within(ends_early: Shape, starts_late: int | None = None) -> Array:
            inside = jnp.ones(z.shape[1:], bool)
            for i, n in enumerate(self.shape):
                inside &= (places[i] >= int(i == starts_late)) & (places[i] < n - (i in ends_early))
            return inside

        masks = [within((i,)) for i in axes] + [within((i,), i) for i in axes]
        return jnp.where(jnp.stack([*masks, *map(within, itertools.combinations(axes, 2))]), z, 0)

    def _root(self, z: Array) -> Array:
        first, second = (
            jnp.sum(modulus(u, 0)) for u in jnp.split(self._part(z), [len(self.shape)])
        )
        return sqrt(first + self.ratio / _BALANCE * second)

    def _moreau(self, v: Array, t: Array) -> Array:
        first, second = jnp.split(self._part(v), [len(self.shape)])
        limit = t * self.ratio / _BALANCE
        return jnp.concatenate([clipped(first, t, True), clipped(second, limit, True)])


def lifted(layout: Layout, place: int, ratio: Array, shape: Shape) -> Layout:
    """The layout for the unknown (x, v). The term at `place` has stood for one on ∇x so far."""
    first = _First(layout.grid)
    terms = [term._replace(operator=Product(term.operator, first)) for term in layout.terms]
    terms[place] = Term(
        _Differences(layout.grid, layout.boundary or "reflect"), _Lengths(ratio, shape)
    )
    return layout._replace(terms=terms, has_field=True)


@pytree
class _Coupled(LinearStep):
    """`reduced` is the step for x once v is eliminated. `index` is that of K among the maps."""

    reduced: Diagonalized
    K: _Differences
    index: int = static()

    @property
    def seen(self) -> Array:
        return self.reduced.seen

    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        transform, own, r2 = self.reduced.transform, rho[self.index], _BALANCE**2
        D, wraps = [self.K.along(axis) for axis in transform.axes], transform.name == "FFT"
        squares = [transform.kept(one.eigenvalues(one.boundary, own.dtype)) for one in D]
        if wraps:
            angles = np.ix_(*(2j * np.pi * np.fft.fftfreq(n) for n in transform.shape))
            dtype = jnp.result_type(own.dtype, jnp.complex64)
            s = [
                transform.kept(jnp.broadcast_to(np.expm1(a).astype(dtype), transform.shape))
                for a in angles
            ]
        else:
            s = list(map(jnp.sqrt, squares))
        whole, gain = 1 + r2 * add(*squares), divide(self.seen, self.reduced.total(rho))

        # A sine transform is the cosine transform of a difference, over its symbol.
        def forward(i: int, v: Array) -> Array:
            return (
                transform.forward(v)
                if wraps
                else divide(transform.forward(D[i].adjoint(v[None])), s[i])
            )

        def backward(i: int, coefficients: Array, given: Array) -> Array:
            if wraps:
                return transform.backward(coefficients)
            inner = D[i].apply(transform.backward(divide(coefficients, s[i])))[0]
            return jnp.where(D[i].inside[0], inner, given / own)

        def apply(r: Array) -> Array:
            parts = list(itertools.starmap(forward, enumerate(r[1:])))
            along = add(*(a.conj() * b for a, b in zip(s, parts, strict=True))) / whole
            x, scale = gain * (transform.forward(r[0]) + along), 2 / (own * (1 + whole))
            shared = x / whole - r2 / 2 * scale * along
            v = [
                backward(i, scale * part + s[i] * shared, r[1 + i]) for i, part in enumerate(parts)
            ]
            return jnp.stack([transform.backward(x), *v])

        return apply

    def memo(self, terms: Splitting, x: Array, last: None = None) -> None:
        """An exact step needs none."""

    def stepper(self, terms: Splitting, like: Array) -> Callable[[list[Array]], Step]:
        held = -terms.gradient(0 * like, terms.cold(like).y)

        def at(rho: list[Array]) -> Step:
            inverse = self.inverse([square.rho for square in terms.squares] + rho)

            def step(_: Array, memo: None, targets: list[Array]) -> Any:
                each = zip(terms.splits, rho, targets, strict=True)
                x = inverse(add(held, *(split.K.back(r * t, like) for split, r, t in each)))
                return x, None, [split.K(x) for split in terms.splits], 1

            return step

        return at


def field_step(layout: Layout, terms: Splitting, dtype: DTypeLike) -> LinearStep:
    """The linear step for a lifted layout."""
    maps, exact = terms.maps, layout.boundary is not None
    index, K = next(
        (i, M.operator) for i, M in enumerate(maps) if isinstance(M.operator, _Differences)
    )
    gradient = Partials(layout.grid, tuple(range(len(layout.grid))), K.boundary)
    of_x = [Map(getattr(M.operator, "left", gradient), M.gain) for M in maps]
    reduced = Diagonalized.of(of_x, layout.grid, K.boundary, dtype, exact)
    symbols, squares = list(reduced.symbols), reduced.symbols[index].astype(real_dtype(dtype))
    symbols[index] = _BALANCE**2 * squares**2 / (1 + _BALANCE**2 * squares)
    coupled = _Coupled(replace(reduced, symbols=symbols), K, index)
    return coupled if exact else Inexact(coupled)
