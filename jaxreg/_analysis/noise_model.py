"""What `sigma="auto"` finds, in words and numbers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._analysis.common import checked, constant, describe, is_concrete, voided
from jaxreg._compat.compile import compiled
from jaxreg._core import linalg
from jaxreg._core.pytree import pytree, updated
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._problem.problem import Problem
from jaxreg._solve.call import Call
from jaxreg._solve.run import Task, decide
from jaxreg._solve.solve import AUTO


@pytree
class NoiseModel:
    """The noise in b. For columns of b, every field gains a last axis. Print it for the words.

    Attributes:
        std: the root mean square of the deviations. NaN if the data show no noise floor.
        deviations: of each datum, and infinite for the outliers and for masked data.
        power: the deviation grows like the signal to this power: 0, ½ as for counts, or 1.
        correlation: between neighbours, along each axis of b.
        second_correlation: the partial autocorrelation at lag 2, which is zero for AR(1) noise.
        outliers: booleans like b, true for the data that a solve leaves out.
        residuals: b − A x for the default solution with `sigma="auto"`, and zero where masked.
        whitened: those residuals as that solve weighs them. They should look like white noise of
            unit variance.
    """

    std: Array
    deviations: Array
    power: Array
    correlation: Array
    second_correlation: Array
    outliers: Array
    residuals: Array
    whitened: Array

    def __repr__(self) -> str:
        if not is_concrete(self) or self.std.ndim:
            return describe(self, "std", "power", "correlation", "outliers")
        return f"NoiseModel({in_words(self)})"


def departures(model: NoiseModel) -> list[str]:
    """How the noise of one problem differs from white noise."""
    found, correlation = [], np.asarray(model.correlation)
    if correlation.any() or np.any(model.second_correlation):
        each = " and ".join(f"{value:.2f}" for value in correlation)
        found.append(f"serial correlation {each}" + " along the axes" * (correlation.size > 1))
    if model.power > 0:
        law = "the signal" if model.power == 1 else "the root of the signal"
        found.append(f"growing like {law}")
    if count := int(np.count_nonzero(model.outliers)):
        found.append(f"{count:,} outlier{'s' * (count > 1)}")
    return found


def in_words(model: NoiseModel) -> str:
    if np.isnan(model.std):
        return "the data show no noise floor"
    if found := departures(model):
        return f"noise of deviation {model.std:.3g}: {', '.join(found)}"
    return f"white noise of deviation {model.std:.3g}"


def learned_noise(problem: Problem, x: Array) -> tuple[NoiseModel, Array]:
    """The model, with the fitted data in place of the residuals, and the data that are seen."""
    learned = problem.model.learned
    noise, std = learned.found, linalg.voided(learned.deviation, learned.visible)
    model = NoiseModel(
        std,
        jnp.where(noise.kept, std * noise.spread, jnp.inf),
        noise.power,
        noise.partial[:, 0],
        noise.partial[:, 1],
        learned.outliers,
        problem.model.forward.apply(x),
        problem.misfit(problem.step_to(x)) * noise.kept,
    )
    return model, noise.kept | learned.outliers


def _of_task(task: Task) -> tuple[NoiseModel, Array]:
    outcome = decide(task)
    model, seen = learned_noise(task.problem, outcome.solution.x)
    return voided(model, outcome.valid), seen


@compiled(is_small=lambda call: call.is_small)
def _noise_model(call: Call) -> NoiseModel:
    call = constant("noise_model", call)
    model, seen = call.map(_of_task)
    return updated(model, {"residuals": jnp.where(seen, call.data.b - model.residuals, 0)})


def noise_model(A: OperatorInput, b: ArrayInput, **solve_keywords: Any) -> NoiseModel:
    """The noise that `sigma="auto"` finds: its size, its correlation, its growth and its outliers.

    Args:
        A: as in `solve`.
        b: as in `solve`, with the data in their natural order: in time, or as an image.
        solve_keywords: those of `solve`, except `bounds` and a `sigma` other than "auto".

    Example:
        >>> import jax, jaxreg
        >>> p = jaxreg.problems.shaw(64)
        >>> b = jaxreg.problems.add_noise(jax.random.key(0), p.b, 0.01).at[5].add(1.0)
        >>> print(jaxreg.analysis.noise_model(p.A, b).outliers.nonzero()[0])
        [5]
    """
    if not isinstance(sigma := solve_keywords.pop("sigma", None), str | None):
        raise TypeError("sigma was given, but noise_model learns the noise from b. Drop sigma.")
    keywords = solve_keywords | {"sigma": "auto" if sigma is None else sigma}
    return _noise_model(checked("noise_model", A, b, AUTO, keywords, ("bounds",)))
