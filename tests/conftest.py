"""Tests run in 64-bit mode, where a silent promotion of float32 shows, on four virtual devices.

They also run in JAX's strict modes, which users may have set.
"""

import gc
import os

# The matrices are small, and BLAS threads that spin while they wait would starve the other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """The problems are small, so compiling is nearly all of the suite's time.

    XLA's flags hold for a whole process, so `-m optimized` is a run of its own that sets none.
    """
    if config.option.markexpr == "optimized":
        return
    jax.config.update("jax_disable_most_optimizations", True)
    # XLA's older code generator is quicker, and so is one module for each program.
    newer = "fusion_emitters" if jax.__version_info__ < (0, 11, 1) else "new_xtile_lowering"
    flags = f"--xla_cpu_use_{newer}=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} {flags}"


def pytest_collection_finish():
    """Tracing makes millions of objects that stay alive, and the collector would keep visiting."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Each one holds memory mappings, and Linux allows a process only about 65,000."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps", "rb") as maps:
            if maps.read().count(b"\n") > 40_000:
                jax.clear_caches()
                gc.collect()
