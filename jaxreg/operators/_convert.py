from typing import Any

from jaxreg._arrays import as_array
from jaxreg.operators._base import Operator
from jaxreg.operators._matrices import Dense


def is_operator_like(value: Any) -> bool:
    return isinstance(value, Operator)


def as_operator(value: Any, name: str = "A") -> Operator:
    if isinstance(value, Operator):
        return value
    matrix = as_array(value, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix or an operator, but has shape {matrix.shape}.")
    return Dense(matrix)
