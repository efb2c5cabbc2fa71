"""The Picard verdict, the noise level, and what the singular values alone say."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import analysis, operators, problems

N, DRAWS = 64, 8
LEVELS = np.array([0, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2])
SOLVABLE = ["shaw", "baart", "phillips", "foxgood", "gravity", "heat", "wing", "deriv2"]


def noisy(b):
    """Columns with each noise level, DRAWS times over."""
    noise = np.random.default_rng(0).normal(size=(len(b), LEVELS.size * DRAWS))
    noise *= np.linalg.norm(b) * np.repeat(LEVELS, DRAWS) / np.linalg.norm(noise, axis=0)
    return np.asarray(b)[:, None] + noise


@pytest.mark.parametrize("name", [*SOLVABLE, "inverse_laplace"])
def test_solvable_problems_are_accepted(name):
    p = getattr(problems, name)(N)
    assert np.all(analysis.picard(p.A, noisy(p.b)).satisfied)


def test_ursell_and_pure_noise_are_rejected():
    p = problems.ursell(N)
    found = analysis.picard(p.A, noisy(p.b))
    assert not np.any(found.satisfied)
    # Hansen 1992, section 8: the coefficients fall only to √eps while γ falls to eps.
    assert np.median(found.growth) == pytest.approx(0.5, abs=0.06)
    assert found.growth[0] == pytest.approx(0.5, abs=0.06)  # noise-free

    noise = np.random.default_rng(1).normal(size=(N, LEVELS.size * DRAWS))
    found = analysis.picard(problems.shaw(N).A, noise)
    assert not np.any(found.satisfied) and not np.any(found.usable)
    assert "satisfied=0 of 48" in repr(found)


def test_coefficients_and_plateau_of_hansens_example():
    p = problems.shaw(N)
    B = np.asarray(p.b)[:, None] + 1e-7 * np.random.default_rng(2).normal(size=(N, 48))
    found = analysis.picard(p.A, B)
    U, sigma, _ = np.linalg.svd(p.A)
    np.testing.assert_allclose(found.gamma[:15, 0], sigma[:15], rtol=1e-6)
    np.testing.assert_allclose(found.coefficients[:13], np.abs(U.T @ B)[:13], atol=1e-12)
    np.testing.assert_allclose(found.ratios[0], np.abs(U[:, 0] @ B) / sigma[0])
    assert np.median(found.noise) == pytest.approx(1e-7, rel=0.1)
    assert np.median(found.usable) in (12, 13)  # the paper cuts off after 13


def test_float32_under_jit_and_vmap_is_scale_free_and_isolates_nan():
    shaw, ursell = problems.shaw(200), problems.ursell(200)
    A = np.array([shaw.A, 1e-12 * shaw.A, shaw.A, ursell.A, np.eye(200)], np.float32)
    b = noisy(shaw.b)[:, -1]
    B = np.array([b, 1e12 * b, np.nan * b, ursell.b, b], np.float32)
    found = jax.jit(jax.vmap(analysis.picard))(A, B)
    assert found.satisfied.tolist() == [True, True, False, False, True]
    assert found.noise.dtype == found.growth.dtype == np.float32 and np.isnan(found.noise[2])
    np.testing.assert_allclose(found.noise[1], 1e12 * found.noise[0], rtol=1e-2)


def test_noise_level_of_an_image_and_its_derivative():
    p = problems.blur(24)
    rng = np.random.default_rng(3)
    noise, direction = 1e-3 * rng.normal(size=(2, 24, 24))

    def estimate(t):
        found = analysis.noise_level(p.A, p.b + noise + t * direction)
        return found.norm, found

    both = jax.jit(lambda t: jax.jvp(estimate, (t,), (1.0,)))
    (norm, found), (slope, _) = both(0.0)
    assert found.plateau and norm == pytest.approx(np.linalg.norm(noise), rel=0.1)
    np.testing.assert_allclose(found.relative, norm / np.linalg.norm(p.b + noise))
    np.testing.assert_allclose(slope, (both(1e-5)[0][0] - both(-1e-5)[0][0]) / 2e-5, rtol=1e-5)


def test_degree_of_ill_posedness():
    i = np.arange(1, N + 1)
    cases = [
        (np.diag(i**-0.5), "mild", "exponent", 0.5),
        (np.tril(np.ones((N, N))), "mild", "exponent", 1),
        (problems.deriv2(N).A, "moderate", "exponent", 2),
        (problems.phillips(N).A, "moderate", "exponent", 3),
        (np.diag(np.exp(-0.7 * i)), "severe", "rate", 0.7),
    ]
    for A, name, field, value in cases:
        found = analysis.ill_posedness(A)
        assert found.name == name and getattr(found, field) == pytest.approx(value, rel=0.15)
    assert repr(found) == "IllPosedness(degree=severe, rate=0.7)"
    for name in "shaw", "baart", "heat", "wing", "gravity":
        assert analysis.ill_posedness(getattr(problems, name)(N).A).name == "severe"


def test_numerical_rank():
    rng = np.random.default_rng(4)
    assert analysis.numerical_rank(rng.normal(size=(9, 3)) @ rng.normal(size=(3, 7))) == 3
    A = problems.shaw(N).A
    assert int(analysis.numerical_rank(A, 1e-6)) == np.linalg.matrix_rank(A, rtol=1e-6)


def test_refusals():
    A, b = np.eye(3), np.ones(3)
    with pytest.raises(TypeError, match="picard is a diagnostic and has no derivative"):
        jax.eval_shape(jax.grad(lambda b: analysis.picard(A, b).noise), b)
    jax.eval_shape(
        jax.grad(lambda A: A[analysis.numerical_rank(jax.lax.stop_gradient(A)) - 1, 0]), A
    )
    with pytest.raises(TypeError, match="method was given, but picard does not take it"):
        analysis.picard(A, b, method=jaxreg.methods.TSVD())
    with pytest.raises(ValueError, match="b holds NaN"):
        analysis.picard(A, b * np.nan)
    with pytest.raises(ValueError, match="rtol must be"):
        analysis.numerical_rank(A, -1)
    with pytest.raises(ValueError, match="max_dense"):
        analysis.picard(operators.difference(5000), np.ones(4999))


def test_a_signal_that_ends_abruptly_is_not_extrapolated():
    t = (np.arange(N) + 0.5) / N
    A = np.exp(-0.5 * ((t[:, None] - t) / 0.05) ** 2)
    b = A @ np.sin(np.pi * t) ** 4
    coefficients = np.abs(np.linalg.svd(A)[0].T @ b)
    deviation = coefficients[6] / 5
    assert np.flatnonzero(coefficients > deviation).tolist() == [0, 2, 4, 6]
    noise = deviation * np.random.default_rng(0).normal(size=(N, LEVELS.size * DRAWS))
    usable = np.asarray(analysis.picard(A, b[:, None] + noise).usable)
    assert np.mean(usable == 7) > 0.8  # now and then noise stands out, or sinks the seventh
