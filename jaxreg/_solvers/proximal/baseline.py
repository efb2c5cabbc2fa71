"""The part of x that no penalty sees, which is fitted and taken out before iterating.

A constant under the signal then changes neither the solver's units nor its rounding errors. For
total variation that fit is also the solution for every λ above λ_max.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._core.autodiff import change
from jaxreg._core.lapack import pinv
from jaxreg._core.linalg import SAFETY, abs2, divide, eps, magnitude, matmul, norm, signs
from jaxreg._operators import kinds
from jaxreg._operators.base import Operator
from jaxreg._operators.partials import Partials
from jaxreg._problem.problem import Form, Problem

_REWEIGHTINGS = 30


def is_unseen(problem: Problem, z: Array) -> Array:
    """Whether L z is rounding error for every penalty, row by row."""

    def by(L: Operator) -> Array:
        if isinstance(L, Partials | kinds.Gradient | kinds.Difference):
            return jnp.all(L.apply(z.reshape(L.in_shape)) == 0)
        rough = norm(L.apply(signs(z).reshape(L.in_shape))) * magnitude(z)
        return norm(L.apply(z.reshape(L.in_shape))) <= SAFETY * eps(z.dtype) * rough

    return jnp.all(jnp.stack([by(L) for L in problem.operators]))


def _directions(problem: Problem) -> list[Array]:
    """A constant and ramps, each if it is unseen and otherwise zero, and what is `unpenalized`."""
    operators, shape, dtype = problem.operators, problem.shape, problem.b.dtype
    if any(isinstance(L, kinds.Identity | kinds.Wavelet | kinds.Diagonal) for L in operators):
        return []
    tried = [jnp.ones(shape, dtype)]
    if not any(isinstance(L, Partials | kinds.Gradient) for L in operators):
        tried += [
            (i - n // 2).astype(dtype) for i, n in zip(jnp.indices(shape), shape, strict=True)
        ]
    found = [jnp.where(is_unseen(problem, z), z, 0) for z in tried]
    W = problem.model.unpenalized
    return found if W is None else [*found, *W.reshape(found[0].size, -1).T.reshape(-1, *shape)]


def _fitted(columns: Array, b: Array, weights: Array) -> Array:
    """The coefficients of weighted least squares, for columns that are rows of like sizes."""
    weighted = columns.conj() * weights[None]
    gram, moments = matmul(weighted, columns.T), matmul(weighted, b)
    if len(gram) == 1:
        return divide(moments, gram[0])
    return matmul(pinv(gram, eps(b.dtype) ** 0.5), moments)


def baseline(problem: Problem) -> Array | None:
    """A z with L z = 0 that fits the data about as well as any. None if there plainly is none."""
    if not (found := _directions(problem)):
        return None
    directions, likelihood = jnp.stack(found).astype(problem.b.dtype), problem.likelihood
    columns = jax.vmap(lambda z: problem.fit(z).ravel())(directions)
    # Where A is as blind to a direction as L is, its column is rounding error.
    noise = magnitude(problem.fit(signs(directions[0]))) * eps(columns.dtype) ** 0.5
    sizes = jax.vmap(magnitude)(columns)
    sizes = jnp.where(sizes > noise * jax.vmap(magnitude)(directions), sizes, jnp.inf)
    columns, unit = columns / sizes[:, None], magnitude(problem.b)
    b = (problem.b - likelihood._expected(jnp.zeros_like(problem.b))).ravel() / unit

    # An empty cell is not exact, and the floor on its variance must not depend on the units.
    variances = abs2(
        jnp.asarray(likelihood._deviations(problem.b / unit, eps(b.dtype)), unit.dtype)
    )
    variances = jnp.where(jnp.any(variances > 0), variances + 0.1 * jnp.mean(variances), 1)
    coefficients = _fitted(columns, b, jnp.broadcast_to(1 / variances, problem.b.shape).ravel())
    if likelihood._robust:  # least absolute deviations, by reweighting

        def again(_: Array, last: Array) -> Array:
            sizes = jnp.sqrt(abs2(b - matmul(last, columns)) + eps(b.dtype) ** 2)
            return _fitted(columns, b, 1 / sizes)

        coefficients = loops.fori_loop(0, _REWEIGHTINGS, again, coefficients)
    z = matmul(coefficients * (unit / sizes), directions.reshape(len(found), -1))
    return jnp.nan_to_num(z).reshape(problem.shape)


def centred(problem: Problem, z: Array | None) -> Problem:
    """The problem whose unknown is the step from the baseline z."""
    if z is None:
        return problem
    fit, likelihood, moved = problem.fit(z), problem.likelihood, problem.restore(z)
    if likelihood._of_residual:
        # If only rounding error is left, a rule would take that for data.
        rest = problem.b - fit
        nothing = norm(rest) <= 2 * eps(rest.dtype) * norm(problem.b)
        return replace(problem, b=jnp.where(nothing, change(rest), rest), x0=moved)
    return replace(problem, x0=moved, form=Form(problem.penalties, likelihood._shifted(fit)))
