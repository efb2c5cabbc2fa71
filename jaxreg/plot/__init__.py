"""Pictures of problems and solutions. None calls `show` or changes matplotlib's settings."""

from jaxreg.plot._solutions import errors, images, solution

__all__ = ["errors", "images", "solution"]
