"""Minimization of a loss over a pytree."""

from jaxreg._tuning.loop import Tuned, tune

__all__ = ["Tuned", "tune"]
