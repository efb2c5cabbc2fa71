"""What the singular values alone say: the numerical rank and the degree of ill-posedness."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._analysis.common import (
    OF_OPERATOR,
    checked,
    describe,
    diagnose,
    is_concrete,
)
from jaxreg._core.checks import per_problem, require
from jaxreg._core.linalg import divide, real_dtype
from jaxreg._core.pytree import pytree
from jaxreg._solve.arguments import NO_DATA
from jaxreg._solve.run import Task
from jaxreg._spectral.basis import Basis, Modes
from jaxreg._spectral.vectors import falling

_DEGREES = np.array(["undefined", "mild", "moderate", "severe"])

_MILD = 1.15
"""The largest exponent that counts as 1: an integration operator fits a little above it."""


def basis_of(task: Task, name: str) -> Basis:
    """The decomposition, made now if the caller did not pass one."""
    return task.problem.model.factorized(name).diagonalized()


def rank_of(modes: Modes, rtol: Array | None = None) -> Array:
    kept = modes.resolved if rtol is None else modes.gamma > rtol
    return jnp.sum(kept | modes.free, dtype=jnp.int32)


def _rank(task: Task, rtol: Array | None) -> Array:
    return rank_of(basis_of(task, "numerical_rank").modes, rtol)


def numerical_rank(A: Any, rtol: Any = None, **solve_keywords: Any) -> Array:
    """The number of singular values above rtol · γ₁. With L, its null space counts too.

    Args:
        A: as in `solve`.
        rtol: the relative accuracy of A. The default is the rounding error of the decomposition,
            eps · max(16, √n) for an SVD.
        solve_keywords: those of `decompose`.

    Example:
        >>> from jaxreg import analysis
        >>> int(analysis.numerical_rank([[1, 2], [2, 4]]))
        1
    """
    require(rtol, "rtol", lambda share: share >= 0, "at least zero")
    call = checked("numerical_rank", A, NO_DATA, 1.0, solve_keywords, OF_OPERATOR)
    if rtol is not None:
        rtol = per_problem(rtol, "rtol", real_dtype(call.model.dtype), None)
    return diagnose("numerical_rank", _rank, call, rtol)


@pytree
class IllPosedness:
    """How fast the singular values decay.

    Attributes:
        degree: 1 for mild, 2 for moderate and 3 for severe; 0 if A is not finite.
        exponent: ν in the fit γᵢ ∝ i^(−ν), which describes a mild or moderate problem.
        rate: α in the fit γᵢ ∝ exp(−α i), which describes a severe one.
    """

    degree: Array
    exponent: Array
    rate: Array

    @property
    def name(self) -> Any:
        """The degree as a word: "mild", "moderate" or "severe". A list for a batch."""
        return np.asarray(_DEGREES[np.asarray(self.degree)]).tolist()

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.degree):
            return describe(self, "degree", "exponent", "rate")
        return describe(self, "rate" if self.name == "severe" else "exponent", degree=self.name)


def _line(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The slope of the weighted least-squares line, and its squared misfit."""
    x, y = (v - divide(jnp.sum(weights * v), jnp.sum(weights)) for v in (x, y))
    slope = divide(jnp.sum(weights * x * y), jnp.sum(weights * x * x))
    return slope, jnp.sum(weights * (y - slope * x) ** 2)


def decay_of(modes: Modes, gamma: Array) -> IllPosedness:
    """The fits, given γ as `falling` returns it."""
    free = jnp.sum(modes.free, dtype=gamma.dtype)
    index = jnp.arange(1, gamma.size + 1, dtype=gamma.dtype)

    # The first values have not reached the asymptotic rate, and the second half of them shows
    # the discretization more than the kernel.
    resolved = free + jnp.sum(modes.resolved, dtype=gamma.dtype)
    last = jnp.minimum(resolved, jnp.maximum(gamma.size // 2, free + 4))
    used = (index > jnp.maximum(free, jnp.floor(last / 4))) & (index <= last)
    drop = -jnp.log(jnp.where(used, gamma / modes.scale, 1))
    exponent, power_misfit = _line(jnp.log(index), drop, used / index)
    rate = _line(index, drop, used / index)[0]

    # exp(−α√i), the decay of the heat equation, stands for all that is faster than any power.
    faster_than_power = _line(jnp.sqrt(index), drop, used / index)[1] < power_misfit
    severe = jnp.where(
        last - free < 4, modes.limited, (faster_than_power & (exponent > 2)) | (exponent > 8)
    )
    degree = jnp.where(severe, 3, jnp.where(exponent > _MILD, 2, 1))
    return IllPosedness(degree.astype(jnp.int32), exponent, rate)


def _decay(task: Task) -> IllPosedness:
    modes = basis_of(task, "ill_posedness").modes
    return decay_of(modes, falling(modes)[1])


def ill_posedness(A: Any, **solve_keywords: Any) -> IllPosedness:
    """The degree of ill-posedness, from the decay of the singular values (Hansen 1992, §2.3).

    A problem is mild if γᵢ ∝ i^(−ν) with ν ≤ 1, moderate if ν > 1, and severe if γ falls faster
    than any power. The fits take the last three quarters of the values that are above rounding
    error and in the first half of the spectrum. A fitted ν up to 1.15 counts as 1.

    Args:
        A: as in `solve`.
        solve_keywords: those of `decompose`.

    Example:
        >>> from jaxreg import analysis, problems
        >>> decay = analysis.ill_posedness(problems.deriv2(64).A)
        >>> decay.name, round(float(decay.exponent))
        ('moderate', 2)
    """
    call = checked("ill_posedness", A, NO_DATA, 1.0, solve_keywords, OF_OPERATOR)
    return diagnose("ill_posedness", _decay, call)
