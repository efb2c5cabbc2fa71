"""Traced functions are equal only if their values and their derivatives are."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import methods, operators, rules
from jaxreg._core.closure import hoist

x = np.array([1.0, -2.0, 3.0])


def forward_rule(c):
    fn = jax.custom_jvp(lambda x: x)
    fn.defjvp(lambda p, t: (fn(*p), c * t[0]))
    return fn


def reverse_rule(c):
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (fn(x), None), lambda _, y: (np.full(3, c) * y,))
    return fn


def saved_residual(c):
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, jnp.full(3, c)), lambda r, y: (r * y,))
    return fn


def second_order_rule(c):
    """The first derivative is x, whose own derivative is c."""
    fn = jax.custom_jvp(lambda x: x)
    fn.defjvp(lambda p, t: (fn(*p), forward_rule(c)(*p) * t[0]))
    return fn


def rule_for_one_moving_argument(c):
    fn = jax.custom_jvp(lambda x, y: x)

    def rule(p, t):
        alone = isinstance(t[1], jax.custom_derivatives.SymbolicZero)
        return p[0], (c if alone else 1) * jnp.ones(3) * (t[0] if alone else t[1])

    fn.defjvp(rule, symbolic_zeros=True)
    return lambda x: fn(x, jnp.ones(3))


def in_a_loop(c):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: forward_rule(c)(x), x)


def structure(fn):
    return jax.tree.structure(hoist(fn, x))


@pytest.mark.parametrize("fn", [jax.nn.relu, jax.nn.softplus, jax.scipy.special.logit])
def test_a_function_with_a_custom_derivative_equals_itself(fn):
    assert structure(lambda x: 2 * fn(x)) == structure(lambda x: 2 * fn(x))


@jax.jit
def gradient(fn):
    return jax.grad(lambda x: fn(x).sum())(x)


@pytest.mark.parametrize(
    "make", [forward_rule, reverse_rule, saved_residual, rule_for_one_moving_argument, in_a_loop]
)
def test_rules_tell_functions_of_equal_value_apart(make):
    assert structure(make(2.0)) == structure(make(2.0))
    for c in 2.0, 3.0:
        assert_allclose(gradient(hoist(make(c), x)), c)


def test_rules_that_differ_only_in_the_second_derivative():
    second = jax.jit(lambda fn: jax.hessian(lambda x: fn(x)[0])(x)[0, 0])
    assert structure(second_order_rule(2.0)) == structure(second_order_rule(2.0))
    assert [second(hoist(second_order_rule(c), x)) for c in (2.0, 3.0)] == [2, 3]


def test_a_large_array_in_a_rule_compares_by_value():
    def make(c):
        fn, weights = jax.custom_vjp(lambda x: x), np.full((3, 5000), c)
        fn.defvjp(lambda x: (x, None), lambda _, y: (jnp.mean(weights, 1) * y,))
        return fn

    assert structure(make(2.0)) == structure(make(2.0)) != structure(make(3.0))


@pytest.mark.long
def test_a_filter_and_a_rule_that_call_relu_compile_once(caplog):
    def solve(b):
        method = methods.Filter(lambda gamma, lam: jax.nn.relu(1 - lam / gamma))
        rule = rules.Minimize(lambda s: jax.nn.relu(s.residual_norm) + (s.param - 1) ** 2)
        A = operators.from_function(lambda v: jax.nn.relu(x) * v + v, 3)
        return jaxreg.solve(A, b, rule, method=method)

    solve(x / 9)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        found = solve(x / 10)
    assert "Compiling" not in caplog.text
    gamma = np.maximum(x, 0) + 1
    assert_allclose(found.x, np.maximum(1 - float(found.param) / gamma, 0) * x / 10 / gamma)


def test_a_rule_that_cannot_be_traced_does_not_hinder_the_value():
    fn = jax.custom_jvp(lambda x: 2 * x)
    fn.defjvp(lambda p, t: 1 / 0)
    assert_allclose(hoist(fn, x)(x), 2 * x)
