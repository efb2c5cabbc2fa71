"""Pictures over the singular modes: the Picard plot, filter factors and singular functions."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxreg import analysis
from jaxreg._analysis.filters import FilterFactors
from jaxreg._analysis.picard import Picard
from jaxreg._analysis.singular import SingularFunctions
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._rules.base import Rule
from jaxreg.plot._style import (
    GREY,
    axes,
    finish,
    line_style,
    marker_style,
    param_text,
    positive,
    result_of,
    single,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 400


def _modes(gamma: Any, usable: int) -> tuple[np.ndarray, bool]:
    """The edges of the groups of modes to show, and whether they call for a logarithmic index."""
    finite = gamma[np.isfinite(gamma)]
    above = np.sum(gamma > 16 * np.finfo(gamma.dtype).eps * finite.max(initial=0))
    count = min(len(gamma), max(int(1.5 * above) + 2, 2 * usable))
    if count <= _MOST_MARKERS:
        return np.arange(count + 1), count > 100
    return np.unique(np.geomspace(1, count + 1, 80).round().astype(int)) - 1, True


def _rms(values: Any, edges: np.ndarray) -> np.ndarray:
    return np.hypot.reduceat(np.abs(values[: edges[-1]]), edges[:-1]) / np.sqrt(np.diff(edges))


def _index_axis(ax: "Axes", logarithmic: bool) -> None:
    if logarithmic:
        ax.set_xscale("log")
    elif ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)


def draw_coefficients(ax: "Axes", found: Picard, title: str) -> "Axes":
    """The Picard plot of a result on the host."""
    edges, logarithmic = _modes(found.gamma, int(found.usable))
    index = (edges[:-1] + 1 + edges[1:]) / 2
    gamma, beta = (
        positive(_rms(v.astype(float), edges)) for v in (found.gamma, found.coefficients)
    )
    ax.plot(index, gamma, **line_style(0), marker=".", markersize=4, label=r"$\gamma_i$")
    ax.plot(index, beta, **marker_style(1), markersize=3.5, label=r"$|u_i^H b|$")
    ratio: dict[str, Any] = {
        "markersize": 4.5,
        "fillstyle": "none",
        "label": r"$|u_i^H b| \,/\, \gamma_i$",
    }
    ax.plot(index, beta / gamma, **marker_style(2), **ratio)
    ax.set_yscale("log")
    if found.plateau:
        ax.axhline(float(found.noise), color=GREY, linestyle="--", linewidth=1, label="noise level")
    if found.usable:
        shade: dict[str, Any] = {
            "color": "0.5",
            "alpha": 0.1,
            "linewidth": 0,
            "label": "above the noise",
        }
        ax.axvspan(0.8 if logarithmic else 0.5, int(found.usable) + 0.5, **shade)
    _index_axis(ax, logarithmic)
    size = "magnitude" if edges[-1] == len(index) else "magnitude, RMS over nearby modes"
    return finish(ax, "mode $i$", size, title)


def verdict(found: Picard) -> str:
    if not np.isfinite(found.growth):
        return "Picard plot"
    return "Picard condition " + ("holds" if found.satisfied else "fails")


def picard(
    A: OperatorInput,
    b: ArrayInput | None = None,
    *,
    ax: "Axes | None" = None,
    **solve_keywords: Any,
) -> "Axes":
    """Draw γᵢ, |uᵢᴴ b| and their ratio, with the noise level and the verdict.

    A solvable problem has ratios that do not rise within the shaded modes. Most of the modes whose
    γ is rounding error are left out, and many modes are drawn in groups.

    Args:
        A, b, solve_keywords: as for `analysis.picard`; or its result alone.
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> import jaxreg
        >>> p = jaxreg.problems.shaw(32)
        >>> jaxreg.plot.picard(p.A, p.b).get_title("left")
        'Picard condition holds'
    """
    found = result_of(Picard, analysis.picard, A, (b,), solve_keywords)
    single(found.growth)
    return draw_coefficients(axes(ax), found, verdict(found))


def filter_factors(
    A: OperatorInput,
    b: ArrayInput | None = None,
    param: Rule | ArrayInput | None = None,
    *,
    ax: "Axes | None" = None,
    label: str | None = None,
    **solve_keywords: Any,
) -> "Axes":
    """Draw the filter factors against γ. Call it again with the same `ax` to compare methods.

    Args:
        A, b, param, solve_keywords: as for `analysis.filter_factors`; or its result alone.
        ax: the axes to draw on. The default is a new figure.
        label: the name in the legend. The default gives the method and its parameter.

    Example:
        >>> import jaxreg
        >>> ax = jaxreg.plot.filter_factors([[2, 0], [0, 1]], None, 1.0)
        >>> ax.lines[0].get_label()
        'λ = 1'
    """
    found = result_of(FilterFactors, analysis.filter_factors, A, (b, param), solve_keywords)
    single(found.param)
    if label is None:
        method = solve_keywords.get("method")
        label = ("" if method is None else f"{type(method).__name__}, ") + param_text(found.param)
    ax, gamma = axes(ax), positive(found.gamma)
    shown = np.flatnonzero(gamma > 16 * np.finfo(found.gamma.dtype).eps * np.nanmax([0, *gamma]))
    if len(shown) > _MOST_MARKERS:  # evenly in log γ, which is the axis
        levels = -np.log(gamma[shown])
        picks = np.searchsorted(levels, np.linspace(levels[0], levels[-1], _MOST_MARKERS))
        shown = shown[np.unique(picks)]
    style = marker_style(len(ax.lines)) | line_style(len(ax.lines))
    markers: dict[str, Any] = {
        "markersize": 5,
        "fillstyle": "none",
        "markevery": max(1, len(shown) // 30),
    }
    ax.plot(gamma[shown], found.factors[shown], **style, **markers, linewidth=1.2, label=label)
    ax.set_xscale("log")
    if np.nanmax(np.abs([0, *found.factors[shown]])) > 3:  # LSQR, in modes that b lacks
        ax.set_ylim(-1, 3)
    return finish(ax, r"singular value $\gamma_i$", "filter factor $f_i$", "Filter factors")


def _tiles(ax: "Axes", vectors: Any, names: list[str], title: str) -> "Axes":
    """Images side by side, each at its own scale."""
    rows, columns, count = vectors.shape
    pitch = columns + max(1, columns // 12)
    for j in range(count):
        size, extent = np.abs(vectors[..., j]).max(), (j * pitch, j * pitch + columns, rows, 0)
        ax.imshow(vectors[..., j], cmap="PuOr", vmin=-size, vmax=size, extent=extent)
    ax.set(xlim=(0, (count - 1) * pitch + columns), ylim=(rows, 0))
    ax.set_xticks(np.arange(count) * pitch + columns / 2, names)
    finish(ax, "mode", "row", title).grid(False)
    return ax


def singular_functions(
    A: OperatorInput,
    which: Any = None,
    *,
    side: str = "right",
    ax: "Axes | None" = None,
    **solve_keywords: Any,
) -> "Axes":
    """Draw singular functions, numbered from 1: as curves, or as tiles for images.

    Complex ones show their real part.

    Args:
        A, which, solve_keywords: as for `analysis.singular_functions`; or its result alone.
        side: "right" for the vᵢ(t), or "left" for the uᵢ(s).
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> import jaxreg
        >>> len(jaxreg.plot.singular_functions(jaxreg.problems.shaw(32).A, 3).lines)
        3
    """
    if side not in ("left", "right"):
        raise ValueError(f"side must be 'left' or 'right', but is {side!r}.")
    found = result_of(SingularFunctions, analysis.singular_functions, A, (which,), solve_keywords)
    single(found.gamma[0])
    letter, variable, vectors, space = (
        ("v", "t", found.right, found._in_t)
        if side == "right"
        else ("u", "s", found.left, found._in_s)
    )
    if vectors.ndim > 3:
        raise ValueError(
            f"The singular vectors have shape {vectors.shape[:-1]}, but only curves and 2-D images "
            "can be drawn. Draw slices of analysis.singular_functions(A).right."
        )
    title = f"{side.capitalize()} singular " + ("vectors" if space is None else "functions")
    title += ", real part" if np.iscomplexobj(vectors) else ""
    names = [f"${letter}_{{{i + 1}}}$" for i in found.indices]
    ax = axes(ax)
    if vectors.ndim == 3:
        return _tiles(ax, vectors.real, names, title)

    points, labels = np.arange(len(vectors)), ("index $j$", f"$({letter}_i)_j$")
    if space is not None:
        low, high = np.asarray(space.interval)
        points = np.union1d(np.linspace(low, high, 600, dtype=low.dtype), space.t)
        vectors = jax.device_get(space.evaluate(vectors, points))
        labels = f"${variable}$", f"${letter}_i({variable})$"
    for j, name in enumerate(names):
        label = rf"{name}, $\gamma$ = {found.gamma[j]:.3g}"
        ax.plot(points, vectors[:, j].real, **line_style(j), linewidth=1.6, label=label)
    ax.margins(y=0.25)
    return finish(ax, *labels, title, ncols=2)
