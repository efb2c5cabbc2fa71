"""An error in place of a derivative that would be silently wrong."""

import functools
from typing import Any, TypeVar

import jax

from jaxreg._core.autodiff import has_tangent

T = TypeVar("T")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def without_derivative(error: type[Exception], message: str, tree: T) -> T:
    """`tree`, which raises this error if any of it is being differentiated."""
    return tree


@functools.partial(without_derivative.defjvp, symbolic_zeros=True)
def _refuse(error: type[Exception], message: str, primals: Any, tangents: Any) -> Any:
    if any(map(has_tangent, jax.tree.leaves(tangents))):
        raise error(message)
    return primals[0], tangents[0]
