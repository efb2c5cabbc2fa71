"""`jax.jit` for entry points: on any kind of mesh, and with a short wait for a first call.

On a CPU, compiling takes longer than most first solves. So a call on concrete values starts in
`tiers`, and a small problem is never optimized. XLA's options for that come and go, and each is
used only where it exists. They can go when XLA runs a program before it has optimized it.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import use_abstract_mesh

from jaxreg._compat.cache import Kept, is_staging, jit
from jaxreg._compat.jaxprs import CHANGED
from jaxreg._compat.settings import standard
from jaxreg._compat.tiers import Options, Tiered
from jaxreg._compat.varying import alike
from jaxreg._core.autodiff import of_leaves, varied
from jaxreg._core.pytree import is_traced
from jaxreg._core.sharding import REPLICATED, explicit_mesh, with_auto_axes

T = TypeVar("T")

_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 0,  # no optimization in LLVM
    "xla_cpu_use_fusion_emitters": False,  # the older code generator, up to jaxlib 0.11.0
    "xla_cpu_use_new_xtile_lowering": False,  # the same, later
    "xla_cpu_parallel_codegen_split_count": 1,  # one module, in place of dozens
}


@functools.cache
def quick_options() -> Options:
    """Those of the options that this XLA knows. One that it does not would fail them all."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _QUICK[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _QUICK.items() if is_known(name)}


def _on_cpu(leaves: list[Any]) -> bool:
    """Whether a call with these concrete leaves runs there. A GPU needs its kernels optimized."""
    devices = [next(iter(leaf.devices())) for leaf in leaves if isinstance(leaf, jax.Array)]
    return all(device.platform == "cpu" for device in devices or jax.devices())


def _is_plain(leaves: list[Any]) -> bool:
    """Whether such a call runs on the default CPU alone, and JAX is not being debugged."""
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    at_home = all(array.devices() == {jax.local_devices()[0]} for array in arrays)
    debugged = jax.debug_nans.value or jax.debug_infs.value or jax.config.values["jax_disable_jit"]
    return at_home and jax.default_device.value is None and not debugged


def is_eager(args: object) -> bool:
    """Whether a call with these arguments runs at once, outside any transformation."""
    return not is_traced(args) and not is_staging()


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes a million objects that stay alive, and the collector would keep visiting."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


class _Lazy:
    """A function of concrete values on a CPU, which runs in tiers until it is worth compiling."""

    def __init__(self, fn: Callable[..., Any], static: int, small: bool) -> None:
        self._fn, self._static, self._small = fn, static, small
        self._jaxpr: object = None
        self._tiered: Tiered | None = None
        self._is_due = False

    @functools.cached_property
    def _whole(self) -> Any:
        options = quick_options() if self._small else None
        return jax.jit(self._fn, static_argnums=range(self._static), compiler_options=options)

    def __call__(self, args: Sequence[Any], leaves: list[Any]) -> Any:
        if self._is_due or not _is_plain(leaves):
            return self._whole(*args)
        with _without_collecting():
            traced = self._whole.trace(*args)  # JAX keeps it, for as long as its settings hold
        try:
            if self._tiered is None or traced.jaxpr is not self._jaxpr:
                self._tiered = Tiered(traced.jaxpr, quick_options(), optimizes=not self._small)
                self._jaxpr = traced.jaxpr
            tiered, result = self._tiered, traced.out_tree
            self._is_due = tiered.is_due
        except CHANGED:
            self._is_due = True
        if self._is_due:
            self._tiered = self._jaxpr = None
            return self._whole(*args)
        return jax.tree.unflatten(result, tiered(*jax.tree.leaves(args[self._static :])))


class _Programs:
    """The forms in which one function is compiled. The arguments are those of `compiled`."""

    def __init__(
        self,
        fn: Callable[..., Any],
        static: int,
        layout: Callable[..., Any],
        is_small: Callable[..., bool] | None,
    ) -> None:
        @functools.wraps(fn)
        def on_any_mesh(*args: Any) -> Any:
            bound = functools.partial(fn, *args[:static])
            # In shard_map, the gradient in a shared argument is summed over devices where it first
            # meets a varying one. In a loop whose length differs by device, that would hang.
            return with_auto_axes(bound, *alike(args[static:]), out_specs=layout(*args))

        self._fn, self._static, self._is_small = on_any_mesh, tuple(range(static)), is_small
        self._optimized = jax.jit(on_any_mesh, static_argnums=self._static)
        self._lazy = {small: _Lazy(on_any_mesh, static, small) for small in (False, True)}

    def __call__(self, args: Sequence[Any], leaves: list[Any]) -> Any:
        if jax.debug_nans.value and jax.config.values["jax_disable_jit"]:
            # Some tests are made by letting a factorization fail. Only the result is the user's.
            with jax.debug_nans(False):
                result = self._optimized(*args)
            return jax.tree.map(jnp.copy, result)
        if mesh := explicit_mesh(leaves):
            with use_abstract_mesh(mesh):  # vmap over an Explicit axis looks for it in the context
                return self._optimized(*args)
        if self._is_small is None:
            return self._optimized(*args)
        if is_traced(leaves):
            return (self._differentiable if self._is_small(*args) else self._optimized)(*args)
        if not _on_cpu(leaves):
            return self._optimized(*args)
        return self._lazy[self._is_small(*args)](args, leaves)

    @functools.cached_property
    def _differentiable(self) -> Callable[..., Any]:
        """For `jax.grad` outside `jit`, which would optimize all of the derivative. Here only its
        linear part is optimized."""
        fn, optimized = self._fn, self._optimized
        if not hasattr(jax.core, "eval_context"):
            return optimized

        def linearized(static: tuple[Any, ...], indices: tuple[int, ...], args: Any) -> Any:
            return jax.linearize(*of_leaves(functools.partial(fn, *static), args, indices))

        lazy = functools.cache(lambda indices: _Lazy(linearized, 2, small=True))
        apply = jax.jit(lambda linear, changes: linear(changes))

        @standard
        def rule(*args: Any) -> Any:
            *static, primals, tangents = args
            moving, values, changes = varied(
                functools.partial(optimized, *static), primals, tangents
            )
            if is_traced(primals) or not _on_cpu(jax.tree.leaves(primals)):
                return jax.jvp(moving, (values,), (changes,))
            with jax.core.eval_context():  # only a call outside any trace takes options
                value, linear = lazy(indices := tuple(changes))(
                    (tuple(static), indices, primals), jax.tree.leaves(primals)
                )
            return value, apply(linear, changes)

        differentiable = jax.custom_jvp(optimized, nondiff_argnums=self._static)
        differentiable.defjvp(rule, symbolic_zeros=True)
        return differentiable


def compiled(
    static: int = 0,
    layout: Callable[..., Any] = lambda *args: REPLICATED,
    is_small: Callable[..., bool] = lambda *args: False,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator for an entry point. Its programs count towards the limit in `cache`.

    Args:
        static: how many of the first arguments are hashable. The rest are pytrees.
        layout: maps the arguments to the result's layout along Explicit mesh axes.
        is_small: maps them to whether the optimizer would take far longer than it saves.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        def build(staged: bool) -> _Programs:
            # An enclosing program has its own options for the compiler.
            return _Programs(fn, static, layout, None if staged else is_small)

        kept = Kept(build, range(static))
        return functools.wraps(fn)(standard(kept.__call__))

    return decorate


def by_size(
    is_small: Callable[..., bool], *static: int, **options: Any
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`cache.jit`, without the optimizer where `is_small` holds of the arguments, on a CPU."""

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        optimized = jit(*static, **options)(fn)
        quick = functools.cache(
            lambda: jit(*static, compiler_options=quick_options(), **options)(fn)
        )

        @functools.wraps(fn)
        def run(*args: Any) -> T:
            brief = is_eager(args) and _on_cpu(jax.tree.leaves(args)) and is_small(*args)
            return (quick() if brief else optimized)(*args)

        return run

    return decorate
