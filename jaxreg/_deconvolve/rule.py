"""`Auto` for measured images, whose PSF is slightly wrong and whose noise is not quite white.

`Auto` takes both for signal, and so picks half the best λ on real photographs. `Whiteness` does
not, but where the model is right it picks up to eight times too much. The least autocorrelation
that any λ leaves in the residual tells the two cases apart.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._compat.sums import total
from jaxreg._core.linalg import eps
from jaxreg._core.pytree import pytree
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.path import Choice, Path, SummedPath
from jaxreg._problem.statistics import Statistics
from jaxreg._rules.bayes import Auto
from jaxreg._rules.bounded import Correction
from jaxreg._rules.explicit import Whiteness

_OCTAVES = np.linspace(0, 2, 5)
"""The candidates, above Auto's λ."""

_SHARPNESS = 50
"""Candidates count by this power of their whiteness, which is a smooth choice of the whitest."""

_DOF_COST, _MOST_DOF = 2, 0.65
"""Without a spectrum: the added cost of dof / m, up to the share at which a residual is coloured
by the fit itself. Both were tuned on crops of eight photographs and on simulations."""


def _factor(path: Path, p: Array) -> Array:
    """From p to the whitest residual, but no further than that one exceeds white noise's 1."""
    octaves = jnp.asarray(_OCTAVES, p.dtype)
    colour = jnp.maximum(Whiteness()._tabulated(path)(p * 2**octaves), eps(p.dtype))
    weights = (lax.stop_gradient(jnp.min(colour)) / colour) ** _SHARPNESS
    weights /= total(weights)
    return jnp.clip(total(weights * colour), 1, 2 ** total(weights * octaves))


def _applies(path: Path) -> bool:
    return not path.discrete and path.problem.b.size >= Whiteness._FEWEST_DATA


@pytree
class ImageAuto(Auto):
    """`Auto`'s λ, raised towards that of `Whiteness` as far as the model is seen to be wrong."""

    def _choose(self, path: Path) -> Choice:
        first = super()._choose(path)
        raised = first.param
        if _applies(path):
            raised *= jnp.where(first.interior, _factor(path, first.param), 1)
        return first._replace(param=raised, found=first)

    def _differentiate(self, path: Path, choice: Choice) -> Array:
        first = choice.found._replace(interior=choice.interior)
        p = super()._differentiate(path, first)
        if not _applies(path):
            return p
        # A choice that does not move is evaluated at a harmless stand-in, since 0 · NaN is NaN.
        factor = _factor(path, jnp.where(choice.interior, p, 1))
        return jnp.where(choice.interior, p * factor, choice.param)

    def _correction(self, path: SummedPath, first: Choice, lam: Array) -> Correction:
        return super()._correction(path, first._replace(found=first.found.found), lam)

    def _criterion(self, at: Statistics) -> Array:
        """Auto's, with each degree of freedom dearer as far as the residual is not white."""
        value = super()._criterion(at)
        if isinstance(at, Candidate) and at.dense:
            return value
        colour = Whiteness()._criterion(at) - (1.2 + 8 / jnp.sqrt(at.rows))
        fitted = jnp.clip(at.dof / at.rows, 0, _MOST_DOF)
        return value * jnp.exp(_DOF_COST * fitted * jnp.clip(colour, 0, 1))
