"""From the forms that users pass to one `Model`, or to an error that says why not."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._compat.compile import compiled
from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array, to_device
from jaxreg._core.autodiff import without_derivative
from jaxreg._core.checks import as_count
from jaxreg._core.linalg import eps, real_dtype, voided
from jaxreg._core.pytree import is_traced, pytree
from jaxreg._core.sharding import count_not_finite, on_one_device, to_host
from jaxreg._core.types import OperatorInput
from jaxreg._operators.convolution import reexamined
from jaxreg._operators.kinds import Dense, Identity
from jaxreg._operators.operands import WEAKEST
from jaxreg._problem.model import Model
from jaxreg._problem.problem import FAINT
from jaxreg._solve.deviations import is_covariance, is_regular
from jaxreg._spectral.dense import DenseBasis
from jaxreg._spectral.fourier import shared_boundary
from jaxreg._spectral.kronecker import kronecker_factors
from jaxreg._spectral.spectrum import Wrt
from jaxreg._spectral.vectors import falling, singular_vectors
from jaxreg._terms.base import checked_operator
from jaxreg.operators import Operator, as_operator

_SMALL = 2**18


@pytree
class Decomposition:
    """A factorized operator. Pass it as `A` to any function here to reuse the factorization.

    It is a pytree, so it can be an argument of a jitted function. `decompose` makes one.

    A dense one has the singular vectors `U` and `V`, with ``A @ V == U * gamma``. If `sigma` or
    `mask` was given, that A is the whitened one: its rows are divided by their deviations, or by
    the lower Cholesky factor of a covariance, and those that are masked are zero.

    Example:
        >>> import jax.numpy as jnp, jaxreg
        >>> A = jnp.array([[1.0, 2, 0], [0, 1, 3]])
        >>> d = jaxreg.decompose(A)
        >>> d.U.shape, d.V.shape, bool(jnp.allclose(d.U * d.gamma @ d.V.T, A, atol=1e-5))
        ((2, 2), (3, 2), True)
    """

    _model: Model

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), the shape of A as a matrix."""
        return self._model.forward.shape

    @property
    @standard
    def gamma(self) -> Array:
        """The min(m, n) singular values, falling. With L they are the generalized ones, which are
        infinite in its null space. With a `rank` there are that many. Differentiable, in the mean
        where values repeat."""
        if self._is_batch:
            return jax.vmap(lambda one: one.gamma)(self)
        model = self._model
        modes = model.diagonalized(Wrt.OPERATORS if is_traced(model) else Wrt.NOTHING).modes
        gamma = voided(falling(modes)[1], modes.finite & model.finite)
        return gamma if model.truncated else jnp.pad(gamma, (0, min(self.shape) - gamma.size))

    @property
    def U(self) -> Array:
        """The left singular vectors: orthonormal columns of length m, one for each `gamma`.

        With a `rank` they span the computed subspace, so that U diag(γ) Vᴴ is U Uᴴ A, and the last
        are the least accurate. They have no derivative, and asking for one is an error.
        """
        return self._vectors("U")

    @property
    def V(self) -> Array:
        """The right singular vectors: columns of length n, one for each `gamma`. NumPy's Vh is Vᴴ.

        Without L or `unpenalized` they are orthonormal. With those they are the generalized ones:
        the columns of L V are orthonormal where 0 < γ < ∞, and where γ is infinite, L vᵢ = 0 and
        A vᵢ = uᵢ. The first large entry of each is positive. Like `U`, they have no derivative.
        """
        return self._vectors("V")

    @property
    def _is_batch(self) -> bool:
        """Whether it came out of a `vmap`."""
        assert self._model.basis is not None
        return self._model.basis.modes.scale.ndim > 0

    def _vectors(self, name: str) -> Array:
        if not isinstance(self._model.basis, DenseBasis):
            raise ValueError(
                f"{self!r} is applied by fast transforms, and holds no matrix {name}. Call "
                "jaxreg.analysis.singular_functions(decomposition, count) for the leading vectors, "
                "or decompose A.to_dense() for all of them."
            )
        if self._is_batch:
            return jax.vmap(lambda one: one._vectors(name))(self)
        return _vectors(name, self._model)

    def __repr__(self) -> str:
        route = type(self._model.basis).__name__.removesuffix("Basis")
        return f"Decomposition({route}, dtype={self._model.dtype})"


@compiled(static=1, is_small=lambda name, model: math.prod(model.forward.shape) <= _SMALL)
def _vectors(name: str, model: Model) -> Array:
    model = without_derivative(
        NotImplementedError,
        f"Decomposition.{name} has no derivative, since singular vectors jump where their values "
        "meet. Differentiate jaxreg.solve, with methods.TSVD() or methods.Filter for a function of "
        f"the SVD, or Decomposition.gamma; or read jax.lax.stop_gradient(decomposition).{name}.",
        model,
    )
    basis = model.diagonalized()
    U, V = singular_vectors(basis, falling(basis.modes)[0], model.forward, model.dtype)
    vectors = U if name == "U" else V
    return voided(vectors.reshape(-1, vectors.shape[-1]), basis.modes.finite & model.finite)


class Linearization(NamedTuple):
    """A nonlinear function near a solution, which an analysis passes on as its A."""

    jacobian: Operator
    offset: Any


def cast(tree: Any, dtype: DTypeLike) -> Any:
    """Give every float leaf the precision of `dtype`. Real leaves stay real."""
    real, complex_ = real_dtype(dtype), jnp.result_type(dtype, jnp.complex64)

    def convert(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        wanted = complex_ if jnp.iscomplexobj(leaf) else real
        if leaf.dtype == wanted and not getattr(leaf, "weak_type", False):
            return leaf
        if not on_one_device(leaf) or leaf.size > _SMALL:
            with jax.ensure_compile_time_eval():
                return jnp.asarray(leaf, wanted)
        with np.errstate(over="ignore"):
            return to_device(leaf, wanted)

    return jax.tree.map(convert, tree)


def _penalty(L: OperatorInput, A: Operator) -> Operator | None:
    L = None if L is None else reexamined(checked_operator(L, A.in_shape))
    return None if isinstance(L, Identity) else L


def _subspace(W: Any, A: Operator) -> Array | None:
    if W is None:
        return None
    W, n = as_array(W, "unpenalized"), A.shape[1]
    if W.shape not in (A.in_shape, (n,)) and W.shape[:-1] not in (A.in_shape, (n,)):
        raise ValueError(
            f"unpenalized has shape {W.shape}, but x has shape {A.in_shape}. Pass vectors like x "
            f"as columns, with shape ({n}, r)."
        )
    return W if W.shape[:-1] == (n,) else W.reshape(n, -1)


def operator_of(A: OperatorInput) -> Operator:
    """A itself, or the operator that it is a decomposition of."""
    return A._model.forward if isinstance(A, Decomposition) else reexamined(as_operator(A, "A"))


def _has_gaps(A: Operator, sigma: Any) -> bool:
    """Whether some rows may not count as data. See `Problem.counted`."""
    if sigma is not None and sigma.ndim:
        if is_traced(sigma) or (is_covariance(sigma, A) and not is_regular(sigma)):
            return True
        if not is_covariance(sigma, A) and not FAINT * to_host(sigma).min() > to_host(sigma).max():
            return True
    if isinstance(A, Dense) and on_one_device(A):
        return not np.asarray(A.matrix).any(axis=1).all()
    return not shared_boundary(A, None) and len(kronecker_factors(A)) == 1


def as_model(
    A: OperatorInput,
    precision: Any = None,
    L: Any = None,
    sigma: Any = None,
    mask: Any = None,
    unpenalized: Any = None,
    max_dense: Any = None,
) -> Model:
    """The checked model, at the precision of A and of the dtype `precision` together.

    `sigma` and `mask` have been checked already.
    """
    stored, forward = A._model if isinstance(A, Decomposition) else None, operator_of(A)
    parts = {"L": _penalty(L, forward), "sigma": sigma, "mask": mask}
    parts["unpenalized"] = _subspace(unpenalized, forward)
    for name, given in parts.items():
        if given is not None and getattr(stored, name, None) is not None:
            raise ValueError(
                f"{name} was given, but A is a Decomposition that already has its {name}. "
                f"Pass {name} to decompose only."
            )
    dtype = jnp.result_type(forward.dtype, stored.dtype if stored else WEAKEST)
    if precision is not None or (forward.dtype == WEAKEST and not jax.tree.leaves(forward)):
        dtype = jnp.result_type(dtype, real_dtype(precision or jnp.result_type(float)))
    if stored and dtype == stored.dtype and all(part is None for part in parts.values()):
        return stored

    if stored:  # the stored factors do not fit, so start again from the stored operators
        parts = {name: getattr(stored, name) if v is None else v for name, v in parts.items()}
        max_dense = stored.max_dense if max_dense is None else max_dense
    if max_dense not in (None, math.inf):
        max_dense = as_count(max_dense, "max_dense", least=0)
    learns, sigma = isinstance(parts["sigma"], str), parts["sigma"]
    if learns:
        sigma = parts["sigma"] = None
    if any(part is not None and part.dtype.kind == "c" for part in parts.values()):
        dtype = jnp.result_type(dtype, jnp.complex64)

    gaps = parts["mask"] is not None or _has_gaps(forward, sigma)
    doubtful = gaps and sigma is not None and is_covariance(sigma, forward)
    model = cast(Model(forward, **parts, dtype=dtype, max_dense=max_dense), dtype)
    return replace(
        model,
        constant=not is_traced(replace(model, mask=None)),
        gaps=gaps,
        precision=max(eps(sigma.dtype), eps(dtype)) if doubtful else None,
        learns_noise=learns,
    )


def require_finite(**inputs: Any) -> None:
    """Raise for the first concrete input that holds NaN or infinity."""
    for name, tree in inputs.items():
        for leaf in jax.tree.leaves(tree):
            if not is_traced(leaf) and (count := count_not_finite(leaf)):
                remedy = "Pass mask=np.isfinite(b) to ignore" if name == "b" else "Replace"
                raise ValueError(
                    f"{name} holds NaN or infinity, in {count} of {np.size(leaf)} entries. "
                    f"{remedy} them. Under jax.jit or jax.vmap such a problem gets the status "
                    "NOT_FINITE instead."
                )
