import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import operators
from jaxreg._operators.convolution_routes import Direct, Fourier, Separable

MODES = {"zero": "constant", "periodic": "wrap", "reflect": "reflect"}


def normal(shape, seed=0, complex=False):
    real, imag = np.random.default_rng(seed).standard_normal((2, *shape))
    return real + 1j * imag if complex else real


def reference(psf, x, boundary):
    if np.iscomplexobj(psf):
        return reference(psf.real, x, boundary) + 1j * reference(psf.imag, x, boundary)
    return scipy.ndimage.convolve(x, psf, mode=MODES[boundary])


def matrix(psf, shape, boundary):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([reference(psf, e, boundary).ravel() for e in units], axis=1)


def gaussian(size, width):
    t = np.arange(size) - size // 2
    return np.exp(-(t[:, None] ** 2 + t**2) / (2 * width**2))


@jax.jit
def both_directions(A, x):
    A = A.prepared()
    return A.apply(x), A.adjoint(x)


# Each route meets each boundary, and each awkward shape meets the boundaries that treat it apart.
CASES = [
    (normal((2, 3), complex=True), (6, 5), Direct, MODES),
    (normal((13, 8)), (6, 5), Fourier, MODES),
    (np.outer(normal((4,)), normal((3,), 1)), (6, 5), Separable, MODES),
    (normal((6,)), (4,), None, MODES),
    (normal((4, 3, 5), complex=True), (4, 3, 5), Fourier, ["reflect"]),
    (normal((6, 7)), (13, 17), Fourier, ["zero", "periodic"]),  # 13 and 17 are slow sizes
]


@pytest.mark.parametrize(
    ("psf", "shape", "route", "boundary"), [(*case, b) for *case, some in CASES for b in some]
)
def test_matches_scipy(psf, shape, route, boundary):
    A = operators.convolution(psf, shape, boundary)
    assert route is None or isinstance(jax.eval_shape(lambda A: A.prepared(), A), route)
    M, x = matrix(psf, shape, boundary), normal(shape, 2, complex=np.iscomplexobj(psf))
    forward, backward = jax.device_get(both_directions(A, x))
    assert_allclose(forward.ravel(), M @ x.ravel(), atol=1e-12)
    assert_allclose(backward.ravel(), M.conj().T @ x.ravel(), atol=1e-12)


@pytest.mark.parametrize(
    ("psf", "shape"),
    [
        (normal((2, 3), complex=True), (6, 5)),
        (normal((6, 7)), (7, 11)),
        (np.outer(normal((4,)), normal((3,), 1)), (7, 5)),
        (normal((4,)), (4,)),
    ],
)
def test_valid_matches_scipy(psf, shape):
    A = operators.convolution(psf, shape, "valid")
    x = normal(shape, 2, complex=np.iscomplexobj(psf))
    expected = scipy.signal.convolve(x, psf, "valid")
    run = jax.jit(lambda A: (A @ x, (A.periodic() @ x)[A.window], A.prepared().H @ expected))
    forward, cropped, backward = jax.device_get(run(A))
    assert_allclose(forward, expected, atol=1e-12)
    assert_allclose(cropped, expected, atol=1e-12)
    assert_allclose(backward, scipy.signal.convolve(expected, np.flip(psf).conj()), atol=1e-11)


@pytest.mark.parametrize(
    ("psf_dtype", "dtype", "result", "atol"),
    [("f4", "f4", "f4", 1e-5), ("f4", "f8", "f8", 1e-13), ("f8", "c16", "c16", 1e-13)],
)
def test_works_at_the_wider_precision(psf_dtype, dtype, result, atol):
    psf = gaussian(3, 0.9).astype(psf_dtype)
    x = normal((6, 5), complex=dtype == "c16").astype(dtype)
    y = jax.jit(lambda A: A @ x)(operators.convolution(psf, x.shape))
    assert y.dtype == result
    assert_allclose(y, reference(psf.astype(float), x, "zero"), rtol=0, atol=atol)


@pytest.mark.parametrize("psf", [gaussian(3, 1.0), normal((13, 8))])
def test_every_route_can_be_transposed(psf):
    A, x = operators.convolution(psf, (6, 5), "reflect"), normal((6, 5))
    transposed = jax.jit(lambda A: jax.linear_transpose(lambda x: A.H @ (A @ x), x)(x)[0])(A)
    M = matrix(psf, x.shape, "reflect")
    assert_allclose(np.ravel(transposed), M.T @ M @ x.ravel(), atol=1e-11)


def test_separable_psf_has_derivatives_in_every_direction():
    A = operators.convolution(gaussian(3, 1.0), (6, 5), "reflect")
    assert isinstance(jax.eval_shape(lambda A: A.prepared(), A), Separable)
    x, y = normal((6, 5), 1), normal((6, 5), 2)

    @jax.jit
    def gradients(A):
        def pairing(A, x):
            return jnp.vdot(y, A.prepared().apply(x))

        direct = jax.grad(pairing)(A, x)
        adjoint = jax.grad(lambda A: jnp.vdot(A.adjoint(y), x))(A)
        mixed = jax.grad(lambda A: jnp.vdot(jax.grad(pairing, 1)(A, x), x))(A)
        return direct.psf, adjoint.psf, mixed.psf

    expected = [np.vdot(y, reference(e, x, "reflect")) for e in np.eye(9).reshape(9, 3, 3)]
    for gradient in jax.device_get(gradients(A)):
        assert_allclose(gradient.ravel(), expected, atol=1e-12)


def test_psf_leaf_may_stop_being_separable():
    A = operators.convolution(gaussian(3, 1.0), (6, 5))
    psfs, x = np.stack([gaussian(3, 2.0), normal((3, 3))]), normal((6, 5))
    results = jax.jit(jax.vmap(lambda psf: jax.tree.map(lambda _: psf, A) @ x))(psfs)
    assert_allclose(results, [reference(psf, x, "zero") for psf in psfs], atol=1e-13)


def test_prepared_transform_is_differentiable():
    psf, x, y = normal((7, 6)), normal((6, 5), 1), normal((6, 5), 2)

    def pairing(psf):
        return jnp.vdot(y, operators.convolution(psf, x.shape, "periodic").prepared() @ x)

    expected = [np.vdot(y, reference(e, x, "periodic")) for e in np.eye(42).reshape(42, 7, 6)]
    assert_allclose(jax.jit(jax.grad(pairing))(psf).ravel(), expected, atol=1e-12)


TRANSFORMS = {
    "periodic": (scipy.fft.fftn, scipy.fft.ifftn),
    "reflect": (scipy.fft.dctn, scipy.fft.idctn),
}


@pytest.mark.parametrize("boundary", TRANSFORMS)
def test_eigenvalues(boundary):
    forward, inverse = TRANSFORMS[boundary]
    psf, x = normal((13, 4), complex=True), normal((6, 5))
    A = operators.convolution(psf, x.shape, boundary, symmetric=boundary == "reflect")
    L = operators.gradient(x.shape, boundary)
    run = jax.jit(lambda A: (A.eigenvalues(), L.eigenvalues(), L.T @ (L @ x)))
    blur, penalty, LtLx = jax.device_get(run(A))
    expected = reference(np.asarray(A.psf), x, boundary)
    assert_allclose(inverse(blur * forward(x)), expected, atol=1e-12)
    assert_allclose(inverse(penalty * forward(x)), LtLx, atol=1e-12)


def test_structure_is_detected_only_when_it_is_there():
    def flags(psf, **options):
        A = operators.convolution(psf, (6, 5), "reflect", **options)
        return A.symmetric, A.separable

    assert flags(gaussian(25, 3.0)) == flags(gaussian(64, 3.0)) == (True, True)
    assert flags(gaussian(4, 1.0)) == (False, True)  # its first row has no mirror image
    assert flags(np.eye(3)) == (False, False)  # even under a half turn, but not along each axis
    assert flags(gaussian(3, 1.0) + 1e-10 * np.eye(3)) == (False, False)
    assert flags(gaussian(3, 1.0), symmetric=False) == (False, True)

    def traced(psf):
        assert flags(psf) == (False, False)
        assert flags(gaussian(3, 1.0)) == (True, True)
        return operators.convolution(psf, (6, 5), symmetric=True)

    A = jax.jit(traced)(np.array([[4.0, 1.0]]))
    assert A.symmetric
    assert_allclose(A.psf, [[2, 1, 2]])


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"boundary must be .* 'wrap'"):
        operators.convolution([1, 2], 4, "wrap")
    with pytest.raises(ValueError, match="one axis for each"):
        operators.convolution(np.ones((3, 3)), (4, 4, 3))
    with pytest.raises(ValueError, match="leaves nothing"):
        operators.convolution(np.ones((3, 5)), (4, 4), "valid")
    with pytest.raises(ValueError, match="Drop symmetric"):
        operators.convolution([1, 2], 4, "valid", symmetric=True)
    with pytest.raises(ValueError, match="No fast transform"):
        operators.convolution([1, 2, 3], 4, "reflect").eigenvalues()


@pytest.mark.parametrize(
    "penalty", [None, pytest.param(jaxreg.penalties.TV(), marks=pytest.mark.long)]
)
def test_a_psf_that_loses_its_symmetry_in_training(penalty):
    psf, b = np.array([0.1, 0.2, 0.3, 0.5, 0.0]), np.sin(np.arange(32.0))
    trained = jax.tree.map(lambda _: psf, operators.convolution(np.ones(5), 32, "reflect"))
    matrix = scipy.ndimage.convolve1d(np.eye(32), psf, axis=0, mode="reflect")
    keywords = {} if penalty is None else {"penalty": penalty, "max_dense": 0}
    exact = jaxreg.solve(matrix, b, 0.3, penalty=penalty).x
    np.testing.assert_allclose(jaxreg.solve(trained, b, 0.3, **keywords).x, exact, atol=0.01)
    traced = jax.jit(lambda A: jaxreg.solve(A, b, 0.3, **keywords))(trained)
    assert traced.status == jaxreg.Status.NOT_FINITE
