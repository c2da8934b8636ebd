"""Work on parts of a matrix, on threads: runs that fit in a core's cache, or chosen columns."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import sparse

from cdmafs._compute.workers import map_threads
from cdmafs._core.arrays import row_chunks
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._kernels.entries import take_block

Result = TypeVar("Result")

_VALUES_PER_CHUNK = 2**19


def map_rows(function: Callable[[slice], Result], dense: Floats, n_threads: int) -> list[Result]:
    """Return what the function makes of each run of rows. The cuts follow from the shape alone."""
    return list(map_threads(function, row_chunks(dense, _VALUES_PER_CHUNK), n_threads))


def dense_block(matrix: Matrix, rows: Indices, columns: Indices, n_threads: int) -> Floats:
    """Return some rows and distinct columns of a matrix of float32, dense and in C order."""
    if sparse.issparse(matrix):
        return take_block(matrix, rows, columns, n_threads)
    block = np.empty((len(rows), len(columns)), matrix.dtype)

    def write(part: slice) -> None:
        block[part] = matrix[np.ix_(rows[part], columns)]

    map_rows(write, block, n_threads)
    return block
