"""JAX's stricter modes are for the user's code. The library's own arithmetic runs outside them.

That spares a cast or a new axis in most formulas. It can go if the formulas are ever written for
those modes.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def _standard() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


standard = _standard()
"""A decorator for entry points and for derivative rules, which run after an entry point returns.

Formulas here mix real with complex numbers and masks with floats, and broadcast as NumPy does.
"""
