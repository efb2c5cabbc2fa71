"""From the kernel of ∫ K(s, t) f(t) dt = g(s) to a matrix, and from a solution back to f.

The matrix has the precision of the grids and intervals given, or else JAX's default.
"""

from jaxreg.discretize._bspline import bspline
from jaxreg.discretize._discretization import Discretization
from jaxreg.discretize._galerkin import galerkin
from jaxreg.discretize._quadrature import quadrature

__all__ = ["Discretization", "bspline", "galerkin", "quadrature"]
