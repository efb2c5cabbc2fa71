"""An error in place of a wrong second derivative.

Up to 0.11.0, JAX can drop the rule of a `custom_jvp` in a second derivative through a loop, and
then differentiates its body. This can go with those versions.
"""

from typing import NoReturn, TypeVar

import jax

T = TypeVar("T")


@jax.custom_vjp
def ruled(value: T, inputs: object) -> T:
    """`value`, as the body of a `custom_jvp` that is only ever differentiated by its rule."""
    return value


def _rule_dropped(*_: object) -> NoReturn:
    raise NotImplementedError(
        "This JAX lost jaxreg's derivative rule in a second derivative through lax.scan or "
        "lax.map. Use jax.vmap, or jacfwd for both derivatives, or upgrade JAX."
    )


ruled.defvjp(_rule_dropped, _rule_dropped)
