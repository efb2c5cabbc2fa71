"""Golub–Kahan bidiagonalization (1965): A V = U B, with orthonormal U and V and U e₁ along b.

    β₀u₀ = b,    αⱼvⱼ = Aᴴuⱼ − βⱼvⱼ₋₁,    βⱼ₊₁uⱼ₊₁ = Avⱼ − αⱼuⱼ.

The steps run on constants. `differentiable` gives a finished run its derivative.
"""

import dataclasses
import numbers
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import cache, loops
from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array
from jaxreg._core.linalg import all_finite, eps
from jaxreg._core.pytree import is_traced, pytree
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._linalg import krylov_basis
from jaxreg._linalg.bidiagonal_derivative import BidiagonalFactors, attach
from jaxreg._operators.base import Operator
from jaxreg._operators.convert import as_operator

# A coefficient below this many eps·‖A‖ is the rounding error of one product with A.
_NEGLIGIBLE = 8


@pytree
class Bidiagonalization:
    """The factors of A V = U B, with room for k steps. Entries beyond `steps` are zero.

    Attributes:
        U: `(k + 1, *out_shape)`, orthonormal vectors along the first axis, with b = β₀ U[0].
        V: `(k, *in_shape)`, orthonormal vectors along the first axis.
        alpha: `(k,)`, the diagonal of B, real and not negative.
        beta: `(k + 1,)`, ‖b‖ and then the subdiagonal of B, real and not negative.
        steps: the number of steps done.
        breakdown: the dimension of the Krylov space if it was exhausted, and otherwise k + 1.
    """

    U: Array
    V: Array
    alpha: Array
    beta: Array
    steps: Array
    breakdown: Array
    _fill: Array  # see `BidiagonalFactors`
    _probes: tuple[Array, Array]  # of U and of V; see `krylov_basis`
    _drifted: Array  # whether the latest u had to be reorthogonalized

    @property
    def B(self) -> Array:
        """The real lower bidiagonal matrix, `(k + 1, k)`."""
        return self.projected[0].real

    @property
    @standard
    def projected(self) -> tuple[Array, Array]:
        """UᴴAV and Uᴴb, in the dtype of the bases.

        Their values are B and β₀e₁. At a breakdown their derivatives have entries, possibly
        complex, where those have zeros, which `alpha` and `beta` cannot express.
        """
        both = jnp.diag(self.beta) + jnp.diag(self.alpha, 1)
        both = both.astype(self._fill.dtype) + self._fill
        return both[:, 1:], both[:, 0]


@standard
def bidiagonalize(A: OperatorInput, b: ArrayInput, steps: int) -> Bidiagonalization:
    """Reduce A to lower bidiagonal form by `steps` steps of the Golub–Kahan process, from b.

        β₀u₀ = b,    αⱼvⱼ = Aᴴuⱼ − βⱼvⱼ₋₁,    βⱼ₊₁uⱼ₊₁ = Avⱼ − αⱼuⱼ

    Then A V = U B, and V spans the Krylov space of AᴴA and Aᴴb. A step costs one product with A
    and one with Aᴴ. Both bases are reorthogonalized whenever they drift, and stay orthonormal to a
    small multiple of the machine epsilon.

    When the Krylov space is exhausted, the coefficient is set to zero and the process goes on from
    a fresh direction, so n steps span all n unknowns. Vectors beyond the dimension of their space
    are zero.

    The result has derivatives in A and b, in both modes and of higher order, and reverse mode needs
    memory for only a few bases. A vector is as sensitive as its coefficient is small. At a
    breakdown the process itself has no derivative; the one given is finite and keeps the bases
    orthonormal, and is exact for the projected problem once V spans all unknowns.

    Args:
        A: a matrix or an operator, real or complex, of any shape and rank.
        b: the starting vector, shaped like the output of A.
        steps: the number of steps, a positive Python integer.

    Example:
        >>> import jax.numpy as jnp
        >>> A = jnp.array([[2.0, 0.0], [1.0, 1.0], [0.0, 3.0]])
        >>> factors = bidiagonalize(A, jnp.ones(3), 2)
        >>> factors.B.shape
        (3, 2)
        >>> bool(jnp.allclose(A @ factors.V.T, factors.U.T @ factors.B, atol=1e-5))
        True
    """
    A, b = as_operator(A, "A"), as_array(b, "b")
    if b.shape != tuple(A.out_shape):
        raise ValueError(
            f"b has shape {b.shape}, but A gives outputs of shape {tuple(A.out_shape)}. "
            "Reshape b, or use jax.vmap for several starting vectors."
        )
    if isinstance(steps, bool) or not isinstance(steps, numbers.Integral):
        raise TypeError(
            f"steps sets the size of the result, so it must be a Python integer; got {steps!r}. "
            "Under jax.jit, name it in static_argnames."
        )
    if steps < 1:
        raise ValueError(f"steps must be at least 1; got {steps}.")
    for name, value in (("A", A), ("b", b)):
        with jax.ensure_compile_time_eval():
            if not is_traced(value) and not all_finite(value):
                raise ValueError(f"{name} holds NaN or infinity. Remove or replace those entries.")
    return _bidiagonalize(A, b, int(steps))


@cache.jit(2)
def _bidiagonalize(A: Operator, b: Array, steps: int) -> Bidiagonalization:
    fixed_A, fixed_b = lax.stop_gradient((A.prepared(), b))
    state = start(fixed_A, fixed_b, steps)
    state, _ = loops.scan(lambda state, _: (_step(fixed_A, state), None), state, None, length=steps)
    return differentiable(A, b, state)


def start(A: Operator, b: Array, capacity: int) -> Bidiagonalization:
    """The state before the first step, with room for `capacity` ≥ 1 steps."""
    b = b.astype(jnp.result_type(A.dtype, b.dtype))
    U, left_probes, length = krylov_basis.begin(capacity + 1, b)
    v = A.adjoint(b)  # only its type is used, so the compiler drops the product
    return Bidiagonalization(
        U=U,
        V=krylov_basis.zeros(capacity, v),
        alpha=krylov_basis.zeros(capacity, length),
        beta=krylov_basis.zeros(capacity + 1, length).at[0].set(length),
        steps=jnp.int32(0),
        breakdown=jnp.where(length == 0, jnp.int32(0), capacity + 1),
        _fill=jnp.zeros((capacity + 1, capacity + 1), b.dtype),
        _probes=(left_probes, krylov_basis.zeros(2, v)),
        _drifted=jnp.zeros_like(length, bool),
    )


def advance(A: Operator, state: Bidiagonalization, until: Any) -> Bidiagonalization:
    """Go on until `until` steps are done or the capacity is used. Inputs must have no tangents."""
    A = A.prepared()
    until = jnp.minimum(until, len(state.alpha))
    return loops.while_loop(lambda state: state.steps < until, partial(_step, A), state)


def differentiable(A: Operator, b: Array, state: Bidiagonalization) -> Bidiagonalization:
    """`state`, which was computed from A and b, with the derivative of its steps in both."""
    state = lax.stop_gradient(state)
    factors = BidiagonalFactors(state.U, state.V, state.alpha, state.beta, state._fill)
    U, V, alpha, beta, fill = attach(A.prepared(), b.astype(state.U.dtype), factors, state.steps)
    return dataclasses.replace(state, U=U, V=V, alpha=alpha, beta=beta, _fill=fill)


def _step(A: Operator, state: Bidiagonalization) -> Bidiagonalization:
    j, (left_probes, right_probes) = state.steps, state._probes
    tolerance = _NEGLIGIBLE * eps(state.alpha.dtype)
    # The largest entry of B stands in for ‖A‖: it is at least half of ‖B‖.
    scale = jnp.max(jnp.maximum(state.alpha, state.beta[1:]))

    u = krylov_basis.row(state.U, j)
    w = A.adjoint(u) - state.beta[j] * krylov_basis.row(state.V, j - 1)  # V is still zero at j = 0
    # Each vector inherits the drift of the two before it, so a correction lasts only if the next
    # vector is corrected too.
    V, right_probes, alpha, drifted = krylov_basis.extend(
        state.V, right_probes, j, w, tolerance * scale, force=state._drifted
    )

    w = A.apply(krylov_basis.row(V, j)) - alpha * u
    scale = jnp.maximum(scale, alpha)
    U, left_probes, beta, drifted = krylov_basis.extend(
        state.U, left_probes, j + 1, w, tolerance * scale, force=drifted
    )

    exhausted = (alpha == 0) | (beta == 0) | (j + 1 == V[0].size)
    dimension = jnp.where(exhausted, j + (alpha != 0), state.breakdown)
    return dataclasses.replace(
        state,
        U=U,
        V=V,
        alpha=state.alpha.at[j].set(alpha),
        beta=state.beta.at[j + 1].set(beta),
        steps=j + 1,
        breakdown=jnp.minimum(state.breakdown, dimension),
        _probes=(left_probes, right_probes),
        _drifted=drifted,
    )
