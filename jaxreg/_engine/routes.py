"""Which method a call gets."""

from jaxreg._methods.active_set.method import ActiveSet
from jaxreg._methods.base import Method, Offers
from jaxreg._methods.krylov.golub_kahan import DefaultGolubKahan
from jaxreg._methods.spectral.filters import Tikhonov
from jaxreg._problem.model import Model


def route(method: Method | None, model: Model, bounded: bool) -> Method:
    """Tikhonov's filter if a decomposition is affordable, unless the user has asked otherwise."""
    if bounded:
        if method is not None and Offers.MINIMIZER not in method._offers(model):
            raise ValueError(
                f"bounds were given with method {method._name}, but only methods.Tikhonov() takes "
                "them. Drop method, or drop bounds."
            )
        return ActiveSet()
    return method or (Tikhonov() if model.affordable else DefaultGolubKahan())
