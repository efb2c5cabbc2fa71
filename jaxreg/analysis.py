"""Diagnosis of a problem and its solutions. `jaxreg.plot` draws these numbers."""

from jaxreg._analysis.curves import error_split, l_curve, rule_curve
from jaxreg._analysis.filters import effective_rank, filter_factors, resolution
from jaxreg._analysis.noise_model import noise_model
from jaxreg._analysis.operator import ill_posedness, numerical_rank
from jaxreg._analysis.picard import noise_level, picard
from jaxreg._analysis.singular import singular_functions
from jaxreg._analysis.uncertainty import bootstrap, confidence, posterior, propagated_noise

__all__ = [
    "bootstrap",
    "confidence",
    "effective_rank",
    "error_split",
    "filter_factors",
    "ill_posedness",
    "l_curve",
    "noise_level",
    "noise_model",
    "numerical_rank",
    "picard",
    "posterior",
    "propagated_noise",
    "resolution",
    "rule_curve",
    "singular_functions",
]
