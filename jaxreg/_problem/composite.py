"""An objective with any penalties and any likelihood."""

from dataclasses import fields, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import all_finite, eps, magnitude, sqrt
from jaxreg._core.pytree import pytree, updated
from jaxreg._operators import kinds
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.complement import Complement
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Bounds, Problem
from jaxreg._terms.base import Penalty
from jaxreg._terms.likelihoods import (
    EFFICIENT,
    Counts,
    Huber,
    LeastSquares,
    Likelihood,
    Poisson,
)
from jaxreg._terms.norms import Quadratic

_ROUNDING = 1e-5

_SIGNED_BY_PARTS = (
    *(
        kinds.Dense,
        kinds.Diagonal,
        kinds.Identity,
        kinds.Sparse,
        kinds.Scattered,
        kinds.Convolution,
    ),
    *(kinds.ValidConvolution, kinds.Scaled, kinds.Sum, kinds.Product, kinds.Kron, kinds.Stack),
)


@pytree
class Form:
    """The penalties and the likelihood."""

    penalties: tuple[Penalty, ...]
    likelihood: Likelihood

    @classmethod
    def of(cls, model: Model) -> "Form":
        """Tikhonov's."""
        return cls((Quadratic(model.L),), LeastSquares())

    @property
    def is_quadratic(self) -> bool:
        squares = all(isinstance(penalty, Quadratic) for penalty in self.penalties)
        return squares and isinstance(self.likelihood, LeastSquares)


def _is_positive(A: Any) -> Array:
    """Whether the structure of an operator, or the values of an array, show no negative entry
    beyond rounding error."""
    if not isinstance(A, Operator):
        return jnp.min(A) >= -_ROUNDING * jnp.max(A)
    if isinstance(A, kinds.Radon):
        return jnp.bool_(True)
    parts = jax.tree.leaves(A, is_leaf=lambda part: isinstance(part, Operator) and part is not A)
    return jnp.all(jnp.array([isinstance(A, _SIGNED_BY_PARTS), *map(_is_positive, parts)]))


def _positive_rows(A: Operator) -> Array:
    """`_is_positive` for each row of a matrix, and for all of any other operator."""
    if isinstance(A, kinds.Dense):
        return jnp.min(A.matrix, axis=1) >= -_ROUNDING * jnp.max(A.matrix)
    return _is_positive(A)


@pytree
class Composite(Problem):
    """likelihood(A z, b) + Σ λⱼ² Rⱼ(z). The model's own L plays no part."""

    form: Form = None  # type: ignore[assignment]

    @classmethod
    def formed(
        cls, form: Form, model: Model, b: Array, x0: Array | None, bounds: Bounds | None
    ) -> "Composite":
        """From the data as they were given."""
        likelihood = form.likelihood
        if isinstance(likelihood, Poisson):  # counts stay counts, and x0 joins the background
            problem = replace(Problem.of(model, b, None, bounds), x0=x0)
            mean = likelihood.background + (0 if x0 is None else model.forward.apply(x0))
            mean = mean if model.seen is None else jnp.where(model.seen, mean, 0)
            assured = bounds is not None and _positive_rows(model.forward) & jnp.all(bounds[0] >= 0)
            likelihood = updated(Counts(), {"background": mean, "assured": jnp.asarray(assured)})
        else:
            problem = Problem.of(model, b, x0, bounds)
        if isinstance(likelihood, Huber) and likelihood.delta is None and model.sigma is not None:
            likelihood = updated(likelihood, {"delta": jnp.asarray(EFFICIENT, b.real.dtype)})
        parts = {field.name: getattr(problem, field.name) for field in fields(Problem)}
        return cls(**parts, form=replace(form, likelihood=likelihood))

    @property
    def shape(self) -> Shape:
        """That of z, as an image if any operator knows it for one."""
        shapes = [p.L.in_shape for p in self.form.penalties if p.L is not None]
        return max([self.model.forward.in_shape, *shapes], key=len)

    @property
    def operators(self) -> list[Operator]:
        """What each penalty looks at."""
        shape, W = self.model.forward.in_shape, self.model.unpenalized
        found = [
            penalty._operator(shape) or kinds.Identity(shape) for penalty in self.form.penalties
        ]
        return found if W is None else [kinds.Product(L, Complement.of(W, shape)) for L in found]

    @property
    def limits(self) -> tuple[Array, ...]:
        """`room`, in that shape."""
        return tuple(end.reshape(self.shape) for end in self.room)

    @property
    def knows_noise(self) -> bool:
        likelihood = self.form.likelihood
        return likelihood._calibrated or (super().knows_noise and not likelihood._robust)

    @property
    def is_linear(self) -> bool:
        """Whether x is linear in b, at given λ."""
        return self.form.is_quadratic and self.bounds is None

    @property
    def valid(self) -> Array:
        valid = super().valid & all_finite((self.form, self.x0))
        return valid & jnp.all(self.b >= 0) if isinstance(self.form.likelihood, Poisson) else valid

    @property
    def winsorized(self) -> Array:
        """b, to take sizes from. Where it may hold outliers, they are clipped."""
        if not isinstance(self.form.likelihood, Huber):
            return self.b
        sizes = jnp.abs(jnp.nan_to_num(self.b))
        logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
        most = 30 * jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(sizes > 0), 1))
        return jnp.nan_to_num(self.b) * (most / jnp.maximum(sizes, most))

    def fit(self, z: Array) -> Array:
        """A z, whitened."""
        return self.model.A.apply(z.reshape(self.model.forward.in_shape))

    def misfit(self, z: Array) -> Array:
        return self.form.likelihood._scores(self.fit(z), self.b)

    def norms(self, z: Array) -> tuple[Array, Array]:
        """The second has an entry for each penalty."""
        pairs = zip(self.form.penalties, self.operators, strict=True)
        roots = [penalty._root(L.apply(z.reshape(L.in_shape))) for penalty, L in pairs]
        return self.form.likelihood._root(self.fit(z), self.b), jnp.stack(roots)

    # Huber's δ, if it is to come from the data.

    @property
    def lacks_scale(self) -> bool:
        return isinstance(self.form.likelihood, Huber) and self.form.likelihood.delta is None

    def scaled(self, deviation: Array) -> "Composite":
        """With the δ for noise of this deviation."""
        likelihood = updated(self.form.likelihood, {"delta": EFFICIENT * deviation})
        return replace(self, form=replace(self.form, likelihood=likelihood))

    @property
    def first_deviation(self) -> Array:
        """More than that of the noise: the size of the data, or of their differences."""
        b = jnp.nan_to_num(self.b)
        rough = self.deviation((b - jnp.roll(b, 1, -1)) / 2**0.5)
        return jnp.minimum(self.deviation(b), 3 * rough)

    def deviation(self, residual: Array, dof: Any = 0) -> Array:
        """That of the noise, from the median size of the residuals of a fit with `dof`."""
        counted = jnp.ones(residual.shape, bool) if self.counted is None else self.counted
        sizes = jnp.where(counted, jnp.abs(residual), jnp.inf).ravel()
        order, number = jnp.argsort(lax.stop_gradient(sizes)), jnp.sum(counted, dtype=jnp.int32)
        # The mean of the central fifth moves more smoothly with the data than the median itself.
        ranks = (jnp.arange(sizes.size) + 0.5) / jnp.maximum(number, 1)
        central = jnp.abs(ranks - 0.5) <= jnp.maximum(0.1, 0.51 / jnp.maximum(number, 1))
        median = jnp.sum(jnp.where(central, sizes[order], 0)) / jnp.maximum(jnp.sum(central), 1)
        gaussian = 0.8326 if jnp.iscomplexobj(residual) else 0.6745
        slack = jnp.maximum(1 - dof / self.number, 0.05)
        least = 30 * eps(sizes.dtype) * magnitude(self.winsorized)
        return jnp.maximum(median / gaussian / sqrt(slack), least).astype(sizes.dtype)
