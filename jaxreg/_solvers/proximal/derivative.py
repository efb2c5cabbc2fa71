"""The derivative of a minimizer, by the implicit function theorem.

With v = z + y / ρ for each split, a minimizer is a zero of

    Σ Kᴴ ρ (v − K x) + the gradient of the squares,    ρ (K x − prox(v)),

whose Jacobian in (x, v) is symmetric. A system with that Jacobian is itself a convex problem of the
same shape, with each g replaced by its second-order model. So the same solvers serve, and the same
check judges them.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.varying import alike
from jaxreg._core.autodiff import change, implicit, symmetric_solve
from jaxreg._core.linalg import divide, dot, eps, magnitude, norm, voided
from jaxreg._core.pytree import select
from jaxreg._linalg.cg import Iterate, conjugate_gradients
from jaxreg._solvers.base import Budget
from jaxreg._solvers.proximal.admm import admm
from jaxreg._solvers.proximal.check import optimality
from jaxreg._solvers.proximal.hessian import Full, Storage, hessian_terms, product
from jaxreg._solvers.proximal.linear import LinearStep, MatrixFree
from jaxreg._solvers.proximal.newton import NEWTON_STEPS, newton
from jaxreg._solvers.proximal.solver import Solver
from jaxreg._solvers.proximal.terms import Split, Splitting, State, SumOfSquares, Tangent, length

Root = tuple[Array, list[Array]]
"""x, and each v."""

# These two multiples of the tolerance kept gradients within 3% on a 32² photograph under TV, with
# and without blur and weights, for λ from 0.01 to 1.5.
_FINER = 1 / 30
_COARSER = 3

_HEAD_START = 1000
"""ADMM needs a fifth of the products of conjugate gradients on an image, but can crawl."""


def differentiated(solver: Solver, terms: Splitting, state: State) -> State:
    """The constant minimizer, with derivatives in `terms`. They take one more solve."""
    state = lax.stop_gradient(_polished(solver, terms, state))
    splits = [replace(s, initial=lax.stop_gradient(s.initial)) for s in terms.splits]
    root = state.x, _joined(splits, state)
    args = terms._replace(splits=splits), state, lax.stop_gradient(solver)
    x, v = implicit(root, _residual, *args, invert=_invert)
    z = [split.prox(u, split.initial) for split, u in zip(splits, v, strict=True)]
    y = [s.initial * s.moreau(u, s.initial) for s, u in zip(splits, v, strict=True)]
    moved = jax.tree.map(lambda a, b: a + change(b), (state.z, state.y), (z, y))
    return state._replace(x=x, z=moved[0], y=moved[1])


def _polished(solver: Solver, terms: Splitting, state: State) -> State:
    """The minimizer, closely enough for its derivative, which depends on every kink.

    At the tolerance itself, so many of TV's are misplaced that a gradient can be 60% off.
    """
    if solver.step is None or not terms.splits:
        return state
    if solver.storage is not None:  # Newton's method finds them all
        steps = jnp.where(state.converged, NEWTON_STEPS, 0)
        exact = replace(solver, step=None).within(1, steps).solve(terms, state)
        return select(exact.converged, state._replace(x=exact.x, z=exact.z, y=exact.y), state)
    steps = jnp.where(
        state.converged, jnp.minimum(solver.budget.max_steps, 30 * state.steps + 500), 0
    )
    finer = solver.within(_FINER, steps).solve(terms, state)
    return finer._replace(steps=state.steps, converged=state.converged, precise=state.precise)


def _joined(splits: list[Split], state: State) -> list[Array]:
    return [z + y / s.initial for s, z, y in zip(splits, state.z, state.y, strict=True)]


def _residual(root: Root, terms: Splitting, *_: object) -> Root:
    x, v = root
    each = [(s, u, s.K(x)) for s, u in zip(terms.splits, v, strict=True)]
    gradient = terms.gradient(x, [s.initial * (u - Kx) for s, u, Kx in each])
    return gradient, [s.initial * (Kx - s.prox(u, s.initial)) for s, u, Kx in each]


class _Stretch(NamedTuple):
    """An iterate, and the force, the steps and the shift with which to go on from it."""

    state: State
    force: Array
    steps: Array
    shift: Array


def _least_norm(terms: Splitting, storage: Storage, start: State, budget: Budget) -> State:
    """Minimize a quadratic that may have no minimum, because a minimizer is not unique.

    The iterates then run away along a direction without curvature. The force along it is dropped,
    which gives the pseudo-inverse: the derivative of the minimizer of least norm.
    """
    tiny, first = eps(start.x.dtype), jnp.int32(15 if storage.factorizes else 1000)
    hessian = hessian_terms(
        terms, start.z, start.y, [split.initial for split in terms.splits], start.x
    )

    def stretch(last: _Stretch) -> _Stretch:
        old, force, count, shift = last
        now, count = terms._replace(force=force), jnp.minimum(count, budget.max_steps - old.steps)
        new = newton(now, storage, old, budget._replace(max_steps=count), shift)
        drift = divide(new.x - old.x, norm(new.x - old.x))
        flat = dot(drift, product(hessian, drift)) <= max(tiny**1.3, 1e-13)
        flat &= jnp.any(drift != 0)
        gradient = _at_zero(now, start)
        along = dot(drift, gradient)
        # What is left after dropping it is rounding error, which would drift as well.
        faint = jnp.abs(along) <= 0.1 * budget.tolerance * length(gradient)
        done = flat & faint & optimality(now, new, budget.tolerance).within(budget.tolerance)
        rest = new._replace(x=new.x - drift * dot(drift, new.x), converged=done, precise=done)
        again = _Stretch(
            start._replace(steps=new.steps), force + along * drift, first, tiny**0.5 + 0 * shift
        )
        return select(
            flat & ~faint, again, last._replace(state=select(done, rest, new), steps=2 * count)
        )

    def go_on(last: _Stretch) -> Array:
        state = last.state
        return ~state.converged & (state.steps < budget.max_steps) & jnp.isfinite(length(state.x))

    shift = tiny**0.85 + 0 * budget.tolerance
    return loops.while_loop(
        go_on, stretch, _Stretch(start, jnp.asarray(terms.force), first, shift)
    ).state


def _by_conjugate_gradients(
    terms: Splitting, step: LinearStep, start: State, budget: Budget
) -> State:
    """The stationary point of a quadratic without constraints, even if that is a shallow saddle."""
    hessian = hessian_terms(terms, [], [], [], start.x)

    def with_curvature(d: Array) -> tuple[Array, Array]:
        image = product(hessian, d)
        return image, dot(d, image)

    def done(it: Iterate) -> Array:
        return it.rho <= budget.tolerance**2 * it.initial_rho

    inverse = step.inverse([square.rho for square in terms.squares])
    it, met = conjugate_gradients(with_curvature, inverse, terms.force, done, budget.max_steps)
    return start._replace(x=it.x, steps=it.steps, converged=met)


def _minimized(terms: Splitting, solver: Solver, start: State, rho: list[Array]) -> State:
    """The quadratic. `rho` is that with which ADMM found the minimizer."""
    if solver.step is None:
        assert solver.storage is not None
        return _least_norm(terms, solver.storage, start, solver.budget)
    if isinstance(solver.storage, Full):
        return _least_norm(
            terms, solver.storage, start, solver.budget._replace(max_steps=NEWTON_STEPS)
        )
    if terms.smooths and not terms.splits:
        return _by_conjugate_gradients(terms, solver.step, start, solver.budget)
    tolerance, most = _COARSER * solver.budget.tolerance, solver.budget.max_steps
    first = admm(
        terms,
        solver.step,
        start._replace(rho=rho),
        Budget(tolerance, jnp.minimum(most, _HEAD_START)),
    )

    storage, left = solver.storage, jnp.where(first.converged, 0, most)
    if storage is None:
        near = [
            jnp.clip(r, s.initial / 10, s.initial * 30)
            for r, s in zip(rho, terms.splits, strict=True)
        ]
        storage = MatrixFree(solver.step, [square.rho for square in terms.squares] + near)
        start = start._replace(rho=[30 * r for r in near])
    else:
        left = jnp.minimum(left, NEWTON_STEPS)
    return select(
        first.converged, first, _least_norm(terms, storage, start, Budget(tolerance, left))
    )


def _at_zero(terms: Splitting, zero: State) -> Array:
    """The gradient of the augmented Lagrangian there."""
    y = [s.initial * s.moreau(z, s.initial) for s, z in zip(terms.splits, zero.z, strict=True)]
    return terms.gradient(zero.x, y)


def _tangent(rhs: Root, terms: Splitting, state: State, solver: Solver) -> Root:
    """Solve with the Jacobian. A derivative has no status, so if only this fails, it is NaN."""
    force, shifts = rhs[0], [v / s.initial for s, v in zip(terms.splits, rhs[1], strict=True)]
    unit = magnitude(jnp.stack([norm(v) / v.size**0.5 for v in (force, *shifts)]))
    splits: list[Split] = [
        Tangent(
            split.K,
            split.function,
            split.unit,
            split.weight,
            split.initial,
            split.place,
            False,
            z,
            y,
            shift / unit,
        )
        for split, z, y, shift in zip(terms.splits, state.z, state.y, shifts, strict=True)
    ]
    quadratic = Splitting(
        [SumOfSquares(K, rho) for K, rho, _ in terms.squares],
        splits,
        force / unit,
        smooths=tuple(replace(term, at=term.K(state.x)) for term in terms.smooths),
    )
    start = quadratic.cold(jnp.zeros_like(force))
    response = length(_at_zero(quadratic, start)) / force.size**0.5
    quadratic = quadratic._replace(least=1e-3 * jnp.clip(response, 1e-12, 1)).prepared()

    end = _minimized(quadratic, solver.around(quadratic, start.x), start, state.rho)
    trusted = end.converged & end.precise | ~(state.converged & state.precise)
    return jax.tree.map(lambda a: voided(a * unit, trusted), (end.x, _joined(splits, end)))


def _invert(root: Root, rhs: Root, terms: Splitting, state: State, solver: Solver) -> Root:
    root, rhs, terms, state, solver = alike((root, rhs, terms, state, solver))
    return symmetric_solve(
        lambda v: jax.jvp(lambda root: _residual(root, terms), (root,), (v,))[1],
        rhs,
        lambda v: _tangent(v, *lax.stop_gradient((terms, state, solver))),
    )
