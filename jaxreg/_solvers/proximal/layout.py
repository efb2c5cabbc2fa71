"""From an objective to terms: which get a variable of their own, on what grid, in what units."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.linalg import divide, eps, magnitude, norm, real_dtype
from jaxreg._operators import kinds
from jaxreg._operators.base import Operator, Shape, is_complex
from jaxreg._operators.partials import Partials
from jaxreg._operators.structure import size
from jaxreg._problem.composite import Composite
from jaxreg._solvers.proximal.terms import Fit, Map, Restricted, Split, Splitting, Square, Within
from jaxreg._terms.base import Convex, Penalty
from jaxreg._terms.likelihoods import LeastSquares
from jaxreg._terms.norms import Quadratic

ISOMETRIES = kinds.Identity, kinds.Wavelet


class Layout(NamedTuple):
    """The misfit, each penalty and then any bounds, as functions of operators on a grid.

    Attributes:
        grid: the shape of x, or a larger one that is quicker for the FFT.
        boundary: that of the transform which diagonalizes every term, if there is one.
    """

    operators: list[Operator]
    functions: list[Convex]
    grid: Shape
    boundary: str | None = None

    @property
    def has_gaps(self) -> bool:
        """Whether the misfit ignores or weights some of what its operator gives."""
        return isinstance(self.functions[0], Restricted)

    @classmethod
    def of(cls, problem: Composite, waves: bool) -> "Layout":
        """With `waves`, the one for a fast transform if there is one."""
        operators = [problem.model.A, *problem.operators]
        functions: list[Convex] = [Fit(problem.form.likelihood, problem.b), *problem.form.penalties]
        if problem.bounds is not None:
            operators.append(kinds.Identity(problem.shape))
            functions.append(Within(*_limits(problem)))
        plain = cls(operators, functions, problem.shape)
        return (_on_waves(plain) if waves else None) or plain


def _limits(problem: Composite) -> list[Array]:
    return [end.reshape(problem.shape) for end in problem.room]


def _peeled(A: Operator) -> tuple[Operator, Array | None]:
    """A without real weights on its output, and those weights. A factor goes into a PSF."""
    if isinstance(A, kinds.Scaled):
        core, weights = _peeled(A.operator)
        if isinstance(core, kinds.Identity):
            core = kinds.Convolution(
                jnp.ones((1,) * len(A.in_shape), A.dtype), A.in_shape, "periodic"
            )
        if isinstance(core, kinds.Convolution | kinds.ValidConvolution):
            return replace(core, psf=core.psf * A.scale), weights
    if isinstance(A, kinds.Product) and isinstance(A.left, kinds.Diagonal | kinds.Scaled):
        (core, inner), (left, outer) = _peeled(A.right), _peeled(A.left)
        if isinstance(left, kinds.Identity) and outer is not None:
            return core, outer.reshape(A.right.out_shape) * (1 if inner is None else inner)
    if isinstance(A, kinds.Diagonal) and not is_complex(A.dtype):
        return kinds.Identity(A.in_shape), A.values
    return A, None


def _as_partials(L: Operator, penalty: Convex) -> Operator:
    if isinstance(penalty, Penalty) and penalty._by_entry:
        if isinstance(L, kinds.Gradient):
            return Partials(L.in_shape, tuple(range(len(L.in_shape))), L.boundary)
        if isinstance(L, kinds.Difference) and L.order == 1:
            return Partials(L.in_shape, (0,), "reflect")
    return L


def _whole(shape: Shape) -> tuple[tuple[int, int], ...]:
    return tuple((0, n) for n in shape)


def _on_waves(plain: Layout) -> Layout | None:
    """A mask, a margin and a difference that should not wrap all move into the functions
    (Almeida and Figueiredo 2013), so that the operators share a transform."""
    (A, weights), shape, fit = _peeled(plain.operators[0]), plain.grid, plain.functions[0]
    others = list(map(_as_partials, plain.operators[1:], plain.functions[1:]))
    alike = all(isinstance(L, (*ISOMETRIES, Partials)) and L.in_shape == shape for L in others)
    if not alike or A.in_shape != shape or A.out_shape != plain.operators[0].out_shape:
        return None
    wraps = any(getattr(L, "boundary", None) == "periodic" for L in others)
    grid, window, boundary = shape, _whole(shape), getattr(A, "boundary", "periodic")
    if isinstance(A, kinds.ValidConvolution):
        tied = wraps or any(isinstance(L, kinds.Wavelet) for L in others)
        tied |= not all(getattr(function, "_by_entry", True) for function in plain.functions)
        grid = shape if tied else A.fast_grid
        window = tuple((part.start, part.stop) for part in A.window)
        A = A.periodic(grid)
    elif not isinstance(A, kinds.Convolution | kinds.Identity) or len(shape) > 3:
        return None
    by_cosines = boundary == "reflect" and getattr(A, "symmetric", False) and not wraps
    if boundary != "periodic" and not by_cosines:
        return None

    restricted = weights is not None or window != _whole(grid)
    operators: list[Operator] = [A]
    functions = [Restricted(fit, window, weights) if restricted else fit]
    for L, function in zip(others, plain.functions[1:], strict=True):
        if isinstance(L, Partials) and L.boundary != boundary:
            function = Restricted(function, _whole(L.out_shape), seams=L)
            L = Partials(grid, L.axes, boundary)
        elif grid != shape:
            L, function = kinds.Identity(grid), Restricted(function, _whole(shape))
        operators.append(L)
        functions.append(function)
    return Layout(operators, functions, grid, boundary)


class Units(NamedTuple):
    """The sizes that make a problem free of units. The lists follow a `Layout`.

    Attributes:
        x: the size of an entry of x.
        gains: that of a column of each operator.
        curvatures: for the misfit and each penalty, a c such that it is like c ‖·‖².
    """

    x: Array
    gains: list[Array]
    curvatures: list[Array]

    @classmethod
    def of(cls, problem: Composite) -> "Units":
        A, b, dtype = problem.model.A, problem.winsorized, problem.model.dtype
        one = jnp.ones((), real_dtype(dtype))

        def gain(K: Operator) -> Array:
            value = size(K, dtype)
            return jnp.where(value > 0, value, 1)

        known = *ISOMETRIES, Partials, kinds.Gradient
        a, gains = gain(A), [one if isinstance(L, known) else gain(L) for L in problem.operators]
        descent = A.adjoint(b / magnitude(b)) / a  # one step of steepest descent shows x's size
        reach = norm(descent) * divide(norm(descent), norm(A.apply(descent) / a)) ** 2
        x = reach * (magnitude(b) / a) / descent.size**0.5
        if problem.bounds is not None:
            x = jnp.maximum(x, norm(jnp.clip(0, *_limits(problem))) / descent.size**0.5)
        x = jnp.where(x > 0, x, magnitude(b) / a)
        triples = zip(problem.form.penalties, problem.operators, gains, strict=True)
        bends = [p._curvature(x * k, jnp.zeros(L.out_shape, b.dtype)) for p, L, k in triples]
        bend = one * problem.form.likelihood._curvature(b)
        return cls(x, [a, *gains] + [one] * (problem.bounds is not None), [bend, *bends])

    @property
    def lam(self) -> Array:
        """The λ at which each penalty bends the objective as much as the misfit does."""
        a, *rest = (k * jnp.sqrt(c) for k, c in zip(self.gains, self.curvatures, strict=False))
        return a / jnp.stack(rest)

    def limited(self, lam: Array) -> Array:
        """λ, but none so large that rounding would swamp the data."""
        high = self.lam * eps(lam.dtype) ** -0.5
        return jnp.where(lam < high, lam, high)


def _is_square(function: Convex) -> bool:
    squares = isinstance(function, Fit) and isinstance(function.likelihood, LeastSquares)
    return squares or isinstance(function, Quadratic)


def posed(layout: Layout, units: Units, lam: Array) -> Splitting:
    """The terms, for the unknown x / units.x."""
    tiny = eps(lam.dtype)
    p = units.limited(lam) / units.lam
    strengths = [jnp.ones_like(p[0]), *(p**2)]
    splitting = Splitting([], [])
    for i, (operator, function) in enumerate(zip(*layout[:2], strict=True)):
        K, unit = Map(operator, units.gains[i]), units.x * units.gains[i]
        if isinstance(function, Fit) and _is_square(function):
            splitting.squares.append(Square(K, 2 * strengths[0], function.b / unit))
        elif _is_square(function):
            splitting.squares.append(Square(K, 2 * strengths[i]))
        elif i == len(strengths):  # the bounds
            natural = jnp.clip(2 * sum(strengths[1:]), 0.01, 2)
            splitting.splits.append(Split(K, function, unit, strengths[0], natural, i))
        else:
            weight = jnp.maximum(strengths[i], tiny**2) / units.curvatures[i]
            natural = jnp.clip(2 * (strengths[i] if i else 0.25 * strengths[0]), tiny**0.75, 1e3)
            splitting.splits.append(Split(K, function, unit, weight, natural, i))
    return splitting
