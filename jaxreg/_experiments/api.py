"""`monte_carlo` and `compare`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxreg._compat.settings import standard
from jaxreg._core.pytree import is_traced
from jaxreg._core.solution import Status
from jaxreg._core.types import ArrayInput, OperatorInput
from jaxreg._experiments.experiment import as_experiment, warn_of_failures
from jaxreg._experiments.study import Comparison, Study
from jaxreg._solve.solve import AUTO
from jaxreg._terms.base import Penalty
from jaxreg._terms.likelihoods import Likelihood
from jaxreg.methods import Method
from jaxreg.rules import Rule

_SAME_MODEL = {"param", "method", "x0", "bounds"}
"""Cases that differ only in these can share a decomposition."""


@standard
def monte_carlo(
    key: Array,
    A: OperatorInput,
    x_true: ArrayInput,
    noise_level: Any,
    draws: int,
    param: Rule | ArrayInput = AUTO,
    *,
    noise: Any = None,
    accept: Iterable[Status] = (),
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **solve_keywords: Any,
) -> Study:
    """Solve for many noisy copies of b = A x_true, and measure the errors.

    Draw i is `solve(A, add_noise(jax.random.fold_in(key, i), b, noise_level), param, ...)`, to
    rounding, whatever the batch size and the devices. A is factorized once, and only a few numbers
    are kept of each draw. It composes with `jit`, `vmap` and `grad`.

    A draw fails unless it is OK or SUSPECT. It keeps its place in `errors`, `params` and
    `statuses`, but is left out of the averages. On concrete values one warning reports all.

    Args:
        key: a JAX random key.
        A: as in `solve`, or a nonlinear function in JAX, with `start` among the keywords.
        x_true: the exact solution, shaped like the input of A.
        noise_level: ‖e‖ / ‖b‖ in every draw: 0.01 is 1%. None leaves `noise` at its own size.
        draws: how many.
        param: as in `solve`.
        noise: white by default. Standard deviations or a covariance matrix, in the forms of
            `sigma`, give Gaussian noise of that shape; the solver knows of it only if it is passed
            as `sigma` too. A function `noise(key, b, level)` takes the place of
            `problems.add_noise`, and so returns the noisy data. For counts, pass
            `lambda key, b, level: jax.random.poisson(key, b)`.
        accept: statuses that do not count as failures, such as `[Status.BOUNDARY]`.
        batch_size: the most draws that a device solves at once. The default suits their size.
        mesh: the draws are spread over all of its devices, each of which gets a copy of A. Leave
            it out for a matrix that is itself sharded.
        progress: whether to show a bar. By default, a run of over a second has one on a terminal
            and in a notebook.
        solve_keywords: any of those of `solve`.

    Example:
        >>> import jax, jaxreg
        >>> p = jaxreg.problems.phillips(64)
        >>> study = jaxreg.monte_carlo(jax.random.key(0), p.A, p.x, 0.01, 100)
        >>> study.errors.shape, bool(study.mean_error < 0.1)
        ((100,), True)
    """
    experiment = as_experiment(
        key, A, x_true, noise_level, draws, noise, accept, batch_size, mesh, progress
    )
    call = experiment.call(param, solve_keywords)
    study, _ = experiment.run(experiment.plan(call))
    warn_of_failures({"": study}, {"": call})
    return study


@standard
def compare(
    key: Array,
    A: OperatorInput,
    x_true: ArrayInput,
    noise_level: Any,
    draws: int,
    cases: Iterable[Any] | Mapping[str, Any],
    *,
    noise: Any = None,
    accept: Iterable[Status] = (),
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **solve_keywords: Any,
) -> Comparison:
    """Run `monte_carlo` for several methods and rules, on the same draws and one decomposition.

    Args:
        cases: a list, or a mapping from names. Each is a rule or a number, a method, a penalty, a
            likelihood, a pair `(method, param)` or `(penalty, param)`, or a dict of `param` and
            keywords of `solve`. For every method with every rule, pass
            `itertools.product(methods, rules)`.
        solve_keywords: for the cases that do not set them. The rest is as in `monte_carlo`.

    Returns:
        A mapping from the names to studies, which prints as a table.

    Example:
        >>> import jax, jaxreg
        >>> from jaxreg import methods, rules
        >>> p = jaxreg.problems.phillips(64)
        >>> cases = [rules.Auto(), (methods.TSVD(), 7)]
        >>> table = jaxreg.compare(jax.random.key(0), p.A, p.x, 0.01, 100, cases)
        >>> list(table), table["TSVD, 7"].errors.shape
        (['Auto', 'TSVD, 7'], (100,))
    """
    experiment = as_experiment(
        key, A, x_true, noise_level, draws, noise, accept, batch_size, mesh, progress
    )
    named, calls = _named(cases), {}
    for name, case in named.items():  # check them all before the first long run
        keywords = solve_keywords | case
        try:
            calls[name] = experiment.call(keywords.pop("param", AUTO), keywords)
        except (TypeError, ValueError) as error:
            error.add_note(f"This is in the case {name!r}.")
            raise

    studies, seconds, basis = {}, [], None
    for name, call in calls.items():
        shares = named[name].keys() <= _SAME_MODEL
        plan = experiment.plan(call, basis if shares else None)
        basis = plan.call.model.basis if shares else basis
        studies[name], taken = experiment.run(plan, name)
        seconds.append(taken)
    warn_of_failures(studies, calls)
    return Comparison(tuple(studies), tuple(studies.values()), tuple(seconds))


def _named(cases: Any) -> dict[str, dict[str, Any]]:
    if isinstance(cases, Mapping):
        named = {str(name): _keywords(case) for name, case in cases.items()}
    elif isinstance(cases, Iterable) and not isinstance(cases, str):
        named = {}
        for case in map(_keywords, cases):
            stem = ", ".join(_label(key, value) for key, value in case.items()) or "Auto"
            name, copies = stem, 1
            while name in named:
                copies += 1
                name = f"{stem} ({copies})"
            named[name] = case
    else:
        raise TypeError(f"cases must be a list or a dict, such as [rules.GCV()], but is {cases!r}.")
    if not named:
        raise ValueError("cases is empty. Pass at least one, such as [rules.GCV()].")
    return named


def _keywords(case: Any) -> dict[str, Any]:
    if isinstance(case, Mapping):
        return dict(case)
    if not isinstance(case, tuple | list):
        kinds = {"method": Method, "penalty": Penalty, "likelihood": Likelihood}
        return {next((k for k, kind in kinds.items() if isinstance(case, kind)), "param"): case}
    if len(case) != 2 or not isinstance(case[0], Method | Penalty) or isinstance(case[1], Penalty):
        raise TypeError(
            f"cases holds {case!r}, but a pair must be (method, param), such as "
            "(methods.TSVD(), rules.GCV()), or (penalty, param). Pass anything else as a dict."
        )
    return _keywords(case[0]) | {"param": case[1]}


def _label(keyword: str, value: Any) -> str:
    if isinstance(value, Method | Rule | Penalty):
        return type(value).__name__
    if isinstance(value, Likelihood):
        return f"{type(value).__name__} likelihood"
    if isinstance(value, list | tuple) and keyword in ("penalty", "param"):
        parts = [_label(keyword, part) for part in value]
        return " + ".join(parts) if keyword == "penalty" else f"({', '.join(parts)})"
    if keyword == "param" and not is_traced(value):
        number = np.asarray(value)
        if number.shape == () and number.dtype.kind in "iuf":
            return f"{number:g}"
    return keyword
