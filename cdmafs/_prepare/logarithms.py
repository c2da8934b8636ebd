"""Take the logarithms of amounts, and remove each sample's depth. A NaN stays a NaN."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._core.arrays import or_one
from cdmafs._core.types import Floats, Matrix

_TINY, _HUGE = 1e-30, 1e30  # within float32


@dataclass(frozen=True)
class LogCounts:
    """log(1 + x / size factor), which is the same for a row and for any multiple of it."""

    weights: Floats  # under these, a row adds up to its size factor
    gap_shares: Floats | None  # if there are gaps: the share of that sum that each column gives

    @classmethod
    def fit(cls, values: Matrix, filled: Floats, n_threads: int, *, has_gaps: bool) -> "LogCounts":
        """Fit to values of which each column has this share non-zero."""
        chunks, n = Chunks(values, n_threads), values.shape[0]
        gap_shares = filled / or_one(filled.sum()) if has_gaps else None
        totals = cls(np.ones(len(filled)), gap_shares)

        def sum_powers(chunk: Chunk) -> list[Floats]:
            shares = totals.known_ratios(chunk).astype(np.float64)
            return [chunk.column_sums(shares), chunk.column_sums(shares * shares)]

        # The least-squares estimate of depth weighs each column by its mean over its variance. So
        # neither a few large columns nor a group's markers set it.
        means, squares = chunks.sum(sum_powers) / n
        weights = means / or_one(np.maximum(squares - means**2, squares / len(filled)))
        depths = cls(weights / or_one(weights.max()), gap_shares)

        # The mean of the ratios that are not zero becomes 1, where log(1 + x) begins to bend.
        total = chunks.sum(lambda chunk: chunk.column_sums(depths.known_ratios(chunk))).sum(
            dtype=np.float64
        )
        return cls(depths.weights * total / or_one(n * filled.sum()), gap_shares)

    def __call__(self, values: Matrix, n_threads: int) -> Matrix:
        """Return the logarithms, in float32. A negative value keeps its sign."""
        if sparse.issparse(values):
            entries = np.empty(values.nnz, np.float32)
            out = sparse.csr_array((entries, values.indices, values.indptr), values.shape)
        else:
            out = np.empty(values.shape, np.float32)

        def write(chunk: Chunk) -> None:
            np.copysign(np.log1p(self._ratios(chunk)), chunk.values, out=chunk.part_of(out))

        Chunks(values, n_threads).apply(write)
        return out

    def known_ratios(self, chunk: Chunk) -> Floats:
        """Return the values' sizes over their rows' size factors, and 0 for a gap."""
        ratios = self._ratios(chunk)
        return ratios if self.gap_shares is None else np.nan_to_num(ratios)

    def _ratios(self, chunk: Chunk) -> Floats:
        sizes = np.abs(chunk.values, dtype=np.float64, order="C")
        if self.gap_shares is None:
            factors = chunk.row_sums(sizes, self.weights)
        else:
            seen = 1 - chunk.row_sums(np.isnan(sizes) * 1.0, self.gap_shares)
            factors = chunk.row_sums(np.nan_to_num(sizes), self.weights) / or_one(seen)
        sizes /= chunk.by_row(or_one(factors))
        return np.minimum(sizes, _HUGE, out=sizes).astype(np.float32)


@dataclass(frozen=True)
class LogIntensities:
    """Logarithms less their regression on the row's mean. Zero is its column's least value."""

    floors: Floats
    means: Floats
    slopes: Floats

    @classmethod
    def fit(cls, dense: Floats, n_threads: int) -> "LogIntensities":
        """Fit to values in which zero means "too low to measure"."""
        greatest = or_one(np.fmax.reduce(dense, axis=0))
        least = np.fmin(np.min(dense, axis=0, where=dense > 0, initial=greatest.max()), greatest)
        chunks, zeros = Chunks(dense, n_threads), np.zeros(dense.shape[1])
        # A flag's zeros must stay apart from its one other value.
        plain = cls(least / np.where(least < greatest, 1.0, 2.0), zeros, zeros)

        def sum_known(chunk: Chunk) -> list[Floats]:
            logs, _ = plain.deviations(chunk)
            return [np.nansum(logs, axis=0), (~np.isnan(logs)).sum(axis=0)]

        sums, counts = chunks.sum(sum_known)
        centered = cls(plain.floors, sums / or_one(counts), zeros)

        def sum_products(chunk: Chunk) -> list[Floats]:
            logs, loadings = centered.deviations(chunk)
            return [loadings @ np.nan_to_num(logs), loadings**2 @ ~np.isnan(logs)]

        # A marker that moves the row's mean has a steeper slope than 1, and keeps the excess.
        products, squares = chunks.sum(sum_products)
        return cls(plain.floors, centered.means, np.clip(products / or_one(squares), 0, 1))

    def __call__(self, dense: Floats, n_threads: int) -> Floats:
        """Return the residuals, in float32."""

        def residuals(chunk: Chunk) -> Floats:
            logs, loadings = self.deviations(chunk)
            return (logs - np.outer(loadings, self.slopes)).astype(np.float32)

        return Chunks(dense, n_threads).stack(residuals)

    def deviations(self, chunk: Chunk) -> tuple[Floats, Floats]:
        """Return the centred logarithms, and each row's mean of those that are known."""
        logs = np.log(np.maximum(chunk.values, self.floors, order="C")) - self.means
        return logs, np.nansum(logs, axis=1) / or_one((~np.isnan(logs)).sum(axis=1))
