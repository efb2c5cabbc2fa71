"""The two examples of Kitagawa (1988), discretized with cubic B-splines."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.linalg import matmul
from jaxreg.discretize import bspline
from jaxreg.problems._problem import Problem, check_example, in_default_float


def kitagawa(example: int = 1) -> Problem:
    """A severely ill-posed equation on [0, 1], with 19 cubic B-splines and sᵢ = 0, 0.05, …, 0.95.

    `x` is the L² projection of the solution `f` on the splines, `b` is `A @ x`, and `L` is the
    Cholesky factor of their Gram matrix. The paper's data are `p.g(p.s)`, and its error is the
    largest |`p.discretization.evaluate(x, t)` − `p.f(t)`|.

    Args:
        example: 1 for K = exp(s t) and f = eᵗ, 2 for K = 2 cos(s t) and f = cos 2t.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxreg import problems
        >>> p = problems.kitagawa(1)
        >>> t = jnp.linspace(0, 1, 101)
        >>> bool(jnp.max(jnp.abs(p.discretization.evaluate(p.x, t) - p.f(t))) < 1e-5)
        True
    """
    check_example(example, 2)
    return in_default_float(_in_float64(example))


@functools.cache
def _in_float64(example: int) -> Problem:
    kernel, f, g = {
        1: (lambda s, t: jnp.exp(s * t), jnp.exp, _exponential_data),
        2: (lambda s, t: 2 * jnp.cos(s * t), _cosine, _cosine_data),
    }[example]

    @jax.jit
    def build() -> Problem:
        d = bspline(kernel, (0, 1), 19, s=np.arange(20) / 20)
        x = d.coefficients(f)
        return Problem(d.A, x, matmul(d.A, x), d.s, d.t, d.L, d, f, g)

    # Compiled and run apart from any trace that the caller is in, so what is cached is concrete.
    with jax.enable_x64(True):
        return jax.device_get(build.lower().compile()())


def _exponential_data(s: Array) -> Array:
    return jnp.expm1(s + 1) / (s + 1)


def _cosine(t: Array) -> Array:
    return jnp.cos(2 * t)


def _cosine_data(s: Array) -> Array:
    return jnp.sinc((s + 2) / jnp.pi) + jnp.sinc((s - 2) / jnp.pi)
