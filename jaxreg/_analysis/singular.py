"""Singular vectors, and the singular functions of a kernel that they approximate."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._analysis.common import (
    OF_OPERATOR,
    checked,
    constant,
    describe,
    diagnose,
    voided,
)
from jaxreg._analysis.operator import basis_of
from jaxreg._compat.compile import compiled
from jaxreg._core.lapack import solve_triangular
from jaxreg._core.linalg import all_finite, divide, matmul
from jaxreg._core.pytree import pytree
from jaxreg._discretize.discretization import data_space, gram_factor, solution_space
from jaxreg._solve.arguments import NO_DATA
from jaxreg._solve.inputs import require_finite
from jaxreg._solve.run import Task
from jaxreg._spectral.dense import svd_basis
from jaxreg._spectral.vectors import falling, signed, singular_vectors
from jaxreg.discretize import Discretization


@pytree
class SingularFunctions:
    """Some singular triples, one for each entry of the last axis.

    Attributes:
        indices: which they are, counting from 0 in order of falling γ.
        gamma: the singular values; from a `Discretization`, those of the integral operator.
        left: the uᵢ, each shaped like b.
        right: the vᵢ, each shaped like x, with A vᵢ = γᵢ uᵢ.
    """

    indices: Array
    gamma: Array
    left: Array
    right: Array
    _in_s: Discretization | None
    _in_t: Discretization | None

    def u(self, s: Any) -> Array:
        """The left functions at the points `s`, along a new last axis. NaN outside the data."""
        return _space(self._in_s).evaluate(self.left, s)

    def v(self, t: Any) -> Array:
        """The right functions at the points `t`, along a new last axis. NaN out of range."""
        return _space(self._in_t).evaluate(self.right, t)

    def __repr__(self) -> str:
        return describe(self, "indices", "gamma")


def _space(space: Discretization | None) -> Discretization:
    if space is None:
        raise ValueError(
            "These singular vectors came from a matrix, so they are not functions. Read .left and "
            ".right, or pass singular_functions the Discretization itself."
        )
    return space


def _of_operator(task: Task, indices: Array) -> SingularFunctions:
    basis, model = basis_of(task, "singular_functions"), task.problem.model
    order, gamma = falling(basis.modes)
    left, right = singular_vectors(basis, order[indices], model.forward, model.dtype)
    return SingularFunctions(indices, gamma[indices], left, right, None, None)


@compiled()
def _of_kernel(d: Discretization, indices: Array) -> SingularFunctions:
    d = constant("singular_functions", d)
    R = gram_factor(d)
    order, roots, in_s = data_space(d, R)
    A, R = d.A[order], R.astype(d.A.dtype)
    basis = svd_basis(solve_triangular(R, A.T * roots, transpose=True).T)
    scale, gamma = basis.modes.scale, basis.modes.c[indices] * basis.modes.scale
    right = solve_triangular(R, basis.X[:, indices] * scale)
    weighted = roots[:, None] > 0  # a point that is measured three times has no weight
    left = jnp.where(
        weighted, divide(basis.U[:, indices], roots[:, None]), divide(matmul(A, right), gamma)
    )
    left, right, gamma = voided((*signed(left, right), gamma), all_finite(d.A))
    return SingularFunctions(indices, gamma, left, right, in_s, solution_space(d))


def _indices(which: Any, most: int) -> np.ndarray:
    given = np.asarray(min(4, most) if which is None else which)
    indices = np.arange(int(given)) if given.ndim == 0 and given.dtype.kind in "iu" else given
    valid = indices.dtype.kind in "iu" and indices.ndim == 1 and indices.size
    if not valid or indices.min() < 0 or indices.max() >= most:
        raise ValueError(
            f"which is {which!r}, but must be a count from 1 to {most}, or a list of indices "
            f"below {most}."
        )
    return indices.astype(np.int32)


def singular_functions(A: Any, which: Any = None, **solve_keywords: Any) -> SingularFunctions:
    """The singular functions of a discretized kernel, or the singular vectors of an operator.

    For a `Discretization`, ∫ K(s, t) vᵢ(t) dt = γᵢ uᵢ(s) and ∫ |uᵢ|² = ∫ |vᵢ|² = 1, whatever the
    grid (Hansen 1992, §3). Measured points s that are not the nodes are sorted, and weighted by the
    trapezoid rule. For anything else the uᵢ are orthonormal and ‖L vᵢ‖ = 1; in the null space of L,
    where γᵢ is infinite, A vᵢ = uᵢ.

    Args:
        A: a `Discretization`, or an A as in `solve`.
        which: how many of the first, or a list of indices from 0. The default is the first four.
        solve_keywords: those of `decompose`; none for a `Discretization`.

    Example:
        >>> from jaxreg import analysis, discretize
        >>> d = discretize.quadrature(lambda s, t: s * t, (0, 1), 8, rule="legendre")
        >>> found = analysis.singular_functions(d, 1)  # γ = 1/3 and v(t) = √3 t
        >>> print(f"{found.gamma[0]:.3f} {found.v(0.5)[0]:.3f}")
        0.333 0.866
    """
    if isinstance(A, Discretization):
        if solve_keywords:
            raise TypeError(
                f"{', '.join(solve_keywords)} was given, but a kernel's singular functions do not "
                "depend on it. Pass the matrix, d.A, for the generalized singular vectors."
            )
        require_finite(A=A.A)
        return _of_kernel(A, _indices(which, min(A.A.shape)))
    call = checked("singular_functions", A, NO_DATA, 1.0, solve_keywords, OF_OPERATOR)
    indices = _indices(which, min(call.model.forward.shape))
    return diagnose("singular_functions", _of_operator, call, indices)
