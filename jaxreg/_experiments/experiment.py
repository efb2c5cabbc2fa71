"""The arguments of an experiment, checked, and the running of its cases."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxreg._core.arrays import as_array
from jaxreg._core.checks import as_count
from jaxreg._core.pytree import is_traced
from jaxreg._core.sharding import jit_on_any_mesh, replicate, to_host
from jaxreg._core.solution import Status, explain, warn
from jaxreg._engine.call import Call, prepare
from jaxreg._engine.inputs import Decomposition, require_finite
from jaxreg._engine.solve import solve
from jaxreg._experiments.batches import Plan, run, schedule
from jaxreg._experiments.factors import factorized
from jaxreg._experiments.noise import Draws, as_draws
from jaxreg._experiments.study import Study
from jaxreg.operators import Operator, as_operator

_KEYWORDS = [
    p.name for p in inspect.signature(solve).parameters.values() if p.kind == p.KEYWORD_ONLY
]


@dataclass(frozen=True)
class Experiment:
    """What the cases of a comparison share."""

    A: Operator | Decomposition
    x_true: Array
    data: Draws
    draws: int
    accepted: Any
    batch_size: int | None
    mesh: Mesh | None
    progress: bool | None

    def call(self, param: Any, keywords: dict[str, Any]) -> Call:
        """One case, checked as `solve` checks it, on the noise-free data."""
        if unknown := [name for name in keywords if name not in _KEYWORDS]:
            raise TypeError(
                f"{unknown[0]!r} is not a keyword of this function or of solve, which takes "
                f"{', '.join(_KEYWORDS)}."
            )
        call = prepare(self.A, self.data.b, param, None, **(dict.fromkeys(_KEYWORDS) | keywords))
        call.require_finite()
        return call

    def plan(self, call: Call, basis: Any = None) -> Plan:
        """The case, factorized and on its devices. `basis` is its model's, if that is known."""
        if basis is not None:
            call = replace(call, model=replace(call.model, basis=basis))
        batches, size = schedule(call, self.draws, self.batch_size, self.mesh)
        plan = Plan(
            call, self.data, self.x_true, self.accepted, self.draws, batches, size, self.mesh
        )
        if self.mesh is not None:
            plan = replicate(plan, self.mesh)
        return replace(plan, call=factorized(plan.call, self.mesh))

    def run(self, plan: Plan, name: str | None = None) -> tuple[Study, float | None]:
        return run(plan, self.progress, name)


def as_experiment(
    key: Any,
    A: Any,
    x_true: Any,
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
    forward = A._model.forward if isinstance(A, Decomposition) else as_operator(A, "A")
    x_true = _truth(x_true, forward)
    data = as_draws(key, forward, _exact_data(forward, x_true), noise_level, noise)
    A = A if isinstance(A, Decomposition) else forward
    x_true = x_true.astype(np.result_type(x_true.dtype, np.finfo(data.b.dtype).dtype))
    return Experiment(A, x_true, data, draws, _accepted(accept), batch_size, mesh, progress)


def _truth(x_true: Any, A: Operator) -> Array:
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


@jit_on_any_mesh()
def _exact_data(A: Operator, x_true: Array) -> Array:
    return A.apply(x_true.reshape(A.in_shape))


def _accepted(accept: Any) -> np.ndarray:
    statuses = list(accept) if isinstance(accept, Iterable) else [accept]
    if not all(isinstance(s, Status) and s != Status.NOT_FINITE for s in statuses):
        raise ValueError(
            "accept must list statuses other than NOT_FINITE, such as [jaxreg.Status.BOUNDARY], "
            f"but is {accept!r}."
        )
    return np.isin(np.arange(len(Status)), [Status.OK, *statuses])


def warn_of_failures(studies: dict[str, Study]) -> None:
    """One warning for all the draws that failed. A lone study has the empty name."""
    lines = []
    for name, study in studies.items():
        if is_traced(study.failed) or not (failed := np.asarray(study.failed)).any():
            continue
        lines.append(
            f"{name and name + ': '}{failed.sum():,} of {failed.size:,} draws failed, and are left "
            "out of mean_x, std_x and mean_error."
        )
        lines.append(explain(np.where(failed, np.asarray(study.statuses), 0), study.errors.dtype))
    if lines:
        warn("\n".join([*lines, "To average finite ones anyway, list their statuses in `accept`."]))
