"""Penalties R(x), each with the weight λ². Pass one to `solve` as `penalty`, or a list of them."""

from jaxreg._penalties.base import Penalty
from jaxreg._penalties.custom import Custom
from jaxreg._penalties.entropy import Entropy
from jaxreg._penalties.norms import L1, Huber, Quadratic
from jaxreg._penalties.variation import TV

__all__ = ["L1", "TV", "Custom", "Entropy", "Huber", "Penalty", "Quadratic"]
