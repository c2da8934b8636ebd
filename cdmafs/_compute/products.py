"""Matrix products on threads, whose bits do not depend on the number of threads."""

from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.threads import map_threads, sum_threads
from cdmafs._core.arrays import row_chunks
from cdmafs._core.types import Floats, Matrix, Sparse
from cdmafs._kernels import products
from cdmafs._kernels.diffusion import PANEL_WIDTH
from cdmafs._kernels.job import aligned_zeros

_VALUES_PER_SLICE = 2**18
# Each group of rows sums into a copy of the result, which must be small beside the group's work.
_MOST_GROUPS, _ENTRIES_PER_OUTPUT_ROW = 16, 32


def times_dense(matrix: Matrix, dense: Floats, n_threads: int) -> Floats:
    """Return a sparse or dense matrix times a thin dense one, in float32."""
    if sparse.issparse(matrix):
        product = products.panel_product(matrix, _pad(dense), n_threads)
        return np.ascontiguousarray(product[:, : dense.shape[1]])
    dense = dense.astype(np.float32, copy=False)
    if matrix.shape[0] < matrix.shape[1]:
        return inner_products(matrix.T, dense, n_threads).astype(np.float32)
    out = np.empty((matrix.shape[0], dense.shape[1]), np.float32)
    parts = _slices(matrix, dense)
    list(map_threads(lambda rows: np.matmul(matrix[rows], dense, out=out[rows]), parts, n_threads))
    return out


def transpose_times_dense(matrix: Matrix, dense: Floats, n_threads: int) -> Floats:
    """Return a sparse or dense matrix's transpose times a thin dense one, in float32."""
    if not sparse.issparse(matrix):
        return times_dense(matrix.T, dense, n_threads)
    width = matrix.shape[1]
    n_groups = np.clip(matrix.nnz // (_ENTRIES_PER_OUTPUT_ROW * width), 1, _MOST_GROUPS)
    by_group = products.transposed_panel_product(matrix, _pad(dense), n_groups, n_threads)
    by_panel = by_group.sum(axis=0) if n_groups > 1 else by_group[0]
    return by_panel.transpose(1, 0, 2).reshape(width, -1)[:, : dense.shape[1]]


def inner_products(left: Floats, right: Floats, n_threads: int) -> Floats:
    """Return left' right in float64, for two tall dense matrices."""
    return sum_threads(lambda rows: left[rows].T @ right[rows], _slices(left, right), n_threads)


def times_pruned(left: Sparse, right: Sparse, keep: int, n_threads: int) -> Sparse:
    """Return a product of sparse matrices, with only the largest `keep` entries of each row."""
    columns, values = products.pruned_product(left, right, keep, n_threads)
    index_type: Any = np.int32 if 4 * values.size < 2**31 else np.int64
    starts = np.arange(0, values.size + 1, keep, dtype=index_type)
    shape = left.shape[0], right.shape[1]
    product = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)
    product.eliminate_zeros()
    return product


def _pad(dense: Floats) -> Floats:
    """Return an aligned copy, with columns of zeros up to a whole number of panels."""
    n_rows, width = dense.shape
    padded = aligned_zeros((n_rows, width + -width % PANEL_WIDTH), np.float32)
    padded[:, :width] = dense
    return padded


def _slices(tall: Floats, other: Floats) -> list[slice]:
    height = max(4 * other.shape[1], _VALUES_PER_SLICE // max(tall.shape[1], 1), 1)
    return row_chunks(tall, height * tall.shape[1])
