"""Pictures of problems and solutions. None calls `show` or changes matplotlib's settings."""

from jaxreg.plot._curves import error_split, l_curve, rule_curve
from jaxreg.plot._report import report
from jaxreg.plot._solutions import errors, images, solution
from jaxreg.plot._spectral import filter_factors, picard, singular_functions

__all__ = [
    "error_split",
    "errors",
    "filter_factors",
    "images",
    "l_curve",
    "picard",
    "report",
    "rule_curve",
    "singular_functions",
    "solution",
]
