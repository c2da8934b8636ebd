"""Recognise a view: whether it has a depth to divide out, and what was done to its values."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, stats

from cdmafs._core import arrays
from cdmafs._core.arrays import or_one, precision_of, to_dense, unit_rows
from cdmafs._core.types import Floats, Mask, Matrix
from cdmafs._kernels.entries import column_sums, row_sums

#: No usual logarithm of a count or an intensity is larger.
LARGEST_LOGARITHM = 40
#: A misfit below this is rounding, and a share of the values below this is a few strays.
TOLERANCE = 0.02
_BASES = (None, np.e, 2.0, 10.0)
_LEVELS = 12  # of a row's values, that are tested for being multiples of one
# What a correction leaves of a zero is under this share of its column's high values, and within
# this many times the spread of the column's lower half.
_LEFT_OF_ZERO, _SPREADS = 0.25, 4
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
        excess = np.fmax(to_dense(values) - levels, 0)
        excess /= (largest := or_one(excess.max(axis=0)))
        means = largest * excess.mean(axis=0)
        squares, fourth_powers = column_sums(np.square(excess, out=excess), 1)
        # A column that is either 0 or h has the height h, however rarely it is h.
        heights = largest * np.sqrt(fourth_powers / or_one(squares))
        variances = np.maximum(squares / len(excess) - (means / largest) ** 2, 0)
        # On one scale, rare features are as high as common ones. Scaling makes them vary as much.
        if log_spread(largest * np.sqrt(variances)) < log_spread(heights):  # under the mean is zero
            return cls(levels + means, np.zeros(len(means)), or_one(heights - means))
        limits = np.clip(_SPREADS * (medians - lows), TOLERANCE * heights, _LEFT_OF_ZERO * heights)
        return cls(levels, limits, np.ones(len(means)))

    def restore(self, values: Matrix) -> Matrix:
        """Return sparse values with the zeros back in place."""
        excess = to_dense(values) - self.levels
        excess[excess <= self.thresholds] = 0
        excess /= self.units
        return arrays.to_sparse(excess, precision_of(excess))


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
        return arrays.with_entries(values, antilogarithm(values.data, base))
    return np.expm1(np.log(base) * np.minimum(values, 2 * LARGEST_LOGARITHM, dtype=np.float64))


def find_base(rows: Floats) -> tuple[float | None, bool, bool]:
    """Return the base of the logarithm that was taken, if one shows, and the two signs of it.

    The right base gives back multiples of one count in each row, or rows of equal totals.
    """
    if are_whole(rows).all():
        return None, True, False
    bases = _BASES if rows.max() < LARGEST_LOGARITHM else _BASES[:1]
    levels = [np.unique(row[row > 0])[:_LEVELS] for row in rows[:: -(-len(rows) // _ROWS[0])]]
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


@dataclass(frozen=True)
class Form:
    """A view's kind, and how its values are stored."""

    kind: str
    has_depth: bool = False  # that is to be divided out
    base: float | None = None  # of the logarithm that was taken
    is_shifted: bool = False  # whether each row's least value stands for zero
    is_counted: bool = False  # whether each row, once restored, holds multiples of one value
    baselines: Baselines | None = None  # if each column's zeros were moved

    @property
    def has_counts(self) -> bool:
        """Whether counts can be restored, up to a factor for each row."""
        return self.kind == "counts" and not self.baselines

    def __str__(self) -> str:
        base = "e" if self.base == np.e else f"{self.base or 0:g}"
        clauses = {
            "shifted by a pseudocount or a log-ratio": self.is_shifted,
            f"stored as logarithms to base {base}": self.base and self.is_counted,
            "probably stored as logarithms": self.base and not self.is_counted,
            "stored as scaled or corrected values": self.baselines,
            "with no depth to divide out": self.kind in KINDS[:2] and not self.has_depth,
        }
        return ", ".join([self.kind, *(clause for clause, holds in clauses.items() if holds)])

    def restore(self, values: Matrix, n_threads: int = 1) -> Matrix:
        """Undo any shift, and the logarithm of counts. The result may be `values` itself."""
        if self.baselines:
            return self.baselines.restore(values)
        values = above_least(values) if self.is_shifted else values
        return antilogarithm(values, self.base) if self.kind == "counts" else values


def recognize(values: Matrix, scaling: str | None = None, n_threads: int = 1) -> Form:
    """Tell a view's form, of which `scaling` may name the kind. NaN is a value that is unknown."""
    if (kind := scaling if scaling in KINDS else None) in ("measurements", "coordinates"):
        return Form(str(kind))
    order = np.argsort(row_sums(values, np.ones(values.shape[1]), n_threads), kind="stable")
    rows = _evenly(values, order, int(np.clip(_VALUES // values.shape[1], *_ROWS)))
    if is_shifted := has_shifted_zeros(rows):
        rows = above_least(rows.astype(np.float64))
    is_known, rows = ~np.isnan(rows), np.nan_to_num(rows, copy=False)
    # Flags have no unit, and say nothing of the columns beside them.
    is_flag = are_whole(rows).all(axis=0) & (np.ptp(rows, axis=0) <= 1)
    is_judged = ~is_flag | is_flag.all()
    filled = np.count_nonzero(rows, axis=0) * is_judged
    density = filled.sum() / max(is_known.sum(axis=0) @ is_judged, 1)
    is_vast = density < 1 / _ONE_SCALE and values.shape[0] * values.shape[1] > _MOST_DENSE_VALUES
    if not kind and density > FULL and 1 < (is_used := rows.any(axis=0)).sum() <= DIMENSIONS:
        variances = (rows[:, is_used] / np.abs(rows).max()).var(axis=0)
        if variances.max() < _ONE_SCALE * variances.min():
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
    if negatives.sum() <= TOLERANCE * filled.sum() and negatives.max() <= FULL * len(rows):
        amounts = np.maximum(rows, 0, dtype=np.float64)
        base, is_counted, has_equal_totals = find_base(amounts)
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
        is_raw = not is_shifted and are_whole(antilogarithm(amounts, base), 1e-5).all()
        is_normalized = (is_counted or has_equal_totals) and not is_raw
        return form if is_shallow or is_normalized else _judge_depth(form, probe())
    if kind == "intensities":  # log-ratios
        return Form(kind, has_depth=True, base=2.0)
    if density > (FULL if kind else arrays.SPARSE_DENSITY) and (kind or _has_baselines(probe())):
        baselines = Baselines.fit(values, _evenly(values, order, _ROWS[1]))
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
    if may_be_logged := 1 < largest < LARGEST_LOGARITHM:
        is_measured = density > FULL or np.median(lows) > largest / 2
    else:
        near_zero = np.mean((rows < 3 * lows[:, None])[rows > 0])
        are_rare = min(near_zero, 1 - density) < 1 / _ONE_SCALE
        is_measured = density > arrays.SPARSE_DENSITY and are_rare
    # A wrong guess does little harm, since counts are logged again.
    is_logged = may_be_logged and (is_measured or largest < _ONE_SCALE * rows[rows > 0].mean())
    kind = kind or ("intensities" if is_measured else "counts")
    return Form(kind, has_depth=True, base=2.0 if is_logged else None)


def _is_overdispersed(rows: Floats, is_known: Mask) -> bool:
    """Tell whether the rows' totals vary far more than those of independent columns would."""
    means = rows.sum(axis=0) / or_one(is_known.sum(axis=0))
    deviations = (rows - means) * is_known / or_one(means.max())
    of_totals, by_chance = np.square(deviations.sum(axis=1)).sum(), np.square(deviations).sum()
    return bool(of_totals > _OVERDISPERSED * by_chance)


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
    return _is_skewed(probe) and log_spread(probe.std(axis=0)) < np.log(ONE_UNIT)
