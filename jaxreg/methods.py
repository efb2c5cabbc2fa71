"""Ways to regularize. Pass one to `solve` as `method`."""

from jaxreg._methods.base import Method
from jaxreg._methods.krylov.golub_kahan import GolubKahan
from jaxreg._methods.krylov.lsqr import LSQR
from jaxreg._methods.krylov.semi_iterative import Landweber, NuMethod
from jaxreg._methods.spectral.filters import DampedSVD, Filter, ModifiedTikhonov, Tikhonov
from jaxreg._methods.spectral.modified_tsvd import ModifiedTSVD
from jaxreg._methods.spectral.truncated_qr import TruncatedQR
from jaxreg._methods.spectral.truncation import TSVD

__all__ = [
    "LSQR",
    "TSVD",
    "DampedSVD",
    "Filter",
    "GolubKahan",
    "Landweber",
    "Method",
    "ModifiedTSVD",
    "ModifiedTikhonov",
    "NuMethod",
    "Tikhonov",
    "TruncatedQR",
]
