"""The problems on which parameter-choice rules are compared.

`classic()` is the usual set of eight. `broad()` crosses kernels, solutions, shapes and penalties.
Its held-out part has kernels and solutions of its own: judge a rule on it, never tune on it.
Cases come grouped by shape, because each new shape costs a compilation.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

NOISE_LEVELS = (1e-1, 1e-2, 1e-3, 1e-4)
CLASSIC = ("shaw", "phillips", "baart", "deriv2", "inverse_laplace", "heat", "foxgood", "gravity")

# Rows, columns, and the order of the difference penalty (0 for none).
LAYOUTS = (
    (20, 20, 0),
    (24, 60, 0),
    (120, 40, 0),
    (100, 100, 0),
    (24, 60, 1),
    (100, 100, 1),
    (120, 40, 2),
)
SIDE = 10  # Images share the 100 x 100 shape.


class Case(NamedTuple):
    """One problem: the data are `A @ x` plus noise of norm `level * ‖A x‖` at each level."""

    name: str
    family: str
    A: np.ndarray
    x: np.ndarray
    L: np.ndarray | None
    noise_levels: tuple[float, ...] = NOISE_LEVELS


# K(s, t) on the unit square, with its family. Singular values decay exponentially or faster in the
# severe family, and like a power in the mild one.
Kernels = dict[str, tuple[str, Callable[[np.ndarray, np.ndarray], np.ndarray]]]
KERNELS: Kernels = {
    "gaussian": ("severe", lambda s, t: np.exp(-0.5 * ((s - t) / 0.05) ** 2)),
    "lorentzian": ("severe", lambda s, t: 1 / (1 + ((s - t) / 0.1) ** 2)),
    "decay": ("severe", lambda s, t: np.exp(-(10 ** (3 * s - 3 * t)))),
    "integral": ("mild", lambda s, t: 1.0 * (t <= s)),
    "exponential": ("mild", lambda s, t: np.exp(-np.abs(s - t) / 0.2)),
    "abel": ("mild", lambda s, t: (t <= s) / np.sqrt(np.abs(s - t) + 0.01)),
}
HELD_OUT_KERNELS: Kernels = {
    "sech": ("severe", lambda s, t: 1 / np.cosh((s - t) / 0.04)),
    "stieltjes": ("severe", lambda s, t: 1 / (s + t + 0.05)),
    "sinc": ("severe", lambda s, t: np.sinc(12 * (s - t))),
    "box": ("mild", lambda s, t: 1.0 * (np.abs(s - t) < 0.08)),
    "logarithm": ("mild", lambda s, t: np.log(np.abs(s - t) + 0.01)),
    "matern": ("mild", lambda s, t: (1 + 10 * np.abs(s - t)) * np.exp(-10 * np.abs(s - t))),
}

# In these a few rows alone see part of x, so the fit follows those data wherever they lie.
LEVERAGE_KERNELS: Kernels = {
    "even-decay": ("leverage", lambda s, t: np.exp(-5 * (s - s.min() + 0.002) / (0.02 * 150**t))),
    "moments": ("leverage", lambda s, t: t ** (40 * (s - s.min()))),
}
HELD_OUT_LEVERAGE_KERNELS: Kernels = {
    "recovery": ("leverage", lambda s, t: 1 - 2 * np.exp(-s / (0.003 * 200**t))),
    "guinier": ("leverage", lambda s, t: np.exp(-((s * 2 * 30**t) ** 2))),
}


def classic(n: int = 200) -> Iterator[Case]:
    """The eight classic problems. They are as accurate as JAX's mode, so enable 64 bits."""
    from jaxreg import problems

    for name in CLASSIC:
        problem = getattr(problems, name)(n)
        yield Case(name, "classic", np.asarray(problem.A), np.asarray(problem.x), None)


def broad(held_out: bool | None = None) -> Iterator[Case]:
    """The tuning part (`held_out=False`), the held-out part (`True`), or both (`None`)."""
    parts = (False, True) if held_out is None else (held_out,)
    for m, n, order in LAYOUTS:
        L = np.diff(np.eye(n), order, axis=0) if order else None
        for part in parts:
            rng = np.random.default_rng([m, n, order, part])
            for matrix, family, A in _matrices(m, n, part, rng):
                for solution, x in _solutions(n, part, rng).items():
                    yield Case(f"{matrix}/{solution}/{m}x{n}/L{order}", family, A, x, L)
    for part in parts:
        yield from _blurs(part)


def _midpoints(n: int) -> np.ndarray:
    return (np.arange(n) + 0.5) / n


def _bump(t: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


def _matrices(
    m: int, n: int, held_out: bool, rng: np.random.Generator
) -> Iterator[tuple[str, str, np.ndarray]]:
    s, t = _midpoints(m)[:, None], _midpoints(n)[None, :]
    for name, (family, kernel) in (HELD_OUT_KERNELS if held_out else KERNELS).items():
        yield name, family, kernel(s, t) / n

    entries = rng.uniform(size=(m, n)) if held_out else rng.standard_normal((m, n))
    yield "uniform" if held_out else "normal", "random", entries

    rank = min(m, n)
    U, V = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
    condition = 10 if held_out else 3
    yield (
        f"condition{condition}",
        "well-conditioned",
        U * np.geomspace(1, 1 / condition, rank) @ V.T,
    )

    leverage = HELD_OUT_LEVERAGE_KERNELS if held_out else LEVERAGE_KERNELS
    for name, (family, kernel) in leverage.items():
        yield name, family, kernel(s, t) / n


def _solutions(n: int, held_out: bool, rng: np.random.Generator) -> dict[str, np.ndarray]:
    t = _midpoints(n)
    if held_out:
        return {
            "cubic": 1 + t - 6 * t**2 + 5 * t**3,
            "tent": np.maximum(0, 1 - np.abs(t - 0.4) / 0.25),
            "sawtooth": (2.5 * t) % 1,
            "peaks": 0.1 + _bump(t, 0.25, 0.015) + 0.6 * _bump(t, 0.7, 0.03),
            "chirp": np.sin(8 * np.pi * t**2),
            "speckle": 1 + 0.5 * rng.standard_normal(n),
        }
    spikes = np.zeros(n)
    spikes[[n // 5, n // 2, 3 * n // 4]] = 1, 0.5, 0.8
    return {
        "arch": np.sin(np.pi * t),
        "growth": np.exp(2 * t),
        "bumps": _bump(t, 0.3, 0.08) + 0.5 * _bump(t, 0.7, 0.05),
        "steps": 1.0 * (t > 0.2) - 0.6 * (t > 0.55),
        "walk": np.cumsum(rng.standard_normal(n)),
        "spikes": spikes,
        "wave": np.sin(7 * np.pi * t),
    }


def _blurs(held_out: bool) -> Iterator[Case]:
    u, v = (axis.ravel() for axis in np.meshgrid(_midpoints(SIDE), _midpoints(SIDE)))
    pixels = SIDE * np.hypot(u[:, None] - u, v[:, None] - v)
    radius = np.hypot(u - 0.45, v - 0.55)
    stars = np.zeros(SIDE**2)
    stars[[12, 37, 64, 88]] = 1, 0.4, 0.7, 0.9
    if held_out:
        blurs = {"moffat": (1 + (pixels / 2) ** 2) ** -2.5, "defocus": 1.0 * (pixels < 2.1)}
        images = {"ring": _bump(radius, 0.3, 0.08), "tiles": 1.0 * ((u < 0.5) ^ (v < 0.3))}
    else:
        blurs = {"narrow": _bump(pixels, 0, 0.8), "wide": _bump(pixels, 0, 1.6)}
        images = {"blob": _bump(radius, 0, 0.2), "disc": 1.0 * (radius < 0.3), "stars": stars}

    D, identity = np.diff(np.eye(SIDE), axis=0), np.eye(SIDE)
    gradient = np.vstack([np.kron(D, identity), np.kron(identity, D)])
    for order, L in enumerate((None, gradient)):
        for blur, A in blurs.items():
            for image, x in images.items():
                yield Case(f"{blur}/{image}/{SIDE**2}x{SIDE**2}/L{order}", "image", A, x, L)
