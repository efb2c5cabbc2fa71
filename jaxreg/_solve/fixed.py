"""A given λ on the dense route: a triangular factor where that is accurate, and else the SVD."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._compat import loops
from jaxreg._compat.batches import anywhere, in_sight, outnumber
from jaxreg._compat.compile import is_eager
from jaxreg._core.pytree import is_traced
from jaxreg._core.sharding import to_host
from jaxreg._core.solution import Solution
from jaxreg._problem.model import Model
from jaxreg._rules.base import Rule
from jaxreg._solve.call import Call
from jaxreg._solve.run import Task, run
from jaxreg._solvers.spectral.filters import Tikhonov
from jaxreg._solvers.triangular.method import Factored, Triangular
from jaxreg._spectral.factorize import decomposition_name

_LEAST_WORK = 256**3
"""The SVDs of a call are not worth a longer program unless m n min(m, n) adds up to this."""


def _most_shared(model: Model) -> tuple[float, float]:
    """How many values of λ, and how many b, one SVD would serve more cheaply."""
    return 2, max(min(model.forward.shape) / 16, 2)


def suits(call: Call) -> bool:
    """Whether `run_fixed` promises to be quicker than `run`."""
    model, (b, _, lam, *_) = call.model, call.data
    if call.given is not None or call.form is not None or isinstance(lam, Rule):
        return False
    if model.basis is not None or model.learns_noise or not isinstance(b.size, int):
        return False
    if not is_traced(lam) and not np.all((to_host(lam) > 0) & (to_host(lam) < np.inf)):
        return False

    (m, n), batch = model.forward.shape, in_sight((model, call.data.noise))
    matrices = batch * (b.size // m if call.data.noise else 1)
    counts, most = (in_sight(lam) * lam.size, in_sight(b) * (b.size // m)), _most_shared(model)
    shared = any(count > each * matrices for count, each in zip(counts, most, strict=True))
    # A small call that is not part of a larger program waits for the compiler alone.
    brief = call.is_small and matrices == 1 and is_eager(())
    if shared or brief or matrices * m * n * min(m, n) < _LEAST_WORK:
        return False

    A, L = model.outline
    singular = L is not None and m + L.shape[0] < n
    dense = decomposition_name(A, L) in ("SVD", "generalized SVD")
    return dense and not singular and isinstance(call.method, Tikhonov)


def run_fixed(task: Task) -> Solution:
    """`run`, without the SVD unless some problem of the batch needs it."""
    model, lam = task.problem.model, task.param
    assert not isinstance(lam, Rule)
    factors = Factored.of(model, jnp.where(jnp.isnan(lam), 1, lam))
    shared = outnumber(model, [lam, task.problem.b], _most_shared(model))

    def by_svd() -> Solution:
        # The other branch has to make zeros for all that reverse mode stores, so store little.
        basis = task.prepared()
        return jax.checkpoint(lambda: run(task._replace(factors=basis)), prevent_cse=False)()

    return loops.cond(
        shared | anywhere(~factors.factor.accurate),
        by_svd,
        lambda: run(task._replace(method=Triangular(), factors=factors)),
    )
