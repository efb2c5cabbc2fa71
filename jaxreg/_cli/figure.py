"""The figure of a comparison: the data, the best solutions with their spread, and all errors."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxreg import plot
from jaxreg._experiments.study import Comparison, Study
from jaxreg.problems import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IMAGES = 2


def _name(ax: "Axes", title: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")


def _ranked(table: Comparison) -> list[str]:
    """The cases that have a mean solution, from the least mean error up."""
    found = [name for name, study in table.items() if np.isfinite(study.mean_x).all()]
    return sorted(found, key=lambda name: float(table[name].mean_error))


def _data(ax: "Axes", problem: Problem, b: np.ndarray) -> None:
    plot.solution(problem.b, problem.s, ax=ax, label="without noise")
    ax.lines[0].set(linewidth=1, color="0.4")
    ax.plot(ax.lines[0].get_xdata(), b, "k.", markersize=3, label="with noise")
    ax.legend(fontsize="small", edgecolor="none")
    ax.set(xlabel="$s$", ylabel="$b(s)$")
    _name(ax, "Data of the first draw")


def _curves(top: "Axes", bottom: "Axes", problem: Problem, name: str, study: Study) -> None:
    """Beside x itself the band is often thinner than the line, so the error has its own scale."""
    low, high = plot.solution(study, problem.t, problem.x, ax=top).get_ylim()
    top.set_ylim(low, high + 0.2 * (high - low))  # room for the legend
    _name(top, f"Least mean error: {name}")
    error = Study(**vars(study) | {"mean_x": np.asarray(study.mean_x) - np.asarray(problem.x)})
    bottom.axhline(0, color="0.4", linewidth=1)
    plot.solution(error, problem.t, ax=bottom)
    bottom.set_ylabel("$x(t)$ − exact")
    _name(bottom, "Its bias and its scatter")


def _of_curves(figure: "Figure", table: Comparison, problem: Problem, b: np.ndarray) -> "Axes":
    figure.set_size_inches(12, 8)
    (data, solution), (errors, scatter) = figure.subplots(2, 2)
    _data(data, problem, b)
    if ranked := _ranked(table):
        _curves(solution, scatter, problem, ranked[0], table[ranked[0]])
    else:
        solution.remove()
        scatter.remove()
    return errors


def _of_images(figure: "Figure", table: Comparison, problem: Problem, b: np.ndarray) -> "Axes":
    """The data over the exact image, then each case's mean over the width of its band."""
    names = _ranked(table)[:_MOST_IMAGES]
    figure.set_size_inches(3.7 * (1 + len(names)) + 4.2, 7)
    grid = figure.add_gridspec(2, len(names) + 2, width_ratios=[1] * (1 + len(names)) + [1.15])
    data, exact = figure.add_subplot(grid[0, 0]), figure.add_subplot(grid[1, 0])
    plot.images(b, problem.x, ax=[data, exact])
    _name(data, "Data of the first draw")
    _name(exact, "Exact")
    if b.shape != problem.x.shape:  # a sinogram
        data.set(xlabel="detector", ylabel="view", aspect="auto")
    scale: Any = exact.images[0].get_clim()
    widest = max((4 * float(np.max(table[name].std_x)) for name in names), default=0) or 1
    for column, name in enumerate(names, 1):
        study, draws = table[name], np.count_nonzero(~np.asarray(table[name].failed))
        top, bottom = figure.add_subplot(grid[0, column]), figure.add_subplot(grid[1, column])
        top.imshow(study.mean_x, cmap="gray", vmin=scale[0], vmax=scale[1])
        _name(top, f"{name}\nmean of {draws:,} draws")
        drawn = bottom.imshow(4 * np.asarray(study.std_x), vmin=0, vmax=widest)
        figure.colorbar(drawn, cax=bottom.inset_axes((1.03, 0, 0.04, 1)))
        _name(bottom, "Width of its band of ± 2 deviations")
        for ax in top, bottom:
            ax.set(xlabel="column", ylabel="row")
    return figure.add_subplot(grid[:, -1])


def draw(table: Comparison, problem: Problem, b: np.ndarray, title: str) -> "Figure":
    """`b` holds the data of the first draw."""
    from matplotlib.figure import Figure  # not pyplot, so that no display is needed

    figure = Figure(layout="constrained")
    figure.suptitle(title + ". Every draw failed" * (not _ranked(table)))
    ax = (_of_curves if problem.x.ndim == 1 else _of_images)(figure, table, problem, b)
    _name(plot.errors(table, ax=ax), "Errors of all draws")
    return figure
