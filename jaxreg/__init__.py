"""Regularized solutions of ill-posed problems, in JAX."""

import importlib as _importlib
import typing as _typing

from jaxreg import (
    _released,
    analysis,
    discretize,
    likelihoods,
    methods,
    operators,
    penalties,
    plot,
    problems,
    rules,
)
from jaxreg._core.solution import RegularizationWarning, Solution, Status
from jaxreg._deconvolve.api import deconvolve
from jaxreg._experiments.api import compare, monte_carlo
from jaxreg._experiments.study import Comparison, Study
from jaxreg._linalg.bidiagonal import Bidiagonalization, bidiagonalize
from jaxreg._nonlinear.api import solve_nonlinear
from jaxreg._solve.explain import explain
from jaxreg._solve.factorizations import StandardForm, gsvd, standard_form
from jaxreg._solve.inputs import Decomposition
from jaxreg._solve.solve import decompose, solve, surrogate
from jaxreg._spectral.gsvd import GSVD
from jaxreg._tuning import Tuned, tune

__version__ = "0.1.0"

__all__ = [
    "GSVD",
    "Bidiagonalization",
    "Comparison",
    "Decomposition",
    "RegularizationWarning",
    "Solution",
    "StandardForm",
    "Status",
    "Study",
    "Tuned",
    "analysis",
    "bidiagonalize",
    "compare",
    "decompose",
    "deconvolve",
    "discretize",
    "explain",
    "gsvd",
    "likelihoods",
    "methods",
    "monte_carlo",
    "operators",
    "penalties",
    "plot",
    "problems",
    "rules",
    "solve",
    "solve_nonlinear",
    "standard_form",
    "surrogate",
    "tune",
]

_released.publish(__name__)
_released.keep_old_paths()

if _typing.TYPE_CHECKING:
    from jaxreg import sklearn as sklearn
else:

    def __getattr__(name: str) -> _typing.Any:
        """scikit-learn is optional and slow to import, so `sklearn` waits until it is asked for."""
        if name == "sklearn":
            return _importlib.import_module("jaxreg.sklearn")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
