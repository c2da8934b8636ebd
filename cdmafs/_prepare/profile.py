"""Describe a view's values, as the adaptive scaling needs to know them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cdmafs._compute.chunks import Chunk, Chunks, sum_columns
from cdmafs._core.arrays import or_one
from cdmafs._core.records import Depth
from cdmafs._core.types import Floats, Matrix

# Between these shares of non-zero values, a view passes from counts of a common unit, in which a
# zero means "absent", to measurements that each have a unit of their own.
COUNTS_DENSITY, MEASUREMENTS_DENSITY = 0.4, 0.7
# Amounts cannot be negative. A view stops counting as amounts as this share of its values is.
_NEGATIVE_SHARE = 0.1
# Among fewer columns than about this, a factor common to all is as likely signal as depth.
FEW_COLUMNS = 50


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


def profile_sums(values: Matrix, n_rows: int, n_threads: int) -> Floats:
    """Return what these rows add to the profile of a view of `n_rows`."""

    def sums(chunk: Chunk) -> list[Floats]:
        x = working_values(chunk)
        sizes, is_zero = np.abs(x), x == 0
        logs = np.log(sizes + is_zero)
        counted = (~is_zero).astype(x.dtype), (x < 0).astype(x.dtype)
        terms = *counted, x / n_rows, sizes / n_rows, logs, logs**2
        return [chunk.column_sums(term) for term in terms]

    return sum_columns(sums, values, n_threads)


def profile(sums: Floats, n: int) -> Profile:
    """Describe a view of n rows from its `profile_sums`."""
    counts, negatives, mean, mean_size, logs, squares = sums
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


def find_depth(values: Matrix, kind: Profile, dtype: Any, n_threads: int) -> Depth:
    """Define a sample's depth, and regress each column on it.

    Depth is a row's total with every column in units of its typical non-zero value, so that a few
    large columns do not set it.
    """
    n, width = values.shape
    typical = kind.mean_size / or_one(kind.filled)
    weights = (typical > 0) / np.maximum(typical, np.finfo(dtype).tiny) / or_one(kind.filled.sum())
    if kind.amounts == 0:
        return Depth(np.zeros(width, dtype), np.zeros(width))
    weights = np.minimum(weights, np.finfo(dtype).max).astype(dtype)
    sums = _depth_sums(weights, n, values, n_threads)
    return Depth(weights, sums[:-1] / or_one(kind.mean_size) / or_one(sums[-1]))


def depth_shares(depth: Depth, kind: Profile) -> Floats:
    """Return how far each column is divided by depth. One that does not grow with it is not."""
    width = len(depth.slopes)
    return np.clip(depth.slopes, 0, 1) * kind.amounts * width**2 / (width**2 + FEW_COLUMNS**2)


def _depth_sums(weights: Floats, n: int, values: Matrix, n_threads: int) -> Floats:
    """Return what these rows add to each column's covariance with depth, and to its variance."""

    def sums(chunk: Chunk) -> Floats:
        sizes = np.abs(working_values(chunk))
        depths = chunk.row_sums(sizes, weights) - 1
        return np.append(chunk.column_sums(sizes, depths / n), depths @ depths / n)

    return Chunks(values, n_threads).sum(sums)


def working_values(chunk: Chunk) -> Floats:
    """Return a chunk's values to compute with. Dense ones may have large offsets: use float64."""
    return (
        chunk.values if chunk.values.ndim == 1 else np.ascontiguousarray(chunk.values, np.float64)
    )
