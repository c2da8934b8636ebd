"""Scale a view by the recipe for its kind. Each fitted step reads one row at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._compute.moments import Survey, survey
from cdmafs._core.arrays import or_one, precision_of, take_rows, to_dense, to_sparse
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._kernels.columns import fit_z_scores, z_scores
from cdmafs._kernels.entries import column_sums, rescale, row_sums
from cdmafs._prepare.kinds import DIMENSIONS, FULL, KINDS, ONE_UNIT, Form, recognize
from cdmafs._prepare.logarithms import LogCounts, LogIntensities, WithoutLoading
from cdmafs._prepare.scaling import fill_gaps, find_fills, in_single_precision
from cdmafs._prepare.storage import LARGEST_LOGARITHM, log_spread

Step: TypeAlias = Callable[..., Matrix]  # of some rows, and `n_threads`
#: The values of `scaling` that ask for a recipe.
RECIPES = ("auto", *KINDS)

_LIMIT = 6  # for clipping, in mean absolute deviations: 4.8 sigma for normal values
_FAINT = 0.5  # of the widest deviations, at which a column on their scale counts half
_NARROW = 40  # counts whose largest is under this many times their mean are logarithms already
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


class _Fitting:
    """A view's values so far, and the steps that made them."""

    def __init__(self, values: Matrix, n_threads: int) -> None:
        self.values, self.n_threads = values, n_threads
        self.steps: list[Step] = []

    def run(self, step: Step, **fitted: Any) -> None:
        """Take a step, and remember it."""
        self.steps.append(partial(step, **fitted))
        self.values = self.steps[-1](self.values, n_threads=self.n_threads)


def apply_recipe(
    view: View, scaling: str | None, n_threads: int, *, has_unit_rows: bool = True
) -> Prepared:
    """Scale a view in float32, as the kind that `scaling` names or else as the one recognised."""
    form = recognize(view.values, scaling if scaling in KINDS else None, n_threads)
    scaled = _Fitting(view.values, n_threads)
    if view.impute == "min":
        scaled.run(fill_gaps, fills=find_fills(view.values, "min"))
    scaled.run(form.restore)
    columns = survey(scaled.values, n_threads)
    width = np.count_nonzero(columns.shares)  # empty columns say nothing of the others
    is_sparse = form.kind == "counts" and columns.shares.sum() <= FULL * width
    scaled.run(_store, is_sparse=is_sparse)
    _take_logarithms(scaled, form, columns)
    if view.impute == "mean":  # only now, so that a sample's depth does not show in its gaps
        scaled.run(fill_gaps, fills=find_fills(scaled.values, "mean"))

    weights, pca_weights, analysis = (_weigh_counts if is_sparse else _standardize)(
        scaled, form, columns
    )
    is_position = form.kind == "coordinates" or (form.kind == KINDS[2] and width <= DIMENSIONS)
    has_unit_rows &= not is_position
    scaled.run(_weigh, weights=weights * columns.varies, has_unit_rows=has_unit_rows)
    if view.impute == "mean" and has_unit_rows:  # a row says as much as it has values
        ones = np.ones(len(weights))
        known = (width - row_sums(view.values != view.values, ones, n_threads)).clip(1)
        rescale(scaled.values, np.sqrt(known / known.mean()), ones, n_threads)
    return Prepared.of(
        _discounting_gaps(view, form) if columns.shares.min() < 1 or view.impute else view,
        scaled.values,
        columns.varies,
        recipe=Recipe(form, scaled.steps, analysis),
        pca_weights=pca_weights,
        is_normalized=not is_position,
        is_position=is_position,
        is_sparse_counts=is_sparse,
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
    logs = LogCounts.at_median_depth(counts, n_threads) if form.has_depth else LogCounts()
    values = logs(counts, n_threads)
    return fill_gaps(values, find_fills(values, "mean")) if view.source.impute == "mean" else values


def holds_counts(view: Prepared) -> bool:
    """Tell a view whose counts can be restored, up to a factor for each row."""
    form = view.recipe and view.recipe.form
    return bool(form) and form.kind == "counts" and not form.baselines


def restored_counts(view: Prepared, rows: Indices) -> Matrix | None:
    """Return these rows' sparse counts, each to any scale, or None if there are none."""
    if not holds_counts(view):
        return None
    n_steps = 2 if view.source.impute == "min" else 1
    counts = _run(view.recipe.steps[:n_steps], take_rows(view.source.values, rows), 1)
    return counts if (counts := _store(counts)).nnz else None


def _take_logarithms(scaled: _Fitting, form: Form, columns: Survey) -> None:
    """Log counts or intensities, without their depth."""
    X, n_threads = scaled.values, scaled.n_threads
    if form.kind == "intensities":
        scaled.run(LogIntensities.fit(X, columns, is_logged=bool(form.base)))
        if form.has_depth:
            scaled.run(WithoutLoading.fit(scaled.values, columns, n_threads))
    elif form.kind == "counts":
        scaled.run(LogCounts.fit(X, columns, n_threads) if form.has_depth else LogCounts())
        is_inexact = sparse.issparse(X) and not form.is_counted and (form.base or form.baselines)
        if is_inexact and np.nanmax(scaled.values.data, initial=0) < np.log1p(_NARROW):
            scaled.run(_undo_logarithm)


def _weigh_counts(scaled: _Fitting, _: Form, columns: Survey) -> tuple[Floats, Floats, list[Step]]:
    """Divide by the standard deviation to the power f, the share of non-zero values."""
    means, squares = column_sums(scaled.values, scaled.n_threads) / scaled.values.shape[0]
    deviations = np.sqrt(np.maximum(squares - means**2, 1e-6))
    # Rare columns say most about which rows are alike, but a selection of them would leave rows
    # empty. So the selection weighs by the root of the IDF, and the PCA by all of it.
    root_idf = np.sqrt(np.log1p(1 / or_one(columns.shares)))
    return root_idf / (deviations / np.log(2)) ** columns.shares, root_idf, list(scaled.steps)


def _standardize(
    scaled: _Fitting, form: Form, columns: Survey
) -> tuple[Floats, Floats, list[Step]]:
    """Take clipped z-scores. A column that is mostly zero is clipped less, and says less."""
    limits = (np.inf if form.kind == "coordinates" else _LIMIT) / or_one(columns.shares)
    *_, deviations = fitted = fit_z_scores(scaled.values, limits, scaled.n_threads)
    weights = deviations / deviations.max() if form.kind == "coordinates" else columns.shares**0.5
    largest = max(columns.greatest.max(), -columns.least.min())
    are_logs = form.kind != "measurements" or 1 < largest < LARGEST_LOGARITHM
    analysis = [
        *scaled.steps,
        partial(z_scores, fitted=_on_one_scale(fitted, columns.varies, weights, are_logs)),
    ]
    scaled.run(z_scores, fitted=fitted)
    if form.is_counted or not (form.base or form.kind == "counts") or not columns.varies.any():
        return weights, np.ones(len(weights)), analysis
    # These may be imputed, and z-scores would then make a faint column look as clean as any.
    faint = _FAINT * np.quantile(deviations[columns.varies], 0.99)
    return weights, deviations / np.hypot(deviations, faint), analysis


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
        values = step(values, n_threads=n_threads)
    return values


def _store(values: Matrix, n_threads: int = 1, *, is_sparse: bool = True) -> Matrix:
    if is_sparse and not sparse.issparse(values):
        return to_sparse(values, precision_of(values))
    return values if is_sparse else to_dense(values)


def _undo_logarithm(logs: Matrix, n_threads: int) -> Matrix:
    return logs.expm1()


def _weigh(matrix: Matrix, n_threads: int, weights: Floats, has_unit_rows: bool) -> Matrix:
    """Multiply the columns by their weights, and bring the rows to unit length, in place."""
    squares = row_sums(matrix, weights**2, n_threads, squares=True) if has_unit_rows else None
    rescale(matrix, None if squares is None else or_one(squares) ** -0.5, weights, n_threads)
    return matrix
