"""ADMM's step where some terms have only a gradient: nonlinear conjugate gradients.

    d ← −M⁻¹g + β d,    β = max(0, ⟨g − g_old, M⁻¹g⟩ / ⟨g_old, M⁻¹g_old⟩),    x ← x + s d

This is Polak and Ribière's method (1969), with s from the slope along d. That search moves each K x
along K d, and so takes no further product. If nothing is split off, these steps are the solve.

M is the preconditioner of the quadratic route, for A beside a penalty whose symbol depends on the
frequency's size alone. That symbol runs through the curvatures which all other terms show along a
few waves.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._compat import loops
from jaxreg._core.linalg import divide, dot, eps, floored_log, voided
from jaxreg._core.pytree import pytree, select, static
from jaxreg._operators.base import Shape
from jaxreg._operators.kinds import Gradient
from jaxreg._solvers.cg.preconditioner import Preconditioner
from jaxreg._solvers.proximal.linear import LinearStep, Step
from jaxreg._solvers.proximal.terms import Splitting, add, length

_FLATTER = 0.2
"""A step ends where the slope has fallen to this share."""

_MOST_TRIALS, _MOST_INNER = 30, 20

_FREQUENCIES = np.pi * np.array([1 / 32, 1 / 8, 1 / 4, 1 / 2, 7 / 8])
"""Those of the waves, along every axis."""


class _Trial(NamedTuple):
    """At x + s d: the objective, its slope in s, and the gradient of each smooth term in K x."""

    s: Array
    value: Array
    slope: Array
    gradients: list[Array]


def _line_search(at: Callable[[Array], _Trial], start: _Trial, guess: Array) -> _Trial:
    """The secant method on the slope, within a bracket. NaN counts as too far."""
    highest = start.value + 100 * eps(guess.dtype) * jnp.abs(start.value)

    def step(state: Any) -> Any:
        _, s, low, high, trials, _ = state
        new = at(s)
        sound = (new.value <= highest) & jnp.isfinite(new.slope)
        point = jnp.stack([s, jnp.where(sound | (new.slope > 0), new.slope, jnp.nan)])
        falls = sound & (new.slope < 0)
        before, low, high = low, jnp.where(falls, point, low), jnp.where(falls, high, point)
        (a, fa), (b, fb) = select(high[0] < jnp.inf, (low, high), (before, low))
        root = jnp.where(fb > fa, a - fa * (b - a) / (fb - fa), jnp.inf)
        within = jnp.clip(
            jnp.where(fb > 0, root, 0.7 * a + 0.3 * b), a + (b - a) / 50, b - (b - a) / 50
        )
        following = jnp.where(high[0] < jnp.inf, within, jnp.minimum(root, 8 * s))
        narrow = high[0] - low[0] <= 0.01 * low[0]
        done = sound & ((jnp.abs(new.slope) <= _FLATTER * jnp.abs(start.slope)) | narrow)
        return new._replace(s=s * sound), following, low, high, trials + 1, done

    ends = jnp.stack([0 * guess, start.slope]), jnp.full(2, jnp.inf, guess.dtype)
    first = start, guess, *ends, jnp.int32(0), ~(start.slope < 0)
    end = loops.while_loop(lambda state: ~state[-1] & (state[-2] < _MOST_TRIALS), step, first)[0]
    return select(end.s > 0, end, start)


class _Memo(NamedTuple):
    """What one step passes to the next.

    Attributes:
        images: K x for every term.
        value: the sum of the smooth terms, with each one's gradient in `gradients`.
        g: the gradient from which `direction` was made, with ⟨g, M⁻¹g⟩ in `energy`.
        s: the length of the last step.
    """

    images: list[Array]
    value: Array
    gradients: list[Array]
    direction: Array
    g: Array
    energy: Array
    s: Array


def _smooth_parts(terms: Splitting, images: list[Array]) -> tuple[Array, list[Array]]:
    pairs = [term.with_gradient(u) for term, u in zip(terms.smooths, images, strict=True)]
    return add(*(value for value, _ in pairs)), [gradient for _, gradient in pairs]


@pytree
class Descent(LinearStep):
    """The step.

    Attributes:
        curvatures: those of each term along each wave, for ρ = 1. The misfit's are zero.
        weight: the misfit's curvature, over that of AᴴA.
    """

    preconditioner: Preconditioner
    misfit: int = static()
    curvatures: Array | None = None
    weight: Array | None = None

    remembers = True

    @classmethod
    def of(cls, terms: Splitting, shape: Shape, dtype: DTypeLike) -> "Descent":
        A = terms.maps[terms.misfit].operator
        return cls(Preconditioner.of(A, Gradient(shape, "periodic"), shape, dtype), terms.misfit)

    def around(self, terms: Splitting, x: Array) -> "Descent":
        weights: list[Any] = [lambda u: u] * (len(terms.squares) + len(terms.splits))
        weights += [term.hessian(term.K(x)) for term in terms.smooths]

        def along(frequency: Array) -> tuple[Array, Array]:
            places = jnp.indices(x.shape, frequency.dtype, sparse=True)
            wave = math.prod(jnp.cos(frequency * (i + 0.5)) for i in places) + 0 * x
            images = [K(wave / length(wave)) for K in terms.maps]
            each = [dot(u, W(u)) for u, W in zip(images, weights, strict=True)]
            return jnp.nan_to_num(jnp.abs(jnp.stack(each)), posinf=0), length(images[terms.misfit])

        curvatures, fits = lax.map(along, jnp.asarray(_FREQUENCIES, x.real.dtype))
        weight = divide(jnp.sum(curvatures[:, terms.misfit]), jnp.sum(fits**2))
        curvatures = curvatures.T.at[terms.misfit].set(0)
        return replace(self, curvatures=curvatures, weight=jnp.where(weight > 0, weight, 1))

    def inverse(self, rho: list[Array]) -> Callable[[Array], Array]:
        assert self.curvatures is not None and self.weight is not None
        factors: list[Any] = [*rho, *[1] * (len(self.curvatures) - len(rho))]
        weight = self.weight * factors[self.misfit]
        known = add(*(f * row for f, row in zip(factors, self.curvatures, strict=True)))
        known += 10 * eps(weight.dtype) * (weight + jnp.max(known))
        level = jnp.mean(known[-2:])
        nodes = np.log(2 * np.sin(_FREQUENCIES / 2) ** 2).astype(weight.dtype)

        def symbol(laplacian: Array) -> Array:
            return jnp.exp(jnp.interp(floored_log(laplacian), nodes, jnp.log(known / level)))

        inverse = self.preconditioner.with_penalty(symbol).at(
            jnp.sqrt(level / weight), jnp.int32(0)
        )
        return lambda r: inverse(r) / weight

    def memo(self, terms: Splitting, x: Array, last: _Memo | None = None) -> _Memo:
        images = [K(x) for K in terms.maps]
        fresh = images, *_smooth_parts(terms, images[-len(terms.smooths) :])
        one = jnp.ones_like(fresh[1])
        return _Memo(*fresh, *((0 * x, 0 * x, 0 * one, one) if last is None else last[3:]))

    def stepper(self, terms: Splitting, like: Array) -> Callable[[list[Array]], Step]:
        held, first = [square.rho for square in terms.squares], len(terms.squares)
        last, force = first + len(terms.splits), terms.force + jnp.zeros_like(like)
        unchanging = None if terms.splits else self.inverse(held)

        def at(rho: list[Array]) -> Step:
            every = held + rho
            inverse = unchanging or self.inverse(every)

            def step(x: Array, memo: _Memo, targets: list[Array]) -> Any:
                goals = [square.target for square in terms.squares] + targets

                def forces(memo: _Memo) -> list[Array]:
                    return [r * (u - t) for r, u, t in zip(every, memo.images, goals, strict=False)]

                def gradient(memo: _Memo) -> tuple[Array, Array]:
                    pairs = zip(terms.maps, forces(memo) + memo.gradients, strict=True)
                    g = add(*(K.back(y, x) for K, y in pairs)) - force
                    return g, inverse(g)

                def advanced(x: Array, memo: _Memo, g: Array, z: Array) -> tuple[Array, _Memo]:
                    energy = dot(g, z)
                    d = (
                        jnp.maximum(divide(energy - dot(memo.g, z), memo.energy), 0)
                        * memo.direction
                        - z
                    )
                    d = jnp.where(dot(g, d) < -0.01 * energy, d, -z)
                    moves = [K(d) for K in terms.maps]
                    # The squares are a parabola along d, which keeps digits that their sum loses.
                    linear = sum(map(dot, forces(memo), moves), -dot(force, d))
                    bend = sum(r * dot(u, u) for r, u in zip(every, moves, strict=False))

                    def trial(s: Array) -> _Trial:
                        pairs = zip(memo.images[last:], moves[last:], strict=True)
                        value, ys = _smooth_parts(terms, [u + s * move for u, move in pairs])
                        slope = sum(map(dot, ys, moves[last:]), linear + s * bend)
                        return _Trial(s, value + s * (linear + s * bend / 2), slope, ys)

                    start = _Trial(0 * energy, memo.value, dot(g, d), memo.gradients)
                    s, value, _, ys = _line_search(trial, start, memo.s)
                    value -= s * (linear + s * bend / 2)
                    images = [u + s * move for u, move in zip(memo.images, moves, strict=True)]
                    # A term that is NaN here, or falls without bound, ends the solve.
                    sound = jnp.isfinite(energy) & (value > -x.size / eps(s.dtype))
                    guess = jnp.where(s > 0, s, 1)
                    return voided(x + s * d, sound), _Memo(
                        images, value, ys, d, g, energy * (s > 0), guess
                    )

                if not terms.splits:
                    return *advanced(x, memo, *gradient(memo)), [], 1

                def again(state: Any) -> Any:
                    x, memo = advanced(*state[:4])
                    return x, memo, *gradient(memo), state[4] + 1

                def goes_on(state: Any) -> Array:
                    return (dot(*state[2:4]) > dot(g, z) / 10) & (state[4] < _MOST_INNER)

                g, z = gradient(memo)  # for new targets, and so with a new direction
                start = x, memo._replace(energy=0 * memo.energy), g, z, jnp.int32(0)
                new, memo, *_, used = loops.while_loop(goes_on, again, start)
                new = voided(new, jnp.isfinite(dot(g, z) + memo.value))
                return new, memo, memo.images[first:last], jnp.maximum(used, 1)

            return step

        return at
