"""Quadrature rules on a reference interval, in NumPy float64 whatever JAX's mode."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import roots_legendre

Rule = tuple[np.ndarray, np.ndarray]


def midpoint(n: int) -> Rule:
    """Nodes and weights on [0, 1]."""
    return (np.arange(n) + 0.5) / n, np.full(n, 1 / n)


def trapezoid(n: int) -> Rule:
    """Nodes and weights on [0, 1], for n ≥ 2."""
    weights = np.full(n, 1 / (n - 1))
    weights[[0, -1]] /= 2
    return np.linspace(0, 1, n), weights


def legendre(n: int) -> Rule:
    """Nodes and weights on [0, 1], exact for polynomials of degree below 2n."""
    nodes, weights = roots_legendre(n)
    return (nodes + 1) / 2, weights / 2


def laguerre(n: int) -> Rule:
    """Nodes t and weights w·eᵗ on [0, ∞), for an integrand that carries its own decay.

    The classical weights w underflow from n ≈ 180, so the product is formed from logarithms.
    """
    k = np.arange(n, dtype=float)
    nodes = eigvalsh_tridiagonal(2 * k + 1, k[1:])
    # The eigenvalues have an absolute error of n·eps, which the smallest nodes cannot afford.
    value, rise, _ = _laguerre_polynomial(n, nodes)
    nodes = nodes - nodes * value / (n * rise)
    # w = 1 / (t Lₙ′(t)²), where t Lₙ′ = n (Lₙ − Lₙ₋₁).
    _, rise, log_scale = _laguerre_polynomial(n, nodes)
    return nodes, nodes / (n * rise) ** 2 * np.exp(nodes - 2 * log_scale)


def _laguerre_polynomial(n: int, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lₙ(t) and Lₙ(t) − Lₙ₋₁(t), both divided by a scale, and the logarithm of that scale."""
    value, rise, exponent = np.ones_like(t), np.zeros_like(t), np.zeros_like(t)
    for k in range(n):
        rise = (k * rise - t * value) / (k + 1)
        value = value + rise
        _, shift = np.frexp(np.abs(value) + np.abs(rise))
        value, rise, exponent = np.ldexp(value, -shift), np.ldexp(rise, -shift), exponent + shift
    return value, rise, exponent * np.log(2)
