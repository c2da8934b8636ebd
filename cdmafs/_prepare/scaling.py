"""The fixed scalings, and the forms in which later stages read a scaled view."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.moments import survey
from cdmafs._compute.subspace import center
from cdmafs._core.arrays import (
    SPARSE_DENSITY,
    convert_sparse,
    density,
    or_one,
    precision_of,
    row_chunks,
    store_by_density,
    take_rows,
    to_dense,
    to_sparse,
    unit_rows,
    unit_sparse_rows,
    with_entries,
)
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Indices, Matrix, Sparse
from cdmafs._kernels.entries import column_sums, log_ratios, row_sums
from cdmafs._prepare.gaps import filled
from cdmafs._system.limits import require_bytes


@dataclass(frozen=True)
class FixedScaling:
    """A scaling that does not depend on the kind of values."""

    name: str | None

    def __call__(self, view: View, dtype: Any, n_threads: int) -> Prepared:
        """Scale a view that is in memory."""
        values = filled(view)
        return Prepared.of(view, scale(values, self.name, dtype), survey(values, n_threads).varies)


def scale(values: Matrix, scaling: str | None, dtype: Any) -> Matrix:
    """Apply one of the fixed scalings, in `dtype`. All but None end with rows at unit length."""
    if scaling == "standard":
        return _unit_dense_rows(values, dtype, standardize=True)
    if scaling is None:
        return store_by_density(values, dtype)
    # The cast to `dtype` waits until the rows have unit length, and so fit any floating range.
    wide = np.result_type(values.dtype, dtype)
    if scaling == "tfidf":
        return store_by_density(unit_sparse_rows(_weigh_by_rarity(values, wide)), dtype)
    if density(values) > SPARSE_DENSITY:
        return _unit_dense_rows(values, dtype, standardize=False)
    return convert_sparse(unit_sparse_rows(store_by_density(values, wide)), dtype)


def _weigh_by_rarity(values: Matrix, dtype: Any) -> Sparse:
    """Multiply each column by log((n + 1) / its count of non-zero values), which is never 0."""
    counts = sparse.csr_array(store_by_density(values, dtype), copy=True)
    frequency = np.bincount(counts.indices)
    rarity = np.log((counts.shape[0] + 1) / np.maximum(frequency, 1))
    counts.data *= (rarity / np.log(counts.shape[0] + 1))[counts.indices]
    counts.eliminate_zeros()  # those that underflowed
    return counts


def _unit_dense_rows(values: Matrix, dtype: Any, *, standardize: bool) -> Floats:
    """Scale chunk by chunk, so that the only copy of the view is the result."""
    scaled = np.empty(values.shape, dtype)
    chunks = row_chunks(scaled)

    def dense(rows: slice) -> Floats:
        return np.array(to_dense(values[rows]), np.float64, order="C")

    if standardize:
        # In units of its largest value no square overflows, and a constant column centres to 0.
        columns = survey(values, 1)
        unit = or_one(np.maximum(-columns.least, columns.greatest))
        mean = sum(column_sums(dense(rows) / unit, 1)[0] for rows in chunks) / len(scaled)
        squares = sum(column_sums(dense(rows) / unit - mean, 1)[1] for rows in chunks)
        deviation = or_one(np.sqrt(squares / len(scaled)))
    for rows in chunks:
        part = dense(rows)
        if standardize:
            scaled[rows] = unit_rows((part / unit - mean) / deviation)
        else:
            scaled[rows] = unit_rows(part / or_one(np.abs(part).max(axis=1, keepdims=True)))
    return scaled


def without_nuisance(view: Prepared) -> Matrix:
    """Remove batches and covariates but not the mean, for the stages that read the values."""
    if not view.has_nuisance:
        return view.values
    needed = 3 * view.values.dtype.itemsize * view.values.shape[0] * view.values.shape[1]
    cure = "Leave the scaling, objective and solver at their defaults, which keep it sparse."
    require_bytes(needed, f"Centring the batches of view {view.name!r}", cure)
    dense = to_dense(view.values)
    mean = dense.mean(axis=0, dtype=np.float64).astype(dense.dtype)
    return view.residuals(dense) + mean


def as_analysed(view: Prepared, rows: Indices, n_threads: int = 1) -> Matrix:
    """Return these rows in float32, as a routine analysis of an assay would see them.

    Counts are scaled to the median library size and go through log1p. Any other values stay as
    they were prepared.
    """
    counts = None if view.counts is None else view.counts(rows)
    if counts is None or not (counts := to_sparse(counts, precision_of(counts))).nnz:
        return take_rows(in_single_precision(view)[0], rows)
    counts, is_filled = with_entries(counts, np.abs(counts.data)), np.diff(counts.indptr) > 0
    totals = row_sums(counts, np.ones(counts.shape[1]), n_threads)
    # However a row was normalised, its least value is nearly always one count.
    least = np.minimum.reduceat(counts.data, counts.indptr[:-1][is_filled])
    size = min(np.median(totals[is_filled] / or_one(least)), 1e15)
    return with_entries(counts, log_ratios(counts, or_one(totals) / size, n_threads))


def in_single_precision(view: Prepared) -> tuple[Matrix, float]:
    """Return a view in float32, and the unit in which its distances are then measured."""
    X = view.values
    if view.is_normalized:
        return X, 1.0
    X = _center_full_columns(X) if sparse.issparse(X) else center(X)
    unit = float(abs(X).max()) or 1.0
    return (X / unit).astype(np.float32), unit


def _center_full_columns(matrix: Sparse) -> Sparse:
    """Centre the columns that have no zeros to keep, since only those can have a large offset."""
    means = matrix.mean(axis=0) * (survey(matrix, 1).shares == 1)
    return with_entries(matrix, matrix.data - means[matrix.indices])
