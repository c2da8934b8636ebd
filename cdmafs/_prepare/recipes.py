"""Scale a view by the recipe for its kind. Each fitted step reads one row at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse, stats

from cdmafs._compute.moments import Survey, survey
from cdmafs._compute.products import map_rows
from cdmafs._core.arrays import or_one, precision_of, take_rows, to_dense, to_sparse, with_entries
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Indices, Matrix, Sparse
from cdmafs._kernels.columns import fit_z_scores, z_scores
from cdmafs._kernels.entries import column_sums, log_ratios, rescale, row_sums
from cdmafs._prepare import kinds
from cdmafs._prepare.kinds import Form, log_spread
from cdmafs._prepare.scaling import fill_gaps, find_fills, in_single_precision

Step: TypeAlias = Callable[..., Matrix]  # of some rows, and `n_threads`
#: The values of `scaling` that ask for a recipe.
RECIPES = ("auto", *kinds.KINDS)

_LIMIT = 6  # for clipping, in mean absolute deviations: 4.8 sigma for normal values
_FAINT = 0.5  # of the widest deviations, at which a column on their scale counts half
_NARROW = 40  # counts whose largest is under this many times their mean are logarithms already
_WIDEST = 4  # times the typical deviation, that a column of unknown unit may have in a panel


@dataclass
class Recipe:
    """The steps that were fitted to a view, which can scale further rows of it."""

    form: Form
    steps: list[Step] = field(default_factory=list)
    #: These leave each column on its own scale, if the columns share a unit.
    analysis: list[Step] = field(default_factory=list)

    def __call__(self, rows: Matrix, n_threads: int, steps: Sequence[Step] = ()) -> Matrix:
        """Scale further rows, by default in all the steps."""
        return reduce(lambda X, step: step(X, n_threads=n_threads), steps or self.steps, rows)


def apply_recipe(view: View, form: Form, n_threads: int, *, has_unit_rows: bool = True) -> Prepared:
    """Scale a view of this form, in float32."""
    recipe, X = Recipe(form), view.values

    def take(step: Step, **fitted: Any) -> Matrix:
        """Return the values after one more step, and remember it."""
        recipe.steps.append(partial(step, **fitted))
        return recipe.steps[-1](X, n_threads=n_threads)

    if view.impute == "min":
        X = take(fill_gaps, fills=find_fills(X, "min"))
    X = take(form.restore)
    columns = survey(X, n_threads)
    width = np.count_nonzero(columns.shares)  # empty columns say nothing of the others
    is_sparse = form.kind == "counts" and columns.shares.sum() <= kinds.FULL * width
    X = take(_store, is_sparse=is_sparse)
    if form.kind == "intensities":
        floors = _find_floors(X, columns, is_logged=bool(form.base))
        X = take(_log_intensities, floors=floors, is_logged=bool(form.base))
        if form.has_depth:
            X = take(_without_loading, fitted=_fit_loading(X, columns, n_threads))
    elif form.kind == "counts":
        X = take(LogCounts.fit(X, columns, n_threads) if form.has_depth else LogCounts())
        is_inexact = is_sparse and not form.is_counted and (form.base or form.baselines)
        if is_inexact and np.nanmax(X.data, initial=0) < np.log1p(_NARROW):
            X = take(lambda logged, n_threads: logged.expm1())
    if view.impute == "mean":  # only now, so that a sample's depth does not show in its gaps
        X = take(fill_gaps, fills=find_fills(X, "mean"))

    recipe.analysis = list(recipe.steps)
    if is_sparse:
        weights, pca_weights = _weigh_counts(X, columns, n_threads)
    else:  # a column that is mostly zero is clipped less
        limits = (np.inf if form.kind == "coordinates" else _LIMIT) / or_one(columns.shares)
        fitted = fit_z_scores(X, limits, n_threads)
        weights, pca_weights = _weigh_z_scores(fitted[-1], form, columns)
        on_one_scale = _on_one_scale(fitted, form, columns, weights)
        recipe.analysis.append(partial(z_scores, fitted=on_one_scale))
        X = take(z_scores, fitted=fitted)
    is_narrow = form.kind == "measurements" and width <= kinds.DIMENSIONS
    is_position = is_narrow or form.kind == "coordinates"
    has_unit_rows &= not is_position
    X = take(_weigh, weights=weights * columns.varies, has_unit_rows=has_unit_rows)
    if view.impute == "mean" and has_unit_rows:  # a row says as much as it has values
        ones = np.ones(len(weights))
        known = (width - row_sums(view.values != view.values, ones, n_threads)).clip(1)
        rescale(X, np.sqrt(known / known.mean()), ones, n_threads)
    view = _discounting_gaps(view, form) if columns.shares.min() < 1 or view.impute else view
    flags = {"is_position": is_position, "is_sparse_counts": is_sparse}
    return Prepared.of(view, X, columns.varies, recipe=recipe, pca_weights=pca_weights, **flags)


def as_analysed(view: Prepared, rows: Indices, n_threads: int, is_counts: bool = False) -> Matrix:
    """Return these rows in float32, as a routine analysis of an assay would see them.

    Counts are scaled to the median library size and go through log1p; `is_counts` asks that even
    if they are not whole. Other columns keep their scales if they share a unit, or are z-scores.
    """
    if view.recipe is None or view.is_position:
        return take_rows(in_single_precision(view)[0], rows)
    recipe, given, counts = view.recipe, take_rows(view.source.values, rows), None
    if view.holds_counts and (recipe.form.is_counted or is_counts):
        counts = _store(recipe(given, 1, recipe.steps[: 2 if view.source.impute == "min" else 1]))
    if counts is None or not counts.nnz:
        return recipe(given, n_threads, recipe.analysis)
    usual = LogCounts.at_median_depth(counts, n_threads) if recipe.form.has_depth else LogCounts()
    values = usual(counts, n_threads)
    return fill_gaps(values, find_fills(values, "mean")) if view.source.impute == "mean" else values


def _weigh_counts(X: Matrix, columns: Survey, n_threads: int) -> tuple[Floats, Floats]:
    """Divide by the standard deviation to the power f, the share of non-zero values."""
    means, squares = column_sums(X, n_threads) / X.shape[0]
    deviations = np.sqrt(np.maximum(squares - means**2, 1e-6))
    # Rare columns say most about which rows are alike, but a selection of them would leave rows
    # empty. So the selection weighs by the root of the IDF, and the PCA by all of it.
    root_idf = np.sqrt(np.log1p(1 / or_one(columns.shares)))
    return root_idf / (deviations / np.log(2)) ** columns.shares, root_idf


def _weigh_z_scores(deviations: Floats, form: Form, columns: Survey) -> tuple[Floats, Floats]:
    """Return the weights in the selection and the PCA. A column that is mostly zero says less."""
    weights = deviations / deviations.max() if form.kind == "coordinates" else columns.shares**0.5
    if form.is_counted or not (form.base or form.kind == "counts") or not columns.varies.any():
        return weights, np.ones(len(weights))
    # These may be imputed, and z-scores would then make a faint column look as clean as any.
    faint = _FAINT * np.quantile(deviations[columns.varies], 0.99)
    return weights, deviations / np.hypot(deviations, faint)


def _on_one_scale(fitted: Floats, form: Form, columns: Survey, weights: Floats) -> Floats:
    """Change fitted z-scores so that the columns keep their own scales, if they share a unit.

    Only values that are extreme for the whole view are then clipped, and not those of a rare type.
    """
    (low, high, means, deviations), varies = fitted, columns.varies
    largest = max(columns.greatest.max(), -columns.least.min())
    are_logs = form.kind != "measurements" or 1 < largest < kinds.LARGEST_LOGARITHM
    if not varies.any() or not (
        are_logs or log_spread(deviations[varies]) < np.log(kinds.ONE_UNIT)
    ):
        return np.array([low, high, means, deviations / or_one(weights)])
    # A few columns may have a larger unit after all, and must not drown the others.
    typical = np.median(deviations[varies])
    units = np.maximum(typical, deviations / (np.inf if are_logs else _WIDEST))
    limits = _LIMIT * np.quantile((deviations / units)[varies], 0.999) * units
    return np.array([means - limits, means + limits, means, units])


def _discounting_gaps(view: View, form: Form) -> View:
    """Add each row's share of undetected values to the covariates, if it shows their quality.

    They are filled with low values, so a poor sample would differ in most columns.
    """
    has_zeros, has_gaps = form.kind == "intensities", view.impute == "min" and form.kind != "counts"
    if not (has_zeros or has_gaps):
        return view
    dense = to_dense(view.values)
    is_low = (has_zeros & (dense == 0)) | (has_gaps & np.isnan(dense))
    counts, by_chance = is_low.sum(axis=1), is_low.var(axis=0).sum()
    if is_low.any(axis=0).mean() <= 1 / 2 or counts.var() <= 2 * by_chance:
        return view
    known = [] if view.covariates is None else [view.covariates]
    return replace(view, covariates=np.column_stack([*known, stats.zscore(counts)]))


def _store(values: Matrix, n_threads: int = 1, *, is_sparse: bool = True) -> Matrix:
    if is_sparse and not sparse.issparse(values):
        return to_sparse(values, precision_of(values))
    return values if is_sparse else to_dense(values)


def _weigh(matrix: Matrix, n_threads: int, weights: Floats, has_unit_rows: bool) -> Matrix:
    """Multiply the columns by their weights, and bring the rows to unit length, in place."""
    squares = row_sums(matrix, weights**2, n_threads, squares=True) if has_unit_rows else None
    rescale(matrix, None if squares is None else or_one(squares) ** -0.5, weights, n_threads)
    return matrix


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


def _find_floors(dense: Floats, columns: Survey, *, is_logged: bool) -> Floats:
    """Return what each column's zeros count as, where they mean "too low to measure"."""
    least, greatest = columns.least, or_one(columns.greatest)
    if is_logged and np.median(least) < 0:  # log-ratios, whose zero is a value like any other
        return least
    if least.min() <= 0:
        least = np.min(dense, axis=0, where=dense > 0, initial=greatest.max())
    # A flag's zeros must stay apart from its one other value.
    return np.where(least < greatest, least, greatest / 2)


def _log_intensities(dense: Floats, n_threads: int, floors: Floats, is_logged: bool) -> Floats:
    """Return log(x / floor) in float32. As log(1 + excess), it keeps small differences."""
    logs = np.empty(dense.shape, np.float32)

    def write(rows: slice) -> None:
        excess = np.maximum(dense[rows], floors, order="C")
        excess -= floors
        if is_logged:
            logs[rows] = np.minimum(excess, 2 * kinds.LARGEST_LOGARITHM, out=excess)
        else:
            with np.errstate(over="ignore"):
                logs[rows] = log_ratios(excess / floors, np.ones(len(excess)), 1)

    map_rows(write, dense, n_threads)
    return logs


def _fit_loading(logs: Floats, columns: Survey, n_threads: int) -> tuple[Floats, Floats]:
    """Regress non-negative logarithms on the row's mean, which follows the amount loaded."""
    means = column_sums(logs, n_threads, sizes=True)[0] / or_one(len(logs) - columns.gaps)
    loadings = np.concatenate(map_rows(lambda at: _center(logs[at], means)[1], logs, n_threads))
    sums, squares = loadings.sum(), loadings @ loadings
    if columns.gaps.any():
        sums, squares = column_sums(~np.isnan(logs), n_threads, loadings)
    products = column_sums(logs, n_threads, loadings, sizes=True)[0] - sums * means
    # A marker that moves the row's mean has a steeper slope than 1, and keeps the excess.
    return means, np.clip(products / or_one(squares), 0, 1)


def _without_loading(logs: Floats, n_threads: int, fitted: tuple[Floats, Floats]) -> Floats:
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
