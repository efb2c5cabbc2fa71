"""Diagnosis of a problem and its solutions. `jaxreg.plot` draws these numbers."""

from jaxreg.analysis._curves import error_split, l_curve, rule_curve
from jaxreg.analysis._filters import effective_rank, filter_factors, resolution
from jaxreg.analysis._operator import ill_posedness, numerical_rank
from jaxreg.analysis._picard import noise_level, picard
from jaxreg.analysis._singular import singular_functions
from jaxreg.analysis._uncertainty import bootstrap, posterior, propagated_noise

__all__ = [
    "bootstrap",
    "effective_rank",
    "error_split",
    "filter_factors",
    "ill_posedness",
    "l_curve",
    "noise_level",
    "numerical_rank",
    "picard",
    "posterior",
    "propagated_noise",
    "resolution",
    "rule_curve",
    "singular_functions",
]
