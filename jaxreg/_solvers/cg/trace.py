"""The degrees of freedom, tr A H⁻¹Aᴴ, at the cost of one rough solve for each probe.

`Solution.dof` takes up to 96 probes to reach a deviation of 2%, and none under `jit` if it is not
used. A rule's own count, in `rational.py`, takes up to 64 to reach 3%, or 8 above 32,000 rows.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import abs2, dot
from jaxreg._linalg.trace import Trace, hutch_plus_plus
from jaxreg._solvers.base import Budget
from jaxreg._solvers.cg.normal import Normal
from jaxreg._solvers.cg.solver import Calibration, minimizer, solve_loosely


def estimate(normal: Normal, known: Calibration, budget: Budget, like: Array) -> Trace:
    """The trace. `like` is an array of data."""
    # A quadratic form has the square of the solution's error.
    budget = budget._replace(tolerance=jnp.minimum(0.1, 3 * budget.tolerance**0.5))
    inverse = normal.inverse(known.variant)

    def product(u: Array, size: Array) -> tuple[Array, Array]:
        it, _ = solve_loosely(normal, known, budget, normal.back(u), size, inverse)
        return normal.fit(it.x), it.energy

    return hutch_plus_plus(product, like)


def differentiable(trace: Trace, normal: Normal, known: Calibration, budget: Budget) -> Array:
    """The estimate, with its derivative in A, L and p."""
    budget = budget._replace(tolerance=jnp.minimum(0.03, 30 * budget.tolerance))

    def form(u: Array) -> Array:
        """uᴴA H⁻¹Aᴴu, as the maximum of 2 Re uᴴA x − xᴴH x, which an error in x hardly moves."""
        fixed = lax.stop_gradient(normal)
        x = solve_loosely(fixed, known, budget, fixed.back(u))[0].x
        x = minimizer(x, jnp.zeros_like(x), normal, u, known, budget, loose=True)
        fit = normal.fit(x)
        return dot(2 * u - fit, fit) - normal.p**2 * jnp.sum(abs2(normal.penalized(x)))

    return trace.differentiable(form)
