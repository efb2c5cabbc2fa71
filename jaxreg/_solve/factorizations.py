"""The public factorizations of a dense pair: the GSVD, and the transformation to standard form."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg._compat.compile import compiled
from jaxreg._core.arrays import as_array
from jaxreg._core.pytree import pytree
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Problem
from jaxreg._problem.standard_form import Reduced, dense_inverse
from jaxreg._solve.arguments import NO_DATA, Keywords, prepare
from jaxreg._solve.call import Call
from jaxreg._spectral.factorize import dense_entries, require_affordable
from jaxreg._spectral.gsvd import GSVD, full_gsvd


def _dense_penalty(model: Model, user: str) -> Array:
    L = model.penalty or model.forward.H @ model.forward  # of the right shape, for the size check
    require_affordable(dense_entries(model.A, L), model.A, model.limit, user)
    if model.penalty is None:
        return jnp.eye(model.forward.shape[1], dtype=model.dtype)
    return L.to_dense(model.dtype)


def gsvd(A: Any, L: Any, *, max_dense: int | None = None) -> GSVD:
    """The generalized SVD, A = U diag(c) Y and L = V diag(s) Y, of matrices of any shape and rank.

    It is backward stable whatever the scales of A and L, never forms AᴴA, and works under `jit` and
    `vmap`. To solve problems, use `decompose`, which computes less and is differentiable.

    Args:
        A: (m, n), a matrix or an operator.
        L: (p, n), likewise.
        max_dense: as in `solve`.

    Example:
        >>> import jaxreg
        >>> [f"{g:.2f}" for g in jaxreg.gsvd([[3, 0], [0, 1]], [[1, 0], [0, 2]]).gamma]
        ['3.00', '0.50']
    """
    call = prepare(A, NO_DATA, 0, Keywords(L=L, max_dense=max_dense))
    call.require_finite()
    return _gsvd(call)


@compiled(is_small=lambda call: call.is_small)
def _gsvd(call: Call) -> GSVD:
    L = _dense_penalty(call.model, "gsvd")
    return full_gsvd(call.model.A.to_dense(call.model.dtype), L)


@pytree
class StandardForm:
    """min ‖A y − b‖² + λ² ‖y‖², which has the same residual and penalty as the general problem.

    Attributes:
        A: (m, p).
        b: (m,).
    """

    A: Array
    b: Array
    _reduced: Reduced
    _system: Problem

    def back(self, y: Any) -> Array:
        """The solution x of the general problem, from a solution y of this one."""
        y = as_array(y, "y")
        if y.shape != self.A.shape[1:]:
            raise ValueError(f"y has shape {y.shape}, but must have {self.A.shape[1:]}.")
        return _back(self, y)


@compiled()
def _back(form: StandardForm, y: Array) -> Array:
    return form._system.restore(form._reduced.back(y))


def standard_form(
    A: OperatorInput,
    b: ArrayInput,
    L: OperatorInput,
    *,
    x0: ArrayInput | None = None,
    max_dense: int | None = None,
) -> StandardForm:
    """Transform min ‖A x − b‖² + λ² ‖L (x − x0)‖² so that its penalty is ‖y‖².

    For a nonsingular L the new matrix is A L⁻¹ (Voevodin). Otherwise it is A times the A-weighted
    inverse of L, and the part of b that the null space of L fits is removed (Eldén 1982). It is
    differentiable while the rank of L stays the same. The arguments are those of `solve`.

    Example:
        >>> import jaxreg
        >>> form = jaxreg.standard_form([[1, 0], [0, 1]], [0, 3], jaxreg.operators.difference(2))
        >>> print(form.back(jaxreg.solve(form.A, form.b, 1.0).x).round(3))
        [1. 2.]
    """
    call = prepare(A, b, 0, Keywords.among(locals()))
    if call.axes is not None:
        raise ValueError("b has columns, but standard_form takes one problem. Use jax.vmap.")
    call.require_finite()
    return _standard_form(call)


@compiled(is_small=lambda call: call.is_small)
def _standard_form(call: Call) -> StandardForm:
    problem, L = call.task(call.data).problem, _dense_penalty(call.model, "standard_form")
    inverse, null = dense_inverse(L)
    reduced = Reduced.of(problem, null, inverse)
    return StandardForm(reduced.A.to_dense(L.dtype), reduced.b.ravel(), reduced, problem)
