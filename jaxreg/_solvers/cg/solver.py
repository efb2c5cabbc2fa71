"""Solving the normal equations to a stated error, and the derivative of the solution.

With θ the least eigenvalue of M⁻¹H, an iterate of conjugate gradients has the error

    ‖e‖²_H ≤ rᴴ M⁻¹ r / θ,    ‖e‖² ≤ ‖e‖²_H ‖M⁻¹‖ / θ.

So a small residual proves little: the error can hide in modes that b barely excites, such as the
pixels behind a mask, and the Ritz values of that solve never find θ. A random right-hand side,
which excites all modes, is therefore solved first. It bounds 1/θ for every later solve.

The derivative is implicit, H dx = d(Aᴴb) − dH x, and takes one more solve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._compat import loops
from jaxreg._compat.varying import alike
from jaxreg._core.autodiff import change, implicit, symmetric_solve
from jaxreg._core.linalg import SAFETY, abs2, divide, eps, magnitude, scattered, voided
from jaxreg._linalg.cg import Iterate, conjugate_gradients
from jaxreg._solvers.base import Budget
from jaxreg._solvers.cg.normal import Normal
from jaxreg._solvers.cg.preconditioner import Inverse

_LEEWAY = 5
"""The error's bound may be this many times the tolerance. The error itself is far below it."""

_TRIAL = 60
"""The steps after which a preconditioner is judged. It should then be a fifth of the way."""

_PASSES = 8
"""The most rounds of iterative refinement."""


class Calibration(NamedTuple):
    """What the random solve found.

    Attributes:
        variant: of the preconditioner.
        inverse_norm: a bound on 1/θ, for the least eigenvalue θ of M⁻¹H.
        singular: θ is rounding error. There is then no preconditioner, so that x has least norm.
        found: the solve ended within the budget.
    """

    variant: Array
    inverse_norm: Array
    singular: Array
    found: Array


def calibrate(normal: Normal, dtype: DTypeLike, budget: Budget) -> Calibration:
    """If the first preconditioner is slow, all variants get a trial, and the best goes on."""
    variants = normal.factors.preconditioner.variants
    count = len(variants)
    noise = 3**0.5 * scattered(jnp.zeros(normal.shape, dtype), 5)
    # Under the diagonal scaling, if any variant has one, the noise excites all columns alike.
    weights = normal.inverse(jnp.argmax(jnp.array(variants)[:, 0])).root
    singular_above = (SAFETY * eps(dtype)) ** -2

    def unseen(it: Iterate) -> Array:
        """A mode that the iteration has not seen would still contribute about 1."""
        return jnp.sum(abs2(it.r * weights))

    def attempt(state: tuple[Array, Array, Calibration]) -> tuple[Array, Array, Calibration]:
        index, energies, _ = state
        on_trial = (index < count) & (count > 1)
        variant = jnp.where(index < count, index, jnp.argmax(energies).astype(jnp.int32))

        def done(it: Iterate) -> Array:
            on_course = unseen(it) < noise.size * (0.01 / noise.size) ** (it.steps / (5 * _TRIAL))
            slow = on_trial & (it.steps >= _TRIAL) & ~on_course
            return (unseen(it) <= 0.01) | (it.inverse_trace > singular_above) | slow

        it, _ = conjugate_gradients(
            normal.hessian_product, normal.inverse(variant), noise / weights, done, budget.max_steps
        )
        singular = it.inverse_trace > singular_above
        found = singular | (unseen(it) <= 0.01)
        result = Calibration(
            jnp.where(singular, -1, variant),
            jnp.where(singular, 0, it.inverse_trace),
            singular,
            found,
        )
        over = (found & ~(singular & on_trial)) | ~on_trial
        # The variant that has lowered the objective most has the least error.
        energy = jnp.where(singular, 0, jnp.nan_to_num(it.energy))
        return jnp.where(over, count + 1, index + 1), energies.at[index].set(energy), result

    zero, no = jnp.zeros((), normal.p.dtype), jnp.bool_(False)
    start = jnp.int32(0), jnp.zeros(count + 1, zero.dtype), Calibration(jnp.int32(0), zero, no, no)
    return loops.while_loop(lambda state: state[0] <= count, attempt, start)[2]


class Refined(NamedTuple):
    """A solution.

    Attributes:
        converged: within the budget.
        precise: rounding error is within the tolerance.
    """

    x: Array
    steps: Array
    converged: Array
    precise: Array


class _Pass(NamedTuple):
    """A state of iterative refinement. `correction` is ‖δx‖² in the latest of the `passes`."""

    result: Refined
    correction: Array
    passes: Array
    over: Array


def solve(
    normal: Normal, known: Calibration, budget: Budget, b: Array, g: Array | int, start: Array
) -> Refined:
    """The x with H x = Aᴴb + g, to the tolerance in x, in the residual and in L x.

    Each pass starts from the true residual, so the size of its correction shows the rounding error.
    """
    inverse, tiny, p = normal.inverse(known.variant), eps(start.dtype), normal.p
    share = (_LEEWAY * budget.tolerance) ** 2

    def refine(last: _Pass) -> _Pass:
        x, steps = last.result.x, last.result.steps
        residual, misfit, penalty = normal.residual(x, b)
        floor = (4 * tiny) ** 2 * (jnp.sum(abs2(b)) + misfit + p**2 * penalty)
        first = jnp.sum(abs2(residual + g))

        def done(it: Iterate) -> Array:
            inverse_norm = jnp.maximum(known.inverse_norm, it.inverse_trace)
            gain = inverse_norm * inverse.largest  # ‖e‖² ≤ gain ‖e‖²_H
            allowed = share * jnp.sum(abs2(x + it.x)) / gain
            # The misfit and the penalty are known only after the first pass.
            norms = jnp.maximum(share * jnp.minimum(misfit, penalty * (p**2 + 1 / gain)), floor)
            allowed = jnp.where(last.passes > 0, jnp.minimum(allowed, norms), allowed)
            # A singular H gives no bound, so the residual has to fall to rounding error.
            exhausted = jnp.sum(abs2(it.r)) <= tiny**1.6 * first
            return jnp.where(known.singular, exhausted, it.rho * inverse_norm <= allowed)

        it, met = conjugate_gradients(
            normal.hessian_product, inverse, residual + g, done, budget.max_steps - steps
        )
        x += it.x
        correction, size = jnp.sum(abs2(it.x)), jnp.sum(abs2(x))
        stalled = (correction <= budget.tolerance**2 * size) | (correction > last.correction / 4)
        over = ~met | known.singular | ((last.passes > 0) & stalled) | (last.passes + 1 >= _PASSES)
        precise = jnp.where(known.singular, it.inverse_trace * tiny < 1, correction <= share * size)
        return _Pass(Refined(x, steps + it.steps, met, precise), correction, last.passes + 1, over)

    no, far = jnp.bool_(False), jnp.full((), jnp.inf, p.dtype)
    state = _Pass(Refined(start, jnp.int32(0), no, no), far, jnp.int32(0), no)
    return loops.while_loop(lambda state: ~state.over, refine, state).result


def solve_loosely(
    normal: Normal,
    known: Calibration,
    budget: Budget,
    g: Array,
    energy: Array | None = None,
    inverse: Inverse | None = None,
) -> tuple[Iterate, Array]:
    """H⁻¹g, with ‖e‖²_H at most tolerance² times its own energy, and any `energy` beside that.

    A loop of solves should set up the preconditioner once, and pass its `inverse`.
    """

    def done(it: Iterate) -> Array:
        allowed = budget.tolerance**2 * (it.energy + (0 if energy is None else energy))
        return it.rho * jnp.maximum(known.inverse_norm, it.inverse_trace) <= allowed

    inverse = inverse or normal.inverse(known.variant)
    return conjugate_gradients(normal.hessian_product, inverse, g, done, budget.max_steps)


def _exactly(normal: Normal, known: Calibration, budget: Budget, g: Array) -> Array:
    """H⁺g. A derivative has no status, so if this fails where the value did not, it is NaN."""
    # A gradient can be a small difference of terms in this solution, so it gets more digits.
    budget = Budget(jnp.maximum(budget.tolerance / 30, eps(g.dtype)), 4 * budget.max_steps)

    def once(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        unit = magnitude(state[0])
        solved = solve(normal, known, budget, jnp.zeros((), g.dtype), state[0] / unit, 0 * g)
        return solved.x * unit, state[1] & solved.converged

    # Where H is singular, H⁺H g is the part of g that has a solution.
    g = jnp.where(known.singular, -normal.residual(g)[0], g)
    x, converged = loops.fori_loop(0, 1 + jnp.int32(known.singular), once, (g, jnp.bool_(True)))
    return voided(x, converged | ~known.found | known.singular)


def _loosely(normal: Normal, known: Calibration, budget: Budget, g: Array) -> Array:
    unit = magnitude(g)
    return solve_loosely(normal, known, budget, g / unit)[0].x * unit


def _inverter(
    method: Callable[..., Array],
) -> Callable[..., Array]:
    """The `invert` of `implicit`, which solves by this method."""

    def invert(
        _: Array, rhs: Array, normal: Normal, b: Array, base: Array, tilt: Array, *rest: Any
    ) -> Array:
        rhs /= _weight(normal, tilt)
        normal, rest, rhs = alike((normal, rest, rhs))
        return symmetric_solve(
            lambda x: normal.residual(x)[0],
            rhs,
            lambda g: -method(lax.stop_gradient(normal), *rest, g),
        )

    return invert


def _weight(normal: Normal, tilt: Array) -> Array:
    """1, with the derivative of p^(−2 tilt)."""
    p = jnp.where(normal.p > 0, normal.p, 1)
    return jnp.exp(-2 * tilt * change(jnp.log(p)))


def _optimality(x: Array, normal: Normal, b: Array, base: Array, tilt: Array, *_: Any) -> Array:
    """Aᴴb − H (base + x). The two are not summed, so that a small x keeps its digits."""
    return (normal.residual(x, b - normal.fit(base))[0] - normal.penalty_gradient(base)) * _weight(
        normal, tilt
    )


_INVERTERS = {False: _inverter(_exactly), True: _inverter(_loosely)}


def remainder(x: Array, normal: Normal, b: Array, known: Calibration, budget: Budget) -> Array:
    """The minimizer less x, to two digits. A gradient can be a small difference of terms in x."""
    rough = budget._replace(tolerance=jnp.full_like(normal.p, 0.003))
    misfit, gradient = (
        v * ~known.singular for v in (b - normal.fit(x), normal.penalty_gradient(x))
    )
    return solve(normal, known, rough, misfit, -gradient, jnp.zeros_like(x)).x


def minimizer(
    x: Array,
    base: Array,
    normal: Normal,
    b: Array,
    known: Calibration,
    budget: Budget,
    loose: bool = False,
) -> Array:
    """The constant x, with the derivative that keeps base + x the minimizer.

    It takes one more solve, whatever b spans, which may be a `loose` one.
    """
    # At the minimizer p² LᴴL x = Aᴴ(b − A x). The derivative in p leans on the smaller of the two
    # norms, in which the error of x counts for less. Dividing the equation by p^(2 tilt) does that.
    tilt = jnp.zeros_like(normal.p)
    if not loose:
        misfit, penalty = jnp.sum(abs2(b - normal.fit(base))), jnp.sum(abs2(normal.penalized(base)))
        tilt = divide(normal.p**2 * penalty, normal.p**2 * penalty + misfit)
    args = normal, b, base, *lax.stop_gradient((tilt, known, budget))
    return implicit(x, _optimality, *args, invert=_INVERTERS[loose])
