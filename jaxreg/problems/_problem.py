"""What every test problem returns."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxreg._core.arrays import to_device
from jaxreg._core.pytree import pytree, static


@pytree
class Problem:
    """A problem A x = b with its exact solution and noise-free data.

    Attributes:
        A: The `(m, n)` matrix, an operator, or for a nonlinear problem a function.
        x: The exact solution, or None where there is none.
        b: The noise-free data: `A @ x` wherever `x` exists.
        s: Where the data are given, `(m,)`.
        t: Where the unknowns sit, `(n,)`.
        L: The regularization matrix that belongs to the problem, if any.
        discretization: Where `x` holds spline coefficients, the `Discretization` that turns
            them into a function.
        f: With `discretization`, the exact solution f(t).
        g: With `discretization`, the exact right-hand side g(s). `g(s)` differs from `b` by
            the discretization error.
        start: For a nonlinear problem, a flat first guess.

    Example:
        >>> from jaxreg import problems
        >>> p = problems.shaw(32)
        >>> p.A.shape, p.x.shape, p.b.shape
        ((32, 32), (32,), (32,))
    """

    A: Any
    x: Any
    b: Any
    s: Any = None
    t: Any = None
    L: Any = None
    discretization: Any = None
    f: Callable[[Array], Array] | None = static(default=None)
    g: Callable[[Array], Array] | None = static(default=None)
    start: Any = None


def check_example(example: Any, count: int) -> None:
    """Raise unless `example` is one of 1, …, count."""
    choices = tuple(range(1, count + 1))
    if example not in choices:
        raise ValueError(f"`example` must be one of {choices}; got {example!r}.")


def in_default_float(problem: Problem) -> Problem:
    """A problem held in NumPy float64, rounded once to JAX's default float."""
    return jax.tree.map(lambda leaf: to_device(leaf, float), problem)
