"""`Auto` for measured images, whose PSF is slightly wrong and whose noise is not quite white.

`Auto` takes both for signal, and so picks half the best λ on real photographs. `Whiteness` does
not, but where the model is right it picks up to eight times too much. The least autocorrelation
that any λ leaves in the residual tells the two cases apart.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.linalg import eps, total
from jaxreg._core.pytree import pytree
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.path import Choice, SummedPath
from jaxreg._rules.bayes import Auto
from jaxreg._rules.explicit import Whiteness
from jaxreg._rules.targets import Target

_OCTAVES = np.linspace(0, 2, 5)
"""The candidates, above Auto's λ."""

_SHARPNESS = 50
"""Candidates count by this power of their whiteness, which is a smooth choice of the whitest."""

_PRICE, _MOST_PRICED = 2, 0.65
"""Without a spectrum: the added cost of dof / m, up to the share at which a residual is coloured
by the fit itself. Both were tuned on crops of eight photographs and on simulations."""


def _factor(path: Any, p: Array) -> Array:
    """From p to the whitest residual, but no further than that one exceeds white noise's 1."""
    octaves = jnp.asarray(_OCTAVES, p.dtype)
    colour = jnp.maximum(Whiteness()._criterion(path)(p * 2**octaves), eps(p.dtype))
    weights = (lax.stop_gradient(jnp.min(colour)) / colour) ** _SHARPNESS
    weights /= total(weights)
    return jnp.clip(total(weights * colour), 1, 2 ** total(weights * octaves))


def _applies(path: Any) -> bool:
    return not path.discrete and path.problem.b.size >= 4


@pytree
class ImageAuto(Auto):
    """`Auto`'s λ, raised towards that of `Whiteness` as far as the model is seen to be wrong."""

    def _choose(self, path: SummedPath) -> Choice:
        first = super()._choose(path)
        raised = first.param
        if _applies(path):
            raised *= jnp.where(first.interior, _factor(path, first.param), 1)
        return first._replace(param=raised, found=first)

    def _follow(self, path: SummedPath, choice: Choice) -> Array:
        first = choice.found._replace(interior=choice.interior)
        p = super()._follow(path, first)
        if not _applies(path):
            return p
        # A choice that does not move is evaluated at a harmless stand-in, since 0 · NaN is NaN.
        factor = _factor(path, jnp.where(choice.interior, p, 1))
        return jnp.where(choice.interior, p * factor, choice.param)

    def _target(self, path: SummedPath, first: Choice, chosen: Callable[[], Array]) -> Target:
        return super()._target(path, first._replace(found=first.found.found), chosen)

    def _judge(self, at: Candidate) -> tuple[Array, Any]:
        """Auto's, with each degree of freedom dearer as far as the residual is not white."""
        value, unit = super()._judge(at)
        if at.dense:
            return value, unit
        colour = Whiteness()._surrogate(at, at.size) - (1.2 + 8 / jnp.sqrt(at.rows))
        fitted = jnp.clip(at.traces[0] / at.rows, 0, _MOST_PRICED)
        return value * jnp.exp(_PRICE * fitted * jnp.clip(colour, 0, 1)), unit
