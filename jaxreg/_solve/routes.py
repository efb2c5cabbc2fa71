"""Which method a call gets, and why."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreg._core.checks import as_count, per_problem, require
from jaxreg._core.linalg import real_dtype
from jaxreg._operators.base import Operator
from jaxreg._operators.kinds import Dense, Kron, Radon
from jaxreg._operators.structure import parts
from jaxreg._problem.composite import Form
from jaxreg._problem.model import Model
from jaxreg._solvers.active_set.method import exact_for_bounds
from jaxreg._solvers.base import Budget, Method, Offers
from jaxreg._solvers.cg.method import Iterative
from jaxreg._solvers.proximal.method import Proximal, is_small
from jaxreg._solvers.spectral.filters import Tikhonov
from jaxreg._spectral.factorize import dense_entries, needed_entries
from jaxreg._terms.likelihoods import LeastSquares

TOLERANCE = 1e-3
MAX_STEPS = 10_000
NEWTON_STEPS = np.int32(500)

_BRIEF = 0.1
"""Seconds that are worth spending on an exact answer."""


class Load(NamedTuple):
    """How many problems share the operator, and whether a rule has to search for each."""

    problems: float = math.inf
    searches: bool = True


def _product_seconds(A: Operator | None) -> float:
    """For a product with A and one with Aᴴ."""
    numbers = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(A))
    vectors = sum(sum(part.shape) for part in parts(A))
    blocks = sum(sum(p.shape) * max(p.shape) ** 0.5 for p in parts(A) if isinstance(p, Kron))
    rays = sum(len(p.angles) * p.shape[1] for p in parts(A) if isinstance(p, Radon))
    return 1e-9 * numbers + 4e-9 * vectors + 1e-10 * blocks + 7e-9 * rays


def seconds(model: Model, load: Load) -> tuple[float, float]:
    """Rough times on a small CPU, for a dense decomposition and for the iteration."""
    A, L = model.outline
    m, n = A.shape
    dense = 2.5e-10 * (m * n * min(m, n) if L is None else 2 * max(m, n) * n * n)
    # A bare matrix has no structure to precondition with.
    steps = (3000 if load.searches else 200) * (10 if isinstance(A, Dense) else 1)
    return dense, load.problems * steps * (2e-5 + _product_seconds(A) + _product_seconds(L))


def is_direct(model: Model, load: Load) -> tuple[bool, str]:
    """Whether the default is to decompose, and why."""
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


def _unlike_tikhonov(form: Form) -> tuple[str, str]:
    if not isinstance(form.likelihood, LeastSquares):
        return f"likelihoods.{type(form.likelihood).__name__} was", "likelihood"
    if len(form.penalties) > 1:
        return "A list of penalties was", "all penalties but one"
    return f"penalties.{type(form.penalties[0]).__name__.removeprefix('_Bound')} was", "penalty"


def route(
    method: Method | None,
    model: Model,
    bounded: bool,
    load: Load | None = None,
    budget: Budget | None = None,
    form: Form | None = None,
) -> Method:
    """The method that does the work. With no `load`, the default decomposes whenever it may."""
    if bounded or form is not None:
        if method is not None and Offers.MINIMIZER not in method._offers(model):
            given, name = ("bounds were", "bounds") if form is None else _unlike_tikhonov(form)
            raise ValueError(
                f"{given} given with method {method._name}, but only methods.Tikhonov() takes "
                f"{'them' if form is None else 'that'}. Drop method, or drop {name}."
            )
        if form is None and (exact := exact_for_bounds(model)) is not None:
            return exact
        form = form or Form.of(model)
        return Proximal(form, budget or as_budget(None, None, model), is_small(model, form))
    if method is not None:
        return method._routed(model)
    if is_direct(model, load or Load())[0]:
        return Tikhonov()
    return Iterative(budget or as_budget(None, None, model))


def as_budget(tolerance: Any, max_steps: Any, model: Model) -> Budget:
    """`solve`'s two keywords, checked, or their defaults."""
    require(tolerance, "tolerance", lambda share: (share > 0) & (share < 1), "between 0 and 1")
    tolerance = TOLERANCE if tolerance is None else tolerance
    steps = as_count(MAX_STEPS if max_steps is None else max_steps, "max_steps")
    return Budget(
        per_problem(tolerance, "tolerance", real_dtype(model.dtype), None),
        np.int32(min(steps, 2**28)),
    )
