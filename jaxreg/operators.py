"""Linear operators that keep an image in its shape, and whose numbers can be differentiated."""

from jaxreg._operators.base import Operator
from jaxreg._operators.blocks import kron, stack
from jaxreg._operators.checks import check_adjoint
from jaxreg._operators.convert import as_operator
from jaxreg._operators.convolution import convolution
from jaxreg._operators.differences import difference, gradient
from jaxreg._operators.filter_bank import filter_bank
from jaxreg._operators.function import from_function
from jaxreg._operators.matrices import diagonal, identity
from jaxreg._operators.radon import radon
from jaxreg._operators.wavelet import wavelet

__all__ = [
    "Operator",
    "as_operator",
    "check_adjoint",
    "convolution",
    "diagonal",
    "difference",
    "filter_bank",
    "from_function",
    "gradient",
    "identity",
    "kron",
    "radon",
    "stack",
    "wavelet",
]
