"""One figure that shows a problem at a glance, and where each rule lands."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxreg._analysis.curves import RuleCurve
from jaxreg._analysis.noise_model import departures, in_words
from jaxreg._analysis.survey import Survey, survey
from jaxreg._core.solution import Status
from jaxreg.plot._curves import CHOICE, draw_l_curve, finish_l_curve, param_axis
from jaxreg.plot._noise import draw_residuals
from jaxreg.plot._spectral import draw_coefficients
from jaxreg.plot._style import (
    GREY,
    finish,
    line_style,
    marker_style,
    new_figure,
    param_text,
    positive,
    values,
)
from jaxreg.rules import GCV, Auto, Discrepancy, LCurve, QuasiOptimality

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _named(rules: Any) -> dict[str, Any]:
    if rules is None:
        rules = Auto(), GCV(), LCurve(), QuasiOptimality(), Discrepancy()
    if isinstance(rules, Mapping) and rules:
        return {str(name): rule for name, rule in rules.items()}
    rules = list(rules) if isinstance(rules, list | tuple) else [rules]
    if not rules:
        raise ValueError("rules is empty. Pass at least one rule, or None for the usual ones.")
    names = [type(rule).__name__ for rule in rules]
    return {
        name + (f" {names[: j + 1].count(name)}" if names.count(name) > 1 else ""): rule
        for j, (name, rule) in enumerate(zip(names, rules, strict=True))
    }


def _headline(found: Survey, m: int, n: int) -> tuple[str, str]:
    """The verdict, and the numbers behind it."""
    picard, noise, decay = found.picard, found.noise, found.decay
    size = f"A is {m:,} × {n:,}"
    level = f"noise about {100 * noise.relative:.2g}% of ‖b‖"
    level = level if noise.plateau else "no noise plateau"
    if decay is None:
        steps = f"{found.rank} Golub–Kahan steps"
        return "Too large to decompose", f"{size}  ·  seen through {steps}  ·  {level}"
    law = f"exp(−{decay.rate:.2g} i)" if decay.name == "severe" else f"i^(−{decay.exponent:.2g})"
    law = f"γᵢ ∝ {law}"
    kind = {"mild": "Mildly", "moderate": "Moderately", "severe": "Severely"}[decay.name]
    kind = f"{kind} ill-posed"
    resolved = picard.gamma[np.isfinite(picard.gamma) & (np.arange(len(picard.gamma)) < found.rank)]
    if resolved.size and resolved[0] < 10 * resolved[-1]:
        kind = "Well-conditioned" if found.rank == min(m, n) else "Rank-deficient"
        law = f"γᵢ from {resolved[0]:.3g} to {resolved[-1]:.3g}"
    if picard.satisfied:
        title = f"{kind}; the Picard condition holds"
    elif picard.usable:
        title = f"{kind}; the Picard condition fails, so distrust every solution below"
    else:
        title = f"{kind}; the data look like pure noise"
    facts = size, f"numerical rank {found.rank:,}", law, level
    return title, "  ·  ".join((*facts, f"modes above the noise: {picard.usable:,}"))


def _on_noise(found: Survey, rule: str, learns: bool) -> str:
    """What the residuals show, and the remedy if the solutions assume otherwise."""
    model = found.noise_model
    if model is None:
        return f"The residuals of {rule}, weighted by sigma if it was given"
    words = in_words(model)
    advice = '  ·  pass sigma="auto" to allow for that'
    return words[0].upper() + words[1:] + advice * (bool(departures(model)) and not learns)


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


def _criteria(ax: "Axes", curves: Sequence[RuleCurve], names: Sequence[str]) -> None:
    """One lane for each rule, on a shared parameter axis."""
    for j, curve in enumerate(curves):
        y, base = 0.8 * _badness(curve), len(curves) - 1 - j
        colour = marker_style(j)["color"]
        ax.plot(curve.params, base + y[:-1], color=colour, linewidth=1.5)
        ax.fill_between(curve.params, base, base + y[:-1], color=colour, alpha=0.12, linewidth=0)
        ax.plot(curve.param, base + np.nan_to_num(y[-1]), **marker_style(j), **CHOICE)
    ax.set_yticks(np.arange(len(curves))[::-1] + 0.3, names, fontsize="small")
    ax.tick_params(axis="y", length=0)
    xlabel = param_axis(ax, np.concatenate([c.params[np.isfinite(c.values)] for c in curves]))
    finish(ax, xlabel, "criterion, rescaled", "Where each rule lands").grid(False, axis="y")


def _picture(ax: "Axes", array: np.ndarray, name: str, limits: Any = None, **style: Any) -> None:
    """A vector as a curve and an image in grey; a volume by its middle slice."""
    while array.ndim > 2:
        array = array[len(array) // 2]
    if array.ndim == 1:
        ax.plot(array, **style)
        ax.yaxis.set_major_formatter("{x:.6g}")  # an offset would collide with the caption
        finish(ax, "index", name)
    else:
        low, high = limits or (None, None)
        aspect: Any = "equal" if max(array.shape) < 3 * min(array.shape) else "auto"
        ax.imshow(array, cmap="gray", vmin=low, vmax=high, aspect=aspect)
        ax.set(xlabel="column", ylabel="row")
    ax.tick_params(labelsize="x-small")
    for label in ax.xaxis.label, ax.yaxis.label:
        label.set_fontsize("small")


def _caption(ax: "Axes", name: str, lines: Sequence[str], style: dict[str, Any] | None) -> None:
    """A name, with the marker that stands for it in the other panels, over two lines of detail."""
    from matplotlib.transforms import offset_copy

    ax.set_title("\n".join(lines), loc="left", fontsize="small", color=GREY)
    figure: Any = ax.figure
    above = functools.partial(offset_copy, ax.transAxes, figure, units="points")
    ax.text(0, 1, name, transform=above(x=14 if style else 0, y=31), fontweight="bold")
    if style:
        mark: dict[str, Any] = {"markersize": 8, "clip_on": False, "scalex": False, "scaley": False}
        ax.plot(0, 1, **style, **mark, transform=above(x=5, y=34.5))


def _solutions(
    panels: Sequence["Axes"], found: Survey, names: Sequence[str], exact: np.ndarray | None
) -> None:
    part, symbol = (np.abs, "$|x|$") if np.iscomplexobj(found.solutions[0].x) else (np.real, "$x$")
    reference = part(found.solutions[0].x if exact is None else exact)
    limits = tuple(np.nanpercentile(reference, [0.1, 99.9]))
    for j, (ax, name, result) in enumerate(zip(panels, names, found.solutions, strict=True)):
        if exact is not None and exact.ndim == 1:
            ax.plot(reference, color=GREY, linewidth=1, linestyle="--")
        _picture(ax, part(result.x), symbol, limits, color=line_style(j)["color"], linewidth=1.6)
        notes = [Status(int(result.status)).name] if result.status else []
        if exact is not None and exact.any():
            error = np.linalg.norm(result.x - exact) / np.linalg.norm(exact)
            notes.append(f"error {100 * error:.3g}%" if error < 9 else f"error {error:.2g} ‖x‖")
        dof = f"{result.dof:,.0f}" if result.dof >= 100 else f"{result.dof:.1f}"
        lines = (
            f"{param_text(result.param)}, dof {dof}",
            ", ".join(notes) or f"residual {result.residual_norm:.3g}",
        )
        _caption(ax, name, lines, marker_style(j))


def report(
    A: Any, b: Any, *, rules: Any = None, x_true: Any = None, **solve_keywords: Any
) -> "Figure":
    """Draw a problem at a glance: whether it can be solved, and what each rule makes of it.

    The heading gives the degree of ill-posedness, the Picard verdict, the rank and the noise level.
    Above are the Picard plot, the L-curve and each rule's criterion. In the middle are the
    residuals, with what `analysis.noise_model` finds in them. Below are the data and each rule's
    solution, as curves or as images. Rules that disagree widely are a warning in itself.

    An operator too large to decompose is shown through one Golub–Kahan projection, which `Auto`
    sizes, and gets no verdict.

    Args:
        A: as in `solve`.
        b: the data of one problem.
        rules: a list of rules, or a mapping from names to rules. The default is `Auto`, `GCV`,
            `LCurve`, `QuasiOptimality` and `Discrepancy`. Each adds to the time for compiling.
        x_true: the exact solution, to show each rule's error.
        solve_keywords: those of `solve` for a quadratic problem, without `bounds`.

    Example:
        >>> import jax, jaxreg
        >>> p = jaxreg.problems.shaw(32)
        >>> b = jaxreg.problems.add_noise(jax.random.key(0), p.b, 0.01)
        >>> jaxreg.plot.report(p.A, b, rules=[jaxreg.rules.GCV()]).get_suptitle()
        'Severely ill-posed; the Picard condition holds'
    """
    named = _named(rules)
    found, names = jax.device_get(survey(A, b, tuple(named.values()), solve_keywords)), list(named)
    shape, exact = found.solutions[0].x.shape, None
    if x_true is not None:
        exact = values(x_true, "x_true") + 0.0
        if exact.shape not in (shape, (np.prod(shape),)):
            raise ValueError(f"x_true has shape {exact.shape}, but x has {shape}. Reshape it.")
        exact = exact.reshape(shape)

    figure = new_figure(14, 10.6)
    layout: Any = figure.get_layout_engine()
    layout.set(w_pad=0.07, h_pad=0.07)
    title, facts = _headline(found, found.b.size, found.solutions[0].x.size)
    figure.suptitle(title, x=0.008, ha="left", fontsize="x-large", fontweight="bold")
    rows: Any = figure.subfigures(5, 1, height_ratios=[0.2, 4.1, 0.3, 2.6, 3])
    heading, upper, verdict, middle, lower = rows
    heading.text(0.008, 0.7, facts, va="center", color=GREY, fontsize="large")

    first, second, third = upper.subplots(1, 3)
    name = "Ritz values and coefficients" if found.decay is None else "Picard plot"
    draw_coefficients(first, found.picard, name)
    draw_l_curve(second, found.l_curve, color=GREY, linewidth=1.3)
    for j, (name, result) in enumerate(zip(names, found.solutions, strict=True)):
        # Hollow and of different sizes, so that rules that agree do not hide each other.
        nested = {"markersize": 7 + 2 * j, "fillstyle": "none", "markeredgewidth": 1.5}
        point = positive(result.residual_norm), positive(result.penalty_norm)
        second.plot(*point, **marker_style(j), **nested, label=name)
    finish_l_curve(second, markerscale=0.7)
    _criteria(third, found.curves, names)

    learns = isinstance(solve_keywords.get("sigma"), str)
    verdict.text(
        0.008, 0.4, _on_noise(found, names[0], learns), va="center", color=GREY, fontsize="large"
    )
    draw_residuals(
        middle.subplots(1, 3), found.b, found.residuals, found.weighted, found.noise_model
    )

    data, *panels = lower.subplots(1, 1 + len(names))
    is_complex = np.iscomplexobj(found.b)
    shown, symbol = (np.abs(found.b), "$|b|$") if is_complex else (found.b, "$b$")
    _picture(data, shown, symbol, color="black", marker=".", markersize=2.5, linewidth=0.4)
    _caption(
        data, "Data", (" × ".join(map(str, found.b.shape)) + " values", str(found.b.dtype)), None
    )
    _solutions(panels, found, names, exact)
    return figure
