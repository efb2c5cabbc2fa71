"""Pickles name a class by its module, so the modules of released classes must stay importable."""

import sys
from types import ModuleType
from typing import Any

from jaxreg import methods, rules
from jaxreg._analysis import curves, filters, operator, picard, singular, uncertainty
from jaxreg._core import solution
from jaxreg._discretize import bases, discretization
from jaxreg._operators import convolution_routes, kinds, sparse
from jaxreg._spectral import gsvd

# `Tuned.params` may be any pytree, so operators, rules and methods can be in a stored result too.
_OPERATORS = "algebra blocks convolution differences matrices"
_RULES = "bayes discrepancy explicit lcurve risk stability"
_ANALYSES = curves, filters, operator, picard, singular, uncertainty
_METHODS = "filters hybrid lsqr modified_tsvd semi_iterative truncated_qr truncation"


def _decompose_again(name: str) -> Any:
    if name != "Decomposition":
        raise AttributeError(name)
    raise ValueError(
        "This Decomposition was stored by an earlier jaxreg, whose factors are laid out "
        "differently. It is only a cache: call jaxreg.decompose again on the same A."
    )


def keep_old_paths() -> None:
    """Enter the modules that have moved under their released names."""
    refusing = ModuleType("jaxreg._inputs")
    vars(refusing)["__getattr__"] = _decompose_again
    moved = {
        "_solution": solution,
        "_inputs": refusing,
        "_decompositions.gsvd": gsvd,
        "discretize._bases": bases,
        "discretize._discretization": discretization,
        "operators._sparse": sparse,
        "operators._convolution_routes": convolution_routes,
        **{f"operators._{name}": kinds for name in _OPERATORS.split()},
        **{
            module.__name__.replace("jaxreg._analysis.", "analysis._"): module
            for module in _ANALYSES
        },
        **{f"rules._{name}": rules for name in _RULES.split()},
        **{f"methods._{name}": methods for name in _METHODS.split()},
    }
    sys.modules["jaxreg._decompositions"] = ModuleType("jaxreg._decompositions")
    sys.modules.update({f"jaxreg.{old}": new for old, new in moved.items()})
