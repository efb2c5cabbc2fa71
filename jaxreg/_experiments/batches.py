"""Solving the draws a batch at a time, on each device its own, and keeping only a tally.

The mesh may have any number of axes, Auto or Explicit, and the draws need not divide evenly.
"""

import time
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxreg._compat import loops
from jaxreg._compat.cache import jit
from jaxreg._compat.compile import by_size
from jaxreg._core.linalg import abs2, norm, real_dtype, sqrt
from jaxreg._core.progress import bar
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._core.sharding import REPLICATED, on_each_device
from jaxreg._core.solution import Status
from jaxreg._experiments.noise import Draws
from jaxreg._experiments.study import Study
from jaxreg._nonlinear.api import nonlinear_call
from jaxreg._solve.call import Call
from jaxreg._solve.solve import solve_call
from jaxreg._solvers.base import Offers

_CACHE_BYTES = 12 * 2**20
"""On a CPU, a batch whose data and solutions exceed this runs slower, not faster."""

_MEMORY_BYTES = 2**27
"""What the large arrays of one batch may take on a device."""

_BRIEF = 2**20
"""So many entries of data and solutions take about a second without the optimizer."""

_UPDATES = 200
"""How often a run comes back to Python, to show its progress and let itself be interrupted."""


@pytree
class Schedule:
    """Each device solves `batches` batches of `size` consecutive draws. The last may be spare.

    Attributes:
        accepted: for each `Status`, whether it counts as a success.
    """

    call: Call
    data: Draws
    x_true: Array
    accepted: Array
    draws: int = static()
    batches: int = static()
    size: int = static()
    mesh: Mesh | None = static()

    @property
    def is_brief(self) -> bool:
        """Whether all draws take less time than the compiler's optimizer would."""
        call = self.call
        filters = Offers.DIRECT | Offers.FILTER in call.method._offers(call.model)
        entries = self.draws * sum(call.model.forward.shape)
        return filters and call.shares_model and call.is_small and entries <= _BRIEF


def _split(mesh: Mesh | None) -> Any:
    """The layout of a tally."""
    return REPLICATED if mesh is None else PartitionSpec(mesh.axis_names)


def schedule(call: Call, draws: int, most: int | None, mesh: Mesh | None) -> tuple[int, int]:
    """The number of batches for each device, and their size: equal, so that they compile once."""
    share = -(-draws // (1 if mesh is None else mesh.size))
    # Without a mesh the program may be lowered for any platform, and its shapes must not differ.
    cached = mesh is None or mesh.devices.flat[0].platform == "cpu"
    batches = -(-share // (most or _default_size(call, cached)))
    return batches, -(-share // batches)


def _default_size(call: Call, cached: bool) -> int:
    (m, n), width = call.model.forward.shape, call.data.b.dtype.itemsize
    entries = call.method._workspace(call.model) + (
        0 if call.shares_model else 4 * m * min(n, 4096)
    )
    size = _MEMORY_BYTES // (width * entries)
    if cached:
        size = min(size, max(64, _CACHE_BYTES // (width * (m + n))))
    return max(1, size)


class Moments(NamedTuple):
    """The count, mean and summed squared deviation of solutions, in units of ‖x_true‖."""

    number: Array
    mean: Array
    squares: Array

    def pooled(self) -> "Moments":
        """One group from those along the first axis (Chan, Golub and LeVeque).

        Only differences from a mean are squared, so a small spread loses no digits.
        """
        total = jnp.sum(self.number, dtype=jnp.int32)
        weights = self.number.astype(self.squares.dtype)[:, None]
        # Relative to the largest group, so that a long run's mean is moved and not rounded anew.
        base = lax.stop_gradient(self.mean[jnp.argmax(self.number)])
        mean = base + jnp.sum(weights * (self.mean - base), 0) / jnp.maximum(weights.sum(), 1)
        return Moments(total, mean, jnp.sum(self.squares + weights * abs2(self.mean - mean), 0))


class Tally(NamedTuple):
    """The results so far. Along the first axis of every array, each device has its own part."""

    errors: Array
    params: Array
    statuses: Array
    moments: Moments


def _add_batch(plan: Schedule, batch: Array, tally: Tally) -> Tally:
    device = 0 if plan.mesh is None else lax.axis_index(plan.mesh.axis_names)
    indices = (device * plan.batches + batch) * plan.size + jnp.arange(plan.size, dtype=jnp.int32)
    call = plan.call

    def solve(index: Array) -> Any:
        b = plan.data.at(index).astype(call.data.b.dtype)
        return (nonlinear_call if call.nonlinear else solve_call)(
            replace(call, data=call.data._replace(b=b))
        )

    solution = jax.vmap(solve)(jnp.minimum(indices, plan.draws - 1))
    finite, unit = solution.status != Status.NOT_FINITE, 1 / norm(plan.x_true)
    x = jnp.where(finite[:, None], solution.x.reshape(plan.size, -1), 0) * unit
    errors = sqrt(jnp.sum(abs2(x - plan.x_true.ravel() * unit), axis=1))

    kept = plan.accepted[solution.status] & (indices < plan.draws)
    x = jnp.where(kept[:, None], x, 0)
    new = Moments(kept.astype(jnp.int32), x, jnp.zeros_like(x.real)).pooled()
    both = jax.tree.map(lambda old, new: jnp.stack([old[0], new]), tally.moments, new)

    def record(old: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(old, new, batch * plan.size, 0)

    return Tally(
        record(tally.errors, jnp.where(finite, errors, jnp.nan)),
        record(tally.params, jnp.stack(solution.param, 1) if call.listed else solution.param),
        record(tally.statuses, solution.status),
        jax.tree.map(lambda value: value[None], both.pooled()),
    )


def _blank(plan: Schedule, devices: int, where: NamedSharding | None) -> Tally:
    dtype, zeros = plan.call.data.b.dtype, partial(jnp.zeros, device=where)
    real, discrete = real_dtype(dtype), plan.call.method._discrete
    slots, rows = devices * plan.batches * plan.size, (devices, plan.x_true.size)
    form = plan.call.form
    each = [1 if form is None else len(form.penalties)] * plan.call.listed
    return Tally(
        zeros(slots, real),
        zeros((slots, *each), jnp.int32 if discrete else real),
        zeros(slots, jnp.int32),
        Moments(zeros(devices, jnp.int32), zeros(rows, dtype), zeros(rows, real)),
    )


def _home(plan: Schedule) -> NamedSharding | None:
    """Where `_advance` leaves the tally. Unless it starts there too, `_advance` compiles twice."""
    if plan.mesh is not None:
        return NamedSharding(plan.mesh, _split(plan.mesh))
    for leaf in jax.tree.leaves(plan):
        if isinstance(sharding := getattr(leaf, "sharding", None), NamedSharding):
            return NamedSharding(sharding.mesh, REPLICATED)
    return None


@by_size(lambda plan, *_: plan.is_brief, donate_argnums=1)
def _advance(plan: Schedule, tally: Tally, first: Any, last: Any) -> Tally:
    """Add a range of batches. The devices do not communicate."""

    def loop(plan: Schedule, tally: Tally, first: Array, last: Array) -> Tally:
        return loops.fori_loop(first, last, partial(_add_batch, plan), tally)

    specs = REPLICATED, _split(plan.mesh), REPLICATED, REPLICATED
    return on_each_device(loop, plan.mesh, specs, _split(plan.mesh))(plan, tally, first, last)


@jit()
def _sweep(plan: Schedule) -> Tally:
    """All batches, in a loop that can be differentiated."""

    def loop(plan: Schedule) -> Tally:
        # A gradient solves each batch again, so that it too holds only one at a time.
        add = jax.checkpoint(lambda tally, batch: (_add_batch(plan, batch, tally), None))
        return loops.scan(add, _blank(plan, 1, None), jnp.arange(plan.batches, dtype=jnp.int32))[0]

    return on_each_device(loop, plan.mesh, REPLICATED, _split(plan.mesh))(plan)


@by_size(lambda x, _, tally, *rest: x.size + tally.errors.size <= _BRIEF, 3, 4)
def _summarize(
    x_true: Array, accepted: Array, tally: Tally, draws: int, mesh: Mesh | None
) -> Study:
    def summary(x_true: Array, accepted: Array, tally: Tally) -> Study:
        if mesh is not None:
            tally = lax.all_gather(tally, mesh.axis_names, tiled=True)
        errors, params, statuses = (values[:draws] for values in tally[:3])
        number, mean, squares = tally.moments.pooled()
        std, size = sqrt(squares / jnp.maximum(number, 1).astype(squares.dtype)), norm(x_true)
        mean, std = (
            jnp.where(number > 0, size * values, jnp.nan).reshape(x_true.shape)
            for values in (mean, std)
        )
        bias = norm(mean - x_true) / size
        return Study(errors, params, statuses, ~accepted[statuses], mean, std, bias)

    specs = REPLICATED, REPLICATED, _split(mesh)
    return on_each_device(summary, mesh, specs, REPLICATED)(x_true, accepted, tally)


def _finish(plan: Schedule, tally: Tally) -> Study:
    return _summarize(plan.x_true, plan.accepted, tally, plan.draws, plan.mesh)


def run(plan: Schedule, progress: bool | None, name: str | None) -> tuple[Study, float | None]:
    """The study, and the seconds that its draws took, unless it is being traced."""
    if is_traced(plan):
        return _finish(plan, _sweep(plan)), None

    def until(tally: Tally, first: int, last: int) -> Tally:
        return jax.block_until_ready(_advance(plan, tally, np.int32(first), np.int32(last)))

    tally = _blank(plan, 1 if plan.mesh is None else plan.mesh.size, _home(plan))
    tally = until(tally, 0, 0)  # this compiles, before the clock and the bar start
    start, stride = time.perf_counter(), -(-plan.batches // _UPDATES)
    labels = {"desc": name, "unit": " draws", "unit_scale": plan.draws >= 1000}
    with bar(progress, total=plan.draws, **labels) as shown:
        for first in range(0, plan.batches, stride):
            last = min(first + stride, plan.batches)
            tally = until(tally, first, last)
            shown.update(plan.draws * last // plan.batches - shown.n)
    seconds = time.perf_counter() - start
    return _finish(plan, tally), seconds
