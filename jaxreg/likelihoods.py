"""Misfits other than least squares. Pass one to `solve` as `likelihood`."""

from jaxreg._terms.likelihoods import Huber, Likelihood, Poisson
from jaxreg._terms.smooth import Custom

__all__ = ["Custom", "Huber", "Likelihood", "Poisson"]
