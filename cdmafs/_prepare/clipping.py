"""Centre and clip a dense view's measurements, so that a few values do not own a column."""

from dataclasses import dataclass

import numpy as np

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._core.arrays import or_one
from cdmafs._core.types import Floats
from cdmafs._prepare.profile import COUNTS_DENSITY, MEASUREMENTS_DENSITY, Profile

LARGEST = 1e15  # whose square float32 can still add up
# Each round shrinks a lone outlier by about n / 8, so this many tame any that float32 can hold.
_MOST_CLIPS = 6


@dataclass(frozen=True)
class Clipping:
    """What was done to each column, so that it can be done to further rows."""

    shifts: Floats
    lows: Floats
    highs: Floats
    deviations: Floats  # that are left
    filled: Floats  # the share of values that are not zero, or were not before they were shifted

    def apply(self, dense: Floats) -> None:
        """Shift and clip, in place."""
        dense -= self.shifts
        np.clip(dense, self.lows, self.highs, out=dense)


@dataclass(frozen=True)
class Clip:
    """How to clip."""

    limit: float = 4  # in mean absolute deviations: 3.2 sigma for normal values
    finds_shifted_zeros: bool = True

    def fit(self, dense: Floats, offsets: Floats, kind: Profile, n_threads: int) -> Clipping:
        """Centre and clip columns in place. `offsets` have been taken from them already."""
        sums = Chunks(dense, n_threads).sum(lambda chunk: chunk.column_sums(chunk.values))
        means: Floats = sums / len(dense)
        filled = kind.filled
        if self.finds_shifted_zeros:
            filled = _discount_shifted_zeros(filled, dense, means, n_threads)
        # Where most values are zero, the deviation that matters is that of the others.
        factors = self.limit / or_one(filled) / kind.measurements
        shifts = kind.measurements * (means + offsets) - offsets
        limits, means, deviations = _clip(dense, shifts, factors, n_threads)
        lows, highs = -limits, limits.copy()
        # A gross outlier moves its column's mean and sets its own limit. The other values then
        # lie together, well away from zero, and the column is clipped again about its new mean.
        columns = np.arange(dense.shape[1])
        for _ in range(_MOST_CLIPS):
            is_full = filled[columns] > MEASUREMENTS_DENSITY
            is_dragged = (np.abs(means) > limits / (4 * self.limit)) & is_full
            if kind.measurements < 1 or not is_dragged.any():
                break
            columns, further = columns[is_dragged], means[is_dragged]
            part = dense.take(columns, axis=1)
            limits, means, deviations[columns] = _clip(part, further, factors[columns], n_threads)
            dense[:, columns] = part
            shifts[columns] += further
            for ends in lows, highs:
                ends[columns] = np.clip(ends[columns] - further, -limits, limits)
        return Clipping(shifts.astype(np.float32), lows, highs, deviations, filled)


def _discount_shifted_zeros(filled: Floats, dense: Floats, means: Floats, n_threads: int) -> Floats:
    """Estimate the columns' shares of non-zero values, if the view was sparse before a shift.

    Sparse counts that were centred, or had a covariate regressed out, have no zeros left, and their
    counts would pass for outliers. Few of their values lie above the mean, where others have half.
    """
    n, means = len(dense), means.astype(np.float32)
    by_row = np.empty(n, np.float32)

    def count(chunk: Chunk) -> Floats:
        is_above = (chunk.values > means).astype(np.float32)
        by_row[chunk.rows] = is_above.sum(axis=1)
        return chunk.column_sums(is_above)

    above = Chunks(dense, n_threads).sum(count) / n
    typical = 2 * float(np.median(by_row)) / max(int(np.count_nonzero(above)), 1)
    if typical == 0:  # a few outlying rows have raised the means
        return filled
    fullness = np.interp(typical, (COUNTS_DENSITY, MEASUREMENTS_DENSITY), (0, 1))
    estimate = np.minimum(filled, 2 * np.minimum(above, 1 - above))
    return fullness * filled + (1 - fullness) * estimate


def _clip(
    dense: Floats, shifts: Floats, factors: Floats, n_threads: int
) -> tuple[Floats, Floats, Floats]:
    """Shift the columns, and clip them at a multiple of their mean size, in place.

    Returns the limits, and the means and standard deviations that are left.
    """
    n, chunks, shifts = len(dense), Chunks(dense, n_threads), shifts.astype(np.float32)

    def shift(chunk: Chunk) -> Floats:
        chunk.values -= shifts
        return chunk.column_sums(np.abs(chunk.values))

    limits = np.minimum(factors * chunks.sum(shift) / n, LARGEST).astype(np.float32)

    def clip(chunk: Chunk) -> list[Floats]:
        x = np.clip(chunk.values, -limits, limits, out=chunk.values)
        return [chunk.column_sums(x), chunk.column_sums(x * x)]

    means, squares = chunks.sum(clip) / n
    return limits, means, np.sqrt(np.maximum(squares - means**2, 0))
