"""Rules on the iterative route choose as on a decomposition, and have the same derivatives."""

import os
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from skimage.data import camera
from support import add_noise, classic, gaussian, normal, relative

import jaxreg
from jaxreg import Status, methods, operators, rules

slow = pytest.mark.slow
SHAPE = (48, 48)
PHOTO = camera()[:480:10, :480:10] / 255
PSF = np.outer(*[gaussian(4, 1.3)[np.abs(np.arange(-3, 4))]] * 2)
GRADIENT = operators.gradient(SHAPE, "periodic")
EXACT = np.asarray(operators.convolution(PSF, SHAPE, "periodic") @ PHOTO)


def blur(psf, iterative):
    """The same operator, which the FFT route recognizes unless it is disguised."""
    A = operators.convolution(psf, SHAPE, "periodic")
    return operators.diagonal(np.ones(SHAPE, psf.dtype)) @ A if iterative else A


RULES = {
    "Auto": lambda norm: rules.Auto(),
    "GCV": lambda norm: rules.GCV(),
    "Discrepancy": rules.Discrepancy,
    "LCurve": lambda norm: rules.LCurve(),
    "Oracle": lambda norm: rules.Oracle(PHOTO),
}


@pytest.mark.parametrize(
    ("rule", "L", "dtype", "spread"),
    [
        pytest.param("Auto", GRADIENT, "f4", 0.25, marks=pytest.mark.long),
        pytest.param("GCV", None, "f8", 0.1, marks=slow),
        pytest.param("LCurve", None, "f4", 0.02, marks=slow),
        pytest.param("Oracle", GRADIENT, "f8", 0.02, marks=slow),
    ],
    ids=["Auto", "GCV", "LCurve", "Oracle"],
)
def test_the_choice_is_that_of_the_exact_route(rule, L, dtype, spread):
    solve = jax.jit(lambda A, b, param: jaxreg.solve(A, b, param, L=L, max_dense=0))
    for level in 0.1, 0.02, 0.003:
        b, norm = add_noise(EXACT, level)
        b, psf, param = b.astype(dtype), PSF.astype(dtype), RULES[rule](norm)
        exact, found = (solve(blur(psf, iterative), b, param) for iterative in (False, True))
        assert found.status == exact.status == Status.OK
        assert found.steps > exact.steps
        assert found.param == pytest.approx(float(exact.param), rel=spread)
        there = solve(blur(psf, False), b, found.param)
        assert relative(found.x, there.x) < 0.01
        assert found.dof == pytest.approx(float(there.dof), rel=0.06)


@slow
@pytest.mark.parametrize(
    ("rule", "L", "method"),
    [
        ("Discrepancy", GRADIENT, None),
        ("GCV", None, None),
        ("Discrepancy", None, methods.GolubKahan()),
    ],
    ids=["Discrepancy", "GCV", "GolubKahan"],
)
def test_the_gradient_through_the_choice_is_that_of_the_exact_route(rule, L, method):
    b, norm = add_noise(EXACT, 0.02)
    assert "conjugate gradients" in jaxreg.explain(blur(PSF, True), b, L=L, max_dense=0)

    def gradients(iterative):
        def loss(psf, b, norm, share):
            keywords = {"L": L, "max_dense": 0, "method": method if iterative else None}
            s = jaxreg.solve(blur(psf, iterative), b, RULES[rule](norm), **keywords)
            return share * jnp.log(s.param) + (1 - share) * jnp.sum((s.x - PHOTO) ** 2)

        return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))

    ours, theirs, move = (
        gradients(True),
        gradients(False),
        normal(np.random.default_rng(0), PSF.shape),
    )
    for share in 0.0, 1.0:
        found, exact = (fn(PSF, b, norm, share)[1] for fn in (ours, theirs))
        assert max(map(relative, found[1:], exact[1:])) < 0.02
        if rule == "Discrepancy":
            assert relative(found[0], exact[0]) < 0.02
        else:  # the count of modes is an estimate, so this is the derivative of that
            ahead, behind = (ours(PSF + h * move, b, norm, share)[0] for h in (1e-5, -1e-5))
            assert np.vdot(np.asarray(found[0]), move) == pytest.approx(
                float(ahead - behind) / 2e-5, rel=0.02
            )


@slow
def test_the_default_on_the_classic_problems():
    solve = jax.jit(lambda A, b: jaxreg.solve(A, b, max_dense=0))
    for name in "shaw", "phillips", "baart", "deriv2", "heat", "gravity", "foxgood":
        A, x = classic(name, 100)
        for level in 0.05, 1e-3:
            b, _ = add_noise(A @ x, level)
            found, exact = solve(A, b), jaxreg.solve(A, b)
            assert found.status == Status.OK
            assert relative(found.x, x) < 1.2 * relative(exact.x, x)
    assert solve(A, 0 * b).status == Status.BOUNDARY
    assert solve(A, np.nan * b).status == Status.NOT_FINITE


@pytest.mark.optimized
def test_a_weighted_abel_transform_gives_the_reference_speeds():
    path = pathlib.Path(os.getenv("JAXREG_DATA", "missing")) / "abel/o2_quadrant.npz"
    if not path.exists():
        pytest.skip("Set JAXREG_DATA to the folder of measured data.")
    data, i, j = np.load(path), np.arange(512)[:, None], np.arange(512)
    chords = [np.sqrt(np.maximum(np.maximum(j + side, 0) ** 2 - i**2, 0)) for side in (0.5, -0.5)]
    A = operators.kron(operators.identity(511), np.float32(2 * (chords[0] - chords[1])))
    counts = np.float32(data["counts"])
    solution = jaxreg.solve(A, counts, sigma=np.sqrt(np.maximum(counts, 1) / 4))

    radius = np.hypot(i[:511], j).round().astype(int)
    speeds = np.bincount(radius.ravel(), np.ravel(np.asarray(solution.x) * j))
    reference = data["speeds"][50:512]
    assert relative(speeds[50 : 50 + len(reference)], reference) < 0.25


@slow
@pytest.mark.parametrize("method", [None, methods.GolubKahan()], ids=["default", "GolubKahan"])
def test_the_gradient_with_no_more_rows_than_the_space_has_room_for(method):
    A, x = classic("gravity", 20)
    b, norm = add_noise(A @ x, 0.02)

    def gradient(**keywords):
        def loss(A, b):
            return jnp.sum(jnp.sin(jaxreg.solve(A, b, rules.Discrepancy(norm), **keywords).x))

        return jax.jit(jax.grad(loss, (0, 1)))(A, b)

    assert max(map(relative, gradient(method=method, max_dense=0), gradient())) < 0.02
