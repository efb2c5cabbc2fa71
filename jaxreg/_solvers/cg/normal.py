"""The normal equations H x = Aᴴb, with H = AᴴA + p² LᴴL."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._compat.settings import traced_once
from jaxreg._core.linalg import abs2, eps
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.structure import rms_column_norm
from jaxreg._problem.model import Model
from jaxreg._solvers.cg.preconditioner import Inverse, Preconditioner


def grid_of(A: Operator, L: Operator | None) -> Shape:
    """The shape of x, as an image if either operator knows it for one."""
    return max(A.in_shape, (L or A).in_shape, key=len)


class Scaling(NamedTuple):
    """What does not depend on b or λ: the rms column norms a of A and l of L, and M."""

    a: Array
    l: Array
    preconditioner: Preconditioner

    @classmethod
    def of(cls, model: Model) -> "Scaling":
        A, L, dtype = model.A, model.penalty, model.dtype
        a = rms_column_norm(A, dtype)
        l = jnp.ones_like(a) if L is None else rms_column_norm(L, dtype)
        a, l = (jnp.where(value > 0, value, 1) for value in (a, l))
        return cls(a, l, Preconditioner.of(A, L, grid_of(A, L), dtype))


@pytree
class Normal:
    """H for A / a and L / l, whose columns have unit size on average. So p = λ l / a.

    Attributes:
        stress: further weights on the squared residuals. They are 1, but have a derivative.
    """

    A: Operator
    L: Operator | None
    factors: Scaling
    p: Array
    shape: Shape = static()
    stress: Array | None = None

    @classmethod
    def of(cls, model: Model, factors: Scaling) -> "Normal":
        A, L = model.A, model.penalty
        return cls(A.prepared(), L and L.prepared(), factors, factors.a * 0, grid_of(A, L))

    @property
    def unit(self) -> Array:
        """The λ for which p = 1."""
        return self.factors.a / self.factors.l

    @property
    def highest(self) -> float:
        """Beyond this p, rounding in p L x would swamp the data."""
        return eps(self.p.dtype) ** -0.75

    def at(self, p: Array) -> "Normal":
        return replace(self, p=jnp.where(p < self.highest, p, self.highest))

    def fit(self, x: Array) -> Array:
        """A x."""
        return self.A.apply(x.reshape(self.A.in_shape)) * (1 / self.factors.a)

    def back(self, y: Array) -> Array:
        """Aᴴ y."""
        y = y if self.stress is None else y * self.stress
        return self.A.adjoint(y * (1 / self.factors.a)).reshape(self.shape)

    def penalized(self, x: Array) -> Array:
        """L x."""
        if self.L is None:
            return x
        return self.L.apply(x.reshape(self.L.in_shape)) * (1 / self.factors.l)

    def penalty_gradient(self, x: Array, Lx: Array | None = None) -> Array:
        """p² LᴴL x, which is the gradient of half the penalty. Pass L x if it is at hand."""
        Lx = self.penalized(x) if Lx is None else Lx
        gradient = Lx if self.L is None else self.L.adjoint(Lx * (1 / self.factors.l))
        return self.p**2 * gradient.reshape(self.shape)

    @traced_once
    def residual(self, x: Array, b: Array | int = 0) -> tuple[Array, Array, Array]:
        """Aᴴb − H x, with ‖b − A x‖² and ‖L x‖².

        Subtracting in the space of b loses only as many digits as the data allow.
        """
        misfit, Lx = b - self.fit(x), self.penalized(x)
        residual = self.back(misfit) - self.penalty_gradient(x, Lx)
        return residual, jnp.sum(abs2(misfit)), jnp.sum(abs2(Lx))

    def hessian_product(self, d: Array) -> tuple[Array, Array]:
        """H d, and dᴴH d as a sum of squares."""
        residual, fit, penalty = self.residual(d)
        return -residual, fit + self.p**2 * penalty

    def inverse(self, variant: Array) -> Inverse:
        """M⁻¹."""
        return self.factors.preconditioner.at(self.p, variant)
