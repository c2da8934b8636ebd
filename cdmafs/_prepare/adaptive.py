"""The "auto" scaling: one formula for counts, intensities, words, 0/1 data and measurements.

1. Zeros that a pseudocount or a log-ratio shifted become zeros again.
2. Amounts (values that cannot be negative) are divided by each sample's depth (its total), and go
   through log(1 + x / unit).
3. Measurements (full columns, each in its own unit) are centred, clipped and divided by their
   standard deviations. Counts keep their variances, and rare columns gain weight.
4. Rows go to unit length.

A view's `Profile` says how far each step applies.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._core.arrays import density, or_one, precision_of, to_dense, to_sparse, varying_columns
from cdmafs._core.records import Depth, Prepared, View
from cdmafs._core.types import Floats, Matrix
from cdmafs._prepare.clipping import LARGEST, Clip, Clipping
from cdmafs._prepare.gaps import fill_gaps, filled, find_fills
from cdmafs._prepare.profile import (
    COUNTS_DENSITY,
    FEW_COLUMNS,
    Profile,
    depth_shares,
    find_depth,
    profile,
    profile_sums,
    working_values,
)
from cdmafs._prepare.zeros import restore_zeros, subtract_least


@dataclass(frozen=True)
class AdaptiveScaling:
    """The formula above. Its settings exist so that the benchmarks can turn each step off."""

    restores_zeros: bool = True
    takes_logarithms: bool = True
    divides_by_depth: bool = True
    weighs_by_rarity: bool = True
    clipping: Clip = Clip()
    has_unit_rows: bool = True
    removes_mean_row: bool = True
    # A target of low rank misses fine structure, to which a column of counts adds in proportion to
    # its variance. It is credited as if it had this squared correlation with a typical component.
    variance_credit: float = 0.25

    def __call__(self, view: View, dtype: Any, n_threads: int) -> Prepared:
        """Scale a view, in float32 whatever `dtype` is. One that is mostly zeros stays sparse."""
        n, given = len(view.rows), filled(view)
        steps: list[Any] = []
        if view.impute:
            steps.append(partial(fill_gaps, fills=find_fills(view)))
        values = restore_zeros(given, n_threads) if self.restores_zeros else given
        steps += [subtract_least] * (values is not given)
        is_sparse = density(values) <= COUNTS_DENSITY
        store = _as_sparse if is_sparse else to_dense
        values = held = store(values)
        sums, varies = profile_sums(values, n, n_threads), varying_columns(values)
        kind = profile(sums, n)
        kind = replace(kind, amounts=kind.amounts * self.takes_logarithms)
        if is_sparse:  # at the very threshold, rounding can put the profile's density above it
            kind = replace(kind, measurements=0.0)
        depth = find_depth(values, kind, held.dtype if is_sparse else np.float64, n_threads)
        logarithms = _Logarithms.of(kind, depth, depth_shares(depth, kind) * self.divides_by_depth)
        scaled, clipping = logarithms.take(held, n_threads), None
        # Rare columns say most about which rows are alike, but a selection of them would leave rows
        # empty. So the selection weighs by the root of the IDF, and the PCA by all of it.
        root_idf = np.sqrt(_rarity(kind)) ** self.weighs_by_rarity
        weights = root_idf * varies
        if kind.measurements > 0:
            clipping = self.clipping.fit(scaled, logarithms.offsets, kind, n_threads)
            # A column that is seldom non-zero says less, and z-scores would inflate it.
            weights *= (np.sqrt(clipping.filled) / or_one(clipping.deviations)) ** kind.measurements
        weigh = partial(_weigh, weights=np.minimum(weights, LARGEST), unit_rows=self.has_unit_rows)
        weigh(scaled, n_threads)
        counts = (1 - kind.measurements) * kind.amounts
        return Prepared.of(
            view,
            scaled,
            varies,
            transform=partial(_repeat, [*steps, store], logarithms, clipping, weigh),
            pca_weights=root_idf,
            is_normalized=True,
            depth_removal=counts * self.removes_mean_row,
            variance_credit=counts * self.variance_credit,
            depth=replace(depth, read=partial(_apply, steps)) if kind.amounts > 0 else None,
            counts=given if counts > 0 and len(varies) >= FEW_COLUMNS else None,
        )


@dataclass(frozen=True)
class _Logarithms:
    """Library-size normalisation and the logarithm. The arrays have an entry for each column."""

    amounts: float
    units: Floats
    depth: Depth
    shares: Floats  # how far the column is divided by depth
    offsets: Floats  # taken off, to keep a measurement's variation within float32's digits

    @classmethod
    def of(cls, kind: Profile, depth: Depth, shares: Floats) -> "_Logarithms":
        dtype = depth.weights.dtype
        # A measurement's unit is a low value of its own, so rescaling the column changes nothing.
        own = kind.log_mean - kind.log_deviation
        common = kind.filled @ kind.log_mean / or_one(kind.filled.sum())
        units = np.exp(kind.measurements * own + (1 - kind.measurements) * common)
        units = np.maximum(units, np.finfo(dtype).tiny).astype(dtype)
        offsets = _transform(kind.mean, units, kind.amounts) * kind.measurements
        return cls(kind.amounts, units, depth, shares.astype(dtype), offsets)

    def take(self, values: Matrix, n_threads: int) -> Matrix:
        """Return the transformed values."""
        if sparse.issparse(values):
            entries = np.empty(values.nnz, np.float32)
            out = sparse.csr_array((entries, values.indices, values.indptr), values.shape)
        else:
            out = np.empty(values.shape, np.float32)
        has_offsets = self.offsets.any()

        def write(chunk: Chunk) -> None:
            x, unit = working_values(chunk), chunk.by_column(self.units)
            if self.amounts > 0:
                depths = chunk.row_sums(np.abs(x), self.depth.weights) - 1
                unit = unit * (1 + chunk.by_column(self.shares) * chunk.by_row(depths))
            x = _transform(x, unit, self.amounts)
            chunk.part_of(out)[:] = x - self.offsets if has_offsets else x

        Chunks(values, n_threads).apply(write)
        return out


def _transform(x: Floats, unit: Floats, amounts: float) -> Floats:
    with np.errstate(over="ignore"):
        x = np.clip(x / unit, -LARGEST, LARGEST)
    if amounts == 0:
        return x
    # As `amounts` falls to 0, this tends to x itself.
    return np.copysign(np.log1p(amounts * np.abs(x)), x) / amounts


def _as_sparse(values: Matrix) -> Matrix:
    return to_sparse(values, precision_of(values))


def _rarity(kind: Profile) -> Floats:
    """Return the columns' inverse document frequencies (IDF), which fade to 1 for full views."""
    return np.log1p(1 / or_one(kind.filled)) ** (1 - kind.measurements)


def _weigh(matrix: Matrix, n_threads: int, *, weights: Floats, unit_rows: bool) -> None:
    """Multiply the columns by their weights, and bring the rows to unit length, in place."""
    weights = weights.astype(np.float32)
    ones = np.ones_like(weights)

    def rescale(chunk: Chunk) -> None:
        x = chunk.values
        x *= chunk.by_column(weights)
        if unit_rows:
            x /= chunk.by_row(or_one(np.sqrt(chunk.row_sums(x * x, ones))))

    Chunks(matrix, n_threads).apply(rescale)


def _repeat(
    steps: Any, logarithms: _Logarithms, clipping: Clipping | None, weigh: Any, rows: Matrix
) -> Matrix:
    """Scale further rows of the view."""
    scaled = logarithms.take(_apply(steps, rows), 1)
    if clipping is not None:
        clipping.apply(scaled)
    weigh(scaled, 1)
    return scaled


def _apply(steps: Any, rows: Matrix) -> Matrix:
    for step in steps:
        rows = step(rows)
    return rows
