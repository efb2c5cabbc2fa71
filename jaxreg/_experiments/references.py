"""Small problems for each route, with their solutions by NumPy and SciPy in float64.

Most operators are a Gaussian blur, whose width stands for what a user differentiates in.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage, optimize, sparse

from jaxreg import methods, operators, penalties, rules
from jaxreg._core.types import ArrayInput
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
        way: how `solve` is called: under "jit", under "vmap" too, or "plainly".
    """

    operator: Callable[[Any], Any]
    matrix: Callable[[float], Array]
    exact: Callable[[Array, Array, Any], Array]
    keywords: dict[str, Any]
    tolerance: float = 0
    differentiable: bool = True
    way: Literal["jit", "vmap", "plainly"] = "jit"


def _blur(xp: Any, m: int, n: int, width: ArrayInput) -> Any:
    """The rows are scaled unevenly, so that no singular values tie."""
    s = xp.linspace(0, n - 1, m)[:, None]
    return xp.exp(-(((s - xp.arange(0.0, n)[None]) / width) ** 2)) * (0.3 + 0.1 * s / n)


def _psf(xp: Any, width: ArrayInput) -> Any:
    line = xp.exp(-((xp.arange(-2.0, 3) * 2 / width) ** 2))
    return xp.outer(line, line) / 3


def _dense(m: int = 40, n: int = _LINE[0]) -> tuple[Any, Any]:
    return functools.partial(_blur, jnp, m, n), functools.partial(_blur, np, m, n)


def _low_rank() -> tuple[Any, Any]:
    """A blur so wide that 20 modes hold all of it."""
    operator, matrix = _dense()
    return lambda width: decompose(operator(3 * width), rank=20), lambda width: matrix(3 * width)


def _product() -> tuple[Any, Any]:
    def factors(xp: Any, width: ArrayInput) -> list[Any]:
        return [_blur(xp, m, n, width) for m, n in zip((13, 14), _MAP, strict=True)]

    return lambda w: operators.kron(*factors(jnp, w)), lambda w: np.kron(*factors(np, w))


def _convolution(boundary: str, mode: str) -> tuple[Any, Any]:
    def matrix(width: float) -> Array:
        pixels = np.eye(_IMAGE[0] * _IMAGE[1]).reshape(-1, *_IMAGE)
        return ndimage.convolve(pixels, _psf(np, width)[None], mode=mode).reshape(len(pixels), -1).T

    def operator(width: ArrayInput) -> Any:
        return operators.convolution(_psf(jnp, width), _IMAGE, boundary, symmetric=True)

    return operator, matrix


def _banded() -> tuple[Any, Any]:
    """The blur without its small entries, and scaled by the width."""
    blur = _blur(np, 40, *_LINE, 2.0)
    band = np.where(blur > 0.01, blur, 0) / 2
    return lambda w: w * operators.as_operator(sparse.csr_array(band)), lambda w: w * band


def _scan() -> tuple[Any, Any]:
    """A parallel beam, with cells whose spacing follows the width."""
    angles, cells, offset = np.arange(5.0, 180, 22), 11, 0.13

    def matrix(width: float) -> Array:
        """The shadow of a pixel is a box of unit area, as wide as its side across the rays."""
        rows, columns = (np.indices(_IMAGE).reshape(2, -1).T - (np.array(_IMAGE) - 1) / 2).T
        cos, sin = (f(np.radians(angles))[:, None, None] for f in (np.cos, np.sin))
        centres, breadth = columns * cos - rows * sin, np.maximum(abs(cos), abs(sin))
        edges = (np.arange(cells + 1) - cells / 2 - offset)[:, None] * width / 2
        covered = np.clip((edges - centres) / breadth + 0.5, 0, 1)
        return np.diff(covered, axis=1).reshape(-1, rows.size) / (width / 2)

    return lambda w: operators.radon(_IMAGE, angles, cells, spacing=w / 2, offset=offset), matrix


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


def _lasso(A: Array, b: Array, lam: float, L: Array | None = None) -> Array:
    """With the penalty ‖L x‖₁. The dual is a least-squares problem within bounds."""
    Q, R = np.linalg.qr(A)
    inverse, half = np.linalg.inv(R), lam**2 / 2
    M = inverse.T if L is None else inverse.T @ L.T
    dual = optimize.lsq_linear(M, Q.T @ b, (-half, half), "bvls", 1e-14, max_iter=999).x
    return inverse @ (Q.T @ b - M @ dual)


def _searching(m: int) -> dict[str, Any]:
    return {"param": rules.Discrepancy(NOISE * m**0.5, eta=2.0)}


def cases() -> dict[str, Case]:
    """By the name of the route."""
    D, (rows, columns) = np.diff(np.eye(*_LINE), axis=0), map(np.eye, _IMAGE)
    G = np.vstack(
        [np.kron(np.diff(rows, axis=0), columns), np.kron(rows, np.diff(columns, axis=0))]
    )
    fixed, smooth = {"param": LAMBDA}, {"param": LAMBDA, "L": operators.gradient(_IMAGE)}
    positive = fixed | {"bounds": (0, None)}
    lasso = {"param": 4 * LAMBDA, "penalty": penalties.L1()}
    return {
        "a triangular factor": Case(*_dense(264, 256), _tikhonov, fixed),
        "SVD, Auto": Case(*_dense(), _tikhonov, {"param": rules.Auto()}, differentiable=False),
        "generalized SVD, discrepancy": Case(
            *_dense(), functools.partial(_discrepancy, L=D), _searching(40) | {"L": D}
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
        "L1 by Newton's method": Case(*_dense(), _lasso, lasso, tolerance=0.01),
        "L1 by ADMM": Case(
            *_convolution("periodic", "wrap"), _lasso, lasso | {"max_dense": 0}, tolerance=0.01
        ),
        "total variation": Case(
            *_dense(), functools.partial(_lasso, L=D), lasso | {"penalty": penalties.TV()}, 0.01
        ),
        "a projector": Case(*_scan(), _tikhonov, {"param": 1.0}),
        "a sparse matrix": Case(*_banded(), _krylov, fixed | {"method": methods.GolubKahan(4)}),
        "a batch of small SVDs": Case(*_dense(30, 24), _discrepancy, _searching(30), way="vmap"),
        "a call outside jit": Case(*_dense(), _discrepancy, _searching(40), way="plainly"),
    }
