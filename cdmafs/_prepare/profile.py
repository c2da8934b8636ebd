"""Describe a view's values, as the adaptive scaling needs to know them."""

from dataclasses import dataclass

import numpy as np

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._core.arrays import or_one, precision_of
from cdmafs._core.types import Floats, Matrix

# Between these shares of non-zero values, a view passes from counts of a common unit, in which a
# zero means "absent", to measurements that each have a unit of their own.
COUNTS_DENSITY, MEASUREMENTS_DENSITY = 0.4, 0.7
# Amounts cannot be negative. A view stops counting as amounts as this share of its values is.
_NEGATIVE_SHARE = 0.1
# Among fewer columns than about this, a factor common to all is as likely signal as depth.
_FEW_COLUMNS = 50


@dataclass(frozen=True)
class Profile:
    """What kind of values a view holds. The arrays have an entry for each column.

    Both kinds are degrees, from 0 to 1, so that a small change in the data has a small effect.
    """

    measurements: float  # how far each column has a unit of its own
    amounts: float  # how far values combine by multiplication, and so call for logarithms
    filled: Floats  # the share of values that are not zero
    mean: Floats
    mean_size: Floats  # of the absolute values
    log_mean: Floats  # of the absolute values that are not zero
    log_deviation: Floats


def profile(values: Matrix, n_threads: int) -> Profile:
    """Describe a view in one pass."""
    n = values.shape[0]

    def sums(chunk: Chunk) -> list[Floats]:
        x = working_values(chunk)
        sizes, is_zero = np.abs(x), x == 0
        logs = np.log(sizes + is_zero)
        terms = (~is_zero).astype(x.dtype), (x < 0).astype(x.dtype), x / n, sizes / n, logs, logs**2
        return [chunk.column_sums(term) for term in terms]

    counts, negatives, mean, mean_size, logs, squares = Chunks(values, n_threads).sum(sums)
    log_mean, filled = logs / or_one(counts), counts / n
    return Profile(
        measurements=float(
            np.interp(filled.mean(), (COUNTS_DENSITY, MEASUREMENTS_DENSITY), (0, 1))
        ),
        amounts=float(
            np.interp(negatives.sum() / max(counts.sum(), 1), (0, _NEGATIVE_SHARE), (1, 0))
        ),
        filled=filled,
        mean=mean,
        mean_size=mean_size,
        log_mean=log_mean,
        log_deviation=np.sqrt(np.maximum(squares / or_one(counts) - log_mean**2, 0)),
    )


def find_depths(values: Matrix, kind: Profile, n_threads: int) -> tuple[Floats, Floats]:
    """Return each sample's depth / mean depth - 1, and each column's share in it.

    Depth is a row's total with every column in units of its typical non-zero value, so that a few
    large columns do not set it. A column's share is its regression slope on depth, from 0 to 1: a
    measurement that does not grow with depth is then left alone.
    """
    n, width = values.shape
    if kind.amounts == 0:
        return np.zeros(n), np.zeros(width)
    chunks, typical = Chunks(values, n_threads), kind.mean_size / or_one(kind.filled)
    smallest = np.finfo(precision_of(values)).tiny
    weights = 1 / np.maximum(typical, smallest) * (typical > 0)
    depths = chunks.stack(lambda chunk: chunk.row_sums(np.abs(working_values(chunk)), weights))
    depths = depths / or_one(depths.mean(dtype=np.float64)) - 1
    covariances = chunks.sum(
        lambda chunk: chunk.column_sums(np.abs(working_values(chunk)), depths[chunk.rows] / n)
    )
    slopes = covariances / or_one(kind.mean_size) / or_one(depths.var())
    return depths, np.clip(slopes, 0, 1) * kind.amounts * width**2 / (width**2 + _FEW_COLUMNS**2)


def working_values(chunk: Chunk) -> Floats:
    """Return a chunk's values to compute with. Dense ones may have large offsets: use float64."""
    return (
        chunk.values if chunk.values.ndim == 1 else np.ascontiguousarray(chunk.values, np.float64)
    )
