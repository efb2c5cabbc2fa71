"""Nonlinear problems. Their `A` is a function, for `solve_nonlinear`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.tree_util import Partial

from jaxreg._compat import loops
from jaxreg._compat.compile import compiled
from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array, to_device
from jaxreg._core.checks import as_count, require
from jaxreg._core.linalg import eps, matmul
from jaxreg._core.types import ArrayInput
from jaxreg.operators import difference, gradient
from jaxreg.problems._problem import Problem

_MU = 4e-7 * np.pi


@compiled(is_small=lambda forward, x: True)
def _exact_data(forward: Partial, x: Array) -> Array:
    return forward(x)


def _problem(forward: Partial, x: np.ndarray, start: float, **rest: object) -> Problem:
    truth, first = to_device(x, float), to_device(np.full(x.shape, start), float)
    return Problem(forward, truth, _exact_data(forward, truth), start=first, **rest)  # type: ignore[arg-type]


@standard
def _sounding(periods: Array, thicknesses: Array, x: Array) -> Array:
    # Impedances over √(i ω μ), so that of a half-space is √ρ.
    own, waves = 10 ** (x / 2), jnp.sqrt(2j * np.pi * _MU / periods.astype(x.dtype))

    def up(below: Array, layer: tuple[Array, Array]) -> tuple[Array, None]:
        own, thickness = layer
        echo = (own - below) / (own + below) * jnp.exp(-2 * waves * (thickness / own))
        return own * (1 - echo) / (1 + echo), None

    layers = own[:-1], thicknesses.astype(x.dtype)
    top = loops.scan(up, own[-1] + 0 * waves, layers, reverse=True)[0]
    return jnp.concatenate([2 * jnp.log10(jnp.abs(top)), np.pi / 4 + jnp.angle(top)])


def sounding(periods: ArrayInput | None = None, depths: ArrayInput | None = None) -> Problem:
    """A magnetotelluric sounding of a layered earth (Wait 1954), with a conductor at 3 km.

    x is log₁₀ of each layer's resistivity in Ω m. The data are log₁₀ of the apparent resistivity at
    each period, and then the phases in radians. `t` holds the depth of each layer's middle.

    Args:
        periods: in seconds. By default 25, from 0.01 to 1,000.
        depths: those of the interfaces, in metres. By default 39, from 30 m to 100 km.

    Example:
        >>> from jaxreg import problems
        >>> p = problems.sounding()
        >>> print(p.A(p.start)[0].round(3), p.b.shape)
        2.0 (50,)
    """
    periods = as_array(np.geomspace(0.01, 1000, 25) if periods is None else periods, "periods")
    edges = np.asarray(as_array(np.geomspace(30, 1e5, 39) if depths is None else depths, "depths"))
    thicknesses = np.diff(edges, prepend=0)
    require(periods, "periods", lambda period: period > 0, "positive")
    require(thicknesses, "the steps between depths", lambda step: step > 0, "positive")
    t = np.append(edges - thicknesses / 2, edges[-1] + thicknesses[-1] / 2)
    bump = {depth: np.exp(-((np.log(t / depth) / 0.9) ** 2)) for depth in (400, 3000, 20_000)}
    x = 2 + 0.5 * bump[400] - 1.2 * bump[3000] + 0.6 * bump[20_000]
    forward = Partial(_sounding, periods, to_device(thicknesses, float))
    return _problem(forward, x, 2, t=to_device(t, float), L=difference(len(t)))


def _autoconvolution(x: Array) -> Array:
    return jnp.convolve(x, x, precision=lax.Precision.HIGHEST)[: len(x)] / len(x)


def autoconvolution(n: int = 50) -> Problem:
    """b(s) = ∫ x(t) x(s − t) dt from 0 to s ≤ 1, as in spectroscopy (Gorenflo and Hofmann 1994).

    x is a falling background with two peaks, and −x has the same data. An x that starts low,
    against its peaks, is far harder: other local minima then fit the data nearly as well.

    Example:
        >>> from jaxreg import problems
        >>> problems.autoconvolution(20).b.shape
        (20,)
    """
    t = (np.arange(as_count(n, "n", least=3)) + 0.5) / n
    x = 1.5 * np.exp(-(((t - 0.3) / 0.1) ** 2)) + 0.8 * np.exp(-(((t - 0.7) / 0.14) ** 2))
    x += 0.5 + 1.5 * np.exp(-t / 0.15)
    nodes = {"s": to_device(t + 0.5 / n, float), "t": to_device(t, float)}
    return _problem(Partial(_autoconvolution), x, 1, L=difference(n), **nodes)


@standard
def _potentials(sources: Array, x: Array) -> Array:
    """By finite volumes. The Laplacian's inverse, from its sine basis, is the preconditioner."""
    n, wide = len(x), jnp.pad(x, 1, "edge")
    down, across = (
        jnp.exp((wide[1:, 1:-1] + wide[:-1, 1:-1]) / 2),
        jnp.exp((wide[1:-1, 1:] + wide[1:-1, :-1]) / 2),
    )
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    sines = (np.sin(np.outer(angles, np.arange(1, n + 1))) * (2 / (n + 1)) ** 0.5).astype(x.dtype)
    lines, scale = (4 * np.sin(angles / 2) ** 2).astype(x.dtype), jnp.exp(-x / 2)

    def divergence(u: Array) -> Array:
        u = jnp.pad(u, ((0, 0), (1, 1), (1, 1)))
        fluxes = down * jnp.diff(u[:, :, 1:-1], axis=1), across * jnp.diff(u[:, 1:-1], axis=2)
        return -jnp.diff(fluxes[0], axis=1) - jnp.diff(fluxes[1], axis=2)

    def transformed(u: Array) -> Array:
        return matmul(matmul(sines, u), sines)

    def inverse(r: Array) -> Array:
        return scale * transformed(transformed(scale * r) / (lines + lines[:, None]))

    rhs = sources.astype(x.dtype) / (n + 1) ** 2
    return cg(divergence, rhs, tol=eps(x.dtype) ** 0.9, maxiter=200, M=inverse)[0]


def conductivity(n: int = 10) -> Problem:
    """The coefficient in −∇·(eˣ ∇u) = f on the unit square, from u, which is zero on the edge.

    x is an n × n image with a high and a low patch. The data are u at every pixel, for each of
    three sources f.

    Example:
        >>> from jaxreg import problems
        >>> problems.conductivity(8).b.shape
        (3, 8, 8)
    """
    t = np.arange(1, as_count(n, "n", least=2) + 1) / (n + 1)
    v, u = np.meshgrid(t, t, indexing="ij")
    x = np.exp(-((u - 0.35) ** 2 + (v - 0.4) ** 2) / 0.04) - 0.8 * np.exp(
        -((u - 0.7) ** 2 + (v - 0.65) ** 2) / 0.03
    )
    sources = np.stack([14 + 0 * u, 50 * np.cos(np.pi * u), 50 * np.cos(np.pi * v)])
    return _problem(Partial(_potentials, to_device(sources, float)), x, 0, L=gradient((n, n)))
