"""What users may pass, before it is checked and cast."""

from typing import Any, Protocol

import numpy.typing
from jax import Array

ArrayInput = Array | numpy.typing.ArrayLike
"""A number, an array of any library, or nested lists. JAX's own `ArrayLike` has no lists."""


class _Shaped(Protocol):
    """Our operators and decompositions, sparse matrices, and SciPy's and PyLops's operators."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class _Lineax(Protocol):
    def mv(self, vector: Any) -> Any: ...


OperatorInput = ArrayInput | _Shaped | _Lineax
