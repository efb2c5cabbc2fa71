import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxreg._core.solution import RegularizationWarning, Status
from jaxreg._tuning.loop import tune


def rosenbrock(p, scale=1.0, unit=1.0):
    x, y = p / unit
    return scale * (100 * (y - x**2) ** 2 + (1 - x) ** 2)


def barrier(p, c):
    """Least at p = c, and NaN for p < 0."""
    return p - c * jnp.log(p)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_default_ignores_the_units_of_loss_and_parameters(dtype, rtol):
    for scale, unit in dtype([(1, 1), (1e-12, 1), (1e-20, 1e-8), (1e12, 1e6)]):
        tuned = jax.device_get(tune(rosenbrock, dtype([-1.2, 1]) * unit, args=(scale, unit)))
        assert tuned.status == Status.OK
        assert tuned.steps < 80
        assert tuned.params.dtype == tuned.history.dtype == dtype
        np.testing.assert_allclose(tuned.params, unit, rtol=rtol)


def test_history_and_budget():
    start = np.array([-1.2, 1])
    done = jax.device_get(tune(rosenbrock, start, args=(np.float64(1), np.float64(1))))
    assert done.history.shape == (501,)
    np.testing.assert_allclose(done.history[0], 24.2)
    np.testing.assert_array_equal(done.history[done.steps :], done.loss)
    with pytest.warns(RegularizationWarning, match="after 5 steps"):
        cut = tune(rosenbrock, start, steps=5)
    assert (cut.status, cut.steps) == (Status.NOT_CONVERGED, 5)
    np.testing.assert_allclose(cut.history, done.history[:6])


def test_batch_with_nan_trials_a_nan_member_and_a_solved_member():
    starts, targets = np.array([100, 1e-3, -1, 2]), np.array([1e-3, 50, 1, 2])
    batch = jax.jit(jax.vmap(lambda p, c: tune(lambda p: barrier(p, c), p)))
    tuned = jax.device_get(batch(starts, targets))
    assert list(tuned.status) == [Status.OK, Status.OK, Status.NOT_FINITE, Status.OK]
    np.testing.assert_allclose(tuned.params, [1e-3, 50, -1, 2], rtol=1e-6)
    assert list(tuned.steps[2:]) == [0, 0]


def test_awkward_losses_get_an_honest_status():
    losses = [
        lambda p: jnp.exp(-2 * p) + 1e-30 * jnp.exp(2 * p),  # falls by 15 orders of magnitude
        lambda p: jnp.abs(p - 0.3),
        lambda p: 1 + jnp.exp(-p),  # levels off
        lambda p: 2 * jax.lax.stop_gradient(p**2) - p**2,  # the gradient points the wrong way
        lambda p: p + 0 * jnp.log(p - 0.5),  # still falling where it ends
    ]

    def loss(p, which):
        return jax.lax.switch(which, losses, p)

    tuned = [jax.device_get(tune(loss, 1.0, args=(which,))) for which in range(3)]
    assert [t.status for t in tuned] == [Status.OK] * 3
    np.testing.assert_allclose([t.params for t in tuned[:2]], [7.5 * np.log(10), 0.3], rtol=1e-5)
    np.testing.assert_allclose(tuned[2].loss, 1, rtol=1e-15)
    for which in (3, 4):
        with pytest.warns(RegularizationWarning, match="NOT_CONVERGED"):
            assert tune(loss, 1.0, args=(which,)).steps < 20


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1), optax.lbfgs()])
def test_pytree_with_complex_leaves(optimizer):
    def loss(p):
        z = p["z"] - np.array([1 + 2j, -1j])
        return 3 * jnp.sum(z.real**2 + z.imag**2) + jnp.cosh(p["rest"][0] - 2)

    tuned = tune(loss, {"z": np.zeros(2, complex), "rest": (0,)}, optimizer=optimizer)
    assert tuned.status == Status.OK
    np.testing.assert_allclose(tuned.params["z"], [1 + 2j, -1j], atol=1e-4)
    np.testing.assert_allclose(tuned.params["rest"][0], 2, atol=1e-4)


def test_lookahead_takes_the_steps_that_optax_does():
    def loss(p):
        return (p - 1) ** 2

    optimizer = optax.lookahead(optax.sgd(0.25), sync_period=2, slow_step_size=0.5)
    tuned = jax.device_get(tune(loss, 5.0, optimizer=optimizer))
    # Each step halves the distance, and each second one ends midway back to the slow point.
    np.testing.assert_allclose(np.sqrt(tuned.history[:5]), [4, 2, 2.5, 1.25, 1.5625])
    assert tuned.status == Status.OK
    np.testing.assert_allclose(tuned.params, 1, rtol=1e-5)


@pytest.mark.parametrize("shared", [False, pytest.param(True, marks=pytest.mark.long)])
def test_in_shard_map_each_device_has_its_own_minimum_unless_the_loss_is_summed(shared):
    def minimum(c):
        def loss(p):
            own = barrier(p, c[0])
            return jax.lax.psum(own, "i") if shared else own

        return tune(loss, 1.0).params[None]

    mesh, c = jax.make_mesh((4,), ("i",)), np.array([1.0, 2, 3, 6])
    found = jax.jit(jax.shard_map(minimum, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")))(
        jax.device_put(c, jax.NamedSharding(mesh, jax.P("i")))
    )
    np.testing.assert_allclose(found, 3 if shared else c, rtol=1e-6)


def test_derivative_of_the_minimum_even_from_a_solved_start():
    def minimum(c, start):
        tuned = tune(lambda p, power: barrier(p, c**power), start, args=(2,))
        return jnp.stack([tuned.params, tuned.loss])  # c² and c² (1 − log c²)

    slopes = jax.jit(jax.vmap(jax.jacrev(minimum), (None, 0)))(1.5, np.array([1, 2.25]))
    np.testing.assert_allclose(slopes, [[3, -6 * np.log(1.5)]] * 2, rtol=1e-6)


def test_divergence_returns_the_best_point():
    with pytest.warns(RegularizationWarning, match="learning rate"):
        tuned = tune(lambda p: p**4, 2.0, optimizer=optax.sgd(1.0))
    assert (tuned.status, tuned.params, tuned.loss) == (Status.NOT_FINITE, 2, 16)


def test_small_steps_are_not_convergence():
    with pytest.warns(RegularizationWarning, match="NOT_CONVERGED"):
        tune(lambda p: 1e-12 * p**2, 2.0, optimizer=optax.sgd(0.1))


def test_sees_rebound_data_and_compiles_once():
    updates, adam = [], optax.adam(0.1)

    def update(gradient, state, params):
        updates.append(gradient)  # runs only while the loop is traced
        return adam.update(gradient, state, params)

    def loss(p, shift):
        # The derivative rule of relu is a new Python object in every trace.
        return jax.nn.relu(jnp.sum((p - target - shift) ** 2))

    optimizer = optax.GradientTransformation(adam.init, update)
    for shift, fn in [(1.0, loss), (2.0, loss), (0.5, lambda *args: loss(*args))]:
        target = np.array([shift, -2 * shift])
        tuned = tune(fn, np.ones(2), optimizer=optimizer, args=(shift,))
        np.testing.assert_allclose(tuned.params, target + shift, rtol=1e-4)
    assert len(updates) == 1


def test_does_no_work_after_stopping():
    calls = []

    def loss(p, target):
        jax.debug.callback(lambda: calls.append(1))
        return (p - target) ** 2

    np.testing.assert_allclose(tune(loss, 5.0, args=(2.0,)).params, 2)
    jax.effects_barrier()
    assert len(calls) < 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": lambda p: p}, "real floating-point scalar"),
        ({"init": {}}, "at least one number"),
        ({"init": np.array([np.nan, 1])}, "finite point"),
        ({"optimizer": optax.adam}, "optax optimizer"),
        ({"init": optax.LookaheadParams(np.ones(2), np.ones(2))}, "init.fast"),
        ({"steps": 0}, "`steps`"),
        ({"tolerance": -1}, "`tolerance`"),
        ({"args": 1.0}, "tuple"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tune(**{"loss": rosenbrock, "init": np.ones(2)} | change)


def test_oscillating_optimizer_converges_at_a_loose_tolerance():
    def run(start):
        return tune(lambda p: (p - 1) ** 2, start, optimizer=optax.adam(0.05), tolerance=1e-3)

    # Adam passes through the minimum on its way, so it settles a little above its best point.
    tuned = jax.device_get(jax.jit(jax.vmap(run))(np.linspace(0, 0.99, 20)))
    assert list(tuned.status) == [Status.OK] * 20
    np.testing.assert_allclose(tuned.params, 1, rtol=1e-3)
