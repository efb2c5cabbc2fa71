"""What operators declare of themselves, against their dense matrices."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxreg
from jaxreg import operators as ops

RNG = np.random.default_rng(0)
POSITIVE = ops.as_operator(RNG.uniform(size=(6, 6)))
SIGNED = ops.as_operator(RNG.standard_normal((6, 6)) - np.eye(6) * 9)
SCAN = ops.radon((2, 3), 2, 3)
ANGLES = np.float32([0, 45, 90, 135])


@pytest.mark.parametrize("part", [POSITIVE, SIGNED], ids=["positive", "signed"])
@pytest.mark.parametrize(
    "build",
    [
        lambda A: A,
        lambda A: A.T,
        lambda A: 2 * A + ops.identity(6),
        lambda A: SCAN @ A,
        lambda A: ops.kron(A, ops.diagonal([1, 2])),
        lambda A: ops.stack(A, ops.convolution([1, 2, 1], 6, "valid")),
        lambda A: ops.as_operator(scipy.sparse.csr_array(A.matrix)),
    ],
)
def test_composites_take_their_signs_from_their_parts(build, part):
    A = build(part)
    assert np.all(A._nonnegative_rows()) == (part is POSITIVE) == (A.to_dense().min() > -1e-12)


def test_no_row_with_a_negative_entry_is_declared_free_of_them():
    assert ops.as_operator([[1, 0], [1, -1]])._nonnegative_rows().tolist() == [True, False]
    for A in -POSITIVE, ops.difference(4), ops.wavelet(4), ops.from_function(lambda x: -x, 3):
        assert not np.any(A._nonnegative_rows())


def test_the_cost_covers_the_parts_and_needs_only_shapes():
    A = ops.stack(SCAN, ops.kron(np.eye(2), np.eye(3)) @ POSITIVE)
    assert A._product_seconds > SCAN._product_seconds + POSITIVE._product_seconds > 0
    assert jax.eval_shape(lambda: A)._product_seconds == A._product_seconds


@pytest.mark.parametrize(
    ("A", "keywords"),
    [
        (ops.radon((40_000, 40_000), ANGLES, 8), {"penalty": jaxreg.penalties.TV()}),
        (ops.radon((40_000, 40_000), ANGLES, 8), {"L": ops.gradient((40_000, 40_000))}),
        (ops.radon((50_000, 50_000), ANGLES, 8), {}),
        (ops.kron(np.ones((4, 50_000)), np.ones((8, 50_000))), {"bounds": (0, None)}),
    ],
)
def test_an_operator_too_large_to_index_is_refused(A, keywords):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"too large.*coarser grid"):
        jax.eval_shape(lambda b: jaxreg.solve(A, b, 1.0, **keywords), np.ones((4, 8), "f4"))


def test_a_new_operator_gets_an_exact_route_from_its_own_declarations():
    @jax.tree_util.register_static
    class Delay(ops.Operator):
        in_shape = out_shape = (8,)
        dtype = np.dtype(float)

        def apply(self, x):
            return jax.numpy.roll(x, 1)

        def _exact_boundaries(self, is_penalty):
            return {"periodic"}

        def _exact_eigenvalues(self, dtype):
            return jax.numpy.asarray(np.fft.fft(np.eye(8)[1]))

    b = np.arange(8.0)
    solution = jaxreg.solve(Delay(), b, 0.5, method=jaxreg.methods.Tikhonov(), max_dense=0)
    np.testing.assert_allclose(solution.x, np.roll(b, -1) / 1.25, 0, 1e-12)
    assert solution.steps == 0
