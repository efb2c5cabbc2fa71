"""What is minimized."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.linalg import abs2, magnitude, mean, norm, total, voided
from jaxreg._core.pytree import pytree
from jaxreg._problem.model import Model
from jaxreg._spectral.basis import Rows
from jaxreg._spectral.spectrum import Wrt

Bounds = tuple[Array, Array]
"""On x, shaped like it, and infinite where there is none."""

FAINT = 10
"""A datum whose deviation is this many times the typical one may be all but weightless."""


class Objective:
    """misfit(z) + λ² penalty(z), for the step z = x − x0. The engine needs no more than this."""

    b: Array
    """The data, in the units of the residuals."""

    @property
    def valid(self) -> Array:
        """Whether the problem is finite, and has room for x."""
        raise NotImplementedError

    @property
    def imprecise(self) -> Array | bool:
        """Whether the dtype cannot even state the problem."""
        return False

    @property
    def lacks_scale(self) -> bool:
        """Whether the misfit has a threshold that is still to be learned from the residuals."""
        return False

    def where(self, valid: Array) -> Self:
        """A harmless stand-in unless `valid`, which adds no NaN to what a batch shares."""
        raise NotImplementedError

    def wrt(self) -> Wrt:
        """What a derivative must allow for, if each leaf is a bool: whether it has a tangent."""
        raise NotImplementedError

    def restore(self, z: Array) -> Array:
        """x, from the step z."""
        raise NotImplementedError

    def misfit(self, z: Array) -> Array:
        """The residuals, whose squares sum to the misfit. They are shaped like b."""
        raise NotImplementedError

    def norms(self, z: Array) -> tuple[Array, Array]:
        """The roots of the misfit and of the penalty."""
        raise NotImplementedError


def _counted(model: Model, b: Array) -> Array | None:
    """A row says nothing of the noise if it is zero in both A and b, as masked ones are. Nor do
    rows of far greater `sigma` than the rest, if together they fall far short of it."""
    if not model.gaps:
        return None
    counted = ~model.blank | (b != 0)
    if model.deviations is None:
        return counted

    logs, unit = jnp.log(jnp.abs(model.deviations)), magnitude(b)
    faint = counted & (logs > mean(logs, counted) + jnp.log(FAINT))
    level, others = (jnp.sqrt(mean(abs2(b / unit), rows)) for rows in (faint, counted & ~faint))
    return counted & ~(faint & (level * unit < 0.3) & (FAINT * level < others))


@pytree
class Problem(Objective):
    """The quadratic case: ‖A z − b‖² + λ² ‖penalty z‖², with A and b whitened.

    Attributes:
        counted: the rows that are data, or None for all.
        unweighted: b before it was divided by its deviations, if each datum has its own.
    """

    _exported = "System"  # the public `problems.Problem` has this name

    model: Model
    b: Array
    x0: Array | None = None
    bounds: Bounds | None = None
    counted: Array | None = None
    unweighted: Array | None = None

    @classmethod
    def of(
        cls, model: Model, b: Array, x0: Array | None = None, bounds: Bounds | None = None
    ) -> "Problem":
        """From the data as they were given.

        NaN is kept out of the products, where it would spoil the derivatives that a batch shares.
        """
        if x0 is not None:
            finite = jnp.isfinite(x0)
            b = b - model.forward.apply(jnp.where(finite, x0, 0))
            b = voided(b, jnp.all(finite))
        if (seen := model.seen) is not None:
            b = jnp.where(seen, b, 0)
        unweighted = None if model.deviations is None else b
        if (noise := model.whitening) is not None:
            finite = jnp.isfinite(b)
            b = voided(noise.weights.apply(jnp.where(finite, b, 0)), finite)
        return cls(model, b, x0, bounds, _counted(*lax.stop_gradient((model, b))), unweighted)

    @property
    def rows(self) -> Rows:
        """What a spectrum needs to know of the data."""
        model, counted = self.model, self.counted
        if counted is None or model.spare is None:
            return Rows(None, model.sigma is not None)
        number = jnp.sum(counted, dtype=jnp.int32) - model.spare
        return Rows(number, model.sigma is not None, model.deviations is not None)

    @property
    def number(self) -> Array:
        """How many data count, as a float."""
        number = self.rows.number
        return jnp.asarray(self.b.size if number is None else number, self.b.real.dtype)

    @property
    def knows_noise(self) -> bool:
        """Whether the misfit of the true x is about `number`."""
        return self.model.sigma is not None

    def noise_norm(self, given: Array | None = None) -> Array | None:
        """The root of that misfit, if it is given or known."""
        return jnp.sqrt(self.number) if given is None and self.knows_noise else given

    @property
    def room(self) -> tuple[Array, ...]:
        """The bounds on z."""
        assert self.bounds is not None
        return tuple(end if self.x0 is None else end - self.x0 for end in self.bounds)

    def snapped(self, x: Array, side: Array) -> Array:
        """x at its lower bound where side < 0 and its upper where side > 0, and nowhere outside."""
        assert self.bounds is not None
        (lower, upper), side = self.bounds, side.reshape(x.shape)
        x = jnp.where((side < 0) | (x < lower), lower, x)
        return jnp.where((side > 0) | (x > upper), upper, x)

    @property
    def valid(self) -> Array:
        valid = self.model.finite & jnp.isfinite(total(jnp.abs(self.b)))
        if self.bounds is None:
            return valid
        lower, upper = self.bounds
        return valid & jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))

    @property
    def imprecise(self) -> Array | bool:
        noise = self.model.whitening
        return noise is not None and noise.limited

    def where(self, valid: Array) -> "Problem":
        data = {name: getattr(self, name) for name in ("b", "x0", "bounds", "unweighted")}
        return replace(self, **jax.tree.map(lambda v: jnp.where(valid, v, 0), data))

    def wrt(self) -> Wrt:
        return self.model.wrt(any(jax.tree.leaves(self.model)))

    def restore(self, z: Array) -> Array:
        z = z.reshape(self.model.forward.in_shape)
        return z if self.x0 is None else self.x0 + z

    def misfit(self, z: Array) -> Array:
        return self.b - self.model.A.apply(z.reshape(self.model.forward.in_shape))

    def norms(self, z: Array) -> tuple[Array, Array]:
        L = self.model.penalty
        return norm(self.misfit(z)), norm(z if L is None else L.apply(z.reshape(L.in_shape)))

    def factorized(self, user: str) -> "Problem":
        """The same system, holding its model's decomposition."""
        return replace(self, model=self.model.factorized(user))
