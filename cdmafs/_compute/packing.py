"""Lay a view out as the kernels read it: dense columns for BLAS, and sparse ones.

The kernels need the dot product of each pair of samples. A *tile* is a rectangle of those pairs,
one run of samples against another, and BLAS gives the dense columns' share of it in one matrix
product. The sparse columns' share is found for one sample at a time, in one of two ways:

- *Scatter*: for each of its entries, add to the sums of just the samples that have that column.
- *Strip*: copy a few of the other samples into a dense array, zeros included, and multiply each of
  its entries with all of them at once.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.arrays import with_entries
from cdmafs._core.types import Floats, Indices, Mask, Matrix, Sparse
from cdmafs._kernels import pairs
from cdmafs._kernels.job import simd_form


@dataclass(frozen=True)
class Packed:
    """A view with its dense columns first. Distances between its rows are the view's own."""

    dense: Floats
    by_row: Sparse  # the sparse columns
    by_column: Sparse  # their transpose
    # For each entry of `by_row`, the entries of `by_column` that it is paired with: those of
    # its column that lie in earlier rows.
    run_starts: Indices
    run_stops: Indices
    order: Indices  # the view's column at each packed position
    is_centered: bool
    uses_strips: bool  # whether the sparse columns are multiplied in dense strips, or scattered

    @property
    def dtype(self) -> np.dtype[Any]:
        """The floating type of all values."""
        return self.dense.dtype

    def restrict(self, columns: Indices) -> "Packed":
        """Drop all of the view's columns but these."""
        keep = np.isin(self.order, columns, kind="table")
        in_dense, in_sparse = np.split(keep, [self.dense.shape[1]])
        dense, by_row = self.dense.compress(in_dense, axis=1), self.by_row[:, in_sparse]
        return _assemble(dense, by_row, self.order[keep], self.is_centered)

    def weigh(self, weights: Floats, n_threads: int) -> "Weighted":
        """Multiply each of the view's columns' squared differences by a weight."""
        on_dense, on_sparse = np.split(weights[self.order], [self.dense.shape[1]])
        scaled, norms = pairs.weigh(self, on_dense, on_sparse, n_threads)
        return Weighted(self, scaled, norms, on_sparse)


@dataclass(frozen=True)
class Weighted:
    """A packed view under column weights."""

    packed: Packed
    scaled: Floats  # the dense columns of non-zero weight, times the weights' roots
    norms: Floats  # each row's weighted squared length
    sparse_weights: Floats


def pack(matrix: Matrix) -> Packed:
    """Pack a view as `store_by_density` holds it.

    Columns that have no zeros to keep are centred, or a large offset would cancel the distances.
    """
    n_rows, width = matrix.shape
    if not sparse.issparse(matrix):
        nothing = sparse.csr_array((n_rows, 0), dtype=matrix.dtype)
        return _assemble(matrix - _means(matrix), nothing, np.arange(width), True)
    counts = np.bincount(matrix.indices, minlength=width)
    is_full = counts == n_rows
    is_dense = _choose_dense_columns(counts / n_rows, matrix.dtype)
    dense = matrix[:, is_dense].toarray(order="C")
    dense -= _means(dense) * is_full[is_dense]
    # With the columns in order of frequency, a row's loops have lengths that a CPU can foresee.
    others = np.flatnonzero(~is_dense)
    others = others[np.argsort(-counts[others], kind="stable")]
    by_row = matrix.tocsc()[:, others].tocsr()
    order = np.append(np.flatnonzero(is_dense), others)
    return _assemble(dense, by_row, order, bool(is_full.any()))


def _means(dense: Floats) -> Floats:
    return dense.mean(axis=0, dtype=np.float64).astype(dense.dtype)


def _assemble(dense: Floats, by_row: Sparse, order: Indices, is_centered: bool) -> Packed:
    # Transposing the entries' numbers, in place of their values, tells where each one lands.
    entries = np.arange(by_row.nnz)
    moved = sparse.csr_array((entries, by_row.indices, by_row.indptr), by_row.shape).tocsc().T
    by_column = with_entries(moved, by_row.data[moved.data])
    run_starts, run_stops = moved.indptr.astype(np.int64)[by_row.indices], np.empty_like(entries)
    run_stops[moved.data] = entries
    scatter, strip, _ = _column_costs(np.diff(moved.indptr) / len(dense), dense.dtype)
    uses_strips = bool(strip.sum() + _STRIP_OVERHEAD < scatter.sum())
    return Packed(dense, by_row, by_column, run_starts, run_stops, order, is_centered, uses_strips)


# Nanoseconds of one core, for one pair of samples in a value and gradient. Empirical.
_SCATTER = 2.4  # for each column in which both samples have an entry
# These two are for float32 with AVX-512, and grow as fewer values fit in a vector.
_STRIP = 0.16  # for each entry of one sample
_BLAS = 0.065  # for each column
_SLOWDOWNS = {"avx512": 1.0, "avx2": 1.3, "baseline": 2.5}
# What strips add to each pair, through their short rows.
_STRIP_OVERHEAD = 3.0
# Beyond this many columns, a strip is larger than a core's cache, and costs twice as much.
_CACHED_STRIP_COLUMNS = 2500
# Fewer dense columns than this do not repay the tile that they need.
_LEAST_DENSE_COLUMNS = 16


def _choose_dense_columns(shares: Floats, dtype: np.dtype[Any]) -> Mask:
    """Tell which columns go to BLAS, from each one's share of non-zero values."""
    scatter, strip, blas = _column_costs(shares, dtype)
    with_scatter, with_strips = (np.minimum(costs, blas).sum() for costs in (scatter, strip))
    by_strips = with_strips + _STRIP_OVERHEAD < with_scatter
    is_dense = (shares == 1) | (blas < (strip if by_strips else scatter))
    return is_dense if is_dense.sum() >= _LEAST_DENSE_COLUMNS else shares == 1


def _column_costs(shares: Floats, dtype: np.dtype[Any]) -> tuple[Floats, Floats, float]:
    slowdown = _SLOWDOWNS[simd_form()] * dtype.itemsize / 4
    strip = _STRIP * (1 if len(shares) <= _CACHED_STRIP_COLUMNS else 2)
    return _SCATTER * shares**2, strip * slowdown * shares, _BLAS * slowdown
