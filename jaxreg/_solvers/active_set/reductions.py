"""The two ways from a problem to its box, each with the derivatives of a solution on its face.

For almost all data the face is locally constant, so z solves a linear system g(z) = 0 in the free
variables. One Newton step, z − H⁻¹ change(g), then leaves the value alone and has its derivative.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.autodiff import change
from jaxreg._core.lapack import invert, qr_triangle
from jaxreg._core.linalg import eps, magnitude, matmul, norm
from jaxreg._core.pytree import pytree
from jaxreg._solvers.active_set.box import BoxSolution
from jaxreg._solvers.active_set.dense import DenseBox, inverse_factor
from jaxreg._solvers.active_set.kronecker import LEADING, Hessian, KroneckerBox
from jaxreg._solvers.active_set.path import BoundedPath, Fields, offsets, scales_of, size_of
from jaxreg._solvers.spectral.path import SpectralPath
from jaxreg._spectral.kronecker import KroneckerBasis, kronecker_factors, outer


@pytree
class DensePath(BoundedPath):
    """`ridge` is the weight of ‖z‖ in the penalty, which is zero unless the pair is singular."""

    box: DenseBox
    ridge: Array

    @classmethod
    def of(cls, plain: SpectralPath) -> "DensePath":
        """From the path without bounds."""
        problem, spectrum, basis = plain.problem, plain.spectrum, plain.basis
        model, seen, tiny = problem.model, basis.modes.c > 0, eps(spectrum.size.dtype)
        A = jnp.nan_to_num(model.A.to_dense(model.dtype))
        R = jax.vmap(lambda column: basis.analyze(column.reshape(problem.b.shape)), 1, 1)(A)
        R = R * seen[:, None]
        gain, ridge, S = spectrum.scale, jnp.zeros_like(spectrum.scale), None
        if model.penalty is not None:
            gain = jnp.where(jnp.any(seen), norm(R), 1)
            L = jnp.nan_to_num(model.penalty.to_dense(model.dtype)) * (spectrum.scale / gain)
            ridge = jnp.where(plain.health.singular, tiny**0.25 * magnitude(L), 0)
            identity = jnp.eye(A.shape[1], dtype=A.dtype)
            S = qr_triangle(jnp.vstack([L, ridge * identity]))

        (lower, upper), b, beta = offsets(problem), problem.b, plain.beta
        size, rest = size_of(problem, gain), basis.outside(b, beta)
        outside = jnp.sum(jnp.where(seen, 0, beta / size) ** 2)
        outside += 0 if rest is None else jnp.sum((rest / size) ** 2)
        bounds = lower * (gain / size), upper * (gain / size)
        box = DenseBox.of(R / gain, S, beta * seen / size, *bounds)

        # Rounding in p S would swamp the data that decide x in the null space of S.
        highest = jnp.where(spectrum.nullity > 0, tiny ** (-1 / 3), tiny**-1.5).astype(A.dtype)
        ambiguous = (jnp.sum(seen) < A.shape[1]) & ~plain.health.limited
        gentle = jnp.where(ambiguous, tiny**0.25 * spectrum.smallest, 0)
        ends, limits = (gentle, 0 * gentle, jnp.bool_(False), highest), scales_of(plain)
        return cls(problem, basis, limits, plain.health, box, outside, gain, size, *ends, ridge)

    def fields_on_face(self, p: Array, point: BoxSolution) -> Fields:
        """The step is taken in coordinates W in which the Hessian has the value I."""
        model, p, free = self.problem.model, self.limited(p), point.side == 0
        W = inverse_factor(*lax.stop_gradient((self.box, p)), point.side)
        identity = jnp.eye(free.size, dtype=W.dtype)
        A, L = model.A.to_dense(W.dtype) / self.gain, identity
        if model.penalty is not None:
            L = model.penalty.to_dense(W.dtype) * (self.limits.scale / self.gain)
        S = p * (L if model.penalty is None else jnp.vstack([L, self.ridge * identity]))
        b, unit = self.problem.b.ravel() / self.size, self.size / self.gain

        z = self.on_face(point)
        gradient = matmul(matmul(A, z) - b, A) + matmul(matmul(S, z), S)
        SW = matmul(S, W)
        damping = matmul(SW.T, SW)
        hessian = identity + matmul(W.T, matmul(change(matmul(A.T, A)), W)) + change(damping)
        inverse = invert(hessian)
        z -= matmul(W, matmul(inverse, matmul(change(gradient), W)))

        dof = jnp.sum(free, dtype=W.dtype) - jnp.sum(inverse * damping)
        penalty = norm(matmul(L, z)) * (self.size / self.limits.scale)
        return self.problem.restore(z * unit), norm(matmul(A, z) - b) * self.size, penalty, dof


@pytree
class KroneckerPath(BoundedPath):
    """For a Kronecker product and no L."""

    basis: KroneckerBasis
    box: KroneckerBox

    @classmethod
    def of(cls, plain: SpectralPath) -> "KroneckerPath":
        """From the path without bounds."""
        problem, basis, limits = plain.problem, plain.basis, scales_of(plain)
        assert isinstance(basis, KroneckerBasis)
        gain, tiny = limits.scale, eps(limits.size.dtype)
        size, rest = size_of(problem, gain), basis.outside(problem.b, plain.beta)
        outside = 0 * size if rest is None else jnp.sum((rest / size) ** 2)

        factors = [(f.X * (f.modes.scale * f.modes.c)).T for f in basis.factors]
        c = outer([f.modes.c for f in basis.factors])
        lower, upper = (end * (gain / size) for end in offsets(problem))
        order = jnp.argsort(c, descending=True)
        box = KroneckerBox(plain.beta / size, lower, upper, factors, c, order[:LEADING])

        # The dual needs p > 0. Far below the least singular value, p changes x by √eps.
        harmless = tiny**0.25 * jnp.min(c) * (c.size == box.lower.size)
        # Products with the modes that are not factorized round by eps c / p².
        rounding = 2 * jnp.sqrt(tiny * c[order[LEADING]]) if c.size > LEADING else 0
        lowest = jnp.maximum(harmless, jnp.maximum(rounding, limits.floor))
        highest = jnp.full_like(gain, tiny**-1.5)
        limits = replace(limits, floor=lowest)
        ends = 0 * gain, lowest, lowest > harmless, highest
        return cls(problem, basis, limits, plain.health, box, outside, gain, size, *ends)

    def _differentiable_box(self) -> KroneckerBox:
        """The box, with the derivatives of the factors."""
        box, operators = lax.stop_gradient(self.box), kronecker_factors(self.problem.model.A)
        bases = lax.stop_gradient(self.basis.factors)
        factors = [
            R + change(matmul(f.U.T, A.to_dense(R.dtype))) / f.modes.scale
            for R, f, A in zip(box.factors, bases, operators, strict=True)
        ]
        return replace(box, factors=factors)

    def fields_on_face(self, p: Array, point: BoxSolution) -> Fields:
        A, p, free = self.problem.model.A, self.limited(p), point.side == 0
        H, b = Hessian.of(self._differentiable_box(), p, free), self.problem.b / self.size
        constant = lax.stop_gradient(H)

        def residual(z: Array, b: Array | int) -> Array:
            return A.apply(z.reshape(A.in_shape)) / self.gain - b

        def gradient(z: Array, b: Array | int) -> Array:
            return jnp.where(free, A.adjoint(residual(z, b)).ravel() / self.gain + p**2 * z, 0)

        z = self.on_face(point)
        z -= lax.custom_linear_solve(
            lambda v: gradient(v * free, 0),
            change(gradient(z, b)),
            lambda _, g: constant.solve_primal(g * free),
            symmetric=True,
        )
        step = z * (self.size / self.gain)
        norms = norm(residual(z, b)) * self.size, norm(step)
        return self.problem.restore(step), *norms, H.influence(differentiable=True)
