"""The work that all draws share, done once."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxreg._core.pytree import pytree
from jaxreg._core.sharding import REPLICATED, on_each_device
from jaxreg._engine.call import Call
from jaxreg._engine.routes import default_method
from jaxreg._methods.base import Param
from jaxreg._methods.krylov.semi_iterative import SemiIterative
from jaxreg._methods.spectral.path import SpectralMethod
from jaxreg._problem.objective import Model, System
from jaxreg._problem.path import Path
from jaxreg.methods import Method, ModifiedTSVD, Tikhonov, TruncatedQR
from jaxreg.rules import Rule


@pytree
class _Ready(Method):
    """A truncation together with its own factorization, which does not depend on b."""

    method: Method
    prepared: Any
    _discrete = True

    def _prepare(self, system: System, param: Param, rule: Rule | None) -> Any:
        return self.prepared

    def _path(self, system: System, prepared: Any, moving: bool) -> Path:
        return self.method._path(system, prepared, moving)


def method_of(call: Call) -> Method:
    """The method that `solve` would take."""
    return call.method or default_method(call.model, call.data.bounds)


def is_direct(call: Call) -> bool:
    """Whether the method factorizes A, rather than building a Krylov subspace for each b."""
    method = method_of(call)
    if isinstance(method, SemiIterative):
        return call.model.affordable
    return isinstance(method, SpectralMethod | _Ready)


def factorized(call: Call, mesh: Mesh | None) -> Call:
    """The same call, holding the factorization that its method needs."""
    method, model = method_of(call), call.model
    if not is_direct(call):
        return call
    penalized = model.L is not None or model.unpenalized is not None
    if isinstance(method, TruncatedQR) or (isinstance(method, ModifiedTSVD) and penalized):
        if call.data.bounds is not None:  # `solve` refuses this, and must see which method it is
            return call
        return replace(call, method=_Ready(method, _prepare(method, model, call.data.b, mesh)))
    if model.basis is not None:
        return call
    # Every filter has the same basis, so one compilation serves all. A refusal names the method.
    basis = _prepare(Tikhonov() if model.affordable else method, model, call.data.b, mesh)
    return replace(call, model=replace(model, basis=basis))


@partial(jax.jit, static_argnames="mesh")
def _prepare(method: Method, model: Model, b: Any, mesh: Mesh | None) -> Any:
    def prepare(method: Method, model: Model, b: Any) -> Any:
        return method._prepare(model.system(b, None), jnp.int32(0), None)

    return on_each_device(prepare, mesh, REPLICATED, REPLICATED)(
        *lax.stop_gradient((method, model, b))
    )
