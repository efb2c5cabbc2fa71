"""A call on concrete values starts in NumPy, gives what XLA gives, and compiles where it pays."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from test_compilation import compilations

import jaxreg
from jaxreg._compat import tiers
from jaxreg._compat.compile import compiled, quick_options
from jaxreg._compat.sums import total

RNG = np.random.default_rng(0)
X, EDGES = RNG.normal(size=(4, 6)), np.array([-np.inf, -3e9, -2.5, -0.0, 0, 0.5, 1.5, 3e9, np.nan])
Z, WILD = X + 1j * X[::-1], np.array([-9, -1, 0, 2, 2, 5, 9], np.int32)
UNARY = "abs ceil cos exp exp2 expm1 floor is_finite log log1p logistic neg rsqrt sign sqrt tanh"
BINARY = "add div eq ge gt le lt max min mul ne pow rem sub"


def halving(x):
    return lax.while_loop(lambda s: s[0] > 0.01, lambda s: (s[0] / 2, s[1] + 1), (abs(x), 0))


CASES = {
    "one operand": (lambda x: [getattr(lax, name)(x) for name in UNARY.split()], EDGES),
    "two": (lambda x: [getattr(lax, n)(x[None], x[:, None]) for n in BINARY.split()], EDGES),
    "casts": (lambda x: [x.astype(t) for t in (bool, "i4", "u4", "f4", "c8")], EDGES),
    "rounding": (lambda x: (jnp.round(x), x**-2, x**3, lax.clamp(-1.0, x, 1.0)), EDGES),
    "integers": (lambda i: (i // 4, i % -4, lax.div(i, np.int32(4)), ~i & 6 | i ^ 3), WILD),
    "bits": (lambda x: lax.bitcast_convert_type(x, np.uint32) >> 7, np.float32(X)),
    "underflow": (lambda x: 1 / (x * np.float32(1e-30)), np.float32([1e-10, 1e-5, -1])),
    "complex": (lambda z: (abs(z), z.conj() / z, lax.complex(z.imag, z.real), jnp.sign(z)), Z),
    "reductions": (lambda x: (x.sum(0), x.max(1), (x > 0).any(0), x.argmin(1), total(x)), X),
    "extremes of NaN": (lambda x: (x.max(), x.argmax(), x.argmin()), EDGES),
    "running sums": (lambda x: (x.cumsum(1), lax.cumsum(x, 0, reverse=True)), X),
    "views": (lambda x: (x.T[::-1, 1::2], jnp.roll(x, 2, 1), jnp.tile(x, 2), list(x), x[:0]), X),
    "joins": (lambda x: (jnp.stack([x, x], 1), jnp.split(x, [1, 4], 1), jnp.indices((2, 3))), X),
    "pads": (lambda x: [lax.pad(x, 7.0, [w, (0, -1, 0)]) for w in [(-2, 3, 1), (-1, -1, 0)]], X),
    "choices": (lambda i: lax.select_n(i % 3, i, 2 * i, 3 * i), WILD),
    "products": (lambda z: (z @ z.T, jnp.einsum("ia,ja->aji", z, z), z[0] @ z.T), Z),
    "long products": (lambda x: x @ x[0], RNG.normal(size=(3, 5000))),
    "transforms": (
        lambda x: jnp.fft.ifft(jnp.fft.fftn(jnp.fft.irfft2(jnp.fft.rfft2(x), (4, 7)))),
        X,
    ),
    "windows": (lambda x, i: [lax.dynamic_slice(x, (k, k), (2, 3)) for k in i], X, WILD),
    "updates": (lambda x, i: [lax.dynamic_update_slice(x, -x[:2, :3], (k, k)) for k in i], X, WILD),
    "gathers": (lambda x, i: [x.at[:, i].get(mode=m) for m in ("clip", "fill")], X, WILD),
    "a batch of gathers": (jax.vmap(lambda v, i: lax.dynamic_slice(v, (i,), (2,))), X, WILD[3:]),
    "scatters": (lambda x, i: [x.at[i].add(1.0, mode=m) for m in ("clip", "drop")], X, WILD),
    "a batch of scatters": (jax.vmap(lambda v, i: v.at[i].set(9.0)), X, WILD[3:]),
    "one window for a batch": (
        jax.vmap(
            lambda v, i: [
                (at.get(mode=m), at.set(9.0, mode=m), at.add(v[0], mode=m))
                for at in (v.at[k] for k in i)
                for m in ("clip", "fill")
            ],
            (1, None),
        ),
        X,
        WILD,
    ),
    "a loop": (halving, X[0, 0]),
    "a batch of loops": (jax.vmap(halving), X[0]),
    "a scan": (lambda x: lax.scan(lambda s, v: (s + v, s * v), x[0], x, reverse=True), X),
    "branches": (lambda i: [lax.switch(k, [lambda: i, lambda: -i]) for k in i], WILD),
}


def in_tiers(fn, *args):
    return tiers.Tiered(jax.make_jaxpr(fn)(*args), quick_options(), optimizes=False)(*args)


@pytest.mark.parametrize("name", CASES)
def test_numpy_gives_what_xla_gives(name, caplog):
    fn, *args = CASES[name]
    quick_options()
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        with compilations(caplog) as found:
            results = in_tiers(fn, *args)
        expected = jax.tree.leaves(jax.jit(fn)(*args))
    assert not found
    for ours, theirs in zip(results, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-12, atol=1e-13, strict=True)


def test_xla_runs_what_numpy_cannot():
    def fn(x):
        key = jax.random.fold_in(jax.random.key(0), 1)
        return jnp.sort(x) + jax.random.normal(key, x.shape), jnp.linalg.svd(x)[1]

    for ours, theirs in zip(in_tiers(fn, X), fn(X), strict=True):
        assert_allclose(ours, theirs)


def test_only_the_loop_that_runs_long_is_compiled(caplog):
    @compiled()
    def count(n):
        return lax.while_loop(lambda i: i < n, lambda i: i + 1, 0 * n)

    quick_options()
    for n, programs in (10, 0), (10**7, 1), (10**7, 0):
        with compilations(caplog) as found:
            assert int(count(np.int32(n))) == n
        assert len(found) == programs


def test_a_program_in_steady_use_is_compiled_once(caplog):
    double = compiled()(lambda x: functools.reduce(lambda y, _: y + x, range(100), x))
    quick_options()
    with compilations(caplog) as found:
        results = [double(X) for _ in range(500)]
    assert len(found) == 1
    assert_allclose(results[0], results[-1])


def test_a_result_is_no_view_of_an_argument():
    x = np.zeros(1000)
    result = compiled()(lambda x: x.reshape(10, 100))(x)
    x += 1
    assert not np.any(result)


@pytest.mark.long
def test_a_search_can_be_interrupted_between_solves(monkeypatch):
    """Python sees a signal only while it is in control, and so would not within one program."""
    solves, run = [], tiers._Block.__call__

    def interrupted(self, *args):
        if len(solves) == 2:
            raise KeyboardInterrupt
        return jax.block_until_ready(run(self, *args))

    monkeypatch.setattr("jaxreg._core.progress.is_watched", lambda: True)
    monkeypatch.setattr("jaxreg._core.progress._count", solves.append)
    monkeypatch.setattr(tiers._Block, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxreg.deconvolve(RNG.random((64, 64)), np.ones((3, 3)), penalty=jaxreg.penalties.TV())
    assert len(solves) == 2
