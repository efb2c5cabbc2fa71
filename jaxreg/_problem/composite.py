"""ALIAS."""

from jaxreg._problem.problem import Composite, Form

__all__ = ["Composite", "Form"]
