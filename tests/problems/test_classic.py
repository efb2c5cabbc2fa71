import jax
import numpy as np
import pytest
from scipy.integrate import dblquad, quad

from jaxreg import problems

# From Regularization Tools 4.1 (P. C. Hansen): problem, example, n, σ₁, σ₂, σ₄, ‖x‖, ‖Ax‖, Σ Ax.
REFERENCE = """
shaw - 32 2.99332815 1.85679889 0.39350705 5.64673602 13.1873576 65.6062847
phillips - 32 5.8001506 5.23394537 3.40791824 2.99360059 15.238371 58.7877538
baart - 32 3.22808275 0.63076383 0.00472613008 1.25281087 2.89765492 16.2770378
deriv2 1 32 0.101239843 0.0252490728 0.00625182512 0.577279788 0.0459847304 -0.23570226
deriv2 2 32 0.101239843 0.0252490728 0.00625182512 1.78725155 0.154372626 -0.796884111
deriv2 3 32 0.101239843 0.0252490728 0.00625182512 0.288534146 0.0290038159 -0.147198824
inverse_laplace 1 32 1.33389444 0.621956438 0.107876111 1.71857791 2.11897802 8.8904996
inverse_laplace 2 32 1.33389444 0.621956438 0.107876111 5.13814317 2.15231571 4.09667712
inverse_laplace 3 32 1.33389444 0.621956438 0.107876111 4.55460088 4.07031221 7.02646446
inverse_laplace 4 32 1.33389444 0.621956438 0.107876111 5.19615242 1.71738076 2.3227062
foxgood - 32 0.810748196 0.0956376553 0.00108273486 3.26558762 2.53053932 14.0556233
gravity - 32 6.4603965 4.13494586 1.37067774 4.47213595 26.4593564 136.461243
heat - 32 0.358271369 0.190204895 0.0863501912 1.37746001 0.26311563 1.30343033
wing - 32 0.44695912 0.03363578 2.3097504e-05 0.559016994 0.137246337 0.774035645
ursell - 32 0.536191041 0.0128299265 4.45733232e-06
shaw - 200 2.99330409 1.85673539 0.3933945 14.1167154 32.9671316 409.97912
phillips - 200 5.80287338 5.24384134 3.43452902 2.99983552 15.2895392 146.969385
baart - 200 3.22866561 0.631350452 0.00477581847 1.25330125 2.89699299 40.6837887
deriv2 1 200 0.1013191 0.0253282127 0.00633049106 0.577348465 0.0460038675 -0.589255651
deriv2 2 200 0.1013191 0.0253282127 0.00633049106 1.78732241 0.154422494 -1.99205244
deriv2 3 200 0.1013191 0.0253282127 0.00633049106 0.288671526 0.0290379387 -0.368277416
inverse_laplace 1 200 3.3630979 1.70327131 0.503075185 2.78096274 6.01384239 59.9546801
inverse_laplace 2 200 3.3630979 1.70327131 0.503075185 13.6255521 21.487698 57.6059389
inverse_laplace 3 200 3.3630979 1.70327131 0.503075185 7.23060222 19.9168996 72.2181357
inverse_laplace 4 200 3.3630979 1.70327131 0.503075185 13.7113092 21.3510182 48.5333868
foxgood - 200 0.810841949 0.0956712881 0.0010909716 8.16494029 6.3274801 87.8630593
gravity - 200 6.45922634 4.13282397 1.37002344 11.1803399 66.1297929 852.549056
heat - 200 0.355549637 0.187984606 0.0849829609 3.48103761 0.661133052 8.09210785
wing - 200 0.44698012 0.033689066 2.35752506e-05 0.574456265 0.144753491 2.04081251
ursell - 200 0.536205651 0.0128486371 4.5513798e-06
"""
ROWS = [line.split() for line in REFERENCE.strip().splitlines()]
NAMES = sorted({row[0] for row in ROWS})


@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(row[:3]))
def test_agrees_with_regularization_tools(row):
    name, example, n, *expected = row
    options = {} if example == "-" else {"example": int(example)}
    p = jax.device_get(getattr(problems, name)(int(n), **options))
    figures = list(np.linalg.svd(p.A, compute_uv=False)[[0, 1, 3]])
    if name != "ursell":
        figures += [np.linalg.norm(p.x), np.linalg.norm(p.b), p.b.sum()]
    # The original integrates baart by Simpson's rule, and its ursell suffers cancellation.
    rtol = 1e-4 if name in ("baart", "ursell") else 1e-6
    np.testing.assert_allclose(figures, np.array(expected, float), rtol=rtol)


def bump(u):
    return (1 + np.cos(np.pi * u / 3)) * (abs(u) < 3)


@pytest.mark.parametrize("n", [1, 5])
@pytest.mark.parametrize(
    ("make", "kernel", "f", "s_range", "t_range"),
    [
        (problems.phillips, lambda s, t: bump(s - t), bump, (-6, 6), (-6, 6)),
        (problems.baart, lambda s, t: np.exp(s * np.cos(t)), np.sin, (0, np.pi / 2), (0, np.pi)),
        (
            lambda n: problems.deriv2(n, 3),
            lambda s, t: s * t - min(s, t),
            lambda t: min(t, 1 - t),
            (0, 1),
            (0, 1),
        ),
        (problems.ursell, lambda s, t: 1 / (1 + s + t), None, (0, 1), (0, 1)),
    ],
)
def test_odd_sizes_match_adaptive_integration(make, kernel, f, s_range, t_range, n):
    p = jax.device_get(make(n))
    s, t = np.linspace(*s_range, n + 1), np.linspace(*t_range, n + 1)
    h_s, h_t = s[1] - s[0], t[1] - t[0]
    for j in range(n):

        def inner(u, j=j):
            return quad(lambda v: kernel(u, v), *t[j : j + 2], points=[u - 3, u, u + 3])[0]

        entry = quad(inner, s[0], s[1], epsabs=1e-12, epsrel=1e-12)[0] / np.sqrt(h_s * h_t)
        np.testing.assert_allclose(p.A[0, j], entry, rtol=1e-9, atol=1e-12)
        if f is not None:
            integral = quad(f, *t[j : j + 2], points=[-3, 0.5, 3])[0]
            np.testing.assert_allclose(p.x[j], integral / np.sqrt(h_t), atol=1e-12)


def test_narrow_boxes_lose_nothing_to_cancellation():
    h = 1 / 1000
    entry = dblquad(lambda s, t: 1 / (1 + s + t), 0, h, 0, h)[0] / h
    np.testing.assert_allclose(np.asarray(problems.ursell(1000).A)[0, 0], entry, rtol=1e-13)


def test_inverse_laplace_survives_underflowing_weights():
    p = jax.device_get(problems.inverse_laplace(2000))
    np.testing.assert_allclose(p.b, 1 / (p.s + 0.5), rtol=1e-11)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n", [1, 33])
def test_32_bit_mode_gives_rounded_float64(name, n):
    exact = jax.device_get(getattr(problems, name)(n))
    with jax.enable_x64(False):
        single = getattr(problems, name)(n)
    assert single.A.shape == (n, n)
    assert single.b.shape == single.s.shape == single.t.shape == (n,)
    for low, high in zip(jax.tree.leaves(single), jax.tree.leaves(exact), strict=True):
        assert np.isfinite(high).all()
        np.testing.assert_array_equal(np.asarray(low), high.astype(np.float32), strict=True)


def test_ursell_has_data_but_no_solution():
    p = problems.ursell(16)
    assert p.x is None
    np.testing.assert_allclose(p.b, 0.25)


@pytest.mark.parametrize("name", NAMES)
def test_bad_size(name):
    with pytest.raises(ValueError, match="n must be at least 1"):
        getattr(problems, name)(0)
    with pytest.raises(TypeError, match="n must be an integer"):
        getattr(problems, name)(8.0)


def test_bad_example():
    with pytest.raises(ValueError, match=r"`example` must be one of \(1, 2, 3\)"):
        problems.deriv2(8, example=4)
