"""What OK promises with any penalty: random problems against CVXPY, and a trained weight map."""

import collections
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxreg
from benchmarks import convex_cases, convex_gradients
from benchmarks.harness import Table
from jaxreg import Status, operators, penalties

SEED = 5
"""The solvers were tuned on kinds of the seeds below it. The tests take those of seed 1."""


def _tallied(kinds, draws, count):
    """count(kind, seeds), added up by method."""
    totals = collections.defaultdict(collections.Counter)
    for i, kind in enumerate(kinds):
        seeds = range(1000 * (1000 * SEED + i), 1000 * (1000 * SEED + i) + draws)
        totals[kind.method] += count(kind, seeds)
        jax.clear_caches()
    return [*sorted(totals.items()), ("all", sum(totals.values(), collections.Counter()))]


def count_minimizers(kind, seeds):
    found = collections.Counter()
    for _, status, _, verdict in convex_cases.outcomes(kind, seeds):
        ok = status == Status.OK
        found.update(cases=1, wrong=int(ok and verdict.wrong), flat=int(ok and verdict.flat))
        found.update(resolvable=int(verdict.resolvable), ok=int(ok and verdict.resolvable))
    return found


def count_gradients(kind, seeds):
    found = collections.Counter()
    for _, status, errors in convex_gradients.outcomes(kind, seeds):
        values = np.array(list(errors.values()))
        found.update(cases=1, ok=int(status == Status.OK), compared=len(values))
        found.update(
            nan=int(np.isnan(values).any()), wrong=int(np.sum(values > convex_gradients.ALLOWED))
        )
    return found


def minimizers(name, kinds, draws=24):
    rows = [
        [
            method,
            n["cases"],
            n["wrong"],
            n["flat"],
            n["resolvable"],
            f"{n['ok'] / n['resolvable']:.1%}",
        ]
        for method, n in _tallied(kinds, draws, count_minimizers)
    ]
    header = ["Method", "Cases", "OK and wrong", "OK, on a flat floor", "Resolvable", "OK of those"]
    return Table(name, header, rows)


def gradients(name, kinds):
    rows = [
        [method, n["cases"], n["ok"], n["nan"], n["compared"], n["wrong"]]
        for method, n in _tallied(kinds, 10, count_gradients)
    ]
    header = ["Method", "Cases", "OK", "OK with NaN", "Gradients", "Over 5% off"]
    return Table(name, header, rows)


def fista(b, weights, steps=200):
    """TV denoising by FISTA on the dual (Beck and Teboulle 2009), to be unrolled."""

    def slopes(x):
        return jnp.stack([jnp.diff(x, axis=a, append=x.take(jnp.array([-1]), a)) for a in (0, 1)])

    def primal(p):
        return b - jax.linear_transpose(slopes, b)(p)[0] / 2

    def step(state, k):
        p, ahead = state
        new = ahead + slopes(primal(ahead)) / 4
        new *= (weights / jnp.sqrt(jnp.maximum(jnp.sum(new**2, 0), weights**2)))[None]
        return (new, new + k / (k + 3) * (new - p)), None

    zero = jnp.zeros((2, *b.shape), b.dtype)
    return primal(jax.lax.scan(step, (zero, zero), jnp.arange(steps, dtype=b.dtype))[0][0])


def implicit(b, weights):
    return jaxreg.solve(
        operators.identity(b.shape), b, 1.0, penalty=penalties.TV(weights=weights)
    ).x


def trained(denoise, clean, steps):
    """The loss at each Adam step of one weight map for all patches, and the seconds of a step."""
    noisy = np.float32(clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape))
    adam = optax.adam(0.1)

    def loss(logs):
        return jnp.mean((jax.vmap(denoise, (0, None))(noisy, jnp.exp(logs)) - clean) ** 2)

    @jax.jit
    def step(logs, state):
        value, gradient = jax.value_and_grad(loss)(logs)
        update, state = adam.update(gradient, state)
        return logs + update, state, value

    logs = jnp.full(clean.shape[1:], np.log(0.05), np.float32)
    state, losses, times = adam.init(logs), [], []
    for _ in range(steps + 1):
        start = time.perf_counter()
        logs, state, value = step(logs, state)
        losses.append(float(value))
        times.append(time.perf_counter() - start)
    return np.array(losses), np.mean(times[1:])


def training():
    from skimage.data import camera

    clean = np.float32(camera()[::4, ::4] / 255).reshape(4, 32, 4, 32).swapaxes(1, 2)
    ways = {"`TV(weights=w)`": implicit, "200 steps of FISTA, unrolled": fista}
    found = {name: trained(way, clean.reshape(16, 32, 32), 100) for name, way in ways.items()}
    least = min(seconds for _, seconds in found.values())
    rows = [
        [name, f"{1e3 * losses[0]:.3f}", f"{1e3 * losses[-1]:.3f}", f"{seconds / least:.1f}"]
        for name, (losses, seconds) in found.items()
    ]
    return Table("promise-training", ["Denoiser", "First loss × 10³", "Last", "Time"], rows)


def run():
    yield minimizers("promise", convex_cases.kinds(88, SEED))
    yield gradients("promise-gradients", convex_cases.kinds(33, SEED))
    yield minimizers("promise-further", convex_cases.kinds(14, SEED, further=True), 8)
    yield gradients("promise-further-gradients", convex_cases.kinds(7, SEED, further=True))
    with jax.enable_x64(False):
        table = training()
    yield table
