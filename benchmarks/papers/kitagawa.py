"""T. Kitagawa, A numerical method to estimate the optimal regularization parameter, 1988."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.harness import Table
from benchmarks.papers import _spread
from jaxreg import problems, rules


class Errors(NamedTuple):
    """The largest error of f(t) at the best μ and at the rule's, and the ratio of their logs."""

    best: float
    chosen: float
    ratio: float


# Section 5, as printed. The eighth of example 1 has a wrong exponent: it is 5.3e-12.
SINGULAR_VALUES = {
    1: [6.0, 4.7e-1, 1.6e-2, 3.3e-4, 5.2e-6, 6.3e-8, 6.3e-10, 5.3e-13, 3.8e-14],
    2: [8.5, 3.8e-1, 2.0e-3, 4.1e-6, 4.3e-9, 2.7e-12, 1.2e-15],
}

# Experiments 1-1 to 2-3, one draw each, by example and standard deviation of the noise.
PUBLISHED = {
    (1, 0.0): Errors(1.08e-7, 1.96e-7, 0.96),
    (1, 1e-8): Errors(8.94e-6, 5.25e-5, 0.85),
    (1, 1e-4): Errors(3.80e-4, 5.72e-3, 0.66),
    (2, 0.0): Errors(5.04e-7, 5.11e-7, 1.0),
    (2, 1e-8): Errors(5.8e-9, 1.3e-8, 0.96),
    (2, 1e-4): Errors(4.37e-3, 4.04e-2, 0.59),
}

# Table 5 lists experiment 2-2, and contradicts its summary above. These are its least error, and
# its error in the row of least ζ.
TABLE_5 = Errors(4.09e-5, 1.219e-3, np.log(1.219e-3) / np.log(4.09e-5))

MU = 10 ** (-np.arange(97) / 4)
"""Where the best μ = λ² is sought: in quarter decades, as in the paper's tables."""


def singular_values(example):
    p = problems.kitagawa(example)
    return np.asarray(jaxreg.decompose(p.A, p.L).gamma)


def noisy_data(example, noise, draws=1000):
    """The exact g(sᵢ) plus noise, in columns."""
    p = problems.kitagawa(example)
    return (np.asarray(p.g(p.s)) + noise * np.random.default_rng(0).normal(size=(draws, 20))).T


@jax.jit
def _errors(decomposition, B, discretization, t, f):
    splines = discretization.evaluate(jnp.eye(19), t)

    def error(solution):
        return jnp.max(jnp.abs(splines @ solution.x - f[:, None]), axis=0)

    solution = jaxreg.solve(decomposition, B, rules.Kitagawa())
    on_grid = jax.lax.map(lambda lam: error(jaxreg.solve(decomposition, B, lam)), MU**0.5)
    best = jnp.minimum(on_grid.min(axis=0), error(solution))
    return solution, Errors(best, error(solution), jnp.log(error(solution)) / jnp.log(best))


def experiment(example, noise):
    """The rule's `Solution`, and the `Errors`, for each column of `noisy_data`."""
    p, t = problems.kitagawa(example), np.linspace(0, 1, 129)
    B = noisy_data(example, noise)
    return jax.device_get(_errors(jaxreg.decompose(p.A, p.L), B, p.discretization, t, p.f(t)))


def tables():
    columns = []
    for example, printed in SINGULAR_VALUES.items():
        ours = singular_values(example)[: len(printed)]
        columns += [[f"{value:.1e}" for value in printed], [f"{value:.2e}" for value in ours]]
    values = [[i, *row] for i, row in enumerate(itertools.zip_longest(*columns, fillvalue=""), 1)]

    rows = []
    for (example, noise), published in PUBLISHED.items():
        _, found = experiment(example, noise)
        sources = {"": published} | (
            {", table 5": TABLE_5} if (example, noise) == (2, 1e-8) else {}
        )
        for source, paper in sources.items():
            row = [f"{example}{source}", f"{noise:.0e}" if noise else "rounding"]
            row += [f"{paper.best:.1e} / {np.median(found.best):.1e}"]
            row += [f"{paper.chosen:.1e} / {np.median(found.chosen):.1e}"]
            rows.append([*row, f"{paper.ratio:.2f}", *_spread.cells(found.ratio, ".2f")])
    names = ["i", "Example 1, paper", "Ours", "Example 2, paper", "Ours"]
    header = ["Example", "Noise", "Least error", "The rule's error", "Ratio, paper"]
    return [
        Table("kitagawa-singular-values", names, values),
        Table("kitagawa", [*header, *_spread.HEADER], rows),
    ]
