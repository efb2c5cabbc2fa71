import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import stacked

import jaxreg
from jaxreg import operators, problems
from jaxreg._core.arrays import as_array
from jaxreg._core.labels import require_aligned, require_aligned_unknowns
from jaxreg.operators import as_operator, difference

M = np.array([[1.0, 0, 2], [0, 3, 4]])
x = np.array([1.0, -2.0, 3.0])


@jax.jit
def backward(A, y):
    return A.H @ y


class Lazy:
    """An array of another library, which NumPy could only read entry by entry."""

    shape, ndim = (3, 3), 2

    def __len__(self):
        return 3

    def __getitem__(self, index):
        pytest.fail("An entry was fetched.")


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_array_forms():
    pandas = pytest.importorskip("pandas")
    forms = M.tolist(), M.astype("uint8"), np.matrix(M), np.asfortranarray(M), M.astype(">f8")
    tables = pandas.DataFrame(M), pandas.DataFrame(M).convert_dtypes()
    for form in *forms, *tables, np.ma.array(M), jnp.asarray(M, int):
        array = as_array(form, "b")
        assert array.dtype == "float64"
        assert_allclose(array, M)
    assert as_array([True], "b").dtype == "float64"
    for narrow in M.astype("float16"), M.astype(jnp.bfloat16), M.astype("float32"):
        assert as_array(narrow, "b").dtype == "float32"


def test_a_converted_array_does_not_share_the_users_memory():
    memory = np.zeros(5000)
    aligned = memory[-memory.ctypes.data % 64 // 8 :]  # which a CPU would adopt as it is
    array = as_array(aligned, "b").block_until_ready()
    aligned[:] = 1
    assert not np.any(np.asarray(array))
    assert_allclose(as_array(memoryview(x), "b"), x)


def test_converting_and_building_compile_nothing(caplog):
    psf = np.outer([1, 2, 1], [1, 3, 3, 3, 1])
    csr = scipy.sparse.csr_array(psf)
    entries = jax.device_put((csr.data, np.argwhere(psf), csr.indices, csr.indptr))
    sparse = csr, BCOO(entries[:2], shape=(3, 5)), BCSR((entries[0], *entries[2:]), shape=(3, 5))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        as_array(np.arange(37), "b"), as_array([0.5] * 41, "b"), problems.shaw(43)
        D = -difference(37, 2) / 3 + np.float32(2) * difference(37, 2) / np.float64(3)
        operators.stack(D @ operators.diagonal(np.ones(37)), 0.5j * operators.identity(37)).T  # noqa: B018
        operators.kron(np.ones((3, 47)), operators.gradient((5, 7)))
        operators.convolution(psf, (9, 11)), operators.convolution(psf, (9, 11), symmetric=True)
        list(map(as_operator, sparse))
        assert "Compiling" not in caplog.text
        jax.jit(lambda v: v + 1)(x)
        assert "Compiling" in caplog.text


def test_labels_in_different_orders_are_refused():
    pandas = pytest.importorskip("pandas")
    A = pandas.DataFrame(M.T, index=list("pqr"), columns=list("uv"))
    b, covariance = pandas.Series(x, A.index), pandas.DataFrame(np.eye(3), A.index, A.index)
    require_aligned(A, b=b, sigma=covariance, mask=[True] * 3, weights=None)
    require_aligned(A, b=pandas.Series(x), sigma=x)  # other labels, or none, say nothing
    require_aligned(A[::-1], b=b[::-1])
    with pytest.raises(ValueError, match=r"different orders.*b.reindex\(index=A.index\)"):
        require_aligned(A, b=b[::-1])
    with pytest.raises(ValueError, match=r"b.index and sigma.index"):
        require_aligned(M.T, b=b, sigma=b[::-1])
    with pytest.raises(ValueError, match=r"sigma.columns"):
        require_aligned(A, b=b, sigma=covariance[list("qpr")])
    require_aligned_unknowns(A, A, x0=A.iloc[0])
    with pytest.raises(ValueError, match=r"A.columns and x0.index"):
        require_aligned_unknowns(A, None, x0=A.iloc[0][::-1])


def test_xarray_coordinates_in_different_orders_are_refused():
    xarray = pytest.importorskip("xarray")
    A = xarray.DataArray(M.T, {"t": [0.5, 1.5, 2.5], "kind": ["u", "v"]})
    b = xarray.DataArray(x, {"t": A.t})
    assert_allclose(jaxreg.solve(A, b, 0.5).x, stacked(M.T, x, 0.5))
    with pytest.raises(ValueError, match=r"different orders.*b.reindex\(t=A.t\)"):
        jaxreg.solve(A, b[::-1], 0.5)
    require_aligned(A, b=b[::-1].reindex(t=A.t), sigma=xarray.DataArray(x))
    with pytest.raises(ValueError, match=r"A.index and b.t"):
        require_aligned(A.to_pandas(), b=b[::-1])
    with pytest.raises(ValueError, match=r"A.kind and x0.kind"):
        jaxreg.solve(A, b, 0.5, x0=A[0, ::-1])
    with pytest.raises(ValueError, match=r"b.kind and mask.kind"):
        require_aligned(None, b=A, mask=A[:, ::-1] > 0)
    with pytest.raises(ValueError, match=r"sigma.transpose"):
        require_aligned(None, b=A[:2], sigma=A[:2].T)


@pytest.mark.parametrize("names", ["nse n_batch", "tocsr shape", "matvec mv", "dims indexes"])
def test_the_names_of_columns_do_not_change_what_a_table_is(names):
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(M.T, columns=names.split())
    assert_allclose(jaxreg.solve(table, x, 0.5).x, stacked(M.T, x, 0.5))
    assert_allclose(
        jaxreg.solve(M.T, table, 0.5).x, np.linalg.solve(M @ M.T + np.eye(2) / 4, M @ M.T)
    )


def test_concrete_arrays_stay_concrete_in_a_trace():
    integers = jnp.arange(3)

    def traced(t):
        assert np.asarray(as_array([1, 2], "b")).tolist() == [1, 2]
        assert np.asarray(as_array(integers, "b")).dtype == "float64"
        return as_array([t, 2], "b")

    assert_allclose(jax.jit(traced)(1), [1, 2])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, "is None"),
        ([], "empty"),
        ([[1, 2], [3]], "ragged"),
        (["1"], "numbers"),
        ([[1, None]], "NoneType. Fill or drop"),
        (np.ma.array(M, mask=M == 0), "masked"),
        (x, "2-D matrix"),
        (jnp.cumsum, "from_function"),
        (scipy.sparse.csr_array((0, 3)), "empty"),
        ([np.eye(3), difference(3)], "penalty=.*one λ.*stack"),
        ((M, M), "one penalty"),
        ([M.tolist(), M.tolist()], "one penalty"),
        ([scipy.sparse.eye_array(3)], "one penalty"),
        ({"a": 1}, "is a dict. Convert"),
        ([[1, {}]], "holds a dict. Convert"),
        (Lazy(), "is a Lazy"),
        ([Lazy()], "one penalty"),
        (LinearOperator((3, 3), np.fft.fft, np.fft.ifft, dtype=float), "complex products"),
        (LinearOperator((3, 3), lambda v: np.asarray(v) + 1, np.asarray), "must be linear"),
        (LinearOperator((3, 3), np.fft.fft), "no rmatvec.*from_function"),
    ],
)
def test_errors_name_the_argument(value, message):
    with pytest.raises((TypeError, ValueError), match=f"^L .*{message}"):
        as_operator(value, "L")


def test_sparse_matrix_with_a_full_row_and_column_stays_small():
    n = 2000
    arrow = scipy.sparse.eye_array(n, format="lil")
    arrow[0], arrow[:, 5], arrow[7] = 2.0, 3.0, 0.0
    A, v = as_operator(arrow), np.sin(np.arange(n))
    assert sum(leaf.size for leaf in jax.tree.leaves(A)) < 12 * arrow.nnz
    forward, back = jax.jit(lambda A: (A @ v, A.H @ v))(A)
    assert_allclose(forward, arrow @ v, atol=1e-12)
    assert_allclose(back, arrow.T @ v, atol=1e-12)


def test_sparse_duplicates_zeros_and_gradient():
    repeated = scipy.sparse.coo_matrix(([1, 2, 5], ([0, 0, 1], [2, 2, 0])), shape=(2, 3))
    A = as_operator(repeated)
    dense = jax.jit(lambda A: A.to_dense())
    assert_allclose(dense(A), [[0, 0, 3], [5, 0, 0]])
    assert_allclose(dense(as_operator(scipy.sparse.csr_array((2, 3)))), np.zeros((2, 3)))
    gradient = jax.jit(jax.grad(lambda A: (A.prepared() @ x).sum(), allow_int=True))(A)
    assert_allclose(gradient.values, [x[2], x[0]])


def test_lineax():
    lineax = pytest.importorskip("lineax")
    matrix = lineax.MatrixLinearOperator(jnp.asarray(M))

    def loss(d):
        return (as_operator(matrix @ lineax.DiagonalLinearOperator(d)).H @ np.ones(2)) @ x

    assert_allclose(as_operator(matrix).to_dense(), M)
    assert_allclose(jax.jit(jax.grad(loss))(x), M.sum(0) * x)
    structure = {"a": jax.ShapeDtypeStruct((2,), float), "b": jax.ShapeDtypeStruct((), float)}
    tree = lineax.FunctionLinearOperator(lambda v: (v["a"] * 2, v["b"] - v["a"][0]), structure)
    assert_allclose(
        jax.jit(lambda A: A.to_dense())(as_operator(tree)), [[2, 0, 0], [0, 2, 0], [-1, 0, 1]]
    )


def test_scipy_linear_operators():
    assert_allclose(as_operator(aslinearoperator(M)).to_dense(), M)
    traceable = as_operator(LinearOperator((2, 3), lambda x: jnp.dot(M, x), dtype=float))
    assert_allclose(backward(traceable, x[:2]), M.T @ x[:2])


def test_pylops():
    pylops = pytest.importorskip("pylops")
    derivative = pylops.FirstDerivative((3, 2), axis=0)
    A = as_operator(derivative)
    assert A.in_shape == A.out_shape == (3, 2)
    assert_allclose(jax.jit(lambda A: A.to_dense())(A), derivative.todense())
    products = (lambda v: M @ np.asarray(v)), (lambda v: M.T @ np.asarray(v))
    on_host = as_operator(pylops.FunctionOperator(*products, 2, 3))
    assert_allclose(backward(on_host, x[:2]), M.T @ x[:2])
    with pytest.raises(TypeError, match="no rmatvec"):
        as_operator(pylops.FunctionOperator(lambda x: np.asarray(x), 3))


@pytest.mark.parametrize("shape", [(300, 40), (3, 2000)], ids=["short rows", "long rows"])
def test_sparse_products_of_a_batch_and_their_transposes(shape):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=shape) * (rng.random(shape) < 0.3)
    A, X, y = as_operator(scipy.sparse.csr_array(dense)), rng.random((4, shape[1])), dense[:, 0]
    for form in A, A.prepared():
        assert_allclose(jax.vmap(form.apply)(X), X @ dense.T, atol=1e-12)
        assert_allclose(jax.linear_transpose(form.apply, X[0])(y)[0], y @ dense, atol=1e-12)
        assert_allclose(form.adjoint(y), y @ dense, atol=1e-12)
