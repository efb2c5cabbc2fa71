"""Projection on a Krylov subspace, after which the spectral core solves a small dense problem.

The k Ritz values say how b is spread over the spectrum, but not how many modes there are: on an
image, fifty steps fit thousands. Rules that count modes therefore get a second run, from a fixed
vector of signs z, and the estimate

    tr f(A Aᴴ) ≈ tr H + zᴴ f(A Aᴴ) z − zᴴ H z,

where H is the projected influence matrix. It is Hutchinson's, with H as a control variate, so its
noise vanishes as the projection captures the modes that the filter passes.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.lapack import qr_triangle
from jaxreg._core.linalg import all_finite, eps, norm
from jaxreg._core.pytree import pytree
from jaxreg._krylov.basis import inner
from jaxreg._krylov.bidiagonal import Bidiagonalization, advance, differentiable, start
from jaxreg._methods.spectral.path import Lift, SpectralMethod, SpectralPath
from jaxreg._operators.base import Operator
from jaxreg._operators.kinds import Dense
from jaxreg._problem.objective import System
from jaxreg._problem.standard_form import Reduced, signs
from jaxreg._rules.base import Rule
from jaxreg._spectral.basis import Basis, tolerance
from jaxreg._spectral.dense import gsvd_basis, svd_basis
from jaxreg._spectral.spectrum import Measure, Spectrum

_NULL = 1e-7
"""V approaches the null space of L without reaching it. A vector this close counts as in it, or its
enormous γ would set the scale of everything else."""


def _penalized(L: Operator, V: Array) -> Array:
    """The matrix L V, for basis vectors along the first axis."""
    return jax.vmap(lambda v: L.apply(v.reshape(L.in_shape)).ravel())(V).T


def _small(run: Bidiagonalization) -> tuple[Array, Array]:
    """The projected matrix and data, without the zero rows beyond the dimension of b."""
    B, b = run.projected
    return B[: run.U[0].size], b[: run.U[0].size]


def _triangle(L: Operator, run: Bidiagonalization) -> Array:
    """The R of L V = Q R. It comes in several sizes, so that unused steps cost little."""
    capacity = len(run.V)

    def factor(size: int) -> Any:
        def padded() -> Array:
            R = qr_triangle(_penalized(L, run.V[:size]))
            return jnp.zeros((capacity, capacity), R.dtype).at[: len(R), :size].set(R)

        return padded

    sizes = [size for size in (capacity // 8, capacity // 4, capacity // 2) if size >= 8]
    choice = jnp.sum(run.steps > jnp.array(sizes, jnp.int32))
    return lax.switch(choice, [factor(size) for size in (*sizes, capacity)])


def least_squares_solved(run: Bidiagonalization) -> Array:
    """Whether more steps could not lower the residual: LSQR's test of ‖Aᴴr‖ / ‖A‖ ‖r‖."""

    def rotate(cosine: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = cosine * step[0]
        return pivot / jnp.maximum(jnp.hypot(pivot, step[1]), jnp.finfo(pivot.dtype).tiny), pivot

    pivots = lax.scan(rotate, jnp.ones_like(run.alpha[0]), (run.alpha, run.beta[1:]))[1]
    small = pivots <= eps(pivots.dtype) ** 0.75 * jnp.max(run.alpha)
    return (run.breakdown <= run.steps) | jnp.any(small & (jnp.arange(len(pivots)) < run.steps))


@pytree
class Runs:
    """The bidiagonalization from b, and the one from z if a rule counts modes."""

    data: Bidiagonalization
    probe: Bidiagonalization | None

    @classmethod
    def begin(cls, reduced: Reduced, capacity: int, probed: bool) -> "Runs":
        A, b = reduced.A, reduced.b
        probe = start(A, reduced.projected(signs(b)), capacity) if probed else None
        return cls(start(A, b, capacity), probe)

    def until(self, reduced: Reduced, steps: Any) -> "Runs":
        A = reduced.A
        return Runs(advance(A, self.data, steps), self.probe and advance(A, self.probe, steps))

    def diagonalized(self, L: Operator | None, settled: Array | bool = True) -> "Projection":
        def basis(run: Bidiagonalization) -> Basis:
            B = _small(run)[0]
            return (
                svd_basis(B)
                if L is None
                else gsvd_basis(B, _triangle(L, run).astype(B.dtype), _NULL)
            )

        return Projection(self, basis(self.data), self.probe and basis(self.probe), settled)


def counts_modes(rule: Rule | None, system: System) -> bool:
    """Whether the rule needs the second run."""
    return rule is not None and rule._estimates_traces(system.model.sigma is not None)


def _joined(*measures: Measure) -> Measure:
    def join(*parts: Array) -> Array:
        return jnp.concatenate(parts) if parts[0].ndim else parts[0]

    return jax.tree.map(join, *(replace(measure, total=None) for measure in measures))


def _in_units(measure: Measure, nodes: Array | float, mass: Array) -> Measure:
    """The same measure with its nodes and its masses multiplied."""
    measure = measure.times(mass)
    if measure.slope is None or measure.bend is None:
        return replace(measure, nodes=measure.nodes * nodes)
    slope, bend = measure.slope * nodes, measure.bend * nodes**2
    return replace(measure, nodes=measure.nodes * nodes, slope=slope, bend=bend)


@pytree
class Projection:
    """Finished runs, with the constant bases of their projected problems."""

    runs: Runs
    basis: Basis
    probe_basis: Any
    settled: Array | bool

    def path(
        self,
        method: SpectralMethod,
        system: System,
        reduced: Reduced,
        L: Operator | None,
        moving: bool,
    ) -> tuple[SpectralPath, Bidiagonalization]:
        """The path of `method` on the projected problem, and the run behind it."""

        def follow(
            run: Bidiagonalization, basis: Basis, b: Array
        ) -> tuple[Bidiagonalization, Basis]:
            if not moving:
                return run, basis
            run = differentiable(reduced.A, b, run)
            return run, basis.moving(Dense(_small(run)[0]), L and Dense(_penalized(L, run.V)))

        run, basis = follow(self.runs.data, self.basis, reduced.b)
        path = method._on(system, basis, _small(run)[1], moving)
        spectrum, count = path.spectrum, path.spectrum.count

        def power_of(basis: Basis, z: Array) -> tuple[Measure, Spectrum]:
            other = basis.spectrum(z, basis.analyze(z), False, moving)
            return other.power, other

        if self.runs.probe is not None:
            z = reduced.projected(signs(reduced.b))
            probe, probe_basis = follow(self.runs.probe, self.probe_basis, z)
            whole, of_whole = power_of(probe_basis, _small(probe)[1])
            captured, of_captured = power_of(basis, inner(run.U[: z.size], z))
            count = _joined(
                count,
                _in_units(whole, of_whole.scale / spectrum.scale, of_whole.size**2),
                _in_units(captured, 1, -(of_captured.size**2)),
            )

        rows, nullity = system.b.size, spectrum.nullity + reduced.nullity
        total = rows - nullity
        count = replace(count, outside=total - jnp.sum(count.mass), total=total if moving else None)
        empty = spectrum.empty | (run.beta[0] <= tolerance(total.dtype, rows) * norm(system.b))
        spectrum = replace(spectrum, count=count, rows=rows, nullity=nullity, empty=empty)
        if L is not None:  # V comes ever closer to the null space of L, so one γ can be enormous
            spectrum = replace(spectrum, breadth=2)

        # Unused steps, and fresh directions in the eliminated subspace, are null for A and L alike.
        spare = len(run.V) - run.steps + reduced.nullity
        solved = least_squares_solved(lax.stop_gradient(run))
        health = path.health._replace(
            finite=all_finite((run.alpha, run.beta)) & path.health.finite,
            singular=reduced.singular | (basis.modes.deficiency > spare),
            deficient=path.health.deficient & solved & (run.steps < min(reduced.A.shape)),
            unfinished=~solved,
            unsettled=~jnp.asarray(self.settled),
        )
        steps = jnp.minimum(run.steps, run.breakdown) if L is None else run.steps
        lift = Lift(reduced, run.V, steps)
        return replace(path, spectrum=spectrum, health=health, lift=lift), run
