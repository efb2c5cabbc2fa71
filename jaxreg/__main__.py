"""Solve many noisy copies of a test problem by several methods and rules, and compare them."""

import argparse
import itertools
import math
import pathlib
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxreg
from jaxreg import methods, operators, plot, problems, rules
from jaxreg._experiments.self_test import self_test

_CURVES = "phillips shaw baart deriv2 foxgood gravity heat inverse_laplace wing".split()  # noqa: SIM905
_IMAGES = ["blur", "tomography"]
_METHODS = [name for name in methods.__all__ if name not in ("Method", "Filter")]
_RULES = [name for name in rules.__all__ if name not in ("Rule", "Minimize", "PenaltyNorm")]

_EPILOG = """examples:
  python -m jaxreg --problem shaw --noise 0.001 --draws 100000
  python -m jaxreg --method tikhonov modified-tikhonov --rule lcurve oracle 0.1
  python -m jaxreg --problem blur --size 64 --draws 20 --method tikhonov lsqr --rule discrepancy
  python -m jaxreg --self-test

Names may be in any case, with or without hyphens. Discrepancy and UPRE are told the noise norm.
"""


def _one_of(names: list[str], numbers: bool = False) -> Callable[[str], Any]:
    def plain(text: str) -> str:
        return text.lower().replace("-", "").replace("_", "")

    def parse(text: str) -> Any:
        for name in names:
            if plain(name) == plain(text):
                return name
        try:
            if numbers:
                return int(text) if text.isdigit() else float(text)
        except ValueError:
            pass
        choices = ", ".join(names) + (", or a number" if numbers else "")
        raise argparse.ArgumentTypeError(f"{text!r} is unknown. Choose from {choices}.")

    return parse


def _at_least(least: int, kind: type, example: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if least <= (value := kind(text)) < (2**31 if kind is int else math.inf):
                return value
        except ValueError:
            pass
        number = "a whole number below 2**31" if kind is int else "a number"
        raise argparse.ArgumentTypeError(
            f"{text!r} is not {number} that is at least {least}, such as {example}."
        )

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxreg",
        description=__doc__,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )

    def add(flag: str, metavar: str, parse: Any, default: Any, text: str, **more: Any) -> None:
        shown = " ".join(default) if isinstance(default, list) else default
        text += "" if default is None else f" (default: {shown})"
        parser.add_argument(flag, metavar=metavar, type=parse, default=default, help=text, **more)

    add("--problem", "NAME", _one_of(_CURVES + _IMAGES), "phillips", ", ".join(_CURVES + _IMAGES))
    add("--size", "N", _at_least(2, int, "200"), None, "unknowns (200), or an image's side (32)")
    add("--noise", "LEVEL", _at_least(0, float, "0.01 for 1%"), 0.01, "relative to the data")
    add("--draws", "N", _at_least(1, int, "1000"), 1000, "the number of noisy copies")
    add("--method", "NAME", _one_of(_METHODS), ["Tikhonov", "TSVD"], ", ".join(_METHODS), nargs="+")
    text = ", ".join(_RULES) + ", or a fixed parameter. Every method runs with every rule"
    add("--rule", "NAME", _one_of(_RULES, True), ["Auto", "GCV", "Discrepancy"], text, nargs="+")
    add("--order", "K", _at_least(0, int, "2"), 0, "the derivative that is penalized")
    add("--seed", "N", _at_least(0, int, "0"), 0, "of the noise")
    add("--output", "FILE", pathlib.Path, "jaxreg.png", "the figure: PNG, PDF, SVG and others")
    text = "instead, check every route and its gradient on this device, against NumPy"
    parser.add_argument("--self-test", action="store_true", help=text)
    precision = parser.add_mutually_exclusive_group()
    precision.add_argument("--float32", action="store_true", help="the default for the self-test")
    precision.add_argument("--float64", action="store_true", help="the default for a comparison")
    return parser


def _check_output(path: pathlib.Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--output is {path}, but must end in .png, .pdf, .svg or the like.")
    if not path.parent.is_dir():
        raise ValueError(f"--output is in {path.parent}, which does not exist. Make that folder.")


def _penalty(order: int, shape: tuple[int, ...]) -> Any:
    if order == 0:
        return None
    if len(shape) == 1:
        return operators.difference(shape[0], order)
    if order > 1:
        raise ValueError(f"--order is {order}, but for an image it must be 0 or 1.")
    return operators.gradient(shape)


def _rule(name: Any, problem: problems.Problem, level: float) -> Any:
    if name in ("Discrepancy", "UPRE"):
        return getattr(rules, name)(level * np.linalg.norm(np.asarray(problem.b)))
    if name == "Oracle":
        return rules.Oracle(problem.x)
    return getattr(rules, name)() if isinstance(name, str) else name


def _draw(
    table: jaxreg.Comparison, problem: problems.Problem, title: str, path: pathlib.Path
) -> None:
    """The errors of all cases, beside the mean solution of the best one and its spread."""
    from matplotlib.figure import Figure  # not pyplot, so that no display is needed

    figure = Figure(figsize=(12, 4.8), layout="constrained")
    figure.suptitle(title)
    left, right = figure.subplots(1, 2)
    plot.errors(table, ax=left)
    name = min(table, key=lambda name: np.nan_to_num(float(table[name].mean_error), nan=np.inf))
    mean, std = np.asarray(table[name].mean_x), np.asarray(table[name].std_x)
    if mean.ndim == 2:
        figure.colorbar(right.imshow(mean, cmap="gray"))
    else:
        plot.solution(mean, problem.t, problem.x, ax=right, label="mean solution")
        band = {"alpha": 0.25, "linewidth": 0, "label": "± 2 standard deviations"}
        right.fill_between(np.asarray(problem.t), mean - 2 * std, mean + 2 * std, **band)
        right.legend(fontsize="small", edgecolor="none")
    left.set_title("Errors of all draws", loc="left")
    found = np.isfinite(mean).all()
    right.set_title(f"Least mean error: {name}" if found else "Every draw failed", loc="left")
    figure.savefig(path, dpi=130)


def _run(options: argparse.Namespace) -> None:
    start = time.perf_counter()
    _check_output(options.output)
    size = options.size or (32 if options.problem in _IMAGES else 200)
    problem = getattr(problems, options.problem)(size)
    cases = itertools.product(
        [getattr(methods, name)() for name in dict.fromkeys(options.method)],
        [_rule(name, problem, options.noise) for name in dict.fromkeys(options.rule)],
    )
    L = _penalty(options.order, problem.x.shape)
    title = (
        f"{options.problem}, n = {' × '.join(map(str, problem.x.shape))}, "
        f"{100 * options.noise:g}% noise, {problem.x.dtype} on {jax.devices()[0].platform}"
    )
    print(title, end="\n\n", flush=True)

    key = jax.random.key(options.seed)
    with warnings.catch_warnings():  # the table gives the statuses
        warnings.simplefilter("ignore", jaxreg.RegularizationWarning)
        table = jaxreg.compare(key, problem.A, problem.x, options.noise, options.draws, cases, L=L)
    print(table)
    if any(np.any(study.failed) for study in table.values()):
        print("  (help(jaxreg.Status) says what each status means)")
    solving = sum(seconds or 0 for seconds in table.seconds.values())
    print(
        f"\n{len(table) * options.draws:,} solves took {solving:.2f} s, or "
        f"{time.perf_counter() - start:.1f} s with set-up and compilation."
    )
    _draw(table, problem, f"{title}, {options.draws:,} draws", options.output)
    print(f"The figure is in {options.output}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        with jax.enable_x64(options.float64 or not (options.float32 or options.self_test)):
            if not options.self_test:
                _run(options)
            elif not self_test():
                parser.exit(1)
    except (TypeError, ValueError, OSError) as error:
        message = " ".join([str(error), *getattr(error, "__notes__", [])])
        parser.exit(2, f"{parser.prog}: error: {message}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted.\n")


if __name__ == "__main__":
    for stream in sys.stdout, sys.stderr:  # a legacy code page has no Greek
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    main()
