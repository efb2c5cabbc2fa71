"""The noise level that a rule works with."""

import jax.numpy as jnp
from jax import Array

from jaxreg._rules.models import average_models
from jaxreg._spectral.spectrum import Spectrum


def noise_energy(noise_norm: Array | None, spectrum: Spectrum) -> Array:
    """‖e‖² in the spectrum's units: as given, else as `sigma` implies, else as estimated."""
    if noise_norm is not None:
        return (noise_norm / spectrum.size) ** 2
    if spectrum.whitened:
        return (jnp.sqrt(spectrum.rows) / spectrum.size) ** 2
    return spectrum.rows * average_models(spectrum.coarse()).variance
