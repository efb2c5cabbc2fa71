"""Reverse mode, batching, awkward matrices and the structured and Krylov routes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from support import add_noise, central_difference, classic, difference, graded, normal, relative

import jaxreg
from jaxreg import Status, methods, operators, rules

pytestmark = pytest.mark.long
slow = pytest.mark.slow


def by_normal_equations(A, b, lam, L=None):
    """The float fields at a fixed λ, in a form that JAX differentiates to any order."""
    L = np.eye(A.shape[1], dtype=A.dtype) if L is None else L
    inverse = jnp.linalg.solve(A.conj().T @ A + lam**2 * L.conj().T @ L, A.conj().T)
    x = inverse @ b
    return x, jnp.linalg.norm(A @ x - b), jnp.linalg.norm(L @ x), jnp.trace(A @ inverse).real


def by_jaxreg(A, b, lam, L=None):
    s = jaxreg.solve(jaxreg.decompose(A, L), b, lam)
    return s.x, s.residual_norm, s.penalty_norm, s.dof


def scalar(fields):
    return lambda *args: sum(
        jnp.sum(jnp.sin(v).real * (i + 1)) for i, v in enumerate(fields(*args))
    )


def test_gradients_and_hessians_at_repeated_and_zero_singular_values():
    b = np.arange(1.0, 6)
    for transform, tolerance in (jax.grad, 1e-10), (jax.hessian, 1e-5):
        ours, theirs = (jax.jit(transform(scalar(f))) for f in (by_jaxreg, by_normal_equations))
        for A in np.eye(5), np.diag([1.0, 1, 2, 3, 0]), np.ones((5, 5)):
            assert relative(ours(A, b, 0.7), theirs(A, b, 0.7)) < tolerance


@pytest.mark.parametrize(
    ("m", "n", "p", "complex_"),
    [
        (4, 7, 6, True),
        (8, 5, 0, True),
        pytest.param(4, 7, 0, False, marks=slow),
        pytest.param(8, 5, 7, False, marks=slow),
    ],
)
def test_reverse_mode_for_any_shape(m, n, p, complex_):
    rng = np.random.default_rng(0)
    A = normal(rng, (m, 3), complex_) @ normal(rng, (3, n), complex_)
    L = normal(rng, (p, n - 1), complex_) @ normal(rng, (n - 1, n), complex_) if p else None
    args = A, normal(rng, m, complex_), 0.8, L
    tangents = jax.tree.map(lambda v: normal(rng, np.shape(v), np.iscomplexobj(v)), args)

    def both_orders(fields):
        return jax.jit(lambda *a: jax.jvp(jax.grad(scalar(fields), (0, 1, 2, 3)), a, tangents))(
            *args
        )

    ours, theirs = (jax.tree.leaves(both_orders(f)) for f in (by_jaxreg, by_normal_equations))
    for mine, other in zip(ours, theirs, strict=True):
        assert relative(mine, other) < 1e-5


A, X = classic("shaw", 16)
DATA, NOISE_NORM = add_noise(A @ X, 0.01, draws=3)


def error(A, b, noise_norm=NOISE_NORM):
    solution = jaxreg.solve(A, b, rules.Discrepancy(noise_norm))
    x = jnp.where(solution.status == Status.NOT_FINITE, 0, solution.x)
    return jnp.sum((x - X) ** 2)


def test_vmap_grad_and_jit_in_any_order_and_with_a_failed_draw():
    each = jax.jit(jax.vmap(jax.grad(error, (0, 2)), (None, 0, None)))(A, DATA, NOISE_NORM)

    def total(A, data, noise_norm):
        return jax.vmap(jax.jit(error), (None, 0, None))(A, data, noise_norm).sum()

    summed = jax.jit(jax.grad(total, (0, 2)))
    spoiled = DATA.copy()
    spoiled[2, 4] = np.nan
    for data, good in (DATA, 3), (spoiled, 2):
        for together, apart in zip(summed(A, data, NOISE_NORM), each, strict=True):
            assert relative(together, apart[:good].sum(0)) < 1e-9
    # At a bound the parameter stands still, and everything stays finite, for b = 0 too.
    for data, noise_norm in (DATA, 1e3), (DATA, 1e-9), (0 * DATA, 1.0):
        in_A, in_noise = summed(A, data, noise_norm)
        assert np.all(np.isfinite(in_A))
        assert in_noise == 0


@pytest.mark.parametrize(
    "method", [methods.LSQR(6), pytest.param(methods.GolubKahan(6), marks=slow)], ids=repr
)
def test_the_gradient_of_a_krylov_batch_with_failed_draws(method):
    def one(A, b, x0, sigma):
        s = jaxreg.solve(A, b, 3, method=method, x0=x0, sigma=sigma)
        return jnp.sum(jnp.where(s.status == Status.NOT_FINITE, 0, s.x) ** 2)

    b, x0, sigma = np.tile(DATA[0], (4, 1)), np.zeros((4, 16)), np.ones((4, 16))
    b[1, 0] = x0[2, 0] = sigma[3, 0] = np.nan
    total = jax.jit(
        jax.value_and_grad(lambda A: jax.vmap(one, (None, 0, 0, 0))(A, b, x0, sigma).sum())
    )
    along = central_difference(lambda t: total(A + t * A * A)[0], 1e-4)
    assert relative(jnp.vdot(total(A)[1], A * A), along) < 1e-7


def test_the_norms_keep_their_relative_accuracy_when_they_are_tiny():
    M = (np.eye(6) + 0.1).astype(np.float32)

    def log_residual(M, lam):
        return jnp.log(jaxreg.solve(M, np.arange(6, dtype=np.float32), lam).residual_norm)

    # The residual is λ² M⁻² b to first order, so it has the degrees −2 in M and 2 in λ.
    in_M, in_lam = jax.jit(jax.grad(log_residual, (0, 1)))(M, 1e-3)
    np.testing.assert_allclose([np.vdot(in_M, M), 1e-3 * in_lam], [-2, 2], rtol=1e-3)


@slow
def test_derivatives_that_cannot_be_right_are_refused():
    def through(loop, t):
        return loop(
            lambda lam: jaxreg.solve(A, DATA[0], lam).penalty_norm ** 2, t * jnp.ones(2)
        ).sum()

    expected = jax.hessian(lambda t: through(lambda fn, v: jax.vmap(fn)(v), t))(0.1)
    kept = jax.jacfwd(jax.jacfwd(lambda t: through(jax.lax.map, t)))(0.1)
    assert relative(kept, expected) < 1e-9
    hessian = jax.hessian(lambda t: through(jax.lax.map, t))
    if jax.__version_info__ < (0, 11, 1):
        with pytest.raises(NotImplementedError, match="lost jaxreg's derivative rule"):
            hessian(0.1)
    else:
        assert relative(hessian(0.1), expected) < 1e-9
    with pytest.raises(NotImplementedError, match="TruncatedQR"):
        jax.grad(lambda A: jaxreg.surrogate(A, DATA[0], 3, method=methods.TruncatedQR()))(A)


@slow
def test_a_mixed_second_derivative_and_a_refused_third():
    def in_b(width):
        return jax.grad(error, 1)(A + (width - 1) * A * A, DATA[0]) @ DATA[1]

    in_b = jax.jit(in_b)
    assert relative(jax.grad(in_b)(1.0), central_difference(lambda t: in_b(1 + t), 1e-4)) < 1e-5
    with pytest.raises(NotImplementedError, match="at most twice"):
        jax.grad(jax.grad(jax.grad(lambda c: jaxreg.solve(c * A, DATA[0], 0.1).dof)))(1.0)


@slow
def test_a_ready_decomposition_passes_on_the_gradient_in_b_and_in_itself():
    decomposition = jaxreg.decompose(A)
    direct = jax.jit(jax.grad(error, (0, 1)))(A, DATA[0])
    stored = jax.jit(jax.grad(error, (0, 1), allow_int=True))(decomposition, DATA[0])
    assert relative(stored[1], direct[1]) < 1e-9
    assert relative(jax.tree.leaves(stored[0])[0], direct[0]) < 1e-9


@slow
def test_singular_values_and_surrogates_have_derivatives():
    M = graded(np.random.default_rng(0), 16, 16, 1e-2)
    check_grads(jax.jit(lambda M: jaxreg.decompose(M, difference(16)).gamma[1:]), (M,), 1, eps=1e-6)
    for rule in rules.Auto(), rules.Kitagawa(), rules.UPRE(), rules.Oracle(X):
        fn = jax.jit(
            lambda M, b, lam, rule=rule: jnp.log(jnp.abs(jaxreg.surrogate(M, b, lam, rule)))
        )
        check_grads(fn, (M, add_noise(M @ X, 0.05)[0], 0.05), 1, eps=1e-7)


SHAPE = (12, 10)
IMAGE = np.add.outer(np.sin(np.arange(12) / 2), np.arange(10) > 4)


def psf(width, skew=0.0):
    offsets = jnp.arange(-3.0, 4)
    return jnp.exp(-(offsets[None] ** 2 + (offsets[:, None] - skew) ** 2) / (2 * width**2))


def toeplitz(width, m, n):
    return jnp.exp(-((np.arange(m, dtype=float)[:, None] - np.arange(n)) ** 2) / (2 * width**2))


def blur(boundary):
    skew = 0.0 if boundary == "reflect" else 0.3
    return lambda w: operators.convolution(psf(w, skew * w), SHAPE, boundary, symmetric=not skew)


def gradient(boundary):
    return lambda w: w * operators.gradient(SHAPE, boundary)


ROUTES = {
    "kronecker": (lambda w: operators.kron(toeplitz(w, 12, 12), toeplitz(w, 14, 10)), None, None),
    "kronecker, twins": (lambda w: operators.kron(toeplitz(w, 12, 12), np.eye(10)), None, None),
    "fft": (blur("periodic"), gradient("periodic"), None),
    "dct": (blur("reflect"), gradient("reflect"), None),
    "golub-kahan": (blur("zero"), None, methods.GolubKahan(12)),
    "golub-kahan, L": (blur("periodic"), gradient("reflect"), methods.GolubKahan(10)),
    "lsqr": (blur("zero"), None, methods.LSQR(30)),
    "lsqr, L": (blur("zero"), gradient("reflect"), methods.LSQR(30)),
    "landweber": (blur("zero"), None, methods.Landweber(max_steps=12)),
}
QUICK = {("fft", "Auto"), ("golub-kahan", "Discrepancy")}
# Both rules go with each kind of spectrum: an exact one, a projected one, and that of a count.
PAIRS = [(route, "Auto") for route in ("kronecker", "fft", "golub-kahan", "golub-kahan, L", "lsqr")]
PAIRS += [
    (route, "Discrepancy")
    for route in ("kronecker, twins", "fft", "dct", "golub-kahan", "lsqr, L", "landweber")
]


@pytest.mark.parametrize(
    ("route", "rule"),
    [pytest.param(*pair, marks=[slow] * (pair not in QUICK)) for pair in PAIRS],
)
def test_gradients_in_a_psf_and_in_b(route, rule):
    operator, penalty, method = ROUTES[route]
    b, noise_norm = add_noise(operator(1.1) @ IMAGE, 0.03)
    direction = normal(np.random.default_rng(1), b.shape) * noise_norm

    def loss(w, b):
        param = rules.Auto() if rule == "Auto" else rules.Discrepancy(noise_norm * w)
        s = jaxreg.solve(
            operator(w), b, param, method=method, L=penalty and penalty(w), max_dense=200
        )
        param = s.param.astype(float)
        return jnp.sum((s.x - IMAGE) ** 2) + s.residual_norm + s.penalty_norm + s.dof + param

    both = jax.jit(jax.value_and_grad(loss, (0, 1)))
    in_w, in_b = both(1.1, b)[1]
    assert relative(in_w, central_difference(lambda t: both(1.1 + t, b)[0], 1e-5)) < 1e-5
    along = central_difference(lambda t: both(1.1, b + t * direction)[0], 1e-5)
    assert relative(jnp.vdot(in_b, direction), along) < 1e-5
    if method is None and rule == "Discrepancy":
        curvature = jax.jit(jax.hessian(loss))(1.1, b)
        assert (
            relative(curvature, central_difference(lambda t: both(1.1 + t, b)[1][0], 1e-4)) < 1e-5
        )


@pytest.mark.parametrize("n", [pytest.param(5, marks=slow), 30])
def test_a_krylov_gradient_after_a_breakdown(n):
    def by_krylov(A, b, lam):
        return (jaxreg.solve(A, b, lam, method=methods.GolubKahan()).x,)

    ours = jax.jit(jax.grad(scalar(by_krylov), (0, 1)))
    theirs = jax.jit(jax.grad(scalar(lambda *args: by_normal_equations(*args)[:1]), (0, 1)))
    b = np.cos(np.arange(n))
    for A in np.eye(n), np.diag(1.0 + np.arange(n) % 3), np.ones((n, n)):
        for mine, other in zip(ours(A, b, 0.7), theirs(A, b, 0.7), strict=True):
            assert relative(mine, other) < 1e-8
        assert all(np.all(np.isfinite(g)) for g in ours(A, 0 * b, 0.7))
