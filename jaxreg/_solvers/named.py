"""The iterative solvers that `solve` picks by itself, for a user who wants to insist on one."""

from jaxreg._core.pytree import pytree
from jaxreg._problem.model import Model
from jaxreg._solvers.base import Method, Offers, Request
from jaxreg._solvers.cg.method import Iterative
from jaxreg._solvers.proximal.method import Proximal


@pytree
class ConjugateGradient(Method):
    """Tikhonov's minimizer by preconditioned conjugate gradients, with products by A and L alone.

    It takes least squares with one quadratic penalty and no bounds. `tolerance` and `max_steps` are
    those of `solve`.

    Example:
        >>> import jaxreg
        >>> method = jaxreg.methods.ConjugateGradient()
        >>> print(jaxreg.solve([[1, 0], [0, 2]], [2, 5], 1.0, method=method).x.round(2))
        [1. 2.]
    """

    def _offers(self, model: Model) -> Offers:
        return Offers.LINEAR | Offers.MINIMIZER

    def _solver(self, request: Request) -> Method:
        if not request.is_tikhonov:
            raise request.refusal(self)
        return Iterative(request.budget)


@pytree
class ADMM(Method):
    """The minimizer with any penalties, likelihood and bounds, by ADMM, at any size.

    A step costs a few products by A, or a few FFTs. It is slow where A is very ill-conditioned and
    λ is small.

    Example:
        >>> from jaxreg import methods, penalties, solve
        >>> lasso = {"penalty": penalties.L1(), "method": methods.ADMM()}
        >>> print(solve([[1, 0], [0, 1]], [2, 0.3], 1.0, **lasso).x.round(2))
        [1.5 0. ]
    """

    _proximal = True

    def _offers(self, model: Model) -> Offers:
        return Offers.MINIMIZER

    def _solver(self, request: Request) -> Method:
        return Proximal.of(request, "ADMM")


@pytree
class Newton(Method):
    """The minimizer with any penalties, likelihood and bounds, by a semismooth Newton method.

    Each step factorizes a matrix: a banded one for a long signal under a short blur, and otherwise
    a dense one, within `max_dense`. It takes few steps however ill-conditioned A is.

    Example:
        >>> from jaxreg import methods, penalties, solve
        >>> tv = {"penalty": penalties.TV(), "method": methods.Newton()}
        >>> print(solve([[1, 0], [0, 1]], [0, 3], 1.0, **tv).x.round(2))
        [0.5 2.5]
    """

    _proximal = True

    def _offers(self, model: Model) -> Offers:
        return Offers.MINIMIZER

    def _solver(self, request: Request) -> Method:
        return Proximal.of(request, "Newton")
