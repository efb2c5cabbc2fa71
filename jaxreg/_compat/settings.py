"""JAX's stricter modes are for the user's code. The library's own arithmetic runs outside them.

That spares a cast or a new axis in most formulas. It can go if the formulas are ever written for
those modes.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])


@contextlib.contextmanager
def _standard() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


standard = _standard()
"""A decorator for entry points and for derivative rules, which run after an entry point returns.

Formulas here mix real with complex numbers and masks with floats, and broadcast as NumPy does.
"""


def traced_once(fn: F) -> F:
    """For a function of pytrees that a program calls in many places, since tracing is slow."""
    return jax.jit(standard(fn), inline=True)  # type: ignore[return-value]
