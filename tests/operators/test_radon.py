import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import central_difference, normal, relative, stacked

import jaxreg
from jaxreg import Status, operators, problems
from jaxreg._operators import projection

SHAPE, CELLS = (45, 58), 70
ANGLES = np.array([0, 17, 45, 61, 90, 135, 180, 200.5, 315, -80])
BEAMS = {
    "parallel": {},
    "fine and offset": {"spacing": 0.4, "offset": 7.3},
    "fan": {"spacing": 1.5, "offset": -2.6, "source_distance": 90, "detector_distance": 40},
    "wide fan": {"spacing": 1.2, "source_distance": 38},
}
BLOBS = [(6, -3, 4.5), (-12, 5, 3.5)]


@jax.jit
def both_directions(A, x, y):
    return A @ x, A.T @ y


def blobs():
    x, y = np.arange(SHAPE[1]) - (SHAPE[1] - 1) / 2, (SHAPE[0] - 1) / 2 - np.arange(SHAPE[0])
    return sum(np.exp(-((x - u) ** 2 + (y[:, None] - v) ** 2) / (2 * w**2)) for u, v, w in BLOBS)


def integrals(spacing=1, offset=0, source_distance=1e9, detector_distance=0):
    """Of the blobs, in closed form. Points of the plane are complex numbers."""
    turn = np.exp(1j * np.radians(ANGLES))[:, None]
    source = -1j * source_distance * turn
    cell = ((np.arange(CELLS) - (CELLS - 1) / 2 - offset) * spacing + 1j * detector_distance) * turn
    ray = (cell - source) / abs(cell - source)
    misses = [(((u + 1j * v - cell) / ray).imag, w) for u, v, w in BLOBS]
    return sum(w * (2 * np.pi) ** 0.5 * np.exp(-(miss**2) / (2 * w**2)) for miss, w in misses)


@pytest.mark.parametrize("beam", BEAMS)
def test_gives_line_integrals_and_has_an_exact_adjoint(beam):
    A, rng = operators.radon(SHAPE, ANGLES, CELLS, **BEAMS[beam]), np.random.default_rng(0)
    x, y = normal(rng, SHAPE), normal(rng, A.out_shape)
    allowed = 0.02 if beam == "fine and offset" else 0.01  # fine cells see that pixels are square
    assert relative(both_directions(A, blobs(), y)[0], integrals(**BEAMS[beam])) < allowed
    forward, backward = both_directions(A, x, y)
    assert abs(np.vdot(y, forward) - np.vdot(backward, x)) < 1e-12 * np.linalg.norm(forward)


def test_a_parallel_view_holds_the_whole_image_and_nothing_beside_it():
    A = operators.radon(SHAPE, ANGLES, CELLS, spacing=1.3)
    sinogram = np.asarray(both_directions(A, np.ones(SHAPE), np.ones(A.out_shape))[0])
    assert_allclose(1.3 * sinogram.sum(axis=1), np.prod(SHAPE), rtol=1e-13)
    assert np.all(sinogram[:, [0, -1]] == 0)


def test_agrees_with_the_exact_lengths_of_the_test_problem():
    p = problems.tomography(32, 12)
    A = operators.radon(p.x.shape, 12, 46, spacing=2**0.5 * 32 / 46)
    x = problems.blur(32).x
    assert relative(A @ x, p.A @ x) < 0.03


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_single_precision(dtype):
    A = operators.radon(SHAPE, np.float32(ANGLES), CELLS, **BEAMS["fan"])
    unit, y = np.array(1 + 2j if dtype == "complex64" else 1, dtype), integrals(**BEAMS["fan"])
    found = both_directions(A, unit * np.float32(blobs()), unit * np.float32(y))
    wanted = both_directions(operators.radon(SHAPE, ANGLES, CELLS, **BEAMS["fan"]), blobs(), y)
    for single, double in zip(found, wanted, strict=True):
        assert single.dtype == dtype and relative(single, unit * np.asarray(double)) < 1e-5


@pytest.mark.long
@pytest.mark.parametrize("beam", ["fine and offset", "fan"])
def test_derivatives_in_the_geometry(beam):
    rng = np.random.default_rng(1)
    x, y = blobs(), integrals(**BEAMS[beam])
    geometry = jax.tree.map(np.float64, {"angles": ANGLES + 0.37, **BEAMS[beam]})

    @jax.jit
    def loss(geometry):
        A = operators.radon(SHAPE, detectors=CELLS, **geometry)
        return jnp.sum((A.T @ (A @ x - y)) ** 2)

    gradient = jax.jit(jax.grad(loss))(geometry)
    for name, value in geometry.items():
        step = normal(rng, value.shape)
        slope = central_difference(lambda t: loss(geometry | {name: value + t * step}), 1e-7)  # noqa: B023
        assert np.vdot(gradient[name], step) == pytest.approx(float(slope), rel=1e-4)


def test_a_gradient_in_the_image_lowers_for_cuda_with_no_scatter():
    A = operators.radon(SHAPE, np.float32(ANGLES), CELLS, **BEAMS["fan"])
    gradient = jax.jit(jax.grad(lambda x, A: jnp.sum((A.T @ (A @ x)) ** 2)))
    text = jax.export.export(gradient, platforms=["cuda"])(np.float32(blobs()), A).mlir_module()
    assert "stablehlo.gather" in text and "stablehlo.scatter" not in text


@pytest.mark.long
def test_memory_is_of_the_order_of_the_image_and_the_sinogram():
    A = operators.radon((512, 512), np.arange(360, dtype="f4"), 725, source_distance=1000)
    x = jax.ShapeDtypeStruct(A.in_shape, "f4")
    program = jax.jit(lambda A, x: A.T @ (A @ x)).lower(A, x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 16 * 4 * sum(A.shape)


@pytest.mark.long
def test_the_ramp_filter_makes_a_solve_short():
    p, L = problems.tomography(24, 36), operators.gradient((24, 24))
    A = operators.radon((24, 24), np.arange(36, dtype="f4") * 5, 34)
    b = np.float32(p.b)
    solution = jaxreg.solve(A, b, 1.0, L=L, max_dense=0)
    assert solution.status == Status.OK and solution.steps < 20
    assert relative(solution.x.ravel(), stacked(A.to_dense(), b.ravel(), 1, L.to_dense())) < 1e-3


@pytest.mark.slow
def test_tune_finds_the_centre_of_rotation():
    p = problems.tomography(20, np.arange(0, 360, 9.0), 40)
    b, spacing = p.b[:, 3:], 2**0.5 / 2  # without three cells, the axis is 1.5 left of the middle

    def misfit(offset):
        A = operators.radon((20, 20), np.arange(0, 360, 9.0), 37, spacing=spacing, offset=offset)
        return jnp.log(jaxreg.solve(A, b, 1.0).residual_norm)

    tuned = jaxreg.tune(misfit, 0.0, tolerance=1e-3)
    assert float(tuned.params) == pytest.approx(-1.5, abs=0.05)


def test_an_impossible_traced_geometry_gives_nan():
    A = jax.jit(lambda R: operators.radon(SHAPE, ANGLES, CELLS, source_distance=R))(30.0)
    assert np.isnan(both_directions(A, blobs(), integrals())[0]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": (4, 4, 4)}, "slices of a volume"),
        ({"angles": [[0, 1]]}, "list of degrees"),
        ({"angles": 30.0}, "list of degrees"),
        ({"angles": [0, np.nan]}, "angles must be finite"),
        ({"spacing": 0}, "spacing must be finite and above zero"),
        ({"offset": [1, 2]}, "offset must be one real number"),
        ({"source_distance": 4.9}, "above 5 pixels"),
        ({"source_distance": 9, "detector_distance": -9}, "beyond the source"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        operators.radon(**{"shape": (6, 8), "angles": 5, "detectors": 9} | changes)


def test_angles_in_radians_get_a_warning():
    ranges = (0, 180), (0, 360), (-90, 90), (-180, 180), (90, 450), (-30, 30), (15, 135)
    scans = [np.linspace(*ends, n, end) for ends in ranges for n in (7, 48, 721) for end in (0, 1)]
    scans.append(np.random.default_rng(0).uniform(0, 180, 30))
    for radians in *map(np.radians, scans), np.arange(0, np.pi, 0.1, "f4"):
        with pytest.warns(UserWarning, match="read as degrees") as caught:
            operators.radon(SHAPE, radians, CELLS)
        assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="read as degrees") as caught:
        problems.tomography(4, np.linspace(0, np.pi, 5))
    assert caught[0].filename == __file__


def test_narrow_scans_in_degrees_get_none():
    narrow = np.linspace(-7.5, 7.5, 15), np.linspace(-3, 3, 21), np.linspace(0, 5, 48, False)
    with warnings.catch_warnings(action="error"):
        for angles in *narrow, np.arange(4), 0.37 * np.arange(30), 90 + np.arange(9) / 3, [1.3], 2:
            operators.radon(SHAPE, angles, CELLS)


def test_a_gpu_does_not_loop_over_the_lines():
    A = operators.radon((256, 256), 180, 363)
    traced = both_directions.trace(A, np.ones(A.in_shape), np.ones(A.out_shape))

    def trips(platform):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        return sorted(
            map(int, re.findall(r"cond \{\s*%\w+ = stablehlo.constant dense<(\d+)>", text))
        )

    assert set(trips("cuda")) <= {1}
    assert set(trips("cpu")) >= {8, 32}


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.long
def test_the_form_for_a_gpu_gives_the_same_products_and_derivatives(beam, monkeypatch):
    rng = np.random.default_rng(0)
    x, y = normal(rng, SHAPE), normal(rng, (len(ANGLES), CELLS))

    def results():
        def products(angles):
            forward, backward = both_directions(
                operators.radon(SHAPE, angles, CELLS, **BEAMS[beam]), x, y
            )
            return jnp.vdot(forward, y) + jnp.vdot(backward, blobs()), (forward, backward)

        jax.clear_caches()
        return jax.tree.leaves(jax.jit(jax.grad(products, has_aux=True))(ANGLES + 0.1))

    with monkeypatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
        patch.setattr(projection, "_AT_ONCE", 20_000)  # several groups, and the last is padded
        found = results()
    for grouped, plain in zip(found, results(), strict=True):
        assert relative(grouped, plain) < 1e-11
