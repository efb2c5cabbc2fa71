"""Ways to regularize. Pass one to `solve` as `method`."""

from jaxreg.methods._base import Method
from jaxreg.methods._filters import DampedSVD, Filter, ModifiedTikhonov, Tikhonov
from jaxreg.methods._hybrid import GolubKahan
from jaxreg.methods._lsqr import LSQR
from jaxreg.methods._modified_tsvd import ModifiedTSVD
from jaxreg.methods._semi_iterative import Landweber, NuMethod
from jaxreg.methods._truncated_qr import TruncatedQR
from jaxreg.methods._truncation import TSVD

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
