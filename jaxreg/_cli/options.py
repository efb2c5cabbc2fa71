"""The flags, their defaults, and which of them go together."""

import argparse
import math
import pathlib
from collections.abc import Callable
from typing import Any

import jaxreg
from jaxreg import methods, rules

_CURVES = "phillips shaw baart deriv2 foxgood gravity heat inverse_laplace wing".split()  # noqa: SIM905
_IMAGES = ["blur", "tomography"]
_SHARP = ["deblur", "ct"]
_PROBLEMS = _CURVES + _IMAGES + _SHARP
_METHODS = [name for name in methods.__all__ if name not in ("Method", "Filter")]
_RULES = [name for name in rules.__all__ if name not in ("Rule", "Minimize", "PenaltyNorm")]
_PENALTIES = ["Quadratic", "TV", "L1"]

_SUMMARY = "Solve noisy copies of a test problem by several methods and rules, and compare them."
_EPILOG = """examples:
  python -m jaxreg --problem shaw --noise 0.001 --draws 100000
  python -m jaxreg --problem deblur      total variation against Tikhonov, on a blurred image
  python -m jaxreg --problem ct          the same on a CT scan with few angles
  python -m jaxreg --method tikhonov modified-tikhonov --rule lcurve oracle 0.1
  python -m jaxreg --problem blur --size 64 --draws 20 --method tikhonov lsqr --rule discrepancy
  python -m jaxreg --problem heat --nonnegative --draws 100
  python -m jaxreg --self-test

Names may be in any case, with or without hyphens. Discrepancy and UPRE are told the noise norm.
With deblur, ct, TV, L1 or --nonnegative, a solve takes longer. The defaults are then 10 draws and
one rule: Auto, or Discrepancy for a scan, on which Auto's search takes far longer.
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


def new_parser() -> argparse.ArgumentParser:
    """A default that depends on other flags is None here, and `settle` fills it in."""
    parser = argparse.ArgumentParser(
        prog="python -m jaxreg",
        description=_SUMMARY,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )

    def add(flag: str, metavar: str, parse: Any, default: Any, text: str, **more: Any) -> None:
        text += "" if default is None else f" (default: {default})"
        parser.add_argument(flag, metavar=metavar, type=parse, default=default, help=text, **more)

    add("--problem", "NAME", _one_of(_PROBLEMS), "phillips", ", ".join(_PROBLEMS))
    text = "unknowns, or an image's side (default: 200, 32 for images, 64 for deblur, 48 for ct)"
    add("--size", "N", _at_least(2, int, "200"), None, text)
    add("--noise", "LEVEL", _at_least(0, float, "0.01 for 1%"), 0.01, "relative to the data")
    add("--draws", "N", _at_least(1, int, "1000"), None, "noisy copies (default: 1000)")
    text = ", ".join(_METHODS) + " (default: Tikhonov TSVD)"
    add("--method", "NAME", _one_of(_METHODS), None, text, nargs="+")
    text = ", ".join(_RULES) + ", or a fixed parameter. Every method and penalty runs with every "
    text += "rule (default: Auto GCV Discrepancy)"
    add("--rule", "NAME", _one_of(_RULES, True), None, text, nargs="+")
    text = ", ".join(_PENALTIES) + " (default: Quadratic, and TV too for deblur and ct)"
    add("--penalty", "NAME", _one_of(_PENALTIES), None, text, nargs="+")
    add("--order", "K", _at_least(0, int, "2"), 0, "the derivative that Quadratic and L1 penalize")
    parser.add_argument("--nonnegative", action="store_true", help="keep x at zero or above")
    add("--seed", "N", _at_least(0, int, "0"), 0, "of the noise")
    add("--output", "FILE", pathlib.Path, "jaxreg.png", "the figure: PNG, PDF, SVG and others")
    text = "instead, check every route and its gradient on this device, against NumPy"
    parser.add_argument("--self-test", action="store_true", help=text)
    precision = parser.add_mutually_exclusive_group()
    precision.add_argument("--float32", action="store_true", help="the default for the self-test")
    precision.add_argument("--float64", action="store_true", help="the default for a comparison")
    parser.add_argument("--version", action="version", version=f"jaxreg {jaxreg.__version__}")
    return parser


def _check_output(path: pathlib.Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--output is {path}, but must end in .png, .pdf, .svg or the like.")
    if not path.parent.is_dir():
        raise ValueError(f"--output is in {path.parent}, which does not exist. Make that folder.")


def settle(options: argparse.Namespace) -> None:
    """Fill in the defaults that depend on other flags, and refuse flags that do not go together."""
    _check_output(options.output)
    others = [name for name in options.method or [] if name != "Tikhonov"]
    sharp = options.problem in _SHARP
    options.penalty = options.penalty or ["Quadratic"] + ["TV"] * (sharp and not others)
    iterative = [f"--penalty {name}" for name in options.penalty if name != "Quadratic"]
    iterative += ["--nonnegative"] * options.nonnegative
    if iterative and others:
        raise ValueError(
            f"{iterative[0]} was given with --method {others[0]}, but only Tikhonov takes it. Drop "
            "one of the two."
        )
    if options.order and set(options.penalty) == {"TV"}:
        raise ValueError(
            "--order was given, but TV always penalizes the first derivative. Drop --order, or "
            "use --penalty L1 with it."
        )
    if options.order > 1 and options.problem not in _CURVES:
        raise ValueError(f"--order is {options.order}, but for an image it must be 0 or 1.")

    sides = {"deblur": 64, "ct": 48} | dict.fromkeys(_IMAGES, 32)
    brief = sharp or bool(iterative)
    options.size = options.size or sides.get(options.problem, 200)
    options.draws = options.draws or (10 if brief else 1000)
    options.method = options.method or ["Tikhonov"] + ["TSVD"] * (not brief)
    lone = "Discrepancy" if options.problem in ("ct", "tomography") else "Auto"
    options.rule = options.rule or ([lone] if brief else ["Auto", "GCV", "Discrepancy"])
