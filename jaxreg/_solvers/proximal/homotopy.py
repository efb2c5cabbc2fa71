"""The exact path of min ½ ‖b − B u‖² + μ Σ wᵢ |uᵢ| (Osborne, Presnell and Turlach 2000).

With the correlations c = Bᵀ(b − B u), a minimizer has cᵢ = μ wᵢ sign uᵢ on its support, and
|cᵢ| ≤ μ wᵢ off it. While the support stays, u and c are linear in μ. So the path goes from one kink
to the next, where one entry joins or leaves, in either direction.

The Gram matrix G = BᵀB is kept swept on the support S (Goodnight 1979): it holds −G_SS⁻¹, beside
that G_SS⁻¹ G_SN, and the Schur complement for the rest N. A kink then costs one update of rank one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.linalg import eps, matmul

_KINKS = 8
"""The most kinks on one way, for each unknown. Only rounding error makes a path cycle."""


class Point(NamedTuple):
    """A point on the path.

    Attributes:
        signs: those of u, and zero off the support.
        values: u on the support, and c off it.
        rates: their derivatives in μ.
    """

    mu: Array
    swept: Array
    signs: Array
    values: Array
    rates: Array
    kinks: Array

    @property
    def u(self) -> Array:
        return jnp.where(self.signs != 0, self.values, 0)


class Lasso(NamedTuple):
    """The problem. The columns of B should have like sizes."""

    B: Array
    b: Array
    w: Array

    def top(self) -> Point:
        """At the least μ for which u = 0."""
        c, gram = matmul(self.b, self.B), matmul(self.B.T, self.B)
        return Point(jnp.max(jnp.abs(c) / self.w), gram, 0 * c, c, 0 * c, jnp.int32(0))

    def moved(self, start: Point, mu: Array) -> Point:
        """Along the path to μ."""
        way, w = jnp.where(mu < start.mu, -1, 1).astype(mu.dtype), self.w
        places, most = jnp.arange(len(w)), start.kinks + _KINKS * len(w)

        def step(at: Point) -> Point:
            # How far μ can go until each uᵢ meets zero, or each cᵢ the bound that it heads for.
            inside, speed = at.signs != 0, way * at.rates
            side = jnp.where(inside, -at.signs, jnp.where(at.values * way < at.mu * speed, 1, -1))
            room = jnp.where(inside, 0, at.mu * w) - side * at.values
            closing = side * speed - jnp.where(inside, 0, way * w)
            distances = jnp.where(closing > 0, jnp.maximum(room, 0) / closing, jnp.inf)
            j, left = jnp.argmin(distances), jnp.abs(mu - at.mu)
            meets, here = distances[j] < left, places == j
            values = at.values + jnp.minimum(distances[j], left) * speed

            column, leaves = at.swept[j], inside[j]
            reciprocal, bound = (
                jnp.where(meets, 1 / column[j], 0),
                jnp.where(leaves, -1, 1) * side[j],
            )
            now = jnp.where(meets, at.mu + way * distances[j], mu)
            push = (at.rates[j] - jnp.where(leaves, 0, bound * w[j])) * reciprocal
            edge = jnp.where(here, -1, jnp.where(leaves, -column, column)) * reciprocal
            here &= meets
            swept = at.swept - column[:, None] * (column * reciprocal)
            return Point(
                now,
                jnp.where(here[:, None], edge, jnp.where(here, edge[:, None], swept)),
                jnp.where(here, jnp.where(leaves, 0, bound), at.signs),
                jnp.where(here, jnp.where(leaves, now * bound * w, 0), values),
                jnp.where(
                    here, jnp.where(leaves, bound * w - push, push), at.rates - push * column
                ),
                at.kinks + meets,
            )

        return loops.while_loop(lambda at: (at.mu != mu) & (at.kinks < most), step, start)

    def refined(self, at: Point, tolerance: Array) -> tuple[Point, Array]:
        """Without the rounding errors of the way there, and whether it is then the minimizer."""
        inside, limit = at.signs != 0, at.mu * self.w
        for _ in range(2):
            c = matmul(self.b - matmul(self.B, at.u), self.B)
            change = matmul(at.swept, jnp.where(inside, at.signs * limit - c, 0))
            at = at._replace(values=jnp.where(inside, at.u, c) + change)
        allowed = tolerance * jnp.max(jnp.abs(at.u))
        on = (jnp.abs(change) <= allowed) & (at.signs * at.values >= -allowed)
        # An entry would join with its excess correlation over its Schur complement. For a column
        # that the support nearly spans, such as a twin, rounding error alone makes that large.
        rounding = 2 * eps(c.dtype) * jnp.linalg.norm(self.b)
        schur = jnp.maximum(jnp.diagonal(at.swept) - 32 * eps(c.dtype), 0)
        off = jnp.abs(at.values) + rounding <= limit + allowed * schur
        return at, jnp.all(jnp.where(inside, on, off))
