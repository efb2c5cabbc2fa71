"""The factorization: its identities, its breakdowns, and its behaviour under transformations."""

import doctest

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxreg import operators, problems
from jaxreg._compat.settings import standard
from jaxreg._linalg import bidiagonal
from jaxreg._linalg.bidiagonal import advance, bidiagonalize, start


def random(shape, dtype=float, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def check(A, b, factors):
    """The identities that define the factorization, evaluated in double precision."""
    assert factors.U.dtype == factors.V.dtype == b.dtype
    assert factors.B.dtype == factors.alpha.dtype == factors.beta.dtype == b.real.dtype
    tolerance = 100 * np.finfo(b.dtype).eps
    A, b, B = (np.asarray(x, complex) for x in (A, b, factors.B))
    U, V = (np.asarray(Q, complex).reshape(len(Q), -1).T for Q in (factors.U, factors.V))
    for Q in (U, V):
        rows, columns = Q.shape
        assert np.abs(Q.conj().T @ Q - np.diag(np.arange(columns) < rows)).max() <= tolerance
    size = np.linalg.norm(A, 2)
    assert np.abs(A @ V - U @ B).max() <= tolerance * size
    assert np.abs(A.conj().T @ U[:, :-1] - V @ B[:-1].T).max() <= tolerance * size
    assert np.abs(float(factors.beta[0]) * U[:, 0] - b.ravel()).max() <= tolerance * abs(b).max()


@pytest.mark.long
@pytest.mark.parametrize(("shape", "dtype"), [((10, 10), "f8"), ((14, 1), "c16"), ((5, 14), "c8")])
def test_any_shape_with_more_steps_than_dimensions(shape, dtype):
    A, b = random(shape, dtype), random(shape[:1], dtype, seed=1)
    factors = bidiagonalize(A, b, 12)
    check(A, b, factors)
    assert (factors.steps, factors.breakdown) == (12, min(shape))


@pytest.mark.parametrize(
    ("scale_A", "scale_b"), [(1, 1), (1e-12, 1e-12), (1e-12, 1e12), (1e12, 1e-12), (1e12, 1e12)]
)
def test_shaw_far_past_its_numerical_rank(scale_A, scale_b):
    p = problems.shaw(64)
    A = np.asarray(scale_A * p.A, "f4")
    b = np.asarray(scale_b * (p.b + 0.01 * random((64,))), "f4")
    factors = bidiagonalize(A, b, 64)
    check(A, b, factors)
    assert 10 <= factors.breakdown <= 14


def test_blur_keeps_images_in_shape():
    row, column = (np.exp(-(np.subtract.outer(range(n), range(n)) ** 2) / 4) for n in (16, 12))
    b = random((16, 12))
    factors = bidiagonalize(operators.kron(row, column), b, 100)
    assert factors.U.shape == (101, 16, 12) and factors.V.shape == (100, 16, 12)
    check(np.kron(row, column), b, factors)


@pytest.mark.parametrize(
    ("A", "b", "dimension"),
    [
        (np.eye(10), random((10,)), 1),
        (random((10, 10)), np.zeros(10), 0),
        (np.zeros((10, 10)), np.ones(10), 0),
        (np.diag(np.arange(10.0)), np.eye(10)[0], 0),
        (np.ones((10, 10)), random((10,)), 1),
        (np.diag([1.0] * 8 + [2, 3]), np.ones(10), 3),
    ],
)
def test_breakdown_goes_on_to_span_the_space(A, b, dimension):
    factors = bidiagonalize(A, b, 12)
    check(A, b, factors)
    assert factors.breakdown == dimension


@standard  # as the entry points that call these stages are
def test_advancing_in_stages_matches_one_run():
    A, b = operators.as_operator(random((10, 10))), jnp.asarray(random((10,), seed=1))
    whole, go = bidiagonalize(A, b, 12), jax.jit(advance)
    part = go(A, jax.jit(start, static_argnums=2)(A, b, 12), 4)
    assert (part.steps, part.breakdown) == (4, 13)
    assert not any(np.any(x) for x in (part.U[5:], part.V[4:], part.alpha[4:], part.beta[5:]))
    assert go(A, part, 2).steps == 4
    rest = go(A, part, 99)
    assert rest.steps == 12
    np.testing.assert_allclose(rest.V, whole.V, atol=1e-12)


def test_nan_stays_in_its_own_draw():
    A, b = random((10, 10)), random((3, 10), seed=1)
    b[1, 3], b[2] = np.nan, 0

    def run(b):
        factors = bidiagonalize(A, b, 12)
        return factors.V, factors.steps

    V, steps = jax.jit(jax.vmap(run, out_axes=(0, None)))(b)
    assert steps == 12 and np.isnan(V[1, 0]).all()
    for draw in (0, 2):
        np.testing.assert_allclose(V[draw], run(b[draw])[0], atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_rows_stay_sharded(axis_type):
    A, b = random((24, 10)), random((24,), seed=1)
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(axis_type,))
    sharded = jax.device_put((A, b), NamedSharding(mesh, PartitionSpec("rows")))

    def loss(A, b):
        factors = bidiagonalize(A, b, 6)
        # With this weight the loss is ‖Aᴴb‖², whose gradient is known.
        return jnp.sum((factors.alpha[0] * factors.beta[0] * factors.V[0]) ** 2), factors

    with jax.set_mesh(mesh):
        compiled = jax.jit(jax.grad(loss, has_aux=True)).lower(*sharded).compile()
    assert "all-gather" not in compiled.as_text()
    gradient, factors = compiled(*sharded)
    check(A, b, factors)
    assert factors.U.sharding.shard_shape(factors.U.shape) == (7, 6)
    np.testing.assert_allclose(gradient, 2 * np.outer(b, A.T @ b), atol=1e-11)


@pytest.mark.parametrize(
    ("b", "steps", "error", "message"),
    [
        (np.ones(3), 2, ValueError, r"b has shape \(3,\)"),
        ([1, np.inf], 2, ValueError, "b holds NaN"),
        (np.ones(2), 0, ValueError, "steps must be at least 1"),
        (np.ones(2), 2.0, TypeError, "Python integer"),
        (np.ones(2), np.array([1, 2]), TypeError, "Python integer"),
    ],
)
def test_bad_input(b, steps, error, message):
    with pytest.raises(error, match=message):
        bidiagonalize(np.eye(2), b, steps)


def test_docstring_example():
    results = doctest.testmod(bidiagonal)
    assert results.attempted and not results.failed
