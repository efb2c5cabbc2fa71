"""The noise of an experiment: white, with given deviations or covariance, or a user's own."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.checks import require
from jaxreg._core.closure import Hoisted, hoist
from jaxreg._core.lapack import cholesky
from jaxreg._core.linalg import eps, matmul, norm, real_dtype
from jaxreg._core.pytree import is_traced, pytree
from jaxreg._operators.base import Operator
from jaxreg._problem.whitening import correlation
from jaxreg._solve.deviations import as_deviations
from jaxreg._solve.inputs import cast, require_finite
from jaxreg.problems import add_noise


@pytree
class Draws:
    """The noisy copies of b, by index.

    Attributes:
        level: ‖e‖ / ‖b‖, or None to leave the noise at its own size.
        deviations: of each datum, or one for all.
        factor: the lower Cholesky factor of a covariance.
        fn: the user's replacement for `add_noise`.
    """

    key: Array
    b: Array
    level: Array | None
    deviations: Array | None = None
    factor: Array | None = None
    fn: Hoisted | None = None

    def at(self, index: Array) -> Array:
        """The data of one draw."""
        key, b = jax.random.fold_in(self.key, index), self.b
        if self.fn is not None:
            return self.fn(key, b, self.level)
        if self.deviations is None and self.factor is None:
            assert self.level is not None
            return add_noise(key, b, self.level)
        e = jax.random.normal(key, b.shape, b.dtype)
        if self.deviations is not None:
            e *= self.deviations
        if self.factor is not None:
            e = matmul(e.ravel(), self.factor.T).reshape(b.shape)
        return b + (e if self.level is None else self.level * norm(b) * (e / norm(e)))


def as_draws(key: Any, A: Operator, b: Array, level: Any, noise: Any) -> Draws:
    """Check the arguments that describe the noise."""
    key, level = _key(key), _level(level, b, optional=noise is not None)
    if noise is None:
        return Draws(key, b, level)
    if callable(noise):
        return Draws(key, b, level, fn=_function(noise, key, b, level))
    if isinstance(noise, str):
        raise TypeError(
            f"noise is {noise!r}. Leave it out for white noise, or pass standard deviations, a "
            "covariance matrix or a function noise(key, b, level)."
        )
    spread = cast(as_deviations(noise, A, "noise"), b.dtype)
    require_finite(noise=spread)
    if spread.shape in ((), b.shape):
        return Draws(key, b, level, deviations=spread)
    if jnp.iscomplexobj(spread) and not jnp.iscomplexobj(b):
        raise TypeError("noise is complex, but A @ x_true is real. Pass a complex x_true.")
    deviations, _, rounding = correlation(lax.stop_gradient(spread), eps(spread.dtype))
    lift = jnp.diag(2 * rounding * deviations**2)  # so that a singular one has a factor too
    return Draws(key, b, level, factor=cholesky(spread + lift))


def _key(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    if dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.shape:
        given = f"{dtype} of shape {key.shape}" if dtype is not None else repr(key)
        raise TypeError(f"key must be one random key, such as jax.random.key(0), but is {given}.")
    return key


def _level(level: Any, b: Array, optional: bool) -> Array | None:
    if level is None:
        if optional:
            return None
        raise TypeError(
            "noise_level is None, which needs a `noise` that has a size of its own. Pass a "
            "relative level, such as 0.01 for 1%, or noise=a standard deviation."
        )
    require(level, "noise_level", lambda level: level >= 0, "at least zero (0.01 is 1%)")
    if jnp.ndim(level if is_traced(level) else jnp.asarray(level)):
        raise ValueError(f"noise_level must be one number, but is {level}. Loop, or use jax.vmap.")
    return jnp.asarray(level, real_dtype(b.dtype))


def _function(noise: Any, key: Array, b: Array, level: Array | None) -> Hoisted:
    contract = "noise(key, b, level) must return the noisy data, as problems.add_noise does"

    def checked(key: Array, b: Array, level: Array | None) -> Array:
        try:
            data = jnp.asarray(noise(key, b, level))
        except TypeError as error:  # JAX's errors about tracers are of this type too
            raise TypeError(f"{contract}, and use only JAX operations. ({error})") from error
        if data.shape != b.shape or (jnp.iscomplexobj(data) and not jnp.iscomplexobj(b)):
            raise ValueError(
                f"{contract}: {b.dtype} of shape {b.shape}, not {data.dtype} of shape {data.shape}."
            )
        return data.astype(b.dtype)

    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (key, b, level))
    return hoist(checked, *shapes)
