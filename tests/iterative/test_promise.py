"""OK means right: random problems on the iterative route, against a dense solve and its adjoint."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
from jax.experimental.sparse import BCOO
from support import difference, gaussian, normal, relative

import jaxreg
from jaxreg import Status, operators

SIDE = 10
SHAPE, N, DRAWS = (SIDE, SIDE), SIDE**2, 40
ONE = np.eye(SIDE)
GRADIENT = np.vstack([np.kron(ONE, difference(SIDE)), np.kron(difference(SIDE), ONE)])
FACTOR = scipy.linalg.toeplitz(gaussian(SIDE, 1.2))
PATTERN = np.random.default_rng(0).integers(0, [70, N], (400, 2))


class Kind(NamedTuple):
    """An operator that is linear in its numbers, the same as a NumPy matrix, and random numbers."""

    operator: object
    matrix: object
    draw: object


def psf(rng):
    width, kind = rng.uniform(0.5, 2), rng.integers(3)
    bell = np.outer(*[gaussian(3, width)[[2, 1, 0, 1, 2]]] * 2)
    return [bell, bell * rng.uniform(size=(5, 5)), np.ones((5, 5))][kind]


def blur(boundary, mode):
    def matrix(psf):
        spikes = np.eye(N).reshape(N, *SHAPE)
        return scipy.ndimage.convolve(spikes, psf[None], mode=mode).reshape(N, N).T

    return Kind(lambda psf: operators.convolution(psf, SHAPE, boundary), matrix, psf)


def scattered(values):
    matrix = np.zeros((70, N))
    np.add.at(matrix, tuple(PATTERN.T), values)
    return matrix


def holes(rng):
    seen = rng.uniform(size=SHAPE) > rng.uniform(0, 0.7)
    seen[2:7, 3:8] &= rng.uniform() > 0.5
    return 1.0 * seen


def degenerate(rng):
    """Symmetric, with singular values that repeat, vanish or fade."""
    Q, levels = np.linalg.qr(normal(rng, (N, N)))[0], rng.integers(3, size=N)
    values = [np.ones(N), 0.5 * levels, 1e-2**levels, 0.7 ** np.arange(N), 1.0 * (levels > 1)]
    return Q * values[rng.integers(5)] @ Q.T


KINDS = {
    "zero": blur("zero", "constant"),
    "periodic": blur("periodic", "wrap"),
    "reflect": blur("reflect", "reflect"),
    "mask": Kind(operators.diagonal, lambda seen: np.diag(seen.ravel()), holes),
    "sparse": Kind(
        lambda values: operators.as_operator(BCOO((values, PATTERN), shape=(70, N))),
        scattered,
        lambda rng: normal(rng, 400),
    ),
    "kronecker": Kind(
        lambda F: operators.kron(F, FACTOR.astype(F.dtype)),
        lambda F: np.kron(F, FACTOR),
        lambda rng: [FACTOR, ONE, np.tri(SIDE), normal(rng, SHAPE)][rng.integers(4)],
    ),
    "degenerate": Kind(operators.as_operator, lambda M: M, degenerate),
}
PENALTIES = {"none": np.eye(N), "gradient": GRADIENT, "second": difference(N, 2)}
CASES = [
    ("zero", "gradient", False),
    ("periodic", "none", True),
    ("reflect", "none", False),
    ("mask", "gradient", False),
    ("sparse", "second", False),
    ("kronecker", "gradient", True),
    ("degenerate", "none", False),
]
TREND = np.linspace(0, 1, N) ** 2


@functools.cache
def solver(kind, penalty, unpenalized):
    def loss(numbers, columns, weights, sigma, b, lam, direction):
        A = KINDS[kind].operator(numbers)
        A = A @ operators.diagonal(columns.reshape(A.in_shape))
        L = {"gradient": operators.gradient(SHAPE), "second": operators.difference(N, 2)}.get(
            penalty
        )
        L, W = L and operators.diagonal(weights) @ L, TREND if unpenalized else None
        s = jaxreg.solve(A, b, lam, L=L, sigma=sigma, unpenalized=W, max_dense=0)
        return jnp.vdot(s.x, direction), (s.x, s.status)

    return jax.jit(jax.grad(loss, range(6), has_aux=True))


def problem(rng, kind, penalty):
    def spread(size, decades):
        return 10 ** (rng.choice(decades) * rng.uniform(-1, 1, size))

    numbers = KINDS[kind].draw(rng) * spread((), [0, 6])
    columns, weights = spread(N, [0, 0, 0.5, 2]), spread(len(PENALTIES[penalty]), [0, 0.5, 1.5])
    weights = np.ones_like(weights) if penalty == "none" else weights
    A = KINDS[kind].matrix(numbers) * columns
    sigma, smooth = spread(len(A), [0, 0.3, 1]), A @ (1 + np.sin(np.arange(N) / 7))
    spike = 1.0 * (np.arange(len(A)) == rng.integers(len(A)))
    noisy = smooth + 0.01 * smooth.std() * normal(rng, len(A))
    b = [noisy, noisy, smooth, normal(rng, len(A)), spike, 0 * spike][rng.integers(6)]
    sizes = [
        np.linalg.norm(M, 2) for M in (A / sigma[:, None], PENALTIES[penalty] * weights[:, None])
    ]
    lam = sizes[0] / sizes[1] * 10 ** rng.uniform(-2.5, 1)
    return numbers, columns, weights, sigma, b * spread((), [0, 6]), lam, normal(rng, N)


def by_adjoint(kind, penalty, unpenalized, numbers, columns, weights, sigma, b, lam, direction):
    """x, and for each input the gradient, or for the operator's numbers that in its matrix."""
    K, D = KINDS[kind].matrix(numbers), PENALTIES[penalty]
    D = D - np.outer(D @ TREND, TREND) / (TREND @ TREND) * unpenalized
    A, L = K * columns / sigma[:, None], D * weights[:, None]
    R = np.linalg.qr(np.vstack([A, lam * L]), mode="r"), False
    x, y = np.zeros(N), scipy.linalg.cho_solve(R, direction)
    for _ in range(3):
        x += scipy.linalg.cho_solve(R, A.T @ (b / sigma - A @ x) - lam**2 * L.T @ (L @ x))
    r = b / sigma - A @ x
    in_A = (np.outer(r, y) - np.outer(A @ y, x)) / sigma[:, None]
    in_weights = -2 * lam**2 * (L @ x) * (L @ y) / weights
    rest = in_weights * (penalty != "none"), -2 * r * (A @ y) / sigma, A @ y / sigma
    return x, (in_A * columns, np.sum(in_A * K, axis=0), *rest, in_weights @ weights / lam)


@functools.cache
def entries(kind, shape):
    """The matrix for each of the operator's numbers on its own."""
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([KINDS[kind].matrix(unit).ravel() for unit in units])


@functools.cache
def errors(case, dtype):
    """For each draw: whether it is OK, the error in x, and the errors in the gradients."""
    rng, rows = np.random.default_rng(CASES.index(case)), []
    for _ in range(DRAWS):
        inputs = [np.asarray(value, dtype) for value in problem(rng, *case[:2])]
        gradients, (x, status) = solver(*case)(*inputs)
        exact, (in_matrix, *rest) = by_adjoint(*case, *(np.float64(value) for value in inputs))
        if case[0] != "degenerate":
            in_matrix = entries(case[0], inputs[0].shape) @ in_matrix.ravel()
        pairs = zip((x, *gradients), (exact, in_matrix, *rest), strict=True)
        rows.append([status == Status.OK, *(relative(np.ravel(a), np.ravel(b)) for a, b in pairs)])
    return np.array(rows, float)


@pytest.mark.parametrize(
    ("case", "dtype"),
    [
        pytest.param(case, dtype, marks=[pytest.mark.slow] * ((case, dtype) != (CASES[3], "f4")))
        for case, dtype in itertools.product(CASES, ["f4", "f8"])
    ],
    ids=str,
)
def test_ok_means_the_minimizer_and_its_gradients(case, dtype):
    found = errors(case, dtype)
    promised = found[found[:, 0] == 1]
    assert len(promised) >= 0.95 * DRAWS
    assert promised[:, 1].max() < 0.01
    assert promised[:, 2:].max() < 0.02
