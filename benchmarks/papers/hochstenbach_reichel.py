"""M. E. Hochstenbach and L. Reichel, An iterative method for Tikhonov regularization with a general
linear regularization operator, 2010."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from skimage import data, transform

import jaxreg
from benchmarks.harness import Table
from benchmarks.papers import _spread
from jaxreg import Status, methods, operators, problems, rules


class Case(NamedTuple):
    """`smooth` penalizes differences, not the size of x. `split` leaves the span of W free."""

    example: str
    steps: int
    smooth: bool
    split: bool = False
    eta: float = 1.1


NOISE = {"4.1": 1e-3, "4.2": 1e-3, "4.3": 5e-3, "4.4": 1e-3}

# Section 4: relative errors, from one draw each. None marks a case that has no printed figure.
PUBLISHED = {
    Case("4.1", 5, smooth=False): 0.16,
    Case("4.1", 10, smooth=False): 0.16,
    Case("4.1", 5, smooth=True): 0.10,
    Case("4.1", 10, smooth=True): 0.10,
    Case("4.2", 10, smooth=False): 0.17,
    Case("4.2", 10, smooth=True): 0.18,
    Case("4.2", 5, smooth=False, split=True): 3.7e-3,
    Case("4.2", 5, smooth=True, split=True): 2.4e-3,
    Case("4.2", 5, smooth=False, split=True, eta=1.0): None,
    Case("4.2", 5, smooth=True, split=True, eta=1.0): None,
    Case("4.3", 20, smooth=True): 2.36e-2,
    Case("4.3", 30, smooth=True): 2.31e-2,
    Case("4.3", 40, smooth=True): 2.30e-2,
    Case("4.3", 20, smooth=True, split=True): 1.26e-2,
    Case("4.3", 20, smooth=False, split=True): None,
    Case("4.4", 50, smooth=True): 6.91e-2,
    Case("4.4", 50, smooth=True, split=True): None,
}


@functools.cache
def problem(example):
    """The paper's images are not available, so those of 4.3 and 4.4 are stand-ins."""
    return {
        "4.1": lambda: problems.baart(1000),
        "4.2": lambda: problems.deriv2(1000, example=2),
        "4.3": lambda: problems.blur(91),
        "4.4": lambda: problems.blur(transform.resize(data.camera(), (91, 91))),
    }[example]()


def study(case, draws):
    p, level = problem(case.example), NOISE[case.example]
    L = operators.difference(p.x.size, order=2) if p.x.ndim == 1 else operators.gradient(p.x.shape)
    W = np.vander(np.arange(1.0, p.x.size + 1), 3)
    return jaxreg.monte_carlo(
        jax.random.key(0),
        p.A,
        p.x,
        level,
        draws,
        rules.Discrepancy(level * np.linalg.norm(p.b), eta=case.eta),
        method=methods.GolubKahan(case.steps),
        L=L if case.smooth else None,
        unpenalized=W if case.split else None,
        accept=[Status.NOISE_TOO_LARGE],  # the table and the tests look at the statuses
        progress=False,
    )


def tables():
    rows = []
    for case, published in PUBLISHED.items():
        found = study(case, draws=100 if case.example < "4.3" else 10)
        penalty = "L₂" if problem(case.example).x.ndim == 1 else "gradient"
        setting = [penalty if case.smooth else "I", "yes" if case.split else "no"]
        statuses = ", ".join(f"`{Status(code).name}`" for code in np.unique(found.statuses))
        figures = [f"{published:#.{2 if case.example < '4.3' else 3}g}" if published else ""]
        figures += _spread.cells(found.errors, "#.3g")
        rows.append([case.example, *setting, case.steps, case.eta, *figures, statuses])
    header = ["Example", "L", "W", "Steps", "η", "Paper", *_spread.HEADER, "Status"]
    return [Table("hochstenbach-reichel", header, rows)]
