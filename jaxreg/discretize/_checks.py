"""Checks on what describes an integral equation: sizes, intervals, grids and function values."""

from numbers import Integral
from typing import Any


def as_count(value: Any, name: str, least: int = 1) -> int:
    """`value` as a Python integer that can set the shape of an array."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(
            f"`{name}` sets a size, so it must be a Python integer (static under jit); "
            f"got {value!r}."
        )
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}; got {value}.")
    return int(value)
