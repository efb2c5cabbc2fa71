"""Pictures of results: a solution, a restored image, the errors of a study."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxreg._core.solution import Solution
from jaxreg._core.types import ArrayInput
from jaxreg._experiments.study import Study
from jaxreg.plot._grid import along, as_grid, colour_bar, draw_image, grey_scale
from jaxreg.plot._style import (
    GREY,
    axes,
    entitle,
    error_text,
    finish,
    line_style,
    new_figure,
    shown_part,
    tidy_log_ticks,
    values,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _shaped(array: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    result = values(array, name)
    if result.shape != shape:
        raise ValueError(f"{name} has shape {result.shape}, but x calls for {shape}. Reshape it.")
    return result


_BANDS = {
    "propagated noise": "band, noise only",
    "bootstrap": "bootstrap band, noise only",
}


class _Band(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    name: str


def _x(result: Any) -> np.ndarray:
    if isinstance(result, Study):
        return values(result.mean_x, "x")
    is_result = isinstance(result, Solution) or hasattr(result, "lower")
    return values(getattr(result, "x", result) if is_result else result, "x")


def _band(result: Any) -> _Band | None:
    """The band that comes with a result, named by its level and its kind."""
    if isinstance(result, Study):
        x, std = _x(result), np.asarray(result.std_x)
        half = 2 * std * ((1 + 1j) / 2**0.5 if np.iscomplexobj(x) else 1)
        draws = np.count_nonzero(~np.asarray(result.failed))
        return _Band(x - half, x + half, f"± 2 deviations over {draws:,} draws")
    if not hasattr(result, "lower"):
        return None
    lower, upper = np.asarray(result.lower), np.asarray(result.upper)
    kind, level = getattr(result, "kind", ""), getattr(result, "level", None)
    name = _BANDS.get(kind, f"{kind} band".lstrip())
    name = name if level is None else f"{100 * np.ravel(level)[0]:.6g}% {name}"
    if np.isnan(upper).all():
        name += ": unknown"
    elif np.isinf([lower, upper]).any():
        name += ": unbounded"
    return _Band(lower, upper, name)


def solution(
    x: Any,
    t: ArrayInput | None = None,
    x_true: ArrayInput | None = None,
    ax: "Axes | None" = None,
    *,
    label: str | None = None,
) -> "Axes":
    """Draw a solution against t. Each further call on the same axes takes the next line style.

    Args:
        x: a vector or a `Solution`. A band from `analysis`, or anything with the fields `x`,
            `lower` and `upper`, is drawn with that band, whose `level` and `kind` go in the legend.
            A `Study` gives its mean and two deviations. A complex vector gives two lines.
        t: where the unknowns sit, `(n,)`. The default is their index. A grid that is geometric
            gets a logarithmic axis.
        x_true: the exact solution, for comparison.
        ax: the axes to draw on. The default is a new figure.
        label: the name of the line in the legend.

    Example:
        >>> import jaxreg
        >>> jaxreg.plot.solution([0, 2, 1], t=[0, 0.5, 1], x_true=[0, 2, 2]).get_xlabel()
        '$t$'
    """
    curve = _x(x)
    if curve.shape[1:] == (1,):
        curve = curve[:, 0]
    if curve.ndim != 1:
        raise ValueError(
            f"x has shape {curve.shape}, but plot.solution draws one vector. Use plot.images for "
            "an image, or call it once for each column with the same ax."
        )
    grid, band = as_grid(t, "t", "x", curve.shape), _band(x)
    exact = None if x_true is None else _shaped(x_true, "x_true", curve.shape)
    ax, owner = axes(ax), "" if label is None else f"{label}: "
    if label is None:
        label = "mean solution" if isinstance(x, Study) else "solution"
    points = along(ax, grid, len(curve))
    parts: dict[str, Any] = {"": np.real}
    if np.iscomplexobj(curve) or (exact is not None and np.iscomplexobj(exact)):
        parts = {", real part": np.real, ", imaginary part": np.imag}

    for (suffix, part), dashes in zip(parts.items(), ("-", ":"), strict=False):
        style = line_style(sum(line.get_gid() == "solution" for line in ax.lines))
        if exact is not None:
            ax.plot(points, part(exact), dashes, color=GREY, linewidth=1, label="exact" + suffix)
        ax.plot(points, part(curve), **style, linewidth=2, label=label + suffix, gid="solution")
        if band is not None:
            lower, upper = (part(np.ravel(end)) for end in (band.lower, band.upper))
            shade = {"color": style["color"], "alpha": 0.25, "linewidth": 0}
            ax.fill_between(points, lower, upper, **shade, label=owner + band.name + suffix)
    return finish(ax, "index $j$" if t is None else "$t$", "$x_j$" if t is None else "$x(t)$")


def images(
    b: Any,
    x: Any,
    x_true: ArrayInput | None = None,
    ax: "Sequence[Axes] | None" = None,
    *,
    t: ArrayInput | None = None,
    s: ArrayInput | None = None,
) -> "tuple[Axes, ...]":
    """Draw the data beside the restored image, and the exact one if it is given.

    The restored and the exact image share a grey scale. Complex images show their modulus.

    Args:
        b: the data, a 2-D array. What is masked or NaN is drawn in blue.
        x: the restored image, or its `Solution`. A band from `analysis`, or a `Study`, adds a last
            panel with the band's width, unless `ax` has no room for it.
        x_true: the exact image.
        ax: one axes for each image. The default is a new figure.
        t: the coordinates of the rows of x and those of its columns, as a pair of vectors.
        s: the same for b.

    Returns:
        The axes of b, of x, and of `x_true` if it is given.

    Example:
        >>> import jaxreg
        >>> len(jaxreg.plot.images([[1, 2], [2, 1]], [[0, 3], [3, 0]]))
        2
    """
    b = np.ma.filled(b + 0.0, np.nan) if np.ma.is_masked(b) else b
    shown = {"b": values(b, "b"), "x": _x(x)}
    if x_true is not None:
        shown["x_true"] = _shaped(x_true, "x_true", shown["x"].shape)
    for name, image in shown.items():
        if image.ndim != 2:
            raise ValueError(
                f"{name} has shape {image.shape}, but must be a 2-D image. Reshape it, pick one "
                "channel, or use plot.solution for a vector."
            )
    s, t = as_grid(s, "s", "b", shown["b"].shape), as_grid(t, "t", "x", shown["x"].shape)
    titles, count = {"b": "Data", "x": "Restored", "x_true": "Exact"}, len(shown)
    if isinstance(x, Study):
        titles["x"] = "Mean restored"
    if x_true is not None and np.any(shown["x_true"]):
        titles["x"] += ", " + error_text(shown["x"], shown["x_true"])
    band = _band(x)
    if band is not None and (ax is None or np.size(np.asarray(ax, object)) > count):
        shown["band"] = np.abs(band.upper - band.lower)
        titles["band"] = textwrap.fill(f"Width of the {band.name}", 32)
    if ax is None:
        ax = new_figure(4.0 * len(shown), 3.5).subplots(1, len(shown))
    panels = tuple(map(axes, np.ravel(np.asarray(ax, object))))
    if len(panels) != len(shown):
        raise ValueError(f"ax holds {len(panels)} axes, but there are {len(shown)} images.")

    shown = {name: shown_part(v, name)[0](v).astype(float) for name, v in shown.items()}
    for panel, (name, image) in zip(panels, shown.items(), strict=True):
        limits = grey_scale(shown.get("x_true", image) if name == "x" else image)
        place = (s, "s") if name == "b" else (t, "t")
        # A width starts at zero, or one that is constant would show its rounding error.
        colours, limits = ("viridis", (0, limits[1])) if name == "band" else ("gray", limits)
        colour_bar(panel, draw_image(panel, image, limits, *place, colours))
        entitle(panel, titles[name])
    return panels[:count]


def errors(studies: Any, ax: "Axes | None" = None) -> "Axes":
    """Draw the share of a study's draws whose relative error is below each value.

    A curve further left is better, and a long upper tail shows a rule that fails now and then.
    The axis ends at 100 times the largest median, so errors beyond that, or not finite, keep the
    curve below 1. The legend gives the median, and counts the draws whose status is not OK.

    Args:
        studies: a `Study`, or a mapping from names to studies.
        ax: the axes to draw on. The default is a new figure.
    """
    named = studies if isinstance(studies, Mapping) else {None: studies}
    if not named or not all(hasattr(s, "errors") for s in named.values()):
        raise TypeError(
            "studies must be the result of jaxreg.monte_carlo, or a mapping from names to such "
            f"results, but is {studies!r}."
        )
    ax, all_positive, medians, least = axes(ax), True, [], []
    for index, (name, study) in enumerate(named.items()):
        drawn = np.ravel(values(study.errors, "errors"))
        drawn = np.sort(np.where(np.isfinite(drawn), drawn, np.inf))
        finite, flagged = drawn[np.isfinite(drawn)], np.count_nonzero(study.statuses)
        label = ("" if name is None else f"{name}: ") + f"median {np.median(drawn):.3g}"
        label += f", {flagged:,} of {drawn.size:,} not OK" if flagged else ""
        steps = np.concatenate([finite[:1], finite])
        shares = np.arange(steps.size) / drawn.size
        ax.step(steps, shares, where="post", **line_style(index), linewidth=2, label=label)
        medians.append(np.median(drawn))
        least.append(drawn[0])
        all_positive &= bool(finite.size and finite[0] > 0)
    ax.set(xscale="log" if all_positive else "linear", ylim=(0, 1.02))
    typical = max(medians)
    if all_positive and 100 * typical < ax.get_xlim()[1]:
        ax.set_xlim(0.8 * min(least), 100 * typical)
    tidy_log_ticks(ax)
    return finish(ax, "relative error", "share of draws with a smaller error")
