"""The Hessian Σ Kᴴ W K of the augmented Lagrangian: its products, and its Cholesky factors."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.layouts import in_any_layout
from jaxreg._core.lapack import cholesky, cholesky_of_lower, cholesky_solve, eigh, invert_triangular
from jaxreg._core.linalg import eps, matmul
from jaxreg._core.pytree import pytree, static
from jaxreg._solvers.proximal.terms import Map, Split, Splitting

Linear = Callable[[Array], Array]

HessianTerm = tuple[Map, Linear]
"""K and W."""


def flat(x: Array) -> Array:
    """The real and then any imaginary parts, as one vector."""
    return jnp.concatenate([x.real.ravel(), x.imag.ravel()]) if jnp.iscomplexobj(x) else x.ravel()


def shaped(v: Array, like: Array) -> Array:
    """The inverse of `flat`."""
    return (lax.complex(*jnp.split(v, 2)) if jnp.iscomplexobj(like) else v).reshape(like.shape)


def hessian_terms(
    terms: Splitting, z: list[Array], y: list[Array], rho: list[Array], x: Array
) -> list[HessianTerm]:
    """In the order of the `maps`, at x, where the z of each split has the multiplier y."""

    def of_square(K: Map, rho: Array, _: object) -> HessianTerm:
        return K, lambda u: rho * u

    def of_split(split: Split, z: Array, y: Array, rho: Array) -> HessianTerm:
        return split.K, lambda u: rho * split.moreau_jvp(z, y, rho, u)

    smooths = [(term.K, term.hessian(term.K(x))) for term in terms.smooths]
    return [
        *(of_square(*s) for s in terms.squares),
        *map(of_split, terms.splits, z, y, rho),
        *smooths,
    ]


def product(terms: list[HessianTerm], d: Array) -> Array:
    """H d."""
    return sum((K.back(W(K(d)), d) for K, W in terms), jnp.zeros_like(d))


def _lift(diagonal: Array, order: int) -> Array:
    """What to add to a diagonal so that rounding cannot make the matrix indefinite."""
    diagonal, tiny = jnp.abs(diagonal), eps(diagonal.dtype)
    return 4 * order**0.5 * tiny * (diagonal + tiny * jnp.max(diagonal)) + tiny**3


class Storage(abc.ABC):
    """A way to hold and to factorize H. Matrices that it makes can be added."""

    factorizes: ClassVar[bool] = True
    """Its inverse is exact but for rounding, so that conjugate gradients need few steps."""

    @abc.abstractmethod
    def matrix(self, terms: list[HessianTerm], like: Array) -> Array:
        """H, from products with it."""

    @abc.abstractmethod
    def diagonal(self, H: Array) -> Array:
        """In the order of `flat`."""

    @abc.abstractmethod
    def inverse(self, H: Array, shift: Array, like: Array) -> Linear:
        """That of a matrix near H + shift · I."""


@pytree
class Full(Storage):
    """All entries, over the real and the imaginary parts of x."""

    def matrix(self, terms: list[HessianTerm], like: Array) -> Array:
        identity = jnp.eye(flat(like).size, dtype=like.real.dtype)
        return in_any_layout(jax.vmap(lambda e: flat(product(terms, shaped(e, like))))(identity))

    def diagonal(self, H: Array) -> Array:
        return jnp.diagonal(H)

    def factor(self, H: Array, shift: Array | int = 0) -> Array:
        return cholesky_of_lower(H + jnp.diag(_lift(jnp.diagonal(H), len(H)) + shift))

    def indefiniteness(self, H: Array) -> Array:
        """A shift that makes H safely positive, or zero if it is positive already."""
        zero = jnp.zeros((), H.dtype)
        return loops.cond(
            jnp.isfinite(self.factor(H)[-1, -1]),
            lambda: zero,
            lambda: jnp.maximum(-1.5 * eigh(jnp.nan_to_num(H))[0][0], zero),
        )

    def inverse(self, H: Array, shift: Array, like: Array) -> Linear:
        C = self.factor(H, shift)
        return lambda r: shaped(cholesky_solve(C, flat(r)), like)


@pytree
class Banded(Storage):
    """For a real signal, where H couples no points that are more than `reach` apart.

    Attributes:
        wraps: the two ends are neighbours. Taking points from each in turn then keeps H banded.
    """

    reach: int = static()
    wraps: bool = static()

    @property
    def _width(self) -> int:
        return self.reach * (1 + self.wraps)

    @property
    def block(self) -> int:
        """H is factorized as block tridiagonal. Smaller blocks would be all overhead."""
        return max(self._width, 16)

    def _order(self, n: int) -> np.ndarray:
        i = np.arange(n)
        return np.where(i % 2, n - 1 - i // 2, i // 2) if self.wraps else i

    def _ordered(self, v: Array) -> Array:
        return v[..., self._order(v.shape[-1])] if self.wraps else v

    def _restored(self, v: Array) -> Array:
        return v[..., np.argsort(self._order(v.shape[-1]))] if self.wraps else v

    def matrix(self, terms: list[HessianTerm], like: Array) -> Array:
        """Row c is the sum of every `period`-th column from c, of which no two overlap."""
        period = 2 * self._width + 1
        combs = lax.iota(np.int32, like.size)[None] % period == lax.iota(np.int32, period)[:, None]
        combs = self._restored(combs.astype(like.dtype))
        return self._ordered(jax.vmap(lambda e: product(terms, e))(combs))

    def _entries(self, H: Array, i: Array, j: Array) -> Array:
        n = H.shape[1]
        inside = (jnp.abs(i - j) <= self._width) & (j >= 0) & (jnp.maximum(i, j) < n)
        return jnp.where(inside, H[j % len(H), jnp.minimum(i, n - 1)], 0)

    def diagonal(self, H: Array) -> Array:
        i = lax.iota(np.int32, H.shape[1])
        return self._restored(self._entries(H, i, i))

    def inverse(self, H: Array, shift: Array, like: Array) -> Linear:
        n, size = like.size, self.block

        def blocks(v: Array, fill: int = 0) -> Array:
            return jnp.pad(self._ordered(v), (0, -n % size), constant_values=fill).reshape(-1, size)

        def eliminate(above: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            """From the inverse of the last diagonal factor to this row's, and the block beside."""
            i, lift = row
            beside = matmul(self._entries(H, i[:, None], i[None] - size), above.T)
            rest = self._entries(H, i[:, None], i[None]) + jnp.diag(lift) - matmul(beside, beside.T)
            own = invert_triangular(cholesky_of_lower(rest), lower=True)
            return own, (own, beside)

        lifts = blocks(_lift(self.diagonal(H), self._width) + shift, 1)
        rows = lax.iota(np.int32, lifts.size).reshape(lifts.shape)
        factors = loops.scan(eliminate, jnp.zeros((size, size), like.dtype), (rows, lifts))[1]

        def down(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            own, beside, r = row
            return (matmul(own, r - matmul(beside, last)),) * 2

        def up(carried: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            own, beside, y = row
            x = matmul(y - carried, own)
            return matmul(x, beside), x

        def solve(r: Array) -> Array:
            zero = jnp.zeros(size, like.dtype)
            y = loops.scan(down, zero, (*factors, blocks(r)))[1]
            return self._restored(loops.scan(up, zero, (*factors, y), reverse=True)[1].ravel()[:n])

        return solve


def in_own_basis(terms: list[HessianTerm], like: Array) -> tuple[list[Array], Array]:
    """Matrices for the terms that sum to the identity, and the log determinant of the Hessian.

    A second Cholesky factorization, of the Hessian in the basis of the first, regains the digits
    that forming it lost. Only that one carries derivatives.
    """
    C = Full().factor(lax.stop_gradient(Full().matrix(terms, like)))
    basis = in_any_layout(invert_triangular(C, lower=True))

    def gram(K: Map, W: Linear) -> Array:
        images = jax.vmap(lambda row: K(shaped(row, like)))(basis)
        return matmul(jax.vmap(flat)(images), jax.vmap(lambda u: flat(W(u)))(images).T)

    grams = [gram(*term) for term in terms]
    lift = 10 * len(C) ** 0.5 * eps(C.dtype) * jnp.eye(len(C), dtype=C.dtype)
    second = cholesky(sum(grams) + lift)
    T = invert_triangular(second, lower=True)
    logs = jnp.log(jnp.diagonal(C)) + jnp.log(jnp.diagonal(second))
    return [matmul(T, matmul(G, T.T)) for G in grams], 2 * jnp.sum(logs)
