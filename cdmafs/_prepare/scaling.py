"""The fixed scalings, and what every scaling needs: filled gaps, and values in float32."""

from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.moments import survey
from cdmafs._core.arrays import (
    SPARSE_DENSITY,
    convert_sparse,
    density,
    or_one,
    precision_of,
    row_chunks,
    store_by_density,
    to_dense,
    unit_rows,
    unit_sparse_rows,
    with_entries,
)
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Matrix, Sparse
from cdmafs._kernels.entries import column_sums
from cdmafs._kernels.rows import center
from cdmafs._system.limits import require_bytes

FIXED_SCALINGS = ("unit", "standard", "tfidf", None)
IMPUTATIONS = (None, "mean", "min")


def apply_fixed_scaling(view: View, scaling: str | None, dtype: Any, n_threads: int) -> Prepared:
    """Scale a view in a way that does not depend on the kind of its values."""
    values = filled(view)
    return Prepared.of(view, scale(values, scaling, dtype), survey(values, n_threads).varies)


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


def filled(view: View) -> Matrix:
    """Return a view's values, with each gap at its column's mean or at the view's least value."""
    if not view.impute:
        return view.values
    if view.impute == "mean":
        return fill_gaps(view.values, _exact_means(view.values))
    least = survey(view.values, 1).least
    return fill_gaps(view.values, np.full(len(least), least.min()))


def find_fills(values: Matrix, impute: str) -> Floats:
    """Return each column's mean or least value. It is 0 where none is known."""
    if impute == "mean":
        return _exact_means(values)
    return np.nan_to_num(survey(values, 1).least, posinf=0)


def fill_gaps(values: Matrix, fills: Floats, n_threads: int = 1) -> Matrix:
    """Return a copy with each NaN replaced by its column's fill."""
    filled = values.astype(precision_of(values), copy=True)
    if sparse.issparse(filled):
        is_gap = np.isnan(filled.data)
        filled.data[is_gap] = fills[filled.indices[is_gap]]
        filled.eliminate_zeros()
    else:
        np.copyto(filled, fills, where=np.isnan(filled), casting="same_kind")
    return filled


def _exact_means(values: Matrix) -> Floats:
    """Return the means of the known values, so that a constant column stays constant."""
    columns = survey(values, 1)
    if sparse.issparse(values):
        sums = np.bincount(values.indices, np.nan_to_num(values.data), values.shape[1])
    else:  # row by row, as for sparse storage, so that both give the same bits
        sums = np.nansum(np.ascontiguousarray(values), axis=0, dtype=np.float64)
    means = sums / or_one(values.shape[0] - columns.gaps)
    return np.where(columns.least == columns.greatest, columns.least, means)
