"""The derivative of a nonlinear solution, as that of a fixed point.

Let G(x, θ) be the solution of the linearization at x, with a rule's λ if there is one. Then

    x = G(x, θ),    (I − ∂G/∂x) dx = ∂G/∂θ dθ.

Alone, the right side is what the Gauss–Newton Hessian would give. ∂G/∂x adds the second derivatives
of f, and how λ follows the linearization. It is small wherever Gauss–Newton converges quickly.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._compat.varying import alike
from jaxreg._core.autodiff import implicit
from jaxreg._core.linalg import divide, dot, magnitude, norm, voided
from jaxreg._core.solution import Solution, Status
from jaxreg._linalg.krylov_basis import combine, inner, zeros
from jaxreg._nonlinear.iterate import linearized
from jaxreg._solve.call import Call
from jaxreg._solve.run import run

Fields = dict[str, Array]

_NAMES = "x", "param", "residual_norm", "penalty_norm", "dof"
_MOST_STEPS = 40


def _conjugate_residuals(M: Callable[[Array], Array], rhs: Array, tolerance: Array) -> Array:
    """M⁻¹ rhs by GCR (Eisenstat, Elman and Schultz 1983), or NaN if the steps run out."""
    unit, room = magnitude(rhs), min(_MOST_STEPS, rhs.size + 2)
    rhs = rhs / unit

    def step(state: Any) -> Any:
        x, r, directions, images, k = state
        d, image = r, M(r)
        for _ in range(2):
            overlaps = inner(images, image)
            d, image = d - combine(directions, overlaps), image - combine(images, overlaps)
        d, image = divide(d, norm(image)), divide(image, norm(image))
        length = dot(image, r)
        return (
            x + length * d,
            r - length * image,
            directions.at[k].set(d),
            images.at[k].set(image),
            k + 1,
        )

    def is_met(state: Any) -> Array:
        return norm(state[1]) <= tolerance * norm(rhs)

    start = 0 * rhs, rhs, zeros(room, rhs), zeros(room, rhs), jnp.int32(0)
    end = loops.while_loop(lambda state: ~is_met(state) & (state[-1] < room), step, start)
    return voided(end[0] * unit, is_met(end))


def _solved_at(x: Array, lam: Array, call: Call) -> Fields:
    task = linearized(call, call.nonlinear.jacobian(x), x, call.nonlinear(x), jnp.atleast_1d(lam))
    solution = run(task)
    return {name: getattr(solution, name) for name in _NAMES}


def _condition(root: Fields, call: Call) -> Fields:
    return jax.tree.map(jnp.subtract, root, _solved_at(root["x"], root["param"], call))


def _invert(root: Fields, rhs: Fields, call: Call) -> Fields:
    root, rhs, call = alike((root, rhs, call))
    follows = jax.linearize(lambda x: _solved_at(x, root["param"], call), root["x"])[1]

    def solve(M: Callable[[Array], Array], rhs: Array) -> Array:
        return _conjugate_residuals(M, rhs, lax.stop_gradient(call.budget.tolerance))

    dx = lax.custom_linear_solve(lambda d: d - follows(d)["x"], rhs["x"], solve, solve)
    return jax.tree.map(jnp.add, rhs, follows(dx)) | {"x": dx}


def differentiable(solution: Solution, call: Call) -> Solution:
    """The constant solution, with its derivatives in all that the call holds."""
    valid = solution.status != Status.NOT_FINITE
    # A harmless stand-in for a failed problem adds no NaN to what a batch shares.
    b = jnp.where(valid, call.data.b, lax.stop_gradient(jnp.nan_to_num(call.data.b)))
    found = {name: getattr(solution, name) for name in _NAMES}
    root = found | {"x": jnp.where(valid, solution.x, call.data.start.x)}
    fields = implicit(root, _condition, call.alone(call.data._replace(b=b)), invert=_invert)
    return Solution(**vars(solution) | {name: voided(v, valid) for name, v in fields.items()})
