"""The least programs that do the library's main jobs, as a user would write them in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg


@jax.jit
def svd_with_gcv(A, b):
    U, s, Vh = jnp.linalg.svd(A, full_matrices=False)
    beta = U.T @ b
    f = s**2 / (s**2 + jnp.geomspace(1e-6, 1, 100)[:, None] ** 2)
    gcv = jnp.sum(((1 - f) * beta) ** 2, axis=1) / (len(b) - f.sum(axis=1)) ** 2
    return Vh.T @ (f[jnp.argmin(gcv)] * beta / s)


def _with_margin(image, psf):
    """On a periodic grid with a margin: the blur's and ∇ᵀ∇'s eigenvalues, a mask, and the data."""
    widths = [(k // 2, k // 2) for k in psf.shape]
    b, seen = np.pad(image, widths, "edge"), np.pad(np.ones_like(image), widths)
    kernel = np.pad(psf, [(0, n - k) for n, k in zip(b.shape, psf.shape, strict=True)])
    blur = np.fft.rfft2(np.roll(kernel, [-(k // 2) for k in psf.shape], (0, 1)))
    u, v = np.fft.fftfreq(b.shape[0])[:, None], np.fft.rfftfreq(b.shape[1])
    laplacian = np.float32(4 * np.sin(np.pi * u) ** 2 + 4 * np.sin(np.pi * v) ** 2)
    return np.complex64(blur), laplacian, seen, b


def _filtered(gain, x):
    return jnp.fft.irfft2(gain * jnp.fft.rfft2(x), x.shape)


def _colour(residual):
    power = jnp.abs(jnp.fft.rfft2(residual)) ** 2
    return jnp.mean(power**2) / jnp.mean(power) ** 2


@jax.jit
def _by_cg(blur, laplacian, seen, b, lam, x):
    def normal(x):
        fit = _filtered(blur.conj(), seen * _filtered(blur, x))
        return fit + lam**2 * _filtered(laplacian, x)

    gain = 1 / (jnp.abs(blur) ** 2 + lam**2 * laplacian)
    rhs = _filtered(blur.conj(), seen * b)
    x = cg(normal, rhs, x, tol=1e-5, maxiter=100, M=lambda r: _filtered(gain, r))[0]
    return x, _colour(seen * (b - _filtered(blur, x)))


@jax.jit
def _by_admm(blur, laplacian, seen, b, lam, x):
    def gradient(x):
        return jnp.stack([jnp.roll(x, -1, axis) - x for axis in (0, 1)])

    rho, mu = 20 * lam**2, 0.3
    gain = 1 / (mu * jnp.abs(blur) ** 2 + rho * laplacian)

    def step(_, state):
        x, u, w = state
        v, g = _filtered(blur, x) + u, gradient(x) + w
        fit = (2 * seen * b + mu * v) / (2 * seen + mu)
        z = g * jnp.maximum(1 - lam**2 / rho / (jnp.linalg.norm(g, axis=0) + 1e-12), 0)
        u, w = v - fit, g - z
        back = sum(jnp.roll(d, 1, axis) - d for axis, d in enumerate(z - w))
        return _filtered(gain, mu * _filtered(blur.conj(), fit - u) + rho * back), u, w

    x = jax.lax.fori_loop(0, 100, step, (x, 0 * x, 0 * gradient(x)))[0]
    return x, _colour(seen * (b - _filtered(blur, x)))


def deblurred(image, psf, tv=False):
    """One jitted solver, in a Python loop over λ that keeps the whitest residual."""
    parts, found = _with_margin(image, psf), []
    x = parts[-1]
    for lam in np.geomspace(0.3, 0.01, 8, dtype=np.float32):
        x, colour = (_by_admm if tv else _by_cg)(*parts, lam, x)
        found.append((float(colour), x))
    return min(found, key=lambda pair: pair[0])[1]


@jax.jit
def richardson_lucy(stack, psf):
    """100 periodic steps."""
    blur = jnp.fft.rfftn(jnp.fft.ifftshift(psf))

    def blurred(gain, x):
        return jnp.fft.irfftn(gain * jnp.fft.rfftn(x), x.shape)

    def step(_, x):
        return x * blurred(blur.conj(), stack / jnp.maximum(blurred(blur, x), 1e-12))

    return jax.lax.fori_loop(0, 100, step, jnp.full_like(stack, stack.mean()))
