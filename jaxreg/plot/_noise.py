"""The residuals of a solve, and the noise that they show."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxreg._analysis.noise_model import NoiseModel
from jaxreg.plot._style import COLOURS, GREY, finish, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 3000
_POINTS: dict[str, Any] = {"color": "black", "marker": ".", "markersize": 2.5}
_OUTLIERS: dict[str, Any] = {"marker": "x", "linestyle": "none"}


def _reach(residuals: np.ndarray, usual: np.ndarray) -> float:
    """A limit for the axis that leaves the outliers at its edge, rather than flatten the rest."""
    return 1.3 * float(np.max(np.abs(residuals[usual]), initial=0)) or 1.0


def _in_order(
    ax: "Axes", residuals: np.ndarray, usual: np.ndarray, model: NoiseModel | None
) -> None:
    """As a series or an image; a volume by its middle slice."""
    outliers, reach = (
        np.zeros_like(usual) if model is None else model.outliers,
        _reach(residuals, usual),
    )
    shown = np.where(usual, residuals, np.nan)
    while shown.ndim > 2:
        shown, outliers = shown[len(shown) // 2], outliers[len(shown) // 2]
    where = np.nonzero(outliers)
    if shown.ndim == 2:
        ax.imshow(shown, cmap="RdBu_r", vmin=-reach / 1.6, vmax=reach / 1.6, aspect="auto")
        ax.plot(*where[::-1], **_OUTLIERS, color="black", markersize=3, scalex=False, scaley=False)
        finish(
            ax, "column", "row", "Residuals" + ", with × for an outlier" * bool(where[0].size)
        ).grid(False)
        return
    ax.plot(shown, **_POINTS, linewidth=0.4)
    if model is not None and np.isfinite(model.std):
        index = np.flatnonzero(usual)
        band = 2 * model.deviations[index]
        ax.fill_between(
            index, -band, band, color=COLOURS[0], alpha=0.15, linewidth=0, label="2 deviations"
        )
    if where[0].size:
        ax.plot(
            *where,
            np.clip(residuals[where], -reach, reach),
            **_OUTLIERS,
            color=COLOURS[1],
            label="outlier, clipped",
        )
    ax.set_ylim(-1.1 * reach, 1.45 * reach)  # with room for the legend
    finish(ax, "index", "residual", "Residuals", ncols=2, loc="upper right")


def _against_signal(ax: "Axes", sizes: np.ndarray, signal: np.ndarray, deviations: Any) -> None:
    order = np.argsort(signal)[:: 1 + len(signal) // _MOST_POINTS]
    ax.plot(
        signal[order],
        sizes[order],
        **_POINTS,
        linewidth=0,
        alpha=min(1, 0.2 + 200 / max(len(order), 1)),
    )
    if deviations is not None:
        ax.plot(signal[order], deviations[order], color=COLOURS[0], label="learned deviation")
    finish(ax, "$|Ax|$", "|residual|", "Their size against the signal")


def _autocorrelation(values: np.ndarray, axis: int, lags: int) -> np.ndarray:
    values = np.moveaxis(values / (np.abs(values).max() or 1), axis, 0)
    sums = np.array(
        [np.vdot(values[: len(values) - lag], values[lag:]).real for lag in range(lags)]
    )
    return sums / (sums[0] or 1)


def _correlations(ax: "Axes", series: dict[str, np.ndarray], number: int) -> None:
    bound = 2 / max(number, 1) ** 0.5
    ax.axhspan(-bound, bound, color=GREY, alpha=0.15, linewidth=0, label="white noise")
    for j, (name, values) in enumerate(series.items()):
        for axis, size in enumerate(values.shape):
            style: Any = line_style(j) | {"linestyle": line_style(axis)["linestyle"], "marker": "."}
            label = f"{name}, axis {axis}" if values.ndim > 1 else name
            ax.plot(_autocorrelation(values, axis, min(size, 13)), **style, label=label)
    finish(ax, "lag", "autocorrelation", "Their correlation")


def draw_residuals(
    panels: Sequence["Axes"], b: np.ndarray, residuals: np.ndarray, weighted: np.ndarray, model: Any
) -> None:
    """Three panels. They show a `NoiseModel` if there is one, and else the `weighted` residuals."""
    if model is None:
        usual, shown, deviations, series = weighted != 0, weighted, None, {"residuals": weighted}
    else:
        residuals, usual = model.residuals, model.deviations != np.inf
        shown, deviations = residuals, model.deviations[usual]
        series = {"residuals": np.where(usual, residuals, 0)}
        if model.correlation.any():
            series["whitened"] = model.whitened
    _in_order(panels[0], shown.real, usual, model)
    _against_signal(panels[1], np.abs(shown[usual]), np.abs(b - residuals)[usual], deviations)
    _correlations(panels[2], series, int(usual.sum()))
