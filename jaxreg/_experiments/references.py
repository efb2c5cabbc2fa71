"""Small problems for each route, with their solutions by NumPy and SciPy in float64.

Each operator is a Gaussian blur, whose width stands for the numbers that a user differentiates in.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage, optimize

from jaxreg import methods, operators, penalties, rules
from jaxreg._solve.solve import decompose

Array = np.ndarray
LAMBDA, NOISE = 0.05, 0.02
_LINE, _IMAGE, _MAP = (32,), (6, 7), (12, 12)


class Case(NamedTuple):
    """A call of `solve`, and its reference.

    Attributes:
        operator: A for a width, in JAX.
        matrix: the same, dense and in NumPy.
        exact: x, flat, from that matrix, the flat data and the parameter that `solve` reports.
        keywords: of `solve`, with `param`.
        tolerance: on the relative errors, if the route iterates.
        differentiable: `exact` follows the data as `solve` does, so that it has the same gradient.
    """

    operator: Callable[[Any], Any]
    matrix: Callable[[float], Array]
    exact: Callable[[Array, Array, Any], Array]
    keywords: dict[str, Any]
    tolerance: float = 0
    differentiable: bool = True


def _blur(xp: Any, m: int, n: int, width: Any) -> Any:
    """The rows are scaled unevenly, so that no singular values tie."""
    s = xp.linspace(0, n - 1, m)[:, None]
    return xp.exp(-(((s - xp.arange(0.0, n)[None]) / width) ** 2)) * (0.3 + 0.1 * s / n)


def _psf(xp: Any, width: Any) -> Any:
    line = xp.exp(-((xp.arange(-2.0, 3) * 2 / width) ** 2))
    return xp.outer(line, line) / 3


def _dense(m: int = 40, n: int = _LINE[0]) -> tuple[Any, Any]:
    return functools.partial(_blur, jnp, m, n), functools.partial(_blur, np, m, n)


def _low_rank() -> tuple[Any, Any]:
    """A blur so wide that 20 modes hold all of it."""
    operator, matrix = _dense()
    return lambda width: decompose(operator(3 * width), rank=20), lambda width: matrix(3 * width)


def _product() -> tuple[Any, Any]:
    def factors(xp: Any, width: Any) -> list[Any]:
        return [_blur(xp, m, n, width) for m, n in zip((13, 14), _MAP, strict=True)]

    return lambda w: operators.kron(*factors(jnp, w)), lambda w: np.kron(*factors(np, w))


def _convolution(boundary: str, mode: str) -> tuple[Any, Any]:
    def matrix(width: float) -> Array:
        pixels = np.eye(_IMAGE[0] * _IMAGE[1]).reshape(-1, *_IMAGE)
        return ndimage.convolve(pixels, _psf(np, width)[None], mode=mode).reshape(len(pixels), -1).T

    def operator(width: Any) -> Any:
        return operators.convolution(_psf(jnp, width), _IMAGE, boundary, symmetric=True)

    return operator, matrix


def _tikhonov(A: Array, b: Array, lam: float, L: Array | None = None) -> Array:
    return np.linalg.solve(
        A.T @ A + lam**2 * (np.eye(A.shape[1]) if L is None else L.T @ L), A.T @ b
    )


def _discrepancy(A: Array, b: Array, _: float, L: Array | None = None) -> Array:
    def excess(t: float) -> float:
        return (
            float(np.linalg.norm(A @ _tikhonov(A, b, np.exp(t), L) - b)) - 2 * NOISE * len(b) ** 0.5
        )

    return _tikhonov(A, b, np.exp(optimize.brentq(excess, -8, 3, xtol=1e-14)), L)


def _truncated(A: Array, b: Array, k: int) -> Array:
    U, sigma, Vh = np.linalg.svd(A)
    return (b @ U[:, :k] / sigma[:k]) @ Vh[:k]


def _krylov(A: Array, b: Array, lam: float) -> Array:
    """Tikhonov's solution in the Krylov space of dimension 4."""
    powers = [np.linalg.matrix_power(A.T @ A, j) @ A.T @ b for j in range(4)]
    V = np.linalg.qr(np.column_stack(powers))[0]
    return V @ _tikhonov(A @ V, b, lam)


def _nonnegative(A: Array, b: Array, lam: float) -> Array:
    n = A.shape[1]
    return optimize.nnls(np.vstack([A, lam * np.eye(n)]), np.pad(b, (0, n)), maxiter=30 * n)[0]


def _sparse(A: Array, b: Array, lam: float) -> Array:
    """The lasso, whose dual is a least-squares problem within bounds."""
    Q, R = np.linalg.qr(A)
    inverse, half = np.linalg.inv(R), lam**2 / 2
    pull = optimize.lsq_linear(inverse.T, Q.T @ b, (-half, half), "bvls", 1e-14, max_iter=999).x
    return inverse @ (Q.T @ b - inverse.T @ pull)


def cases() -> dict[str, Case]:
    """By the name of the route."""
    D, (rows, columns) = np.diff(np.eye(*_LINE), axis=0), map(np.eye, _IMAGE)
    G = np.vstack(
        [np.kron(np.diff(rows, axis=0), columns), np.kron(rows, np.diff(columns, axis=0))]
    )
    fixed, smooth = {"param": LAMBDA}, {"param": LAMBDA, "L": operators.gradient(_IMAGE)}
    searched = {"param": rules.Discrepancy(NOISE * 40**0.5, eta=2.0)}
    positive = fixed | {"bounds": (0, None)}
    sparse = {"param": 4 * LAMBDA, "penalty": penalties.L1()}
    return {
        "a triangular factor": Case(*_dense(264, 256), _tikhonov, fixed),
        "SVD, Auto": Case(*_dense(), _tikhonov, {"param": rules.Auto()}, differentiable=False),
        "generalized SVD, discrepancy": Case(
            *_dense(), functools.partial(_discrepancy, L=D), searched | {"L": D}
        ),
        "truncated SVD": Case(*_dense(), _truncated, {"param": 9, "method": methods.TSVD()}),
        "SVD at a given rank": Case(*_low_rank(), _tikhonov, {"param": 4 * LAMBDA}),
        "Kronecker SVD": Case(*_product(), _tikhonov, fixed),
        "FFT": Case(*_convolution("periodic", "wrap"), _tikhonov, fixed),
        "DCT": Case(*_convolution("reflect", "reflect"), functools.partial(_tikhonov, L=G), smooth),
        "Golub–Kahan": Case(*_dense(), _krylov, fixed | {"method": methods.GolubKahan(4)}),
        "conjugate gradients": Case(
            *_convolution("zero", "constant"),
            functools.partial(_tikhonov, L=G),
            smooth | {"max_dense": 0},
            tolerance=0.01,
        ),
        "bounds on a matrix": Case(*_dense(), _nonnegative, positive),
        "bounds on a Kronecker product": Case(
            *_product(), _nonnegative, positive | {"max_dense": 1000}
        ),
        "L1 by Newton's method": Case(*_dense(), _sparse, sparse, tolerance=0.01),
        "L1 by ADMM": Case(
            *_convolution("periodic", "wrap"), _sparse, sparse | {"max_dense": 0}, tolerance=0.01
        ),
    }
