"""One minimizer, and all that a rule or a `Solution` asks of it, each worked out when asked."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import derivative
from jaxreg._core.lapack import svd
from jaxreg._core.linalg import abs2, adjoint, dot, eps, matmul, norm, signs, tolerance
from jaxreg._core.solution import Solution, Status, as_listed
from jaxreg._operators.kinds import Dense, Product
from jaxreg._problem.candidate import Candidate
from jaxreg._solvers.proximal.newton import Bend, bends, in_own_basis
from jaxreg._solvers.proximal.terms import Map, Split, Splitting, State
from jaxreg._terms.base import Penalty
from jaxreg._terms.entropy import Entropy

_NUDGE = 0.3
"""The data are moved by this share of the noise. Less would resolve the kinks of the solution,
and make the degrees of freedom jump (Deledalle, Vaiter, Fadili and Peyré 2014)."""


class Trial(Candidate):
    """`state` has derivatives if the `ProximalPath` follows. `solved` is the same without."""

    def __init__(self, path: Any, lam: Array, state: State, solved: Any) -> None:
        self.path, self.lam, self.state, self.solved = path, lam, state, solved
        self.problem, units, self.dense = path.problem, path.units, path.solver.step is None
        self.weights = units.limited(lam)
        self.size = units.x * units.gains[0] * jnp.sqrt(units.curvatures[0])

    def _unknowns(self, x: Array) -> Array:
        return x[tuple(map(slice, self.problem.shape))] * self.path.units.x

    @cached_property
    def _problem(self) -> Splitting:
        return self.path.splitting(self.lam)

    @cached_property
    def _parts(self) -> dict[int, Array]:
        """K z for each split, by its place. These have their zeros and bounds exactly."""
        pairs = zip(self._problem.splits, self.state.z, strict=True)
        return {s.place: s.function._part(z) * s.unit for s, z in pairs}

    @cached_property
    def x(self) -> Array:
        problem, z = self.problem, self._unknowns(self.state.x)
        penalties: tuple[Penalty, ...] = problem.form.penalties
        for place, (penalty, L) in enumerate(zip(penalties, problem.operators, strict=True), 1):
            sharp = not penalty._smooth or isinstance(penalty, Entropy)
            if sharp and penalty._operator(problem.shape) is None:
                kept = z - L.apply(z.reshape(L.in_shape)).reshape(z.shape)
                z = (kept if isinstance(L, Product) else 0) + self._parts[place].reshape(z.shape)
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
        return self.problem.norms(self.z)

    @property
    def above_lambda_max(self) -> Array:
        """Whether every penalty is zero, as it then is for every larger λ."""
        places = range(1, len(self.problem.form.penalties) + 1)
        if not all(place in self._parts for place in places):
            return jnp.bool_(False)
        return ~jnp.any(jnp.stack([jnp.any(self._parts[place] != 0) for place in places]))

    def moved(self, factor: Any) -> "Trial":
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
            pushes, changes = self.probes
            return dot(pushes, changes) / len(pushes), jnp.sum(abs2(changes)) / len(pushes)
        splits = self._problem.splits
        share = self._hessian[0][
            len(self._problem.squares) if splits and not splits[0].place else 0
        ]
        parts = 1 + jnp.iscomplexobj(self.z)
        return jnp.trace(share) / parts, jnp.sum(share * share.T) / parts

    @cached_property
    def _hessian(self) -> tuple[list[Array], Array]:
        """With a ρ so large that what sits at a kink stays there."""
        splitting, state, tiny = self._problem, self.state, eps(self.lam.dtype)

        def stiff(split: Split) -> Array:
            size = lax.stop_gradient(split.natural)
            size = size if split.function._smooth else jnp.maximum(size, 1)
            return size * tiny ** (-1 / 3 if split.function._loses_digits else -1 / 2)

        rho = list(map(stiff, splitting.splits))
        return in_own_basis(bends(splitting, state.z, state.y, rho), state.x)

    @property
    def evidence(self) -> tuple[Array, Array]:
        if not self.dense or self._problem.splits:
            raise ValueError(
                "rules.MarginalLikelihood needs least squares and quadratic penalties, and with "
                "bounds or several penalties a problem small enough for a dense matrix. Use "
                "rules.Auto() or rules.GCV()."
            )
        (fit, *penalties), x = self._problem.squares, self.state.x
        rows = [lax.stop_gradient(K.operator.to_dense(x.dtype) / K.gain) for K, *_ in penalties]
        _, sigma, Vh = svd(jnp.vstack([*rows, jnp.zeros((x.size, x.size), x.dtype)]))
        null = sigma <= tolerance(x.dtype, x.size) * sigma[0]
        free = Map(Product(fit.K.operator, Dense(matmul(adjoint(Vh) * null[None], Vh))), fit.K.gain)
        prior: list[Bend] = bends(Splitting([fit._replace(K=free), *penalties], []), [], [], [])
        ratio = self._hessian[1] - in_own_basis(prior, x)[1]
        return ratio / (1 + jnp.iscomplexobj(x)), jnp.sum(null, dtype=ratio.dtype)

    @cached_property
    def probes(self) -> tuple[Array, Array]:
        path, problem, b = self.path, self.problem, self.problem.b
        likelihood, count = problem.form.likelihood, min(8, -(-4096 // b.size))
        least = 3 * eps(b.dtype) ** 0.5 * self.size
        # By differences, since a smooth residual is an error of the model rather than noise.
        noise = norm(jnp.append(self.roughness / jnp.sqrt(problem.number), least))
        nudge, fit = _NUDGE * (1 if likelihood._calibrated else noise), self._fitted(self.state.x)

        def probe(seed: Array) -> tuple[Array, Array]:
            push = signs(b, seed)
            push = (push + 1j * signs(b, seed + 50)) / 2**0.5 if jnp.iscomplexobj(b) else push
            other = replace(
                path, problem=replace(problem, b=b + nudge * likelihood._deviations(b) * push)
            )
            splitting, start = other.splitting(self.lam), self.solved.state

            def response(x: Array) -> Array:
                return likelihood._response(fit, self._fitted(x), b) / nudge

            # To first order the estimate is one inner product with x, which is cheap to watch.
            rate = derivative(lambda u: likelihood._response(fit, u, b))(fit) / nudge
            back = problem.model.A.adjoint(push * rate.real).reshape(problem.shape)
            slope = lax.stop_gradient(back)
            rows = lax.stop_gradient(problem.number)

            def watch(x: Array) -> tuple[Array, Array]:
                dof = dot(slope, self._unknowns(x - start.x))
                return dof, jnp.clip(rows - dof, 0.01 * rows, jnp.abs(dof)) + 1

            state = path.solver.solve(splitting, start, watch)
            state = path.solver.followed(splitting, state) if path.follows else state
            return push, response(state.x)

        seeds = jnp.arange(count, dtype=jnp.int32) + 100
        if count > 1:
            return jax.vmap(probe)(seeds)
        push, change = probe(seeds[0])
        return push[None], change[None]

    def _fitted(self, x: Array) -> Array:
        return self.problem.fit(self._unknowns(x))
