"""A scikit-learn estimator. It is imported, and scikit-learn with it, when it is first used."""

import dataclasses
import multiprocessing
import os
from typing import Any, Self

import jax
import numpy as np

from jaxreg._core.labels import require_aligned_unknowns
from jaxreg._core.solution import Status
from jaxreg._solve.solve import solve
from jaxreg.penalties import Penalty
from jaxreg.rules import GCV, NCP, Rule, Whiteness
from jaxreg.sklearn._samples import Observations

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxreg.sklearn needs scikit-learn 1.6 or later. Install it with "
        "pip install 'scikit-learn>=1.6'."
    ) from error

__all__ = ["Regressor"]

# JAX reserves 75% of a GPU's memory when it first uses it, so a second process of `n_jobs` would
# find none. Such a process imports this module before it loads any array of the estimator's.
if multiprocessing.parent_process() is not None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression that chooses its own regularization, as a scikit-learn estimator.

    It minimizes Σ wᵢ (yᵢ − xᵢ · coef − intercept)² + λ² R(coef) within the bounds, by `solve` with
    X as A and y as b. So `Ridge` has alpha = λ², and `Lasso` has alpha = λ² / (2 Σ wᵢ). The
    intercept is neither penalized nor bounded, and each target gets its own λ. It computes in
    float64 whatever JAX's setting, and returns NumPy arrays.

    Args:
        param: a rule from `jaxreg.rules`, or λ. The default is `rules.GCV()`, which aims at
            prediction. `rules.Auto()` aims at the coefficients of an inverse problem, and
            regularizes far too much if the features are in very different units.
        penalty: an R from `jaxreg.penalties`, or a list of them. The default is ‖coef‖².
        bounds: `(lower, upper)` for the coefficients: numbers, arrays with an entry for each
            feature, or None for no bound.
        fit_intercept: if false, the intercept is zero.
        tolerance: the relative accuracy that an iteration aims for, as in `solve`.
        max_steps: its budget, likewise.

    Attributes:
        coef_: of shape (features,), or (targets, features) if y has two axes. The next four then
            have an entry for each target.
        intercept_: the constant term.
        param_: λ, or a tuple of them for a list of penalties.
        dof_: the degrees of freedom of the fit, the intercept included.
        status_: a `Status`. Any but OK also issues a `RegularizationWarning`.
        n_features_in_: the number of features.
        feature_names_in_: their names, if X had any.

    Example:
        >>> from jaxreg.sklearn import Regressor
        >>> model = Regressor(1.0).fit([[0], [1], [2]], [1, 4, 7])
        >>> print(f"{model.coef_[0]:.2f} {model.intercept_:.2f} {model.status_.name}")
        2.00 2.00 OK
    """

    def __init__(
        self,
        param: Any = None,
        *,
        penalty: Any = None,
        bounds: tuple[Any, Any] | None = None,
        fit_intercept: bool = True,
        tolerance: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.param = param
        self.penalty = penalty
        self.bounds = bounds
        self.fit_intercept = fit_intercept
        self.tolerance = tolerance
        self.max_steps = max_steps

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments and, if `deep`, those of the rule and the penalty, as in `set_params`."""
        params = super().get_params(deep)
        if deep:
            params |= _nested("param", self.param) | _nested("penalty", self.penalty)
        return params

    def set_params(self, **params: Any) -> Self:
        """Set arguments, or those of the rule and the penalty, which are replaced by new ones.

        They have names such as `param__gamma`, `penalty__delta` or, in a list, `penalty__0__delta`.
        """
        super().set_params(**{key: value for key, value in params.items() if "__" not in key})
        for key in sorted((key for key in params if "__" in key), key=len):  # wholes before parts
            if key not in (known := self.get_params()):
                raise ValueError(
                    f"Invalid parameter {key!r} for a Regressor. Pass a rule or a penalty that has "
                    f"it, or one of {sorted(known)}."
                )
            name, *path = key.split("__")
            setattr(self, name, _replaced(getattr(self, name), path, params[key]))
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the coefficients, the intercept and λ.

        A whole-number weight gives the same fit as that many copies of the sample, λ included. To
        a rule the copies are one datum with that weight, since they tell nothing about the noise:
        scaling all weights changes λ but not the fit. The exception is discrete data, where the
        same features occur with other targets, and the same target with other features. There
        samples repeat by chance, so repeats and whole-number weights count as separate data.

        Args:
            X: (samples, features): an array, a table or a sparse matrix.
            y: (samples,) or (samples, targets).
            sample_weight: the wᵢ, in proportion to the inverse variances. Zero drops a sample.
        """
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False, but is {self.fit_intercept!r}.")
        if isinstance(self.bounds, tuple | list):
            ends = dict(zip(("lower", "upper"), self.bounds, strict=False))
            require_aligned_unknowns(X, None, **ends)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, multi_output=True)
        y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        weights = _as_weights(sample_weight, len(y))
        samples = Observations.of(X, y.reshape(len(y), -1), weights).independent()

        param, intercept = GCV() if self.param is None else self.param, bool(self.fit_intercept)
        with jax.enable_x64(True):
            # To these two rules the residual is a series, which zeros would lengthen.
            A, B = samples.problem(intercept, padded=not isinstance(param, NCP | Whiteness))
            solution = solve(
                A,
                B.reshape(len(B), *y.shape[1:]),
                param,
                penalty=self.penalty,
                bounds=self.bounds,
                tolerance=self.tolerance,
                max_steps=self.max_steps,
            )

        def by_target(values: Any) -> Any:
            return np.array(values).reshape(y.shape[1:])[()]

        self.coef_ = np.array(solution.x).T.reshape(*y.shape[1:], X.shape[1])
        offsets = samples.mean(samples.Y) - self.coef_ @ samples.mean(samples.X)
        self.intercept_ = by_target(offsets if intercept else np.zeros_like(offsets))
        self.param_ = jax.tree.map(by_target, solution.param)
        self.dof_ = by_target(solution.dof) + intercept
        self.status_ = np.frompyfunc(Status, 1, 1)(by_target(solution.status))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """X · coef + intercept, with a row for each sample."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _nested(prefix: str, value: object) -> dict[str, Any]:
    """The arguments of a rule or a penalty, or of each in a list, by scikit-learn's names."""
    parts: dict[str, Any] = {}
    if isinstance(value, Rule | Penalty) and dataclasses.is_dataclass(value):
        names = [f.name for f in dataclasses.fields(value) if not f.name.startswith("_")]
        return {f"{prefix}__{name}": getattr(value, name) for name in names}
    for i, entry in enumerate(value if isinstance(value, list | tuple) else []):
        if isinstance(entry, Penalty):
            parts |= {f"{prefix}__{i}": entry} | _nested(f"{prefix}__{i}", entry)
    return parts


def _replaced(whole: Any, path: list[str], value: object) -> Any:
    """A copy of `whole` with `value` at this path, checked as when it was first made."""
    if not path:
        return value
    if isinstance(whole, list | tuple):
        entries, i = list(whole), int(path[0])
        entries[i] = _replaced(entries[i], path[1:], value)
        return type(whole)(entries)
    return dataclasses.replace(whole, **{path[0]: value})


def _as_weights(given: Any, m: int) -> np.ndarray:
    given = 1 if given is None else given
    weights = check_array(
        np.full(m, given) if np.isscalar(given) else given,
        dtype=np.float64,
        ensure_2d=False,
        input_name="sample_weight",
    )
    if weights.shape != (m,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but there are {m} samples. Pass one weight "
            "for each."
        )
    if weights.min() < 0 or not weights.any():
        raise ValueError(
            f"sample_weight is {'negative' if weights.any() else 'zero'} for "
            f"{np.count_nonzero(weights < 0) or m} of {m} samples. Pass weights of zero or more, "
            "at least one of them positive."
        )
    return weights
