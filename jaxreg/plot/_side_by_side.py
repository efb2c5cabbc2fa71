"""The lowest row of a report: the data, and the solutions on one scale."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxreg._analysis.survey import Survey
from jaxreg._core.solution import Solution, Status
from jaxreg.plot._grid import Grid, Limits, along, colour_bar, dots, draw_image, grey_scale
from jaxreg.plot._style import (
    ALARM,
    GREY,
    error_text,
    finish,
    marker_style,
    param_text,
    rounded,
    shown_part,
    size_text,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ASIDE = 4
"""The factor on λ that shows what less and more regularization would do."""


class Shown(NamedTuple):
    """A solution with a panel of its own. Only a rule's has a marker."""

    name: str
    solution: Solution
    marker: dict[str, Any] | None = None
    blow_up: float = 0.0


def to_show(found: Survey, names: Sequence[str]) -> list[Shown]:
    """Each rule's solution, and where rules are few, two from the sweep on either side."""
    each = zip(names, found.solutions, found.blow_ups, strict=True)
    shown = [Shown(name, s, marker_style(j), times) for j, (name, s, times) in enumerate(each)]
    if found.sweep is None or len(shown) > 3:
        return shown
    solved = np.isfinite(found.sweep.residual_norm)
    with np.errstate(divide="ignore"):
        offsets = np.log(found.l_curve.params / found.l_curve.param) / np.log(_ASIDE)
    for name, side in ("A smaller λ", -1), ("A larger λ", 1):
        misses = np.where(solved & (side * offsets > 0.25), np.abs(offsets - side), np.inf)
        if np.isfinite(misses).any():
            pick = functools.partial(np.take, indices=np.argmin(misses), axis=0)
            shown.append(Shown(name, jax.tree.map(pick, found.sweep)))
    return shown


def row_height(shape: tuple[int, ...], width: float) -> float:
    """In inches. An image needs room to spare, or the layout lets its labels fall off the page."""
    aspect = shape[-2] / shape[-1] if len(shape) > 1 else 0
    return float(np.clip(aspect * (width - 0.5), 1.6, 3.2)) + 1.4


def _caption(ax: "Axes", name: str, lines: Sequence[str], marker: Any, colour: str = GREY) -> None:
    """A name, with the marker that stands for it in the other panels, over two lines of detail."""
    from matplotlib.transforms import offset_copy

    ax.set_title("\n".join(lines), loc="left", fontsize="small", color=colour)
    figure: Any = ax.figure
    above = functools.partial(offset_copy, ax.transAxes, figure, units="points")
    ax.text(0, 1, name, transform=above(x=14 if marker else 0, y=31), fontweight="bold")
    if marker:
        mark: dict[str, Any] = {"markersize": 8, "clip_on": False, "scalex": False, "scaley": False}
        ax.plot(0, 1, **marker, **mark, transform=above(x=5, y=34.5))
    ax.tick_params(labelsize="x-small")
    for label in ax.xaxis.label, ax.yaxis.label:
        label.set_fontsize("small")


def _curve(ax: "Axes", y: np.ndarray, grid: Grid, letter: str, symbol: str, **style: Any) -> None:
    ax.plot(along(ax, grid, len(y)), y, **style)
    ax.yaxis.set_major_formatter("{x:.6g}")  # an offset would collide with the caption
    finish(ax, "index" if grid is None else f"${letter}$", symbol)


def draw_data(ax: "Axes", b: np.ndarray, seen: np.ndarray, s: Grid) -> None:
    """The data that count."""
    part, symbol = shown_part(b, "b")
    shown, masked = np.where(seen, part(b), np.nan), np.count_nonzero(~seen)
    if b.ndim > 1:
        colour_bar(ax, draw_image(ax, shown, grey_scale(shown), s, "s"))
    else:
        _curve(ax, shown, s, "s", symbol, **dots(along(ax, s, len(b))))
    detail = str(b.dtype) + f", {masked:,} masked" * bool(masked)
    name = "Data" + ", middle slice" * (b.ndim > 2)
    _caption(ax, name, (f"{size_text(b.shape)} values", detail), None)


def _scale(arrays: list[np.ndarray], sound: list[bool], exact: np.ndarray | None) -> Limits:
    """One for all, which a solution that has blown up or towers over the rest does not set."""
    kept = [x for x, counts in zip(arrays, sound, strict=True) if counts and np.isfinite(x).all()]
    if exact is not None and (exact.ndim > 1 or not kept):
        kept = [exact]
    kept = kept or [np.nan_to_num(x, posinf=0, neginf=0) for x in arrays]
    peaks = np.array([np.abs(x).max() for x in kept])
    most = 5 * max(np.median(peaks), peaks[0]) or np.inf
    kept = [x for x, peak in zip(kept, peaks, strict=True) if peak <= most]
    if kept[0].ndim > 1:
        # The first sets the contrast, unless it is flat. Ringing in another would wash it out.
        scales = list(map(grey_scale, kept))
        return next((scale for scale in scales if scale[0] < scale[1]), scales[0])
    both = np.concatenate(kept if exact is None else [*kept, exact])
    margin = 0.06 * (np.ptp(both) or np.abs(both).max() or 1)
    return both.min() - margin, both.max() + margin


def _details(shown: Shown, exact: np.ndarray | None) -> tuple[str, str]:
    result = shown.solution
    notes = [Status(int(result.status)).name] if result.status else []
    if exact is not None and exact.any():
        notes.append(error_text(result.x, exact))
    dof = f"{result.dof:,.0f}" if result.dof >= 100 else f"{result.dof:.1f}"
    second = ", ".join(notes) or f"residual {result.residual_norm:.3g}"
    return f"{param_text(result.param)}, dof {dof}", second


def _flag(ax: "Axes", text: str) -> None:
    box = {"facecolor": "white", "edgecolor": ALARM, "boxstyle": "round"}
    style: dict[str, Any] = {"color": ALARM, "fontweight": "bold", "fontsize": "small", "bbox": box}
    ax.text(0.5, 0.05, text, transform=ax.transAxes, ha="center", va="bottom", zorder=6, **style)


def draw_solutions(
    panels: Sequence["Axes"], shown: Sequence[Shown], exact: np.ndarray | None, t: Grid
) -> None:
    """As curves on one y-axis, or as images on one grey scale."""
    part, symbol = shown_part(shown[0].solution.x, "x")
    arrays, truth = [part(one.solution.x) for one in shown], None if exact is None else part(exact)
    limits = _scale(arrays, [bool(one.marker and not one.blow_up) for one in shown], truth)
    for ax, one, x in zip(panels, shown, arrays, strict=True):
        if x.ndim > 1:
            drawn = draw_image(ax, x, limits, t, "t")
        else:
            if truth is not None:
                _curve(ax, truth, t, "t", symbol, color="black", linewidth=0.9, linestyle="--")
            colour = one.marker["color"] if one.marker else "0.5"
            _curve(ax, x, t, "t", symbol, color=colour, linewidth=0.7 if one.blow_up else 1.6)
            if ax is not panels[0]:
                ax.sharey(panels[0])
            ax.set_ylim(limits)
        _caption(ax, one.name, _details(one, exact), one.marker, ALARM if one.blow_up else GREY)
        if one.blow_up:
            _flag(ax, f"Blown up:\n{rounded(one.blow_up):,.6g} times too large")
        elif (peak := np.abs(x).max()) > 5 * np.abs(limits).max() and x.ndim == 1:
            _flag(ax, f"Off the scale:\nreaches {rounded(peak):,.6g}")
    if arrays[0].ndim > 1:
        colour_bar(panels[-1], drawn)
    elif truth is not None:
        panels[0].legend(panels[0].lines[:1], ["exact"], fontsize="x-small", edgecolor="none")
