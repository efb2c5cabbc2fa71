"""What is minimized: misfit(A z, b) + Σ λⱼ² Rⱼ(Lⱼ z) within bounds, for the step z = x − x0."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._compat.sums import total
from jaxreg._core.linalg import (
    abs2,
    all_finite,
    divide,
    dot,
    eps,
    magnitude,
    mean,
    norm,
    signs,
    voided,
)
from jaxreg._core.pytree import pytree
from jaxreg._operators import kinds
from jaxreg._operators.base import Operator, Shape
from jaxreg._operators.complement import Complement
from jaxreg._problem.model import Model
from jaxreg._spectral.basis import Rows
from jaxreg._spectral.spectrum import Wrt
from jaxreg._terms.base import Penalty
from jaxreg._terms.likelihoods import LeastSquares, Likelihood
from jaxreg._terms.norms import Quadratic

Bounds = tuple[Array, Array]
"""On x, shaped like it, and infinite where there is none."""

FAINT = 10
"""A datum whose deviation is this many times the typical one may be all but weightless."""


@pytree
class Form:
    """The penalties and the likelihood."""

    penalties: tuple[Penalty, ...]
    likelihood: Likelihood

    @classmethod
    def of(cls, model: Model) -> "Form":
        """Tikhonov's."""
        return cls((Quadratic(model.L),), LeastSquares())

    @property
    def is_quadratic(self) -> bool:
        return self.likelihood._is_squares and all(R._is_squares for R in self.penalties)

    @property
    def has_prox(self) -> bool:
        """Whether every term has a proximal map."""
        return self.likelihood._has_prox and all(R._has_prox for R in self.penalties)


class Start(NamedTuple):
    """An earlier solution, which may save steps. It has no derivative.

    Attributes:
        lam: its λ as a vector, if that is known.
    """

    x: Array
    lam: Array | None = None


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


def _contrast(A: Operator, b: Array) -> Array:
    """The deviation of x, if A treats what varies in it as it treats a constant."""
    ones = jnp.ones(A.in_shape, b.dtype)
    flat, unit = A.apply(ones), magnitude(b)
    direction = divide(flat, norm(flat))
    varying = norm(b / unit - direction * dot(direction, b / unit))
    gain = jnp.maximum(norm(flat), norm(A.apply(signs(ones))))
    return jnp.maximum(varying, eps(b.dtype) ** 0.75) * (unit / jnp.where(gain > 0, gain, 1))


def _posed(
    form: Form, model: Model, b: Array, x0: Array | None, bounds: Bounds | None, shift: Array | None
) -> Form:
    """The form, with terms that know what the rest of the problem implies for them."""
    A, likelihood = model.forward, form.likelihood
    if not likelihood._of_residual:
        offset = 0 if x0 is None else model.A.apply(x0)
        nonnegative = bounds is not None and A._nonnegative_rows() & jnp.all(bounds[0] >= 0)
        if shift is not None:
            shift = shift if model.seen is None else jnp.where(model.seen, shift, 0)
            offset += shift if model.whitening is None else model.whitening.weights.apply(shift)
            nonnegative = False
        likelihood = likelihood._around(offset, model.seen, jnp.asarray(nonnegative))
    if likelihood._lacks_scale and model.sigma is not None:
        likelihood = likelihood._scaled(jnp.ones((), jnp.finfo(model.dtype).dtype))

    def contrast() -> Array:
        return _contrast(model.A, likelihood._winsorized(b - likelihood._expected(0 * b)))

    return Form(tuple(R._with_contrast(contrast) for R in form.penalties), likelihood)


@pytree
class Problem:
    """An operator, a likelihood, penalties and bounds, for one b.

    Attributes:
        b: the data, whitened, and less A x0 if the likelihood depends on the residual alone.
        counted: the rows that are data, or None for all.
        unweighted: b before it was divided by its deviations, if each datum has its own.
        form: None for Tikhonov's ‖A z − b‖² + λ² ‖L z‖², with the model's L.
    """

    _exported = "System"  # the public `problems.Problem` has this class's name

    model: Model
    b: Array
    x0: Array | None = None
    bounds: Bounds | None = None
    counted: Array | None = None
    unweighted: Array | None = None
    form: Form | None = None
    start: Start | None = None

    @staticmethod
    def of(
        model: Model,
        b: Array,
        x0: Array | None = None,
        bounds: Bounds | None = None,
        form: Form | None = None,
        offset: Array | None = None,
    ) -> "Problem":
        """From the data as they were given. An `offset` is added to the fit, for a likelihood that
        does not depend on the residual alone.

        NaN is kept out of the products, where it would spoil the derivatives that a batch shares.
        """
        if x0 is not None and (form is None or form.likelihood._of_residual):
            finite = jnp.isfinite(x0)
            b = b - model.forward.apply(jnp.where(finite, x0, 0))
            b = voided(b, jnp.all(finite))
        if (seen := model.seen) is not None:
            b = jnp.where(seen, b, 0)
        unweighted = None if model.deviations is None else b
        if (noise := model.whitening) is not None:
            finite = jnp.isfinite(b)
            b = voided(noise.weights.apply(jnp.where(finite, b, 0)), finite)
        counted = _counted(*lax.stop_gradient((model, b)))
        return Problem(
            model,
            b,
            x0,
            bounds,
            counted,
            unweighted,
            form and _posed(form, model, b, x0, bounds, offset),
        )

    # The terms.

    @property
    def likelihood(self) -> Likelihood:
        return LeastSquares() if self.form is None else self.form.likelihood

    @property
    def penalties(self) -> tuple[Penalty, ...]:
        return (self.form or Form.of(self.model)).penalties

    @property
    def is_quadratic(self) -> bool:
        return self.form is None or self.form.is_quadratic

    @property
    def is_linear(self) -> bool:
        """Whether x is linear in b, at given λ."""
        return self.is_quadratic and self.bounds is None

    @property
    def shape(self) -> Shape:
        """That of z, as an image if any operator knows it for one."""
        shapes = [penalty.L.in_shape for penalty in self.penalties if penalty.L is not None]
        return max([self.model.forward.in_shape, *shapes], key=len)

    @property
    def operators(self) -> list[Operator]:
        """Each Lⱼ, after projecting out the unpenalized subspace."""
        shape, W = self.model.forward.in_shape, self.model.unpenalized
        found = [penalty._operator(shape) or kinds.Identity(shape) for penalty in self.penalties]
        return found if W is None else [kinds.Product(L, Complement.of(W, shape)) for L in found]

    @property
    def room(self) -> tuple[Array, ...]:
        """The bounds on z."""
        assert self.bounds is not None
        return tuple(end if self.x0 is None else end - self.x0 for end in self.bounds)

    # The data.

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
        likelihood = self.likelihood
        return likelihood._calibrated or (self.model.sigma is not None and not likelihood._robust)

    def noise_norm(self, given: Array | None = None) -> Array | None:
        """The root of that misfit, if it is given or known."""
        return jnp.sqrt(self.number) if given is None and self.knows_noise else given

    @property
    def winsorized(self) -> Array:
        """b, to take sizes from. Where it may hold outliers, they are clipped."""
        return self.likelihood._winsorized(self.b)

    def scaled(self, deviation: Array) -> "Problem":
        """With the likelihood's threshold set for noise of this deviation."""
        return replace(self, form=Form(self.penalties, self.likelihood._scaled(deviation)))

    # Whether it can be solved.

    @property
    def valid(self) -> Array:
        """Whether the problem is finite, and has room for x."""
        valid = self.model.finite & jnp.isfinite(total(jnp.abs(self.b)))
        if self.form is not None:
            valid &= all_finite(self.x0) & self.likelihood._valid(self.b)
            valid &= jnp.all(jnp.stack([penalty._valid() for penalty in self.penalties]))
        if self.bounds is None:
            return valid
        lower, upper = self.bounds
        return valid & jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))

    @property
    def imprecise(self) -> Array | bool:
        """Whether the dtype cannot even state the problem."""
        noise = self.model.whitening
        return noise is not None and noise.limited

    def where(self, valid: Array) -> "Problem":
        """A harmless stand-in unless `valid`, which adds no NaN to what a batch shares."""
        data = {name: getattr(self, name) for name in ("b", "x0", "bounds", "unweighted")}
        return replace(self, **jax.tree.map(lambda v: jnp.where(valid, v, 0), data))

    def wrt(self) -> Wrt:
        """What a derivative must allow for, if each leaf is a bool: whether it has a tangent."""
        return self.model.wrt(any(jax.tree.leaves(self.model)))

    def factorized(self, user: str) -> "Problem":
        """The same problem, holding its model's decomposition."""
        return replace(self, model=self.model.factorized(user))

    # A step z.

    def restore(self, z: Array) -> Array:
        """x."""
        z = z.reshape(self.model.forward.in_shape)
        return z if self.x0 is None else self.x0 + z

    def step_to(self, x: Array) -> Array:
        """z."""
        x = x.reshape(self.model.forward.in_shape)
        return x if self.x0 is None else x - self.x0

    @property
    def first_step(self) -> Array | None:
        """The z of the start. A failed solve makes a harmless one."""
        if self.start is None:
            return None
        z = lax.stop_gradient(self.step_to(self.start.x))
        return jnp.where(all_finite(z), z, 0)

    def first_lambda(self, otherwise: Array) -> Array:
        """The vector λ of the start, where that is of use."""
        if self.start is None or self.start.lam is None:
            return otherwise
        return jnp.where(
            (self.start.lam > 0) & (self.start.lam < jnp.inf), self.start.lam, otherwise
        )

    def snapped(self, x: Array, side: Array) -> Array:
        """x at its lower bound where side < 0 and its upper where side > 0, and nowhere outside."""
        assert self.bounds is not None
        (lower, upper), side = self.bounds, side.reshape(x.shape)
        x = jnp.where((side < 0) | (x < lower), lower, x)
        return jnp.where((side > 0) | (x > upper), upper, x)

    def fit(self, z: Array) -> Array:
        """A z, whitened."""
        return self.model.A.apply(z.reshape(self.model.forward.in_shape))

    def misfit(self, z: Array) -> Array:
        """The residuals, shaped like b. For least squares, their squares sum to the misfit."""
        return self.likelihood._scores(self.fit(z), self.b)

    def norms(self, z: Array) -> tuple[Array, Array]:
        """The roots of the misfit and of the penalty. With a `form`, the second is a vector."""
        misfit = self.likelihood._root(self.fit(z), self.b)
        if self.form is None:
            L = self.model.penalty
            return misfit, norm(z if L is None else L.apply(z.reshape(L.in_shape)))
        pairs = zip(self.penalties, self.operators, strict=True)
        return misfit, jnp.stack([R._root(L.apply(z.reshape(L.in_shape))) for R, L in pairs])
