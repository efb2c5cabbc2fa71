"""The operator classes, for solvers that look for structure."""

from jaxreg._operators.base import Adjoint, Conjugate, Product, Scaled, Sum
from jaxreg._operators.blocks import Kron, Stack
from jaxreg._operators.convolution import Convolution, ValidConvolution
from jaxreg._operators.differences import Difference, Gradient
from jaxreg._operators.function import Function
from jaxreg._operators.matrices import Dense, Diagonal, Identity
from jaxreg._operators.radon import Radon
from jaxreg._operators.sparse import Scattered, Sparse
from jaxreg._operators.wavelet import Wavelet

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
    "Radon",
    "Scaled",
    "Scattered",
    "Sparse",
    "Stack",
    "Sum",
    "ValidConvolution",
    "Wavelet",
]
