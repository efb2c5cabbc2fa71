"""Another library's operator, whose products run in NumPy, called back from a compiled program."""

import contextlib
import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from jax import Array

from jaxreg._compat.cache import Lendable, Loan
from jaxreg._compat.callbacks import call_back
from jaxreg._core.arrays import result_type
from jaxreg._core.pytree import pytree, static
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.opaque import declared_linear
from jaxreg._operators.operands import by_parts

# The operators of the calls that are running. A program is given the ticket, so it serves them all.
_by_ticket: dict[int, "Foreign"] = {}
_tickets = itertools.count()


class Foreign(Lendable):
    """An object with `matvec` and `rmatvec`. Two are equal if they hold the same object."""

    outlives_call = False

    def __init__(self, operator: Any) -> None:
        self.operator = operator

    def __hash__(self) -> int:
        return id(self.operator)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Foreign) and self.operator is other.operator

    def lend(self, call: contextlib.ExitStack) -> np.int32:
        ticket = next(_tickets) % 2**31
        _by_ticket[ticket] = self
        call.callback(_by_ticket.pop, ticket)
        return np.int32(ticket)


@dataclasses.dataclass(frozen=True)
class _Product:
    """That of `foreign`, or if that is None, of the operator with the ticket."""

    foreign: Foreign | None
    method: str

    def __call__(self, x: np.ndarray, ticket: int) -> np.ndarray:
        operator = (self.foreign or _by_ticket[ticket]).operator
        # A copy at the operator's precision, since compiled code may insist on it, or write to it.
        x = x.astype(np.promote_types(getattr(operator, "dtype", None) or x.dtype, x.dtype))
        return getattr(operator, self.method)(x)


@pytree
class Host(Operator):
    """A `Foreign` operator, which gets flat vectors one at a time."""

    foreign: Loan
    in_shape: Shape = static()
    out_shape: Shape = static()
    dtype: np.dtype = static()

    def apply(self, x: Array) -> Array:
        return self._product(x, adjoint=False)

    def adjoint(self, y: Array) -> Array:
        return self._product(y, adjoint=True)

    def _product(self, x: Array, adjoint: bool) -> Array:
        x = x.astype(result_type(self.dtype, x.dtype))
        return by_parts(lambda x: declared_linear(self, x, adjoint), x, self.dtype)

    def evaluate(self, x: Array, adjoint: bool) -> Array:
        """The product, without a derivative."""
        method, shape = ("rmatvec", self.in_shape) if adjoint else ("matvec", self.out_shape)
        loan = self.foreign
        product = _Product(loan.value if isinstance(loan.value, Foreign) else None, method)
        ticket = loan.arrays if loan.is_lent else 0
        return call_back(product, math.prod(shape), x.ravel(), ticket).reshape(shape)

    def __repr__(self) -> str:
        return f"Host(in_shape={self.in_shape}, out_shape={self.out_shape}, dtype={self.dtype})"
