"""`sigma="auto"`."""

from jaxreg._problem.model import Model


def learned(model: Model, b: object, x0: object) -> Model:
    """The model, with the `sigma` that these data call for."""
    raise NotImplementedError
