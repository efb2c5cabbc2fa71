"""Ways to regularize. Pass one to `solve` as `method`."""

from jaxreg._solvers.base import Method
from jaxreg._solvers.krylov.golub_kahan import GolubKahan
from jaxreg._solvers.krylov.lsqr import LSQR
from jaxreg._solvers.krylov.semi_iterative import Landweber, NuMethod
from jaxreg._solvers.named import ADMM, ConjugateGradient, Newton
from jaxreg._solvers.spectral.filters import DampedSVD, Filter, ModifiedTikhonov, Tikhonov
from jaxreg._solvers.spectral.modified_tsvd import ModifiedTSVD
from jaxreg._solvers.spectral.truncated_qr import TruncatedQR
from jaxreg._solvers.spectral.truncation import TSVD

__all__ = [
    "ADMM",
    "LSQR",
    "TSVD",
    "ConjugateGradient",
    "DampedSVD",
    "Filter",
    "GolubKahan",
    "Landweber",
    "Method",
    "ModifiedTSVD",
    "ModifiedTikhonov",
    "Newton",
    "NuMethod",
    "Tikhonov",
    "TruncatedQR",
]
