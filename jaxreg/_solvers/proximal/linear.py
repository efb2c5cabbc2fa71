"""The linear step: the x that minimizes ½ Σ ρ ‖K x − target‖² − ⟨force, x⟩ over all terms."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.lapack import svd
from jaxreg._core.linalg import SAFETY, abs2, adjoint, divide, eps, real_dtype
from jaxreg._core.pytree import pytree, static
from jaxreg._linalg.cg import descend
from jaxreg._linalg.transform import Transform
from jaxreg._operators import kinds, structure
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.partials import Partials
from jaxreg._solvers.proximal.layout import ISOMETRIES
from jaxreg._solvers.proximal.terms import Map, Splitting
from jaxreg._spectral.kronecker import along_factors, kronecker_factors

Step = Callable[[Array, Any, list[Array]], tuple[Array, Any, list[Array], Any]]
"""From the last x, a memo of it and the splits' targets, to the new x, its memo, the splits' K x,
and the number of products."""

_LARGEST_SVD = 4e9


@pytree
class Waves:
    """The FFT or the DCT-II, and each term's KᴴK in it.

    Attributes:
        gains: the eigenvalues of K itself, for a convolution.
    """

    symbols: list[Array]
    gains: list[Array | None]
    transform: Transform = static()

    @classmethod
    def of(cls, maps: list[Map], grid: Shape, boundary: str, dtype: Any, exact: bool) -> "Waves":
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
        """The waves that some term feels."""
        least = (SAFETY * eps(self.symbols[0].dtype)) ** 2
        return functools.reduce(jnp.logical_or, (s > least * jnp.max(s) for s in self.symbols))

    def _total(self, rho: list[Array]) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, rho, self.symbols))

    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        total = self._total(rho)
        gain = 1 / (total + 10 * eps(total.dtype) * jnp.mean(total))
        return functools.partial(self.transform.filtered, gain)

    def _pushed(self, terms: Any, extra: Any, like: Array) -> Any:
        """The transform of extra + Σ Kᴴ v, with one for each convolution and one for the rest."""
        rest = [K.back(v, like) for K, gain, v in terms if gain is None] + extra
        waves = [
            gain.conj() * self.transform.forward(v) for K, gain, v in terms if gain is not None
        ]
        waves += [self.transform.forward(functools.reduce(jnp.add, rest))] if rest else []
        return functools.reduce(jnp.add, waves) if waves else 0

    def memo(self, splitting: Splitting, x: Array) -> None:
        """An exact step needs none."""

    def stepper(self, splitting: Splitting, like: Array) -> Callable[[list[Array]], Step]:
        """The exact step, for given ρ of the splits."""
        squares, splits, force = splitting
        fixed = zip(squares, self.gains, strict=False)
        pulls = [(s.K, gain, s.rho * s.target) for s, gain in fixed if jnp.ndim(s.target)]
        held = self._pushed(pulls, [force] if jnp.ndim(force) else [], like)
        maps, gains = [split.K for split in splits], self.gains[len(squares) :]

        def at(rho: list[Array]) -> Step:
            reciprocal = divide(self.seen, self._total([square.rho for square in squares] + rho))

            def step(_: Array, memo: None, targets: list[Array]) -> Any:
                pulls = list(zip(maps, gains, map(jnp.multiply, rho, targets), strict=True))
                waves = reciprocal * (held + self._pushed(pulls, [], like))
                x = self.transform.backward(waves)
                pairs = zip(maps, gains, strict=True)
                images = [
                    K(x) if g is None else self.transform.backward(g * waves) for K, g in pairs
                ]
                return x, None, images, 1

            return step

        return at


def _level(K: Map, dtype: Any) -> Array:
    """The mean of the diagonal of KᴴK."""
    return (structure.size(K.operator, dtype) / K.gain) ** 2


@pytree
class Singular:
    """The right singular vectors of one term, a matrix or a Kronecker product. The others count
    as multiples of the identity, which is exact for the lasso and for bounds."""

    bases: list[Array]
    squares: Array
    levels: list[Array]
    index: int = static()

    @classmethod
    def of(cls, maps: list[Map], index: int, dtype: Any) -> "Singular":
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
    def of(cls, maps: list[Map], grid: Shape, dtype: Any) -> "Diagonals":
        def shape(M: Operator) -> Any:
            return 1 if isinstance(M, Partials) else structure.diagonal(M, grid, dtype)

        return cls([_level(K, dtype) * shape(K.operator) for K in maps])

    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        total = sum(r * d for r, d in zip(rho, self.diagonals, strict=True))
        return lambda r: r / jnp.where(total > 0, total, 1)


def preconditioner_for(operators: list[Operator], grid: Shape) -> str:
    """ "SVD", "FFT", "DCT" or "diagonal", for the misfit's operator and then the others."""
    factors = kronecker_factors(operators[0])
    work = sum(min(f.shape) ** 2 * max(f.shape) for f in factors)
    if (len(factors) > 1 or isinstance(factors[0], kinds.Dense)) and work <= _LARGEST_SVD:
        return "SVD"
    return structure.suited_waves(operators, grid) or "diagonal"


class _Memo(NamedTuple):
    """The pull of the squares at x, and the splits' K x. Updating them saves a product a step."""

    pull: Array
    images: list[Array]


@pytree
class Inexact:
    """A few steps of conjugate gradients from the last x. Their error fades as x settles."""

    preconditioner: Any
    seen = True  # as far as is known

    def memo(self, splitting: Splitting, x: Array) -> _Memo:
        pull = splitting._replace(splits=[]).pull(x, []) + jnp.zeros_like(x)
        return _Memo(pull, [split.K(x) for split in splitting.splits])

    def stepper(self, splitting: Splitting, like: Array) -> Callable[[list[Array]], Step]:
        maps = [split.K for split in splitting.splits]

        def at(rho: list[Array]) -> Step:
            every = [square.rho for square in splitting.squares] + rho
            inverse = self.preconditioner.inverse(every)

            def spread(images: Any) -> Any:
                return sum(K.back(r * v, like) for K, r, v in zip(maps, rho, images, strict=True))

            def H(d: Array) -> Array:
                held = (K.back(r * K(d), d) for K, r, _ in splitting.squares)
                return sum(held, spread(K(d) for K in maps))

            def step(x: Array, memo: _Memo, targets: list[Array]) -> Any:
                g = memo.pull + spread(map(jnp.subtract, targets, memo.images))
                found = descend(H, inverse, g, 0.5, 50)
                x += found.x
                images, pull = [K(x) for K in maps], memo.pull
                if splitting.squares:
                    pull = found.r - spread(map(jnp.subtract, targets, images))
                return x, _Memo(pull, images), images, jnp.maximum(found.steps, 1)

            return step

        return at
