"""P. C. Hansen, Numerical tools for analysis and solution of Fredholm integral equations of the
first kind, 1992."""

import numpy as np

import jaxreg
from benchmarks.harness import Table
from benchmarks.papers import _spread
from jaxreg import analysis, methods, problems, rules

# Section 8.1. All but the first come from one draw of the noise.
SIGMA_13 = 4.7e-7
PUBLISHED = {
    "noise level": 9.0e-8,
    "L-curve λ": 1.1e-7,
    "residual norm at the corner": 6.8e-7,
    "solution norm at the corner": 8.0,
    "GCV λ": 7.4e-7,
    "Tikhonov against TSVD": 5.8e-3,
    "Tikhonov against LSQR": 5.8e-3,
}


def shaw(draws=1000):
    """The matrix of section 8.1, and its data in columns, with noise of deviation 1e-7."""
    p = problems.shaw(64)
    noise = np.random.default_rng(0).normal(scale=1e-7, size=(draws, 64))
    return p.A, (np.asarray(p.b) + noise).T


def section_8_1(A, B):
    """The Picard analysis, and the quantities of PUBLISHED, for each column of B."""
    decomposition = jaxreg.decompose(A)
    picard = analysis.picard(decomposition, B)
    corner = jaxreg.solve(decomposition, B, rules.LCurve())
    tikhonov = np.asarray(jaxreg.solve(decomposition, B, decomposition.gamma[12]).x)

    def distance(method):
        x = jaxreg.solve(decomposition, B, 13, method=method).x
        return np.linalg.norm(tikhonov - np.asarray(x), axis=0) / np.linalg.norm(tikhonov, axis=0)

    return picard, {
        "noise level": picard.noise,
        "L-curve λ": corner.param,
        "residual norm at the corner": corner.residual_norm,
        "solution norm at the corner": corner.penalty_norm,
        "GCV λ": jaxreg.solve(decomposition, B, rules.GCV()).param,
        "Tikhonov against TSVD": distance(methods.TSVD()),
        "Tikhonov against LSQR": distance(methods.LSQR(max_steps=13)),
    }


def section_8_2():
    """The Picard analysis of equation (29), which has no solution."""
    p = problems.ursell(64)
    return analysis.picard(p.A, p.b)


def _verdict(picard):
    holds = np.asarray(picard.satisfied)
    medians = f"{np.median(picard.growth):.2f}", f"{np.median(picard.usable):.0f}"
    return [f"holds in {holds.sum()} of {holds.size}", *medians]


def tables():
    picard, found = section_8_1(*shaw())
    rows = [["σ₁₃", f"{SIGMA_13:.2g}", "", f"{picard.gamma[12, 0]:.3g}", ""]]
    for name, published in PUBLISHED.items():
        rows.append([name, f"{published:#.2g}", *_spread.cells(found[name], "#.3g")])
    verdicts = [
        ["8.1, `shaw`", "holds", *_verdict(picard)],
        ["8.2, `ursell`", "fails", *_verdict(section_8_2())],
    ]
    return [
        Table("hansen", ["Quantity", "Paper", *_spread.HEADER], rows),
        Table("hansen-picard", ["Section", "Paper", "Ours", "Growth p", "Usable modes"], verdicts),
    ]
