"""Which solver a call gets."""

from jaxreg._core.solution import Solution
from jaxreg._methods.active_set.method import run_bounded
from jaxreg._methods.active_set.path import Bounds
from jaxreg._methods.base import Method, Param, run
from jaxreg._methods.krylov.golub_kahan import DefaultGolubKahan
from jaxreg._methods.spectral.filters import Tikhonov
from jaxreg._problem.objective import Model, System


def default_method(model: Model, bounds: Bounds | None) -> Method:
    """Tikhonov's filter if a decomposition is affordable or bounds need one, else projected."""
    return Tikhonov() if bounds is not None or model.affordable else DefaultGolubKahan()


def solve_system(method: Method, system: System, param: Param, bounds: Bounds | None) -> Solution:
    """Solve one problem. The bounds are on x, shaped like it, and infinite where there are none."""
    if bounds is not None:
        return run_bounded(method, system, param, bounds)
    return run(method, system, param)
