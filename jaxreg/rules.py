"""Rules that choose the regularization parameter from the data. Pass one to `solve` as `param`."""

from jaxreg._rules.auto import Auto
from jaxreg._rules.base import Rule
from jaxreg._rules.bayes import MarginalLikelihood
from jaxreg._rules.discrepancy import Discrepancy
from jaxreg._rules.explicit import NCP, Minimize, Oracle, Whiteness
from jaxreg._rules.lcurve import LCurve
from jaxreg._rules.penalty_norm import PenaltyNorm
from jaxreg._rules.risk import GCV, UPRE
from jaxreg._rules.stability import Kitagawa, QuasiOptimality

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
    "PenaltyNorm",
    "QuasiOptimality",
    "Rule",
    "Whiteness",
]
