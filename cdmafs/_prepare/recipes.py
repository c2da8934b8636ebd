"""Scale a view by the recipe for its kind. Each fitted step reads one row at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._compute.moments import survey
from cdmafs._core.arrays import SPARSE_DENSITY, or_one, precision_of, take_rows, to_dense, to_sparse
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._kernels.columns import fit_z_scores, z_scores
from cdmafs._kernels.entries import column_sums, rescale, row_sums
from cdmafs._prepare.kinds import DIMENSIONS, FULL, KINDS, ONE_UNIT, Form, recognize
from cdmafs._prepare.logarithms import LogCounts, LogIntensities, WithoutLoading
from cdmafs._prepare.scaling import fill_gaps, filled, find_fills, in_single_precision
from cdmafs._prepare.storage import LARGEST_LOGARITHM, log_spread

Step: TypeAlias = Callable[[Matrix, int], Matrix]
#: The values of `scaling` that ask for a recipe.
RECIPES = ("auto", *KINDS)

_LIMIT = 6  # for clipping, in mean absolute deviations: 4.8 sigma for normal values
_FAINT = 0.5  # of the widest deviations, at which a column on their scale counts half
_NARROW = 20  # counts whose largest is under this many times their mean are logarithms already
_MOST_DENSE_VALUES = 2**26  # beyond this, sparse measurements stay sparse
_WIDEST = 4  # times the typical deviation, that a column of unknown unit may have in a panel


@dataclass(frozen=True)
class Recipe:
    """The steps that were fitted to a view, which can scale further rows of it."""

    form: Form
    steps: Sequence[Step]
    analysis: Sequence[Step]  # these leave each column on its own scale, if they share a unit

    def __call__(self, rows: Matrix, n_threads: int = 1) -> Matrix:
        """Scale further rows."""
        return _run(self.steps, rows, n_threads)


def apply_recipe(
    view: View, scaling: str | None, n_threads: int, *, has_unit_rows: bool = True
) -> Prepared:
    """Scale a view in float32, as the kind that `scaling` names or else as the one recognised."""
    form = recognize(view.values, scaling if scaling in KINDS else None, n_threads)
    values, has_gaps = view.values, view.impute == "mean"
    steps: list[Step] = []

    def run(step: Step) -> Matrix:
        steps.append(step)
        return step(values, n_threads)

    if view.impute == "min":
        values = run(partial(_fill, find_fills(values, "min")))
    given = filled(view) if has_gaps else values
    values = run(partial(_serially, form.restore))
    columns = survey(values, n_threads)
    shares, varies = columns.shares, columns.varies
    if given is not values and (has_gaps or not form.is_shifted):
        varies = varies & survey(given, n_threads).varies
    width = np.count_nonzero(shares)  # empty columns say nothing of the others
    is_sparse = shares.sum() <= FULL * width and form.kind == "counts"
    if form.kind == "measurements" and values.shape[0] * width > _MOST_DENSE_VALUES:
        is_sparse = shares.max() <= SPARSE_DENSITY
    values = run(partial(_serially, _as_sparse if is_sparse else to_dense))
    if form.kind == "counts":
        logs = LogCounts.fit(values, columns, n_threads) if form.has_depth else LogCounts(1.0, None)
        values = run(logs)
        if (
            is_sparse
            and (form.base or form.baselines)
            and not form.is_counted
            and np.nanmax(values.data, initial=0) < np.log1p(_NARROW) + bool(form.baselines)
        ):
            values = run(partial(_serially, methodcaller("expm1")))  # they were logarithms already
    elif form.kind == "intensities":
        values = run(LogIntensities.fit(values, columns, is_logged=bool(form.base)))
        if form.has_depth:
            values = run(WithoutLoading.fit(values, columns, n_threads))
    if has_gaps:  # only now, so that a sample's depth does not show in its gaps
        values = run(partial(_fill, find_fills(values, "mean")))

    analysis = list(steps)
    fields: dict[str, Any] = {}
    if is_sparse and form.kind == "counts":
        weights, fields = _weigh_counts(values, shares, n_threads)
    elif is_sparse:  # as z-scores would be weighed below, but neither centred nor clipped
        weights = np.sqrt(shares * values.shape[0] / or_one(column_sums(values, n_threads)[1]))
        values = run(partial(_serially, methodcaller("astype", np.float32)))
        analysis += [steps[-1], partial(_weigh, weights, False)]
    else:
        # A column that is mostly zero is clipped less, and says less.
        limits = (np.inf if form.kind == "coordinates" else _LIMIT) / or_one(shares)
        *_, deviations = fitted = fit_z_scores(values, limits, n_threads)
        weights = deviations / deviations.max() if form.kind == "coordinates" else np.sqrt(shares)
        largest = max(columns.greatest.max(), -columns.least.min())
        are_logs = form.kind != "measurements" or 1 < largest < LARGEST_LOGARITHM
        analysis.append(partial(_z_scores, _on_one_scale(fitted, varies, weights, are_logs)))
        if form.kind != "measurements" and not form.is_counted and (form.base or form.kind == "counts"):
            # These may be imputed, and z-scores would then make a faint column look as clean as any.
            fields["pca_weights"] = deviations / np.hypot(deviations, _FAINT * np.quantile(deviations[varies], 0.99) if varies.any() else 1)
        values = run(partial(_z_scores, fitted))
    is_position = form.kind == "coordinates" or (
        form.kind == "measurements" and width <= DIMENSIONS
    )
    values = run(partial(_weigh, weights * varies, has_unit_rows and not is_position))
    if has_gaps and has_unit_rows and not is_position:  # a row says as much as it has values
        known = 1 - row_sums(view.values != view.values, np.ones(len(shares)), n_threads) / width
        rescale(values, np.sqrt(known.clip(0) / known.mean()), np.ones(len(shares)), n_threads)
    return Prepared.of(
        _discounting_gaps(view, form) if shares.min() < 1 or view.impute else view,
        values,
        varies,
        recipe=Recipe(form, steps, analysis),
        is_normalized=not is_position,
        is_position=is_position,
        **fields,
    )


def as_analysed(
    view: Prepared, rows: Indices, n_threads: int = 1, *, is_counts: bool = False
) -> Matrix:
    """Return these rows in float32, as a routine analysis of an assay would see them.

    Counts are scaled to the median library size and go through log1p; `is_counts` asks that even
    if they are not whole. Other columns keep their scales if they share a unit, or are z-scores.
    """
    if view.recipe is None or view.is_position:
        return take_rows(in_single_precision(view)[0], rows)
    form = view.recipe.form
    if not (form.is_counted or is_counts) or (counts := restored_counts(view, rows)) is None:
        return _run(view.recipe.analysis, take_rows(view.source.values, rows), n_threads)
    logs = LogCounts.at_median_depth(counts, n_threads) if form.has_depth else LogCounts(1.0, None)
    values = logs(counts, n_threads)
    return fill_gaps(values, find_fills(values, "mean")) if view.source.impute == "mean" else values


def holds_counts(view: Prepared) -> bool:
    """Tell a view whose counts can be restored, up to a factor for each row."""
    return (
        bool(view.recipe) and view.recipe.form.kind == "counts" and not view.recipe.form.baselines
    )


def restored_counts(view: Prepared, rows: Indices) -> Matrix | None:
    """Return these rows' sparse counts, each to any scale, or None if there are none."""
    if not holds_counts(view):
        return None
    n_steps = 2 if view.source.impute == "min" else 1
    counts = _run(view.recipe.steps[:n_steps], take_rows(view.source.values, rows), 1)
    return counts if (counts := _as_sparse(counts)).nnz else None


def _weigh_counts(logs: Matrix, shares: Floats, n_threads: int) -> tuple[Floats, dict[str, Any]]:
    """Divide by the standard deviation to the power f, the share of non-zero values."""
    means, squares = column_sums(logs, n_threads) / logs.shape[0]
    deviations = np.sqrt(np.maximum(squares - means**2, 1e-6))
    # Rare columns say most about which rows are alike, but a selection of them would leave rows
    # empty. So the selection weighs by the root of the IDF, and the PCA by all of it.
    root_idf = np.sqrt(np.log1p(1 / or_one(shares)))
    weights = root_idf / (deviations / np.log(2)) ** shares
    return weights, {"pca_weights": root_idf, "is_sparse_counts": True}


def _on_one_scale(fitted: Floats, varies: np.ndarray, weights: Floats, are_logs: bool) -> Floats:
    """Change fitted z-scores so that the columns keep their own scales, if they share a unit.

    Only values that are extreme for the whole view are then clipped, and not those of a rare type.
    """
    low, high, means, deviations = fitted
    if not varies.any() or not (are_logs or log_spread(deviations[varies]) < np.log(ONE_UNIT)):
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
    return replace(
        view, covariates=np.column_stack([*known, (counts - counts.mean()) / counts.std()])
    )


def _run(steps: Sequence[Step], values: Matrix, n_threads: int) -> Matrix:
    for step in steps:
        values = step(values, n_threads)
    return values


def _serially(function: Callable[[Matrix], Matrix], values: Matrix, _: int) -> Matrix:
    return function(values)


def _fill(fills: Floats, values: Matrix, _: int) -> Matrix:
    return fill_gaps(values, fills)


def _as_sparse(values: Matrix) -> Matrix:
    return values if sparse.issparse(values) else to_sparse(values, precision_of(values))


def _z_scores(fitted: Floats, dense: Floats, n_threads: int) -> Floats:
    return z_scores(dense, fitted, n_threads)


def _weigh(weights: Floats, has_unit_rows: bool, matrix: Matrix, n_threads: int) -> Matrix:
    """Multiply the columns by their weights, and bring the rows to unit length, in place."""
    squares = row_sums(matrix, weights**2, n_threads, squares=True) if has_unit_rows else None
    rescale(matrix, None if squares is None else or_one(squares) ** -0.5, weights, n_threads)
    return matrix
