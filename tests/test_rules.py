"""Each rule's choice, against a dense grid of its criterion written out in NumPy."""

import functools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import METHODS, add_noise, classic, difference, influence, relative, stacked

import jaxreg
from jaxreg import Status, methods, rules

N, DRAWS = 32, 40
FILTERS = {
    "Tikhonov": lambda s, lam: lam**2 / (s**2 + lam**2),
    "DampedSVD": lambda s, lam: lam / (s + lam),
}


@functools.cache
def solver(method):
    def one(A, b, rule):
        return jaxreg.solve(A, b, rule, method=METHODS[method])

    batched = jax.jit(jax.vmap(one, (None, 0, None)))
    return lambda *args: jax.device_get(batched(*args))


class Reference:
    """The criteria of one draw as functions of t = log λ, which may be complex."""

    def __init__(self, A, b, x_true, noise_norm, method="Tikhonov"):
        self.U, self.s, self.Vh = np.linalg.svd(A)
        self.beta, self.x_true, self.noise_norm = self.U.T @ b, x_true, noise_norm
        self.filter = FILTERS[method]

    def g(self, t):
        return self.filter(self.s, np.exp(np.asarray(t))[..., None])

    def coefficients(self, t):
        lam = np.exp(np.asarray(t))[..., None]
        return self.filter(lam, self.s) * self.beta / self.s

    def residual(self, t):
        return np.sum((self.g(t) * self.beta) ** 2, -1)

    def GCV(self, t, gamma=1.0):
        g = self.g(t)
        return (gamma + (1 - gamma) * np.mean((1 - g) ** 2, -1)) * self.residual(t) / g.sum(-1) ** 2

    def robust(self, t):
        return self.GCV(t, 0.1)

    def UPRE(self, t):
        return self.residual(t) + self.noise_norm**2 / N * (N - 2 * self.g(t).sum(-1))

    def QuasiOptimality(self, t):
        return np.linalg.norm(self.coefficients(t + 1e-30j).imag / 1e-30, axis=-1)

    def MarginalLikelihood(self, t):
        return np.sum(self.g(t) * self.beta**2, -1) / np.exp(np.mean(np.log(self.g(t)), -1))

    def Oracle(self, t):
        return np.linalg.norm(self.coefficients(t) @ self.Vh - self.x_true, axis=-1)

    def NCP(self, t):
        power = np.abs(np.fft.rfft((self.g(t) * self.beta) @ self.U.T)[..., 1:]) ** 2
        cumulative = np.cumsum(power, -1) / power.sum(-1, keepdims=True)
        return np.sum((cumulative - np.arange(1, N // 2 + 1) / (N // 2)) ** 2, -1)

    def Whiteness(self, t):
        r = (self.g(t) * self.beta) @ self.U.T
        products = [np.sum(r * np.roll(r, lag, -1), -1) for lag in range(N)]
        return sum(product**2 for product in products[1:]) / products[0] ** 2

    def LCurve(self, t):
        def velocity(t):
            t = t + 1e-30j
            squares = self.residual(t), np.sum(self.coefficients(t) ** 2, -1)
            return np.array([square.imag / square.real / 2e-30 for square in squares])

        (u1, v1), (u2, v2) = velocity(t), (velocity(t + 1e-4) - velocity(t - 1e-4)) / 2e-4
        return -(u1 * v2 - u2 * v1) / np.hypot(u1, v1) ** 3

    def best(self, name):
        """The global minimum over the range that the manual gives, or None if it is at an end."""
        floor = 16 * np.finfo(float).eps * self.s[0]
        smallest = self.s[self.s > floor][-1]
        low = smallest if name == "QuasiOptimality" else max(floor, 1.2e-4 * smallest)
        high = self.s[0] * (1 if name in ("QuasiOptimality", "LCurve") else 100)
        grid, criterion = np.linspace(np.log(low), np.log(high), 1200), getattr(self, name)
        j = np.argmin(criterion(grid))
        if j in (0, grid.size - 1):
            return None
        options = {"xatol": 1e-9}
        return np.exp(minimize_scalar(criterion, bounds=grid[[j - 1, j + 1]], options=options).x)


def named(name, noise_norm, x):
    special = {"robust": rules.GCV(0.1), "UPRE": rules.UPRE(noise_norm), "Oracle": rules.Oracle(x)}
    return special[name] if name in special else getattr(rules, name)()


SMOOTH = [
    "GCV",
    "robust",
    "UPRE",
    "QuasiOptimality",
    "MarginalLikelihood",
    "Oracle",
    "NCP",
    "Whiteness",
    "LCurve",
]


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "name"),
    [("Tikhonov", name) for name in SMOOTH]
    + [("DampedSVD", "GCV")]
    + [pytest.param("DampedSVD", n, marks=pytest.mark.slow) for n in ("QuasiOptimality", "LCurve")],
)
def test_the_search_finds_the_global_minimum(method, name):
    compared = 0
    # The damped filter amplifies modes at rounding level, which no two SVDs share.
    for problem in ["shaw", "phillips"] if method == "Tikhonov" else ["phillips", "deriv2"]:
        A, x = classic(problem, N)
        B, noise_norm = add_noise(A @ x, 0.01, draws=DRAWS)
        solutions = solver(method)(A, B, named(name, noise_norm, x))
        for b, lam, status in zip(
            B, *map(np.asarray, (solutions.param, solutions.status)), strict=True
        ):
            best = Reference(A, b, x, noise_norm, method).best(name)
            if best is None:
                assert status != Status.OK
            elif best > 1e-10:  # below that, the singular values themselves are not that accurate
                assert lam == pytest.approx(best, rel=1e-4)
                compared += 1
    assert compared > DRAWS / 2


@pytest.mark.slow
@pytest.mark.parametrize("rule", [rules.MarginalLikelihood(), rules.LCurve()], ids=repr)
def test_every_draw_of_a_large_batch_ends_at_a_stationary_point(rule):
    @jax.jit
    def newton_steps(A, B):
        def one(b):
            solution = jaxreg.solve(A, b, rule)
            slope = jax.grad(
                lambda t: jaxreg.surrogate(A, b, solution.param * jax.numpy.exp(t), rule)
            )
            return jax.jvp(slope, (0.0,), (1.0,)), solution.status

        return jax.vmap(one)(B)

    for problem in "baart", "foxgood":
        A, x = classic(problem, N)
        B, _ = add_noise(A @ x, 1e-3, draws=3000)
        (slopes, bends), statuses = jax.device_get(newton_steps(A, B))
        assert np.max(np.abs(slopes / bends)[statuses == Status.OK]) < 1e-4


@pytest.mark.long
@pytest.mark.parametrize("name", SMOOTH)
def test_the_surrogate_is_the_documented_function(name):
    A, x = classic("phillips", N)
    b, noise_norm = add_noise(1e3 * A @ x, 0.01)
    expected = getattr(Reference(1e3 * A, b, x, noise_norm), name)(np.log(70.0))
    value = jaxreg.surrogate(1e3 * A, b, 70.0, named(name, noise_norm, x))
    assert value == pytest.approx(expected, rel=1e-6)


def test_kitagawa_refines_the_best_singular_value():
    A, x = classic("baart", N)
    B, noise_norm = add_noise(A @ x, 1e-3, draws=DRAWS)
    for b, lam in zip(B, np.asarray(solver("Tikhonov")(A, B, rules.Kitagawa()).param), strict=True):
        reference = Reference(A, b, x, noise_norm)
        zeta, t = reference.QuasiOptimality, np.log(reference.s[:9])
        j = np.argmin(zeta(t))
        grid = np.linspace(t[j + 1], t[max(j - 1, 0)], 4000)
        assert np.log(lam) == pytest.approx(grid[np.argmin(zeta(grid))], abs=2e-3)
    value = jaxreg.surrogate(A, b, 0.01, rules.Kitagawa())
    assert value == pytest.approx(zeta(np.log(0.01)) ** 2 / 4, rel=1e-8)


@pytest.mark.parametrize("method", ["Tikhonov", "DampedSVD", "Filter"])
def test_the_discrepancy_principle_meets_its_target(method):
    A, x = classic("phillips", N)
    for level in 1e-9, 1e-3, 0.5, 50:
        B, noise_norm = add_noise(A @ x, level, draws=2000)  # some roots fall at a cell's edge
        target = min(noise_norm, (1 - 1e-7) * np.linalg.norm(B, axis=1).min())
        solutions = solver(method)(A, B, rules.Discrepancy(target / 1.2, eta=1.2))
        assert np.all(solutions.status == Status.OK)
        residuals = np.linalg.norm(solutions.x @ A.T - B, axis=1)
        np.testing.assert_allclose(residuals, target, rtol=1e-9, atol=1e-13)


def test_the_discrepancy_target_follows_sigma_or_the_data():
    A, x = classic("gravity", 200)
    b, noise_norm = add_noise(A @ x, 0.01)
    deviation = 1.1 * noise_norm / np.sqrt(200)
    whitened = jaxreg.solve(A, b, rules.Discrepancy(), sigma=deviation)
    assert whitened.residual_norm == pytest.approx(1.01 * np.sqrt(200), rel=1e-9)
    estimated = jaxreg.solve(A, b, rules.Discrepancy())
    assert estimated.residual_norm == pytest.approx(1.01 * noise_norm, rel=0.05)


@pytest.mark.slow
def test_modified_tikhonov_takes_tikhonovs_lambda():
    A, x = classic("shaw", N)
    B, noise_norm = add_noise(A @ x, 0.01, draws=DRAWS)
    for rule in rules.Discrepancy(noise_norm), rules.Oracle(x):
        plain, modified = (solver(name)(A, B, rule) for name in ("Tikhonov", "ModifiedTikhonov"))
        np.testing.assert_allclose(modified.param, plain.param, rtol=1e-9)
        assert np.all(modified.residual_norm < plain.residual_norm)


@pytest.mark.long
def test_rules_for_a_count():
    A, x = classic("gravity", N)
    B, noise_norm = add_noise(A @ x, 0.01, draws=DRAWS)
    U, s, Vh = np.linalg.svd(A)
    beta, k = B @ U, np.arange(1, N)
    residuals = np.cumsum(beta[:, ::-1] ** 2, 1)[:, ::-1][:, 1:]
    errors = np.linalg.norm(np.cumsum((beta / s)[:, :, None] * Vh, 1) - x, axis=2)[:, :-1]
    expected = [
        (rules.Discrepancy(noise_norm), k[np.argmax(residuals <= (1.01 * noise_norm) ** 2, 1)]),
        (rules.GCV(), k[np.argmin(residuals / (N - k) ** 2, 1)]),
        (rules.UPRE(noise_norm), k[np.argmin(residuals + 2 * noise_norm**2 / N * k, 1)]),
        (rules.QuasiOptimality(), 1 + np.argmin(np.abs(beta / s), 1)),
        (rules.Oracle(x), k[np.argmin(errors, 1)]),
    ]
    for rule, counts in expected:
        np.testing.assert_array_equal(solver("TSVD")(A, B, rule).param, counts)


def test_the_discrete_corner_is_where_the_staircase_turns():
    # Six modes of signal, and then noise, which makes ‖x‖ grow at a nearly constant residual.
    s = np.geomspace(1, 1e-12, N)
    b = np.where(np.arange(N) < 6, s, 0.3 * s[6])
    assert solver("TSVD")(np.diag(s), np.tile(b, (DRAWS, 1)), rules.LCurve()).param[0] in (6, 7)


def test_gcv_counts_the_null_space_of_the_penalty():
    A, x = classic("deriv2", N)
    (b, _), L = add_noise(A @ np.sin(9 * x / x.max()), 0.01), difference(N, 2)

    def gcv(t):
        H = influence(A, np.exp(t), L)
        return np.sum((b - H @ b) ** 2) / (N - np.trace(H)) ** 2

    grid = np.linspace(-12, 3, 200)
    j = np.argmin([gcv(t) for t in grid])
    best = np.exp(minimize_scalar(gcv, bounds=grid[[j - 1, j + 1]], options={"xatol": 1e-8}).x)
    solution = jaxreg.solve(A, b, rules.GCV(), L=L)
    assert solution.param == pytest.approx(best, rel=1e-4)
    assert relative(solution.x, stacked(A, b, best, L)) < 1e-5


def test_a_users_surrogate_is_minimized():
    A, x = classic("shaw", N)
    b, _ = add_noise(A @ x, 0.01)
    own = rules.Minimize(lambda s: s.residual_norm**2 / (N - s.dof) ** 2)
    for method in methods.Tikhonov(), methods.TSVD():
        mine, built_in = (jaxreg.solve(A, b, rule, method=method) for rule in (own, rules.GCV()))
        assert mine.param == pytest.approx(float(built_in.param), rel=1e-5)


@pytest.mark.long
def test_auto_is_close_to_the_best_lambda_on_the_classic_set():
    ratios = []
    for name in (
        "shaw",
        "phillips",
        "baart",
        "deriv2",
        "inverse_laplace",
        "heat",
        "foxgood",
        "gravity",
    ):
        A, x = classic(name, 200)
        U, s, Vh = np.linalg.svd(A)
        gains = s / (s**2 + np.geomspace(1e-9, 10, 400)[:, None] ** 2)
        for seed, level in enumerate([1e-1, 1e-2, 1e-3, 1e-4]):
            B, _ = add_noise(A @ x, level, seed, draws=300)
            beta, xi = B @ U, Vh @ x
            best = np.min(beta**2 @ gains.T**2 - 2 * (beta * xi) @ gains.T + xi @ xi, 1) ** 0.5
            errors = np.linalg.norm(solver("Tikhonov")(A, B, rules.Auto()).x - x, axis=1)
            ratios.extend(errors / best)
    assert np.median(ratios) <= 1.06
    assert np.quantile(ratios, 0.95) <= 1.85
    assert np.mean(np.array(ratios) > 10) <= 0.001


@pytest.mark.long
@pytest.mark.parametrize("rule", [rules.NCP(), rules.Whiteness()], ids=["NCP", "Whiteness"])
def test_the_rounding_error_of_a_blown_up_solution_does_not_pass_for_white_noise(rule):
    rng = np.random.default_rng(0)
    U, V = np.linalg.qr(rng.normal(size=(2, 24, 24)))[0]
    A = U * np.geomspace(1, 1e-12, 24) @ V.T
    B, _ = add_noise(A @ V[:, :3].sum(1), 0.01, draws=200)
    found = solver("Tikhonov")(A, B, rule)
    ok, rounding = found.status == Status.OK, np.finfo(float).eps * np.linalg.norm(found.x, axis=1)
    assert ok.mean() > 0.5
    assert np.all((np.linalg.norm(found.x @ A.T - B, axis=1) > 5 * rounding)[ok])


@pytest.mark.long
def test_whiteness_looks_along_both_axes_of_an_image():
    psf, image = np.outer([1, 2, 1], [1, 3, 1]) / 20, np.add.outer(np.arange(6), np.arange(8) % 3)
    A = jaxreg.operators.convolution(psf, image.shape, "periodic")
    b, _ = add_noise(A @ image.astype(float), 0.05)
    r = b - np.asarray(A @ jaxreg.solve(A, b, 0.2).x)
    products = np.array([np.sum(r * np.roll(r, lag, (0, 1))) for lag in np.ndindex(r.shape)])
    expected = np.sum((products[1:] / products[0]) ** 2)
    assert jaxreg.surrogate(A, b, 0.2, rule=rules.Whiteness()) == pytest.approx(expected)
