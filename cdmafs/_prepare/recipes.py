"""Treat a view by the recipe for its kind. Each fitted step reads one row at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.moments import survey
from cdmafs._core.arrays import (
    or_one,
    precision_of,
    take_rows,
    to_dense,
    to_sparse,
)
from cdmafs._core.exceptions import warn
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._kernels.columns import fit_z_scores, z_scores
from cdmafs._kernels.entries import column_sums, rescale, row_sums
from cdmafs._prepare.gaps import fill_gaps, filled, find_fills
from cdmafs._prepare.kinds import DIMENSIONS, FEW_COLUMNS, FULL, Form, recognize
from cdmafs._prepare.logarithms import LogCounts, LogIntensities, WithoutLoading

_HINTS = {
    "counts": ", whose total differs between samples for technical reasons",
    "intensities": ', whose zeros mean "not measured"',
    "measurements": ", each in its own unit",
}


class _Pipeline:
    """A view's values so far, and the steps that made them."""

    def __init__(self, values: Matrix, n_threads: int) -> None:
        self.values, self.n_threads = values, n_threads
        self.steps: list[Callable[[Matrix, int], Matrix]] = []

    def run(self, step: Callable[[Matrix, int], Matrix]) -> None:
        """Take a step that can use threads."""
        self.steps.append(step)
        self.values = step(self.values, self.n_threads)

    def call(self, function: Callable[..., Matrix], **fitted: Any) -> None:
        """Take a step that cannot."""
        self.run(partial(_on_one_thread, partial(function, **fitted)))


@dataclass(frozen=True)
class Recipe:
    """The scaling of one kind of values. The later settings let the benchmarks turn a step off."""

    kind: str | None = None  # None to recognise it
    warns: bool = True  # if the kind is in doubt
    has_unit_rows: bool = True
    limit: float = 4  # for clipping, in mean absolute deviations: 3.2 sigma for normal values
    weighs_by_rarity: bool = True
    removes_mean_row: bool = True
    # A target of low rank misses fine structure, to which a column of counts adds in proportion to
    # its variance. It is credited as if it had this squared correlation with a typical component.
    variance_credit: float = 0.4

    def __call__(self, view: View, dtype: Any, n_threads: int) -> Prepared:
        """Scale a view, in float32 whatever `dtype` is. Counts with many zeros stay sparse."""
        form = recognize(view.values, self.kind, n_threads)
        if form.rival and self.warns:
            warn(
                f"View {view.name!r} is taken as {form.kind}, but may hold {form.rival}"
                f'{_HINTS[form.rival]}. If so, set scaling="{form.rival}". If not, '
                f'scaling="{form.kind}" confirms it.'
            )
        scaled, has_gaps = _Pipeline(view.values, n_threads), view.impute == "mean"
        if view.impute == "min":
            scaled.call(fill_gaps, fills=find_fills(view.values, "min"))
        given = filled(view) if has_gaps else scaled.values
        scaled.call(form.restore)
        if form.is_centered:
            scaled.call(_positive_parts, units=_positive_means(to_dense(scaled.values)))
        columns = survey(scaled.values, n_threads)
        shares, varies = columns.shares, columns.varies
        if given is not scaled.values and (has_gaps or not form.is_shifted):
            varies = survey(given, n_threads).varies
        width = np.count_nonzero(shares)  # empty columns say nothing of the others
        is_sparse = form.kind == "counts" and shares.sum() <= FULL * width
        scaled.call(_as_sparse if is_sparse else to_dense)
        if form.kind == "counts":
            scaled.run(LogCounts.fit(scaled.values, shares, n_threads, has_gaps=has_gaps))
        elif form.kind == "intensities":
            scaled.run(LogIntensities.fit(scaled.values, columns))
            scaled.run(WithoutLoading.fit(scaled.values, columns, n_threads))
        if has_gaps:  # only now, so that a sample's depth does not show in its gaps
            scaled.call(fill_gaps, fills=find_fills(scaled.values, "mean"))

        weights, fields = (self._weigh_counts if is_sparse else self._standardize)(
            scaled, shares, form
        )
        is_narrow = form.kind == "measurements" and width <= DIMENSIONS
        is_normalized = not is_narrow and form.kind != "coordinates"
        scaled.run(partial(_weigh, weights * varies, self.has_unit_rows and is_normalized))
        is_assay = form.kind == "counts" and form.is_counted and width >= FEW_COLUMNS
        return Prepared.of(
            _discounting_gaps(view, form) if shares.min() < 1 or view.impute else view,
            scaled.values,
            varies,
            kind=form.kind,
            description=str(form),
            transform=partial(_repeat, scaled.steps),
            is_normalized=is_normalized,
            is_position=not is_normalized,
            counts=partial(_restore_rows, form, given) if is_assay else None,
            **fields,
        )

    def _weigh_counts(
        self, scaled: _Pipeline, shares: Floats, _: Form
    ) -> tuple[Floats, dict[str, Any]]:
        """Standardise a column as far as it is full, since z-scores would inflate a rare one."""
        means, squares = column_sums(scaled.values, scaled.n_threads) / scaled.values.shape[0]
        deviations = np.sqrt(np.maximum(squares - means**2, 1e-6))
        # Rare columns say most about which rows are alike, but a selection of them would leave rows
        # empty. So the selection weighs by the root of the IDF, and the PCA by all of it.
        root_idf = np.sqrt(np.log1p(1 / or_one(shares))) ** self.weighs_by_rarity
        return root_idf / (deviations / np.log(2)) ** shares, {
            "pca_weights": root_idf,
            "removes_mean_row": self.removes_mean_row,
            "variance_credit": self.variance_credit,
        }

    def _standardize(
        self, scaled: _Pipeline, shares: Floats, form: Form
    ) -> tuple[Floats, dict[str, Any]]:
        """Take winsorised z-scores. A column that is mostly zero is clipped less, and says less."""
        has_one_unit = form.kind == "coordinates"
        limits = (np.inf if has_one_unit else self.limit) / or_one(shares)
        *_, deviations = fitted = fit_z_scores(scaled.values, limits, scaled.n_threads)
        scaled.run(partial(_z_scores, fitted))
        return deviations / deviations.max() if has_one_unit else np.sqrt(shares), {}


def _discounting_gaps(view: View, form: Form) -> View:
    """Add each row's share of undetected values to the covariates, if most columns have any.

    They are filled with low values, so a sample of poor quality would differ in all those columns.
    """
    has_zeros, has_gaps = form.kind == "intensities", view.impute == "min" and form.kind != "counts"
    if not (has_zeros or has_gaps) or view.values.shape[1] < FEW_COLUMNS:
        return view
    dense = to_dense(view.values)
    is_low = (has_zeros & (dense == 0)) | (has_gaps & np.isnan(dense))
    if is_low.any(axis=0).mean() <= 1 / 2 or not (counts := is_low.sum(axis=1)).std():
        return view
    known = [] if view.covariates is None else [view.covariates]
    return replace(
        view, covariates=np.column_stack([*known, (counts - counts.mean()) / counts.std()])
    )


def _positive_means(dense: Floats) -> Floats:
    is_positive = dense > 0
    return dense.sum(axis=0, where=is_positive, dtype=np.float64) / or_one(is_positive.sum(axis=0))


def _positive_parts(values: Matrix, units: Floats) -> Floats:
    """Recover sparse counts, roughly, from centred ones: those below the mean were zeros."""
    parts = np.maximum(to_dense(values), 0, dtype=precision_of(values))
    parts /= or_one(units)
    return parts


def _as_sparse(values: Matrix) -> Matrix:
    return values if sparse.issparse(values) else to_sparse(values, precision_of(values))


def _z_scores(fitted: Floats, dense: Floats, n_threads: int) -> Floats:
    return z_scores(dense, fitted, n_threads)


def _weigh(weights: Floats, has_unit_rows: bool, matrix: Matrix, n_threads: int) -> Matrix:
    """Multiply the columns by their weights, and bring the rows to unit length, in place."""
    squares = row_sums(matrix, weights**2, n_threads, squares=True) if has_unit_rows else None
    rescale(matrix, None if squares is None else or_one(squares) ** -0.5, weights, n_threads)
    return matrix


def _on_one_thread(function: Callable[[Matrix], Matrix], values: Matrix, _: int) -> Matrix:
    return function(values)


def _restore_rows(form: Form, values: Matrix, rows: Indices) -> Matrix:
    return form.restore(take_rows(values, rows))


def _repeat(steps: list[Callable[[Matrix, int], Matrix]], rows: Matrix) -> Matrix:
    """Scale further rows of the view."""
    for step in steps:
        rows = step(rows, 1)
    return rows
