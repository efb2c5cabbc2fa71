"""A million draws through monte_carlo: its peak memory, and its cost over the work it must do."""

import subprocess
import sys

import jax

import jaxreg
from benchmarks.harness import Table, best_times
from jaxreg import problems, rules

N, NOISE, DRAWS, FEW = 200, 0.01, 1_000_000, 10_000
RULES = {"GCV": rules.GCV(), "Auto": rules.Auto()}


def study(p, name, draws):
    key, accept = jax.random.key(0), [jaxreg.Status.BOUNDARY, jaxreg.Status.PRECISION_LIMIT]
    return jaxreg.monte_carlo(
        key, p.A, p.x, NOISE, draws, RULES[name], accept=accept, progress=False
    )


def peak_megabytes(name, draws):
    """Of a fresh process, with Python, JAX and the compiler in it."""
    command = [sys.executable, "-m", "benchmarks.scale", name, str(draws)]
    return float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def own_peak_megabytes():
    if sys.platform == "linux":  # getrusage would include the parent's peak
        with open("/proc/self/status") as status:
            return next(int(row.split()[1]) for row in status if "VmHWM" in row) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def seconds_per_draw(p, name):
    """Of the noise alone, of the batch solve alone, and of monte_carlo with all that it does."""
    keys = jax.random.split(jax.random.key(0), FEW)
    noise = jax.jit(jax.vmap(lambda key: problems.add_noise(key, p.b, NOISE)))
    solver = jax.jit(jax.vmap(lambda d, b: jaxreg.solve(d, b, RULES[name]), (None, 0)))
    decomposition, B = jaxreg.decompose(p.A), noise(keys)
    parts = best_times({"noise": lambda: noise(keys), "solve": lambda: solver(decomposition, B)})
    whole = best_times({"study": lambda: study(p, name, DRAWS)}, repeats=1)
    return parts["noise"] / FEW, parts["solve"] / FEW, whole["study"] / DRAWS


def run():
    p, costs, memory = problems.phillips(N), [], []
    for name in RULES:
        noise, solve, whole = seconds_per_draw(p, name)
        times = [f"{1e6 * seconds:.2f}" for seconds in (noise, solve, whole)]
        costs.append([name, *times, f"{whole / (noise + solve):.2f}"])
        memory.append([name, *(f"{peak_megabytes(name, draws):.0f}" for draws in (FEW, DRAWS))])
    header = ["Rule", "Noise (µs)", "Solve (µs)", "monte_carlo (µs)", "Over noise + solve"]
    return [
        Table("scale", header, costs),
        Table("scale-memory", ["Rule", f"{FEW:,} draws (MB)", f"{DRAWS:,} draws (MB)"], memory),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(study(problems.phillips(N), sys.argv[1], int(sys.argv[2])))
    print(own_peak_megabytes())
