"""What every decomposition provides, and the spectrum and filtered solution that follow from it."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import derivative
from jaxreg._core.linalg import abs2, divide, eps, magnitude, total
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator
from jaxreg._spectral.spectrum import Health, Measure, Spectrum

SAFETY = 16
"""A singular value counts as resolved if it is this many times its rounding error."""

_GAP = 1e3


def tolerance(dtype: jnp.dtype, size: int) -> float:
    """The relative size below which a factorization of this order returns rounding error."""
    return eps(dtype) * max(SAFETY, math.sqrt(size))


def resolution(gamma: Array, error: Array, free: Array, least: float) -> tuple[Array, Array, Array]:
    """(scale, floor, resolved) of `Modes`, for a balanced pair whose γ are known to ±`error`."""
    floor = jnp.max(jnp.where(~free & (gamma <= error), error, least))
    resolved = ~free & (gamma > floor)
    scale = jnp.where(jnp.any(resolved), jnp.max(jnp.where(resolved, gamma, 0)), 1)
    return scale, jnp.minimum(floor / scale, 0.5), resolved


@pytree
class Modes:
    """The diagonal form of a pair: A xᵢ = cᵢ uᵢ and ‖L xᵢ‖² = s2ᵢ / scale².

    Attributes:
        free: modes in the null space of L, which no filter touches.
        resolved: penalized modes above rounding error.
        scale: the largest finite generalized singular value; γ is in this unit.
        floor: the smallest γ that is resolved.
        deficiency: the dimension of the null space that A and L share.
        finite: whether A and L were.
        tied: s2 = 1 − c², so that a change of c changes s2.
        lifts: s2 carries a derivative, also where it is zero.
    """

    c: Array
    s2: Array
    free: Array
    resolved: Array
    scale: Array
    floor: Array
    deficiency: Array
    finite: Array
    tied: bool = static(default=False)
    lifts: bool = static(default=False)

    @classmethod
    def standard(cls, sigma: Array, floor: float | Array, finite: Array) -> "Modes":
        """The modes of A / scale with L = I, from the singular values of A."""
        scale = jnp.where(jnp.max(sigma) > 0, jnp.max(sigma), 1)
        c, free = sigma / scale, jnp.zeros(sigma.shape, bool)
        limit = jnp.asarray(floor, c.dtype)
        modes = cls(c, jnp.ones_like(c), free, c > floor, scale, limit, jnp.int32(0), finite)
        return modes.cleaned()

    @property
    def gamma(self) -> Array:
        """c / s, with a placeholder of 1 for the free modes."""
        return jnp.where(self.free, 1, self.c * lax.rsqrt(jnp.where(self.free, 1, self.s2)))

    @property
    def smallest(self) -> Array:
        return lax.stop_gradient(jnp.min(jnp.where(self.resolved, self.gamma, 1)))

    @property
    def limited(self) -> Array:
        """Whether γ fades into rounding error, rather than ending at a gap or at full rank."""
        return jnp.any(~self.resolved & ~self.free) & (self.smallest < _GAP * self.floor)

    @property
    def health(self) -> Health:
        deficient = jnp.any(~self.resolved & ~self.free) & ~self.limited
        return Health(self.finite, self.deficiency > 0, self.limited, deficient)

    def cleaned(self) -> "Modes":
        """Past a gap, rounding error is all that is left: make it exactly zero."""
        return replace(self, c=jnp.where(self.resolved | self.free | self.limited, self.c, 0))

    def at(self, c: Array) -> "Modes":
        """The same modes with c moved."""
        if not self.tied:
            return replace(self, c=c)
        return replace(self, c=c, s2=self.s2 - (c - self.c) * (c + self.c), lifts=True)


class Basis:
    """Vectors uᵢ (orthonormal) and xᵢ that diagonalize (A, L), as described by `modes`.

    A decomposition makes a constant basis. `moving` gives it the derivatives of A and L, and may
    leave a coupling N between nearly equal modes: A X = U (diag(c) + N), with N zero in value.
    """

    modes: Modes

    def analyze(self, b: Array) -> Array:
        """The coefficients β = Uᴴ b, of shape (k,)."""
        raise NotImplementedError

    def outside(self, b: Array, beta: Array) -> Array | None:
        """b − U β, or None if U is square."""
        return None

    def synthesize(self, coefficients: Array) -> Array:
        """Σ coefficientᵢ xᵢ."""
        raise NotImplementedError

    def lengths(self) -> Array | None:
        """‖xᵢ‖ / sᵢ, zero for the free modes, or None in standard form."""
        return None

    def moving(self, A: Operator, L: Operator | None) -> "Basis":
        """This basis, differentiable in the pair that it was made from."""
        raise NotImplementedError

    def couple(self, v: Array) -> Array | None:
        """N v, or None if there is no coupling."""
        return None

    def coupling_squares(self) -> Array | None:
        """The diagonal of N², or None if there is no coupling."""
        return None

    def apply(self, weight: Callable[[Modes], Array], v: Array) -> Array:
        """w(diag(c) + N) v, to second order in N."""
        result, coupled = weight(self.modes) * v, self.couple(v)
        if coupled is None:
            return result
        slope = derivative(lambda c: weight(self.modes.at(c)))
        first, second = slope(self.modes.c), derivative(slope)(self.modes.c)
        mixed = self.couple(first * v + second * coupled)
        assert mixed is not None
        return result + (first * coupled + mixed) / 2

    def trace(self, weight: Callable[[Modes], Array]) -> Array:
        """The trace of w(diag(c) + N), to second order in N."""
        terms, squares = weight(self.modes), self.coupling_squares()
        if squares is not None:
            second = derivative(derivative(lambda c: weight(self.modes.at(c))))(self.modes.c)
            terms += second * squares / 2
        return total(terms)

    def measure(
        self, mass: Array, outside: Array, first: Array | None = None, second: Array | None = None
    ) -> Measure:
        """A measure on the penalized modes. `first` and `second` are its moments in c."""
        modes = self.modes
        mass = jnp.where(modes.free, 0, mass)
        if first is None or second is None:
            return Measure(modes.gamma, mass, outside)
        slope = derivative(lambda c: modes.at(c).gamma)
        d1, d2 = slope(modes.c), derivative(slope)(modes.c)
        return Measure(
            modes.gamma, mass, outside, None, d1 * first + d2 * second / 2, d1**2 * second
        )

    def spectrum(self, b: Array, beta: Array, whitened: bool, moving: bool) -> Spectrum:
        """The spectrum of the data b, whose coefficients are `beta`."""
        modes, rows = self.modes, b.size
        size = lax.stop_gradient(total(jnp.abs(b)))
        empty = size == 0
        size = jnp.where(empty, 1, size)
        rest, zero = self.outside(b, beta), jnp.zeros_like(size)
        outside = zero if rest is None else total(abs2(rest * (1 / size)))
        beta = beta * (1 / size)
        mass, coupled = abs2(beta), self.couple(beta)
        moments = (None, None) if coupled is None else ((beta.conj() * coupled).real, abs2(coupled))
        power = self.measure(mass, outside, *moments)

        squares = self.coupling_squares()
        count = self.measure(
            jnp.ones_like(mass), zero + (rows - mass.size), jnp.zeros_like(mass), squares
        )
        nullity = jnp.sum(modes.free, dtype=size.dtype)

        lengths, error_power, error_count = self.lengths(), None, count
        if lengths is None:
            unit = 1 / modes.scale
        else:
            empty = power.whole <= tolerance(size.dtype, rows) ** 2 * total(mass)
            unit = magnitude(lengths)
            lengths = (lengths / unit) ** 2
            error_power, error_count = power.times(lengths), count.times(lengths)
        top = divide(count.sum(lambda gamma: gamma**17), count.sum(lambda gamma: gamma**16))
        largest = jnp.max(jnp.where(modes.resolved, modes.gamma, 0.5))
        if moving:
            whole = total(abs2(b * (1 / size))) - total(jnp.where(modes.free, mass, 0))
            power, count = replace(power, total=whole), replace(count, total=rows - nullity)
        return Spectrum(
            power,
            count,
            error_power,
            error_count,
            nullity,
            modes.scale,
            largest,
            jnp.where(jnp.any(modes.resolved), top, 1),
            size,
            size * unit,
            modes.floor,
            modes.smallest,
            empty,
            rows=rows,
            whitened=whitened,
            breadth=1 if lengths is None else 1.15,
        )
