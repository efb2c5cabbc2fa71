"""The cost of value and gradient over that of the value alone."""

import jax
import jax.numpy as jnp

import jaxreg
from benchmarks.batch import draws, named_rules
from benchmarks.harness import Table, best_times, temporary_bytes
from jaxreg import operators


def row(label, loss, first, *rest):
    """`loss` is differentiated in its first argument."""
    forward, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    calls = {"forward": lambda: forward(first, *rest), "both": lambda: both(first, *rest)}
    times = best_times(calls, repeats=5)
    memory = temporary_bytes(both, first, *rest) / first.nbytes
    ratio = times["both"] / times["forward"]
    return [label, f"{1e3 * times['forward']:.0f}", f"{ratio:.1f}", f"{memory:.0f}"]


def in_b(name, dtype=jnp.float64):
    p, B = draws(200, 10_000)
    rule = named_rules(p)[name]

    def loss(B, decomposition):
        x = jax.vmap(lambda b: jaxreg.solve(decomposition, b, rule).x)(B)
        return jnp.sum((x - p.x.astype(dtype)) ** 2)

    label = f"b, 10,000 draws, {name}" + ", float32" * (dtype is jnp.float32)
    return row(label, loss, B.astype(dtype), jaxreg.decompose(p.A.astype(dtype)))


def in_A(name, order=0):
    p, B = draws(1000, 1)
    rule, L = named_rules(p)[name], operators.difference(1000, order) if order else None

    def loss(A, b):
        return jnp.sum((jaxreg.solve(A, b, rule, L=L).x - p.x) ** 2)

    return row(f"A, n = 1000, {name}" + ", second difference" * bool(order), loss, p.A, B[0])


def run():
    names = ["fixed λ", "GCV", "discrepancy", "Auto"]
    rows = [*map(in_b, names), in_b("Auto", jnp.float32), *map(in_A, names), in_A("Auto", order=2)]
    header = ["Gradient in", "Forward (ms)", "Value and gradient over forward", "Memory over input"]
    return [Table("gradients", header, rows)]
