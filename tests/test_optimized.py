"""Each route under XLA's optimizer, which may reorder arithmetic and which other tests turn off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls
from support import add_noise, central_difference, classic, normal, relative, stacked

import jaxreg
from jaxreg import Status, methods, operators, rules

pytestmark = pytest.mark.optimized

SHAPE = (8, 6)
MATRIX, X = classic("phillips", 48)
BELL = np.outer([1, 4, 6, 4, 1], [1, 2.2, 1]) / 60


def blur(boundary):
    return operators.convolution(BELL, SHAPE, boundary), operators.gradient(SHAPE, boundary)


# Each gives A, L and the keywords.
ROUTES = {
    "svd": lambda: (MATRIX, None, {}),
    "gsvd": lambda: (MATRIX, operators.difference(48, 2), {"param": rules.GCV(0.1)}),
    "kronecker": lambda: (operators.kron(*(classic("gravity", n)[0] for n in SHAPE)), None, {}),
    "fft": lambda: (*blur("periodic"), {}),
    "dct": lambda: (*blur("reflect"), {"param": rules.MarginalLikelihood()}),
    "golub-kahan": lambda: (MATRIX, None, {"method": methods.GolubKahan(30)}),
    "iterative": lambda: (
        operators.convolution(BELL, SHAPE),
        operators.gradient(SHAPE),
        {"param": 0.1, "max_dense": 0},
    ),
    "bounds": lambda: (MATRIX, None, {"bounds": (0, None)}),
}


def in_float32(A, b, **keywords):
    """A compiled batch of three draws, the last of which holds NaN."""
    B, _ = add_noise(b, 0.01, draws=3)
    B[2].flat[5] = np.nan
    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(lambda A, b: jaxreg.solve(A, b, **keywords), (None, 0)))
        found = jax.device_get(batch(A, B))
    assert found.x.dtype == np.float32 and np.all(np.isnan(found.x[2]))
    assert list(found.status) == [Status.OK, Status.OK, Status.NOT_FINITE]
    return zip(B[:2], found.x, found.param, strict=False)


def test_the_optimizer_is_on():
    assert not jax.config.values["jax_disable_most_optimizations"], "Run pytest -m optimized"


@pytest.mark.parametrize("route", ROUTES)
def test_a_route_chooses_well_and_solves_in_float32(route):
    with jax.enable_x64(False):
        A, L, keywords = ROUTES[route]()
        operator = operators.as_operator(A)
        dense, penalty = np.float64(operator.to_dense()), L and np.float64(L.to_dense())

    def exact(b, lam):
        if route == "bounds":
            return nnls(np.vstack([dense, lam * np.eye(48)]), np.pad(b, (0, 48)))[0]
        return stacked(dense, b.ravel(), lam, penalty)

    for b, x, lam in in_float32(A, (dense @ X).reshape(operator.out_shape), L=L, **keywords):
        assert relative(x.ravel(), exact(b, lam)) < 1e-3
        best = min(relative(exact(b, lam), X) for lam in np.geomspace(1e-4, 100, 40))
        assert relative(x.ravel(), X) < 3 * best


@pytest.mark.parametrize("method", [methods.TSVD(), methods.LSQR(20)], ids=repr)
def test_a_count_is_the_first_to_meet_the_target(method):
    noise_norm, Vh = 0.01 * np.linalg.norm(MATRIX @ X), np.linalg.svd(MATRIX)[2]

    def exact(b, k):
        V = Vh[:k].T
        if isinstance(method, methods.LSQR):
            V = (MATRIX.T @ b)[:, None]
            for _ in range(k - 1):
                V = np.linalg.qr(np.column_stack([V, MATRIX.T @ MATRIX @ V[:, -1]]))[0]
        return V @ np.linalg.lstsq(MATRIX @ V, b)[0]

    for b, x, k in in_float32(
        MATRIX, MATRIX @ X, param=rules.Discrepancy(noise_norm), method=method
    ):
        assert relative(x, exact(b, k)) < 1e-3
        before, after = (np.linalg.norm(MATRIX @ exact(b, j) - b) for j in (k - 1, k))
        assert after <= 1.01 * noise_norm < before


@pytest.mark.parametrize(
    "keywords", [{}, {"method": methods.GolubKahan(8), "param": 0.3}], ids=["svd", "golub-kahan"]
)
def test_a_gradient_in_the_matrix(keywords):
    b, _ = add_noise(MATRIX @ X, 0.01)
    move = MATRIX * normal(np.random.default_rng(1), MATRIX.shape)
    both = jax.jit(jax.value_and_grad(lambda A: jnp.sin(jaxreg.solve(A, b, **keywords).x).sum()))
    along = central_difference(lambda t: float(both(MATRIX + t * move)[0]), 1e-6)
    assert relative(np.vdot(both(MATRIX)[1], move), along) < 1e-5
