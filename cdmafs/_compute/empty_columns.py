"""Find the columns that hold only zeros, and drop them without copying a view's entries."""

from functools import partial, reduce

import numpy as np
from scipy import sparse

from cdmafs._compute.chunks import map_rows
from cdmafs._compute.workers import map_threads
from cdmafs._core.arrays import SPARSE_DENSITY, density, precision_of, to_sparse
from cdmafs._core.types import Indices, Mask, Matrix

# Every column costs about a kilobyte in a fit, which matters only beyond this many.
_WIDE = 2**18


def is_mostly_empty(matrix: Matrix) -> bool:
    """Tell a matrix, such as one of hashed words, whose empty columns would cost more than it."""
    return sparse.issparse(matrix) and matrix.shape[1] > max(_WIDE, 2 * matrix.nnz)


def used_columns(matrix: Matrix, n_threads: int) -> Mask:
    """Tell the columns that are not all zero, or the first if there is none."""
    if sparse.issparse(matrix):
        parts = np.array_split(matrix.indices, 1 if is_mostly_empty(matrix) else n_threads)
        marks = map_threads(partial(_mark, matrix.shape[1]), parts, n_threads)
        is_used = reduce(np.logical_or, marks)
    elif not (is_used := matrix[0] != 0).all():
        is_used = matrix.any(axis=0)
    is_used[0] |= not is_used.any()
    return is_used


def _mark(width: int, columns: Indices) -> Mask:
    is_marked = np.zeros(width, bool)
    is_marked[columns] = True
    return is_marked


def drop_empty_columns(matrix: Matrix, is_kept: Mask, n_threads: int) -> Matrix:
    """Keep these columns, among which must be all that are used."""
    if not sparse.issparse(matrix):
        if density(matrix) > SPARSE_DENSITY:
            return matrix[:, is_kept]
        matrix = to_sparse(matrix, precision_of(matrix))
    numbers, old = np.cumsum(is_kept, dtype=matrix.indices.dtype) - 1, matrix.indices
    new = np.empty_like(old)
    map_rows(lambda at: numbers.take(old[at], out=new[at], mode="clip"), old[:, None], n_threads)
    kept = sparse.csr_array((matrix.data, new, matrix.indptr), (matrix.shape[0], numbers[-1] + 1))
    kept.has_sorted_indices = matrix.has_sorted_indices
    return kept
