"""Helpers for dense and sparse arrays, and for their rows in numbered groups. None is one group."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.types import Floats, Indices, Mask, Matrix, Sparse

_VALUES_PER_CHUNK = 1 << 20
# Up to this share of non-zero values, a zero means "absent" and the view is held as sparse.
SPARSE_DENSITY = 0.5


def row_chunks(matrix: Matrix, size: int = _VALUES_PER_CHUNK) -> list[slice]:
    """Cut a matrix into runs of rows that each store about `size` values."""
    (n_rows, width), size = matrix.shape, max(size, 1)
    if sparse.issparse(matrix):
        cuts = np.searchsorted(matrix.indptr, np.arange(size, matrix.nnz, size))
    else:
        cuts = -(-np.arange(size, n_rows * width, size) // width)
    return [slice(*ends) for ends in pairwise(np.unique([0, *cuts, n_rows]).tolist())]


def precision_of(matrix: Matrix) -> np.dtype[Any]:
    """Return the floating type to compute in: float32 stays, and all else is float64."""
    is_single = matrix.dtype.kind == "f" and matrix.dtype.itemsize <= 4
    return np.dtype(np.float32 if is_single else np.float64)


def unit_rows(dense: Floats) -> Floats:
    """Return a copy whose rows have unit length, or stay zero."""
    return dense / or_one(np.sqrt(np.einsum("ij,ij->i", dense, dense)))[:, None]


def or_one(divisors: Floats | Indices) -> Floats:
    """Replace zeros by 1, so that a division leaves what has no size as it is."""
    return np.where(divisors > 0, divisors, 1)


def to_dense(matrix: Matrix) -> Floats:
    """Return a matrix as an ndarray, which may be the matrix itself."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def take_rows(matrix: Matrix, rows: Indices) -> Matrix:
    """Return these rows, which may be the matrix itself."""
    return matrix if np.array_equal(rows, np.arange(matrix.shape[0])) else matrix[rows]


def slice_rows(matrix: Matrix, rows: slice) -> Matrix:
    """Return a run of rows, without SciPy's pass over their entries."""
    if not sparse.issparse(matrix):
        return matrix[rows]
    starts = matrix.indptr[rows.start : rows.stop + 1]
    parts = matrix.data[starts[0] : starts[-1]], matrix.indices[starts[0] : starts[-1]]
    return sparse.csr_array((*parts, starts - starts[0]), (len(starts) - 1, matrix.shape[1]))


def stack(parts: Sequence[Matrix], axis: int) -> Matrix:
    """Join matrices, as a CSR array if any is sparse. The result may be the only part itself."""
    if len(parts) == 1:
        return parts[0]
    if not any(map(sparse.issparse, parts)):
        return np.concatenate(parts, axis)
    join = sparse.hstack if axis else sparse.vstack
    return join([sparse.csr_array(part) for part in parts], format="csr")


def store_by_density(values: Matrix, dtype: Any) -> Matrix:
    """Choose dense or sparse storage from the values alone. The result may be `values` itself.

    All later arithmetic follows this choice, so no result depends on the caller's container.
    """
    if density(values) > SPARSE_DENSITY:
        return np.ascontiguousarray(to_dense(values), dtype)
    return to_sparse(values, dtype)


def to_sparse(matrix: Matrix, dtype: Any) -> Sparse:
    """Return a matrix as a CSR array, which may be the matrix itself."""
    if sparse.issparse(matrix):
        if matrix.dtype != dtype:  # for which some entries may be too small
            (matrix := matrix.astype(dtype)).eliminate_zeros()
        return matrix
    return stack([_compress(matrix[rows].astype(dtype, "C")) for rows in row_chunks(matrix)], 0)


def _compress(dense: Floats) -> Sparse:
    """Convert to CSR, several times faster than SciPy does by way of coordinates."""
    n_rows, width = dense.shape
    places = np.flatnonzero(dense != 0).astype(np.int32)
    starts = np.searchsorted(places, np.arange(n_rows + 1) * width).astype(np.int32)
    columns = places - places // max(width, 1) * max(width, 1)
    return sparse.csr_array((dense.take(places), columns, starts), dense.shape)


def with_entries(matrix: Sparse, entries: Floats) -> Sparse:
    """Return a matrix that shares this one's structure, and holds other values."""
    other = sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
    other.has_sorted_indices = matrix.has_sorted_indices  # which takes a pass to find out
    return other


def density(values: Matrix) -> float:
    """Return the share of values that are not zero."""
    count = values.nnz if sparse.issparse(values) else np.count_nonzero(values)
    return count / (values.shape[0] * values.shape[1])


def largest(values: Floats | Indices, count: int, tie_breaks: Floats | None = None) -> Indices:
    """Return the positions of the largest values; the lower position wins a full tie."""
    near = np.arange(len(values))
    if 0 < count < len(values):  # only those that reach the count-th largest need sorting
        near = np.flatnonzero(~(-values > np.partition(-values, count - 1)[count - 1]))
    keys = (-values[near],) if tie_breaks is None else (-tie_breaks[near], -values[near])
    return near[np.lexsort(keys)[:count]]


def unmask(values: Floats, is_given: Mask, fill: float) -> Floats:
    """Put values where the mask is true, and `fill` elsewhere."""
    wide = np.full(len(is_given), fill)
    wide[is_given] = values
    return wide


def weighted_sum(matrices: Sequence[Sparse], weights: Floats) -> Sparse:
    """Add up sparse matrices, in their own precision."""
    factors = weights.astype(matrices[0].dtype)
    terms = (matrix * factor for matrix, factor in zip(matrices, factors, strict=True))
    return sum(terms, next(terms))


def membership(groups: Indices, n_groups: int, weights: Floats | None = None) -> Sparse:
    """Return the matrix that sums rows by group, in float32. A row of group -1 is left out."""
    rows = np.flatnonzero(groups >= 0)
    entries = np.ones(len(rows)) if weights is None else weights[rows]
    places = groups[rows].astype(np.int32), rows.astype(np.int32)
    return sparse.csr_array((entries.astype(np.float32), places), (n_groups, len(groups)))


def center_within(tall: Floats, groups: Indices | None) -> Floats:
    """Subtract from each row the mean of its group."""
    if groups is None:
        return tall - tall.mean(axis=0, dtype=np.float64).astype(tall.dtype)
    sizes = np.bincount(groups)
    means = membership(groups, len(sizes)).astype(np.float64) @ tall / or_one(sizes)[:, None]
    return tall - means.astype(tall.dtype)[groups]


def scatter_of_means(sums: Matrix, sizes: Indices) -> Floats:
    """Return the part of each column's sum of squares that its groups' means account for."""
    sums = sums.astype(np.float64)
    return (sums * sums).T @ (1 / or_one(sizes))


def renumbered(groups: Indices) -> Indices:
    """Return numbers from 0, without gaps, for the groups that occur."""
    return np.unique(groups, return_inverse=True)[1]


def batches_among(batches: Indices | None, rows: Indices) -> Indices | None:
    """Return these rows' batches, renumbered, or None if they are all of one."""
    own = None if batches is None else renumbered(batches[rows])
    return own if own is not None and own.any() else None
