"""`solve_nonlinear` over many draws from a flat start, and against a loop over SciPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxreg
from benchmarks.harness import Table, best_times, first_call
from jaxreg import Status, problems

DRAWS, FOR_BEST, BLOCK = 1000, 100, 20
LEVELS = np.geomspace(0.001, 0.05, BLOCK)
FACTORS = 2.0 ** (np.arange(-6, 7) / 2)


def draws(p, levels):
    keys = jax.random.split(jax.random.key(27), DRAWS)
    noisy = jax.vmap(lambda key, level: problems.add_noise(key, p.b, level))
    return noisy(keys, np.resize(levels, DRAWS))


def with_weak_onset(p):
    """Autoconvolution without the fall of its background."""
    x = p.x - 1.5 * jnp.exp(-p.t / 0.15)
    return dataclasses.replace(p, x=x, b=p.A(x))


def accuracy(name, p):
    B = draws(p, LEVELS)

    def solved(b, *lam, start=p.start):
        return jaxreg.solve_nonlinear(p.A, b, start, *lam, L=p.L)

    def error(x):
        return jnp.linalg.norm(x - p.x) / jnp.linalg.norm(p.start - p.x)

    def least_error(b, x, lam):
        return jax.lax.map(lambda lam: error(solved(b, lam, start=x).x), lam * FACTORS).min()

    each = jax.jit(lambda B, start: jax.lax.map(lambda b: solved(b, start=start), B))
    found, ideal = each(B, p.start), each(B, p.x)
    errors, ok = np.array(jax.vmap(error)(found.x)), np.array(found.status == Status.OK)
    astray = ~(errors <= 1.5 * jax.vmap(error)(ideal.x))
    first = B[:FOR_BEST], found.x[:FOR_BEST], found.param[:FOR_BEST]
    least = jax.jit(lambda rows: jax.lax.map(lambda row: least_error(*row), rows))(first)
    ratios = np.quantile(np.maximum(errors[:FOR_BEST] / least, 1), [0.5, 0.95])
    figures = (~ok).sum(), (ok & astray).sum(), *(f"{v:.2f}" for v in ratios)
    return [name, *figures, f"{np.median(found.steps):.0f}"]


def against_scipy():
    p = problems.sounding()
    B, L = draws(p, 0.01), np.diff(np.eye(len(p.x)), axis=0)
    batch = jax.jit(jax.vmap(lambda b: jaxreg.solve_nonlinear(p.A, b, p.start, L=p.L)))
    lams = np.asarray(batch(B).param)

    def residuals(x, b, lam):
        return jnp.append(p.A(x) - b, lam * L @ x)

    fn, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def loop():
        rows = zip(np.asarray(B), lams, strict=True)
        return [scipy.optimize.least_squares(fn, p.start, jacobian, args=row).x for row in rows]

    calls = {"SciPy, told each λ": loop, "`jit(vmap(solve_nonlinear))`": lambda: batch(B)}
    times = best_times(calls, repeats=1)
    first = next(iter(times.values()))
    rows = [[name, f"{t:.1f}", f"{t / first:.2f}"] for name, t in times.items()]
    return Table("nonlinear-batch", ["1,000 soundings", "Time (s)", "Over SciPy"], rows)


def coefficient():
    p = problems.conductivity(64)
    b, found = problems.add_noise(jax.random.key(0), p.b, 0.01), []

    def solved(b):
        return jaxreg.solve_nonlinear(p.A, b, p.start, L=p.L)

    program = jax.jit(solved).lower(b).compile()
    time = first_call(lambda: found.append(program(b)) or found)
    memory = program.memory_analysis().temp_size_in_bytes / (b.nbytes * p.x.size)
    error = np.linalg.norm(found[0].x - p.x) / np.linalg.norm(p.x)
    row = [f"{time:.0f}", found[0].steps, f"{memory:.2f}", f"{error:.3f}"]
    header = ["Time (s)", "Steps", "Memory over the Jacobian's", "Relative error", "Status"]
    return Table("nonlinear-large", header, [[*row, Status(found[0].status).name]])


def run():
    header = ["Problem", "Not OK", "OK and astray", "Median", "95%", "Steps"]
    with jax.enable_x64(False):
        names = "sounding", "conductivity", "autoconvolution"
        rows = [accuracy(f"`{name}`", getattr(problems, name)()) for name in names]
        rows.append(accuracy("with a weak onset", with_weak_onset(problems.autoconvolution())))
    yield Table("nonlinear", header, rows)
    yield against_scipy()
    with jax.enable_x64(False):
        table = coefficient()
    yield table
