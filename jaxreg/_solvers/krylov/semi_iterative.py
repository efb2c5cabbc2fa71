"""Landweber's iteration (1951) and Brakhage's ν-method (1987), which are polynomial filters.

    xₖ = xₖ₋₁ + μₖ (xₖ₋₁ − xₖ₋₂) + ωₖ step Aᴴ(b − A xₖ₋₁)

Landweber's has μ = 0 and ω = 1. The ν-method takes them from the recurrence of the Jacobi
polynomials. Both are evaluated as filters: on a decomposition if there is one, and otherwise on a
Krylov subspace, which holds the iterates and takes fewer products to reach them.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._compat import loops
from jaxreg._core.checks import as_count, per_problem, require
from jaxreg._core.linalg import eps, real_dtype
from jaxreg._core.pytree import pytree, static, updated
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Problem
from jaxreg._problem.standard_form import standardize
from jaxreg._rules.base import Rule
from jaxreg._solvers.base import Method, Offers, Param
from jaxreg._solvers.krylov.projection import Projection, Runs, counts_modes, krylov_workspace
from jaxreg._solvers.spectral.path import SpectralMethod, SpectralPath
from jaxreg._spectral.spectrum import Spectrum, Wrt


class SemiIterative(SpectralMethod):
    """A method with the fields `step` and `max_steps`, and a filter in t = step · γ²."""

    step: Array | float | None
    max_steps: int
    _discrete = True
    _stable = 1.0
    """The iteration diverges if t exceeds this."""

    def __post_init__(self) -> None:
        vars(self)["max_steps"] = as_count(self.max_steps, "max_steps")
        require(self.step, "step", lambda step: step > 0, "positive")

    def _bind(self, model: Model) -> Method:
        numbers = {k: v for k, v in vars(self).items() if k != "max_steps" and v is not None}
        dtype = real_dtype(model.dtype)
        return updated(self, {k: per_problem(v, k, dtype, None) for k, v in numbers.items()})

    def _largest_count(self, model: Model) -> int:
        return self.max_steps

    @property
    def _most_steps(self) -> int:
        return self.max_steps

    def _subspace(self, dtype: DTypeLike) -> int:
        """The Krylov dimension that holds the last iterate to rounding."""
        return self.max_steps

    def _scaled(self, gamma: Array, spectrum: Spectrum) -> Array:
        """t. The estimate of a trace may have nodes beyond the largest γ."""
        gamma = jnp.where(gamma > 1.001 * spectrum.largest, spectrum.largest, gamma)
        if self.step is None:
            return (gamma / spectrum.largest) ** 2
        return (gamma * (spectrum.scale * jnp.sqrt(self.step))) ** 2

    def _offers(self, model: Model) -> Offers:
        return super()._offers(model) if model.affordable else Offers.LINEAR | Offers.FILTER

    def _workspace(self, model: Model) -> int:
        room = 0 if model.affordable else krylov_workspace(self.max_steps, model)
        return super()._workspace(model) + room

    def _factorize(self, model: Model) -> Any:
        return super()._factorize(model) if model.affordable else None

    def _prepare(self, factors: Any, problem: Problem, param: Param, rule: Rule | None) -> Any:
        if factors is not None:
            return factors
        reduced = standardize(problem, type(self).__name__)
        capacity = min(self._subspace(problem.b.dtype), *reduced.A.shape)
        runs = Runs.begin(reduced, capacity, counts_modes(rule, problem))
        return runs.until(reduced, capacity).diagonalized(None)

    def _path(self, prepared: Any, problem: Problem, wrt: Wrt) -> SpectralPath:
        if isinstance(prepared, Projection):
            reduced = standardize(problem, type(self).__name__)
            path = prepared.path(self, problem, reduced, None, wrt)[0]
        else:
            path = super()._path(prepared, problem, wrt)
        spectrum = lax.stop_gradient(path.spectrum)
        # What the last step leaves of the weakest mode.
        left = self._factors(spectrum.smallest[None], path.last[None], spectrum)[1][0]
        health = path.health._replace(
            unfinished=path.health.unfinished | (jnp.abs(left) > eps(left.dtype) ** 0.5),
            unsettled=~(self._scaled(spectrum.largest, spectrum) <= 1.0001 * self._stable),
        )
        return replace(path, health=health)


@pytree
class Landweber(SemiIterative):
    """Gradient descent, x ← x + step · Aᴴ(b − A x), stopped after k steps: f = 1 − (1 − step γ²)ᵏ.

    With `L` it iterates on the standard form.

    Args:
        step: below 2 / γ₁², or the status is `NOT_CONVERGED`. The default is 1 / γ₁².
        max_steps: the largest count.

    Example:
        >>> import jaxreg
        >>> print(jaxreg.solve([[1]], [1], 2, method=jaxreg.methods.Landweber(step=0.5)).x)
        [0.75]
    """

    step: Array | float | None = None
    max_steps: int = static(default=1000)
    _stable = 2.0

    def _subspace(self, dtype: DTypeLike) -> int:
        # A polynomial of degree d approximates (1 − t)ᵏ to within exp(−d² / 2k).
        reach = 1 if self.step is None else 2
        return min(
            self.max_steps, math.ceil((-reach * math.log(eps(dtype)) * self.max_steps) ** 0.5)
        )

    def _factors(self, gamma: Array, p: Array, spectrum: Spectrum) -> tuple[Array, Array]:
        t = self._scaled(gamma, spectrum)
        exponent = p * jnp.log1p(-jnp.minimum(t, 0.5))
        # Two factors are kept out of the logarithm, which has no derivative at t = 1.
        rest = jnp.maximum(p - 2, 0)
        sign = jnp.where((t > 1) & (rest % 2 == 1), -1, jnp.ones_like(t))
        size = jnp.exp(rest * jnp.log(jnp.maximum(jnp.abs(1 - t), eps(t.dtype))))
        power = sign * size * jnp.where(p >= 1, 1 - t, 1) * jnp.where(p >= 2, 1 - t, 1)
        small = t < 0.5
        return jnp.where(small, -jnp.expm1(exponent), 1 - power), jnp.where(
            small, jnp.exp(exponent), power
        )


@pytree
class NuMethod(SemiIterative):
    """Brakhage's ν-method: Landweber's iteration with momentum, whose k steps do the work of k².

    With `L` it iterates on the standard form.

    Args:
        nu: the smoothness of the solution up to which the method is optimal.
        step: at most 1 / γ₁², which is the default, or the status is `NOT_CONVERGED`.
        max_steps: the largest count.
    """

    nu: Array | float = 1.0
    step: Array | float | None = None
    max_steps: int = static(default=100)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.nu, "nu", lambda nu: nu > 0, "positive")

    def _factors(self, gamma: Array, p: Array, spectrum: Spectrum) -> tuple[Array, Array]:
        t, nu = self._scaled(gamma, spectrum), self.nu

        def advance(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            f, change = state
            common = (2 * k + 2 * nu - 1) / ((k + 2 * nu - 1) * (2 * k + 4 * nu - 1))
            momentum = common * (k - 1) * (2 * k - 3) / jnp.where(k > 1, 2 * k + 2 * nu - 3, 1)
            change = momentum * change + 4 * common * (k + nu - 1) * t * (1 - f)
            change = jnp.where(k <= p, change, 0)
            return (f + change, change), None

        zero = jnp.zeros(jnp.broadcast_shapes(t.shape, p.shape), t.dtype)
        (f, _), _ = loops.scan(
            advance, (zero, zero), jnp.arange(1, self.max_steps + 1, dtype=t.dtype)
        )
        return f, 1 - f
