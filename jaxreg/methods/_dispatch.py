"""Which solver a call gets."""

from jaxreg._solution import Solution
from jaxreg._system import Model, System
from jaxreg.methods._base import Method, Param, run
from jaxreg.methods._bounded import run_bounded
from jaxreg.methods._bounded_path import Bounds
from jaxreg.methods._filters import Tikhonov
from jaxreg.methods._hybrid import DefaultGolubKahan


def default_method(model: Model, bounds: Bounds | None) -> Method:
    """Tikhonov's filter if a decomposition is affordable or bounds need one, else projected."""
    return Tikhonov() if bounds is not None or model.affordable else DefaultGolubKahan()


def solve_system(method: Method, system: System, param: Param, bounds: Bounds | None) -> Solution:
    """Solve one problem. The bounds are on x, shaped like it, and infinite where there are none."""
    if bounds is not None:
        return run_bounded(method, system, param, bounds)
    return run(method, system, param)
