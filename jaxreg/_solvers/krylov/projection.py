"""Projection on a Krylov subspace, after which the spectral core solves a small dense problem.

The k Ritz values say how b is spread over the spectrum, but not how many modes there are: on an
image, fifty steps fit thousands. Rules that count modes therefore get a second run, from a fixed
vector of signs z, and the estimate

    tr f(A Aᴴ) ≈ tr H + zᴴ f(A Aᴴ) z − zᴴ H z,

where H is the projected influence matrix. It is Hutchinson's, with H as a control variate, so its
noise vanishes as the projection captures the modes that the filter passes.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.lapack import qr_triangle
from jaxreg._core.linalg import all_finite, eps, matmul, norm, signs, tolerance
from jaxreg._core.pytree import pytree
from jaxreg._linalg.bidiagonal import Bidiagonalization, advance, differentiable, start
from jaxreg._linalg.krylov_basis import inner
from jaxreg._operators.base import Operator
from jaxreg._operators.kinds import Dense
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Problem
from jaxreg._problem.standard_form import Reduced
from jaxreg._rules.base import Rule
from jaxreg._solvers.spectral.path import Lift, SpectralMethod, SpectralPath
from jaxreg._spectral.basis import Basis, Rows
from jaxreg._spectral.dense import DenseBasis, gsvd_basis, svd_basis
from jaxreg._spectral.spectrum import Measure, Spectrum, Wrt

_NULL = 1e-7
"""V approaches the null space of L without reaching it. A vector this close counts as in it, or its
enormous γ would set the scale of everything else."""


def _images(A: Operator, V: Array) -> Array:
    """The matrix A V, for basis vectors along the first axis."""
    return jax.vmap(lambda v: A.apply(v.reshape(A.in_shape)).ravel())(V).T


def _small(run: Bidiagonalization) -> tuple[Array, Array]:
    """The projected matrix and data, without the zero rows beyond the dimension of b."""
    B, b = run.projected
    return B[: run.U[0].size], b[: run.U[0].size]


def _triangle(L: Operator, run: Bidiagonalization) -> Array:
    """The R of L V = Q R. It comes in several sizes, so that unused steps cost little."""
    capacity = len(run.V)

    def factor(size: int) -> Callable[[], Array]:
        def padded() -> Array:
            R = qr_triangle(_images(L, run.V[:size]))
            return jnp.zeros((capacity, capacity), R.dtype).at[: len(R), :size].set(R)

        return padded

    sizes = [size for size in (capacity // 8, capacity // 4, capacity // 2) if size >= 8]
    choice = jnp.sum(run.steps > jnp.array(sizes, jnp.int32))
    return loops.switch(choice, [factor(size) for size in (*sizes, capacity)])


def least_squares_solved(run: Bidiagonalization) -> Array:
    """Whether more steps could not lower the residual: LSQR's test of ‖Aᴴr‖ / ‖A‖ ‖r‖."""

    def rotate(cosine: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = cosine * step[0]
        return pivot / jnp.maximum(jnp.hypot(pivot, step[1]), jnp.finfo(pivot.dtype).tiny), pivot

    pivots = loops.scan(rotate, jnp.ones_like(run.alpha[0]), (run.alpha, run.beta[1:]))[1]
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

    def until(self, reduced: Reduced, steps: Array | int) -> "Runs":
        A = reduced.A
        return Runs(advance(A, self.data, steps), self.probe and advance(A, self.probe, steps))

    def diagonalized(self, L: Operator | None, settled: Array | bool = True) -> "Projection":
        def basis(run: Bidiagonalization) -> DenseBasis:
            B = _small(run)[0]
            if L is None:
                return svd_basis(B)
            return gsvd_basis(B, _triangle(L, run).astype(B.dtype), null=_NULL)

        probe_basis = None if self.probe is None else basis(self.probe)
        return Projection(self, basis(self.data), probe_basis, settled)


def counts_modes(rule: Rule | None, problem: Problem) -> bool:
    """Whether the rule needs the second run."""
    return rule is not None and rule._counts_modes(problem.model.sigma is not None)


def joined(*measures: Measure) -> Measure:
    """Their sum, without what lies outside them."""

    def join(*parts: Array) -> Array:
        return jnp.concatenate(parts) if parts[0].ndim else parts[0]

    return jax.tree.map(join, *(replace(measure, total=None) for measure in measures))


def taller(array: Array, V: Array) -> Array:
    """With more rows than V has vectors. An SVD's derivative would take a square U for complete,
    although the columns of unused vectors are zero."""
    return jnp.pad(array, [(0, max(len(V) + 1 - len(array), 0))] + [(0, 0)] * (array.ndim - 1))


def held(basis: DenseBasis, U: Array, V: Array, A: Operator, L: Operator | None) -> Basis:
    """The basis of a small problem as one of (A V, L V), with the derivatives of those.

    It takes data that have been flattened and made `taller`.
    """
    tall = replace(basis, U=taller(matmul(U.reshape(len(U), -1).T, basis.U), V))
    return tall.differentiable(Dense(taller(_images(A, V), V)), L and Dense(_images(L, V)))


def probe_power(basis: Basis, z: Array, scale: Array, wrt: Wrt) -> Measure:
    """The power of a probe z over γ / scale, in the units of z."""
    spectrum = basis.spectrum(z, basis.analyze(z), Rows(), wrt)
    return spectrum.power.times(spectrum.size**2).scaled(spectrum.scale / scale)


def whole_spectrum(path: SpectralPath, count: Measure, nullity: Array) -> Spectrum:
    """A projected problem's spectrum, with the rows of the full one and its estimated modes."""
    problem, spectrum = path.problem, path.spectrum
    rows = problem.number
    total, count = rows - nullity, count.times(count.nodes > 0)  # or these would cancel in m − dof
    known = total if path.wrt is Wrt.OPERATORS else None
    count = replace(count, outside=total - jnp.sum(count.mass), total=known)
    whitened = problem.model.sigma is not None
    return replace(spectrum, count=count, rows=rows, nullity=nullity, whitened=whitened)


@pytree
class Projection:
    """Finished runs, with the constant bases of their projected problems, and any first stage."""

    runs: Runs
    basis: DenseBasis
    probe_basis: DenseBasis | None
    settled: Array | bool
    factors: Any = None

    def path(
        self,
        method: SpectralMethod,
        problem: Problem,
        reduced: Reduced,
        L: Operator | None,
        wrt: Wrt,
        converged: bool = False,
    ) -> tuple[SpectralPath, Bidiagonalization]:
        """The path of `method` on the projected problem, and the run behind it.

        A space that has `converged` is held still: moving it would change the sums no further.
        """
        inner_wrt = wrt if wrt is Wrt.NOTHING else Wrt.OPERATORS  # b moves the projected matrix

        def with_derivative(
            run: Bidiagonalization, basis: DenseBasis, b: Array
        ) -> tuple[Bidiagonalization, Basis, Array]:
            if wrt is Wrt.NOTHING:
                return run, basis, _small(run)[1]
            if converged:
                still = held(basis, run.U[: b.size], run.V, reduced.A.prepared(), L)
                return run, still, taller(b.ravel(), run.V)
            run = differentiable(reduced.A, b, run)
            B, data = _small(run)
            return run, basis.differentiable(Dense(B), L and Dense(_images(L, run.V))), data

        run, basis, b = with_derivative(self.runs.data, self.basis, reduced.b)
        path = method._on(problem, basis, b, Rows(), inner_wrt)
        count, scale = path.spectrum.count, path.spectrum.scale
        if self.runs.probe is not None and self.probe_basis is not None:
            z = reduced.projected(signs(reduced.b))
            whole = probe_power(
                *with_derivative(self.runs.probe, self.probe_basis, z)[1:], scale, inner_wrt
            )
            is_held = converged and wrt is not Wrt.NOTHING
            seen = taller(z.ravel(), run.V) if is_held else inner(run.U[: z.size], z)
            captured = probe_power(basis, seen, scale, inner_wrt)
            count = joined(count, whole, captured.times(-jnp.ones_like(scale)))

        spectrum = whole_spectrum(path, count, path.spectrum.nullity + reduced.nullity)
        fitted = run.beta[0] <= tolerance(scale.dtype, problem.b.size) * norm(problem.b)
        spectrum = replace(spectrum, empty=spectrum.empty | fitted)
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
            ceiling=jnp.inf,
        )
        steps = jnp.minimum(run.steps, run.breakdown) if L is None else run.steps
        lift = Lift(run.V, steps, reduced)
        return replace(path, spectrum=spectrum, health=health, lift=lift), run


def krylov_workspace(steps: int, model: Model) -> int:
    """Room for two runs, and their SVDs."""
    m, n = model.forward.shape
    return 2 * min(steps, n) * (m + n + 4 * min(steps, n))
