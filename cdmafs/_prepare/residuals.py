"""Recover what can be recovered of sparse counts from their z-scores or residuals."""

from dataclasses import dataclass

import numpy as np

from cdmafs._core.arrays import or_one, row_chunks, to_dense
from cdmafs._core.types import Floats, Matrix


@dataclass(frozen=True)
class Uncentering:
    """Values below their column's mean were zeros, and the others are measured from those."""

    zeros: Floats  # each column's mean negative value
    units: Floats  # how far the mean of the others lies above it

    @classmethod
    def fit(cls, dense: Floats) -> "Uncentering":
        """Fit to columns of mean zero."""
        below, above = (
            dense.sum(axis=0, where=side, dtype=np.float64) / or_one(side.sum(axis=0))
            for side in (dense < 0, dense > 0)
        )
        return cls(below, or_one(above - below))

    def __call__(self, values: Matrix) -> Floats:
        """Return the counts, each row to some scale."""
        dense = to_dense(values)
        counts = np.zeros(dense.shape, np.float32)
        for rows in row_chunks(dense):
            counts[rows] = np.where(dense[rows] > 0, (dense[rows] - self.zeros) / self.units, 0)
        return counts
