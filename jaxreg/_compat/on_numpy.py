"""JAX's common primitives in NumPy, for code that runs too briefly to be worth compiling.

Each has the meaning that XLA gives it, indices out of bounds and casts of NaN included. Any other
is left to XLA, one operation at a time. This can go with `tiers`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft
from jax import lax
from jax.extend import core

from jaxreg._compat.jaxprs import opened

Shape = tuple[int, ...]
Rule = Callable[..., Any]

_DTYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split()))  # noqa: SIM905

_MOST_FOR_BLAS, _MOST_FOR_EINSUM = 4096, 200_000
"""In multiplications. Beyond the first, BLAS may start threads, which spin long after their work.
Beyond the second, XLA's kernel for two matrices is worth its call."""


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    z = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, np.complex64))
    z.real, z.imag = real, imaginary
    return z


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype.kind in "fc":
        return np.divide(a, b)
    return (a - np.fmod(a, b)) // b  # towards zero


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if not which.ndim:
        return cases[int(which)]
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


_ENTRYWISE: dict[str, Rule] = {
    **{
        name: getattr(np, name)
        for name in [
            "abs",
            "add",
            "ceil",
            "conj",
            "cos",
            "exp",
            "exp2",
            "expm1",
            "floor",
            "imag",
            "log",
            "log1p",
            "real",
            "sign",
            "sin",
            "sqrt",
            "square",
            "tanh",
        ]
    },
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "complex": _complex,
    "div": _divide,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}

_TAKE_EMPTY = {*_ENTRYWISE, "broadcast_in_dim", "concatenate", "reshape", "slice", "reduce_sum"}

_REDUCTIONS: dict[str, np.ufunc] = {
    "reduce_and": np.bitwise_and,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_or": np.bitwise_or,
    "reduce_sum": np.add,
}


def _converted(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if x.dtype.kind == "c" and dtype.kind not in "cb":
        x = x.real
    if x.dtype.kind == "f" and dtype.kind in "iu":  # NaN gives zero, and the rest saturates
        ends = np.iinfo(dtype)
        inside = np.where(np.isnan(x), 0, np.maximum(x, ends.min)).astype(dtype)
        return np.where(x >= ends.max, dtype.type(ends.max), inside)
    return x.astype(dtype, copy=False)


def _wide(dtype: np.dtype) -> np.dtype:
    """NumPy adds along most axes one by one, which would lose digits that XLA keeps."""
    return np.result_type(dtype, np.float64) if dtype.kind in "fc" else dtype


def _cumsum(x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    flipped = (axis,) * reverse
    return np.flip(np.cumsum(np.flip(x, flipped), axis, _wide(x.dtype)), flipped).astype(x.dtype)


def _padded(x: np.ndarray, fill: np.ndarray, widths: Sequence[Shape]) -> np.ndarray:
    if all(max(width) <= 0 for width in widths):
        return x[tuple(slice(-w[0], n + w[1]) for n, w in zip(x.shape, widths, strict=True))]
    shape, inside, kept = [], [], []
    for n, (before, after, between) in zip(x.shape, widths, strict=True):
        start, length = max(before, 0), (n - 1) * (between + 1) + 1
        shape.append(start + length + max(after, 0))
        inside.append(slice(start, start + length, between + 1))
        kept.append(slice(start - before, start + length + after))
    padded = np.full(shape, fill, x.dtype)
    padded[tuple(inside)] = x
    return padded[tuple(kept)]


def _window(whole: Shape, starts: Sequence[Any], sizes: Shape) -> tuple[slice, ...]:
    """It is moved until it fits."""
    firsts = [min(max(int(i), 0), n - k) for n, i, k in zip(whole, starts, sizes, strict=True)]
    return tuple(slice(i, i + k) for i, k in zip(firsts, sizes, strict=True))


def _updated(x: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    x = np.array(x)
    x[_window(x.shape, starts, update.shape)] = update
    return x


def _places(whole: Shape, indices: np.ndarray, numbers: Any, shape: Shape) -> tuple[Any, Any]:
    """Where in an array each entry of the windows lies, and whether its window was in bounds.

    A single window, which is what `vmap` makes of a dynamic slice, is a slice again.
    """
    window_axes, collapsed, indexed, batched, batches = numbers
    grid, starts = np.indices(shape, sparse=True), np.expand_dims(indices, window_axes)
    places: list[Any] = [0] * len(whole)
    sizes, inside = [1] * len(whole), np.array(True)
    spanned = [d for d in range(len(whole)) if d not in (*collapsed, *batched)]
    for d, axis in zip(spanned, window_axes, strict=True):
        places[d], sizes[d] = grid[axis], shape[axis]
    if indices.ndim == 1:
        wanted = dict(zip(indexed, map(int, indices), strict=True))
        window = _window(whole, [wanted.get(d, 0) for d in range(len(whole))], tuple(sizes))
        inside = np.array(all(window[d].start == start for d, start in wanted.items()))
        return tuple(w if d in spanned else w.start for d, w in enumerate(window)), inside
    others = [axis for axis in range(len(shape)) if axis not in window_axes]
    for d, batch in zip(batched, batches, strict=True):
        places[d] = grid[others[batch]]
    for k, d in enumerate(indexed):
        start = np.minimum(np.maximum(starts[..., k].astype(np.intp), 0), whole[d] - sizes[d])
        places[d], inside = places[d] + start, inside & (start == starts[..., k])
    return tuple(places), inside


def _gathered(x: np.ndarray, indices: np.ndarray, shape: Shape, params: Any) -> np.ndarray:
    places, inside = _places(x.shape, indices, params["dimension_numbers"], shape)
    found = np.broadcast_to(x[places], shape)
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP or inside.all():
        return found
    return np.where(inside, found, x.dtype.type(params["fill_value"]))


def _scattered(x: Any, indices: np.ndarray, values: np.ndarray, adds: bool, params: Any) -> Any:
    places, inside = _places(x.shape, indices, params["dimension_numbers"], values.shape)
    x, kept = np.array(x), inside | (params["mode"] == lax.GatherScatterMode.CLIP)
    if indices.ndim == 1:
        if kept:
            x[places] = x[places] + values if adds else values
        return x
    kept = np.broadcast_to(kept, values.shape)
    at = tuple(np.broadcast_to(place, kept.shape)[kept] for place in places)
    if adds:
        np.add.at(x, at, values[kept])
    else:
        x[at] = values[kept]
    return x


def _product(a: np.ndarray, b: np.ndarray, numbers: Any, shape: Shape) -> np.ndarray:
    def stacked(x: np.ndarray, summed: Shape, batch: Shape) -> np.ndarray:
        groups = batch, [d for d in range(x.ndim) if d not in (*summed, *batch)], summed
        sizes = [math.prod(x.shape[d] for d in group) for group in groups]
        return x.transpose([d for group in groups for d in group]).reshape(sizes)

    left, right = map(stacked, (a, b), *numbers)
    small = left[0].size * right.shape[1] < _MOST_FOR_BLAS
    return (left @ right.mT if small else np.einsum("bik,bjk->bij", left, right)).reshape(shape)


def _suits_numpy(a: Shape, b: Shape, numbers: Any) -> bool:
    """Whether the matrices of a product are small, or one is a vector."""
    summed, batch = (math.prod(a[d] for d in axes) for axes, _ in numbers)
    rows, columns = (math.prod(shape) // (summed * batch) for shape in (a, b))
    return min(rows, columns) == 1 or batch * rows * summed * columns < _MOST_FOR_EINSUM


def _reduced(x: np.ndarray, by: np.ufunc, axes: Shape, **start: Any) -> np.ndarray:
    return by.reduce(x, axes, _wide(x.dtype) if by is np.add else None, **start).astype(x.dtype)


def _several_reductions(closed: Any, axes: Shape) -> Rule | None:
    """For `lax.reduce`, if it takes each operand by itself through one plain operation."""
    jaxpr = opened(closed)
    count, ways = len(jaxpr.outvars), [_ENTRYWISE.get(call.primitive.name) for call in jaxpr.eqns]
    plain = [(jaxpr.invars[i::count], [result]) for i, result in enumerate(jaxpr.outvars)]
    if plain != [(list(call.invars), list(call.outvars)) for call in jaxpr.eqns]:
        return None
    if not set(ways) <= set(_REDUCTIONS.values()):
        return None
    return lambda *xs: [
        _reduced(xs[i], by, axes, initial=xs[count + i])  # type: ignore[arg-type]
        for i, by in enumerate(ways)
    ]


def _transformed(x: np.ndarray, kind: lax.FftType, lengths: Shape) -> np.ndarray:
    return getattr(scipy.fft, kind.name.lower() + "n")(x, lengths, range(-len(lengths), 0))


def rule_for(call: core.JaxprEqn) -> Rule | None:
    """The equation as a function of NumPy arrays, or None if it is XLA's to run."""
    types: list[Any] = [v.aval for v in (*call.invars, *call.outvars)]
    name, params = call.primitive.name, call.params
    if not call.outvars or not all(t.dtype in _DTYPES for t in types):
        return None
    first, shape, dtype = types[0], types[-1].shape, types[-1].dtype
    if not all(t.size for t in types) and name not in _TAKE_EMPTY:
        return None
    if name in _ENTRYWISE and all(v is None for k, v in params.items() if k != "input_dtype"):
        return _ENTRYWISE[name]
    if name in _REDUCTIONS:
        return lambda x: _reduced(x, _REDUCTIONS[name], tuple(params["axes"]))
    match name:
        case "argmax" | "argmin":
            return lambda x: getattr(np, name)(x, *params["axes"]).astype(dtype)
        case "bitcast_convert_type" if first.dtype.itemsize == dtype.itemsize:
            return lambda x: np.asarray(x).view(dtype)
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
            thin = tuple(sizes.get(d, 1) for d in range(len(shape)))
            if thin == shape:
                return lambda x: x.reshape(shape)
            return lambda x: np.broadcast_to(x.reshape(thin), shape)
        case "concatenate":
            return lambda *parts: np.concatenate(parts, params["dimension"])
        case "convert_element_type":
            return lambda x: _converted(x, dtype)
        case "cumsum":
            return lambda x: _cumsum(x, params["axis"], params["reverse"])
        case "dot_general" if first.dtype == types[1].dtype == dtype:
            if _suits_numpy(first.shape, types[1].shape, numbers := params["dimension_numbers"]):
                return lambda a, b: _product(a, b, numbers, shape)
        case "dynamic_slice":
            return lambda x, *starts: x[_window(x.shape, starts, shape)]
        case "dynamic_update_slice":
            return _updated
        case "fft":
            return lambda x: _transformed(x, params["fft_type"], params["fft_lengths"])
        case "gather":
            return lambda x, indices: _gathered(x, indices, shape, params)
        case "integer_pow":
            return lambda x: np.asarray(x) ** params["y"]
        case "iota":
            axis = params["dimension"]
            return lambda: np.broadcast_to(np.indices(shape, dtype, sparse=True)[axis], shape)
        case "pad" if shape:
            return lambda x, fill: _padded(x, fill, params["padding_config"])
        case "reduce":
            return _several_reductions(params["jaxpr"], tuple(params["dimensions"]))
        case "reshape" | "squeeze" if name == "squeeze" or params["dimensions"] is None:
            return lambda x: x.reshape(shape)
        case "rev":
            return lambda x: np.flip(x, params["dimensions"])
        case "round" if params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            return np.rint
        case "scatter" | "scatter-add" if shape:
            return lambda x, at, values: _scattered(x, at, values, name != "scatter", params)
        case "shift_right_logical" if dtype.kind == "u":
            return np.right_shift
        case "slice":
            ends = params["start_indices"], params["limit_indices"]
            index = tuple(map(slice, *ends, params["strides"] or [1] * len(shape)))
            return lambda x: x[index]
        case "split":
            return lambda x: np.split(x, np.cumsum(params["sizes"][:-1]), params["axis"])
        case "stack":
            return lambda *parts: np.stack(parts, params["axis"])
        case "tile":
            return lambda x: np.tile(x, params["reps"])
        case "transpose":
            return lambda x: x.transpose(params["permutation"])
        case "unstack":
            return lambda x: list(np.moveaxis(x, params["axis"], 0))
    return None


def flushed(rule: Rule, operands: Sequence[np.ndarray]) -> np.ndarray:
    """The result of a rule that underflows, with zeros for its subnormal numbers, as in XLA."""
    with np.errstate(under="ignore"):
        x = rule(*operands)
        return np.where(np.abs(x) < np.finfo(x.dtype).tiny, 0, x) if x.dtype.kind in "fc" else x
