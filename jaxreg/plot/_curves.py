"""Pictures over the parameter: the L-curve, a rule's criterion, and the parts of the error."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxreg import analysis
from jaxreg._analysis.curves import ErrorSplit, LCurvePoints, RuleCurve
from jaxreg._core.solution import Status
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg.plot._style import (
    GREY,
    axes,
    finish,
    is_count,
    line_style,
    marker_style,
    param_text,
    positive,
    result_of,
    single,
    tidy_log_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CHOICE: dict[str, Any] = {"markersize": 9, "markeredgecolor": "white", "zorder": 5}

_CRITERIA = {
    "Auto": "estimated squared error",
    "Discrepancy": r"residual norm $\|Ax - b\|$",
    "GCV": "GCV function",
    "Kitagawa": r"$\zeta$",
    "NCP": "distance from white noise",
    "Oracle": r"error $\|x - x_\mathrm{true}\|$",
    "PenaltyNorm": r"penalty norm $\|Lx\|$",
    "QuasiOptimality": "change of the solution",
    "UPRE": "estimated predictive risk",
    "Whiteness": "autocorrelation of the residual",
}


def _with_status(text: str, status: Any) -> str:
    return text + (f" ({Status(int(status)).name})" if status else "")


def param_axis(ax: "Axes", params: Any) -> str:
    """Scale the x axis for these parameters, and return its label."""
    if not is_count(params):
        ax.set_xscale("log")
        return r"$\lambda$"
    if params.max(initial=0) > 200:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    else:
        ax.locator_params(axis="x", integer=True)
    return "count $k$"


def _dots(params: ArrayInput) -> dict[str, Any]:
    return {"marker": "." if is_count(params) else None}


def draw_l_curve(ax: "Axes", curve: LCurvePoints, **style: Any) -> None:
    x, y = positive(curve.residual_norms), positive(curve.penalty_norms)
    ax.plot(x, y, **style, **_dots(curve.params))
    ax.set(xscale="log", yscale="log")
    if not np.isfinite(x * y).any():
        ax.set(xlim=(0.1, 10), ylim=(0.1, 10))
        ax.text(1, 1, "one of the norms is zero\nor unknown throughout", ha="center", color=GREY)


def label_l_curve(ax: "Axes", curve: LCurvePoints, symbol: str = "λ") -> None:
    """Write the parameter beside a few of the points that are in view."""
    x, y = positive(curve.residual_norms), positive(curve.penalty_norms)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    known = np.flatnonzero((left <= x) & (x <= right) & (bottom <= y) & (y <= top))
    if len(known) < 4:
        return
    # Evenly along the curve as it is drawn, since most values of λ crowd into the corner.
    across, up = np.diff(np.log([x[known], y[known]])) / np.log([[right / left], [top / bottom]])
    length = np.append(0, np.cumsum(np.hypot(across, up)))
    picks = np.argmin(np.abs(length - length[-1] * np.array([[0.08], [0.28], [0.8]])), axis=1)
    for j in known[picks[np.diff(length[picks], prepend=-1) > 0.12]]:  # clear of each other
        ax.plot(x[j], y[j], ".", color=GREY)
        place: dict[str, Any] = {"xytext": (5, 5), "textcoords": "offset points"}
        text = param_text(curve.params[j], 2, symbol)
        note = ax.annotate(text, (x[j], y[j]), **place, fontsize="x-small", color=GREY)
        note.set_in_layout(False)


def finish_l_curve(ax: "Axes", title: str, **legend: Any) -> "Axes":
    tidy_log_ticks(ax)
    return finish(ax, "residual norm", "penalty norm", title, **legend)


def l_curve(
    A: OperatorInput, b: ArrayInput | None = None, *, ax: "Axes | None" = None, **keywords: Any
) -> "Axes":
    """Draw the L-curve and mark its corner, or say that it has none.

    Args:
        A, b, keywords: as for `analysis.l_curve`; or its result alone.
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> import jaxreg
        >>> jaxreg.plot.l_curve([[1]], [1]).get_xscale()
        'log'
    """
    curve = result_of(LCurvePoints, analysis.l_curve, A, (b,), keywords)
    single(curve.param)
    ax = axes(ax)
    draw_l_curve(ax, curve, **line_style(0))
    label = _with_status("no corner" if curve.status else "corner", curve.status)
    corner = positive(curve.residual_norm), positive(curve.penalty_norm)
    ax.plot(*corner, **marker_style(1), **CHOICE, label=f"{label}, {param_text(curve.param)}")
    label_l_curve(ax, curve)
    return finish_l_curve(ax, "L-curve")


def rule_curve(
    A: OperatorInput,
    b: ArrayInput | None = None,
    rule: Any = None,
    *,
    ax: "Axes | None" = None,
    **keywords: Any,
) -> "Axes":
    """Draw the function that a rule looks at, and mark its choice.

    Args:
        A, b, rule, keywords: as for `analysis.rule_curve`; or its result alone.
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> import jaxreg
        >>> jaxreg.plot.rule_curve([[1]], [1], jaxreg.rules.Discrepancy(0.8)).get_title("left")
        'Discrepancy'
    """
    curve = result_of(RuleCurve, analysis.rule_curve, A, (b, rule), keywords)
    single(curve.param)
    ax, ylabel = axes(ax), _CRITERIA.get(curve.rule, "criterion")
    values = np.where(np.isfinite(curve.values), curve.values, np.nan)
    if curve.rule == "LCurve":
        ylabel = r"$\|Ax - b\| \, \|Lx\|$" if is_count(curve.params) else "minus the curvature"
    if np.any(values > 0) and not np.any(values < 0):
        values = positive(values)
        ax.set_yscale("log")
    elif curve.rule == "UPRE" and abs(curve.value) > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(abs(curve.value))))
    ax.plot(curve.params, values, **line_style(0), **_dots(curve.params))
    if curve.target is not None:
        ax.axhline(float(curve.target), color=GREY, linestyle="--", linewidth=1, label="target")
    label = _with_status(f"choice, {param_text(curve.param)}", curve.status)
    ax.plot(curve.param, curve.value, **marker_style(1), **CHOICE, label=label)
    return finish(ax, param_axis(ax, curve.params[np.isfinite(values)]), ylabel, curve.rule)


def error_split(
    A: OperatorInput,
    b: ArrayInput | None = None,
    x_true: ArrayInput | None = None,
    *,
    ax: "Axes | None" = None,
    **keywords: Any,
) -> "Axes":
    """Draw the error, its regularization and noise parts, and the best parameter.

    Args:
        A, b, x_true, keywords: as for `analysis.error_split`; or its result alone.
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> import jaxreg
        >>> jaxreg.plot.error_split([[1]], [1.2], [1]).get_yscale()
        'log'
    """
    split = result_of(ErrorSplit, analysis.error_split, A, (b, x_true), keywords)
    single(split.param)
    ax, total = axes(ax), positive(split.total)
    ax.plot(split.params, total, **line_style(0), linewidth=2.5, label="total")
    for index, name in enumerate(("regularization", "noise"), 1):
        ax.plot(split.params, positive(getattr(split, name)), **line_style(index), label=name)
    least = np.fmin.reduce(total)
    best = f"best, {param_text(split.param)}"
    ax.plot(split.param, least, **marker_style(0), **CHOICE, label=best)
    ax.set_yscale("log")
    if np.isfinite(least):
        ax.set_ylim(least / 100, 3 * min(np.nanmax(total), 1e4 * least))
    xlabel = param_axis(ax, split.params[np.isfinite(split.total)])
    return finish(ax, xlabel, "norm of the error", "Where the error comes from")
