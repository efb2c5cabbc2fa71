"""The classic first-kind equations ∫ K(s, t) f(t) dt = g(s), as in Hansen's Regularization Tools.

They are computed in NumPy float64 and rounded once, so they are as accurate as the default dtype
allows and nothing is compiled. "Midpoint" means A = h·K(sᵢ, tⱼ) and x = f(tⱼ). "Galerkin" means
orthonormal boxes: A = ∬K / √(h_s h_t) and x = ∫f / √h_t.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import hankel, toeplitz
from scipy.special import exprel

from jaxreg._core.checks import as_count
from jaxreg._discretize.nodes import laguerre, legendre, midpoint
from jaxreg.problems._problem import Problem, check_example, in_default_float

Function = Callable[[np.ndarray], np.ndarray]


def shaw(n: int) -> Problem:
    """Light through a slit, severely ill-posed. Midpoint rule on [−π/2, π/2].

    K = (cos s + cos t)² (sin u / u)² with u = π (sin s + sin t), and
    f = 2 exp(−6 (t − 0.8)²) + exp(−2 (t + 0.5)²).

    Args:
        n: The number of unknowns and of data.

    Example:
        >>> from jaxreg import problems
        >>> problems.shaw(20).A.shape
        (20, 20)
    """
    t, h = _boxes(n, -np.pi / 2, np.pi / 2)
    cos, sin = np.cos(t), np.sin(t)
    K = (np.add.outer(cos, cos) * np.sinc(np.add.outer(sin, sin))) ** 2
    f = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
    return _problem(h * K, f, t, t)


def phillips(n: int) -> Problem:
    """Convolution with a cosine bump, moderately ill-posed. Galerkin on [−6, 6].

    K = φ(s − t) and f = φ, where φ(u) = 1 + cos(πu/3) for |u| < 3 and 0 elsewhere.

    Args:
        n: The number of unknowns and of data.

    Example:
        >>> from jaxreg import problems
        >>> problems.phillips(20).A.shape
        (20, 20)
    """
    t, h = _boxes(n, -6, 6)

    def bump(u: np.ndarray) -> np.ndarray:
        return 2 * np.cos(np.pi * u / 6) ** 2

    column = _box_pair_integral(bump, h * np.arange(n), h, support=3) / h
    x = _integral(bump, t - h / 2, t + h / 2, support=3) / np.sqrt(h)
    return _problem(toeplitz(column), x, t, t)


def baart(n: int) -> Problem:
    """K = exp(s cos t) and f = sin t, severely ill-posed. Galerkin, s in [0, π/2], t in [0, π].

    Args:
        n: The number of unknowns and of data.

    Example:
        >>> from jaxreg import problems
        >>> problems.baart(20).A.shape
        (20, 20)
    """
    s, h_s = _boxes(n, 0, np.pi / 2)
    t, h_t = _boxes(n, 0, np.pi)
    # The integral over s has a closed form. Over t, narrow boxes reach rounding with few nodes.
    mean = np.zeros((n, n))
    for node, weight in zip(*legendre(24 if n < 200 else 3), strict=True):
        cos = np.cos(t + (node - 0.5) * h_t)
        mean += np.exp(np.outer(s - h_s / 2, cos)) * (weight * exprel(h_s * cos))
    x = 2 * np.sin(t) * np.sin(h_t / 2) / np.sqrt(h_t)
    return _problem(np.sqrt(h_s * h_t) * mean, x, s, t)


def deriv2(n: int, example: int = 1) -> Problem:
    """The second derivative, mildly ill-posed. Galerkin on [0, 1].

    K = min(s, t) (max(s, t) − 1) is the Green's function of g″ = f with g(0) = g(1) = 0.

    Args:
        n: The number of unknowns and of data.
        example: 1 for f = t, 2 for f = eᵗ, 3 for f = min(t, 1 − t).

    Example:
        >>> from jaxreg import problems
        >>> problems.deriv2(20, example=2).A.shape
        (20, 20)
    """
    check_example(example, 3)
    t, h = _boxes(n, 0, 1)
    # The mean of a linear piece is its value at the centre; a kink in the box adds a constant.
    mean_K = np.minimum.outer(t, t) * (np.maximum.outer(t, t) - 1) + h / 6 * np.eye(n)
    mean_f = {
        1: t,
        2: np.exp(t - h / 2) * exprel(h),
        3: np.minimum(t, 1 - t) - h / 4 * (2 * np.arange(n) + 1 == n),
    }[example]
    return _problem(h * mean_K, np.sqrt(h) * mean_f, t, t)


def inverse_laplace(n: int, example: int = 1) -> Problem:
    """The Laplace transform K = exp(−s t) at sᵢ = 10 i/n. Gauss–Laguerre in t, with x = f(tⱼ).

    Args:
        n: The number of unknowns and of data.
        example: 1 for f = e^(−t/2), 2 for 1 − e^(−t/2), 3 for t² e^(−t/2), 4 for a unit step
            at t = 2.

    Example:
        >>> from jaxreg import problems
        >>> problems.inverse_laplace(20, example=2).A.shape
        (20, 20)
    """
    check_example(example, 4)
    t, weights = laguerre(as_count(n, "n"))
    s = 10 * np.arange(1, n + 1) / n
    f = {
        1: np.exp(-t / 2),
        2: -np.expm1(-t / 2),
        3: t**2 * np.exp(-t / 2),
        4: np.where(t > 2, 1.0, 0.0),
    }[example]
    return _problem(np.exp(-np.outer(s, t)) * weights, f, s, t)


def foxgood(n: int) -> Problem:
    """K = √(s² + t²) and f = t, severely ill-posed. Midpoint rule on [0, 1].

    Args:
        n: The number of unknowns and of data.

    Example:
        >>> from jaxreg import problems
        >>> problems.foxgood(20).A.shape
        (20, 20)
    """
    t, h = _boxes(n, 0, 1)
    return _problem(h * np.hypot.outer(t, t), t, t, t)


def gravity(n: int) -> Problem:
    """The vertical pull of a line of mass at depth d = 0.25. Midpoint rule on [0, 1].

    K = d (d² + (s − t)²)^(−3/2) and f = sin πt + ½ sin 2πt.

    Args:
        n: The number of unknowns and of data.

    Example:
        >>> from jaxreg import problems
        >>> problems.gravity(20).A.shape
        (20, 20)
    """
    t, h = _boxes(n, 0, 1)
    depth = 0.25
    column = h * depth / np.hypot(depth, h * np.arange(n)) ** 3
    return _problem(toeplitz(column), np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2, t, t)


def heat(n: int) -> Problem:
    """Inverse heat conduction, a Volterra equation. Midpoint rule on [0, 1], with sᵢ = i/n.

    K = k(s − t) for s > t, where k(u) = u^(−3/2) exp(−1/(4u)) / (2√π). The solution is a pulse
    that peaks at 1/8 and is zero after 1/2, sampled at the right end of each cell.

    Args:
        n: The number of unknowns and of data.

    Example:
        >>> from jaxreg import problems
        >>> problems.heat(20).A.shape
        (20, 20)
    """
    t, h = _boxes(n, 0, 1)
    i = np.arange(1, n + 1)
    column = h * t**-1.5 * np.exp(-1 / (4 * t)) / (2 * np.sqrt(np.pi))
    tau = 20 * i / n
    f = np.select(
        [tau < 2, tau < 3, 2 * i <= n],
        [3 * tau**2 / 16, 0.75 + (tau - 2) * (3 - tau), 0.75 * np.exp(-2 * (tau - 3))],
    )
    return _problem(toeplitz(column, np.zeros(n)), f, i / n, t)


def wing(n: int) -> Problem:
    """K = t exp(−s t²), with a discontinuous f: 1 on (⅓, ⅔) and 0 elsewhere.

    Midpoint rule on [0, 1], with x = √h·f(tⱼ).

    Args:
        n: The number of unknowns and of data.

    Example:
        >>> from jaxreg import problems
        >>> problems.wing(20).A.shape
        (20, 20)
    """
    t, h = _boxes(n, 0, 1)
    f = (t > 1 / 3) & (t < 2 / 3)
    return _problem(h * t * np.exp(-np.outer(t, t**2)), np.sqrt(h) * f, t, t)


def ursell(n: int) -> Problem:
    """K = 1/(1 + s + t) and g = 1. Galerkin on [0, 1].

    No square-integrable f solves it, so `x` is None and the Picard condition fails.

    Args:
        n: The number of unknowns and of data.

    Example:
        >>> from jaxreg import problems
        >>> problems.ursell(20).A.shape
        (20, 20)
    """
    t, h = _boxes(n, 0, 1)
    entries = _box_pair_integral(lambda u: 1 / (1 + u), h * np.arange(1, 2 * n), h) / h
    A = hankel(entries[:n], entries[n - 1 :])
    return in_default_float(Problem(A, None, np.full(n, np.sqrt(h)), t, t))


def _problem(A: np.ndarray, x: np.ndarray, s: np.ndarray, t: np.ndarray) -> Problem:
    """Form b in float64, then round everything to JAX's default float."""
    return in_default_float(Problem(A, x, A @ x, s, t))


def _boxes(n: int, lower: float, upper: float) -> tuple[np.ndarray, float]:
    """The centres and the width of n equal boxes."""
    nodes, _ = midpoint(as_count(n, "n"))
    return lower + (upper - lower) * nodes, (upper - lower) / n


def _integral(f: Function, lower: np.ndarray, upper: np.ndarray, support: float) -> np.ndarray:
    """∫ f between each pair of limits, for f smooth on |u| < support and zero outside.

    Differences of antiderivatives would cancel on narrow boxes; Gauss's rule does not.
    """
    lower, upper = np.clip([lower, upper], -support, support)
    nodes, weights = legendre(16)
    return (upper - lower) * (weights @ f(lower + np.outer(nodes, upper - lower)))


def _box_pair_integral(
    k: Function, centre: np.ndarray, h: float, support: float = np.inf
) -> np.ndarray:
    """∬ k(s ± t) over two boxes of width h: the integral of k against a hat around `centre`."""

    def weighted(u: np.ndarray) -> np.ndarray:
        return k(u) * (h - np.abs(u - centre))

    left = _integral(weighted, centre - h, centre, support)
    return left + _integral(weighted, centre, centre + h, support)
