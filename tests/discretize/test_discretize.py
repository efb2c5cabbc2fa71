import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import BSpline

from jaxreg import problems
from jaxreg.discretize import bspline, galerkin, quadrature

S = np.array([0.3, 1.0, 2.0])
LOG_GRID = np.geomspace(1, 3, 200)


def decay(s, t):
    return jnp.exp(-s * t)


@pytest.mark.parametrize(
    ("options", "upper", "rtol"),
    [
        # The low-order rules err by h² (s + 1)² / 24 or / 12.
        ({"interval": (1, 3), "n": 200}, 3, 4e-5),
        ({"interval": (1, 3), "n": 200, "rule": "trapezoid"}, 3, 8e-5),
        ({"t": LOG_GRID}, 3, 8e-5),
        ({"interval": (1, 3), "n": 12, "rule": "legendre"}, 3, 1e-13),
        ({"interval": (1, np.inf), "n": 300, "rule": "laguerre"}, np.inf, 1e-12),
    ],
)
def test_quadrature_matches_closed_form(options, upper, rtol):
    @jax.jit
    def run():
        d = quadrature(decay, s=S, **options)
        b = d.data(lambda s: (jnp.exp(-(s + 1)) - jnp.exp(-(s + 1) * upper)) / (s + 1))
        return d, d.coefficients(lambda t: jnp.exp(-t)), b

    d, x, b = jax.device_get(run())
    np.testing.assert_allclose(d.A @ x, b, rtol=rtol)
    if d.L is not None:
        exact = (np.exp(-2) - np.exp(-2 * upper)) / 2
        np.testing.assert_allclose(np.sum((d.L @ x) ** 2), exact, rtol=rtol)


def test_own_weights_and_linear_interpolation():
    t, x = np.array([1.0, 2.0, 4.0]), np.array([[1.0, 0], [5, 1], [2, 0]])
    d = jax.jit(lambda: quadrature(lambda s, t: 1j * t, t=t, weights=[3, 2, 1], s=[7, 8]))()
    np.testing.assert_allclose(d.A, [[3j, 4j, 4j]] * 2)
    points = np.array([[0.9, 1, 1.5], [3, 4, 4.1]])
    expected = np.stack([np.interp(points, t, c, np.nan, np.nan) for c in x.T], axis=-1)
    np.testing.assert_allclose(d.evaluate(x, points), expected)


def test_galerkin_is_exact_for_a_greens_function():
    @jax.jit
    def run():
        d = galerkin(lambda s, t: s * t - jnp.minimum(s, t), (0, 1), 7)
        x = d.coefficients(jnp.exp)
        return d.A, x, d.evaluate(x, jnp.array([0, 0.5, 1]))

    A, x, values = run()
    p = problems.deriv2(7, example=2)
    np.testing.assert_allclose(A, p.A, rtol=1e-13)
    np.testing.assert_allclose(x, p.x, rtol=1e-13)
    np.testing.assert_allclose(values, 7 * np.diff(np.exp(np.arange(8) / 7))[[0, 3, 6]])


@jax.jit
def volterra(s_interval):
    d = galerkin(lambda s, t: (s > t) * 1j, (0, 1), 5, s_interval=s_interval, m=4)
    return d.A, d.data(lambda s: 2 * s)


@pytest.mark.parametrize("s_interval", [(-0.3, 1.4), (0.1, 0.45), (0.0, 0.8)])
def test_galerkin_with_a_jump_across_unequal_boxes(s_interval):
    A, b = volterra(s_interval)
    s, t = np.linspace(*s_interval, 5), np.linspace(0, 1, 6)
    h_s, h_t = s[1] - s[0], t[1] - t[0]
    antiderivative = -(np.maximum(np.subtract.outer(s, t), 0) ** 2) / 2
    areas = np.diff(np.diff(antiderivative, axis=0), axis=1)
    np.testing.assert_allclose(A, 1j * areas / np.sqrt(h_s * h_t), atol=1e-14)
    np.testing.assert_allclose(b, np.diff(s**2) / np.sqrt(h_s))


@pytest.mark.parametrize("n", [4, 9])
def test_bspline_matches_scipy(n):
    points = np.linspace(-1, 2, 23)

    @jax.jit
    def run():
        d = bspline(lambda s, t: jnp.exp(1j * s * t), (-1, 2), n, s=S, order=12)
        cubic = d.evaluate(d.coefficients(lambda t: t**3 - 1j * t), points)
        return d, d.evaluate(np.eye(n), points), cubic

    d, splines, cubic = jax.device_get(run())
    edges = np.linspace(-1, 2, n - 2)
    basis = BSpline(np.pad(edges, 3, mode="edge"), np.eye(n), 3)

    def integral(f):
        return quad(f, -1, 2, points=edges, complex_func=True)[0]

    row = [integral(lambda t, j=j: np.exp(2j * t) * basis(t)[j]) for j in range(n)]
    gram = [integral(lambda t, j=j: basis(t)[2] * basis(t)[j]) for j in range(n)]
    np.testing.assert_allclose(d.A[2], row, atol=1e-13)
    np.testing.assert_allclose((d.L.T @ d.L)[2], gram, atol=1e-13)
    np.testing.assert_array_equal(d.L, np.triu(d.L))
    np.testing.assert_allclose(splines, basis(points), atol=1e-13)
    np.testing.assert_allclose(basis(points) @ d.t, points, atol=1e-13)
    np.testing.assert_allclose(cubic, points**3 - 1j * points, atol=1e-12)


@pytest.mark.parametrize("method", [quadrature, functools.partial(galerkin, order=2), bspline])
def test_gradient_in_the_kernel_and_the_interval(method):
    def loss(p):
        d = method(lambda s, t: jnp.exp(-((s - t) ** 2) / p[0]), (0, p[1]), 6)
        return jnp.sum(jnp.sin(d.A))

    points = np.array([0.3, 1.2]) + 1e-6 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    values, grads = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(loss)))(points))
    np.testing.assert_allclose(grads[0], (values[1:3] - values[3:]) / 2e-6, rtol=1e-7)


@pytest.mark.parametrize("method", [quadrature, galerkin, bspline])
def test_float32_stays_float32(method):
    def run(interval):
        d = method(lambda s, t: np.float64(2) * s * t, interval, 6)
        return d, d.data(jnp.exp), d.evaluate(d.coefficients(jnp.exp), interval)

    leaves = jax.tree.leaves(jax.eval_shape(run, np.float32([0, 1])))
    assert {leaf.dtype for leaf in leaves} == {np.dtype(np.float32)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quadrature(lambda s, t: 1 / (s - t), (0, 1), 4), "inf at s = 0.125, t = 0.125"),
        (lambda: quadrature(lambda s, t: np.ones(4), (0, 1), 4), "elementwise"),
        (lambda: quadrature(decay, (0, 1), 4).evaluate(np.ones((2, 4)), 0.5), "Transpose"),
        (lambda: quadrature(decay, (0, 1), 4, rule="simpson"), "`rule` must be one of"),
        (lambda: quadrature(decay, (0, 1), 4, rule="laguerre"), r"\(lower, inf\)"),
        (lambda: quadrature(decay, (0, np.inf), 4), "laguerre"),
        (lambda: quadrature(decay, (0, 1)), "`interval` and `n`"),
        (lambda: quadrature(decay, (0, 1), t=S), "replaces"),
        (lambda: quadrature(decay, t=S[::-1]), "Sort"),
        (lambda: quadrature(decay, t=S, weights=[1, 1]), "shape of `t`"),
        (lambda: quadrature(decay, t=S, weights=-S), "positive"),
        (lambda: quadrature(decay, (0, 1), 4, s=[np.nan]), "`s` holds NaN"),
        (lambda: galerkin(decay, (1, 0), 4), "lower < upper"),
        (lambda: galerkin(decay, S, 4), "two real numbers"),
        (lambda: bspline(decay, (0, 1), 3), "at least 4"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
