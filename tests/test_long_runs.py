"""A process that keeps meeting new operators and shapes neither compiles for ever nor grows."""

import copy
import functools
import gc
import pathlib
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from support import compilations, stacked

import jaxreg
from jaxreg import methods, operators
from jaxreg._compat import cache, callbacks
from jaxreg._core import progress

b = np.array([1.0, -2.0, 3.0, 0.5])
SUMS = np.tril(np.ones((4, 4)))


def in_numpy(c):
    return LinearOperator(
        (4, 4),
        lambda x: c * SUMS @ np.asarray(x),
        lambda y: c * SUMS.T @ np.asarray(y),
        dtype=float,
    )


def scaled_sums(c, x):
    return c * jnp.cumsum(x)


FRESH = {
    "NumPy": (in_numpy, None),
    "NumPy, wrapped": (in_numpy, lambda A: operators.as_operator(A).T.T),
    "traced": (
        lambda c: LinearOperator((4, 4), lambda x: scaled_sums(c * 1.0, x), dtype=float),
        None,
    ),
    "function": (lambda c: lambda x: c * jnp.cumsum(x), lambda f: operators.from_function(f, 4)),
}


@pytest.mark.parametrize("kind", FRESH)
def test_a_fresh_operator_compiles_nothing_and_is_freed(kind):
    make, wrap = FRESH[kind]

    def solve(c):
        given = make(c)
        x = jaxreg.solve(wrap(given) if wrap else given, b, 0.5).x
        assert_allclose(x, stacked(c * SUMS, b, 0.5))
        return weakref.ref(given)

    given = [solve(1.5)]
    with compilations() as seen:
        given += [solve(c) for c in (0.3, 1.0, 2, -4.0)]
    assert not seen
    gc.collect()
    assert not any(ref() for ref in given)


def test_a_new_number_in_a_filter_or_a_loss_compiles_nothing():
    def calls(c):
        method = methods.Filter(lambda gamma, lam: gamma**2 / (gamma**2 + c * lam**2))
        assert_allclose(jaxreg.solve(SUMS, b, 1.0, method=method).x, stacked(SUMS, b, c**0.5))
        assert_allclose(jaxreg.tune(lambda p: (p - c) ** 2, 0.0).params, c, rtol=1e-6)

    calls(1.5)
    with compilations() as seen:
        calls(0.3)
    assert not seen


def test_the_numbers_of_a_function_are_not_among_its_parameters():
    def loss(A):
        return jnp.sum((A @ b - 6 * b) ** 2)

    w = np.ones(4)
    tuned = jaxreg.tune(loss, operators.from_function(lambda x: 3.0 * (w * x), 4)).params
    assert_allclose(jax.tree.leaves(tuned), [2 * w], rtol=1e-5)


def test_a_result_holds_its_own_operator():
    forms = [jaxreg.standard_form(in_numpy(c), b, np.diff(np.eye(4), axis=0)) for c in (2.0, 3.0)]
    gc.collect()
    for c, form in zip((2, 3), forms, strict=True):
        x = form.back(stacked(form.A, form.b, 0.5))
        assert_allclose(x, stacked(c * SUMS, b, 0.5, np.diff(np.eye(4), axis=0)))


def test_a_derivative_that_is_evaluated_later_finds_its_operator():
    _, transposed = jax.vjp(operators.as_operator(in_numpy(2.0)).apply, b)
    gc.collect()
    assert_allclose(transposed(b)[0], 2 * SUMS.T @ b)


def test_threads_that_share_a_program_keep_their_operators_apart():
    found = {}

    def solve(c):
        found[c] = [jaxreg.solve(in_numpy(c), b, 0.5).x for _ in range(5)]

    solve(1.0)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(solve, (2.0, 3.0)))
    for c in 2.0, 3.0:
        assert_allclose(found[c], [stacked(c * SUMS, b, 0.5)] * 5)


@pytest.fixture
def executables(monkeypatch):
    """An empty cache, and a count of the programs that are alive."""
    monkeypatch.setattr(cache, "_entries", {})

    def count():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    return count


def test_programs_for_old_shapes_are_freed(executables, monkeypatch):
    monkeypatch.setattr(cache, "MOST_PROGRAMS", 2)
    counts = []
    for n in 1, 2, 3, 4:
        assert_allclose(jaxreg.solve(SUMS[:, :n], b, 0.5).x, stacked(SUMS[:, :n], b, 0.5))
        counts.append(executables())
    assert counts[0] < counts[1] == counts[2] == counts[3]


def test_a_program_in_use_stays_while_others_make_room(executables, monkeypatch):
    double = cache.jit()(lambda x: 2 * x)
    start = executables()
    for n in range(2, 21):
        double(np.ones(n))
    assert executables() == start + 19
    monkeypatch.setattr(cache, "_maps_are_short", lambda: True)
    double(np.ones(1))
    with compilations() as seen:
        for n in range(30, 42):
            double(np.ones(n)), double(np.ones(1))
    assert len(seen) == 12
    assert executables() <= start + cache.FEWEST_PROGRAMS + 1


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits memory maps.")
def test_a_shortage_of_memory_maps_is_seen(monkeypatch):
    used = pathlib.Path("/proc/self/maps").read_bytes().count(b"\n")
    for limit, short in (used + 100, True), (3 * used, False):
        monkeypatch.setattr(pathlib.Path, "read_text", lambda path, limit=limit: f"{limit}\n")
        assert cache._maps_are_short() == short


@pytest.mark.parametrize(
    "make",
    [
        lambda w: operators.from_function(functools.partial(scaled_sums, w), 4),
        lambda w: operators.from_function(lambda x: 0.5 * w * jnp.cumsum(2 * x), 4),
        lambda w: operators.from_function(
            lambda x: w * jnp.cumsum(x), 4, adjoint=lambda y: SUMS.T @ (w * y)
        ),
    ],
    ids=["named", "lambda", "with an adjoint"],
)
def test_a_function_can_be_copied_and_pickled_with_its_present_arrays(make):
    w = np.arange(1.0, 5)
    A = jax.tree.map(lambda v: 2 * v if v.ndim == 1 else v, make(w))  # as training would
    for again in copy.copy(A), copy.deepcopy(A), pickle.loads(pickle.dumps(A)):
        assert_allclose(again @ b, 2 * w * (SUMS @ b))
        assert_allclose(again.T @ b, SUMS.T @ (2 * w * b))


def test_a_pickle_has_the_numbers_that_the_operator_had_or_is_refused():
    c, shift = 2.0, 1
    A = operators.from_function(lambda x: c * jnp.roll(x, shift), 4)
    c = 3.0
    assert_allclose(pickle.loads(pickle.dumps(A)) @ b, 2 * np.roll(b, 1))
    shift = 2
    with pytest.raises(pickle.PicklingError, match="has changed"):
        pickle.dumps(A)
    made_inside = jax.jit(lambda w: operators.from_function(lambda x: w * x, 4))(b)
    with pytest.raises(pickle.PicklingError, match="inside a JAX transformation"):
        pickle.dumps(made_inside)


@pytest.mark.long
def test_another_process_loads_a_function_and_calls_numpy_in_a_64_bit_context():
    """JAX runs a long program on threads of its own, which have only the global settings."""
    script = """
import pickle, sys, jax, jaxreg, numpy as np
from scipy.sparse.linalg import LinearOperator
jax.config.update("jax_disable_most_optimizations", True)
assert np.allclose(pickle.load(sys.stdin.buffer) @ [1, 2], [2.5, 5])
d = 1j + np.arange(3000) / 3000
products = lambda x: d * np.asarray(x), lambda y: d.conj() * y
with jax.enable_x64(True):
    A = LinearOperator((3000, 3000), *products, dtype=complex)
    x = np.asarray(jaxreg.solve(A, d, 1.0, max_dense=0, tolerance=1e-12).x)
assert np.abs(x - abs(d) ** 2 / (abs(d) ** 2 + 1)).max() < 1e-10
"""
    stored = pickle.dumps(operators.from_function(lambda x: 2.5 * x, 2))
    root = pathlib.Path(jaxreg.__file__).parents[1]
    subprocess.run([sys.executable, "-c", script], input=stored, cwd=root, check=True)


def test_the_progress_callback_runs_no_jax(monkeypatch):
    lam = jnp.arange(1.0, 12)
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    with progress.searching(), compilations() as seen:
        progress._count(lam)
        assert progress._searches[-1].postfix.startswith("λ = 1, 2, 3")
    assert not seen


def test_without_a_cpu_back_end_nothing_calls_back(monkeypatch):
    def refuse(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    assert "callback" in str(jax.make_jaxpr(lambda lam: progress.solved(lam))(b))
    monkeypatch.setattr(jax, "local_devices", refuse)
    callbacks.can_call_back.cache_clear()
    try:
        assert "callback" not in str(jax.make_jaxpr(lambda lam: progress.solved(lam))(b))
        with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
            jaxreg.solve(in_numpy(1.0), b)
    finally:
        callbacks.can_call_back.cache_clear()
