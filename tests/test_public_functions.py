"""The functions around `solve`, under jit, vmap and grad in both precisions.

Their own tests check the values of a plain call in float64, which is the reference here.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import add_noise, difference, graded, normal, relative

import jaxreg
from jaxreg import analysis, rules

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
MATRIX = graded(RNG, 30, 12, 1e-3)  # float32 resolves all of its singular values
X = MATRIX.T @ normal(RNG, 30)
MATRICES = np.stack([MATRIX, MATRIX * np.linspace(1, 2, 12)])
DATA = np.stack([add_noise(A @ X, 0.02)[0] for A in MATRICES])
KEY, GRID = jax.random.key(0), np.geomspace(0.01, 1, 5)


def like(value, A):
    return jnp.asarray(value, A.dtype)


def standard_form(A, b):
    form = jaxreg.standard_form(A, b, like(difference(12), A))
    return form.back(form.b @ form.A)


def compare(A, b):
    (study,) = jaxreg.compare(KEY, A, b @ A, 0.01, 5, [0.1]).values()
    return study.errors


DIFFERENTIABLE = {
    "decompose": lambda A, b: jaxreg.decompose(A, like(difference(12) + 0.1, A)).gamma[1:],
    "standard_form": standard_form,
    "monte_carlo": lambda A, b: jaxreg.monte_carlo(KEY, A, b @ A, 0.01, 5, 0.1).errors,
    "compare": compare,
    "effective_rank": lambda A, b: analysis.effective_rank(A, b, 0.1),
    "noise_level": lambda A, b: analysis.noise_level(A, b).relative,
}
CONSTANT = {
    "gsvd": lambda A, b: jaxreg.gsvd(A, like(difference(12), A)).c,
    "bootstrap": lambda A, b: analysis.bootstrap(KEY, A, b, 0.1).std,
    "confidence": lambda A, b: analysis.confidence(A, b, 0.3, of=like(MATRIX[:3], A)).covariance,
    "error_split": lambda A, b: analysis.error_split(A, b, like(X, A), params=like(GRID, A)).total,
    "filter_factors": lambda A, b: analysis.filter_factors(A, b).factors,
    "ill_posedness": lambda A, b: analysis.ill_posedness(A).rate,
    "l_curve": lambda A, b: analysis.l_curve(A, b, params=like(GRID, A)).residual_norms,
    "noise_model": lambda A, b: analysis.noise_model(A, b).residuals,
    "numerical_rank": lambda A, b: analysis.numerical_rank(A, 0.02),
    "picard": lambda A, b: analysis.picard(A, b).coefficients,
    "posterior": lambda A, b: analysis.posterior(A, b, 0.1).std,
    "propagated_noise": lambda A, b: analysis.propagated_noise(A, b, 0.1).std,
    "resolution": lambda A, b: analysis.resolution(A, b, 0.1),
    "rule_curve": lambda A, b: analysis.rule_curve(A, b, rules.GCV(), params=like(GRID, A)).values,
    "singular_functions": lambda A, b: analysis.singular_functions(A, 3).gamma,
}
FUNCTIONS = DIFFERENTIABLE | CONSTANT
RANDOM = {"monte_carlo", "compare", "bootstrap"}
"""Their noise depends on the dtype, so each precision is its own reference."""

precisions = pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 1e-3)])


def test_every_diagnostic_is_listed():
    assert set(analysis.__all__) <= set(FUNCTIONS)


@pytest.mark.parametrize(
    ("name", "dtype", "rtol"),
    [(name, np.float32, 1e-3) for name in FUNCTIONS] + [("monte_carlo", np.float64, 1e-6)],
)
def test_a_compiled_batch_equals_plain_calls(name, dtype, rtol):
    fn, reference = FUNCTIONS[name], dtype if name in RANDOM else np.float64
    batch = np.asarray(jax.jit(jax.vmap(fn))(dtype(MATRICES), dtype(DATA)))
    assert batch.dtype == dtype or name == "numerical_rank"
    for result, A, b in zip(batch, reference(MATRICES), reference(DATA), strict=True):
        assert relative(result, fn(A, b)) < rtol


@precisions
@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_the_gradient_matches_finite_differences(name, dtype, rtol):
    def loss(A, b):
        return jnp.sum(FUNCTIONS[name](A, b))

    args = MATRIX, DATA[0]
    gradients = jax.jit(jax.grad(loss, (0, 1)))(*map(dtype, args))
    assert all(gradient.dtype == dtype for gradient in gradients)

    # A step in float32 must be long, and leaves a larger error.
    coarse = name in RANDOM and dtype == np.float32
    reference, h, rtol = (dtype, 1e-3, 0.01) if coarse else (np.float64, 1e-5, rtol)
    rng = np.random.default_rng(1)
    moves = [arg * normal(rng, arg.shape) for arg in args]
    ahead, behind = (
        loss(*(reference(arg + step * move) for arg, move in zip(args, moves, strict=True)))
        for step in (h, -h)
    )
    slope = sum(np.vdot(gradient, move) for gradient, move in zip(gradients, moves, strict=True))
    assert slope == pytest.approx(float(ahead - behind) / (2 * h), rel=rtol)


@pytest.mark.parametrize("name", CONSTANT)
def test_a_function_without_a_derivative_says_so(name):
    def loss(A):
        return jnp.sum(FUNCTIONS[name](A, DATA[0]).astype(float))

    with pytest.raises((TypeError, NotImplementedError), match="no derivative"):
        jax.grad(loss)(MATRIX)
