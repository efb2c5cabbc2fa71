"""From a problem to functions of operators that are well scaled, and if possible share an FFT."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat import loops
from jaxreg._core.linalg import abs2, magnitude, mean
from jaxreg._operators import kinds, structure
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.operands import is_complex
from jaxreg._operators.partials import Partials
from jaxreg._problem.problem import Problem
from jaxreg._solvers.proximal.functions import Misfit, Restricted, RowScaled, Within
from jaxreg._terms.base import Convex, Penalty, typical

ISOMETRIES = kinds.Identity, kinds.Wavelet

_EVEN = 4
"""Rows or columns within this factor of the typical one are left as they are."""


class Term(NamedTuple):
    """function(scale · operator x), for a constant scale."""

    operator: Operator
    function: Convex
    scale: Array | float = 1.0


class Layout(NamedTuple):
    """The misfit, each penalty and then any bounds.

    Attributes:
        grid: the shape of x, or a larger one that is quicker for the FFT.
        columns: the factors from the unknown of the terms to z, if there are any.
        boundary: that of the transform which diagonalizes every term, if there is one.
        has_field: the unknown is x and then the components of TGV's field, each on the grid.
    """

    terms: list[Term]
    grid: Shape
    columns: Array | None = None
    boundary: str | None = None
    has_field: bool = False

    @property
    def shape(self) -> Shape:
        """That of the unknown."""
        return (1 + len(self.grid), *self.grid) if self.has_field else self.grid

    @property
    def operators(self) -> list[Operator]:
        return [term.operator for term in self.terms]

    @property
    def has_gaps(self) -> bool:
        """Whether the misfit ignores or weights some of what its operator gives."""
        return self.boundary is not None and not isinstance(self.terms[0].function, Misfit)

    @classmethod
    def of(cls, problem: Problem, transform: bool) -> "Layout":
        """With `transform`, the one for the FFT or the DCT if there is one."""
        A, shape, columns = problem.model.A, problem.shape, _column_scales(problem)
        operators, transform = (
            problem.operators,
            transform and (not problem.form or problem.form.has_prox),
        )
        if isinstance(A, kinds.Dense) and columns is not None:
            A, operators = (
                kinds.Dense(A.matrix * columns[None]),
                [kinds.Diagonal(columns)] * len(operators),
            )
        terms = [Term(A, Misfit(problem.likelihood, problem.b))]
        # A datum that is far more precise than the rest acts as a constraint, and is split off as
        # one. That would cost a linear problem its one step, and ADMM its fewer.
        uneven = problem.model.deviations is not None and not transform and not problem.is_linear
        if problem.likelihood._has_prox and (
            uneven or not (problem.likelihood._is_squares or transform)
        ):
            mild, heavy = tempered(A)
            terms = terms if heavy is None else [Term(mild, RowScaled(terms[0].function, heavy))]
        terms += [
            _balanced(*pair, problem) for pair in zip(operators, problem.penalties, strict=True)
        ]
        if problem.bounds is not None:
            ends = (end.reshape(shape) for end in problem.room)
            box = Within(*(end if columns is None else _over(end, columns) for end in ends))
            terms.append(Term(kinds.Identity(shape), box))
        plain = cls(terms, shape, columns)
        return (_diagonalized(plain, problem) if transform else None) or plain


def _over(end: Array, columns: Array) -> Array:
    """An infinite bound must not meet a derivative."""
    return jnp.where(jnp.isinf(end), end, jnp.where(jnp.isinf(end), 0, end) / columns)


def _norms(matrix: Array, axis: int) -> Array:
    unit = jnp.max(jnp.abs(matrix), axis, keepdims=True)
    scaled = matrix / jnp.where(unit > 0, unit, 1)
    return lax.stop_gradient(jnp.sqrt(jnp.sum(abs2(scaled), axis)) * unit.squeeze(axis))


def _unevenness(sizes: Array) -> Array:
    """By how much each size is out of line: 1 for most, and for zeros."""
    usual = typical(sizes)
    return jnp.where(sizes > 0, sizes / jnp.clip(sizes, usual / _EVEN, usual * _EVEN), 1)


def _bulk(sizes: Array) -> Array:
    """The root mean square of those that are not zero, once the few far above it are clipped."""
    sizes, unit = lax.stop_gradient(jnp.abs(sizes) / magnitude(sizes)), magnitude(sizes)

    def again(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        level = levels[1]
        return level, level * jnp.sqrt(mean(jnp.minimum(sizes / level, _EVEN) ** 2, sizes > 0))

    one = jnp.ones_like(unit)
    level = loops.while_loop(lambda v: (v[1] < 0.9 * v[0]) & (v[1] > 0), again, (2 * one, one))[1]
    return jnp.where(level > 0, level * unit, 1)


def tempered(A: Operator) -> tuple[Operator, Array | None]:
    """A = diag(heavy) mild, where `heavy` is 1 but for rows far larger than the rest."""
    if isinstance(A, kinds.Dense):
        rows = _norms(A.matrix, 1)
        heavy = jnp.maximum(rows / (_EVEN * _bulk(rows)), 1)
        return kinds.Dense(A.matrix / heavy[:, None]), heavy
    if isinstance(A, kinds.Scaled) or (w := _peeled(A)[1]) is None:
        return A, None
    heavy = lax.stop_gradient(jnp.maximum(jnp.abs(w) / (_EVEN * _bulk(w)), 1)).reshape(A.out_shape)
    return kinds.Product(kinds.Diagonal(1 / heavy), A), heavy


def _column_scales(problem: Problem) -> Array | None:
    """For a regression, whose features may have any units. Any L would tie them together."""
    A = problem.model.A
    plain = all(isinstance(L, kinds.Identity) for L in problem.operators)
    if not (isinstance(A, kinds.Dense) and plain and all(R._separable for R in problem.penalties)):
        return None
    norms = _norms(A.matrix, 0)
    # The tails of a kernel are no features in small units, and must not pull the others down.
    live = norms > magnitude(norms) * 1e-12
    return 1 / _unevenness(jnp.where(live, norms, 0))


def _peeled(A: Operator) -> tuple[Operator, Array | None]:
    """A without real weights on its output, and those weights."""
    if isinstance(A, kinds.Scaled) and not is_complex(A.scale.dtype):
        core, weights = _peeled(A.operator)
        return core, A.scale * (
            jnp.ones(A.out_shape, A.scale.dtype) if weights is None else weights
        )
    if isinstance(A, kinds.Product) and isinstance(A.left, kinds.Diagonal | kinds.Scaled):
        (core, inner), (left, outer) = _peeled(A.right), _peeled(A.left)
        if isinstance(left, kinds.Identity) and outer is not None:
            return core, outer.reshape(A.right.out_shape) * (1 if inner is None else inner)
    if isinstance(A, kinds.Diagonal) and not is_complex(A.dtype):
        return kinds.Identity(A.in_shape), A.values
    return A, None


def _rows_apart(L: Operator, problem: Problem) -> tuple[Operator, Array | None]:
    """L = diag(w) core, where the rows of the core are of like sizes."""
    core, w = _peeled(L)
    if isinstance(core, kinds.Dense):
        rows = _unevenness(_norms(core.matrix, 1))
        return kinds.Dense(core.matrix / rows[:, None]), rows if w is None else w * rows
    if w is None and not isinstance(core, Partials) and not core._has_even_columns:
        energies = structure.diagonal(core.H, core.out_shape, problem.b.dtype)
        w = _unevenness(jnp.sqrt(lax.stop_gradient(energies))) * jnp.ones(
            core.out_shape, energies.dtype
        )
        return kinds.Product(kinds.Diagonal(1 / w), core), w
    return core, w


def _balanced(L: Operator, penalty: Penalty, problem: Problem) -> Term:
    """Uneven rows of L become weights in the function, where they cost the solver no accuracy."""
    if penalty._is_squares or not penalty._separable:
        return Term(L, penalty)
    core, w = _rows_apart(L, problem)
    if w is None:
        return Term(core, penalty)
    if core.out_shape != L.out_shape:
        penalty = penalty._rearranged(lambda values: values.reshape(core.out_shape))
    scale = typical(lax.stop_gradient(jnp.abs(w)))
    return Term(core, RowScaled(penalty, w / scale), scale)


def _as_partials(term: Term) -> Term:
    """First differences in the form that fills the grid, with zeros at its far edges."""
    L, function = term.operator, term.function
    scaled = isinstance(function, RowScaled)
    penalty = function.function if isinstance(function, RowScaled) else function
    if isinstance(L, kinds.Difference) and L.order == 1:
        L = kinds.Gradient(L.in_shape, "reflect")
    if not (isinstance(L, kinds.Gradient) and isinstance(penalty, Penalty) and penalty._by_entry):
        return term
    field = Partials(L.in_shape, tuple(range(len(L.in_shape))), L.boundary)

    def spread(values: Array) -> Array:
        parts, start = [], 0
        for axis in reversed(field.axes):  # the order of `Gradient`
            lost = [(0, int(a == axis and L.boundary == "reflect")) for a in field.axes]
            shape = tuple(n - gone for n, (_, gone) in zip(L.in_shape, lost, strict=True))
            size = L.shape[1] // L.in_shape[axis] * shape[axis]
            parts.append(jnp.pad(values[start : start + size].reshape(shape), lost))
            start += size
        return jnp.stack(parts[::-1])

    penalty = penalty._rearranged(spread)
    return Term(field, RowScaled(penalty, spread(function.w)) if scaled else penalty, term.scale)  # type: ignore[attr-defined]


def _whole(shape: Shape) -> tuple[tuple[int, int], ...]:
    return tuple((0, n) for n in shape)


def _blur_and_weights(A: Operator) -> tuple[Operator, Array | None]:
    """Like `_peeled`, but a plain factor goes into the PSF, where it costs nothing."""
    if isinstance(A, kinds.Scaled):
        core, weights = _blur_and_weights(A.operator)
        if isinstance(core, kinds.Identity):
            core = kinds.Convolution(
                jnp.ones((1,) * len(A.in_shape), A.dtype), A.in_shape, "periodic"
            )
        if isinstance(core, kinds.Convolution | kinds.ValidConvolution):
            return replace(core, psf=core.psf * A.scale), weights
    return _peeled(A)


def _diagonalized(plain: Layout, problem: Problem) -> Layout | None:
    """A mask, a margin and a difference that should not wrap all move into the functions
    (Almeida and Figueiredo 2013), so that the operators share a transform."""
    (given, fit, _), shape = plain.terms[0], plain.grid
    (A, weights), others = _blur_and_weights(given), list(map(_as_partials, plain.terms[1:]))
    operators = [term.operator for term in others]
    alike = all(isinstance(L, (*ISOMETRIES, Partials)) and L.in_shape == shape for L in operators)
    if not alike or A.in_shape != shape or A.out_shape != given.out_shape:
        return None
    wraps = any(getattr(L, "boundary", None) == "periodic" for L in operators)
    grid, window, boundary = shape, _whole(shape), getattr(A, "boundary", "periodic")
    if isinstance(A, kinds.ValidConvolution):
        tied = wraps or any(isinstance(L, kinds.Wavelet) for L in operators)
        grid = shape if tied else A.fast_grid
        window = tuple((part.start, part.stop) for part in A.window)
        A = A.periodic(grid)
    elif not isinstance(A, kinds.Convolution | kinds.Identity) or len(shape) > 3:
        return None
    by_cosines = boundary == "reflect" and getattr(A, "symmetric", False) and not wraps
    if boundary != "periodic" and not by_cosines:
        return None

    scale: Array | float = 1.0
    if weights is not None:
        scale = _bulk(weights)
        fit = RowScaled(fit, weights / scale)
    terms = [Term(A, fit if window == _whole(grid) else Restricted(fit, window), scale)]
    for L, function, scale in others:
        if isinstance(L, Partials) and L.boundary != boundary:
            function = Restricted(function, _whole(L.out_shape), seams=L)
            L = Partials(grid, L.axes, boundary)
        elif grid != shape:
            L, function = kinds.Identity(grid), Restricted(function, _whole(shape))
        terms.append(Term(L, function, scale))
    return Layout(terms, grid, None, boundary)
