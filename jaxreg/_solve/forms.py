"""The keywords `penalty` and `likelihood`, and a `param` with an entry for each penalty."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxreg._core.arrays import result_type
from jaxreg._core.pytree import is_traced
from jaxreg._problem.model import Model
from jaxreg._problem.problem import Form
from jaxreg._rules.base import Rule
from jaxreg._rules.penalty_norm import PenaltyNorm
from jaxreg._solve.inputs import cast
from jaxreg._solvers.base import name_of
from jaxreg._terms.base import Penalty
from jaxreg._terms.likelihoods import LeastSquares, Likelihood
from jaxreg._terms.norms import Quadratic


def _require_instance(value: Any, kind: type, name: str, module: str, example: str) -> None:
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(
            f"{name} is the class {value.__name__}. Call it: {module}.{value.__name__}()."
        )
    if not isinstance(value, kind):
        other = {"penalty": Likelihood, "likelihood": Penalty}[name]
        given = f"a {other.__name__.lower()}" if isinstance(value, other) else type(value).__name__
        raise TypeError(
            f"{name} must be from jaxreg.{module}, such as {module}.{example}, but is {given}."
            + " For a matrix M, pass L=M or penalties.Quadratic(M)." * (kind is Penalty)
            + f" For a function, pass {module}.{'Smooth' if kind is Penalty else 'Custom'}(fn)."
            * callable(value)
        )


def listed_penalties(penalty: Any, L: Any) -> list[Penalty]:
    """The penalties that the two keywords ask for."""
    if penalty is None:
        return [Quadratic(L)]
    if L is not None:
        raise ValueError(
            "L and penalty were both given, but L=M is short for penalty=penalties.Quadratic(M). "
            "Put L inside the penalty, as in penalties.L1(L), or pass a list of penalties."
        )
    penalties = list(penalty) if isinstance(penalty, list | tuple) else [penalty]
    if not penalties:
        raise ValueError("penalty is an empty list. Pass at least one, or λ = 0 for none.")
    for one in penalties:
        _require_instance(one, Penalty, "penalty", "penalties", "TV()")
    if sum(one._field_ratio is not None for one in penalties) > 1:
        raise ValueError("penalty lists TGV more than once. Keep one, and set its ratio.")
    return penalties


def is_tikhonov(penalties: list[Penalty], likelihood: Any) -> bool:
    """Whether the objective is that of the other routes."""
    return likelihood is None and len(penalties) == 1 and isinstance(penalties[0], Quadratic)


def as_likelihood(likelihood: Likelihood) -> Likelihood:
    """The keyword, or its default."""
    if likelihood is None:
        return LeastSquares()
    _require_instance(likelihood, Likelihood, "likelihood", "likelihoods", "Poisson()")
    return likelihood


def as_form(
    penalties: list[Penalty], likelihood: Likelihood, keywords: Any, model: Model, dtype: Any
) -> Form:
    """Checked against the other keywords. It is complex if x is, or if an L is."""
    if likelihood._calibrated and (model.sigma is not None or model.learns_noise):
        raise ValueError(
            f"sigma was given with likelihoods.{name_of(likelihood)}, whose noise follows from the "
            "counts. Drop sigma, and pass `mask` for data that should not count."
        )
    if model.L is not None:
        if keywords.penalty is not None:
            raise ValueError(
                "penalty was given, but A is a Decomposition that already has its L. Pass A itself."
            )
        penalties = [Quadratic(model.L)]
    for name, value in ("x0", keywords.x0), ("unpenalized", model.unpenalized):
        for penalty in penalties if value is not None else ():
            penalty._require_shiftable(name)
    A = model.forward
    for _ in range(2):  # a complex L makes x complex, which the other parts have to know
        form = Form(
            tuple(penalty._bind(A.in_shape, dtype) for penalty in penalties),
            likelihood._bind(A.out_shape, dtype),
        )
        if dtype == (dtype := dtype_of(form, dtype)):
            break
    return cast(jax.tree.map(_as_array, form), dtype)


def _as_array(leaf: Any) -> Any:
    """A term may hold plain Python numbers."""
    return leaf if hasattr(leaf, "dtype") else np.asarray(leaf)


def dtype_of(form: Form, dtype: DTypeLike) -> Any:
    """`dtype`, made complex if an L is."""
    complex_ = any(p.L is not None and p.L.dtype.kind == "c" for p in form.penalties)
    return result_type(dtype, np.complex64) if complex_ else dtype


def split_param(param: Any, count: int) -> tuple[Rule | None, list[Any]]:
    """The one rule in a `param` for a list of penalties, and each entry, or None for the rule's."""
    if isinstance(param, Rule):
        entries = [param] * count
    elif isinstance(param, list | tuple) or np.ndim(param):
        entries = list(param)
    else:
        entries = [param] if count == 1 else []
    if len(entries) != count:
        raise ValueError(
            f"param is {param!r}, but penalty lists {count}. Pass one rule, or a tuple with a "
            "number or that rule for each."
        )
    rules = [entry for entry in entries if isinstance(entry, Rule)]
    if not all(_same(rule, rules[0]) for rule in rules):
        raise ValueError(
            "param holds different rules, but one rule chooses all λ together. Repeat the same "
            "one, or give numbers for the others."
        )
    if count > 1 and rules and isinstance(rules[0], PenaltyNorm):
        raise ValueError(
            "rules.PenaltyNorm sets one norm, but there are several penalties. Use another rule."
        )
    return next(iter(rules), None), [None if isinstance(e, Rule) else e for e in entries]


def _same(a: Rule, b: Rule) -> bool:
    if a is b or len({jax.tree.structure(rule) for rule in (a, b)}) > 1:
        return a is b
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return all(u is v or (not is_traced((u, v)) and np.array_equal(u, v)) for u, v in pairs)


def stacked(numbers: list[Any]) -> Any:
    """Checked λ, along a last axis."""
    xp = jnp if is_traced(numbers) else np
    return xp.stack(xp.broadcast_arrays(*numbers), -1)
