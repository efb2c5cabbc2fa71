"""ALIAS: `newton.newton`, and `warm.root` for a solver that returns a plain tuple."""

from typing import Any

from jaxreg._core.solution import Status
from jaxreg._search.newton import newton as newton
from jaxreg._search.warm import root


def warm_root(*args: Any) -> Any:  # ALIAS
    return root(*args, misses=(Status.NOISE_TOO_SMALL, Status.NOISE_TOO_LARGE))  # type: ignore[misc]
