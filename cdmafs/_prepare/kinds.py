"""Recognise a view: whether it has a depth to divide out, and how its values are stored."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from cdmafs._core.arrays import SPARSE_DENSITY, or_one, precision_of, to_dense, unit_rows
from cdmafs._core.types import Floats, Mask, Matrix
from cdmafs._kernels.entries import row_sums
from cdmafs._prepare import storage

KINDS = ("counts", "intensities", "measurements", "coordinates")
#: A view is full if more than this share of its values is not zero.
FULL = 2 / 3
#: The dimensions of space. So few columns give a sample a position, and no telling direction.
DIMENSIONS = 3
#: Columns share one unit if the deciles of their standard deviations are within this factor.
ONE_UNIT = 12
_ONE_SCALE = 10  # values within this factor of each other are on one scale
# Depth moves at least this share of the columns. Real counts reach 0.86 to 1.
_FOLLOWERS = 0.8
# Removing a row total costs little if it explains less than this share of the columns' variance.
_NEGLIGIBLE = 0.05
_SIGNIFICANCE = 0.02  # of so many followers, if each column followed by the toss of a coin
_OVERDISPERSED = 2.5  # times the variance that chance gives the totals of flags
_MOST_DENSE_VALUES = 2**26  # larger views that are nearly all zero stay sparse, as counts do
_AT_CEILING = 0.02  # more of the values than this equal the largest, if there is a ceiling
# Skewed columns have more than this share of their squared deviations above their median.
_SKEWED = 0.85
# Bounds on the effort: a few whole rows are looked at, and a few columns in many rows.
_ROWS, _VALUES, _PROBE = (16, 256), 2**18, (512, 128)
_CORRECTED = "stored as scaled or corrected values"


@dataclass(frozen=True)
class Form:
    """A view's kind, and how its values are stored."""

    kind: str
    has_depth: bool = False  # that is to be divided out
    base: float | None = None  # of the logarithm that was taken
    is_shifted: bool = False  # whether each row's least value stands for zero
    is_counted: bool = False  # whether each row, once restored, holds multiples of one value
    baselines: storage.Baselines | None = None  # if each column's zeros were moved

    def __str__(self) -> str:
        base = "e" if self.base == np.e else f"{self.base or 0:g}"
        clauses = {
            "shifted by a pseudocount or a log-ratio": self.is_shifted,
            f"stored as logarithms to base {base}": self.base and self.is_counted,
            "probably stored as logarithms": self.base and not self.is_counted,
            _CORRECTED: self.baselines,
            "with no depth to divide out": self.kind in KINDS[:2] and not self.has_depth,
        }
        return ", ".join([self.kind, *(clause for clause, holds in clauses.items() if holds)])

    def restore(self, values: Matrix, n_threads: int = 1) -> Matrix:
        """Undo any shift, and the logarithm of counts. The result may be `values` itself."""
        if self.baselines:
            return self.baselines.restore(values)
        values = storage.above_least(values) if self.is_shifted else values
        return storage.antilogarithm(values, self.base) if self.kind == "counts" else values


def is_same_kind(first: str, second: str) -> bool:
    """Tell whether two forms, given as text, could select alike. An empty one could be any."""
    kinds = {(text.partition(",")[0], "scaled" in text) for text in (first, second) if text}
    return len(kinds) <= 1


def recognize(values: Matrix, kind: str | None = None, n_threads: int = 1) -> Form:
    """Tell a view's form, given its kind or not. NaN stands for a value that is not known."""
    if kind in ("measurements", "coordinates"):
        return Form(kind)
    order = np.argsort(row_sums(values, np.ones(values.shape[1]), n_threads), kind="stable")
    rows = _evenly(values, order, int(np.clip(_VALUES // values.shape[1], *_ROWS)))
    if is_shifted := storage.has_shifted_zeros(rows):
        rows = storage.above_least(rows.astype(np.float64))
    is_known, rows = ~np.isnan(rows), np.nan_to_num(rows, copy=False)
    # Flags have no unit, and say nothing of the columns beside them.
    is_flag = storage.are_whole(rows).all(axis=0) & (np.ptp(rows, axis=0) <= 1)
    is_judged = ~is_flag | is_flag.all()
    filled = np.count_nonzero(rows, axis=0) * is_judged
    density = filled.sum() / max(is_known.sum(axis=0) @ is_judged, 1)
    is_vast = density < 1 / _ONE_SCALE and values.shape[0] * values.shape[1] > _MOST_DENSE_VALUES
    if not kind and density > FULL and _is_space(rows[:, rows.any(axis=0)]):
        return Form("coordinates")

    def probe() -> Floats:
        """Return some columns in many rows. Fuller columns say more, and are taken more often."""
        with np.errstate(over="ignore", invalid="ignore"):  # the sums only break ties
            ranked = np.lexsort((rows.sum(axis=0), filled))
        cumulative = np.cumsum(filled[ranked])
        levels = (np.arange(_PROBE[1]) + 0.5) / _PROBE[1] * cumulative[-1]
        columns = np.unique(ranked[np.searchsorted(cumulative, levels)])
        block = _evenly(values[:, columns], order, _PROBE[0]).astype(np.float64)
        block /= max(np.nanmax(np.abs(block), initial=0) / 1e15, 1)  # so that no square overflows
        means = np.nansum(block, axis=0) / or_one(np.isfinite(block).sum(axis=0))
        block = np.where(np.isnan(block), means, block)
        return block[:, np.ptp(block, axis=0) > 0]

    # A few negative values are strays, unless they fill a column.
    negatives = np.count_nonzero(rows < 0, axis=0)
    if negatives.sum() <= storage.TOLERANCE * filled.sum() and negatives.max() <= FULL * len(rows):
        amounts = np.maximum(rows, 0, dtype=np.float64)
        base, is_counted, has_equal_totals = storage.find_base(amounts)
        if is_counted or has_equal_totals:
            form = Form(kind or "counts", True, base, is_shifted, is_counted)
        else:
            form = replace(_guess_amounts(amounts, density, kind), is_shifted=is_shifted)
        if kind:
            return form
        # Counts have no ceiling, but flags, ratings and rates do. Only a depth makes those counts.
        n_largest = np.count_nonzero(amounts == amounts.max())
        if n_largest > max(_AT_CEILING * filled.sum(), len(rows) / 2):
            is_counts = is_vast or (density <= FULL and _is_overdispersed(amounts, is_known))
            return form if is_counts else Form("measurements", is_counted=is_counted)
        # The zeros of counts show shallow sampling, and normalised counts have no depth to judge.
        is_shallow = form.kind == "counts" and density <= FULL
        is_raw = (
            not is_shifted and storage.are_whole(storage.antilogarithm(amounts, base), 1e-5).all()
        )
        is_normalized = (is_counted or has_equal_totals) and not is_raw
        return form if is_shallow or is_normalized else _judge_depth(form, probe())
    if kind == "intensities":  # log-ratios
        return Form(kind, has_depth=True, base=2.0)
    if density > (FULL if kind else SPARSE_DENSITY) and (kind or _has_baselines(probe())):
        baselines = storage.Baselines.fit(values, _evenly(values, order, _ROWS[1]))
        return Form("counts", has_depth=True, baselines=baselines)
    return Form("counts", has_depth=True) if kind or is_vast else Form("measurements")


def _evenly(values: Matrix, order: np.ndarray, count: int) -> Floats:
    """Return rows at even steps along an order, which makes their given order irrelevant."""
    count = min(len(order), count)
    rows = values[order[(2 * np.arange(count) + 1) * len(order) // (2 * count)]]
    return to_dense(rows).astype(precision_of(values), copy=False)


def _guess_amounts(rows: Floats, density: float, kind: str | None) -> Form:
    """Tell counts from intensities, where neither whole numbers nor equal totals show.

    A zero is absence, as among words, or failure to measure, as among proteins. It is the latter
    where it is the exception, or where the other values lie far from it.
    """
    lows, largest = rows.min(axis=1, where=rows > 0, initial=np.inf), rows.max()
    if may_be_logged := 1 < largest < storage.LARGEST_LOGARITHM:
        is_measured = density > FULL or np.median(lows) > largest / 2
    else:
        near_zero = np.mean((rows < 3 * lows[:, None])[rows > 0])
        is_measured = density > SPARSE_DENSITY and min(near_zero, 1 - density) < 1 / _ONE_SCALE
    # A wrong guess does little harm, since counts are logged again.
    is_logged = may_be_logged and (is_measured or largest < _ONE_SCALE * rows[rows > 0].mean())
    return Form(
        kind or ("intensities" if is_measured else "counts"), True, 2.0 if is_logged else None
    )


def _is_overdispersed(rows: Floats, is_known: Mask) -> bool:
    """Tell whether the rows' totals vary far more than those of independent columns would."""
    means = rows.sum(axis=0) / or_one(is_known.sum(axis=0))
    deviations = (rows - means) * is_known / or_one(means.max())
    return bool(
        np.square(deviations.sum(axis=1)).sum() > _OVERDISPERSED * np.square(deviations).sum()
    )


def _measure_depth(probe: Floats) -> tuple[bool, bool, Floats]:
    """Tell whether the rows' rank sums are a depth, and whether they are negligible. Return them.

    Depth moves every column, and a real factor only some.
    """
    n, width = probe.shape
    ranks = unit_rows(stats.rankdata(probe, axis=0).T - (n + 1) / 2)
    sums = ranks.sum(axis=0)
    n_followers = np.sum(np.einsum("ij,ij->i", ranks, unit_rows(sums - ranks)) > n**-0.5)
    # Among a handful of columns, all may follow one real factor.
    is_significant = stats.binom.sf(n_followers - 1, width, 0.5) < _SIGNIFICANCE
    is_negligible = np.sum((ranks @ sums) ** 2) <= (_NEGLIGIBLE + 1 / n) * width * (sums @ sums)
    return n_followers >= _FOLLOWERS * width and is_significant, is_negligible, sums


def _judge_depth(form: Form, probe: Floats) -> Form:
    """Keep a form's depth if the columns show one, or if removing it would cost next to nothing."""
    has_depth, is_negligible, sums = _measure_depth(probe)
    if has_depth and form.kind == "intensities":  # it shifts all their logarithms alike
        logs = probe if form.base else np.log(np.where(probe > 0, probe, probe[probe > 0].min()))
        low, high = np.quantile(sums @ logs, [0.25, 0.75])
        has_depth = low > high / 2
    if has_depth or is_negligible:
        return form
    needs_logs = _is_skewed(form.restore(probe.clip(0)))
    return replace(form, has_depth=False) if needs_logs else Form("measurements")


def _is_skewed(probe: Floats) -> bool:
    """Tell whether most columns have a baseline, and vary only above it."""
    scaled = (probe - np.median(probe, axis=0)) / or_one(np.ptp(probe, axis=0))
    deviations = unit_rows(unit_rows(scaled).T)  # one outlying row would skew every column
    return bool(probe.size and np.median(np.square(deviations.clip(0)).sum(axis=1)) > _SKEWED)


def _has_baselines(probe: Floats) -> bool:
    """Tell skewed columns that have one unit, or were scaled to one."""
    return _is_skewed(probe) and storage.log_spread(probe.std(axis=0)) < np.log(ONE_UNIT)


def _is_space(rows: Floats) -> bool:
    """Tell two or three columns whose variances are alike."""
    if not 1 < rows.shape[1] <= DIMENSIONS:
        return False
    variances = (rows / np.abs(rows).max()).var(axis=0)
    return bool(variances.max() < _ONE_SCALE * variances.min())
