"""Tests run in 64-bit mode, where a silent promotion of float32 shows, on four virtual devices."""

import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

# The problems are small, so compiling is nearly all of the suite's time.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # its older code generator is four times as quick
    os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Each one holds memory mappings, and Linux allows a process only about 65,000."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 30_000:
                jax.clear_caches()
