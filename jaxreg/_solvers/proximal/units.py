"""The sizes that make a problem free of units, and its terms in those units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.autodiff import change
from jaxreg._core.linalg import divide, eps, magnitude, norm, real_dtype
from jaxreg._operators import kinds
from jaxreg._operators.base import Operator
from jaxreg._operators.partials import Partials
from jaxreg._operators.structure import rms_column_norm
from jaxreg._problem.problem import Problem
from jaxreg._solvers.proximal.baseline import baseline, centred
from jaxreg._solvers.proximal.functions import Misfit, RowScaled, Shifted, Within
from jaxreg._solvers.proximal.layout import ISOMETRIES, Layout, tempered
from jaxreg._solvers.proximal.terms import LEAST, Map, SmoothTerm, Split, Splitting, SumOfSquares


def unexplained(problem: Problem) -> Array:
    """What z = 0 leaves of the data, with any outliers clipped."""
    likelihood, b = problem.likelihood, problem.b
    return likelihood._winsorized(b - likelihood._expected(jnp.zeros_like(b)))


class Units(NamedTuple):
    """The lists follow a `Layout`.

    Attributes:
        baseline: the part of z that is taken out, if any. The rest is for what remains.
        x: the size of an entry of x.
        spread: the share of that which no constant x explains.
        gains: the size of a column of each operator.
        curvatures: for the misfit and each penalty, a c such that it is like c ‖·‖².
    """

    baseline: Array | None
    x: Array
    spread: Array
    gains: list[Array]
    curvatures: list[Array]

    @classmethod
    def of(cls, problem: Problem) -> "Units":
        level, dtype = baseline(problem), problem.model.dtype
        rest, one = centred(problem, level), jnp.ones((), real_dtype(dtype))
        terms, b = Layout.of(rest, transform=False).terms, unexplained(rest)
        # The sizes are those of the usual data, and not of a few that are far more precise.
        A, misfit, _ = terms[0]
        A, heavy = (A, misfit.w) if isinstance(misfit, RowScaled) else tempered(A)
        data = problem.winsorized
        b, data = (b, data) if heavy is None else (b / heavy, data / heavy)

        def gain(K: Operator) -> Array:
            if isinstance(K, (*ISOMETRIES, Partials, kinds.Gradient)):
                return one
            value = rms_column_norm(K, dtype)
            return jnp.where(value > 0, value, 1)

        gains = [gain(A), *(gain(term.operator) * term.scale for term in terms[1:])]
        a, unit = gains[0], magnitude(b)
        descent = A.adjoint(b / unit) / a  # one step of steepest descent shows the size of x
        step = norm(descent) * divide(norm(descent), norm(A.apply(descent) / a)) ** 2
        x, count = step * (unit / a), descent.size**0.5
        if isinstance(box := terms[-1].function, Within):
            x = jnp.maximum(x, norm(jnp.clip(0, box.lower, box.upper)))
        # Data that the baseline explains leave only rounding error, which is no size to go by.
        least = eps(dtype) ** 0.75 * magnitude(data) / a
        x = jnp.where(x > 0, jnp.maximum(x / count, least), magnitude(data) / a)
        flat = A.apply(jnp.ones_like(descent) / a)
        varying = b / unit - flat * divide(jnp.sum(flat.conj() * (b / unit)), norm(flat) ** 2)
        spread = jnp.where(
            jnp.any(descent != 0), divide(norm(A.adjoint(varying) / a), norm(descent)), 1
        )

        each = zip(problem.penalties, problem.operators, gains[1:], strict=False)
        # A function of x itself may well ignore a constant, which has then not been taken out.
        detail = x * (1 if level is not None else jnp.clip(spread, eps(dtype) ** 0.5, 1))
        rough = [
            R._curvature((x if R._has_prox else detail) * k, jnp.zeros(L.out_shape, b.dtype))
            for R, L, k in each
        ]
        return cls(
            level,
            x,
            spread,
            gains,
            [one * problem.likelihood._curvature(problem.winsorized), *rough],
        )

    @property
    def lam(self) -> Array:
        """The λ at which each penalty curves the objective as much as the misfit does."""
        a, *rest = (k * jnp.sqrt(c) for k, c in zip(self.gains, self.curvatures, strict=False))
        return a / jnp.stack(rest)

    def limited(self, lam: Array) -> Array:
        """λ, but none so large that rounding would swamp the data."""
        high = self.lam * eps(lam.dtype) ** -0.5
        return jnp.where(lam < high, lam, high)


def posed(layout: Layout, units: Units, lam: Array, differentiated: bool = False) -> Splitting:
    """The terms, for the unknown x / units.x. The misfit has the curvature 2."""
    tiny, level = eps(lam.dtype), units.baseline
    relative = units.limited(lam) / units.lam
    strengths = [jnp.ones_like(relative[0]), *(relative**2)]
    squares, splits, smooths = [], [], []
    for place, (operator, function, scale) in enumerate(layout.terms):
        K, unit = Map(operator, units.gains[place] / scale), units.x * units.gains[place]
        is_x = isinstance(operator, kinds.Identity) and (function._walled or not function._smooth)
        if place == len(strengths):  # the bounds
            initial = jnp.clip(2 * sum(strengths[1:]), 0.01, 2)
            splits.append(Split(K, function, unit, strengths[0], initial, place, is_x))
            continue

        # L times the baseline is zero, but need not stay so when L is varied.
        varies = differentiated and place > 0 and level is not None and jax.tree.leaves(operator)
        offset = change(K(level / units.x)) if varies and level is not None else 0
        if function._is_squares:
            target = function.b / unit if isinstance(function, Misfit) else -offset
            squares.append(SumOfSquares(K, 2 * strengths[place], target))
        else:
            has_prox = function._has_prox
            function = Shifted(function, offset * unit) if varies else function
            weight = jnp.maximum(strengths[place], tiny**2) / units.curvatures[place]
            initial = jnp.clip(2 * strengths[place] * (1 if place else 0.25), tiny**0.75, 1e3)
            if has_prox:
                splits.append(Split(K, function, unit, weight, initial, place, is_x and place > 0))
            else:
                smooths.append(SmoothTerm(K, function, unit, weight, initial, place))
    taken = 0 if level is None else magnitude(level) * jnp.any(level != 0) / units.x
    return Splitting(squares, splits, 0, LEAST * units.spread, taken, tuple(smooths))
