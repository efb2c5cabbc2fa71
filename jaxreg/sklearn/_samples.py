"""From weighted samples to the A and b of a problem without weights or an intercept.

A rule reads the noise from the residual and the number of rows, so each step here keeps both the
sum of squares and the number of independent data.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxreg._spectral.factorize import MAX_DENSE
from jaxreg.operators import as_operator


def _labels(rows: Any) -> np.ndarray:
    """The same number for equal rows of an array or a CSR matrix, by first appearance."""
    if scipy.sparse.issparse(rows):
        rows.sum_duplicates()
        rows.eliminate_zeros()
        spans = map(slice, rows.indptr[:-1], rows.indptr[1:])
        keys = (rows.indices[span].tobytes() + rows.data[span].tobytes() for span in spans)
    else:
        keys = (row.tobytes() for row in rows + 0)  # adding zero turns −0 into 0
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in keys])


def _recurs(labels: np.ndarray) -> np.ndarray:
    return np.bincount(labels)[labels] > 1


class Observations(NamedTuple):
    """The (m, n) features, dense or CSR, the (m, r) targets, and m positive weights."""

    X: Any
    Y: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, X: Any, Y: np.ndarray, weights: np.ndarray) -> "Observations":
        """A copy without the weightless samples, which is dense if that is affordable."""
        kept = np.flatnonzero(weights)
        X = X[kept]
        if scipy.sparse.issparse(X) and X.shape[0] * X.shape[1] <= MAX_DENSE:
            X = X.toarray()
        return cls(X, Y[kept], weights[kept])

    def independent(self) -> "Observations":
        """A row for each independent datum, whether repeats were given as rows or as weights.

        Copies agree exactly, so a rule that counted them would find too little noise: they become
        one row. Discrete data also repeat by chance, and a rule that merged those would find too
        much. They show in features that recur with other targets, and targets with other features.
        """
        features, targets = _labels(self.X), _labels(self.Y)
        samples = _labels(np.column_stack([features, targets]))
        first, weights = (
            np.unique(samples, return_index=True)[1],
            np.bincount(samples, self.weights),
        )
        by_chance = _recurs(features[first]) & _recurs(targets[first])
        counts = np.where(by_chance & np.all(weights % 1 == 0), weights, 1)
        # Weights in the millions must not fill the memory.
        room = max(len(samples), MAX_DENSE // (self.X.shape[1] + self.Y.shape[1]))
        counts = np.ceil(counts * min(1, room / counts.sum())).astype(int)
        rows = np.repeat(first, counts)
        return Observations(self.X[rows], self.Y[rows], np.repeat(weights / counts, counts))

    def mean(self, M: Any) -> np.ndarray:
        """The weighted mean of the rows of M, which is exact for a dense constant column."""
        shares = self.weights / self.weights.sum()
        return M.T @ shares if scipy.sparse.issparse(M) else M[0] + shares @ (M - M[0])

    def problem(self, intercept: bool, padded: bool) -> tuple[Any, np.ndarray]:
        """(A, B), with ‖A x − B‖ the weighted residual at the best intercept, or at none.

        Centring would leave m rows for m − 1 data. A Householder reflection takes the intercept's
        column to the first row, which is dropped, and moves the others as centring does.
        """
        roots, (m, n) = np.sqrt(self.weights[intercept:, None]), self.X.shape
        pull = 1 / (1 + np.sqrt(self.weights.sum() / self.weights[0]))
        extra = _padding(m - intercept, n) if padded else int(m == intercept)

        def tall(M: np.ndarray) -> np.ndarray:
            return np.pad(M, ((0, extra), (0, 0)))

        def reduced(M: Any) -> Any:
            sparse = scipy.sparse.issparse(M)
            mean, first = self.mean(M), M[:1].toarray() if sparse else M[:1]
            centre = mean + pull * (first - mean) if intercept else 0
            if not sparse:
                return tall(roots * (M[intercept:] - centre))
            M = M[intercept:].multiply(roots).tocsr()
            M.resize(M.shape[0] + extra, n)
            return (
                as_operator(M) - as_operator(tall(roots)) @ as_operator(centre) if intercept else M
            )

        return reduced(self.X), reduced(self.Y)


def _padding(m: int, n: int) -> int:
    """How many rows of zeros to add, so that folds and subsets share a compiled solver.

    They are no data to a rule. There is always one, since a matrix without any compiles apart.
    """
    cheap = max(m // 8, min(4096 // n, 256), 1)
    step = 1 << (cheap.bit_length() - 1)
    return step - m % step
