"""Put a view's columns and rows on the scale that the kernel expects."""

from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.subspace import center
from cdmafs._core.arrays import (
    SPARSE_DENSITY,
    column_counts,
    convert_sparse,
    density,
    or_one,
    row_chunks,
    store_by_density,
    to_dense,
    unit_sparse_rows,
    varying_columns,
)
from cdmafs._core.groups import center_within
from cdmafs._core.records import Scaled
from cdmafs._core.types import Floats, Indices, Matrix, Sparse
from cdmafs._prepare.adaptive import adapt
from cdmafs._system.memory import require_bytes

SCALINGS = ("auto", "unit", "standard", "tfidf", None)


def prepare(
    values: Matrix,
    scaling: str | None,
    dtype: Any,
    n_threads: int,
    sampled_rows: Indices | None = None,
) -> Scaled:
    """Scale a view as asked. "auto" works in float32 whatever `dtype` is, and takes a lazy view."""
    if scaling == "auto":
        return adapt(values, n_threads, sampled_rows)
    return Scaled(scale(values, scaling, dtype), varying_columns(values))


def without_batches(values: Matrix, batches: Indices | None, name: Any) -> Matrix:
    """Move every batch to the view's mean, for the stages that read the values themselves."""
    if batches is None:
        return values
    needed = 3 * values.dtype.itemsize * values.shape[0] * values.shape[1]
    cure = "Leave the scaling, objective and solver at their defaults, which keep it sparse."
    require_bytes(needed, f"Centring the batches of view {name!r}", cure)
    dense = to_dense(values)
    return center_within(dense, batches) + dense.mean(axis=0, dtype=np.float64).astype(dense.dtype)


def scale(values: Matrix, scaling: str | None, dtype: Any) -> Matrix:
    """Apply one of the fixed scalings, in `dtype`. All but None end with rows at unit length."""
    if scaling == "standard":
        return _unit_dense_rows(values, dtype, standardize=True)
    if scaling is None:
        return store_by_density(values, dtype)
    # Narrowing waits until the rows have unit length, and so fit any floating range.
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


def _chunk(values: Matrix, rows: slice) -> Floats:
    part = values[rows]
    return np.array(part.toarray() if sparse.issparse(part) else part, np.float64, order="C")


def _unit_dense_rows(values: Matrix, dtype: Any, *, standardize: bool) -> Floats:
    """Scale chunk by chunk, so that the only copy of the view is the result."""
    moments = _column_moments(values) if standardize else None
    scaled = np.empty(values.shape, dtype)
    for rows in row_chunks(values):
        part = _chunk(values, rows)
        if moments is None:
            part /= or_one(np.abs(part).max(axis=1, keepdims=True))
        else:
            unit, mean, deviation = moments
            part /= unit
            part -= mean
            part /= deviation
        scaled[rows] = part / or_one(np.sqrt(np.einsum("ij,ij->i", part, part)))[:, None]
    return scaled


def _column_moments(values: Matrix) -> tuple[Floats, Floats, Floats]:
    """Return each column's largest magnitude, and its mean and deviation in that unit.

    In that unit no square overflows, and a constant column centres to exactly zero.
    """
    chunks, n_rows = list(row_chunks(values)), values.shape[0]
    unit = or_one(np.max([np.abs(_chunk(values, rows)).max(axis=0) for rows in chunks], axis=0))
    mean = sum((_chunk(values, rows) / unit).sum(axis=0) for rows in chunks) / n_rows
    squares = sum(((_chunk(values, rows) / unit - mean) ** 2).sum(axis=0) for rows in chunks)
    return unit, mean, or_one(np.sqrt(squares / n_rows))


def in_single_precision(view: Scaled) -> tuple[Matrix, float]:
    """Return a view in float32, and the unit in which its distances are then measured."""
    X = view.values
    if view.is_adaptive:  # that scaling has left no large offset or extreme value
        return X, 1.0
    X = _center_full_columns(X) if sparse.issparse(X) else center(X)
    unit = float(abs(X).max()) or 1.0
    return (X / unit).astype(np.float32), unit


def _center_full_columns(matrix: Sparse) -> Sparse:
    """Centre the columns that have no zeros to keep, since only those can have a large offset."""
    means = matrix.mean(axis=0) * (column_counts(matrix) == matrix.shape[0])
    entries = matrix.data - means[matrix.indices]
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
