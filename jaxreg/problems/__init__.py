"""Test problems with known solutions, and noise to add to their data."""

from jaxreg.problems._classic import (
    baart,
    deriv2,
    foxgood,
    gravity,
    heat,
    inverse_laplace,
    phillips,
    shaw,
    ursell,
    wing,
)
from jaxreg.problems._imaging import blur, tomography
from jaxreg.problems._kitagawa import kitagawa
from jaxreg.problems._noise import add_noise
from jaxreg.problems._nonlinear import autoconvolution, conductivity, sounding
from jaxreg.problems._problem import Problem

__all__ = [
    "Problem",
    "add_noise",
    "autoconvolution",
    "baart",
    "blur",
    "conductivity",
    "deriv2",
    "foxgood",
    "gravity",
    "heat",
    "inverse_laplace",
    "kitagawa",
    "phillips",
    "shaw",
    "sounding",
    "tomography",
    "ursell",
    "wing",
]
