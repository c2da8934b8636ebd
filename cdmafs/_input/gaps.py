"""Fill the scattered missing values of a view."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cdmafs._core.arrays import precision_of, row_chunks
from cdmafs._core.types import Floats, Indices, Matrix

IMPUTATIONS = (None, "mean", "min")


def impute_gaps(values: Matrix, impute: str | None) -> Matrix:
    """Return a copy in which NaN is its column's mean, or the view's least value."""
    fills = _exact_means(values) if impute == "mean" else KnownValues.of(values).fills(impute)
    return fill_gaps(values, fills)


@dataclass(frozen=True)
class KnownValues:
    """Column counts and sums, and the minimum, ignoring NaN. Blocks of rows combine by `+`."""

    counts: Indices
    sums: Floats
    least: float

    @classmethod
    def of(cls, values: Matrix) -> "KnownValues":
        """Summarise a matrix."""
        n, width = values.shape
        if not sparse.issparse(values):
            first, *rest = (cls._of_dense(values[rows]) for rows in row_chunks(values))
            return sum(rest, first)
        is_gap = np.isnan(values.data)
        return cls(
            n - np.bincount(values.indices[is_gap], minlength=width),
            np.bincount(values.indices[~is_gap], values.data[~is_gap], width).astype(float),
            float(values.data[~is_gap].min(initial=0 if values.nnz < n * width else np.inf)),
        )

    @classmethod
    def _of_dense(cls, values: Floats) -> "KnownValues":
        values = values.astype(np.float64, copy=False)
        is_known = ~np.isnan(values)
        least = float(values.min(where=is_known, initial=np.inf))
        return cls(is_known.sum(axis=0), values.sum(axis=0, where=is_known), least)

    def __add__(self, other: "KnownValues") -> "KnownValues":
        least = min(self.least, other.least)
        return KnownValues(self.counts + other.counts, self.sums + other.sums, least)

    def fills(self, impute: str | None) -> Floats:
        """Return the value for each column's gaps."""
        if impute == "min":
            return np.full(len(self.sums), self.least)
        return self.sums / np.maximum(self.counts, 1)


def fill_gaps(values: Matrix, fills: Floats) -> Matrix:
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
    """Return the means of the columns with gaps, so that a constant column stays constant."""
    values = values.tocsc() if sparse.issparse(values) else values
    means = np.zeros(values.shape[1])
    for column in range(values.shape[1]):
        if sparse.issparse(values):
            stored = values.data[values.indptr[column] : values.indptr[column + 1]]
        else:
            stored = values[:, column]
        holes = np.isnan(stored)
        if holes.any():
            # Zeros are left out of the sum, so that dense and sparse storage give the same bits.
            known, n_known = stored[~holes & (stored != 0)], values.shape[0] - holes.sum()
            is_constant = len(known) == n_known > 0 and known.min() == known.max()
            mean = (known.astype(np.float64) / max(n_known, 1)).sum()
            means[column] = known[0] if is_constant else mean
    return means
