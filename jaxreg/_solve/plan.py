"""The plan of a call: the solver, what is tried before it, and what is tried if it fails."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat import cache
from jaxreg._compat.settings import standard
from jaxreg._core.sharding import on_one_device
from jaxreg._core.solution import Status
from jaxreg._operators.base import Operator
from jaxreg._operators.kinds import Dense, Identity
from jaxreg._rules.base import Needs, Rule
from jaxreg._solve import fixed
from jaxreg._solve.call import Call
from jaxreg._solve.routes import Route
from jaxreg._solvers.base import Offers
from jaxreg._solvers.named import Newton
from jaxreg._spectral.basis import GAP
from jaxreg._spectral.dense import column_norms
from jaxreg._spectral.fourier import shared_boundary


class Fallback(NamedTuple):
    """A costlier call. It is made only on concrete values, so that nobody else compiles it.

    Attributes:
        after: the statuses that call for it.
        call: gives it, or None if the values show that it would not help.
        replaces: its solution stands whatever its status. If not, only where that is OK.
    """

    described: str
    after: tuple[Status, ...]
    call: Callable[[], Call | None]
    replaces: bool = True


class Plan:
    """A function of shapes and structure alone. Most solves never ask for the fallbacks."""

    def __init__(self, call: Call) -> None:
        self.call = call.by_cost()

    @property
    def route(self) -> Route:
        return self.call.route

    @property
    def rule(self) -> str | None:
        """What the rule stands for with this solver, if that can vary."""
        call, rule = self.call, self.call.data.param
        if not isinstance(rule, Rule):
            return None
        return rule._stands_for(call.model, spectrum=not call.method._proximal)

    @property
    def first(self) -> Call:
        """The call that is made first."""
        call = self.call
        return replace(call, triangular=True) if fixed.suits(call) else _padded(call)

    @property
    def fallbacks(self) -> list[Fallback]:
        """In order. A user's own `max_steps` is a limit that none may overstep."""
        call, found = self.call, []
        stalled = () if call.limited else (Status.NOT_CONVERGED,)
        if call.load is not None:
            call = exact = replace(call, load=None)
            failures = Status.PRECISION_LIMIT, Status.SINGULAR, *stalled
            found.append(Fallback("a decomposition", failures, lambda: exact))
        if stalled and call.given is None and call.method._has_dense_form(call.model):
            dense = replace(call, given=Newton())
            found.append(Fallback("Newton's method", stalled, lambda: dense))
        if _may_equilibrate(call):
            name, again = (
                "a decomposition with scaled columns",
                functools.partial(_equilibrated, call),
            )
            found.append(Fallback(name, (Status.PRECISION_LIMIT,), again, replaces=False))
        return found


def _may_equilibrate(call: Call) -> bool:
    model, method, (m, n) = call.model, call.method, call.model.forward.shape
    if method._discrete or Offers.DIRECT not in method._offers(model) or model.truncated:
        return False
    return max(m, n) * n <= model.limit and not shared_boundary(*model.outline)


@cache.jit(1)
def _is_uneven(A: Operator, dtype: np.dtype) -> Array:
    columns = column_norms(A.to_dense(dtype))
    return jnp.max(columns) > GAP * jnp.min(columns)


@standard
def _equilibrated(call: Call) -> Call | None:
    """The call, for a decomposition that loses no mode to columns of very different sizes."""
    model = call.model
    if not _is_uneven(lax.stop_gradient(model.forward), model.dtype):
        return None
    L = model.L or Identity(model.forward.in_shape)
    return replace(call, model=replace(model, L=L, basis=None, equilibrate=True))


def _padded(call: Call) -> Call:
    """The call with rows of zeros added to a small matrix, if that changes nothing.

    Nearby sizes then share one compiled program, so that dropping a few rows costs no wait.
    """
    model, data, m = call.model, call.data, call.model.forward.shape[0]
    plain = isinstance(model.forward, Dense) and model.basis is None and call.shares_model
    if data.offset is not None or not (plain and call.is_small and on_one_device(call)):
        return call
    by_rows = isinstance(data.param, Rule) and Needs.SOLUTIONS in data.param._reads
    if by_rows or np.ndim(model.sigma) > 1 or model.max_dense is not None:
        return call
    if Offers.DIRECT not in call.method._offers(model) or call.method._discrete:
        return call

    def pad(array: Any, value: float = 0) -> Any:
        if np.ndim(array) == 0:
            return array
        widths = [(0, -m % 2 ** max(3, (m - 1).bit_length() - 3))] + [(0, 0)] * (array.ndim - 1)
        longer = np.pad(np.asarray(array), widths, constant_values=value)
        return jax.device_put(longer, array.sharding if getattr(array, "committed", 0) else None)

    rows = {"sigma": pad(model.sigma, np.inf), "mask": pad(model.mask), "gaps": True}
    model = replace(model, forward=jax.tree.map(pad, model.forward), **rows)
    return replace(call, model=model, data=data._replace(b=pad(data.b)))
