"""From the kernel of ∫ K(s, t) f(t) dt = g(s) to a matrix, and from a solution back to f.

The matrix has the precision of the grids and intervals given, or else JAX's default.
"""

from jaxreg._discretize.bspline import bspline
from jaxreg._discretize.discretization import Discretization
from jaxreg._discretize.galerkin import galerkin
from jaxreg._discretize.quadrature import quadrature

__all__ = ["Discretization", "bspline", "galerkin", "quadrature"]
