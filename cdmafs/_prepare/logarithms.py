"""Take the logarithms of amounts, and remove each sample's depth. A NaN stays a NaN."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cdmafs._compute.moments import Survey, survey
from cdmafs._compute.products import map_rows
from cdmafs._core.arrays import or_one, with_entries
from cdmafs._core.types import Floats, Matrix, Sparse
from cdmafs._kernels.entries import column_sums, log_ratios, row_sums
from cdmafs._prepare.kinds import LARGEST_LOGARITHM


@dataclass(frozen=True)
class LogCounts:
    """log(1 + x / size factor), which is the same for a row and for any multiple of it."""

    weights: Floats | None = None  # under these a row adds up to its size factor, or else that is 1
    gap_shares: Floats | None = None  # if there are gaps: each column's share of that sum

    @classmethod
    def fit(cls, values: Matrix, columns: Survey, n_threads: int) -> "LogCounts":
        """Fit to counts, at any depth."""
        n, filled, ones = values.shape[0], columns.shares, np.ones(values.shape[1])
        gap_shares = filled / or_one(filled.sum()) if columns.gaps.any() else None
        totals, seen = row_sums(values, ones, n_threads, sizes=True), _seen(values, gap_shares)

        # The least-squares estimate of depth weighs each column by its mean over its variance. So
        # neither a few large columns nor a group's markers set it.
        means, squares = column_sums(values, n_threads, seen / or_one(totals), sizes=True) / n
        weights = means / or_one(np.maximum(squares - means**2, squares / len(filled)))
        weights /= or_one(weights.max())

        # The mean of the ratios that are not zero becomes 1, where log(1 + x) begins to bend.
        total = (totals / cls(weights, gap_shares).size_factors(values, n_threads)).sum()
        return cls(weights * total / or_one(n * filled.sum()), gap_shares)

    @classmethod
    def at_median_depth(cls, counts: Sparse, n_threads: int) -> "LogCounts":
        """Fit the usual normalisation, which brings each row's total to the median one."""
        ones, gap_shares = np.ones(counts.shape[1]), None
        if np.isnan(counts.data).any():
            n_known = counts.shape[0] - survey(counts, n_threads).gaps
            means = column_sums(counts, n_threads, sizes=True)[0] / or_one(n_known)
            gap_shares = means / or_one(means.sum())
        totals = cls(ones, gap_shares).size_factors(counts, n_threads)
        # However a row was normalised, its least value is nearly always one count.
        is_filled = np.diff(counts.indptr) > 0
        least = np.fmin.reduceat(np.abs(counts.data), counts.indptr[:-1][is_filled])
        return cls(ones / min(np.median(totals[is_filled] / or_one(least)), 1e15), gap_shares)

    def __call__(self, values: Matrix, n_threads: int) -> Matrix:
        """Return the logarithms, in float32. A negative value keeps its sign."""
        logs = log_ratios(values, self.size_factors(values, n_threads), n_threads)
        return with_entries(values, logs) if sparse.issparse(values) else logs

    def size_factors(self, values: Matrix, n_threads: int) -> Floats:
        """Return each row's depth."""
        if self.weights is None:
            return np.ones(values.shape[0])
        sums = row_sums(values, self.weights, n_threads, sizes=True)
        return or_one(sums / _seen(values, self.gap_shares))


def _seen(values: Matrix, gap_shares: Floats | None) -> Floats | float:
    """Return the share of each row's expected sum that its known values give."""
    if gap_shares is None:
        return 1.0
    is_gap = np.isnan(values.data if sparse.issparse(values) else values)
    gaps = with_entries(values, is_gap) if sparse.issparse(values) else is_gap
    return or_one(1 - row_sums(gaps, gap_shares, 1))


def find_floors(dense: Floats, columns: Survey, *, is_logged: bool) -> Floats:
    """Return what each column's zeros count as, where they mean "too low to measure"."""
    least, greatest = columns.least, or_one(columns.greatest)
    if is_logged and np.median(least) < 0:  # log-ratios, whose zero is a value like any other
        return least
    if least.min() <= 0:
        least = np.min(dense, axis=0, where=dense > 0, initial=greatest.max())
    # A flag's zeros must stay apart from its one other value.
    return np.where(least < greatest, least, greatest / 2)


def log_intensities(dense: Floats, n_threads: int, floors: Floats, is_logged: bool) -> Floats:
    """Return log(x / floor) in float32. As log(1 + excess), it keeps small differences."""
    logs = np.empty(dense.shape, np.float32)

    def write(rows: slice) -> None:
        excess = np.maximum(dense[rows], floors, order="C")
        excess -= floors
        if is_logged:
            logs[rows] = np.minimum(excess, 2 * LARGEST_LOGARITHM, out=excess)
        else:
            with np.errstate(over="ignore"):
                logs[rows] = log_ratios(excess / floors, np.ones(len(excess)), 1)

    map_rows(write, dense, n_threads)
    return logs


def fit_loading(logs: Floats, columns: Survey, n_threads: int) -> tuple[Floats, Floats]:
    """Regress non-negative logarithms on the row's mean, which follows the amount loaded."""
    means = column_sums(logs, n_threads, sizes=True)[0] / or_one(len(logs) - columns.gaps)
    loadings = np.concatenate(map_rows(lambda at: _center(logs[at], means)[1], logs, n_threads))
    sums, squares = loadings.sum(), loadings @ loadings
    if columns.gaps.any():
        sums, squares = column_sums(~np.isnan(logs), n_threads, loadings)
    products = column_sums(logs, n_threads, loadings, sizes=True)[0] - sums * means
    # A marker that moves the row's mean has a steeper slope than 1, and keeps the excess.
    return means, np.clip(products / or_one(squares), 0, 1)


def without_loading(logs: Floats, n_threads: int, fitted: tuple[Floats, Floats]) -> Floats:
    """Replace the logarithms by their residuals, given those means and slopes."""

    def write(rows: slice) -> None:
        centered, loadings = _center(logs[rows], fitted[0])
        np.subtract(centered, np.outer(loadings, fitted[1]), out=logs[rows])

    map_rows(write, logs, n_threads)
    return logs


def _center(logs: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Return the centred logarithms, and each row's mean of those that are known."""
    centered, is_known = logs - means, ~np.isnan(logs)
    if is_known.all():
        return centered, centered.mean(axis=1)
    return centered, np.nansum(centered, axis=1) / or_one(is_known.sum(axis=1))
