"""The problem and the cases that the flags ask for."""

import argparse
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg import methods, operators, penalties, problems, rules


def _shapes(side: int) -> Array:
    """A disc, a frame, a triangle and three bars, each of one brightness."""
    v, u = np.ogrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    disc = np.hypot(u - 0.28, v - 0.28) < 0.18
    frame = np.abs(np.maximum(np.abs(u - 0.73), np.abs(v - 0.28)) - 0.125) < 0.045
    triangle = (v < 0.9) & (np.abs(u - 0.28) < 0.6 * (v - 0.56))
    bars = (np.abs(v - 0.74) < 0.16) & (np.abs(u - 0.73) < 0.19) & ((u - 0.54) % 0.152 < 0.076)
    return jnp.asarray(0.1 + 0.9 * disc + 0.6 * frame + 0.4 * triangle + 0.7 * bars)


def _deblur(side: int) -> problems.Problem:
    """Flat shapes under a Gaussian blur that grows with it."""
    x, deviation = _shapes(side), side / 32
    offsets = np.arange(-int(3 * deviation), int(3 * deviation) + 1)
    taps = np.exp(-0.5 * (offsets / deviation) ** 2)
    psf = np.outer(taps, taps) / taps.sum() ** 2
    A = operators.convolution(psf.astype(x.dtype), x.shape, "periodic")
    return problems.Problem(A, x, A @ x)


def _ct(side: int) -> problems.Problem:
    """Shepp and Logan's phantom, from a third as many angles as it has pixels across."""
    x = problems.tomography(side, angles=1).x
    angles = np.linspace(0, 180, max(side // 3, 2), endpoint=False, dtype=x.dtype)
    A = operators.radon(x.shape, angles, side)
    return problems.Problem(A, x, A @ x)


def problem_of(options: argparse.Namespace) -> problems.Problem:
    own = {"deblur": _deblur, "ct": _ct}
    return (own.get(options.problem) or getattr(problems, options.problem))(options.size)


def _derivative(order: int, shape: tuple[int, ...]) -> Any:
    if order == 0:
        return None
    return operators.difference(shape[0], order) if len(shape) == 1 else operators.gradient(shape)


def _rule(name: Any, problem: problems.Problem, level: float) -> Any:
    if name in ("Discrepancy", "UPRE"):
        return getattr(rules, name)(level * np.linalg.norm(np.asarray(problem.b)))
    if name == "Oracle":
        return rules.Oracle(problem.x)
    return getattr(rules, name)() if isinstance(name, str) else name


def cases_of(options: argparse.Namespace, problem: problems.Problem) -> tuple[Any, dict[str, Any]]:
    """The cases for `compare`, and the keywords that they share."""
    L = _derivative(options.order, problem.x.shape)
    params = [_rule(name, problem, options.noise) for name in dict.fromkeys(options.rule)]
    shared: dict[str, Any] = {"bounds": (0, None)} if options.nonnegative else {}
    if set(options.penalty) == {"Quadratic"}:  # all cases then share one decomposition
        ways = [getattr(methods, name)() for name in dict.fromkeys(options.method)]
        return itertools.product(ways, params), shared | {"L": L}
    known = {"Quadratic": penalties.Quadratic(L), "TV": penalties.TV(), "L1": penalties.L1(L)}
    ways = [known[name] for name in dict.fromkeys(options.penalty)]
    # In a batch, every solve of a search would wait for the slowest.
    return itertools.product(ways, params), shared | {"batch_size": 1}
