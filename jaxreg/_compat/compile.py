"""`jax.jit` for entry points: on any kind of mesh, and with a short wait for a small problem."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import use_abstract_mesh

from jaxreg._compat.jaxprs import alike
from jaxreg._compat.settings import standard
from jaxreg._core.autodiff import of_leaves, varied
from jaxreg._core.pytree import is_traced
from jaxreg._core.sharding import REPLICATED, explicit_mesh, with_auto_axes

T = TypeVar("T")


@functools.cache
def _quick_options() -> dict[str, Any]:
    """No optimization in LLVM, and XLA's older code generator where it still has one."""
    older = "fusion_emitters" if jax.__version_info__ < (0, 11) else "new_xtile_lowering"
    options: dict[str, Any] = {"xla_backend_optimization_level": 0, f"xla_cpu_use_{older}": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # this XLA has dropped an option
        return {}
    return options


def _is_staging() -> bool:
    """Whether operations go into an enclosing program, which decides the compiler's options."""
    return is_traced(jax.lax.stop_gradient(0.0))


def is_eager(args: Any) -> bool:
    """Whether a call with these arguments runs at once, outside any transformation."""
    return not is_traced(args) and not _is_staging()


class Compiled:
    """fn, compiled. Its first `static` arguments are hashable, and the rest are pytrees.

    Args:
        layout: maps the arguments to the result's layout along Explicit mesh axes.
        is_small: maps them to whether the optimizer would take far longer than it saves.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        static: int,
        layout: Callable[..., Any],
        is_small: Callable[..., bool],
    ) -> None:
        @functools.wraps(fn)
        def on_any_mesh(*args: Any) -> Any:
            bound = functools.partial(fn, *args[:static])
            # In shard_map, the gradient in a shared argument is summed over devices where it first
            # meets a varying one. In a loop whose length differs by device, that would hang.
            return with_auto_axes(bound, *alike(args[static:]), out_specs=layout(*args))

        self._fn, self._static, self._is_small = on_any_mesh, tuple(range(static)), is_small
        self._optimized = jax.jit(on_any_mesh, static_argnums=self._static)
        self._eager: Any = jax.custom_jvp(self._optimized, nondiff_argnums=self._static)
        self._eager.defjvp(self._tangent, symbolic_zeros=True)

    @standard
    def __call__(self, *args: Any) -> Any:
        if jax.debug_nans.value and jax.config.values["jax_disable_jit"]:
            # Some tests are made by letting a factorization fail. Only the result is the user's.
            with jax.debug_nans(False):
                result = self._optimized(*args)
            return jax.tree.map(jnp.copy, result)
        if mesh := explicit_mesh(args):
            with use_abstract_mesh(mesh):  # vmap over an Explicit axis looks for it in the context
                return self._optimized(*args)
        if _is_staging() or not self._is_small(*args):
            return self._optimized(*args)
        return (self._eager if is_traced(args) else self._quick)(*args)

    @functools.cached_property
    def _quick(self) -> Any:
        return jax.jit(self._fn, static_argnums=self._static, compiler_options=_quick_options())

    @functools.cached_property
    def _linearized(self) -> Any:
        def linearize(static: Any, indices: tuple[int, ...], args: Any) -> Any:
            return jax.linearize(*of_leaves(functools.partial(self._fn, *static), args, indices))

        return jax.jit(linearize, static_argnums=(0, 1), compiler_options=_quick_options())

    @standard
    def _tangent(self, *args: Any) -> Any:
        """JAX would optimize all of the derivative. Only its linear part has to be."""
        *static, primals, tangents = args
        fn, values, changes = varied(functools.partial(self._optimized, *static), primals, tangents)
        if is_traced(primals):
            return jax.jvp(fn, (values,), (changes,))
        with jax.core.eval_context():
            value, linear = self._linearized(tuple(static), tuple(changes), primals)
        return value, _apply(linear, changes)


@jax.jit
def _apply(linear: Callable[[Any], T], changes: Any) -> T:
    return linear(changes)


def compiled(
    static: int = 0,
    layout: Callable[..., Any] = lambda *args: REPLICATED,
    is_small: Callable[..., bool] = lambda *args: False,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator that makes a `Compiled`."""
    return lambda fn: Compiled(fn, static, layout, is_small)
