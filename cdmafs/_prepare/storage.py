"""Find out what was done to counts or intensities before they were stored, and undo it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cdmafs._core.arrays import or_one, precision_of, to_dense, to_sparse, with_entries
from cdmafs._core.types import Floats, Mask, Matrix
from cdmafs._kernels.entries import column_sums

#: No usual logarithm of a count or an intensity is larger.
LARGEST_LOGARITHM = 40
#: A misfit below this is rounding, and a share of the values below this is a few strays.
TOLERANCE = 0.02
_BASES = (None, np.e, 2.0, 10.0)
_ROWS, _LEVELS = 16, 12  # that are tested for being multiples of one value
# What a correction leaves of a zero is under this share of its column's high values, and within
# this many times the spread of the column's lower half.
_LEFT_OF_ZERO, _SPREADS = 0.25, 4


@dataclass(frozen=True, eq=False)
class Baselines:
    """Where each column's zeros went when sparse counts were centred, scaled or corrected."""

    levels: Floats
    thresholds: Floats  # above its level, that a value must pass to be more than a zero
    units: Floats

    @classmethod
    def fit(cls, values: Matrix, rows: Floats) -> "Baselines":
        """Fit to a view, of which `rows` are a fair sample."""
        lows, levels, medians = np.quantile(np.nan_to_num(rows), [0.1, 0.25, 0.5], axis=0)
        excess = np.fmax(to_dense(values) - levels, 0, dtype=np.float32)
        means = excess.mean(axis=0)
        excess /= (largest := or_one(excess.max(axis=0)))
        squares, fourth_powers = column_sums(np.square(excess, out=excess), 1)
        # A column that is either 0 or h has the height h, however rarely it is h.
        heights = largest * np.sqrt(fourth_powers / or_one(squares))
        deviations = largest * np.sqrt(
            np.maximum(squares / len(excess) - (means / largest) ** 2, 0)
        )
        # On one scale, rare features are as high as common ones. Scaling makes them vary as much.
        if log_spread(deviations) < log_spread(heights):  # what is under the mean was zero
            return cls(levels + means, np.zeros(len(means)), or_one(heights - means))
        limits = np.clip(_SPREADS * (medians - lows), TOLERANCE * heights, _LEFT_OF_ZERO * heights)
        return cls(levels, limits, np.ones(len(means)))

    def restore(self, values: Matrix) -> Matrix:
        """Return sparse values with the zeros back in place."""
        excess = to_dense(values) - self.levels
        excess[excess <= self.thresholds] = 0
        excess /= self.units
        return to_sparse(excess, precision_of(excess))


def log_spread(sizes: Floats) -> float:
    """Return the logarithm of the ratio between the upper and the lower decile of some sizes."""
    logs = np.log(sizes[sizes > 0])
    return float(np.ptp(np.quantile(logs, [0.1, 0.9]))) if len(logs) else 0.0


def has_shifted_zeros(rows: Floats) -> bool:
    """Tell whether every row's least value is so common that it must stand for zero."""
    least = np.fmin.reduce(rows, axis=1, keepdims=True)
    if not least.all():
        return False
    # Rounded values and copied columns tie too, but only a few times, or only in some rows.
    is_common = (rows == least).sum(axis=1) >= 1 + np.sqrt(rows.shape[1])
    # Whole numbers are the levels of a scale, and a difference between rows is then data.
    is_scale = np.ptp(least) and are_whole(np.nan_to_num(rows)).all()
    return bool(is_common.mean() > 2 / 3 and not is_scale)


def above_least(values: Matrix) -> Floats:
    """Subtract each row's least value."""
    dense = to_dense(values).astype(precision_of(values), copy=False)
    return dense - np.fmin.reduce(dense, axis=1, keepdims=True)


def are_whole(values: Floats, tolerance: float = 0) -> Mask:
    """Tell the whole numbers, to within this share of each."""
    return np.abs(values - np.rint(values)) <= tolerance * np.abs(values)


def antilogarithm(values: Matrix, base: float | None) -> Matrix:
    """Invert log(1 + x), if there is a base. A stray, too large to be a logarithm, stays finite."""
    if base is None:
        return values
    if sparse.issparse(values):
        return with_entries(values, antilogarithm(values.data, base))
    return np.expm1(np.log(base) * np.minimum(values, 2 * LARGEST_LOGARITHM, dtype=np.float64))


def find_base(rows: Floats) -> tuple[float | None, bool, bool]:
    """Return the base of the logarithm that was taken, if one shows, and the two signs of it.

    The right base gives back multiples of one count in each row, or rows of equal totals.
    """
    if are_whole(rows).all():
        return None, True, False
    bases = _BASES if rows.max() < LARGEST_LOGARITHM else _BASES[:1]
    levels = [np.unique(row[row > 0])[:_LEVELS] for row in rows[:: -(-len(rows) // _ROWS)]]
    misfits = np.array([_misfits(rows, levels, base) for base in bases])
    # Any values that were rounded to a few decimals are multiples of one.
    fractions = np.concatenate(levels) % 1
    if np.allclose(fractions, fractions.round(3), rtol=0, atol=1e-5):
        misfits[0, 0] = np.inf
    best = misfits.min(axis=1).argmin()
    is_counted, has_equal_totals = (misfits[best] < TOLERANCE).tolist()
    return bases[best] if is_counted or has_equal_totals else None, is_counted, has_equal_totals


def _misfits(rows: Floats, levels: list[Floats], base: float | None) -> tuple[float, float]:
    """Return how far rows are from multiples of one value, and from equal totals, in this base."""
    errors = []
    for own in (np.unique(antilogarithm(own, base)) for own in levels):
        if len(own) > 1 and (step := np.diff(own, prepend=0).min()) > 0:
            # In a short row no two counts need differ by one, but they may still be whole.
            units = np.array([[step], [min(1, own[0])]])
            errors.append(np.abs((own + units / 2) % units / units - 1 / 2).max(axis=1).min())
    totals = (rows / rows.max() if base is None else antilogarithm(rows, base)).sum(axis=1)
    totals = totals[totals > 0]
    # Totals also agree by the law of large numbers, but to half as many digits.
    spread = np.sqrt(np.ptp(totals) / totals.mean())
    return float(np.median(errors)) if errors else np.inf, float(spread)
