"""Tests run in 64-bit mode, where a silent promotion of float32 shows, on four virtual devices."""

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# The problems are small, so compiling is nearly all of the suite's time.
jax.config.update("jax_disable_most_optimizations", True)
