"""The rational Krylov projection: a small problem on which a rule chooses as on the large one.

The data and a few vectors z of random signs each get a `Space`, from solutions at the same λ. The
first gives the residual and the solution. The others count the modes by Hutchinson's estimate,

    tr H ≈ mean zᴴ H z,

with the modes of the data's own space as a control variate, as in `krylov.projection`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import change
from jaxreg._core.linalg import abs2, divide, magnitude, signs
from jaxreg._linalg.krylov_basis import inner
from jaxreg._problem.problem import Problem
from jaxreg._search.refine import shift_range
from jaxreg._solvers.base import Budget
from jaxreg._solvers.cg.normal import Normal
from jaxreg._solvers.cg.solver import Calibration
from jaxreg._solvers.cg.space import Space
from jaxreg._solvers.krylov.projection import held, joined, probe_power, taller, whole_spectrum
from jaxreg._solvers.spectral.filters import Tikhonov
from jaxreg._solvers.spectral.path import Lift, SpectralPath
from jaxreg._spectral.basis import Basis, Rows
from jaxreg._spectral.dense import DenseBasis
from jaxreg._spectral.spectrum import Health, Measure, Wrt

Count = tuple[Measure, Array]
"""An estimate of the penalized modes over γ, and of the number of free ones."""


class RationalProjection(NamedTuple):
    """`spaces` and `bases` have the data first, and then the probes.

    Attributes:
        shifts: log₂ p for each of the `solves` so far, and then infinity.
        weights: p for each slot of the spaces.
        used: the number of those slots.
        reach: as in `Calibration`, the largest that these solves have met.
        earlier: the count of modes over γ / `Normal.unit`, and that of the free ones, for each
            earlier round. `rounds` of them are filled.
        seed: tells the probes of this round from those of the others.
    """

    spaces: Space
    bases: DenseBasis
    shifts: Array
    solves: Array
    weights: Array
    used: Array
    reach: Array
    steps: Array
    failed: Array
    settled: Array
    earlier: Count
    rounds: Array
    seed: Array

    @property
    def ends(self) -> tuple[Array, Array]:
        """The least and the greatest p that has been solved for."""
        low, high = shift_range(self.shifts)
        return 2**low, 2**high

    @property
    def known(self) -> Calibration:
        return Calibration(jnp.int32(0), self.reach, jnp.bool_(False), jnp.bool_(True))


def loosened(budget: Budget) -> Budget:
    """The sums have the square of a solution's error."""
    return budget._replace(tolerance=jnp.minimum(0.1, 2 * budget.tolerance**0.6))


def sides_of(problem: Problem, probes: int, seed: Array) -> Array:
    """The right-hand sides."""
    b, counted = problem.b, True if problem.counted is None else problem.counted
    z = [signs(lax.stop_gradient(b), 1000 + 16 * seed + j) * counted for j in range(probes)]
    return jnp.stack([b * (1 / magnitude(b)), *z])


def _counted(
    projection: RationalProjection,
    path: SpectralPath,
    bases: DenseBasis,
    z: Array,
    seen: Array,
    unit: Array,
) -> Count:
    """This round's estimate of the penalized modes over γ / scale, and of the free ones.

    `z` holds the probes as their own bases take them, and `seen` as that of the data does.
    """
    spectrum, wrt = path.spectrum, path.wrt

    def mean(basis: Basis, axis: int | None, z: Array) -> Count:
        power = jax.vmap(lambda basis, z: probe_power(basis, z, spectrum.scale, wrt), (axis, 0))(
            basis, z
        )
        free = jax.vmap(
            lambda basis, z: jnp.sum(abs2(basis.analyze(z)) * basis.modes.free), (axis, 0)
        )(basis, z)
        if axis is None:
            merged = replace(jax.tree.map(lambda v: v.sum(0), power), nodes=power.nodes[0])
        else:
            merged = jax.tree.map(lambda v: v.ravel() if v.ndim > 1 else v[0], power)
        return merged.times(jnp.asarray(1 / len(z), free.dtype)), jnp.mean(free)

    (whole, free), (captured, free_captured) = mean(bases, 0, z), mean(path.basis, None, seen)
    # The data's own modes are a control variate, which is of no use once nearly all are fitted.
    lowest = projection.ends[0] * unit / spectrum.scale
    fitted = free + whole.sum(lambda gamma: divide(gamma**2, gamma**2 + lowest**2))
    share = lax.stop_gradient(jnp.clip(1 - fitted / path.problem.number, 0, 1))
    count = joined(whole, spectrum.count.times(share), captured.times(-share))
    return count, free + share * (spectrum.nullity - free_captured)


def small_problem(
    projection: RationalProjection, normal: Normal, problem: Problem, budget: Budget, wrt: Wrt
) -> tuple[SpectralPath, Count | None]:
    """The path of the small problem, and this round's count of modes."""
    spaces, bases, size = projection.spaces, projection.bases, magnitude(problem.b)
    probes, V, small = len(spaces.data) - 1, spaces.V, spaces.data
    sides = sides_of(problem, probes, projection.seed)
    if wrt is Wrt.NOTHING:
        seen = jnp.pad(jax.vmap(inner, (None, 0))(spaces.U[0], sides[1:]), ((0, 0), (0, 1)))
    else:

        def with_derivative(space: Space, basis: DenseBasis, b: Array) -> tuple[Array, Any]:
            V = space.with_derivative(
                normal, b, projection.weights, projection.known, loosened(budget)
            )
            return V, held(replace(basis, U=basis.U[:-1]), space.U, V, normal.A, normal.L)

        V, bases = jax.vmap(with_derivative)(spaces, bases, sides)
        wrt, small = Wrt.OPERATORS, jax.vmap(lambda b: taller(b.ravel(), V[0]))(sides)
        seen = small[1:]

    basis, others = (jax.tree.map(lambda v, at=at: v[at], bases) for at in (0, slice(1, None)))
    path = Tikhonov()._on(problem, basis, small[0] * size, Rows(), wrt)
    spectrum, latest = path.spectrum, None
    count, free = spectrum.count, spectrum.nullity
    if probes:
        count, free = _counted(projection, path, others, small[1:], seen, normal.unit)
        latest = count.scaled(spectrum.scale / normal.unit), free
        # The derivative of this round stands for that of all.
        share, (earlier, earlier_free) = (
            1 / (projection.rounds + 1).astype(free.dtype),
            projection.earlier,
        )
        earlier = jax.tree.map(lambda v: v.ravel() if v.ndim > 1 else v[0], earlier)
        earlier = earlier.scaled(normal.unit / spectrum.scale).times(share)
        count = replace(count, mass=share * count.mass + (1 - share) * change(count.mass))
        count = joined(count, earlier if wrt is Wrt.NOTHING else earlier.pinned())
        free = share * (free + jnp.sum(earlier_free)) + (1 - share) * change(free)

    spectrum = whole_spectrum(path, count, free)
    no, steps = jnp.bool_(False), projection.steps
    health = Health(
        path.health.finite,
        no,
        path.health.limited
        & (projection.ends[0] * normal.unit < 1e3 * spectrum.floor * spectrum.scale),
        no,
    )
    return replace(path, spectrum=spectrum, health=health, lift=Lift(V[0], steps)), latest
