"""One minimizer, and all that a rule or a `Solution` asks of it, each worked out when asked."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import change, derivative
from jaxreg._core.lapack import svd
from jaxreg._core.linalg import abs2, adjoint, dot, eps, matmul, norm, signs, tolerance
from jaxreg._core.solution import Solution, Status, as_listed
from jaxreg._operators.kinds import Dense, Product
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.residuals import roughness
from jaxreg._solvers.proximal.baseline import is_unseen
from jaxreg._solvers.proximal.derivative import differentiated
from jaxreg._solvers.proximal.hessian import hessian_terms, in_own_basis
from jaxreg._solvers.proximal.terms import Map, Split, Splitting, State

_STEP = 0.3
"""The data are moved by this share of the noise. Less would resolve the kinks of the solution,
and make the degrees of freedom jump (Deledalle, Vaiter, Fadili and Peyré 2014)."""


class Trial(Candidate):
    """Of a `ProximalPath`. `state` has any derivatives, and `solved` is the same without."""

    def __init__(self, path: Any, lam: Array, state: State, solved: Any) -> None:
        self.path, self.lam, self.state, self.solved = path, lam, state, solved
        self.problem, units, self.dense = path.problem, path.units, path.exact
        self.weights, self.x_size = units.limited(lam), units.x
        self.size = units.x * units.gains[0] * jnp.sqrt(units.curvatures[0])

    def _unknowns(self, x: Array) -> Array:
        """The step from the baseline, in the user's units."""
        x = x[0] if self.path.field is not None else x
        z, columns = x[tuple(map(slice, self.problem.shape))] * self.path.units.x, self._columns
        return z if columns is None else z * columns

    @cached_property
    def _columns(self) -> Array | None:
        return self.path.layout.columns

    @cached_property
    def _terms(self) -> Splitting:
        return self.path.splitting(self.lam)

    @cached_property
    def _parts(self) -> dict[int, Array]:
        """K z for each split, by its place. These have their zeros and bounds exactly."""
        pairs = zip(self._terms.splits, self.state.z, strict=True)
        return {s.place: s.function._part(z) * s.unit for s, z in pairs}

    @cached_property
    def x(self) -> Array:
        problem, baseline = self.problem, self.path.units.baseline
        z = self._unknowns(self._terms.primal(self.state))
        for place, (R, L) in enumerate(zip(problem.penalties, problem.operators, strict=True), 1):
            if isinstance(L, Product) and not R._smooth and R._operator(z.shape) is None:
                # L only projects out what is unpenalized, and the rest should have exact zeros.
                kept = z - L.apply(z.reshape(L.in_shape)).reshape(z.shape)
                z = kept + self._parts[place].reshape(z.shape)
        if baseline is not None:
            # Above λ_max, even the rounding error in a constant x would cost more than the misfit.
            level = jnp.mean(z) * jnp.ones_like(z)
            allowed = self.path.solver.budget.tolerance * self.path.units.x * z.size**0.5
            flat = self.above_lambda_max & is_unseen(problem, level) & (norm(z - level) <= allowed)
            z = baseline + jnp.where(flat, lax.stop_gradient(level) + change(z), z)
        x = problem.restore(z)
        if problem.bounds is None:
            return x
        return problem.snapped(x, self.state.y[-1][tuple(map(slice, z.shape))])

    @cached_property
    def z(self) -> Array:
        return self.x if self.problem.x0 is None else self.x - self.problem.x0

    @cached_property
    def fit(self) -> Array:
        return self.problem.fit(self.z)

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        misfit, penalties = self.problem.norms(self.z)
        for split in self._terms.splits:
            if split.place == self.path.field:
                own = split.function._root(split.K(self._as_held) * split.unit)
                penalties = penalties.at[split.place - 1].set(own)
        return misfit, penalties

    @property
    def _as_held(self) -> Array:
        """TGV's unknowns, with the rounding error that a baseline has added to x."""
        x, baseline = self.state.x, self.path.units.baseline
        if baseline is None:
            return x
        error = self.z - baseline - self._unknowns(self._terms.primal(self.state))
        error = lax.stop_gradient(error / self._unknowns(jnp.ones_like(x)))
        return x.at[(0, *map(slice, error.shape))].add(error)

    @property
    def above_lambda_max(self) -> Array:
        """Whether every penalty is zero, as it then is for every larger λ."""
        places = range(1, len(self.problem.penalties) + 1)
        if not all(place in self._parts for place in places):
            return jnp.bool_(False)
        return ~jnp.any(jnp.stack([jnp.any(self._parts[place] != 0) for place in places]))

    @property
    def spoiled_by_rounding(self) -> Array:
        """Whether the objective of x, as the dtype holds it, is beyond the promise.

        Under a huge weight, one rounding error in a plateau can cost more than the whole misfit. On
        a large baseline, so can one in a close fit. An exact fit at no penalty has nothing to lose.
        """
        (misfit, penalties), tolerance = self.roots, self.path.solver.budget.tolerance
        penalty = jnp.sum((self.weights * penalties / self.size) ** 2)
        whole, x = (misfit / self.size) ** 2 + penalty, self.state.x
        ulp, varies = self._terms.rounding(x), norm(x - jnp.mean(x))
        spoiled = (ulp**2 > tolerance * whole) & (penalty > 0) & (varies > 16 * ulp)

        pairs = zip(self._terms.splits, self.state.z, strict=True)
        ideal = {split.place: split.value(z) for split, z in pairs}
        squared = [j for j, t in enumerate(self.path.layout.terms) if t.function._is_squares]
        ideal |= {j: s.value(x) for j, s in zip(squared, self._terms.squares, strict=False)}
        # The z of any other smooth penalty is not held to the digits that this takes.
        held = [j for j, R in enumerate(self.problem.penalties, 1) if j in squared or not R._smooth]
        lam = jnp.where(self.lam < jnp.inf, self.lam, 0)  # a constraint is held as well as can be
        excess = sum((lam[j - 1] * penalties[j - 1] / self.size) ** 2 - ideal[j] for j in held)
        tiny = eps(whole.dtype)
        return spoiled | (excess > (8 * tolerance + 100 * tiny) * (whole + tiny))

    @property
    def stands_for_lambda(self) -> Array:
        """Whether x, which may be that of a smaller λ than was asked for, will do for that too."""
        misfit, penalties = self.roots
        lam = jnp.where(self.lam < jnp.inf, self.lam, self.weights)
        # The minimum does not fall as λ grows, so this bounds the excess over it.
        added = jnp.sum(
            ((lam - self.weights) * penalties)
            * ((lam + self.weights) * penalties / self.size)
            / self.size
        )
        whole = (misfit / self.size) ** 2 + jnp.sum((self.weights * penalties / self.size) ** 2)
        return (added <= 5 * self.path.solver.budget.tolerance * whole) | self.above_lambda_max

    def moved(self, factor: float) -> "Trial":
        lam = self.lam * factor
        return self.path.trial(lam, self.path.solved(lam, self.solved))

    @cached_property
    def outcome(self) -> Solution:
        several, (misfit, penalties) = len(self.lam) > 1, self.roots
        lam, penalties = (v if several else v[0] for v in (self.lam, penalties))
        fields = misfit, penalties, self.traces[0], self.state.steps, jnp.int32(Status.OK)
        return Solution(self.x, lam, *fields)

    def solution(self, p: Array) -> Solution:
        return as_listed(self.outcome) if len(self.lam) > 1 else self.outcome

    @cached_property
    def traces(self) -> tuple[Array, Array]:
        if not self.dense:
            probes, changes = self.probes
            return dot(probes, changes) / len(probes), jnp.sum(abs2(changes)) / len(probes)
        share = self._hessian[0][self._terms.misfit]
        parts = 1 + jnp.iscomplexobj(self.z)
        return jnp.trace(share) / parts, jnp.sum(share * share.T) / parts

    @cached_property
    def _hessian(self) -> tuple[list[Array], Array]:
        """With a ρ so large that what sits at a kink stays there."""
        splitting, state, tiny = self._terms, self.state, eps(self.lam.dtype)

        def stiff(split: Split) -> Array:
            size = lax.stop_gradient(split.initial)
            size = size if split.function._smooth else jnp.maximum(size, 1)
            return size * tiny ** (-1 / 3 if split.function._loses_digits else -1 / 2)

        rho = list(map(stiff, splitting.splits))
        return in_own_basis(hessian_terms(splitting, state.z, state.y, rho, state.x), state.x)

    @property
    def evidence(self) -> tuple[Array, Array]:
        if not self.dense or self._terms.splits or self._terms.smooths:
            raise ValueError(
                "rules.MarginalLikelihood needs least squares and quadratic penalties, and with "
                "bounds or several penalties a problem small enough for a dense matrix. Use "
                "rules.Auto() or rules.GCV()."
            )
        (fit, *penalties), x = self._terms.squares, self.state.x
        rows = [lax.stop_gradient(K.operator.to_dense(x.dtype) / K.gain) for K, *_ in penalties]
        _, sigma, Vh = svd(jnp.vstack([*rows, jnp.zeros((x.size, x.size), x.dtype)]))
        null = sigma <= tolerance(x.dtype, x.size) * sigma[0]
        free = Map(Product(fit.K.operator, Dense(matmul(adjoint(Vh) * null[None], Vh))), fit.K.gain)
        prior = hessian_terms(Splitting([fit._replace(K=free), *penalties], []), [], [], [], x)
        ratio = self._hessian[1] - in_own_basis(prior, x)[1]
        return ratio / (1 + jnp.iscomplexobj(x)), jnp.sum(null, dtype=ratio.dtype)

    @cached_property
    def probes(self) -> tuple[Array, Array]:
        path, problem, b = self.path, self.problem, self.problem.b
        likelihood, count = path.centred.likelihood, min(8, -(-4096 // b.size))
        least = 3 * eps(b.dtype) ** 0.5 * self.size
        # By differences, since a smooth residual is an error of the model rather than noise.
        noise = norm(jnp.append(roughness(self.residual) / jnp.sqrt(problem.number), least))
        step, fit = _STEP * noise, self._fitted(self.state.x)

        def probed(seed: Array) -> tuple[Array, Array]:
            probe = signs(b, seed)
            probe = (probe + 1j * signs(b, seed + 50)) / 2**0.5 if jnp.iscomplexobj(b) else probe
            moved = b + step * likelihood._deviations(b, noise) * probe
            other = replace(path, problem=replace(problem, b=moved))
            splitting, start = other.splitting(self.lam), self.solved.state

            def response(x: Array) -> Array:
                return likelihood._response(fit, self._fitted(x), b, noise) / step

            # To first order the estimate is one inner product with x, which is cheap to watch.
            rate = derivative(lambda u: likelihood._response(fit, u, b, noise))(fit) / step
            back = problem.model.A.adjoint(probe * rate.real).reshape(problem.shape)
            slope = lax.stop_gradient(back)
            rows = lax.stop_gradient(problem.number)

            def watch(x: Array) -> tuple[Array, Array]:
                dof = dot(slope, self._unknowns(x - start.x))
                return dof, jnp.clip(rows - dof, 0.01 * rows, jnp.abs(dof)) + 1

            state = path.solver.solve(splitting, start, watch)
            state = differentiated(path.solver, splitting, state) if path.differentiated else state
            return probe, response(state.x)

        seeds = jnp.arange(count, dtype=jnp.int32) + 100
        if count > 1:
            return jax.vmap(probed)(seeds)
        probe, moved = probed(seeds[0])
        return probe[None], moved[None]

    def _fitted(self, x: Array) -> Array:
        return self.problem.fit(self._unknowns(x))
