"""Decomposing with a second-difference L, and solving a batch afterwards."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.batch import batch, draws
from benchmarks.harness import Table, best_times
from jaxreg import operators, rules


def run():
    from easygsvd import gsvd

    p, B = draws(1000, 2000)
    L = operators.difference(1000, order=2)
    dense = np.asarray(p.A), np.asarray(L.to_dense())
    svd = jax.jit(lambda A: jnp.linalg.svd(A, full_matrices=False))
    calls = {
        "one SVD": lambda: svd(p.A),
        "`decompose(A, L)`": lambda: jaxreg.decompose(p.A, L),
        "`easygsvd`": lambda: vars(gsvd(*dense)),
    }
    times = best_times(calls, repeats=5)
    rows = [[name, f"{1e3 * t:.0f}", f"{t / times['one SVD']:.2f}"] for name, t in times.items()]

    forms = {"standard": jaxreg.decompose(p.A), "general": jaxreg.decompose(p.A, L)}
    batches = []
    for name, rule in ("GCV", rules.GCV()), ("Auto", rules.Auto()):
        times = best_times({form: batch(d, B, rule) for form, d in forms.items()})
        batches.append(
            [name, f"{1e3 * times['standard']:.0f}", f"{times['general'] / times['standard']:.2f}"]
        )
    return [
        Table("gsvd", ["Factorization", "Time (ms)", "Over one SVD"], rows),
        Table("general-batch", ["Rule", "Standard form (ms)", "General over standard"], batches),
    ]
