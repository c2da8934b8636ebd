"""Give back the zeros that a pseudocount or a log-ratio took from sparse counts."""

import numpy as np

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._core.arrays import density, precision_of, row_chunks, stack, store_by_density, to_dense
from cdmafs._core.types import Floats, Matrix
from cdmafs._prepare.profile import FEW_COLUMNS, MEASUREMENTS_DENSITY


def restore_zeros(values: Matrix, n_threads: int) -> Matrix:
    """Subtract each row's least value, if it stands for zero. Return any other view itself.

    Left in place, it would differ between rows by their depth, and every rare column would be a
    copy of it.
    """
    width = values.shape[1]
    if density(values) <= MEASUREMENTS_DENSITY or width < FEW_COLUMNS:
        return values
    least, counts = _count_least(values, n_threads).T
    # Rounded values and copied columns tie too, but only a few times, or only in some rows.
    if not least.any() or np.quantile(counts, width**-0.5) < np.sqrt(width):
        return values
    # One pseudocount shifts all rows alike, and depth shifts each by its own amount. A few shared
    # levels are those of a scale, such as copy numbers, and their differences are the data.
    if 1 < len(np.unique(least[counts >= np.sqrt(width)])) <= np.sqrt(len(least)):
        return values
    return subtract_least(values)


def _count_least(values: Matrix, n_threads: int) -> Floats:
    """Return each row's least value, beside how often it occurs there."""

    def count(chunk: Chunk) -> Floats:
        least = chunk.values.min(axis=1)
        return np.c_[least, np.count_nonzero(chunk.values == least[:, None], axis=1)]

    return Chunks(to_dense(values), n_threads).stack(count)


def subtract_least(values: Matrix) -> Matrix:
    """Subtract each row's least value."""
    dense, dtype, parts = to_dense(values), precision_of(values), []
    for rows in row_chunks(dense):
        part = dense[rows].astype(dtype)
        parts.append(store_by_density(part - part.min(axis=1, keepdims=True), dtype))
    return stack(parts, axis=0)
