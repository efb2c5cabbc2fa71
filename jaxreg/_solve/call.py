"""The arguments of one call, checked and in the form that a compiled solver takes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from jaxreg._compat.batches import in_sight
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._core.sharding import to_host
from jaxreg._noise.learn import learn
from jaxreg._operators.base import Shape
from jaxreg._operators.kinds import Dense
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Form, Problem
from jaxreg._rules.base import Rule
from jaxreg._solve.deviations import seen_on_host
from jaxreg._solve.inputs import require_finite
from jaxreg._solve.routes import Load, Route, is_direct, route
from jaxreg._solve.run import Task
from jaxreg._solvers.base import Budget, Method, Request

T = TypeVar("T")

_SMALL = 2**18

_MANY = 32
"""From so many problems on, a route for batches repays its longer program."""


class Offset(NamedTuple):
    """f(x) − J x, for the linearization of f at x, and the status of that x."""

    values: Any
    status: Any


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
    start: Any = None
    offset: Offset | None = None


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
        triangular: try a triangular factor before the SVD.
        many: as in `Request`.
        nonlinear: the function for whose Jacobian the model's operator stands, if there is one.
        most_steps: the limit on its Gauss–Newton steps.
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
    triangular: bool = static(default=False)
    many: bool = static(default=False)
    nonlinear: Any = None
    most_steps: Any = None

    @property
    def route(self) -> Route:
        """It is found when asked for, since noise that is learned from the data may change it."""
        bounded = self.data.bounds is not None
        request = Request(
            self.model, self.budget, self.form, bounded, self.limited, self.shows, self.many
        )
        return route(self.given, request, self.load)

    @property
    def method(self) -> Method:
        """The solver."""
        return self.route.solver

    @property
    def shares_model(self) -> bool:
        """Whether all problems have the same, so that one factorization serves them."""
        return not (self.data.noise or self.model.learns_noise or self.nonlinear)

    @property
    def has_chi2(self) -> bool:
        """Whether the misfit is a sum of squares over deviations that the user gave."""
        given = self.model.sigma is not None or "sigma" in (self.data.noise or ())
        squares = self.form is None or self.form.likelihood._is_squares
        return given and squares and not self.model.learns_noise

    @property
    def is_small(self) -> bool:
        """Whether all of the work takes milliseconds, even unoptimized."""
        if self.form is not None:  # its loops are long enough to repay the optimizer
            return self.model.forward.shape[1] <= 64 and self.data.b.size <= 512
        return math.prod(self.model.forward.shape) <= _SMALL and self.data.b.size <= 4096

    def among(self, problems: float) -> "Call":
        """The call, as one of so many in a batch."""
        return replace(self, many=True) if self.form and problems >= _MANY else self

    def by_cost(self) -> "Call":
        """The call, on the cheapest route for its columns and for any `vmap` in sight."""
        b, param = self.data.b, self.data.param
        load = Load(in_sight(b) * b.size // self.model.forward.shape[0], isinstance(param, Rule))
        if self.form is not None:
            return self.among(load.problems if isinstance(load.problems, int) else math.inf)
        matters = self.given is None and is_direct(self.model, load)[0] != self.model.affordable
        return replace(self, load=load) if matters else self

    def differentiable(self) -> "Call":
        """The call, for a function that is differentiated as it stands rather than by a rule."""
        return replace(self, model=replace(self.model, constant=not is_traced(self.model)))

    def task(self, data: Data) -> Task:
        """The problem of one column."""
        model = replace(self.model, **data.noise, basis=None) if data.noise else self.model
        b, offset = data.b, data.offset and data.offset.values
        if offset is not None and (self.form is None or self.form.likelihood._of_residual):
            b, offset = b - offset, None
        model, b = learn(model, b, data.x0) if model.learns_noise else (model, b)
        method = replace(self, model=model).method
        problem = Problem.of(model, b, data.x0, data.bounds, method._form, offset)
        problem = replace(problem, start=lax.stop_gradient(data.start))
        return Task(method, problem, data.param, data.rule, self.factors)

    def alone(self, data: Data) -> "Call":
        """The call for one column."""
        return replace(self, data=data, axes=None)

    def each(self, fn: Callable[[Data], T]) -> T:
        """Apply `fn` to the data of each column."""
        if self.axes is None:
            return fn(self.data)
        leaves, structure = jax.tree.flatten(self.data)
        return jax.vmap(lambda *leaves: fn(jax.tree.unflatten(structure, leaves)), self.axes, -1)(
            *leaves
        )

    def map(self, fn: Callable[[Task], T]) -> T:
        """Apply `fn` to each problem."""
        return self.each(lambda data: fn(self.task(data)))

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
        require_finite(unpenalized=model.unpenalized, method=self.given)
        if self.form is not None:
            require_finite(likelihood=self.form.likelihood._numbers)
            for penalty in self.form.penalties:
                require_finite(penalty=penalty._numbers)
                penalty._require_valid()
        require_finite(param=data.param if isinstance(data.param, Rule) else None, rule=data.rule)
