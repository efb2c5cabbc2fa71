"""Pictures of results: a solution, a restored image, the errors of a study."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxreg._core.solution import Solution
from jaxreg.plot._style import GREY, axes, finish, line_style, new_figure, values

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _shaped(array: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    result = values(array, name)
    if result.shape != shape:
        raise ValueError(f"{name} has shape {result.shape}, but x calls for {shape}. Reshape it.")
    return result


def _x(result: Any) -> np.ndarray:
    is_result = isinstance(result, Solution) or hasattr(result, "lower")
    return values(getattr(result, "x", result) if is_result else result, "x")


def solution(
    x: Any,
    t: Any = None,
    x_true: Any = None,
    ax: "Axes | None" = None,
    *,
    label: str | None = None,
) -> "Axes":
    """Draw a solution against t. Each further call on the same axes takes the next line style.

    Args:
        x: a vector, a `Solution`, or a result with the fields `x`, `lower` and `upper`, which is
            drawn with its band. A complex vector gives two lines.
        t: where the unknowns sit, `(n,)`. The default is their index.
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
    points = np.arange(len(curve)) if t is None else _shaped(t, "t", curve.shape)
    exact = None if x_true is None else _shaped(x_true, "x_true", curve.shape)
    ax, label = axes(ax), "solution" if label is None else label
    parts: dict[str, Any] = {"": np.real}
    if np.iscomplexobj(curve) or (exact is not None and np.iscomplexobj(exact)):
        parts = {", real part": np.real, ", imaginary part": np.imag}

    for (suffix, part), dashes in zip(parts.items(), ("-", ":"), strict=False):
        style = line_style(sum(line.get_gid() == "solution" for line in ax.lines))
        if exact is not None:
            ax.plot(points, part(exact), dashes, color=GREY, linewidth=1, label="exact" + suffix)
        ax.plot(points, part(curve), **style, linewidth=2, label=label + suffix, gid="solution")
        if hasattr(x, "lower"):
            lower, upper = (part(np.ravel(end)) for end in (x.lower, x.upper))
            band = {"color": style["color"], "alpha": 0.2, "linewidth": 0}
            ax.fill_between(points, lower, upper, **band, label=f"{label}{suffix}, band")
    return finish(ax, "index $j$" if t is None else "$t$", "$x_j$" if t is None else "$x(t)$")


def images(
    b: Any, x: Any, x_true: Any = None, ax: "Sequence[Axes] | None" = None
) -> "tuple[Axes, ...]":
    """Draw the data beside the restored image, and the exact one if it is given.

    The restored and the exact image share a grey scale. Complex images show their modulus.

    Args:
        b: the data, a 2-D array.
        x: the restored image, or its `Solution`.
        x_true: the exact image.
        ax: one axes for each image. The default is a new figure.

    Example:
        >>> import jaxreg
        >>> len(jaxreg.plot.images([[1, 2], [2, 1]], [[0, 3], [3, 0]]))
        2
    """
    shown = {"b": values(b, "b"), "x": _x(x)}
    if x_true is not None:
        shown["x_true"] = _shaped(x_true, "x_true", shown["x"].shape)
    for name, image in shown.items():
        if image.ndim != 2:
            raise ValueError(
                f"{name} has shape {image.shape}, but must be a 2-D image. Reshape it, pick one "
                "channel, or use plot.solution for a vector."
            )
    if ax is None:
        ax = new_figure(4.0 * len(shown), 3.5).subplots(1, len(shown))
    panels = tuple(map(axes, np.ravel(np.asarray(ax, object))))
    if len(panels) != len(shown):
        raise ValueError(f"ax holds {len(panels)} axes, but there are {len(shown)} images.")

    titles = {"b": "Data", "x": "Restored", "x_true": "Exact"}
    if x_true is not None and np.any(shown["x_true"]):
        exact = shown["x_true"] + 0.0
        error = np.linalg.norm(shown["x"] - exact) / np.linalg.norm(exact)
        titles["x"] += f", error {100 * error:.3g}%"
    shown = {k: np.abs(v) if np.iscomplexobj(v) else v.astype(float) for k, v in shown.items()}
    for panel, (name, image) in zip(panels, shown.items(), strict=True):
        # Percentiles, so that a few overshooting pixels do not wash out the rest.
        reference = image if name == "b" else shown.get("x_true", image)
        low, high = np.nanpercentile(reference, [0.1, 99.9])
        low, high = (low, high) if low < high else (np.nanmin(reference), np.nanmax(reference))
        aspect: Any = "equal" if image.shape == shown["x"].shape else "auto"
        drawn = panel.imshow(image, cmap="gray", vmin=low, vmax=high, aspect=aspect)
        panel.figure.colorbar(drawn, cax=panel.inset_axes((1.03, 0, 0.04, 1)))
        panel.set(xlabel="column", ylabel="row")
        panel.set_title(titles[name], loc="left", fontsize="medium", fontweight="bold")
    return panels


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
        label += f", {flagged} of {drawn.size} not OK" if flagged else ""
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
    return finish(ax, "relative error", "share of draws with a smaller error", loc="lower right")
