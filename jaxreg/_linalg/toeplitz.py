"""The inverses of many Hermitian positive definite Toeplitz matrices T, each held as one vector.

With T a = e (1, 0, …, 0) and a₀ = 1, let C be the circulant and S the skew-circulant matrix whose
first column is a. Then (Ammar and Gader 1991)

    T⁻¹ = (C Sᴴ + Cᴴ S) / 2e,

and a product with it takes six FFTs of the length of a.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.linalg import abs2, eps
from jaxreg._core.pytree import pytree
from jaxreg._operators.boundary import pad


def _levinson(lags: Array) -> tuple[Array, Array]:
    """a and e for the matrices with these first columns (Levinson 1947), all in step.

    No reflection reaches 1, so that they describe a positive definite matrix after rounding too.
    """
    variance, tiny = lags[..., :1].real, eps(lags.dtype)
    row = jnp.moveaxis(lags.conj() / variance, -1, 0)  # with this axis first, a step is contiguous

    def step(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        forward, backward, error = last
        reflection = jnp.sum(row * backward, 0, keepdims=True) / error
        reflection /= jnp.maximum(jnp.abs(reflection) * (1 + tiny), 1)
        remaining = jnp.maximum(error * (1 - abs2(reflection)), tiny)
        delayed = pad((backward - reflection * forward)[:-1], 0, 1, 0)
        return forward - reflection.conj() * backward, delayed, remaining

    index = lax.broadcasted_iota(np.int32, row.shape, 0)
    first, second = ((index == k) * jnp.ones_like(row) for k in (0, 1))
    a, _, e = loops.fori_loop(1, len(row), step, (first, second, jnp.ones_like(row[:1].real)))
    return jnp.moveaxis(a, 0, -1), jnp.moveaxis(e, 0, -1) * variance


def _twist(like: Array) -> Array:
    """The diagonal matrix that makes a skew-circulant matrix circulant."""
    n = like.shape[-1]
    return lax.broadcast(np.exp(1j * np.pi * np.arange(n) / n).astype(like.dtype), like.shape[:-1])


@pytree
class ToeplitzInverse:
    """The eigenvalues of C and Cᴴ, and of Sᴴ and S, over √(2e) and along the last axis."""

    circulants: Array
    skews: Array

    @classmethod
    def of(cls, lags: Array, size: int) -> tuple["ToeplitzInverse", Array]:
        """For the first columns `lags`. Also wᴴT⁻¹w for the waves w of an FFT of this `size`."""
        a, e = _levinson(lags)
        a *= lax.rsqrt(2 * e)
        # The k-th diagonal of T⁻¹ sums to Σⱼ (n − k − 2j) aⱼ₊ₖ āⱼ / e, whose FFT is wanted.
        n = a.shape[-1]
        slope = lax.broadcast(n - 2 * np.arange(n, dtype=e.dtype), a.shape[:-1])
        waves = jnp.fft.fft(jnp.stack([a, slope * a]), size)
        C, S = jnp.fft.fft(jnp.stack([a, _twist(a) * a]))
        inverse = cls(jnp.stack([C, C.conj()]), jnp.stack([S.conj(), S]))
        return inverse, 2 * (waves[0].conj() * waves[1]).real

    def __call__(self, v: Array) -> Array:
        """T⁻¹v, as a complex array."""
        twist = _twist(self.skews[0])
        both = jnp.fft.ifft(self.skews * jnp.fft.fft(twist * v)[None]) * twist.conj()[None]
        first, second = self.circulants * jnp.fft.fft(both)
        return jnp.fft.ifft(first + second)
