"""Linear operators that keep an image in its shape, and whose numbers can be differentiated."""

from jaxreg.operators._base import Operator
from jaxreg.operators._blocks import kron, stack
from jaxreg.operators._checks import check_adjoint
from jaxreg.operators._convert import as_operator
from jaxreg.operators._convolution import convolution
from jaxreg.operators._differences import difference, gradient
from jaxreg.operators._function import from_function
from jaxreg.operators._matrices import diagonal, identity

__all__ = [
    "Operator",
    "as_operator",
    "check_adjoint",
    "convolution",
    "diagonal",
    "difference",
    "from_function",
    "gradient",
    "identity",
    "kron",
    "stack",
]
