"""Recognise a view: the kind of its values, and what was done to them before they were stored."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cdmafs._core.arrays import (
    SPARSE_DENSITY,
    density,
    precision_of,
    to_dense,
    unit_rows,
    with_entries,
)
from cdmafs._core.types import Floats, Mask, Matrix
from cdmafs._kernels.entries import row_sums

KINDS = ("counts", "intensities", "measurements", "coordinates")
#: A view is full if more than this share of its values is not zero.
FULL = 2 / 3
#: Among fewer columns, a factor common to all is as likely signal as the amount of material.
FEW_COLUMNS = 50
#: The dimensions of space. So few columns give a sample a position, and no telling direction.
DIMENSIONS = 3
# No usual logarithm of a count or an intensity is larger.
_LARGEST_LOGARITHM = 40
# Values within this factor of each other are on one scale.
_ONE_SCALE = 10
# A misfit below this is rounding, and a share of the values below this is a few strays.
_TOLERANCE = 0.02
_CENTERED = "stored as scaled values or residuals"
_BASES = (None, np.e, 2.0, 10.0)
# Bounds on the effort: the rows and values that are looked at, and the levels tested in a row.
_ROWS, _VALUES, _LEVELS = (16, 256), 2**18, 12


@dataclass(frozen=True)
class Form:
    """A view's kind, and how its values are stored."""

    kind: str
    base: float | None = None  # of the logarithm that was taken
    pseudocount: float = 1  # that was added before it
    is_shifted: bool = False  # whether each row's least value stands for zero
    is_counted: bool = False  # whether each row, once restored, holds multiples of one value
    is_centered: bool = False  # whether they are counts that were centred and scaled by column
    rival: str | None = None  # a kind that is about as likely, and would select otherwise

    def __str__(self) -> str:
        base = "e" if self.base == np.e else f"{self.base or 0:g}"
        clauses = {
            "shifted by a pseudocount or a log-ratio": self.is_shifted,
            f"stored as logarithms to base {base}": self.base and self.is_counted,
            "probably stored as logarithms": self.base and not self.is_counted,
            _CENTERED: self.is_centered,
        }
        return ", ".join([self.kind, *(clause for clause, holds in clauses.items() if holds)])

    def restore(self, values: Matrix) -> Matrix:
        """Undo the shift and the logarithm. The result may be `values` itself."""
        if self.is_shifted:
            values = _above_least(to_dense(values).astype(precision_of(values)))
        if self.base is None:
            return values
        if sparse.issparse(values) and self.pseudocount:
            return with_entries(values, _antilogarithm(values.data, self.base))
        if self.pseudocount:
            return _antilogarithm(values, self.base)
        return self.base ** to_dense(values).astype(np.float64).clip(-1000, 1000)


def is_same_kind(first: str, second: str) -> bool:
    """Tell whether two forms, given as text, could select alike. An empty one could be any."""
    kinds = {(text.partition(",")[0], _CENTERED in text) for text in (first, second) if text}
    return len(kinds) <= 1


def recognize(values: Matrix, kind: str | None = None, n_threads: int = 1) -> Form:
    """Tell a view's form, given its kind or not. NaN stands for a value that is not known."""
    if kind in ("measurements", "coordinates"):
        return Form(kind)
    rows = _typical_rows(values, n_threads)
    if is_shifted := _has_shifted_zeros(rows):
        rows = _above_least(rows.astype(np.float64))
    is_gap = np.isnan(rows)
    rows[is_gap] = 0
    # Flags have no unit, and say nothing of the columns beside them.
    lows, is_whole = rows.min(axis=0), _are_whole(rows).all(axis=0)
    is_flag, judged = is_whole & (rows.max(axis=0) - lows <= 1), rows
    if is_flag.any() and not is_flag.all():
        judged, is_gap = rows.compress(~is_flag, axis=1), is_gap.compress(~is_flag, axis=1)
    is_full = bool(np.count_nonzero(judged != 0) > FULL * (judged.size - np.count_nonzero(is_gap)))
    if kind is None and is_full and judged.shape[1] < FEW_COLUMNS:
        if not rows[:, is_flag].any() and _is_space(judged):
            return Form("coordinates")
        may_be_counts = is_whole.all() and lows.min() >= 0 and _follow_their_total(judged)
        return Form("measurements", rival="counts" if may_be_counts else None)

    # A few negative values are strays, unless they fill a column.
    negatives, n_filled = (rows < 0).sum(axis=0, dtype=np.int16), np.count_nonzero(rows != 0)
    if negatives.sum() > _TOLERANCE * n_filled or negatives.max() > FULL * len(rows):
        return _recognize_signed(values, judged, kind, is_full=is_full)
    amounts = np.maximum(rows, 0, dtype=np.float64)
    return replace(_recognize_amounts(amounts, kind, is_full=is_full), is_shifted=is_shifted)


def _recognize_signed(values: Matrix, rows: Floats, kind: str | None, *, is_full: bool) -> Form:
    if kind == "intensities":  # log-ratios
        return Form(kind, base=2.0, pseudocount=0)
    if not is_full:
        is_doubtful = not kind and rows.all(axis=0).any()
        return Form("counts", rival="measurements" if is_doubtful else None)
    # Counts that were centred have no zeros left, but most of their values are still low.
    if kind or (np.median((rows < 0).mean(axis=1)) > FULL and _are_centered(values)):
        return Form("counts", is_centered=True)
    return Form("measurements")


def _recognize_amounts(rows: Floats, kind: str | None, *, is_full: bool) -> Form:
    base, is_counted, has_equal_totals = _find_base(rows)
    found, rival = "intensities" if is_full and not is_counted else "counts", None
    if not (is_full or is_counted or has_equal_totals):
        # A zero is then absence, as among words, or failure to measure, as among proteins. It is
        # the latter where logarithms lie nearer to each other than to zero.
        least = np.median(rows.min(axis=1, where=rows > 0, initial=np.inf))
        if base and least > rows.max() - least:
            found = "intensities"
        elif not kind and density(rows) > SPARSE_DENSITY:
            rival = "intensities"
    return Form(kind or found, base, is_counted=is_counted, rival=rival)


def _typical_rows(values: Matrix, n_threads: int) -> Floats:
    """Return rows at even quantiles of their sums, so that the rows' order does not matter."""
    n = values.shape[0]
    order = np.argsort(row_sums(values, np.ones(values.shape[1]), n_threads), kind="stable")
    count = min(n, int(np.clip(_VALUES // values.shape[1], *_ROWS)))
    rows = values[order[(2 * np.arange(count) + 1) * n // (2 * count)]]
    return to_dense(rows).astype(precision_of(values), copy=False)


def _has_shifted_zeros(rows: Floats) -> bool:
    """Tell whether every row's least value is so common that it must stand for zero."""
    least = np.fmin.reduce(rows, axis=1, keepdims=True)
    if rows.shape[1] < FEW_COLUMNS or not least.all():
        return False
    # Rounded values and copied columns tie too, but only a few times, or only in some rows.
    is_common = (rows == least).sum(axis=1) >= np.sqrt(rows.shape[1])
    # Whole numbers are the levels of a scale, and a difference between rows is then data.
    return bool(
        is_common.mean() > FULL and not (np.ptp(least) and _are_whole(np.nan_to_num(rows)).all())
    )


def _are_whole(values: Floats) -> Mask:
    return values == np.rint(values)


def _above_least(dense: Floats) -> Floats:
    return dense - np.fmin.reduce(dense, axis=1, keepdims=True)


def _are_centered(values: Matrix) -> bool:
    """Tell whether most columns have a mean near zero. A sample of rows would miss rare counts."""
    dense = to_dense(values)
    above, below = (
        dense.sum(axis=0, where=side, dtype=np.float64) for side in (dense > 0, dense < 0)
    )
    return bool(np.mean(above >= -below / _ONE_SCALE) > FULL)


def _follow_their_total(rows: Floats) -> bool:
    """Tell whether most columns span a wide range and rise with the others, as with depth."""
    logs = np.log1p(rows)
    logs -= logs.mean(axis=0)
    others = unit_rows((logs.sum(axis=1, keepdims=True) - logs).T)
    correlations = np.einsum("ij,ij->i", unit_rows(logs.T), others)
    is_wide = rows.max(axis=0) > _ONE_SCALE * np.maximum(rows.min(axis=0), 1)
    return rows.shape[1] > DIMENSIONS and bool(np.mean(is_wide & (correlations > 1 / 2)) > 1 / 2)


def _is_space(rows: Floats) -> bool:
    """Tell two or three columns whose variances are alike."""
    variances = (rows / (np.abs(rows).max() or 1)).var(axis=0)
    return 1 < len(variances) <= DIMENSIONS and variances.max() < _ONE_SCALE * variances.min()


def _find_base(rows: Floats) -> tuple[float | None, bool, bool]:
    """Return the base of the logarithm that was taken, if any, and the two signs that show it.

    The right base gives back multiples of one count in each row, or rows of equal totals.
    """
    if _are_whole(rows).all():
        return None, True, False
    bases = _BASES if rows.max() < _LARGEST_LOGARITHM else _BASES[:1]
    levels = [np.unique(row[row > 0])[:_LEVELS] for row in rows[:: -(-len(rows) // _ROWS[0])]]
    misfits = np.array([_misfits(rows, levels, base) for base in bases])
    # Any values that were rounded to a few decimals are multiples of one.
    fractions = np.concatenate(levels) % 1
    if np.allclose(fractions, fractions.round(3), rtol=0, atol=1e-5):
        misfits[0, 0] = np.inf
    if misfits.min() < _TOLERANCE:
        best = misfits.min(axis=1).argmin()
        is_counted, has_equal_totals = (misfits[best] < _TOLERANCE).tolist()
        return bases[best], is_counted, has_equal_totals
    # A wrong guess does little harm, since the recipes take a logarithm again.
    is_logged = (
        1 < rows.max() < _LARGEST_LOGARITHM and rows.max() < _ONE_SCALE * rows[rows > 0].mean()
    )
    return 2.0 if is_logged else None, False, False


def _misfits(rows: Floats, levels: list[Floats], base: float | None) -> tuple[float, float]:
    """Return how far rows are from multiples of one value, and from equal totals, in this base."""
    errors = []
    for own in levels:
        own = np.unique(own if base is None else _antilogarithm(own, base))
        if len(own) > 1 and (unit := np.diff(own, prepend=0).min()) > 0:
            errors.append(np.abs((own + unit / 2) % unit / unit - 1 / 2).max())
    totals = (rows / rows.max() if base is None else _antilogarithm(rows, base)).sum(axis=1)
    totals = totals[totals > 0]
    # Totals also agree by the law of large numbers, but to half as many digits.
    spread = np.sqrt(np.ptp(totals) / totals.mean())
    return float(np.median(errors)) if errors else np.inf, float(spread)


def _antilogarithm(values: Floats, base: float) -> Floats:
    """Invert log(1 + x). A stray value, too large to be a logarithm, stays finite."""
    return np.expm1(np.log(base) * np.minimum(values, 2 * _LARGEST_LOGARITHM, dtype=np.float64))
