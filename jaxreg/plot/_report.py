"""One figure that shows a problem at a glance, and where each rule lands."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxreg._analysis.noise_model import departures, in_words
from jaxreg._analysis.survey import Diagnosis, Survey, posed, survey, usual_rules
from jaxreg._core.solution import chi2_in_words
from jaxreg._core.types import ArrayInput
from jaxreg._nonlinear.api import at_solution
from jaxreg._solve.call import Call
from jaxreg._solve.solve import AUTO
from jaxreg._solvers.base import name_of
from jaxreg.plot._choices import draw_changes, draw_corner, draw_criteria
from jaxreg.plot._grid import as_grid
from jaxreg.plot._noise import draw_residuals
from jaxreg.plot._side_by_side import draw_data, draw_solutions, row_height, to_show
from jaxreg.plot._spectral import draw_coefficients
from jaxreg.plot._style import ALARM, GREY, new_figure, rounded, size_text, values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 14


def _named(rules: Any) -> dict[str, Any]:
    if isinstance(rules, Mapping) and rules:
        return {str(name): rule for name, rule in rules.items()}
    rules = list(rules) if isinstance(rules, list | tuple | Mapping) else [rules]
    if not rules:
        raise ValueError("rules is empty. Pass at least one rule, or None for the usual ones.")
    names = [name_of(rule) for rule in rules]
    return {
        name + (f" {names[: j + 1].count(name)}" if names.count(name) > 1 else ""): rule
        for j, (name, rule) in enumerate(zip(names, rules, strict=True))
    }


def _verdict(found: Diagnosis, m: int, n: int) -> tuple[str, list[str]]:
    """What the spectrum says, and the numbers behind it."""
    picard, noise, decay, _ = found
    level = f"noise about {rounded(100 * noise.relative):g}% of ‖b‖"
    level = level if noise.plateau else "no noise plateau"
    if decay is None:
        return "Too large to decompose", [
            f"seen through a projection that took {found.rank:,} steps",
            level,
        ]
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
    usable = f"modes above the noise: {picard.usable:,}"
    return title, [f"numerical rank {found.rank:,}", law, level, usable]


def _objective(call: Call) -> str:
    """What is minimized, in words."""
    if call.form is None:
        return "Least squares with a quadratic penalty"
    penalties, likelihood = call.form.penalties, call.form.likelihood
    misfit = "Least squares" if likelihood._is_squares else f"{name_of(likelihood)} likelihood"
    noun = "penalty" if len(penalties) == 1 else "penalties"
    return f"{misfit} with the {noun} {' + '.join(map(name_of, penalties))}"


def _headline(call: Call, found: Survey) -> tuple[str, str]:
    shape = call.model.forward.shape
    title, facts = (
        (_objective(call), []) if found.diagnosis is None else _verdict(found.diagnosis, *shape)
    )
    if call.data.offset is not None:
        facts.append("linearized at the first rule's solution")
    if call.has_chi2:
        words = chi2_in_words(found.solutions[0], np.sum(found.residuals.seen))
        facts.append(words.replace("chi2/expected=", "χ² over its expected value: "))
    if call.data.bounds is not None:
        facts.append("x within bounds")
    if found.sweep is not None and found.diagnosis is None:
        solved = np.isfinite(found.sweep.residual_norm)
        failed = f", of which {np.sum(~solved)} failed" * (not solved.all())
        facts.append(f"no spectrum, so the curves come from {solved.size} solves{failed}")
    return title, "  ·  ".join([f"A is {size_text(shape)}", *facts])


def _on_noise(call: Call, found: Survey, rule: str) -> str:
    """What the residuals show, and the remedy if the solutions assume otherwise."""
    if (model := found.noise_model) is not None:
        words, overlooked = in_words(model), departures(model) and not call.model.learns_noise
        advice = '  ·  pass sigma="auto" to allow for that'
        return words[0].upper() + words[1:] + advice * bool(overlooked)
    residuals, _, seen, outliers = found.residuals
    usual = np.abs(residuals[seen & ~outliers]).astype(float)
    size = f"root mean square {np.linalg.norm(usual) / max(usual.size, 1) ** 0.5:.3g}"
    if call.form is not None and call.form.likelihood._calibrated:
        return f"The residuals of {rule} over √mean: {size}, where Poisson counts have about 1"
    size += f" without the {outliers.sum():,} far beyond Huber's δ" * bool(outliers.any())
    if call.model.sigma is not None:
        return f"The residuals of {rule} over sigma: {size}, where that noise has about 1"
    return f"The residuals of {rule}: {size}"


def _exact(x_true: ArrayInput, shape: tuple[int, ...]) -> np.ndarray | None:
    if x_true is None:
        return None
    exact = values(x_true, "x_true") + 0.0
    if exact.shape not in (shape, (np.prod(shape),)):
        raise ValueError(f"x_true has shape {exact.shape}, but x has {shape}. Reshape it.")
    return exact.reshape(shape)


def _curves(
    panels: Sequence["Axes"], found: Survey, names: list[str], exact: np.ndarray | None
) -> None:
    """The upper row. A sweep takes the place of the spectrum or of the criteria."""
    first, second, third = panels
    several = np.size(found.solutions[0].param) > 1
    draw_corner(second, found, names, "factor" if several else "λ")
    if found.diagnosis is not None:
        name = "Ritz values and coefficients" if found.diagnosis.decay is None else "Picard plot"
        draw_coefficients(first, found.diagnosis.picard, name)
    if found.curves:
        draw_criteria(third, found.curves, names)
    if found.sweep is not None:
        draw_changes(first if found.curves else third, found, names, exact)
    if several:
        second.set_ylabel(f"root of the penalties' sum, at the λ of {names[0]}")
        for ax in first, third:
            ax.set_xlabel(f"factor on every λ of {names[0]}")


def report(
    A: Any,
    b: Any,
    *,
    rules: Any = None,
    x_true: Any = None,
    t: ArrayInput | None = None,
    s: ArrayInput | None = None,
    **solve_keywords: Any,
) -> "Figure":
    """Draw a problem at a glance: whether it can be solved, and what each rule makes of it.

    The heading gives the degree of ill-posedness, the Picard verdict, the rank and the noise level.
    Above are the Picard plot, the corner of the L-curve and each rule's criterion. In the middle
    are the residuals, with what `analysis.noise_model` finds in them. Below are the data and each
    rule's solution, as curves on one y-axis or as images on one grey scale. Rules that disagree
    widely are a warning in itself.

    A solution is flagged as blown up, whatever its status, if a far smaller one on the same path
    explains the data nearly as well. It then sets neither the scale nor the view of the L-curve.

    An operator too large to decompose is shown through one projection on a small problem, which
    `Auto` sizes, and gets no verdict.

    With bounds, or another penalty or likelihood, each rule's solution is that of `solve`, and the
    curves come from one sweep over λ: 31 solves, or 11 by ADMM. One panel then shows how much x
    changes with λ, and two show x at a smaller and at a larger λ than the first rule's. Several
    penalties are swept together, in the proportion that the first rule gives them.

    Args:
        A: as in `solve`.
        b: the data of one problem.
        rules: a list of rules, or a mapping from names to rules. Each adds to the time for
            compiling. The default is `Auto`, `GCV`, `LCurve`, `QuasiOptimality` and `Discrepancy`.
            With a sweep it is `Auto` and `Whiteness`, or `Auto` and `Discrepancy` where bounds are
            solved exactly, or `Auto` alone for several penalties.
        x_true: the exact solution, to show each rule's error.
        t: where the unknowns sit: a vector, or for an image a tuple with one for each axis. The
            default is their index. A grid that is geometric gets a logarithmic axis.
        s: where the data sit, likewise.
        solve_keywords: any of those of `solve`.

    Example:
        >>> import jax, jaxreg
        >>> p = jaxreg.problems.shaw(32)
        >>> b = jaxreg.problems.add_noise(jax.random.key(0), p.b, 0.01)
        >>> jaxreg.plot.report(p.A, b, rules=[jaxreg.rules.GCV()]).get_suptitle()
        'Severely ill-posed; the Picard condition holds'
    """
    first = AUTO if rules is None else next(iter(_named(rules).values()))
    A, solve_keywords = at_solution(A, b, first, solve_keywords)
    call = posed(A, b, solve_keywords)
    named, forward = _named(usual_rules(call) if rules is None else rules), call.model.forward
    t, s = as_grid(t, "t", "x", forward.in_shape), as_grid(s, "s", "b", forward.out_shape)
    exact, names = _exact(x_true, forward.in_shape), list(named)
    found = survey(A, b, list(named.values()), solve_keywords)

    shown = to_show(found, names)
    heights = [0.2, 4.1, 0.3, 2.6, row_height(forward.in_shape, _WIDTH / (1 + len(shown)))]
    figure = new_figure(_WIDTH, sum(heights) + 0.4)
    layout: Any = figure.get_layout_engine()
    layout.set(w_pad=0.07, h_pad=0.07)
    title, facts = _headline(call, found)
    figure.suptitle(title, x=0.008, ha="left", fontsize="x-large", fontweight="bold")
    rows: Any = figure.subfigures(5, 1, height_ratios=heights)
    heading, upper, verdict, middle, lower = rows
    line: dict[str, Any] = {"va": "center", "color": GREY, "fontsize": "large"}
    heading.text(0.008, 0.7, facts, **line)
    if blown := [name for name, times in zip(names, found.blow_ups, strict=True) if times]:
        alarm: dict[str, Any] = {"color": ALARM, "weight": "bold", "size": "large"}
        figure.text(0.992, 0.992, f"Blown up: {', '.join(blown)}", ha="right", va="top", **alarm)
    _curves(upper.subplots(1, 3), found, names, exact)

    verdict.text(0.008, 0.4, _on_noise(call, found, names[0]), **line)
    data, seen = np.asarray(found.b), np.asarray(found.residuals.seen)
    draw_residuals(middle.subplots(1, 3), data, found.residuals, found.noise_model, s)

    left, *panels = lower.subplots(1, 1 + len(shown))
    draw_data(left, data, seen, s)
    draw_solutions(panels, shown, exact, t)
    return figure
