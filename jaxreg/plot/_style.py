"""What all pictures share. Matplotlib is imported when the first one is drawn."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._rules.base import Rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

T = TypeVar("T")

# Okabe and Ito's palette, without its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
GREY = "#555555"
ALARM = "#B2182B"


def line_style(index: int) -> dict[str, Any]:
    """A colour, with a dash pattern that tells the line apart without it."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": LINES[index % len(LINES)]}


def marker_style(index: int) -> dict[str, Any]:
    """A colour, with a marker that tells the points apart without it."""
    colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
    return {"color": colour, "marker": marker, "linestyle": "none"}


def new_figure(width: float, height: float) -> "Figure":
    """A figure that pyplot knows, so that a notebook or the caller's `show` displays it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def axes(ax: "Axes | None") -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is None:
        return new_figure(6.0, 4.0).add_subplot()
    if not hasattr(ax, "plot"):
        raise TypeError(f"ax must be one matplotlib Axes or None, but is {type(ax).__name__}.")
    return ax


def entitle(ax: "Axes", title: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")


def finish(ax: "Axes", xlabel: str, ylabel: str, title: str | None = None, **legend: Any) -> "Axes":
    """Label the axes, and add a legend if anything has a name."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if title is not None:
        entitle(ax, title)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color="0.92", linewidth=0.7)
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"fontsize": "small", "edgecolor": "none", "framealpha": 0.85} | legend)
    return ax


def values(array: Any, name: str) -> np.ndarray:
    """An array of numbers on the host."""
    result = np.asarray(array)
    if result.dtype.kind not in "biufc" or result.size == 0:
        raise TypeError(f"{name} must be a non-empty array of numbers, but is {array!r}.")
    return result


def positive(array: Any) -> np.ndarray:
    """The values that a logarithmic axis can show, and NaN for the others."""
    array = np.asarray(array, float)
    return np.where(np.isfinite(array) & (array > 0), array, np.nan)


def result_of(
    kind: type[T],
    analyse: Callable[..., T],
    A: OperatorInput,
    args: tuple[Any, ...],
    keywords: dict,
) -> T:
    """The analysis on the host: `A` itself if it is one already. A trailing None is a default."""
    if not isinstance(A, kind):
        given = args[:-1] if len(args) > 1 and args[-1] is None else args
        return jax.device_get(analyse(A, *given, **keywords))
    if keywords or any(arg is not None for arg in args):
        raise TypeError(
            f"A is already the result of analysis.{analyse.__name__}, so further arguments would "
            "have no effect. Pass them to that function."
        )
    return jax.device_get(A)


def single(number: Any) -> None:
    """Refuse a batch, given a field that is one number for one problem."""
    if np.ndim(number):
        raise ValueError(
            f"There are {np.size(number)} problems, but a picture shows one. Pass one column of b."
        )


def is_count(param: Rule | ArrayInput) -> bool:
    return np.asarray(param).dtype.kind in "iu"


def rounded(number: Any, digits: int = 2) -> float:
    """To significant digits, for a format that writes 100 rather than 1e+02."""
    return float(f"{number:.{digits}g}")


def param_text(param: Any, digits: int = 2, symbol: str = "λ") -> str:
    """A count, a λ, or one for each of several penalties."""
    if is_count(param):
        return f"k = {int(param)}"
    each = ", ".join(f"{rounded(lam, digits):g}" for lam in np.ravel(param))
    return f"{symbol} = {each if np.size(param) == 1 else f'({each})'}"


def size_text(shape: tuple[int, ...]) -> str:
    return " × ".join(f"{size:,}" for size in shape)


def relative_error(x: Any, exact: np.ndarray) -> float:
    """In double precision, where the squares of a solution that has blown up still fit."""
    exact = exact.astype(np.result_type(exact, float))
    return float(np.linalg.norm(x - exact) / (np.linalg.norm(exact) or np.nan))


def error_text(x: Any, exact: np.ndarray) -> str:
    error = relative_error(x, exact)
    return f"error {100 * error:.3g}%" if error < 9 else f"error {error:.2g} ‖x‖"


def shown_part(array: Any, letter: str) -> tuple[Callable[[Any], np.ndarray], str]:
    """What a picture shows of arrays like this one, and its symbol."""
    return (np.abs, f"$|{letter}|$") if np.iscomplexobj(array) else (np.real, f"${letter}$")


def tidy_log_ticks(ax: "Axes") -> None:
    """Matplotlib labels a short logarithmic axis with long numbers that run into each other."""
    from matplotlib import ticker

    for axis in ax.xaxis, ax.yaxis:
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() != "log":
            continue
        axis.set_minor_formatter(ticker.NullFormatter())
        if high < 100 * low:
            steps = ticker.LogLocator(subs=(1, 2, 5))
            axis.set_major_locator(ticker.MaxNLocator(5) if high < 6 * low else steps)
            axis.set_minor_locator(ticker.NullLocator())
            axis.set_major_formatter("{x:.6g}")
