"""The results of experiments, and how they print."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._core.solution import count_statuses


@pytree
class Study:
    """What `monte_carlo` found. Every average leaves out the draws that failed.

    Attributes:
        errors: `(draws,)`, ‖x − x_true‖ / ‖x_true‖, for failed draws too.
        params: `(draws,)`, λ or the count k. For a list of penalties, a column for each.
        statuses: `(draws,)`, each a `Status`.
        failed: `(draws,)`, true where the status is not OK, SUSPECT or one of those in `accept`.
        mean_x: the mean solution, shaped like `x_true`. It is NaN if every draw failed.
        std_x: the root mean square of x − mean_x, entry by entry, as `numpy.std` gives it.
        error_of_mean: ‖mean_x − x_true‖ / ‖x_true‖. It measures bias, and hides variance.
    """

    errors: Array
    params: Array
    statuses: Array
    failed: Array
    mean_x: Array
    std_x: Array
    error_of_mean: Array

    @property
    def mean_error(self) -> Array:
        """The mean of `errors`."""
        return jnp.mean(self.errors, axis=-1, where=~self.failed)

    def __repr__(self) -> str:
        if not _printable(self):
            return f"Study({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"
        median, high, worst = _quantiles(self.errors, 0.5, 0.9, 1)
        least, middle, most = (_param(self, share) for share in (0, 0.5, 1))
        failed = np.count_nonzero(self.failed)
        scope = f" (without the {failed:,} that failed)" if failed else ""
        return (
            f"Study of {self.errors.size:,} draws: {count_statuses(self.statuses)}\n"
            f"  relative error  median {median:.3g}, 90% below {high:.3g}, worst {worst:.3g}\n"
            f"  parameter       median {middle}, from {least} to {most}\n"
            f"  mean error      {self.mean_error:.3g}{scope}\n"
            f"  error of mean   {self.error_of_mean:.3g}{scope}"
        )


@pytree
class Comparison(Mapping[str, Study]):
    """What `compare` found: a mapping from the cases' names to studies. It prints as a table."""

    _names: tuple[str, ...] = static()
    _studies: tuple[Study, ...]
    _seconds: tuple[Any, ...]

    @property
    def seconds(self) -> dict[str, float | None]:
        """Each case's time for its draws, without factorizing and compiling. None under `jit`."""
        return dict(zip(self._names, self._seconds, strict=True))

    def __getitem__(self, name: str) -> Study:
        if name not in self._names:
            raise KeyError(f"No case is called {name!r}. The names are {list(self._names)}.")
        return self._studies[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        if not all(map(_printable, self._studies)):
            return f"Comparison({dict(self)!r})"
        header = [
            "Case",
            "Median",
            "90%",
            "Worst",
            "Mean",
            "Of mean x",
            "Param",
            "Time",
            "Statuses",
        ]
        rows = [header, *map(_row, self._names, self._studies, self._seconds)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = [f"Relative errors over {self._studies[0].errors.size:,} draws"]
        for name, *numbers, statuses in rows:
            cells = [name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), statuses]
            lines.append("  ".join(cells))
        if any(np.any(study.failed) for study in self._studies):
            lines.append("* without the draws that failed")
        return "\n".join(lines)


def _printable(study: Study) -> bool:
    """Whether this is one study with values, rather than a batch or a placeholder."""
    errors = study.errors
    return not is_traced(study) and isinstance(errors, jax.Array | np.ndarray) and errors.ndim == 1


def _quantiles(values: Any, *shares: float) -> Any:
    """Over all draws, with NaN as the largest value: a rule gains nothing by failing."""
    huge = np.finfo(float).max  # interpolating towards infinity itself would give NaN
    found = np.quantile(np.nan_to_num(np.asarray(values, float), nan=huge), shares)
    return np.where(found > 1e290, np.inf, found)


def _param(study: Study, share: float) -> str:
    """A quantile of the parameter, or of each one."""
    columns = np.asarray(study.params).reshape(study.errors.size, -1).T
    text = ", ".join(f"{_quantiles(column, share)[0]:.3g}" for column in columns)
    return text if study.params.ndim == 1 else f"({text})"


def _row(name: str, study: Study, seconds: float | None) -> list[str]:
    mark = "*" if np.any(study.failed) else " "
    return [
        name,
        *(f"{error:#.3g}".rstrip(".") for error in _quantiles(study.errors, 0.5, 0.9, 1)),
        *(f"{mean:#.3g}".rstrip(".") + mark for mean in (study.mean_error, study.error_of_mean)),
        _param(study, 0.5),
        "" if seconds is None else f"{seconds:.3f} s",
        count_statuses(study.statuses),
    ]
