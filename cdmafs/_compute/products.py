"""Products of a sparse matrix, on threads."""

from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.types import Floats, Sparse
from cdmafs._kernels import diffusion, products


def times_dense(matrix: Sparse, dense: Floats, n_threads: int) -> Floats:
    """Return a square sparse matrix times a dense one of any width, in float32."""
    width = dense.shape[1]
    if padding := -width % diffusion.PANEL_WIDTH:
        dense = np.pad(dense, [(0, 0), (0, padding)])
    return np.ascontiguousarray(products.panel_product(matrix, dense, n_threads)[:, :width])


def times_pruned(left: Sparse, right: Sparse, keep: int, n_threads: int) -> Sparse:
    """Return a product of sparse matrices, with only the largest `keep` entries of each row."""
    columns, values = products.pruned_product(left, right, keep, n_threads)
    index_type: Any = np.int32 if 4 * values.size < 2**31 else np.int64
    starts = np.arange(0, values.size + 1, keep, dtype=index_type)
    shape = left.shape[0], right.shape[1]
    product = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)
    product.eliminate_zeros()
    return product
