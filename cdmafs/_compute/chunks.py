"""Visit a dense or sparse matrix in runs of rows, through one interface."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.threads import map_threads, sum_threads
from cdmafs._core.arrays import row_chunks
from cdmafs._core.types import Floats, Matrix, Sparse

# A chunk's temporaries then fit in a core's cache.
_VALUES_PER_CHUNK = 2**17
# A chunk's sums have an entry for each column, and must not outweigh the chunk.
_LEAST_ROWS = 8
# A run of columns that is taller than this many times its width is slow to gather.
_MOST_ROWS_PER_COLUMN = 8


class Chunk:
    """Some rows of a dense matrix. `values` is the matrix's own memory."""

    def __init__(self, matrix: Matrix, rows: slice) -> None:
        self.rows, self.values = rows, matrix[rows]

    def part_of(self, other: Matrix) -> Floats:
        """Return the same entries of a matrix that has the same structure."""
        return other[self.rows]

    def by_row(self, per_row: Floats) -> Floats:
        """Give each entry its row's number, out of one for each of the chunk's rows."""
        return per_row[:, None]

    def by_column(self, per_column: Floats) -> Floats:
        """Give each entry its column's number."""
        return per_column

    def row_sums(self, entries: Floats, weights: Floats) -> Floats:
        """Sum numbers shaped like `values` along the rows, with a weight for each column."""
        # BLAS would round a row's sum by its place in the chunk.
        return np.einsum("ij,j->i", entries, weights.astype(entries.dtype, copy=False))

    def column_sums(self, entries: Floats, weights: Floats | None = None) -> Floats:
        """Sum numbers shaped like `values` down the columns, with a weight for each row."""
        weights = np.ones(self.rows.stop - self.rows.start) if weights is None else weights
        return self._as_matrix(entries).T @ weights.astype(entries.dtype, copy=False)

    def _as_matrix(self, entries: Floats) -> Matrix:
        return entries


class SparseChunk(Chunk):
    """The stored entries of some rows of a CSR matrix."""

    def __init__(self, matrix: Sparse, rows: slice) -> None:
        starts = matrix.indptr[rows.start : rows.stop + 1]
        self._entries = slice(starts[0], starts[-1])
        self.rows, self.values = rows, matrix.data[self._entries]
        self._columns, self._starts = matrix.indices[self._entries], starts - starts[0]
        self._shape = len(starts) - 1, matrix.shape[1]

    def part_of(self, other: Sparse) -> Floats:
        """Return the same entries of a matrix that has the same structure."""
        return other.data[self._entries]

    def by_row(self, per_row: Floats) -> Floats:
        """Give each entry its row's number, out of one for each of the chunk's rows."""
        return np.repeat(per_row, np.diff(self._starts))

    def by_column(self, per_column: Floats) -> Floats:
        """Give each entry its column's number."""
        return per_column.take(self._columns, mode="clip")

    def row_sums(self, entries: Floats, weights: Floats) -> Floats:
        """Sum numbers shaped like `values` along the rows, with a weight for each column."""
        return self._as_matrix(entries) @ weights.astype(entries.dtype, copy=False)

    def _as_matrix(self, entries: Floats) -> Sparse:
        return sparse.csr_array((entries, self._columns, self._starts), self._shape)


class Chunks:
    """Passes over a matrix's rows, on threads. The cuts follow from the matrix alone."""

    def __init__(self, matrix: Matrix, n_threads: int) -> None:
        self._matrix, self._n_threads = matrix, n_threads
        self._kind = SparseChunk if sparse.issparse(matrix) else Chunk
        self._rows = row_chunks(matrix, max(_VALUES_PER_CHUNK, _LEAST_ROWS * matrix.shape[1]))

    def apply(self, function: Callable[[Chunk], None]) -> None:
        """Call the function on each chunk, for what it writes."""
        list(map_threads(partial(self._visit, function), self._rows, self._n_threads))

    def sum(self, function: Callable[[Chunk], Any]) -> Floats:
        """Add up what the function returns for each chunk."""
        return sum_threads(partial(self._visit, function), self._rows, self._n_threads)

    def stack(self, function: Callable[[Chunk], Floats]) -> Floats:
        """Join what the function returns for each chunk's rows."""
        visit = partial(self._visit, function)
        return np.concatenate(list(map_threads(visit, self._rows, self._n_threads)))

    def _visit(self, function: Callable[[Chunk], Any], rows: slice) -> Any:
        return function(self._kind(self._matrix, rows))


def measure_columns(
    function: Callable[[Matrix, int], Floats], matrix: Matrix, n_threads: int
) -> Floats:
    """Return `function(matrix, n_threads)`, whose last axis has an entry for each column alone.

    A short, dense matrix whose rows are too long for the cache goes in runs of columns instead.
    """
    n_rows, width = matrix.shape
    step = _VALUES_PER_CHUNK // max(n_rows, 1)
    has_long_rows = not sparse.issparse(matrix) and _LEAST_ROWS * width > _VALUES_PER_CHUNK
    if not has_long_rows or step < n_rows // _MOST_ROWS_PER_COLUMN:
        return function(matrix, n_threads)
    parts = [matrix[:, start : start + step] for start in range(0, width, step)]
    return np.concatenate(list(map_threads(lambda part: function(part, 1), parts, n_threads)), -1)


def sum_columns(function: Callable[[Chunk], Any], matrix: Matrix, n_threads: int) -> Floats:
    """Add up what the function returns for each chunk: sums with an entry for each column alone."""
    return measure_columns(lambda X, threads: Chunks(X, threads).sum(function), matrix, n_threads)
