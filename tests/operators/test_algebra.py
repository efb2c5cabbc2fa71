import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

from jaxreg import operators
from jaxreg.operators import as_operator, diagonal, difference, gradient, identity, kron, stack

rng = np.random.default_rng(0)
R = rng.standard_normal((4, 6))
C = rng.standard_normal((4, 6)) + 1j * rng.standard_normal((4, 6))
S = C * (rng.random((4, 6)) < 0.5)


def D(n, order=1):
    return np.diff(np.eye(n), order, axis=0)


def wrapped(n):
    return np.roll(np.eye(n), 1, axis=1) - np.eye(n)


CASES = {
    "real": (lambda: as_operator(R), R),
    "transpose": (lambda: as_operator(C).T, C.T),
    "sparse": (lambda: as_operator(scipy.sparse.csc_array(S)), S),
    "difference": (lambda: difference(6, 2), D(6, 2)),
    "gradient": (
        lambda: gradient((2, 3)),
        np.vstack([np.kron(np.eye(2), D(3)), np.kron(D(2), np.eye(3))]),
    ),
    "periodic gradient": (
        lambda: gradient((2, 1, 3), "periodic"),
        np.vstack(
            [np.kron(np.eye(2), wrapped(3)), np.zeros((6, 6)), np.kron(wrapped(2), np.eye(3))]
        ),
    ),
    "kron": (lambda: kron(C[:3, :2], difference(3)), np.kron(C[:3, :2], D(3))),
    "stack": (
        lambda: stack([R, diagonal(C[0].reshape(2, 3)), identity(6)]),
        np.vstack([R, np.diag(C[0]), np.eye(6)]),
    ),
    "arithmetic": (
        lambda: (R - (2 + 1j) * difference(6, 2) / 4).H @ as_operator(C) + identity((2, 3)),
        (R - (2 + 1j) * D(6, 2) / 4).conj().T @ C + np.eye(6),
    ),
    "function": (lambda: operators.from_function(lambda x: C @ x.ravel(), (2, 3)), C),
}


@pytest.mark.parametrize("case", CASES)
def test_acts_as_its_matrix(case):
    build, M = CASES[case]
    A = build()
    x, y = (np.exp(1j * np.arange(size)) for size in M.shape[::-1])

    @jax.jit
    def run(A):
        ready = A.prepared()
        transposed = jax.linear_transpose(lambda x: ready @ x, x)(y.conj())[0].conj()
        return A.to_dense(), A @ x, A.H @ y, ready @ x, ready.H @ y, A @ x.real, transposed

    assert A.shape == M.shape
    wanted = M, *[M @ x, M.conj().T @ y] * 2, M @ x.real, M.conj().T @ y
    for result, expected in zip(jax.device_get(run(A)), wanted, strict=True):
        assert_allclose(result.ravel(), expected.ravel(), atol=1e-13)


@pytest.mark.parametrize("case", [case for case in CASES if case != "function"])
def test_casting_the_leaves_casts_the_operator(case):
    def narrow(leaf):
        return leaf.astype({"f": "float32", "c": "complex64"}.get(leaf.dtype.kind, leaf.dtype))

    A = jax.eval_shape(lambda A: jax.tree.map(narrow, A), CASES[case][0]())
    y = jax.eval_shape(lambda A: A.H @ (A @ np.ones(A.in_shape, "float32")), A)
    assert y.dtype == A.dtype == ("complex64" if np.iscomplexobj(CASES[case][1]) else "float32")


def test_operand_shapes():
    A, M = kron(R[:2, :2], R[:, :3]), np.kron(R[:2, :2], R[:, :3])
    X, Y = rng.standard_normal((6, 5)), rng.standard_normal((5, 8))
    image, columns, images, row, rows = jax.jit(
        lambda A: (A @ X[:, 0].reshape(2, 3), A @ X, A @ X.reshape(2, 3, 5), Y[0] @ A, Y @ A)
    )(A)
    assert_allclose(image, (M @ X[:, 0]).reshape(2, 4))
    assert_allclose(columns, M @ X)
    assert_allclose(images, (M @ X).reshape(2, 4, 5))
    assert_allclose(row, Y[0] @ M)
    assert_allclose(rows, Y @ M)


def test_structure_and_python_scalars_promote_nothing():
    x = np.ones(6, "float32")
    for L in 0.1 * difference(6), -gradient(6) / 3, stack(identity(6), 2 * difference(6)):
        assert L.dtype == jax.eval_shape(lambda L: L @ x, L).dtype == "float32"
        assert jax.eval_shape(lambda L: L.to_dense(), L).dtype == "float64"
        assert jax.eval_shape(lambda L: L.to_dense("float32"), L).dtype == "float32"
    assert jax.eval_shape(lambda c: (c * difference(6)) @ x, 2).dtype == "float32"
    assert_allclose((0.1 * difference(6)).to_dense(), 0.1 * D(6), rtol=1e-16)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_matrix_sharded_by_rows_is_neither_gathered_nor_transposed(axis_type):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(axis_type,))
    M, x = rng.standard_normal((32, 6)), np.ones(6)
    A = as_operator(jax.device_put(M, NamedSharding(mesh, PartitionSpec("rows"))))

    def power(A, x):
        return jax.lax.fori_loop(0, 2, lambda _, x: A.adjoint(A.apply(x)), x)

    with jax.set_mesh(mesh):
        compiled = jax.jit(power).lower(A, x).compile()
        assert_allclose(compiled(A, x), M.T @ M @ M.T @ M @ x)
    assert_allclose(A.H @ np.ones(32), M.sum(0))
    assert_allclose(jax.jit(lambda A: A.H @ np.ones((32, 2)))(A), M.T @ np.ones((32, 2)))
    for unwanted in "all-gather", "f64[32,6]", "f64[6,8]":
        assert unwanted not in compiled.as_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: difference(6) @ np.ones(5), r"shape \(5,\), but the operator takes \(6,\)"),
        (lambda: np.ones(6) @ difference(6), "left operand"),
        (lambda: difference(6) @ difference(6), "A takes shape"),
        (lambda: identity((2, 3)) + identity((3, 2)), "same shapes"),
        (lambda: difference(6) * np.ones(6), "only by a scalar"),
        (lambda: difference(6) * identity(6), "Compose operators with @"),
        (lambda: difference(2, 2), "no rows"),
        (lambda: difference(6.0), "n must be an integer"),
        (lambda: gradient((3, 0)), "at least 1"),
        (lambda: gradient(3, "zero"), "boundary"),
        (lambda: stack(R, R.T), "same input"),
        (lambda: as_operator(C).to_dense(float), "is complex"),
        (lambda: jnp.ones(3) + identity(3), "2-D matrix"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
