"""Changes to a problem that move x and its gradients only as they must. They need no reference."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex import BELL, blur_matrix, picture
from support import relative

import jaxreg
from jaxreg import Status, likelihoods, methods, operators, penalties

pytestmark = pytest.mark.long

SHAPE, RNG = (12, 11), np.random.default_rng(0)
MATRIX = blur_matrix(BELL, SHAPE, "periodic")
B = (MATRIX @ picture(SHAPE).ravel()).reshape(SHAPE) + 0.05 * RNG.normal(size=SHAPE)
B = np.round(B * 512) / 512  # so that float32 holds it exactly on top of 10⁴
WEIGHTS, PROBE = 10 ** RNG.uniform(-1, 1, SHAPE), np.float32(RNG.normal(size=SHAPE))
METHODS = pytest.mark.parametrize("method", [methods.Newton, methods.ADMM])


@functools.cache
def program(method, as_matrix, robust):
    def loss(b, lam, weights, psf, matrix, delta):
        A = operators.convolution(psf, SHAPE, "periodic")
        A, b = (matrix @ operators.identity(SHAPE), b.ravel()) if as_matrix else (A, b)
        likelihood = likelihoods.Huber(delta) if robust else None
        tv = penalties.TV(weights=weights)
        found = jaxreg.solve(A, b, lam, penalty=tv, likelihood=likelihood, method=method())
        return jnp.sum(PROBE * found.x), found

    return jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))


def solved(method, level=0.0, unit=1.0, gain=1.0, as_matrix=False, robust=False):
    """x and its gradients in b, λ and the weights, all brought back to the plain problem's."""
    data, lam = gain * unit, gain * unit**0.5
    numbers = data * (B + level), 0.15 * lam, WEIGHTS, gain * BELL, gain * MATRIX, 0.05 * data
    *arrays, matrix, delta = (np.float32(v) for v in numbers)
    gradients, found = program(method, as_matrix, robust)(
        *arrays, operators.as_operator(matrix), delta
    )
    assert found.status == Status.OK
    factors = data / unit, lam / unit, 1 / unit
    return np.float64(found.x) / unit - level, *(
        np.float64(g) * f for g, f in zip(gradients, factors, strict=True)
    )


def assert_alike(changed, plain):
    assert np.linalg.norm(changed[0] - plain[0]) < 0.01 * np.linalg.norm(plain[0] - plain[0].mean())
    assert max(map(relative, changed[1:], plain[1:])) < 0.05


@METHODS
@pytest.mark.parametrize("robust", [False, True])
def test_a_constant_under_the_signal(method, robust):
    for level in -50, 3000:
        assert_alike(solved(method, level, robust=robust), solved(method, robust=robust))


@METHODS
def test_units(method):
    for unit, gain in (1e-12, 1), (1e12, 1), (1e6, 1e-12), (1e-3, 1e9):
        assert_alike(solved(method, 0, unit, gain), solved(method))


@METHODS
def test_a_matrix_in_place_of_an_operator(method):
    assert_alike(solved(method, as_matrix=True), solved(method))


def test_a_constant_does_not_move_the_chosen_lambda():
    choose = jax.jit(
        lambda b: jaxreg.solve(MATRIX @ operators.identity(SHAPE), b, penalty=penalties.TV())
    )
    assert relative(choose(B.ravel() + 1000).param, choose(B.ravel()).param) < 1e-3
