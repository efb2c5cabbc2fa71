"""The arguments of one call, checked and in the form that a compiled solver takes."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxreg._compat.settings import standard
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._core.sharding import on_one_device, to_host
from jaxreg._noise.learn import learn
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.kinds import Dense, Identity
from jaxreg._problem.composite import Composite, Form
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Problem
from jaxreg._rules.base import Needs, Rule
from jaxreg._solve.deviations import seen_on_host
from jaxreg._solve.inputs import require_finite
from jaxreg._solve.routes import NEWTON_STEPS, Load, is_direct, route
from jaxreg._solve.run import Task
from jaxreg._solvers.base import Budget, Method, Offers
from jaxreg._solvers.proximal.method import Proximal
from jaxreg._spectral.basis import GAP
from jaxreg._spectral.dense import column_norms
from jaxreg._spectral.fourier import shared_boundary

T = TypeVar("T")

_SMALL = 2**18


class Data(NamedTuple):
    """What may differ between the columns of b.

    Attributes:
        rule: the one that `surrogate` evaluates.
        noise: the model's `sigma` and `mask`, for those that do differ.
    """

    b: Any
    x0: Any
    param: Any
    rule: Any
    bounds: Any
    noise: Any


@functools.partial(jax.jit, static_argnums=1)
def _is_uneven(A: Operator, dtype: Any) -> Array:
    columns = column_norms(A.to_dense(dtype))
    return jnp.max(columns) > GAP * jnp.min(columns)


@pytree
class Call:
    """All the problems of one call.

    Attributes:
        given: the method, if the user gave one.
        axes: for each leaf of `data`, its axis of columns. None for one problem.
        load: given if the route is to be chosen by its cost.
        factors: the first stage of the method, if it has been done.
        form: the penalties and the likelihood, unless they are Tikhonov's.
        listed: the penalties came as a list, and so does λ.
        limited: `max_steps` was given.
        shows: a search reports its progress.
        insists: a composite problem gets the dense method if that is within `max_dense`.
        triangular: try a triangular factor before the SVD.
    """

    given: Method | None
    model: Model
    data: Data
    axes: tuple[int | None, ...] | None = static()
    x_shape: Shape = static()
    budget: Budget
    load: Load | None = static(default=None)
    factors: Any = None
    form: Form | None = None
    listed: bool = static(default=False)
    limited: bool = static(default=False)
    shows: bool = static(default=False)
    insists: bool = static(default=False)
    triangular: bool = static(default=False)

    @property
    def method(self) -> Method:
        """The route."""
        bounded = self.data.bounds is not None
        method = route(self.given, self.model, bounded, self.load, self.budget, self.form)
        if not isinstance(method, Proximal):
            return method
        dense, budget = method.dense or self.insists, method.budget
        if dense and not self.limited:
            budget = budget._replace(max_steps=NEWTON_STEPS)
        return replace(method, budget=budget, dense=dense, shows=self.shows)

    @property
    def shares_model(self) -> bool:
        """Whether all problems have the same, so that one factorization serves them."""
        return not self.data.noise and not self.model.learns_noise

    @property
    def is_small(self) -> bool:
        """Whether all of the work takes milliseconds, even unoptimized."""
        if self.form is not None:  # its loops are long enough to repay the optimizer
            return self.model.forward.shape[1] <= 64 and self.data.b.size <= 512
        return math.prod(self.model.forward.shape) <= _SMALL and self.data.b.size <= 4096

    def by_cost(self) -> "Call":
        """The call, on the cheapest route for its columns and for any `vmap` in sight."""
        b = self.data.b
        while hasattr(b, "batch_dim") or hasattr(b, "primal"):
            b = b.val if hasattr(b, "batch_dim") else b.primal
        load = Load(b.size // self.model.forward.shape[0], isinstance(self.data.param, Rule))
        matters = self.given is None and self.form is None
        matters = matters and is_direct(self.model, load)[0] != self.model.affordable
        return replace(self, load=load) if matters else self

    def differentiable(self) -> "Call":
        """The call, for a function that is differentiated as it stands rather than by a rule."""
        return replace(self, model=replace(self.model, constant=not is_traced(self.model)))

    def task(self, data: Data) -> Task:
        """The problem of one column."""
        model = replace(self.model, **data.noise, basis=None) if data.noise else self.model
        model, b = learn(model, data.b, data.x0) if model.learns_noise else (model, data.b)
        method = replace(self, model=model).method
        build = (
            functools.partial(Composite.formed, method.form)
            if isinstance(method, Proximal)
            else Problem.of
        )
        problem = build(model, b, data.x0, data.bounds)
        return Task(method, problem, data.param, data.rule, self.factors)

    def map(self, fn: Callable[[Task], T]) -> T:
        """Apply `fn` to each problem."""
        if self.axes is None:
            return fn(self.task(self.data))
        leaves, structure = jax.tree.flatten(self.data)
        each = jax.vmap(
            lambda *leaves: fn(self.task(jax.tree.unflatten(structure, leaves))), self.axes, -1
        )
        return each(*leaves)

    def layout(self, ndim: int) -> Any:
        """How a result with `ndim` axes for each problem is sharded: as the columns of b are."""
        if self.axes is None:
            return PartitionSpec()
        return PartitionSpec(*[None] * ndim, jax.typeof(self.data.b).sharding.spec[-1])

    def require_finite(self) -> None:
        """Name the concrete input that holds NaN or infinity where it counts, if one does."""
        model, data = self.model, self.data
        A: Any = model.forward
        b = data.b
        noise = replace(model, **data.noise)
        if model.gaps and not is_traced((b, noise.mask, noise.sigma)):
            seen = seen_on_host(A, noise.sigma, noise.mask)
            b = np.where(seen, to_host(b).reshape(len(seen), -1), 0)
            if isinstance(A, Dense) and not is_traced(A) and not seen.all():
                A = to_host(A.matrix)[seen.any(axis=1)]
        elif is_traced((noise.mask, noise.sigma)):
            b = None
        require_finite(A=A, b=b, L=model.L, x0=data.x0)
        require_finite(unpenalized=model.unpenalized, method=self.given, penalty=self.form)
        require_finite(param=data.param if isinstance(data.param, Rule) else None, rule=data.rule)

    @standard
    def equilibrated(self) -> "Call | None":
        """The call, for a decomposition that loses no mode to columns of very different sizes."""
        model, (m, n) = self.model, self.model.forward.shape
        if self.method._discrete or Offers.DIRECT not in self.method._offers(model):
            return None
        if model.truncated or max(m, n) * n > model.limit or shared_boundary(*model.outline):
            return None
        if not _is_uneven(lax.stop_gradient(model.forward), model.dtype):
            return None
        L = model.L or Identity(model.forward.in_shape)
        return replace(self, model=replace(model, L=L, basis=None, equilibrate=True))

    def padded(self) -> "Call":
        """The call with rows of zeros added to a small matrix, if that changes nothing.

        Nearby sizes then share one compiled program, so that dropping a few rows costs no wait.
        """
        model, data, m = self.model, self.data, self.model.forward.shape[0]
        plain = isinstance(model.forward, Dense) and model.basis is None and self.shares_model
        if not (plain and self.is_small and on_one_device(self)):
            return self
        by_rows = isinstance(data.param, Rule) and Needs.SOLUTIONS in data.param._reads
        if by_rows or np.ndim(model.sigma) > 1 or model.max_dense is not None:
            return self
        if Offers.DIRECT not in self.method._offers(model) or self.method._discrete:
            return self

        def pad(array: Any, value: float = 0) -> Any:
            if np.ndim(array) == 0:
                return array
            widths = [(0, -m % 2 ** max(3, (m - 1).bit_length() - 3))] + [(0, 0)] * (array.ndim - 1)
            longer = np.pad(np.asarray(array), widths, constant_values=value)
            return jax.device_put(
                longer, array.sharding if getattr(array, "committed", 0) else None
            )

        rows = {"sigma": pad(model.sigma, np.inf), "mask": pad(model.mask), "gaps": True}
        model = replace(model, forward=jax.tree.map(pad, model.forward), **rows)
        return replace(self, model=model, data=data._replace(b=pad(data.b)))
