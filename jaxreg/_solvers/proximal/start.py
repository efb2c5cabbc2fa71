"""A whole state from an x alone, for a warm start.

The solvers also need the multipliers, which a `Solution` does not hold. Those of a minimizer are
subgradients that balance its forces,

    yⱼ ∈ ∂gⱼ(Kⱼ x),    Σ Kⱼᴴ yⱼ = − the gradient of the rest.

Douglas and Rachford's method finds a point in both of these sets, or else near both. The constants
were tuned on TV and ℓ1 problems of 64 and 64² unknowns, after a change of 0.5% in λ.
"""

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.linalg import divide
from jaxreg._linalg.cg import descend
from jaxreg._solvers.proximal.solver import Solver
from jaxreg._solvers.proximal.terms import Splitting, State, add, length

_FOR_ADMM, _FOR_NEWTON = (30, 5), (3000, 2)
"""A factor on ρ, and the rounds. K x counts as at a kink within y / ρ, which must exceed the error
of x. Newton's is far smaller."""


def _balanced(cold: Array, z: Array, y: Array) -> Array:
    """The ρ at which z and y / ρ are equally long. ADMM would take many windows to find it.

    Where nearly all is at a kink, z vanishes, and a ρ above the `cold` one would stall.
    """
    ratio = divide(length(y), length(z))
    return jnp.where(ratio > 0, jnp.clip(ratio, cold / 100, cold), cold)


def resumed(solver: Solver, terms: Splitting, x: Array) -> State:
    """The state at x. A round costs about as much as a step of ADMM."""
    state, splits = terms.cold(x), terms.splits
    if not splits:
        return state
    stiffness, rounds = _FOR_NEWTON if solver.step is None else _FOR_ADMM
    rho, force = [stiffness * split.initial for split in splits], -terms.gradient(x, state.y)

    def back(y: list[Array]) -> Array:
        return add(*(split.K.back(v, x) for split, v in zip(splits, y, strict=True)))

    def images(d: Array) -> list[Array]:
        return [r * split.K(d) for split, r in zip(splits, rho, strict=True)]

    def by_iteration(r: Array) -> Array:
        return descend(lambda d: back(images(d)), lambda r: r, r, 1e-4, x.size).x

    every = [square.rho for square in terms.squares] + rho
    inverse = by_iteration if solver.step is None else solver.step.around(terms, x).inverse(every)

    def subgradients(u: list[Array]) -> list[Array]:
        each = zip(splits, state.z, u, rho, strict=True)
        return [r * split.moreau(Kx + v / r, r) for split, Kx, v, r in each]

    def step(_: Array, u: list[Array]) -> list[Array]:
        y = subgradients(u)
        unbalanced = force - back([2 * a - b for a, b in zip(y, u, strict=True)])
        return [a + b for a, b in zip(y, images(inverse(unbalanced)), strict=True)]

    u = loops.fori_loop(0, rounds, step, state.y)
    z = [split.prox(Kx + v / r, r) for split, Kx, v, r in zip(splits, state.z, u, rho, strict=True)]
    y = subgradients(u)
    return state._replace(z=z, y=y, rho=list(map(_balanced, state.rho, z, y)))
