"""The optimality conditions of min Σ gⱼ(Kⱼ x). They know the terms, and nothing of any solver.

A candidate is x, and for each term a point zⱼ with a subgradient yⱼ of gⱼ there. By convexity, for
any other x′,

    objective(x) − objective(x′) ≤ gap + ⟨Σ Kⱼᴴ yⱼ, x − x′⟩,
    gap = Σ gⱼ(Kⱼ x) − gⱼ(zⱼ) − ⟨yⱼ, Kⱼ x − zⱼ⟩.

So x is a minimizer if the gap and the residual Σ Kⱼᴴ yⱼ vanish. Neither needs a conjugate function,
and neither changes with units or with a constant under the signal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import divide, dot, eps, signs
from jaxreg._solvers.proximal.functions import Within
from jaxreg._solvers.proximal.terms import LEAST, Map, Splitting, State, add, length

_ULPS = 4
"""The rounding error of a product with K, in units of the last place of its argument."""


class Optimality(NamedTuple):
    """What is left of each condition beyond rounding error, relatively.

    Attributes:
        gap: over the objective.
        stationarity: ‖Σ Kᴴ y‖ over Σ ‖Kᴴ y‖.
        infeasibility: ‖K x − z‖ over the variation of x. It covers walls, which the gap leaves out.
        forces: Σ ‖Kᴴ y‖.
        rounding: the share of those that is rounding error.
    """

    gap: Array
    stationarity: Array
    infeasibility: Array
    forces: Array
    rounding: Array

    def within(self, tolerance: Array) -> Array:
        """In trials, the true gap of the objective was then at most about the tolerance."""
        return (
            jnp.maximum(jnp.maximum(self.gap, self.stationarity), self.infeasibility) <= tolerance
        )


def _beyond(error: Array, rounding: Array) -> Array:
    """Each entry, shortened by `rounding`."""
    size = jnp.abs(error)
    return error * jnp.where(size > rounding, 1 - rounding / jnp.where(size > 0, size, 1), 0)


def _ratio(value: Array, rounding: Array, whole: Array) -> Array:
    return jnp.where(value <= rounding, 0, (value - rounding) / jnp.where(whole > 0, whole, 1e-30))


def _unheld(terms: Splitting, forces: list[Array]) -> Array | int:
    """How much the forces on each entry count.

    A huge weight that presses an entry against its bound would otherwise hide all the others.
    """
    if jnp.ndim(terms.force) or not any(isinstance(s.function, Within) for s in terms.splits):
        return 1
    wall = jnp.abs(forces[-1 - len(terms.smooths)])
    usual = 3 * length(forces[terms.misfit]) / wall.size**0.5
    return jnp.where((wall > usual) & (usual > 0), divide(usual, wall), 1)


def optimality(terms: Splitting, state: State, tolerance: Array) -> Optimality:
    """Those of the x that would be reported."""
    x, tiny = terms.primal(state), _ULPS * eps(state.x.dtype)
    moved = any(split.is_x for split in terms.splits)
    size, ulp = length(x), tiny * (jnp.max(jnp.abs(x)) + terms.baseline)
    zero = jnp.zeros_like(size)
    objective, gap, noise, errors = zero, zero, zero, []
    forces = [-jnp.asarray(terms.force)] if jnp.ndim(terms.force) else []

    for K, rho, target in terms.squares:  # z is the image of the iterate
        residual = K(state.x) - target
        objective += rho / 2 * dot(residual, residual)
        gap += rho / 2 * length(K(x - state.x)) ** 2 if moved else 0
        forces.append(K.back(rho * residual, x))
        noise += rho * (size + length(residual))
    for split, z, y, rho in zip(terms.splits, state.z, state.y, state.rho, strict=True):
        errors.append(_beyond(split.K(x) - z, ulp))
        objective += split.worth(z, y)
        gap += split.gap(z, y, errors[-1])
        forces.append(split.K.back(y, x))
        # A smooth function turns an error in z into one in y, by its curvature.
        noise += split.function._smooth * jnp.minimum(rho, split.initial) * size

    for term, (value, y) in zip(terms.smooths, terms.smooth_parts(state.x), strict=True):
        objective += jnp.abs(value)
        forces.append(term.K.back(y, x))
        noise += 4 * term.initial * size + length(y)
    share = _unheld(terms, forces)
    forces = [force * share for force in forces]
    shares = [share if split.is_x else 1 for split in terms.splits]
    noise += sum(length(y * w) for y, w in zip(state.y, shares, strict=True))
    errors = [*map(jnp.multiply, errors, shares), *[_beyond(x - state.x, ulp) * share] * moved]

    total = add(*map(length, forces))
    if jnp.ndim(terms.force):  # a derivative may be zero, where constraints take all of the force
        objective += jnp.abs(dot(x, forces[0])) + terms.least * total * terms.variation(
            x, tolerance
        )
    return Optimality(
        _ratio(gap, tiny * objective + (tiny * size) ** 2, objective),
        _ratio(length(add(*forces)), tiny * noise, total),
        length(*errors) / (3 * terms.variation(x, tolerance)),
        total,
        _ratio(tiny * noise, zero, total),
    )


def survives_rounding(
    terms: Splitting, x: Array, A: Map, response: Callable[[Array], Array], tolerance: Array
) -> Array:
    """Whether x stays within the promise if each datum moves by a rounding error.

    `response` maps a change of the data to that of x. On a large baseline, an ill-conditioned A can
    amplify that error far beyond what varies in x.
    """
    if jnp.ndim(terms.force):  # a derivative has no data
        return jnp.bool_(True)
    like = jnp.zeros(A.operator.out_shape, x.dtype)
    error = signs(like) * (terms.rounding(x) / x.size**0.5)
    return length(response(error)) <= 5 * tolerance * terms.variation(x, tolerance)


def is_drowned(terms: Splitting, x: Array, tolerance: Array) -> Array:
    """Whether a constant that stays in x leaves too few digits for what varies, if anything does.

    A first-order method stalls some ten rounding errors from the minimizer.
    """
    if jnp.ndim(terms.force):
        return jnp.bool_(False)
    ulp, in_data = eps(x.dtype) * length(x), terms.least / LEAST * x.size**0.5
    return (in_data > _ULPS * ulp) & (
        ulp > tolerance * jnp.maximum(length(x - jnp.mean(x)), in_data)
    )
