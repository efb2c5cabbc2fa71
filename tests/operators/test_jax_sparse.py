"""JAX's own sparse matrices."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR, COO
from numpy.testing import assert_allclose
from support import stacked

import jaxreg
from jaxreg.operators import as_operator

M = np.array([[0.0, 3, 0], [0, 0, 0], [4, 0, -1], [0, 0, 5]])
x, y = np.array([1.0, -2, 3]), np.array([1j, 2, 3, -4])

# Entry (0, 1) comes in two parts, and the last two values are padding.
DATA = np.array([1.0, 2, 4, -1, 5, 7, np.nan])
PLACES = np.array([[0, 1], [0, 1], [2, 0], [2, 2], [3, 2], [4, 0], [1, 3]], np.int32)
FORMS = {
    "BCOO": lambda data, places: BCOO((data, places), shape=M.shape),
    "BCSR": lambda data, places: BCSR(
        (data, places[:, 1], np.array([0, 2, 2, 4, 5], np.int32)), shape=M.shape
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_duplicates_and_padding_whether_concrete_or_traced(form):
    def results(matrix):
        A = as_operator(matrix)
        return A.to_dense(), A.prepared() @ x, A.H @ y

    def pairing(data, places):
        with jax.ensure_compile_time_eval():
            matrix = FORMS[form](data, places)
        return (as_operator(matrix) @ x) @ np.arange(1.0, 5)

    @jax.jit
    def run(matrix, places):
        gradients = [jax.grad(pairing)(matrix.data, p) for p in (PLACES, places)]
        return results(concrete), results(matrix), gradients

    concrete = FORMS[form](DATA, PLACES)
    *found, gradients = run(concrete, PLACES)
    for dense, forward, backward in found:
        assert_allclose(dense, M)
        assert_allclose(forward, M @ x)
        assert_allclose(backward, M.T @ y)
    assert_allclose(gradients, [[-2, -2, 3, 9, 12, 0, 0]] * 2)


def test_other_layouts():
    by_row = np.array([[3.0, 0], [0, 0], [4, -1], [5, 0]]), np.array([1, 3, 3, 3, 0, 2, 2, 3])
    parts = [
        (by_row[0], by_row[1].reshape(4, 2, 1)),  # a batch of sparse rows
        (M[[0, 2, 3]], np.array([[0], [2], [3]])),  # some dense rows
        (np.zeros(0), np.zeros((0, 2), int)),
        (np.array([2]), np.array([[-1, -2]], np.int8)),
    ]
    forms = [BCOO(jax.device_put(part), shape=M.shape) for part in parts]
    last = np.zeros((4, 3))
    last[-1, -2] = 2
    dense = jax.jit(lambda As: [as_operator(A).to_dense() for A in As])
    assert_allclose(dense(forms + list(map(as_operator, forms))), [M, M, 0 * M, last] * 2)


def test_what_is_not_a_sparse_matrix():
    vector = BCOO((np.ones(1), np.zeros((1, 1), int)), shape=(4,))
    with pytest.raises(ValueError, match="2-D matrix"):
        as_operator(vector)
    with pytest.raises(TypeError, match=r"b.todense\(\)"):
        jaxreg.solve(M, vector)
    with pytest.raises(TypeError, match="BCOO or BCSR"):
        as_operator(COO((DATA[:5], *PLACES[:5].T), shape=M.shape))


@pytest.mark.long
def test_solve_and_its_gradient_in_the_data():
    b, L = y.real, FORMS["BCSR"](DATA, PLACES)

    def loss(data, places, L):
        return jaxreg.solve(FORMS["BCOO"](data, places), b, 0.5, L=L).x @ x

    def reference(h):
        return stacked(M + h * np.outer([0, 0, 1, 0], [1, 0, 0]), b, 0.5, M) @ x

    assert_allclose(loss(DATA, PLACES, L), reference(0))
    value, gradient = jax.jit(jax.value_and_grad(loss))(DATA, PLACES, L)
    assert_allclose(value, reference(0))
    assert_allclose(gradient[2], (reference(1e-5) - reference(-1e-5)) / 2e-5, rtol=1e-7)
    assert_allclose(gradient[5:], 0)
