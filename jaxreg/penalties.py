"""Penalties R(x), each with the weight λ². Pass one to `solve` as `penalty`, or a list of them."""

from jaxreg._terms.base import Penalty
from jaxreg._terms.custom import Custom
from jaxreg._terms.entropy import Entropy
from jaxreg._terms.experts import FieldOfExperts
from jaxreg._terms.group import Group
from jaxreg._terms.norms import L1, Huber, Quadratic
from jaxreg._terms.smooth import Smooth
from jaxreg._terms.variation import TGV, TV

__all__ = [
    "L1",
    "TGV",
    "TV",
    "Custom",
    "Entropy",
    "FieldOfExperts",
    "Group",
    "Huber",
    "Penalty",
    "Quadratic",
    "Smooth",
]
