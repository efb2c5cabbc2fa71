"""Running on arrays that are spread over devices and processes, whatever the kind of mesh axis."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import (
    AbstractMesh,
    Mesh,
    NamedSharding,
    PartitionSpec,
    auto_axes,
    use_abstract_mesh,
)

from jaxreg._core.pytree import is_traced

T = TypeVar("T")

REPLICATED = PartitionSpec()


def explicit_mesh(tree: object) -> AbstractMesh | None:
    """The mesh of the first leaf that lives on one with Explicit axes."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
            return mesh
    return None


def with_auto_axes(fn: Callable[..., T], *args: Any, out_specs: Any = REPLICATED) -> T:
    """fn(*args), with the layout of everything but the result left to the compiler.

    Along an Explicit axis, every factorization and sum would otherwise have to state its own.
    """
    mesh = explicit_mesh(args)
    if mesh is None:
        return fn(*args)
    with use_abstract_mesh(mesh):
        return auto_axes(fn, axes=mesh.explicit_axes, out_sharding=out_specs)(*args)


def on_each_device(
    fn: Callable[..., T], mesh: Mesh | None, in_specs: Any, out_specs: Any
) -> Callable[..., T]:
    """`fn`, run by each device of `mesh` on its own share, or once on everything without a mesh."""
    if mesh is None:
        return functools.partial(with_auto_axes, fn)
    return jax.shard_map(fn, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def replicate(tree: T, mesh: Mesh) -> T:
    """A copy on each device. Across processes, JAX checks that all of them pass the same values."""

    def copy(leaf: Any) -> jax.Array:
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):  # keys cannot cross processes
            impl = jax.random.key_impl(leaf)
            return jax.random.wrap_key_data(copy(jax.random.key_data(leaf)), impl=impl)
        if mesh.is_multi_process and not is_traced(leaf) and is_local(leaf):
            leaf = np.asarray(leaf)  # nor can arrays that are committed to a device
        return jax.device_put(leaf, NamedSharding(mesh, REPLICATED))

    return jax.tree.map(copy, tree)


def is_local(array: Any) -> bool:
    """Whether this process holds all of a concrete array."""
    whole = getattr(array, "is_fully_addressable", True)
    return whole or array.is_fully_replicated


def on_one_device(tree: object) -> bool:
    """Whether all leaves are concrete, and none is spread over several devices."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return not is_traced(arrays) and all(len(array.sharding.device_set) == 1 for array in arrays)


def to_host(array: object) -> np.ndarray:
    """A small array in NumPy. If it is spread over processes, all of them must ask for it."""
    if is_local(array):
        return np.asarray(array)
    from jax.experimental import multihost_utils

    with jax.ensure_compile_time_eval():
        return multihost_utils.process_allgather(array, tiled=True)


def count_not_finite(array: Any) -> int:
    """The number of NaNs and infinities in a concrete array, which stays where it is."""
    if on_one_device(array):
        return int(np.size(array) - np.count_nonzero(np.isfinite(np.asarray(array))))
    with jax.ensure_compile_time_eval():
        return int((~jax.numpy.isfinite(array)).sum())
