"""The deviation of the noise from residuals that may hold outliers (Huber 1981, chapter 7)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import eps, magnitude, sqrt
from jaxreg._problem.problem import Problem


def _median_deviation(problem: Problem, residual: Array, dof: Array | int = 0) -> Array:
    counted = jnp.ones(residual.shape, bool) if problem.counted is None else problem.counted
    sizes = jnp.where(counted, jnp.abs(residual), jnp.inf).ravel()
    order, number = jnp.argsort(lax.stop_gradient(sizes)), jnp.sum(counted, dtype=jnp.int32)
    # The mean of the central fifth moves more smoothly with the data than the median itself.
    ranks = (jnp.arange(sizes.size) + 0.5) / jnp.maximum(number, 1)
    central = jnp.abs(ranks - 0.5) <= jnp.maximum(0.1, 0.51 / jnp.maximum(number, 1))
    median = jnp.sum(jnp.where(central, sizes[order], 0)) / jnp.maximum(jnp.sum(central), 1)
    gaussian = 0.8326 if jnp.iscomplexobj(residual) else 0.6745  # the median size of unit noise
    unfitted = jnp.maximum(1 - dof / problem.number, 0.05)
    least = 4 * eps(sizes.dtype) * magnitude(problem.winsorized)
    return jnp.maximum(median / gaussian / sqrt(unfitted), least).astype(sizes.dtype)


def first_deviation(problem: Problem) -> Array:
    """More than that of the noise: the size of the data, or of their differences."""
    b = jnp.nan_to_num(problem.b)
    rough = _median_deviation(problem, (b - jnp.roll(b, 1, -1)) / 2**0.5)
    return jnp.minimum(_median_deviation(problem, b), 3 * rough)


def robust_deviation(problem: Problem, x: Array, dof: Array) -> Array:
    """That of the noise, from the median residual of a solution with `dof`."""
    residual = problem.b - problem.fit(problem.step_to(x))
    return _median_deviation(problem, jnp.nan_to_num(residual), jnp.nan_to_num(dof))
