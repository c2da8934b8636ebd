"""Winsorised z-scores, so that neither a column's unit nor a few of its values matter."""

from dataclasses import dataclass

import numpy as np

from cdmafs._compute.chunks import measure_columns
from cdmafs._core.arrays import or_one
from cdmafs._core.types import Floats
from cdmafs._kernels.entries import column_sums, z_scores

# Each round shrinks a lone outlier by about n / 8, so this many tame any code for "missing".
_MOST_ROUNDS = 6


@dataclass(frozen=True)
class ZScores:
    """Rows that hold each column's two limits, and its mean and standard deviation within them."""

    fitted: Floats

    @classmethod
    def fit(cls, dense: Floats, limits: Floats, n_threads: int) -> "ZScores":
        """Clip each column at its limit, in mean absolute deviations from its mean."""
        return cls(
            measure_columns(lambda part, at, count: _fit(part, limits[at], count), dense, n_threads)
        )

    @property
    def deviations(self) -> Floats:
        """The columns' standard deviations."""
        return self.fitted[3]

    def __call__(self, dense: Floats, n_threads: int) -> Floats:
        """Return the z-scores, in float32."""
        return z_scores(dense, self.fitted, n_threads)


def _fit(dense: Floats, limits: Floats, n_threads: int) -> Floats:
    (n, width), shares = dense.shape, np.full(len(dense), 1 / len(dense))
    fitted = np.repeat([[-np.inf], [np.inf], [0], [1]], width, axis=1)
    fitted[2], columns = column_sums(dense, n_threads, shares)[0], np.arange(width)
    for _ in range(_MOST_ROUNDS):
        part, own = dense if len(columns) == width else dense[:, columns], fitted.take(columns, 1)
        lows, highs, centers, spreads = own
        spreads[:] = 1
        spreads[:] = or_one(column_sums(part, n_threads, shares, fitted=own, sizes=True)[0])
        np.maximum(lows, centers - limits[columns] * spreads, out=lows)
        np.minimum(highs, centers + limits[columns] * spreads, out=highs)
        shifts, squares = column_sums(part, n_threads, fitted=own) / n
        deviations = spreads * np.sqrt(np.maximum(squares - shifts**2, 0))
        fitted[:, columns] = lows, highs, centers + shifts * spreads, or_one(deviations)
        # A gross outlier drags its column's mean, and sets its own limit. The other values then
        # lie together, to one side, and the column is clipped again about its new mean.
        if not len(columns := columns[np.abs(shifts) > 1 / 4]):
            break
    return fitted
