"""Matrix products and passes over rows, whose bits do not depend on the number of threads."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from cdmafs._compute.workers import Result, map_threads
from cdmafs._core.arrays import row_chunks, stack, take_rows
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._kernels import products
from cdmafs._kernels.columns import transposed_product
from cdmafs._kernels.diffusion import PANEL_WIDTH
from cdmafs._kernels.job import CACHE_LINE, aligned_zeros
from cdmafs._kernels.rows import gather_rows

# A task of BLAS takes at least this many rows, or terms of each sum, and this many multiplications.
_LEAST_STEP, _LEAST_WORK = 128, 2**21
# Tasks that split the sums each write a copy of the result.
_MOST_COPIES = 64
_WIDE = 4 * _LEAST_STEP
_VALUES_PER_CHUNK = 2**19


def times_dense(matrix: Matrix, dense: Floats, n_threads: int) -> Floats:
    """Return a sparse or dense matrix times a thin dense one, in float32."""
    if sparse.issparse(matrix):
        product = products.panel_product(matrix, _pad(dense), False, n_threads)
        return np.ascontiguousarray(product[:, : dense.shape[1]])
    dense = dense.astype(np.float32, copy=False)
    if len(matrix) < min(matrix.shape[1], 4 * _LEAST_STEP) or not matrix.size * dense.size:
        return inner_products(matrix.T, dense, n_threads).astype(np.float32)
    step = max(_LEAST_STEP, _LEAST_WORK // dense.size)
    product = products.blas_product(matrix, dense, step, False, n_threads)
    return product.astype(np.float32, copy=False)


def transpose_times_dense(matrix: Matrix, dense: Floats, n_threads: int) -> Floats:
    """Return a sparse or dense matrix's transpose times a thin dense one, in float32."""
    if is_wide(matrix) and dense.size:
        return transposed_product(matrix, dense, n_threads)
    if not sparse.issparse(matrix):
        return times_dense(matrix.T, dense, n_threads)
    return products.panel_product(matrix, _pad(dense), True, n_threads)[:, : dense.shape[1]]


def is_wide(matrix: Matrix) -> bool:
    """Tell a dense matrix of float32 whose columns are enough to share among threads."""
    return not sparse.issparse(matrix) and matrix.dtype == np.float32 and matrix.shape[1] >= _WIDE


def inner_products(left: Floats, right: Floats, n_threads: int) -> Floats:
    """Return left' right in float64, for two tall dense matrices."""
    shape = left.shape[1], right.shape[1]
    if not left.size * right.size:
        return np.zeros(shape)
    least = max(_LEAST_STEP, 4 * min(shape), _LEAST_WORK // (shape[0] * shape[1]))
    step = max(least, -(-len(left) // _MOST_COPIES))
    return products.blas_product(left.T, right, step, True, n_threads)


def _pad(dense: Floats) -> Floats:
    """Return the matrix aligned, and with columns of zeros up to a whole number of panels."""
    n_rows, width = dense.shape
    if dense.flags.c_contiguous and width % PANEL_WIDTH == dense.ctypes.data % CACHE_LINE == 0:
        return dense
    padded = aligned_zeros((n_rows, width + -width % PANEL_WIDTH), np.float32)
    padded[:, :width] = dense
    return padded


def map_rows(function: Callable[[slice], Result], dense: Floats, n_threads: int) -> list[Result]:
    """Return what the function makes of each run of rows. The cuts follow from the shape alone."""
    return list(map_threads(function, row_chunks(dense, _VALUES_PER_CHUNK), n_threads))


def stacked_rows(parts: Sequence[Matrix], rows: Indices, n_threads: int) -> Matrix:
    """Return these rows of the parts' stack. The result may be the only part itself."""
    if all(map(sparse.issparse, parts)):
        return gather_rows(parts, rows, n_threads)
    return take_rows(stack(parts, axis=0), rows)
