"""The residuals of a solve, and the noise that they show."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxreg._analysis.noise_model import NoiseModel
from jaxreg._analysis.survey import Residuals
from jaxreg.plot._grid import Grid, along, colour_bar, dots, draw_image, grey_scale, middle_slice
from jaxreg.plot._style import COLOURS, GREY, entitle, finish, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 3000
_OUTLIERS: dict[str, Any] = {"marker": "x", "linestyle": "none"}


def _as_image(ax: "Axes", shown: np.ndarray, outliers: np.ndarray, s: Grid) -> None:
    reach = grey_scale(np.abs(shown))[1] or 1.0
    limits = -reach, reach
    colour_bar(ax, draw_image(ax, shown, limits, s, "s", "RdBu_r", square=False))
    rows, columns = np.nonzero(middle_slice(outliers))
    where = (columns, rows) if s is None else (s[-1][columns], s[-2][rows])
    ax.plot(*where, **_OUTLIERS, color="black", markersize=3, scalex=False, scaley=False)


def _in_order(ax: "Axes", residuals: Residuals, deviations: Any, s: Grid) -> None:
    """As a series or an image. The outliers sit at the edge, rather than flatten the rest."""
    values, outliers = np.real(residuals.values), np.asarray(residuals.outliers)
    usual = residuals.seen & ~outliers & np.isfinite(values)
    shown, is_complex = np.where(usual, values, np.nan), np.iscomplexobj(residuals.values)
    title = "Residuals" + ", real part" * is_complex
    if shown.ndim > 1:
        _as_image(ax, shown, outliers, s)
        entitle(ax, title + ", with × for an outlier" * bool(middle_slice(outliers).any()))
        return
    reach = 1.3 * float(np.max(np.abs(values[usual]), initial=0)) or 1.0
    points = along(ax, s, len(shown))
    ax.plot(points, shown, **dots(points))
    if deviations is not None:
        order = np.argsort(points[usual])
        band = 2 * deviations[usual][order] / (2**0.5 if is_complex else 1)
        shade: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.15, "linewidth": 0}
        ax.fill_between(points[usual][order], -band, band, **shade, label="95% band of the noise")
    if outliers.any():
        clipped = np.clip(values[outliers], -reach, reach)
        ax.plot(points[outliers], clipped, **_OUTLIERS, color=COLOURS[1], label="outlier, clipped")
    ax.set_ylim(-1.1 * reach, 1.45 * reach)  # with room for the legend
    finish(ax, "index" if s is None else "$s$", "residual", title, ncols=2, loc="upper right")


def _against_signal(ax: "Axes", sizes: np.ndarray, signal: np.ndarray, deviations: Any) -> None:
    order = np.argsort(signal)[:: 1 + len(signal) // _MOST_POINTS]
    ax.plot(signal[order], sizes[order], **dots(signal[order]), linestyle="none")
    if deviations is not None:
        ax.plot(signal[order], deviations[order], color=COLOURS[0], label="learned deviation")
    ax.locator_params(axis="x", nbins=6)
    finish(ax, "$|Ax|$", "|residual|", "Their size against the signal")


def _autocorrelation(values: np.ndarray, axis: int, lags: int) -> np.ndarray:
    values = np.moveaxis(values / (np.abs(values).max() or 1), axis, 0)
    sums = np.array(
        [np.vdot(values[: len(values) - lag], values[lag:]).real for lag in range(lags)]
    )
    return sums / (sums[0] or 1)


def _correlations(ax: "Axes", series: dict[str, np.ndarray], number: int) -> None:
    bound = 2 / max(number, 1) ** 0.5
    ax.axhspan(-bound, bound, color=GREY, alpha=0.15, linewidth=0, label="95% band of white noise")
    for j, (name, values) in enumerate(series.items()):
        for axis, size in enumerate(values.shape):
            style: Any = line_style(j) | {"linestyle": line_style(axis)["linestyle"], "marker": "."}
            label = f"{name}, axis {axis}" if values.ndim > 1 else name
            ax.plot(_autocorrelation(values, axis, min(size, 13)), **style, label=label)
    finish(ax, "lag", "autocorrelation", "Their correlation")


def draw_residuals(
    panels: Sequence["Axes"], b: np.ndarray, residuals: Residuals, model: NoiseModel | None, s: Grid
) -> None:
    """Three panels. They show the residuals of the `NoiseModel` instead, if there is one."""
    deviations = None
    if model is not None:
        seen = (model.deviations != np.inf) | model.outliers
        residuals = Residuals(model.residuals, b - model.residuals, seen, model.outliers)
        deviations = model.deviations if np.isfinite(model.std) else None
    usual = np.asarray(residuals.seen & ~residuals.outliers)
    series = {"residuals": np.where(usual, residuals.values, 0)}
    if model is not None and model.correlation.any():
        series["whitened"] = np.asarray(model.whitened)
    _in_order(panels[0], residuals, deviations, s)
    sizes, signal = (np.abs(v)[usual] for v in (residuals.values, residuals.signal))
    _against_signal(panels[1], sizes, signal, None if deviations is None else deviations[usual])
    _correlations(panels[2], series, int(usual.sum()))
