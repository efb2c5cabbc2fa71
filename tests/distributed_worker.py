"""One of two processes, with two devices each: python distributed_worker.py PORT INDEX OUTPUT."""

import sys
import warnings

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxreg
from jaxreg import methods

A = np.exp(-40 * np.subtract.outer(np.linspace(0, 1, 88), np.linspace(0, 1, 20)) ** 2)
X = np.sin(np.linspace(0, 3, 20))
B = A @ X + 0.05 * np.random.default_rng(0).normal(size=(4, 88))


def results(mesh):
    """The same calls on a mesh, or on one device without one."""

    def spread(array, *spec):
        if mesh is None:
            return array
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    study = jaxreg.monte_carlo(jax.random.key(0), A, X, 0.01, 13, 0.5, mesh=mesh)
    rows = jaxreg.solve(spread(A, "a"), spread(B[0], "a"), 4, method=methods.LSQR(6))

    # Only the last process holds the bad entry, yet both must hear of it.
    spoiled = B.T.copy()
    spoiled[0, -1] = np.nan
    try:
        jaxreg.solve(A, spread(spoiled, None, "a"), 0.5)
        refusal = ""
    except ValueError as error:
        refusal = str(error)
    return {**vars(study), "x": rows.x, "refused": refusal.startswith("b holds NaN")}


if __name__ == "__main__":
    port, index, output = sys.argv[1:]
    warnings.simplefilter("error", jaxreg.RegularizationWarning)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_disable_most_optimizations", True)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(index),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=60,
    )
    assert (jax.process_count(), jax.device_count()) == (2, 4)
    np.savez(output, **results(jax.make_mesh((4,), ("a",), axis_types=(AxisType.Explicit,))))
    jax.distributed.shutdown()
