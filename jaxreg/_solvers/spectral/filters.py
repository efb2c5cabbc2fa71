"""Filters with a continuous parameter λ."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.closure import hoist
from jaxreg._core.linalg import real_dtype
from jaxreg._core.pytree import pytree, static
from jaxreg._problem.model import Model
from jaxreg._solvers.base import Method
from jaxreg._solvers.spectral.path import SpectralMethod
from jaxreg._spectral.spectrum import Spectrum, shares


@pytree
class Tikhonov(SpectralMethod):
    """Minimizes ‖A x − b‖² + λ² ‖L x‖², by the filter f = γ² / (γ² + λ²).

    Example:
        >>> import jaxreg
        >>> print(jaxreg.solve([[1, 1]], [1], 1.0, method=jaxreg.methods.Tikhonov()).x.round(4))
        [0.3333 0.3333]
    """

    _tikhonov = True

    def _factors(self, gamma: Array, p: Array, spectrum: Spectrum) -> tuple[Array, Array]:
        return shares((gamma * (1 / p)) ** 2)


@pytree
class ModifiedTikhonov(SpectralMethod):
    """Fuhry and Reichel's filter f = γ² / max(γ², λ²), which leaves the modes above λ undamped.

    As in their paper, a rule chooses the λ that it would choose for `Tikhonov`.
    """

    _analytic = False

    def _factors(self, gamma: Array, p: Array, spectrum: Spectrum) -> tuple[Array, Array]:
        f = jnp.minimum(gamma * (1 / p), 1) ** 2
        return f, 1 - f

    def _searched(self) -> SpectralMethod:
        return Tikhonov()


@pytree
class DampedSVD(SpectralMethod):
    """The filter f = γ / (γ + λ), which fades more slowly than Tikhonov's.

    It amplifies a mode by 1 / λ however small its γ, so modes at rounding level are left out.
    """

    def _factors(self, gamma: Array, p: Array, spectrum: Spectrum) -> tuple[Array, Array]:
        return shares(jnp.where(gamma > spectrum.floor, gamma, 0) * (1 / p))


@pytree
class _BoundFilter(SpectralMethod):
    """`Filter`, with the arrays that its function closes over as leaves."""

    fn: Callable[[Array, Array], Array]
    _analytic = False

    def _factors(self, gamma: Array, p: Array, spectrum: Spectrum) -> tuple[Array, Array]:
        active = (gamma > 0) & (p < jnp.inf)
        gamma, p = jnp.where(gamma > 0, gamma, 1), jnp.where(p < jnp.inf, p, 1)
        f = jnp.vectorize(lambda *args: self.fn(*args))(gamma * spectrum.scale, p * spectrum.scale)
        f = jnp.where(active, f.astype(gamma.dtype), 0)
        return f, 1 - f


@pytree
class Filter(SpectralMethod):
    """Your own filter: x = Σ fn(γᵢ, λ) βᵢ / γᵢ vᵢ.

    Args:
        fn: maps one singular value γ and λ to the filter factor, using `jax.numpy`. It should rise
            from 0 for γ ≪ λ to 1 for γ ≫ λ. Gradients reach the arrays that it closes over.

    Example:
        >>> import jax.numpy as jnp, jaxreg
        >>> showalter = jaxreg.methods.Filter(lambda gamma, lam: -jnp.expm1(-((gamma / lam) ** 2)))
        >>> print(f"{jaxreg.solve([[1]], [1], 1.0, method=showalter).x[0]:.4f}")
        0.6321
    """

    fn: Callable[[Array, Array], Array] = static()

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of (gamma, lam), but is {self.fn!r}.")

    def _bind(self, model: Model) -> Method:
        number = jax.ShapeDtypeStruct((), real_dtype(model.dtype))
        fn = hoist(lambda gamma, lam: jnp.asarray(self.fn(gamma, lam)), number, number)
        result = jax.eval_shape(fn, number, number)
        if result.shape or jnp.iscomplexobj(result):
            raise ValueError(
                f"fn of methods.Filter must map one gamma and one lam to one real factor, but "
                f"returns {result.dtype} of shape {result.shape}."
            )
        return _BoundFilter(fn)
