"""From a problem with `sigma="auto"` to one whose noise is known.

A series of up to 50,000 data, with m min(m, n)² ≤ 2·10⁹, goes to the greedy search of `search.py`,
and any other problem to the rounds of conjugate gradients in `residuals.py`. The solve then undoes
four fifths of the correlation, on Fisher's scale, and two thirds of the deviation's growth: full
whitening cost AR(0.9) noise 13% in the median on the classic problems. Error bars propagate all of
the learned noise. An outlier has the derivative zero.
"""

import functools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.linalg import matmul
from jaxreg._noise.evidence import ModalData
from jaxreg._noise.model import Learned
from jaxreg._noise.residuals import by_residuals
from jaxreg._noise.search import by_evidence
from jaxreg._noise.whitening import gains
from jaxreg._operators.kinds import Convolution, Dense
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Problem
from jaxreg._spectral.dense import DenseBasis
from jaxreg._spectral.factorize import dense_entries, factorize
from jaxreg._spectral.fourier import shared_boundary

_HALF_WIDTH = 32
"""Of the symmetric filter that whitens an image."""


def _is_short_series(model: Model) -> bool:
    """Whether the data are a series, and dozens of QR factorizations take seconds at most.

    For an image the evidence is no guide: it takes the picture itself for correlated noise.
    """
    m, n = model.forward.shape
    cheap = len(model.forward.out_shape) == 1 and m <= 50_000 and m * min(m, n) ** 2 <= 2e9
    return cheap and dense_entries(*model.outline) <= model.limit


def _stationary(learned: Learned, boundary: str) -> Convolution:
    """The assumed serial filter, as a convolution that keeps an exact route."""
    shape, frequencies = learned.found.kept.shape, (np.arange(256) + 0.5) * np.pi / 256

    def taps(partial: Array, size: int) -> Array:
        """Those of the zero-phase filter with the same gain, by an inverse cosine transform."""
        half = min(_HALF_WIDTH, size - 1)
        cosines = np.cos(np.arange(-half, half + 1)[:, None] * frequencies) / len(frequencies)
        return matmul(cosines.astype(partial.dtype), jnp.sqrt(gains(partial, frequencies)))

    factors = jnp.ix_(*map(taps, learned.assumed.partial, shape))
    psf = functools.reduce(jnp.multiply, factors) / learned.assumed_deviation
    return Convolution(psf, shape, boundary, symmetric=True)


def learn(model: Model, b: Array, x0: Array | None) -> tuple[Model, Array]:
    """The model with the weights that these data call for, which have no derivative, and the data.

    Unless it is a short series, a convolution keeps its fast transform. That allows no weight on a
    single datum, so there the outliers in b are replaced by what the other data predict.
    """
    model = replace(model, learns_noise=False, basis=None)
    plain, given, prior = lax.stop_gradient((model, b, x0))
    problem = Problem.of(plain, given, prior)
    seen = jnp.ones(b.shape, bool) if problem.counted is None else problem.counted
    data = jnp.where(jnp.isfinite(problem.b), problem.b, 0)
    offset = jnp.zeros_like(data) if prior is None else jnp.nan_to_num(given - data)
    A, L = plain.A, plain.penalty

    if _is_short_series(plain):
        matrix = Dense(A.to_dense(plain.dtype))
        basis = factorize(matrix, L, plain.dtype, plain.spare, plain.equilibrate)
        assert isinstance(basis, DenseBasis)
        gamma = jnp.where(basis.modes.resolved, basis.modes.gamma, 0)
        learned = by_evidence(ModalData.of(basis.U, gamma, basis.modes.free, data, offset, seen))
    else:
        learned, predicted = by_residuals(A, L, data, offset, seen)
        if b.ndim <= 3 and (boundary := shared_boundary(A, L)):
            b = jnp.where(seen & ~learned.found.kept & jnp.isfinite(given), predicted, b)
            learned = learned.evened()
            return replace(model, sigma=_stationary(learned, boundary), learned=learned), b
    weights = learned.assumed.whitening(learned.assumed_deviation)
    return replace(model, sigma=weights, gaps=True, learned=learned), b
