import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxreg._core.closure import hoist
from jaxreg.operators import check_adjoint, from_function

x = np.array([1.0, -2.0, 3.0]) / 7
w = np.array([2.0, 3.0, 5.0])


def weighted_sums(w):
    return from_function(lambda x: jnp.cumsum(w * x), 3)


def test_closed_over_arrays_are_leaves_of_one_structure():
    for convert in np.asarray, jnp.asarray:
        A, B = weighted_sums(convert(w)), weighted_sums(convert(2 * w))
        assert jax.tree.structure(A) == jax.tree.structure(B)
        assert_allclose(jax.tree.leaves(B), [2 * w])


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x: c * x,
        lambda c: jax.jit(lambda x: np.full(3, c) * x),
        lambda c: lambda x: jax.lax.fori_loop(0, 1, lambda _, x: c * x, x),
        lambda c: lambda x: jnp.roll(x, int(c)),
    ],
)
def test_different_functions_never_share_a_compilation(make):
    call = jax.jit(lambda fn: fn(x))
    for c in 1.0, 2.0:
        assert_allclose(call(hoist(make(c), x)), make(c)(x))


def test_hoist_takes_pytrees_and_multiplies_at_full_precision():
    hoisted = hoist(lambda pair: {"dot": pair[0] @ pair[1]}, (x, x))
    assert_allclose(hoisted((x, w))["dot"], x @ w)
    assert "HIGHEST" in str(jax.make_jaxpr(hoisted)((x, w)))


def test_gradient_reaches_closed_over_tracers():
    def loss(w):
        return jax.jit(lambda A: jnp.vdot(A.H @ x, x))(weighted_sums(w))

    with jax.checking_leaks():
        gradients = jax.jit(jax.vmap(jax.grad(loss)))(np.stack([w, -w]))
    assert_allclose(gradients, [x * np.cumsum(x[::-1])[::-1]] * 2)


def test_follows_the_precision_of_its_input():
    A = weighted_sums(w.astype("float32"))
    only_double = from_function(lambda x: jax.lax.mul(x, w), 3)

    @jax.jit
    def run(single):
        widened = jax.tree.map(lambda c: c.astype(complex), A)
        return A @ single, A @ x, widened @ x, only_double @ single

    single, *doubles, from_single = run(x.astype("float32"))
    assert A.dtype == single.dtype == "float32"
    assert_allclose(doubles, [np.cumsum(w * x)] * 2, rtol=1e-15)
    assert_allclose(from_single, w * x, rtol=1e-7)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x: x + 1e-9, "does not map 0 to 0"),
        (lambda x: x + 1e-5 * x**2, "must be linear"),
        (jnp.sort, "must be linear"),
        (jnp.sqrt, "must be linear"),
        (lambda x: 1j * x.conj(), "over the complex numbers"),
        (jnp.fft.rfft, "does not accept complex"),
        (np.fft.fft, "cannot be traced"),
        (lambda x: (x, x), "one floating-point array"),
    ],
)
def test_refuses_what_is_not_a_linear_map(fn, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_function(fn, 3)


def test_refuses_a_traced_offset():
    with pytest.raises(ValueError, match="does not map 0 to 0"):
        jax.jit(lambda c: from_function(lambda x: x + c, 3) @ x)(w)


def test_check_adjoint_tells_right_from_wrong():
    right = from_function(lambda x: 1j * x[1:], 3, adjoint=lambda y: jnp.pad(-1j * y, (1, 0)))
    assert check_adjoint(right) < 1e-14
    wrong = from_function(lambda x: 1j * x[1:], 3, adjoint=lambda y: jnp.pad(1j * y, (1, 0)))
    with pytest.raises(ValueError, match="adjoint of A is wrong"):
        check_adjoint(wrong)
    with pytest.raises(ValueError, match="adjoint must return"):
        from_function(lambda x: x[1:], 3, adjoint=lambda y: y)
