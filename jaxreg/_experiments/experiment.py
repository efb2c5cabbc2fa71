"""The arguments of an experiment, checked, and the running of its cases."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxreg._compat.compile import by_size, compiled
from jaxreg._core.arrays import as_array
from jaxreg._core.checks import as_count
from jaxreg._core.pytree import is_traced
from jaxreg._core.sharding import REPLICATED, on_each_device, replicate, to_host
from jaxreg._core.solution import Status, remedies, warn
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._experiments.batches import Schedule, run, schedule
from jaxreg._experiments.noise import Draws, as_draws
from jaxreg._experiments.study import Study
from jaxreg._nonlinear.api import as_forward, first_guess, is_function, prepare_nonlinear
from jaxreg._nonlinear.forward import Traced
from jaxreg._rules.base import Rule
from jaxreg._solve.arguments import Keywords, prepare
from jaxreg._solve.call import Call
from jaxreg._solve.inputs import Decomposition, operator_of, require_finite
from jaxreg._solvers.base import Offers
from jaxreg._solvers.spectral.filters import Tikhonov
from jaxreg.operators import Operator


@dataclass(frozen=True)
class Experiment:
    """What the cases of a comparison share."""

    A: Any
    x_true: Array
    data: Draws
    draws: int
    accepted: Any
    batch_size: int | None
    mesh: Mesh | None
    progress: bool | None

    def call(self, param: Rule | ArrayInput, keywords: dict[str, Any]) -> Call:
        """One case, checked as `solve` checks it, on the noise-free data."""
        given = Keywords.of("an experiment", keywords)
        if isinstance(self.A, Traced):
            if given.start is None:
                raise TypeError("A is a function, so the solves need a first guess. Pass start=.")
            x = first_guess(given.start, self.data.b)
            return prepare_nonlinear(self.A, x, self.data.b, param, given)
        call = prepare(self.A, self.data.b, param, given)
        call.require_finite()
        return call.among(min(self.draws, self.batch_size or self.draws))

    def plan(self, call: Call, basis: Any = None) -> Schedule:
        """The case, factorized and on its devices. `basis` is its model's, if that is known."""
        if basis is not None:
            call = replace(call, model=replace(call.model, basis=basis))
        batches, size = schedule(call, self.draws, self.batch_size, self.mesh)
        plan = Schedule(
            call, self.data, self.x_true, self.accepted, self.draws, batches, size, self.mesh
        )
        if self.mesh is not None:
            plan = replicate(plan, self.mesh)
        return replace(plan, call=_factorized(plan.call, self.mesh))

    def run(self, plan: Schedule, name: str | None = None) -> tuple[Study, float | None]:
        return run(plan, self.progress, name)


def _factorized(call: Call, mesh: Mesh | None) -> Call:
    """The same call, holding the first stage of its method."""
    method, model = call.method, call.model
    offers = method._offers(model)
    if Offers.DIRECT not in offers or not call.shares_model:
        return call
    if Offers.FILTER not in offers or not model.affordable:
        return replace(call, factors=_first_stage(method, model, mesh))
    if model.basis is not None:
        return call
    # Every filter has the same basis, so one compilation serves all, and cases can share it.
    return replace(call, model=replace(model, basis=_first_stage(Tikhonov(), model, mesh)))


@by_size(lambda _, model, mesh: max(model.forward.shape) <= 512, 2)
def _first_stage(method: Any, model: Any, mesh: Mesh | None) -> Any:
    factorize = on_each_device(type(method)._factorize, mesh, REPLICATED, REPLICATED)
    return factorize(*lax.stop_gradient((method, model)))


def as_experiment(
    key: Any,
    A: OperatorInput,
    x_true: ArrayInput,
    noise_level: Any,
    draws: Any,
    noise: Any,
    accept: Any,
    batch_size: Any,
    mesh: Any,
    progress: Any,
) -> Experiment:
    """Check and convert the arguments that are not those of `solve`."""
    draws = as_count(draws, "draws")
    if draws > 2**30:
        raise ValueError(
            f"draws is {draws:,}, above 2**30. Split the run, with a key for each part."
        )
    batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, but is {mesh!r}. "
            "Pass jax.make_mesh((jax.device_count(),), ('draws',))."
        )
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, but is {progress!r}.")
    if is_function(A):
        x_true = as_array(x_true, "x_true")
        held: Any = as_forward(A, None, x_true)
        forward, b = held.example(x_true), _exact_values(held, x_true)
        x_true = _truth(x_true, forward)
    else:
        forward = operator_of(A)
        x_true, held = _truth(x_true, forward), A if isinstance(A, Decomposition) else forward
        b = _exact_data(forward, x_true)
    data = as_draws(key, forward, b, noise_level, noise)
    x_true = x_true.astype(np.result_type(x_true.dtype, np.finfo(data.b.dtype).dtype))
    return Experiment(held, x_true, data, draws, _accepted(accept), batch_size, mesh, progress)


def _truth(x_true: ArrayInput, A: Operator) -> Array:
    x_true = as_array(x_true, "x_true")
    if x_true.shape not in (A.in_shape, (A.shape[1],)):
        raise ValueError(
            f"x_true has shape {x_true.shape}, but A takes {A.in_shape}. Pass one exact solution "
            "of that shape, not the data b."
        )
    require_finite(x_true=x_true)
    if not is_traced(x_true) and not to_host(x_true).any():
        raise ValueError("x_true is zero, so errors relative to it do not exist. Pass a signal.")
    return x_true


@compiled()
def _exact_data(A: Operator, x_true: Array) -> Array:
    return A.apply(x_true.reshape(A.in_shape))


@compiled()
def _exact_values(forward: Traced, x_true: Array) -> Array:
    return forward(x_true)


def _accepted(accept: Any) -> np.ndarray:
    statuses = list(accept) if isinstance(accept, Iterable) else [accept]
    if not all(isinstance(s, Status) and s != Status.NOT_FINITE for s in statuses):
        raise ValueError(
            "accept must list statuses other than NOT_FINITE, such as [jaxreg.Status.BOUNDARY], "
            f"but is {accept!r}."
        )
    return np.isin(np.arange(len(Status)), [Status.OK, Status.SUSPECT, *statuses])


def warn_of_failures(studies: dict[str, Study], calls: dict[str, Call]) -> None:
    """One warning for all the draws that failed. A lone study has the empty name."""
    lines = []
    for name, study in studies.items():
        if is_traced(study.failed) or not (failed := np.asarray(study.failed)).any():
            continue
        lines.append(
            f"{name and name + ': '}{failed.sum():,} of {failed.size:,} draws failed, and are left "
            "out of mean_x, std_x and mean_error."
        )
        lines.append(remedies(np.where(failed, np.asarray(study.statuses), 0), study.errors.dtype))
        form = calls[name].form
        counts = form is not None and form.likelihood._calibrated
        if counts and np.any(np.asarray(study.statuses) == Status.NOT_FINITE):
            lines.append(
                "likelihoods.Poisson needs counts, and other noise can make b negative. Pass "
                "noise=lambda key, b, level: jax.random.poisson(key, b + background)."
            )
    if lines:
        warn("\n".join([*lines, "To average finite ones anyway, list their statuses in `accept`."]))
