"""The fixed scalings, and what every scaling needs: filled gaps, and values in float32."""

from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.moments import survey
from cdmafs._core import arrays
from cdmafs._core.arrays import density, or_one, row_chunks, store_by_density, to_dense, to_sparse
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Matrix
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
    if scaling is None:
        return store_by_density(values, dtype)
    if scaling == "standard" or (scaling == "unit" and density(values) > arrays.SPARSE_DENSITY):
        return _unit_dense_rows(values, dtype, standardize=scaling == "standard")
    # The cast to `dtype` waits until the rows have unit length, and so fit any floating range.
    X = to_sparse(values, np.result_type(values.dtype, dtype)).copy()
    if scaling == "tfidf":  # log((n + 1) / a column's count of non-zero values), which is never 0
        rarity = np.log((X.shape[0] + 1) / np.maximum(np.bincount(X.indices), 1))
        X.data *= (rarity / np.log(X.shape[0] + 1))[X.indices]
        X.eliminate_zeros()  # those that underflowed
    # The largest entry goes first, or the squares of extreme values leave the floating range.
    X.data /= np.repeat(abs(X).max(axis=1).toarray().ravel(), np.diff(X.indptr))
    X.data /= np.repeat(np.sqrt((X * X).sum(axis=1)), np.diff(X.indptr))
    return store_by_density(X, dtype)


def _unit_dense_rows(values: Matrix, dtype: Any, *, standardize: bool) -> Floats:
    """Scale chunk by chunk, so that the only copy of the view is the result."""
    chunks = row_chunks(scaled := np.empty(values.shape, dtype))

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
        part = (dense(rows) / unit - mean) / deviation if standardize else dense(rows)
        scaled[rows] = arrays.unit_rows(part / or_one(np.abs(part).max(axis=1, keepdims=True)))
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
    if sparse.issparse(X):  # only a column without zeros can have a large offset
        means = X.mean(axis=0) * (survey(X, 1).shares == 1)
        X = arrays.with_entries(X, X.data - means[X.indices])
    else:
        X = center(X)
    unit = float(abs(X).max()) or 1.0
    return (X / unit).astype(np.float32), unit


def filled(view: View) -> Matrix:
    """Return a view's values, with each gap at its column's mean or at the view's least value."""
    X = view.values
    if view.impute == "min":
        return fill_gaps(X, np.full(X.shape[1], survey(X, 1).least.min()))
    return fill_gaps(X, find_fills(X, "mean")) if view.impute else X


def find_fills(values: Matrix, impute: str) -> Floats:
    """Return each column's mean or least value. It is 0 where none is known."""
    columns = survey(values, 1)
    if impute == "min":
        return np.nan_to_num(columns.least, posinf=0)
    if sparse.issparse(values):
        sums = np.bincount(values.indices, np.nan_to_num(values.data), values.shape[1])
    else:  # row by row, as for sparse storage, so that both give the same bits
        sums = np.nansum(np.ascontiguousarray(values), axis=0, dtype=np.float64)
    means = sums / or_one(values.shape[0] - columns.gaps)
    return np.where(columns.least == columns.greatest, columns.least, means)  # exact, if constant


def fill_gaps(values: Matrix, fills: Floats, n_threads: int = 1) -> Matrix:
    """Return a copy with each NaN replaced by its column's fill."""
    filled = values.astype(arrays.precision_of(values), copy=True)
    if sparse.issparse(filled):
        is_gap = np.isnan(filled.data)
        filled.data[is_gap] = fills[filled.indices[is_gap]]
        filled.eliminate_zeros()
    else:
        np.copyto(filled, fills, where=np.isnan(filled), casting="same_kind")
    return filled
