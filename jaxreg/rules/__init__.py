"""Rules that choose the regularization parameter from the data. Pass one to `solve` as `param`."""

from jaxreg.rules._base import Rule
from jaxreg.rules._bayes import Auto, MarginalLikelihood
from jaxreg.rules._discrepancy import Discrepancy
from jaxreg.rules._explicit import NCP, Minimize, Oracle
from jaxreg.rules._lcurve import LCurve
from jaxreg.rules._risk import GCV, UPRE
from jaxreg.rules._stability import Kitagawa, QuasiOptimality

__all__ = [
    "GCV",
    "NCP",
    "UPRE",
    "Auto",
    "Discrepancy",
    "Kitagawa",
    "LCurve",
    "MarginalLikelihood",
    "Minimize",
    "Oracle",
    "QuasiOptimality",
    "Rule",
]
