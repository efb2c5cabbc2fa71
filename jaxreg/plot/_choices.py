"""The upper panels of a report: where the rules land on the curves over the parameter."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxreg._analysis.curves import RuleCurve
from jaxreg._analysis.survey import Survey
from jaxreg.plot._curves import CHOICE, draw_l_curve, finish_l_curve, label_l_curve, param_axis
from jaxreg.plot._grid import Limits
from jaxreg.plot._style import GREY, finish, marker_style, positive, relative_error, tidy_log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _nested(index: int) -> dict[str, Any]:
    """Hollow and of different sizes, so that rules that agree do not hide each other."""
    hollow = {"markersize": 7 + 2 * index, "fillstyle": "none", "markeredgewidth": 1.5}
    return marker_style(index) | hollow


def _corner(curve: np.ndarray, marks: np.ndarray) -> tuple[Limits, Limits] | None:
    """Limits around the marks that take in a stretch of both branches, if the curve comes near.

    Both hold rows (x, y).
    """
    curve, marks = np.log(curve), np.log(marks)
    low, high = marks.min(axis=0), marks.max(axis=0)
    reach = np.maximum(np.log([1.6, 2.5]), (high - low) / 2)
    dense = np.linspace(curve[:-1], curve[1:], 30).reshape(-1, 2)
    stretch = dense[np.all((dense > low - reach) & (dense < high + reach), axis=1)]
    if not len(stretch):
        return None
    near = np.vstack([marks, stretch])
    margin = np.maximum(0.08 * np.ptp(near, axis=0), 0.005)
    x, y = np.exp([near.min(axis=0) - margin, near.max(axis=0) + margin]).T
    return (x[0], x[1]), (y[0], y[1])


def _overview(ax: "Axes", curve: np.ndarray, marks: np.ndarray) -> dict[str, Any]:
    """The whole curve in an inset, with the part that `ax` shows. Returns the legend's place."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    shares = np.log(curve / [left, bottom]) / np.log([right / left, top / bottom])
    if not np.any(np.abs(shares - 0.5) > 1):
        return {}
    crossed = np.any(np.all((shares > 0.5) & (shares < 1), axis=1))
    inset = ax.inset_axes((0.04, 0.04, 0.3, 0.3) if crossed else (0.68, 0.68, 0.3, 0.3))
    inset.loglog(*curve.T, color=GREY, linewidth=1)
    for j, mark in enumerate(marks):
        inset.plot(*mark, **marker_style(j), markersize=3)
    box = [left, right, right, left], [bottom, bottom, top, top]
    inset.fill(*box, facecolor="0.85", edgecolor="black", linewidth=0.6)
    inset.tick_params(which="both", left=False, bottom=False, labelleft=False, labelbottom=False)
    inset.text(0.95, 0.95, "whole", transform=inset.transAxes, ha="right", va="top", size="x-small")
    if crossed:
        return {
            "loc": "lower left",
            "bbox_to_anchor": (0.35, 0.02),
            "fontsize": "x-small",
            "frameon": False,
        }
    return {"loc": "upper right", "bbox_to_anchor": (1, 0.68)}


def draw_corner(ax: "Axes", found: Survey, names: Sequence[str], symbol: str) -> None:
    """The L-curve around the solutions that have not blown up. Any other sits at its edge."""
    curve = np.c_[positive(found.l_curve.residual_norms), positive(found.l_curve.penalty_norms)]
    marks = positive(found.marks)[:, 1:]
    placed, legend = np.isfinite(marks).all(axis=1), {}
    # A rule at an end of its range is far from the corner too.
    sound = placed & (found.blow_ups == 0)
    inside = sound & (np.array([solution.status for solution in found.solutions]) == 0)
    centre = next((marks[some] for some in (inside, sound) if some.any()), None)
    draw_l_curve(ax, found.l_curve, color=GREY, linewidth=1.3)
    shown, view = marks, None if centre is None else _corner(curve, centre)
    if view is not None:
        ax.set(xlim=view[0], ylim=view[1])
        low, high = np.transpose(view)
        edge = (high / low) ** 0.025  # so that a marker there stays clear of the title
        legend, shown = _overview(ax, curve, marks), np.clip(marks, low * edge, high / edge)
    for j, name in enumerate(names):
        beyond = ", off the scale" * bool(np.any(shown[j] != marks[j]))
        ax.plot(*shown[j], **_nested(j), label=name + beyond)
    label_l_curve(ax, found.l_curve, symbol)
    title = "L-curve" if view is None else "L-curve, around the rules' choices"
    finish_l_curve(ax, title, markerscale=0.7, **legend)


def _badness(curve: RuleCurve) -> np.ndarray:
    """The rule's function and then its value at the choice, scaled to lie between 0 and 1."""
    y = np.append(curve.values, curve.value).astype(float)
    y = np.where(np.isfinite(y), y, np.nan)
    least = 0.01  # a function that is constant to 1% should look flat
    if curve.target is not None:
        y = np.abs(np.log(positive(y) / positive(curve.target)))
    elif not np.any(y < 0):
        y = np.log(positive(y))
    else:
        least *= np.fmax.reduce(np.abs(y))
    y -= np.fmin.reduce(y)
    # The root opens up the floor of the valley, where the choice is made.
    return np.sqrt(y / np.fmax(np.fmax.reduce(y), least))


def draw_criteria(ax: "Axes", curves: Sequence[RuleCurve], names: Sequence[str]) -> None:
    """One lane for each rule, on a shared parameter axis."""
    for j, curve in enumerate(curves):
        y, base = 0.8 * _badness(curve), len(curves) - 1 - j
        colour = marker_style(j)["color"]
        ax.plot(curve.params, base + y[:-1], color=colour, linewidth=1.5)
        ax.fill_between(curve.params, base, base + y[:-1], color=colour, alpha=0.12, linewidth=0)
        ax.plot(curve.param, base + np.nan_to_num(y[-1]), **marker_style(j), **CHOICE)
    ax.set_yticks(np.arange(len(curves))[::-1] + 0.3, names, fontsize="small")
    ax.set_ylim(-0.15, len(curves) - 0.05)
    ax.tick_params(axis="y", length=0)
    xlabel = param_axis(ax, np.concatenate([c.params[np.isfinite(c.values)] for c in curves]))
    tidy_log_ticks(ax)
    finish(ax, xlabel, "criterion, rescaled", "Where each rule lands").grid(False, axis="y")


def draw_changes(ax: "Axes", found: Survey, names: Sequence[str], exact: np.ndarray | None) -> None:
    """How far x moves from one point of a sweep to the next, and its error if that is known."""
    assert found.sweep is not None
    xs, params = found.sweep.x, found.l_curve.params.astype(float)
    moves = [relative_error(x, tamer) for x, tamer in itertools.pairwise(xs)]
    rates = positive(moves / np.diff(np.log2(params)))
    middles = np.sqrt(params[1:] * params[:-1])
    ax.plot(middles, rates, color=GREY, marker=".", label="change of $x$ as λ is halved")
    places = np.array([mark[0] for mark in found.marks], float)
    heights = np.exp(np.interp(np.log(positive(places)), np.log(middles), np.log(rates)))
    if exact is not None and exact.any():
        errors = [relative_error(x, exact) for x in xs]
        ax.plot(params, errors, color="black", linestyle="--", marker=".", label="error")
        heights = np.array([relative_error(solution.x, exact) for solution in found.solutions])
    for j, name in enumerate(names):
        ax.plot(places[j], heights[j], **_nested(j), label=name)
    ax.set_yscale("log")
    finish(ax, param_axis(ax, params), "share of $\\|x\\|$", "How much λ matters", markerscale=0.7)
    tidy_log_ticks(ax)
