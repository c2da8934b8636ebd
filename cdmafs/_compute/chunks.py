"""Work on parts of a matrix, on threads: runs that fit in a core's cache, or chosen columns."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import sparse

from cdmafs._compute.threads import map_threads
from cdmafs._core.arrays import row_chunks
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._kernels.entries import take_block

Result = TypeVar("Result")

_VALUES_PER_CHUNK = 2**18
# A run of fewer columns than this is slow to gather.
_LEAST_COLUMNS = 256


def map_rows(function: Callable[[slice], Result], dense: Floats, n_threads: int) -> list[Result]:
    """Return what the function makes of each run of rows. The cuts follow from the shape alone."""
    return list(map_threads(function, row_chunks(dense, _VALUES_PER_CHUNK), n_threads))


def measure_columns(
    function: Callable[[Matrix, slice, int], Floats], matrix: Matrix, n_threads: int
) -> Floats:
    """Join `function(part, its columns, n_threads)`, whose last axis has an entry for each column.

    A short, dense matrix goes in runs of columns, so that several passes read its memory once.
    """
    step = _VALUES_PER_CHUNK // max(matrix.shape[0], 1)
    if sparse.issparse(matrix) or not _LEAST_COLUMNS <= step < matrix.shape[1]:
        return function(matrix, slice(None), n_threads)
    runs = [slice(start, start + step) for start in range(0, matrix.shape[1], step)]
    parts = map_threads(lambda run: function(matrix[:, run], run, 1), runs, n_threads)
    return np.concatenate(list(parts), axis=-1)


def dense_block(matrix: Matrix, rows: Indices, columns: Indices, n_threads: int) -> Floats:
    """Return some rows and distinct columns of a matrix of float32, dense and in C order."""
    if sparse.issparse(matrix):
        return take_block(matrix, rows, columns, n_threads)
    block = np.empty((len(rows), len(columns)), matrix.dtype)

    def write(part: slice) -> None:
        block[part] = matrix[np.ix_(rows[part], columns)]

    map_rows(write, block, n_threads)
    return block
