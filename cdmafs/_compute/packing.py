"""Lay a view out as the kernels read it, and cut its pairs of samples into work for them.

The kernels need the dot product of each pair of samples. A *tile* is a rectangle of those pairs,
one run of samples against another, and BLAS gives the dense columns' share of it in one matrix
product. The sparse columns' share is found for one sample at a time, in one of two ways:

- *Scatter*: for each of its entries, add to the sums of just the samples that have that column.
- *Strip*: copy a few of the other samples into a dense array, zeros included, and multiply each of
  its entries with all of them at once.

A tile is what a thread holds in cache, a *task* what it sums alone, and a *shard* the least that a
cluster's worker takes. The cuts follow from the data alone, which fixes the order of every sum.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.arrays import center_within, with_entries
from cdmafs._core.types import Floats, Indices, Mask, Matrix, Sparse
from cdmafs._kernels import pairs
from cdmafs._kernels.job import simd_form
from cdmafs._kernels.pairs import BYTES_PER_STRIP_COLUMN

MAX_TASKS = 256
_MAX_SHARDS = 32

# All empirical. Costs are in nanoseconds of one core, and only their rough size matters.
_DENSE_HEIGHT, _DENSE_WIDTH = 128, 1024
_MIXED_HEIGHT = 32
_SPARSE_HEIGHT = 8
_STRIP_HEIGHT = 1024
_PAIR_COST, _DENSE_COST, _SPARSE_COST, _ENTRY_COST = 2.5, 0.1, 1.3, 25.0
_MIN_TASK_COST = 100_000
_MIN_COST_PER_OUTPUT = 30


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
        return _assemble(center_within(matrix, None), nothing, np.arange(width), True)
    counts = np.bincount(matrix.indices, minlength=width)
    is_full = counts == n_rows
    is_dense = _choose_dense_columns(counts / n_rows, matrix.dtype)
    dense = matrix[:, is_dense].toarray(order="C")
    dense -= dense.mean(axis=0, dtype=np.float64).astype(dense.dtype) * is_full[is_dense]
    # With the columns in order of frequency, a row's loops have lengths that a CPU can foresee.
    others = np.flatnonzero(~is_dense)
    others = others[np.argsort(-counts[others], kind="stable")]
    by_row = matrix.tocsc()[:, others].tocsr()
    order = np.append(np.flatnonzero(is_dense), others)
    return _assemble(dense, by_row, order, bool(is_full.any()))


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


@dataclass(frozen=True)
class Tiling:
    """Tiles as rows of (top, bottom, left, right), and tasks as rows of (first, stop) tile."""

    tiles: Indices
    tasks: Indices
    height: int
    width: int

    @property
    def shards(self) -> Indices:
        """The first task of each shard, and the end."""
        n_shards = min(len(self.tasks), _MAX_SHARDS)
        return np.arange(n_shards + 1, dtype=np.int64) * len(self.tasks) // n_shards


def tile_pairs(packed: Packed) -> Tiling:
    """Cover the pairs j < i."""
    n_samples, n_dense = packed.dense.shape
    if packed.uses_strips:
        tiles = _strips(n_samples, BYTES_PER_STRIP_COLUMN // packed.dtype.itemsize)
    elif packed.by_row.nnz == 0:
        tiles = _triangle(n_samples, _DENSE_HEIGHT, _DENSE_WIDTH)
    else:
        # A sparse column is scattered in one go, so its tiles reach across all earlier samples.
        tiles = _triangle(n_samples, _MIXED_HEIGHT if n_dense else _SPARSE_HEIGHT, n_samples)
    heights, widths = tiles[:, 1] - tiles[:, 0], tiles[:, 3] - tiles[:, 2]
    areas = heights * widths.astype(float)
    steps_per_pair = (packed.run_stops - packed.run_starts).sum() / areas.sum()
    costs = areas * (_PAIR_COST + _DENSE_COST * n_dense + _SPARSE_COST * steps_per_pair)
    costs += _ENTRY_COST * np.diff(packed.by_row.indptr[tiles[:, :2]]).ravel()
    # Tasks have equal costs, and each is worth waking a thread and summing for.
    spent, n_outputs = np.cumsum(costs), len(packed.order) + n_samples
    affordable = spent[-1] / max(_MIN_TASK_COST, _MIN_COST_PER_OUTPUT * n_outputs)
    n_tasks = min(MAX_TASKS, 2 ** int(np.log2(max(affordable, 1))))
    cuts = np.searchsorted(spent - costs / 2, np.arange(1, n_tasks) * spent[-1] / n_tasks)
    bounds = np.unique([0, *cuts, len(costs)]).astype(np.int64)
    tasks = np.column_stack([bounds[:-1], bounds[1:]])
    return Tiling(tiles.astype(np.int64), tasks, int(heights.max()), int(widths.max()))


def _triangle(n_samples: int, height: int, width: int) -> Indices:
    bottoms = np.minimum(np.arange(height, n_samples + height, height), n_samples)
    counts = -(-bottoms // width)
    strip = np.repeat(np.arange(len(bottoms)), counts)
    place = np.arange(len(strip)) - np.repeat(np.cumsum(counts) - counts, counts)
    bottom, count = bottoms[strip], counts[strip]
    left, right = place * bottom // count, (place + 1) * bottom // count
    return np.column_stack([strip * height, bottom, left, right])


def _strips(n_samples: int, width: int) -> Indices:
    lefts = np.arange(0, n_samples, width)
    tops = [np.arange(left, n_samples, _STRIP_HEIGHT) for left in lefts]
    top, left = np.concatenate(tops), np.repeat(lefts, list(map(len, tops)))
    return np.column_stack([top, top + _STRIP_HEIGHT, left, left + width]).clip(max=n_samples)
