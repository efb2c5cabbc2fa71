"""The path of a filter on a diagonalized problem (Hansen 1998, chapter 4).

With A xᵢ = cᵢ uᵢ, ‖L xᵢ‖ = sᵢ, γᵢ = cᵢ / sᵢ and βᵢ = uᵢᴴ b, filter factors fᵢ = f(γᵢ, p) give

    x = Σ fᵢ (βᵢ / cᵢ) xᵢ,            tr H = Σ fᵢ,
    ‖A x − b‖² = Σ (1 − fᵢ)² |βᵢ|²,   ‖L x‖² = Σ (fᵢ / γᵢ)² |βᵢ|²,

beside the part of b outside the uᵢ. The weights in these sums do not depend on b, so for a table of
p and a batch of data each is one matrix product.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.autodiff import by_gradient, derivative
from jaxreg._core.linalg import divide, sqrt, tolerance
from jaxreg._core.pytree import pytree, static, updated
from jaxreg._core.solution import Status, first_status
from jaxreg._linalg.krylov_basis import combine
from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice, SummedPath, apart
from jaxreg._problem.problem import Problem
from jaxreg._problem.standard_form import Reduced
from jaxreg._solvers.base import Method, Offers
from jaxreg._spectral.basis import GAP, Basis, Modes, Rows
from jaxreg._spectral.spectrum import Health, Measure, Spectrum, Weight, Wrt, first_order, shares
from jaxreg._spectral.truncated import TruncatedBasis


class SpectralMethod(Method):
    """A method that multiplies each mode of the least-squares solution by a filter factor."""

    _analytic: ClassVar[bool] = True
    _tikhonov: ClassVar[bool] = False

    def _factors(self, gamma: Array, p: Array, spectrum: Spectrum) -> tuple[Array, Array]:
        """f and 1 − f, each to full relative accuracy. `gamma` and `p` broadcast."""
        raise NotImplementedError

    @property
    def _most_steps(self) -> int:
        """The largest count, for a filter whose parameter counts the steps of an iteration."""
        raise NotImplementedError

    def _searched(self) -> "SpectralMethod":
        """The filter for which rules choose this one's parameter."""
        return self

    def _offers(self, model: Model) -> Offers:
        offers = Offers.DIRECT | Offers.LINEAR | Offers.FILTER
        return offers | Offers.MINIMIZER if self._tikhonov else offers

    def _factorize(self, model: Model) -> Any:
        return model.factorized(self._name).basis

    def _path(self, prepared: Any, problem: Problem, wrt: Wrt) -> "SpectralPath":
        basis = replace(problem.model, basis=prepared).diagonalized(wrt)
        return self._on(problem, basis, problem.b, problem.rows, wrt)

    def _on(self, problem: Problem, basis: Basis, b: Array, rows: Rows, wrt: Wrt) -> "SpectralPath":
        """The path for the data b in this basis."""
        beta = basis.analyze(b)
        spectrum = basis.spectrum(b, beta, rows, wrt)
        return self._path_type(problem, spectrum, basis.modes.health, self, basis, beta, None, wrt)

    @property
    def _path_type(self) -> type["SpectralPath"]:
        return FilterPath


@pytree
class Lift:
    """From the coordinates of a projected problem to the whole space, through any `Reduced`."""

    V: Array
    steps: Array
    reduced: Reduced | None = None

    def __call__(self, y: Array) -> Array:
        z = combine(self.V, y)
        return z if self.reduced is None else self.reduced.back(z)


@pytree
class SpectralPath(SummedPath):
    """A path of filtered solutions. A projected problem supplies `lift`."""

    problem: Problem
    spectrum: Spectrum
    health: Health
    method: SpectralMethod
    basis: Basis
    beta: Array
    lift: Lift | None
    wrt: Wrt = static()

    @property
    def _frees_may_lift(self) -> bool:
        """Whether a second derivative in L can give the free modes a penalty."""
        return self.wrt is Wrt.OPERATORS and self.basis.modes.general

    def summary(self) -> SummedPath:
        return updated(self, dict.fromkeys(["problem", "health", "basis", "beta", "lift"]))

    @property
    def discrete(self) -> bool:
        return self.method._discrete

    @abstractmethod
    def filter(self, modes: Modes, p: Array) -> Array:
        """The filter factors of all modes, the free ones included, for one p."""

    def coordinates(self, p: Array) -> Array:
        """The step in the space of the basis."""

        def gain(modes: Modes) -> Array:
            return self.filter(modes, p) * divide(1, modes.c)

        basis = self.basis
        z = basis.synthesize(basis.apply(gain, self.beta))
        if isinstance(basis, TruncatedBasis) and basis.A is not None:
            z += self._dropped_gain(basis, p) * basis.lifted(self.problem.b, self.beta)
        return z

    def _dropped_gain(self, basis: TruncatedBasis, p: Array) -> Array:
        """f / γ² for the modes that the basis lacks."""
        return jnp.zeros_like(basis.following_value)

    def _lacks_modes(self, basis: TruncatedBasis, p: Array) -> Array:
        """Whether the full decomposition might give a different solution."""
        kept = jnp.where(self.filter(basis.modes, p) > 0, basis.modes.c, jnp.inf)
        return basis.unconverged(jnp.min(kept))

    def step(self, p: Array) -> Array:
        z = self.coordinates(p)
        return z if self.lift is None else self.lift(z)

    def dof(self, p: Array) -> Array:
        eliminated = self.spectrum.nullity - jnp.sum(self.basis.modes.free)
        return eliminated + self.basis.trace(lambda modes: self.filter(modes, p))

    def _squared_norms(self, p: Array) -> tuple[Array, Array]:
        return self.misfit(apart(p, 1)), self.penalty(apart(p, 2))

    def norms(self, p: Array, step: Array) -> tuple[Array, Array]:
        residual, penalty = self._squared_norms(p)
        if self._frees_may_lift:
            beta = self.beta * (1 / self.spectrum.size)
            lifted = self.basis.apply(lambda m: jnp.where(m.free, divide(m.s2, m.c**2), 0), beta)
            penalty += jnp.sum((beta.conj() * lifted).real)
        return self.in_user_norms(residual, penalty)

    def health_at(self, p: Array) -> Health:
        modes, spectrum = self.basis.modes, self.spectrum
        if modes.uneven is False:
            return self.health
        lacks = isinstance(self.basis, TruncatedBasis) and self._lacks_modes(self.basis, p)

        def matter() -> Array:
            """Whether the modes below the floor hold more than noise, or could move x."""
            power = jnp.sum(jnp.where(modes.unresolved, spectrum.power.mass, 0))
            number = jnp.sum(modes.unresolved)
            rest, others = self.misfit(p) - power, self.residual_dof(p) - number
            gap = spectrum.smallest > GAP * spectrum.floor
            # With 8 other degrees of freedom or more, the residual shows what noise is.
            sizeable = gap & (power > 1e-5 * spectrum.power.whole)  # with no noise to compare with
            signal = jnp.where(others >= 8, power * others > 30 * rest * number, sizeable)
            signal &= power > tolerance(power.dtype, modes.c.size) ** 2 * spectrum.power.whole
            if self.discrete:
                return signal
            moves = spectrum.floor * sqrt(power) > 0.01 * p**2 * sqrt(self.penalty(p))
            return signal | (moves & gap)

        lost = loops.cond(modes.uneven, matter, lambda: jnp.bool_(False))
        return self.health._replace(lost=self.health.lost | lost | lacks)

    def steps(self, p: Array) -> Array:
        return jnp.int32(0) if self.lift is None else self.lift.steps

    @property
    def _error_power(self) -> Measure:
        return self.spectrum.error_power or self.spectrum.power


@pytree
class FilterPath(SpectralPath):
    """The path of a filter that is a smooth function of γ. A count is one of steps."""

    @property
    def most(self) -> int:
        return self.method._most_steps

    @property
    def last(self) -> Array:
        return jnp.int32(self.most)

    def steps(self, p: Array) -> Array:
        return p if self.discrete else super().steps(p)

    @property
    def analytic(self) -> bool:
        return self.method._analytic

    @property
    def tikhonov(self) -> bool:
        return self.method._tikhonov

    def _factors(self, gamma: Array, p: Array) -> tuple[Array, Array]:
        f, g = self.method._factors(gamma, p[..., None], self.spectrum)
        if self.discrete or self.wrt is not Wrt.OPERATORS:
            return f, g
        # This basis has raised its zero singular values to rounding level, which λ = 0 would see.
        dropped = (gamma < self.spectrum.floor) & (p[..., None] < self.spectrum.floor)
        return jnp.where(dropped, 0, f), jnp.where(dropped, 1, g)

    def _sum(self, measure: Measure, weight: Callable[..., Array], p: Array) -> Array:
        return measure.sum(lambda gamma: weight(*self._factors(gamma, p), divide(1, gamma)))

    def filter(self, modes: Modes, p: Array) -> Array:
        if not modes.general:
            return self._factors(modes.c, p)[0]
        free = 1 - p**2 * modes.s2 if self.tikhonov and self._frees_may_lift else 1
        return jnp.where(modes.free & ~jnp.isnan(p), free, self._factors(modes.gamma, p)[0])

    def _dropped_gain(self, basis: TruncatedBasis, p: Array) -> Array:
        floor = self.spectrum.floor
        gamma = jnp.maximum(jnp.stack([basis.following_value, floor]), 2 * floor)
        gain = jnp.max(jnp.abs(self._factors(gamma, p)[0]) / gamma**2)
        return gain if self.discrete else jnp.where((p < floor) & ~basis.partial, 0, gain)

    def _lacks_modes(self, basis: TruncatedBasis, p: Array) -> Array:
        b = self.problem.b * (1 / self.spectrum.size)
        return basis.matters(b, self._dropped_gain(basis, p), sqrt(self.penalty(apart(p, 2))))

    def _squared_norms(self, p: Array) -> tuple[Array, Array]:
        if self.spectrum.power.slope is None:
            return super()._squared_norms(p)
        path, kind = self.summary(), type(self)
        return by_gradient(kind.misfit, first_order, path, p), by_gradient(
            kind.penalty, first_order, path, p
        )

    def misfit(self, p: Array) -> Array:
        power = self.spectrum.power
        return power.remainder(
            self._sum(power, lambda f, g, _: g * g, p),
            lambda: self._sum(power, lambda f, g, _: f * (1 + g), p),
        )

    def penalty(self, p: Array) -> Array:
        return self._sum(self.spectrum.power, lambda f, g, inverse: (f * inverse) ** 2, p)

    def trace(self, weight: Callable[[Array, Array], Array], p: Array) -> Array:
        return self._sum(self.spectrum.count, lambda f, g, _: weight(f, g), p)

    def residual_dof(self, p: Array) -> Array:
        count = self.spectrum.count
        missed = self._sum(count, lambda f, g, _: g, p)
        return count.remainder(missed, lambda: self.trace(lambda f, g: f, p))

    def change(self, p: Array) -> Array:
        def weight(gamma: Array) -> Array:
            if self.discrete:
                rate = self._factors(gamma, p)[0] - self._factors(gamma, jnp.maximum(p - 1, 0))[0]
            else:
                rate = p[..., None] * derivative(lambda p: self._factors(gamma, p)[0])(p)
            return (rate * divide(1, gamma)) ** 2

        return self.spectrum.power.sum(weight)

    def distance(self, reference: Weight, p: Array) -> Array:
        # With the reference filter r, f − r = f (1 − r) − (1 − f) r cancels at neither end.
        power = self._error_power
        if p.ndim == 0:

            def weight(gamma: Array) -> Array:
                (f, g), (r, rest) = self._factors(gamma, p), shares(reference(gamma))
                return ((f * rest - g * r) * divide(1, gamma)) ** 2

            return power.sum(weight)
        r, rest = shares(reference(power.nodes))
        return (
            self._sum(power.times(rest * rest), lambda f, g, inverse: (f * inverse) ** 2, p)
            - self._sum(power.times(r * rest), lambda f, g, inverse: 2 * f * g * inverse**2, p)
            + self._sum(power.times(r * r), lambda f, g, inverse: (g * inverse) ** 2, p)
        )

    def searched(self) -> SummedPath:
        return replace(self, method=self.method._searched())

    def coarse(self) -> SummedPath:
        return replace(self, spectrum=self.spectrum.coarse())

    def fixed(self, param: Array) -> Choice:
        if self.discrete:
            return super().fixed(param)
        p, floor = jnp.abs(param) / self.spectrum.scale, self.spectrum.floor
        # Past a gap the modes count as zero, which only λ = 0 asks for.
        unsafe = (p < floor) & (
            self.health.limited | jnp.logical_and(self.health.deficient, param != 0)
        )
        p = jnp.maximum(p, jnp.where(unsafe, floor, floor / 16))
        return Choice(p, first_status((unsafe, Status.PRECISION_LIMIT)), jnp.bool_(False))
