"""Misfits other than least squares. Pass one to `solve` as `likelihood`."""

from jaxreg._terms.likelihoods import Huber, Likelihood, Poisson

__all__ = ["Huber", "Likelihood", "Poisson"]
