"""Linear maps that JAX cannot look into: callbacks, `custom_vjp` and NumPy operators."""

import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from support import add_noise, classic, difference, relative

import jaxreg
from jaxreg import methods, rules
from jaxreg.operators import as_operator, from_function

rng = np.random.default_rng(0)
R = rng.standard_normal((4, 3))
C = R + 1j * rng.standard_normal((4, 3))
w = np.array([2.0, 3.0, 5.0])


def on_host(M):
    return LinearOperator(
        M.shape, lambda x: M @ np.asarray(x), lambda y: M.conj().T @ np.asarray(y), dtype=M.dtype
    )


def callback(M):
    """With no `vmap_method`, as a user first writes it."""

    def product(x):
        return (M @ np.asarray(x)).astype(x.dtype)

    return lambda x: jax.pure_callback(product, jax.ShapeDtypeStruct(M.shape[:1], x.dtype), x)


def reverse_only(M):
    fn = jax.custom_vjp(lambda x: jnp.dot(M, x))
    fn.defvjp(lambda x: (fn(x), None), lambda _, y: (jnp.dot(y, M),))
    return fn


def in_a_while_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, 1 * s[1]), (0, x))[1]


KINDS = {
    "LinearOperator": lambda M: as_operator(on_host(M)),
    "callback": lambda M: from_function(
        callback(M), M.shape[1], adjoint=callback(M.conj().T), dtype=M.dtype
    ),
    "custom_vjp": lambda M: from_function(reverse_only(M), M.shape[1]),
    "while": lambda M: from_function(
        lambda x: M @ in_a_while_loop(x), M.shape[1], adjoint=lambda y: M.conj().T @ y
    ),
}


@pytest.mark.parametrize(
    ("kind", "M"), [("LinearOperator", C), ("callback", R), ("custom_vjp", C), ("while", R)]
)
def test_every_transformation_in_x(kind, M):
    x, y = M[0], M[:, 0]

    @jax.jit
    def run(A):
        normal = jax.lax.custom_linear_solve(
            lambda v: A.adjoint(A.apply(v)), x, lambda fn, v: fn(v), lambda fn, v: fn(v)
        )
        return (
            jax.jacfwd(A.apply, holomorphic=M is C)(x),
            jax.jacrev(A.adjoint, holomorphic=M is C)(y).conj().T,
            jax.linear_transpose(A.apply, x)(y)[0],
            normal,
        )

    expected = M, M, M.T @ y, M.conj().T @ M @ x
    for found, wanted in zip(run(KINDS[kind](M)), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-13)


@pytest.mark.long
def test_derivatives_in_closed_over_arrays_to_second_order():
    scale = jax.custom_vjp(lambda w, x: w**2 * x)
    scale.defvjp(lambda w, x: (w**2 * x, (w, x)), lambda r, y: (2 * r[0] * r[1] * y, r[0] ** 2 * y))

    def derivatives(fn):
        def loss(p):
            A = from_function(lambda x: R @ fn(p[:3], x), 3)
            return jnp.sum(jnp.sin(A.H @ jnp.sin(A @ p[3:])))

        return jax.jit(lambda p: (jax.grad(loss)(p), jax.jacrev(jax.grad(loss))(p)))(np.r_[w, R[0]])

    for found, wanted in zip(derivatives(scale), derivatives(lambda w, x: w**2 * x), strict=True):
        assert_allclose(found, wanted, rtol=1e-10, atol=1e-10)


def test_weights_outside_a_callback_have_a_gradient():
    forward, backward = callback(R.T), callback(R)

    def loss(w):
        A = from_function(lambda x: w * forward(x), 4, adjoint=lambda y: backward(w * y))
        return jnp.sum(A @ R[:, 0])

    assert_allclose(jax.jit(jax.grad(loss))(w), R.T @ R[:, 0])


def test_a_callback_without_an_adjoint_applies_and_asks_for_one():
    A = from_function(callback(R), 3)
    assert_allclose(A @ w, R @ w)
    with pytest.raises(TypeError, match="adjoint="):
        A.H @ np.ones(4)


def test_a_host_product_may_write_to_its_argument_and_gets_its_own_precision():
    def doubled(x):
        x = np.asarray(x)
        assert x.dtype == np.float64
        x *= 2
        return x

    with jax.enable_x64(False):
        A = as_operator(LinearOperator((300_000, 300_000), doubled, doubled, dtype=float))
        assert_allclose(A @ np.ones(300_000), np.full(300_000, 2, np.float32), strict=True)


@functools.cache
def problem():
    A, x = classic("phillips", 16)
    return A, add_noise(A @ x, 0.01)[0]


ROUTES = {
    "SVD": {},
    "bounds": {"param": 0.1, "bounds": (0, None)},
    "projection": {"param": 0.1, "max_dense": 0, "tolerance": 1e-10},
    "LSQR": {"method": methods.LSQR(), "L": difference(16), "param": rules.Auto()},
}


def solution_and_derivatives(A, route):
    b, direction = problem()[1], np.cos(np.arange(16))

    def both_modes(b):
        x, linear = jax.linearize(lambda b: jaxreg.solve(A, b, **ROUTES[route]).x, b)
        return x, linear(direction), jax.linear_transpose(linear, b)(direction)[0]

    return jax.jit(jax.vmap(both_modes))(np.stack([b, b[::-1]]))


@functools.cache
def of_the_matrix(route):
    return solution_and_derivatives(problem()[0], route)


@pytest.mark.parametrize(
    ("kind", "route"),
    [
        pytest.param("LinearOperator", "SVD", marks=pytest.mark.long),
        pytest.param("LinearOperator", "projection", marks=pytest.mark.long),
        pytest.param("custom_vjp", "LSQR", marks=pytest.mark.long),
        pytest.param("LinearOperator", "bounds", marks=pytest.mark.slow),
        pytest.param("LinearOperator", "LSQR", marks=pytest.mark.slow),
        pytest.param("callback", "LSQR", marks=pytest.mark.slow),
    ],
)
def test_solve_and_its_derivatives_in_b_are_those_of_the_matrix(kind, route):
    A = (on_host if kind == "LinearOperator" else KINDS[kind])(problem()[0])
    for found, wanted in zip(solution_and_derivatives(A, route), of_the_matrix(route), strict=True):
        assert relative(found, wanted) < 1e-7


def test_a_second_solve_with_a_host_operator_compiles_nothing(caplog):
    M, b = problem()
    A = on_host(M)
    first = jaxreg.solve(A, b, 0.1).x
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        second = jaxreg.solve(A, 2 * b, 0.1).x
    assert "Compiling" not in caplog.text
    assert_allclose(first, np.linalg.solve(M.T @ M + 0.01 * np.eye(16), M.T @ b))
    assert_allclose(second, 2 * np.asarray(first))
    assert_allclose(as_operator(on_host(2 * M)) @ b, 2 * M @ b)
