"""The "auto" scaling: one formula for counts, intensities, words, 0/1 data and measurements.

1. Amounts are divided by each sample's depth, and go through log(1 + x / unit).
2. Measurements are centred, clipped and divided by their standard deviations. Counts keep their
   variances, and rare columns gain weight.
3. Rows go to unit length.

A view's `Profile` says how far each step applies.
"""

import numpy as np
from scipy import sparse

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._core.arrays import density, or_one, precision_of, to_dense, to_sparse, varying_columns
from cdmafs._core.records import Scaled
from cdmafs._core.types import Floats, Matrix
from cdmafs._prepare.profile import (
    COUNTS_DENSITY,
    MEASUREMENTS_DENSITY,
    Profile,
    find_depths,
    profile,
    working_values,
)

# Measurements are clipped at this many mean absolute deviations: 3.2 sigma for normal values.
_CLIP = 4
# Each round shrinks a lone outlier by about n / 8, so this many tame any that float32 can hold.
_MOST_CLIPS = 6
_LARGEST = 1e15  # whose square float32 can still add up


def adapt(values: Matrix, n_threads: int) -> Scaled:
    """Scale a view, in float32. The result is sparse if the view is mostly zeros."""
    if density(values) <= COUNTS_DENSITY:
        values = to_sparse(values, precision_of(values))
        entries = np.empty(values.nnz, np.float32)
        scaled = sparse.csr_array((entries, values.indices, values.indptr), values.shape)
    else:
        values, scaled = to_dense(values), np.empty(values.shape, np.float32)
    kind, varies = profile(values, n_threads), varying_columns(values)
    offsets = _take_logarithms(values, scaled, kind, n_threads)
    # Rare columns say most about which rows are alike, but a selection of them would leave rows
    # empty. So the selection weighs by the root of the rarity, and the neighbours by all of it.
    emphasis = np.sqrt(_rarity(kind))
    weights = emphasis * varies
    if kind.measurements > 0:
        deviations = _center_and_clip(scaled, offsets, kind, n_threads)
        # A column that is seldom non-zero says less, and z-scores would inflate it.
        weights *= (np.sqrt(kind.filled) / or_one(deviations)) ** kind.measurements
    _weigh_and_normalize(scaled, weights, n_threads)
    return Scaled(scaled, varies, emphasis, depth_removal=(1 - kind.measurements) * kind.amounts)


def _take_logarithms(values: Matrix, out: Matrix, kind: Profile, n_threads: int) -> Floats:
    """Write the transformed values to `out`, less the offsets that this returns.

    Those keep a measurement's variation within float32's digits.
    """
    depths, shares = find_depths(values, kind, n_threads)
    # A measurement's unit is a low value of its own, so rescaling the column changes nothing.
    own = kind.log_mean - kind.log_deviation
    common = kind.filled @ kind.log_mean / or_one(kind.filled.sum())
    units = np.exp(kind.measurements * own + (1 - kind.measurements) * common)
    dtype = values.dtype if sparse.issparse(values) else np.float64
    units = np.maximum(units, np.finfo(dtype).tiny).astype(dtype)
    depths, shares = depths.astype(dtype), shares.astype(dtype)

    def transform(x: Floats, unit: Floats) -> Floats:
        with np.errstate(over="ignore"):
            x = np.clip(x / unit, -_LARGEST, _LARGEST)
        if kind.amounts == 0:
            return x
        # As `amounts` falls to 0, this tends to x itself.
        return np.copysign(np.log1p(kind.amounts * np.abs(x)), x) / kind.amounts

    offsets = transform(kind.mean, units) * kind.measurements

    def write(chunk: Chunk) -> None:
        unit = chunk.by_column(units)
        if kind.amounts > 0:
            unit = unit * (1 + chunk.by_column(shares) * chunk.by_row(depths[chunk.rows]))
        x = transform(working_values(chunk), unit)
        chunk.part_of(out)[:] = x - offsets if kind.measurements > 0 else x

    Chunks(values, n_threads).apply(write)
    return offsets


def _rarity(kind: Profile) -> Floats:
    """Return the columns' inverse document frequencies, as far as the view holds counts."""
    return np.log1p(1 / or_one(kind.filled)) ** (1 - kind.measurements)


def _center_and_clip(dense: Floats, offsets: Floats, kind: Profile, n_threads: int) -> Floats:
    """Centre and clip the columns in place, and return their standard deviations."""
    # Where most values are zero, the deviation that matters is that of the others.
    factors = _CLIP / or_one(kind.filled) / kind.measurements
    means = _column_means(dense, n_threads)
    shifts = kind.measurements * (means + offsets) - offsets
    limits, means, deviations = _clip(dense, shifts, factors, n_threads)
    # A gross outlier moves its column's mean and sets its own limit. The other values then lie
    # together, well away from zero, and the column is clipped again about its new mean.
    columns = np.arange(dense.shape[1])
    for _ in range(_MOST_CLIPS):
        is_dragged = (np.abs(means) > limits / (4 * _CLIP)) & (
            kind.filled[columns] > MEASUREMENTS_DENSITY
        )
        if kind.measurements < 1 or not is_dragged.any():
            break
        columns, part = columns[is_dragged], dense.take(columns[is_dragged], axis=1)
        limits, means, deviations[columns] = _clip(
            part, means[is_dragged], factors[columns], n_threads
        )
        dense[:, columns] = part
    return deviations


def _column_means(dense: Floats, n_threads: int) -> Floats:
    return Chunks(dense, n_threads).sum(lambda chunk: chunk.column_sums(chunk.values)) / len(dense)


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

    limits = np.minimum(factors * chunks.sum(shift) / n, _LARGEST).astype(np.float32)

    def clip(chunk: Chunk) -> list[Floats]:
        x = np.clip(chunk.values, -limits, limits, out=chunk.values)
        return [chunk.column_sums(x), chunk.column_sums(x * x)]

    means, squares = chunks.sum(clip) / n
    return limits, means, np.sqrt(np.maximum(squares - means**2, 0))


def _weigh_and_normalize(matrix: Matrix, weights: Floats, n_threads: int) -> None:
    """Multiply the columns by their weights, and bring the rows to unit length, in place."""
    weights = np.minimum(weights, _LARGEST).astype(np.float32)
    ones = np.ones_like(weights)

    def rescale(chunk: Chunk) -> None:
        x = chunk.values
        x *= chunk.by_column(weights)
        x /= chunk.by_row(or_one(np.sqrt(chunk.row_sums(x * x, ones))))

    Chunks(matrix, n_threads).apply(rescale)
