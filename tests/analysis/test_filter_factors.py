"""Filter factors, effective rank, the resolution matrix and singular functions."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg import analysis, discretize, methods, operators, problems

rng = np.random.default_rng(0)
A, b = rng.normal(size=(7, 5)) * 0.5 ** np.arange(5), rng.normal(size=7)
U, SIGMA, VT = np.linalg.svd(A, full_matrices=False)


def exact_cg_factors(sigma, beta, steps):
    """Conjugate gradients on the diagonal normal equations, in 400 digits."""
    with decimal.localcontext(prec=400):
        sigma, beta = (np.array([decimal.Decimal(float(v)) for v in a]) for a in (sigma, beta))
        x, r, p = 0 * beta, sigma * beta, sigma * beta
        for _ in range(steps):
            length = r @ r / (p @ (sigma**2 * p))
            x, new = x + length * p, r - length * sigma**2 * p
            r, p = new, new + (new @ new) / (r @ r) * p
        return (sigma * x / beta).astype(float)


@pytest.mark.long
def test_lsqr_on_hansens_example():
    p = problems.shaw(64)
    data = np.asarray(p.b) + 1e-7 * np.random.default_rng(1).normal(size=64)
    U, sigma, Vt = np.linalg.svd(p.A)
    method = methods.LSQR(max_steps=16)
    for steps in 4, 9, 13:
        f = analysis.filter_factors(p.A, data, steps, method=method).factors
        # Relative, so that the tiny factors count; γ₁₇ is known to five digits.
        exact = exact_cg_factors(sigma, U.T @ data, steps)
        np.testing.assert_allclose(f[:17], exact[:17], rtol=1e-4)
        np.testing.assert_allclose(f, exact, atol=1e-7)
    x = jaxreg.solve(p.A, data, 13, method=method).x
    np.testing.assert_allclose(Vt.T @ (f * (U.T @ data) / sigma), x, atol=1e-7)
    assert analysis.filter_factors(p.A, data, 0, method=method).factors.tolist() == [0] * 64


def test_golub_kahan_factors_are_those_of_the_projected_solution():
    krylov = np.stack([np.linalg.matrix_power(A.T @ A, j) @ A.T @ b for j in range(3)], 1)
    V = np.linalg.qr(krylov)[0]
    x = V @ np.linalg.solve(V.T @ A.T @ A @ V + 0.09 * np.eye(3), V.T @ A.T @ b)
    found = analysis.filter_factors(A, b, 0.3, method=methods.GolubKahan(steps=3))
    np.testing.assert_allclose(found.factors, SIGMA * (VT @ x) / (U.T @ b), rtol=1e-9)


def test_fixed_filters_need_no_data_and_keep_float32():
    found = jax.vmap(lambda lam: analysis.filter_factors(A.astype(np.float32), None, lam))(
        np.array([0.1, 1.0])
    )
    assert found.factors.dtype == np.float32
    np.testing.assert_allclose(found.factors, SIGMA**2 / (SIGMA**2 + [[0.01], [1]]), rtol=1e-5)
    found = analysis.filter_factors(A, None, 2, method=methods.TSVD())
    assert repr(found) == "FilterFactors(param=2, factors=0..1, status=OK)"
    assert found.factors.tolist() == [1, 1, 0, 0, 0]
    with pytest.raises(TypeError, match="Pass b"):
        analysis.filter_factors(A, None)


def test_effective_rank_and_its_derivative():
    rank, slope = jax.jit(jax.value_and_grad(lambda lam: analysis.effective_rank(A, None, lam)))(
        0.3
    )
    assert rank == pytest.approx(np.sum(SIGMA**2 / (SIGMA**2 + 0.09)))
    assert slope == pytest.approx(np.sum(-0.6 * SIGMA**2 / (SIGMA**2 + 0.09) ** 2))


def test_resolution_in_complex_weighted_general_form():
    rng = np.random.default_rng(2)
    C, L = A + 1j * rng.normal(size=A.shape), np.diff(np.eye(5), axis=0)
    sigma = rng.uniform(1, 2, 7)
    normal = (C.conj().T / sigma**2) @ C
    R = analysis.resolution(C, None, 0.7, L=L, sigma=sigma)
    np.testing.assert_allclose(R, np.linalg.solve(normal + 0.49 * L.T @ L, normal), atol=1e-12)


def test_resolution_and_singular_vectors_of_an_image():
    blur = operators.convolution(rng.uniform(size=(3, 3)), (5, 6), "periodic")
    M, spike = np.asarray(blur.to_dense()), np.zeros((5, 6))
    spike[2, 3] = 1
    column = np.linalg.solve(M.T @ M + np.eye(30), M.T @ M @ spike.ravel())
    np.testing.assert_allclose(analysis.resolution(blur, None, 1.0, of=spike).ravel(), column)
    with pytest.raises(ValueError, match="of="):
        analysis.resolution(blur, None, 1.0, max_dense=100)

    found = jax.device_get(analysis.singular_functions(blur, 7))
    left, right = found.left.reshape(30, 7), found.right.reshape(30, 7)
    np.testing.assert_allclose(found.gamma, np.linalg.svd(M)[1][:7])
    np.testing.assert_allclose(M @ right, left * found.gamma, atol=1e-12)
    np.testing.assert_allclose(left.T @ left, np.eye(7), atol=1e-12)
    with pytest.raises(ValueError, match="not functions"):
        found.v(0.5)
    with pytest.raises(ValueError, match="which is 31"):
        analysis.singular_functions(blur, 31)


def green(s, t):
    return jnp.minimum(s, t) * (2 - jnp.maximum(s, t)) / 2


GRIDS = {
    "midpoint": lambda: discretize.quadrature(green, (0, 2), 150),
    "graded": lambda: discretize.quadrature(green, t=2 * np.linspace(0, 1, 150) ** 1.5),
    "galerkin": lambda: discretize.galerkin(green, (0, 2), 150, order=2),
    "splines": lambda: discretize.bspline(green, (0, 2), 20, s=np.linspace(2, 0, 150)),
}


@pytest.mark.long
@pytest.mark.parametrize("grid", GRIDS)
def test_singular_functions_of_a_string(grid):
    # The Green's function of −f″ on (0, 2) has γ = (2 / iπ)² and u = v = sin(iπt / 2).
    i, t = np.arange(1, 4), (np.arange(5, 145, 9) + 0.5) / 75

    @jax.jit
    def evaluated(d):
        found = analysis.singular_functions(d, 3)
        return found.gamma, found.u(t), found.v(t)

    gamma, u, v = evaluated(jax.jit(GRIDS[grid])())
    np.testing.assert_allclose(gamma, (2 / (i * np.pi)) ** 2, rtol=2e-3)
    for values in u, v:
        np.testing.assert_allclose(values, np.sin(np.outer(t, i) * np.pi / 2), atol=3e-3)
