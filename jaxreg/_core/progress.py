"""Text bars for long runs, which need no widgets in a notebook."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxreg._compat.callbacks import can_call_back

if TYPE_CHECKING:
    from tqdm import tqdm

_PATIENCE = 1
"""The seconds after which a run shows a bar without being asked."""

_searches: list["tqdm"] = []
_lock = threading.Lock()


def is_watched() -> bool:
    """Whether a person is likely to see a bar: on a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def bar(wanted: bool | None, **options: Any) -> "tqdm":
    """A tqdm bar. Unasked, it waits for a run to be long."""
    from tqdm import tqdm

    shown = (is_watched() if wanted is None else wanted) and jax.process_index() == 0
    return tqdm(delay=0 if wanted else _PATIENCE, leave=bool(wanted), disable=not shown, **options)


@contextlib.contextmanager
def searching(title: str = "Choosing λ") -> Iterator[None]:
    """Show the solves that compiled code reports by `solved`. Wait for its result inside."""
    with bar(None, desc=title, unit=" solves", mininterval=0) as shown:
        with _lock:
            _searches.append(shown)
        try:
            yield
            jax.effects_barrier()
        finally:
            with _lock:
                _searches[:] = [other for other in _searches if other is not shown]


def _count(lam: jax.Array) -> None:
    values = np.asarray(lam)  # iterating over `lam` would run JAX in a callback, which can deadlock
    with _lock:
        for shown in _searches[-1:]:
            shown.set_postfix_str("λ = " + ", ".join(f"{v:.3g}" for v in values), refresh=False)
            shown.update()


def solved(lam: jax.Array) -> None:
    """Report a solve at the vector λ, from compiled code, if that can reach Python."""
    if can_call_back():
        jax.debug.callback(_count, lam)
