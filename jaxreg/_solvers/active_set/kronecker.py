"""The box problem for R = R₁ ⊗ R₂ ⊗ … and S = I, by Newton's method on its dual, without R.

The data are compressed by the factors' SVDs (Venkataramanan, Song and Hürlimann 2002), and the
unknown is the compressed residual y (Butler, Reeds and Dawson 1981). The solution is z = clip(w) at

    y − β + R clip(w) = 0,    w = Rᵀy / p².

That is the gradient of a convex function, whose Hessian is H = I + R_F R_Fᵀ / p² for the free
columns F. No mode is dropped: H is factorized on the leading ones, as a preconditioner for CG.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.autodiff import change
from jaxreg._core.lapack import invert, invert_triangular, qr_triangle
from jaxreg._core.linalg import eps, magnitude, matmul, norm, voided
from jaxreg._core.pytree import pytree
from jaxreg._linalg.cg import conjugate_gradients
from jaxreg._linalg.trace import hutchinson
from jaxreg._search.newton import newton
from jaxreg._solvers.active_set.box import Box, BoxSolution, side_of
from jaxreg._spectral.kronecker import along_factors

LEADING = 128
"""How many modes are factorized. A 2-D relaxation kernel falls by 1e5 over that many."""

_COLUMNS = 512
"""The free columns are factorized in blocks of this many."""

_FIRST, _STRIDE = 0.1, 3
"""From afar, Newton's steps change few variables. So p starts here, and falls by this factor."""

_MOST_STEPS, _MOST_PRODUCTS, _PRODUCTS_A_STEP = 500, 100_000, 5000
_PROBES = 4


@pytree
class KroneckerBox(Box):
    """Its methods take p > 0.

    Attributes:
        factors: the Rⱼ, whose rows are orthogonal.
        c: the length of each row of R.
        leading: the longest rows.
    """

    factors: list[Array]
    c: Array
    leading: Array

    def fit(self, z: Array) -> Array:
        return along_factors(self.factors, z)

    def back(self, y: Array) -> Array:
        """Rᵀy."""
        return along_factors([R.T for R in self.factors], y)

    def columns(self, index: Array) -> Array:
        """Those columns of the leading rows of R, transposed."""
        heights, widths = zip(*(R.shape for R in self.factors), strict=True)
        places = jnp.unravel_index(self.leading, heights), jnp.unravel_index(index, widths)
        return math.prod(R[i].T[j] for R, i, j in zip(self.factors, *places, strict=True))  # type: ignore[return-value]

    def excess(self, gradient: Array, y: Array, z: Array) -> Array:
        """The norm of the gradient beyond its rounding error. Over p, it bounds the error of z."""
        rounding = 8 * eps(y.dtype) * (self.c * norm(z) + jnp.abs(y) + jnp.abs(self.beta))
        return norm(jnp.maximum(jnp.abs(gradient) - rounding, 0))

    def guess(self, p: Array) -> BoxSolution:
        return self.unsolved(side_of(self.lower > 0, self.upper < 0), jnp.maximum(p, _FIRST))

    def solve(self, p: Array, start: BoxSolution, budget: int | None = None) -> BoxSolution:
        def go_on(state: _DualNewton) -> Array:
            point = state.point
            affordable = (point.steps < (budget or _MOST_STEPS)) & (state.products < _MOST_PRODUCTS)
            return ~point.converged & affordable & jnp.isfinite(jnp.sum(state.y))

        point = self.unsolved(start.side, jnp.maximum(p, start.p / _STRIDE))
        y, W = jnp.zeros_like(self.beta), jnp.eye(self.leading.size, dtype=p.dtype)
        state = _DualNewton(point, y, jnp.zeros_like(point.z), W, jnp.bool_(True), jnp.int32(0))
        state = loops.while_loop(go_on, lambda state: _step(self, p, state), state)

        point, free = state.point, state.point.side == 0
        solved, _ = Hessian(self, p, free, state.W).solve(self.fit(point.z * free), 1e-6)
        return point._replace(p=p, slope=4 * matmul(state.y, solved))

    def influence(self, p: Array, side: Array) -> Array:
        return Hessian.of(self, p, side == 0).influence()


class Hessian(NamedTuple):
    """H on a face. W Wᵀ inverts its block on the leading modes, and is a constant."""

    box: KroneckerBox
    p: Array
    free: Array
    W: Array

    @classmethod
    def of(cls, box: KroneckerBox, p: Array, free: Array) -> "Hessian":
        """By QR, since the Gram matrix would lose every mode once p² is below eps."""
        constant, scale = lax.stop_gradient((box, 1 / p))
        width, count = min(_COLUMNS, free.size), jnp.sum(free, dtype=jnp.int32)
        ranks = jnp.cumsum(free, dtype=jnp.int32)

        def absorb(i: Array, U: Array) -> Array:
            place = i * width + jnp.arange(width, dtype=jnp.int32)
            block = constant.columns(jnp.searchsorted(ranks, place + 1))
            return qr_triangle(jnp.vstack([block * jnp.where(place < count, scale, 0)[:, None], U]))

        identity = jnp.eye(box.leading.size, dtype=scale.dtype)
        U = loops.fori_loop(jnp.int32(0), -(-count // width), absorb, identity)
        return cls(box, p, free, invert_triangular(U))

    def primal(self, y: Array) -> Array:
        """R_Fᵀy / p², the change of z for this change of y."""
        return jnp.where(self.free, self.box.back(y) / self.p**2, 0)

    def apply(self, y: Array) -> Array:
        """H y."""
        return y + self.box.fit(self.primal(y))

    def product(self, y: Array) -> tuple[Array, Array]:
        """H y, and yᵀH y as a sum of squares."""
        return self.apply(y), jnp.sum(y**2) + self.p**2 * jnp.sum(self.primal(y) ** 2)

    def solve_leading(self, g: Array) -> Array:
        """The inverse of the leading block, with zeros for the other modes."""
        leading = self.box.leading
        y = matmul(self.W, matmul(g[leading], self.W))
        return jnp.zeros_like(g).at[leading].set(y, unique_indices=True)

    def precondition(self, g: Array) -> Array:
        """H⁻¹g by block elimination, with I for the Schur complement of the leading block.

        That is right if the other modes are below p, or if the leading ones determine z.
        """
        first = self.solve_leading(g)
        if len(self.W) == g.size:
            return first
        rest = (g - self.apply(first)).at[self.box.leading].set(0, unique_indices=True)
        return first + rest - self.solve_leading(self.apply(rest))

    def solve(self, g: Array, tolerance: Array | float) -> tuple[Array, Array]:
        """H⁻¹g, and the number of products that it took."""
        size = magnitude(g)
        found, _ = conjugate_gradients(
            self.product,
            self.precondition,
            g / size,
            lambda it: it.rho <= tolerance**2 * it.energy,
            _PRODUCTS_A_STEP,
        )
        return found.x * size, found.steps

    def solve_primal(self, g: Array) -> Array:
        """(R_FᵀR_F + p² I)⁻¹g for a g that is zero off the face, or NaN if that fails.

        Woodbury's formula cancels, so it is repeated on what is left.
        """
        box, size = replace(self.box, beta=0 * self.box.beta), magnitude(g) / self.p**2

        def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            y, z, passes, _ = state
            step, _ = self.solve(-y - box.fit(z), 1e-6)
            y, z = y + step, z + self.primal(step)
            left = box.excess(y + box.fit(z), y, z)
            return y, z, passes + 1, (passes > 0) & (left <= _accuracy(z) * self.p)

        start = jnp.zeros_like(box.beta), g / magnitude(g), jnp.int32(0), jnp.bool_(False)
        _, z, _, met = loops.while_loop(lambda state: ~state[3] & (state[2] < 20), refine, start)
        return voided(z * size, met)

    def influence(self, differentiable: bool = False) -> Array:
        """trace(I − H⁻¹): exact on the leading modes, and from random probes on the others.

        It has derivatives in the factors and in p if it is `differentiable`.
        """
        box, W, constant = self.box, self.W, lax.stop_gradient(self)
        inverse = identity = jnp.eye(len(W), dtype=W.dtype)
        if differentiable:
            Q = matmul(box.columns(jnp.arange(self.free.size)), W) * (self.free / self.p)[:, None]
            inverse = invert(identity + change(matmul(Q.T, Q)))
        dof = jnp.sum(1 - jnp.sum(matmul(W, inverse) * W, axis=1))
        if len(W) == box.c.size:
            return dof

        def rest(q: Array) -> Array:
            """Block elimination of the leading modes leaves qᵀq − uᵀH⁻¹q."""
            q = q.at[box.leading].set(0, unique_indices=True)
            u = -matmul(W, matmul(inverse, matmul(self.apply(q)[box.leading], W)))
            v = lax.custom_linear_solve(
                self.apply, q, lambda _, g: constant.solve(g, 1e-6)[0], symmetric=True
            )
            return matmul(q, q - v) - matmul(u, v[box.leading])

        return dof + hutchinson(rest, constant.box.c, _PROBES)


def _accuracy(z: Array) -> Array:
    """The error that z may have beside rounding error."""
    return eps(z.dtype) ** 0.75 * norm(z)


class _DualNewton(NamedTuple):
    """`fresh` says that p has just changed, so that the face is a better guide than w."""

    point: BoxSolution
    y: Array
    w: Array
    W: Array
    fresh: Array
    products: Array


def _step(box: KroneckerBox, goal: Array, state: _DualNewton) -> _DualNewton:
    """Newton's step at the state's p, which then moves towards `goal` if the face has settled."""
    point, y, w, _, fresh, products = state
    p, free = point.p, point.side == 0
    # w cancels heavily. Updating it, rather than computing it again, lets the steps refine it.
    w = jnp.where(fresh, box.back(y) / p**2, w)
    gradient = y - box.beta + box.fit(jnp.where(free, w, box.held(point.side)))
    H = Hessian.of(box, p, free)
    dy, spent = H.solve(-gradient, jnp.where(fresh, 1e-4, 1e-2).astype(p.dtype))
    dw = box.back(dy) / p**2

    def descent(t: Array) -> Array:
        """The derivative of the dual function along the step."""
        moved = box.clip(w + t * dw) - box.clip(w)
        return matmul(dy, gradient + t * dy) + p**2 * matmul(dw, moved)

    one = jnp.ones_like(p)
    t = jnp.where(fresh, 1, newton(descent, one, 0 * one, one, 12))
    y, w = y + t * dy, w + t * dw
    z, side = box.clip(w), side_of(w <= box.lower, w > box.upper)

    last = p <= goal
    left = box.excess(y - box.beta + box.fit(z), y, z)
    settled = left <= p * jnp.where(last, _accuracy(z), norm(z))
    following = jnp.where(settled, jnp.maximum(p / _STRIDE, goal), p)
    point = BoxSolution(z, side, following, point.slope, point.steps + 1, settled & last)
    return _DualNewton(point, y, w, H.W, settled, products + spent)
