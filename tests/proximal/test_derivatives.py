"""Implicit derivatives against finite differences of tight solves, and JAX's transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex import BELL, picture, series
from jax.sharding import NamedSharding, PartitionSpec
from support import add_noise, classic, difference, normal, relative

import jaxreg
from jaxreg import Status, likelihoods, operators, penalties, rules

pytestmark = pytest.mark.long

K, X = classic("phillips", 24)
B, NOISE = add_noise(K @ X, 0.02)
D, TV = difference(24), penalties.TV()
IMAGE = picture((18, 16))
BLUR = operators.convolution(BELL, IMAGE.shape, "periodic")
PHOTO, GRAIN = add_noise(BLUR @ IMAGE, 0.03)


def compare(loss, count, step, accuracies):
    """loss(t, tolerance) moves one input with each entry of t."""
    value, gradient = jax.jit(loss), jax.jit(jax.grad(loss))
    slopes = [(value(t, 1e-9) - value(-t, 1e-9)) / (2 * step) for t in step * np.eye(count)]
    for tolerance, accuracy in accuracies.items():
        found = np.asarray(gradient(np.zeros(count), tolerance))
        assert found == pytest.approx(np.array(slopes), rel=accuracy), tolerance


def tilted(array, t):
    """Moved in a fixed direction that is neither a scaling nor noise."""
    return array * (1 + t * np.cos(np.arange(np.size(array))).reshape(np.shape(array)) / 2 + t)


# Each maps one more number to the keywords.
SMALL = {
    "L1, x0": lambda t: {"penalty": penalties.L1(), "x0": tilted(0.1 * X, t)},
    "TV, bounds": lambda t: {"penalty": TV, "bounds": (0.05 + t, None)},
    "Huber": lambda t: {"penalty": penalties.Huber(0.05 + t, tilted(D, t))},
    "Entropy": lambda t: {"penalty": penalties.Entropy(0.3 + t)},
    "Custom": lambda t: {
        "penalty": penalties.Custom(
            lambda z: (1 + t) * jnp.sum(z**2), lambda v, s: v / (1 + 2 * s * (1 + t))
        )
    },
    "Poisson": lambda t: {"likelihood": likelihoods.Poisson(0.1 + t)},
    "Huber likelihood": lambda t: {"likelihood": likelihoods.Huber(), "L": tilted(D, t)},
}


@pytest.mark.parametrize("name", SMALL)
def test_small_problems_in_everything(name):
    def loss(t, tolerance):
        args = tilted(K, t[0]), tilted(np.abs(B), t[1]), 0.3 + t[2]
        found = jaxreg.solve(*args, **SMALL[name](t[3]), tolerance=tolerance)
        return jnp.sum(found.x**2) + found.residual_norm + found.penalty_norm + 0.1 * found.dof

    compare(loss, 4, 1e-6, {1e-3: 0.05, 1e-7: 1e-3})


@pytest.mark.parametrize(
    ("rule", "penalty"),
    [
        (rules.Auto(), penalties.Huber(0.05, D)),
        (rules.Discrepancy(), TV),
        (rules.Oracle(X), TV),
        (
            rules.MarginalLikelihood(),
            [penalties.Quadratic(), penalties.Quadratic(difference(24, 2))],
        ),
    ],
    ids=["Auto", "Discrepancy", "Oracle", "REML"],
)
def test_small_problems_through_the_choice(rule, penalty):
    def loss(t, tolerance):
        b = B + t[1] * normal(np.random.default_rng(1), 24)
        found = jaxreg.solve(tilted(K, t[0]), b, rule, penalty=penalty, tolerance=tolerance)
        return jnp.sum(found.x**2) + jnp.sum(jnp.log(jnp.array(found.param)))

    compare(loss, 2, 1e-6, {1e-3: 0.05, 1e-7: 1e-3})


@pytest.mark.parametrize("boundary", ["periodic", "valid", "zero"])
def test_admm_in_the_psf_the_data_and_lambda(boundary):
    b = add_noise(operators.convolution(BELL, IMAGE.shape, boundary) @ IMAGE, 0.03)[0]

    def loss(t, tolerance):
        A = operators.convolution(tilted(BELL, t[0]), IMAGE.shape, boundary)
        budget = {"tolerance": tolerance, "max_steps": 10**5, "max_dense": 0}
        found = jaxreg.solve(A, tilted(b, t[1]), 0.1 + t[2], penalty=TV, **budget)
        return jnp.sum(jnp.diff(found.x) ** 2)

    compare(loss, 3, 1e-5, {1e-3: 0.05, 1e-7: 1e-3})


@pytest.mark.parametrize("rule", [rules.Auto(), rules.Discrepancy(GRAIN)], ids=["Auto", "root"])
def test_admm_through_the_choice(rule):
    def loss(t, tolerance):
        b = PHOTO + t[0] * (PHOTO - BLUR @ IMAGE)
        budget = {"tolerance": jnp.maximum(tolerance, 1e-7), "max_steps": 10**5}
        return jnp.log(jaxreg.solve(BLUR, b, rule, penalty=TV, **budget).param)

    compare(loss, 1, 3e-3, {1e-3: 0.05})


def test_zero_counts_in_float32():
    t, x = np.arange(40), np.zeros(40)
    A, x[8], x[25:30] = np.exp(-0.5 * ((t[:, None] - t) / 2) ** 2), 10, 5
    A[A < 1e-3] = 0
    counts = np.random.default_rng(0).poisson(A @ x)

    @jax.jit
    def loss(lam):
        args = A.astype(lam.dtype), counts.astype(lam.dtype), lam
        found = jaxreg.solve(*args, penalty=TV, likelihood=likelihoods.Poisson())
        return jnp.sum(found.x**2) + found.residual_norm

    slope = (loss(np.float64(0.1001)) - loss(np.float64(0.0999))) / 2e-4
    assert np.sum(counts == 0) > 10 and relative(jax.grad(loss)(np.float32(0.1)), slope) < 0.05


def test_complex_and_second_derivatives():
    Z, c = series()["complex L1"][:2]

    def loss(t):
        x = jaxreg.solve(
            Z, c * (1 + 1j * t) + t + 0j, 2 + t, penalty=penalties.L1(), tolerance=1e-8
        ).x
        return jnp.sum(x.real**2 + x.imag)

    with jax.numpy_dtype_promotion("standard"):
        value, slope = jax.jit(loss), jax.jit(jax.grad(loss))
        assert relative(slope(0.0), (value(1e-6) - value(-1e-6)) / 2e-6) < 1e-4
        bend = jax.jit(jax.hessian(loss))(0.0)
        assert relative(bend, (slope(1e-5) - slope(-1e-5)) / 2e-5) < 1e-3


def test_gradients_are_finite_where_all_is_flat_and_need_no_memory_for_steps():
    def loss(b, lam, steps=10**4):
        found = jaxreg.solve(BLUR, b, lam, penalty=TV, max_steps=steps)
        return jnp.sum(found.x) + 0 * found.penalty_norm

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    for b, lam in (PHOTO, 30.0), (0 * PHOTO + 1, 0.1), (0 * PHOTO, 0.1):
        in_b, in_lam = jax.device_get(gradient(b, lam))
        assert relative(in_b, np.ones(b.shape)) < 1e-2 and abs(in_lam) < 1e-2
    few = jax.jit(jax.grad(lambda b, lam: loss(b, lam, 10), (0, 1)))
    sizes = [f.lower(PHOTO, 0.1).compile().memory_analysis() for f in (few, gradient)]
    assert sizes[1].temp_size_in_bytes <= 1.1 * sizes[0].temp_size_in_bytes


@pytest.mark.parametrize("dense", [True, False])
def test_batches_columns_and_shards_are_the_single_solves(dense):
    A, exact = (K, K @ X) if dense else (BLUR, BLUR @ IMAGE)
    draws = add_noise(exact, 0.03, draws=4)[0]
    draws[3].flat[0] = np.nan

    def solve(b):
        return jaxreg.solve(A, b, penalty=TV)

    single = jax.device_get([jax.jit(solve)(b) for b in draws[:3]])
    mesh, rows = jax.make_mesh((4,), ("draws",)), PartitionSpec("draws")
    sharded = jax.device_put(draws, NamedSharding(mesh, rows))
    manual = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=rows, out_specs=rows)
    columns = jax.tree.map(
        lambda v: jnp.moveaxis(v, -1, 0), jax.jit(solve)(np.moveaxis(draws, 0, -1))
    )
    for batch in jax.device_get(
        [jax.jit(jax.vmap(solve))(sharded), jax.jit(manual)(sharded), columns]
    ):
        assert list(batch.status) == [*(one.status for one in single), Status.NOT_FINITE]
        assert relative(batch.x[:3], [one.x for one in single]) < 1e-3


@pytest.mark.parametrize("dense", [True, False])
def test_a_gradient_through_the_choice_lowers_for_cuda(dense):
    A, b = (K, np.abs(B)) if dense else (BLUR, PHOTO)
    keywords = {"penalty": TV, "likelihood": likelihoods.Poisson()}
    gradient = jax.grad(lambda A, b: jnp.sum(jaxreg.solve(A, b, **keywords).x ** 2), (0, 1))
    text = jax.export.export(jax.jit(gradient), platforms=["cuda"])(A, b).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"@(lapack|\w*callback)", text)
