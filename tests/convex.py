"""Small convex problems, stated once for `solve` and once for CVXPY."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.signal
from support import add_noise, classic, difference, normal

from jaxreg import likelihoods, operators, penalties

SHAPE = (12, 11)
BELL = np.outer([1, 3, 1], [1, 4, 1]) / 30
SKEW = np.array([[1, 2, 0], [1, 6, 3], [0, 1, 2]]) / 16


def picture(shape=SHAPE):
    """A disc and a bar on a ramp."""
    rows, columns = np.indices(shape[:2]) / np.reshape(shape[:2], (2, 1, 1))
    disc = np.hypot(rows - 0.4, columns - 0.45) < 0.27
    return 0.1 + 0.2 * columns + 0.6 * disc + 0.3 * (rows > 0.8)


def matrix_of(fn, shape):
    return np.stack([np.ravel(fn(e.reshape(shape))) for e in np.eye(np.prod(shape))], 1)


def blur_matrix(psf, shape, boundary):
    if boundary == "valid":
        return matrix_of(lambda x: scipy.signal.convolve(x, psf, "valid"), shape)
    mode = {"periodic": "wrap", "reflect": "reflect", "zero": "constant"}[boundary]
    return matrix_of(lambda x: scipy.ndimage.convolve(x, psf, mode=mode), shape)


def partials(shape, periodic=False, axes=None):
    def along(axis):
        end = 0 if periodic else -1
        return matrix_of(lambda x: np.diff(x, axis=axis, append=x.take([end], axis)), shape)

    return [along(axis) for axis in axes or range(len(shape))]


def variation(x, shape, isotropic=True, **options):
    parts = cp.vstack([D @ x for D in partials(shape, **options)])
    return cp.sum(cp.norm(parts, 2, axis=0)) if isotropic else cp.sum(cp.abs(parts))


def minimizer(objective, n, bounds=None, complex_=False):
    """The x that minimizes objective(x), and the minimum."""
    x = cp.Variable(n, complex=complex_)
    lower, upper = bounds or (None, None)
    limits = ([] if lower is None else [x >= lower]) + ([] if upper is None else [x <= upper])
    least = cp.Problem(cp.Minimize(objective(x)), limits).solve(
        solver="CLARABEL", tol_gap_rel=1e-10
    )
    return x.value, least


def deviance(mean, counts):
    return 2 * cp.sum(cp.kl_div(counts, mean))


def series():
    """By name: A, b, λ, the keywords, and the objective for CVXPY."""
    (A, x), rng, D = classic("phillips", 40), np.random.default_rng(0), difference(40)
    b, _ = add_noise(A @ x, 0.02)
    spiked = b + 3.0 * (np.arange(40) % 9 == 4)
    counts = rng.poisson(8 * A @ x + 0.5).astype(float)
    sigma, seen, x0 = rng.uniform(0.02, 0.1, 40), np.arange(40) % 5 > 0, np.linspace(0, 0.3, 40)
    W = np.ones((40, 1))
    Z, c = normal(rng, (25, 40), True), normal(rng, 25, True)
    fit = lambda z: cp.sum_squares(A @ z - b)  # noqa: E731
    groups = penalties.Custom(
        lambda z: jnp.sum(jnp.sqrt(jnp.sum(z.reshape(10, 4) ** 2, 1) + 1e-300)), _shrink_groups
    )
    return {
        "L1": (A, b, 0.3, {"penalty": penalties.L1()}, lambda z: fit(z) + 0.09 * cp.norm1(z)),
        "TV, x0, sigma, mask": (
            *(A, np.where(seen, b, np.nan), 2.0),
            {"penalty": penalties.TV(), "x0": x0, "sigma": sigma, "mask": seen},
            lambda z: cp.sum_squares(((A @ z - b) / sigma)[seen]) + 4 * cp.norm1(D @ (z - x0)),
        ),
        "Huber penalty": (
            *(A, b, 1.0, {"penalty": penalties.Huber(0.02, D)}),
            lambda z: fit(z) + cp.sum(cp.huber(D @ z, 0.02)),
        ),
        "Entropy": (
            *(A, b, 0.2, {"penalty": penalties.Entropy(0.3)}),
            lambda z: fit(z) + 0.04 * cp.sum(cp.kl_div(z, 0.3)),
        ),
        "L1, unpenalized": (
            *(A, b, 0.3, {"penalty": penalties.L1(), "unpenalized": W}),
            lambda z: fit(z) + 0.09 * cp.norm1(z - cp.sum(z) / 40),
        ),
        "Custom": (
            *(A, b, 0.3, {"penalty": groups}),
            lambda z: fit(z) + 0.09 * sum(cp.norm(z[i : i + 4]) for i in range(0, 40, 4)),
        ),
        "two penalties, bounds": (
            *(A, b, (0.2, 0.5)),
            {"penalty": [penalties.L1(), penalties.Quadratic(D)], "bounds": (0.01, 0.9)},
            lambda z: fit(z) + 0.04 * cp.norm1(z) + 0.25 * cp.sum_squares(D @ z),
        ),
        "Poisson, x0": (
            *(8 * A, counts, 3.0),
            {"likelihood": likelihoods.Poisson(0.5), "x0": x0, "bounds": (0, None)},
            lambda z: deviance(8 * A @ z + 0.5, counts) + 9 * cp.sum_squares(z - x0),
        ),
        "Huber likelihood": (
            *(A, spiked, 0.5, {"likelihood": likelihoods.Huber(0.05), "L": D}),
            lambda z: cp.sum(cp.huber(A @ z - spiked, 0.05)) + 0.25 * cp.sum_squares(D @ z),
        ),
        "complex L1": (
            *(Z, c, 2.0, {"penalty": penalties.L1()}),
            lambda z: cp.sum_squares(Z @ z - c) + 4 * cp.norm1(z),
        ),
    }


def _shrink_groups(v, t):
    v = v.reshape(10, 4)
    return (v * (1 - t / jnp.sqrt(jnp.maximum(jnp.sum(v**2, 1, keepdims=True), t**2)))).ravel()


def images():
    """Likewise, and what `explain` must say of ADMM's linear step."""
    x, rng, tv = picture(), np.random.default_rng(1), penalties.TV()
    seen = rng.random(SHAPE) > 0.25

    def blurred(psf, boundary, shape=SHAPE, x=x):
        A, M = operators.convolution(psf, shape, boundary), blur_matrix(psf, shape, boundary)
        b = add_noise(M @ x.ravel(), 0.02)[0]
        return A, b.reshape(A.out_shape), M, lambda z: cp.sum_squares(M @ z - b)

    A, b, M, fit = blurred(SKEW, "periodic")
    valid, reflect, zero = blurred(SKEW, "valid"), blurred(BELL, "reflect"), blurred(SKEW, "zero")
    counts = rng.poisson(M @ (10 * x.ravel())).astype(float) * seen.ravel()
    wave, slope = operators.wavelet(SHAPE, "haar", 1), operators.gradient(SHAPE)
    W, G = np.asarray(wave.to_dense(float)), np.vstack(partials(SHAPE))
    volume = picture((6, 5))[..., None] * np.linspace(0.5, 1, 4)
    thick = blurred(BELL[..., None], "periodic", volume.shape, volume)
    left, right = (classic("gravity", n)[0] / 6 for n in SHAPE)
    c = add_noise(left @ x @ right.T, 0.02)[0]
    wavy = b * np.exp(1j * x)
    return {
        "TV": (A, b, 0.1, {"penalty": tv}, lambda z: fit(z) + 0.01 * variation(z, SHAPE), "FFT"),
        "anisotropic periodic TV, bounds": (
            *(A, b, 0.1, {"penalty": penalties.TV(False, "periodic"), "bounds": (0.2, 0.8)}),
            *(lambda z: fit(z) + 0.01 * variation(z, SHAPE, False, periodic=True), "FFT"),
        ),
        "TV with a margin": (
            *(*valid[:2], 0.1, {"penalty": tv}),
            *(lambda z: valid[3](z) + 0.01 * variation(z, SHAPE), "FFT"),
        ),
        "gradient, margin, bounds": (
            *(*valid[:2], 0.1, {"L": slope, "bounds": (0.2, 0.8)}),
            *(lambda z: valid[3](z) + 0.01 * cp.sum_squares(G @ z), "FFT"),
        ),
        "Huber of the gradient": (
            *(*reflect[:2], 0.3, {"penalty": penalties.Huber(0.05, slope)}),
            *(lambda z: reflect[3](z) + 0.09 * cp.sum(cp.huber(G @ z, 0.05)), "DCT"),
        ),
        "zero boundary": (
            *(*zero[:2], 0.1, {"penalty": tv}),
            *(lambda z: zero[3](z) + 0.01 * variation(z, SHAPE), "preconditioned by the FFT"),
        ),
        "wavelets": (
            *(A, b, 0.1, {"penalty": penalties.L1(wave)}),
            *(lambda z: fit(z) + 0.01 * cp.norm1(W @ z), "FFT"),
        ),
        "Poisson, TV, mask": (
            *(A, counts.reshape(SHAPE), 0.5),
            {"penalty": tv, "likelihood": likelihoods.Poisson(), "mask": seen},
            lambda z: (
                deviance(M[seen.ravel()] @ z, counts[seen.ravel()]) + 0.25 * variation(z, SHAPE)
            ),
            "FFT",
        ),
        "a volume": (
            *(*thick[:2], 0.1, {"penalty": penalties.TV(axes=(0, -1))}),
            *(lambda z: thick[3](z) + 0.01 * variation(z, volume.shape, axes=(0, 2)), "FFT"),
        ),
        "Kronecker, Entropy": (
            *(operators.kron(left, right), c, 0.1, {"penalty": penalties.Entropy(0.4)}),
            lambda z: (
                cp.sum_squares(np.kron(left, right) @ z - c.ravel())
                + 0.01 * cp.sum(cp.kl_div(z, 0.4))
            ),
            "preconditioned by the SVD",
        ),
        "complex TV": (
            *(A, wavy, 0.1, {"penalty": tv}),
            *(lambda z: cp.sum_squares(M @ z - wavy.ravel()) + 0.01 * variation(z, SHAPE), "FFT"),
        ),
    }
