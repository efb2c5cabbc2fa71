"""The noise level that a rule works with."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg._rules.models import average_models


def noise_energy(noise_norm: Array | None, spectrum: Any) -> Array:
    """‖e‖² in the units of a `Spectrum` or a `Candidate`: as given, else as `sigma` implies, else
    as a spectrum shows it."""
    if noise_norm is not None:
        return (noise_norm / spectrum.size) ** 2
    if spectrum.whitened:
        return (jnp.sqrt(spectrum.rows) / spectrum.size) ** 2
    return spectrum.rows * average_models(spectrum.coarse()).variance
