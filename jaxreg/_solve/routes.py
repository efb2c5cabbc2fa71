"""Which solver a problem gets, and why. It goes by shapes and structure, never by values."""

import math
from typing import NamedTuple

from jaxreg._operators.kinds import Dense
from jaxreg._problem.model import Model
from jaxreg._solvers.active_set.method import exact_for_bounds
from jaxreg._solvers.base import Method, Offers, Request
from jaxreg._solvers.cg.method import Iterative
from jaxreg._solvers.proximal.method import Proximal
from jaxreg._solvers.spectral.filters import Tikhonov
from jaxreg._spectral.factorize import dense_entries, needed_entries

_BRIEF = 0.1
"""Seconds that are worth spending on an exact answer."""


class Load(NamedTuple):
    """How many problems share the operator, and whether a rule has to search for each."""

    problems: float = math.inf
    searches: bool = True


class Route(NamedTuple):
    """A solver, and the reason for it in the words of `explain`."""

    solver: Method
    reason: str


def seconds(model: Model, load: Load) -> tuple[float, float]:
    """Rough times on a small CPU, for a dense decomposition and for the iteration."""
    A, L = model.outline
    m, n = A.shape
    dense = 2.5e-10 * (m * n * min(m, n) if L is None else 2 * max(m, n) * n * n)
    # A bare matrix has no structure to precondition with.
    steps = (3000 if load.searches else 200) * (10 if isinstance(A, Dense) else 1)
    step = 2e-5 + A._product_seconds + (0 if L is None else L._product_seconds)
    return dense, load.problems * steps * step


def is_direct(model: Model, load: Load) -> tuple[bool, str]:
    """Whether the default for Tikhonov's problem is to decompose, and why."""
    if model.basis is not None:
        return True, "A is decomposed already"
    entries = needed_entries(*model.outline)
    if entries > model.limit:
        return (
            False,
            f"a decomposition needs {entries:,} entries, above max_dense = {model.limit:,}",
        )
    if entries < dense_entries(*model.outline):
        return True, "the structure of A makes its decomposition cheap"
    if model.max_dense is not None:
        return True, f"its {entries:,} entries are within the max_dense that was given"
    dense, iterative = seconds(model, load)
    if dense <= max(_BRIEF, 2 * iterative):
        return True, "decomposing is exact, and costs little more than iterating would, if at all"
    return False, f"decomposing would take about {dense / iterative:.0f} times as long"


def route(given: Method | None, request: Request, load: Load | None = None) -> Route:
    """With no `load`, the default decomposes whenever it may."""
    model = request.model
    if given is not None:
        asked = f"method={given._name} was given"
        if (named := given._solver(request)) is not None:
            return Route(named, asked)
        if request.is_tikhonov:
            solver = given._routed(model)
            return Route(
                solver, asked + ", whose own subspace need not hold x" * (solver is not given)
            )
        if Offers.MINIMIZER not in given._offers(model):
            raise request.refusal(given)

    if request.is_tikhonov:
        direct, why = is_direct(model, load or Load())
        return Route(Tikhonov() if direct else Iterative(request.budget), why)
    if request.form is None and (exact := exact_for_bounds(model)) is not None:
        return Route(exact, "bounds need it")
    solver = Proximal.of(request)
    why = "the penalty or the likelihood needs" if request.form else "bounds at this size need"
    size = "small" if solver.dense else "large"
    return Route(solver, f"{why} proximal maps, on a {size} problem")
