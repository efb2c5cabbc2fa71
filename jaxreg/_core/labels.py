"""Entries are paired by position, so refuse pandas and xarray arguments whose labels disagree."""

import itertools
from typing import Any, NamedTuple


class _Axis(NamedTuple):
    """A labelled axis of an argument.

    Attributes:
        key: "index" or "columns" in pandas, and the name of the dimension in xarray.
        labels: a pandas `Index`.
    """

    argument: str
    key: str
    labels: Any


def is_labelled(value: object) -> bool:
    """Whether it is a table or an array of pandas or xarray."""
    return hasattr(type(value), "reindex")


def _axis(argument: str, value: Any, position: int) -> _Axis | None:
    if not is_labelled(value) or position >= getattr(value, "ndim", 0):
        return None
    if hasattr(type(value), "indexes"):
        key = value.dims[position]
        return _Axis(argument, key, value.indexes[key]) if key in value.indexes else None
    return _Axis(argument, ("index", "columns")[position], value.axes[position])


def _require_one_order(axes: list[_Axis | None]) -> None:
    for first, second in itertools.combinations(filter(None, axes), 2):
        wanted, labels = first.labels, second.labels
        if len(labels) == len(wanted) and not labels.equals(wanted) and set(labels) == set(wanted):
            name, other = second.argument, f"{first.argument}.{first.key}"
            raise ValueError(
                f"{other} and {name}.{second.key} hold the same labels in different orders, but "
                f"entries are paired by position. Pass {name}.reindex({second.key}={other}), or "
                f"{name}.to_numpy() if the positions are right."
            )


def _require_alike(arrays: dict[str, Any]) -> None:
    """Arrays of one shape, such as an image and its mask, must agree along every axis."""
    labelled = [pair for pair in arrays.items() if is_labelled(pair[1])]
    for (first, a), (second, b) in itertools.combinations(labelled, 2):
        dims = [v.dims for v in (a, b) if hasattr(type(v), "indexes")]
        if len(dims) == 2 and dims[0] != dims[1] and set(dims[0]) == set(dims[1]):
            raise ValueError(
                f"{first} has the dimensions {dims[0]} and {second} has {dims[1]}, but entries "
                f"are paired by position. Pass {second}.transpose(*{first}.dims)."
            )
        if getattr(a, "shape", None) == getattr(b, "shape", ()):
            for position in range(1, a.ndim):
                _require_one_order([_axis(first, a, position), _axis(second, b, position)])


def require_aligned(A: object, **by_rows: object) -> None:
    """Raise if arguments with an entry for each datum have the same labels in different orders.

    Pass the arguments as the user gave them. Those without labels are paired by position.
    """
    axes = [_axis(name, value, 0) for name, value in {"A": A, **by_rows}.items()]
    shape: Any = getattr(by_rows.get("sigma"), "shape", ())
    if len(shape) == 2 and shape[0] == shape[1] and shape != getattr(by_rows.get("b"), "shape", ()):
        axes.append(_axis("sigma", by_rows["sigma"], 1))  # a covariance
    _require_alike(by_rows)
    _require_one_order(axes)


def require_aligned_unknowns(A: object, L: object, **like_x: object) -> None:
    """The same for the columns of A and L, and the arguments with an entry for each unknown."""
    axes = [_axis(name, value, 0) for name, value in like_x.items()]
    _require_alike(like_x)
    _require_one_order([_axis("A", A, 1), _axis("L", L, 1), *axes])
