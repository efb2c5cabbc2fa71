"""The linear step: the x that minimizes ½ Σ ρ ‖K x − target‖² − ⟨force, x⟩ over all terms.

It is exact for a periodic, "valid" or symmetric reflecting convolution, with any mask or weights,
and with differences, wavelets and bounds. Otherwise it is a few steps of conjugate gradients,
preconditioned by the FFT, the DCT, a Cholesky factor, an SVD or a diagonal.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.lapack import cholesky_solve, svd
from jaxreg._core.linalg import SAFETY, abs2, adjoint, divide, eps, real_dtype
from jaxreg._core.pytree import pytree, static
from jaxreg._linalg.cg import descend
from jaxreg._linalg.transform import Transform
from jaxreg._operators import kinds, structure
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.partials import Partials
from jaxreg._solvers.proximal.hessian import Full, HessianTerm, Storage, flat, shaped
from jaxreg._solvers.proximal.layout import ISOMETRIES, Layout
from jaxreg._solvers.proximal.terms import Map, Splitting, add
from jaxreg._spectral.kronecker import along_factors, kronecker_factors

Step = Callable[[Array, Any, list[Array]], tuple[Array, Any, list[Array], Any]]
"""From the last x, a memo of it and the splits' targets, to the new x, its memo, the splits' K x,
and the number of products."""

_LARGEST_SVD = 4e9
_LARGEST_CHOLESKY = 2048


class LinearStep(abc.ABC):
    """A way to take that step."""

    remembers: ClassVar[bool] = False
    """Its `memo` holds more than follows from x, and so is given the last one."""

    def around(self, terms: Splitting, x: Array) -> "LinearStep":
        """The step for a solve that starts at x."""
        return self

    @property
    def seen(self) -> Array | bool:
        """The directions that some term feels, as far as is known."""
        return True

    @abc.abstractmethod
    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        """That of Σ ρ KᴴK over the squares and then the splits, or something near it."""

    @abc.abstractmethod
    def memo(self, terms: Splitting, x: Array, last: Any = None) -> Any:
        """What one step passes to the next."""

    @abc.abstractmethod
    def stepper(self, terms: Splitting, like: Array) -> Callable[[list[Array]], Step]:
        """The step, for given ρ of the splits."""


@pytree
class Diagonalized(LinearStep):
    """The FFT or the DCT-II, and each term's KᴴK in it.

    Attributes:
        gains: the eigenvalues of K itself, for a convolution.
    """

    symbols: list[Array]
    gains: list[Array | None]
    transform: Transform = static()

    @classmethod
    def of(
        cls, maps: list[Map], grid: Shape, boundary: str, dtype: DTypeLike, exact: bool
    ) -> "Diagonalized":
        """Unless the transform is `exact`, the symbols only resemble the terms."""
        transform = Transform.of("FFT" if boundary == "periodic" else "DCT", grid, dtype)
        real, symbols, gains = real_dtype(dtype), [], []
        for K in maps:
            M, gain = K.operator, None
            if exact and isinstance(M, kinds.Convolution):
                gain = M.eigenvalues() / K.gain
                values = abs2(gain)
            elif isinstance(M, Partials) and M.in_shape == grid:
                values = M.eigenvalues(boundary, real) / K.gain**2
            elif isinstance(M, ISOMETRIES):
                values = jnp.broadcast_to(1 / K.gain**2, grid)
            else:
                found = structure.symbol(M, grid, boundary == "periodic", dtype)
                values = _level(K, dtype) * (jnp.ones(grid, real) if found is None else found)
            symbols.append(transform.kept(values))
            gains.append(None if gain is None else transform.kept(gain))
        return cls(symbols, gains, transform)

    @property
    def seen(self) -> Array:
        """The frequencies that some term feels."""
        least = (SAFETY * eps(self.symbols[0].dtype)) ** 2
        return functools.reduce(jnp.logical_or, (s > least * jnp.max(s) for s in self.symbols))

    def total(self, rho: list[Array]) -> Array:
        return add(*map(jnp.multiply, rho, self.symbols))

    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        total = self.total(rho)
        gain = 1 / (total + 10 * eps(total.dtype) * jnp.mean(total))
        return functools.partial(self.transform.filtered, gain)

    def _transformed(self, parts: Any, extra: Any, like: Array) -> Any:
        """The transform of extra + Σ Kᴴ v, with one for each convolution and one for the rest."""
        rest = [K.back(v, like) for K, gain, v in parts if gain is None] + extra
        coefficients = [
            gain.conj() * self.transform.forward(v) for K, gain, v in parts if gain is not None
        ]
        coefficients += [self.transform.forward(add(*rest))] if rest else []
        return add(*coefficients) if coefficients else 0

    def memo(self, terms: Splitting, x: Array, last: Any = None) -> None:
        """An exact step needs none."""

    def stepper(self, terms: Splitting, like: Array) -> Callable[[list[Array]], Step]:
        """The exact step, for given ρ of the splits."""
        squares, splits, force, *_ = terms
        fixed = zip(squares, self.gains, strict=False)
        sources = [(s.K, gain, s.rho * s.target) for s, gain in fixed if jnp.ndim(s.target)]
        held = self._transformed(sources, [force] if jnp.ndim(force) else [], like)
        maps, gains = [split.K for split in splits], self.gains[len(squares) :]

        def at(rho: list[Array]) -> Step:
            reciprocal = divide(self.seen, self.total([square.rho for square in squares] + rho))

            def step(_: Array, memo: None, targets: list[Array]) -> Any:
                sources = list(zip(maps, gains, map(jnp.multiply, rho, targets), strict=True))
                coefficients = reciprocal * (held + self._transformed(sources, [], like))
                x = self.transform.backward(coefficients)
                pairs = zip(maps, gains, strict=True)
                images = [
                    K(x) if g is None else self.transform.backward(g * coefficients)
                    for K, g in pairs
                ]
                return x, None, images, 1

            return step

        return at


def _level(K: Map, dtype: DTypeLike) -> Array:
    """The mean of the diagonal of KᴴK."""
    return (structure.rms_column_norm(K.operator, dtype) / K.gain) ** 2


@pytree
class Singular:
    """The right singular vectors of one term, a matrix or a Kronecker product. The others count
    as multiples of the identity, which is exact for the lasso and for bounds."""

    bases: list[Array]
    squares: Array
    levels: list[Array]
    index: int = static()

    @classmethod
    def of(cls, maps: list[Map], index: int, dtype: DTypeLike) -> "Singular":
        factors = kronecker_factors(maps[index].operator)
        found = [svd(jnp.nan_to_num(factor.to_dense(dtype)))[1:] for factor in factors]
        values = functools.reduce(jnp.multiply, jnp.ix_(*(sigma for sigma, _ in found)))
        squares = (values.ravel() / maps[index].gain) ** 2
        return cls([Vh for _, Vh in found], squares, [_level(K, dtype) for K in maps], index)

    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        own = rho[self.index] * self.squares
        rest = sum(r * self.levels[i] for i, r in enumerate(rho) if i != self.index)
        rest += 100 * eps(own.dtype) * jnp.max(own)  # the subtraction below must stay positive
        V = [adjoint(Vh) for Vh in self.bases]

        def apply(r: Array) -> Array:
            taken = along_factors(V, own / (own + rest) * along_factors(self.bases, r))
            return (r - taken.reshape(r.shape)) / rest

        return apply


@pytree
class Diagonals:
    """The diagonal of each term's KᴴK."""

    diagonals: list[Array]

    @classmethod
    def of(cls, maps: list[Map], grid: Shape, dtype: DTypeLike) -> "Diagonals":
        def shape(M: Operator) -> Any:
            return 1 if isinstance(M, Partials) else structure.diagonal(M, grid, dtype)

        return cls([_level(K, dtype) * shape(K.operator) for K in maps])

    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        total = sum(r * d for r, d in zip(rho, self.diagonals, strict=True))
        return lambda r: r / jnp.where(total > 0, total, 1)


@pytree
class Grams:
    """Each term's KᴴK as a matrix. Their sum is factorized whenever ρ changes."""

    matrices: list[Array]

    @classmethod
    def of(cls, maps: list[Map], like: Array) -> "Grams":
        return cls([jnp.nan_to_num(Full().matrix([(K, lambda u: u)], like)) for K in maps])

    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        C = Full().factor(add(*map(jnp.multiply, rho, self.matrices)))
        return lambda r: shaped(cholesky_solve(C, flat(r)), r)


@pytree
class Additive:
    """The mean of two inverses: one is right where A dominates, and one where the penalty does."""

    first: Singular
    second: Diagonalized

    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        first, second = self.first.inverse(rho), self.second.inverse(rho)
        return lambda r: (first(r) + second(r)) / 2


def preconditioner_for(operators: list[Operator], grid: Shape) -> str:
    """Its name, for the misfit's operator and then the others."""
    A, *others = operators
    factors, (m, n) = kronecker_factors(A), A.shape
    isometries = all(isinstance(L, ISOMETRIES) for L in others)
    if isinstance(A, kinds.Dense) and not isometries and n <= min(8 * m, _LARGEST_CHOLESKY):
        return "Cholesky factor"
    work, transform = (
        sum(min(f.shape) ** 2 * max(f.shape) for f in factors),
        structure.preferred_transform(operators, grid),
    )
    if (len(factors) > 1 or isinstance(factors[0], kinds.Dense)) and work <= _LARGEST_SVD:
        return "SVD" if isometries or transform is None else f"SVD and the {transform}"
    return transform or "diagonal"


class _Memo(NamedTuple):
    """Minus the squares' gradient at x, and the splits' K x. Updating them saves a product."""

    descent: Array
    images: list[Array]


@pytree
class Inexact(LinearStep):
    """A few steps of conjugate gradients from the last x. Their error fades as x settles."""

    preconditioner: LinearStep | Singular | Diagonals | Grams | Additive

    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        return self.preconditioner.inverse(rho)

    def memo(self, terms: Splitting, x: Array, last: Any = None) -> _Memo:
        squares = terms._replace(splits=[])
        descent = -squares.gradient(x, []) if squares.squares else squares.force + jnp.zeros_like(x)
        return _Memo(descent, [split.K(x) for split in terms.splits])

    def stepper(self, terms: Splitting, like: Array) -> Callable[[list[Array]], Step]:
        maps = [split.K for split in terms.splits]

        def at(rho: list[Array]) -> Step:
            every = [square.rho for square in terms.squares] + rho
            inverse = self.preconditioner.inverse(every)

            def spread(images: Any) -> Any:
                return sum(K.back(r * v, like) for K, r, v in zip(maps, rho, images, strict=True))

            def H(d: Array) -> Array:
                held = (K.back(r * K(d), d) for K, r, _ in terms.squares)
                return sum(held, spread(K(d) for K in maps))

            def step(x: Array, memo: _Memo, targets: list[Array]) -> Any:
                g = memo.descent + spread(map(jnp.subtract, targets, memo.images))
                found = descend(H, inverse, g, 0.5, 50)
                x += found.x
                images, descent = [K(x) for K in maps], memo.descent
                if terms.squares:
                    descent = found.r - spread(map(jnp.subtract, targets, images))
                return x, _Memo(descent, images), images, jnp.maximum(found.steps, 1)

            return step

        return at


def linear_step(layout: Layout, terms: Splitting, dtype: DTypeLike) -> LinearStep:
    """The best that the structure allows."""
    maps, grid = terms.maps, layout.grid
    if layout.boundary is not None:
        return Diagonalized.of(maps, grid, layout.boundary, dtype, exact=True)
    kind = preconditioner_for(layout.operators, grid)
    if kind == "Cholesky factor":
        return Inexact(Grams.of(maps, jnp.zeros(grid, dtype)))
    if kind == "diagonal":
        return Inexact(Diagonals.of(maps, grid, dtype))
    if kind == "SVD":
        return Inexact(Singular.of(maps, terms.misfit, dtype))
    boundary = "periodic" if kind.endswith("FFT") else "reflect"
    alike = Diagonalized.of(maps, grid, boundary, dtype, exact=False)
    return Inexact(
        Additive(Singular.of(maps, terms.misfit, dtype), alike) if "SVD" in kind else alike
    )


@pytree
class MatrixFree(Storage):
    """No Hessian is formed. ADMM's linear step at these ρ preconditions products with it."""

    step: LinearStep
    rho: list[Array]
    factorizes = False

    def matrix(self, terms: list[HessianTerm], like: Array) -> Array:
        return jnp.zeros((), real_dtype(like.dtype))

    def diagonal(self, H: Array) -> Array:
        return H

    def inverse(self, H: Array, shift: Array, like: Array) -> Callable[[Array], Array]:
        return self.step.inverse(self.rho)
