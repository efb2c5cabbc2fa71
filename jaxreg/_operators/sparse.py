"""Sparse matrices, laid out so that both directions gather and neither scatters entry by entry."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg._compat.cache import jit
from jaxreg._compat.platforms import gathered_sums
from jaxreg._compat.settings import standard
from jaxreg._core.arrays import as_array, to_device
from jaxreg._core.pytree import is_traced, pytree, static
from jaxreg._operators.base import Operator, Shape

# Adding a chunk to its row costs about as much as this many entries.
_CHUNK_COST = 6


@pytree
class _Chunks:
    """The rows of a matrix, cut into chunks of one width, so that a long row pads no others."""

    rows: Array  # (chunks,)
    columns: Array  # (chunks, width)
    slots: Array  # (chunks, width): where each entry is among the values; past the end for padding

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray) -> "_Chunks":
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows)
        widths = {int(counts.max()), *(2**k for k in range(9))}
        width = min(sorted(widths), key=lambda w: np.sum(-(-counts // w)) * (w + _CHUNK_COST))
        position = np.arange(rows.size) - np.repeat(np.cumsum(counts) - counts, counts)
        starts = position % width == 0
        first = order[starts]
        slots = np.full((first.size, width), rows.size)
        slots[np.cumsum(starts) - 1, position % width] = order
        # Padding reads an entry that its row reads anyway, so a NaN spreads no further.
        read = columns[np.where(slots < rows.size, slots, first[:, None])]
        return cls(*(to_device(a, np.int32) for a in (rows[first], read, slots)))

    def weights(self, values: Array) -> Array:
        return jnp.take(values, self.slots, mode="fill", fill_value=0)

    def filled(self, values: Array) -> "_Filled":
        return _Filled(self.rows, self.columns.T, self.weights(values).T)


@pytree
class _Filled:
    """Chunks with their values, by place in the chunk and then by chunk."""

    rows: Array
    columns: Array
    weights: Array

    @standard
    def multiply(self, x: Array, shape: Shape, once: bool = False) -> Array:
        sums = gathered_sums(self.weights, self.columns, jnp.ravel(x), transposed=once)
        return jax.ops.segment_sum(sums, self.rows, int(np.prod(shape))).reshape(shape)


@pytree
class Sparse(Operator):
    """A matrix of which only `values` are stored. Those at the same place add up."""

    values: Array
    by_row: _Chunks
    by_column: _Chunks
    in_shape: Shape = static()
    out_shape: Shape = static()

    _stores_entries = True

    @classmethod
    def of(cls, matrix: Any, name: str, in_shape: Shape, out_shape: Shape) -> "Sparse":
        """From a SciPy sparse matrix in any format."""
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
        entries = matrix.tocoo()
        return cls.at(entries.data, entries.row, entries.col, name, in_shape, out_shape)

    @classmethod
    def at(
        cls, values: Any, rows: Any, columns: Any, name: str, in_shape: Shape, out_shape: Shape
    ) -> "Sparse":
        """From entries at concrete places. The values may be traced."""
        if values.size == 0:
            values, rows, columns = np.zeros(1, values.dtype), np.zeros(1, int), np.zeros(1, int)
        layouts = _Chunks.of(rows, columns), _Chunks.of(columns, rows)
        return cls(as_array(values, name), *layouts, in_shape, out_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def apply(self, x: Array) -> Array:
        return self.by_row.filled(self.values).multiply(x, self.out_shape, once=True)

    def adjoint(self, y: Array) -> Array:
        return self.by_column.filled(self.values.conj()).multiply(y, self.in_shape, once=True)

    def prepared(self) -> Operator:
        both = self.by_row.filled(self.values), self.by_column.filled(self.values.conj())
        return _LaidOut(*both, self.in_shape, self.out_shape)

    def _dense(self, dtype: DTypeLike) -> Array:
        entries = self.by_row.rows[:, None], self.by_row.columns
        weights = self.by_row.weights(self.values).astype(dtype)
        return jnp.zeros(self.shape, dtype).at[entries].add(weights)


@pytree
class _LaidOut(Operator):
    """A sparse matrix with its values already copied into the chunks of both directions."""

    by_row: _Filled
    by_column: _Filled
    in_shape: Shape = static()
    out_shape: Shape = static()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for side in "row", "column":  # Format 2 has the weights beside the chunks.
            if (weights := state.pop(f"{side}_weights", None)) is not None:
                chunks = state[f"by_{side}"]
                state[f"by_{side}"] = _Filled(chunks.rows, chunks.columns.T, weights.T)
        vars(self).update(state)

    @property
    def dtype(self) -> np.dtype:
        return self.by_row.weights.dtype

    def apply(self, x: Array) -> Array:
        return self.by_row.multiply(x, self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return self.by_column.multiply(y, self.in_shape)


@pytree
class Scattered(Operator):
    """A sparse matrix whose pattern is traced, and so cannot be laid out: its products scatter."""

    values: Array
    rows: Array  # Padding lies beyond both the last row and the last column.
    columns: Array
    in_shape: Shape = static()
    out_shape: Shape = static()

    _stores_entries = True

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @standard
    def apply(self, x: Array) -> Array:
        terms = self.values * jnp.take(x, self.columns, mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        transposed = self.columns, self.rows, self.out_shape, self.in_shape
        return Scattered(self.values.conj(), *transposed).apply(y)

    def _dense(self, dtype: DTypeLike) -> Array:
        entries = jnp.zeros(self.shape, dtype).at[self.rows, self.columns]
        return entries.add(self.values.astype(dtype), mode="drop")


@jit()
def _entry_by_entry(matrix: Any) -> Any:
    return matrix.update_layout(n_batch=0, n_dense=0)


@standard
def from_jax_sparse(matrix: Any, name: str) -> Operator:
    """From a 2-D `BCOO` or `BCSR`, whose entries may repeat, and are padding if out of range."""
    m, n = map(int, matrix.shape)
    if matrix.data.size == 0:
        return Sparse.at(np.zeros(0, matrix.dtype), None, None, name, (n,), (m,))
    if matrix.n_batch or matrix.n_dense:
        with jax.ensure_compile_time_eval():
            matrix = _entry_by_entry(matrix)
    starts = getattr(matrix, "indptr", None)
    xp: Any = jnp if is_traced((matrix.indices, starts)) else np
    columns = xp.asarray(matrix.indices, int)
    if starts is None:
        rows, columns = columns.T
    else:
        rows = xp.searchsorted(xp.asarray(starts), xp.arange(matrix.nse), "right") - 1
    rows, columns = xp.where(rows < 0, rows + m, rows), xp.where(columns < 0, columns + n, columns)
    inside = (rows >= 0) & (rows < m) & (columns >= 0) & (columns < n)
    if xp is np:
        values = matrix.data if is_traced(matrix.data) else np.asarray(matrix.data)
        return Sparse.at(values[inside], rows[inside], columns[inside], name, (n,), (m,))
    values = jnp.where(inside, as_array(matrix.data, name), 0)
    return Scattered(values, jnp.where(inside, rows, m), jnp.where(inside, columns, n), (n,), (m,))
