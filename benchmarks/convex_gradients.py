"""Gradients on the random convex problems, against finite differences of CVXPY's minimizers."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import convex_cases as cases
from jaxreg import Status

ALLOWED = 0.05


def _directions(case, rng):
    """For each input, the size of a unit change in each entry, and random factors on those."""
    v = {name: np.float64(value) for name, value in case.numbers.items()}
    data = case.unit * abs(cases.matrix(case.kind, v["A"])).sum(1).mean()
    sizes = {
        "b": np.sqrt(v["b"]) if case.kind.likelihood == "Poisson" else np.full(v["b"].shape, data),
        "lam": v["lam"],
        "A": v["A"] / (1 + case.level / case.unit),
    }
    if "weighted" in case.kind.penalty:
        sizes["w"] = np.where(np.isinf(v["w"]), 0, v["w"])
    factors = {name: rng.normal(size=np.shape(size)) for name, size in sizes.items()}
    factors["lam"] = np.ones(())
    if v["A"].ndim == 1:
        factors["A"] = (factors["A"] + factors["A"][::-1]) / 2**0.5  # the PSF stays symmetric
    if "duplicate" in case.notes:  # and so do twin columns, or x would jump
        factors["A"][:, 1] = factors["A"][:, 0]
    return {name: (sizes[name], factors[name]) for name in sizes}


def _probe(case, rng):
    """The c of the loss ⟨c, x⟩. Where x need not be unique, the loss reads only A x."""
    A, seen = cases.matrix(case.kind, case.numbers["A"]), case.numbers["seen"]
    unique = not case.kind.masked and "duplicate" not in case.notes
    c = rng.normal(size=A.shape[1]) if unique else A.T @ (seen * rng.normal(size=len(seen)))
    return c / np.linalg.norm(c)


@functools.cache
def gradient(kind):
    def loss(varied, numbers, c):
        found = cases.solve(kind, numbers | varied)
        return jnp.vdot(c, found.x), found.status

    return jax.jit(jax.grad(loss, has_aux=True))


def _error(case, best, c, name, direction, slope, scale):
    """The least over both sides of any kink, and over steps. None if no two differences agree.

    Each step may be spoiled: a long one by a kink nearby, and a short one by CVXPY's own error.
    """
    least, rights = np.inf, []
    for step in 1e-4, -1e-4, 1e-3, -1e-3, 1e-5, -1e-5, 1e-2, -1e-2, 1e-6, -1e-6:
        moved = case.numbers | {name: np.float64(case.numbers[name]) + step * direction}
        if (other := cases.minimizer(case, moved)) is not None:
            rights.append(c @ (other - best) / step)
            # One slope can be small by chance, so it is measured against that for a typical c.
            usual = np.linalg.norm(other - best) / abs(step) / best.size**0.5
            size = max(abs(rights[-1]), scale, usual if name == "lam" else 0)
            least = min(least, abs(slope - rights[-1]) / size)
        if least <= ALLOWED:
            return least
    pairs = itertools.combinations(rights, 2)
    return least if any(abs(p - q) <= 0.02 * max(abs(p), scale) for p, q in pairs) else None


def outcomes(kind, seeds):
    """For each case: the status, and by input the relative error, or NaN if the gradient is."""
    for seed in seeds:
        case, rng = cases.draw(kind, seed), np.random.default_rng(seed)
        if (best := cases.minimizer(case)) is None:
            continue
        directions, c = _directions(case, rng), _probe(case, rng)
        with jax.enable_x64(kind.dtype == "float64"):
            varied = {name: case.numbers[name] for name in directions}
            found, status = gradient(kind)(
                varied, case.numbers, np.asarray(c / case.unit, kind.dtype)
            )
        errors = {}
        for name, (size, factor) in directions.items() if status == Status.OK else ():
            g = np.float64(found[name]) * size
            # A random direction gives a slope of about ‖g‖. Far smaller ones count as zero.
            scale = max(np.linalg.norm(g), 1e-2 if name == "b" else 1e-3)
            args = case, best, c, name, size * factor, np.sum(g * factor), scale
            errors[name] = _error(*args) if np.all(np.isfinite(g)) else np.nan
        yield case, Status(int(status)), {k: e for k, e in errors.items() if e is not None}
