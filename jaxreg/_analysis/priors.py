"""Penalties as priors: a draw from exp(−R / t), and the penalty centred on that draw."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf, ndtri
from jax.typing import DTypeLike

from jaxreg._core.linalg import divide, real_dtype
from jaxreg._core.pytree import pytree
from jaxreg._operators.base import Shape
from jaxreg._operators.kinds import Gradient
from jaxreg._operators.operands import is_complex
from jaxreg._operators.partials import Partials
from jaxreg._solvers.base import name_of
from jaxreg._terms.base import Penalty, Weighted, modulus
from jaxreg.penalties import L1, TV, Huber, Quadratic


@pytree
class Centred(Penalty):
    """R(L x − centre)."""

    penalty: Penalty
    L: Any
    centre: Array

    @property
    def _smooth(self) -> bool:  # type: ignore[override]
        return self.penalty._smooth

    def _valid(self) -> Array:
        return self.penalty._valid()

    def _root(self, z: Array) -> Array:
        return self.penalty._root(z - self.centre.reshape(z.shape))

    def _prox(self, v: Array, t: Array) -> Array:
        centre = self.centre.reshape(v.shape)
        return centre + self.penalty._prox(v - centre, t)

    def _curvature(self, typical_entry: Array, like: Array) -> Array:
        return self.penalty._curvature(typical_entry, like)


def _radial(key: Array, normal: Array, grouped: bool) -> Array:
    """A draw from exp(−‖v‖), in the directions of `normal`. Its first axis may hold the vectors."""
    lengths = modulus(normal, 0)[None] if grouped else modulus(normal)
    dimension = (len(normal) if grouped else 1) * (1 + jnp.iscomplexobj(normal))
    radii = jax.random.exponential(key, (dimension, *lengths.shape), lengths.dtype).sum(0)
    return normal * divide(radii, lengths)


def _huber(key: Array, normal: Array, delta: Array, t: Array) -> Array:
    """A normal density up to δ, and an exponential one beyond."""
    choice, u = jax.random.uniform(key, (2, *normal.shape), normal.dtype)
    edge = delta / jnp.sqrt(t)
    middle, tails = jnp.sqrt(jnp.pi) * erf(edge), jnp.exp(-(edge**2)) / edge
    inner = -jnp.sqrt(t / 2) * ndtri((1 - u * erf(edge)) / 2)
    outer = delta - t / (2 * delta) * jnp.log1p(-u)
    return jnp.sign(normal) * jnp.where(choice * (middle + tails) < middle, inner, outer)


def draw(penalty: Penalty, key: Array, t: Array, shape: Shape, dtype: DTypeLike) -> Array:
    """A z of this shape, with the density exp(−R(z) / t)."""
    first, second = jax.random.split(key)
    normal = jax.random.normal(first, shape, dtype)
    if isinstance(penalty, Quadratic):
        return normal * jnp.sqrt(t if is_complex(dtype) else t / 2)
    if (
        isinstance(penalty, L1 | TV)
        and not penalty._smooth
        and getattr(penalty, "channel_axis", None) is None
    ):
        z = t * _radial(second, normal, isinstance(penalty, TV) and penalty.isotropic)
        # A weight of zero has no prior to draw from, and no centre would matter to it.
        return z if penalty.weights is None else divide(z, jnp.broadcast_to(penalty.weights, shape))
    if isinstance(penalty, Huber) and not is_complex(dtype):
        return _huber(second, normal, penalty.delta, jnp.maximum(t, jnp.finfo(dtype).tiny))
    name = name_of(penalty) + " on a complex x" * is_complex(dtype)
    raise ValueError(
        f"penalty is {name}, but posterior draws from the prior of only Quadratic, L1, plain TV "
        "and a real Huber. Use analysis.bootstrap, which takes any penalty."
    )


def _is_weighted(penalty: Penalty) -> bool:
    return isinstance(penalty, Weighted) and penalty.weights is not None


def centred(
    penalty: Penalty, key: Array, variance: Array, shape: Shape, dtype: DTypeLike
) -> Centred:
    """The penalty on an x of this shape, centred on a draw. `variance` is the noise's over λ²."""
    L = penalty._operator(shape)
    if isinstance(L, Gradient) and penalty._by_entry and not _is_weighted(penalty):
        # in the form that keeps a fast transform
        L = Partials(L.in_shape, tuple(range(len(L.in_shape))), L.boundary)
    t = (variance if is_complex(dtype) else 2 * variance).astype(real_dtype(dtype))
    centre = draw(penalty, key, t, shape if L is None else L.out_shape, dtype)
    if isinstance(L, Partials) and L.boundary != "periodic":
        centre = jnp.where(L.inside, centre, 0)
    return Centred(penalty, L, centre)
