"""What every decomposition provides, and the spectrum and filtered solution that follow from it.

A basis is a generalized SVD of (A, L): A xᵢ = cᵢ uᵢ with orthonormal uᵢ, and the L xᵢ are
orthogonal with lengths sᵢ. With γᵢ = cᵢ / sᵢ and βᵢ = uᵢᴴb, a method with filter factors f gives

    x = Σ f(γᵢ) (βᵢ / cᵢ) xᵢ    (Hansen 1998, §4.2).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat.sums import total
from jaxreg._core.autodiff import with_slope
from jaxreg._core.linalg import abs2, divide, magnitude, sqrt, tolerance
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator
from jaxreg._spectral.spectrum import Health, Measure, Spectrum, Wrt

GAP = 1e3
"""A spectrum that falls by this factor at once has ended."""


def finite_part(M: Array) -> Array:
    """LAPACK may not return on NaN. The modes record that there was one."""
    return jnp.where(jnp.isfinite(M), M, 0)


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
        present: false for modes that exist only because A has rows of zeros. They come last.
        uneven: a mode below the floor lies on columns so small that it need not be rounding error.
        ceiling: the largest λ at which the free modes are sure to be free.
        general: there is a penalty. Without one, s2 is 1 and no mode is free.
        tied: s2 = 1 − c², so that a change of c changes s2.
    """

    c: Array
    s2: Array
    free: Array
    resolved: Array
    scale: Array
    floor: Array
    deficiency: Array
    finite: Array
    present: Array | bool = True
    uneven: Array | bool = False
    ceiling: Array | float = math.inf
    general: bool = static(default=True)
    tied: bool = static(default=False)

    @classmethod
    def standard(cls, sigma: Array, floor: float | Array, finite: Array, **rest: Any) -> "Modes":
        """The modes of A / scale with L = I, from the singular values of A."""
        scale = jnp.where(jnp.max(sigma) > 0, jnp.max(sigma), 1)
        c, free = sigma / scale, jnp.zeros(sigma.shape, bool)
        limits = scale, jnp.asarray(floor, c.dtype), jnp.int32(0), finite
        return cls(c, jnp.ones_like(c), free, c > floor, *limits, general=False, **rest).cleaned()

    @property
    def gamma(self) -> Array:
        """c / s, with a placeholder of 1 for the free modes."""
        if not self.general:
            return self.c
        return jnp.where(self.free, 1, self.c * lax.rsqrt(jnp.where(self.free, 1, self.s2)))

    @property
    def sines(self) -> Array:
        """s, which is zero for the free modes."""
        return sqrt(jnp.where(self.free, 0, self.s2))

    @property
    def gamma_slopes(self) -> tuple[Array | float, Array | float]:
        """The first two derivatives of γ in c, for the modes that can be coupled."""
        if not self.tied:
            return 1.0, 0.0
        inverse = jnp.where(self.free, 0, lax.rsqrt(jnp.where(self.free, 1, self.s2)))
        return inverse**3, 3 * self.c * inverse**5

    @property
    def smallest(self) -> Array:
        return lax.stop_gradient(jnp.min(jnp.where(self.resolved, self.gamma, 1)))

    @property
    def unresolved(self) -> Array:
        """The penalized modes that are below the floor."""
        return self.present & ~self.resolved & ~self.free

    @property
    def _any_unresolved(self) -> Array:
        return jnp.any(self.unresolved)

    @property
    def limited(self) -> Array:
        """Whether γ fades into rounding error, rather than ending at a gap or at full rank."""
        return self._any_unresolved & ((self.smallest < GAP * self.floor) | self.uneven)

    @property
    def health(self) -> Health:
        singular = self.deficiency > 0
        lost = singular & self.uneven
        limits = self.limited, self._any_unresolved & ~self.limited
        return Health(self.finite, singular, *limits, lost=lost, ceiling=self.ceiling)

    def cleaned(self) -> "Modes":
        """Past a gap, rounding error is all that is left: make it exactly zero."""
        kept = self.present & (self.resolved | self.free | self.limited)
        return replace(self, c=jnp.where(kept, self.c, 0), resolved=self.resolved & self.present)

    def at(self, c: Array) -> "Modes":
        """The same modes with c moved."""
        s2 = self.s2 - (c - self.c) * (c + self.c) if self.tied else self.s2
        return replace(self, c=c, s2=s2)


class Rows(NamedTuple):
    """What a spectrum needs to know of the data beside their values.

    Attributes:
        number: how many of them count, or None for all.
        whitened: as in `Spectrum`.
        faint: some that do not count may still have modes, which are then the last ones.
    """

    number: Array | None = None
    whitened: bool = False
    faint: bool = False


class Basis(ABC):
    """Vectors uᵢ (orthonormal) and xᵢ that diagonalize (A, L), as described by `modes`.

    A decomposition makes a constant basis. `differentiable` gives it the derivatives of A and L,
    and may leave a coupling N between nearly equal modes: A X = U (diag(c) + N), with N zero in
    value.
    """

    modes: Modes

    @abstractmethod
    def analyze(self, b: Array) -> Array:
        """The coefficients β = Uᴴ b, of shape (k,)."""

    def outside(self, b: Array, beta: Array) -> Array | None:
        """b − U β, or None if U is square."""
        return None

    @abstractmethod
    def synthesize(self, coefficients: Array) -> Array:
        """Σ coefficientᵢ xᵢ."""

    def lengths(self) -> Array | None:
        """‖xᵢ‖ / sᵢ, zero for the free modes, or None in standard form."""
        return None

    @abstractmethod
    def differentiable(self, A: Operator, L: Operator | None) -> "Basis":
        """This basis, differentiable in the pair that it was made from."""

    def couple(self, v: Array) -> Array | None:
        """N v, or None if there is no coupling."""
        return None

    def coupling_squares(self) -> Array | None:
        """The diagonal of N², or None if there is no coupling."""
        return None

    def apply(self, weight: Callable[[Modes], Array], v: Array) -> Array:
        """w(diag(c) + N) v, to second order in N."""
        coupled = self.couple(v)
        if coupled is None:
            return weight(self.modes) * v
        value, first, second = self._expanded(weight)
        mixed = self.couple(first * v + second * coupled)
        assert mixed is not None
        return value * v + (first * coupled + mixed) / 2

    def trace(self, weight: Callable[[Modes], Array]) -> Array:
        """The trace of w(diag(c) + N), to second order in N."""
        squares = self.coupling_squares()
        if squares is None:
            return total(weight(self.modes))
        value, _, second = self._expanded(weight)
        return total(value + second * squares / 2)

    def _expanded(self, weight: Callable[[Modes], Array]) -> tuple[Array, Array, Array]:
        """w and its first two derivatives in c."""
        both = partial(with_slope, lambda c: weight(self.modes.at(c)))
        (value, first), (_, second) = with_slope(both, self.modes.c)
        return value, first, second

    def measure(
        self, mass: Array, outside: Array, first: Array | None = None, second: Array | None = None
    ) -> Measure:
        """A measure on the penalized modes. `first` and `second` are its moments in c."""
        modes = self.modes
        mass = jnp.where(modes.free, 0, mass)
        if first is None or second is None:
            return Measure(modes.gamma, mass, outside)
        d1, d2 = modes.gamma_slopes
        moments = d1 * first + d2 * second / 2, d1**2 * second
        return Measure(modes.gamma, mass, outside, None, *moments).pinned()

    def spectrum(self, b: Array, beta: Array, data: Rows, wrt: Wrt) -> Spectrum:
        """The spectrum of the data b, whose coefficients are `beta`."""
        modes, size = self.modes, lax.stop_gradient(total(jnp.abs(b)))
        empty = size == 0
        size = jnp.where(empty, 1, size)
        rest, zero = self.outside(b, beta), jnp.zeros((), size.dtype)
        outside = zero if rest is None else total(abs2(rest * (1 / size)))
        beta = beta * (1 / size)
        mass, coupled, rounding = abs2(beta), self.couple(beta), tolerance(size.dtype, b.size) ** 2

        # `ones` marks the modes that count towards a trace.
        rows, ones = jnp.asarray(b.size, size.dtype), jnp.ones_like(modes.c)
        if data.number is not None:
            rows, ones = data.number.astype(size.dtype), ones * modes.present
            # Rows that do not count must not leave their rounding error behind as a residual.
            beyond = outside + total(mass * (1 - ones))
            genuine = (rows > jnp.sum(ones)) | (beyond > rounding * total(mass))
            mass, outside = mass * jnp.maximum(ones, genuine), outside * genuine
        if data.faint:
            ones *= jnp.arange(ones.size) < rows
        moments = (None, None) if coupled is None else ((beta.conj() * coupled).real, abs2(coupled))
        power = self.measure(mass, outside, *moments)
        every = self.measure(jnp.ones_like(modes.c), zero, 0 * modes.c, self.coupling_squares())
        count = replace(every.times(ones), outside=rows - jnp.sum(ones))
        nullity = jnp.sum(modes.free, dtype=size.dtype)

        # With an L the xᵢ differ in length, which an error in x has to weigh.
        lengths, error_power, error_count = self.lengths(), None, count
        if lengths is None:
            unit = 1 / modes.scale
        else:
            empty = power.whole <= rounding * total(mass)
            unit = magnitude(lengths)
            lengths = (lengths / unit) ** 2
            error_power, error_count = power.times(lengths), count.times(lengths)
        # A smooth stand-in for the largest γ, which has no derivative where it repeats.
        top = divide(every.sum(lambda gamma: gamma**17), every.sum(lambda gamma: gamma**16))
        if wrt is Wrt.OPERATORS:
            whole = total(abs2(b * (1 / size))) - total(jnp.where(modes.free, mass, 0))
            power, count = replace(power, total=whole), replace(count, total=rows - nullity)
        return Spectrum(
            scale=modes.scale,
            size=size,
            floor=modes.floor,
            smallest=modes.smallest,
            empty=empty,
            breadth=1 if lengths is None else 1.15,
            power=power,
            count=count,
            error_power=error_power,
            error_count=error_count,
            rows=rows,
            nullity=nullity,
            largest=jnp.max(jnp.where(modes.resolved, modes.gamma, 0.5)),
            top=jnp.where(jnp.any(modes.resolved), top, 1),
            error_unit=size * unit,
            whitened=data.whitened,
        )
