"""The operator classes, for solvers that look for structure."""

from jaxreg.operators._algebra import Adjoint, Conjugate, Product, Scaled, Sum
from jaxreg.operators._blocks import Kron, Stack
from jaxreg.operators._convolution import Convolution
from jaxreg.operators._differences import Difference, Gradient
from jaxreg.operators._function import Function
from jaxreg.operators._matrices import Dense, Diagonal, Identity
from jaxreg.operators._sparse import Sparse

__all__ = [
    "Adjoint",
    "Conjugate",
    "Convolution",
    "Dense",
    "Diagonal",
    "Difference",
    "Function",
    "Gradient",
    "Identity",
    "Kron",
    "Product",
    "Scaled",
    "Sparse",
    "Stack",
    "Sum",
]
