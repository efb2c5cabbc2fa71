"""What a solve returns, and how it says that something went wrong."""

import contextlib
import enum
import os
import sys
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.pytree import is_traced, pytree, updated
from jaxreg._core.sharding import is_local


class Status(enum.IntEnum):
    """The outcome of one solve. Traced code cannot raise, so failure is data.

    Attributes:
        OK: `x` is the solution.
        BOUNDARY: the rule has no optimum inside its range; `x` is the solution at the end of it.
        NOISE_TOO_SMALL: no parameter brings the residual down to the target; `x` is the least
            regularized solution that the dtype resolves.
        NOISE_TOO_LARGE: the target is met with no penalized part; `x` is the limit λ → ∞.
        PRECISION_LIMIT: the dtype cannot resolve the λ that is called for, or a mode that matters;
            `x` is inaccurate, or the solution at the smallest safe λ.
        NOT_CONVERGED: the step budget ran out; `x` is the last iterate.
        SINGULAR: the null spaces of A and L meet; `x` is the solution of least norm.
        NOT_FINITE: the input holds NaN or infinity, or a PSF has lost its symmetry; `x` is NaN.
            Or a penalty or a misfit of the user's own is NaN or negative.
        SUSPECT: the data contradict what `Auto` assumed; `x` is the safer choice, or blown up.
    """

    OK = 0
    BOUNDARY = 1
    NOISE_TOO_SMALL = 2
    NOISE_TOO_LARGE = 3
    PRECISION_LIMIT = 4
    NOT_CONVERGED = 5
    SINGULAR = 6
    NOT_FINITE = 7
    SUSPECT = 8

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """A `Solution` holds its status as an array, which newer Pythons do not look up."""
        is_code = getattr(value, "shape", None) == () and not is_traced(value)
        return next((status for status in cls if status.value == value), None) if is_code else None


def first_status(*cases: tuple[Array | bool, Status | Array]) -> Array:
    """The status of the first case that holds, and otherwise OK."""
    status = jnp.int32(Status.OK)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


class RegularizationWarning(UserWarning):
    """Issued when a call on concrete values ends in a status other than `Status.OK`."""


@pytree
class Solution:
    """A regularized solution. For r problems in columns, every field gains a last axis of size r.

    Attributes:
        x: the solution, shaped like the input of A.
        param: λ, or the count k of a truncation or an iteration. A tuple for a list of penalties.
        residual_norm: ‖A x − b‖, whitened if `sigma` was given, or the root of another misfit.
        penalty_norm: ‖L (x − x0)‖, or the root of another penalty. A tuple for a list.
        dof: the trace of the influence matrix, unpenalized directions included.
        steps: the steps that an iteration took; zero for a direct method.
        status: a `Status`, as an integer array.
    """

    x: Array
    param: Array
    residual_norm: Array
    penalty_norm: Array
    dof: Array
    steps: Array
    status: Array

    def __repr__(self) -> str:
        fields = jax.tree.leaves(list(vars(self).values()), is_leaf=lambda v: v is None)
        if is_traced(self) or not all(hasattr(v, "shape") and is_local(v) for v in fields):
            return f"Solution({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"
        names = ["param", "residual_norm", "penalty_norm", "dof"] + ["steps"] * bool(
            np.any(self.steps)
        )
        numbers = ", ".join(f"{name}={summary(getattr(self, name))}" for name in names)
        if (rows := ROWS.get(self)) is not None:
            numbers += f", {chi2_in_words(self, rows)}"
        x = f"{self.x.dtype}{list(self.x.shape)}"
        return f"Solution(x={x}, {numbers}, status={count_statuses(self.status)})"


ROWS: "weakref.WeakKeyDictionary[Solution, Array]" = weakref.WeakKeyDictionary()
"""The number of data behind a concrete solution whose `sigma` was given, for printing its χ². As a
field it would change the pytree, which programs stack with stored solutions."""


def chi2_in_words(solution: Solution, rows: Array | float) -> str:
    """χ² over its expected value, m − dof, with a remark if chance cannot explain their gap."""
    spare = np.maximum(np.asarray(rows, float) - np.asarray(solution.dof), 1)
    ratio = np.asarray(solution.residual_norm, float) ** 2 / spare
    # Its cube root is nearly normal (Wilson and Hilferty 1931).
    far = (abs(np.cbrt(ratio) - 1) > 3.5 * np.sqrt(2 / (9 * spare))) & (abs(ratio - 1) > 0.3)
    remarks = {
        " (high: sigma is too small, or the model or λ does not fit)": far & (ratio > 1),
        " (low: sigma is too large, or the noise is correlated)": far & (ratio < 1),
    }
    said = "".join(remark for remark, holds in remarks.items() if np.mean(holds) >= 0.5)
    return f"chi2/expected={summary(ratio)}{said}"


def as_listed(solution: Solution, several: bool = True) -> Solution:
    """With tuples for `param` and `penalty_norm`, which are vectors if there are `several`."""
    fields = {name: getattr(solution, name) for name in ("param", "penalty_norm")}
    return updated(solution, {k: tuple(v) if several else (v,) for k, v in fields.items()})


def summary(values: Array | np.ndarray) -> str:
    """One number, or the range of a batch."""
    if isinstance(values, tuple):
        return f"({', '.join(map(summary, values))})"
    finite = np.asarray(values)[np.isfinite(values)]
    if np.size(values) == 1:
        return f"{np.asarray(values).item():.4g}"
    return f"{finite.min():.4g}..{finite.max():.4g}" if finite.size else "nan"


def count_statuses(status: Array) -> str:
    """`OK` for one solve, `998 OK + 2 BOUNDARY` for a batch."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if np.size(status) == 1:
        return Status(codes[0]).name
    return " + ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


_REMEDIES = {
    Status.BOUNDARY: "the rule has no optimum inside its range, so x is the solution at the end "
    "of it. The problem may need no regularization, or hold no signal: look at "
    "jaxreg.plot.report(A, b), then pass another rule or a fixed parameter.",
    Status.NOISE_TOO_SMALL: "no parameter brings the residual down to the target, so x is barely "
    "regularized. Raise noise_norm (or sigma), or let rules.Auto() choose.",
    Status.NOISE_TOO_LARGE: "the target is met without fitting any penalized part, so x is the "
    "limit λ → ∞. Check noise_norm: it is the absolute norm ‖e‖, whitened if sigma is given.",
    Status.PRECISION_LIMIT: "the parameter called for is beyond what {dtype} resolves, so x may be "
    "inaccurate, or that of the nearest safe one. If the columns of A or the rows of L differ "
    "widely in size, scale them to like sizes. If decompose was given a rank, raise it. "
    "{precision}",
    Status.NOT_CONVERGED: "the step budget ran out, so x is the last iterate. Raise max_steps (or "
    "the method's own steps), shorten a step that diverges, or regularize more. For a quadratic "
    "problem without bounds whose A fits in a dense matrix, method=methods.Tikhonov() needs no "
    "steps.",
    Status.SINGULAR: "the null spaces of A and L meet, so x is the solution of least norm. Use "
    "an L that penalizes what A cannot see, or drop columns from `unpenalized`.",
    Status.NOT_FINITE: "x or its objective is not finite. Rescale input that overflows {dtype}, "
    "and check any function that you passed. A penalty or a misfit of your own must be finite at "
    "the start, with its gradient: pass a start where it is. It must also be bounded below, and "
    "never negative: add a constant if need be.",
    Status.SUSPECT: "the data contradict the model or the white noise that Auto assumed, so x may "
    "be amplified noise, or only the safer of its candidates. If x cannot be negative, pass "
    'bounds=(0, None). Mask bad data, check A, and pass sigma or sigma="auto" if you have not: '
    "jaxreg.plot.report(A, b) shows the residuals. If smoothing has returned the data, pass sigma "
    "or a λ. If the columns of A are features in different units, standardize them or use "
    "rules.GCV().",
}


def warn(message: str) -> None:
    """Issue a `RegularizationWarning` that points at the caller's line."""
    frames, package = 2, os.path.dirname(os.path.dirname(__file__))
    frame = sys._getframe(1)
    inside = package + os.sep, contextlib.__file__  # the latter wraps the entry points
    while frame.f_back and frame.f_code.co_filename.startswith(inside):
        frame, frames = frame.f_back, frames + 1
    warnings.warn(message, RegularizationWarning, stacklevel=frames)


def warn_about(status: Array | np.ndarray, dtype: np.dtype) -> None:
    """Warn once, with the remedies, if any of these concrete statuses is not OK."""
    codes = np.asarray(status)
    if codes.any():
        warn(remedies(codes, dtype))


def remedies(codes: np.ndarray, dtype: np.dtype) -> str:
    """A line for each status other than OK, with its count and its remedy."""
    if jnp.finfo(dtype).bits == 64:
        precision = "If the data are noisy, try another rule or a larger parameter."
    else:
        precision = (
            "Switch to float64: call jax.config.update('jax_enable_x64', True) at start-up, "
            "and pass float64 arrays."
        )
    lines = []
    for code in np.unique(codes[codes != 0]):
        share = f" in {np.sum(codes == code)} of {codes.size} problems" if codes.size > 1 else ""
        remedy = _REMEDIES[Status(code)].format(dtype=dtype, precision=precision)
        lines.append(f"{Status(code).name}{share}: {remedy}")
    return "\n".join(lines)
